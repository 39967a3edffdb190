"""Chooses a span of time and some runs from a recording."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from stirsense.config.unit import RUN
from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.merging import Chunk
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import quoted
from stirsense.historian.times.dates import split_stamp
from stirsense.historian.values.batch_ids import batch_id
from stirsense.historian.vocabulary import SECONDS_IN

_ELAPSED = re.compile(r"\s*(-?\d+\.?\d*(?:e[+-]?\d+)?|\.\d+) ?([a-z]*)\s*")


def read_moment(option: str, text: str, options: ReadOptions, to_end: bool = False) -> float:
    """With `to_end`, a date alone stands for the end of that day."""
    order = options.date_order
    day, ticks = split_stamp(text) or (None, 0)
    is_clear = day and day.fields and not day.unknown_zone and (order or day.dotted or not day.order_unknown)
    if not day or not is_clear or (number := day.number(order or "dmy")) is None:
        raise StirsenseError(
            f'{option}: write a date like 2026-01-05 or "2026-01-05 10:00", not {quoted(text)}'
        )
    ticks = ticks or (86_399_999_999 if to_end and ":" not in text else 0)
    clock = datetime(1970, 1, 1) + timedelta(number, microseconds=ticks)
    if day.offset is not None:
        return clock.replace(tzinfo=UTC).timestamp() - day.offset
    return clock.replace(tzinfo=options.zone or UTC).timestamp()


class Selection:
    """`units` are the seconds in the unit of each time column that holds numbers."""

    def __init__(self, options: ReadOptions, has_dates: bool, units: set[float], runs: Sequence[str]) -> None:
        def limit(option: str, text: str | None, default: float) -> float:
            if text is None:
                return default
            number = _ELAPSED.fullmatch(text)
            if has_dates and not (number and not number[2] and float(number[1]) > 1e9 and len(units) == 1):
                return read_moment(option, text, options, to_end=default > 0)
            if number and (number[2] in SECONDS_IN or (not number[2] and len(units) == 1)):
                return round(float(number[1]) * (SECONDS_IN.get(number[2]) or min(units)), 6)
            if not number and (stamp := split_stamp(text)) and not stamp[0].fields:
                return stamp[1] / 1e6
            raise StirsenseError(
                f"{option}: the files have no dates, so write it like 90min, not {quoted(text)}"
            )

        self._start, self._end = limit("--start", options.start, -np.inf), limit("--end", options.end, np.inf)
        if self._start > self._end:
            raise StirsenseError("--start is after --end")
        self._has_ids = bool(runs)
        self._runs = {batch_id(each) for each in options.runs}
        if self._runs and not runs:
            raise StirsenseError(
                "--runs needs a batch id, from the column that run.id names; else use --start and --end"
            )
        for name in sorted(self._runs - {*runs}):
            raise StirsenseError(f"--runs: there is no run {quoted(name)}{suggestion(name, runs)}")
        self.is_everything = options.start is None and options.end is None and not self._runs
        self.cut_runs: dict[str, None] = {}
        """Those whose first rows are left out. Complete once `of` has been through."""

    def of(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        last_seen, last_kept, was_kept = None, None, True
        for chunk in chunks:
            kept = (chunk.own_times >= self._start) & (chunk.own_times <= self._end)
            if self._has_ids and not self.is_everything:
                ids = chunk.readings[RUN]
                for row, name in enumerate(ids.tolist()):
                    kept[row] &= not self._runs or name in self._runs
                    if kept[row] and not was_kept and name:
                        if name == last_seen:
                            self.cut_runs[name] = None
                        elif name == last_kept:
                            ids[row] = ""  # an id that is used again is another run
                    last_seen, was_kept, last_kept = name, kept[row], name if kept[row] else last_kept
            if kept.all():
                yield chunk
            elif kept.any():
                readings = {key: each[kept] for key, each in chunk.readings.items()}
                yield Chunk(chunk.times[kept], readings, chunk.cell_count, chunk.own_times[kept])
