"""The soft sensor that a plant would commission otherwise: PLS on the tags, plus a filtered lab bias."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FEWEST_RESULTS = 10  # before which it holds the last
_MOST_RESULTS = 2000
_GROWTH = 0.1  # it is fitted again whenever this share of its results is new
_MOST_COMPONENTS, _FOLDS = 6, 5
_GAINS = np.array([0.1, 0.3, 0.6, 1.0])


class _Model(NamedTuple):
    columns: slice
    tag_bounds: tuple[Floats, Floats]
    usual_tags: Floats
    result_bounds: tuple[Floats, Floats]
    intercept: float
    coefficients: Floats
    gain: float

    def at(self, tags: Floats) -> Floats:
        used = np.where(np.isnan(tags), self.usual_tags, tags.clip(*self.tag_bounds))
        return self.intercept + used[..., self.columns] @ self.coefficients


class PlsWithBias:
    """Blocked cross-validation on the results so far picks one of the `choices` of tags, the number of
    components and the bias's gain."""

    def __init__(self, choices: Sequence[slice] = (slice(None),)) -> None:
        self._choices = choices
        self._past: deque[tuple[Floats, float, bool]] = deque(maxlen=_MOST_RESULTS)
        self._model: _Model | None = None
        self._bias, self._due = 0.0, FEWEST_RESULTS

    def learn(self, tags: Floats, result: float, starts_run: bool) -> None:
        """A tag that has never been read is NaN. The bias starts anew with each run."""
        self._past.append((tags, result, starts_run))
        self._due -= 1
        if not self._due:
            self._due = math.ceil(_GROWTH * len(self._past))
            self._fit(*map(np.array, zip(*self._past, strict=True)))
        elif model := self._model:
            limited = _winsorised(np.array([self._past[-2][1], result]), *model.result_bounds).item(1)
            residual = limited - float(model.at(tags))
            self._bias += (1.0 if starts_run else model.gain) * (residual - self._bias)

    def foresee(self, tags: Floats) -> float:
        if self._model:
            return float(self._model.at(tags)) + self._bias
        return self._past[-1][1] if self._past else math.nan

    def _fit(self, tags: Floats, results: Floats, starts: NDArray[np.bool_]) -> None:
        is_read = ~np.isnan(tags)
        usual = np.ma.median(np.ma.array(tags, mask=~is_read), axis=0).filled(0.0)
        tags = np.where(is_read, tags, usual)
        tag_bounds, result_bounds = _bounds(tags), _bounds(results)
        cut, results, trials = tags.clip(*tag_bounds), _winsorised(results, *result_bounds), []
        for choice, columns in enumerate(self._choices):
            residuals = results[:, None] - _cross_predicted(cut[:, columns], results)
            biases = _filtered(residuals[:, :, None], _GAINS, starts)
            errors = ((residuals[1:, :, None] - biases[:-1])[~starts[1:]] ** 2).sum(axis=0)
            trials += [(error, choice, *place) for place, error in np.ndenumerate(errors)]
        _, choice, component, gain = min(trials)
        columns = self._choices[choice]
        intercept, coefficients = (each[..., component] for each in pls(cut[:, columns], results))
        model = _Model(
            columns, tag_bounds, usual, result_bounds, intercept.item(), coefficients, _GAINS[gain]
        )
        self._model, self._bias = model, _filtered(results - model.at(tags), _GAINS[gain], starts).item(-1)


def pls(tags: Floats, results: Floats) -> tuple[Floats, Floats]:
    """Intercepts, and coefficients as (tag, component), with one component more in each column.

    For one response, PLS on the standardised tags is the conjugate gradient method on the normal equations.
    """
    centres, scales = tags.mean(axis=0), tags.std(axis=0)
    scales[scales <= 1e-9 * np.abs(centres)] = math.inf
    standard = (tags - centres) / scales
    gram, residual = standard.T @ standard, standard.T @ (results - results.mean())
    solution, direction, least, found = np.zeros(len(residual)), residual, 1e-20 * (residual @ residual), []
    for _ in range(_MOST_COMPONENTS):
        if (size := residual @ residual) > least:
            step = size / (direction @ gram @ direction)
            solution, residual = solution + step * direction, residual - step * (gram @ direction)
            direction = residual + (residual @ residual) / size * direction
        found.append(solution / scales)
    coefficients = np.transpose(found)
    return results.mean() - centres @ coefficients, coefficients


def _cross_predicted(tags: Floats, results: Floats) -> Floats:
    predicted = np.empty((len(results), _MOST_COMPONENTS))
    for fold in np.array_split(np.arange(len(results)), _FOLDS):
        intercepts, coefficients = pls(np.delete(tags, fold, axis=0), np.delete(results, fold))
        predicted[fold] = intercepts + tags[fold] @ coefficients
    return predicted


def _bounds(past: Floats) -> tuple[Floats, Floats]:
    """They keep a tag that fell to zero, or a slip of the lab's, near what the past has seen."""
    low, high = np.percentile(past, [5, 95], axis=0)
    return low - (high - low) / 2, high + (high - low) / 2


def _winsorised(results: Floats, low: Floats, high: Floats) -> Floats:
    """One beyond the bounds counts only as far as the one before had gone."""
    before = np.append(low, results[:-1])
    return results.clip(np.minimum(low, before), np.maximum(high, before))


def _filtered(residuals: Floats, gains: Floats, starts: NDArray[np.bool_]) -> Floats:
    biases = residuals * np.ones_like(gains)
    for row in (np.flatnonzero(~starts[1:]) + 1).tolist():
        biases[row] = biases[row - 1] + gains * (residuals[row] - biases[row - 1])
    return biases
