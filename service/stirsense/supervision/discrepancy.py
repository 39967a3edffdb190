"""The error that no offset can hold, because it comes and goes with the operating point.

A wrong rate law is right where the plant usually runs, and off by a share of the way from there. That share
is unknown. Each value on a ladder is weighed by the lab's results, and the mean square widens the states
that no continuous sensor reads. It never moves an estimate.
"""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import Belief
from stirsense.supervision import priors

_RUNGS = len(priors.DISCREPANCIES)
_MOST_PER_RESULT = 6.0


class Discrepancy(Struct):
    shares: Floats  # (rung)
    chances: Floats
    hidden: Floats  # (state): 1 if no continuous sensor reads it, and its equation is not exact
    counted: Saved[float]
    means: Saved[Floats]  # (state): where it usually is
    variances: Saved[Floats]
    excursions: Saved[Floats]  # the square of how far it is from there, now and usually
    scores: Saved[Floats]  # (rung): log-likelihoods of the lab's results
    square: Saved[float]  # the mean square of the share


def new_discrepancy(system: System) -> Discrepancy:
    read = set(system.sensor_state[system.sampled == 0])
    return Discrepancy(
        shares=floats(list(priors.DISCREPANCIES)),
        chances=floats(list(priors.DISCREPANCIES.values())),
        hidden=floats([i not in read and system.noise_density[i] > 0 for i in range(system.states)]),
        scores=zeros(_RUNGS),
        **{name: zeros(system.states) for name in ("means", "variances", "excursions")},
    )


@kernel
def add_discrepancy(discrepancy: Discrepancy, posterior: Belief, flawed: float) -> None:
    """`flawed` is the chance, before the lab's results, that the equations are not exact."""
    total, square = (1.0 - flawed) * math.exp(discrepancy.scores[0]), 0.0
    for rung in range(1, _RUNGS):
        weight = flawed * discrepancy.chances[rung] * math.exp(discrepancy.scores[rung])
        total += weight
        square += weight * discrepancy.shares[rung] ** 2
    discrepancy.square = square / total
    discrepancy.counted += 1.0
    step = max(1.0 / priors.USUAL_SAMPLES, 1.0 / discrepancy.counted)
    for i in range(posterior.system.states):
        distance = posterior.mean[i] - discrepancy.means[i]
        discrepancy.means[i] += step * distance
        discrepancy.variances[i] = (1.0 - step) * (discrepancy.variances[i] + step * distance * distance)
        excursion = 0.5 * (discrepancy.variances[i] + ((1.0 - step) * distance) ** 2)
        discrepancy.excursions[i] = discrepancy.hidden[i] * excursion
        posterior.covariance[i, i] += discrepancy.square * discrepancy.excursions[i]


@inlined
def excursion_seen(discrepancy: Discrepancy, linearised: Belief, sensor: int) -> float:
    seen = 0.0
    for i in range(linearised.system.states):
        seen += linearised.slopes[sensor, i] ** 2 * discrepancy.excursions[i]
    return seen


@inlined
def score_discrepancy(discrepancy: Discrepancy, innovation: float, variance: float, excursion: float) -> None:
    scores, top = discrepancy.scores, -math.inf
    for rung in range(_RUNGS):
        spread = variance + discrepancy.shares[rung] ** 2 * excursion
        misfit = min(0.5 * innovation * innovation / spread, _MOST_PER_RESULT) + 0.5 * math.log(spread)
        scores[rung] = (1.0 - 1.0 / priors.LAB_MEMORY) * scores[rung] - misfit
        top = max(top, scores[rung])
    for rung in range(_RUNGS):
        scores[rung] = max(scores[rung] - top, -priors.PROOF)
