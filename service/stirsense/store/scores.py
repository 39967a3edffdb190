"""Each result of a sampled sensor, kept with what was expected of it before it was known."""

import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, Any

from stirsense.errors import ReadingRefused
from stirsense.estimation.estimate import Estimate
from stirsense.persistence.packed import State
from stirsense.scoring.agreement import MEMORY, Agreement, agreement
from stirsense.scoring.entries import Entry, Source, records, score
from stirsense.scoring.scores import LabResult, sd_together
from stirsense.store.database import Database

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator
    from stirsense.estimation.foresight import Foreseen

MAX_KEPT = 5000  # of each sensor
_MAX_UNSAVED = 1000
_UNREAD = ("out_of_service", "service_unknown")  # such a result may be of a calibration standard


class ScoreBook:
    """One unit's. `history` gives its stored estimates."""

    def __init__(
        self,
        database: Database,
        estimator: "Estimator",
        history: Callable[[float, float, int], Sequence[Estimate]],
    ) -> None:
        from stirsense.estimation.foresight import Foresight  # slow, and the store opens before HTTP is up

        self.foresight = Foresight(estimator)
        self.sensors = {name: each for name, each in estimator.config.sensors.items() if each.sampled}
        self.agreement: dict[str, Agreement] = dict.fromkeys(self.sensors, Agreement())
        self.unsaved: deque[Entry] = deque(maxlen=_MAX_UNSAVED)
        self._database, self._estimator, self._history = database, estimator, history
        self._unit = estimator.layout.unit
        self._changes = dict.fromkeys(self.sensors, 0)
        self._figures: dict[str, tuple[object, dict[str, Any]]] = {}

    def assess(
        self, time: float, values: Mapping[str, float | str], source: Source, before: State | None = None
    ) -> list[Entry]:
        """An entry for each of these raw results that is a sampled sensor's. It changes nothing."""
        names = [name for name in values if name in self.sensors]
        foreseen, entries = self._foresee(time, names, source, before) if names else None, []
        for name in names:
            sensor = self.sensors[name]
            result = LabResult.from_raw(sensor, *self._estimator._samples.late_value(name, values[name]))
            entry = Entry(name, round(time, 3), *result, source)
            is_read = foreseen and foreseen.estimate.health.get(name) not in _UNREAD
            if foreseen and is_read and (measured := foreseen.measured.get(name)):
                estimate, sd = foreseen.estimate, sd_together(sensor, measured.value, measured.sd)
                entry = entry._replace(
                    expected=measured.value, sd=sd, quality=estimate.quality, run=estimate.run
                )
            entries.append(entry)
        return entries

    def _foresee(
        self, time: float, sensors: list[str], source: Source, before: State | None
    ) -> "Foreseen | None":
        if self.foresight.is_before_a_large_edit(time):
            return None
        # A delayed result came after the estimate of its time was published, so that one needs no replay.
        is_late = source == "tag" and before is None and all(map(self.foresight.is_published, sensors))
        if is_late and (shown := self._history(time - 0.0005, time + 0.0005, 1)):
            return self.foresight.from_stored(shown[-1])
        try:
            return self.foresight.at(time, before, is_routine=source == "tag")
        except ReadingRefused:
            shown = self._history(time - 1.5 * self._estimator.config.sample_period, time + 0.0005, 1)
            return self.foresight.from_stored(shown[-1]) if shown else None

    def append(self, db: sqlite3.Connection, entries: Sequence[Entry]) -> None:
        """The first expectation stands. Call `refresh` after the commit."""
        db.executemany(
            "INSERT INTO score VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL) ON CONFLICT (unit, sensor, time) "
            "DO UPDATE SET source = excluded.source WHERE source = 'record_only' AND value = excluded.value",
            [(self._unit, *each) for each in entries],
        )
        db.executemany(
            "DELETE FROM score WHERE unit = ?1 AND sensor = ?2 AND time <= "
            "(SELECT time FROM score WHERE unit = ?1 AND sensor = ?2 ORDER BY time DESC LIMIT 1 OFFSET ?3)",
            [(self._unit, sensor, MAX_KEPT) for sensor in {each.sensor for each in entries}],
        )

    def remove(self, db: sqlite3.Connection, time: float, sensors: Iterable[str]) -> None:
        db.executemany(
            "DELETE FROM score WHERE unit = ? AND sensor = ? AND time = ? AND source != 'tag'",
            [(self._unit, sensor, round(time, 3)) for sensor in sensors],
        )

    def refresh(self, sensors: Collection[str]) -> None:
        for sensor in self.sensors.keys() & sensors:
            changes = self._changes[sensor] = self._changes[sensor] + 1
            entries = self.entries(sensor, -inf, inf, MEMORY)
            found = agreement([record for each in entries if (record := each.record)])
            if changes == self._changes[sensor]:  # else another thread has newer entries
                self.agreement[sensor] = found

    def entries(self, sensor: str, start: float, end: float, limit: int) -> list[Entry]:
        """The newest `limit`, oldest first."""
        query = (
            "SELECT sensor, time, value, side, source, expected, sd, quality, run FROM checked_score "
            "WHERE unit = ? AND sensor = ? AND time >= ? AND time <= ? ORDER BY time DESC LIMIT ?"
        )
        rows = self._database.select(query, self._unit, sensor, start, end, limit)
        return [Entry._make(row) for row in reversed(rows)]

    def figures(self, sensor: str, start: float, end: float) -> dict[str, Any]:
        """As `validate` writes them. A page asks again and again, so the last answer is kept."""
        question = start, end, self._changes.get(sensor), self._database.generation
        known = self._figures.get(sensor)
        if known is None or known[0] != question:
            total = score(records(self.entries(sensor, start, end, MAX_KEPT)))
            known = self._figures[sensor] = question, total.as_dict()
        return known[1]
