"""When runs started and ended, and when the model's events fired. They are kept longer than history."""

import sqlite3
from collections import deque
from collections.abc import Collection, Sequence
from math import inf
from typing import NamedTuple

from stirsense.estimation.estimate import Estimate

RUN_START, RUN_END, EVENT = "run_start", "run_end", "event"
MAX_KEPT = 100_000  # of each kind and unit, so that frequent doses crowd out no run
_MAX_UNSAVED = 10_000


class Event(NamedTuple):
    time: float
    kind: str
    text: str
    """The run's id, or the event's name."""


class EventLog:
    """One unit's."""

    def __init__(self, unit: str) -> None:
        self.unsaved: deque[Event] = deque(maxlen=_MAX_UNSAVED)
        self._unit = unit
        self._run: str | None = None

    def resume(self, db: sqlite3.Connection) -> None:
        """A run that was under way at the last exit goes on, unless the next estimate says otherwise."""
        last = self.read(db, -inf, inf, (RUN_START, RUN_END), 1)
        self._run = last[0].text if last and last[0].kind == RUN_START else None

    def note(self, estimate: Estimate) -> None:
        time, run = estimate.time, estimate.run
        if run != self._run:
            if self._run is not None:
                self.unsaved.append(Event(time, RUN_END, self._run))
            if run is not None:
                self.unsaved.append(Event(time, RUN_START, run))
            self._run = run
        self.unsaved.extend(Event(time, EVENT, name) for name in estimate.events)

    def append(self, db: sqlite3.Connection, events: Sequence[Event]) -> None:
        for event in events:
            (last,) = db.execute(
                "SELECT coalesce(max(number), 0) FROM event WHERE unit = ? AND kind = ?",
                (self._unit, event.kind),
            ).fetchone()
            db.execute("INSERT INTO event VALUES (?, ?, ?, ?, ?)", (self._unit, last + 1, *event))
            query = "DELETE FROM event WHERE unit = ? AND kind = ? AND number <= ?"
            db.execute(query, (self._unit, event.kind, last + 1 - MAX_KEPT))

    def read(
        self, db: sqlite3.Connection, start: float, end: float, kinds: Collection[str], limit: int
    ) -> list[Event]:
        """The newest `limit`, oldest first."""
        found = {each for each in self.unsaved.copy() if start <= each.time <= end and each.kind in kinds}
        query = (
            "SELECT time, kind, text FROM event "
            "WHERE unit = ? AND kind = ? AND time >= ? AND time <= ? ORDER BY time DESC LIMIT ?"
        )
        for kind in kinds:
            found.update(map(Event._make, db.execute(query, (self._unit, kind, start, end, limit))))
        order = (RUN_END, RUN_START, EVENT)  # of those at one sample
        return sorted(found, key=lambda each: (each.time, order.index(each.kind), each.text))[-limit:]
