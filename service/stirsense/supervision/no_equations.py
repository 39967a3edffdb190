"""The quality of a unit that has only the lab's record and the tags."""

import math

from stirsense.lab.priors import ENOUGH, FARTHEST, NOVELTY
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats
from stirsense.supervision import priors
from stirsense.supervision.stacking.blend import Target, standardised
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import CAUSE, HEADER, HOLDING, NOVEL, UNSEEN, Cause


@kernel
def qualify(step: Step, out: Floats) -> None:
    """Amends a row that has been published. Each target is the state of the same place."""
    lab, cause, unseen = step.lab, Cause.NONE.value, 0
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
        elif _is_novel(step, target):
            out[step.far_at + i], cause = NOVEL, max(cause, Cause.CONVERGING.value)
    for i in range(lab.count, size if unseen else 0):
        out[HEADER + i] = out[HEADER + size + i] = math.nan
    out[CAUSE] = max(out[CAUSE], float(Cause.NO_INPUT.value if unseen == lab.count else cause))


@inlined
def _is_novel(step: Step, target: Target) -> bool:
    """A tag that has hardly moved shows no effect, so its small coefficient proves nothing."""
    found = False
    for i in range(target.feature_count):
        found |= abs(standardised(step.tags, target, i)) > FARTHEST + NOVELTY
    return found


@inlined
def _misses_tags(step: Step, target: Target) -> bool:
    effect = 0.0
    for i in range(target.feature_count):
        if step.intake.health[step.tags.channels[target.tags[i]]]:
            effect += abs(target.coefficients[i])
    return target.weight * effect > max(
        priors.LOST_OF_BAND * math.sqrt(target.variance), priors.LOST_OF_SPREAD * math.sqrt(target.spread)
    )
