"""Steps the observers and the rivals, and starts again those that fail or fall hopelessly behind."""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Ints
from stirsense.numerics.belief import Belief
from stirsense.numerics.linalg import copy
from stirsense.supervision import priors
from stirsense.supervision.inputs import real_change, take_effect, widen
from stirsense.supervision.restarts import is_sound, restart_at, restart_from
from stirsense.supervision.rivals import begin, input_variance, move_anchor, set_sensor_noise, sway, wander
from stirsense.supervision.selection import WORST_SAMPLE, Selection, is_active
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Standing

_LONGEST_REST = 256  # samples
_HOPELESS_AFTER = 50


@kernel
def predict_members(step: Step) -> None:
    weights, selection = step.weights, step.selection
    for member in range(weights.members):
        selection.beliefs[member].failed, selection.beliefs[member].log_likelihood = 0, 0.0
        selection.standing[member] = Standing.FAILED.value if step.rest[member] else Standing.ACTIVE.value
    if not step.sample.span > 0.0:
        return
    for member in range(selection.count):
        if not weights.rivals or member != weights.places[0]:
            _call(step, step.predicts, member)
    inputs = step.inputs
    for which in range(step.system.inputs if weights.rivals else 0):
        take_effect(inputs, which)
        for i in range(weights.rivals):
            sway(step.rivals[i], step.scales, inputs.column, real_change(inputs, which))
    # The rivals share one flow. The process noise along the host's path serves them all.
    has_noise = False
    for turn in range(weights.rivals):
        i = (weights.host + turn) % weights.rivals
        rival = step.rivals[i]
        wander(rival, step.scales, step.readings.creeps, step.sample.span)
        move_anchor(rival.belief, step.scales.counted <= priors.START)
        rival.belief.flow.discretiser.with_noise = not has_noise
        _call(step, step.predicts, weights.places[i])
        rival.belief.flow.discretiser.with_noise = 1
        has_noise |= is_active(selection, weights.places[i])
        if i == weights.host:
            copy(rival.belief.flow.transition, step.transition, step.system.states, rival.belief.size)
    for which in range(step.system.inputs if weights.rivals else 0):
        take_effect(inputs, which)
        for i in range(weights.rivals):
            rival = step.rivals[i]
            widen(rival.belief, inputs.column, input_variance(rival, which, inputs.noises[which]))


@inlined
def prepare_rivals(step: Step) -> None:
    for i in range(step.weights.rivals):
        if not step.rivals[i].begun:
            begin(step.rivals[i], step.scales)
        set_sensor_noise(step.rivals[i], step.readings.history)


@inlined
def correct_members(step: Step) -> None:
    for member in range(step.weights.members):
        _call(step, step.corrects, member)


@kernel
def _call(step: Step, verbs: Ints, member: int) -> None:
    selection = step.selection
    if selection.standing[member] == Standing.FAILED.value:
        return
    call(verbs[member], step.structs[member])
    if selection.beliefs[member].unsuited:
        selection.standing[member] = Standing.UNSUITED.value
    elif is_sound(selection.beliefs[member]):
        selection.standing[member] = Standing.ACTIVE.value
    else:
        # One that keeps failing sits out ever longer, so that it does not cost the others time.
        selection.standing[member] = Standing.FAILED.value
        step.failures[member] += 1.0
        step.backoff[member] = min(2.0 * step.backoff[member] + 1.0, _LONGEST_REST)
        step.rest[member] = math.floor(step.backoff[member])


@kernel
def select_any_active(selection: Selection) -> bool:
    for i in range(selection.count):
        if is_active(selection, i) and not is_active(selection, selection.selected):
            selection.selected = i
    return is_active(selection, selection.selected)


@inlined
def restart_stragglers(step: Step, lead: Belief) -> None:
    """From the posterior."""
    selection, weights = step.selection, step.weights
    for member in range(weights.members):
        belief, active = selection.beliefs[member], is_active(selection, member)
        step.rest[member] = max(step.rest[member] - 1.0, 0.0)
        step.backoff[member] *= 0.9 if active else 1.0
        behind = selection.by_evidence and belief.log_likelihood < lead.log_likelihood - WORST_SAMPLE
        step.hopeless[member] = step.hopeless[member] + 1.0 if behind else 0.0
        if not active or step.hopeless[member] >= _HOPELESS_AFTER:
            step.hopeless[member] = 0.0
            restart_from(belief, step.posterior)
            for i in range(weights.rivals):
                step.rivals[i].begun &= weights.places[i] != member


@kernel
def restart_seen(step: Step) -> None:
    """All that the jumped sensors can see is as unsure as at the start. What the constants learnt during the
    doubt is undone."""
    system, decisions = step.system, step.decisions
    for member in range(step.weights.members):
        belief = step.selection.beliefs[member]
        for i in range(min(belief.size, system.biases)):
            if not decisions.seen[i if i < system.offsets else i - system.offsets]:
                continue
            for j in range(belief.size):
                belief.covariance[i, j] = belief.covariance[j, i] = 0.0
            first, value = belief.system.initial[i], 0.0
            if i < system.offsets:
                value = step.last_mean[i] if i < system.states else decisions.calm_mean[i]
            belief.mean[i] = belief.anchor[i] = first if math.isnan(value) else value
            belief.covariance[i, i] = belief.system.initial_variance[i] + (belief.mean[i] - first) ** 2
        belief.restarted = 1
    for i in range(step.weights.rivals):
        step.rivals[i].begun = 0


@kernel
def restart_all(step: Step) -> None:
    """From the last good estimate, or from the configuration's if that one fails too."""
    for member in range(step.weights.members):
        restart_at(step.selection.beliefs[member], step.system.initial if step.collapses else step.last_mean)
        step.selection.standing[member], step.rest[member] = Standing.ACTIVE.value, 0.0
    for i in range(step.weights.rivals):
        step.rivals[i].begun = 0
    step.collapses += 1
