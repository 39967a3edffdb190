"""Turns sorted cells into samples: one row for each time, one column for each input and sensor."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.historian.sorting import ROW, Entries, Floats
from stirsense.historian.wanted import Want

CHUNK_ROWS = 4096


class Chunk(NamedTuple):
    times: Floats
    readings: dict[str, np.ndarray]
    """Raw, with NaN for no reading. Batch ids, and a column that has a "<0.01", are objects."""
    cell_count: int
    """How many of the recording's cells it stands for, as a measure of progress."""
    own_times: Floats
    """As the files have them: `times` lays runs that overlap end to end."""
    lateness: Mapping[str, Floats] = {}
    """With --reported, by sampled sensor: the seconds until each row's result was known, or NaN."""


class Merger:
    """No input is held past one of the `run_starts`."""

    def __init__(self, wants: Sequence[Want], run_starts: Floats) -> None:
        self._run_starts = run_starts
        self._wants = wants
        self._held = np.full(len(wants), np.nan)
        self.repeats = np.zeros(len(wants), int)
        self.conflicts = np.zeros(len(wants), int)
        self.first_conflict = np.full(len(wants), np.inf)

    def chunks(self, windows: Iterator[Entries]) -> Iterator[Chunk]:
        rest: list[Entries] = []
        for window in windows:
            entries = Entries.joined([*rest, window])
            # The last time may go on in the next window, in another spelling.
            bounds = np.flatnonzero(_starts_a_row(entries.times))
            for start in range(0, len(bounds) - 1, CHUNK_ROWS):
                stop = min(start + CHUNK_ROWS, len(bounds) - 1)
                yield self._pivot(entries.where(slice(bounds[start], bounds[stop])))
            rest = [entries.where(slice(bounds[-1], None))]
        if rest:
            yield self._pivot(rest[0])

    def _pivot(self, entries: Entries) -> Chunk:
        starts = _starts_a_row(entries.times)
        times, rows = entries.times[starts], np.cumsum(starts) - 1
        order = np.argsort(entries.channels, kind="stable")
        bounds = np.searchsorted(entries.channels[order], np.arange(len(self._wants) + 1))
        own_times, is_row = times.copy(), entries.channels == ROW
        own_times[rows[is_row][::-1]] = entries.values[is_row][::-1]
        fresh = np.flatnonzero(np.isin(times, self._run_starts))
        readings = {}
        for channel, want in enumerate(self._wants):
            own = order[bounds[channel] : bounds[channel + 1]]
            column = self._column(channel, times, rows[own], entries.where(own))
            if want.is_input:
                column = self._hold(channel, column, np.append(rows[own], fresh))
            elif want.is_switch:  # also here, since --start may cut off the row at which it changed
                column = self._hold(channel, column, np.flatnonzero(np.isfinite(column)))
            readings[want.key] = column
        return Chunk(times, readings, len(entries.times), own_times)

    def _column(self, channel: int, times: Floats, rows: np.ndarray, entries: Entries) -> np.ndarray:
        """Of several readings at one time, the last that is a number is kept."""
        good = np.isfinite(entries.values)
        rows, values, below = rows[good], entries.values[good], entries.below[good]
        again = rows[1:] == rows[:-1]
        differs = again & ~(
            np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0) & (below[1:] == below[:-1])
        )
        self.repeats[channel] += np.count_nonzero(again & ~differs)
        self.conflicts[channel] += np.count_nonzero(differs)
        if differs.any():
            self.first_conflict[channel] = min(self.first_conflict[channel], times[rows[np.argmax(differs)]])
        last = np.append(~again, True)[: len(rows)]
        column = np.full(len(times), np.nan)
        column[rows[last]] = values[last]
        if (limits := last & below).any():
            column = column.astype(object)
            column[rows[limits]] = [f"<{each!r}" for each in values[limits].tolist()]
        return column

    def _hold(self, channel: int, column: Floats, entered: np.ndarray) -> Floats:
        """Where an input has no cell, its tag did not change: its last entry is held, good or bad."""
        latest = np.full(len(column), -1)
        latest[entered] = entered
        column = np.append(column, self._held[channel])[np.maximum.accumulate(latest)]
        self._held[channel] = column[-1]
        return column


def _starts_a_row(times: Floats) -> np.ndarray:
    """0.3 and 0.30000000000000004 are one time, as written by two programs."""
    return np.diff(times, prepend=-np.inf) > np.minimum(np.abs(times) * 1e-14, 6e-7)
