"""A mean and a covariance, and the Kalman steps that every observer is built from."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stirsense.model.compiled import Evaluation
from stirsense.model.system import System, new_evaluation
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.functions import exp, maximum, minimum
from stirsense.native.lanes import Lanes, absolute, lanes, load, store, total
from stirsense.native.saved import saved
from stirsense.native.struct import (
    WIDTH,
    Floats,
    Ints,
    Struct,
    floats,
    ints,
    padded,
    vectors,
    view_from,
    zeros,
)
from stirsense.numerics.flow import Flow, new_flow
from stirsense.numerics.linalg import (
    add_outer,
    add_scaled,
    add_transposed_product,
    clear,
    copy,
    dot,
    find_nonzero,
    subtract_gram,
)
from stirsense.numerics.sparse import Sparsity, new_sparsity, propagate

_LOG_TWO_PI = math.log(2 * math.pi)


class Sample(Struct):
    """What the bank gives to every observer, in the model's units."""

    span: float  # since the previous sample
    inputs: Floats = saved("input")  # to predict, those held over the span; to correct, the new ones
    run_time: float  # likewise: at the start of the span, or now
    readings: Floats  # NaN where there is none


class Belief(Struct):
    system: System
    sample: Sample
    model: Evaluation
    flow: Flow
    size: int

    mean: Floats = saved("entry")
    covariance: Floats = saved("entry", "entry")
    restarted: int = saved()  # set when mean and covariance were replaced from outside
    threshold: float  # of relinearisation: the sd by which `linearised_at` may lag the mean
    linearised_at: Floats = saved("entry")  # where the rates' slopes are taken, if there is a threshold
    trails: Floats = saved("input")  # its lead on a lagged copy. The plant may be that far behind
    with_noise: int  # or its flow leaves the process noise as another's left it
    failed: int
    unsuited: int = saved()  # the observer cannot serve this model here
    log_likelihood: float

    sensor_variances: Floats  # the noise that this belief puts on each sensor
    # Each sensor as a straight line: reading = intercept + slopes · state + an error of this variance.
    intercepts: Floats
    slopes: Floats  # (sensor, size)
    error_variances: Floats

    # What the last correction did, for each sensor in turn.
    innovations: Floats
    innovation_variances: Floats
    gains: Floats  # (sensor, size)

    search: Floats  # working room: (3, size)
    foretold: Floats  # and that of `assimilate_iterated`: (2, sensor)
    roots: Floats  # (sensor, size): each row times itself is what one reading takes off the covariance
    places: Ints  # of one sensor's slopes that are not zero
    overlaps: Floats  # (sensor): those slopes times each earlier root, or gain
    factors: Floats  # (size): the value of each constant whose entry is a logarithm
    vector: Floats
    scratch: Floats
    sparsity: Sparsity


class Observer(NamedTuple):
    """Both verbs are entry points that take `struct`, and leave their result in `belief`."""

    struct: Struct
    belief: Belief
    predict: Callable[[Any], None]
    correct: Callable[[Any], None]


def new_belief(system: System, sample: Sample, size: int, threshold: float = 0.0) -> Belief:
    """Those of one system and size share their working room. So `flow` is that of the last one to use it."""
    flow = system.shared(
        ("flow", size, threshold),
        lambda: new_flow(system, new_evaluation(system), size, new_evaluation(system) if threshold else None),
    )
    slopes = partial(_direct_slopes, system, size)
    room = {
        "search": lambda: vectors(3, size),
        "foretold": lambda: vectors(2, system.sensors),
        "roots": lambda: vectors(system.sensors, size),
        "places": lambda: ints([0] * padded(size)),
        "overlaps": lambda: zeros(system.sensors),
        "factors": lambda: zeros(size),
        "scratch": lambda: zeros(size, size),
        "sparsity": lambda: new_sparsity(size),
    }
    return Belief(
        system=system,
        sample=sample,
        model=flow.model,
        flow=flow,
        size=size,
        mean=floats(system.initial[:size]),
        covariance=floats(np.diag(system.initial_variance[:size])),
        restarted=1,
        with_noise=1,
        threshold=threshold,
        linearised_at=floats(system.initial[:size]),
        trails=zeros(system.inputs),
        sensor_variances=floats(system.sensor_variance),
        intercepts=zeros(system.sensors),
        slopes=system.shared(("slopes", size), slopes) if system.all_direct else slopes(),
        error_variances=floats(system.sensor_variance),
        innovations=zeros(system.sensors),
        innovation_variances=zeros(system.sensors),
        gains=vectors(system.sensors, size),
        vector=zeros(size),
        **{name: system.shared((name, size), build) for name, build in room.items()},
    )


def _direct_slopes(system: System, size: int) -> Floats:
    """Those that never change."""
    slopes, count = vectors(system.sensors, size), system.sensor_entries
    for sensor, column in zip(system.sensor_rows[:count], system.sensor_columns[:count], strict=True):
        if column < size and (system.all_direct or system.sensor_state[sensor] >= 0):
            slopes[sensor, column] = 1.0
    return slopes


@inlined
def set_constants(belief: Belief, point: Floats) -> None:
    """Gives the model the inputs, the time, and the constants that `point` estimates."""
    store(belief.model.clock, 0, 0, belief.sample.run_time)
    _fill_constants(belief, point, belief.model.constants)


@kernel
def _fill_constants(belief: Belief, point: Floats, constants: Floats) -> None:
    system, chain = belief.system, belief.flow.discretiser.chain
    for i in range(system.inputs):
        constants[i] = belief.sample.inputs[i]
    for i in range(belief.size - system.lags):
        constants[i] -= point[system.lags + i] * belief.trails[i]
        chain[system.lags + i] = -belief.trails[i]
    for j in range(system.states & -WIDTH, system.offsets if belief.size > system.states else 0, WIDTH):
        store(belief.factors, 0, j, load(system.log_sign, 0, j) * exp(load(point, 0, j)))
    for i in range(system.states, min(belief.size, system.lags)):
        is_factor = system.log_sign[i] != 0.0
        constants[system.constant_slot[i]] = belief.factors[i] if is_factor else point[i]
        chain[i] = belief.factors[i] if is_factor else 1.0


@kernel
def follow_from(belief: Belief, point: Floats) -> None:
    """Runs the belief's flow over the sample's span."""
    flow = belief.flow
    set_constants(belief, point)
    if belief.threshold:
        _relinearise_states(belief, point)
    copy(point, flow.mean, 1, belief.size)
    for i in range(belief.system.states):
        flow.stepper.sd[i] = math.sqrt(abs(belief.covariance[i, i]))
    flow.span, flow.stepper.start_time = belief.sample.span, belief.sample.run_time
    flow.discretiser.with_noise = belief.with_noise
    call(flow.run, flow)
    belief.failed |= flow.failed


@inlined
def _relinearise_states(belief: Belief, point: Floats) -> None:
    """Slopes that followed every wobble of the estimate would pass for an experiment on the plant.

    The filter would then tell constants apart that only act together. So the slopes are taken at a point
    that moves only when the estimate has moved by more than its own uncertainty. The constants' part of that
    point is moved from outside.
    """
    at = belief.linearised_at
    for i in range(belief.system.states):
        reach = belief.threshold * math.sqrt(abs(belief.covariance[i, i]))
        at[i] = min(max(at[i], point[i] - reach), point[i] + reach)
    for i in range(belief.system.offsets, belief.size):
        at[i] = point[i]
    for i in range(belief.system.states):
        belief.flow.lag[i] = at[i] - point[i]
    _fill_constants(belief, at, belief.flow.slope_model.constants)


@inlined
def clip(belief: Belief, point: Floats) -> None:
    for i in range(belief.size):
        if point[i] < belief.system.lower[i]:
            point[i] = belief.system.lower[i]
        elif point[i] > belief.system.upper[i]:
            point[i] = belief.system.upper[i]


@inlined
def uncertain_size(belief: Belief) -> int:
    """Past it, the covariance is zero. Most hypotheses leave out some of what an augmented system adds."""
    size = belief.size
    while size > belief.system.offsets and belief.covariance[size - 1, size - 1] == 0.0:
        size -= 1
    return min(size + WIDTH - 1 & -WIDTH, belief.size)


@kernel
def propagate_covariance(belief: Belief) -> None:
    """Along the flow that was last followed."""
    system, covariance = belief.system, belief.covariance
    transition, noise, n = belief.flow.transition, belief.flow.noise, system.states
    propagate(belief.sparsity, transition, covariance, belief.scratch, n, uncertain_size(belief))
    size = min(belief.size, system.offsets)  # what an augmented system adds has no noise
    # Among the constants, the noise is diagonal.
    add_scaled(1.0, noise, covariance, n, size)
    add_scaled(1.0, view_from(noise, n, 0), view_from(covariance, n, 0), size - n, n)
    for i in range(n + WIDTH - 1 & -WIDTH, size):
        covariance[i, i] += noise[i, i]
    for i in range(n, size):
        if covariance[i, i] > system.variance_cap[i]:
            shrink = math.sqrt(system.variance_cap[i] / covariance[i, i])
            for j in range(belief.size):
                covariance[i, j] *= shrink
                covariance[j, i] *= shrink


@kernel
def linearise_sensors(belief: Belief, point: Floats) -> None:
    system, model, slopes, chain = belief.system, belief.model, belief.slopes, belief.flow.discretiser.chain
    if system.all_direct:
        return
    set_constants(belief, point)
    for i in range(system.states):
        store(model.points, i, 0, point[i])
    call(system.sensor_values, model)
    call(system.sensor_slopes, model)
    for sensor in range(system.sensors):
        for j in range(0, belief.size, WIDTH):
            store(slopes, sensor, j, 0.0)
    for entry in range(system.sensor_entries):
        column = system.sensor_columns[entry]
        if column < belief.size:
            slopes[system.sensor_rows[entry], column] = model.slopes[entry, 0] * chain[column]
    for sensor in range(system.sensors):
        belief.intercepts[sensor] = model.values[sensor, 0] - dot(
            view_from(slopes, sensor, 0), point, belief.size
        )
        belief.error_variances[sensor] = belief.sensor_variances[sensor]


@inlined
def is_expression_read(belief: Belief, sensor: int) -> bool:
    return belief.system.sensor_state[sensor] < 0 and not math.isnan(belief.sample.readings[sensor])


@inlined
def expected_reading(belief: Belief, sensor: int) -> float:
    state = belief.system.sensor_state[sensor]
    if state >= 0:
        return belief.mean[state]
    return belief.intercepts[sensor] + dot(view_from(belief.slopes, sensor, 0), belief.mean, belief.size)


@inlined
def expected_variance(belief: Belief, covariance: Floats, sensor: int) -> float:
    """Of the sensor's true value. Leaves its covariance with every state in `belief.vector`."""
    size, state = belief.size, belief.system.sensor_state[sensor]
    if state >= 0:
        copy(view_from(covariance, state, 0), belief.vector, 1, size)
        return covariance[state, state]
    slopes = view_from(belief.slopes, sensor, 0)
    clear(belief.vector, 1, size)
    for i in range(size):
        if slopes[i] != 0.0:
            add_scaled(slopes[i], view_from(covariance, i, 0), belief.vector, 1, size)
    return dot(slopes, belief.vector, size)


@inlined
def condition(belief: Belief, covariance: Floats, innovation: float, variance: float) -> None:
    """Takes in one number, whose covariance with the states is in `belief.vector`."""
    add_scaled(innovation / variance, belief.vector, belief.mean, 1, belief.size)
    add_outer(-1.0 / variance, belief.vector, belief.vector, covariance, belief.size, belief.size)


@kernel
def assimilate(belief: Belief) -> None:
    """Takes in the readings one at a time: no matrix is inverted, and a missing one costs nothing.

    The covariance is gone through only once, at the end.
    """
    system, covariance, vector, size = belief.system, belief.covariance, belief.vector, uncertain_size(belief)
    misfit, pending = 0.0, 0
    clear(belief.gains, system.sensors, belief.size)
    for sensor in range(system.sensors):
        reading, state = belief.sample.readings[sensor], system.sensor_state[sensor]
        if math.isnan(reading):
            continue
        # The sensor's covariance with each entry, less the roots that have yet to be taken off.
        slopes = view_from(belief.slopes, sensor, 0)
        count = _find_overlaps(belief, slopes, belief.roots, pending, size)
        for j in range(0, size, WIDTH):
            store(vector, 0, j, _read_rows(belief, slopes, count, covariance, belief.roots, pending, -1.0, j))
        error_variance = belief.error_variances[sensor]
        variance = _read(belief, slopes, count, vector) + error_variance
        innovation = reading - expected_reading(belief, sensor)
        precision = 1.0 / variance
        for j in range(0, size, WIDTH):
            part = load(vector, 0, j)
            store(belief.mean, 0, j, load(belief.mean, 0, j) + innovation * precision * part)
            store(belief.gains, sensor, j, precision * part)
            store(belief.roots, pending, j, math.sqrt(precision) * part)
        pending += 1
        if state >= 0 and error_variance < 1e-6 * variance:
            subtract_gram(belief.roots, covariance, pending, size)
            pending = 0
            # After a vague start that subtraction cancels to noise. This form is exact.
            for j in range(size):
                covariance[state, j] = covariance[j, state] = vector[j] * (error_variance / variance)
        belief.innovations[sensor] = innovation
        belief.innovation_variances[sensor] = variance
        misfit += innovation * innovation * precision + math.log(variance) + _LOG_TWO_PI
    if pending:
        subtract_gram(belief.roots, covariance, pending, size)
    belief.log_likelihood = -0.5 * misfit


@inlined
def _find_overlaps(belief: Belief, slopes: Floats, rows: Floats, earlier: int, size: int) -> int:
    """Fills `places` and `overlaps`, and returns the number of places."""
    count = find_nonzero(slopes, belief.places, size)
    for row in range(earlier):
        belief.overlaps[row] = _read(belief, slopes, count, view_from(rows, row, 0))
    return count


@inlined
def _read(belief: Belief, slopes: Floats, count: int, vector: Floats) -> float:
    """slopes · vector"""
    value = 0.0
    for k in range(count):
        value += slopes[belief.places[k]] * vector[belief.places[k]]
    return value


@inlined
def _read_rows(
    belief: Belief,
    slopes: Floats,
    count: int,
    matrix: Floats,
    rows: Floats,
    earlier: int,
    sign: float,
    j: int,
) -> Lanes:
    """slopes · matrix + sign · overlaps · rows, in eight columns."""
    sums = lanes(0.0)
    for k in range(count):
        sums += slopes[belief.places[k]] * load(matrix, belief.places[k], j)
    for row in range(earlier):
        sums += sign * belief.overlaps[row] * load(rows, row, j)
    return sums


@kernel
def correct_alike(belief: Belief, points: Floats, readings: Floats, columns: int) -> None:
    """Gives many points the belief's last correction, each with readings of its own, less the intercepts.

    `readings` is (sensor, point), and comes out as the innovations; those of a missing reading are 0.
    """
    read = 0
    for sensor in range(belief.system.sensors):
        if math.isnan(belief.sample.readings[sensor]):
            clear(view_from(readings, sensor, 0), 1, columns)
            continue
        # The points move only once, at the end. So allow here for how the earlier sensors will move them.
        slopes = view_from(belief.slopes, sensor, 0)
        count = _find_overlaps(belief, slopes, belief.gains, sensor, belief.size)
        for j in range(0, columns, WIDTH):
            expected = _read_rows(belief, slopes, count, points, readings, sensor, 1.0, j)
            store(readings, sensor, j, load(readings, sensor, j) - expected)
        read = sensor + 1
    add_transposed_product(belief.gains, readings, points, uncertain_size(belief), read, columns)


@kernel
def constrain(belief: Belief) -> None:
    """Moves the mean to the likeliest point within bounds, so that correlated states move along."""
    system, mean, scratch, size = belief.system, belief.mean, belief.scratch, belief.size
    outside = lanes(0.0)
    for j in range(0, size, WIDTH):
        part = load(mean, 0, j)
        outside += absolute(part - minimum(maximum(part, load(system.lower, 0, j)), load(system.upper, 0, j)))
    if total(outside) == 0.0:
        return
    for attempt in range(size):
        worst, worst_excess, worst_score = -1, 0.0, 0.0
        variances = scratch if attempt else belief.covariance
        for i in range(size):
            excess = max(mean[i] - system.upper[i], 0.0) + min(mean[i] - system.lower[i], 0.0)
            if excess != 0.0 and variances[i, i] > 1e-9 * belief.covariance[i, i]:
                score = excess * excess / variances[i, i]
                if score > worst_score:
                    worst, worst_excess, worst_score = i, excess, score
        if worst < 0:
            break
        if attempt == 0:
            copy(belief.covariance, scratch, size, size)
        copy(view_from(scratch, worst, 0), belief.vector, 1, size)
        condition(belief, scratch, -worst_excess, scratch[worst, worst])
    clip(belief, mean)
