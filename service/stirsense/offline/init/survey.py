"""Goes through a recording once, and keeps a few figures of each tag and each lab in bounded memory."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.offline.validation.results import ANY_VALUE, Part, ResultFinder, Samples

KEPT = 2000  # rows, results and intervals
_FROZEN_ROWS = 10


class _Longest:
    """The longest stretch between two events that has over so many rows in it."""

    def __init__(self, least_rows: int) -> None:
        self._least_rows, self._row, self._time = least_rows, -1, math.nan
        self.seconds = self.start = 0.0

    def add(self, rows: NDArray[np.intp], times: Floats, first_time: float) -> None:
        if len(rows):
            starts = np.append(first_time if math.isnan(self._time) else self._time, times[:-1])
            lengths = (times - starts) * (np.diff(rows, prepend=self._row) > self._least_rows)
            self.seconds, self.start = max(
                (self.seconds, self.start), (lengths.max(), starts[lengths.argmax()])
            )
            self._row, self._time = rows.item(-1), times.item(-1)


class Tag:
    def __init__(self) -> None:
        self.count = self.changes = self.changes_with_results = 0
        self.low, self.high = math.inf, -math.inf
        self.gap, self.frozen = _Longest(1), _Longest(_FROZEN_ROWS)
        self.intervals: list[float] = []
        """The first few, from change to change."""
        self._last, self._last_time = math.nan, math.nan

    def add(
        self, values: Floats, times: Floats, has_result: NDArray[np.bool_], done: int, start: float
    ) -> None:
        if not len(rows := np.flatnonzero(~np.isnan(values))):
            return
        read = values[rows]
        changes = np.flatnonzero(read != np.append(self._last, read[:-1]))
        changed = rows[changes]
        self.gap.add(done + rows, times[rows], start)
        self.frozen.add(self.count + changes, times[changed], start)
        self.count, self.changes = self.count + len(rows), self.changes + len(changes)
        self.changes_with_results += int(has_result[changed].sum())
        self.low, self.high = min(self.low, read.min()), max(self.high, read.max())
        if len(self.intervals) < KEPT:
            self.intervals += np.diff(times[changed]).tolist()
        self._last, self._last_time = read.item(-1), times.item(rows[-1])

    def finish(self, rows: int, start: float, end: float) -> None:
        self.gap.add(np.array([rows]), np.array([end]), start)
        if self.count:
            self.frozen.add(np.array([self.count]), np.array([self._last_time]), start)


class Lab:
    """Of its last results."""

    def __init__(self) -> None:
        self.count = self.merged = 0
        self.times: deque[float] = deque(maxlen=KEPT)
        self.values: deque[float] = deque(maxlen=KEPT)
        self.tags: deque[Floats] = deque(maxlen=KEPT)
        self.lateness: deque[float] = deque(maxlen=KEPT)

    def tag(self, place: int) -> Floats:
        return np.array([row[place] for row in self.tags])


class Survey:
    def __init__(self, unit: UnitConfig, samples: Iterable[Samples]) -> None:
        self.tags = {key: Tag() for key in unit.inputs}
        self.labs = {key: Lab() for key in unit.sensors}
        self.rows = self.rows_with_results = 0
        self.start = self.end = math.nan
        self.sample = np.empty((0, 1 + len(self.tags)))
        """Evenly spaced rows: the time, then the tags."""
        self._stride, finder = 1, ResultFinder(unit)
        for part in finder.parts(samples, ()):
            self._add(part)
        for tag in self.tags.values():
            tag.finish(self.rows, self.start, self.end)
        for key, lab in self.labs.items():
            lab.merged = finder.merged[key]

    def _add(self, part: Part) -> None:
        self.start, self.end = self.start if self.rows else part.times.item(0), part.times.item(-1)
        table = np.column_stack([part.times, *(part.readings[key] for key in self.tags)])
        table[~(np.abs(table) <= ANY_VALUE[1])] = math.nan
        has_result = np.zeros(len(table), bool)
        for drawn in part.drawn:
            lab, has_result[drawn.row] = self.labs[drawn.sensor], True
            lab.count += 1
            lab.times.append(drawn.time)
            lab.values.append(drawn.result.value)
            lab.tags.append(table[drawn.row, 1:].copy())
            lab.lateness.append(drawn.arrival - drawn.stamp)
        for tag, values in zip(self.tags.values(), table.T[1:], strict=True):
            tag.add(values, part.times, has_result, self.rows, self.start)
        self.sample = np.vstack([self.sample, table[-self.rows % self._stride :: self._stride]])
        while len(self.sample) > KEPT:
            self.sample, self._stride = self.sample[::2], 2 * self._stride
        self.rows, self.rows_with_results = self.rows + len(table), self.rows_with_results + has_result.sum()
