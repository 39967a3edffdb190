"""An input acts over the span after its reading, so the next reading is known by then, and shows a spike.

It may have been a real pulse. The sensors say which, and where they cannot, the spread covers both.
Pulses of a size that they have borne out are usual from then on.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Struct, view_from, zeros
from stirsense.numerics.belief import expected_reading, linearise_sensors
from stirsense.numerics.linalg import clear
from stirsense.supervision import priors
from stirsense.supervision.bank.hypotheses import forget_trail
from stirsense.supervision.bank.members import inflate_all
from stirsense.supervision.bank.weights import leader
from stirsense.supervision.channels.gate import Gate
from stirsense.supervision.channels.inputs import Inputs, learn_input, probe_inputs, usual_moves
from stirsense.supervision.channels.intake import mark
from stirsense.supervision.verdicts import Health


class Spikes(Struct):
    inputs: Inputs
    gate: Gate
    effects: Floats  # (input, state): of this sample's pulses
    in_doubt: Floats  # (input): whether that may have been a spike

    pulses: Floats = saved("input", outlives=Outlives.RUN)  # the largest that a sensor bore out
    refuted: Floats = saved("input")  # the last that was, while a slow sensor may still bear it out
    refuted_for: Floats = saved("input")  # samples more


def new_spikes(inputs: Inputs, gate: Gate) -> Spikes:
    count, states = inputs.system.inputs, inputs.system.states
    return Spikes(inputs=inputs, gate=gate, effects=zeros(count, states), in_doubt=zeros(count)).with_zeros(
        count
    )


@inlined
def settle_inputs(spikes: Spikes, screening: bool, is_doubted: bool) -> None:
    """Before their last readings act. `is_doubted` says that a sudden change is suspected."""
    inputs, intake = spikes.inputs, spikes.inputs.intake
    for which in range(inputs.system.inputs):
        spikes.in_doubt[which] = 0.0
        if intake.arrivals[which] == 1.0 and not math.isnan(intake.values[which]):
            inputs.sample.inputs[which] = intake.values[which]  # an edit brought it: there is none before
        if inputs.is_new[which]:
            if is_doubted and spikes.refuted_for[which] > 0.0:
                spikes.pulses[which] = spikes.refuted[which]
            spikes.refuted_for[which] = max(spikes.refuted_for[which] - 1.0, 0.0)
            if screening and inputs.sample.span > 0.0 and _stands_out(spikes, which):
                _judge_pulse(spikes, which)
            learn_input(inputs, which)


@inlined
def allow_for_spikes(spikes: Spikes) -> None:
    """After the prediction."""
    for which in range(spikes.inputs.system.inputs):
        if spikes.in_doubt[which]:
            inflate_all(spikes.inputs.members, view_from(spikes.effects, which, 0), 1.0)


def is_pulse(before: float, value: float, after: float, usual: float) -> bool:
    """Whether a reading is far from both of its neighbours. `usual` is the variance of the input's moves."""
    rise, fall = value - before, value - after
    return usual > 0.0 and rise * fall > priors.INPUT_SPIKE**2 * usual and 0.5 < rise / fall < 2.0


_is_pulse = inlined(is_pulse)  # a dead time asks the same in Python


@inlined
def _stands_out(spikes: Spikes, which: int) -> bool:
    """Of the reading that is about to act."""
    inputs = spikes.inputs
    before, value = inputs.before[which], inputs.sample.inputs[which]
    is_known = inputs.counts[which] > priors.START and abs(value - before) > 2.0 * spikes.pulses[which]
    return is_known and _is_pulse(before, value, inputs.intake.values[which], usual_moves(inputs, which))


@kernel
def _judge_pulse(spikes: Spikes, which: int) -> None:
    inputs, members, effect = spikes.inputs, spikes.inputs.members, view_from(spikes.effects, which, 0)
    held, value = inputs.sample.inputs, inputs.sample.inputs[which]
    clear(effect, 1, inputs.system.states)
    log_odds = _misfit(spikes, effect, 1.0)
    held[which] = inputs.before[which]
    log_odds -= _misfit(spikes, effect, -1.0)
    if log_odds > priors.PROOF:
        spikes.refuted[which], spikes.refuted_for[which] = abs(value - held[which]), priors.SLOW_SENSOR
        mark(inputs.intake, which, Health.SPIKE.value)
        for i in range(members.weights.hypotheses):
            forget_trail(members.hypotheses[i], which)
    else:
        spikes.in_doubt[which] = log_odds > -priors.PROOF
        if not spikes.in_doubt[which]:
            spikes.pulses[which] = abs(value - held[which])
        held[which] = value


@kernel
def _misfit(spikes: Spikes, effect: Floats, sign: float) -> float:
    """Of this sample's continuous readings, as minus a log-likelihood. Adds the prediction to `effect`."""
    inputs, gate, probe, misfit = spikes.inputs, spikes.gate, spikes.inputs.probe, 0.0
    probe_inputs(inputs, leader(gate.weights))
    for i in range(inputs.system.states):
        probe.mean[i] = probe.mean[i] if probe.failed else probe.flow.mean[i]
        effect[i] += sign * probe.mean[i]
    if probe.failed:
        return math.inf
    linearise_sensors(probe, probe.mean)
    for sensor in range(inputs.system.sensors):
        error = inputs.intake.values[inputs.system.inputs + sensor] - expected_reading(probe, sensor)
        if not (inputs.system.sampled[sensor] or gate.sensors.excluded_for[sensor] or math.isnan(error)):
            misfit += 0.5 * error * error / gate.expected_variances[sensor]
    return misfit
