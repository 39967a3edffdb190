"""The weight of each observer and each rival in the posterior, with the lab as judge.

A rival is scored twice, on what it foretold: `fits` for the readings that come all the time, and `labs` for
sampled results. Thermometers can show that equations are wrong, but a wrong rival can follow them best.
So once there are results, the thermometers' thousands of readings count like a few of those.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, floats, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.selection import LOWEST_SCORE, WORST_SAMPLE, Selection, is_active

_LOWEST_LAB_SCORE = -20.0
_FIT_WITHOUT_LAB, _FIT_WITH_LAB = 100.0, 2.5  # the lead in fit beyond which only its logarithm counts
_UPSET = 100.0  # the odds of a change after which the scores count for a third
_TINY = 1e-300


class Weights(Struct):
    """Members are the observers, then the rivals. The declared rival is the observer `adaptive`."""

    selection: Selection
    members: int
    mixes: int  # or the selected observer stands alone
    nominal_share: float
    rivals: int  # how many run
    places: Ints  # (rival): its place among the members
    prior_odds: Floats

    fits: Saved[Floats]  # (rival): log-likelihoods, 0 for the best
    calm_fits: Saved[Floats]  # as they were before the sudden change that is now suspected
    labs: Saved[Floats]
    results: Saved[float]  # how many the lab has judged by
    host: Saved[int]  # the rival that follows the readings best, and on which sudden changes are tested

    shares: Saved[Floats]  # (observer): of the weight of the declared equations
    of_rivals: Saved[Floats]
    of_members: Saved[Floats]
    means: Floats  # (member): what it foresees of one reading
    variances: Floats
    scratch: Floats


def new_weights(selection: Selection, places: list[int], mixes: bool) -> Weights:
    members = len(selection.beliefs)
    weights = Weights(
        selection=selection,
        members=members,
        mixes=mixes,
        nominal_share=0.0 if selection.learns_input else priors.NOMINAL_SHARE,
        rivals=len(places),
        places=ints(places),
        prior_odds=floats([each.odds for each in priors.RIVALS]),
        **{name: zeros(len(priors.RIVALS)) for name in ("fits", "calm_fits", "labs", "of_rivals", "scratch")},
        **{name: zeros(members) for name in ("shares", "of_members", "means", "variances")},
    )
    weights.shares[selection.selected] = weights.of_members[selection.selected] = weights.of_rivals[0] = 1.0
    return weights


@inlined
def leader(weights: Weights) -> Belief:
    """The belief against which readings are judged."""
    selection = weights.selection
    if weights.rivals and is_active(selection, weights.places[weights.host]):
        return selection.beliefs[weights.places[weights.host]]
    return selection.beliefs[selection.selected]


@inlined
def alarm_odds(weights: Weights) -> float:
    """That a sudden change needs. With it, the host must also do better than the best rival does without."""
    least = priors.ALARM if weights.host == priors.DECLARED else priors.ALARM_IF_INEXACT
    return max(least, -weights.fits[weights.host])


@kernel
def foresee(weights: Weights, sensor: int) -> None:
    for member in range(weights.members):
        belief = weights.selection.beliefs[member]
        weights.means[member], weights.variances[member] = 0.0, math.inf
        if is_active(weights.selection, member):
            linearise_sensors(belief, belief.mean)
            weights.means[member] = expected_reading(belief, sensor)
            variance = expected_variance(belief, belief.covariance, sensor)
            weights.variances[member] = max(variance, 0.0) + belief.error_variances[sensor]


@inlined
def foreseen_together(weights: Weights) -> tuple[float, float]:
    """After `foresee`: the mean and the variance of the mixture."""
    mean = variance = total = 0.0
    for member in range(weights.members):
        if is_active(weights.selection, member):
            total += weights.of_members[member] + _TINY
            mean += (weights.of_members[member] + _TINY) * weights.means[member]
    mean /= total
    for member in range(weights.members):
        if is_active(weights.selection, member):
            spread = weights.variances[member] + (weights.means[member] - mean) ** 2
            variance += (weights.of_members[member] + _TINY) * spread
    return mean, variance / total


@kernel
def least_surprise(weights: Weights, reading: float, handicap: float) -> float:
    """Half the squared distance to the member that best foresaw the reading, plus the odds against it."""
    least = math.inf
    for member in range(weights.members):
        if is_active(weights.selection, member):
            against = min(-math.log(weights.of_members[member] + _TINY), handicap)
            least = min(
                least, against + 0.5 * (reading - weights.means[member]) ** 2 / weights.variances[member]
            )
    return least


@inlined
def _log_density(weights: Weights, member: int, reading: float) -> float:
    variance = weights.variances[member]
    return -0.5 * ((reading - weights.means[member]) ** 2 / variance + math.log(2 * math.pi * variance))


@kernel
def score_result(weights: Weights, reading: float) -> None:
    """After `foresee`."""
    # Densities count from the best one's, or a result far from all would tell them nothing.
    best, declared = -math.inf, _TINY
    for member in range(weights.members):
        best = max(best, _log_density(weights, member, reading))
    for member in range(weights.members):
        declared += weights.shares[member] * math.exp(_log_density(weights, member, reading) - best)
    for rival in range(weights.rivals):
        weights.scratch[rival] = _log_density(weights, weights.places[rival], reading) - best
    weights.scratch[priors.DECLARED] = math.log(declared)
    _add_scores(weights, weights.labs, 1.0 - 1.0 / priors.LAB_MEMORY)
    for rival in range(weights.rivals):
        weights.labs[rival] = max(weights.labs[rival], _LOWEST_LAB_SCORE)
    weights.results += 1.0


@inlined
def upset(weights: Weights, rival: int, odds: float, holds: bool) -> None:
    """After a change in the plant with these odds. The larger it was, the less the past says of a rival."""
    kept = math.exp(-odds / _UPSET)
    weights.fits[rival] = kept * weights.calm_fits[rival] - (0.0 if holds else min(odds, -LOWEST_SCORE))
    weights.labs[rival] = kept * weights.labs[rival] + (0.0 if holds else (1.0 - kept) * _LOWEST_LAB_SCORE)


@kernel
def score_sample(weights: Weights, changes: float) -> None:
    """After the correction. `changes` is what its sudden changes add to the host's log-likelihood."""
    selection = weights.selection
    for rival in range(weights.rivals):
        member = weights.places[rival]
        likelihood = selection.beliefs[member].log_likelihood
        weights.scratch[rival] = likelihood if is_active(selection, member) else -math.inf
    best, together = -math.inf, _TINY
    for i in range(selection.count):
        best = max(best, selection.beliefs[i].log_likelihood if is_active(selection, i) else -math.inf)
    for i in range(selection.count):
        if is_active(selection, i):
            together += weights.shares[i] * math.exp(selection.beliefs[i].log_likelihood - best)
    weights.scratch[priors.DECLARED] = best + math.log(together)
    _add_scores(weights, weights.fits, selection.retention)
    for rival in range(weights.rivals):
        weights.fits[rival] = max(
            weights.fits[rival], LOWEST_SCORE - (changes if rival == weights.host else 0.0)
        )
        if changes < 0.5:
            weights.calm_fits[rival] = weights.fits[rival]


@kernel
def _add_scores(weights: Weights, scores: Floats, retention: float) -> None:
    """Adds the log-likelihoods in `scratch`. No one reading can bury a rival."""
    best = top = -math.inf
    for rival in range(weights.rivals):
        best = max(best, weights.scratch[rival])
    for rival in range(weights.rivals):
        scores[rival] = retention * scores[rival] - min(best - weights.scratch[rival], WORST_SAMPLE)
        top = max(top, scores[rival])
    for rival in range(weights.rivals):
        scores[rival] -= top


@kernel
def choose_host(weights: Weights, changes: float) -> bool:
    """True if it is another."""
    host, selection = weights.host, weights.selection
    top = weights.fits[host] + weights.prior_odds[host] + changes + selection.margin
    top = top if is_active(selection, weights.places[host]) else -math.inf
    for rival in range(weights.rivals):
        score = weights.fits[rival] + weights.prior_odds[rival]
        if score > top and is_active(selection, weights.places[rival]):
            weights.host, top = rival, score
    return weights.host != host


@kernel
def weigh(weights: Weights, changes: float) -> None:
    selection = weights.selection
    _share_among_observers(weights)
    if weights.rivals:
        top = max(weights.fits[weights.host] + changes, 0.0)
        scale = _FIT_WITH_LAB + _FIT_WITHOUT_LAB / (1.0 + weights.results) ** 2
        for rival in range(weights.rivals):
            behind = top - weights.fits[rival] - (changes if rival == weights.host else 0.0)
            behind = min(max(behind, 0.0), -LOWEST_SCORE)
            odds = weights.prior_odds[rival] + weights.labs[rival] - scale * math.log1p(behind / scale)
            runs = rival == priors.DECLARED or is_active(selection, weights.places[rival])
            weights.of_rivals[rival] = math.exp(odds) if runs else 0.0
        _normalise(weights.of_rivals, weights.rivals)
    for rival in range(weights.rivals):
        weights.of_members[weights.places[rival]] = weights.of_rivals[rival]
    for i in range(selection.count):
        weights.of_members[i] = weights.of_rivals[priors.DECLARED] * weights.shares[i]


@inlined
def chance_of_flaw(weights: Weights, changes: float) -> float:
    """Equations that the thermometers refute are flawed, however well they please the lab."""
    fit = weights.fits[priors.DECLARED] + (changes if weights.host == priors.DECLARED else 0.0)
    return 1.0 - weights.of_rivals[priors.DECLARED] * math.exp(min(fit + weights.selection.margin, 0.0))


@inlined
def _share_among_observers(weights: Weights) -> None:
    selection, shares, learner = weights.selection, weights.shares, weights.selection.learner
    for i in range(selection.count):
        mixed = weights.mixes and is_active(selection, i)
        odds = selection.scores[i] + (priors.LEARNER_ODDS if i == learner else 0.0)
        shares[i] = math.exp(odds) if mixed else i == selection.selected
    _normalise(shares, selection.count)
    if weights.mixes and learner >= 0 and is_active(selection, learner):
        # Evidence sees only what is measured, so the learner's doubts about the rest still count.
        others, most = 1.0 - shares[learner], weights.nominal_share
        if others > most:
            for i in range(selection.count):
                shares[i] *= most / others
            shares[learner] = 1.0 - most


@inlined
def _normalise(values: Floats, count: int) -> None:
    total = 0.0
    for i in range(count):
        total += values[i]
    for i in range(count):
        values[i] /= total
