"""Writes one row of an estimate from the posterior and the weights."""

import math

from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats, view_from
from stirsense.supervision import priors
from stirsense.supervision.changes.glr import probability
from stirsense.supervision.channels.sensors import is_lab, is_undecided
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import CAUSE, HEADER, LOG_LIKELIHOOD, OBSERVER, Cause, Explanation, Health

_EXPLANATIONS = len(Explanation)


@inlined
def publish(step: Step, out: Floats) -> None:
    """In the order of `Layout.spans`."""
    system, intake, selection, posterior = step.system, step.intake, step.selection, step.posterior
    out[OBSERVER] = selection.selected
    out[LOG_LIKELIHOOD] = 0.0 if step.halted else selection.beliefs[selection.selected].log_likelihood
    own, added = system.own_states, system.states - system.own_states
    size = system.size - added + step.outputs.count
    for i in range(size):
        entry = i if i < own else i + added
        if entry < system.size:
            value, variance = posterior.mean[entry], max(posterior.covariance[entry, entry], 0.0)
            if system.log_sign[entry]:
                value = system.log_sign[entry] * math.exp(value)
                variance *= value * value
        else:
            value, variance = (
                step.outputs.values[entry - system.size],
                step.outputs.variances[entry - system.size],
            )
        out[HEADER + i] = min(max(value, step.lowest[i]), step.highest[i])
        out[HEADER + size + i] = math.sqrt(variance)
        if not math.isfinite(value + variance):
            out[HEADER + i] = out[HEADER + size + i] = math.nan
            cause = Cause.DIVERGED.value if entry < system.size else Cause.IMPRECISE.value
            out[CAUSE] = max(out[CAUSE], float(cause))
        elif variance > step.widest[i] ** 2:
            out[CAUSE] = max(out[CAUSE], float(Cause.IMPRECISE.value))
    start, channels, count = HEADER + 2 * size, intake.channels, selection.count
    for i in range(channels):
        out[start + i], out[start + channels + i] = intake.values[i], intake.health[i]
    start += 2 * channels
    for i in range(count):
        out[start + i], out[start + count + i] = selection.scores[i], selection.standing[i]
        out[start + 2 * count + i] = step.members.failures[i]
    start += 3 * count
    _explain(step, view_from(out, 0, start))
    start += _EXPLANATIONS
    own *= not step.lab.lacks_equations  # which have no corrections
    for i in range(own):
        entry, runs = system.offsets + i, step.weights.hypotheses > 0
        out[start + i] = posterior.mean[entry] if runs else 0.0
        out[start + own + i] = math.sqrt(max(posterior.covariance[entry, entry], 0.0)) if runs else 0.0
    start, lab = start + 2 * own, step.lab
    for i in range(step.instruments.sampled):
        is_far = out[start + i] = i < lab.count and step.is_combined > 0 and lab.targets[i].is_far > 0
        if is_far:
            out[CAUSE] = max(out[CAUSE], float(Cause.IMPRECISE.value))
    for i in range(step.note_count):
        out[start + step.instruments.sampled + i] = step.notes[i]


@inlined
def _explain(step: Step, out: Floats) -> None:
    """What is wrong just now comes first, and the lasting explanations share what it leaves."""
    system, sensors, weights = step.system, step.sensors, step.weights
    for i in range(_EXPLANATIONS):
        out[i] = 0.0
    out[Explanation.EQUATIONS_HOLD.value] = not weights.hypotheses
    for hypothesis in range(weights.hypotheses):
        out[weights.explanations[hypothesis]] += weights.of_hypotheses[hypothesis]
    record = tags = 0.0  # for the sensor of which the equations say least
    for i in range(step.lab.count):
        target = step.lab.targets[i]
        if step.is_combined and 1.0 - target.share > record:
            record = 1.0 - target.share
        tags = max(tags, target.from_tags if step.is_combined and target.share < 1.0 else 0.0)
    _put_first(out, Explanation.LAB_LEVEL_ONLY.value, record)
    out[Explanation.LEARNT_FROM_TAGS.value] = min(tags, record)
    out[Explanation.LAB_LEVEL_ONLY.value] -= min(tags, record)
    if weights.hypotheses and not step.lab.lacks_equations:
        faulty = max(1.0 - math.exp(-step.changes.evidence) - probability(step.changes, -1), 0.0)
        process = min(step.changes.untaken / max(1.0 - faulty, 1e-12), 1.0)
        _put_first(out, Explanation.SUDDEN_CHANGE.value, process)
        _put_first(out, Explanation.SENSOR_FAULT.value, faulty)
    for sensor in range(system.sensors):
        wrong = 1.0 / (1.0 + math.exp(-sensors.log_odds[sensor]))
        is_weighed = weights.hypotheses and is_undecided(sensors, sensor)
        if is_lab(sensors, sensor) and sensors.withheld[sensor]:
            _put_first(out, Explanation.LAB_RESULT_WRONG.value, wrong)
        elif sensors.excluded_for[sensor] or (sensors.withheld[sensor] and not is_weighed):
            _put_first(out, Explanation.SENSOR_FAULT.value, wrong)
        elif step.intake.health[system.inputs + sensor] == Health.FROZEN.value:
            _put_first(out, Explanation.SENSOR_FAULT.value, 1.0 - math.exp(-priors.PROOF))


@inlined
def _put_first(out: Floats, explanation: int, probability: float) -> None:
    for i in range(_EXPLANATIONS):
        out[i] *= 1.0 - probability
    out[explanation] += probability
