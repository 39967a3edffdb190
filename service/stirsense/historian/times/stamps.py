"""Turns a time column into seconds: dates in either order, times of day, and numbers in any unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.errors import StirsenseError
from stirsense.historian.layouts.plan import TimeColumns
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.sorting import Floats
from stirsense.historian.times.dates import CUT_BY_SPREADSHEET, DAY, MICROSECONDS, Day, split_stamp
from stirsense.historian.times.formats import fits_format, in_iso
from stirsense.historian.times.joining import Joiner
from stirsense.historian.times.serials import SERIALS, serial_seconds, serial_text
from stirsense.historian.values.numbers import NumberStyle
from stirsense.historian.vocabulary import SECONDS_IN, words
from stirsense.wording import counted, duration

_BLANK, _UNREADABLE = -1, -2
_MOST_DAYS = 500_000
_PACKED = re.compile(r"\s*(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d(\.?\d+)?)?)?\s*")
_NO_YEAR = re.compile(
    r"\s*(\d\d?[./-]\d\d?\.?|\d\d?[ .-]*[^\W\d]{3,9}\.?|[^\W\d]{3,9}[ .-]+\d\d?)(,? +\d\d?[:hu.]\d\d.*)?\s*"
)
_SINCE_A_START = {"elapsed", "since", "duration"}
_LATEST = 2e11  # seconds; beyond the year 8000
_UNIX_UNITS = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))
UNIT_NAMES = {1e-9: "nanoseconds", 1e-6: "microseconds", 1e-3: "milliseconds"}
UNIT_NAMES |= {1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}


class RawTimes(NamedTuple):
    cells: Sequence[str] | None
    """Kept for a column of numbers."""
    days: NDArray[np.int64]
    """Indexes into `TimeStyle.days`."""
    clocks: NDArray[np.int64]


class Times(NamedTuple):
    seconds: Floats
    """NaN for a row without a time."""
    local: NDArray[np.bool_]
    """Where it is a wall clock's reading, still to be brought to UTC."""
    blank: NDArray[np.bool_]


@dataclass
class _FirstSeen:
    index: int
    line: int
    cell: str


class TimeStyle:
    """How one time column is written. `observe` sees all of it, `settle` decides, `read` converts."""

    def __init__(self, columns: TimeColumns, report: SheetReport, form: str | None = None) -> None:
        self.columns = columns
        self.form = form
        """The stated format, unless this column turns out not to be in it."""
        self.has_stated_unit = False
        self.numbers = NumberStyle(columns.label)
        self.days: dict[Day, _FirstSeen] = {}
        self.is_date = False
        self.seen = self.unread = 0
        self.first_unread = (0, "")
        self._report = report
        self._numeric = columns.numeric
        self._first_cells: list[str] = []
        self._joiner = Joiner(columns, report.name)
        self.is_unix = False
        self._unit = 1.0
        self._is_serial = False
        self._midnights = self._offsets = np.zeros(0)
        self._last_clock: tuple[int, int] | None = None
        self._first_line = self._lines_a_row = 0

    def observe(self, rows: list[list[str]], lines: list[int]) -> RawTimes:
        is_counted = self.columns.counts_rows
        cells = self._row_numbers(lines) if is_counted else self._joiner.join(rows, lines, self.form)
        if not self._first_cells:
            self._first_cells = [cell for cell in cells[:1000] if cell.strip()]
            packed = sum(bool(_PACKED.fullmatch(cell)) for cell in self._first_cells)
            if self._numeric and 2 * packed > len(self._first_cells):
                self._numeric = bool(self.columns.seconds_per_unit) or not self._looks_packed()
            if self._first_cells:
                self.form = self.form if fits_format(self._first_cells, self.form) else None
                self._numeric &= not self.form
        if self._numeric:
            self.numbers.observe(cells, lines)
            return RawTimes(cells, np.zeros(0, np.int64), np.zeros(0, np.int64))
        days, ticks = np.array(list(map(self._split, cells, lines)), np.int64).T
        if (column := self.columns.milliseconds) is not None:
            fine = np.nan_to_num(NumberStyle("").read([row[column] for row in rows], lines))
            usable = (fine >= 0) & (fine < 1000) & (ticks % MICROSECONDS == 0)
            ticks = ticks + np.where(usable, fine * 1000, 0).astype(np.int64)
        return RawTimes(None, days, ticks)

    @property
    def example(self) -> str:
        return "".join(self._first_cells[:1])

    @property
    def unit(self) -> float | None:
        """In seconds, for a column of numbers that are not a spreadsheet's dates."""
        return self._unit if self._numeric and not self._is_serial else None

    @property
    def is_local(self) -> bool:
        """Whether it has a wall clock's readings, once it is settled."""
        return self._is_serial or bool(np.isnan(self._offsets[:-2]).any())

    def _row_numbers(self, lines: list[int]) -> list[str]:
        """By their lines, so that a row which is empty or skipped keeps its time."""
        if not self._lines_a_row:
            is_double_spaced = len(lines) > 1 and bool((np.diff(lines) == 2).all())
            self._first_line, self._lines_a_row = lines[0], 1 + is_double_spaced
        return [str((line - self._first_line) // self._lines_a_row) for line in lines]

    def _looks_packed(self) -> bool:
        """Eight digits may as well be seconds since some start, unless the header speaks of dates."""
        return len(self._first_cells[0].strip()) > 8 or "date" in words(self.columns.label)

    def _split(self, cell: str, line: int) -> tuple[int, int]:
        stamp = split_stamp(in_iso(cell, self.form) or "" if self.form else cell)
        if stamp is None and not self.form and re.fullmatch(r"\s*[3-6]\d{4}([.,]\d+)?\s*", cell):
            stamp = split_stamp(serial_text(float(cell.replace(",", "."))))
        if stamp is None:
            if not cell.strip():
                return _BLANK, 0
            if CUT_BY_SPREADSHEET.fullmatch(cell):
                raise StirsenseError(
                    f"{self._report.name}, line {line}: {quoted(cell)} has lost its date and hour, as when a "
                    "spreadsheet saves a CSV; use the first export, or format the column as yyyy-mm-dd "
                    "hh:mm:ss.000"
                )
            self.note_unread(line, cell)
            return _UNREADABLE, 0
        if not (first_seen := self.days.get(stamp[0])):
            if len(self.days) >= _MOST_DAYS:
                raise StirsenseError(
                    f"{self._report.name}, line {line}: a file may have {_MOST_DAYS:,} different days"
                )
            first_seen = self.days[stamp[0]] = _FirstSeen(len(self.days), line, cell)
        return first_seen.index, stamp[1]

    def note_unread(self, line: int, cell: str, count: int = 1) -> None:
        self.first_unread = self.first_unread if self.unread else (line, cell)
        self.unread += count
        self._report.skip(
            "row", "the time cannot be read" if cell else "readings without a time", line, cell, count
        )

    def settle(self, order: str, time_unit: str | None, has_zone: bool) -> None:
        if self.columns.counts_rows:
            self._unit = self.columns.seconds_per_unit or 1.0
            self._report.state(f"no time column, so rows {duration(self._unit)} apart")
            return
        if self._numeric:
            self._settle_unit(time_unit)
            return
        numbers = {day: day.number(order) for day in self.days if day.fields}
        self.is_date = bool(numbers)
        # 25:30 may be hours since a start, but 08:30 may as well be a time of day.
        self.has_stated_unit = time_unit == "h" or not _SINCE_A_START.isdisjoint(words(self.columns.label))
        # A source that has no time writes its epoch, such as 1970-01-01.
        earliest = 365 if any(each and each > 365 for each in numbers.values()) else -(10**6)
        midnights, offsets = [], []
        for day, first_seen in self.days.items():
            number = numbers.get(day) if self.is_date else 0
            midnights.append(np.nan if number is None or number < earliest else number * DAY)
            offset = self.columns.offset if day.offset is None else day.offset
            offsets.append(np.nan if offset is None else offset * MICROSECONDS)
            in_header = self.columns.unknown_zone if self.is_date and day.offset is None else ""
            if not has_zone and (where := first_seen.cell if day.unknown_zone else in_header):
                raise StirsenseError(
                    f"{self._report.name}, line {first_seen.line}: the time zone in {quoted(where)} is "
                    "unknown or has several meanings; name it with --timezone, like --timezone "
                    "America/Chicago"
                )
        # Two more places, for _UNREADABLE and _BLANK.
        self._midnights, self._offsets = (np.array([*each, np.nan, np.nan]) for each in (midnights, offsets))
        self._report.state(f"{'dates' if self.is_date else 'times of day'} in {quoted(self.columns.label)}")

    def _settle_unit(self, time_unit: str | None) -> None:
        stated, given = self.columns.seconds_per_unit, SECONDS_IN[time_unit] if time_unit else None
        self.has_stated_unit = bool(stated or given)
        if stated and given and stated != given:
            raise StirsenseError(
                f"{self._report.name}: its header says that {quoted(self.columns.label)} is in "
                f"{UNIT_NAMES[stated]}, but --time-unit says {UNIT_NAMES[given]}; leave the option out, or "
                "mend the header"
            )
        values = self.numbers.read(self._first_cells, range(len(self._first_cells)))
        values = np.unique(values[np.isfinite(values)])
        usual = float(np.median(values)) if len(values) else 0.0
        if given and usual * given > _LATEST:  # Unix time; the option is meant for another file
            given = None
        self._unit = stated or given or next((unit for least, unit in _UNIX_UNITS if usual >= least), 1.0)
        in_range = len(values) and SERIALS[0] <= values[len(values) // 100] and usual < SERIALS[1]
        if in_range and (stated or given) in (None, 86400.0):
            self._is_serial = self._unit == 86400.0 or self._counts_days(values)
        self.is_date = self._is_serial
        self.is_unix = usual * self._unit > 1e9
        what = "a spreadsheet's dates" if self._is_serial else UNIT_NAMES[self._unit]
        self._report.state(f"{what} in {quoted(self.columns.label)}")

    def _counts_days(self, values: Floats) -> bool:
        """Around 46,000, a number is a spreadsheet's date or a second of the afternoon."""
        if "date" in words(self.columns.label):
            return True
        # Thirds of a second fit as well as eight hours do.
        if len(values) < 2 or _are_whole(values * 1000, 1e-4) or _are_whole(values * 3, 1e-4):
            return False
        step = np.median(np.diff(values))
        if step < 1e-3 or _are_whole(values * 864000, 1e-3) or _are_whole(values * 1440, 0.008):
            return True
        if step < 0.1:
            raise StirsenseError(
                f"{self._report.name}: {quoted(self._first_cells[0])} in {quoted(self.columns.label)} may be "
                "seconds or a spreadsheet's date; say which with --time-unit s or --time-unit d"
            )
        return False

    def read(self, raw: RawTimes, lines: list[int], new_runs: NDArray[np.bool_] | bool = False) -> Times:
        """A clock without a date may start again at each of the `new_runs`."""
        if raw.cells is not None:
            blank = np.array([not cell.strip() for cell in raw.cells])
            times = Times(self._read_numbers(raw.cells, lines), np.full(len(lines), self._is_serial), blank)
        else:
            clocks = raw.clocks if self.is_date else self._past_midnight(raw, lines, new_runs)
            offsets = self._offsets[raw.days]
            # Whole microseconds, divided once: the same float as the instant written in Unix seconds.
            ticks = self._midnights[raw.days] + clocks - (np.nan_to_num(offsets) if self.is_date else 0)
            times = Times(ticks / MICROSECONDS, np.isnan(offsets) & self.is_date, raw.days == _BLANK)
            if len(lost := np.flatnonzero(np.isnan(ticks) & (raw.days >= 0))):
                example = next(each.cell for each in self.days.values() if each.index == raw.days[lost[0]])
                self.note_unread(lines[lost[0]], example, len(lost))
        self.seen += int(np.isfinite(times.seconds).sum())
        return times

    def _read_numbers(self, cells: Sequence[str], lines: list[int]) -> Floats:
        values = self.numbers.read(cells, lines)
        if self._is_serial:
            values = serial_seconds(values)
        elif self._unit == 1e-9:
            values = np.round(values / 1000) / MICROSECONDS
        elif self._unit != 1:
            values = np.round(values * round(self._unit * MICROSECONDS)) / MICROSECONDS
        values[(np.abs(values) > _LATEST) | (self.is_unix & (values < 365 * 86400))] = np.nan
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if cells[index].strip():
                self.note_unread(lines[index], cells[index])
        return values

    def _past_midnight(
        self, raw: RawTimes, lines: list[int], new_runs: NDArray[np.bool_] | bool
    ) -> NDArray[np.int64]:
        """Times of day alone go on into the next day when they fall from evening to morning."""
        timed = np.flatnonzero(raw.days >= 0)
        clocks = raw.clocks.copy()
        if len(timed):
            last, days = self._last_clock or (clocks[timed[0]], 0)
            steps = np.diff(clocks[timed], prepend=last)
            restarts = np.broadcast_to(new_runs, len(clocks))[timed] & (steps < 0)
            steps[restarts] = 0
            wraps = (steps < -DAY // 2) & (clocks[timed] - steps < DAY)
            if (wraps.any() or (steps > DAY * 0.9).any()) and ((steps < 0) & ~wraps).any():
                raise StirsenseError(
                    f"{self._report.name}, line {lines[timed[np.argmax(steps < 0)]]}: the times have no "
                    "date, are out of order and may pass midnight; export them with their dates"
                )
            passed = days + np.cumsum(wraps)
            passed -= np.maximum.accumulate(passed * restarts)
            self._last_clock = int(clocks[timed[-1]]), int(passed[-1])
            clocks[timed] += passed * DAY
        return clocks

    def check_mostly_read(self, instead: Sequence[str]) -> None:
        """`instead` are the other columns that may serve as the time."""
        if self.unread > max(self.seen / 10, min(self.seen, 5)):
            line, cell = self.first_unread
            raise StirsenseError(
                f"{self._report.name}, line {line}: cannot read {quoted(cell) if cell else 'an empty cell'} "
                f"as a time ({counted(self.unread, 'such row')}); {cure_for_time(cell, instead)}"
            )


def cure_for_time(cell: str, instead: Sequence[str]) -> str:
    cure = "give every row a time, like 2026-01-05 10:00:00 or a number of seconds"
    if _NO_YEAR.fullmatch(cell):
        cure = "a date needs its year, like 2026-01-05 10:00:00"
    elif cell:
        cure += ', or state its spelling, like --time-format "%d/%m/%Y %H:%M"'
    return cure + "".join(f"; or go by --time-column {each}" for each in instead[:3])


def _are_whole(values: Floats, tolerance: float) -> bool:
    return bool((np.abs(values - np.round(values)) <= tolerance).all())
