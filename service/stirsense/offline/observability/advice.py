"""Which one further measurement would narrow the wanted quantities most."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.offline.observability.operating import Process, Trajectory
from stirsense.offline.observability.spread import Covariances, covariances_along
from stirsense.wording import significant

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
    """Of the wanted quantities, as the unit is. For a batch, the root mean square over its trajectory."""
    interval: float
    """The seconds that are assumed between the new sensor's readings."""
    candidates: list[Candidate]
    """The best first."""


def advise(
    unit: UnitConfig,
    process: Process,
    trajectory: Trajectory,
    weights: Callable[[Floats, float], Floats],
    spreads: Sequence[Covariances],
    wanted: Sequence[str],
    interval: float,
) -> Advice | None:
    """`weights` and `spreads` are of the unit as it is. None if nothing that is wanted is in any doubt."""
    model = process.model
    trees = {each.name: each.tree for each in model.outputs}
    moments = list(zip(trajectory.points, trajectory.times, strict=True))
    slopes = {
        name: np.array([process.gradient(trees.get(name, name), *each) for each in moments])
        for name in wanted
    }

    # A substrate is known best at the end, when it is used up. The variance on the way there counts too.
    def sds_under(spreads: Sequence[Covariances]) -> dict[str, float]:
        covariances = np.array([each.filtered for each in spreads])
        variances = {
            name: np.einsum("ki,kij,kj->k", rows, covariances, rows) for name, rows in slopes.items()
        }
        return {
            name: float(np.sqrt(np.abs(each[np.isfinite(each)]).mean())) for name, each in variances.items()
        }

    # What has no noise forgets its start, and is then known without any sensor.
    prior_sd = np.array([each.sd for each in model.states + model.estimated])
    now = sds_under(spreads)
    now = {name: sd for name, sd in now.items() if sd > 1e-6 * np.abs(slopes[name][-1]) @ prior_sd}
    if not now:
        return None
    read = [model.measured[name] for name, each in unit.sensors.items() if not each.sampled]
    candidates = []
    for place, state in enumerate(model.own_states):
        if state.name in read:
            continue
        sd, origin = _accuracy(unit, process, trajectory, place)
        information = np.eye(len(prior_sd))[place] * unit.sample_period / interval / sd**2
        if narrowed := covariances_along(process, trajectory, weights, information):
            sds = {name: each for name, each in sds_under(narrowed).items() if name in now}
            narrowing = float(np.mean([1 - sds[name] / now[name] for name in now]))
            candidates.append(Candidate(state.name, sd, origin, sds, narrowing))
    return Advice(now, interval, sorted(candidates, key=lambda each: -round(each.narrowing, 9)))


def _accuracy(unit: UnitConfig, process: Process, trajectory: Trajectory, place: int) -> tuple[float, str]:
    """That of a sensor of this state, or else of a state in the same unit of measure and of a like size."""
    model = process.model
    sizes = np.abs(trajectory.points).max(axis=0)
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
    return significant(_ASSUMED_ERROR * size, 2), f"{_ASSUMED_ERROR:.0%} of its size"
