"""Turns a caller's readings into rows for the bank, and counts each sampled result once."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from stirsense.config import UnitConfig
from stirsense.errors import ReadingRefused, StirsenseError, suggestion
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition
from stirsense.supervision.intake import plausible_range
from stirsense.supervision.verdicts import OUTAGE, READINGS, TIME

DelayedResult = tuple[float, int, float]
"""The time that its sample was taken, its column and its raw value."""
Delayed = dict[int, list[DelayedResult]]
"""By the row that brought them."""


class SampleMaker:
    def __init__(self, unit: UnitConfig, model: ModelDefinition) -> None:
        self._unit = unit
        self.columns = {name: READINGS + place for place, name in enumerate(unit.sources)}
        self._ranges = {name: plausible_range(name, each, model) for name, each in unit.sources.items()}
        self._sampled = {name: each for name, each in unit.sensors.items() if each.sampled}
        first = READINGS + len(self.columns)
        self.confirmations = {self.columns[name]: first + place for place, name in enumerate(self._sampled)}
        """For each sampled sensor's column, the one that is 1 where its result is confirmed."""
        self.width = first + len(self._sampled)
        self._blank = [math.nan] * self.width
        self._blank[OUTAGE] = 0.0
        self.held: dict[int, float] = {}
        """The last result of each sampled sensor, by column."""

    def one(self, time: float, readings: Mapping[str, float | None]) -> Floats:
        row, columns = self._blank.copy(), self.columns
        row[TIME] = time
        for name, value in readings.items():
            if name not in columns:
                self._refuse_unless_given(name)
            elif value is not None:
                try:
                    row[columns[name]] = float(value)
                except (TypeError, ValueError, OverflowError):
                    raise StirsenseError(f"the reading of {name} is not a number: {value!r:.40}") from None
        return np.array([row])

    def many(self, times: Floats, readings: Mapping[str, ArrayLike]) -> Floats:
        rows = np.tile(self._blank, (len(times), 1))
        rows[:, TIME] = times
        for name, values in readings.items():
            if name not in self.columns:
                self._refuse_unless_given(name)
                continue
            try:
                column = np.asarray(values, dtype=np.float64)
            except (TypeError, ValueError):
                raise StirsenseError(f"the readings of {name} are not all numbers") from None
            if column.shape not in ((), times.shape):
                raise StirsenseError(f"{name} has {column.size} readings for {len(times)} times")
            rows[:, self.columns[name]] = column
        return rows

    def separate_results(self, rows: Floats) -> Delayed:
        """Blanks the results that a tag merely holds, and takes out those that describe an earlier time."""
        delayed: Delayed = {}
        for name, sensor in self._sampled.items():
            column = self.columns[name]
            values = rows[:, column]
            if len(values) == 1 and (math.isnan(value := values.item()) or value == self.held.get(column)):
                values[0] = math.nan
                continue
            (places,) = np.nonzero(self._in_range(name, values))
            if not len(places):
                continue
            results = values[places]
            new = results != np.concatenate([[self.held.get(column, math.nan)], results[:-1]])
            self.held[column] = float(results[-1])
            values[places if sensor.delay else places[~new]] = math.nan
            for place, result in zip(places[new].tolist(), results[new].tolist(), strict=True):
                if sensor.delay:
                    delayed.setdefault(place, []).append(
                        (rows.item(place, TIME) - sensor.delay, column, result)
                    )
        return delayed

    def brings_delayed_result(self, readings: Mapping[str, float | None]) -> bool:
        for name, sensor in self._sampled.items():
            value = readings.get(name)
            new = sensor.delay and value is not None and value != self.held.get(self.columns[name])
            if new and self._in_range(name, value):
                return True
        return False

    def late_column(self, name: str) -> int:
        if name not in self._unit.sensors:
            raise ReadingRefused(
                f"there is no sensor {name!r:.70}{suggestion(str(name), self._unit.sensors)}"
            )
        return self.columns[name]

    def late_value(self, name: str, value: float) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            raise ReadingRefused(f"{name} is not a number: {value!r:.40}") from None
        if not self._in_range(name, number):
            low, high = self._ranges[name]
            raise ReadingRefused(f"{name} = {number:g} is out of range: {low:g} to {high:g} in model units")
        return number

    def _in_range(self, name: str, raw: ArrayLike | None) -> Floats:
        sensor, (low, high) = self._unit.sensors[name], self._ranges[name]
        with np.errstate(over="ignore"):
            value = np.asarray(raw) * sensor.scale + sensor.offset
        return (low <= value) & (value <= high)

    def _refuse_unless_given(self, name: str) -> None:
        if name not in self._unit.inputs:
            raise StirsenseError(
                f"there is no input or sensor {name!r:.70}{suggestion(str(name), self.columns)}"
            )
