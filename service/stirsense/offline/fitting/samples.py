"""The samples that a fit sees: in memory, each result once and at its own time, without the plainly wrong."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.estimation.samples import SampleMaker
from stirsense.historian.recording import Recording
from stirsense.model.definition import define_model
from stirsense.offline.fitting import cleaning

_SAME_TIME = 1e-3


@dataclass
class Samples:
    times: Floats
    readings: dict[str, Floats]
    """Raw, with NaN for none."""
    left_out: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Counts of readings, by key and cause."""

    def first(self, count: int) -> "Samples":
        """A view: what is left out of it is left out of these too."""
        return Samples(
            self.times[:count], {k: each[:count] for k, each in self.readings.items()}, self.left_out
        )

    def leave_out(self, key: str, cause: str, where: cleaning.Mask) -> None:
        if count := int(np.isfinite(self.readings[key][where]).sum()):
            self.left_out[key, cause] += count
            self.readings[key][where] = np.nan


def gather(recording: Recording, unit: UnitConfig, most: int) -> tuple[Samples, bool]:
    """The first `most` samples, and whether there were more."""
    chunks, count = [], 0
    for chunk in recording.chunks():
        chunks.append(chunk)
        if (count := count + len(chunk.times)) > most:
            break
    readings = {key: np.concatenate([each.readings[key] for each in chunks]) for key in unit.sources}
    samples = Samples(np.concatenate([each.times for each in chunks]), readings).first(most)
    samples = _at_their_own_times(samples, unit)
    for key, values in samples.readings.items():
        samples.leave_out(key, "absurd", cleaning.absurd(values))
        if key in unit.sensors:
            samples.leave_out(key, "frozen", cleaning.frozen(values))
            samples.leave_out(key, "spiking", cleaning.spikes(values))
    return samples, count > most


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
