"""Finds a column that tells apart rows of the same time, such as those of two vessels."""

from collections.abc import Iterator, Sequence

import numpy as np

from stirsense.historian.layouts.plan import Unused
from stirsense.historian.report import quoted
from stirsense.historian.sheets import Row
from stirsense.historian.sorting import Floats
from stirsense.historian.vocabulary import is_plain_tag, names_unit, names_vessel, tidy, words

CURE = "if a column names the vessel or the run, give it as `run.id`, and choose with --runs"
Grouping = tuple[str, bool, Sequence[str]]  # a label, whether it names vessels, and the cells
_MOST_SHOWN = 5


def cells_to_judge(unused: Unused, rows: list[Row]) -> list[Grouping]:
    columns = ((label, named, [cells[k] for _, cells in rows]) for k, label, named in unused.groupings)
    return [each for each in columns if each[1] or 1 < len({*each[2]}) <= len(rows) / 2]


class Groupings:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, int], dict[str, str]] = {}

    def judge(
        self,
        grouping: Grouping,
        rows: np.ndarray,
        channel: int,
        is_sensor: bool,
        runs: np.ndarray | None,
        times: Floats,
        values: Floats,
    ) -> None:
        """Takes one channel's readings, which stand in `rows`. `runs` is None without ids."""
        label, is_named, cells = grouping
        entries = self._entries.setdefault((label, channel), {})
        if len(entries) > 1:
            return
        cells = [cells[k] for k in rows.tolist()]
        names = {cell: tidy(cell) for cell in dict.fromkeys(cells)}
        # With batch ids, each batch may well have its own vessel.
        if not (is_named and runs is None):
            codes = {name: k for k, name in enumerate(dict.fromkeys(names.values())) if name}
            groups = np.array([codes.get(names[cell], -1) for cell in cells])
            runs = np.zeros(len(groups), int) if runs is None else runs
            parts = ((runs == run) & (groups >= 0) for run in np.unique(runs)[:_MOST_SHOWN])
            if not any(
                _are_interleaved(groups[each], times[each], values[each], is_sensor) for each in parts
            ):
                return
        entries.update({name.casefold(): name for name in names.values() if name})

    def doubts(self) -> Iterator[str]:
        found = {label: entries for (label, _), entries in self._entries.items() if len(entries) > 1}
        # Further columns mostly tell the same rows apart.
        for label, entries in list(found.items())[:1]:
            may_measure = names_unit(label) and (len(words(label)) == 1 or not names_vessel(label))
            yield (
                f"the rows of {', '.join(map(quoted, sorted(entries.values())[:_MOST_SHOWN]))} in "
                f"{quoted(label)} are all taken to be of this unit; {CURE}"
                + "; if they are units of measure, convert the readings to one" * may_measure
                + "; if they are tags, give one as the `column`"
                * (is_plain_tag(label) and not names_vessel(label))
            )


def _are_interleaved(groups: np.ndarray, times: Floats, values: Floats, is_sensor: bool) -> bool:
    """Whether the groups alternate, and either share their times or each have a level of their own.

    A phase does not alternate so, and an analyst's name says nothing of the time or the level.
    """
    order = np.argsort(times, kind="stable")
    groups, times, values = groups[order], times[order], values[order]
    turns = np.flatnonzero(np.diff(groups)) + 1
    count = len(np.unique(groups))
    if not 1 < count <= len(groups) / 2 or np.mean(np.diff([0, *turns, len(groups)]) <= 2) < 0.4:
        return False
    by_group = np.argsort(groups, kind="stable")
    again = np.diff(groups[by_group]) == 0
    previous = np.full(len(groups), -1)  # in the same group
    previous[by_group[1:][again]] = by_group[:-1][again]
    if len(returns := turns[previous[turns] >= 0]) < 2:
        return False
    period = np.median((times - times[previous])[previous >= 0])
    is_at_once = (times[turns] - times[turns - 1] <= 0.2 * period / count) & (
        values[turns] != values[turns - 1]
    )
    jumps, own_jumps = (np.abs(values[returns] - values[each]) for each in (returns - 1, previous[returns]))
    # An input does jump with the state of its pump or valve.
    return bool(is_at_once.mean() >= 0.4 or (is_sensor and np.mean(jumps > 4 * own_jumps) >= 0.75))
