"""Chooses where to judge a unit: values for its measured inputs, and the path that the model then takes."""

import ctypes
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import least_squares

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition
from stirsense.model.system import build_system, new_evaluation

_TRAIN_FEEDS = {"F0": 6.0, "CA0": 2.0, "CB0": 2.0, "T0": 300.0, "Tj0": 370.0}
_DAY = 86400.0
_MOST_STEPS = 5000
_FEWEST_SAMPLES = 1000
_STRETCHES = 40
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Setting(NamedTuple):
    """The value that a measured input is taken to have, in model units, and where it comes from."""

    value: float
    origin: str


class Course(NamedTuple):
    """The states at even times through `duration`, in the model's time unit. A steady one has one point."""

    points: Floats
    duration: float

    @property
    def is_steady(self) -> bool:
        return len(self.points) == 1


class Process:
    """The compiled model at one point at a time. Slopes are by the states, then the estimated constants."""

    def __init__(self, unit: UnitConfig, model: ModelDefinition) -> None:
        self.model = model
        self._system = build_system(unit, model)
        self._evaluation = new_evaluation(self._system)
        self.period = unit.sample_period / model.seconds_per_time_unit
        self.initial = np.array([each.value for each in model.states])
        self.typical = np.array(self._system.typical[: len(model.states)])
        self.inputs = self._evaluation.constants[: len(model.inputs)]

    def rates(self, states: Floats) -> Floats:
        self._call(self._system.rates, states)
        return self._evaluation.values[: len(states), 0].copy()

    def rate_slopes(self, states: Floats) -> Floats:
        system = self._system
        self._call(system.rate_slopes, states)
        return self._matrix(system.states, system.rate_rows, system.rate_columns, system.rate_entries)

    def sensor_slopes(self, states: Floats) -> Floats:
        system = self._system
        self._call(system.sensor_slopes, states)
        return self._matrix(system.sensors, system.sensor_rows, system.sensor_columns, system.sensor_entries)

    def _call(self, address: int, states: Floats) -> None:
        self._evaluation.points[: len(states)] = states[:, None]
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
    process.inputs[:] = [each.value for each in settings.values()]
    if open_names and unit.model.kind != "cstr_train":
        settings |= _steadying_inputs(unit, process, open_names)
        process.inputs[:] = [each.value for each in settings.values()]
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
    return {name: Setting(float(f"{x:.4g}"), origin) for name, x in zip(names, fit.x, strict=True)}


def find_course(process: Process) -> Course | None:
    """The steady state that the model settles at, or else its path, as of a batch. None if it has neither."""
    day = _DAY / process.model.seconds_per_time_unit
    shortest = _FEWEST_SAMPLES * process.period
    times, path = _simulate(process, 30 * max(day, shortest))
    if times[-1] < process.period:
        return None
    end, size = path[-1], len(process.initial)
    slopes = process.rate_slopes(end)[:, :size]
    is_used_up = (np.abs(end) < 1e-6 * np.abs(process.initial)).any()
    if np.isfinite(slopes).all() and not is_used_up:
        decay = -np.linalg.eigvals(slopes).real.max()
        still_to_go = np.abs(process.rates(end)) / (process.typical + np.abs(end))
        if decay * times[-1] > 10 and still_to_go.max() < 1e-3 * decay:
            return Course(end[None], max(10 / decay, shortest))
    within = times <= max(day, shortest)
    travelled = np.cumsum(
        np.abs(np.diff(path[within], axis=0, prepend=path[:1]) / process.typical).sum(axis=1)
    )
    duration = times[np.searchsorted(travelled, 0.95 * travelled[-1])] or shortest
    duration = max(duration, _STRETCHES * process.period)
    middles = (np.arange(_STRETCHES) + 0.5) * duration / _STRETCHES
    return Course(np.array([np.interp(middles, times, each) for each in path.T]).T, duration)


def _simulate(process: Process, duration: float) -> tuple[Floats, Floats]:
    """As far as the model can be followed with a bounded effort."""
    size = len(process.initial)
    solver = LSODA(
        lambda _, states: process.rates(states),
        0.0,
        process.initial,
        duration,
        max_step=duration / 1000,
        rtol=1e-7,
        atol=1e-10 * process.typical,
        jac=lambda _, states: process.rate_slopes(states)[:, :size],
    )
    times, path = [0.0], [process.initial]
    with warnings.catch_warnings(action="ignore"):
        while solver.status == "running" and len(times) < _MOST_STEPS:
            solver.step()
            if solver.t <= times[-1] or not (np.abs(solver.y) < 1e12 * process.typical).all():
                break
            times.append(solver.t)
            path.append(solver.y.copy())
    return np.array(times), np.array(path)
