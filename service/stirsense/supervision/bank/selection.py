"""The two rules that score the observers and select one."""

import math

from stirsense.config import UnitConfig
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Ints, Struct, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.verdicts import Standing

_TINY = 1e-300


class Selection(Struct):
    beliefs: tuple[Belief, ...]  # the observers, then the hypotheses that are not one of them
    count: int  # of the observers
    by_evidence: int
    retention: float
    margin: float
    by_trust: Ints  # the observers, the most trusted first
    learner: int  # the observer that estimates the constants, or -1
    learns_input: int  # nominal parameters may well be right, but an input that nobody measures moves

    selected: int = saved()
    scores: Floats = saved("observer")  # 0 for the best
    standing: Ints
    errors: Floats
    divergences: Floats


def new_selection(
    beliefs: tuple[Belief, ...], unit: UnitConfig, by_trust: list[int], learner: int
) -> Selection:
    return Selection(
        beliefs=beliefs,
        count=len(by_trust),
        by_evidence=unit.supervisor == "evidence",
        retention=1 - 1 / unit.tuning.evidence_memory,
        margin=unit.tuning.evidence_margin,
        learner=learner,
        learns_input=any(each.sd for each in unit.inputs.values()),
        by_trust=ints(by_trust),
        selected=by_trust[0],
        standing=ints([0] * len(beliefs)),
        **{name: zeros(len(by_trust)) for name in ("scores", "errors", "divergences")},
    )


@inlined
def is_active(selection: Selection, observer: int) -> bool:
    return selection.standing[observer] == Standing.ACTIVE.value


@inlined
def select_any_active(selection: Selection) -> bool:
    for i in range(selection.count):
        if is_active(selection, i) and not is_active(selection, selection.selected):
            selection.selected = i
    return is_active(selection, selection.selected)


@kernel
def select(selection: Selection) -> None:
    """At least one observer must be active."""
    scores = selection.scores
    if selection.by_evidence:
        _score_by_evidence(selection)
    else:
        _score_as_the_paper(selection)
    best = selection.selected
    for i in range(selection.count):
        if is_active(selection, i) and (scores[i] > scores[best] or not is_active(selection, best)):
            best = i
    top = scores[best]
    for i in range(selection.count):
        scores[i] = max(min(scores[i] - top, 0.0), priors.LOWEST_SCORE)
    margin = selection.margin if selection.by_evidence else 0.0
    if selection.by_evidence and selection.learner >= 0:
        # However long the model was right, the learner stays close enough to take over when it no longer is.
        scores[selection.learner] = max(
            scores[selection.learner], -(0.5 if selection.learns_input else 2.0) * margin
        )
    if scores[selection.selected] < -margin or not is_active(selection, selection.selected):
        # Of those that are as good as level with the best, the most trusted.
        for place in range(selection.count - 1, -1, -1):
            i = selection.by_trust[place]
            if is_active(selection, i) and (i == best or scores[i] > -0.5 * margin):
                selection.selected = i


@inlined
def _score_by_evidence(selection: Selection) -> None:
    best = -math.inf
    for i in range(selection.count):
        if is_active(selection, i):
            best = max(best, selection.beliefs[i].log_likelihood)
    for i in range(selection.count):
        loss = priors.WORST_SAMPLE
        if is_active(selection, i):
            loss = min(best - selection.beliefs[i].log_likelihood, priors.WORST_SAMPLE)
        selection.scores[i] = selection.retention * selection.scores[i] - loss


@inlined
def _score_as_the_paper(selection: Selection) -> None:
    """Minus J = L1/max L1 + KL/max KL, of the output error that is left after the update."""
    largest_error = largest_divergence = _TINY
    for i in range(selection.count):
        belief, error, divergence = selection.beliefs[i], 0.0, 0.0
        if is_active(selection, i):
            linearise_sensors(belief, belief.mean)
            for sensor in range(belief.system.sensors):
                reading, expected = belief.sample.readings[sensor], expected_reading(belief, sensor)
                if not math.isnan(reading):
                    error += abs(reading - expected)
                    ratio = math.log(abs(reading) + _TINY) - math.log(abs(expected) + _TINY)
                    divergence += abs(reading) * ratio
        selection.errors[i], selection.divergences[i] = error, abs(divergence)
        largest_error = max(largest_error, error)
        largest_divergence = max(largest_divergence, abs(divergence))
    for i in range(selection.count):
        cost = selection.errors[i] / largest_error + selection.divergences[i] / largest_divergence
        selection.scores[i] = -cost if is_active(selection, i) and cost <= 2.0 else -2.0
