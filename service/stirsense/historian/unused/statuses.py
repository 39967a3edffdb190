"""Finds entries of a status column that may mark bad readings, and were not taken so."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from stirsense.historian.layouts.plan import Unused
from stirsense.historian.report import quoted
from stirsense.historian.sheets import Row
from stirsense.historian.values.quality import (
    BAD_WORD,
    OPC_WORD,
    QualityStyle,
    are_opc_codes,
    code_of,
    says_good,
)
from stirsense.historian.vocabulary import is_plain_flag, names_flag, names_status, tidy
from stirsense.wording import counted

_DOUBTFUL_WORD = re.compile(
    r"(?i)(?<![a-z])(calibrat|kalibr|maint|wartung|cancel|void|substitut|simulat|forced|delet|exclu|outlier"
    r"|discard|comm\w* (lost|loss)|disconn)"
)
_MOST_ENTRIES = 1000
_MOST_CODES = 12  # with more, it is a measurement, such as the product's quality


class Statuses:
    def __init__(self) -> None:
        self._seen: dict[tuple[str, bool], Counter[str]] = {}
        self._example = ""

    def observe(self, unused: Unused, rows: list[Row]) -> None:
        self._example = self._example or unused.example
        for column, label, is_close in unused.statuses:
            seen = self._seen.setdefault((label or str(column + 1), is_close), Counter())
            if len(seen) < _MOST_ENTRIES:
                seen.update([cells[column] for _, cells in rows])

    def doubts(self, qualities: Mapping[str, QualityStyle]) -> Iterator[str]:
        """`qualities` are the columns that are read, which may hold entries of unknown meaning."""
        columns = {**self._seen, **{(label, True): each.unexplained() for label, each in qualities.items()}}
        for (label, is_close), seen in columns.items():
            entries: Counter[str] = Counter()
            for cell, count in seen.items():
                entries[tidy(cell)] += count
            is_own = label in qualities and not qualities[label].whole_row
            if odd := _odd_entries(label, entries, is_close, is_own):
                name = f"{self._example or 'Value'} {'questionable' if names_flag(label) else 'quality'}"
                cure = f"call the column {quoted(name)}, and " * (not is_own)
                cure += "write 1 there and 0 elsewhere" if names_flag(label) else "write Bad there"
                yield (
                    f"{counted(sum(entries[each] for each in odd), 'row')} with "
                    f"{', '.join(map(quoted, odd[:5]))} in {quoted(label)} counted like any other; if that "
                    f"marks a bad reading, {cure}"
                )


def _odd_entries(label: str, entries: Counter[str], is_close: bool, is_own: bool) -> list[str]:
    """A column `is_close` if it can only be about the readings, and `is_own` if read as their quality."""
    filled = [each for each, _ in entries.most_common() if each]
    is_named = names_status(label)
    if filled and all(code_of(each) is not None for each in filled):
        if are_opc_codes(filled):
            return [each for each in filled if (code_of(each) or 0) % 256 < 192]
        if len(filled) > _MOST_CODES or not is_named or not (is_close or is_plain_flag(label)):
            return []
        return [each for each in filled if code_of(each)] if names_flag(label) else filled[1:]
    others = [each for each in filled if not says_good(each) and code_of(each) is None]
    has_good = any(map(says_good, filled))
    if is_plain_flag(label) and entries[""]:
        return others
    if is_named and is_close and (has_good or (is_own and entries[""])):
        return others
    if is_named or (is_close and len(entries) > 1):
        return [each for each in others if BAD_WORD.search(each) or _DOUBTFUL_WORD.search(each)]
    return others if has_good and all(map(OPC_WORD.match, filled)) else []
