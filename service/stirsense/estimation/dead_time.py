"""Dead time: what an input was, and when a result's sample was drawn, as they entered their pipes.

Inputs are held back before a sample joins the history, so a rewind needs nothing from here.
"""

import math
import zlib
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from copy import copy, deepcopy
from itertools import pairwise
from typing import Self

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition, equations_of
from stirsense.model.delays import Delay, delays_of
from stirsense.model.expression import Node, Operation, evaluate, names_in
from stirsense.persistence.parts import Draft, unpack
from stirsense.supervision.verdicts import OUTAGE, TIME

_PART = "dead_time"  # of a checkpoint
_SAME_TIME = 1e-3  # of the sample period
_LEAST_MARKER = 9999.0  # that a historian writes for "no value"
_SPARE_ROWS = 64


class _Pipe:
    """Plug flow: what leaves went in one volume of the pipe ago, however the flow has changed since."""

    def __init__(self, delay: Delay, period: float) -> None:
        self.delay, self._period, self.is_fixed = delay, period, delay.transit is None
        # By sample. `passed` counts volumes of the pipe, and `speeds` are those a second from then on.
        self.arrays = self.times, self.passed, self.speeds, self.values = [array("d") for _ in range(4)]
        self.taken = -math.inf  # the time of the last reading that has left

    def add(self, time: float, value: float, is_after_outage: bool, inputs: Mapping[str, float]) -> None:
        if is_after_outage and self.times and time - self.times[-1] > 2 * self._period:
            self._append(self.times[-1] + self._period, math.nan, self.speeds[-1])
        seconds = math.nan if self.delay.transit is None else evaluate(self.delay.transit, inputs)
        self._append(time, value, 1 / max(seconds, _SAME_TIME * self._period) if seconds >= 0 else 0.0)

    def _append(self, time: float, value: float, speed: float) -> None:
        passed = self.passed[-1] + self.speeds[-1] * (time - self.times[-1]) if self.times else 0.0
        for numbers, number in zip(self.arrays, (time, passed, speed, value), strict=True):
            numbers.append(number)

    def entered(self, time: float, known: int) -> float:
        """Of what leaves at `time`, by the first `known` samples. -inf if it was before them all."""
        time -= self.delay.fixed
        if self.is_fixed:
            return time
        if (now := bisect_right(self.times, time, hi=known) - 1) < 0:
            return -math.inf
        passed = self.place(time, now) - 1
        if (then := bisect_right(self.passed, passed, hi=now + 1) - 1) < 0:
            return -math.inf
        return self.times[then] + (passed - self.passed[then]) / self.speeds[then]

    def entered_at_most(self, time: float, known: int) -> float:
        """With the delay cut off at its longest."""
        return max(self.entered(time, known), time - self.delay.longest)

    def place(self, time: float, sample: int) -> float:
        """Of what entered at `time`, in the span after that sample. Nothing enters while the flow stands."""
        if self.is_fixed:
            return time
        return self.passed[sample] + self.speeds[sample] * (time - self.times[sample])

    def contents(self) -> Floats:
        first = self.needed_from(0.0)
        return np.array([numbers[first:] for numbers in self.arrays])

    def needed_from(self, age: float) -> int:
        """The first sample that is needed for what left up to so long ago."""
        time = self.times[-1] - age if self.times else 0.0
        return max(bisect_left(self.times, self.entered_at_most(time, len(self.times))) - _SPARE_ROWS, 0)


class DeadTimes:
    def __init__(self, unit: UnitConfig, model: ModelDefinition, columns: Mapping[str, int]) -> None:
        self._unit, self._columns = unit, columns
        self._inputs = [name for name, each in unit.inputs.items() if each.delay]
        sensors = [name for name, each in unit.sensors.items() if each.delay and each.delay_expression]
        delays = delays_of(unit, equations_of(unit)[0]) if self._inputs or sensors else {}
        self._pipes = {name: _Pipe(delays[name], unit.sample_period) for name in self._inputs + sensors}
        transits = [each.delay.transit or 0.0 for each in self._pipes.values()]
        self.flows = {name: math.nan for tree in transits for name in names_in(tree)}
        conditions = [model.active or 0.0, *(each.when for each in model.events.values())]
        for tree in (*model.rates, *model.measured.values()) if self._inputs else ():
            conditions += _conditions(tree)
        self._switches = {name for tree in conditions for name in names_in(tree)}

    def follow(self, rows: Floats) -> None:
        """Takes note of the next samples, as they were read."""
        if not self._pipes:
            return
        for name, pipe in self._pipes.items():
            # A result may be reported, or scored, some time after its timestamp.
            if len(pipe.times) % _SPARE_ROWS < len(rows):
                count = pipe.needed_from(0.0 if name in self._inputs else pipe.delay.longest)
                for numbers in pipe.arrays:
                    del numbers[: count - count % _SPARE_ROWS]
        for row in rows.tolist():
            for name in self.flows:
                if not math.isnan(value := self._usable(name, row[self._columns[name]])):
                    self.flows[name] = value
            for name, pipe in self._pipes.items():
                pipe.add(row[TIME], row[self._columns[name]], row[OUTAGE] > 0, self.flows)

    def drawn_at(self, sensor: str, time: float) -> float:
        """When the sample of a result with this recent time was drawn. -inf if too long ago to be of use."""
        if (pipe := self._pipes.get(sensor)) is None:
            return time - self._unit.sensors[sensor].delay
        drawn = pipe.entered(time, len(pipe.times))
        return drawn if drawn >= time - pipe.delay.longest else -math.inf

    def hold_back(self, rows: Floats) -> None:
        """After `follow`. Puts into these samples the inputs that reach the process then."""
        for name in self._inputs:
            moments = zip(rows[:, TIME].tolist(), rows[:, OUTAGE].tolist(), strict=True)
            rows[:, self._columns[name]] = [self._leaving(name, time, gap > 0) for time, gap in moments]

    def copy(self) -> Self:
        new = copy(self)
        new._pipes, new.flows = deepcopy(self._pipes), dict(self.flows)
        return new

    def play_out(self, rows: Floats) -> Floats:
        """For a forecast, on a copy: what is in the pipes leaves them, and the last readings follow."""
        for name in self._inputs:
            usable = (
                each for each in self._pipes[name].values[::-1] if math.isfinite(self._usable(name, each))
            )
            rows[:, self._columns[name]] = next(usable, rows[0, self._columns[name]])
        self.follow(rows)
        self.hold_back(rows)
        return rows

    def _leaving(self, name: str, time: float, is_after_outage: bool) -> float:
        """The mean until the next sample is due, so that a delay need not be a whole number of samples."""
        pipe = self._pipes[name]
        times, values = pipe.times, pipe.values
        known = bisect_right(times, time)
        gaps = (times[k] - times[k - 1] for k in range(max(known - 2, 1), known))
        span = min(gaps, default=self._unit.sample_period)
        first, middle, last = (
            bisect_right(times, pipe.entered_at_most(time + share * span, known), hi=known) - 1
            for share in (_SAME_TIME, 0.5, 1 - _SAME_TIME)
        )
        if middle < 0:  # the pipe is taken to have been full of the first reading
            return _first_reading([*values[: min(known, _SPARE_ROWS)], values[known - 1]])
        if 0 <= first < last and self._can_mix(name, readings := values[first : last + 1]):
            edges = [pipe.place(pipe.entered_at_most(time, known), first)]
            edges += [pipe.place(times[k], k) for k in range(first + 1, last + 1)]
            edges += [pipe.place(pipe.entered_at_most(time + span, known), last)]
            if edges[-1] > edges[0]:
                pipe.taken, parts = times[first], zip(pairwise(edges), readings, strict=True)
                excess = sum((right - left) * (value - readings[0]) for (left, right), value in parts)
                return readings[0] + excess / (edges[-1] - edges[0])
        # A tag that is read seldom has blanks between its readings, and none of those may be passed over.
        oldest = middle if is_after_outage else min(bisect_right(times, pipe.taken), middle)
        pipe.taken = times[middle]
        return _first_reading(reversed(values[oldest : middle + 1]))

    def _can_mix(self, name: str, readings: "array[float]") -> bool:
        """A mean must not hide a faulty reading, or leave a switch half open."""
        sizes = [abs(each) for each in readings]
        is_marker = max(sizes) >= _LEAST_MARKER and max(sizes) > 2 * min(sizes)
        is_faulty = is_marker or any(math.isnan(self._usable(name, each)) for each in readings)
        return not is_faulty and name not in self._switches

    def _usable(self, name: str, raw: float) -> float:
        """In model units. NaN if it is none."""
        source = self._unit.inputs[name]
        value, (low, high) = raw * source.scale + source.offset, source.range or (-1e20, 1e20)
        within = min(max(value, low), high)
        return within if abs(value - within) <= (0.01 * (high - low) if source.range else 0.0) else math.nan

    def set_back(self, seconds: float) -> None:
        for pipe in self._pipes.values():
            pipe.times[:] = array("d", (time - seconds for time in pipe.times))
            pipe.taken -= seconds

    def save(self) -> dict[str, Draft]:
        """A checkpoint's part, by its name, where there is anything to keep."""
        if not self._pipes:
            return {}
        kept = {name: each.contents() for name, each in self._pipes.items()}
        pipes = {name: [kept[name].shape[1], each.taken, each.is_fixed] for name, each in self._pipes.items()}
        numbers = np.concatenate([each.ravel() for each in kept.values()])
        return {_PART: ({"pipes": pipes, "flows": dict(self.flows)}, numbers)}

    def restored(self, parts: Mapping[str, bytes], renamed: Mapping[str, str]) -> Self:
        """A pipe that the checkpoint lacks starts as at a first start. Raises StirsenseError."""
        new = copy(self)
        new._pipes = {name: _Pipe(each.delay, self._unit.sample_period) for name, each in self._pipes.items()}
        new.flows = dict.fromkeys(self.flows, math.nan)
        if _PART not in parts:
            return new
        try:
            facts, numbers = unpack(parts[_PART])
            for name, (count, taken, is_fixed) in facts["pipes"].items():
                own, numbers = np.split(numbers, [4 * count])
                # A fixed delay has kept no record of the flow.
                if (pipe := new._pipes.get(renamed.get(name, name))) and (pipe.is_fixed or not is_fixed):
                    pipe.taken = taken
                    for each, stored in zip(pipe.arrays, own.reshape(4, count), strict=True):
                        each.extend(stored.tolist())
            new.flows |= {name: value for name, value in facts["flows"].items() if name in new.flows}
        except (LookupError, ValueError, zlib.error) as error:
            raise StirsenseError(f"the checkpoint's dead times are damaged ({error})") from None
        return new


def _first_reading(values: Iterable[float]) -> float:
    return next((each for each in values if not math.isnan(each)), math.nan)


def _conditions(node: Node) -> Iterator[Node]:
    if isinstance(node, Operation):
        if node.name in ("less", "equal", "not", "and", "or", "where"):
            yield from node.operands[: 1 if node.name == "where" else None]
        for each in node.operands:
            yield from _conditions(each)
