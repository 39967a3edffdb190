"""Decides which readings the observers get, and which sensors are suspect.

All observers get the same readings, so that their scores stay comparable.
"""

import math

from stirsense.config import UnitConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, floats, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, expected_variance
from stirsense.supervision.verdicts import Health

GATE = 5.0  # standard deviations: a healthy reading falls outside once in 1.7 million
_ABSURD = 1000.0  # times the expected size: never followed
# An outlier is a real jump once it has lasted this many readings, or two readings and this many seconds.
_JUMP_READINGS, _JUMP_SECONDS = 8, 20.0
_JUMP_PROBATION = 120.0  # seconds in which the rest of the process can bear a jump out
# A leap is a jump of this many standard deviations. If it proves false, it has spoilt what was learnt.
_LEAP = 20.0
_LEAP_MEMORY = 900.0  # seconds after the last jump in which any fault is put down to the first leap
_GREAT_LEAP = 100.0  # one that is false if it is ever reversed
_FROZEN_AFTER = 25.0  # equal readings, for a sensor that used to change at every sample
_AVERAGING = 0.02
_BIAS_LIMIT, _POWER_LIMIT = 0.7, 4.0  # seven standard deviations of the average; twice the stated noise
_SAMPLED_SUSPICION = 1800.0  # seconds, unless the next result comes sooner
_READMIT_AFTER = 100  # readings


class Screen(Struct):
    system: System
    enabled: int
    trusted: Ints  # lab results are always applied: whoever entered one can withdraw it
    most_set_aside: int
    doubt: Floats  # (size): the variance of changes that the adaptive observer has not yet proven

    # For each sensor:
    last_reading: Saved[Floats]
    repeats: Saved[Floats]  # of that reading
    usual_repeats: Saved[Floats]
    last_change: Saved[Floats]
    jitter: Saved[Floats]  # near 1 for a sensor that shows noise
    anchored: Saved[Floats]  # whether a reading has been taken since the start or an outage
    last_innovation: Saved[Floats]
    outliers: Saved[Floats]  # in a row, signed by their side
    outliers_since: Saved[Floats]
    bias: Saved[Floats]  # the running mean of innovations, in standard deviations
    power: Saved[Floats]  # and of their squares
    roughness: Saved[Floats]  # and of half their squared differences, which a bias does not raise
    counted: Saved[Floats]  # readings in those means
    set_aside: Saved[Floats]  # for how many readings; 0 while in use
    suspicion: Saved[Floats]  # a Health that stands until ...
    suspect_until: Saved[Floats]
    leaps: Saved[Floats]  # the last leap, signed

    leaper: Saved[int]  # the sensor that leapt first, and answers for what follows until ...
    leaper_until: Saved[float]
    misled: int  # whether a leap has just proved false
    leapt_back: int  # the sensor that has just reversed a recent leap, or -1
    any_spike: int

    jumps: Floats  # this sample's innovations that the observers must open up to follow
    any_jump: int
    on_probation: int
    unexplained: int
    may_set_aside: int
    redundancy: float


def new_screen(system: System, unit: UnitConfig) -> Screen:
    count = len(unit.sensors)
    continuous = sum(not each.sampled for each in unit.sensors.values())
    arrays = (
        "last_reading repeats usual_repeats last_change jitter anchored last_innovation outliers "
        "outliers_since bias counted set_aside suspicion suspect_until leaps jumps"
    )
    return Screen(
        system=system,
        enabled=unit.screening,
        trusted=ints([each.sampled and each.node is None for each in unit.sensors.values()]),
        # It takes other sensors to show that one is wrong.
        most_set_aside=(continuous + 1) // 3,
        doubt=zeros(system.size),
        leaper_until=-math.inf,
        power=floats([1.0] * count),
        roughness=floats([1.0] * count),
        **{name: zeros(count) for name in arrays.split()},
    )


@kernel
def screen_readings(screen: Screen, selected: Belief, learner: Belief, health: Ints, time: float) -> None:
    """Blanks what must not be used. A reading is an outlier only if neither belief expects it."""
    system, readings = screen.system, selected.sample.readings
    screen.any_jump = screen.on_probation = screen.misled = screen.any_spike = 0
    screen.leapt_back = -1
    screen.redundancy = 1.0
    set_aside, worst, worst_misfit = 0, -1, 1.0
    for sensor in range(system.sensors):
        screen.jumps[sensor] = 0.0
        verdict = health[sensor]
        if not math.isnan(readings[sensor]):
            verdict = _examine(screen, selected, learner, sensor, time)
            if verdict != Health.OK.value:
                readings[sensor] = math.nan
        if verdict == Health.OK.value:
            verdict = _standing_verdict(screen, sensor, time)
        health[sensor] = verdict
        screen.any_spike |= verdict == Health.SPIKE.value and not system.sampled[sensor]
        if is_in_use(verdict) and _misfit(screen, sensor) > worst_misfit:
            worst, worst_misfit = sensor, _misfit(screen, sensor)
        set_aside += screen.set_aside[sensor] > 0.0
        if is_in_use(verdict):
            # Readings that repeat, or are noisier than stated, prove less than they seem to.
            repeats = 1.0 + min(screen.usual_repeats[sensor], 20.0)
            screen.redundancy = max(screen.redundancy, repeats * max(screen.roughness[sensor] / 1.5, 1.0))
    screen.may_set_aside = set_aside < screen.most_set_aside
    screen.unexplained = worst >= 0
    # One fault pulls its neighbours off too, so only the worst is named, and none beside a jump.
    if worst >= 0 and health[worst] == Health.OK.value and not screen.on_probation:
        health[worst] = Health.DISAGREES.value


@inlined
def is_in_use(health: int) -> bool:
    return (
        health != Health.MISSING.value and health != Health.FROZEN.value and health != Health.DRIFTING.value
    )


@inlined
def _misfit(screen: Screen, sensor: int) -> float:
    """Above 1 where the innovations are biased or too large. A held tag's noise averages out more slowly."""
    repeats = min(screen.usual_repeats[sensor], 20.0)
    bias = screen.bias[sensor] ** 2 / (_BIAS_LIMIT**2 * (1.0 + repeats))
    return max(bias, screen.power[sensor] / (_POWER_LIMIT + 0.2 * repeats))


@inlined
def _standing_verdict(screen: Screen, sensor: int, time: float) -> int:
    if screen.set_aside[sensor]:
        return Health.FROZEN.value if screen.repeats[sensor] > _FROZEN_AFTER else Health.DRIFTING.value
    if screen.suspicion[sensor] and time < screen.suspect_until[sensor]:
        screen.on_probation |= screen.suspicion[sensor] == Health.JUMPED.value
        return int(screen.suspicion[sensor])
    return Health.OK.value


@inlined
def _innovation(belief: Belief, sensor: int) -> tuple[float, float]:
    variance = expected_variance(belief, belief.covariance, sensor) + belief.error_variances[sensor]
    return belief.sample.readings[sensor] - expected_reading(belief, sensor), math.sqrt(variance)


@inlined
def _examine(screen: Screen, selected: Belief, learner: Belief, sensor: int, time: float) -> int:
    system, reading = screen.system, selected.sample.readings[sensor]
    sampled = system.sampled[sensor]
    innovation, sd = _innovation(selected, sensor)
    state = system.sensor_state[sensor]
    size = abs(reading - innovation) + sd + (system.typical[state] if state >= 0 else 0.0)
    if abs(innovation) > _ABSURD * size * (1.0 if screen.anchored[sensor] else _ABSURD):
        return Health.OUT_OF_RANGE.value
    if not sampled and _is_frozen(screen, sensor, reading):
        screen.misled |= sensor == screen.leaper and time < screen.leaper_until
        return Health.FROZEN.value
    if screen.set_aside[sensor]:
        _reconsider(screen, learner, sensor)
        return _standing_verdict(screen, sensor, time) if screen.set_aside[sensor] else Health.OK.value

    # The gate widens for a sensor that is noisier than stated. A misfit that grew slowly is no spike.
    gate = GATE * math.sqrt(max(screen.power[sensor], screen.roughness[sensor] / 1.5, 1.0))
    outlier = min(abs(innovation), abs(innovation - screen.last_innovation[sensor])) > gate * sd
    if outlier:
        other_innovation, other_sd = _innovation(learner, sensor)
        variance = other_sd * other_sd
        for i in range(learner.size):
            variance += learner.slopes[sensor, i] ** 2 * screen.doubt[i]
        outlier = other_innovation * other_innovation > gate * gate * variance
    if sampled:
        screen.suspicion[sensor] = 0.0
    if outlier:
        return _judge_outlier(screen, sensor, innovation, sd, time)

    screen.anchored[sensor] = 1.0
    screen.outliers[sensor] = 0.0
    if not sampled:
        change = min(abs(innovation - screen.last_innovation[sensor]) / sd, 2.0 * gate)
        screen.counted[sensor] += 1.0
        pace = max(_AVERAGING, 1.0 / (screen.counted[sensor] + 2.0))
        if screen.counted[sensor] > 2.0:  # the first innovations are those of the initial guess
            screen.roughness[sensor] += pace * (0.5 * change * change - screen.roughness[sensor])
        screen.last_innovation[sensor] = innovation
        surprise = max(min(innovation / sd, gate), -gate)
        screen.bias[sensor] += _AVERAGING * (surprise - screen.bias[sensor])
        screen.power[sensor] += _AVERAGING * (surprise * surprise - screen.power[sensor])
    return Health.OK.value


@inlined
def _judge_outlier(screen: Screen, sensor: int, innovation: float, sd: float, time: float) -> int:
    sampled = screen.system.sampled[sensor]
    if sampled:
        screen.suspicion[sensor] = Health.DISAGREES.value
        screen.suspect_until[sensor] = time + _SAMPLED_SUSPICION
    if screen.trusted[sensor]:
        return Health.OK.value
    if screen.outliers[sensor] * innovation <= 0.0:
        screen.outliers[sensor], screen.outliers_since[sensor] = 0.0, time
    screen.outliers[sensor] += math.copysign(1.0, innovation)
    count = abs(screen.outliers[sensor])
    lasted = count >= _JUMP_READINGS or (count >= 2 and time - screen.outliers_since[sensor] >= _JUMP_SECONDS)
    if screen.anchored[sensor]:
        if not lasted:
            return Health.SPIKE.value
        screen.suspicion[sensor] = Health.JUMPED.value
        # The count stands: a model that keeps pulling away from the new level must not make it a spike again.
        screen.suspect_until[sensor] = time + _JUMP_PROBATION
    else:
        screen.outliers[sensor] = 0.0
    if not sampled:
        _note_leap(screen, sensor, innovation, sd, time)
    # Before a sensor's first reading there is only the configuration's guess, so the reading is believed.
    screen.anchored[sensor] = 1.0
    screen.last_innovation[sensor] = 0.0
    screen.jumps[sensor] = innovation
    screen.any_jump = 1
    return Health.OK.value


@inlined
def _note_leap(screen: Screen, sensor: int, innovation: float, sd: float, time: float) -> None:
    leapt, remembered = abs(innovation) > _LEAP * sd, time < screen.leaper_until
    if not screen.anchored[sensor]:
        screen.leaps[sensor] = innovation
        return
    if leapt:
        reverses = innovation * screen.leaps[sensor] < 0.0
        screen.misled |= reverses and not remembered and abs(innovation) > _GREAT_LEAP * sd
        if reverses and remembered and sensor == screen.leaper:
            screen.leapt_back = sensor
        screen.leaps[sensor] = innovation
        screen.leaper = screen.leaper if remembered else sensor
    if leapt or remembered:
        screen.leaper_until = time + _LEAP_MEMORY


@inlined
def forget_leaps(screen: Screen) -> None:
    """The misfit since a false leap says nothing about the sensors."""
    screen.leaper_until = -math.inf
    for sensor in range(screen.system.sensors):
        screen.leaps[sensor] = 0.0
        if screen.set_aside[sensor]:
            continue
        screen.bias[sensor] = screen.counted[sensor] = 0.0
        screen.power[sensor] = screen.roughness[sensor] = 1.0


@inlined
def _is_frozen(screen: Screen, sensor: int, reading: float) -> bool:
    """A quiet tag is not a frozen one: only a sensor that used to show noise is expected to go on."""
    change = reading - screen.last_reading[sensor]
    limit = _FROZEN_AFTER * (1.0 + screen.usual_repeats[sensor]) ** 2
    frozen = screen.jitter[sensor] > 0.3 and screen.repeats[sensor] >= limit
    if change == 0.0:
        screen.repeats[sensor] += 1.0
        return frozen
    if not frozen:
        repeats = min(screen.repeats[sensor], 10.0 * (1.0 + screen.usual_repeats[sensor]))
        screen.usual_repeats[sensor] += 0.05 * (repeats - screen.usual_repeats[sensor])
    reversed_direction = change * screen.last_change[sensor] < 0.0
    noisy = reversed_direction and change * change > 0.01 * screen.system.sensor_variance[sensor]
    screen.jitter[sensor] += 0.05 * (1.5 * noisy - screen.jitter[sensor])
    screen.last_reading[sensor], screen.last_change[sensor], screen.repeats[sensor] = reading, change, 0.0
    return False


@inlined
def _reconsider(screen: Screen, learner: Belief, sensor: int) -> None:
    """Takes a sensor back once it has agreed for a while with what the others imply."""
    innovation, sd = _innovation(learner, sensor)
    screen.bias[sensor] += 0.1 * (max(min(innovation / sd, GATE), -GATE) - screen.bias[sensor])
    screen.set_aside[sensor] = screen.set_aside[sensor] + 1.0 if abs(screen.bias[sensor]) < 1.0 else 1.0
    if screen.set_aside[sensor] > _READMIT_AFTER:
        screen.set_aside[sensor] = screen.bias[sensor] = screen.last_innovation[sensor] = 0.0


@inlined
def start_afresh(screen: Screen) -> None:
    """After the beliefs were mended, their earlier misfit says nothing about the sensors."""
    for sensor in range(screen.system.sensors):
        if not screen.set_aside[sensor]:
            screen.bias[sensor], screen.power[sensor] = 0.0, min(screen.power[sensor], _POWER_LIMIT / 2)
