"""Reads a column of batch ids, and decides what its empty cells mean."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stirsense.errors import StirsenseError
from stirsense.estimation.run_ids import id_text
from stirsense.historian.vocabulary import tidy

Codes = NDArray[np.int32]
UNKNOWN, NO_BATCH = -1, -2
MOST_RUNS = 100_000
_KEPT_AS_TEXT = re.compile(r"""\s*('|=?")""")
_COMMA_ZERO = re.compile(r"^(-?\d+),0+$")
# Whole cells only: "B12 failed" is an id.
_NO_READING = re.compile(
    r"(?i)#[a-z/0]+[!?]?|n/a|na|nan|null|none|bad( input)?|(\[-\d+\] )?no (good )?data.*|i/o timeout|error"
    r"|comm fail|calc failed|shutdown|intf shut|scan off|pt created|not connect(ed)?|out of serv(ice)?"
)
_SUMMARY = re.compile(
    r"(?i)\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert|minimum|maximum):?\s*"
)


def is_summary(cell: str) -> bool:
    """A row of totals has its title where the id would be, and a sum for its time."""
    return bool(_SUMMARY.fullmatch(cell))


def batch_id(cell: str) -> str:
    """12, 12.0 and 12,0 are one id."""
    text = tidy(cell) if _KEPT_AS_TEXT.match(cell) else cell.strip()
    return id_text(_COMMA_ZERO.sub(r"\1", text)) or ""


class BatchIds:
    """Numbers the ids of all files, in the order in which they are first met."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def read(self, cells: Sequence[str]) -> Codes:
        codes = {cell: self._code(batch_id(cell)) for cell in dict.fromkeys(cells)}
        return np.array([codes[cell] for cell in cells], np.int32)

    def _code(self, name: str) -> int:
        if not name or _NO_READING.fullmatch(name):
            return UNKNOWN if name else NO_BATCH
        if name not in self.codes and len(self.codes) >= MOST_RUNS:
            raise StirsenseError(f"the files have over {MOST_RUNS:,} batch ids; check run.id.column")
        return self.codes.setdefault(name, len(self.codes))


class IdStyle:
    """Whether a column has the id on every row of a batch, or only where it changes."""

    def __init__(self) -> None:
        self._filled = self._followed = 0
        self._above = (UNKNOWN, -np.inf)
        self._last_code = UNKNOWN

    @property
    def is_on_every_row(self) -> bool:
        return 2 * self._followed > self._filled

    def observe(self, cells: Sequence[str]) -> None:
        filled = [bool(cell.strip()) for cell in cells]
        self._filled += sum(filled[:-1])
        self._followed += sum(map(all, pairwise(filled)))

    def changes(self, codes: Codes) -> NDArray[np.bool_]:
        """The rows that name another batch than the last one named."""
        named, found = np.flatnonzero(codes >= 0), np.zeros(len(codes), bool)
        column = np.append(self._last_code, codes[named])
        found[named], self._last_code = np.diff(column) != 0, column[-1]
        return found

    def filled_down(self, codes: Codes, times: NDArray[np.float64]) -> Codes:
        """A row without an id is of the batch above it, unless the time has started again."""
        timed = np.flatnonzero(np.isfinite(times))
        column, clock = np.append(self._above[0], codes[timed]), np.append(self._above[1], times[timed])
        is_source = (column >= 0) | np.append(False, clock[1:] < clock[:-1])
        column = np.maximum(column[np.maximum.accumulate(np.arange(len(column)) * is_source)], UNKNOWN)
        self._above = column[-1], clock[-1]
        filled = np.full(len(codes), UNKNOWN, np.int32)
        filled[timed] = column[1:]
        return filled
