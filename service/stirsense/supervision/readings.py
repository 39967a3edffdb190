"""Judges each reading before any filter takes it. All get the same ones, so their scores stay comparable.

A reading that no explanation foresaw is withheld. It was a spike, or a wrong result, if the next one is as
foreseen. If it lasts, `events` says whether the process or the sensor has changed.
"""

import math

from stirsense.config import UnitConfig
from stirsense.lab.priors import DOUBTFUL, ENOUGH
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, floats, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, expected_variance
from stirsense.supervision import priors
from stirsense.supervision.blend import Lab, Target, foretell, noise_at, take_result
from stirsense.supervision.innovations import (
    Innovations,
    learn_noise,
    new_innovations,
    noise_shown,
    note_misfit,
)
from stirsense.supervision.instruments import Instruments
from stirsense.supervision.peers import conversion
from stirsense.supervision.repeats import Repeats, coarse_step, is_news, is_stuck, new_repeats
from stirsense.supervision.restarts import open_states, open_to_result
from stirsense.supervision.scales import Scales
from stirsense.supervision.selection import is_active
from stirsense.supervision.verdicts import Health
from stirsense.supervision.weights import (
    Weights,
    foresee,
    foreseen_together,
    leader,
    least_surprise,
    score_result,
    upset,
)

_ABSURD = 1000.0  # times the expected size: never followed
_HAS_OFFSETS = tuple(each.offset > 0 for each in priors.RIVALS)
_FEW_SAMPLES = 5.5
_MENDING = 1.0  # odds a reading that a fault has ended: so a sensor within 1.4 sd is taken back


class Readings(Struct):
    """Arrays are by sensor."""

    system: System
    weights: Weights
    repeats: Saved[Repeats]
    history: Saved[Innovations]
    lab: Saved[Lab]
    scales: Scales
    instruments: Instruments
    unwired: Ints  # sampled, with no tag and no delay
    deadbands: Floats
    barred: Floats  # as in `Intake`

    agreed: Saved[Floats]  # whether a reading has been taken since the start or an outage
    record: Saved[Floats]  # how many have been taken in all
    withheld: Saved[Floats]  # readings in a row
    left_out: Saved[Floats]  # samples since it was found at fault
    odds: Saved[Floats]  # that it is wrong, while withheld or left out
    error: Saved[Floats]  # by which it was then wrong
    followed: Saved[Floats]  # samples for which a jump still lowers the quality
    overruled: Saved[Floats]  # whether its last result was believed against a model that cannot learn from it
    creeps: Saved[Floats]  # the variance per unit of time of a bias that its lab could just follow

    # This sample's.
    has_doubtful_result: int
    innovations: Floats  # against the leader; NaN unless the reading is withheld
    variances: Floats
    expected: Floats  # by all members together
    expected_variances: Floats


def new_readings(
    system: System, weights: Weights, scales: Scales, lab: Lab, unit: UnitConfig, barred: Floats
) -> Readings:
    count = system.sensors
    names = "agreed record withheld left_out odds error followed overruled creeps innovations variances"
    return Readings(
        system=system,
        weights=weights,
        scales=scales,
        repeats=new_repeats(count),
        history=new_innovations(count),
        lab=lab,
        unwired=ints([each.sampled and not each.node and not each.delay for each in unit.sensors.values()]),
        deadbands=floats([each.deadband for each in unit.sensors.values()]),
        barred=barred,
        expected=zeros(count),
        expected_variances=floats(system.sensor_variance),
        **{name: zeros(count) for name in names.split()},
    )


@inlined
def is_lab(readings: Readings, sensor: int) -> bool:
    """A lab's results err one by one. An instrument's fault lasts, and it outpaces the plant.

    Only equations that foretell its results within their noise can tell such a fault from the plant.
    """
    lab, scales = readings.lab, readings.scales
    cycle = max(0.25 * scales.settling, _FEW_SAMPLES) * scales.period
    is_frequent = lab.counts[sensor] >= priors.LAB_MEMORY and lab.gaps[sensor] <= cycle
    is_checked = is_frequent and lab.targets[lab.places[sensor]].reach == math.inf
    return readings.unwired[sensor] + lab.lacks_equations > 0 and not is_checked


@inlined
def has_witness(readings: Readings, sensor: int) -> bool:
    """Slowly enough, a process can do anything to one sensor. It takes another to show a drift."""
    found = False
    for other in range(readings.system.sensors):
        is_read = not (readings.left_out[other] or readings.barred[other])
        found |= other != sensor and not readings.system.sampled[other] and is_read
    return found


@inlined
def is_on_trial(readings: Readings, sensor: int) -> bool:
    """Whether its withheld readings wait for a decision between the sensor and the process."""
    is_tested = readings.weights.rivals > 0 and readings.agreed[sensor] > 0.0 and not is_lab(readings, sensor)
    return readings.withheld[sensor] > 0.0 and (is_tested or not readings.system.sampled[sensor])


@kernel
def judge(readings: Readings, sampled: int, confirmed: Floats, health: Ints) -> None:
    """Blanks the readings that must not be used, of the sensors that are `sampled` or of the others.

    `confirmed` is by sampled sensor. The leader's sensors are linearised.
    """
    system, lead, place = readings.system, leader(readings.weights), 0
    values = lead.sample.readings
    for sensor in range(system.sensors):
        if system.sampled[sensor] != sampled:
            continue
        readings.innovations[sensor] = math.nan
        readings.followed[sensor] = max(readings.followed[sensor] - 1.0, 0.0)
        if not math.isnan(values[sensor]):
            is_confirmed = sampled > 0 and confirmed[place] == 1.0
            used, health[sensor] = _examine(readings, lead, sensor, is_confirmed)
            values[sensor] = values[sensor] if used else math.nan
        elif health[sensor] and not sampled:
            readings.withheld[sensor] = 0.0  # no further reading can settle it
        if health[sensor] == Health.OK.value:
            health[sensor] = standing_health(readings, sensor)
        place += 1


@inlined
def standing_health(readings: Readings, sensor: int) -> int:
    if readings.left_out[sensor]:
        return Health.DRIFTING.value
    if readings.withheld[sensor] or readings.overruled[sensor]:
        return Health.DISAGREES.value if readings.system.sampled[sensor] else Health.SPIKE.value
    return Health.JUMPED.value if readings.followed[sensor] else Health.OK.value


@inlined
def _examine(readings: Readings, lead: Belief, sensor: int, confirmed: bool) -> tuple[bool, int]:
    """Whether to use the reading, and what is plainly wrong with it."""
    system, reading = readings.system, lead.sample.readings[sensor]
    expected, noise = expected_reading(lead, sensor), lead.error_variances[sensor]
    variance = max(expected_variance(lead, lead.covariance, sensor), 0.0) + noise
    innovation, state = reading - expected, system.sensor_state[sensor]
    readings.expected[sensor], readings.expected_variances[sensor] = expected, variance
    size = abs(expected) + math.sqrt(variance) + (system.typical[state] if state >= 0 else 0.0)
    if abs(innovation) > _ABSURD * size * (1.0 if readings.agreed[sensor] else _ABSURD) and not confirmed:
        if is_lab(readings, sensor):
            _withhold(readings, sensor, innovation, variance, priors.PROOF)
        return False, Health.OUT_OF_RANGE.value
    if system.sampled[sensor]:
        if _is_sent_again(readings, sensor, reading) and not confirmed:
            return False, Health.OK.value
        return _admit(readings, sensor, innovation, variance, confirmed), Health.OK.value
    # Other sensors may have refuted the equations, so those must also be wrong about this one.
    weights = readings.weights
    is_contradicted = (
        weights.fits[priors.DECLARED] < -priors.PROOF
        and weights.selection.beliefs[weights.places[priors.DECLARED]].innovations[sensor] ** 2 > noise
    )
    if is_stuck(readings.repeats, sensor, reading, is_contradicted):
        counts, health = _silence_of(readings, sensor, innovation)
        if not counts:
            readings.withheld[sensor] = 0.0
            return False, health
    if not _says_anything(readings, sensor, innovation, variance - noise):
        return False, Health.OK.value
    surprise, declared = innovation / math.sqrt(variance), system.sensor_variance[sensor]
    if readings.agreed[sensor] and not readings.withheld[sensor] + readings.left_out[sensor]:
        learn_noise(readings.history, sensor, surprise, noise / declared)
    variance += max(noise_shown(readings.history, sensor) * declared - noise, 0.0)
    admitted = _admit(readings, sensor, innovation, variance, False)
    if admitted and innovation * innovation < priors.GATE**2 * variance:
        note_misfit(readings.history, sensor, surprise)
    return admitted, Health.OK.value


@inlined
def _is_sent_again(readings: Readings, sensor: int, result: float) -> bool:
    """The same digits, well before the next result was due, are no second witness."""
    since = readings.instruments.silent_for[sensor] + leader(readings.weights).sample.span
    is_same, readings.repeats.last[sensor] = result == readings.repeats.last[sensor], result
    return is_same and since < 0.25 * readings.lab.gaps[sensor]


@inlined
def _silence_of(readings: Readings, sensor: int, innovation: float) -> tuple[bool, int]:
    """For a reading that has stood too long: whether it still counts, and the sensor's health.

    A deadband accounts for it while the expected value is near, unless the band is narrower than the noise.
    A coarse signal may have one that was not declared.
    """
    declared, sd = readings.deadbands[sensor], math.sqrt(readings.system.sensor_variance[sensor])
    band = max(declared, coarse_step(readings.repeats, sensor))
    if band > 0.5 * sd and abs(innovation) < band + priors.GATE * sd:
        return declared > 0.5 * sd, Health.OK.value
    return False, Health.FROZEN.value


@inlined
def _says_anything(readings: Readings, sensor: int, innovation: float, own_variance: float) -> bool:
    """Under a deadband, silence says that the value is still within it: news only where that is in doubt."""
    band = readings.deadbands[sensor]
    if band and readings.repeats.counts[sensor]:
        return readings.withheld[sensor] > 0.0 or innovation * innovation + own_variance > band * band
    return not readings.weights.rivals or is_news(readings.repeats, sensor)


@kernel
def _admit(readings: Readings, sensor: int, innovation: float, variance: float, confirmed: bool) -> bool:
    is_sampled, reading = readings.system.sampled[sensor], leader(readings.weights).sample.readings[sensor]
    is_out = readings.left_out[sensor] and not confirmed
    if is_out and _is_still_wrong(readings, sensor, innovation, variance):
        return False
    odds = _odds_of_error(readings, sensor, reading, innovation * innovation / variance)
    if readings.lab.lacks_equations:  # the filters foretell nothing
        innovation, variance = reading - readings.expected[sensor], readings.expected_variances[sensor]
    if is_sampled and _is_idle_limit(readings, sensor):
        return False
    miss = (reading - readings.expected[sensor]) ** 2
    readings.has_doubtful_result |= is_sampled and miss > DOUBTFUL**2 * readings.expected_variances[sensor]
    ratio = innovation / readings.error[sensor] if readings.withheld[sensor] else 0.0
    as_before = 1 / 3 < ratio < 3.0 and innovation * innovation > 0.25 * priors.GATE**2 * variance
    is_slip = odds > 0.0 and is_lab(readings, sensor) and _is_a_decimal_slip(readings, sensor, reading)
    if is_slip and not confirmed and readings.withheld[sensor] < priors.SLIPS_IN_A_ROW:
        _withhold(readings, sensor, innovation, variance, odds)
        return False
    readings.overruled[sensor] = 0.0
    is_doubted = odds > 0.0 or (as_before and not is_sampled)
    is_borne_out = is_doubted and is_lab(readings, sensor) and _acquit(readings, sensor, innovation)
    if is_doubted and not (confirmed or is_borne_out or _is_believed(readings, sensor, as_before)):
        _withhold(readings, sensor, innovation, variance, odds)
        return False
    if is_sampled:
        _take_result(readings, sensor, reading, odds > 0.0)
    elif odds > 0.0:
        follow(readings, sensor, innovation)
    readings.agreed[sensor] = 1.0
    readings.record[sensor] += 1.0
    readings.withheld[sensor] = readings.left_out[sensor] = 0.0
    return True


@inlined
def _is_idle_limit(readings: Readings, sensor: int) -> bool:
    """One far above all that was expected says nothing, unless against a result that was set aside."""
    side, limit = readings.instruments.sides[sensor], readings.instruments.limits[sensor]
    room = side * (limit - readings.expected[sensor])
    if 0.0 < room < side * readings.error[sensor]:
        readings.withheld[sensor] = 0.0
    return room > priors.GATE * math.sqrt(readings.expected_variances[sensor])


@inlined
def _is_a_decimal_slip(readings: Readings, sensor: int, result: float) -> bool:
    """Whether it would be as expected with its decimal point moved. Such a slip is often made twice."""
    found, expected = False, readings.expected[sensor]
    for factor in (0.001, 0.01, 0.1, 10.0, 100.0, 1000.0):
        miss = (factor * result - expected) ** 2
        found |= miss < min(DOUBTFUL**2 * readings.expected_variances[sensor], 0.25 * expected * expected)
    return found


@inlined
def _withhold(readings: Readings, sensor: int, innovation: float, variance: float, odds: float) -> None:
    readings.withheld[sensor] += 1.0
    readings.odds[sensor], readings.error[sensor] = max(odds, 1.0), innovation
    readings.innovations[sensor], readings.variances[sensor] = innovation, variance


@inlined
def _is_still_wrong(readings: Readings, sensor: int, innovation: float, variance: float) -> bool:
    """A sequential test of the error that the sensor has had against none."""
    error = readings.error[sensor]
    evidence = 0.5 * (innovation * innovation - (innovation - error) ** 2) / variance
    near = innovation * innovation < priors.GATE**2 * variance
    readings.odds[sensor] = (
        min(readings.odds[sensor] + evidence - _MENDING, priors.PROOF) if near else priors.PROOF
    )
    readings.error[sensor] += (0.1 if near else 1.0) * (innovation - error)
    return readings.odds[sensor] > 0.0


@inlined
def _odds_of_error(readings: Readings, sensor: int, reading: float, squared_distance: float) -> float:
    weights, surprise = readings.weights, 0.5 * squared_distance
    if readings.system.sampled[sensor]:
        is_usual = False
        if not weights.rivals:
            foresee(weights, sensor)
            mean, variance = foreseen_together(weights)
        else:
            target = readings.lab.targets[readings.lab.places[sensor]]
            _foretell_result(readings, target)
            mean, variance = target.value, target.variance + noise_at(target, target.value)
            # Equations that are no better than the last result cannot rule out what the lab has seen.
            is_usual = (
                target.reach <= 1.0 and target.least <= reading <= target.most and is_lab(readings, sensor)
            )
            if readings.lab.lacks_equations and target.count < ENOUGH:  # only a gross slip can be told yet
                is_usual |= abs(reading - mean) < 0.8 * max(abs(reading), abs(mean))
        readings.expected[sensor], readings.expected_variances[sensor] = mean, variance
        together = 0.5 * (reading - mean) ** 2 / variance
        alone = together if readings.lab.lacks_equations else least_surprise(weights, reading, math.inf)
        surprise = 0.0 if is_usual else min(together, alone)
    elif squared_distance > priors.GATE**2 and readings.agreed[sensor]:
        foresee(weights, sensor)
        surprise = min(surprise, least_surprise(weights, reading, priors.HANDICAP))
    return surprise - 0.5 * priors.GATE**2


@inlined
def _foretell_result(readings: Readings, target: Target) -> None:
    """As `stack` would come to it, through the targets of its quantity that report more often."""
    lab, shift, widening = readings.lab, 0.0, 0.0
    for turn in range(lab.count):
        each = lab.targets[lab.order[turn]]
        is_stacked = each.quantity == target.quantity and each.count and not readings.left_out[each.sensor]
        if is_stacked or each.sensor == target.sensor:
            foresee(readings.weights, each.sensor)
            mean, variance = foreseen_together(readings.weights)
            variance -= readings.system.sensor_variance[each.sensor]
            foretell(lab, each, mean + shift, max(variance + widening, 0.0))
            shift, widening = each.value - mean, each.variance - variance
        if each.sensor == target.sensor:
            return


@inlined
def _is_believed(readings: Readings, sensor: int, as_before: bool) -> bool:
    """Of a surprising reading. Against the first there is only the configuration's guess."""
    if not readings.system.sampled[sensor]:
        return not readings.agreed[sensor]
    return not is_on_trial(readings, sensor) and (as_before or readings.withheld[sensor] > 1.0)


@kernel
def _acquit(readings: Readings, lab: int, innovation: float) -> bool:
    """Equations that the lab contradicts cannot overrule a sensor alone. True if that one bears it out."""
    lead, is_borne_out = leader(readings.weights), False
    for sensor in range(readings.system.sensors):
        if readings.left_out[sensor] or (is_on_trial(readings, sensor) and readings.withheld[sensor] > 1.0):
            agreement = conversion(lead, sensor, lab) * innovation / readings.error[sensor]
            if 1 / 3 < agreement < 3.0 or (agreement == 0.0 and not has_witness(readings, sensor)):
                is_borne_out |= agreement > 0.0
                if not agreement:
                    follow(readings, sensor, readings.error[sensor])
                readings.left_out[sensor] = readings.withheld[sensor] = readings.record[sensor] = 0.0
    return is_borne_out


@inlined
def _check_peers(readings: Readings, judge: int) -> None:
    """A sampled sensor checks those that read its states and report more often."""
    lead, gaps, variances = leader(readings.weights), readings.lab.gaps, readings.system.sensor_variance
    for sensor in range(readings.system.sensors):
        factor = conversion(lead, sensor, judge)
        is_frequent = (
            gaps[sensor] < 0.5 * gaps[judge] and readings.record[sensor] > readings.record[judge] + 2
        )
        if factor and is_frequent:
            readings.creeps[sensor] = max(variances[sensor], factor * factor * variances[judge]) / gaps[judge]


@kernel
def _take_result(readings: Readings, sensor: int, result: float, surprising: bool) -> None:
    weights, gate = readings.weights, priors.GATE
    if weights.rivals:
        residual = result - readings.expected[sensor]
        mean, variance = foreseen_together(weights)
        if (result - mean) ** 2 > gate * gate * variance:
            gate = 0.0  # or the widest member would explain it by its constants, and take all the weight
        take_result(
            readings.lab, sensor, result, mean, max(variance - readings.system.sensor_variance[sensor], 0.0)
        )
        score_result(weights, result)
        for rival in range(weights.rivals if surprising else 0):
            upset(weights, rival, 0.5 * residual * residual / variance, _HAS_OFFSETS[rival])
        _check_peers(readings, sensor)
    for member in range(weights.members):
        if is_active(weights.selection, member):
            open_to_result(weights.selection.beliefs[member], sensor, result, readings.scales.speeds, gate)
    readings.overruled[sensor] = surprising and not weights.rivals


@kernel
def follow(readings: Readings, sensor: int, innovation: float) -> None:
    """Has every filter take a jump in this reading as real, where nothing better explains it."""
    for member in range(readings.weights.members):
        open_states(readings.weights.selection.beliefs[member], sensor, innovation)
    readings.withheld[sensor] = readings.history.last[sensor] = 0.0
