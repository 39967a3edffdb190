"""The weight of each observer and each hypothesis in the posterior, with the lab as judge.

A hypothesis is scored twice, on what it foretold: `fits` for the readings that come all the time, and `labs`
for sampled results. Thermometers can show that equations are wrong, but a wrong hypothesis can follow them
best. So once there are results, the thermometers' thousands of readings count like a few of those.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.bank.selection import Selection, is_active

_TINY = 1e-300


class Weights(Struct):
    """Members are the observers, then the hypotheses. The declared hypothesis is the observer `adaptive`."""

    selection: Selection
    members: int
    mixes: int  # or the selected observer stands alone
    nominal_share: float
    hypotheses: int  # how many run
    places: Ints  # (hypothesis): its place among the members
    prior_odds: Floats
    explanations: Ints  # (hypothesis): the Explanation that it counts for

    fits: Floats = saved("hypothesis")  # log-likelihoods, 0 for the best
    calm_fits: Floats = saved("hypothesis")  # as they were before the sudden change that is now suspected
    labs: Floats = saved("hypothesis")
    results: float = saved()  # how many the lab has judged by
    reference: int = saved()  # the hypothesis that fits best, on which sudden changes are tested

    shares: Floats = saved("observer")  # of the weight of the declared equations
    of_hypotheses: Floats = saved("hypothesis")
    of_members: Floats = saved("member")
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
        hypotheses=len(places),
        places=ints(places),
        explanations=ints([each.explanation.value for each in priors.HYPOTHESES]),
        prior_odds=floats([each.odds for each in priors.HYPOTHESES]),
        **{
            name: zeros(len(priors.HYPOTHESES))
            for name in ("fits", "calm_fits", "labs", "of_hypotheses", "scratch")
        },
        shares=zeros(selection.count),
        **{name: zeros(members) for name in ("of_members", "means", "variances")},
    )
    weights.shares[selection.selected] = weights.of_members[selection.selected] = 1.0
    weights.of_hypotheses[priors.DECLARED] = 1.0
    return weights


@inlined
def place_of_leader(weights: Weights) -> int:
    if weights.hypotheses and is_active(weights.selection, weights.places[weights.reference]):
        return int(weights.places[weights.reference])
    return weights.selection.selected


@inlined
def leader(weights: Weights) -> Belief:
    """The belief against which readings are judged."""
    return weights.selection.beliefs[place_of_leader(weights)]


@inlined
def alarm_odds(weights: Weights) -> float:
    """That a sudden change needs. With it, the reference filter must also beat the best other one."""
    least = priors.ALARM if weights.reference == priors.DECLARED else priors.ALARM_IF_INEXACT
    return max(least, -weights.fits[weights.reference])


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
def least_misfit(weights: Weights, reading: float, handicap: float) -> float:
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
    for member in range(weights.selection.count):
        declared += weights.shares[member] * math.exp(_log_density(weights, member, reading) - best)
    for hypothesis in range(weights.hypotheses):
        weights.scratch[hypothesis] = _log_density(weights, weights.places[hypothesis], reading) - best
    weights.scratch[priors.DECLARED] = math.log(declared)
    _add_scores(weights, weights.labs, 1.0 - 1.0 / priors.LAB_MEMORY)
    for hypothesis in range(weights.hypotheses):
        weights.labs[hypothesis] = max(weights.labs[hypothesis], priors.LOWEST_LAB_SCORE)
    weights.results += 1.0


@inlined
def discount_scores(weights: Weights, hypothesis: int, odds: float, holds: bool) -> None:
    """Restores the scores from before a change with these odds. The larger it was, the less they count.

    A hypothesis that cannot hold the change has lost.
    """
    kept = math.exp(-odds / priors.GREAT_CHANGE)
    weights.fits[hypothesis] = kept * weights.calm_fits[hypothesis] - (
        0.0 if holds else min(odds, -priors.LOWEST_SCORE)
    )
    weights.labs[hypothesis] = kept * weights.labs[hypothesis] + (
        0.0 if holds else (1.0 - kept) * priors.LOWEST_LAB_SCORE
    )


@kernel
def score_sample(weights: Weights, changes: float) -> None:
    """After the correction. `changes` is what its sudden changes add to the reference's log-likelihood."""
    selection = weights.selection
    for hypothesis in range(weights.hypotheses):
        member = weights.places[hypothesis]
        likelihood = selection.beliefs[member].log_likelihood
        weights.scratch[hypothesis] = likelihood if is_active(selection, member) else -math.inf
    best, together = -math.inf, _TINY
    for i in range(selection.count):
        best = max(best, selection.beliefs[i].log_likelihood if is_active(selection, i) else -math.inf)
    for i in range(selection.count):
        if is_active(selection, i):
            together += weights.shares[i] * math.exp(selection.beliefs[i].log_likelihood - best)
    weights.scratch[priors.DECLARED] = best + math.log(together)
    _add_scores(weights, weights.fits, selection.retention)
    for hypothesis in range(weights.hypotheses):
        weights.fits[hypothesis] = max(
            weights.fits[hypothesis],
            priors.LOWEST_SCORE - (changes if hypothesis == weights.reference else 0.0),
        )
        if changes < priors.CALM:
            weights.calm_fits[hypothesis] = weights.fits[hypothesis]


@kernel
def _add_scores(weights: Weights, scores: Floats, retention: float) -> None:
    """Adds the log-likelihoods in `scratch`. No one reading can bury a hypothesis."""
    best = top = -math.inf
    for hypothesis in range(weights.hypotheses):
        best = max(best, weights.scratch[hypothesis])
    for hypothesis in range(weights.hypotheses):
        scores[hypothesis] = retention * scores[hypothesis] - min(
            best - weights.scratch[hypothesis], priors.WORST_SAMPLE
        )
        top = max(top, scores[hypothesis])
    for hypothesis in range(weights.hypotheses):
        scores[hypothesis] -= top


@kernel
def choose_reference(weights: Weights, changes: float) -> bool:
    """True if it is another."""
    reference, selection = weights.reference, weights.selection
    top = weights.fits[reference] + weights.prior_odds[reference] + changes + selection.margin
    top = top if is_active(selection, weights.places[reference]) else -math.inf
    for hypothesis in range(weights.hypotheses):
        score = weights.fits[hypothesis] + weights.prior_odds[hypothesis]
        if score > top and is_active(selection, weights.places[hypothesis]):
            weights.reference, top = hypothesis, score
    return weights.reference != reference


@kernel
def weigh(weights: Weights, changes: float) -> None:
    selection = weights.selection
    _share_among_observers(weights)
    if weights.hypotheses:
        top = max(weights.fits[weights.reference] + changes, 0.0)
        scale = priors.FIT_WITH_LAB + priors.FIT_WITHOUT_LAB / (1.0 + weights.results) ** 2
        for hypothesis in range(weights.hypotheses):
            behind = top - weights.fits[hypothesis] - (changes if hypothesis == weights.reference else 0.0)
            behind = min(max(behind, 0.0), -priors.LOWEST_SCORE)
            odds = (
                weights.prior_odds[hypothesis] + weights.labs[hypothesis] - scale * math.log1p(behind / scale)
            )
            runs = hypothesis == priors.DECLARED or is_active(selection, weights.places[hypothesis])
            weights.of_hypotheses[hypothesis] = math.exp(odds) if runs else 0.0
        _normalise(weights.of_hypotheses, weights.hypotheses)
    for hypothesis in range(weights.hypotheses):
        weights.of_members[weights.places[hypothesis]] = weights.of_hypotheses[hypothesis]
    for i in range(selection.count):
        weights.of_members[i] = weights.of_hypotheses[priors.DECLARED] * weights.shares[i]


@inlined
def chance_of_flaw(weights: Weights, changes: float) -> float:
    """Equations that the thermometers refute are flawed, however well they please the lab."""
    fit = weights.fits[priors.DECLARED] + (changes if weights.reference == priors.DECLARED else 0.0)
    return 1.0 - weights.of_hypotheses[priors.DECLARED] * math.exp(min(fit + weights.selection.margin, 0.0))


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
