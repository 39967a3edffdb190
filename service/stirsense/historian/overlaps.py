"""Stops two sheets or blocks of one file from being merged into one sensor, as those of two vessels."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.historian.conversion import ANY_TABLE
from stirsense.historian.sorting import ROW, Entries
from stirsense.historian.stash import StashedSheet

_Pieces = Callable[[StashedSheet], Iterator[tuple[int, Entries]]]


class _Series(NamedTuple):
    """The readings of one channel in one run, as one table gives them."""

    sheet: StashedSheet
    table: int
    channel: int
    run: int


class _Overlap(NamedTuple):
    one: _Series
    other: _Series
    start: float
    end: float


def check_apart(sheets: Sequence[StashedSheet], pieces_of: _Pieces) -> None:
    """Tables may follow each other in time, or repeat each other. `sheets` are those of one file."""
    if sum(each.sheet.table_count for each in sheets) < 2:
        return

    def readings() -> Iterator[tuple[_Series, Entries]]:
        for sheet in sheets:
            for table, entries in pieces_of(sheet):
                good = entries.where((entries.channels != ROW) & np.isfinite(entries.values))
                keys = (good.runs.astype(np.int64) << 16) + good.channels
                for key in np.unique(keys).tolist() if table != ANY_TABLE else ():
                    yield _Series(sheet, table, key & 0xFFFF, key >> 16), good.where(keys == key)

    spans: dict[_Series, tuple[float, float]] = {}
    for series, entries in readings():
        first, last = spans.get(series, (np.inf, -np.inf))
        spans[series] = min(first, entries.times.min()), max(last, entries.times.max())
    if not (overlaps := _overlaps(spans)):
        return
    # For each overlap and each of its two tables: the count and the sum of the readings in it.
    totals = {each: np.zeros((2, 2)) for group in overlaps.values() for each in group}
    for series, entries in readings():
        for each in overlaps.get(series, ()):
            within = entries.values[(entries.times >= each.start) & (entries.times <= each.end)]
            totals[each][int(series == each.other)] += len(within), within.sum()
    for overlap, (one, other) in totals.items():
        if not np.allclose(one, other, rtol=1e-9, atol=0):
            raise _merged(overlap.one, overlap.other)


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


def _merged(one: _Series, other: _Series) -> StirsenseError:
    key = one.sheet.sheet.wanted.wants[one.channel].key
    problem = f"have different readings of {key} over the same time, as of two vessels or two runs"
    if one.sheet is other.sheet:
        return StirsenseError(
            f"{one.sheet.name}: the tables at lines {min(one.table, other.table)} and "
            f"{max(one.table, other.table)} {problem}; keep one, or give their columns different names"
        )
    return StirsenseError(
        f"{one.sheet.name} and sheet {other.sheet.sheet.titles[0]!r} {problem}; choose one with --sheet, or "
        "name each with --sheet if they belong together"
    )
