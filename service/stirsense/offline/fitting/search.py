"""Maximises a likelihood that is known sample by sample. It knows nothing of reactors.

The scatter of the samples' gradients gives the curvature at no further cost (Berndt, Hall, Hall and
Hausman, 1974). SciPy's minimisers cannot use that, and need three times the passes through the data.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.estimation.estimate import Floats

_MOST_STEPS = 100
_MOST_TRIALS = 8  # of one step's length
_REMEMBERED_STEPS = 5
_DIFFERENCE_STEP = 0.02  # in standard errors: well above the integrator's roughness, well below the curvature
_LEAST_GAIN = 0.03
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

    The prior has heavy tails: it fixes what the data leave open, and hardly biases what they determine.
    """

    def __init__(
        self, prepare: Callable[[Floats], Pass], lower: Floats, upper: Floats, weights: Floats | float = 1.0
    ) -> None:
        """A sample counts as the share of one that its weight says."""
        self._prepare, self._weights = prepare, np.atleast_1d(weights)
        self._lower, self._upper = lower, upper
        self.best = Optimum(np.zeros(len(lower)), np.zeros((len(lower), len(lower))), converged=False)
        """So far, for a search that is cut short."""
        self._best_value = -np.inf
        self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))

    def along(self, point: Floats, directions: Sequence[Floats]) -> Floats:
        """Coarse steps for as long as they help, to get near from a guess that is orders of magnitude off."""
        best = self._terms([point]).sum()
        for direction in directions:
            for step in (direction, -direction):
                start = best
                while (value := self._terms([trial := self._clipped(point + step)]).sum()) > best + 1:
                    point, best = trial, value
                if best > start:
                    break
        return point

    def towards_guess(self, point: Floats, chosen: NDArray[np.bool_], loss: float) -> Floats:
        """With those of the chosen coordinates back at 0 that cost the data less than this `loss` each."""
        here = self._terms([point])[0, :-1].sum()
        for place in np.flatnonzero(chosen):
            trial = np.where(np.arange(len(point)) == place, 0.0, point)
            if (value := self._terms([trial])[0, :-1].sum()) > here - loss:
                point, here = trial, value
        return point

    def maximise(self, point: Floats) -> Optimum:
        self._best_value = -np.inf  # the data may have changed
        (here,), curvature = self._terms([point]), 1e4 * np.eye(len(point))
        visited: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED_STEPS + 1)
        has_stalled = False
        for _ in range(_MOST_STEPS):
            # A stall may come of the error of one-sided differences, so it takes a second to stop.
            scores = self._scores(point, here, curvature, two_sided=has_stalled)
            weights = np.broadcast_to(self._weights, len(scores) - 1)[:, None]
            spread = (scores[:-1] / weights - scores[:-1].sum(axis=0) / weights.sum()) * np.sqrt(weights)
            gradient = scores.sum(axis=0)
            self.best = self.best._replace(information=spread.T @ spread)
            curvature = self.best.information + np.eye(len(point))
            visited.append((point, gradient))
            start, (point, here) = here.sum(), self._line_search(here, curvature, list(visited))
            stalls = here.sum() - start < _LEAST_GAIN
            if stalls and has_stalled:
                return Optimum(point, self.best.information, converged=True)
            has_stalled = stalls
        return Optimum(point, self.best.information, converged=False)

    def _scores(self, point: Floats, here: Floats, curvature: Floats, two_sided: bool) -> Floats:
        """The gradient of each term, from probes along the axes of the standard errors."""
        inward = (point <= self._lower).astype(float) - (point >= self._upper)
        probes, free = np.diag(inward / np.sqrt(np.diag(curvature))), np.ix_(inward == 0, inward == 0)
        sizes, axes = np.linalg.eigh(curvature[free])
        probes[free] = (axes / np.sqrt(np.maximum(sizes, 1.0))).T
        ahead = self._clipped(point + _DIFFERENCE_STEP * probes)
        behind = self._clipped(point - _DIFFERENCE_STEP * probes) if two_sided else point
        changes = self._terms(ahead) - (self._terms(behind) if two_sided else here)
        return np.asarray(np.linalg.lstsq(ahead - behind, changes, rcond=None)[0].T, np.float64)

    def _line_search(
        self, here: Floats, curvature: Floats, visited: Sequence[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """One step from the last point visited, and the terms there.

        The BHHH step does best far from the maximum. With BFGS updates from the last steps, it follows a
        curved ridge. Both are tried, side by side.
        """
        point, gradient = visited[-1]
        free = ~np.where(gradient > 0, point >= self._upper, point <= self._lower)
        inverse, steps = np.linalg.inv(curvature[np.ix_(free, free)]), np.zeros((2, len(point)))
        moves, gradient_changes = np.diff(np.array(visited)[:, :, free], axis=0).transpose(1, 0, 2)
        steps[:, free] = (
            inverse @ gradient[free],
            _bfgs_updated(inverse, moves, -gradient_changes) @ gradient[free],
        )
        best, best_gain = (point, here), 0.0
        for _ in range(_MOST_TRIALS):
            trials = self._clipped(point + steps)
            terms = self._terms(trials)
            gains, slopes = terms.sum(axis=1) - here.sum(), (trials - point) @ gradient
            better = gains.argmax()
            if gains[better] > best_gain:
                best, best_gain = (trials[better], terms[better]), gains[better]
            elif best_gain:
                break
            # Where the parabola through each trial peaks, as a share of its step.
            with np.errstate(over="ignore"):
                shares = np.clip(slopes / np.maximum(2 * (slopes - gains), 1e-300), 0.2, 3.0)
            if best_gain and 0.7 < shares[better] < 1.5:
                break
            steps *= shares[:, None]
        return best

    def _terms(self, points: Iterable[Floats]) -> Floats:
        """For each point: each sample's log-likelihood, then the prior's."""
        places = np.array(list(points))
        passes = []
        try:
            # Preparing is plain Python, and threads that did it would keep each other waiting.
            for place in places:
                passes.append(self._pool.submit(self._prepare(place)))
            log_likelihoods = [each.result() * self._weights for each in passes]
        finally:
            for each in passes:
                each.cancel()
        priors = -(_PRIOR_DEGREES + 1) / 2 * np.log1p(places**2 / _PRIOR_DEGREES).sum(axis=1)
        terms = np.column_stack([log_likelihoods, priors])
        if (values := terms.sum(axis=1)).max() > self._best_value:
            self._best_value, self.best = values.max(), self.best._replace(point=places[values.argmax()])
        return terms

    def _clipped(self, point: Floats) -> Floats:
        return np.clip(point, self._lower, self._upper)


def _bfgs_updated(inverse: Floats, moves: Floats, gradient_changes: Floats) -> Floats:
    """BFGS updates of an inverse curvature, from how the gradient fell over each move."""
    for move, change in zip(moves, gradient_changes, strict=True):
        if (curvature := move @ change) > 0:
            projection = np.eye(len(move)) - np.outer(move, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(move, move) / curvature
    return inverse
