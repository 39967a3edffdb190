"""Sensors that read the same states. Equations cannot show that a sensor is biased, but its peers can."""

import numpy as np
from numpy.typing import NDArray

from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.numerics.belief import Belief


def _entries_read(system: System) -> NDArray[np.bool_]:
    """(sensor, size): the states and constants in its expression."""
    reads, count = np.zeros((system.sensors, system.size), dtype=bool), system.sensor_entries
    reads[system.sensor_rows[:count], system.sensor_columns[:count]] = True
    return reads


def states_read(system: System) -> NDArray[np.bool_]:
    """(sensor, state)"""
    reads = _entries_read(system)
    for sensor, state in enumerate(system.measured_state[: system.sensors]):
        if state >= 0:  # through its lag, if it has one
            reads[sensor] = np.arange(system.size) == state
    return reads[:, : system.states]


def entries_seen(system: System) -> NDArray[np.bool_]:
    """(sensor, size): the states and constants that can move it, at once or through the balances."""
    seen, moves, count = _entries_read(system), np.eye(system.size, dtype=bool), system.rate_entries
    moves[system.rate_rows[:count], system.rate_columns[:count]] = True
    while ((further := seen @ moves) != seen).any():
        seen = further
    return seen


def with_peers(system: System, among: NDArray[np.bool_] | bool = True) -> NDArray[np.bool_]:
    """(sensor): whether another, of those marked, reads one of its states."""
    reads = states_read(system)
    return np.asarray((reads @ reads.T & ~np.eye(system.sensors, dtype=bool) & among).any(axis=1))


@inlined
def conversion(belief: Belief, sensor: int, other: int) -> float:
    """How far this sensor moves when the other moves by 1. Both are linearised. 0 unless they are peers."""
    shared = own = 0.0
    if belief.system.measured_state[sensor] == belief.system.measured_state[other] >= 0:
        return 0.0 if sensor == other else 1.0
    for i in range(belief.system.states):
        shared += belief.slopes[sensor, i] * belief.slopes[other, i]
        own += belief.slopes[other, i] ** 2
    return shared / own if shared and sensor != other else 0.0
