"""Finds entries of a status column that may mark bad readings, and were not taken so."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from stirsense.historian.layouts.grid import Kind, kind_of
from stirsense.historian.layouts.plan import Unused
from stirsense.historian.report import quoted
from stirsense.historian.sheets import Row
from stirsense.historian.values.quality import (
    APPROVAL,
    BAD_WORD,
    MOST_CODES,
    OPC_WORD,
    USUAL_SHARE,
    QualityStyle,
    bad_opc_codes,
    code_of,
    says_good,
)
from stirsense.historian.vocabulary import COMMENT_WORDS, is_plain_flag, names_flag, names_status, tidy, words
from stirsense.wording import counted

_DOUBTFUL_WORD = re.compile(
    r"(?i)(?<![a-z])(calibrat|kalibr|maint|wartung|substitut|simulat|forced|exclu|outlier"
    r"|comm\w* (lost|loss)|disconn|nok\b|störung)"
)
_MOST_ENTRIES = 1000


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
            entries = _tidied(seen)
            is_own = label in qualities and not qualities[label].whole_row
            if signs := [each for each in entries if re.fullmatch("[<>≤≥]=?", each)]:
                yield (
                    f"{quoted(signs[0])} in {quoted(label)} is not read; if it marks a limit, write it in "
                    "front of the number, like <0.01"
                )
            elif odd := _odd_entries(label, entries, is_close, is_own):
                name = f"{self._example or 'Value'} {'questionable' if names_flag(label) else 'quality'}"
                cure = f"call the column {quoted(name)}, and " * (not is_own)
                cure += "write 1 there and 0 elsewhere" if names_flag(label) else "write Bad there"
                yield (
                    f"{counted(sum(entries[each] for each in odd), 'row')} with "
                    f"{', '.join(map(quoted, odd[:5]))} in {quoted(label)} counted like any other; if that "
                    f"marks a bad reading, {cure}"
                )

    def varying(self) -> dict[str, list[str]]:
        """The columns in which a few words take each other's place, whatever those mean."""
        found = {label: _tidied(seen) for (label, _), seen in self._seen.items()}
        return {
            label: [each for each in entries if each]
            for label, entries in found.items()
            if 1 < len(entries) <= min(MOST_CODES, entries.total() / 2)
            and any(kind_of(each) is Kind.TEXT for each in entries)
        }


def _tidied(seen: Counter[str]) -> Counter[str]:
    entries: Counter[str] = Counter()
    for cell, count in seen.items():
        entries[tidy(cell)] += count
    return entries


def _odd_entries(label: str, entries: Counter[str], is_close: bool, is_own: bool) -> list[str]:
    """A column `is_close` if it can only be about the readings, and `is_own` if read as their quality."""
    filled = [each for each, _ in entries.most_common() if each]
    if all(code_of(each) is not None for each in filled):
        return _odd_codes(label, filled, is_close, has_blanks=bool(entries[""]))
    others = [
        each for each in filled if not (says_good(each) or APPROVAL.fullmatch(each)) and code_of(each) is None
    ]
    good = sum(entries[each] for each in filled if says_good(each) and each.casefold() != "normal")
    is_status = names_status(label) and COMMENT_WORDS.isdisjoint(words(label))
    if entries[""] and (is_own or is_plain_flag(label)):
        return others
    if good and (
        all(map(OPC_WORD.match, filled)) or (is_close and (is_status or 2 * good > entries.total()))
    ):
        return others
    usual, count = entries.most_common(1)[0]
    if is_close and is_status and count >= USUAL_SHARE * entries.total() and not _says_bad(usual):
        return [each for each in others if each != usual]
    # A label with a number is some other tag's.
    if names_status(label) or (is_close and len(entries) > 1) or (good and not re.search(r"\d", label)):
        return list(filter(_says_bad, others))
    return []


def _says_bad(entry: str) -> bool:
    return bool(BAD_WORD.search(entry) or _DOUBTFUL_WORD.search(entry))


def _odd_codes(label: str, codes: list[str], is_close: bool, has_blanks: bool) -> list[str]:
    """`codes` start with the most common."""
    if (bad := bad_opc_codes(codes)) is not None:
        return bad
    if len(codes) > MOST_CODES or not names_status(label):
        return []
    zeros = [each for each in codes if not code_of(each)]
    if {"valid", "good", "ok"} & {*words(label)}:
        return zeros
    if names_flag(label):
        is_flag = (is_close or is_plain_flag(label)) and (zeros or has_blanks or len(codes) == 1)
        return [each for each in codes if code_of(each)] if is_flag else []
    return codes[1:] if is_close else []
