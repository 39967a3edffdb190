"""Maximises a likelihood that is known sample by sample. It knows nothing of reactors."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from stirsense.estimation.estimate import Floats

_MOST_ROUNDS = 12
_STEPS_A_ROUND = 12
_PROBE = 0.02  # in standard errors: well above the integrator's roughness, well below the curvature
_GAIN_THAT_MATTERS = 0.05
_PRIOR_DEGREES = 4


Pass = Callable[[], Floats]
"""Gives each sample's log-likelihood at one point, and lets other threads run meanwhile."""


class Optimum(NamedTuple):
    point: Floats
    information: Floats
    """What the data alone say: the inverse of a covariance."""
    converged: bool

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.diag(np.linalg.inv(self.information + np.eye(len(self.point)))))


class Search:
    """The first guess is at 0, and each coordinate is in units of its prior spread.

    The prior has heavy tails: it holds what the data leave open, and yields where they speak.
    """

    def __init__(self, prepare: Callable[[Floats], Pass], lower: Floats, upper: Floats) -> None:
        self._prepare = prepare
        self._lower, self._upper = lower, upper
        self.best = Optimum(np.zeros(len(lower)), np.zeros((len(lower), len(lower))), converged=False)
        """So far, for a search that is cut short."""
        self._best_value = -np.inf

    def along(self, point: Floats, directions: Sequence[Floats]) -> Floats:
        """Coarse steps for as long as they help, to get near from a guess that is orders of magnitude off."""
        best = self._terms(point).sum()
        for direction in directions:
            for step in (direction, -direction):
                start = best
                while (value := self._terms(point + step).sum()) > best + 1:
                    point, best = self._inside(point + step), value
                if best > start:
                    break
        return point

    def maximise(self, point: Floats) -> Optimum:
        """BFGS, restarted in coordinates in which the latest standard errors are 1."""
        axes = np.eye(len(point)) * 0.01
        self._best_value = -np.inf  # the data may have changed
        best, converged = self._terms(point).sum(), False
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            for _ in range(_MOST_ROUNDS):
                scores = np.linalg.solve(axes.T, self._slopes(pool, point, axes)[1])
                spread = scores[:, :-1] - scores[:, :-1].mean(axis=1, keepdims=True)
                information = spread @ spread.T
                self.best = self.best._replace(information=information)
                sizes, directions = np.linalg.eigh(information)
                axes = directions / np.sqrt(np.maximum(sizes, 0) + 1)
                if converged:
                    break
                point, value = self._climb(pool, point, axes)
                best, converged = value, value - best < _GAIN_THAT_MATTERS
        return Optimum(point, information, converged)

    def _climb(self, pool: ThreadPoolExecutor, start: Floats, axes: Floats) -> tuple[Floats, float]:
        def cost(move: Floats) -> tuple[float, Floats]:
            value, slopes = self._slopes(pool, start + axes @ move, axes)
            tried.append((start + axes @ move, value))
            # A forward difference is off by half a probe times the curvature, which is about 1 here.
            gradient = -slopes.sum(axis=1) - _PROBE / 2
            return -value, gradient

        def stop_when_flat(intermediate_result: object) -> None:
            values.append(intermediate_result.fun)  # type: ignore[attr-defined]
            if len(values) > 1 and values[-2] - values[-1] < _GAIN_THAT_MATTERS / 2:
                raise StopIteration

        values: list[float] = []
        tried: list[tuple[Floats, float]] = []
        options = {"maxiter": _STEPS_A_ROUND, "maxls": 8, "gtol": 0.05, "ftol": 0, "maxcor": 20}
        minimize(
            cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options, callback=stop_when_flat
        )
        # Where its line search gives up, L-BFGS-B goes back to the start of the line, whatever it had found.
        point = self._inside(max(tried, key=lambda each: each[1])[0])
        return point, self._terms(point).sum()

    def _slopes(self, pool: ThreadPoolExecutor, point: Floats, axes: Floats) -> tuple[float, Floats]:
        """The objective, and the slope of each of its terms along each axis."""
        points = [point, *(point + _PROBE * axis for axis in axes.T)]
        # Preparing is plain Python, and threads that did it would keep each other waiting.
        passes = [self._prepare(self._inside(each)) for each in points]
        here, *beside = pool.map(self._terms, points, passes)
        return here.sum(), (np.array(beside) - here) / _PROBE

    def _terms(self, point: Floats, prepared: Pass | None = None) -> Floats:
        """Each sample's log-likelihood, then the prior's."""
        inside = self._inside(point)
        prior = -(_PRIOR_DEGREES + 1) / 2 * np.log1p(inside**2 / _PRIOR_DEGREES).sum()
        log_likelihoods = (prepared or self._prepare(inside))()
        terms = np.append(log_likelihoods, prior - 100 * ((point - inside) ** 2).sum())
        if (value := terms.sum()) > self._best_value:
            self._best_value, self.best = value, self.best._replace(point=inside)
        return terms

    def _inside(self, point: Floats) -> Floats:
        return np.clip(point, self._lower, self._upper)
