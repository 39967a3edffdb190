"""The samples that a fit sees: in memory, each result once and at its own time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.config.unit import RUN, InputConfig
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.estimation.rewinding import at_their_own_times
from stirsense.estimation.samples import SampleMaker
from stirsense.historian.merging import Chunk
from stirsense.historian.recording import Recording
from stirsense.model.definition import define_model
from stirsense.offline.fitting.unknowns import key_of, with_values
from stirsense.supervision.verdicts import TIME

Mask = NDArray[np.bool_]
Faults = dict[tuple[str, str], Mask]
"""The readings to leave out, by key and cause."""


@dataclass(frozen=True)
class Samples:
    times: Floats
    readings: dict[str, Floats]
    """Raw, with NaN for none, in the order of the unit's channels."""
    below: dict[str, Mask] = field(default_factory=dict)
    """For a sensor that has results such as <0.01: where its reading is such a limit."""
    ids: NDArray[np.object_] | None = None
    recorded: Sequence[Chunk] = ()
    """As the live estimator would have got them, if that is otherwise."""

    def first(self, count: int) -> "Samples":
        return Samples(
            self.times[:count],
            {key: each[:count] for key, each in self.readings.items()},
            {key: each[:count] for key, each in self.below.items()},
            None if self.ids is None else self.ids[:count],
        )

    def without(self, faults: Faults) -> "Samples":
        readings = dict(self.readings)
        for (key, _), where in faults.items():
            readings[key] = np.where(where, np.nan, readings[key])
        return replace(self, readings=readings)

    def replacing(self, values: dict[str, Floats]) -> "Samples":
        """With these readings in place of its own, where they are not NaN."""
        changed = {key: np.where(np.isnan(new), self.readings[key], new) for key, new in values.items()}
        return replace(self, readings=self.readings | changed)

    def given_to(self, estimator: Estimator, part: slice = slice(None)) -> Result:
        return estimator.run(self.times[part], {key: each[part] for key, each in self.columns.items()})

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = dict(self.readings)
        for key, below in self.below.items():
            limits = below & ~np.isnan(self.readings[key])
            columns[key] = columns[key].astype(object)
            columns[key][limits] = [f"<{each!r}" for each in self.readings[key][limits].tolist()]
        return columns if self.ids is None else columns | {RUN: self.ids}


def gather(recording: Recording, unit: UnitConfig, most: int) -> tuple[Samples, bool]:
    """The first `most` samples, and whether there were more."""
    chunks, count = [], 0
    for chunk in recording.chunks():
        if room := most - count:
            readings, late = (
                {k: v[:room] for k, v in each.items()} for each in (chunk.readings, chunk.lateness)
            )
            chunks.append(chunk._replace(times=chunk.times[:room], readings=readings, lateness=late))
        if (count := count + len(chunk.times)) > most:
            break
    readings = {key: np.concatenate([each.readings[key] for each in chunks]) for key in chunks[0].readings}
    samples = _without_delays(np.concatenate([each.times for each in chunks]), readings, unit)
    return replace(samples, recorded=chunks), count > most


def _without_delays(recorded: Floats, readings: dict[str, np.ndarray], unit: UnitConfig) -> Samples:
    """A delayed result is applied by rewinding, which adds nothing to any sample's likelihood.

    So results are moved to where the estimator would put them, and `plain` then takes them as they come.
    """
    maker = SampleMaker(unit, define_model(unit))
    rows = maker.many(recorded, readings)
    first = recorded[0] - maker.same_time
    results = [each for batch in maker.separate_results(rows).values() for each in batch if each[0] >= first]
    results += maker.dead_times.hold_back(rows)  # once, and before the results add rows
    table = at_their_own_times(rows, results, maker.same_time)
    times = table[:, TIME].copy()
    below = {
        key: table[:, maker.limits[each]] == 1 for key, each in maker.columns.items() if each in maker.limits
    }
    ids = None if RUN in unit.sources else readings.get(RUN)
    return Samples(
        times,
        {key: table[:, column].copy() for key, column in maker.columns.items()},
        {key: each for key, each in below.items() if each.any()},
        None if ids is None else ids[np.searchsorted(recorded, times, "right") - 1],
    )


def plain(unit: UnitConfig, censored: Collection[str]) -> UnitConfig:
    """One EKF that takes every reading at face value, so that a bad guess shows in the likelihood.

    It learns only the constants that are `per_run` or have a `drift`, since no one value suits those.
    """
    # Only a sampled sensor takes a limit.
    sensors = {
        key: each.model_copy(update={"sampled": key in censored, "delay": 0.0, "every": None})
        for key, each in unit.sensors.items()
    }
    model = define_model(unit)
    observer = "adaptive" if any(each.per_run or each.noise for each in model.estimated) else "ekf"
    if observer == "adaptive" or model.starts:
        # One that drifts starts at its `value`, which the search moves.
        common = [each for each in model.estimated if not each.per_run]
        unit = with_values(
            unit, {(*key_of(each), "sd"): 1e-4 * each.sd * bool(each.noise) for each in common}
        )
    changes = {"observers": (observer,), "supervisor": "evidence", "screening": False, "late_window": 0.0}
    tables = {"inputs": undelayed_inputs(unit), "sensors": sensors, "outputs": {}, "write": {}}
    return unit.model_copy(update={**changes, **tables})


def undelayed_inputs(unit: UnitConfig) -> dict[str, InputConfig]:
    """For `Samples`, in which they are delayed already."""
    return {key: each.model_copy(update={"delay": 0.0}) for key, each in unit.inputs.items()}
