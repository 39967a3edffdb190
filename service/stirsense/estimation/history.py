"""The recent past of one unit, kept so that a late reading can be applied at the time that it was taken.

It holds every sample in the window, the late readings, the actions between samples, and snapshots of the
bank to replay from, called marks. Lasting marks span the whole window, a third of it apart. The recent ones
reach a little further back than an analyser's delay.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stirsense.estimation.estimate import Floats
from stirsense.persistence.actions import Action, Withdrawal
from stirsense.persistence.packed import Packed, PackedRows, State
from stirsense.supervision.verdicts import OUTAGE, SEQUENCE, TIME

BLOCK_ROWS = 256
MAX_ROWS = 250_000
_LASTING_GAP = 1 / 3  # of the window, or of MAX_ROWS
_RECENT_MARKS = 5  # at most
_BEYOND_DELAY = 1.25

LateKey = tuple[float, int]
"""The time of a late reading, and its column in a sample."""


class Mark(NamedTuple):
    """The bank after `rows` samples, of which the last was at `time`."""

    rows: int
    time: float
    snapshot: Packed
    is_lasting: bool
    """It stays when it is no longer recent, and checkpoints hold it."""


class Stretch(NamedTuple):
    """Samples to replay, with late readings merged in, and the mark that they lead to, if any."""

    samples: Floats
    mark: Mark | None
    actions: Sequence[Action] = ()
    """They come before the samples."""


class History:
    def __init__(
        self, width: int, window: float, delay: float, period: float, same_time: float, start: Packed
    ) -> None:
        """`delay` is the longest of any analyser."""
        self.width, self.window, self.same_time = width, window, same_time
        self._reach = _BEYOND_DELAY * delay  # of the recent marks
        self.spacing = max(int(min(self._reach / period, BLOCK_ROWS)), 8) if delay else BLOCK_ROWS
        self.rows = 0
        self.time = -math.inf
        self.blocks: dict[int, Floats | PackedRows] = {}
        """Of BLOCK_ROWS samples each. A full one is packed."""
        self.marks = [Mark(0, -math.inf, start, is_lasting=True)]
        self.late: dict[LateKey, float] = {}
        self.actions: dict[int, list[Action]] = {}
        """By the count of samples before them. A snapshot at that count is without them."""
        self.postponed: list[dict[LateKey, float]] = []
        """Each sample's delayed results, until they are replayed and join `late`."""
        self._phase = 0  # a count of samples at which a mark falls
        self._last_result = 0  # the sample that the last delayed result described
        self._last_arrival = 0  # and the count of samples when it came

    @property
    def room(self) -> int:
        """How many samples can be added before a mark is due or a block is full."""
        return min(
            self.spacing - (self.rows - self._phase) % self.spacing, BLOCK_ROWS - self.rows % BLOCK_ROWS
        )

    @property
    def mark_due(self) -> bool:
        return (self.rows - self._phase) % self.spacing == 0

    @property
    def earliest(self) -> float:
        """The oldest time that a late reading can have."""
        first = self.marks[0].rows
        return max(self.time - self.window, self._row(first if first < self.rows else first - 1)[TIME])

    def append(self, samples: Floats) -> None:
        """At most `room` of them."""
        key, start = divmod(self.rows, BLOCK_ROWS)
        self.write_block(key, start, samples)
        self.rows += len(samples)
        self.time = samples.item(-1, TIME)

    def write_block(self, key: int, start: int, samples: Floats) -> None:
        """From its row `start` on. At 0, it replaces any block of that key."""
        block = self.blocks[key] if start else np.empty((BLOCK_ROWS, self.width))
        assert not isinstance(block, PackedRows)
        stop = start + len(samples)
        block[start:stop] = samples
        self.blocks[key] = PackedRows(block) if stop == BLOCK_ROWS else block

    def read_block(self, key: int) -> Floats:
        """Not to be changed."""
        return self.blocks[key][: self.rows - key * BLOCK_ROWS]

    def act(self, action: Action) -> None:
        """Before the next sample."""
        self.actions.setdefault(self.rows, []).append(action)

    def actions_before(self, sample: Floats) -> Sequence[Action]:
        return self.actions.get(int(sample[SEQUENCE]) - 1, ())

    def late_before(self, sample: Floats, columns: range) -> dict[LateKey, float]:
        """The late readings of these columns, since the sample before this one."""
        row = int(sample[SEQUENCE]) - 2
        start = self._row(row)[TIME] if row >= self.marks[0].rows else self.marks[0].time
        return {key: x for key, x in self.late.items() if start < key[0] < sample[TIME] and key[1] in columns}

    def mark(self, snapshot: Packed) -> None:
        """Keeps the present state, and lets go of what has left the window."""
        marks = self.marks
        if marks[-1].rows == self.rows:
            return
        last = next(each for each in reversed(marks) if each.is_lasting)
        is_lasting = (
            self.time - last.time >= _LASTING_GAP * self.window
            or self.rows - last.rows >= _LASTING_GAP * MAX_ROWS
        )
        marks.append(Mark(self.rows, self.time, snapshot, is_lasting))
        if not self.postponed:  # their replay starts from the mark that it would have had at once
            old = max(self._last_mark_before(self.time - self._reach), len(marks) - _RECENT_MARKS)
            marks[:old] = [each for each in marks[:old] if each.is_lasting]
            if len(marks) > 2 and self._is_outside(marks[1]):
                self._trim()

    def _is_outside(self, mark: Mark) -> bool:
        """By the sample after it, which is the earliest that it serves. An outage may lie between."""
        return self._row(mark.rows)[TIME] <= self.time - self.window or self.rows - mark.rows > MAX_ROWS

    def _trim(self) -> None:
        """Drops all that is older than the newest lasting mark outside the window."""
        for place in range(len(self.marks) - 2, 0, -1):
            first = self.marks[place]
            if first.is_lasting and self._is_outside(first):
                del self.marks[:place]
                first_key = first.rows // BLOCK_ROWS
                self.blocks = {key: each for key, each in self.blocks.items() if key >= first_key}
                self.late = {key: value for key, value in self.late.items() if key[0] > first.time}
                self.actions = {rows: each for rows, each in self.actions.items() if rows >= first.rows}
                return

    def set_back(self, seconds: float, moved: Callable[[Packed], Packed]) -> None:
        """Makes every time earlier. `moved` does that for a snapshot."""
        self.time -= seconds
        for key in self.blocks:
            samples = self.read_block(key).copy()
            samples[:, TIME] -= seconds
            self.write_block(key, 0, samples)
        self.marks = [
            each._replace(time=each.time - seconds, snapshot=moved(each.snapshot)) for each in self.marks
        ]
        self.late = {(time - seconds, column): value for (time, column), value in self.late.items()}
        for done in self.actions.values():
            for place, action in enumerate(done):
                if isinstance(action, Withdrawal):
                    done[place] = replace(action, time=action.time - seconds)

    def postpone(self, results: dict[LateKey, float]) -> None:
        """Analysers are periodic. A mark just before the next result's sample shortens its replay."""
        self.postponed.append(results)
        row = self._first_row_from(min(results)[0])
        expected, self._last_result = 2 * row - self._last_result, row
        if self.rows > self._last_arrival + self.spacing:  # or the marks could be put off for ever
            self._phase = expected - 1
        self._last_arrival = self.rows

    def sample_near(self, time: float) -> Floats | None:
        row = self._first_row_from(time - self.same_time)
        return self._row(row) if row < self.rows and self._row(row)[TIME] <= time + self.same_time else None

    def since(self, time: float, late: Mapping[LateKey, float]) -> tuple[Mark, list[Stretch]]:
        """The last mark before `time`, and all that has happened after it, given these late readings."""
        place = self._last_mark_before(time)
        start, marks = self.marks[place], {mark.rows: mark for mark in self.marks[place + 1 :]}
        keys = sorted(key for key in late if key[0] > start.time)
        stretches = []
        edges = {start.rows, *marks, *(rows for rows in self.actions if rows > start.rows), self.rows}
        for first, stop in pairwise(sorted(edges)):
            samples = self._rows(first, stop)
            count = bisect_right(keys, (samples[-1, TIME], math.inf))
            samples, keys = merged(samples, {key: late[key] for key in keys[:count]}), keys[count:]
            stretches.append(Stretch(samples, marks.get(stop), self.actions.get(first, ())))
        return start, stretches

    def until(self, time: float, late: Mapping[LateKey, float]) -> tuple[State, list[Stretch]]:
        """A snapshot, and what leads from it to the sample at `time`, given these late readings."""
        mark, stretches = self.since(time, late)
        return mark.snapshot.unpacked(), [
            Stretch(samples[samples[:, TIME] <= time], None, actions)
            for samples, _, actions in stretches
            if samples[0, TIME] <= time
        ]

    def replace_snapshots(self, snapshots: Mapping[int, Packed]) -> None:
        self.marks = [
            each._replace(snapshot=snapshots[each.rows]) if each.rows in snapshots else each
            for each in self.marks
        ]

    def _last_mark_before(self, time: float) -> int:
        """Its place, or that of the first mark."""
        return max(bisect_left(self.marks, time, key=lambda mark: mark.time) - 1, 0)

    def _first_row_from(self, time: float) -> int:
        return bisect_left(
            range(self.rows), time, lo=self.marks[0].rows, key=lambda row: self._row(row)[TIME]
        )

    def _row(self, row: int) -> Floats:
        return self.blocks[row // BLOCK_ROWS][row % BLOCK_ROWS]

    def _rows(self, start: int, stop: int) -> Floats:
        keys = range(start // BLOCK_ROWS, (stop - 1) // BLOCK_ROWS + 1)
        return np.concatenate(
            [self.blocks[key][max(start - key * BLOCK_ROWS, 0) : stop - key * BLOCK_ROWS] for key in keys]
        )


def merged(samples: Floats, late: Mapping[LateKey, float]) -> Floats:
    """A late reading joins the sample at its time, or becomes a sample of its own."""
    if not late:
        return samples
    own, times = samples[:, TIME], np.array(sorted({time for time, _ in late}))
    times = times[own.take(own.searchsorted(times), mode="clip") != times]
    if len(times):
        extra = np.full((len(times), samples.shape[1]), math.nan)
        places = own.searchsorted(times)
        extra[:, TIME], extra[:, OUTAGE] = times, samples[places, OUTAGE]
        samples = np.insert(samples, places, extra, axis=0)
    for (time, column), value in late.items():
        samples[samples[:, TIME].searchsorted(time), column] = value
    return samples
