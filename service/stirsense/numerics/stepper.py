"""Integrates eight points at once, in as many sub-steps as accuracy needs.

The method is ROS34PW2 (Rang and Angermann, 2005), of third order with any approximation of the Jacobian.
With the Jacobian it is L-stable, for stiff models. With zero in its place it is an explicit Runge-Kutta
method that solves nothing. So one scheme serves both.

Where the rates switch, sub-steps close in on the switch by halving, and a very short one crosses it.
"""

import math

import numpy as np

from stirsense.model.compiled import Evaluation
from stirsense.model.switches import CORNERS, IN_TIME, JUMPS
from stirsense.model.system import System
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.functions import maximum, minimum
from stirsense.native.lanes import Lanes, absolute, if_less, lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats, Struct, view_from, zeros
from stirsense.numerics.linalg import clear, copy

_GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = _GAMMA * np.eye(4) + [
    [0, 0, 0, 0],
    [-0.87173304301691801, 0, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
]
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA])
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])
# Hairer and Wanner's change of variables, which spares every product with the Jacobian.
_INVERSE = np.linalg.inv(_GAMMAS)
_TO_POINT = np.ascontiguousarray(_ALPHA @ _INVERSE)
_TO_RATE = np.ascontiguousarray(-_GAMMA * _INVERSE)
_STAGE_TIMES = _ALPHA.sum(axis=1)
_TO_RESULT = _WEIGHTS @ _INVERSE
_TO_ERROR = (_WEIGHTS - _EMBEDDED) @ _INVERSE

# A sub-step's error stays far below both the state's spread and its size.
_SHARE_OF_SD = 1e-3
_SHARE_OF_SIZE = 1e-5
_FINEST_SHARE_OF_SIZE = 1e-8
_SHARE_OF_TYPICAL = 1e-10
_EXPLICIT_ATTEMPTS = 30
MAX_ATTEMPTS = 20_000
# The sub-step that crosses a switch, as a share of the span. A state that slides along a switch, as under a
# thermostat, would cross it without end. So each crossing may take longer than the last.
_FINEST_CROSSING, _COARSEST_CROSSING, _CROSSING_GROWTH = 1e-9, 1 / 128, 1.4


class Stepper(Struct):
    system: System
    model: Evaluation
    sd: Floats  # (state)
    points: Floats  # (state, lane)
    start_time: float  # `run_time` at the start of the span
    span: float
    remaining: float
    step: float  # the next one to try
    stiff: int
    attempts: int
    slopes: Floats  # (entry, lane): the Jacobian at `points`, kept while stiff
    first_rates: Floats
    stages: Floats  # (4 · state, lane)
    factors: Floats  # (state · state, lane): the LU factors of I - γhJ, with the pivots inverted

    regions: Floats  # (kind of switch, lane): of `points`
    crossed: int  # a bit for each kind of switch that the last attempt crossed
    switch_within: float  # a time ahead in which a switch is known to lie
    jump_step: float  # the longest sub-step that may cross the next jump


def new_stepper(system: System, model: Evaluation) -> Stepper:
    n = system.states
    return Stepper(
        system=system,
        model=model,
        sd=zeros(n),
        points=zeros(n, WIDTH),
        slopes=zeros(system.state_entries, WIDTH),
        first_rates=zeros(n, WIDTH),
        stages=zeros(4 * n, WIDTH),
        factors=system.shared("LU factors", lambda: zeros(n * n, WIDTH)),
        regions=zeros(CORNERS + 1, WIDTH),
    )


@inlined
def begin(stepper: Stepper, span: float, stiff: int) -> None:
    stepper.span = stepper.remaining = stepper.step = span
    stepper.stiff = stiff
    stepper.attempts = stepper.crossed = 0
    stepper.switch_within, stepper.jump_step = 0.0, _FINEST_CROSSING * span


@inlined
def time_of(stepper: Stepper) -> float:
    """The `run_time` of `points`."""
    return stepper.start_time + (stepper.span - stepper.remaining)


@kernel
def take_step(stepper: Stepper) -> float:
    """Advances `points` by one sub-step and returns its length, or 0 if it gives up."""
    system, model = stepper.system, stepper.model
    n = system.states
    copy(stepper.points, model.points, n, WIDTH)
    store(model.clock, 0, 0, time_of(stepper))
    if system.regions:
        call(system.regions, model)
        copy(model.values, stepper.regions, CORNERS + 1, WIDTH)
    call(system.rates, model)
    copy(model.values, stepper.first_rates, n, WIDTH)
    have_slopes = False
    for _ in range(200):
        stepper.attempts += 1
        if stepper.attempts > MAX_ATTEMPTS:
            break
        if stepper.attempts > _EXPLICIT_ATTEMPTS:
            stepper.stiff = 1
        step = stepper.remaining if stepper.remaining < 1.1 * stepper.step else stepper.step
        if stepper.stiff:
            if not have_slopes:
                copy(stepper.points, model.points, n, WIDTH)
                store(model.clock, 0, 0, time_of(stepper))
                call(system.rate_slopes, model)
                copy(model.slopes, stepper.slopes, system.state_entries, WIDTH)
                have_slopes = True
            _factorise(stepper, step)
        error = _attempt(stepper, step)
        if stepper.stiff and error <= 1.0 and _stiffness_faded(stepper, step):
            error = 100.0
        if stepper.crossed:
            longest, is_forced = _crossing(stepper)
            if step > 1.1 * longest:
                stepper.switch_within, stepper.step = step, max(0.5 * step, longest)
                continue
            error = 0.0 if is_forced and error < math.inf else error
        if error <= 1.0:
            copy(model.points, stepper.points, n, WIDTH)
            stepper.remaining -= step
            if stepper.remaining > 0.0:
                stepper.step = step * min(0.9 * error ** (-1 / 6), 5.0)
                if system.regions:
                    _close_in(stepper, step)
            return step
        stepper.step = step * (0.9 * error ** (-1 / 6) if error < 1e6 else 0.1)
    return 0.0


@kernel
def _note_crossings(stepper: Stepper) -> None:
    """From `points` to the model's arguments."""
    call(stepper.system.regions, stepper.model)
    for kind in range(CORNERS + 1):
        if total(absolute(load(stepper.model.values, kind, 0) - load(stepper.regions, kind, 0))) > 0.0:
            stepper.crossed |= 1 << kind


@inlined
def _crossing(stepper: Stepper) -> tuple[float, bool]:
    """The longest sub-step for what was crossed, and whether that stands whatever its error."""
    if stepper.crossed & 1 << IN_TIME:
        return _FINEST_CROSSING * stepper.span, True
    if stepper.crossed & 1 << JUMPS:
        return stepper.jump_step, True
    return _COARSEST_CROSSING * stepper.span, False


@inlined
def _close_in(stepper: Stepper, step: float) -> None:
    """After a sub-step: the next one goes half way to where a switch is known to have been crossed."""
    if stepper.crossed & 1 << JUMPS:
        stepper.jump_step = min(_CROSSING_GROWTH * stepper.jump_step, _COARSEST_CROSSING * stepper.span)
    stepper.switch_within = 0.0 if stepper.crossed else stepper.switch_within - step
    if stepper.switch_within > 0.0:
        stepper.step = min(stepper.step, max(0.5 * stepper.switch_within, stepper.jump_step))


@inlined
def point_within(stepper: Stepper, state: int, start: float, shares: Lanes) -> Lanes:
    """A state at these shares of the last sub-step, on a parabola from where it started."""
    end = load(stepper.points, state, 0)
    # The first stage gives the rate at the start, with what is stiff in it damped.
    bend = load(stepper.stages, state, 0) * (1.0 / _GAMMA) - (end - start)
    return end + (1.0 - shares) * (start - end + shares * bend)


@inlined
def take_back(stepper: Stepper, start: Floats, step: float, next_step: float) -> None:
    """Undoes the last sub-step, which took every lane from `start`."""
    for i in range(stepper.system.states):
        store(stepper.points, i, 0, start[i])
    stepper.remaining += step
    stepper.step = next_step


@inlined
def _attempt(stepper: Stepper, step: float) -> float:
    """Leaves the new points in the model's arguments. Returns the squared error, where 1 is tolerable."""
    system, model, stages, points = stepper.system, stepper.model, stepper.stages, stepper.points
    n = system.states
    stepper.crossed = 0
    for stage in range(4):
        if stage:
            for i in range(n):
                point = load(points, i, 0)
                for earlier in range(stage):
                    point += _TO_POINT[stage, earlier] * load(stages, earlier * n + i, 0)
                store(model.points, i, 0, point)
            store(model.clock, 0, 0, time_of(stepper) + _STAGE_TIMES[stage] * step)
            if system.regions:
                _note_crossings(stepper)
            call(system.rates, model)
        rates = model.values if stage else stepper.first_rates
        for i in range(n):
            value = _GAMMA * step * load(rates, i, 0)
            for earlier in range(stage):
                value += _TO_RATE[stage, earlier] * load(stages, earlier * n + i, 0)
            store(stages, stage * n + i, 0, value)
        if stepper.stiff:
            _solve(stepper.factors, view_from(stages, stage * n, 0), n)

    squares = lanes(0.0)
    for i in range(n):
        old = new = load(points, i, 0)
        error = lanes(0.0)
        for stage in range(4):
            new += _TO_RESULT[stage] * load(stages, stage * n + i, 0)
            error += _TO_ERROR[stage] * load(stages, stage * n + i, 0)
        store(model.points, i, 0, new)
        error /= tolerance(stepper, i, maximum(absolute(new), absolute(old)))
        squares += error * error
    if system.regions:
        _note_crossings(stepper)
    return total(squares) / WIDTH


@inlined
def tolerance(stepper: Stepper, state: int, size: Lanes) -> Lanes:
    least = _FINEST_SHARE_OF_SIZE * size + _SHARE_OF_TYPICAL * stepper.system.typical[state]
    return least + minimum(_SHARE_OF_SIZE * size, lanes(_SHARE_OF_SD * stepper.sd[state]))


@inlined
def _factorise(stepper: Stepper, step: float) -> None:
    # No pivoting, so that all lanes do the same work. A poor pivot shows as error and shortens the step.
    system, factors = stepper.system, stepper.factors
    n = system.states
    clear(factors, n * n, WIDTH)
    for entry in range(system.state_entries):
        place = system.rate_rows[entry] * n + system.rate_columns[entry]
        store(factors, place, 0, -_GAMMA * step * load(stepper.slopes, entry, 0))
    for k in range(n):
        inverse = 1.0 / (load(factors, k * n + k, 0) + 1.0)
        store(factors, k * n + k, 0, inverse)
        for i in range(k + 1, n):
            factor = load(factors, i * n + k, 0) * inverse
            store(factors, i * n + k, 0, factor)
            if total(absolute(factor)) != 0.0:
                for j in range(k + 1, n):
                    store(
                        factors,
                        i * n + j,
                        0,
                        load(factors, i * n + j, 0) - factor * load(factors, k * n + j, 0),
                    )


@inlined
def _solve(factors: Floats, values: Floats, n: int) -> None:
    for i in range(n):
        value = load(values, i, 0)
        for j in range(i):
            value -= load(factors, i * n + j, 0) * load(values, j, 0)
        store(values, i, 0, value)
    for i in range(n - 1, -1, -1):
        value = load(values, i, 0)
        for j in range(i + 1, n):
            value -= load(factors, i * n + j, 0) * load(values, j, 0)
        store(values, i, 0, value * load(factors, i * n + i, 0))


@inlined
def _stiffness_faded(stepper: Stepper, step: float) -> bool:
    """Whether the step was damped by a slope that no longer holds, as that of a root just above zero.

    Such a step barely moves, and so its error estimate misses that it should have.
    """
    system = stepper.system
    call(system.rate_slopes, stepper.model)
    faded = lanes(0.0)
    for entry in range(system.state_entries):
        if system.rate_rows[entry] == system.rate_columns[entry]:
            before = absolute(load(stepper.slopes, entry, 0))
            after = absolute(load(stepper.model.slopes, entry, 0))
            moved = load(stepper.model.points, system.rate_rows[entry], 0)
            fell = if_less(4.0 * after, before, if_less(1.0, before * step, 1.0, 0.0), 0.0)
            faded += if_less(0.0, moved, fell, 0.0)
    return total(faded) > 0.0
