"""The covariance of a Kalman filter with the unit's noise levels, and that of the model alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from stirsense.estimation.estimate import Floats
from stirsense.offline.observability.operating import Process, Trajectory


class Covariances(NamedTuple):
    """Covariances of the states and the estimated constants."""

    filtered: Floats
    open_loop: Floats


class _RiccatiStep(NamedTuple):
    """Takes a covariance P to noise + transition (P⁻¹ + information)⁻¹ transitionᵀ."""

    transition: Floats
    noise: Floats
    information: Floats

    def then(self, later: "_RiccatiStep") -> "_RiccatiStep":
        mixing = np.eye(len(self.noise)) + self.noise @ later.information
        carried, kept = np.hsplit(np.linalg.solve(mixing, np.hstack([self.transition, self.noise])), 2)
        noise = later.noise + later.transition @ kept @ later.transition.T
        information = self.information + self.transition.T @ later.information @ carried
        return _RiccatiStep(
            later.transition @ carried, (noise + noise.T) / 2, (information + information.T) / 2
        )

    def repeated(self, count: int) -> "_RiccatiStep":
        if count == 1:
            return self
        doubled = self.then(self).repeated(count // 2)
        return doubled.then(self) if count % 2 else doubled


def covariances_along(
    process: Process,
    trajectory: Trajectory,
    weights: Callable[[Floats, float], Floats],
    extra_information: Floats | float = 0.0,
) -> list[Covariances] | None:
    """After each stretch of the trajectory. None if the numbers cannot be trusted.

    `weights` gives each sensor's 1/variance for one sample. `extra_information` is the same for a sensor
    of each state and constant that the unit does not have.
    """
    variables = process.model.states + process.model.estimated
    sd, noise = np.array([(each.sd, each.noise) for each in variables]).T
    scale = np.hypot(sd, noise * math.sqrt(process.period))
    scale[scale == 0] = [
        abs(each.value) or 1.0 for each, size in zip(variables, scale, strict=True) if not size
    ]
    samples = max(round(trajectory.duration / len(trajectory.points) / process.period), 1)
    zeros = np.zeros((len(sd), len(sd)))
    filtered = open_loop = _RiccatiStep(
        zeros, _initial_covariance(process, sd) / np.outer(scale, scale), zeros
    )
    jumps, covariances, scales = list(trajectory.jumps), [], np.outer(scale, scale)
    try:
        for point, time in zip(trajectory.points, trajectory.times, strict=True):
            while jumps and (jumps[0].time <= time or time == trajectory.times[-1]):
                name, when, before = jumps.pop(0)
                moved = process.setting_slopes(process.model.events[name].changes, before, when)
                jump = _RiccatiStep(moved * scale / scale[:, None], zeros, zeros)
                filtered, open_loop = filtered.then(jump), open_loop.then(jump)
            slopes = zeros.copy()
            slopes[: len(point)] = process.rate_slopes(point, time)
            prediction = _one_sample(slopes * scale / scale[:, None], (noise / scale) ** 2, process.period)
            sensors = process.sensor_slopes(point, time) * scale
            information = sensors.T * weights(point, time) @ sensors + np.diag(extra_information * scale**2)
            correction = _RiccatiStep(np.eye(len(sd)), zeros, information)
            filtered = filtered.then(prediction.then(correction).repeated(samples))
            open_loop = open_loop.then(prediction.repeated(samples))
            covariances.append(Covariances(filtered.noise * scales, open_loop.noise * scales))
    except (np.linalg.LinAlgError, OverflowError, ValueError):
        return None
    after, before = np.diag(filtered.noise), np.diag(open_loop.noise)
    if not (
        np.isfinite(open_loop.noise).all()
        and (after >= -1e-12).all()
        and (after <= 1.01 * before + 1e-12).all()
    ):
        return None
    return covariances


def _initial_covariance(process: Process, sd: Floats) -> Floats:
    """A state is correlated with the parameters that it starts from, and a lag with what it follows."""
    model = process.model
    roots = np.diag(sd)
    for place, state in enumerate(model.states):
        start = model.starts.get(state.name)
        if (tree := start.value if start else model.lags.get(state.name)) is not None:
            roots[place] += process.gradient(tree, process.initial, 0.0) @ roots
    return roots @ roots.T


def _one_sample(slopes: Floats, density: Floats, period: float) -> _RiccatiStep:
    """Van Loan's method, on a step short enough that a stiff model does not overflow it."""
    size = len(slopes)
    steps = 2 ** math.ceil(math.log2(1 + np.abs(slopes).sum(axis=1).max() * period))
    block = np.block([[-slopes, np.diag(density)], [np.zeros_like(slopes), slopes.T]])
    grown = expm(block * (period / steps))
    transition = grown[size:, size:].T
    return _RiccatiStep(transition, transition @ grown[:size, size:], np.zeros_like(slopes)).repeated(steps)
