"""The quality of an estimate, and which sensor is named, from the weights and the plain checks."""

import math

from stirsense.native.compiler import inlined
from stirsense.native.struct import view_from
from stirsense.supervision import priors
from stirsense.supervision.events import probability
from stirsense.supervision.innovations import worst_misfit
from stirsense.supervision.readings import standing_health
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Cause, Health
from stirsense.supervision.weights import leader

_SUSPECT, _STILL_SUSPECT = 0.7, 0.3  # the probability of its fault at which a sensor is named, and stays so
_CONVERGING_SAMPLES = 5
_LONGEST_CONVERGENCE = 3000  # samples
_WORN_OFF = 1 / 9  # of the starting variance


@inlined
def cause_of_doubt(step: Step) -> int:
    system, readings = step.system, step.readings
    health, cause = view_from(step.intake.health, 0, system.inputs), Cause.NONE.value
    if _is_converging(step):
        cause = Cause.CONVERGING.value
    alarmed = step.weights.rivals > 0 and step.decisions.doubted_for > 0.0
    for sensor in range(system.sensors):
        if health[sensor] in (Health.OK.value, Health.SPIKE.value, Health.DISAGREES.value):
            health[sensor] = standing_health(readings, sensor)
        least = _STILL_SUSPECT if step.suspects[sensor] else _SUSPECT
        step.suspects[sensor] = alarmed and probability(step.events, sensor) > least
        if step.suspects[sensor] and not health[sensor]:
            health[sensor] = Health.DISAGREES.value
        if health[sensor] and health[sensor] != Health.OUT_OF_SERVICE.value:
            cause = Cause.SUSPECT_SENSOR.value
    # One fault pulls its neighbours off too, so only the worst is named, and none beside another suspect.
    worst = worst_misfit(readings.history, health)
    if worst >= 0 and cause != Cause.SUSPECT_SENSOR.value and not step.weights.rivals:
        health[worst] = Health.DISAGREES.value
    # The misfit is the host's, which stays on while a sudden change is tested, even if a rival fits better.
    is_best = step.weights.fits[step.weights.host] > -priors.PROOF
    return Cause.UNEXPLAINED.value if (worst >= 0 and is_best) or _is_grossly_wrong(step) else cause


@inlined
def _is_grossly_wrong(step: Step) -> bool:
    """A balance of a hidden state needs a correction as large as its terms, and no lab has had a say."""
    system, posterior, scales, found = step.system, step.posterior, step.scales, False
    for entry in range(system.state_entries if step.weights.rivals and not step.weights.results else 0):
        if scales.highest_floors[system.rate_columns[entry]] == math.inf:
            row = system.rate_rows[entry]
            i = system.offsets + row
            least = abs(posterior.mean[i]) - 2.0 * math.sqrt(max(posterior.covariance[i, i], 0.0))
            found |= least > priors.GROSS * scales.terms[row]
    return found


@inlined
def converge_again(step: Step, reopened: float) -> None:
    """`reopened` is the share of their starting variance that the states were given back."""
    step.resuming_for = _CONVERGING_SAMPLES
    step.settled_samples = 0 if reopened > _WORN_OFF else step.settled_samples
    for sensor in range(step.system.sensors):
        step.readings.agreed[sensor] = 0.0


@inlined
def _is_converging(step: Step) -> bool:
    """For a few samples. If the plant is found far from an assumed start, until that guess has worn off."""
    system, belief, wide = step.system, leader(step.weights), False
    step.settled_samples += 1
    early = step.settled_samples <= _CONVERGING_SAMPLES
    for i in range(system.states):
        if step.assumed[i]:
            wide |= belief.covariance[i, i] > _WORN_OFF * system.initial_variance[i]
            if early and (belief.mean[i] - system.initial[i]) ** 2 > system.initial_variance[i] / 4.0:
                step.misplaced_for = _LONGEST_CONVERGENCE
    step.misplaced_for = max(step.misplaced_for - 1, 0) if wide else 0
    is_resuming, step.resuming_for = step.resuming_for > 0, max(step.resuming_for - 1, 0)
    return early or is_resuming or step.misplaced_for > 0
