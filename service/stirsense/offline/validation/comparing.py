"""Gives one sensor's records their baselines, with and without the results that were likely slips."""

import heapq
import math
from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from itertools import count
from typing import NamedTuple

from stirsense.config.unit import SensorConfig
from stirsense.estimation.estimate import Floats
from stirsense.scoring import slips
from stirsense.scoring.baselines import Baselines
from stirsense.scoring.scores import LabResult, Record, sd_together


class Observation(NamedTuple):
    """A result, and what was known when it was drawn."""

    time: float
    arrival: float
    """When it was given to the estimator. Infinite if it was kept back."""
    run: float
    result: LabResult
    model: float
    tags: Floats | None
    record: Record | None
    """None if it is not scored."""


class Comparison:
    """Takes observations in order of sampling time. A record comes out once its neighbours are known."""

    def __init__(self, sensor: SensorConfig, lowest: float, highest: float, has_runs: bool) -> None:
        self._sensor, self._has_runs = sensor, has_runs
        self._baselines = Baselines(lowest, highest)
        self._without_slips: Baselines | None = None  # the same, until the first
        self._waiting: deque[Observation] = deque()
        self._before: deque[Observation] = deque(maxlen=slips.NEIGHBOURS)
        self._earlier: deque[float] = deque(maxlen=slips.MEMORY)
        self._pending: list[tuple[float, int, Observation, bool]] = []  # a heap
        self._order, self._newest = count(), -math.inf

    def add(self, observation: Observation) -> Iterator[Record]:
        self._waiting.append(observation)
        if len(self._waiting) > slips.NEIGHBOURS:
            yield from self._take_next()

    def finish(self) -> Iterator[Record]:
        while self._waiting:
            yield from self._take_next()

    def _take_next(self) -> Iterator[Record]:
        now = self._waiting.popleft()
        while self._pending and self._pending[0][0] <= now.time:
            self._learn(*heapq.heappop(self._pending)[2:])
        known = now.run, now.model, now.tags
        clean = (self._without_slips or self._baselines).foresee(*known)
        # Were only the estimate asked, a true peak that it alone missed would leave the verdict.
        guesses = [guess for name, guess in clean.items() if name != "last_result"]
        is_slip = self._is_slip(now, [*guesses, now.record.estimate] if now.record else guesses)
        if not is_slip:
            self._before.append(now)
            self._earlier.append(now.result.value)
        if now.arrival < math.inf:
            heapq.heappush(self._pending, (now.arrival, next(self._order), now, is_slip))
        if now.record:
            baselines = self._baselines.foresee(*known) if self._without_slips else clean
            yield now.record._replace(baselines=baselines, is_slip=is_slip, baselines_without_slips=clean)

    def _learn(self, known: Observation, is_slip: bool) -> None:
        if is_slip and not self._without_slips:
            self._without_slips = deepcopy(self._baselines)
        for baselines in filter(None, [self._baselines, None if is_slip else self._without_slips]):
            baselines.learn(known.run, known.result, known.model, known.tags, known.time >= self._newest)
        self._newest = max(self._newest, known.time)

    def _is_slip(self, now: Observation, guesses: list[float]) -> bool:
        sides = [[each for each in side if each.run == now.run] for side in (self._before, self._waiting)]
        if not any(sides):  # each batch is sampled once
            sides = [list(self._before), list(self._waiting)]
        elif self._has_runs and not all(sides):  # a batch may start or end far from its other results
            return False
        before, after = ([each.result.value for each in side] for side in sides)
        if now.result.side or not (before or after):
            return False
        value, level = now.result.value, (before or after)[-1]
        if any(abs(each - value) < 0.5 * abs(value - level) for each in guesses):  # the tags bear it out
            return False
        return slips.is_slip(value, before, after, self._earlier, sd_together(self._sensor, level, 0.0))
