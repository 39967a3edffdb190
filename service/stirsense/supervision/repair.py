"""What is done to a belief from outside: checking it, widening it and starting it again."""

import math

from stirsense.native.compiler import kernel
from stirsense.native.struct import Floats
from stirsense.numerics.belief import Belief, linearise_sensors
from stirsense.numerics.linalg import clear, copy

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
    """Constants that the source does not estimate start again from the configuration."""
    restart_at(belief, belief.system.initial)
    shared = min(belief.size, source.size)
    for i in range(shared):
        belief.mean[i] = source.mean[i]
        for j in range(shared):
            belief.covariance[i, j] = source.covariance[i, j]


@kernel
def restart_at(belief: Belief, point: Floats) -> None:
    system = belief.system
    clear(belief.mean, 1, belief.size)
    clear(belief.covariance, belief.size, belief.size)
    # A NaN that got into the padding would stay there.
    clear(belief.scratch, belief.size + 7 & ~7, belief.size)
    copy(belief.mean, belief.vector, 1, belief.size)
    for i in range(belief.size):
        belief.mean[i] = point[i]
        belief.covariance[i, i] = system.initial_variance[i] + (point[i] - system.initial[i]) ** 2
    belief.failed, belief.restarted, belief.log_likelihood = 0, 1, 0.0


@kernel
def widen(belief: Belief, share: float) -> None:
    """Adds a share of the starting uncertainty of the states and the unmeasured inputs."""
    system = belief.system
    for i in range(belief.size):
        if i < system.states or system.is_input[i]:
            belief.covariance[i, i] += share * system.initial_variance[i]
    belief.restarted = 1


@kernel
def open_up(belief: Belief, jumps: Floats) -> None:
    """Lets a belief follow readings that have jumped. What moved those states may have moved the others."""
    system, share = belief.system, 0.0
    linearise_sensors(belief, belief.mean)
    for sensor in range(system.sensors):
        seen = 0.0
        for i in range(system.states):
            belief.vector[i] = max(system.initial_variance[i], (1e-3 * system.typical[i]) ** 2)
            seen += belief.slopes[sensor, i] ** 2 * belief.vector[i]
        if jumps[sensor] != 0.0 and seen > 0.0:
            share = max(share, jumps[sensor] ** 2 / seen)
            for i in range(system.states):
                if belief.slopes[sensor, i] != 0.0:
                    belief.covariance[i, i] += jumps[sensor] ** 2 / seen * belief.vector[i]
    widen(belief, min(share, 1.0))
