"""The two rules that select an observer."""

import math

from stirsense.config import UnitConfig
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, ints, zeros
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.supervision.verdicts import Standing

_WORST_SAMPLE = 25.0  # the most that one sample can cost an observer
_LOWEST_SCORE = -200.0
_HOPELESS_AFTER = 50  # such samples in a row
_TINY = 1e-300


class Supervisor(Struct):
    beliefs: tuple[Belief, ...]
    count: int
    by_evidence: int
    retention: float
    margin: float
    by_trust: Ints  # the observers, the most trusted first
    learner: int  # the observer that estimates the constants, or -1

    selected: Saved[int]
    scores: Saved[Floats]  # 0 for the best
    hopeless: Saved[Floats]
    standing: Ints
    errors: Floats
    divergences: Floats


def new_supervisor(
    beliefs: tuple[Belief, ...], unit: UnitConfig, by_trust: list[int], learner: int
) -> Supervisor:
    return Supervisor(
        beliefs=beliefs,
        count=len(beliefs),
        by_evidence=unit.supervisor == "evidence",
        retention=1 - 1 / unit.tuning.evidence_memory,
        margin=unit.tuning.evidence_margin,
        learner=learner,
        by_trust=ints(by_trust),
        selected=by_trust[0],
        standing=ints([0] * len(beliefs)),
        **{name: zeros(len(beliefs)) for name in ("scores", "hopeless", "errors", "divergences")},
    )


@inlined
def is_active(supervisor: Supervisor, observer: int) -> bool:
    return supervisor.standing[observer] == Standing.ACTIVE.value


@inlined
def is_hopeless(supervisor: Supervisor, observer: int) -> bool:
    return supervisor.hopeless[observer] >= _HOPELESS_AFTER


@kernel
def select(supervisor: Supervisor) -> None:
    """At least one observer must be active."""
    scores = supervisor.scores
    if supervisor.by_evidence:
        _score_by_evidence(supervisor)
    else:
        _score_as_the_paper(supervisor)
    best = supervisor.selected
    for i in range(supervisor.count):
        if is_active(supervisor, i) and (scores[i] > scores[best] or not is_active(supervisor, best)):
            best = i
    top = scores[best]
    for i in range(supervisor.count):
        scores[i] = max(min(scores[i] - top, 0.0), _LOWEST_SCORE)
    margin = supervisor.margin if supervisor.by_evidence else 0.0
    if supervisor.by_evidence and supervisor.learner >= 0:
        # However long the model was right, the learner stays close enough to take over when it no longer is.
        scores[supervisor.learner] = max(scores[supervisor.learner], -2.0 * margin)
    if scores[supervisor.selected] < -margin or not is_active(supervisor, supervisor.selected):
        # Of those that are as good as level with the best, the most trusted.
        for place in range(supervisor.count - 1, -1, -1):
            i = supervisor.by_trust[place]
            if is_active(supervisor, i) and (i == best or scores[i] > -0.5 * margin):
                supervisor.selected = i


@inlined
def _score_by_evidence(supervisor: Supervisor) -> None:
    best = -math.inf
    for i in range(supervisor.count):
        if is_active(supervisor, i):
            best = max(best, supervisor.beliefs[i].log_likelihood)
    for i in range(supervisor.count):
        loss = _WORST_SAMPLE
        if is_active(supervisor, i):
            loss = min(best - supervisor.beliefs[i].log_likelihood, _WORST_SAMPLE)
        supervisor.scores[i] = supervisor.retention * supervisor.scores[i] - loss
        supervisor.hopeless[i] = supervisor.hopeless[i] + 1.0 if loss == _WORST_SAMPLE else 0.0


@inlined
def _score_as_the_paper(supervisor: Supervisor) -> None:
    """Minus J = L1/max L1 + KL/max KL, of the output error that is left after the update."""
    largest_error = largest_divergence = _TINY
    for i in range(supervisor.count):
        belief, error, divergence = supervisor.beliefs[i], 0.0, 0.0
        if is_active(supervisor, i):
            linearise_sensors(belief, belief.mean)
            for sensor in range(belief.system.sensors):
                reading, expected = belief.sample.readings[sensor], expected_reading(belief, sensor)
                if not math.isnan(reading):
                    error += abs(reading - expected)
                    ratio = math.log(abs(reading) + _TINY) - math.log(abs(expected) + _TINY)
                    divergence += abs(reading) * ratio
        supervisor.errors[i], supervisor.divergences[i] = error, abs(divergence)
        largest_error = max(largest_error, error)
        largest_divergence = max(largest_divergence, abs(divergence))
    for i in range(supervisor.count):
        cost = supervisor.errors[i] / largest_error + supervisor.divergences[i] / largest_divergence
        supervisor.scores[i] = -cost if is_active(supervisor, i) and cost <= 2.0 else -2.0
