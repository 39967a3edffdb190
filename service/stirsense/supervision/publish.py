"""Writes one row of an estimate."""

import math

from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats
from stirsense.supervision.state import Step, learner_of
from stirsense.supervision.supervisor import is_active
from stirsense.supervision.verdicts import (
    CAUSE,
    HEADER,
    LOG_LIKELIHOOD,
    OBSERVER,
    Cause,
)


@inlined
def publish(step: Step, out: Floats) -> None:
    """In the order of `Layout.spans`."""
    system, intake, supervisor = step.system, step.intake, step.supervisor
    selected, learner, size = supervisor.beliefs[supervisor.selected], learner_of(supervisor), system.size
    out[OBSERVER], out[LOG_LIKELIHOOD] = supervisor.selected, selected.log_likelihood
    for i in range(size):
        if i < system.states:
            value, variance = selected.mean[i], selected.covariance[i, i]
            if supervisor.by_evidence:
                # Evidence sees only what is measured, so the learner's doubts about the rest still count.
                doubt = max(learner.covariance[i, i], (learner.mean[i] - value) ** 2)
                variance = max(variance, step.doubt_share * doubt)
        elif i < learner.size:
            value, variance = learner.mean[i], learner.covariance[i, i]
        else:
            value, variance = system.initial[i], system.initial_variance[i]
        if step.adaptive >= 0 and supervisor.by_evidence and is_active(supervisor, step.adaptive):
            variance += step.changes.doubt[i]
        if system.log_sign[i]:
            value = system.log_sign[i] * math.exp(value)
            variance *= value * value
        out[HEADER + i] = min(max(value, step.lowest[i]), step.highest[i])
        out[HEADER + size + i] = math.sqrt(variance)
        if variance > step.widest[i] ** 2:
            out[CAUSE] = max(out[CAUSE], float(Cause.IMPRECISE.value))
    start, channels, count = HEADER + 2 * size, intake.channels, supervisor.count
    for i in range(channels):
        out[start + i], out[start + channels + i] = intake.values[i], intake.health[i]
    start += 2 * channels
    for i in range(count):
        out[start + i], out[start + count + i] = supervisor.scores[i], supervisor.standing[i]
        out[start + 2 * count + i] = step.failures[i]
    for i in range(7 + 2 * system.states):
        out[start + 3 * count + i] = i == 0
