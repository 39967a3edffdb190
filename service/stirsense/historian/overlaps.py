"""Finds readings of two vessels, or of two runs, that would be merged into one sensor."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.historian.conversion import ANY_TABLE
from stirsense.historian.sorting import ROW, Entries
from stirsense.historian.stash import StashedSheet
from stirsense.historian.unused.groupings import CURE
from stirsense.historian.wanted import Want

_Pieces = Callable[[StashedSheet], Iterator[tuple[int, Entries]]]
_ROWS_A_STRETCH, _MOST_STRETCHES = 5, 1000  # with shorter ones, or more, the rows are just in no order
_LATE_ADDITIONS = 2  # so few readings may have been added later


class _Series(NamedTuple):
    """The readings of one channel in one run, as one table gives them."""

    sheet: StashedSheet
    table: int
    channel: int
    run: int
    stretch: int = 0
    """How often its time has started again."""

    @property
    def want(self) -> Want:
        return self.sheet.sheet.wanted.wants[self.channel]


class _Overlap(NamedTuple):
    one: _Series
    other: _Series
    start: float
    end: float


_Readings = Iterator[tuple[_Series, Entries]]


def check_apart(sheets: Sequence[StashedSheet], pieces_of: _Pieces) -> None:
    """Tables may follow each other in time, or repeat each other. `sheets` are those of one file."""
    if sum(each.sheet.table_count for each in sheets) < 2:
        return
    if not (conflict := _first_conflict(lambda: _by_table(sheets, pieces_of), fewest=0)):
        return
    one, other = conflict.one, conflict.other
    if one.sheet is other.sheet:
        raise StirsenseError(
            f"{one.sheet.name}: the tables at lines {min(one.table, other.table)} and "
            f"{max(one.table, other.table)} {_problem(one)}; keep one, or give their columns different names"
        )
    raise StirsenseError(
        f"{one.sheet.name} and sheet {other.sheet.sheet.titles[0]!r} {_problem(one)}; choose one with "
        "--sheet, or name each with --sheet if they belong together"
    )


def doubts_about_merging(sheets: Sequence[StashedSheet], pieces_of: _Pieces) -> list[str]:
    """Two files, or a table whose time starts again, may be of two vessels but need not be."""
    providers = Counter(channel for each in sheets for channel in each.channels)
    doubtful = [
        each for each in sheets if _is_in_stretches(each) or any(providers[k] > 1 for k in each.channels)
    ]
    if not (
        conflict := _first_conflict(lambda: _by_stretch(_by_table(doubtful, pieces_of)), _LATE_ADDITIONS + 1)
    ):
        return []
    one, other = conflict.one, conflict.other
    if one.sheet is other.sheet:
        return [f"Warning: parts of {one.sheet.name} {_problem(one)}, and were merged; {CURE}"]
    twice = "; a result that is in both may count twice" if one.want.sampled else ""
    return [f"Warning: {one.sheet.name} and {other.sheet.name} {_problem(one)}, and were merged{twice}"]


def _problem(series: _Series) -> str:
    return f"have different readings of {series.want.key} over the same time, as of two vessels or two runs"


def _by_table(sheets: Sequence[StashedSheet], pieces_of: _Pieces) -> _Readings:
    for sheet in sheets:
        for table, entries in pieces_of(sheet):
            good = entries.where((entries.channels != ROW) & np.isfinite(entries.values))
            keys = (good.runs.astype(np.int64) << 16) + good.channels
            for key in np.unique(keys).tolist() if table != ANY_TABLE else ():
                yield _Series(sheet, table, key & 0xFFFF, key >> 16), good.where(keys == key)


def _is_in_stretches(sheet: StashedSheet) -> bool:
    return 0 < sheet.steps_back <= min(sheet.rows / _ROWS_A_STRETCH, _MOST_STRETCHES)


def _by_stretch(readings: _Readings) -> _Readings:
    reached: dict[_Series, tuple[float, int]] = {}
    for series, entries in readings:
        last, stretch = reached.get(series, (-np.inf, 0))
        stretches = stretch + np.cumsum(np.diff(entries.times, prepend=last) < 0)
        stretches *= _is_in_stretches(series.sheet)
        reached[series] = entries.times[-1], stretches[-1]
        for each in np.unique(stretches).tolist():
            yield series._replace(stretch=each), entries.where(stretches == each)


def _first_conflict(readings: Callable[[], _Readings], fewest: int) -> _Overlap | None:
    """Of the overlaps in which each side has at least `fewest` readings, one where they differ."""
    spans: dict[_Series, tuple[float, float]] = {}
    for series, entries in readings():
        first, last = spans.get(series, (np.inf, -np.inf))
        spans[series] = min(first, entries.times.min()), max(last, entries.times.max())
    if not (overlaps := _overlaps(spans)):
        return None
    # For each overlap and each of its two tables: the count and the sum of the readings in it.
    totals = {each: np.zeros((2, 2)) for group in overlaps.values() for each in group}
    for series, entries in readings():
        for each in overlaps.get(series, ()):
            within = entries.values[(entries.times >= each.start) & (entries.times <= each.end)]
            totals[each][int(series == each.other)] += len(within), within.sum()
    for overlap, (one, other) in totals.items():
        if min(one[0], other[0]) >= fewest and not np.allclose(one, other, rtol=1e-9, atol=0):
            return overlap
    return None


def _overlaps(spans: dict[_Series, tuple[float, float]]) -> dict[_Series, list[_Overlap]]:
    """Those that cover most of the shorter table: exports that follow each other may share some rows."""
    found: dict[_Series, list[_Overlap]] = {}
    furthest: dict[tuple[int, int], _Series] = {}
    for series, (start, last) in sorted(spans.items(), key=lambda each: each[1]):
        other = furthest.setdefault((series.channel, series.run), series)
        earlier, end = spans[other][0], min(last, spans[other][1])
        if other != series and end - start > min(last - start, spans[other][1] - earlier) / 2:
            for each in (other, series):
                found.setdefault(each, []).append(_Overlap(other, series, start, end))
        if last > spans[other][1]:
            furthest[series.channel, series.run] = series
    return found
