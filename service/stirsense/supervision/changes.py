"""Tells a sudden change in the process from a failing sensor.

Slow drift of the constants lets a Kalman filter absorb either, wrongly and without a sign. So beside the
filter run hypotheses: this constant stepped, this sensor stepped, this sensor began to drift. Each has
eight onset times, one in each lane. Each tracks the error that it would leave in the estimate, and from
that the pattern that it would leave in the innovations (Willsky and Jones's likelihood-ratio test).

Until one is proven, all of them widen the published spread by their probability.
A step of a constant is taken into the belief, with the spread of all the explanations that still fit.
A sensor's fault is taken out of the belief, and the sensor is reported.
"""

import math

import numpy as np

from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp, log, maximum, minimum
from stirsense.native.lanes import if_less, lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats, Ints, Saved, Struct, floats, ints, view_from, zeros
from stirsense.numerics.belief import Belief, constrain, correct_alike
from stirsense.numerics.linalg import add_outer, add_scaled, clear, copy

_ONSET_EVERY = 32  # samples, and whenever a reading is this many standard deviations off:
_STARTLING = 3.0
_OLDEST_ONSET = 4096
# The chance of each kind of change in one sample: feeds change far more often than kinetics or sensors.
_INPUT_CHANCE, _PARAMETER_CHANCE, _SENSOR_CHANCE = 2e-4, 1e-6, 1e-6
# Logarithms of odds.
_ALARM = 4.0  # against no change
_PROOF_OF_FAULT = 10.0  # the same, to set a sensor aside
_DECISIVE = 3.0  # against a verdict's rivals
_ONSET_SLACK = 0.15
_SHORTEST_ALARM = 20  # samples: a step of a sensor looks like one of the process at first
_PATIENCE = 400  # samples after which an alarm that names no sensor is put down to the process
_SENSOR_STEP = 20.0  # in standard deviations of the sensor
_SENSOR_DRIFT = 0.05  # the same, per sample


class Changes(Struct):
    belief: Belief
    enabled: int
    hypotheses: int  # first the constants, then a step and a drift for each sensor that is not sampled
    constants: int
    subjects: Ints  # (hypothesis): the constant's entry in the mean, or the sensor
    size_variances: Floats  # of the change, before any evidence
    chances: Floats

    # Set by the screening.
    blamable: Ints  # (sensor)
    wait: int  # give no verdict yet
    redundancy: float  # samples for each fresh reading

    # Columns are hypothesis · 8 + lane.
    errors: Saved[Floats]  # (size, column): truth less estimate, for a change of 1
    matches: Saved[Floats]  # (column): the pattern times the innovations, summed
    energies: Saved[Floats]  # the pattern squared, summed
    ages: Saved[Floats]  # in nominal samples; negative while the lane is unused
    until_onset: Saved[int]
    calm: Saved[int]  # samples since a startling reading
    alarmed: Saved[int]  # for how many samples

    culprit: int  # the sensor that was just found at fault, or -1
    stepped: int  # whether a step of the process was just taken in

    doubt: Saved[Floats]  # (size): the variance that changes not yet proven add to the belief's

    odds: Floats  # (column): logarithms
    patterns: Floats  # (sensor, column)
    weights: Floats
    scratch: Floats
    shift: Floats


def new_changes(belief: Belief) -> Changes:
    system = belief.system
    constants = range(system.states, system.size)
    sensors = [sensor for sensor in range(system.sensors) if not system.sampled[sensor]]
    variances = [system.initial_variance[i] * (4.0 if system.is_input[i] else 1.0) for i in constants]
    variances += [
        system.sensor_variance[s] * size**2 for s in sensors for size in (_SENSOR_STEP, _SENSOR_DRIFT)
    ]
    chances = [_INPUT_CHANCE if system.is_input[i] else _PARAMETER_CHANCE for i in constants]
    columns = len(variances) * WIDTH
    return Changes(
        belief=belief,
        hypotheses=len(variances),
        constants=len(constants),
        subjects=ints([*constants, *np.repeat(sensors, 2)]),
        size_variances=floats(variances),
        chances=floats(chances + [_SENSOR_CHANCE] * 2 * len(sensors)),
        blamable=ints([0] * system.sensors),
        redundancy=1.0,
        culprit=-1,
        ages=floats(np.full(columns, -math.inf)),
        shift=zeros(system.size),
        patterns=zeros(system.sensors, columns),
        doubt=zeros(system.size),
        **{name: zeros(system.size, columns) for name in ("errors", "scratch")},
        **{name: zeros(columns) for name in ("matches", "energies", "odds", "weights")},
    )


@kernel
def carry_changes(changes: Changes) -> None:
    belief, columns = changes.belief, changes.hypotheses * WIDTH
    if not changes.enabled:
        return
    # Only the states' rows change, and most of their transition is zero.
    clear(changes.scratch, belief.system.states, columns)
    for i in range(belief.system.states):
        for k in range(belief.size):
            factor = belief.flow.transition[i, k]
            if factor != 0.0:
                add_scaled(
                    factor, view_from(changes.errors, k, 0), view_from(changes.scratch, i, 0), 1, columns
                )
    copy(changes.scratch, changes.errors, belief.system.states, columns)
    for j in range(0, columns, WIDTH):
        store(changes.ages, 0, j, load(changes.ages, 0, j) + belief.sample.span / belief.system.period)


@kernel
def weigh_changes(changes: Changes) -> None:
    """After the belief's correction."""
    belief = changes.belief
    changes.culprit, changes.stepped = -1, 0
    if not changes.enabled or belief.failed:
        return
    if belief.restarted:
        # The hypotheses no longer apply, but what they left in doubt stays so.
        for i in range(belief.size):
            belief.covariance[i, i] += changes.doubt[i]
        belief.restarted = 0
        _forget(changes)
    startled = _is_startled(belief)
    if changes.until_onset == 0 or (startled and changes.calm > 2):
        changes.until_onset = _ONSET_EVERY
        _add_onsets(changes)
    changes.until_onset -= 1
    changes.calm = 0 if startled else changes.calm + 1
    _match_innovations(changes)
    _take_odds(changes)
    _add_up_doubt(changes)
    _judge(changes)


@inlined
def _is_startled(belief: Belief) -> bool:
    startled = False
    for sensor in range(belief.system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            startled |= belief.innovations[sensor] ** 2 > _STARTLING**2 * belief.innovation_variances[sensor]
    return startled


@inlined
def _forget(changes: Changes) -> None:
    columns = changes.hypotheses * WIDTH
    changes.until_onset = changes.alarmed = 0
    clear(changes.errors, changes.belief.size, columns)
    clear(changes.doubt, 1, changes.belief.size)
    for j in range(columns):
        changes.matches[j] = changes.energies[j] = 0.0
        changes.ages[j] = -math.inf


@inlined
def _add_onsets(changes: Changes) -> None:
    """Each hypothesis gives up its most dispensable onset, for one that starts now."""
    _take_odds(changes)
    for hypothesis in range(changes.hypotheses):
        column = hypothesis * WIDTH
        column += _dispensable_lane(view_from(changes.ages, 0, column), view_from(changes.odds, 0, column))
        changes.matches[column] = changes.energies[column] = changes.ages[column] = 0.0
        for i in range(changes.belief.size):
            changes.errors[i, column] = hypothesis < changes.constants and i == changes.subjects[hypothesis]


@inlined
def _dispensable_lane(ages: Floats, odds: Floats) -> int:
    """Keeps the likeliest onset, and the others spread evenly over the logarithm of their age."""
    likeliest, chosen, least_gap = 0, 0, math.inf
    for lane in range(WIDTH):
        if ages[lane] < 0.0:
            return lane
        likeliest = lane if odds[lane] > odds[likeliest] else likeliest
    for lane in range(WIDTH):
        younger, older = 0.0, 2.0 * _OLDEST_ONSET
        for other in range(WIDTH):
            if ages[other] < ages[lane]:
                younger = max(younger, ages[other])
            elif other != lane:
                older = min(older, ages[other])
        gap = (older + _ONSET_EVERY) / (younger + _ONSET_EVERY) if ages[lane] < _OLDEST_ONSET else 0.0
        if gap < least_gap and not (lane == likeliest and odds[lane] > -_ALARM):
            chosen, least_gap = lane, gap
    return chosen


@inlined
def _match_innovations(changes: Changes) -> None:
    belief, patterns = changes.belief, changes.patterns
    system, columns = belief.system, changes.hypotheses * WIDTH
    # An error, truth less estimate, is corrected like a state whose sensor reads minus its fault.
    clear(patterns, system.sensors, columns)
    for hypothesis in range(changes.constants, changes.hypotheses, 2):
        step, drift, sensor = hypothesis * WIDTH, (hypothesis + 1) * WIDTH, changes.subjects[hypothesis]
        store(patterns, sensor, step, if_less(load(changes.ages, 0, step), 0.0, 0.0, -1.0))
        store(patterns, sensor, drift, -maximum(load(changes.ages, 0, drift), lanes(0.0)))
    correct_alike(belief, changes.errors, patterns, columns)
    for sensor in range(system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            precision = 1.0 / belief.innovation_variances[sensor]
            weight = -belief.innovations[sensor] * precision
            for j in range(0, columns, WIDTH):
                part = load(patterns, sensor, j)
                store(changes.matches, 0, j, load(changes.matches, 0, j) + weight * part)
                store(changes.energies, 0, j, load(changes.energies, 0, j) + precision * part * part)


@kernel
def _take_odds(changes: Changes) -> None:
    for hypothesis in range(changes.hypotheses):
        j, variance = hypothesis * WIDTH, changes.size_variances[hypothesis] / changes.redundancy
        match, gain = load(changes.matches, 0, j), 1.0 + variance * load(changes.energies, 0, j)
        # An onset stands for all those between it and its neighbours.
        prior = (
            changes.chances[hypothesis] * 0.5 * minimum(load(changes.ages, 0, j) + 1.0, lanes(_OLDEST_ONSET))
        )
        prior = maximum(prior, lanes(0.0))
        fit = match * match * variance / (gain * changes.redundancy)
        store(changes.odds, 0, j, 0.5 * (fit + log(prior * prior / gain)))


@inlined
def _add_up_doubt(changes: Changes) -> None:
    squares, sums = changes.weights, lanes(0.0)
    for hypothesis in range(changes.hypotheses):
        j = hypothesis * WIDTH
        weight = exp(minimum(load(changes.odds, 0, j), lanes(_PROOF_OF_FAULT)))
        variance = 1.0 / (load(changes.energies, 0, j) + 1.0 / changes.size_variances[hypothesis])
        change = load(changes.matches, 0, j) * variance
        store(squares, 0, j, weight * (change * change + variance))
        sums += weight
    for i in range(changes.belief.size):
        doubt = lanes(0.0)
        for j in range(0, changes.hypotheses * WIDTH, WIDTH):
            error = load(changes.errors, i, j)
            doubt += load(squares, 0, j) * error * error
        changes.doubt[i] = total(doubt) / (1.0 + total(sums))


@inlined
def _judge(changes: Changes) -> None:
    process, sensor, rival, culprit = -math.inf, -math.inf, -math.inf, 0
    for j in range(changes.constants * WIDTH):
        process = max(process, changes.odds[j])
    for first in range(changes.constants, changes.hypotheses, 2):
        if not changes.blamable[changes.subjects[first]]:
            continue
        best = -math.inf
        for j in range(first * WIDTH, (first + 2) * WIDTH):
            best = max(best, changes.odds[j])
        rival = max(rival, min(best, sensor))
        if best > sensor:
            sensor, culprit = best, first

    leader = max(process, sensor)
    alarmed = leader > (0.0 if changes.alarmed else _ALARM)
    changes.alarmed = changes.alarmed + 1 if alarmed else 0
    if not alarmed or changes.wait:
        return
    out_of_patience = changes.alarmed > _PATIENCE
    # Blaming the process makes the estimate good again, so it takes more: no onset is quite right, and
    # what that costs the sensor's hypothesis grows with the evidence.
    lead = _DECISIVE + _ONSET_SLACK * max(sensor, 0.0)
    if sensor > process + _DECISIVE:
        if sensor > _PROOF_OF_FAULT and (sensor > rival + _DECISIVE or out_of_patience):
            changes.culprit = changes.subjects[culprit]
            _take_in(changes, culprit, culprit + 2, sensor)
        elif changes.alarmed > 2 * _PATIENCE:
            # A real fault would have been proven by now.
            _take_in(changes, 0, changes.hypotheses, leader)
    elif (process > sensor + lead and changes.alarmed > _SHORTEST_ALARM) or out_of_patience:
        changes.stepped = 1
        _take_in(changes, 0, changes.constants, process)


@kernel
def _take_in(changes: Changes, first: int, last: int, best_odds: float) -> None:
    """Moves the belief to the mixture of these hypotheses."""
    belief, weights, shift = changes.belief, changes.weights, changes.shift
    size, error = belief.size, belief.vector
    sums = lanes(0.0)
    for j in range(first * WIDTH, last * WIDTH, WIDTH):
        # The odds are tempered: no onset is quite right, so none deserves all of the weight.
        weight = exp(0.5 * minimum(load(changes.odds, 0, j) - best_odds, lanes(0.0)))
        store(weights, 0, j, weight)
        sums += weight
    clear(shift, 1, size)
    for j in range(first * WIDTH, last * WIDTH):
        weight = weights[j] / total(sums)
        variance = 1.0 / (changes.energies[j] + 1.0 / changes.size_variances[j // WIDTH])
        change = changes.matches[j] * variance
        for i in range(size):
            error[i] = changes.errors[i, j]
        add_scaled(weight * change, error, shift, 1, size)
        add_outer(weight * (change * change + variance), error, error, belief.covariance, size, size)
    # The mixture's spread is kept about the old mean, not the new, for the same reason.
    add_scaled(1.0, shift, belief.mean, 1, size)
    constrain(belief)
    _forget(changes)
