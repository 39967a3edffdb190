"""When a unit's checkpoint is due, and the transaction that keeps it in step with the rest of the store."""

import sqlite3
import threading
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from math import inf
from time import monotonic
from time import time as wall_time
from typing import TYPE_CHECKING, Any

from stirsense.events import Event
from stirsense.store.checkpoints import CheckpointKeeper
from stirsense.store.database import Database
from stirsense.store.events import EventLog

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

HEAD_START_OF_EVENTS = 60.0


class Saver:
    def __init__(
        self, database: Database, estimator: "Estimator", checkpoints: CheckpointKeeper, events: EventLog
    ) -> None:
        self._database, self._estimator = database, estimator
        self._checkpoints, self._events = checkpoints, events
        # Held from a change of the estimator to its commit, so that no checkpoint falls between.
        self._mutex = threading.Lock()
        self._synced_generation: int | None = None  # of the database that has all but the latest changes
        self._saved_at = -inf
        self._saved_time = estimator.time
        self.closed_at: float | None = None
        self._is_handed_on = False  # to the store or to a successor, once it is closed

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Around a change that a user asks for. OSError if it could not be kept."""
        with self._mutex:
            if self.closed_at is not None:
                raise OSError("the unit is being reloaded or stopped; send this again")
            self._database.require_durability()
            if self._checkpoints.is_pending:
                raise OSError(self._database.problem or "the store is being read; send this again")
            yield

    @contextmanager
    def saving(self, *told: Event) -> Iterator[sqlite3.Connection]:
        """A transaction that ends with a checkpoint, and the events that it has behind it."""
        synced, self._synced_generation = self._synced_generation, None
        self._saved_at, time = monotonic(), self._estimator.time
        events = list(self._events.of_model.copy())
        with self._database.transaction() as db:
            self._database.require_durability()
            generation = self._database.generation
            if synced != generation:
                self._checkpoints.rename(db)
            yield db
            self._events.append(db, [*events, *told])
            if self._database.on_disk:
                self._checkpoints.write(db, everything=synced != generation)
            elif self.closed_at is not None:  # a reload may add the unit again
                self._checkpoints.write(db, everything=True)
        self._synced_generation, self._saved_time = generation, time
        self._is_handed_on = self.closed_at is not None
        drop_written(self._events.of_model, events)

    def save(self, *events: Event) -> None:
        with self.saving(*events):
            pass

    def is_due(self, interval: float) -> bool:
        # An event does not wait: after a kill, a checkpoint from before a dose would go on without it.
        is_time = monotonic() - self._saved_at >= interval or bool(self._events.of_model)
        return (is_time or self.closed_at is not None) and self.has_news()

    def turn(self) -> float:
        """The lowest is saved first: the longest wait, with a bounded head start for unsaved events."""
        return self._saved_at - (HEAD_START_OF_EVENTS if self._events.of_model else 0.0)

    def checkpoint(self, wait: float) -> bool:
        """False if the unit is still busy after `wait` seconds: a replay must not hold up the other units."""
        if not self._mutex.acquire(timeout=wait):
            return False
        try:
            if self.has_news():
                if not self._estimator._lock.acquire(timeout=wait):
                    return False
                self._estimator._lock.release()
                self.save()
            return True
        finally:
            self._mutex.release()

    def close(self) -> None:
        """It refuses changes from now on, and has one last checkpoint to write."""
        with self._mutex:
            self.closed_at = wall_time()

    def hand_on(self) -> None:
        """A successor goes on from here, and writes the checkpoints."""
        with self._mutex:
            self._is_handed_on = True

    def has_news(self) -> bool:
        if self._is_handed_on or self._checkpoints.is_pending:
            return False
        if self._events.of_model or self.closed_at is not None:
            return True
        time, synced = self._estimator.time, self._synced_generation == self._database.generation
        return self._database.on_disk and time is not None and (time != self._saved_time or not synced)


def drop_written(unsaved: deque[Any], batch: Collection[object]) -> None:
    """By identity, since a full queue may have dropped some of the batch meanwhile."""
    written = set(map(id, batch))
    while unsaved and id(unsaved[0]) in written:
        unsaved.popleft()
