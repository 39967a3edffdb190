"""Tells a sudden change in the process from a failing sensor.

Slow drift of the constants lets a Kalman filter absorb either, wrongly and without a sign. So beside the
filter run hypotheses: this constant stepped, this sensor stepped, this sensor began to drift. Each has
eight onset times, one in each lane. Each tracks the error that it would leave in the estimate, and from
that the pattern that it would leave in the innovations (Willsky and Jones's likelihood-ratio test).

A step of a constant is taken into the belief, with the spread of all the explanations that still fit.
A sensor's fault is taken out of the belief, and the sensor is reported.
"""

import math

import numpy as np

from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp, log, minimum
from stirsense.native.lanes import lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats, Ints, Saved, Struct, floats, ints, view_from, zeros
from stirsense.observers.belief import Belief, constrain
from stirsense.observers.linalg import add_outer, add_scaled, clear, combine_rows, copy, multiply

_ONSET_EVERY = 32  # samples
_LONG_LIVED_EVERY = 2048  # two lanes take turns at this pace, to see what builds up slowly
_ALARM = 10.0  # the log of the odds against no change
_DECISIVE = 5.0  # the log of the odds that a verdict needs over its rivals
_PATIENCE = 400  # samples after which an alarm that names no sensor is put down to the process
# The log of each hypothesis's prior odds: feeds change far more often than kinetics or transmitters.
_INPUT_ODDS, _PARAMETER_ODDS, _SENSOR_ODDS = 0.0, -3.0, -3.0
_SENSOR_STEP = 20.0  # in standard deviations of the sensor
_SENSOR_DRIFT = 0.05  # the same, per sample


class Changes(Struct):
    belief: Belief
    enabled: int
    hypotheses: int  # first the constants, then a step and a drift for each sensor that is not sampled
    constants: int
    subjects: Ints  # (hypothesis): the constant's entry in the mean, or the sensor
    size_variances: Floats  # of the change, before any evidence
    prior_odds: Floats

    # Set by the screening.
    may_blame_sensor: int
    wait: int  # give no verdict yet
    redundancy: float  # samples for each fresh reading

    # Columns are hypothesis · 8 + lane.
    errors: Saved[Floats]  # (size, column): truth less estimate, for a change of 1
    matches: Saved[Floats]  # (column): the pattern times the innovations, summed
    energies: Saved[Floats]  # the pattern squared, summed
    ages: Saved[Floats]  # in nominal samples; negative while the lane is unused
    samples: Saved[int]
    alarmed: Saved[int]  # for how many samples

    culprit: int  # the sensor that was just found at fault, or -1
    stepped: int  # whether a step of the process was just taken in

    odds: Floats  # (column): logarithms
    pattern: Floats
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
    odds = [_INPUT_ODDS if system.is_input[i] else _PARAMETER_ODDS for i in constants]
    columns = len(variances) * WIDTH
    return Changes(
        belief=belief,
        hypotheses=len(variances),
        constants=len(constants),
        subjects=ints([*constants, *np.repeat(sensors, 2)]),
        size_variances=floats(variances),
        prior_odds=floats(odds + [_SENSOR_ODDS] * 2 * len(sensors)),
        redundancy=1.0,
        culprit=-1,
        ages=floats(np.full(columns, -math.inf)),
        shift=zeros(system.size),
        **{name: zeros(system.size, columns) for name in ("errors", "scratch")},
        **{name: zeros(columns) for name in ("matches", "energies", "odds", "pattern")},
    )


@kernel
def carry_changes(changes: Changes) -> None:
    belief, columns = changes.belief, changes.hypotheses * WIDTH
    if not changes.enabled:
        return
    multiply(belief.flow.transition, changes.errors, changes.scratch, belief.size, columns)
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
        belief.restarted = 0
        _forget(changes)
    if changes.samples % _ONSET_EVERY == 0:
        _add_onsets(changes)
    changes.samples += 1
    _match_innovations(changes)
    _judge(changes)


@inlined
def _forget(changes: Changes) -> None:
    columns = changes.hypotheses * WIDTH
    changes.samples = changes.alarmed = 0
    clear(changes.errors, changes.belief.size, columns)
    for j in range(columns):
        changes.matches[j] = changes.energies[j] = 0.0
        changes.ages[j] = -math.inf


@inlined
def _add_onsets(changes: Changes) -> None:
    """Each hypothesis gives up the onset with the least evidence, for one that starts now."""
    turn, into_turn = changes.samples // _LONG_LIVED_EVERY, changes.samples % _LONG_LIVED_EVERY
    _take_odds(changes)
    for hypothesis in range(changes.hypotheses):
        first = hypothesis * WIDTH
        column = first + turn % 2
        if into_turn or changes.odds[column] > 0.0:
            column = first + 2
            for other in range(first + 3, first + WIDTH):
                if changes.ages[column] >= 0.0 and (
                    changes.ages[other] < 0.0 or changes.odds[other] < changes.odds[column]
                ):
                    column = other
        changes.matches[column] = changes.energies[column] = changes.ages[column] = 0.0
        for i in range(changes.belief.size):
            changes.errors[i, column] = hypothesis < changes.constants and i == changes.subjects[hypothesis]


@inlined
def _match_innovations(changes: Changes) -> None:
    belief, pattern, errors = changes.belief, changes.pattern, changes.errors
    system, columns = belief.system, changes.hypotheses * WIDTH
    step_column = changes.constants * WIDTH
    for sensor in range(system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            if system.sensor_state[sensor] >= 0:
                copy(view_from(errors, system.sensor_state[sensor], 0), pattern, 1, columns)
            else:
                combine_rows(view_from(belief.slopes, sensor, 0), errors, pattern, belief.size, columns)
            if not system.sampled[sensor]:
                for step in range(step_column, step_column + WIDTH):
                    pattern[step] += changes.ages[step] >= 0.0
                    pattern[step + WIDTH] += max(changes.ages[step + WIDTH], 0.0)
            precision = 1.0 / belief.innovation_variances[sensor]
            add_scaled(belief.innovations[sensor] * precision, pattern, changes.matches, 1, columns)
            for j in range(0, columns, WIDTH):
                part = load(pattern, 0, j)
                store(changes.energies, 0, j, load(changes.energies, 0, j) + precision * part * part)
            add_outer(-1.0, view_from(belief.gains, sensor, 0), pattern, errors, belief.size, columns)
        if not system.sampled[sensor]:
            step_column += 2 * WIDTH


@kernel
def _take_odds(changes: Changes) -> None:
    for hypothesis in range(changes.hypotheses):
        j, variance = hypothesis * WIDTH, changes.size_variances[hypothesis] / changes.redundancy
        match, gain = load(changes.matches, 0, j), 1.0 + variance * load(changes.energies, 0, j)
        evidence = match * match * variance / (gain * changes.redundancy) - log(gain)
        store(changes.odds, 0, j, 0.5 * evidence + changes.prior_odds[hypothesis])


@inlined
def _judge(changes: Changes) -> None:
    _take_odds(changes)
    process, sensor, rival, culprit = -math.inf, -math.inf, -math.inf, 0
    for j in range(changes.constants * WIDTH):
        process = max(process, changes.odds[j])
    for first in range(changes.constants, changes.hypotheses if changes.may_blame_sensor else 0, 2):
        best = -math.inf
        for j in range(first * WIDTH, (first + 2) * WIDTH):
            best = max(best, changes.odds[j])
        rival = max(rival, min(best, sensor))
        if best > sensor:
            sensor, culprit = best, first

    leader = max(process, sensor)
    alarmed = leader > (_ALARM / 2 if changes.alarmed else _ALARM)
    changes.alarmed = changes.alarmed + 1 if alarmed else 0
    if leader < _ALARM or changes.wait:
        return
    out_of_patience = changes.alarmed > _PATIENCE
    if sensor > process + _DECISIVE and (sensor > rival + _DECISIVE or out_of_patience):
        changes.culprit = changes.subjects[culprit]
        _take_in(changes, culprit, culprit + 2, sensor)
    elif process > sensor + _DECISIVE or out_of_patience:
        changes.stepped = 1
        _take_in(changes, 0, changes.constants, process)


@kernel
def _take_in(changes: Changes, first: int, last: int, best_odds: float) -> None:
    """Moves the belief to the mixture of these hypotheses."""
    belief, weights, shift = changes.belief, changes.pattern, changes.shift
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
