"""The results that a running service has met, and their score."""

import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from stirsense.scoring.baselines import Baselines
from stirsense.scoring.scores import LabResult, Record, Score

Source = Literal["tag", "hand", "record_only"]


class Entry(NamedTuple):
    """One result and what was expected of it, in model units. The last four are None without an estimate."""

    sensor: str
    time: float
    value: float
    side: float
    source: Source
    expected: float | None = None
    sd: float | None = None
    quality: str | None = None
    run: str | None = None

    @property
    def result(self) -> LabResult:
        return LabResult(self.value, self.side)

    @property
    def record(self) -> Record | None:
        if self.expected is None or self.sd is None:
            return None
        is_good = self.quality == "good"
        return Record(self.sensor, self.time, self.run, self.result, self.expected, self.sd, is_good, {})


def records(entries: Iterable[Entry]) -> Iterator[Record]:
    """Of one sensor's entries, in order of time. No model runs alone here, so there is one baseline."""
    baselines = Baselines()
    for entry in entries:
        if record := entry.record:
            yield record._replace(baselines=baselines.foresee(entry.run, math.nan))
            baselines.learn(entry.run, record.result, math.nan)


def score(scored: Iterable[Record]) -> Score:
    total = Score()
    for record in scored:
        total.add(record)
    return total
