"""Holds each measured input over a span, and carries its uncertainty through the model: noise, and loss."""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Struct, view_from, zeros
from stirsense.numerics.belief import Belief, Sample, follow_from
from stirsense.numerics.linalg import add_scaled, clear
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate, transform
from stirsense.supervision.bank.hypotheses import input_variance, trail_input
from stirsense.supervision.bank.members import Members, inflate_all
from stirsense.supervision.bank.weights import leader
from stirsense.supervision.channels.intake import Intake
from stirsense.supervision.verdicts import Health


class Inputs(Struct):
    system: System
    sample: Sample
    intake: Intake
    members: Members
    probe: Belief  # its flow, which no member shares, gives the slopes of the states by the inputs
    column: Floats  # (state)
    from_noise: Floats  # (state): the variance that the inputs' noise has added over the last span

    counts: Floats = saved("input", outlives=Outlives.RUN)
    means: Floats = saved("input", outlives=Outlives.RUN)
    variances: Floats = saved("input", outlives=Outlives.RUN)  # of the input itself, over time
    noises: Floats = saved("input", outlives=Outlives.RUN)  # variance, from changes that are taken back
    last_changes: Floats = saved("input")
    before: Floats = saved("input")  # the reading before the last
    is_new: Floats = saved("input")  # the last sample brought a reading, which has yet to act
    unknown_for: Floats = saved("input")  # samples
    effects: Floats = saved("input", "state")  # of an error of 1 over that time


def new_inputs(intake: Intake, members: Members, probe: Belief) -> Inputs:
    system, probe.with_noise = members.system, 0
    return Inputs(
        system=system,
        sample=probe.sample,
        intake=intake,
        members=members,
        probe=probe,
        effects=zeros(system.inputs, system.states),
        column=zeros(system.states),
        from_noise=zeros(system.states),
    ).with_zeros(system.inputs)


@inlined
def take_inputs(inputs: Inputs) -> None:
    """After the prediction: the new readings, which hold over the next span."""
    intake, held, members = inputs.intake, inputs.sample.inputs, inputs.members
    for i in range(inputs.system.inputs):
        change, inputs.is_new[i] = 0.0, not math.isnan(intake.values[i])
        if inputs.is_new[i]:
            change = intake.values[i] - held[i] if intake.arrivals[i] > 1.0 else 0.0
            held[i], inputs.before[i] = intake.values[i], intake.values[i] - change
            if inputs.unknown_for[i]:  # it may have had its new value all the while
                inflate_all(members, view_from(inputs.effects, i, 0), change * change)
                clear(view_from(inputs.effects, i, 0), 1, inputs.system.states)
                inputs.unknown_for[i] = 0.0
        for each in range(members.weights.hypotheses):
            trail_input(members.hypotheses[each], i, change, inputs.sample.span / members.scales.period)


@inlined
def learn_input(inputs: Inputs, which: int) -> None:
    """From the reading that is about to act."""
    value = inputs.sample.inputs[which]
    change, distance = value - inputs.before[which], value - inputs.means[which]
    inputs.counts[which] += 1.0
    share = max(priors.INPUT_AVERAGING, 1.0 / inputs.counts[which])
    inputs.means[which] += share * distance
    inputs.variances[which] = (1.0 - share) * (inputs.variances[which] + share * distance * distance)
    inputs.noises[which] += share * (-change * inputs.last_changes[which] - inputs.noises[which])
    inputs.last_changes[which] = change


@inlined
def usual_moves(inputs: Inputs, which: int) -> float:
    """As a variance."""
    return max(inputs.variances[which], (priors.LEAST_MOVE * inputs.means[which]) ** 2)


@inlined
def _is_lost(inputs: Inputs, which: int, outage: bool) -> bool:
    is_unread = inputs.intake.health[which] not in (Health.OK.value, Health.SPIKE.value)
    return outage or is_unread or inputs.unknown_for[which] > 0.0


@inlined
def find_effects(inputs: Inputs, outage: bool) -> None:
    """Before the prediction, if anything will need them."""
    is_needed = inputs.members.weights.hypotheses > 0
    for which in range(inputs.system.inputs):
        is_needed |= _is_lost(inputs, which, outage)
    if is_needed and inputs.system.inputs and inputs.sample.span > 0.0:
        probe_inputs(inputs, leader(inputs.members.weights))


@kernel
def probe_inputs(inputs: Inputs, lead: Belief) -> None:
    """Follows the model over the span from this belief's mean."""
    probe = inputs.probe
    for i in range(probe.size):
        probe.mean[i] = lead.mean[i] if i < lead.size else probe.system.initial[i]
        probe.covariance[i, i] = lead.covariance[i, i] if i < lead.size else 0.0
    for which in range(probe.system.inputs):
        probe.mean[probe.system.lags + which], probe.trails[which] = 0.0, -1.0
    probe.failed = 0
    follow_from(probe, probe.mean)


@kernel
def allow_for_inputs(inputs: Inputs, outage: bool) -> None:
    """After the prediction: inflates the members for each input's noise, and for those that are lost."""
    members, count = inputs.members, inputs.system.inputs if inputs.sample.span > 0.0 else 0
    clear(inputs.from_noise, 1, inputs.system.states)
    for which in range(count if members.weights.hypotheses else 0):
        _take_effect(inputs, which)
        for i in range(inputs.system.states if inputs.noises[which] > 0.0 and not inputs.probe.failed else 0):
            inputs.from_noise[i] += inputs.noises[which] * inputs.column[i] ** 2
        for i in range(members.weights.hypotheses):
            hypothesis = members.hypotheses[i]
            inflate(hypothesis.belief, inputs.column, input_variance(hypothesis, which, inputs.noises[which]))
    for which in range(0 if inputs.probe.failed else count):
        if _is_lost(inputs, which, outage):
            inflate_all(members, inputs.column, _hold(inputs, which))


@inlined
def _hold(inputs: Inputs, which: int) -> float:
    """Leaves the span's effect in `column`, and returns the variance to give it."""
    samples, before = inputs.sample.span / inputs.members.scales.period, inputs.unknown_for[which]
    trace_effect(inputs, which, inputs.probe.flow.transition)
    _take_effect(inputs, which)
    add_scaled(1.0, inputs.column, view_from(inputs.effects, which, 0), 1, inputs.system.states)
    inputs.unknown_for[which] += samples
    # The error is the same from span to span, so its effects add up and not their squares.
    lasting = 1.0 + 2.0 * min(before, priors.SAMPLES_TO_MOVE) / max(samples, 1.0)
    return usual_moves(inputs, which) * min(inputs.unknown_for[which] / priors.SAMPLES_TO_MOVE, 1.0) * lasting


@inlined
def trace_effect(inputs: Inputs, which: int, slopes: Floats) -> None:
    """Through the states' part of a transition, or of an event's map."""
    transform(slopes, view_from(inputs.effects, which, 0), inputs.column, inputs.system.states)


@inlined
def _take_effect(inputs: Inputs, which: int) -> None:
    """Leaves in `column` what an error of 1 in this input does to the states over the span."""
    system, transition = inputs.probe.system, inputs.probe.flow.transition
    for i in range(system.states):
        inputs.column[i] = 0.0 if inputs.probe.failed else transition[i, system.lags + which]
