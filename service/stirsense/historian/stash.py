"""Keeps a sheet's cells in a temporary file, to go through as often as needed."""

import os
import pickle
from collections.abc import Iterable, Iterator
from typing import IO, Generic, TypeVar

import numpy as np

from stirsense.historian.extraction import Extraction
from stirsense.historian.sorting import ROW, Entries

_Item = TypeVar("_Item")


class Stash(Generic[_Item]):
    """A list on disk. Several may share one file."""

    def __init__(self, file: IO[bytes], items: Iterable[_Item] = ()) -> None:
        self._file, self._places = file, list[int]()
        for item in items:
            self.append(item)

    def append(self, item: _Item) -> None:
        self._places.append(self._file.seek(0, os.SEEK_END))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._file.flush()

    def __iter__(self) -> Iterator[_Item]:
        for place in self._places:
            self._file.seek(place)
            yield pickle.load(self._file)

    def pop_all(self) -> Iterator[_Item]:
        """The last first. It frees the disk as it goes, so the file must be its own."""
        while self._places:
            place = self._file.seek(self._places.pop())
            item = pickle.load(self._file)
            self._file.truncate(place)
            yield item


class StashedSheet:
    def __init__(self, sheet: Extraction, pieces: Iterable[tuple[int, Entries]], file: IO[bytes]) -> None:
        self.sheet, self.name = sheet, sheet.report.name
        self.first, self.last = np.inf, -np.inf
        self.rows = self.labelled_rows = 0
        """A labelled row has a batch id beside its readings."""
        self.segments, last_run = 0, -1
        """How many stretches of rows with one id it has, from top to bottom."""
        self.steps_back, last_time = 0, -np.inf
        """How many of its rows are earlier than the row above."""
        self.pieces = Stash[tuple[int, Entries]](file)
        for table, entries in pieces:
            if len(times := entries.times):
                self.first, self.last = min(self.first, times.min()), max(self.last, times.max())
                runs = entries.runs[entries.channels == ROW]
                self.rows, self.labelled_rows = self.rows + len(runs), self.labelled_rows + (runs >= 0).sum()
                named = np.append(last_run, runs[runs >= 0])
                self.segments, last_run = self.segments + int(np.count_nonzero(np.diff(named))), named[-1]
                row_times = np.append(last_time, times[entries.channels == ROW])
                self.steps_back += int(np.count_nonzero(np.diff(row_times) < 0))
                last_time = row_times[-1]
                self.pieces.append((table, entries))
        self.channels = sheet.channels
        wants = [sheet.wanted.wants[each] for each in self.channels - {sheet.wanted.id_channel}]
        self.has_ids = sheet.wanted.id_channel in self.channels
        self.has_results = any(each.sampled for each in wants)
        self.has_inputs = any(each.is_input for each in wants)
        self.has_sensors = any(each.is_continuous_sensor for each in wants)
