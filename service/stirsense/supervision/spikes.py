"""An input acts over the span after its reading, so the next reading is known by then, and shows a spike.

It may have been a real slug. The sensors say which, and where they cannot, the spread covers both.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.inputs import probe_inputs
from stirsense.supervision.state import Step


@inlined
def stands_out(step: Step, which: int) -> bool:
    """Whether the reading that is about to act is far from both of its neighbours."""
    inputs, value = step.inputs, step.sample.inputs[which]
    rise, fall = value - inputs.before[which], value - step.intake.values[which]
    usual = max(inputs.variances[which], (0.01 * inputs.means[which]) ** 2)
    is_known = inputs.counts[which] > priors.START and usual > 0.0
    return is_known and rise * fall > priors.INPUT_SPIKE**2 * usual and 0.5 < rise / fall < 2.0


@kernel
def odds_of_spike(step: Step, lead: Belief, which: int) -> float:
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
