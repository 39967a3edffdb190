"""Ridge regressions of the lab's results on the equations and the lagged tags, each with a bias that wanders.

    result = intercept + slope · equations + coefficients · features + bias + noise

The bias is an Ornstein-Uhlenbeck process. Its Kalman filter is linear, so run over every column it leaves
a plain sum of squares. Variances count in the bias's own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Columns, Floats, Result, discount

# The regressions are arranged as (bias model, tag variance, slope). The slopes are 0, 1 and a learnt one.
_MEMORIES, _NOISES = np.array([(m, n) for m in priors.BIAS_MEMORIES for n in priors.NOISES]).T
SHAPE = (len(_MEMORIES), len(priors.TAG_VARIANCES), 3)
_TINY = 1e-12  # as a variance
_ONE, _EQUATIONS, _VALUE = 0, -2, -1  # columns. The features lie between


class Regressions(NamedTuple):
    places: Floats
    """Of the features that are used, among all of a result's."""
    centres: Floats
    scales: Floats
    coefficients: Floats
    """(*SHAPE, column): of 1, of each standardised feature, and of the equations."""
    biases: Floats
    """SHAPE: just after the last result."""
    variances: Floats
    """(bias model): of those."""

    def predict(self, result: Result, features: Floats, gap: float) -> Floats:
        """SHAPE. It uses nothing of the result's value."""
        return self._fixed(features, result.equations) + self._biases_at(result, gap)

    def learn(self, result: Result, predicted: Floats, gap: float) -> Self:
        """Moves only the biases."""
        before = 1.0 - _retained(result.age, result.held, gap) ** 2 * (1.0 - self.variances)
        gains = before / (before + _NOISES)
        biases = self._biases_at(result, gap) + gains[:, None, None] * (result.value - predicted)
        return self._replace(
            biases=biases - self.coefficients[..., -1] * result.jump, variances=gains * _NOISES
        )

    def _fixed(self, features: Floats, equations: float) -> Floats:
        used = standardised(features.ravel()[self.places.astype(int)], self.centres, self.scales)
        return self.coefficients @ np.concatenate([[1.0], used, [equations]])

    def _biases_at(self, result: Result, gap: float) -> Floats:
        kept = _retained(result.age, result.held, gap)[:, None, None]
        return kept * self.biases + (1.0 - self.coefficients[..., -1]) * result.dosed


def fit(record: Columns, gap: float) -> Regressions:
    count, is_used = len(record.value), record.is_slip == 0
    weights = np.exp(np.arange(1 - count, 1) / priors.FIT_MEMORY) * is_used
    weights /= discount(record)
    places, centres, scales, features = _screen(record, weights)
    level = float(np.average(record.value, weights=weights + _TINY))  # to keep the digits
    # The results before each jump get an intercept of their own.
    jumps = np.flatnonzero(record.is_jump[1:] * is_used[1:])[-priors.JUMPS :] + 1
    levels = np.arange(count)[:, None] < np.append(jumps, count)
    columns = np.column_stack([levels, features, record.equations - level, record.value - level])

    innovations, precisions, states, variances = _filter(columns, record, gap)
    weighted = innovations * (weights[:, None] * precisions)[:, :, None]
    gram = weighted.transpose(1, 2, 0) @ innovations.transpose(1, 0, 2)
    coefficients = _solve(gram, count, len(jumps) + 1)
    biases = states[:, None, None, _VALUE] - np.einsum("bvsc,bc->bvs", coefficients, states[:, :_VALUE])
    coefficients = coefficients[..., len(jumps) :]
    coefficients[..., _ONE] += level * (1.0 - coefficients[..., -1])
    return Regressions(places, centres, scales, coefficients, biases, variances)


def standardised(features: Floats, centres: Floats, scales: Floats) -> Floats:
    """One that was not read stands at its centre."""
    scaled = (features - centres) / scales
    return np.where(scaled == scaled, np.minimum(np.maximum(scaled, -priors.FARTHEST), priors.FARTHEST), 0.0)


def _retained(age: float | Floats, held: float | Floats, gap: float) -> Floats:
    """(..., bias model): the share of a bias that is left. None outlives its run."""
    return np.exp(np.multiply.outer(np.where(held == held, -age / gap, -math.inf), 1.0 / _MEMORIES))


def _screen(record: Columns, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The places, centres, scales and standardised values of the features that follow the results best."""
    features = record.features.reshape(len(weights), -1)
    is_read = features == features
    counts, values = is_read.sum(axis=0), np.where(is_read, features, 0.0)
    low, high = -math.inf, math.inf
    for _ in range(2):  # one wild reading must not set a tag's scale
        values = np.clip(values, low, high) * is_read
        centres = values.sum(axis=0) / np.maximum(counts, 1)
        scales = np.sqrt((((values - centres) * is_read) ** 2).sum(axis=0) / np.maximum(counts, 1))
        low, high = centres - priors.FARTHEST * scales, centres + priors.FARTHEST * scales
    places = np.flatnonzero(scales > 1e-9 * np.abs(centres))
    standard = standardised(features[:, places], centres[places], scales[places])
    if len(places) > priors.FEATURES:
        # Half of each value lasts to the next result, roughly as a bias would have it.
        columns = np.column_stack([standard, record.equations, record.value])
        columns = (columns[1:] - 0.5 * columns[:-1]) * np.sqrt(weights[1:] * (weights[:-1] > 0))[:, None]
        best = _strongest(columns - columns.mean(axis=0))
        places, standard = places[best], standard[:, best]
    return places.astype(float), centres[places], scales[places], standard


def _strongest(columns: Floats) -> list[int]:
    """By matching pursuit, so that a tag is not crowded out by many copies of a stronger one."""
    features = columns[:, :_EQUATIONS] / np.sqrt((columns[:, :_EQUATIONS] ** 2).sum(axis=0) + _TINY)
    correlations = columns[:, _VALUE] @ features
    chosen: list[int] = []
    for _ in range(priors.FEATURES):
        sizes = np.abs(correlations)
        sizes[chosen] = -1.0
        chosen.append(best := int(sizes.argmax()))
        correlations -= 0.5 * correlations[best] * (features[:, best] @ features)
    return sorted(chosen)


def _filter(columns: Floats, record: Columns, gap: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Each column's innovations as (result, bias model, column), their precisions, and the last state."""
    kept, is_used = _retained(record.age, record.held, gap), record.is_slip == 0
    before, variances = np.empty(kept.shape), np.empty(len(_NOISES))
    for model, noise in enumerate(_NOISES.tolist()):
        variance, predicted = 1.0, []
        for square, used in zip((kept[:, model] ** 2).tolist(), is_used.tolist(), strict=True):
            predicted.append(variance := 1.0 - square * (1.0 - variance))
            variance *= noise / (variance + noise) if used else 1.0
        before[:, model], variances[model] = predicted, variance
    precisions = 1.0 / (before + _NOISES)
    gains = before * precisions * is_used[:, None]

    # A dose moves the equations and the results alike. Neither that, nor what a result does to the
    # equations, is an innovation.
    undosed = columns.copy()
    undosed[:, _EQUATIONS:] -= record.dosed[:, None]
    states = gains[:, :, None] * undosed[:, None, :]
    states[:, :, _EQUATIONS:] += record.dosed[:, None, None]
    states[:, :, _EQUATIONS] += (record.jump * is_used)[:, None]
    for state, last, share in zip(states[1:], states, (kept * (1.0 - gains))[1:, :, None], strict=False):
        state += share * last
    innovations = np.repeat(undosed[:, None, :], len(_NOISES), axis=1)
    innovations[1:] -= kept[1:, :, None] * states[:-1]
    return innovations, precisions, states[-1], variances


def _solve(gram: Floats, count: int, intercepts: int) -> Floats:
    """The results and the equations are each regressed on the rest. Any slope is a combination of the two."""
    size = gram.shape[-1] - 2
    ridges = np.full((len(priors.TAG_VARIANCES), size), _TINY)
    ridges[:, intercepts:] = (size - intercepts) / (np.array(priors.TAG_VARIANCES)[:, None] + _TINY)
    crossed = gram[:, None, :size, size:]
    solved = np.linalg.solve(gram[:, None, :size, :size] + ridges[:, :, None] * np.eye(size), crossed)
    left = gram[:, None, size:, size:] - crossed.swapaxes(-1, -2) @ solved
    guess, sd = priors.SLOPE
    prior = np.maximum(left[..., 1, 1], 0.0) / (count * sd * sd) + 1e-300
    learnt = (left[..., 0, 1] + prior * guess) / (np.maximum(left[..., 0, 0], 0.0) + prior)
    slopes = np.stack([np.zeros_like(learnt), np.ones_like(learnt), learnt.clip(0.0, 1.5)], axis=-1)
    slopes = slopes[..., None]
    return np.concatenate([solved[:, :, None, :, 1] - slopes * solved[:, :, None, :, 0], slopes], axis=-1)
