"""Past estimates in the store: one row of numbers each."""

import json
import math
import sqlite3
import zlib
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np

from stirsense.estimation.estimate import Estimate, Layout
from stirsense.store.checksums import is_intact
from stirsense.store.series import Reader, describe, reader_for, series_id

_PRUNED_AT_ONCE = 200
_MOST_BATCHES = 50  # bounds the time for which one pruning holds the store
_IN_SPAN = "series = ? AND time >= ? AND time <= ?"


class History:
    """One unit's rows. It writes one series, and reads all of the unit's, by the names of their columns."""

    def __init__(self, layout: Layout, renamed: Mapping[str, str] | None = None) -> None:
        """`renamed` has today's names of inputs and sensors, by former ones."""
        self._layout, self._renamed = layout, renamed
        self._description = describe(layout)
        self._id = series_id(self._description)
        self._readers: dict[int, Reader | None] = {self._id: reader_for(self._description, layout)}
        first = layout.spans["readings"].start
        self._sampled = [first + index for index, channel in enumerate(layout.channels) if channel.sampled]

    def append(self, db: sqlite3.Connection, estimates: Sequence[Estimate], now: float) -> None:
        rows = np.array([each._row for each in estimates], dtype="<f8")
        has_result = np.isfinite(rows[:, self._sampled]).any(axis=1).tolist()
        sampled = [result or bool(each.events) for each, result in zip(estimates, has_result, strict=True)]
        db.execute("INSERT OR IGNORE INTO series VALUES (?, ?)", (self._id, self._description))
        db.executemany(
            "INSERT INTO history (series, time, saved, sampled, reason, crc, row) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            (
                (self._id, each.time, now, mark, each._outside_reason, zlib.crc32(row, self._id), row)
                for each, mark, row in zip(estimates, sampled, map(bytes, rows), strict=True)
            ),
        )

    def read(
        self, db: sqlite3.Connection, start: float, end: float, limit: int, unsaved: Sequence[Estimate]
    ) -> list[Estimate]:
        """Up to `limit` from the file and from `unsaved`, in a time that depends on `limit` alone."""
        recent = [each for each in unsaved if start <= each.time <= end]
        series = self.series_between(db, start, end)
        query = f"SELECT id FROM history WHERE {_IN_SPAN} ORDER BY time LIMIT ?"
        stored = [key for each in series for (key,) in db.execute(query, (each, start, end, limit + 1))]
        if len(stored) + len(recent) <= limit:
            found = self._fetch(db, sorted(stored)) + recent
        else:
            found = self._thin(db, series, start, end, limit, recent)
        return [each for _, each in sorted({each.time: each for each in found}.items())]

    def rows(self, db: sqlite3.Connection, start: float, end: float, limit: int) -> list[Estimate]:
        """The first `limit` in the file, oldest first, less any damaged ones. Empty only at the end."""
        query = f"SELECT time, id FROM history WHERE {_IN_SPAN} ORDER BY time LIMIT ?"
        series = self.series_between(db, start, end)
        while keys := sorted(key for each in series for key in db.execute(query, (each, start, end, limit))):
            times, ids = zip(*keys[:limit], strict=True)
            if (found := self._fetch(db, ids)) or times[-1] < start:  # the second, in a damaged index
                return found
            start = math.nextafter(times[-1], math.inf)
        return []

    def series_between(self, db: sqlite3.Connection, start: float, end: float) -> list[int]:
        # Or each of hundreds of units would parse the descriptions of all the others.
        naming = "SELECT id, layout FROM series WHERE instr(layout, ?)"
        for key, description in db.execute(naming, (json.dumps(self._layout.unit),)).fetchall():
            # The id is a hash of the description, so it shows damage too.
            if key not in self._readers and series_id(str(description)) == key:
                self._readers[key] = reader_for(description, self._layout, self._renamed)
        query = f"SELECT 1 FROM history WHERE {_IN_SPAN} LIMIT 1"
        readable = (key for key, reader in self._readers.items() if reader)
        return [key for key in readable if db.execute(query, (key, start, end)).fetchone()]

    def _thin(
        self,
        db: sqlite3.Connection,
        series: list[int],
        start: float,
        end: float,
        limit: int,
        recent: list[Estimate],
    ) -> list[Estimate]:
        """The newest, and one from each equal share of the span: one with a result or an event if any."""
        ends = list(recent)
        for each, order in product(series, ("ASC", "DESC")):
            query = f"SELECT id FROM history WHERE {_IN_SPAN} ORDER BY time {order} LIMIT 3"
            ends += self._fetch(db, [key for (key,) in db.execute(query, (each, start, end))])
        if not ends:
            return []
        newest = max(ends, key=lambda each: each.time)
        edges = np.linspace(min(each.time for each in ends), newest.time, limit).tolist()
        seek = (
            "SELECT id FROM history WHERE series = ?1 AND time >= ?2 AND time < ?3 {} ORDER BY time LIMIT 1"
        )
        choice = f"coalesce(({seek.format('AND sampled')}), ({seek.format('')}))"
        query = f"SELECT sampled IS NOT 1, id FROM history WHERE id = {choice}"
        recent = sorted(recent, key=lambda each: each.time)
        positions = np.searchsorted([each.time for each in recent], edges).tolist()
        found = []
        for (low, high), (first, stop) in zip(pairwise(edges), pairwise(positions), strict=True):
            best = min((row for each in series for row in db.execute(query, (each, low, high))), default=None)
            found += self._fetch(db, [best[-1]]) if best else recent[first:stop][:1]
        return [*found, newest]

    def _fetch(self, db: sqlite3.Connection, keys: Sequence[int]) -> list[Estimate]:
        query = "SELECT series, reason, crc, row FROM history WHERE id = ?"
        return [
            reader.estimate(row, reason)
            for key in keys
            for series, reason, crc, row in db.execute(query, (key,))
            if (reader := self._readers.get(series)) and is_intact(row, crc, series)
        ]


def last_old_series(db: sqlite3.Connection, unit: str) -> dict[str, Any] | None:
    """The description of the unit's newest rows from a release that had no explanations."""
    query = (
        "SELECT id, layout FROM series ORDER BY (SELECT max(time) FROM history WHERE series = series.id) DESC"
    )
    sound = (json.loads(text) for key, text in db.execute(query).fetchall() if series_id(str(text)) == key)
    return next((each for each in sound if each["unit"] == unit and "explanations" not in each), None)


def prune(db: sqlite3.Connection, saved_before: float, max_bytes: int) -> None:
    """Deletes the oldest rows of all units, by this machine's clock: the plant's may jump."""

    def pragma(name: str) -> int:
        return db.execute(f"PRAGMA {name}").fetchone()[0]

    max_pages = max_bytes // pragma("page_size")
    oldest = f"SELECT id FROM history ORDER BY id LIMIT {_PRUNED_AT_ONCE}"
    for _ in range(_MOST_BATCHES):
        too_large = pragma("page_count") - pragma("freelist_count") > 0.9 * max_pages
        cutoff = math.inf if too_large else saved_before
        if not db.execute(f"DELETE FROM history WHERE id IN ({oldest}) AND saved < ?", (cutoff,)).rowcount:
            break
    for _ in range(min(pragma("page_count") - max_pages, pragma("freelist_count"), 5000)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()
