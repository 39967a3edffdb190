"""Calibrates the band on the lab's residuals.

The variance of the published value is a sum of three terms, each with a factor: the equations' own variance,
the lab's variance as the last result ages, and the square of the move since that result. Each combination of
factors on a grid is scored by the likelihood that it gave the residuals.
"""

from typing import NamedTuple, Self

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Floats

_OWN = 4.0 ** np.arange(-3, 3)
_AGEING = np.append(0.0, 2.0 ** np.arange(-2, 18))
_MOVE = np.append(0.0, 4.0 ** np.arange(-5, 1))
_FACTORS = np.stack(np.meshgrid(_OWN, _AGEING, _MOVE, indexing="ij"), axis=-1).reshape(-1, 3)
# The equations' own band is the first guess.
_PRIOR = -(np.log2(_FACTORS[:, 0]) ** 2) / 4.0 - 0.5 * np.log1p(_FACTORS[:, 1]) + 1.0 * (_FACTORS[:, 2] == 0)


class Band(NamedTuple):
    scores: Floats = np.zeros(len(_FACTORS))
    """Fading log-likelihoods."""
    usual: Floats = np.zeros(3)
    """The recent size of each term, in the lab's variances."""

    def learn(self, terms: Floats, squared_error: float) -> Self:
        """Both count in the lab's variances."""
        totals, tails = 1.0 + _FACTORS @ terms, priors.TAILS
        misfits = np.log(totals) + (tails + 1.0) * np.log1p(squared_error / ((tails - 2.0) * totals))
        share = 0.2 if self.usual.any() else 1.0
        return self._replace(
            scores=(1.0 - 1.0 / priors.BAND_MEMORY) * self.scores - 0.5 * misfits,
            usual=np.expm1((1.0 - share) * np.log1p(self.usual) + share * np.log1p(terms)),
        )

    def factors(self) -> list[float]:
        """The terms can stand in for each other, so it is their usual sum that is averaged."""
        if not self.usual.any():
            return [1.0, 0.0, 0.0]
        odds, totals = self.scores + _PRIOR, 1.0 + _FACTORS @ self.usual
        weights = np.exp(odds - odds.max())
        weights /= weights.sum()
        shares = weights / totals
        return (shares @ _FACTORS * np.exp(weights @ np.log(totals))).tolist()
