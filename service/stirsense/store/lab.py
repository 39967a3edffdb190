"""The results that are entered by hand: each is applied, scored and stored together, or not at all."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from time import time as wall_time
from typing import TYPE_CHECKING, NamedTuple

from stirsense.errors import OnlyRecordable, ReadingRefused
from stirsense.estimation.estimate import Expectation, Value, iso_time
from stirsense.events import LAB, Event, with_note
from stirsense.store.database import Database
from stirsense.store.events import EventLog
from stirsense.store.saving import Saver
from stirsense.store.scores import ScoreBook

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

MAX_VALUES = 1_000_000
MAX_LISTED = 10_000

Values = Mapping[str, float | str]


class LabResult(NamedTuple):
    time: float
    values: dict[str, float | str]
    """A result below a limit is text, like "<0.01"."""
    confirmed: bool = False
    record_only: bool = False


class _Known(NamedTuple):
    value: float | str
    confirmed: bool
    record_only: bool


class LabBook:
    """One unit's. Each method blocks, and may be called from any thread."""

    def __init__(
        self, database: Database, estimator: "Estimator", saver: Saver, events: EventLog, scores: ScoreBook
    ) -> None:
        self._database, self._estimator, self._unit = database, estimator, estimator.layout.unit
        self._saver, self._events, self._scores = saver, events, scores

    def results(self) -> list[LabResult]:
        """Oldest first, without those that were withdrawn. Confirmed and recorded values are listed apart."""
        query = (
            "SELECT time, confirmed IS NOT NULL, record_only IS 1, sensor, value FROM checked_lab "
            "WHERE unit = ? AND withdrawn IS NULL ORDER BY time DESC, sensor DESC LIMIT ?"
        )
        rows = sorted(reversed(self._database.select(query, self._unit, MAX_LISTED)), key=lambda row: row[:3])
        return [
            LabResult(time, dict(row[3:] for row in group), bool(confirmed), bool(record_only))
            for (time, confirmed, record_only), group in groupby(rows, key=lambda row: row[:3])
        ]

    def expect(
        self, time: float, values: Values, confirmed: bool = False, record_only: bool = False
    ) -> Expectation:
        """What `add` would make of a result, with the same refusals. It changes nothing."""
        with self._saver.changing():
            known = self._known_at(time)
            news = _new_values(known, values, confirmed, record_only)
            if record_only:
                self._check_recordable(time, news)
                return Expectation(self._expected(time, values), ())
            try:
                expected, surprising = self._estimator._expect(time, values, confirmed)
            except ReadingRefused as refusal:
                if news:
                    unrecorded = _new_values(known, values, confirmed=False, record_only=True)
                    raise self._offer_to_record(refusal, time, unrecorded) from None
                return Expectation({}, ())  # it may be sent again after it has left the window
            if self._scores.foresight.is_before_a_large_edit(time):
                return Expectation({}, ())
            expected |= self._expected(time, values)
        believed = values if confirmed else [sensor for sensor, each in known.items() if each.confirmed]
        return Expectation(expected, tuple(sensor for sensor in surprising if sensor not in believed))

    def add(
        self,
        time: float,
        values: Values,
        confirmed: bool = False,
        record_only: bool = False,
        by: str | None = None,
        note: str | None = None,
    ) -> bool:
        """Applies, confirms or records a result, and returns once it is on the disk. False if no news."""
        with self._saver.changing():
            known = self._known_at(time)
            news = _new_values(known, values, confirmed, record_only)
            if not news:
                return False
            if record_only:
                self._check_recordable(time, news)
            entries = self._scores.assess(time, news, "record_only" if record_only else "hand")
            applied = not record_only and self._estimator.add_late(time, news, confirmed)
            before = {name: known[name] for name in news if name in known and not known[name].record_only}
            action = "recorded but not applied" if record_only else "entered"
            if confirmed:
                action = "confirmed" if len(before) == len(news) else "entered as confirmed"
            now = wall_time()
            flags = now, now if confirmed else None, record_only
            try:
                with self._saver.saving(self._event(time, news, action, by, note)) as db:
                    db.executemany(
                        "INSERT INTO lab (unit, time, sensor, value, entered, confirmed, record_only) "
                        "VALUES (?, ?, ?, ?, ?, ?, ?) "
                        "ON CONFLICT (unit, time, sensor) WHERE withdrawn IS NULL "
                        "DO UPDATE SET confirmed = excluded.confirmed, record_only = excluded.record_only",
                        [(self._unit, time, *each, *flags) for each in news.items()],
                    )
                    db.execute("DELETE FROM lab WHERE id <= (SELECT max(id) FROM lab) - ?", (MAX_VALUES,))
                    self._scores.append(db, entries)
            except OSError:
                if applied:
                    with suppress(ReadingRefused):  # it has just left the window
                        self._estimator.withdraw_late(time, list(news))
                    self._put_back(time, before)
                raise
            with suppress(OSError):
                self._scores.refresh(news)
            return True

    def withdraw(
        self,
        time: float,
        sensors: Sequence[str] | None = None,
        by: str | None = None,
        note: str | None = None,
    ) -> str | None:
        """Takes a result out of the list, the score and the estimate. Its row stays in the file, marked.

        Returns a warning if the estimate could not be rewound.
        """
        with self._saver.changing():
            known = self._known_at(time)
            if not known or set(sensors or ()) - known.keys():
                raise ReadingRefused("there is no such lab result at that time")
            chosen = {sensor: known[sensor] for sensor in sensors or known}
            applied = [name for name, each in chosen.items() if not each.record_only]
            undone, obstacle = self._undo(time, applied)
            action = "withdrawn, without rewinding the estimate" if obstacle else "withdrawn"
            values = {sensor: each.value for sensor, each in chosen.items()}
            try:
                with self._saver.saving(self._event(time, values, action, by, note)) as db:
                    db.executemany(
                        "UPDATE lab SET withdrawn = ? WHERE unit = ? AND time = ? AND sensor = ? "
                        "AND withdrawn IS NULL",
                        [(wall_time(), self._unit, time, sensor) for sensor in chosen],
                    )
                    self._scores.remove(db, time, chosen)
                    self._estimator._disown(time, [name for name in applied if name not in undone])
            except OSError:
                self._put_back(time, {sensor: chosen[sensor] for sensor in undone})
                raise
            with suppress(OSError):
                self._scores.refresh(chosen)
        return obstacle and (
            f"The result has left the list and the score, but the estimate was not rewound ({obstacle}). "
            "If it is still misled by that result, enter a new one or reset the unit"
        )

    def _undo(self, time: float, sensors: list[str]) -> tuple[list[str], str | None]:
        """Those that have left the estimate, and why the others have not."""
        try:
            if sensors:
                self._estimator.withdraw_late(time, sensors)
        except ReadingRefused as refusal:
            singly = [self._undo(time, [sensor])[0] for sensor in sensors] if len(sensors) > 1 else []
            return [sensor for each in singly for sensor in each], str(refusal)
        return sensors, None

    def _put_back(self, time: float, values: Mapping[str, _Known]) -> None:
        for sensor, (value, confirmed, _) in values.items():
            with suppress(ReadingRefused):
                self._estimator.add_late(time, {sensor: value}, confirmed)

    def _expected(self, time: float, values: Values) -> dict[str, Value]:
        """What goes into the score, as raw readings."""
        expected = {}
        for entry in self._scores.assess(time, values, "hand"):
            if record := entry.record:
                sensor = self._scores.sensors[entry.sensor]
                value = (record.estimate - sensor.offset) / sensor.scale
                expected[entry.sensor] = Value(value, record.sd / abs(sensor.scale))
        return expected

    def _is_ahead(self, time: float) -> bool:
        last = self._estimator.time
        return time > (wall_time() if last is None else last + 0.001)

    def _check_recordable(self, time: float, values: Values) -> None:
        if values and self._is_ahead(time):
            raise ReadingRefused("its time is in the future")
        for sensor, value in values.items():
            self._estimator._samples.late_column(sensor)
            self._estimator._samples.late_value(sensor, value)
            if self._scores.entries(sensor, time - 0.0005, time + 0.0005, 1):
                raise ReadingRefused(f"{sensor} already has a result from its tag for that time")

    def _offer_to_record(self, refusal: ReadingRefused, time: float, unrecorded: Values) -> ReadingRefused:
        try:
            self._check_recordable(time, unrecorded)
        except ReadingRefused as obstacle:  # which has to be mended first, whatever the result's age
            return refusal if self._is_ahead(time) else obstacle
        return OnlyRecordable(str(refusal)) if unrecorded else refusal

    def _event(self, time: float, values: Values, action: str, by: str | None, note: str | None) -> Event:
        shown = ", ".join(f"{sensor} = {format_value(value)}" for sensor, value in values.items())
        text = with_note(f"{shown} for {iso_time(time)} is {action}", note)
        return Event(self._events.now(), LAB, text, by)

    def _known_at(self, time: float) -> dict[str, _Known]:
        query = (
            "SELECT sensor, value, confirmed IS NOT NULL, record_only IS 1 FROM checked_lab "
            "WHERE unit = ? AND time = ? AND withdrawn IS NULL"
        )
        rows = self._database.select(query, self._unit, time)
        return {sensor: _Known(value, *map(bool, flags)) for sensor, value, *flags in rows}


def format_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def _new_values(known: Mapping[str, _Known], values: Values, confirmed: bool, record_only: bool) -> Values:
    """The values that are not yet known, or not yet as applied or as confirmed."""
    news = {}
    for sensor, value in values.items():
        before = known.get(sensor)
        if before and before.value != value:
            raise ReadingRefused(
                f"{sensor} already has {format_value(before.value)} for that time; withdraw it first"
            )
        if not before or (confirmed and not before.confirmed) or (before.record_only and not record_only):
            news[sensor] = value
    return news
