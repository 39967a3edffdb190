"""What is done to a belief from outside: checking it, opening it up and starting it again."""

import math

from stirsense.native.compiler import kernel
from stirsense.native.struct import Floats
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.numerics.linalg import add_outer, clear, copy

_HUGE = 1e150  # its square is still finite


@kernel
def is_sound(belief: Belief) -> bool:
    covariance, sound = belief.covariance, not belief.failed and math.isfinite(belief.log_likelihood)
    for i in range(belief.size):
        if covariance[i, i] < 0.0 and covariance[i, i] > -((1e-7 * belief.system.typical[i]) ** 2):
            # A state that is known exactly, and rounding.
            for j in range(belief.size):
                covariance[i, j] = covariance[j, i] = 0.0
        sound &= abs(belief.mean[i]) < _HUGE and 0.0 <= covariance[i, i] < _HUGE
    return sound


@kernel
def restart_from(belief: Belief, source: Belief) -> None:
    """With the source's states and constants. What it lacks starts again from the configuration."""
    restart_at(belief, belief.system.initial)
    shared = min(belief.size, source.size, belief.system.offsets)
    for i in range(shared):
        belief.mean[i] = belief.anchor[i] = source.mean[i]
        for j in range(shared):
            belief.covariance[i, j] = source.covariance[i, j]


@kernel
def restart_at(belief: Belief, point: Floats) -> None:
    """At these states, and at least as unsure of them as at the start."""
    system = belief.system
    clear(belief.mean, 1, belief.size)
    clear(belief.covariance, belief.size, belief.size)
    # A NaN that got into the padding would stay there.
    clear(belief.scratch, belief.size + 7 & ~7, belief.size)
    copy(belief.mean, belief.vector, 1, belief.size)
    for i in range(belief.size):
        belief.mean[i] = belief.anchor[i] = point[i] if i < system.states else system.initial[i]
        belief.covariance[i, i] = system.initial_variance[i] + (belief.mean[i] - system.initial[i]) ** 2
    belief.failed, belief.restarted, belief.log_likelihood = 0, 1, 0.0


@kernel
def open_states(belief: Belief, sensor: int, innovation: float) -> None:
    """Lets a belief follow a reading that has jumped. What moved those states may have moved the others."""
    system, spread, seen = belief.system, belief.vector, 0.0
    linearise_sensors(belief, belief.mean)
    for i in range(system.states):
        spread[i] = max(system.initial_variance[i], (1e-3 * system.typical[i]) ** 2)
        seen += belief.slopes[sensor, i] ** 2 * spread[i]
    for i in range(system.states):
        if belief.slopes[sensor, i] != 0.0:
            belief.covariance[i, i] += innovation * innovation / seen * spread[i]
    reopen(belief, 1.0)


@kernel
def reopen(belief: Belief, share: float) -> None:
    """Adds a share of the states' starting variance."""
    for i in range(belief.system.states):
        belief.covariance[i, i] += share * belief.system.initial_variance[i]
    belief.restarted = 1


@kernel
def open_to_result(belief: Belief, sensor: int, result: float, speeds: Floats, gate: float) -> None:
    """Lets a belief reach a result beyond its gate, along the direction that the other sensors leave open.

    The constants do not give way: they act through curves, and so large a step would wreck them.
    """
    system, direction = belief.system, belief.vector
    linearise_sensors(belief, belief.mean)
    innovation = result - expected_reading(belief, sensor)
    variance = expected_variance(belief, belief.covariance, sensor)
    if not variance > 0.0 or innovation * innovation < gate * gate * (
        variance + belief.error_variances[sensor]
    ):
        return
    for i in range(system.states, belief.size):
        state = i - system.offsets
        if not system.offsets <= i < system.lags or not belief.covariance[i, i] > 0.0:
            direction[i] = 0.0
        elif state < system.states and belief.slopes[sensor, state] != 0.0:
            direction[i] = speeds[state] * direction[state]  # what it takes for the new level to last
    add_outer((innovation / variance) ** 2, direction, direction, belief.covariance, belief.size, belief.size)
    belief.restarted = 1
