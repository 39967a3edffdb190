"""All that the store keeps of one unit."""

import logging
import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from math import inf
from typing import TYPE_CHECKING

from stirsense.estimation.estimate import Estimate
from stirsense.events import IN_SERVICE, RESET, Event, with_note
from stirsense.store.checkpoints import CheckpointKeeper
from stirsense.store.chronicle import Chronicle
from stirsense.store.database import Database
from stirsense.store.events import EventLog
from stirsense.store.history import History
from stirsense.store.lab import LabBook
from stirsense.store.ledger import Ledger, reset_text, service_text
from stirsense.store.saving import Saver, drop_written
from stirsense.store.scores import ScoreBook
from stirsense.store.setting_back import set_back

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

logger = logging.getLogger(__name__)

MAX_UNSAVED = 2000  # estimates of one unit, while the writer is behind; shared out among many units


class UnitStore:
    """`record`, `watch` and those that note only queue. The rest block, and may be called from any thread."""

    def __init__(
        self,
        database: Database,
        estimator: "Estimator",
        is_first: bool,
        former: "UnitStore | None",
        writing: AbstractContextManager[object],
    ) -> None:
        """It `is_first` unless a reload has built the unit anew. It takes over from a detached `former`.

        Rows are written while `writing` is held.
        """
        self.name = estimator.layout.unit
        self.unsaved: deque[Estimate] = deque(maxlen=MAX_UNSAVED)
        self._database, self._estimator, self._writing = database, estimator, writing
        self._losses_told: int = former._losses_told if former else 0 if is_first else len(database.losses)
        self._provisional_until = -inf
        self._events = EventLog(self.name)
        checkpoints = self._checkpoints = CheckpointKeeper(estimator)
        if former:
            former.saver.hand_on()
            checkpoints.take_over(former._checkpoints, former.saver.closed_at or 0.0, database)
            self._events.take_over(former._events)
            self._provisional_until = former._provisional_until
        else:
            self._restore()
        self.restored_from, self.kept = checkpoints.restored_from, checkpoints.kept
        self._history = History(estimator.layout, checkpoints.renamed)
        # Not a method: the scores hold it, and the service never collects a cycle that it made at its start.
        self.history = partial(_read_history, database, self._history, self.unsaved)
        chronicle = self._chronicle = Chronicle(self._events, estimator, is_first, self.kept)
        self.watch, self.note, self.settle = chronicle.watch, chronicle.note, chronicle.settle
        self.note_start, self.note_stop = chronicle.note_start, chronicle.note_stop
        self.note_no_estimate = chronicle.note_no_estimate
        self.saver: Saver = Saver(database, estimator, checkpoints, self._events)
        self.scores = ScoreBook(database, estimator, self.history)
        lab = LabBook(database, estimator, self.saver, self._events, self.scores)
        self.lab_results, self.expect_lab = lab.results, lab.expect
        self.add_lab, self.withdraw_lab = lab.add, lab.withdraw
        self.ledger = Ledger(database, estimator, lab)
        with suppress(OSError):
            database.read(lambda db: self._resume(db, former.unsaved if former else ()))
            self.scores.refresh(self.scores.sensors)

    def _resume(self, db: sqlite3.Connection, unsaved: Sequence[Estimate]) -> None:
        newest = next(iter(self._history.read(db, -inf, inf, 1, unsaved)), None)
        self._chronicle.resume(db, newest, self.restored_from)

    def _restore(self) -> None:
        is_unread = self._database.is_unread
        try:
            self._checkpoints.restore(self._database)
        except OSError:
            is_unread = True
        if is_unread and self._checkpoints.is_pending:
            self._provisional_until = inf
        elif self._provisional_until == inf:
            latest = self._estimator.latest
            self._provisional_until = latest.time if latest else -inf

    def is_provisional(self, estimate: Estimate) -> bool:
        """Whether it was made while the store could not be read, and so without what had been learnt."""
        return estimate.time <= self._provisional_until

    def catch_up(self) -> None:
        """Goes on from a checkpoint that could not be read at the start, and notes the store's losses."""
        if self.saver.closed_at is not None:
            return
        if self._checkpoints.is_pending:
            before = self._checkpoints.restored_from
            self._restore()
            if self._checkpoints.restored_from != before:
                text = "the store can be read again, and the unit goes on from its checkpoint"
                self._chronicle.note_of_store(". ".join(filter(None, (text, self._checkpoints.kept))))
                with suppress(OSError):
                    self.scores.refresh(self.scores.sensors)
        if self._database.is_durable:
            for text, unit in self._database.losses[self._losses_told :]:
                self._losses_told += 1
                if unit in (None, self.name):
                    self._chronicle.note_of_store(text)

    @property
    def is_saved(self) -> bool:
        return not (self.saver.has_news() or self.unsaved or self._events.notes or self.scores.unsaved)

    def record(self, estimate: Estimate, longest_gap: float = 0.0) -> None:
        """Of a new sample. A slow server of the plant may give a `longest_gap` that is no outage."""
        self.unsaved.append(estimate)
        self._chronicle.record(estimate, longest_gap)

    def set_back(self, seconds: float) -> None:
        """Moves the estimator's past and the stored one. It waits for the disk, so that the two agree."""
        with self._writing:
            try:
                with self._database.transaction() as db:
                    set_back(db, self.name, self._history.series_between(db, -inf, inf), seconds)
            except OSError as error:
                logger.warning("%s: the stored history keeps the wrong clock's times: %s", self.name, error)
            self._estimator._set_back(seconds)
            self._chronicle.set_back(seconds)
            self._provisional_until -= seconds
            for place, estimate in enumerate(self.unsaved.copy()):
                self.unsaved[place] = estimate._earlier(seconds)
        with suppress(OSError), self.saver.changing():
            self.saver.save()

    def set_in_service(
        self, sensor: str, in_service: bool, by: str | None, note: str | None, at: float | None = None
    ) -> bool:
        """Returns once it is on the disk. False if the sensor was so already. `at` is a partner's time."""
        with self.saver.changing():
            if (sensor not in self._estimator._out_of_service) == in_service:
                self.saver.save()  # an earlier try may have ended between the change and its checkpoint
                return False
            text = service_text(sensor, in_service)
            self._act(
                lambda: self._estimator._set_in_service(sensor, in_service), IN_SERVICE, text, by, note, at
            )
            return True

    def reset(self, keep_parameters: bool, by: str | None, note: str | None, at: float | None = None) -> None:
        """Returns once it is on the disk."""
        text = reset_text(keep_parameters)
        with self.saver.changing():
            self._act(lambda: self._estimator._reset(keep_parameters), RESET, text, by, note, at)

    def _act(
        self,
        change: Callable[[], None],
        kind: str,
        text: str,
        by: str | None,
        note: str | None,
        at: float | None,
    ) -> None:
        # The next sample makes the change final, so the disk is tried before and not only after.
        self.saver.save()
        event = Event(self._events.now() if at is None else at, kind, with_note(text, note), by)
        change()
        logger.info("%s: %s", self.name, with_note(f"{text} by {by!r}" if by else text, note and repr(note)))
        try:
            self.saver.save(event)
        except OSError as error:
            self._events.of_model.append(event)
            raise OSError(f"{text}, but a restart would undo that: {error}") from error

    def events(self, start: float, end: float, kinds: Collection[str], limit: int) -> list[Event]:
        """The newest `limit`, oldest first."""
        return self._database.read(lambda db: self._events.read(db, start, end, kinds, limit))

    def rows(self, start: float, end: float, limit: int) -> list[Estimate]:
        """Up to `limit` from `start` on, with none left out. It is empty only if there are no more."""
        unsaved = [each for each in self.unsaved.copy() if start <= each.time <= end]
        stored = self._database.read(lambda db: self._history.rows(db, start, end, limit))
        return list({each.time: each for each in stored or unsaved}.values())[:limit]

    def span(self) -> tuple[float, float] | None:
        """The times of the oldest and the newest row."""
        oldest, newest = self.rows(-inf, inf, 1), self.history(-inf, inf, 1)
        return (oldest[0].time, newest[0].time) if oldest and newest else None

    def write(self, db: sqlite3.Connection, now: float, with_history: bool) -> Callable[[], None]:
        """Writes what waits and needs no checkpoint. Call what it returns after the commit."""
        estimates = list(self.unsaved.copy()) if with_history else []
        notes, entries = list(self._events.notes.copy()), list(self.scores.unsaved.copy())
        if estimates:
            self._history.append(db, estimates, now)
        self._events.append(db, notes)
        if entries:
            self.scores.append(db, entries)

        def committed() -> None:
            drop_written(self.unsaved, estimates)
            drop_written(self._events.notes, notes)
            drop_written(self.scores.unsaved, entries)
            with suppress(OSError):
                self.scores.refresh({each.sensor for each in entries})

        return committed


def _read_history(
    database: Database, history: History, unsaved: deque[Estimate], start: float, end: float, limit: int
) -> list[Estimate]:
    """Oldest first, thinned evenly to `limit`."""
    waiting = unsaved.copy()
    return database.read(lambda db: history.read(db, start, end, limit, waiting))
