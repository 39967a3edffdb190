"""Whether each pipe of a network has enough `points` for the vessels at its ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from stirsense.config import UnitConfig
from stirsense.config.model import MAX_STATES
from stirsense.config.network import MAX_POINTS
from stirsense.estimation.estimate import Floats
from stirsense.model.network.pipes import slopes_at
from stirsense.offline.observability.operating import Process, Trajectory

_TOLERANCE = 0.005  # of a change in the vessel before the pipe
_STEPS = 200  # in the time that the pipe takes


class _Ends(NamedTuple):
    """Of one thing that a pipe carries. Rates are per the time that the pipe takes."""

    source_rate: float
    is_sudden: bool  # an event sets it in the vessel before the pipe
    dilution: float
    target_rate: float


def pipe_warnings(unit: UnitConfig, process: Process, trajectory: Trajectory | None) -> Iterator[str]:
    model, names = unit.model, [each.name for each in process.model.states]
    pipes = {name: each for name, each in model.streams.items() if each.volume is not None}
    if not pipes:
        return
    middle = (
        (trajectory.points[k := len(trajectory.points) // 2], trajectory.times[k])
        if trajectory
        else (process.initial, 0)
    )
    slopes, carried = process.rate_slopes(*middle), [*model.species, *["T"] * bool(model.heat_capacity)]
    dosed = {name for event in process.model.events.values() for name in event.changes}
    for key, pipe in pipes.items():
        ends = []
        for name in carried:
            source, outlet, target = (
                names.index(f"{name}_{each}") for each in (pipe.source, f"{key}_{pipe.points}", pipe.to)
            )
            speed = slopes[outlet, source] / slopes_at(pipe.points)[-1].sum()
            if speed > 0 and np.isfinite(slopes).all():
                first, second = (abs(slopes[each, each]) / speed for each in (source, target))
                ends.append(_Ends(first, names[source] in dosed, slopes[target, outlet] / speed, second))
        if (error := _worst_error(pipe.points, ends)) <= _TOLERANCE:
            continue
        most = min(pipe.points + (MAX_STATES - len(names)) // len(carried), MAX_POINTS)
        counts = range(pipe.points + 1, most + 1)
        if enough := next((each for each in counts if _worst_error(each, ends) <= _TOLERANCE), None):
            cure = f"Write points = {enough}"
        else:
            cure = f"Cover it with the `noise` of the states in {pipe.to}"
            cure += f"; points = {most}, the most that fit, leave {_worst_error(most, ends):.1%}" * bool(
                counts
            )
        yield (
            f"the pipe {key} is too long for its {pipe.points} `points`: {pipe.to} can be off by {error:.1%} "
            f"of a change in {pipe.source}, which the band leaves out. {cure}"
        )


def _worst_error(count: int, ends: list[_Ends]) -> float:
    """After a step, against the same two vessels with no pipe between them, one pipe's time earlier."""
    errors = (
        np.abs(_response(count, each, 3) - np.r_[np.zeros(_STEPS), _response(0, each, 2)]) for each in ends
    )
    return float(max((each.max() for each in errors), default=0.0))


def _response(count: int, ends: _Ends, duration: int) -> Floats:
    """Of the second vessel. The states are the step, the first vessel, the points and the second vessel."""
    rates = np.zeros((count + 3, count + 3))
    rates[1, :2] = ends.source_rate, -ends.source_rate
    if count:
        rates[2:-1, 1], rates[2:-1, 2:-1] = slopes_at(count).sum(axis=1), -slopes_at(count)
    rates[-1, -2:] = ends.dilution, -ends.target_rate
    transition, path = expm(rates / _STEPS), np.zeros((duration * _STEPS, count + 3))
    path[0, :2] = 1.0, ends.is_sudden
    for step in range(1, len(path)):
        path[step] = transition @ path[step - 1]
        path[step, -1] = max(path[step, -1], 0.0)  # as for a species that was absent, which is the worst case
    return path[:, -1]
