"""Judges each reading before any filter takes it. All get the same ones, so their scores stay comparable.

A reading that no member foresaw is withheld. It was a spike, or a wrong result, if the next one is as
foreseen. If it lasts, the change test says whether the process or the sensor has changed.
"""

import math

from stirsense.config import UnitConfig
from stirsense.lab.priors import DOUBTFUL, ENOUGH
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.belief import expected_reading, expected_variance
from stirsense.supervision import priors
from stirsense.supervision.bank.hypotheses import noise_shown
from stirsense.supervision.bank.weights import Weights, foresee, foreseen_together, leader, least_misfit
from stirsense.supervision.channels.innovations import (
    Innovations,
    learn_noise,
    new_innovations,
    note_misfit,
)
from stirsense.supervision.channels.instruments import Instruments
from stirsense.supervision.channels.repeats import (
    Repeats,
    coarse_step,
    count_same,
    is_news,
    is_stuck,
    new_repeats,
)
from stirsense.supervision.channels.sensors import (
    Sensors,
    count_sample,
    is_lab,
    is_still_wrong,
    is_undecided,
    overrule,
    release,
    take,
    withhold,
)
from stirsense.supervision.peers import conversion
from stirsense.supervision.stacking.blend import Lab, Target, foretell, noise_at
from stirsense.supervision.verdicts import Health

REFUSED, TAKEN, TAKEN_BEYOND_GATE = range(3)


class Gate(Struct):
    """Arrays are by sensor."""

    system: System
    weights: Weights
    sensors: Sensors
    instruments: Instruments
    lab: Lab
    deadbands: Floats
    repeats: Repeats = saved("sensor")
    history: Innovations = saved()

    # This sample's.
    has_doubtful_result: int
    innovations: Floats  # against the leader; NaN unless the reading is withheld
    variances: Floats
    expected: Floats  # by all members together
    expected_variances: Floats


def new_gate(unit: UnitConfig, weights: Weights, sensors: Sensors, instruments: Instruments) -> Gate:
    count = len(unit.sensors)
    return Gate(
        system=sensors.system,
        weights=weights,
        sensors=sensors,
        instruments=instruments,
        lab=sensors.lab,
        deadbands=floats([each.deadband for each in unit.sensors.values()]),
        repeats=new_repeats(count),
        history=new_innovations(count),
        expected_variances=floats(sensors.system.sensor_variance),
        **{name: zeros(count) for name in ("innovations", "variances", "expected")},
    )


@inlined
def open_gate(gate: Gate) -> None:
    gate.has_doubtful_result = 0
    for sensor in range(gate.system.sensors):
        gate.innovations[sensor] = math.nan
        count_sample(gate.sensors, sensor)


@kernel
def judge(gate: Gate, sensor: int, confirmed: bool) -> tuple[int, int]:
    """The verdict on its reading, and what is plainly wrong with it. The leader's sensors are linearised."""
    system, sensors, lead = gate.system, gate.sensors, leader(gate.weights)
    reading, expected, noise = (
        lead.sample.readings[sensor],
        expected_reading(lead, sensor),
        lead.error_variances[sensor],
    )
    variance = max(expected_variance(lead, lead.covariance, sensor), 0.0) + noise
    innovation, state = reading - expected, system.sensor_state[sensor]
    gate.expected[sensor], gate.expected_variances[sensor] = expected, variance
    size = abs(expected) + math.sqrt(variance) + (system.typical[state] if state >= 0 else 0.0)
    if (
        abs(innovation) > priors.ABSURD * size * (1.0 if sensors.agreed[sensor] else priors.ABSURD)
        and not confirmed
    ):
        if is_lab(sensors, sensor):
            _withhold(gate, sensor, innovation, variance, priors.PROOF)
        else:
            release(sensors, sensor)
        return REFUSED, Health.OUT_OF_RANGE.value
    if system.sampled[sensor]:
        return _judge_result(gate, sensor, innovation, variance, confirmed), Health.OK.value
    if is_stuck(gate.repeats, sensor, reading, _is_contradicted(gate, sensor, noise)):
        counts, health = _silence_of(gate, sensor, innovation)
        if not counts:
            release(sensors, sensor)
            return REFUSED, health
    if not _says_anything(gate, sensor, innovation, variance - noise):
        return REFUSED, Health.OK.value
    normalised, declared = innovation / math.sqrt(variance), system.sensor_variance[sensor]
    if sensors.agreed[sensor] and not sensors.withheld[sensor] + sensors.excluded_for[sensor]:
        learn_noise(gate.history, sensor, normalised, noise / declared)
    variance += max(noise_shown(gate.history.roughness[sensor]) * declared - noise, 0.0)
    verdict = _judge_reading(gate, sensor, innovation, variance)
    if verdict != REFUSED and innovation * innovation < priors.GATE**2 * variance:
        note_misfit(gate.history, sensor, normalised)
    return verdict, Health.OK.value


@inlined
def _is_contradicted(gate: Gate, sensor: int, noise: float) -> bool:
    """Other sensors may have refuted the equations, so those must also be wrong about this one."""
    weights = gate.weights
    return (
        weights.fits[priors.DECLARED] < -priors.PROOF
        and weights.selection.beliefs[weights.places[priors.DECLARED]].innovations[sensor] ** 2 > noise
    )


@inlined
def _silence_of(gate: Gate, sensor: int, innovation: float) -> tuple[bool, int]:
    """For a reading that has stood too long: whether it still counts, and the sensor's health.

    A deadband accounts for it while the expected value is near, unless the band is narrower than the noise.
    A coarse signal may have one that was not declared.
    """
    declared, sd = gate.deadbands[sensor], math.sqrt(gate.system.sensor_variance[sensor])
    band = max(declared, coarse_step(gate.repeats, sensor))
    if band > priors.NARROW_DEADBAND * sd and abs(innovation) < band + priors.GATE * sd:
        return declared > priors.NARROW_DEADBAND * sd, Health.OK.value
    return False, Health.FROZEN.value


@inlined
def _says_anything(gate: Gate, sensor: int, innovation: float, own_variance: float) -> bool:
    """Under a deadband, silence says that the value is still within it: news only where that is in doubt."""
    band = gate.deadbands[sensor]
    if band and gate.repeats.counts[sensor]:
        return gate.sensors.withheld[sensor] > 0.0 or innovation * innovation + own_variance > band * band
    return not gate.weights.hypotheses or is_news(gate.repeats, sensor)


@inlined
def _judge_reading(gate: Gate, sensor: int, innovation: float, variance: float) -> int:
    """Of a continuous sensor. Against its first reading there is only the configuration's guess."""
    sensors, weights, squared = gate.sensors, gate.weights, innovation * innovation / variance
    if sensors.excluded_for[sensor] and is_still_wrong(sensors, sensor, innovation, variance):
        return REFUSED
    misfit = 0.5 * squared
    if squared > priors.GATE**2 and sensors.agreed[sensor]:
        foresee(weights, sensor)
        misfit = min(misfit, least_misfit(weights, leader(weights).sample.readings[sensor], priors.HANDICAP))
    log_odds = misfit - 0.5 * priors.GATE**2
    if (log_odds > 0.0 or _errs_as_before(sensors, sensor, innovation, variance)) and sensors.agreed[sensor]:
        _withhold(gate, sensor, innovation, variance, log_odds)
        return REFUSED
    take(sensors, sensor)
    return TAKEN_BEYOND_GATE if log_odds > 0.0 else TAKEN


@inlined
def _judge_result(gate: Gate, sensor: int, innovation: float, variance: float, confirmed: bool) -> int:
    """Of a sampled sensor. One beyond the gate is taken once independent evidence bears it out."""
    sensors, result = gate.sensors, leader(gate.weights).sample.readings[sensor]
    if _is_sent_again(gate, sensor, result) and not confirmed:
        return REFUSED
    if (
        sensors.excluded_for[sensor]
        and not confirmed
        and is_still_wrong(sensors, sensor, innovation, variance)
    ):
        return REFUSED
    log_odds = _misfit_of_result(gate, sensor, result) - 0.5 * priors.GATE**2
    if gate.lab.lacks_equations:  # the filters foretell nothing
        innovation, variance = result - gate.expected[sensor], gate.expected_variances[sensor]
    if _is_idle_limit(gate, sensor):
        return REFUSED
    miss = result - gate.expected[sensor]
    gate.has_doubtful_result |= miss**2 > DOUBTFUL**2 * gate.expected_variances[sensor]
    if log_odds > 0.0 and not confirmed and not _is_borne_out(gate, sensor, result, innovation, variance):
        _withhold(gate, sensor, innovation, variance, log_odds)
        return REFUSED
    take(sensors, sensor)
    overrule(sensors, sensor, log_odds > 0.0 and not gate.weights.hypotheses)
    return TAKEN_BEYOND_GATE if log_odds > 0.0 else TAKEN


@inlined
def _withhold(gate: Gate, sensor: int, innovation: float, variance: float, log_odds: float) -> None:
    withhold(gate.sensors, sensor, innovation, log_odds)
    gate.innovations[sensor], gate.variances[sensor] = innovation, variance


@inlined
def _errs_as_before(sensors: Sensors, sensor: int, innovation: float, variance: float) -> bool:
    ratio = innovation / sensors.error[sensor] if sensors.withheld[sensor] else 0.0
    return _is_alike(ratio) and innovation * innovation > priors.STILL_WITHHELD**2 * variance


@inlined
def _is_alike(ratio: float) -> bool:
    return 1.0 / priors.ALIKE < ratio < priors.ALIKE


@inlined
def _is_sent_again(gate: Gate, sensor: int, result: float) -> bool:
    """The same digits, well before the next result was due, are no second result.

    While it is not known when that is, they do not bear out one that was set aside.
    """
    since = gate.instruments.silent_for[sensor] + leader(gate.weights).sample.span
    repeats, gap = count_same(gate.repeats, sensor, result), gate.lab.gaps[sensor]
    if not gap:
        return repeats == 1.0 and gate.sensors.withheld[sensor] > 0.0
    return repeats > 0.0 and since < priors.SENT_AGAIN * gap


@inlined
def _is_idle_limit(gate: Gate, sensor: int) -> bool:
    """One far above all that was expected says nothing, unless against a result that was set aside."""
    side, limit = gate.instruments.sides[sensor], gate.instruments.limits[sensor]
    room = side * (limit - gate.expected[sensor])
    if 0.0 < room < side * gate.sensors.error[sensor]:
        release(gate.sensors, sensor)
    return room > priors.GATE * math.sqrt(gate.expected_variances[sensor])


@inlined
def _is_borne_out(gate: Gate, sensor: int, result: float, innovation: float, variance: float) -> bool:
    """By the results before it, or by a sensor that the equations had overruled."""
    sensors = gate.sensors
    if is_lab(sensors, sensor):
        if _is_a_decimal_slip(gate, sensor, result) and sensors.withheld[sensor] < priors.SLIPS_IN_A_ROW:
            return False
        for other in range(gate.system.sensors):
            if is_overruled_alike(gate, other, sensor, innovation):
                return True
    is_repeated = _errs_as_before(sensors, sensor, innovation, variance) or sensors.withheld[sensor] > 1.0
    return is_repeated and not is_undecided(sensors, sensor)


@inlined
def is_overruled_alike(gate: Gate, sensor: int, lab: int, innovation: float) -> bool:
    """Whether the equations have overruled this sensor for the same error as they find in the lab."""
    sensors = gate.sensors
    is_out = sensors.excluded_for[sensor] > 0.0 or (
        is_undecided(sensors, sensor) and sensors.withheld[sensor] > 1.0
    )
    return is_out and _is_alike(
        conversion(leader(gate.weights), sensor, lab) * innovation / sensors.error[sensor]
    )


@inlined
def _is_a_decimal_slip(gate: Gate, sensor: int, result: float) -> bool:
    """Whether it would be as expected with its decimal point moved. Such a slip is often made twice."""
    found, expected = False, gate.expected[sensor]
    for factor in priors.DECIMAL_SLIPS:
        miss = (factor * result - expected) ** 2
        found |= miss < min(DOUBTFUL**2 * gate.expected_variances[sensor], (0.5 * expected) ** 2)
    return found


@inlined
def _misfit_of_result(gate: Gate, sensor: int, result: float) -> float:
    """Half its squared normalised innovation, against the blend or the member that best foresaw it."""
    weights, lab, is_usual = gate.weights, gate.lab, False
    if not weights.hypotheses:
        foresee(weights, sensor)
        mean, variance = foreseen_together(weights)
    else:
        target = lab.targets[lab.places[sensor]]
        _foretell_result(gate, target)
        mean, variance = target.value, target.variance + noise_at(target, target.value)
        # Equations that are no better than the last result cannot rule out what the lab has seen.
        is_usual = (
            target.reach <= 1.0 and target.least <= result <= target.most and is_lab(gate.sensors, sensor)
        )
        if lab.lacks_equations and target.count < ENOUGH:  # only a gross slip can be told yet
            is_usual |= abs(result - mean) < priors.GROSS_SLIP * max(abs(result), abs(mean))
    gate.expected[sensor], gate.expected_variances[sensor] = mean, variance
    together = 0.5 * (result - mean) ** 2 / variance
    alone = together if lab.lacks_equations else least_misfit(weights, result, math.inf)
    return 0.0 if is_usual else min(together, alone)


@inlined
def _foretell_result(gate: Gate, target: Target) -> None:
    """The blend before this result. Instruments of the same quantity that report more often come first."""
    lab, shift, widening = gate.lab, 0.0, 0.0
    for turn in range(lab.count):
        each = lab.targets[lab.order[turn]]
        is_stacked = (
            each.quantity == target.quantity and each.count and not gate.sensors.excluded_for[each.sensor]
        )
        if is_stacked or each.sensor == target.sensor:
            foresee(gate.weights, each.sensor)
            mean, variance = foreseen_together(gate.weights)
            variance -= gate.system.sensor_variance[each.sensor]
            foretell(lab, each, mean + shift, max(variance + widening, 0.0))
            shift, widening = each.value - mean, each.variance - variance
        if each.sensor == target.sensor:
            return
