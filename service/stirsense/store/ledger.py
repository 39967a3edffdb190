"""Merges the entries of a LIMS or a partner, which may come many times. The stored rows show what is new."""

import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from time import time as wall_time
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from stirsense.errors import OnlyRecordable, ReadingRefused
from stirsense.estimation.estimate import iso_time
from stirsense.events import IN_SERVICE, LAB, RESET, SERVICE, with_note
from stirsense.messages import LabChange, LabValue, ResetChange, ServiceChange
from stirsense.store.database import Database
from stirsense.store.lab import MAX_LISTED, LabBook, Values, format_value

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

_LAB_EVENT = re.compile(r"(.*?) for (\d{4}-\S+Z) is [^:]*(?:: (.*))?", re.DOTALL)
_ROWS = (
    "SELECT time, sensor, value, entered, withdrawn, confirmed IS NOT NULL, record_only IS 1 FROM checked_lab"
)
_JUST_AFTER = 0.001
BY_LIMS = "lims."  # and the source's name

Signature = tuple[str | None, str | None]
Act = TypeVar("Act", ServiceChange, ResetChange)


class _Row(NamedTuple):
    time: float
    sensor: str
    value: float | str
    entered: float
    withdrawn: float | None
    confirmed: bool
    record_only: bool


def service_text(sensor: str, in_service: bool) -> str:
    return f"sensor {sensor} is {'put back in' if in_service else 'taken out of'} service"


def reset_text(keep_parameters: bool) -> str:
    return "the states are reset, and the parameters kept" if keep_parameters else "the unit is reset"


class Ledger:
    """One unit's. Each method blocks, and may be called from any thread."""

    def __init__(self, database: Database, estimator: "Estimator", lab: LabBook) -> None:
        self._database, self._lab = database, lab
        self._unit, self._sensors = estimator.layout.unit, estimator.config.sensors
        self._mutex = threading.Lock()  # the LIMS and the partner may bring one correction together

    def holds(self, time: float, values: Values) -> bool:
        return all((row := self._current(time, key)) and row.value == value for key, value in values.items())

    def value_before(self, time: float, sensor: str) -> float | str | None:
        """Of the sensor's last earlier result, also if that was withdrawn."""
        order = "ORDER BY time DESC, withdrawn IS NULL DESC, id DESC LIMIT 1"
        rows = self._select(f"{_ROWS} WHERE unit = ? AND time < ? AND sensor = ? {order}", time, sensor)
        return _Row._make(rows[0]).value if rows else None

    def report(self, time: float, values: Values, as_of: float, by: str, note: str | None) -> dict[str, str]:
        """What a LIMS said at the Unix time `as_of`. Returns why a sensor's value was refused."""
        with self._mutex:
            news = {}
            for sensor, value in values.items():
                current = self._current(time, sensor)
                if current and current.value == value:
                    continue
                # One that was withdrawn comes back only if this source had corrected it, and now goes back.
                gone = [each.withdrawn or 0.0 for each in self._rows(time, sensor) if each.value == value]
                if gone and (
                    as_of <= max(gone) or _signature(self._signatures(time), time, sensor, value)[0] != by
                ):
                    continue
                if current:
                    self._lab.withdraw(time, [sensor], by, f"it is corrected to {format_value(value)}")
                news[sensor] = value
            return self._enter(time, news, False, (by, note)) if news else {}

    def lab_changes(self, time: float | None = None) -> list[LabChange]:
        """Of that time, or else the newest of all. Oldest first."""
        where, arguments = ("", ()) if time is None else ("AND time = ?", (time,))
        found = self._select(f"{_ROWS} WHERE unit = ? {where} ORDER BY time DESC, sensor, id", *arguments)
        signatures, changes = self._signatures(time), []
        for (at, sensor), rows in groupby(map(_Row._make, found), lambda row: row[:2]):
            if sensor in self._sensors:
                values = [
                    LabValue(
                        value=value,
                        turns=turns,
                        entered=last.entered,
                        confirmed=last.confirmed,
                        record_only=last.record_only,
                        **dict(zip(("by", "note"), _signature(signatures, at, sensor, value), strict=True)),
                    )
                    for value, (turns, last) in _turns(rows).items()
                ]
                changes.append(LabChange(unit=self._unit, time=at, sensor=sensor, values=tuple(values)))
            if len(changes) == MAX_LISTED:
                break
        return changes[::-1]

    def merge_lab(self, theirs: LabChange) -> bool:
        """Whether it was news. Raises ReadingRefused for a value that cannot even be recorded."""
        time, sensor = theirs.time, theirs.sensor
        with self._mutex:
            current = self._current(time, sensor)
            said = [(each.value, each.turns, each.confirmed, each.record_only) for each in theirs.values]
            if current and said == [(current.value, 1, current.confirmed, current.record_only)]:
                return False  # the usual case, which needs no search of the withdrawn rows
            before = self._rows(time, sensor)
            for value in sorted(theirs.values, key=lambda each: each.stands):
                self._merge_value(time, sensor, value)
            return self._rows(time, sensor) != before

    def _merge_value(self, time: float, sensor: str, theirs: LabValue) -> None:
        value, wanted, signature = theirs.value, theirs.turns, (theirs.by, theirs.note)
        turns, _ = _turns(self._rows(time, sensor)).get(value, (0, None))
        if wanted < turns:
            return
        current = self._current(time, sensor)
        if current and current.value != value and theirs.stands:
            if (current.entered, str(current.value)) > (theirs.entered, str(value)):
                wanted += 1
            else:
                self._lab.withdraw(time, [sensor], theirs.by, f"the partner has {format_value(value)} for it")
        if turns % 2 and not wanted % 2:
            self._lab.withdraw(time, [sensor], *signature)
            turns += 1
        for _ in range((wanted - turns) // 2):
            self._add_withdrawn(time, sensor, value)
        # A person may choose to record only. A LIMS cannot: its result lay beyond the partner's own past.
        if wanted % 2 and theirs.record_only and not (theirs.by or "").startswith(BY_LIMS):
            self._lab.add(time, {sensor: value}, False, True, *signature)
        elif wanted % 2:
            why = self._enter(time, {sensor: value}, theirs.confirmed, signature)
            if why and not turns % 2:  # else it is only too late to apply or to confirm it
                raise ReadingRefused(why[sensor])

    def acts(self) -> list[ServiceChange | ResetChange]:
        return [*self._switches(), *self._resets()]

    def _switches(self) -> list[ServiceChange]:
        texts = {service_text(name, flag): (name, flag) for name in self._sensors for flag in (True, False)}
        return _last_of_each(
            ServiceChange(unit=self._unit, time=time, sensor=sensor, in_service=in_service, by=by, note=note)
            for (sensor, in_service), time, by, note in self._events(IN_SERVICE, texts)
        )

    def _resets(self) -> list[ResetChange]:
        texts = {reset_text(keeps): keeps for keeps in (True, False)}
        return _last_of_each(
            ResetChange(unit=self._unit, time=time, keep_parameters=keeps, by=by, note=note)
            for keeps, time, by, note in self._events(RESET, texts)
        )

    def is_news(self, theirs: ServiceChange | ResetChange) -> bool:
        if isinstance(theirs, ServiceChange):
            return all(each.time < theirs.time for each in self._switches() if each.key == theirs.key)
        # A reset from before this store's first start has nothing to undo here.
        ((first,),) = self._select("SELECT min(time) FROM event WHERE unit = ? AND kind = ?", SERVICE)
        as_deep = [each for each in self._resets() if each.keep_parameters <= theirs.keep_parameters]
        return first is not None and theirs.time > max([first, *(each.time for each in as_deep)])

    def _enter(self, time: float, values: Values, confirmed: bool, signature: Signature) -> dict[str, str]:
        """As from the page: applied if it can be, and else recorded. Returns the refusals."""
        try:
            try:
                self._lab.expect(time, values, confirmed)
            except OnlyRecordable:
                if len(values) > 1:  # it may be so for only one of them
                    raise
                self._lab.add(time, values, False, True, *signature)
            else:
                self._lab.add(time, values, confirmed, False, *signature)
        except ReadingRefused as refusal:
            if len(values) == 1:
                return dict.fromkeys(values, str(refusal))
            singly = (self._enter(time, {key: value}, confirmed, signature) for key, value in values.items())
            return {sensor: why for each in singly for sensor, why in each.items()}
        return {}

    def _add_withdrawn(self, time: float, sensor: str, value: float | str) -> None:
        """One that came and went at the partner's. It keeps the two counts of turns alike."""
        now = wall_time()
        with self._database.transaction() as db:
            self._database.require_durability()
            db.execute(
                "INSERT INTO lab (unit, time, sensor, value, entered, withdrawn) VALUES (?, ?, ?, ?, ?, ?)",
                (self._unit, time, sensor, value, now, now),
            )

    def _current(self, time: float, sensor: str) -> _Row | None:
        return next(iter(self._rows(time, sensor, "AND withdrawn IS NULL")), None)

    def _rows(self, time: float, sensor: str, condition: str = "") -> list[_Row]:
        query = f"{_ROWS} WHERE unit = ? AND time = ? AND sensor = ? {condition} ORDER BY id"
        return [_Row._make(each) for each in self._select(query, time, sensor)]

    def _signatures(self, time: float | None) -> dict[str, Signature]:
        """Who last did something to each value, and why."""
        query = (
            "SELECT text, author FROM checked_event WHERE unit = ? AND kind = ? "
            "AND instr(text, ?) ORDER BY number"
        )
        signatures: dict[str, Signature] = {}
        for text, by in self._select(query, LAB, " for " if time is None else iso_time(time)):
            if match := _LAB_EVENT.fullmatch(text):
                signatures |= {f"{each} {match[2]}": (by, match[3]) for each in match[1].split(", ")}
        return signatures

    def _events(self, kind: str, texts: Mapping[str, Any]) -> Iterable[tuple[Any, float, *Signature]]:
        """The events that begin with one of `texts`, in the order in which they were stored."""
        query = "SELECT time, text, author FROM checked_event WHERE unit = ? AND kind = ? ORDER BY number"
        for time, text, by in self._select(query, kind):
            for start, meaning in texts.items():
                if text == with_note(start, note := text[len(start) + 2 :] or None):
                    yield meaning, time, by, note

    def _select(self, query: str, *arguments: object) -> Sequence[Any]:
        return self._database.select(query, self._unit, *arguments)


def _last_of_each(acts: Iterable[Act]) -> list[Act]:
    """Each is timed after the one before, which may bear the time of a partner whose clock is ahead."""
    last: dict[object, Act] = {}
    for act in acts:
        before = last.get(act.key)
        is_later = before is None or act.time > before.time
        last[act.key] = act if is_later else act.model_copy(update={"time": last[act.key].time + _JUST_AFTER})
    return sorted(last.values(), key=lambda each: each.time)


def _signature(known: Mapping[str, Signature], time: float, sensor: str, value: float | str) -> Signature:
    return known.get(f"{sensor} = {format_value(value)} {iso_time(time)}", (None, None))


def _turns(rows: Iterable[_Row]) -> dict[float | str, tuple[int, _Row]]:
    """Of each value, with the row that stands, or else its last."""
    found: dict[float | str, tuple[int, _Row]] = {}
    for row in sorted(rows, key=lambda each: each.withdrawn is None):
        found[row.value] = found.get(row.value, (0, row))[0] + (1 if row.withdrawn is None else 2), row
    return found
