"""Turns a caller's readings into rows for the bank, and counts each sampled result once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stirsense.config import UnitConfig
from stirsense.config.unit import RUN
from stirsense.errors import ReadingRefused, StirsenseError, suggestion
from stirsense.estimation.dead_time import DeadTimes
from stirsense.estimation.estimate import Floats
from stirsense.estimation.in_service import Service, ServiceWatch
from stirsense.estimation.run_ids import id_text, to_words
from stirsense.model.definition import ModelDefinition, channels_of
from stirsense.supervision.channels.intake import plausible_range
from stirsense.supervision.verdicts import ID_WORDS, OUTAGE, READINGS, TIME

DelayedResult = tuple[float, int, float]
"""The time that its sample was taken, its column and its raw value."""
Delayed = dict[int, list[DelayedResult]]
"""By the row that brought them."""

_NOT_A_NUMBER = (TypeError, ValueError, OverflowError)  # as `float` raises them
_HOLD_MEMORY = 2  # a column seen to hold one result is taken to hold the next too, even across a gap


def sample_width(unit: UnitConfig) -> int:
    flags = 2 * sum(each.sampled for each in unit.sensors.values())
    words = ID_WORDS if unit.run and unit.run.id else 0
    return READINGS + len(unit.sources) + flags + words + len(unit.in_service_tags)


def moved_results(held: Mapping[int, float], columns: Mapping[int, int]) -> dict[int, float]:
    """`SampleMaker.held`, for rows whose columns have moved to these places."""
    keys = {**columns} | {-2 * old - k: -2 * new - k for old, new in columns.items() if old for k in (0, 1)}
    return {keys[key]: value for key, value in held.items() if key in keys}


def parse_result(value: Any) -> tuple[float, bool]:
    """Its number, and whether that is only a limit, as in "<0.01". Raises what `float` does."""
    if isinstance(value, str) and (text := value.strip()).startswith("<"):
        if not math.isfinite(limit := float(text[1:].removeprefix("="))):
            raise ValueError(value)
        return limit, True
    return float(value), False


@dataclass(slots=True)
class _LastResult:
    """Tells a column that holds its last result from one that is blank between results."""

    value: float = math.nan
    seen_at: float = -math.inf
    holds_for: float = 0
    """For how many results, this one included, an equal entry is taken to be the same result."""

    def is_new(self, value: float, follows_on: bool) -> bool:
        return value != self.value or not (follows_on or self.holds_for)

    def take(self, time: float, value: float, follows_on: bool) -> bool:
        """Whether this entry is a new result. It `follows_on` if no blank lies between it and the last."""
        is_new = self.is_new(value, follows_on)
        self.holds_for = max(self.holds_for - 1, 0) if is_new else _HOLD_MEMORY
        self.value, self.seen_at = value, time
        return is_new


class SampleMaker:
    def __init__(self, unit: UnitConfig, model: ModelDefinition) -> None:
        self._unit = unit
        self.same_time = min(1e-3, unit.sample_period / 10)  # times in JSON are rounded to 1 ms
        self.columns = {name: READINGS + place for place, name in enumerate(channels_of(unit, model))}
        self.dead_times = DeadTimes(unit, model, self.columns)
        self._ranges = {name: plausible_range(name, each, model) for name, each in unit.sources.items()}
        self._sampled = {name: each for name, each in unit.sensors.items() if each.sampled}
        first = READINGS + len(self.columns)
        self.confirmations = {self.columns[name]: first + place for place, name in enumerate(self._sampled)}
        """For each sampled sensor's column, the one that is 1 where its result is confirmed."""
        self.limits = {column: flag + len(self._sampled) for column, flag in self.confirmations.items()}
        """And the one that is 1 where the result says only that it is below that number."""
        self._has_id = bool(unit.run and unit.run.id)
        self.width = sample_width(unit)
        first = self.width - len(unit.in_service_tags)
        self._id = slice(first - ID_WORDS, first)
        self.service = ServiceWatch(unit, first)
        self._numbers = self.columns | {key: place for place, key in enumerate(unit.in_service_tags, first)}
        self._blank = [math.nan] * self.width
        self._blank[OUTAGE] = 0.0
        self._last = {self.columns[name]: _LastResult() for name in self._sampled}
        self._time = -math.inf  # of the last row

    @property
    def held(self) -> dict[int, float]:
        """For a checkpoint: each last result by its column, and what else is known of it by keys below 0."""
        held = {TIME: self._time}
        for column, last in self._last.items():
            if not math.isnan(last.value):
                held |= {column: last.value, -2 * column: last.seen_at, -2 * column - 1: last.holds_for}
        return held

    @held.setter
    def held(self, held: Mapping[int, float]) -> None:
        self._time = held.get(TIME, -math.inf)
        for column in self._last.keys() & held.keys():
            # An older checkpoint has only the result, which may then still be held.
            self._last[column] = _LastResult(
                held[column], held.get(-2 * column, -math.inf), held.get(-2 * column - 1, 1)
            )

    def set_back(self, seconds: float) -> None:
        self._time -= seconds
        self.dead_times.set_back(seconds)
        for last in self._last.values():
            last.seen_at -= seconds

    def last_results(self) -> dict[str, float]:
        """By sampled sensor; NaN if it has had none."""
        return {name: self._last[self.columns[name]].value for name in self._sampled}

    def one(self, time: float, readings: Mapping[str, Any]) -> Floats:
        row, columns = self._blank.copy(), self._numbers
        row[TIME] = time
        for name, value in readings.items():
            if name not in columns:
                if name == RUN and self._has_id:
                    row[self._id] = to_words(id_text(value))
                else:
                    self._refuse_unless_given(name)
            elif value is not None:
                try:
                    row[columns[name]] = float(value)
                except _NOT_A_NUMBER:
                    self._put_limit(row, name, value)
        return np.array([row])

    def many(self, times: Floats, readings: Mapping[str, ArrayLike]) -> Floats:
        rows = np.tile(self._blank, (len(times), 1))
        rows[:, TIME] = times
        for name, values in readings.items():
            if name == RUN and self._has_id:
                ids = _one_each(name, np.asarray(values, dtype=object), times)
                firsts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]][: len(ids)])
                words = np.reshape([to_words(id_text(each)) for each in ids[firsts]], (-1, ID_WORDS))
                rows[:, self._id] = np.repeat(words, np.diff(firsts, append=len(ids)), axis=0)
            elif name in self._numbers:
                self._fill(rows, name, values)
            else:
                self._refuse_unless_given(name)
        return rows

    def _fill(self, rows: Floats, name: str, values: ArrayLike) -> None:
        column, times = self._numbers[name], rows[:, TIME]
        try:
            numbers = np.asarray(values, dtype=np.float64)
        except _NOT_A_NUMBER:
            if name not in self._sampled:
                raise StirsenseError(f"the readings of {name} are not all numbers") from None
        else:
            rows[:, column] = _one_each(name, numbers, times)
            return
        for row, value in zip(rows, _one_each(name, np.asarray(values, dtype=object), times), strict=True):
            try:
                row[column] = math.nan if value is None else float(value)
            except _NOT_A_NUMBER:
                self._put_limit(row, name, value)

    def _put_limit(self, row: list[float] | Floats, name: str, value: object) -> None:
        limit, column = self._limit(name, value), self.columns[name]
        row[column], row[self.limits[column]] = limit, 1.0

    def _limit(self, name: str, value: object) -> float:
        """Of a reading that is not a plain number."""
        try:
            limit, _ = parse_result(value)
        except _NOT_A_NUMBER:
            raise StirsenseError(f"the reading of {name} is not a number: {value!r:.40}") from None
        if name not in self._sampled:
            raise StirsenseError(
                f"the reading of {name} is a limit, {value!r:.40}, which needs `sampled = true`"
            )
        return limit

    def separate_results(self, rows: Floats, service: Service | None = None) -> Delayed:
        """Blanks the results that a tag merely holds, and takes out those that describe an earlier time.

        It also blanks what is read out of service. Give `service` if it has followed these rows already.
        """
        unread = (service or self.service.follow(rows)).unread
        self.dead_times.follow(rows)
        delayed = self._separate(rows, unread)
        for name, is_unread in unread.items():
            rows[is_unread, self.columns[name]] = math.nan
        return delayed

    def _separate(self, rows: Floats, unread: Mapping[str, NDArray[np.bool_]]) -> Delayed:
        """A result that comes out of service is noted too, or it would count once its sensor is back."""
        delayed: Delayed = {}
        if not self._sampled or not len(rows):
            return delayed
        times = [self._time, *rows[:, TIME].tolist()]
        self._time = times[-1]
        # Where each tag has its own timestamps, other tags' rows lie between two scans of this one.
        one_scan = 1.5 * self._unit.sample_period
        for name, sensor in self._sampled.items():
            column = self.columns[name]
            last = self._last[column]
            for place, value in enumerate(rows[:, column].tolist()):
                if math.isnan(value) or not self._in_range(name, value):
                    continue
                before, time = times[place], times[place + 1]
                is_new = last.take(time, value, last.seen_at >= min(before, time - one_scan))
                is_new |= not sensor.held
                if sensor.delay and is_new and not (name in unread and unread[name][place]):
                    drawn = self.dead_times.drawn_at(name, time)
                    delayed.setdefault(place, []).append((drawn, column, value))
                    if rows[place, self.limits[column]] == 1.0:
                        delayed[place].append((drawn, self.limits[column], 1.0))
                if sensor.delay or not is_new:
                    rows[place, [column, self.limits[column]]] = math.nan
        return delayed

    def brings_delayed_result(self, readings: Mapping[str, Any]) -> bool:
        """Whether the next row may. It errs only towards yes."""
        for name, sensor in self._sampled.items():
            value, last = readings.get(name), self._last[self.columns[name]]
            if not sensor.delay or value is None:
                continue
            value = self._limit(name, value) if isinstance(value, str) else value
            is_new = not sensor.held or last.is_new(value, last.seen_at == self._time)
            if self._in_range(name, value) and is_new:
                return True
        return False

    def late_column(self, name: str) -> int:
        if name not in self._unit.sensors:
            raise ReadingRefused(
                f"there is no sensor {name!r:.70}{suggestion(str(name), self._unit.sensors)}"
            )
        return self.columns[name]

    def late_value(self, name: str, value: float | str) -> tuple[float, bool]:
        """As `parse_result`."""
        try:
            number, is_limit = parse_result(value)
        except _NOT_A_NUMBER:
            raise ReadingRefused(f"{name} is not a number: {value!r:.40}") from None
        if is_limit and name not in self._sampled:
            raise ReadingRefused(f"{name} is a limit, {value!r:.40}, which needs `sampled = true`")
        if not self._in_range(name, number):
            low, high = self._ranges[name]
            raise ReadingRefused(f"{name} = {number:g} is out of range: {low:g} to {high:g} in model units")
        return number, is_limit

    def _in_range(self, name: str, raw: float) -> bool:
        sensor, (low, high) = self._unit.sensors[name], self._ranges[name]
        return low <= float(raw) * sensor.scale + sensor.offset <= high

    def _refuse_unless_given(self, name: str) -> None:
        if name not in self._unit.inputs:
            raise StirsenseError(
                f"there is no input or sensor {name!r:.70}{suggestion(str(name), self.columns)}"
            )


def _one_each(name: str, values: NDArray[Any], times: Floats) -> NDArray[Any]:
    if values.shape not in ((), times.shape):
        raise StirsenseError(f"{name} has {values.size} readings for {len(times)} times")
    return np.broadcast_to(values, times.shape)
