"""Names the sensors that are in doubt, once a sample's decisions are made."""

from stirsense.native.compiler import inlined
from stirsense.native.struct import view_from
from stirsense.supervision import priors
from stirsense.supervision.changes.glr import probability
from stirsense.supervision.channels.innovations import worst_misfit
from stirsense.supervision.channels.intake import mark
from stirsense.supervision.channels.sensors import health_of, suspect
from stirsense.supervision.quality import is_any_sensor_named
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Health


@inlined
def name_sensors(step: Step) -> bool:
    """Returns whether the readings of one that is not named fit no explanation."""
    intake, first, weights = step.intake, step.system.inputs, step.weights
    alarmed = weights.hypotheses > 0 and step.decisions.doubted_for > 0.0
    for sensor in range(step.system.sensors):
        if intake.health[first + sensor] in (Health.OK.value, Health.SPIKE.value, Health.DISAGREES.value):
            mark(intake, first + sensor, health_of(step.sensors, sensor))
        is_suspect = suspect(step.sensors, sensor, probability(step.changes, sensor) if alarmed else 0.0)
        if is_suspect and not intake.health[first + sensor]:
            mark(intake, first + sensor, Health.DISAGREES.value)
    # One fault pulls its neighbours off too, so only the worst is named, and none beside another suspect.
    worst = worst_misfit(step.gate.history, view_from(intake.health, 0, first))
    if worst >= 0 and not weights.hypotheses and not is_any_sensor_named(intake):
        mark(intake, first + worst, Health.DISAGREES.value)
    # The reference filter stays on while a change is tested, even if another fits better.
    return worst >= 0 and weights.fits[weights.reference] > -priors.PROOF
