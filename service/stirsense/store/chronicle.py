"""Records the events that no user causes: starts, stops, kills, outages, and changes in what is published."""

import sqlite3
from contextlib import suppress
from math import inf
from time import time as wall_time
from typing import TYPE_CHECKING

from stirsense.estimation.estimate import Estimate, iso_time
from stirsense.events import EDIT, IN_SERVICE, KINDS, OUTAGE, QUALITY, SENSOR, SERVICE, STORE, Event
from stirsense.store.changes import ChangeWatch
from stirsense.store.events import EventLog
from stirsense.store.setting_back import KEEP_THEIR_TIMES
from stirsense.wording import duration

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

_STARTED, _STOPPED = "the service started", "the service stopped"
_RECALLED = 100  # events of the sensors, at a start
_JUST_AFTER = 0.001  # times are shown to the millisecond


def stale_after(sample_period: float) -> float:
    """The longest wait for an estimate that is no outage."""
    return max(2.5, 2.5 * sample_period)


class Chronicle:
    """One unit's. Only `resume` reads the store; the other methods queue."""

    def __init__(self, events: EventLog, estimator: "Estimator", is_first: bool, kept: str | None) -> None:
        """It `is_first` unless a reload has built the unit anew. `kept` says what an edit has kept."""
        self._events, self._estimator, self._is_first, self._kept = events, estimator, is_first, kept
        self._changes = ChangeWatch(estimator.layout, estimator.config.sample_period, events.notes.append)
        self._recorded_at = inf  # the time of the last row
        self._killed_at: float | None = None  # the last sign of life, if no stop was noted after it
        self._awaits_clock = False
        self._of_store: list[str] = []  # they wait for the clock too

    def resume(self, db: sqlite3.Connection, newest: Estimate | None, saved_at: float) -> None:
        """Goes on from the `newest` row of history, and a checkpoint that was saved at this Unix time."""
        self._events.resume(db)
        service, quality = self._events.last(db, SERVICE), self._events.last(db, QUALITY)
        last = self._events.last(db, *KINDS)
        if newest:
            self._recorded_at = newest.time
            if last and service and service.text == _STARTED:
                self._killed_at = max(newest.time, last.time)
        self._changes.resume(self._events.read(db, -inf, inf, (SENSOR, IN_SERVICE), _RECALLED))
        if quality and not self._is_first:
            self._changes.quality.resume(quality.text)
        if (time := self._estimator.time) is not None:
            now = time + max(wall_time() - saved_at, 0.0)
            self._events.set_clock(max(now, last.time + _JUST_AFTER) if last else now)
            self._changes.quality.told_at = quality.time if quality else -inf

    def record(self, estimate: Estimate, longest_gap: float) -> None:
        time = estimate.time
        if time - self._recorded_at > max(stale_after(self._estimator.config.sample_period), longest_gap):
            text = f"no estimate was made until {iso_time(time)}"
            self._events.notes.append(Event(self._recorded_at, OUTAGE, text, until=time))
        self._recorded_at = time
        self._events.follow(estimate)
        self._tell_start(time)
        self._changes.follow(time, estimate, self._is_out_by_tag)

    def watch(self, estimate: Estimate) -> None:
        """Of one that is published again, corrected or marked down."""
        self._changes.follow(self._events.now(), estimate, self._is_out_by_tag)

    def _is_out_by_tag(self, sensor: str) -> bool:
        has_tag = self._estimator.config.sensors[sensor].in_service is not None
        return has_tag and sensor not in self._estimator._out_of_service

    def note(self, kind: str, text: str, by: str | None = None) -> None:
        self._events.notes.append(Event(self._events.now(), kind, text, by))

    def set_back(self, seconds: float) -> None:
        events = self._events
        self._recorded_at -= seconds
        self._changes.set_back(seconds)
        events.set_clock(events.now() - seconds)
        for waiting in (events.notes, events.of_model):
            with suppress(IndexError):  # a checkpoint may take the last
                for event in (waiting.popleft() for _ in range(len(waiting))):
                    moved = event._replace(
                        time=event.time - seconds, until=event.until and event.until - seconds
                    )
                    waiting.append(event if event.kind in KEEP_THEIR_TIMES else moved)
        text = f"the clock is set right, so the past is moved back by {duration(seconds)}"
        self.note(STORE, text)

    def note_of_store(self, text: str) -> None:
        self._of_store.append(text)
        if self._estimator.time is not None:
            self._tell_of_store(self._events.now())

    def _tell_of_store(self, time: float) -> None:
        with suppress(IndexError):  # another thread may take the last
            while self._of_store:
                self._events.notes.append(Event(time, STORE, self._of_store.pop(0)))

    def note_start(self) -> None:
        if self._is_first and self._killed_at is not None:
            self._changes.quality.change(
                self._killed_at + _JUST_AFTER, SERVICE, "bad: the service ended without warning"
            )
        self._awaits_clock = True
        if self._estimator.time is not None:  # else only the first sample can say what time the plant has
            self._tell_start(self._events.now())

    def _tell_start(self, time: float) -> None:
        if self._of_store:
            self._tell_of_store(time)
        if self._awaits_clock:
            self._awaits_clock = False
            if self._is_first:
                self._events.notes.append(Event(time, SERVICE, _STARTED))
            if self._kept:
                self._events.notes.append(Event(time, EDIT, self._kept))

    def note_no_estimate(self, reason: str) -> None:
        """After a start. Without it, the stop before would pass for the reason of the whole outage."""
        if not self._awaits_clock:
            self._changes.quality.change(self._events.now(), SERVICE, f"bad: no estimate yet: {reason}")

    def note_stop(self) -> None:
        self._tell_start(self._events.now())
        self.note(SERVICE, _STOPPED)

    def settle(self) -> None:
        """At the end, no change waits any longer to see whether it lasts."""
        self._tell_start(self._events.now())
        self._changes.settle()
