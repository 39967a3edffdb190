"""A run of any length, thinned to what a plot can show. Each bin keeps its extremes, so no spike is lost."""

import numpy as np

from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.estimation.kernels.step import READINGS
from stirsense.estimation.samples import SampleMaker
from stirsense.model.definition import define_model
from stirsense.records.merging import Chunk

BINS = 1500
Z_95 = 1.959964
QUALITIES = ("good", "uncertain", "bad")


class Trace:
    def __init__(self, estimator: Estimator, start: float, end: float) -> None:
        self.layout = layout = estimator.layout
        self._sources = list(estimator.config.sources.values())
        self._maker = SampleMaker(estimator.config, define_model(estimator.config))
        self._start, self._width = start, (end - start) / BINS or 1.0
        self._counts = np.zeros(BINS)
        self._time_sums = np.zeros(BINS)
        self._sums = np.zeros((BINS, len(layout.names)))
        self._band = np.full((2, BINS, len(layout.names)), np.nan)
        self._readings = np.full((2, BINS, len(layout.channels)), np.nan)
        self._delayed = np.full((BINS, len(layout.channels), 2), np.nan)
        self._selections = np.zeros((BINS, len(layout.observers)))
        self._worst = np.zeros(BINS, int)

    def add(self, chunk: Chunk, result: Result) -> None:
        self._add_delayed(chunk)
        bins = self._bins(result.times)
        used, starts, counts = np.unique(bins, return_index=True, return_counts=True)
        spans = self.layout.spans
        values, sds, readings = (result._rows[:, spans[each]] for each in ("values", "sds", "readings"))
        self._counts[used] += counts
        self._time_sums[used] += np.add.reduceat(result.times - self._start, starts)
        self._sums[used] += np.add.reduceat(values, starts)
        for extremes, lows, highs in (
            (self._band, values - Z_95 * sds, values + Z_95 * sds),
            (self._readings, readings, readings),
        ):
            extremes[0, used] = np.fmin(extremes[0, used], np.fmin.reduceat(lows, starts))
            extremes[1, used] = np.fmax(extremes[1, used], np.fmax.reduceat(highs, starts))
        for index, name in enumerate(self.layout.observers):
            self._selections[used, index] += np.add.reduceat((result.observer == name).astype(int), starts)
        for level, quality in enumerate(QUALITIES):
            np.maximum.at(self._worst, bins[result.quality == quality], level)

    def _add_delayed(self, chunk: Chunk) -> None:
        """No estimate carries these readings. They are shown at the time that their sample was taken."""
        delayed = self._maker.separate_results(self._maker.many(chunk.times, chunk.readings))
        for time, column, raw in (each for results in delayed.values() for each in results):
            if time >= self._start:
                source = self._sources[column - READINGS]
                self._delayed[self._bins(np.array(time)), column - READINGS] = (
                    time,
                    raw * source.scale + source.offset,
                )

    def _bins(self, times: Floats) -> np.ndarray:
        return np.minimum((times - self._start) // self._width, BINS - 1).astype(int)

    @property
    def times(self) -> Floats:
        return self._start + self._time_sums[self._filled] / self._counts[self._filled]

    def estimate(self, index: int) -> tuple[Floats, Floats, Floats]:
        """The mean, and the lower and upper edge of the 95% band."""
        low, high = self._band[:, self._filled, index]
        return self._sums[self._filled, index] / self._counts[self._filled], low, high

    def readings(self, index: int) -> tuple[Floats, Floats]:
        """Times, and values in model units: the lowest and the highest of each bin."""
        low, high = self._readings[:, self._filled, index]
        times = np.concatenate([self.times, self.times, self._delayed[:, index, 0]])
        values = np.concatenate([low, np.where(high > low, high, np.nan), self._delayed[:, index, 1]])
        return times[np.isfinite(values)], values[np.isfinite(values)]

    @property
    def selected(self) -> np.ndarray:
        """For each bin and observer, whether it was selected there."""
        return self._selections[self._filled] > 0

    @property
    def worst_quality(self) -> np.ndarray:
        return self._worst[self._filled]

    @property
    def _filled(self) -> np.ndarray:
        return self._counts > 0
