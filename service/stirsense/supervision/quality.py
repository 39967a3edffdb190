"""Why an estimate is not good. These functions change nothing."""

import math

from stirsense.native.compiler import inlined
from stirsense.supervision import priors
from stirsense.supervision.channels.intake import Intake
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Cause, Health


@inlined
def cause_of(step: Step, collapsed: bool, is_unexplained: bool) -> int:
    """Of a sample that was estimated. What its values themselves show is added as they are published."""
    intake, cause = step.intake, step.doubt
    if collapsed:
        return Cause.DIVERGED.value
    if is_unexplained or _is_grossly_wrong(step):
        cause = max(cause, Cause.UNEXPLAINED.value)
    for i in range(intake.inputs):
        if intake.health[i]:
            is_lost = math.isnan(intake.values[i])
            cause = max(cause, Cause.LOST_INPUT.value if is_lost else Cause.SUSPECT_SENSOR.value)
    if is_any_sensor_named(intake):
        cause = max(cause, Cause.SUSPECT_SENSOR.value)
    return max(cause, Cause.CONVERGING.value) if step.convergence.is_converging else cause


@inlined
def is_any_sensor_named(intake: Intake) -> bool:
    found = False
    for channel in range(intake.inputs, intake.inputs + intake.sensors):
        found |= intake.health[channel] not in (Health.OK.value, Health.OUT_OF_SERVICE.value)
    return found


@inlined
def _is_grossly_wrong(step: Step) -> bool:
    """A balance of a hidden state needs a correction as large as its terms, and no lab checks them."""
    system, posterior, lab, found = step.system, step.posterior, step.lab, False
    for i in range(lab.count):
        if lab.counts[lab.targets[i].sensor] and not lab.targets[i].is_read:
            return False
    for entry in range(system.state_entries if step.weights.hypotheses else 0):
        if step.floors.highest[system.rate_columns[entry]] == math.inf:
            row = system.rate_rows[entry]
            i = system.offsets + row
            least = abs(posterior.mean[i]) - 2.0 * math.sqrt(max(posterior.covariance[i, i], 0.0))
            found |= least > priors.GROSS * step.scales.terms[row]
    return found
