"""Finds a table's time columns, and tells which values go with which."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, takewhile

from stirsense.historian.layouts.grid import CALENDAR, Grid, Kind
from stirsense.historian.layouts.plan import TimeColumns, Unreadable
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import quoted
from stirsense.historian.times.dates import speaks_of_zone, stated_offset
from stirsense.historian.times.formats import fits_format
from stirsense.historian.times.joining import DAY_FRACTION
from stirsense.historian.values.numbers import NumberStyle
from stirsense.historian.vocabulary import (
    SECONDS_IN,
    is_plain_time,
    names_time,
    remainder,
    tidy,
    without_unit,
    words,
)

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_PARTS = {"hr": "hour", "min": "minute", "sec": "second"}
_SUFFIX = re.compile(r"\s*([AaPp]\.?[Mm]\.?|(UTC|GMT)?[+-]\d\d:\d\d|UTC|GMT|[CEW]ES?T|MES?Z|[ECMP][SD]T)\s*")
_WHEN_TAKEN = {"source", "sample", "sampled", "sampling", "collected", "collection", "taken", "drawn"}
_PACKED_CLOCK = re.compile(r"\s*([01]?\d|2[0-3])[0-5]\d[0-5]\d\s*")
_HOUR_AND_MINUTE = re.compile(r"\s*([01]\d|2[0-3])[0-5]\d\s*")
_ZONE_TITLE = re.compile(r"(?i)time ?zone|zeitzone")
_ZONE_LABEL = re.compile(r"(?i)time[ _]?zone|zeitzone|^tz$|(utc|gmt)[ _]?offset")
_DURATION = re.compile(
    r"(?:.*[(\[])?\s*(\w+)\s*[)\]]\s*|(?:.*[ _])?(hours|minutes|hrs)|(?:[a-z]+_)?(h|min)", re.IGNORECASE
)
_UNIX_TIME = re.compile(r"\s*[12]\d{9}(\d{3}){0,3}([.,]\d*)?\s*")
_DAY_NUMBER = re.compile(r"\s*((19|20)\d{6}|[3-6]\d{4})\s*")


def find_time_columns(
    grid: Grid, taken: set[int], tags: list[str], ids: list[int], options: ReadOptions
) -> list[TimeColumns]:
    """From left to right. `taken` columns are wanted for their values; `tags` are their labels.

    `ids` are the columns of the batch id, which may look like a date.
    """
    stated = _stated_columns(grid, options.time_column) if options.time_column else []
    if not stated and (in_parts := _in_parts(grid, taken)):
        return [in_parts]
    found = {column: _described(grid, column, grid.labels(column)[:1]) for column in stated}
    numeric = [
        column for column, kind in enumerate(grid.kinds) if kind is Kind.NUMBER and column not in taken
    ]
    for column, kind in enumerate(grid.kinds):
        labels = grid.labels(column)
        named = [each for each in labels if is_plain_time(each) or any(is_time_of(each, tag) for tag in tags)]
        # "Time" may be written T, if no sensor is.
        named += [each for each in labels if each == "T" and column == 0]
        is_dated = kind in CALENDAR or fits_format(grid.cells(column), options.time_format)
        is_unnamed = column == 0 and not grid.has_header
        if column not in ids and (is_dated or (column in numeric and (named or is_unnamed))):
            found[column] = _described(grid, column, named)
    if not found and len(rising := [each for each in numeric if _may_be_elapsed(grid, each, ids)]) == 1:
        return [_described(grid, rising[0], [])]
    if len(stated) == 2 and grid.labels(stated[0]) != grid.labels(stated[1]):
        _check_clock_is_clear(grid, stated[0], stated[1], options.time_format)
        found = {stated[0]: _joined(*(found[each] for each in stated))}
    else:
        found = dict(sorted(found.items()))
        _join_dates_and_clocks(grid, found)
    times = [_with_neighbours(grid, time, taken) for time in found.values()]
    for time in () if stated else times:
        if time.date_beside is not None and _looks_like_a_clock(grid.cells(time.column)):
            raise _unclear_clock(grid, time.date_beside, time.column)
    return [
        each._replace(is_stated=True, date_beside=None) for each in times if each.columns & {*stated}
    ] or times


def durations(grid: Grid, columns: Iterable[int]) -> list[TimeColumns]:
    """Numbers in a unit of time under any name, such as "Age (h)"."""
    found = []
    for column in columns:
        units = (_DURATION.fullmatch(label[-100:]) for label in grid.labels(column))
        unit = next((SECONDS_IN.get(each[each.lastindex or 0].lower()) for each in units if each), None)
        if unit and grid.kinds[column] is Kind.NUMBER:
            found.append(TimeColumns(column, grid.labels(column)[0], numeric=True, seconds_per_unit=unit))
    return found


def dates_among_numbers(grid: Grid, time: TimeColumns, columns: Sequence[int]) -> list[TimeColumns]:
    """Beside an elapsed `time`: Unix time under any name, or a date in parts. Beside a clock: the day."""

    def is_unix(column: int) -> bool:
        return grid.kinds[column] is Kind.NUMBER and all(map(_UNIX_TIME.fullmatch, grid.cells(column)))

    if grid.kinds[time.column] is Kind.CLOCK:
        days = (k for k in columns if grid.kinds[k] is Kind.NUMBER and ("day",) in map(words, grid.labels(k)))
        return [TimeColumns(k, grid.labels(k)[0], numeric=True, seconds_per_unit=86400.0) for k in days]
    if not time.numeric or is_unix(time.column):
        return []
    found = [_described(grid, column, []) for column in filter(is_unix, columns)]
    return [*found, *filter(None, [_in_parts(grid, {*range(grid.width)} - {*columns})])]


def qualifies_time(label: str, cells: list[str]) -> bool:
    """Whether a column holds AM and PM, or a zone other than UTC."""
    is_utc = all(re.fullmatch(r"(?i)\s*(z|(etc/)?utc|gmt|[+-]?0+:?0*)\s*", cell) for cell in cells)
    return not is_utc and (bool(_ZONE_LABEL.search(label)) or all(map(_SUFFIX.fullmatch, cells)))


def is_when_taken(time: TimeColumns) -> bool:
    return not _WHEN_TAKEN.isdisjoint(words(time.label))


def _stated_columns(grid: Grid, text: str) -> list[int]:
    """Those of that name or number, or a date and a clock as in "Day,Hour"."""

    def called(name: str) -> list[int]:
        for spelling in (str, str.casefold, lambda label: without_unit(label).casefold()):
            if columns := [
                column
                for column in range(grid.width)
                if spelling(tidy(name)) in map(spelling, grid.labels(column))
            ]:
                return columns
        return [int(name) - 1] if name.isdecimal() and 0 < int(name) <= grid.width else []

    pair = [called(name) for name in text.split(",")]
    return called(text) or ([each[0] for each in pair] if len(pair) == 2 and all(pair) else [])


def counted_rows(times: list[TimeColumns], grid: Grid, period: float | None) -> TimeColumns | None:
    """For a table with no time. Without a header, numbers in its first column were only guessed to be one."""
    if period is None or any(each.is_stated or grid.has_header or not each.numeric for each in times):
        return None
    return TimeColumns(0, "the row's number", numeric=True, seconds_per_unit=period, counts_rows=True)


def take_reported(grid: Grid, name: str | None) -> TimeColumns | None:
    """Also blanks that column in the grid, so that it is taken for no other."""
    columns = _stated_columns(grid, name) if name else []
    if len(columns) != 1:
        return None
    (column,) = columns
    found = _described(grid, column, [])
    grid.header, grid.sample = (
        [[*row[:column], "", *row[column + 1 :]] for row in rows] for rows in (grid.header, grid.sample)
    )
    del grid.kinds
    return found


def _check_clock_is_clear(grid: Grid, date: int, clock: int, form: str | None) -> None:
    """Up to four digits may be an hour, an hour and a minute, or a minute and a second."""
    rows = [row for row in grid.sample if len(row) > max(date, clock)]
    is_short = all(re.fullmatch(r"\s*\d{1,4}\s*", cell) for cell in grid.cells(clock))
    if is_short and not fits_format([f"{row[date].strip()} {row[clock].strip()}" for row in rows], form):
        raise _unclear_clock(grid, date, clock)


def _looks_like_a_clock(cells: list[str]) -> bool:
    """Nobody writes 800 seconds as 0800."""
    return all(map(_HOUR_AND_MINUTE.fullmatch, cells)) and any(cell.strip()[0] == "0" for cell in cells)


def _unclear_clock(grid: Grid, date: int, clock: int) -> Unreadable:
    return Unreadable(
        f"cannot tell what time of day {quoted(''.join(grid.cells(clock)[:1]))} is; give --time-column "
        f'{date + 1},{clock + 1} and the spelling of both, like --time-format "%Y-%m-%d %H%M", or with '
        "only %H for whole hours",
        names_wanted=True,
    )


def _described(grid: Grid, column: int, named: list[str]) -> TimeColumns:
    labels = grid.labels(column)
    label = (named or [each for each in labels if names_time(each)] or labels or [""])[-1]
    below = labels[labels.index(label) :] if label else []
    numeric = grid.kinds[column] is Kind.NUMBER
    if any(re.search(r"(?i)(?<![\w:])(mm?|min):(ss?|sec)", each) for each in below) and not numeric:
        label += "" if "mm:ss" in label else " (mm:ss)"
    offset = next((each for each in map(stated_offset, below) if each is not None), None)
    return TimeColumns(
        column,
        label,
        numeric,
        seconds_per_unit=next(filter(None, map(_stated_unit, below)), None),
        offset=offset,
        unknown_zone="" if offset is not None else _unknown_zone(grid, below),
    )


def _unknown_zone(grid: Grid, labels: list[str]) -> str:
    """A label that speaks of a zone, or a line above the table that gives one other than UTC."""
    lines = (" ".join(row).strip() for row in grid.above if not any(map(is_plain_time, row)))
    titles = (line for line in lines if _ZONE_TITLE.search(line) and stated_offset(line) != 0)
    return next(filter(speaks_of_zone, [*labels, *titles]), "")


def _may_be_elapsed(grid: Grid, column: int, ids: list[int]) -> bool:
    """ "Batch time" and "Runtime" are times only if they rise from row to row of a batch."""
    if column == 0 and not grid.labels(column):
        return all(map(_UNIX_TIME.fullmatch, grid.cells(column)))
    if not any(word.endswith(("time", "zeit")) for label in grid.labels(column) for word in words(label)):
        return False
    rows = [row for row in grid.sample if len(row) > max([column, *ids]) and row[column].strip()]
    values = NumberStyle("").read([row[column].replace(",", ".") for row in rows], range(len(rows)))
    is_next_batch = [any(row[k] != above[k] for k in ids) for above, row in pairwise(rows)]
    return len(values) > 1 and bool(((values[1:] > values[:-1]) | is_next_batch).all())


def _in_parts(grid: Grid, taken: set[int]) -> TimeColumns | None:
    labels = ((k, label.casefold().removesuffix("s")) for k in range(grid.width) for label in grid.labels(k))
    places = {label: k for k, label in labels if k not in taken}
    if "hr" in places:
        places |= {_SHORT_PARTS[label]: places[label] for label in _SHORT_PARTS.keys() & places.keys()}
    names = list(takewhile(places.__contains__, _PARTS))
    if len(names) < 3 or Kind.MOMENT in grid.kinds:
        return None
    clocks = [column for column, kind in enumerate(grid.kinds) if kind is Kind.CLOCK]
    clock = next((k for k in clocks if any(map(names_time, grid.labels(k)))), None)
    if clock is not None and (len(names) == 3 or "time" in places):
        names = names[:3]
    elif "time" in places or (len(names) == 3 and (clocks or any(map(is_plain_time, places)))):
        return None
    else:
        clock = None
    parts = tuple(places[each] for each in names[1:])
    return TimeColumns(places["year"], ", ".join(names), numeric=False, clock=clock, parts=parts)


def _with_neighbours(grid: Grid, time: TimeColumns, taken: set[int]) -> TimeColumns:
    if time.numeric:
        beside = [each for each in (time.column - 1, time.column + 1) if 0 <= each < grid.width]
        return time._replace(
            date_beside=next((each for each in beside if grid.kinds[each] is Kind.DATE), None),
            seconds_per_unit=time.seconds_per_unit or _unit_in_a_column(grid),
        )
    while (after := max(time.columns) + 1) < grid.width and after not in taken and grid.cells(after):
        if any(SECONDS_IN.get(each.casefold()) == 1e-3 for each in grid.labels(after)[:1]):
            time = time._replace(milliseconds=after)
        elif all(map(_SUFFIX.fullmatch, grid.cells(after))):
            time = time._replace(suffixes=(*time.suffixes, after))
        else:
            break
    return time


def _unit_in_a_column(grid: Grid) -> float | None:
    for column in range(grid.width):
        if any(
            words(label) in (("time", "unit"), ("time", "units"), ("timeunit",))
            for label in grid.labels(column)
        ):
            units = {SECONDS_IN.get(cell.strip().casefold()) for cell in grid.cells(column)}
            return units.pop() if len(units) == 1 else None
    return None


def is_time_of(label: str, tag: str) -> bool:
    rest = remainder(label, tag)
    return rest is not None and names_time(rest) and is_plain_time(rest)


def _stated_unit(label: str) -> float | None:
    units = [SECONDS_IN[word] for word in words(label) if word in SECONDS_IN]
    return units[0] if len(units) == 1 else None


def _join_dates_and_clocks(grid: Grid, found: dict[int, TimeColumns]) -> None:
    def all_like(pattern: re.Pattern[str], column: int) -> bool:
        return found[column].numeric and all(map(pattern.fullmatch, grid.cells(column)))

    dates = [each for each in found if grid.kinds[each] is Kind.DATE or all_like(_DAY_NUMBER, each)]
    clocks = [each for each in found if grid.kinds[each] is Kind.CLOCK]
    clocks += [
        each
        for each in found
        if each - 1 in dates
        and all_like(_PACKED_CLOCK, each)
        and (found[each - 1].numeric or len(grid.cells(each)[0]) == 6)
    ]
    clocks += [
        each
        for each in found
        if each - 1 in dates and found[each - 1].numeric and all_like(DAY_FRACTION, each)
    ]
    alone = len(dates) == len(clocks) == 1
    for date in dates:
        near = clocks if alone else [each for each in (date + 1, date - 1) if each in clocks]
        if near and near[0] in found:
            found[date] = _joined(found[date], found.pop(near[0]))


def _joined(day: TimeColumns, clock: TimeColumns) -> TimeColumns:
    return TimeColumns(
        day.column,
        " ".join(filter(None, (day.label, clock.label))),
        numeric=False,
        clock=clock.column,
        offset=day.offset if clock.offset is None else clock.offset,
        unknown_zone=day.unknown_zone or clock.unknown_zone,
    )


def main_time(times: list[TimeColumns], grid: Grid) -> TimeColumns:
    """Of several that describe the same row, the one to go by."""

    def merit(time: TimeColumns) -> tuple[bool, ...]:
        cells = grid.cells(time.column)
        kind = grid.kinds[time.column]
        return (
            time.label.strip("_# ").casefold() == "time" and kind is not Kind.CLOCK,
            time.clock is not None or len(set(cells)) > 1,
            kind is Kind.MOMENT or time.clock is not None,
            kind is not Kind.DATE,
            is_when_taken(time),
            time.offset is not None,
            is_plain_time(time.label),
        )

    return max(times, key=merit)


def time_of_each(grid: Grid, times: list[TimeColumns], tags: dict[int, str]) -> dict[int, TimeColumns]:
    """The time that goes with each wanted column of a wide table."""
    own = {column: time for column, tag in tags.items() for time in times if is_time_of(time.label, tag)}
    general = [time for time in times if time not in own.values()] or times
    main = main_time(general, grid)
    measured = [column for column, kind in enumerate(grid.kinds) if kind is Kind.NUMBER]
    in_pairs = measured == [max(time.columns) + 1 for time in times]

    def heads_a_group(time: TimeColumns) -> bool:
        if set(words(time.label)) == set(words(main.label)):
            return time.numeric == main.numeric
        is_moment = grid.kinds[time.column] is Kind.MOMENT or time.clock is not None
        if not is_moment or main.numeric:
            return False
        if names_time(time.label):
            return in_pairs or (is_plain_time(time.label) and len(set(grid.cells(time.column))) > 1)
        return not _is_unrelated_date(grid, time, tags)

    groups: list[list[TimeColumns]] = []
    for time in filter(heads_a_group, general):
        if groups and time.column == max(groups[-1][-1].columns) + 1:
            groups[-1].append(time)
        else:
            groups.append([time])
    heads = [main_time(group, grid) for group in groups] or [main]
    last = max(column for column in range(grid.width) if grid.labels(column) or grid.cells(column))
    values_come_first = heads[0].column > 0 and heads[-1].column == last
    for column in tags.keys() - own.keys():
        before = [time for time in heads if time.column < column]
        after = [time for time in heads if time.column > column]
        own[column] = after[0] if after and (values_come_first or not before) else before[-1]
    return own


def _is_unrelated_date(grid: Grid, time: TimeColumns, tags: dict[int, str]) -> bool:
    """A date under a name of its own, such as "Calibrated", and not under a tag's name or none."""
    after = time.column + 1
    beside = grid.labels(after) if after < grid.width else [""]
    return bool(time.label) and bool(beside) and time.label != tags.get(after)
