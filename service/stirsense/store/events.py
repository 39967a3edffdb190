"""A unit's events in the store. They are kept longer than history."""

import sqlite3
from collections import deque
from collections.abc import Collection, Sequence
from math import inf
from time import monotonic
from time import time as wall_time

from stirsense.estimation.estimate import Estimate
from stirsense.events import EVENT, KINDS, OUTAGE, QUALITY, RUN_END, RUN_START, SENSOR, Event

MAX_KEPT = 100_000  # of each kind and unit, so that frequent doses crowd out no run
MAX_KEPT_OF_CHANGES = 20_000  # of those that a faulty plant can bring day and night
_MAX_UNSAVED = 10_000


class EventLog:
    """One unit's."""

    def __init__(self, unit: str) -> None:
        self.of_model: deque[Event] = deque(maxlen=_MAX_UNSAVED)
        """Runs and doses that wait to be saved, together with a checkpoint that has them behind it."""
        self.notes: deque[Event] = deque(maxlen=_MAX_UNSAVED)
        """The others that wait. They need no checkpoint."""
        self._unit = unit
        self._run: str | None = None
        self._clock = wall_time(), monotonic()

    def set_clock(self, time: float) -> None:
        self._clock = time, monotonic()

    def now(self) -> float:
        """The plant's time: that of the last sample, and what has passed since. Ours before the first."""
        time, moment = self._clock
        return time + monotonic() - moment

    def resume(self, db: sqlite3.Connection) -> None:
        """A run that was under way at the last exit goes on, unless the next estimate says otherwise."""
        last = self.last(db, RUN_START, RUN_END)
        self._run = last.text if last and last.kind == RUN_START else None

    def take_over(self, former: "EventLog") -> None:
        """From the unit as it was before a reload."""
        for mine, its in ((self.of_model, former.of_model), (self.notes, former.notes)):
            mine.extend(its)
            its.clear()
        self._run, self._clock = former._run, former._clock

    def follow(self, estimate: Estimate) -> None:
        time, run = estimate.time, estimate.run
        self.set_clock(time)
        if run != self._run:
            if self._run is not None:
                self.of_model.append(Event(time, RUN_END, self._run))
            if run is not None:
                self.of_model.append(Event(time, RUN_START, run))
            self._run = run
        self.of_model.extend(Event(time, EVENT, name) for name in estimate.events)

    def append(self, db: sqlite3.Connection, events: Sequence[Event]) -> None:
        for event in events:
            (last,) = db.execute(
                "SELECT coalesce(max(number), 0) FROM event WHERE unit = ? AND kind = ?",
                (self._unit, event.kind),
            ).fetchone()
            db.execute("INSERT INTO event VALUES (?, ?, ?, ?, ?, ?, ?, NULL)", (self._unit, last + 1, *event))
            kept = MAX_KEPT_OF_CHANGES if event.kind in (SENSOR, QUALITY, OUTAGE) else MAX_KEPT
            query = "DELETE FROM event WHERE unit = ? AND kind = ? AND number <= ?"
            db.execute(query, (self._unit, event.kind, last + 1 - kept))

    def last(self, db: sqlite3.Connection, *kinds: str) -> Event | None:
        return next(iter(self.read(db, -inf, inf, kinds, 1)), None)

    def read(
        self, db: sqlite3.Connection, start: float, end: float, kinds: Collection[str], limit: int
    ) -> list[Event]:
        """The newest `limit`, oldest first."""
        query = (
            "SELECT time, kind, text, author, until FROM checked_event WHERE unit = ? AND kind = ? "
            "AND time >= ? AND time <= ? ORDER BY time DESC, position DESC LIMIT ?"
        )
        found: list[Event] = []
        for kind in kinds:
            rows = db.execute(query, (self._unit, kind, start, end, limit)).fetchall()
            found += map(Event._make, reversed(rows))
        waiting = (*self.of_model.copy(), *self.notes.copy())
        found += (each for each in waiting if start <= each.time <= end and each.kind in kinds)
        # One that has just been written may still be waiting too.
        return sorted(dict.fromkeys(found), key=lambda each: (each.time, KINDS.index(each.kind)))[-limit:]
