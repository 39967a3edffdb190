"""Makes the samples of an outage from the plant's history, as the sampler would have made them."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count, pairwise
from math import inf
from statistics import median
from typing import NamedTuple

from stirsense.opcua.plant.analyser import STARTING, Reading, is_between_results
from stirsense.opcua.plant.history import SAME_STAMP, Record
from stirsense.opcua.plant.sampling import Result, Sample
from stirsense.opcua.plant.signals import Signal

_SHORTEST_HOLE = 2.5  # seconds, and sample periods
_USUAL_SPACINGS = 5  # in a hole, at least
_SPARSE = 1.5  # sample periods between a sensor's records


class TagHistory(NamedTuple):
    """What is known of one tag. All of it is in the unit's time."""

    signal: Signal
    records: list[Record]
    present: Record | None  # what the tag holds now, and since when
    counted: tuple[float, Reading] | None = None  # an analyser's last result before the outage


class Gap:
    """From the sample at `start` to the one that came `after` the outage."""

    def __init__(
        self,
        pasts: Sequence[TagHistory],
        period: float,
        start: float,
        after: Sample,
        server_start: float = inf,
    ) -> None:
        self._period, self._start, self._after = period, start, after
        self._held = [self._with_first_value(each) for each in pasts if each.signal.kind != "result"]
        self._spacings = {each.signal.key: _spacing_of(each.records, start) for each in self._held}
        usual = min(filter(None, self._spacings.values()), default=0.0)
        self._shortest_hole = max(_SHORTEST_HOLE * max(period, 1.0), _USUAL_SPACINGS * usual)
        analysers = (each for each in pasts if each.signal.kind == "result")
        found = (result for each in analysers for result in self._results_of(each, server_start))
        self.results = sorted(found, key=lambda result: result[0])
        self._unplaced = deque(self.results)
        self._is_broken = False  # the next sample follows a hole

    @property
    def incomplete(self) -> list[str]:
        """The tags whose history starts too late, or lacks a change that the tag shows."""
        return [each.signal.key for each in self._held if not self._is_complete(each)]

    def samples(self) -> Iterator[Sample]:
        period, holes = self._period, deque(self._holes())
        changes = sorted(
            (change for each in self._held for change in _changes_of(each, period)), key=lambda c: c[0]
        )
        # History may be compressed. A value that it has left out is no reading, and not an equal one.
        sparse = {
            each.signal.key: self._spacings[each.signal.key] for each in self._held if self._is_sparse(each)
        }
        gaps = {**self._after.gaps, **{key: spacing / period for key, spacing in sparse.items() if spacing}}
        held: dict[str, Reading] = {}
        place = 0
        for index in count(1):
            time = round(self._start + index * period, 6)
            if time > self._after.time - period / 2:
                return
            while place < len(changes) and changes[place][0] <= time:
                since, key, value = changes[place]
                place += 1
                held.pop(key, None)
                if value is not None and not (key in sparse and since <= self._start):
                    held[key] = value
            while holes and holes[0][1] <= time + period / 2:
                holes.popleft()
            if (holes and holes[0][0] < time - period / 2) or not (held or sparse):
                self._is_broken = True
            else:
                yield self.complete(Sample(time, dict(held), self._after.received, gaps=gaps))
            for key in sparse:
                held.pop(key, None)

    def complete(self, sample: Sample) -> Sample:
        """Adds the results that are due. Once `samples` has ended, call it for the one after the outage."""
        readings, backdated = dict(sample.readings), list(sample.backdated)
        while self._unplaced and self._unplaced[0][0] <= sample.time + self._period / 2:
            time, key, value = result = self._unplaced.popleft()
            if time < sample.time - self._period:
                backdated.append(result)
            else:
                readings[key] = value
        is_broken, self._is_broken = self._is_broken, False
        return sample._replace(readings=readings, backdated=tuple(backdated), after_outage=is_broken)

    def _with_first_value(self, past: TagHistory) -> TagHistory:
        """A tag that has not changed since before the outage may have left the server's history."""
        if not past.records and past.present and past.present[0] <= self._start:
            return past._replace(records=[past.present])
        return past

    def _is_complete(self, past: TagHistory) -> bool:
        if not past.records or past.records[0][0] > self._start + SAME_STAMP:
            return False
        (recorded_at, recorded), (since, value) = past.records[-1], past.present or past.records[-1]
        margin = self._shortest_hole
        return value == recorded or not recorded_at + margin < since < self._after.time - margin

    def _is_sparse(self, past: TagHistory) -> bool:
        if past.signal.kind != "sensor" or past.signal.deadband:
            return False
        if spacing := self._spacings[past.signal.key]:
            return spacing > _SPARSE * self._period
        return len({self._after.readings.get(past.signal.key), *(value for _, value in past.records)}) > 1

    def _holes(self) -> Iterator[tuple[float, float]]:
        """Where no tag has a record, and a sensor has moved meanwhile: the server was not recording."""
        sensors = [each for each in self._held if each.signal.kind == "sensor" and not each.signal.deadband]
        times = {time for each in self._held for time, _ in each.records if time > self._start}
        for low, high in pairwise(sorted({self._start, *times, self._after.time})):
            if high - low > self._shortest_hole and any(
                self._moves(each, low) for each in sensors or self._held
            ):
                yield low, high

    def _moves(self, past: TagHistory, time: float) -> bool:
        records, place = past.records, bisect_right(past.records, time + SAME_STAMP, key=lambda each: each[0])
        later = records[place][1] if place < len(records) else self._after.readings.get(past.signal.key)
        return later != records[place - 1][1]

    def _results_of(self, past: TagHistory, server_start: float) -> Iterator[Result]:
        """The record before the outage has counted already. So may the next, by another server's stamps."""
        seen_at, last = past.counted or (inf, None)
        held = last
        for time, value in past.records:
            if value is None or abs(time - server_start) < STARTING:
                seen_at = inf
                continue
            is_repeat = is_between_results(time - seen_at, past.signal.every, self._period)
            is_new = is_repeat if value == held else value != last
            if is_new and time > self._start + SAME_STAMP:
                yield time, past.signal.key, value
                last = None
            held, seen_at = value, time


def _spacing_of(records: Sequence[Record], start: float) -> float:
    """The usual time between them, or 0 if they are too few to tell."""
    spacings = [later - time for (time, _), (later, _) in pairwise(records) if time >= start]
    return median(spacings) if len(spacings) > 1 else 0.0


def _changes_of(past: TagHistory, period: float) -> Iterator[tuple[float, str, Reading | None]]:
    """Each from the time at which it is the nearest value."""
    before = -inf
    for time, value in past.records:
        yield time - min(period, time - before) / 2, past.signal.key, value
        before = time
