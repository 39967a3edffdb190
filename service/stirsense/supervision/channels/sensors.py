"""The state of each sensor, and every way into and out of it.

taken -- a reading beyond the gate --> withheld -- the change test blames it --> excluded
withheld -- the next reading is as expected, or none comes, or the process is blamed --> taken
excluded -- it reads right again, or the equations have gone unchecked for too long --> taken
"""

from stirsense.config import UnitConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Ints, Struct, ints
from stirsense.supervision import priors
from stirsense.supervision.scales import Scales
from stirsense.supervision.stacking.blend import Lab, is_checked_often
from stirsense.supervision.verdicts import Health


class Sensors(Struct):
    system: System
    scales: Scales
    lab: Lab
    is_tested: int  # for sudden changes
    unwired: Ints  # sampled, with no tag and no delay
    barred: Floats  # as in `Intake`

    agreed: Floats = saved("sensor", outlives=Outlives.SERVICE)  # once, since the start or an outage
    taken: Floats = saved("sensor", outlives=Outlives.RUN)  # readings in all
    withheld: Floats = saved("sensor")  # readings in a row
    excluded_for: Floats = saved("sensor")  # samples
    log_odds: Floats = saved("sensor")  # that it is wrong, while withheld or excluded
    error: Floats = saved("sensor")  # by which it was then wrong
    followed: Floats = saved("sensor")  # samples for which a jump still lowers the quality
    overruled: Floats = saved("sensor")  # its last result was believed against a model that cannot learn
    suspected: Floats = saved("sensor")  # it is named while a decision is pending
    # The variance per unit of time of a bias that its lab could just follow.
    creeps: Floats = saved("sensor", outlives=Outlives.RUN | Outlives.SERVICE, is_timed=True)


def new_sensors(unit: UnitConfig, lab: Lab, scales: Scales, barred: Floats, is_tested: bool) -> Sensors:
    return Sensors(
        system=lab.system,
        scales=scales,
        lab=lab,
        is_tested=is_tested,
        unwired=ints([each.sampled and not each.node and not each.delay for each in unit.sensors.values()]),
        barred=barred,
    ).with_zeros(len(unit.sensors))


@inlined
def is_lab(sensors: Sensors, sensor: int) -> bool:
    """A lab's results err one by one. An instrument's fault lasts, and it outpaces the plant.

    Only equations that foretell its results within their noise can tell such a fault from the plant.
    """
    scales = sensors.scales
    cycle = max(priors.ANALYSER_CYCLE * scales.settling, priors.SHORTEST_CYCLE) * scales.period
    is_manual = sensors.unwired[sensor] + sensors.lab.lacks_equations > 0
    return is_manual and not is_checked_often(sensors.lab, sensor, cycle)


@inlined
def is_redundant(sensors: Sensors, sensor: int) -> bool:
    """Slowly enough, a process can do anything to one sensor. It takes another to show a drift."""
    found = False
    for other in range(sensors.system.sensors):
        is_read = not (sensors.excluded_for[other] or sensors.barred[other])
        found |= other != sensor and not sensors.system.sampled[other] and is_read
    return found


@inlined
def is_undecided(sensors: Sensors, sensor: int) -> bool:
    """Whether its withheld readings wait for a decision between the sensor and the process."""
    is_tested = sensors.is_tested > 0 and sensors.agreed[sensor] > 0.0 and not is_lab(sensors, sensor)
    return sensors.withheld[sensor] > 0.0 and (is_tested or not sensors.system.sampled[sensor])


@inlined
def health_of(sensors: Sensors, sensor: int) -> int:
    if sensors.excluded_for[sensor]:
        return Health.DRIFTING.value
    if sensors.withheld[sensor] or sensors.overruled[sensor]:
        return Health.DISAGREES.value if sensors.system.sampled[sensor] else Health.SPIKE.value
    return Health.JUMPED.value if sensors.followed[sensor] else Health.OK.value


@inlined
def count_sample(sensors: Sensors, sensor: int) -> None:
    sensors.followed[sensor] = max(sensors.followed[sensor] - 1.0, 0.0)


@inlined
def take(sensors: Sensors, sensor: int) -> None:
    sensors.agreed[sensor] = 1.0
    sensors.taken[sensor] += 1.0
    sensors.withheld[sensor] = sensors.excluded_for[sensor] = 0.0


@inlined
def overrule(sensors: Sensors, sensor: int, is_overruled: bool) -> None:
    sensors.overruled[sensor] = is_overruled


@inlined
def withhold(sensors: Sensors, sensor: int, error: float, log_odds: float) -> None:
    sensors.withheld[sensor] += 1.0
    sensors.log_odds[sensor], sensors.error[sensor] = max(log_odds, 1.0), error


@inlined
def release(sensors: Sensors, sensor: int) -> None:
    sensors.withheld[sensor] = 0.0


@inlined
def release_to_process(sensors: Sensors, sensor: int) -> bool:
    """The process has changed. Returns whether this sensor had jumped, and not just had a spike."""
    has_jumped, sensors.withheld[sensor] = sensors.withheld[sensor] > 1.0, 0.0
    if has_jumped:
        sensors.followed[sensor] = min(max(sensors.scales.settling, priors.CONVERGING), priors.PROBATION)
    return has_jumped


@inlined
def suspect(sensors: Sensors, sensor: int, probability: float) -> bool:
    is_named = probability > (priors.STILL_SUSPECT if sensors.suspected[sensor] else priors.SUSPECT)
    sensors.suspected[sensor] = is_named
    return is_named


@inlined
def exclude(sensors: Sensors, sensor: int, fault: float) -> None:
    sensors.error[sensor] = sensors.error[sensor] if sensors.withheld[sensor] else fault
    sensors.excluded_for[sensor], sensors.log_odds[sensor], sensors.withheld[sensor] = 1.0, priors.PROOF, 0.0


@inlined
def is_still_wrong(sensors: Sensors, sensor: int, innovation: float, variance: float) -> bool:
    """A sequential test of the error that an excluded sensor has had against none."""
    error, is_near = sensors.error[sensor], innovation * innovation < priors.GATE**2 * variance
    evidence = 0.5 * (innovation * innovation - (innovation - error) ** 2) / variance
    log_odds = min(sensors.log_odds[sensor] + evidence - priors.MENDING, priors.PROOF)
    sensors.log_odds[sensor] = log_odds if is_near else priors.PROOF
    sensors.error[sensor] += (priors.FAULT_AVERAGING if is_near else 1.0) * (innovation - error)
    return sensors.log_odds[sensor] > 0.0


@inlined
def count_exclusion(sensors: Sensors, sensor: int) -> bool:
    """Whether it has lasted long enough. Equations that go unchecked prove little, so a sensor returns:
    the larger its error, the later."""
    sensors.excluded_for[sensor] += sensors.excluded_for[sensor] > 0.0
    error, variance = sensors.error[sensor], sensors.system.sensor_variance[sensor]
    excess = error * error / (priors.SENSOR_STEP_SIZE**2 * variance)
    term = max(priors.EXCLUSION * sensors.scales.settling, priors.READINGS_ON_RECORD)
    term *= min(max(excess, 1.0), priors.LONGEST_EXCLUSION)
    return sensors.excluded_for[sensor] > term and (excess < 1.0 or not is_redundant(sensors, sensor))


@inlined
def readmit(sensors: Sensors, sensor: int) -> None:
    """It must agree with the equations anew before they can blame it."""
    sensors.excluded_for[sensor] = sensors.withheld[sensor] = sensors.taken[sensor] = 0.0


@inlined
def forget_agreement(sensors: Sensors) -> None:
    for sensor in range(sensors.system.sensors):
        sensors.agreed[sensor] = 0.0


@inlined
def check_against(sensors: Sensors, sensor: int, judge: int, conversion: float) -> None:
    """A sampled sensor checks those that read its states and report more often."""
    gaps, variances = sensors.lab.gaps, sensors.system.sensor_variance
    if conversion and gaps[sensor] < 0.5 * gaps[judge] and sensors.taken[sensor] > sensors.taken[judge] + 1:
        sensors.creeps[sensor] = (
            max(variances[sensor], conversion * conversion * variances[judge]) / gaps[judge]
        )
