"""A run of any length, thinned to what a plot can show. Each bin keeps its extremes, so no spike is lost."""

import numpy as np

from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.scoring.scores import Z_95
from stirsense.supervision.verdicts import CAUSE, Cause

BINS = 1500
_LONG_GAP = 20  # times the usual step
QUALITIES = ("good", "uncertain", "bad")


class Trace:
    def __init__(self, estimator: Estimator, start: float, end: float) -> None:
        self.layout = layout = estimator.layout
        sensors = estimator.config.sensors
        self._delays = [0.0 if each.is_input else sensors[each.name].fixed_delay for each in layout.channels]
        self._start, self._width = start, (end - start) / BINS or 1.0
        self._counts = np.zeros(BINS)
        self._time_sums = np.zeros(BINS)
        self._known_counts = np.zeros((BINS, len(layout.names)))
        self.runs: list[tuple[float, str]] = []
        """When each run starts, and each time between two, which is called ""."""
        self._events = np.zeros((BINS, len(layout.events)))
        self._sums = np.zeros((BINS, len(layout.names)))
        self._band = np.full((2, BINS, len(layout.names)), np.nan)
        self._readings = np.full((2, BINS, len(layout.channels)), np.nan)
        self._selections = np.zeros((BINS, len(layout.observers)))
        self._worst = np.zeros(BINS, int)

    def add(self, result: Result) -> None:
        bins = np.minimum((result.times - self._start) // self._width, BINS - 1).astype(int)
        used, starts, counts = np.unique(bins, return_index=True, return_counts=True)
        spans = self.layout.spans
        values, sds, readings = (result._rows[:, spans[each]] for each in ("values", "sds", "readings"))
        # Between runs the values are only the last run's.
        values = np.where((result._rows[:, CAUSE] == Cause.NOT_RUNNING)[:, None], np.nan, values)
        self._counts[used] += counts
        self._known_counts[used] += np.add.reduceat(np.isfinite(values).astype(int), starts)
        if self.layout.events:
            self._events[used] += np.add.reduceat(result._rows[:, spans["events"]], starts)
        before = np.append(self.runs[-1][1] if self.runs else "", result.run[:-1])
        changes = np.flatnonzero(result.run != before)
        self.runs += zip(result.times[changes].tolist(), result.run[changes].tolist(), strict=True)
        self._time_sums[used] += np.add.reduceat(result.times - self._start, starts)
        self._sums[used] += np.add.reduceat(np.nan_to_num(values), starts)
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

    @property
    def times(self) -> Floats:
        return self._start + self._time_sums[self._filled] / self._counts[self._filled]

    def estimate(self, index: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Times, the mean, and the edges of the 95% band. NaN breaks them at each run and each long gap."""
        times, quantity = self.times, self.layout.quantities[index]
        low, high = np.clip(self._band[:, self._filled, index], quantity.min, quantity.max)
        counts = self._known_counts[self._filled, index]
        mean = self._sums[self._filled, index] / np.where(counts, counts, np.nan)
        steps = np.diff(times)
        gaps = np.flatnonzero(steps > _LONG_GAP * np.median(steps if len(steps) else 0)) + 1
        breaks = np.union1d(np.searchsorted(times, [time for time, _ in self.runs[1:]]), gaps)
        mean, low, high = (np.insert(each, breaks, np.nan) for each in (mean, low, high))
        return np.insert(times, breaks, times[breaks - 1]), mean, low, high

    def readings(self, index: int) -> tuple[Floats, Floats]:
        """Times, and values in model units: the lowest and the highest of each bin.

        A delayed result is shown at the time that its sample was taken.
        """
        low, high = self._readings[:, self._filled, index]
        times = np.tile(self.times, 2) - self._delays[index]
        values = np.concatenate([low, np.where(high > low, high, np.nan)])
        return times[np.isfinite(values)], values[np.isfinite(values)]

    def firings(self, index: int) -> Floats:
        return self.times[self._events[self._filled, index] > 0]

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
