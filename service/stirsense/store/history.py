"""Past estimates in the store: one row of numbers each."""

import json
import sqlite3
import zlib
from collections.abc import Sequence
from hashlib import blake2b
from itertools import pairwise

import numpy as np

from stirsense.estimation.estimate import Estimate, Layout

_PRUNED_AT_ONCE = 200
_MOST_BATCHES = 50  # bounds the time for which one pruning holds the store
_IN_SPAN = "series = ? AND time >= ? AND time <= ?"


class Series:
    """One unit's rows. Those written with other states, sensors or observers are another series."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._description = json.dumps(
            {
                "unit": layout.unit,
                "values": layout.names,
                "readings": [channel.name for channel in layout.channels],
                "observers": layout.observers,
                "spans": {name: [span.start, span.stop] for name, span in layout.spans.items()},
            }
        )
        self._id = int.from_bytes(blake2b(self._description.encode(), digest_size=6).digest())
        first = layout.spans["readings"].start
        self._sampled = [first + index for index, channel in enumerate(layout.channels) if channel.sampled]

    def append(self, db: sqlite3.Connection, estimates: Sequence[Estimate], now: float) -> None:
        rows = np.array([each._row for each in estimates], dtype="<f8")
        sampled = np.isfinite(rows[:, self._sampled]).any(axis=1).tolist()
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
        query = f"SELECT time, id FROM history WHERE {_IN_SPAN} ORDER BY time LIMIT ?"
        stored = db.execute(query, (self._id, start, end, limit + 1)).fetchall()
        if len(stored) + len(recent) <= limit:
            found = self._fetch(db, [key for _, key in stored]) + recent
        else:
            found = self._thin(db, start, end, limit, recent)
        return [each for _, each in sorted({each.time: each for each in found}.items())]

    def _thin(
        self, db: sqlite3.Connection, start: float, end: float, limit: int, recent: list[Estimate]
    ) -> list[Estimate]:
        """The newest, and one from each equal share of the span: one with an analyser's result if any."""
        ends = list(recent)
        for order in ("ASC", "DESC"):
            query = f"SELECT id FROM history WHERE {_IN_SPAN} ORDER BY time {order} LIMIT 3"
            ends += self._fetch(db, [key for (key,) in db.execute(query, (self._id, start, end))])
        if not ends:
            return []
        newest = max(ends, key=lambda each: each.time)
        edges = np.linspace(min(each.time for each in ends), newest.time, limit).tolist()
        seek = (
            "SELECT id FROM history WHERE series = ?1 AND time >= ?2 AND time < ?3 {} ORDER BY time LIMIT 1"
        )
        query = f"SELECT coalesce(({seek.format('AND sampled')}), ({seek.format('')}))"
        recent = sorted(recent, key=lambda each: each.time)
        positions = np.searchsorted([each.time for each in recent], edges).tolist()
        found = []
        for (low, high), (first, stop) in zip(pairwise(edges), pairwise(positions), strict=True):
            (key,) = db.execute(query, (self._id, low, high)).fetchone()
            found += self._fetch(db, [key]) if key else recent[first:stop][:1]
        return [*found, newest]

    def _fetch(self, db: sqlite3.Connection, keys: Sequence[int]) -> list[Estimate]:
        query = "SELECT reason, crc, row FROM history WHERE id = ?"
        return [
            Estimate(self._layout, np.frombuffer(row, "<f8"), reason)
            for key in keys
            for reason, crc, row in db.execute(query, (key,))
            if is_intact(row, crc, self._id)
        ]


def is_intact(data: object, crc: int, seed: int = 0) -> bool:
    """SQLite checks its own structure, but not what is stored in it."""
    return isinstance(data, bytes) and zlib.crc32(data, seed) == crc


def prune(db: sqlite3.Connection, saved_before: float, max_bytes: int) -> None:
    """Deletes the oldest rows of all units, by this machine's clock: the plant's may jump."""

    def pragma(name: str) -> int:
        return db.execute(f"PRAGMA {name}").fetchone()[0]

    max_pages = max_bytes // pragma("page_size")
    oldest = f"SELECT id FROM history ORDER BY id LIMIT {_PRUNED_AT_ONCE}"
    for _ in range(_MOST_BATCHES):
        too_large = pragma("page_count") - pragma("freelist_count") > 0.9 * max_pages
        cutoff = float("inf") if too_large else saved_before
        if not db.execute(f"DELETE FROM history WHERE id IN ({oldest}) AND saved < ?", (cutoff,)).rowcount:
            break
    for _ in range(min(pragma("page_count") - max_pages, pragma("freelist_count"), 5000)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()
