"""Works out a table's plan from its top: wide, a time column for each tag, long, or one tag alone."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from stirsense.historian.layouts.grid import CALENDAR, Grid, Kind
from stirsense.historian.layouts.plan import Plan, TimeColumns, Unreadable, ValueColumn
from stirsense.historian.layouts.time_columns import (
    counted_rows,
    durations,
    find_time_columns,
    is_time_of,
    main_time,
    take_reported,
    time_of_each,
)
from stirsense.historian.layouts.typed_values import fill_in_turn, typed_values, values_passed_over
from stirsense.historian.layouts.unused import find_unused
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import quoted
from stirsense.historian.times.stamps import cure_for_time
from stirsense.historian.values.numbers import is_number
from stirsense.historian.values.quality import OPC_WORD, says_good
from stirsense.historian.vocabulary import (
    VALUE_WORDS,
    is_plain_quality,
    is_plain_time,
    names_status,
    names_tag,
    names_time,
    names_unit,
    names_value,
    remainder,
    words,
)
from stirsense.historian.wanted import DECORATED, EXACT, Match, Wanted

_INFLUX_BOOKKEEPING = {"", "result", "table", "_start", "_stop", "_time", "_value"}
_TYPE_OR_FLAG = re.compile(r"(?i)\s*(true|false|null|(float|double|real|single|u?int|integer)\d*)\s*")
_FLOAT = re.compile("(?i)float|double|dbl|real")
_Found = dict[int, tuple[str, tuple[Match, ...]]]  # by column: its label, and what it is wanted for


def plan_table(grid: Grid, wanted: Wanted, titles: tuple[str, ...], options: ReadOptions) -> Plan:
    reported = take_reported(grid, options.reported)
    plan = _plan(grid, wanted, titles, options)
    if reported and plan.by_time and not reported.seconds_per_unit:
        reported = reported._replace(seconds_per_unit=next(iter(plan.by_time)).seconds_per_unit)
    plan.reported = reported
    return plan


def _plan(grid: Grid, wanted: Wanted, titles: tuple[str, ...], options: ReadOptions) -> Plan:
    names = _name_row(grid, wanted)
    found = _wanted_columns(grid, names, wanted)
    ids = {column: each for column, each in found.items() if wanted.is_id(each[1])}
    # "Batch time" is not the time of the column "Batch".
    tags = {column: label for column, (label, _) in found.items() if column not in ids}
    times = find_time_columns(grid, _certain_value_columns(found), [*tags.values()], [*ids], options)
    labels = [name or (grid.labels(column) or [""])[-1] for column, name in enumerate(names)]
    if counted := counted_rows(times, grid, options.row_period):
        times = [counted]
    if not times:
        named = bool(found) or any(wanted.match(cell) for row in grid.sample for cell in row)
        raise Unreadable(_why_no_time(grid, labels), named)
    used = {each for time in times for each in time.columns}
    ids = {column: each for column, each in ids.items() if column not in used}
    found = {column: each for column, each in found.items() if column not in used and column not in ids}
    free = [column for column in range(grid.width) if column not in used and column not in ids]
    qualities = [each for each in free if each not in found and _holds_quality(grid, each)]
    # "T status" may be the tag that takes T out of service, and is then not its quality too.
    switches = [column for column, (_, matches) in found.items() if wanted.is_switch(matches)]
    free = [column for column in free if column not in qualities and column not in switches]

    value = _value_column(grid, free, wanted)
    typed = typed_values(grid, value, [each for each in free if each not in found or each == value])
    spares = tuple(typed) if value not in found and fill_in_turn(grid, value, typed) else ()
    names_seen = [labels[each] for each in free if labels[each]]
    if len(times) > 1:  # a tag's name may stand above its time
        names_seen += [labels[each] for each in sorted(used) if labels[each] and not names_time(labels[each])]
    free = [column for column in free if column not in typed]
    keys = _name_columns(grid, [each for each in free if each != value], labels, wanted)
    titled = _named_by_title(grid, value, wanted, titles) if value is not None and not found else {}
    is_long = (
        bool(keys)
        and not (found.keys() - {value, *keys})
        and _is_long(grid, keys, found, bool(titled) and _is_one_tag(grid, free), wanted)
    )
    if is_single := (is_long and value is not None) or _has_one_value(grid, free, found, value):
        qualities = sorted({*qualities, *(k for k in free if k not in found and _holds_opc_words(grid, k))})
        free = [column for column in free if column not in qualities]

    if value is not None and is_long:
        plan = _long_plan(grid, labels, times, value, keys, qualities, ids, spares)
    else:
        plan = Plan("wide", grid.width, {}, names_seen)
        if not grid.has_header:
            plan.layout = "no header, so its columns are called 1, 2 and so on"
        if not found and value is not None and _is_one_tag(grid, free):
            plan.layout, plan.named_by_title = "one tag", True
            plan.labels += titles
            found = titled
        tags = {column: label for column, (label, _) in found.items()}
        has_own_times = any(is_time_of(time.label, tag) for time in times for tag in tags.values())
        tags |= {k: label * has_own_times for k, (label, _) in ids.items()}
        time_of = dict.fromkeys(tags, counted) if counted else time_of_each(grid, times, tags)
        for column, (label, matches) in sorted((found | ids).items()):
            checks = _qualities_of(grid, column, label, qualities, free, len(times), is_single)
            values = ValueColumn(column, label, matches, checks, headings=tuple(grid.labels(column)))
            plan.by_time.setdefault(time_of[column], []).append(
                values._replace(spares=spares * (column == value))
            )
        if len(plan.by_time) > 1:
            plan.layout = "a time column for each tag"
    if times[0].is_stated:
        with suppress(Unreadable):
            times = find_time_columns(grid, {*found}, [], [*ids], replace(options, time_column=None))
    plan.unused = find_unused(grid, plan, times, labels, is_single, keys * plan.named_by_title)
    if value is not None and not spares and (plan.is_long or plan.named_by_title):
        plan.unused.values = [labels[each] for each in values_passed_over(grid, value, typed, free)]
    return plan


def _has_one_value(grid: Grid, free: list[int], found: _Found, value: int | None) -> bool:
    """Beside a column that is just called "Value", other numbers only describe it."""
    plain = [
        k for k in free if any({*words(each)} <= VALUE_WORDS and each.isalpha() for each in grid.labels(k))
    ]
    if plain == [value] and found.keys() <= {value}:
        return True
    dead = [k for k in free if {*grid.cells(k)} == {"Bad"}]
    return sum(k in found or k in dead or grid.kinds[k] is Kind.NUMBER for k in free) <= 1


def _long_plan(
    grid: Grid,
    labels: list[str],
    times: list[TimeColumns],
    value: int,
    keys: list[int],
    qualities: list[int],
    ids: _Found,
    spares: tuple[int, ...],
) -> Plan:
    """Several long tables may stand side by side."""
    values = [column for column, label in enumerate(labels) if words(label) == words(labels[value])]
    if len(values) != len(times) or len(keys) % len(values) or not labels[value]:
        times, values = [main_time(times, grid)], [value]
    layout = "long" if grid.has_header else f"long, with no header and the values in column {value + 1}"
    plan = Plan(layout, grid.width, {}, [], is_long=True)
    for index, (time, column) in enumerate(zip(times, values, strict=True)):
        names, checks, batches = (
            each[index * len(each) // len(times) : (index + 1) * len(each) // len(times)]
            for each in (keys, qualities, sorted(ids))
        )
        own = tuple((each, labels[each], False) for each in checks)
        plan.by_time[time] = [
            ValueColumn(column, labels[column], (), own, tuple(names), spares=spares * (len(values) == 1))
        ]
        plan.by_time[time] += [ValueColumn(each, *ids[each]) for each in batches[:1]]
    return plan


def _holds_quality(grid: Grid, column: int) -> bool:
    if any(map(is_plain_quality, grid.labels(column))):
        return True
    plain = all(set(words(label)) <= {"state", "condition", "health"} for label in grid.labels(column))
    return plain and any(cell.strip().casefold() == "good" for cell in grid.cells(column))


def _holds_opc_words(grid: Grid, column: int) -> bool:
    """Good, Bad and Uncertain are a quality under any name. A dead tag has only Bad."""
    cells = grid.cells(column)
    return all(map(OPC_WORD.match, cells)) and any(says_good(cell.strip()) for cell in cells)


def _name_row(grid: Grid, wanted: Wanted) -> list[str]:
    """Of the header's rows, the one with the columns' names rather than their groups or units."""
    first_timed = next(
        (k for k, row in enumerate(grid.header) if any(map(names_time, row))), len(grid.header)
    )

    def merit(index: int) -> tuple[int, bool, int, int]:
        row = grid.header[index]
        matched = [cell for cell in row if wanted.match(cell)]
        timed = any(map(is_plain_time, row))
        # Below the names, a lone "F" or "V" is a unit.
        if index > first_timed and not timed and len(matched) == 1 and len(matched[0]) < 3:
            matched = []
        return len(set(matched)), timed, len(set(row) - {""}), -index

    return grid.header[max(range(len(grid.header)), key=merit)]


def _wanted_columns(grid: Grid, names: list[str], wanted: Wanted) -> _Found:
    found: _Found = {}
    for row in (names, *reversed(grid.header)):
        earlier = {match.channel for _, matches in found.values() for match in matches}
        for column, label in enumerate(row):
            matches = tuple(match for match in wanted.match(label) if match.channel not in earlier)
            if not matches or (row is not names and len(label) < 3):
                continue
            place = _values_under(grid, column, label)
            if wanted.is_id(matches):
                # In a title, "Batch" heads no column.
                place = None if row is not names else column if place is None else place
            if place is not None and place not in found:
                found[place] = label, matches
    earlier = {match.channel for _, matches in found.values() for match in matches}
    for column in range(grid.width):
        for label in _stacked_names(grid, column):
            matches = tuple(
                m for m in wanted.match(label) if m.looseness < DECORATED and m.channel not in earlier
            )
            if matches and grid.kinds[column] not in CALENDAR:
                found.setdefault(column, (label, matches))
    return found


def _stacked_names(grid: Grid, column: int) -> list[str]:
    """Two header rows together: a name and the unit below it, or a name and the group that spans it."""
    return [
        form.format(next(filter(None, reversed(upper[: column + 1])), ""), lower[column])
        for upper, lower in pairwise(grid.header)
        for form in ("{} {}", "{}.{}", "{} ({})", "{} [{}]")
        if lower[column]
    ]


def _values_under(grid: Grid, column: int, label: str) -> int | None:
    """A tag's name may head a group of columns that starts with its time."""
    others = [each for each in grid.labels(column) if each != label]
    if any(map(is_plain_quality, others)) and not any(map(names_value, others)):
        return None
    if grid.kinds[column] not in CALENDAR and not any(map(is_plain_time, others)):
        return column
    place = column + 1
    while place < grid.width and grid.kinds[place] is Kind.CLOCK:
        place += 1
    if place >= grid.width or grid.kinds[place] in CALENDAR:
        return None
    beside = grid.labels(place)
    return place if not beside or any(map(names_value, beside)) else None


def _certain_value_columns(found: _Found) -> set[int]:
    """A "t" is the time, unless the sensor T has no better column and the time has another."""
    loose_t = [c for c, (label, m) in found.items() if is_plain_time(label) and m[0].looseness != EXACT]
    return found.keys() - {column for column in loose_t if column == 0 or len(loose_t) > 1}


def _value_column(grid: Grid, free: list[int], wanted: Wanted) -> int | None:
    named = [column for column in free if any(map(names_value, grid.labels(column)))]
    if named:
        return max(
            named,
            key=lambda each: (
                grid.kinds[each] is Kind.NUMBER,
                any(words(label) == ("value",) for label in grid.labels(each)),
                any(map(_FLOAT.search, grid.labels(each))),
                len(grid.cells(each)),
            ),
        )
    numeric = [column for column in free if grid.kinds[column] is Kind.NUMBER]
    if not grid.has_header and (tags := [each for each in free if _mentions_wanted(grid, each, wanted)]):
        rows = [row for row in grid.sample if len(row) == grid.width and wanted.match(row[tags[0]])]
        right = [k for k in numeric if k > tags[0] and any(is_number(row[k], with_unit=True) for row in rows)]
        numeric = right[:1] or numeric
    return numeric[0] if len(numeric) == 1 else None


def _name_columns(grid: Grid, free: list[int], labels: list[str], wanted: Wanted) -> list[int]:
    if "_field" in labels:
        return [column for column in free if labels[column] not in _INFLUX_BOOKKEEPING]
    keys = [each for each in free if names_tag(labels[each]) or _mentions_wanted(grid, each, wanted)]
    if all(names_unit(labels[each]) and not _mentions_wanted(grid, each, wanted) for each in keys):
        keys = [column for column in free if column in keys or _may_name_tags(grid, column, labels[column])]
    return keys


def _may_name_tags(grid: Grid, column: int, label: str) -> bool:
    is_about_value = names_status(label) or _holds_opc_words(grid, column)
    is_type_or_flag = all(map(_TYPE_OR_FLAG.fullmatch, grid.cells(column)))
    return grid.kinds[column] is Kind.TEXT and not is_about_value and not is_type_or_flag


def _mentions_wanted(grid: Grid, column: int, wanted: Wanted) -> bool:
    return grid.kinds[column] is Kind.TEXT and any(map(wanted.match, set(grid.cells(column))))


def _is_long(grid: Grid, keys: list[int], found: _Found, titled: bool, wanted: Wanted) -> bool:
    """A table is `titled` if its title, or the name of its file, is that of a wanted tag."""
    labels = {column: " ".join(grid.labels(column)) for column in keys}
    keys = [column for column in keys if not names_unit(labels[column])]
    if any(_mentions_wanted(grid, column, wanted) for column in keys):
        return True
    return not found and any(names_tag(labels[column]) or not titled for column in keys)


def _is_one_tag(grid: Grid, free: list[int]) -> bool:
    numeric = [column for column in free if grid.kinds[column] is Kind.NUMBER]
    named = [column for column in free if any(map(names_value, grid.labels(column)))]
    return len(named) == 1 or (
        not named and len(numeric) == 1 and not (grid.has_header and grid.labels(numeric[0]))
    )


def _named_by_title(grid: Grid, value: int, wanted: Wanted, titles: tuple[str, ...]) -> _Found:
    cells = [cell.strip() for row in grid.above for cell in row if len(row) < 20]
    cells += [re.split(r"[:=]", cell, maxsplit=1)[-1].strip() for cell in cells]
    # "t" and "s" turn up in titles by chance.
    cells = [each for each in cells if any(len(each) > 2 or m.looseness == EXACT for m in wanted.match(each))]
    for candidates in (cells, *([title] for title in titles)):
        named = {tuple(wanted.match(each)): each for each in candidates if wanted.match(each)}
        if len(named) == 1:
            ((matches, label),) = named.items()
            return {value: (label, matches)}
    return {}


def _qualities_of(
    grid: Grid, column: int, label: str, plain: list[int], values: list[int], time_count: int, is_single: bool
) -> tuple[tuple[int, str, bool], ...]:
    for other in (*values, *plain):
        for name in grid.labels(other):
            rest = remainder(name, label)
            if rest and (is_plain_quality(rest) or rest.casefold() == "q" or _holds_opc_words(grid, other)):
                return ((other, rest.strip("()[] "), False),)
    names = {
        each: next(filter(is_plain_quality, grid.labels(each)), grid.header[-1][each] or "state")
        for each in plain
    }
    measured = [each for each in values if grid.kinds[each] is Kind.NUMBER]
    if is_single and len({*map(words, names.values())}) == len(names):
        measured = [column]
    groups = sum(each - 1 not in plain for each in plain)
    between = bool(plain and measured) and measured[0] < plain[0] < measured[-1]
    if (groups <= 1 or measured == [column]) and not between and (time_count == 1 or len(measured) <= 1):
        alone = len(measured) <= 1 and any(map(names_value, grid.labels(column)))
        return tuple((each, name, not alone) for each, name in names.items())
    step = -1 if plain and measured and plain[0] < measured[0] and plain[-1] < measured[-1] else 1
    own, place = [], column + step
    while place in plain:
        own.append((place, names[place], False))
        place += step
    return tuple(own)


def _why_no_time(grid: Grid, labels: list[str]) -> str:
    instead = [each.option for each in durations(grid, range(grid.width))]
    for column, label in enumerate(labels):
        if names_time(label) and (is_plain_time(label) or column == 0) and (cells := grid.cells(column)):
            cure = cure_for_time(cells[0], instead)
            return f"cannot read {quoted(cells[0])} in {quoted(label)} as a time; {cure}"
    shown = ", ".join(map(quoted, labels[:12]))
    like = "".join(f", like --time-column {each}" for each in instead[:1])
    return (
        f'no time column among {shown}; name it "time", or say which it is with --time-column{like}, '
        "or give the time from row to row with --row-period"
    )
