"""Uncertainty in the measured inputs, carried through the model: their noise, and the time of an outage."""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, view_from, zeros
from stirsense.numerics.belief import Belief, follow_from
from stirsense.numerics.linalg import add_outer, add_scaled, clear, copy

_AVERAGING = 0.005
_LEAST_MOVE = 0.01  # of its value, for an input that has never been seen to move
_SAMPLES_TO_MOVE = 100.0  # in which an unknown input can get anywhere in its usual range


class Inputs(Struct):
    """Arrays are by measured input."""

    probe: Belief  # of the augmented system: its flow gives the slopes of the states by the inputs
    counts: Saved[Floats]
    means: Saved[Floats]
    variances: Saved[Floats]  # of the input itself, over time
    last_changes: Saved[Floats]
    before: Saved[Floats]  # the reading before the last
    slugs: Saved[Floats]  # the largest one-sample pulse that was not refuted
    refuted: Saved[Floats]  # the last that was, while a slow sensor may still bear it out
    refuted_for: Saved[Floats]  # samples more
    is_new: Saved[Floats]  # the last sample brought a reading, which has yet to act
    noises: Saved[Floats]  # variance, from how often a change is taken back at the next sample
    unknown_for: Saved[Floats]  # samples
    effects: Saved[Floats]  # (input, state): of an error of 1 over that time
    column: Floats  # (state)
    slug: Floats  # (state): the effect of what may have been a spike
    is_slug_in_doubt: int
    are_assumed: int  # as in a forecast, so they cannot freeze


def new_inputs(system: System, probe: Belief) -> Inputs:
    probe.flow.discretiser.with_noise = 0
    names = (
        "counts",
        "means",
        "variances",
        "last_changes",
        "before",
        "slugs",
        "refuted",
        "refuted_for",
        "is_new",
        "noises",
        "unknown_for",
    )
    return Inputs(
        probe=probe,
        effects=zeros(system.inputs, system.states),
        column=zeros(system.states),
        slug=zeros(system.states),
        **{name: zeros(system.inputs) for name in names},
    )


@inlined
def learn_input(inputs: Inputs, which: int, value: float, change: float) -> None:
    inputs.counts[which] += 1.0
    share = max(_AVERAGING, 1.0 / inputs.counts[which])
    distance = value - inputs.means[which]
    inputs.means[which] += share * distance
    inputs.variances[which] = (1.0 - share) * (inputs.variances[which] + share * distance * distance)
    inputs.noises[which] += share * (-change * inputs.last_changes[which] - inputs.noises[which])
    inputs.last_changes[which] = change


@inlined
def usual_moves(inputs: Inputs, which: int) -> float:
    """As a variance."""
    return max(inputs.variances[which], (_LEAST_MOVE * inputs.means[which]) ** 2)


@inlined
def real_change(inputs: Inputs, which: int) -> float:
    """The square of the last change, less what noise could have made of it: three standard deviations."""
    return inputs.is_new[which] * inputs.last_changes[which] ** 2 - 18.0 * max(inputs.noises[which], 0.0)


@kernel
def probe_inputs(inputs: Inputs, lead: Belief) -> None:
    """Follows the model over the span from the leader's mean, before the leader does."""
    probe = inputs.probe
    for i in range(probe.size):
        probe.mean[i] = lead.mean[i] if i < lead.size else probe.system.initial[i]
        probe.covariance[i, i] = lead.covariance[i, i] if i < lead.size else 0.0
    for which in range(probe.system.inputs):
        probe.mean[probe.system.lags + which], probe.trails[which] = 0.0, -1.0
    probe.failed = 0
    follow_from(probe, probe.mean)


@kernel
def hold_input(inputs: Inputs, which: int, samples: float) -> float:
    """After `probe_inputs`. Leaves the span's effect in `column`, and returns the variance to give it."""
    probe, effects, states = inputs.probe, view_from(inputs.effects, which, 0), inputs.probe.system.states
    if probe.failed:
        return 0.0
    for i in range(states):
        inputs.column[i] = 0.0
        for k in range(states):
            inputs.column[i] += probe.flow.transition[i, k] * effects[k]
    copy(inputs.column, effects, 1, states)
    take_effect(inputs, which)
    add_scaled(1.0, inputs.column, effects, 1, states)
    before = inputs.unknown_for[which]
    inputs.unknown_for[which] += samples
    # The error is the same from span to span, so its effects add up and not their squares.
    lasting = 1.0 + 2.0 * min(before, _SAMPLES_TO_MOVE) / max(samples, 1.0)
    return usual_moves(inputs, which) * min(inputs.unknown_for[which] / _SAMPLES_TO_MOVE, 1.0) * lasting


@inlined
def release_input(inputs: Inputs, which: int) -> None:
    """It may have had its new value all the while. Leaves in `column` the effect of that whole time."""
    states = inputs.probe.system.states
    copy(view_from(inputs.effects, which, 0), inputs.column, 1, states)
    clear(view_from(inputs.effects, which, 0), 1, states)
    inputs.unknown_for[which] = 0.0


@inlined
def take_effect(inputs: Inputs, which: int) -> None:
    """Leaves in `column` what an error of 1 in this input does to the states over the span."""
    system, transition = inputs.probe.system, inputs.probe.flow.transition
    for i in range(system.states):
        inputs.column[i] = 0.0 if inputs.probe.failed else transition[i, system.lags + which]


@kernel
def widen(belief: Belief, effect: Floats, variance: float) -> None:
    if 0.0 < variance < math.inf:
        add_outer(variance, effect, effect, belief.covariance, belief.system.states, belief.system.states)
