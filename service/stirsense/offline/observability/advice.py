"""Which one further measurement would narrow the wanted quantities most."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.offline.observability.operating import Course, Process
from stirsense.offline.observability.spread import Spread, spread_along

_ASSUMED_ERROR = 0.02  # of a state's size, where no sensor of the unit says what to expect


class Candidate(NamedTuple):
    """A sensor of one state."""

    state: str
    sd: float
    origin: str
    """Of that sd."""
    sds: dict[str, float]
    """Of the wanted quantities, with it."""
    narrowing: float
    """The share of its sd that a wanted quantity loses, on average."""


class Advice(NamedTuple):
    sds: dict[str, float]
    """Of the wanted quantities, as the unit is."""
    interval: float
    """The seconds that are assumed between the new sensor's readings."""
    candidates: list[Candidate]
    """The best first."""


def advise(
    unit: UnitConfig,
    process: Process,
    course: Course,
    weights: Callable[[Floats, float], Floats],
    spread: Spread,
    wanted: Sequence[str],
    interval: float,
) -> Advice | None:
    """`weights` and `spread` are of the unit as it is. None if nothing that is wanted is in any doubt."""
    model = process.model
    trees = {each.name: each.tree for each in model.outputs}
    slopes = {
        name: process.gradient(trees.get(name, name), course.points[-1], course.times[-1]) for name in wanted
    }

    def sds_under(covariance: Floats) -> dict[str, float]:
        return {name: float(np.sqrt(abs(row @ covariance @ row))) for name, row in slopes.items()}

    # What has no noise forgets its start, and is then known without any sensor.
    at_first = np.array([each.sd for each in model.states + model.estimated])
    now = sds_under(spread.filtered)
    now = {name: sd for name, sd in now.items() if sd > 1e-6 * np.abs(slopes[name]) @ at_first}
    if not now:
        return None
    read = [model.measured[name] for name, each in unit.sensors.items() if not each.sampled]
    candidates = []
    for place, state in enumerate(model.own_states):
        if state.name in read:
            continue
        sd, origin = _accuracy(unit, process, course, place)
        further = np.eye(len(at_first))[place] * unit.sample_period / interval / sd**2
        if narrowed := spread_along(process, course, weights, further):
            sds = {name: each for name, each in sds_under(narrowed.filtered).items() if name in now}
            narrowing = float(np.mean([1 - sds[name] / now[name] for name in now]))
            candidates.append(Candidate(state.name, sd, origin, sds, narrowing))
    return Advice(now, interval, sorted(candidates, key=lambda each: -round(each.narrowing, 9)))


def _accuracy(unit: UnitConfig, process: Process, course: Course, place: int) -> tuple[float, str]:
    """That of a sensor of this state, or else of a state in the same unit of measure and of a like size."""
    model = process.model
    sizes = np.abs(course.points).max(axis=0)
    sizes = np.where(sizes > 1e-6 * process.typical, sizes, process.typical)
    size, uom = float(sizes[place]), model.states[place].uom
    alike = [
        each.name
        for each, other in zip(model.own_states, sizes, strict=False)
        if uom and each.uom == uom and size / 3 < other < 3 * size
    ]
    for state in (model.states[place].name, *alike):
        for name, sensor in unit.sensors.items():
            if model.measured[name] == state:
                return float(np.hypot(sensor.sd, sensor.relative_sd * size)), f"as sensor {name}"
    return float(f"{_ASSUMED_ERROR * size:.2g}"), f"{_ASSUMED_ERROR:.0%} of its size"
