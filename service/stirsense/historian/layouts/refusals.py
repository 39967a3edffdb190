"""Looks at the top of a sheet that could not be read, for the cause and the option that helps."""

from collections.abc import Sequence
from itertools import pairwise

from stirsense.historian.layouts.grid import CALENDAR, Kind, kind_of
from stirsense.historian.report import quoted
from stirsense.historian.sheets import Row
from stirsense.historian.values.numbers import is_number
from stirsense.historian.vocabulary import SECONDS_IN, is_plain_time, names_time, words
from stirsense.historian.wanted import Wanted


def explain(top: Sequence[Row], wanted: Wanted, bare_start: int) -> str | None:
    """`bare_start` is the line at which readings start with no header above them, or 0."""
    rows = [(line, cells) for line, cells in top if any(map(str.strip, cells))]
    if cause := _times_across(rows, wanted) or _header_like_data(rows, wanted):
        return cause
    if line := bare_start:
        return (
            f"the readings start at line {line}, and the line above does not name their columns; give "
            f"--header-row {line - 1} to skip what stands above, and give each `column` by its number, "
            'like "2" for the first after the time'
        )
    return None


def _times_across(rows: Sequence[Row], wanted: Wanted) -> str | None:
    for index, (line, cells) in enumerate(rows[:-1]):
        filled = [cell for cell in cells[:200] if cell.strip()]
        start = next((k for k, cell in enumerate(filled) if _may_be_time(cell)), len(filled))
        names, times = filled[:start], filled[start:]
        is_named = bool(names) and names_time(names[-1])
        is_dated = all(kind_of(cell) in CALENDAR for cell in times)
        if len({*times}) < max(len(times), 3 - is_named) or not all(map(_may_be_time, times)):
            continue
        first = cells.index(times[0])
        is_alike = len({kind_of(cell) is Kind.CLOCK for cell in times}) == 1
        is_named |= all(words(cell) and words(cell)[-1] in SECONDS_IN for cell in times)
        if (
            (is_named or is_dated)
            and is_alike
            and any(
                any(map(wanted.match, below[:first]))
                and 1 < sum(map(is_number, below[first:200])) <= len(times)
                for _, below in rows[index + 1 :]
            )
        ):
            return (
                f"the times run along row {line}, from {quoted(times[0])} on, and must run down a column; "
                "transpose the table in a spreadsheet (Paste Special, Transpose)"
            )
    return None


def _may_be_time(cell: str) -> bool:
    return kind_of(cell) in CALENDAR or is_number(cell, with_unit=True)


def _header_like_data(rows: Sequence[Row], wanted: Wanted) -> str | None:
    """A wanted name above numbers, in a row that also holds a date or a number."""
    for index, (line, cells) in enumerate(rows):
        odd = next((cell for cell in cells if kind_of(cell) not in (Kind.EMPTY, Kind.TEXT)), None)
        below = [each for _, each in rows[index + 1 : index + 30] if len(each) == len(cells)]
        named = [k for k, cell in enumerate(cells) if kind_of(cell) is Kind.TEXT and wanted.match(cell)]
        if odd is None or not named or not below:
            continue
        if 2 * sum(is_number(each[named[0]]) for each in below) < sum(bool(each[named[0]]) for each in below):
            continue
        if not any(is_number(each[named[0]]) for each in below):
            continue
        needs_time = not any(map(is_plain_time, cells)) and all(
            kind_of(one[0]) not in CALENDAR and one[0] != other[0] for one, other in pairwise(below)
        )
        return (
            f"row {line} names {quoted(cells[named[0]])}, but was not taken for the header, since it also "
            f"holds {quoted(odd)}; give --header-row {line}"
            + " --time-column 1 (or whichever column has the time)"
            * needs_time
        )
    return None
