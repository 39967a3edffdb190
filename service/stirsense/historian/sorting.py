"""Sorts any number of cells by time in bounded memory, through a temporary file."""

from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
ROW = -1
_RECORD = np.dtype([("time", "f8"), ("channel", "i2"), ("value", "f8"), ("below", "?"), ("run", "i4")])


class Entries(NamedTuple):
    """Cells of a file, in its order. The channel ROW only says that there is a row at that time."""

    times: Floats
    channels: NDArray[np.int16]
    values: Floats
    below: NDArray[np.bool_]
    """Where the value is a limit, as in <0.01."""
    runs: NDArray[np.int32]
    """The code of the batch id on the cell's row, or -1."""

    def where(self, chosen: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "Entries":
        return Entries._make(each[chosen] for each in self)

    @staticmethod
    def joined(parts: "list[Entries]") -> "Entries":
        return Entries(*(np.concatenate(each) for each in zip(*parts, strict=True)))


class Sorter:
    """Cells of equal time keep the order in which they were added."""

    def __init__(self, file: IO[bytes], run_length: int = 2**18, page_length: int = 2**8) -> None:
        self._file = file
        self._run_length = run_length
        self._page_length = page_length
        self._waiting: list[Entries] = []
        self._waiting_count = 0
        self._starts: list[int] = [0]
        self._page_times: list[Floats] = []

    def add(self, entries: Entries) -> None:
        self._waiting.append(entries)
        self._waiting_count += len(entries.times)
        if self._waiting_count >= self._run_length:
            self._write_run()

    def windows(self) -> Iterator[Entries]:
        """Sorted pieces of about a run's length. All cells of one time are in one piece."""
        if self._waiting_count:
            self._write_run()
        if not self._page_times:
            return
        pages_a_window = self._run_length // self._page_length
        ends = np.unique(np.sort(np.concatenate(self._page_times))[pages_a_window::pages_a_window])
        cursors = self._starts[:-1]
        for end in [*ends.tolist(), np.inf]:
            parts = []
            for run, page_times in enumerate(self._page_times):
                pages = int(np.searchsorted(page_times, end))
                stop = min(self._starts[run] + pages * self._page_length, self._starts[run + 1])
                if stop > cursors[run]:
                    self._file.seek(cursors[run] * _RECORD.itemsize)
                    records = np.frombuffer(
                        self._file.read((stop - cursors[run]) * _RECORD.itemsize), _RECORD
                    )
                    records = records[: np.searchsorted(records["time"], end)]
                    cursors[run] += len(records)
                    parts.append(Entries(*(records[name] for name in _RECORD.names or ())))
            if parts and len((window := _sorted(parts)).times):
                yield window

    def _write_run(self) -> None:
        run = _sorted(self._waiting)
        self._waiting, self._waiting_count = [], 0
        records = np.empty(len(run.times), _RECORD)
        for name, column in zip(_RECORD.names or (), run, strict=True):
            records[name] = column
        self._file.write(records.tobytes())
        self._starts.append(self._starts[-1] + len(records))
        self._page_times.append(run.times[:: self._page_length].copy())


def _sorted(parts: list[Entries]) -> Entries:
    entries = Entries.joined(parts)
    return entries.where(np.argsort(entries.times, kind="stable"))
