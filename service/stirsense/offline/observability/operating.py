"""Chooses where to judge a unit: values for its measured inputs, and the path that the model then takes."""

import ctypes
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import least_squares

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, evaluate, is_timed, names_in
from stirsense.model.system import build_system, new_evaluation
from stirsense.wording import significant

_TRAIN_FEEDS = {"F0": 6.0, "CA0": 2.0, "CB0": 2.0, "T0": 300.0, "Tj0": 370.0}
_DAY = 86400.0
_MOST_STEPS = 5000
_FEWEST_SAMPLES = 1000
_STRETCHES = 40
_MOST_CLOCK_TICKS = 5000
_MOST_JUMPS = 200
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Setting(NamedTuple):
    """The value that a measured input is taken to have, in model units, and where it comes from."""

    value: float
    origin: str


class Jump(NamedTuple):
    """An event that fires by the clock, and the states just before it."""

    name: str
    time: float
    before: Floats


class Trajectory(NamedTuple):
    """The states at even times through `duration`, in the model's time unit. A steady one has one point."""

    points: Floats
    duration: float
    jumps: tuple[Jump, ...] = ()

    @property
    def is_steady(self) -> bool:
        return len(self.points) == 1

    @property
    def times(self) -> Floats:
        return (np.arange(len(self.points)) + 0.5) * self.duration / len(self.points)


class Process:
    """The compiled model at one point at a time. Slopes are by the states, then the estimated constants."""

    def __init__(self, unit: UnitConfig, model: ModelDefinition) -> None:
        self._unit, self.model = unit, model
        self._system = build_system(unit, model)
        self._evaluation = new_evaluation(self._system)
        self.period = unit.sample_period / model.seconds_per_time_unit
        self.inputs = self._evaluation.constants[: len(model.inputs)]
        self.start_at([1.0] * len(model.inputs))

    def start_at(self, inputs: Sequence[float]) -> None:
        self.inputs[:] = inputs
        self.model = self.model.started_at(dict(zip(self.model.inputs, inputs, strict=True)))
        self.initial = np.array([each.value for each in self.model.states])
        self.typical = np.array(build_system(self._unit, self.model).typical[: len(self.initial)])

    def rates(self, states: Floats, time: float = 0.0) -> Floats:
        self._call(self._system.rates, states, time)
        return self._evaluation.values[: len(states), 0].copy()

    def rate_slopes(self, states: Floats, time: float) -> Floats:
        system = self._system
        self._call(system.rate_slopes, states, time)
        return self._matrix(system.states, system.rate_rows, system.rate_columns, system.rate_entries)

    def sensor_slopes(self, states: Floats, time: float) -> Floats:
        system = self._system
        self._call(system.sensor_slopes, states, time)
        return self._matrix(system.sensors, system.sensor_rows, system.sensor_columns, system.sensor_entries)

    def point(self, states: Floats) -> dict[str, float]:
        """A value for every name."""
        model = self.model
        names = [*model.inputs, *(each.name for each in model.states)]
        values = dict(zip(names, [*self.inputs.tolist(), *states.tolist()], strict=True))
        return values | {each.name: each.value for each in model.constants}

    def gradient(self, tree: Node, states: Floats, time: float) -> Floats:
        """Of any expression, by differences."""
        point, used = self.point(states), {*names_in(tree)}
        variables = self.model.states + self.model.estimated
        slopes = np.zeros(len(variables))
        for place, (name, _, sd, *_) in enumerate(variables):
            if name in used:
                step = 1e-6 * (max(abs(point[name]), sd) or 1.0)
                low, high = (
                    evaluate(tree, point | {name: point[name] + each}, time) for each in (-step, step)
                )
                slopes[place] = (high - low) / (2 * step)
        return slopes

    def setting_slopes(self, changes: Mapping[str, Node], states: Floats, time: float) -> Floats:
        """Of the map that sets some states to these expressions, and leaves all else."""
        slopes = np.eye(self._system.size)
        for place, state in enumerate(self.model.states):
            if state.name in changes:
                slopes[place] = self.gradient(changes[state.name], states, time)
        return slopes

    def _call(self, address: int, states: Floats, time: float) -> None:
        self._evaluation.points[: len(states)] = states[:, None]
        self._evaluation.clock[:] = time
        _Function(address)(self._evaluation.address)

    def _matrix(self, height: int, rows: np.ndarray, columns: np.ndarray, count: int) -> Floats:
        matrix = np.zeros((height, self._system.size))
        matrix[rows[:count], columns[:count]] = self._evaluation.slopes[:count, 0]
        return matrix


def choose_inputs(unit: UnitConfig, process: Process, known: Mapping[str, Setting]) -> dict[str, Setting]:
    """Fills in what `known` lacks, and leaves the process at those values."""
    settings, open_names = {}, []
    for name in process.model.inputs:
        limits = unit.inputs[name].range
        feed = _TRAIN_FEEDS.get(name) if unit.model.kind == "cstr_train" else None
        if name in known:
            settings[name] = known[name]
        elif feed is not None and (not limits or limits[0] <= feed <= limits[1]):
            settings[name] = Setting(feed, "the train's usual feed")
        else:
            middle = limits and Setting(limits[0] / 2 + limits[1] / 2, "the middle of `range`")
            settings[name] = middle or Setting(1.0, "a mere guess")
            open_names.append(name)
    process.start_at([each.value for each in settings.values()])
    # A charge that sets the start, or a switch that only fires an event, steadies nothing.
    driving = {name for rate in process.model.rates for name in names_in(rate)}
    driving -= {name for start in process.model.starts.values() for name in names_in(start.value)}
    open_names = [name for name in open_names if name in driving]
    if open_names and unit.model.kind != "cstr_train":
        settings |= _steadying_inputs(unit, process, open_names)
        process.start_at([each.value for each in settings.values()])
    return settings


def _steadying_inputs(unit: UnitConfig, process: Process, names: list[str]) -> dict[str, Setting]:
    """`initial` is usually near where the plant runs, so it tells what the inputs are."""
    places = [list(process.model.inputs).index(name) for name in names]
    guess = process.inputs[places]
    if len(names) > len(process.initial):
        return {}
    spreads = np.array([each.sd for each in process.model.states]) + 1e-3 * process.typical

    def movement(values: Floats) -> Floats:
        process.inputs[places] = values
        return process.rates(process.initial) / spreads

    bounds = np.array([unit.inputs[name].range or (-np.inf, np.inf) for name in names]).T
    try:
        fit = least_squares(movement, guess, bounds=bounds, x_scale="jac", gtol=None, max_nfev=200)
    except ValueError:  # the rates are not finite at the guess
        return {}
    # A flow of nothing or less steadies a batch, but is not how it runs.
    if fit.active_mask.any() or (np.abs(fit.x) < 1e-6 * np.abs(guess)).any() or not fit.jac.any(axis=0).all():
        return {}
    origin = "what holds `initial` steadiest"
    return {name: Setting(significant(x, 4), origin) for name, x in zip(names, fit.x, strict=True)}


def find_trajectory(process: Process) -> Trajectory | None:
    """The steady state that the model settles at, or else its path, as of a batch. None if it has neither."""
    day = _DAY / process.model.seconds_per_time_unit
    shortest = _FEWEST_SAMPLES * process.period
    firings = _firings(process, max(day, shortest))
    by_the_clock = bool(firings) or any(
        map(is_timed, (*process.model.rates, *process.model.sensors.values()))
    )
    times, path, jumps = _simulate(process, (1 if by_the_clock else 30) * max(day, shortest), firings)
    if times[-1] < process.period:
        return None
    end, size = path[-1], len(process.initial)
    slopes = process.rate_slopes(end, times[-1])[:, :size]
    is_used_up = (np.abs(end) < 1e-6 * np.abs(process.initial)).any()
    if np.isfinite(slopes).all() and not is_used_up and not by_the_clock:
        decay = -np.linalg.eigvals(slopes).real.max()
        still_to_go = np.abs(process.rates(end)) / (process.typical + np.abs(end))
        if decay * times[-1] > 10 and still_to_go.max() < 1e-3 * decay:
            return Trajectory(end[None], max(10 / decay, shortest))
    within = times <= max(day, shortest)
    travelled = np.cumsum(
        np.abs(np.diff(path[within], axis=0, prepend=path[:1]) / process.typical).sum(axis=1)
    )
    duration = times[np.searchsorted(travelled, 0.95 * travelled[-1])] or shortest
    duration = max(duration, _STRETCHES * process.period)
    middles = (np.arange(_STRETCHES) + 0.5) * duration / _STRETCHES
    points = np.array([np.interp(middles, times, each) for each in path.T]).T
    return Trajectory(points, duration, tuple(each for each in jumps if each.time <= duration))


def _firings(process: Process, duration: float) -> list[tuple[float, str]]:
    """When each event's condition turns true, with the inputs held."""
    samples = duration / process.period
    ticks = np.arange(0, samples, np.ceil(samples / _MOST_CLOCK_TICKS)) * process.period
    point, firings = process.point(process.initial), []
    for name, event in process.model.events.items():
        if is_timed(event.when):
            holds = np.array([bool(evaluate(event.when, point, time)) for time in ticks.tolist()])
            firings += [(time, name) for time in ticks[1:][holds[1:] & ~holds[:-1]].tolist()]
    return sorted(firings, key=lambda each: each[0])[:_MOST_JUMPS]


def _simulate(
    process: Process, duration: float, firings: list[tuple[float, str]]
) -> tuple[Floats, Floats, list[Jump]]:
    """As far as the model can be followed with a bounded effort."""
    size, states = len(process.initial), process.model.states
    times, path, jumps = [0.0], [process.initial], list[Jump]()
    for end, name in [*firings, (duration, "")]:
        solver = LSODA(
            lambda time, states: process.rates(states, time),
            times[-1],
            path[-1],
            end,
            max_step=duration / 1000,
            rtol=1e-7,
            atol=1e-10 * process.typical,
            jac=lambda time, states: process.rate_slopes(states, time)[:, :size],
        )
        with warnings.catch_warnings(action="ignore"):
            while solver.status == "running" and len(times) < _MOST_STEPS:
                solver.step()
                if solver.t <= times[-1] or not (np.abs(solver.y) < 1e12 * process.typical).all():
                    break
                times.append(solver.t)
                path.append(solver.y.copy())
        if not name or times[-1] < end:
            break
        point, changes = process.point(path[-1]), process.model.events[name].changes
        after = np.array([evaluate(changes.get(each.name, each.name), point, end) for each in states])
        if not np.isfinite(after).all():
            break
        jumps.append(Jump(name, end, path[-1]))
        times.append(end)
        path.append(np.clip(after, *np.array([(each.min, each.max) for each in states]).T))
    return np.array(times), np.array(path), jumps
