"""The explanation that the model says little about what a lab measures.

It foresees the next result from the last few alone: a local-level filter whose scatter is learnt. It gains
weight wherever it foresees them better than the rivals do, so the estimate does not lose to the last result.
"""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, zeros
from stirsense.supervision import priors

_LONGEST_AGE = 10.0  # usual gaps, after which the level grows no more uncertain
_MOST_PER_RESULT = 3.0
_LOWEST_SCORE, _HIGHEST_SCORE = -20.0, 8.0
_TAILS = 4.0  # degrees of freedom: plants have upsets


class LabLevels(Struct):
    """Arrays are by sensor, and stay zero for those that are not sampled."""

    system: System
    counts: Saved[Floats]
    levels: Saved[Floats]
    variances: Saved[Floats]  # of the level, at the last result
    ages: Saved[Floats]  # since then
    last: Saved[Floats]
    gaps: Saved[Floats]  # the usual time between results
    moves: Saved[Floats]  # the mean square of the change from one to the next
    scores: Saved[Floats]  # log-likelihood, less that of the rivals


def new_lab_levels(system: System) -> LabLevels:
    names = ("counts", "levels", "variances", "ages", "last", "gaps", "moves", "scores")
    return LabLevels(system=system, **{name: zeros(system.sensors) for name in names})


@inlined
def level_weight(lab: LabLevels, sensor: int) -> float:
    """It takes two results to foresee a third, and the level has no weight until it has been tried on one."""
    if lab.counts[sensor] < 3.0:
        return 0.0
    return 1.0 / (1.0 + math.exp(-priors.LAB_LEVEL_ODDS - lab.scores[sensor]))


@inlined
def level_variance(lab: LabLevels, sensor: int) -> float:
    noise = lab.system.sensor_variance[sensor]
    age = min(lab.ages[sensor] / lab.gaps[sensor], _LONGEST_AGE) if lab.gaps[sensor] > 0.0 else 1.0
    return lab.variances[sensor] + age * max(lab.moves[sensor] - 2.0 * noise, 0.1 * noise)


@inlined
def level_surprise(lab: LabLevels, sensor: int, result: float) -> float:
    """On the scale of `weights.least_surprise`."""
    variance = level_variance(lab, sensor) + lab.system.sensor_variance[sensor]
    return 0.5 * (result - lab.levels[sensor]) ** 2 / variance - math.log(level_weight(lab, sensor))


@kernel
def take_result(lab: LabLevels, sensor: int, result: float, rivals_likelihood: float) -> None:
    noise, innovation = lab.system.sensor_variance[sensor], result - lab.levels[sensor]
    if lab.counts[sensor] >= 2.0:
        spread = level_variance(lab, sensor) + noise
        tail = math.log1p(innovation * innovation / (_TAILS * spread))
        likelihood = -0.5 * (_TAILS + 1.0) * tail - 0.5 * math.log(7.11 * spread)
        lead = max(min(likelihood - rivals_likelihood, _MOST_PER_RESULT), -_MOST_PER_RESULT)
        score = (1.0 - 1.0 / priors.LAB_MEMORY) * lab.scores[sensor] + lead
        lab.scores[sensor] = max(min(score, _HIGHEST_SCORE), _LOWEST_SCORE)
    gain = 1.0
    if lab.counts[sensor]:
        share = max(1.0 / priors.LAB_MEMORY, 1.0 / lab.counts[sensor])
        lab.gaps[sensor] += share * (lab.ages[sensor] - lab.gaps[sensor])
        lab.moves[sensor] += share * ((result - lab.last[sensor]) ** 2 - lab.moves[sensor])
        gain = 1.0 - noise / (level_variance(lab, sensor) + noise)
    lab.levels[sensor] += gain * innovation
    lab.variances[sensor], lab.ages[sensor], lab.last[sensor] = gain * noise, 0.0, result
    lab.counts[sensor] += 1.0
