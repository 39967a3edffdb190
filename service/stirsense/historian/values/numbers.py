"""Turns cells into numbers: either decimal mark, grouped thousands, units and status words."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import nan

import numpy as np
from numpy.typing import NDArray

from stirsense.errors import StirsenseError
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.values.quality import BAD_WORD
from stirsense.historian.vocabulary import tidy
from stirsense.historian.workbooks import StoredNumber

_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<digits>\d+(?:[.,' ]\d+)*[.,]?|[.,]\d+)"
    r"(?:[eEdD](?P<power>[+-]?\d{1,4}))?(?P<minus>-?)"
    r"(?: ?(?P<unit>(?:[^\W\d_]|[%°‰/]|(?<= )1/)[^,;:]{0,24}))?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])(?:\d{3}\1)*\d{3}|[1-9]\d?(?:,\d\d)+,\d{3}")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_BELOW = re.compile(r"""[\s'"]*(?:<=?|[≤＜])\s*(?=[-+−.,]?\d)""")
_DASHES = str.maketrans("−–—’", "---'")
_SWITCHES = {
    **dict.fromkeys(("true", "on", "open", "yes", "running", "wahr", "vrai", "ein"), 1.0),
    **dict.fromkeys(("false", "off", "closed", "no", "stopped", "falsch", "faux", "aus"), 0.0),
}


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 100:
        return None
    cell = tidy(cell).translate(_DASHES)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _NUMBER.fullmatch(cell)


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove, if they do."""
    marks = re.findall("[.,]", digits)
    if not marks or _EITHER_WAY.fullmatch(digits):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ",."[marks[-1] == ","]


def _value(number: re.Match[str], mark: str) -> float:
    digits = number["digits"]
    mark = _decimal_mark(digits) or (
        digits[-4] if number["power"] and _EITHER_WAY.fullmatch(digits) else mark
    )
    whole, _, fraction = digits.partition(mark)
    if whole and not whole.isdecimal() and not _GROUPED.fullmatch(whole):
        return nan
    if fraction and not fraction.isdecimal():
        return nan
    sign = "-" if number["minus"] else number["sign"]
    return float(f"{sign}0{re.sub(r'[^0-9]', '', whole)}.{fraction}e{number['power'] or 0}")


def without_limit_signs(cells: Sequence[str]) -> tuple[Sequence[str], NDArray[np.bool_] | bool]:
    """Leaves the 0.01 of "<0.01", and says which cells were so."""
    if not re.search("[<≤＜]", "".join(cells)):
        return cells, False
    signs = list(map(_BELOW.match, cells))
    bare = [cell[sign.end() :] if sign else cell for cell, sign in zip(cells, signs, strict=True)]
    return bare, np.array([sign is not None for sign in signs])


def is_number(cell: str, with_unit: bool = False) -> bool:
    """`with_unit` also takes a limit, such as "<0.01"."""
    number = _match(without_limit_signs([cell])[0][0] if with_unit else cell)
    return bool(number and (with_unit or not number["unit"]) and not np.isnan(_value(number, ".")))


@dataclass
class NumberStyle:
    """How one column writes its numbers. `observe` sees all of it before `read` sees any."""

    label: str
    mark: str = "."
    proven: set[str] = field(default_factory=set)
    doubtful: dict[str, tuple[int, str]] = field(default_factory=dict)
    """The first line and cell such as 1,234 or 1.234, by its mark."""
    _forms: Counter[str] = field(default_factory=Counter)
    unit: str = ""

    def observe(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        # A column that has shown its mark, in enough numbers to show its unit too, has no more to tell.
        if self._forms.total() > 200 and (self.proven or not re.search("[.,]", "".join(cells))):
            return
        for cell, line in zip(without_limit_signs(cells)[0], lines, strict=True):
            if isinstance(cell, StoredNumber) or self._adds_no_evidence(cell):
                self._forms["bare"] += 1
            elif number := _match(cell):
                digits = number["digits"]
                if not BAD_WORD.search(number["unit"] or ""):
                    self._forms["unit" if number["unit"] else "bare"] += 1
                if mark := _decimal_mark(digits):
                    self.proven.update(mark if not np.isnan(_value(number, mark)) else "")
                elif _EITHER_WAY.fullmatch(digits):
                    self.doubtful.setdefault(digits[-4], (line, cell))
            if self.proven and self._forms.total() > 200:
                return

    @property
    def has_numbers(self) -> bool:
        return bool(self._forms)

    def _adds_no_evidence(self, cell: str) -> bool:
        return cell.isdigit() or (
            cell[-4:-3] in self.doubtful and bool(_EITHER_WAY.fullmatch(cell.lstrip("-")))
        )

    def read(
        self, cells: Sequence[str], lines: Sequence[int], report: SheetReport | None = None
    ) -> NDArray[np.float64]:
        """NaN where there is no number. With a `report`, units and switch words count too."""
        values = self._read_plain(cells)
        if values is None:
            values = np.array([self._read_cell(*each, report) for each in zip(cells, lines, strict=True)])
        elif report:
            for index in np.flatnonzero(~np.isfinite(values)).tolist():
                self._read_cell(cells[index], lines[index], report)
        return np.where(np.isfinite(values), values, nan)

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        text = "\0".join(cells)
        if "_" in text or (self.mark == "," and "." in text):
            return None
        if self.mark == ",":
            cells = text.replace(",", ".").split("\0")
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None

    def _read_cell(self, cell: str, line: int, report: SheetReport | None) -> float:
        if (self.mark == "." or isinstance(cell, StoredNumber)) and cell[-1:].isdigit() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if not (text := tidy(cell)):
            return nan
        number = _match(text)
        value = _value(number, self.mark) if number else nan
        if number and number["unit"]:
            value = value if report and self._accepts_unit(number["unit"], value, line, report) else nan
        if report and np.isnan(value):
            if not self._forms and text.casefold() in _SWITCHES:
                report.state(f"{quoted(self.label)} is a switch, read as 1 or 0")
                return _SWITCHES[text.casefold()]
            # Words are told apart in the report; there could be a million different garbled numbers.
            what = "text that is not a number" if number or len(text) > 60 else quoted(text)
            what = "a limit, which only a `sampled` sensor takes" if _BELOW.match(text) else what
            report.skip("cell", f"{quoted(self.label)} holds {what}", line, "" if what[0] in "'\"" else text)
        return value

    def _accepts_unit(self, unit: str, value: float, line: int, report: SheetReport) -> bool:
        if BAD_WORD.search(unit) or self._forms["unit"] <= self._forms["bare"]:
            return False
        # A spreadsheet shows 0.1 as 10%, so the plain numbers may be on either scale.
        if unit in ("%", "‰") and self._forms["bare"]:
            raise StirsenseError(
                f"{report.name}, line {line}: {quoted(self.label)} has numbers with {unit} and without, "
                "which may be on different scales; write them all alike"
            )
        if value != 0 and unit != self.unit:
            if self.unit:
                raise StirsenseError(
                    f"{report.name}, line {line}: {quoted(self.label)} changes its unit from "
                    f"{quoted(self.unit)} to {quoted(unit)}; export plain numbers in one unit "
                    '(in Grafana, switch off "Formatted data")'
                )
            self.unit = unit
            report.state(f"{quoted(self.label)} is in {quoted(unit)}")
        return True


def settle_decimal_marks(
    styles: Sequence[NumberStyle],
    elsewhere: set[str],
    separator: str | None,
    given: str | None,
    report: SheetReport,
) -> None:
    """Decides what 1,234 and 1.234 mean in each column. `elsewhere` is what the sheet's others prove."""
    proven = set().union(*(style.proven for style in styles)) or elsewhere
    doubtful = [mark for style in styles for mark in style.doubtful]
    for style in styles:
        if given:
            style.mark = given
        elif len(style.proven) == 1:
            (style.mark,) = style.proven
        elif separator == "," and "," not in style.doubtful:
            style.mark = "."
        elif len(proven) == 1 and not _always_grouped(style, proven):
            (style.mark,) = proven
        elif not style.doubtful or (set(doubtful) == {"."} and "," not in proven):
            style.mark = "."
        elif not proven and set(doubtful) == {","} and (separator == ";" or len(doubtful) > 1):
            style.mark = ","
        else:
            line, cell = min(style.doubtful.values())
            raise StirsenseError(
                f"{report.name}, line {line}: in {quoted(style.label)}, the mark in {quoted(cell)} may stand "
                "before decimals or between thousands; say which with --decimal point or --decimal comma"
            )
        if style.mark == "," and (style.proven or style.doubtful):
            report.state("decimal commas")
        if set(style.doubtful) - {style.mark}:
            report.state(f"{quoted(style.label)} has grouped thousands")


def _always_grouped(style: NumberStyle, proven: set[str]) -> bool:
    """A column of 438.250 among decimal commas may as well have been pasted in from another program."""
    return set(style.doubtful) == {"."} and proven == {","}
