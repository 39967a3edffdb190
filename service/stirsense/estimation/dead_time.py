"""Dead time: what an input was, and when a result's sample was drawn, as they entered their pipes.

Inputs are held back before a sample joins the history, so a rewind needs nothing from here.
A step arrives at its own time between two samples, as a late reading does. Lesser changes are averaged.
"""

import math
import zlib
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from copy import copy, deepcopy
from itertools import pairwise
from statistics import fmean
from typing import Self

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition, equations_of
from stirsense.model.delays import Delay, delays_of
from stirsense.model.expression import Node, Operation, evaluate, names_in
from stirsense.persistence.parts import Draft, unpack
from stirsense.supervision import priors
from stirsense.supervision.channels.intake import NINES, NO_VALUE, WORD_ENDS
from stirsense.supervision.channels.spikes import is_pulse
from stirsense.supervision.verdicts import OUTAGE, TIME

_PART = "dead_time"  # of a checkpoint
_SAME_TIME = 1e-3  # of the sample period
_SPARE_ROWS = 64
_RECENT_ROWS = 32  # that show how an input usually moves
_STEP = 3.0  # times the upper quartile of its changes. Noise gets there about once in 200 samples

Arrival = tuple[float, int, float]
"""A step's time between two samples, its column and its raw value."""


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
        """When what leaves at `time` went in, by the first `known` samples. -inf if before them all."""
        time -= self.delay.fixed
        if self.is_fixed:
            return time
        if (now := bisect_right(self.times, time, hi=known) - 1) < 0:
            return -math.inf
        passed = self.passed[now] + self.speeds[now] * (time - self.times[now]) - 1
        if (then := bisect_right(self.passed, passed, hi=now + 1) - 1) < 0:
            return -math.inf
        return self.times[then] + (passed - self.passed[then]) / self.speeds[then]

    def entered_at_most(self, time: float, known: int) -> float:
        """With the delay cut off at its longest."""
        return max(self.entered(time, known), time - self.delay.longest)

    def leaves(self, sample: int, known: int) -> float:
        """When that sample's reading starts to come out: the inverse of `entered_at_most`."""
        time = self.times[sample]
        if not self.is_fixed:
            goal = self.passed[sample] + 1
            then = bisect_left(self.passed, goal, hi=known) - 1
            speed = self.speeds[then]
            time = self.times[then] + (goal - self.passed[then]) / speed if speed else math.inf
        return min(time + self.delay.fixed, self.times[sample] + self.delay.longest)

    def sample_leaving(self, time: float, known: int) -> int:
        return bisect_right(self.times, self.entered_at_most(time, known), hi=known) - 1

    def exits(self, start: float, end: float, known: int) -> dict[float, int]:
        """The samples that come out in this span, by when each starts to. Empty if the first is yet to."""
        margin = _SAME_TIME * (end - start)
        first, last = self.sample_leaving(start + margin, known), self.sample_leaving(end - margin, known)
        # Of those that were read while the flow stood, only the last comes out.
        later = {self.leaves(sample, known): sample for sample in range(first + 1, last + 1) if sample}
        return {start: max(first, 0)} | later if last >= 0 else {}

    def steps(self, exits: Mapping[float, int]) -> list[float]:
        """The times of the exits that change the input by far more than is usual."""
        values, samples = self.values, [*exits.values()]
        changes = [abs(values[after] - values[before]) for before, after in pairwise(samples)]
        if not any(changes) or any(map(math.isnan, changes)):
            return []
        usual = sorted(abs(after - before) for before, after in pairwise(self._recent(samples[0])))
        least = _STEP * usual[3 * len(usual) // 4] if usual else 0.0
        return [time for time, change in zip([*exits][1:], changes, strict=True) if change > least]

    def is_spike(self, sample: int, known: int) -> bool:
        """Whether the supervisor may take that sample's reading for a spike."""
        if not (0 < sample < known - 1 and (recent := self._recent(sample - 1))):
            return False
        before, value, after = self.values[sample - 1 : sample + 2]
        mean = fmean(recent)
        usual = max(fmean((each - mean) ** 2 for each in recent), (priors.LEAST_MOVE * mean) ** 2)
        return is_pulse(before, value, after, usual)

    def _recent(self, sample: int) -> list[float]:
        values = self.values[max(sample - _RECENT_ROWS, 0) : sample + 1]
        return [each for each in values if abs(each) < NO_VALUE]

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
        # A run or an event starts at a sample, and so does the regression read its tags.
        self._stepping = model.inputs.keys() - {name for tree in conditions for name in names_in(tree)}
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

    def hold_back(self, rows: Floats) -> list[Arrival]:
        """After `follow`. Puts into these samples the inputs that reach the process then.

        Returns the steps that come before each, in order of time.
        """
        arrivals: list[Arrival] = []
        for name in self._inputs:
            moments = [*zip(rows[:, TIME].tolist(), rows[:, OUTAGE].tolist(), strict=True)]
            rows[:, self._columns[name]] = [self._leaving(name, time, gap > 0) for time, gap in moments]
            for time, gap in moments if name in self._stepping else ():
                arrivals += self._steps_before(name, time) if gap <= 2 * self._unit.sample_period else ()
        return sorted(arrivals)

    def copy(self) -> Self:
        new = copy(self)
        new._pipes, new.flows = deepcopy(self._pipes), dict(self.flows)
        return new

    def play_out(self, rows: Floats) -> list[Arrival]:
        """For a forecast, on a copy: what is in the pipes leaves them, and the last readings follow."""
        for name in self._inputs:
            usable = (
                each for each in self._pipes[name].values[::-1] if math.isfinite(self._usable(name, each))
            )
            rows[:, self._columns[name]] = next(usable, rows[0, self._columns[name]])
        self.follow(rows)
        return self.hold_back(rows)

    def _leaving(self, name: str, time: float, is_after_outage: bool) -> float:
        """The mean until the next step, or else until the next sample is due."""
        pipe = self._pipes[name]
        times, values = pipe.times, pipe.values
        known = bisect_right(times, time)
        gaps = (times[k] - times[k - 1] for k in range(max(known - 2, 1), known))
        span = min(gaps, default=self._unit.sample_period)
        exits, middle = pipe.exits(time, time + span, known), pipe.sample_leaving(time + span / 2, known)
        if middle < 0:  # the pipe is taken to have been full of the first reading
            return _first_reading([*values[: min(known, _SPARE_ROWS)], values[known - 1]])
        steps = pipe.steps(exits) if name in self._stepping else []
        edges = [each for each in exits if not steps or each < steps[0]]
        readings = [values[exits[each]] for each in edges]
        if len(exits) > 1 and (len(edges) == 1 or self._can_mix(name, readings)):
            end = steps[0] if steps else time + span
            pipe.taken, parts = times[exits[time]], zip(pairwise([*edges, end]), readings, strict=True)
            excess = sum((right - left) * (value - readings[0]) for (left, right), value in parts)
            return readings[0] + excess / (end - time) if edges[1:] else readings[0]
        # A tag that is read seldom has blanks between its readings, and none of those may be passed over.
        oldest = middle if is_after_outage else min(bisect_right(times, pipe.taken), middle)
        pipe.taken = times[middle]
        return _first_reading(reversed(values[oldest : middle + 1]))

    def _steps_before(self, name: str, time: float) -> list[Arrival]:
        pipe = self._pipes[name]
        if not (known := bisect_left(pipe.times, time)):
            return []
        exits = pipe.exits(pipe.times[known - 1], time, known)
        steps, samples = pipe.steps(exits), [*exits.values()]
        # A spike waits for the next sample, since it is recognised only if it lasts for one.
        if steps and any(pipe.is_spike(each, known + 1) for each in (samples[0], samples[-1])):
            return []
        return [(each, self._columns[name], pipe.values[exits[each]]) for each in steps]

    def _can_mix(self, name: str, readings: list[float]) -> bool:
        """A mean must not hide a faulty reading, or leave a switch half open."""
        return name not in self._switches and not any(math.isnan(self._usable(name, x)) for x in readings)

    def _usable(self, name: str, raw: float) -> float:
        """In model units. NaN if it is none."""
        source = self._unit.inputs[name]
        if not source.range and abs(raw) in NINES + WORD_ENDS:
            return math.nan
        value, (low, high) = raw * source.scale + source.offset, source.range or (-NO_VALUE, NO_VALUE)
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


def due(
    steps: list[Arrival], start: float = -math.inf, end: float = math.inf
) -> dict[tuple[float, int], float]:
    """The steps in this span, as late readings."""
    first, stop = (bisect_left(steps, (each,)) for each in (start, end))
    return {(time, column): value for time, column, value in steps[first:stop]}


def _first_reading(values: Iterable[float]) -> float:
    return next((each for each in values if not math.isnan(each)), math.nan)


def _conditions(node: Node) -> Iterator[Node]:
    if isinstance(node, Operation):
        if node.name in ("less", "equal", "not", "and", "or", "where"):
            yield from node.operands[: 1 if node.name == "where" else None]
        for each in node.operands:
            yield from _conditions(each)
