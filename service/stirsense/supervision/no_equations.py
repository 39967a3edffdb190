"""The quality of a unit that has only the lab's record and the tags."""

import math

from stirsense.lab.priors import ENOUGH
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats
from stirsense.supervision.blend import Target
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import CAUSE, HEADER, HOLDING, UNSEEN, Cause

# Lost tags matter if what they usually add is over these shares of the value's sd and of the results'.
_OF_BAND, _OF_SPREAD = 0.5, 0.1


@kernel
def qualify(step: Step, out: Floats) -> None:
    """Amends a row that has been published. Each target is the state of the same place."""
    lab, cause, unseen = step.readings.lab, Cause.NONE.value, 0
    size = lab.count + step.outputs.count
    for i in range(lab.count):
        target = lab.targets[i]
        if not target.count:
            out[step.far_at + i], unseen, cause = UNSEEN, unseen + 1, max(cause, Cause.CONVERGING.value)
            out[HEADER + i] = out[HEADER + size + i] = math.nan
        elif target.count < ENOUGH:
            out[step.far_at + i], cause = HOLDING, max(cause, Cause.CONVERGING.value)
        elif _misses_tags(step, target):
            cause = Cause.LOST_INPUT.value
    for i in range(lab.count, size if unseen else 0):
        out[HEADER + i] = out[HEADER + size + i] = math.nan
    out[CAUSE] = max(out[CAUSE], float(Cause.NO_INPUT.value if unseen == lab.count else cause))


@inlined
def _misses_tags(step: Step, target: Target) -> bool:
    effect = 0.0
    for i in range(target.feature_count):
        if step.intake.health[step.tags.channels[target.tags[i]]]:
            effect += abs(target.coefficients[i])
    return target.weight * effect > max(
        _OF_BAND * math.sqrt(target.variance), _OF_SPREAD * math.sqrt(target.spread)
    )
