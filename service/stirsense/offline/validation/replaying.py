"""Replays samples, and stops where each result was drawn to note what was foreseen of it."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import count, groupby

import numpy as np

from stirsense.config import UnitConfig
from stirsense.config.unit import LONGEST_WINDOW, RUN, OutputConfig
from stirsense.errors import ReadingRefused
from stirsense.estimation.estimate import Estimate, Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.estimation.foresight import Foresight
from stirsense.model.definition import define_model
from stirsense.offline.validation.comparing import Comparison, Observation
from stirsense.offline.validation.results import ANY_VALUE, Drawn, Part, ResultFinder, Samples
from stirsense.scoring.scores import Record, sd_together
from stirsense.supervision.verdicts import Cause

# Why a result is not scored.
OUT_OF_RANGE = "outside the sensor's range"
OUT_OF_SERVICE = "from while the sensor was out of service"
NOT_RUNNING = "drawn while the unit was not running"
TOO_EARLY = "drawn before the first row"
NO_ESTIMATE = "for which there was no estimate"
GIVEN = "given to the estimator"


class Span:
    """Of the sampling times of some results."""

    def __init__(self) -> None:
        self.count, self.first, self.last = 0, math.inf, -math.inf

    def add(self, time: float) -> None:
        self.count, self.first, self.last = self.count + 1, min(self.first, time), max(self.last, time)


class Replay:
    """With `use_every` above 1, only one result in so many is given, and only the others are scored.

    `longest_lateness` is the most that the samples give any result. With `compares`, records get baselines
    and their slips are marked.
    """

    def __init__(
        self,
        name: str,
        unit: UnitConfig,
        use_every: int = 1,
        *,
        score_from: float = -math.inf,
        longest_lateness: float | None = None,
        compares: bool = True,
    ) -> None:
        self._finder, self._use_every, self._score_from = ResultFinder(unit), use_every, score_from
        sampled = {key: each for key, each in unit.sensors.items() if each.sampled}
        is_chosen = use_every > 1 or longest_lateness is not None
        self._blanked = {key for key, each in sampled.items() if is_chosen or each.turnaround}
        if longest_lateness and "late_window" not in unit.model_fields_set:
            needed = min(longest_lateness + max(each.delay for each in sampled.values()), LONGEST_WINDOW)
            unit = unit.model_copy(update={"late_window": max(unit.late_window, needed)})
        unit, published = _publishing_what_is_sampled(unit, use_every, self._blanked)
        self.estimator = Estimator(name, unit)
        self._foresight = Foresight(self.estimator)
        has_model = compares and unit.model.has_equations
        self._model_alone = Estimator(name, _open_loop(unit)) if has_model else None
        layout = self.estimator.layout
        self.targets = {sensor: layout.names.index(each) for sensor, each in published.items()}
        """For each sampled sensor, the place among the estimate's values of what it measures."""
        self._comparisons = {
            key: Comparison(sampled[key], quantity.min, quantity.max, layout.has_runs)
            for key, place in self.targets.items()
            for quantity in [layout.quantities[place]] * compares
        }
        self._tags = {key: each for key, each in unit.sources.items() if compares and key not in sampled}
        self._last_tags = np.full(len(self._tags), math.nan)
        self._pending: list[tuple[float, int, Drawn]] = []  # a heap, by arrival
        self._order = count()
        self._counts = dict.fromkeys(self.targets, (0.0, 0))  # the run, and its results so far
        self._unscored: dict[str, Counter[str]] = {sensor: Counter() for sensor in self.targets}
        self.given = {sensor: Span() for sensor in self.targets}
        self.too_late: Counter[str] = Counter()
        """Results that only the baselines got, since they came after the unit's `late_window`."""
        self.merged = self._finder.merged

    def unscored(self, sensor: str) -> Counter[str]:
        """How many results have given no record, by the reason."""
        refused = {OUT_OF_RANGE: self._finder.out_of_range, OUT_OF_SERVICE: self._finder.out_of_service}
        return self._unscored[sensor] + Counter({reason: each[sensor] for reason, each in refused.items()})

    def records(
        self, samples: Iterable[Samples], watch: Callable[[Result], None] = lambda result: None
    ) -> Iterator[Record]:
        """Each sensor's in order of sampling time. `watch` is shown all that is published."""
        for part in self._finder.parts(samples, self._blanked):
            published: list[Floats] = []
            for sensor, observation in self._replay(part, published):
                if self._comparisons:
                    yield from self._comparisons[sensor].add(observation)
                elif observation.record:
                    yield observation.record
            watch(Result(self.estimator.layout, np.concatenate(published)))
        for comparison in self._comparisons.values():
            yield from comparison.finish()

    def _replay(self, part: Part, published: list[Floats]) -> Iterator[tuple[str, Observation]]:
        stops = sorted(self._stops(part), key=lambda stop: stop[:2])
        times = np.union1d(part.times, [time for _, time, _ in stops])
        alone, tags, done = self._run_model_alone(part, times), self._held_tags(part), 0

        def run_to(row: int) -> None:
            nonlocal done
            if row > done:
                readings = {key: each[done:row] for key, each in part.readings.items()}
                published.append(self.estimator.run(part.times[done:row], readings)._rows)
                done = row

        def deliver_until(time: float) -> None:
            """A result that is known by a row's time counts in that row's estimate."""
            while self._pending and self._pending[0][0] <= time:
                arrival, _, drawn = heapq.heappop(self._pending)
                run_to(int(np.searchsorted(part.times, arrival)))
                self._add_late(drawn)

        for (row, time), group in groupby(stops, lambda stop: stop[:2]):
            deliver_until(time)
            run_to(row)
            estimate = self._foresee(part, row, time)
            model = alone[int(np.searchsorted(times, time))].values if alone else None
            present = tags[np.searchsorted(part.times, time, "right")].copy() if self._tags else None
            for _, _, drawn in group:
                if observation := self._take(drawn, estimate, model, present):
                    yield drawn.sensor, observation
        deliver_until(part.times.item(-1))
        run_to(len(part.times))

    def _stops(self, part: Part) -> Iterator[tuple[int, float, Drawn]]:
        """For each result, how many of the part's rows come before its estimate, and that one's time."""
        tolerance = self._finder.same_time
        for drawn in part.drawn:
            row = int(np.searchsorted(part.times, drawn.time - tolerance))
            time = part.times.item(row)
            if time <= drawn.time + tolerance:
                yield row + (time < drawn.stamp), time, drawn
            elif row or self.estimator.time is not None:
                yield row, drawn.time, drawn
            else:
                self._unscored[drawn.sensor][TOO_EARLY] += 1

    def _foresee(self, part: Part, row: int, time: float) -> Estimate:
        if (latest := self.estimator.latest) and latest.time == time:
            return latest
        # Results that share a row come from one sample, so none of them may help to foresee another.
        readings = {key: each[row] for key, each in part.readings.items() if part.times[row] == time}
        return self._foresight.ahead(time, readings)

    def _run_model_alone(self, part: Part, times: Floats) -> Result | None:
        """At these times, which include the part's own."""
        if self._model_alone is None:
            return None
        rows, readings = np.searchsorted(times, part.times), {}
        for key in part.readings.keys() & {*self.estimator.config.inputs, RUN}:
            readings[key] = np.full(len(times), np.nan, object if key == RUN else float)
            readings[key][rows] = part.readings[key]
        return self._model_alone.run(times, readings)

    def _held_tags(self, part: Part) -> Floats:
        """Each tag's last reading within its range: before the part, and then after each of its rows."""
        tags = np.full((len(part.times) + 1, len(self._tags)), math.nan)
        for place, (key, source) in enumerate(self._tags.items()):
            values = np.asarray(part.readings.get(key, math.nan), float) * source.scale + source.offset
            low, high = source.range or ANY_VALUE
            tags[1:, place] = np.where((low <= values) & (values <= high), values, math.nan)
        tags[0] = self._last_tags
        latest = np.maximum.accumulate(np.arange(len(tags))[:, None] * ~np.isnan(tags))
        tags = np.take_along_axis(tags, latest, axis=0)
        self._last_tags = tags[-1]
        return tags

    def _take(
        self, drawn: Drawn, estimate: Estimate, model: Floats | None, tags: Floats | None
    ) -> Observation | None:
        name, unscored, place = drawn.sensor, self._unscored[drawn.sensor], self.targets[drawn.sensor]
        if estimate.cause is Cause.NOT_RUNNING:
            unscored[NOT_RUNNING] += 1
            return None
        if estimate.health[name] == "out_of_service":
            unscored[OUT_OF_SERVICE] += 1
            return None
        run = estimate._span("run").item(0) if self.estimator.layout.has_runs else 0.0  # ids can recur
        earlier = self._counts[name][1] if self._counts[name][0] == run else 0
        self._counts[name] = run, earlier + 1
        if is_given := earlier % self._use_every == 0:
            self._give(drawn)
        value, sd, record = estimate.values.item(place), estimate.sds.item(place), None
        if is_given and (self._use_every > 1 or estimate.time < self._score_from):
            unscored[GIVEN] += 1
        elif estimate.time >= self._score_from and not math.isfinite(value):
            unscored[NO_ESTIMATE] += 1
        elif estimate.time >= self._score_from:
            sd = sd_together(self.estimator.config.sensors[name], value, sd)
            is_good = estimate.quality == "good"
            record = Record(name, estimate.time, estimate.run, drawn.result, value, sd, is_good, {})
        arrival, alone = drawn.arrival if is_given else math.inf, math.nan if model is None else model[place]
        return Observation(estimate.time, arrival, run, drawn.result, float(alone), tags, record)

    def _give(self, drawn: Drawn) -> None:
        if drawn.arrival <= drawn.stamp + self._finder.same_time:
            if drawn.sensor in self._blanked:
                drawn.column[drawn.row] = drawn.cell
        elif drawn.arrival - drawn.time <= self.estimator.config.late_window + self._finder.same_time:
            heapq.heappush(self._pending, (drawn.arrival, next(self._order), drawn))
        else:
            self.too_late[drawn.sensor] += 1
            return
        self.given[drawn.sensor].add(drawn.time)

    def _add_late(self, drawn: Drawn) -> None:
        with suppress(ReadingRefused):  # as the service would refuse it, such as beyond a state's bounds
            self.estimator.add_late(drawn.time, {drawn.sensor: drawn.cell})


def _publishing_what_is_sampled(
    unit: UnitConfig, use_every: int, blanked: Collection[str]
) -> tuple[UnitConfig, dict[str, str]]:
    """With an output for each sampled sensor of an expression, and the name to score each sensor against."""
    model, outputs, sensors = define_model(unit), dict(unit.outputs), dict(unit.sensors)
    published: dict[str, str] = {}
    names = {each.tree: each.name for each in model.outputs}
    names |= {each.name: each.name for each in model.own_states + model.estimated}
    taken = {*model.inputs, *unit.model.let, *unit.model.tables, *(each.name for each in model.constants)}
    for key, sensor in unit.sensors.items():
        if not sensor.sampled:
            continue
        if model.measured[key] not in names:
            name = f"sampled_{len(published)}"
            while name in {*taken, *outputs, *names.values()}:
                name += "_"
            names[model.measured[key]] = name
            outputs[name] = OutputConfig(expression=sensor.measures or key, uom=sensor.uom)
        published[key] = names[model.measured[key]]
        # A result that is kept back is not overdue, and a blanked column is given each result once.
        changes = {"every": sensor.every and sensor.every * use_every}
        sensors[key] = sensor.model_copy(update=changes | ({"held": False} if key in blanked else {}))
    return unit.model_copy(update={"outputs": outputs, "sensors": sensors}), published


def _open_loop(unit: UnitConfig) -> UnitConfig:
    """An EKF that is given no reading follows the equations."""
    sensors = {key: each.model_copy(update={"delay": 0.0}) for key, each in unit.sensors.items()}
    changes = {"observers": ("ekf",), "supervisor": "evidence", "screening": False, "late_window": 0.0}
    return unit.model_copy(update=changes | {"sensors": sensors})
