"""The one estimator behind `step`, `run`, replay and the live service."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from threading import Lock
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from stirsense.config import Config, UnitConfig, load_config
from stirsense.config.base import KeyProblem
from stirsense.config.loading import describe_problems
from stirsense.errors import ConfigError, ReadingRefused, StirsenseError
from stirsense.estimation import checkpoint
from stirsense.estimation.bank import Bank, layout_of
from stirsense.estimation.dead_time import Arrival, due
from stirsense.estimation.estimate import Estimate, Expectation, Floats, Forecast, Result, Value
from stirsense.estimation.history import BLOCK_ROWS, History, LateKey
from stirsense.estimation.rewinding import new_readings, place_in_window, replay, run_through
from stirsense.estimation.samples import DelayedResult, SampleMaker
from stirsense.estimation.setting_back import set_back
from stirsense.lab.influences import Influence
from stirsense.model.definition import define_model
from stirsense.model.expression import is_timed
from stirsense.persistence.actions import Pace, Reset, Withdrawal
from stirsense.persistence.packed import Packed
from stirsense.persistence.parts import pack
from stirsense.supervision.verdicts import CAUSE, OUTAGE, READINGS, SEQUENCE, TIME, Cause

MAX_HORIZON = 7 * 86400.0
MAX_FORECAST_POINTS = 1000
_USUAL_STEPS, _MOST_STEPS = 300, 3000  # of a forecast
_CATCH_UPS = 5  # replays for one late reading, of which the last holds the samples up


class Estimator:
    """One unit's bank of observers and its supervisor. It is thread-safe, and releases the GIL.

    Times are seconds. Readings are raw: `scale` and `offset` are applied here.
    """

    def __init__(self, name: str, config: UnitConfig, seed: int = 0) -> None:
        if seed < 0:
            raise StirsenseError(f"the seed must be 0 or more, not {seed}")
        self.config, self._seed = config, seed
        try:
            self._model = define_model(config)
            self.layout = layout_of(name, config, self._model)
            self._bank = self._new_bank()
        except KeyProblem as problem:
            raise ConfigError(f"units.{name}.{problem.key}: {problem}") from None
        self._samples = SampleMaker(config, self._model)
        self._history = self._new_history()
        self._checkpoints = checkpoint.Checkpoints(config, self._bank)
        self._latest: Estimate | None = None
        self._outage = False
        self._gaps: dict[str, float] = {}
        self._changed_since = math.inf  # the earliest time that a delayed result has changed
        self._lock, self._late_lock = Lock(), Lock()

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        unit: str | None = None,
        observers: Sequence[str] | None = None,
        supervisor: str | None = None,
        seed: int = 0,
    ) -> Self:
        """The estimator of `unit`, or of the file's first. `observers` and `supervisor` override the file."""
        return cls.from_config(load_config(path), unit, observers, supervisor, seed)

    @classmethod
    def from_config(
        cls,
        config: Config,
        unit: str | None = None,
        observers: Sequence[str] | None = None,
        supervisor: str | None = None,
        seed: int = 0,
    ) -> Self:
        name = config.unit_name(unit)
        if isinstance(observers, str):
            observers = observers.split(",")
        given = {"observers": observers, "supervisor": supervisor}
        changes = {key: value for key, value in given.items() if value is not None}
        try:
            checked = UnitConfig.model_validate({"model": config.units[name].model, **changes})
            return cls(
                name, config.units[name].model_copy(update={k: getattr(checked, k) for k in changes}), seed
            )
        except ValidationError as error:
            raise ConfigError(describe_problems(error)) from None
        except ConfigError as error:
            raise ConfigError(f"{config.source}: {error}") from None

    @property
    def latest(self) -> Estimate | None:
        """The newest estimate, with late readings applied."""
        return self._latest

    @property
    def time(self) -> float | None:
        """Of the last sample."""
        return self._history.time if self._history.rows else None

    def step(self, time: float, readings: Mapping[str, float | str | None]) -> Estimate:
        """Takes one sample. A missing key, None or NaN is no reading.

        The batch id is the reading of "run". A sampled sensor's result may be a limit, such as "<0.01".
        """
        return self._step(time, readings, postpone=False)

    def run(self, times: ArrayLike, readings: Mapping[str, ArrayLike]) -> Result:
        """Takes many samples, exactly as `step` would. It goes on from the last sample before."""
        seconds = np.asarray(times)
        if seconds.ndim != 1 or seconds.dtype.kind not in "fiu":
            raise StirsenseError("times must be a list of numbers: seconds")
        rows = self._samples.many(seconds.astype(np.float64), readings)
        with self._lock:
            before = np.concatenate([[self._history.time], rows[:, TIME]])[:-1]
            is_in_order = (before < rows[:, TIME]) & np.isfinite(rows[:, TIME])
            if not is_in_order.all():
                place = is_in_order.argmin()
                raise _out_of_order(rows[place, TIME], before[place])
            rows[:, SEQUENCE] = self._history.rows + 1 + np.arange(len(rows))
            result = Result(self.layout, self._take(rows, postpone=False))
            if len(result):
                self._latest = result[-1]
        return result

    def add_late(self, time: float, readings: Mapping[str, float | str], confirmed: bool = False) -> bool:
        """Applies readings at the time that they were taken. False if they were all known already.

        A surprising result is set aside unless it is `confirmed`, which can also be said of a known one.
        Raises ReadingRefused, and then changes nothing. `step` on another thread is not held up.
        """
        with self._late_lock:
            with self._lock:
                time, new = new_readings(self._history, self._samples, time, readings, confirmed)
            if new:
                self._revise(time, new, ())
        return bool(new)

    def withdraw_late(self, time: float, sensors: Sequence[str] | None = None) -> None:
        """Undoes `add_late`, for these sensors or for all at that time."""
        with self._late_lock:
            with self._lock:
                time, _ = place_in_window(self._history, time)
                keys = [(time, self._samples.late_column(name)) for name in sensors or self.config.sensors]
                found = [key for key in keys if key in self._history.late]
                if not found or (sensors and found != keys):
                    raise ReadingRefused("there is no such result at that time")
            for flags in (self._samples.confirmations, self._samples.limits):
                found += [(time, flags[column]) for _, column in found if column in flags]
            self._revise(time, {}, found)

    def forecast(self, horizon: float, points: int = 30) -> Forecast:
        """The estimates over the next `horizon` seconds, if the inputs stay as they are."""
        if not 0 < horizon <= MAX_HORIZON or not 1 <= points <= MAX_FORECAST_POINTS:
            raise StirsenseError(f"a forecast looks up to a week ahead, in 1 to {MAX_FORECAST_POINTS} points")
        # One Euler step would not reach from one point to the next.
        layout = self.layout
        bank = Bank(self.config, replace(self._model, euler=False), layout, self._seed)
        with self._lock:
            if self._latest is not None and self._latest.cause is Cause.NOT_RUNNING:
                raise StirsenseError("there is no estimate to forecast from: the unit is not running")
            if self._latest is None or self._latest.quality == "bad":
                raise StirsenseError("there is no estimate to forecast from")
            bank.load(self._bank.snapshot())
            now, dead_times = self._history.time, self._samples.dead_times.copy()
        # The steps do not depend on the points. An event in `run_time` fires at one, and needs more.
        timed = any(is_timed(each.when) for each in self._model.events.values())
        samples = min(horizon / self.config.sample_period, _MOST_STEPS if timed else _USUAL_STEPS)
        stride = math.ceil(samples / points)
        times = now + horizon * np.arange(1, points * stride + 1) / (points * stride)
        rows, ahead = np.empty((len(times), layout.width)), self._samples.many(times, bank.hold_inputs())
        run_through(bank, layout, ahead, due(dead_times.play_out(ahead)), rows)
        if (rows[:, CAUSE] == Cause.DIVERGED).any():
            raise StirsenseError("the model cannot be followed that far; try a shorter horizon")
        result = Result(layout, rows[stride - 1 :: stride])
        return Forecast(times[stride - 1 :: stride], result.values, result.sd)

    # For the service and the commands. None of the rest is public.

    def _step(self, time: float, readings: Mapping[str, float | str | None], postpone: bool) -> Estimate:
        """To `postpone` leaves the replay for a delayed result to `_catch_up`."""
        row = self._samples.one(time, readings)
        with self._lock:
            if not self._history.time < time < math.inf:
                raise _out_of_order(time, self._history.time)
            row[0, SEQUENCE] = self._history.rows + 1
            estimate = self._latest = Estimate(self.layout, self._take(row, postpone)[0])
        return estimate

    def _catch_up(self) -> None:
        """From here on, every number is what it would be if nothing had been postponed."""
        with self._lock:
            self._bring_latest_up_to_date()

    @property
    def _is_busy(self) -> bool:
        """Whether a step would have to wait for another thread."""
        return self._lock.locked()

    def _expect(
        self, time: float, readings: Mapping[str, float | str], confirmed: bool = False
    ) -> Expectation:
        """What `add_late` would make, or has made, of these readings. It changes nothing."""
        with self._lock:
            time, new = new_readings(self._history, self._samples, time, readings, confirmed)
            start, stretches = self._history.until(time, self._history.late | new)
        bank, row = self._new_bank(), np.empty((1, self.layout.width))
        replay(bank, start, stretches, row)
        if row[0, CAUSE] == Cause.NOT_RUNNING:
            raise ReadingRefused("the unit was not running at that time, so the result belongs to no run")
        health, expected, surprising = Estimate(self.layout, row[0]).health, {}, []
        for name in readings:
            if health[name] in ("out_of_service", "service_unknown"):
                doubt = "was" if health[name] == "out_of_service" else "may have been"
                raise ReadingRefused(f"{name} {doubt} out of service at that time")
            sensor, place = self.config.sensors[name], list(self.config.sensors).index(name)
            mean, variance = bank.expected(place)
            expected[name] = Value((mean - sensor.offset) / sensor.scale, variance**0.5 / abs(sensor.scale))
            surprising += [name] if bank.is_set_aside(place) or health[name] == "out_of_range" else []
        return Expectation(expected, tuple(surprising))

    def _rewinds(self, readings: Mapping[str, float | str | None]) -> bool:
        """Whether this step brings a new delayed result, and so will replay `delay` worth of samples."""
        return self._samples.brings_delayed_result(readings)

    def _drawn_at(self, sensor: str, time: float) -> float:
        """When the sample of a result with this timestamp was drawn. -inf if too long ago to be of use."""
        if not self.config.sensors[sensor].delay_expression:
            return time - self.config.sensors[sensor].delay
        with self._lock:
            return self._samples.dead_times.drawn_at(sensor, time)

    def _mark_outage(self) -> None:
        """The inputs are unknown from the last sample to the next, which widens the spread.

        Before the first sample, it says that a run may have been going for any time.
        """
        self._outage = self._samples.service.is_live = True

    def _set_back(self, seconds: float) -> None:
        """The clock ran this far ahead. The estimates to come are those of a clock that was always right."""
        with self._late_lock, self._lock:
            self._bring_latest_up_to_date()
            set_back(self._bank, self._history, seconds)
            self._samples.set_back(seconds)
            self._checkpoints.forget_saved()
            self._latest = self._latest and self._latest._earlier(seconds)

    def _expect_gaps(self, gaps: Mapping[str, float]) -> None:
        """These sensors' readings come so many samples apart, which need not be learnt from their absence."""
        if gaps != self._gaps:
            with self._lock:
                self._gaps = dict(gaps)
                self._history.act(Pace(self._gaps))

    @property
    def _out_of_service(self) -> frozenset[str]:
        """The sensors that were taken out by hand."""
        return self._samples.service.by_hand

    def _set_in_service(self, sensor: str, in_service: bool) -> None:
        """From the next sample on. Raises ReadingRefused if there is no such sensor."""
        self._samples.late_column(sensor)
        with self._lock:
            if switch := self._samples.service.set_by_hand(sensor, in_service):
                self._history.act(switch)

    def _reset(self, keep_parameters: bool = False) -> None:
        """At the next sample. Sensors that are out of service stay so."""
        with self._lock:
            self._history.act(Reset(keep_parameters))

    def _disown(self, time: float, sensors: Sequence[str]) -> None:
        """Withdraws results that are too old for `withdraw_late`, from the next sample on."""
        with self._lock:
            for name in sensors:
                self._history.act(Withdrawal(name, time, self._samples.same_time))

    def _influences(self, sensor: str) -> list[Influence]:
        return self._bank.learning.influences(sensor)

    def _save(self, everything: bool = False) -> checkpoint.SavedParts:
        with self._lock:
            self._bring_latest_up_to_date()  # `held` says that those results have been counted
            service = self._samples.service
            head = checkpoint.Head(self._bank.snapshot(), self._samples.held, service.by_hand, service.barred)
            if everything:
                self._checkpoints.forget_saved()
            drafts, current = self._checkpoints.draft(head, self._history)
            drafts |= self._samples.dead_times.save()
        return checkpoint.SavedParts(
            {name: pack(each) for name, each in drafts.items()}, current.union(drafts)
        )

    def _restore(
        self, parts: Mapping[str, bytes], series: Mapping[str, Any] | None = None
    ) -> checkpoint.Kept | None:
        """It replaces all that earlier steps have learnt. Returns what an edit since has kept, if any.

        `series` describes the unit's last rows of history. Raises StirsenseError, and then changes nothing.
        """
        history, service = self._new_history(), self._samples.service
        head, kept = self._checkpoints.read(parts, history, series)
        dead_times = self._samples.dead_times.restored(parts, kept.renamed if kept else {})
        with self._late_lock, self._lock:
            self._bank.load(head.snapshot)
            self._history, self._samples.held, self._gaps = history, head.held, {}
            service.by_hand, service.barred = head.by_hand, head.barred
            self._samples.dead_times = dead_times
            self._checkpoints.forget_saved()
            self._mark_outage()
        return kept

    def _new_bank(self) -> Bank:
        return Bank(self.config, self._model, self.layout, self._seed)

    def _new_history(self) -> History:
        config, samples = self.config, self._samples
        delay, blank = max((each.delay for each in config.sensors.values()), default=0.0), self._bank.blank
        return History(
            samples.width, config.late_window, delay, config.sample_period, samples.same_time, blank
        )

    def _take(self, rows: Floats, postpone: bool) -> Floats:
        history, count = self._history, len(rows)
        estimates = np.empty((count, self.layout.width))
        if self._outage and count:
            is_gap = history.rows or self.layout.has_runs
            rows[0, OUTAGE], self._outage = rows[0, TIME] - history.time if is_gap else 0.0, False
        service = self._samples.service.follow(rows)
        delayed = self._samples.separate_results(rows, service)
        steps = self._samples.dead_times.hold_back(rows)
        for place, switches in service.switches.items():
            history.actions.setdefault(history.rows + place, []).extend(switches)
        if count == 1:
            self._take_stretch(rows, steps, estimates, delayed.get(0), postpone)
            return estimates
        start = 0
        for end in sorted({*(place + 1 for place in delayed), *service.switches, count}):
            while start < end:
                stop = min(start + history.room, end)
                part = slice(start, stop)
                self._take_stretch(rows[part], steps, estimates[part], delayed.get(stop - 1), postpone)
                start = stop
        return estimates

    def _take_stretch(
        self,
        rows: Floats,
        steps: list[Arrival],
        estimates: Floats,
        results: list[DelayedResult] | None,
        postpone: bool,
    ) -> None:
        """Only its first sample may follow actions. Only its last may bring delayed results, or a mark."""
        self._bank.apply(self._history.actions.get(self._history.rows, ()))
        if steps:
            between = due(steps, self._history.time, rows[-1, TIME])
            self._history.late |= between
            run_through(self._bank, self.layout, rows, between, estimates)
        else:
            self._bank.run(rows, estimates)
        self._history.append(rows)
        if results:
            self._apply_delayed(results, estimates[-1:], postpone)
        if self._history.mark_due:
            self._history.mark(self._bank.pack(self._bank.snapshot()))

    def _apply_delayed(self, results: list[DelayedResult], estimate: Floats, postpone: bool) -> None:
        # A result about the time before the first sample has nothing to correct.
        earliest = self._history.earliest - self._history.same_time
        if late := {
            (place_in_window(self._history, time)[0], at): value
            for time, at, value in results
            if time >= earliest
        }:
            self._history.postpone(late)
        if not postpone:
            self._replay_postponed(estimate)
        # Shown with the sample that brought them, though they describe an earlier one.
        readings = estimate[0, self.layout.spans["readings"]]
        for _, column, value in (each for each in results if each[1] in self._samples.limits):
            source = self.config.sources[self.layout.channels[column - READINGS].name]
            readings[column - READINGS] = value * source.scale + source.offset

    def _replay_postponed(self, estimate: Floats) -> None:
        """One at a time. A single replay would draw the particles anew at fewer marks, and so differ."""
        history = self._history
        while history.postponed:
            late = history.postponed.pop(0)
            history.late |= late
            since, _ = min(late)
            self._changed_since = min(self._changed_since, since)
            mark, stretches = history.since(since, history.late)
            history.replace_snapshots(replay(self._bank, mark.snapshot.unpacked(), stretches, estimate))

    def _bring_latest_up_to_date(self) -> None:
        if self._latest is not None and self._history.postponed:
            row, readings = np.empty((1, self.layout.width)), self.layout.spans["readings"]
            self._replay_postponed(row)
            row[0, readings] = self._latest._row[readings]  # with any result that the last sample brought
            self._latest = Estimate(self.layout, row[0])

    def _revise(self, since: float, added: dict[LateKey, float], removed: Sequence[LateKey]) -> None:
        """Replays a long way on a second bank while samples keep coming, and the rest with them held up."""
        spare: Bank | None = None  # it takes as long to build as 80 samples take to replay
        estimate = np.empty((1, self.layout.width))
        snapshots: dict[int, Packed] = {}
        self._changed_since = math.inf
        for attempt in range(_CATCH_UPS):
            with self._lock:
                history = self._history
                late = {key: value for key, value in (history.late | added).items() if key not in removed}
                mark, stretches = history.since(min(since, self._changed_since), late)
                start = snapshots.get(mark.rows, mark.snapshot).unpacked()
                since, self._changed_since = history.time, math.inf
                if history.rows - mark.rows <= BLOCK_ROWS or attempt == _CATCH_UPS - 1:
                    history.replace_snapshots(snapshots | replay(self._bank, start, stretches, estimate))
                    history.late = late
                    if added:  # so that the next result is not replayed from before this one
                        history.mark(self._bank.pack(self._bank.snapshot()))
                    if self._latest is not None:
                        self._latest = Estimate(self.layout, estimate[0])
                    return
            spare = spare or self._new_bank()
            snapshots |= replay(spare, start, stretches, estimate)


def _out_of_order(time: float, previous: float) -> StirsenseError:
    return StirsenseError(f"each sample's time must be a number after the last: {time} follows {previous}")
