"""Puts together a time that a file spreads over several columns."""

import re

from stirsense.errors import StirsenseError
from stirsense.historian.layouts.plan import TimeColumns
from stirsense.historian.report import quoted
from stirsense.historian.times.formats import fits_format
from stirsense.historian.times.serials import SERIAL_OF_1970, serial_text

DAY_FRACTION = re.compile(r"\s*(0|0[.,]\d+|\d([.,]\d+)?[eE]-\d+)\s*")
_MIDNIGHT = re.compile(r"[ T]+(0?0:00(:00([.,]0+)?)?Z?|12:00(:00)? ?AM)$")
_MINUTES_FIRST = re.compile(r"(?i)(?<![\w:])mm:ss")


class Joiner:
    def __init__(self, columns: TimeColumns, sheet_name: str) -> None:
        self._columns = columns
        self._sheet_name = sheet_name
        self._last_date = ""
        self._last_number = 0.0

    def join(self, rows: list[list[str]], lines: list[int], form: str | None) -> list[str]:
        columns = self._columns
        cells = [row[columns.column] for row in rows]
        if columns.parts and columns.clock is not None:
            days = ("-".join(row[k].strip() for k in (columns.column, *columns.parts)) for row in rows)
            cells = [self._dated(day, row[columns.clock], form) for day, row in zip(days, rows, strict=True)]
        elif columns.parts:
            pattern = "{}-{}-{} {}:{:0>2}:{:0>2}"
            cells = [
                pattern.format(*(row[k].strip() for k in (columns.column, *columns.parts)), 0, 0, 0)
                for row in rows
            ]
        elif columns.clock is not None:
            cells = [
                self._dated(cell, row[columns.clock], form) for cell, row in zip(cells, rows, strict=True)
            ]
        elif columns.date_beside is not None:
            self._check_counts_on(cells, [row[columns.date_beside] for row in rows], lines)
        elif _MINUTES_FIRST.search(columns.label):
            cells = list(map(_with_hours, cells))
        for suffix in columns.suffixes:
            cells = [cell and f"{cell} {row[suffix]}" for cell, row in zip(cells, rows, strict=True)]
        return cells

    def _dated(self, day: str, clock: str, form: str | None) -> str:
        # Reports print the date on its first row only.
        day = self._last_date = day.strip() or self._last_date
        if not (clock := clock.strip()):
            return ""
        if fits_format([f"{day} {clock}"], form):
            return f"{day} {clock}"
        if day.isdecimal() and len(day) == 5:
            day = serial_text(float(day))
        if clock.isdecimal() and len(clock) <= 6:
            clock = "{}{}:{}{}:{}{}".format(*clock.zfill(6))
        elif DAY_FRACTION.fullmatch(clock):
            clock = serial_text(SERIAL_OF_1970 + float(clock.replace(",", ".")))[11:]
        return f"{_MIDNIGHT.sub('', day)} {clock}"

    def _check_counts_on(self, cells: list[str], dates: list[str], lines: list[int]) -> None:
        for cell, day, line in zip(cells, dates, lines, strict=True):
            if re.fullmatch(r"\s*\d{1,6}([.,]\d+)?\s*", cell):
                number = float(cell.replace(",", "."))
                if day != self._last_date and number < self._last_number / 20:
                    raise StirsenseError(
                        f"{self._sheet_name}, line {line}: {quoted(self._columns.label)} starts again with "
                        "the date; write it like 10:00:00, or if it is elapsed time, give --time-column"
                    )
                self._last_date, self._last_number = day, number


def _with_hours(cell: str) -> str:
    clock = re.fullmatch(r"\s*([-−]?)(\d{1,5}):(\d\d[.,]?\d*)\s*", cell)
    return f"{clock[1]}{int(clock[2]) // 60}:{int(clock[2]) % 60:02}:{clock[3]}" if clock else cell
