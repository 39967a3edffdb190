"""Finds a table's time columns, and tells which values go with which."""

import re

from stirsense.records.dates import stated_offset
from stirsense.records.grid import CALENDAR, Grid, Kind
from stirsense.records.plan import TimeColumns
from stirsense.records.vocabulary import SECONDS_IN, is_plain_time, names_time, remainder, words

_PACKED_CLOCK = re.compile(r"\s*([01]\d|2[0-3])[0-5]\d[0-5]\d\s*")
_DAY_FRACTION = re.compile(r"\s*(0|0[.,]\d+|\d([.,]\d+)?[eE]-\d+)\s*")
_DAY_NUMBER = re.compile(r"\s*((19|20)\d{6}|[3-6]\d{4})\s*")


def find_time_columns(grid: Grid, taken: set[int], tags: list[str]) -> list[TimeColumns]:
    """From left to right. `taken` columns are wanted for their values; `tags` are their labels."""
    found: dict[int, TimeColumns] = {}
    for column, kind in enumerate(grid.kinds):
        labels = grid.labels(column)
        named = [each for each in labels if is_plain_time(each) or any(is_time_of(each, tag) for tag in tags)]
        # "Time" may be written T, if no sensor is.
        named += [each for each in labels if each == "T" and column == 0]
        first_of_unnamed = column == 0 and not grid.has_header
        if kind in CALENDAR or (kind is Kind.NUMBER and column not in taken and (named or first_of_unnamed)):
            label = (named or [each for each in labels if names_time(each)] or labels or [""])[-1]
            below = labels[labels.index(label) :] if label else []
            found[column] = TimeColumns(
                column,
                label,
                numeric=kind is Kind.NUMBER,
                seconds_per_unit=next(filter(None, map(_stated_unit, below)), None),
                offset=next((each for each in map(stated_offset, below) if each is not None), None),
            )
    _join_dates_and_clocks(grid, found)
    for column, time in found.items():
        after = max(column, time.clock or 0) + 1
        fine = after < grid.width and any(
            SECONDS_IN.get(each.casefold()) == 1e-3 for each in grid.labels(after)[:1]
        )
        if fine and not time.numeric and after not in taken:
            found[column] = time._replace(milliseconds=after)
    return list(found.values())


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
    clocks += [each for each in found if each - 1 in dates and all_like(_PACKED_CLOCK, each)]
    clocks += [
        each
        for each in found
        if each - 1 in dates and found[each - 1].numeric and all_like(_DAY_FRACTION, each)
    ]
    alone = len(dates) == len(clocks) == 1
    for date in dates:
        near = clocks if alone else [each for each in (date + 1, date - 1) if each in clocks]
        if near and near[0] in found:
            day, clock = found[date], found.pop(near[0])
            found[date] = TimeColumns(
                date,
                " ".join(filter(None, (day.label, clock.label))),
                numeric=False,
                clock=clock.column,
                offset=day.offset if clock.offset is None else clock.offset,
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
            is_plain_time(time.label),
            "source" in words(time.label),
        )

    return max(times, key=merit)


def time_of_each(grid: Grid, times: list[TimeColumns], tags: dict[int, str]) -> dict[int, TimeColumns]:
    """The time that goes with each wanted column of a wide table."""
    own = {column: time for column, tag in tags.items() for time in times if is_time_of(time.label, tag)}
    general = [time for time in times if time not in own.values()] or times
    main = main_time(general, grid)

    def heads_a_group(time: TimeColumns) -> bool:
        if set(words(time.label)) == set(words(main.label)):
            return time.numeric == main.numeric
        is_moment = grid.kinds[time.column] is Kind.MOMENT or time.clock is not None
        return (
            is_moment and not main.numeric and not names_time(time.label) and not _is_other(grid, time, tags)
        )

    groups: list[list[TimeColumns]] = []
    for time in filter(heads_a_group, general):
        if groups and time.column == max(groups[-1][-1].column, groups[-1][-1].clock or 0) + 1:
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


def _is_other(grid: Grid, time: TimeColumns, tags: dict[int, str]) -> bool:
    """A date under a name of its own, such as "Calibrated", and not under a tag's name or none."""
    after = time.column + 1
    beside = grid.labels(after) if after < grid.width else [""]
    return bool(time.label) and bool(beside) and time.label != tags.get(after)
