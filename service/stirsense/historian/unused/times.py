"""Compares the time that is read with any other that the same rows give."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.historian.layouts.plan import TimeColumns, Unused
from stirsense.historian.layouts.time_columns import is_when_taken
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.sheets import Row
from stirsense.historian.sorting import Floats
from stirsense.historian.times.clock_changes import utc_offsets
from stirsense.historian.times.stamps import UNIT_NAMES, TimeStyle
from stirsense.historian.vocabulary import SECONDS_IN, is_plain_time, words
from stirsense.wording import duration

_ELAPSED = {*SECONDS_IN, "time", "day", "age", "eft"}
_ELAPSED |= {"batch", "culture", "cultivation", "fermentation", "process"}
_FIRST_ROWS = 100
_SAME_MOMENT = 60.0  # seconds; a server's stamp may be so much later than the source's
_SAME_PACE = 2.5  # coarse stamps make steps uneven, but the nearest two units are 24 times apart


class _Column(NamedTuple):
    seconds: Floats
    is_dated: bool
    is_local: bool
    lacks_unit: bool

    @property
    def resolution(self) -> float:
        known = self.seconds[np.isfinite(self.seconds)]
        return next((step for step in (86400.0, 60.0, 1.0) if not (known % step).any()), 0.0)


class _Doubt(NamedTuple):
    text: str
    stops: bool = False


class OtherTimes:
    def __init__(self) -> None:
        self._samples: dict[tuple[TimeColumns, TimeColumns], list[list[str]]] = {}
        self._zones: dict[str, str] = {}

    def observe(self, unused: Unused, rows: list[Row]) -> None:
        self._zones.update(unused.zones)
        for used, other in unused.times:
            sample, needed = self._samples.setdefault((used, other), []), used.columns | other.columns
            if len(sample) >= _FIRST_ROWS and not _differ(other, rows[-1][1], sample[-1]):
                continue
            for _, cells in rows:
                if len(sample) >= 2 * _FIRST_ROWS:
                    break
                # After the first rows, only those where both move, since one may be much coarser.
                moving = [used] if len(sample) < _FIRST_ROWS else [used, other]
                if not sample or all(_differ(each, cells, sample[-1]) for each in moving):
                    sample.append([cells[k] if k in needed else "" for k in range(max(needed) + 1)])

    def instead_of(self, time: TimeColumns) -> list[str]:
        return [other.option for used, other in self._samples if used == time and not other.parts]

    def doubts(self, name: str, order: str, options: ReadOptions) -> Iterator[str]:
        """Raises if another column shows the unit of the times to be wrong."""
        for (used, other), rows in self._samples.items():
            ours = _read(used, rows, [order], options.time_unit, options)
            # The order of day and month is settled only for the columns that are read.
            theirs = _read(other, rows, ["dmy", "mdy"], None, options)
            found = [_compare(used, one, other, each) for one in ours for each in theirs]
            if found and None not in found:
                doubt = max(filter(None, found), key=lambda each: each.stops)
                if doubt.stops:
                    raise StirsenseError(f"{name}: {doubt.text}")
                yield doubt.text

    def doubts_about_zones(self, has_zone: bool) -> Iterator[str]:
        for label, cell in self._zones.items():
            is_half_of_day = cell.strip().replace(".", "").casefold() in ("am", "pm")
            if is_half_of_day or not has_zone:
                cure = "move it next to the clock" if is_half_of_day else "give --timezone"
                yield f"{quoted(cell)} in {quoted(label)} is not read; if it belongs to the time, {cure}"


def _differ(time: TimeColumns, one: list[str], other: list[str]) -> bool:
    return any(one[k] != other[k] for k in time.columns)


def _read(
    time: TimeColumns, rows: list[list[str]], orders: list[str], unit: str | None, options: ReadOptions
) -> list[_Column]:
    """In each of the `orders` that makes the most sense of it."""
    found, lines = [], list(range(len(rows)))
    for order in orders:
        style = TimeStyle(time._replace(date_beside=None), SheetReport(""), options.time_format)
        try:
            raw = style.observe(rows, lines)
            style.numbers.mark = "," if style.numbers.proven == {","} else "."
            style.settle(order, unit, has_zone=True)
            times = style.read(raw, lines)
        except StirsenseError:
            continue
        seconds = times.seconds - utc_offsets(times, options.zone) if options.zone else times.seconds
        is_dated = style.is_date or style.is_unix
        lacks_unit = style.unit is not None and not is_dated and not style.has_stated_unit
        found.append(_Column(seconds, is_dated, bool(times.local[np.isfinite(seconds)].any()), lacks_unit))
    counts = [int(np.isfinite(each.seconds).sum()) for each in found]
    return [each for each, count in zip(found, counts, strict=True) if 0 < count == max(counts)]


def _compare(used: TimeColumns, ours: _Column, other: TimeColumns, theirs: _Column) -> _Doubt | None:
    both = np.isfinite(ours.seconds) & np.isfinite(theirs.seconds)
    if theirs.lacks_unit or not both.any():
        return None
    ours, theirs = (each._replace(seconds=each.seconds[both]) for each in (ours, theirs))
    if ours.is_dated and theirs.is_dated:
        return None if used.is_stated else _compare_moments(used, ours, other, theirs)
    # WinCC's "Time_ms" is in millionths of a day.
    is_fine = other.numeric and (other.seconds_per_unit or 1) < 1
    return (
        None if ours.is_dated and (is_fine or not other.numeric) else _compare_pace(used, ours, other, theirs)
    )


def _compare_pace(used: TimeColumns, ours: _Column, other: TimeColumns, theirs: _Column) -> _Doubt | None:
    changes = np.diff(theirs.seconds, prepend=np.inf) != 0
    steps, their_steps = np.diff(ours.seconds[changes]), np.diff(theirs.seconds[changes])
    # At the start of a run, one may go back while the other goes on.
    alike = steps * their_steps > 0
    if not alike.any() or alike.mean() < 0.7:
        return None
    steps, their_steps = np.abs(steps[alike]), np.abs(their_steps[alike])
    span, their_span, ratio = steps.sum(), their_steps.sum(), float(np.median(their_steps / steps))
    is_coarse = theirs.is_dated or not other.numeric or other.seconds_per_unit == 86400
    slack = theirs.resolution if is_coarse else 0.0
    if ours.is_dated and ours.resolution >= span:
        return None
    is_faster = ratio > _SAME_PACE and their_span - slack > _SAME_PACE * span
    is_slower = ratio < 1 / _SAME_PACE and _SAME_PACE * (their_span + slack) < span
    ratios = [ratio, their_span / span]
    units = [u for u in ("ms", "min", "h", "d") if np.isclose(ratios, SECONDS_IN[u], rtol=0.1, atol=0).any()]
    if ours.lacks_unit and units and (is_faster or is_slower):
        instead = "" if other.parts else f"--time-column {other.option} or "
        return _Doubt(
            f"{quoted(used.label)} states no unit, and by {quoted(other.label)} it is not in seconds but in "
            f"{UNIT_NAMES[SECONDS_IN[units[0]]]}; give {instead}--time-unit {units[0]}",
            stops=True,
        )
    # "Batch started" and "Residence time (h)" need not keep pace.
    is_elapsed = is_plain_time(other.label) or {*words(other.label)} <= _ELAPSED
    is_of_rows = is_elapsed or (not other.numeric and changes[:_FIRST_ROWS].mean() > 0.5)
    if (is_faster or is_slower) and is_of_rows and (ours.lacks_unit or not used.is_stated):
        return _Doubt(
            f"rows that are {duration(span)} apart by {quoted(used.label)}, which is read, are "
            f"{duration(their_span)} apart by {quoted(other.label)}; choose with --time-column"
            + ", or give --time-unit"
            * ours.lacks_unit
        )
    return None


def _compare_moments(used: TimeColumns, ours: _Column, other: TimeColumns, theirs: _Column) -> _Doubt | None:
    ahead = ours.seconds - theirs.seconds
    coarse = max(ours.resolution, theirs.resolution)
    slack = coarse if coarse == 86400 else _SAME_MOMENT
    is_of_rows = len(ahead) == 1 or np.mean(np.diff(theirs.seconds[:_FIRST_ROWS]) != 0) > 0.5
    if not is_of_rows or np.mean(np.abs(ahead) > slack) < 0.25:
        return None
    offset = round(float(np.median(ahead)) / 900) * 900
    is_zone = 0 < abs(offset) <= 14 * 3600 and np.mean(np.abs(ahead - offset) <= slack) >= 0.5
    if is_zone and ours.is_local and not theirs.is_local:
        return _Doubt(
            f"{quoted(used.label)} is read as {duration(abs(offset))} {'later' if offset > 0 else 'earlier'} "
            f"than {quoted(other.label)}, which has a zone; give --time-column {other.option}, or the right "
            "--timezone"
        )
    if (is_zone and theirs.is_local and not ours.is_local) or (
        is_when_taken(used) and not is_when_taken(other)
    ):
        return None
    return _Doubt(
        f"the time is read from {quoted(used.label)}, but {quoted(other.label)} differs from it by up to "
        f"{duration(np.abs(ahead).max())}; choose with --time-column"
    )
