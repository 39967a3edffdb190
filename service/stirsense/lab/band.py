"""Calibrates the band on the lab's residuals.

The variance of the published value is a sum of three terms, each with a factor: the equations' own variance,
the lab's variance as the last result ages, and the square of the move since that result. Each combination of
factors on a grid is scored by the likelihood that it gave the residuals.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Floats

_OWN = 4.0 ** np.arange(-3, 3)
_AGEING = np.append(0.0, 2.0 ** np.arange(-2, 18))
_MOVE = np.append(0.0, 4.0 ** np.arange(-5, 1))
_FACTORS = np.stack(np.meshgrid(_OWN, _AGEING, _MOVE, indexing="ij"), axis=-1).reshape(-1, 3)
# The equations' own band is the first guess.
_PRIOR = -(np.log2(_FACTORS[:, 0]) ** 2) / 4.0 - 0.5 * np.log1p(_FACTORS[:, 1]) + 2.0 * (_FACTORS[:, 2] == 0)
_TAILS = np.array(priors.TAILS)[:, None]
_DENSITIES = np.array(  # at 0 and as logarithms, for a variance of 1
    [[math.lgamma((each + 1) / 2) - math.lgamma(each / 2) - math.log(each - 2) / 2] for each in priors.TAILS]
)


class Band(NamedTuple):
    scores: Floats = np.zeros((len(_TAILS), len(_FACTORS)))
    """Fading log-likelihoods."""
    usual: Floats = np.zeros(3)
    """The recent size of each term, in the lab's variances."""
    heavy: Floats = np.zeros(1)
    """The evidence for the heavier tails, as log-odds. They show seldom, so it fades slowly."""

    def learn(self, terms: Floats, squared_error: float) -> Self:
        """Both count in the lab's variances."""
        totals, share = 1.0 + _FACTORS @ terms, 0.2 if self.usual.any() else 1.0
        misfits = np.log(totals) + (_TAILS + 1.0) * np.log1p(squared_error / ((_TAILS - 2.0) * totals))
        likelihoods = _DENSITIES - 0.5 * misfits
        light, heavy = np.log(
            (self._weights() * np.exp(likelihoods - likelihoods.max())).sum(axis=1) + 1e-300
        )
        evidence = min(max(heavy - light, -priors.LIGHT_TAILS), priors.LIGHT_TAILS)
        return self._replace(
            scores=(1.0 - 1.0 / priors.BAND_MEMORY) * self.scores + likelihoods,
            usual=np.expm1((1.0 - share) * np.log1p(self.usual) + share * np.log1p(terms)),
            heavy=(1.0 - 1.0 / priors.WEIGHT_MEMORY) * self.heavy + evidence,
        )

    def factors(self) -> list[float]:
        """The terms can stand in for each other, so it is their usual sum that is averaged."""
        if not self.usual.any():
            return [1.0, 0.0, 0.0]
        heavy = 0.5 + 0.5 * math.tanh((self.heavy.item() - priors.LIGHT_TAILS) / 2.0)
        weights, totals = np.array([1.0 - heavy, heavy]) @ self._weights(), 1.0 + _FACTORS @ self.usual
        return (weights / totals @ _FACTORS * np.exp(weights @ np.log(totals))).tolist()

    def _weights(self) -> Floats:
        """Each row sums to 1."""
        log_weights = self.scores + _PRIOR
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)
