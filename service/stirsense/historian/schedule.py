"""Works out from a file's batch ids when each run took place."""

import tempfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stirsense.historian.sorting import Floats, Sorter
from stirsense.historian.stash import StashedSheet
from stirsense.historian.values.batch_ids import MOST_RUNS, NO_BATCH, UNKNOWN, Codes


class Schedule(NamedTuple):
    """From each start on, the id is that of `codes`."""

    starts: Floats
    codes: Codes

    def at(self, times: Floats) -> Codes:
        return np.append(UNKNOWN, self.codes)[np.searchsorted(self.starts, times, "right")]


def find_schedule(sheets: Sequence[StashedSheet], id_channel: int) -> Schedule | None:
    """None if the runs overlap, as when each counts its time from 0."""
    segments = np.empty((0, 3))  # of one id: its first time, its last and its code
    with tempfile.TemporaryFile() as file:
        sorter = Sorter(file)
        for sheet in sheets:
            for _, entries in sheet.pieces:
                if (own := entries.channels == id_channel).any():
                    sorter.add(entries.where(own))
        for window in sorter.windows():
            segments = _joined(
                np.vstack([segments, np.column_stack([window.times, window.times, window.values])])
            )
            if len(segments) > 10 * MOST_RUNS:
                return None
    batches = _joined(segments[segments[:, 2] != NO_BATCH])
    if _overlap(batches, any(2 * each.labelled_rows > each.rows for each in sheets)):
        return None
    # So they do if ordering the rows by time would cut a batch that the files have in one piece.
    if all(each.labelled_rows for each in sheets) and len(batches) > sum(each.segments for each in sheets):
        return None
    # Where the same id goes on after empty cells, only the record of it was lost.
    codes = segments[:, 2]
    is_dropout = np.zeros(len(codes), bool)
    if any(each.labelled_rows for each in sheets):
        is_dropout[1:-1] = (codes[1:-1] == NO_BATCH) & (codes[:-2] == codes[2:])
    segments = _joined(segments[~is_dropout])
    return Schedule(segments[:, 0], segments[:, 2].astype(np.int32))


def _joined(segments: Floats) -> Floats:
    """Neighbours with one id become one segment."""
    if not len(segments):
        return segments
    changes = segments[1:, 2] != segments[:-1, 2]
    firsts, lasts = segments[np.append(True, changes)], segments[np.append(changes, True)]
    return np.column_stack([firsts[:, 0], lasts[:, 1], firsts[:, 2]])


def _overlap(batches: Floats, is_on_every_row: bool) -> bool:
    """Runs overlap if they start together, or take turns row by row. An id may also just be used again."""
    starts, ends, codes = batches.T
    _, firsts, places, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    turns = int(np.count_nonzero((counts[places] > 1) & (starts == ends)))
    return len(np.unique(starts[firsts])) < len(firsts) or (is_on_every_row and 3 * turns >= len(codes) > 0)
