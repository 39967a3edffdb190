"""Picks, from the columns that a plan does not read, those that could change what it reads."""

import re
from collections import Counter
from collections.abc import Sequence

from stirsense.historian.layouts.grid import Grid, Kind
from stirsense.historian.layouts.plan import Plan, TimeColumns, Unused
from stirsense.historian.layouts.time_columns import (
    dates_among_numbers,
    durations,
    is_time_of,
    qualifies_time,
    time_of_each,
)
from stirsense.historian.values.quality import MOST_CODES, bad_opc_codes
from stirsense.historian.vocabulary import (
    is_plain_quality,
    is_plain_tag,
    names_status,
    names_unit,
    names_vessel,
    remainder,
    words,
)

_FRACTION = re.compile(r"[.,]\d*[1-9]")
_MOST_TIMES = 6  # with more, each is some tag's own
_MOST_GROUPINGS = 20


def find_unused(
    grid: Grid,
    plan: Plan,
    times: list[TimeColumns],
    labels: list[str],
    is_single: bool,
    may_be_tags: list[int],
) -> Unused:
    """`times` are all of the table's. It `is_single` if each row holds one reading.

    `may_be_tags` are the columns that would name each row's tag, had a title not named one for all.
    """
    values = [each for columns in plan.by_time.values() for each in columns]
    if not values:
        return Unused()
    read = {k for each in values for k in (each.column, *each.spares)}
    taken = read.union(
        *(time.columns for time in (*plan.by_time, *times)),
        *(each.names for each in values),
        *([quality[0] for quality in each.qualities] for each in values),
    )
    rest = [column for column in range(grid.width) if column not in taken]
    unused = Unused(_other_times(grid, plan, times, labels, rest), example=labels[values[0].column])
    for column in rest:
        if qualifies_time(labels[column], grid.cells(column)):
            unused.zones.append((labels[column], grid.cells(column)[0]))
    owners = {k: labels[k] for k in (*read, *rest) if k in read or grid.kinds[k] is not Kind.TEXT}
    namesakes = Counter(map(words, labels))
    for column in rest:
        label, cells = labels[column], grid.cells(column)
        is_text = grid.kinds[column] is Kind.TEXT
        is_coded = names_status(label) or bad_opc_codes(cells) is not None
        may_be_status = is_text or is_coded or is_single or not cells
        is_numbered = bool(cells) and (1 < len({*cells}) <= MOST_CODES or not _has_fractions(cells))
        if not (may_be_status or is_numbered):
            continue
        owner = _owner(column, label, owners)
        if owner is None and namesakes[words(label)] > 1 and (may_be_status or names_unit(label)):
            owner = column - 1
        is_anothers = owner is not None and owner not in read and not is_single
        if may_be_status and not is_anothers:
            unused.statuses.append((column, label, is_single or owner in read or is_plain_quality(label)))
        if (is_text or is_numbered) and not (is_anothers and names_unit("".join(words(label)[-1:]))):
            # Under "Reactor" there may also be its temperature.
            is_few = len({*cells}) <= max(len(cells) / 2, 4) and all(len(cell.strip()) < 3 for cell in cells)
            is_named = (is_text or is_few) and (
                names_vessel(label)
                or column in may_be_tags
                or (owner in read and names_unit(label))
                or (is_single and is_plain_tag(label))
            )
            unused.groupings.append((column, label or str(column + 1), is_named))
    unused.groupings.sort(
        key=lambda each: (
            not each[2],
            grid.kinds[each[0]] is not Kind.TEXT,
            _has_fractions(grid.cells(each[0])),
        )
    )
    del unused.groupings[_MOST_GROUPINGS:]
    return unused


def _has_fractions(cells: list[str]) -> bool:
    return any(map(_FRACTION.search, cells))


def _owner(column: int, label: str, owners: dict[int, str]) -> int | None:
    """The column that this one is named after, as "TI101.Status" is after "TI101.PV"."""
    folded = label.casefold()
    named = [
        k
        for k, name in owners.items()
        if k != column and name[:1].casefold() in folded and _stem(name) in folded and remainder(label, name)
    ]
    return max(named, key=lambda k: len(owners[k]), default=None)


def _stem(name: str) -> str:
    return re.split(r"[\W_]", name.casefold(), maxsplit=1)[0]


def _other_times(
    grid: Grid, plan: Plan, times: list[TimeColumns], labels: list[str], rest: Sequence[int]
) -> list[tuple[TimeColumns, TimeColumns]]:
    used = list(plan.by_time)
    others = [time for time in times if not any(time.columns & each.columns for each in used)]
    if len(others) > _MOST_TIMES or used[0].counts_rows:
        return []
    if others and not plan.is_long:
        measured = {k: labels[k] for k in rest if grid.kinds[k] is Kind.NUMBER}
        theirs = {*time_of_each(grid, times, measured).values()} if not used[0].is_stated else set()
        others = [
            time
            for time in others
            if time not in theirs
            and not any(
                words(time.label) == words(each.label) and time.numeric == each.numeric for each in used
            )
            and not any(is_time_of(time.label, labels[k]) for k in rest)
        ]
    others += [*durations(grid, rest), *dates_among_numbers(grid, used[0], rest)][:_MOST_TIMES]
    return [(min(used, key=lambda each: abs(each.column - time.column)), time) for time in others]
