"""An input acts over the span after its reading, so the next reading is known by then, and shows a spike.

It may have been a real slug. The sensors say which, and where they cannot, the spread covers both.
Slugs of that size are usual from then on.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.numerics.linalg import copy
from stirsense.supervision import priors
from stirsense.supervision.inputs import learn_input, probe_inputs, usual_moves
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Health
from stirsense.supervision.weights import leader

_SLOW_SENSOR = 10.0  # samples


@inlined
def settle_input(step: Step, which: int) -> None:
    """Before its last reading acts. Where that is in doubt, its effect is left in `inputs.slug`."""
    inputs, values = step.inputs, step.sample.inputs
    if step.decisions.doubted_for and inputs.refuted_for[which] > 0.0:
        inputs.slugs[which] = inputs.refuted[which]
    inputs.refuted_for[which] = max(inputs.refuted_for[which] - 1.0, 0.0)
    if step.screening and step.sample.span > 0.0 and _stands_out(step, which):
        odds, size = (
            _odds_of_spike(step, leader(step.weights), which),
            abs(values[which] - inputs.before[which]),
        )
        if odds > priors.PROOF:
            inputs.refuted[which], inputs.refuted_for[which] = size, _SLOW_SENSOR
            values[which], step.intake.health[which] = inputs.before[which], Health.SPIKE.value
            for rival in range(step.weights.rivals):
                step.rivals[rival].belief.trails[which] = 0.0
        else:
            inputs.slugs[which], inputs.is_slug_in_doubt = size, odds > -priors.PROOF
            copy(inputs.column, inputs.slug, 1, step.system.states)
    learn_input(inputs, which, values[which], values[which] - inputs.before[which])


@inlined
def _stands_out(step: Step, which: int) -> bool:
    """Whether the reading that is about to act is far from both of its neighbours."""
    inputs, value = step.inputs, step.sample.inputs[which]
    rise, fall = value - inputs.before[which], value - step.intake.values[which]
    usual = usual_moves(inputs, which)
    is_known = inputs.counts[which] > priors.START and usual > 0.0 and abs(rise) > 2.0 * inputs.slugs[which]
    return is_known and rise * fall > priors.INPUT_SPIKE**2 * usual and 0.5 < rise / fall < 2.0


@kernel
def _odds_of_spike(step: Step, lead: Belief, which: int) -> float:
    """Against a real slug. Leaves in `inputs.column` how far that would move the states."""
    inputs, states, value = step.inputs, step.system.states, step.sample.inputs[which]
    odds = _misfit(step, lead)
    for i in range(states):
        inputs.column[i] = inputs.probe.mean[i]
    step.sample.inputs[which] = inputs.before[which]
    odds -= _misfit(step, lead)
    for i in range(states):
        inputs.column[i] -= inputs.probe.mean[i]
    step.sample.inputs[which] = value
    return odds


@kernel
def _misfit(step: Step, lead: Belief) -> float:
    """Of this sample's continuous readings, as minus a log-likelihood. The probe ends at the prediction."""
    probe, misfit = step.inputs.probe, 0.0
    probe_inputs(step.inputs, lead)
    if probe.failed:
        return math.inf
    for i in range(step.system.states):
        probe.mean[i] = probe.flow.mean[i]
    linearise_sensors(probe, probe.mean)
    for sensor in range(step.system.sensors):
        error = step.intake.values[step.system.inputs + sensor] - expected_reading(probe, sensor)
        if not (step.system.sampled[sensor] or step.readings.left_out[sensor] or math.isnan(error)):
            misfit += 0.5 * error * error / step.readings.expected_variances[sensor]
    return misfit
