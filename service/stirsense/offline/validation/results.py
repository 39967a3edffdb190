"""Finds each result of a sampled sensor among the samples, once, and the time at which it was drawn."""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stirsense.config import UnitConfig
from stirsense.estimation.dead_time import DeadTimes
from stirsense.estimation.estimate import Floats
from stirsense.estimation.in_service import Service
from stirsense.estimation.samples import SampleMaker
from stirsense.historian.merging import Chunk
from stirsense.model.definition import define_model
from stirsense.scoring.scores import LabResult

Samples = tuple[ArrayLike, Mapping[str, ArrayLike]] | Chunk
"""Times and readings, as for `Estimator.run`. A recording's chunk may also say how late its results were."""

ANY_VALUE = (-1e20, 1e20)  # beyond it, a historian means "no value"


class Drawn(NamedTuple):
    time: float
    sensor: str
    result: LabResult
    stamp: float
    """The time of the row that holds it."""
    arrival: float
    """When it was known."""
    column: np.ndarray
    row: int
    cell: float | str


class Part(NamedTuple):
    """Some rows, and the results drawn since the rows before them, in order of time."""

    times: Floats
    readings: dict[str, np.ndarray]
    drawn: list[Drawn]


class ResultFinder:
    def __init__(self, unit: UnitConfig) -> None:
        self._sensors = {name: each for name, each in unit.sensors.items() if each.sampled}
        # A result beyond a state's bounds is still a result. Only the sensor's own `range` rules one out.
        undelayed = {
            name: each.model_copy(update={"delay": 0.0, "range": each.range or ANY_VALUE})
            for name, each in self._sensors.items()
        }
        model = define_model(unit)
        self._maker = SampleMaker(unit.model_copy(update={"sensors": unit.sensors | undelayed}), model)
        self._maker.dead_times = DeadTimes(unit, model, self._maker.columns)
        self._last_refused = dict.fromkeys(self._sensors, np.nan)
        self.same_time = self._maker.same_time
        self._switches = [*unit.in_service_tags]
        self.out_of_range: Counter[str] = Counter()
        self.out_of_service: Counter[str] = Counter()
        self.merged: Counter[str] = Counter()
        """Entries that were taken for the result before, which their column still held."""

    def parts(self, samples: Iterable[Samples], blanked: Collection[str]) -> Iterator[Part]:
        """It reads ahead by the longest `delay`. The columns of the `blanked` sensors come empty."""
        reach = max((each.delay for each in self._sensors.values()), default=0.0) + self.same_time
        waiting: deque[Part] = deque()
        drawn: list[Drawn] = []

        def next_part() -> Part:
            part = waiting.popleft()
            end = part.times[-1] + self.same_time
            part.drawn.extend(
                sorted((each for each in drawn if each.time <= end), key=lambda each: each.time)
            )
            drawn[:] = [each for each in drawn if each.time > end]
            return part

        for chunk in samples:
            times, given = np.asarray(chunk[0], float), chunk[1]
            if not len(times):
                continue
            readings = {
                key: np.broadcast_to(np.asarray(each, getattr(each, "dtype", object)), times.shape)
                for key, each in given.items()
            }
            drawn += self._find(times, readings, chunk.lateness if isinstance(chunk, Chunk) else {}, blanked)
            waiting.append(Part(times, readings, []))
            while waiting and waiting[0].times[-1] + reach <= times[-1]:
                yield next_part()
        while waiting:
            yield next_part()

    def _find(
        self,
        times: Floats,
        readings: dict[str, np.ndarray],
        lateness: Mapping[str, Floats],
        blanked: Collection[str],
    ) -> Iterator[Drawn]:
        maker, names = self._maker, [name for name in self._sensors if name in readings]
        needed = (*names, *self._switches, *maker.dead_times.flows)
        rows = maker.many(times, {key: readings[key] for key in needed if key in readings})
        unread = maker.service.follow(rows).unread
        is_blank = np.isnan(rows)
        maker.separate_results(rows, Service({}, {}))  # those out of service stay, to be counted
        for name in names:
            sensor, column, cells = self._sensors[name], maker.columns[name], readings[name]
            low, high = sensor.range or ANY_VALUE
            self.merged[name] += int(np.count_nonzero(np.isnan(rows[:, column]) & ~is_blank[:, column]))
            late = np.nan_to_num(lateness.get(name, np.full(len(times), np.nan)), nan=sensor.turnaround)
            if name in blanked:
                readings[name] = np.full(len(times), np.nan, object)
            for row in np.flatnonzero(~np.isnan(rows[:, column])).tolist():
                raw, time = rows.item(row, column), times.item(row)
                result = LabResult.from_raw(sensor, raw, rows.item(row, maker.limits[column]) == 1)
                if name in unread and unread[name][row]:
                    self.out_of_service[name] += 1
                elif low <= result.value <= high:
                    self._last_refused[name] = np.nan
                    stamps = time, time + late.item(row)
                    if (drawn := maker.dead_times.drawn_at(name, time)) > -np.inf:
                        yield Drawn(drawn, name, result, *stamps, readings[name], row, cells[row])
                elif raw != self._last_refused[name]:
                    self._last_refused[name] = raw
                    self.out_of_range[name] += 1
