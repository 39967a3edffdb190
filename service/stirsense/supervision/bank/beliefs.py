"""All that is done to one filter's belief from outside: checking, inflating, moving and restarting it."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats
from stirsense.numerics.belief import (
    Belief,
    constrain,
    expected_reading,
    expected_variance,
    linearise_sensors,
)
from stirsense.numerics.linalg import add_outer, clear, copy
from stirsense.supervision import priors

_HUGE = 1e150  # its square is still finite


@kernel
def is_sound(belief: Belief) -> bool:
    covariance, sound = belief.covariance, not belief.failed and math.isfinite(belief.log_likelihood)
    for i in range(belief.size):
        if covariance[i, i] < 0.0 and covariance[i, i] > -((1e-7 * belief.system.typical[i]) ** 2):
            decouple(belief, i)  # a state that is known exactly, and rounding
        sound &= abs(belief.mean[i]) < _HUGE and 0.0 <= covariance[i, i] < _HUGE
    return sound


@kernel
def inflate(belief: Belief, direction: Floats, variance: float) -> None:
    """Allows for an error of the states along this direction."""
    if 0.0 < variance < math.inf:
        states = belief.system.states
        add_outer(variance, direction, direction, belief.covariance, states, states)


@kernel
def transform(slopes: Floats, error: Floats, scratch: Floats, states: int) -> None:
    """Takes an error of the states through a transition, in place."""
    for i in range(states):
        scratch[i] = 0.0
        for k in range(states):
            scratch[i] += slopes[i, k] * error[k]
    for i in range(states):
        error[i] = scratch[i]


@inlined
def inflate_entry(belief: Belief, entry: int, variance: float) -> None:
    belief.covariance[entry, entry] += variance


@inlined
def decouple(belief: Belief, entry: int) -> None:
    for j in range(belief.size):
        belief.covariance[entry, j] = belief.covariance[j, entry] = 0.0


@inlined
def restart_entry(belief: Belief, entry: int, value: float) -> None:
    """At least as unsure as at the start."""
    system = belief.system
    decouple(belief, entry)
    belief.mean[entry] = belief.linearised_at[entry] = value
    inflate_entry(belief, entry, system.initial_variance[entry] + (value - system.initial[entry]) ** 2)
    belief.restarted = 1


@kernel
def restart_at(belief: Belief, states: Floats) -> None:
    clear(belief.mean, 1, belief.size)
    clear(belief.covariance, belief.size, belief.size)
    # A NaN that got into the padding would stay there.
    clear(belief.scratch, belief.size + 7 & ~7, belief.size)
    copy(belief.mean, belief.vector, 1, belief.size)
    for i in range(belief.size):
        restart_entry(belief, i, states[i] if i < belief.system.states else belief.system.initial[i])
    belief.failed, belief.log_likelihood = 0, 0.0


@kernel
def restart_from(belief: Belief, source: Belief) -> None:
    """With the source's states and constants. What it lacks starts again from the configuration."""
    restart_at(belief, belief.system.initial)
    shared = min(belief.size, source.size, belief.system.offsets)
    for i in range(shared):
        belief.mean[i] = belief.linearised_at[i] = source.mean[i]
        for j in range(shared):
            belief.covariance[i, j] = source.covariance[i, j]


@kernel
def reopen(belief: Belief, share: float) -> None:
    """Adds a share of the states' starting variance."""
    for i in range(belief.system.states):
        inflate_entry(belief, i, share * belief.system.initial_variance[i])
    belief.restarted = 1


@kernel
def open_to_jump(belief: Belief, sensor: int, innovation: float) -> None:
    """Lets a belief follow a reading that has jumped. What moved those states may have moved the others."""
    system, spread, seen = belief.system, belief.vector, 0.0
    linearise_sensors(belief, belief.mean)
    for i in range(system.states):
        spread[i] = max(system.initial_variance[i], (priors.LEAST_SPREAD * system.typical[i]) ** 2)
        seen += belief.slopes[sensor, i] ** 2 * spread[i]
    for i in range(system.states):
        if belief.slopes[sensor, i] != 0.0:
            inflate_entry(belief, i, innovation * innovation / seen * spread[i])
    reopen(belief, 1.0)


@kernel
def open_to_result(belief: Belief, sensor: int, result: float, speeds: Floats, gate: float) -> None:
    """Lets a belief reach a result beyond its gate, along the direction that the other sensors leave open.

    The constants do not give way: they act through curves, and so large a step would wreck them.
    """
    system, direction = belief.system, belief.vector
    linearise_sensors(belief, belief.mean)
    innovation = result - expected_reading(belief, sensor)
    variance = expected_variance(belief, belief.covariance, sensor)
    is_within = innovation * innovation < gate * gate * (variance + belief.error_variances[sensor])
    if is_within or not variance > 0.0:
        return
    for i in range(system.states, belief.size):
        state = i - system.offsets
        if not system.offsets <= i < system.lags or not belief.covariance[i, i] > 0.0:
            direction[i] = 0.0
        elif state < system.states and belief.slopes[sensor, state] != 0.0:
            direction[i] = speeds[state] * direction[state]  # what it takes for the new level to last
    add_outer((innovation / variance) ** 2, direction, direction, belief.covariance, belief.size, belief.size)
    belief.restarted = 1


@kernel
def move_by(belief: Belief, shift: Floats, spread: Floats, free: Floats, scale: Floats) -> None:
    """Only in the `free` entries. The spread is that about the old mean, which also serves a filter that has
    given way already. `scale` is working room."""
    system = belief.system
    size = min(belief.size, system.biases)
    for i in range(size):
        move, scale[i] = free[i] * shift[i], free[i]
        if system.log_sign[i] and move > 0.0:
            # The shift is linear in the factor, and not in its logarithm.
            move, scale[i] = math.log1p(move), 1.0 / (1.0 + move)
        belief.mean[i] += move
        belief.linearised_at[i] += move
    for i in range(size):
        for j in range(size):
            belief.covariance[i, j] += scale[i] * scale[j] * spread[i, j]
    belief.restarted = 1
    constrain(belief)
