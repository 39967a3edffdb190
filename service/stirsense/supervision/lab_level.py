"""The explanation that the model says little about what a lab measures.

It foresees the next result from the last few alone: a local-level filter whose scatter is learnt. Its weight
is that of the blend of level and rivals that would have foreseen the recent results best (stacking). So the
estimate does not lose to the last result.
"""

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, zeros
from stirsense.supervision import priors

_LONGEST_AGE = 10.0  # usual gaps, after which the level grows no more uncertain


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
    # Fading sums over results, of the rivals' residual r and the level's distance d from the rivals.
    matches: Saved[Floats]  # r·d
    energies: Saved[Floats]  # d²
    misfits: Saved[Floats]  # the mean of r², as in `priors.NEED_OF_LEVEL`


def new_lab_levels(system: System) -> LabLevels:
    names = (
        "counts",
        "levels",
        "variances",
        "ages",
        "last",
        "gaps",
        "moves",
        "matches",
        "energies",
        "misfits",
    )
    return LabLevels(system=system, **{name: zeros(system.sensors) for name in names})


@inlined
def level_weight(lab: LabLevels, sensor: int) -> float:
    none, full = priors.NEED_OF_LEVEL
    need = min(max((lab.misfits[sensor] - none) / (full - none), 0.0), 1.0)
    return need * min(max(lab.matches[sensor] / (lab.energies[sensor] + 1.0), 0.0), 1.0)


@inlined
def level_variance(lab: LabLevels, sensor: int) -> float:
    noise = lab.system.sensor_variance[sensor]
    age = min(lab.ages[sensor] / lab.gaps[sensor], _LONGEST_AGE) if lab.gaps[sensor] > 0.0 else 1.0
    return lab.variances[sensor] + age * max(lab.moves[sensor] - 2.0 * noise, 0.1 * noise)


@inlined
def blend(lab: LabLevels, sensor: int, mean: float, variance: float) -> tuple[float, float]:
    """Of the next result, from the mean and the variance that the rivals give it."""
    weight, noise = level_weight(lab, sensor), lab.system.sensor_variance[sensor]
    variance += weight * (noise - variance + weight * level_variance(lab, sensor))
    return mean + weight * (lab.levels[sensor] - mean), variance


@kernel
def take_result(lab: LabLevels, sensor: int, result: float, mean: float, variance: float) -> None:
    """With the mean and the variance that the rivals gave it."""
    noise, innovation = lab.system.sensor_variance[sensor], result - lab.levels[sensor]
    if lab.counts[sensor] >= 2.0:
        residual, distance = result - mean, lab.levels[sensor] - mean
        # Plants have upsets, so a result that neither foresaw counts for no more than a few others.
        scale = min(variance, level_variance(lab, sensor) + noise)
        weight = 1.0 / (scale + 0.25 * min(residual * residual, innovation * innovation))
        weight, kept = min(weight, 4.0 / (residual * residual)), 1.0 - 1.0 / priors.LAB_MEMORY
        lab.matches[sensor] = kept * lab.matches[sensor] + weight * residual * distance
        lab.energies[sensor] = kept * lab.energies[sensor] + weight * distance * distance
        misfit = min(residual * residual / noise, 4.0)
        lab.misfits[sensor] += (misfit - lab.misfits[sensor]) / priors.LAB_MEMORY
    gain = 1.0
    if lab.counts[sensor]:
        share = max(1.0 / priors.LAB_MEMORY, 1.0 / lab.counts[sensor])
        lab.gaps[sensor] += share * (lab.ages[sensor] - lab.gaps[sensor])
        lab.moves[sensor] += share * ((result - lab.last[sensor]) ** 2 - lab.moves[sensor])
        gain = 1.0 - noise / (level_variance(lab, sensor) + noise)
    lab.levels[sensor] += gain * innovation
    lab.variances[sensor], lab.ages[sensor], lab.last[sensor] = gain * noise, 0.0, result
    lab.counts[sensor] += 1.0
