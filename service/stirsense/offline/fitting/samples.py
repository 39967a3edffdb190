"""The samples that a fit sees: in memory, each result once and at its own time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.estimation.samples import SampleMaker
from stirsense.historian.recording import Recording
from stirsense.model.definition import define_model

Mask = NDArray[np.bool_]
Faults = dict[tuple[str, str], Mask]
"""The readings to leave out, by key and cause."""

_SAME_TIME = 1e-3


class Samples(NamedTuple):
    times: Floats
    readings: dict[str, Floats]
    """Raw, with NaN for none, in the order of the unit's channels."""

    def first(self, count: int) -> "Samples":
        return Samples(self.times[:count], {key: each[:count] for key, each in self.readings.items()})

    def without(self, faults: Faults) -> "Samples":
        readings = dict(self.readings)
        for (key, _), where in faults.items():
            readings[key] = np.where(where, np.nan, readings[key])
        return Samples(self.times, readings)


def gather(recording: Recording, unit: UnitConfig, most: int) -> tuple[Samples, bool]:
    """The first `most` samples, and whether there were more."""
    chunks, count = [], 0
    for chunk in recording.chunks():
        chunks.append(chunk)
        if (count := count + len(chunk.times)) > most:
            break
    readings = {key: np.concatenate([each.readings[key] for each in chunks]) for key in unit.sources}
    samples = Samples(np.concatenate([each.times for each in chunks]), readings).first(most)
    return _at_their_own_times(samples, unit), count > most


def _at_their_own_times(samples: Samples, unit: UnitConfig) -> Samples:
    """A delayed result is applied by rewinding, which adds nothing to any sample's likelihood.

    So results are moved to where the estimator would put them, and `plain` then takes them as they come.
    """
    maker = SampleMaker(unit, define_model(unit))
    rows = maker.many(samples.times, samples.readings)
    delayed = [each for results in maker.separate_results(rows).values() for each in results]
    when, columns, values = np.array(delayed).reshape(-1, 3).T
    near = samples.times[np.minimum(np.searchsorted(samples.times, when - _SAME_TIME), len(rows) - 1)]
    when = np.where(np.abs(near - when) <= _SAME_TIME, near, when)
    known = when >= samples.times[0]
    times = np.union1d(samples.times, when[known])
    table = np.full((len(times), maker.width), np.nan)
    table[np.searchsorted(times, samples.times)] = rows
    table[np.searchsorted(times, when[known]), columns[known].astype(int)] = values[known]
    return Samples(times, {key: table[:, column].copy() for key, column in maker.columns.items()})


def plain(unit: UnitConfig) -> UnitConfig:
    """One EKF that takes every reading at face value, so that a bad guess shows in the likelihood."""
    sensors = {
        key: each.model_copy(update={"sampled": False, "delay": 0.0}) for key, each in unit.sensors.items()
    }
    changes = {"observers": ("ekf",), "supervisor": "evidence", "screening": False, "late_window": 0.0}
    return unit.model_copy(update={**changes, "sensors": sensors})
