"""When a start or a dose may have gone unseen, the states are opened up and the estimate is not good.

It is good again once the readings, or time, have taken most of that doubt away.
"""

import math
from collections.abc import Sequence

import numpy as np

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, names_in
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, floats, view_from, zeros
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Cause, Health, Lapse

_MENDED = 1 / 9  # of the variance that was added


class Lapses(Struct):
    step: Step
    lasting: Saved[int]  # a Lapse
    wanted: Saved[Floats]  # (state): the variance under which it is known again
    sizes: Floats  # (state): by how much it may be off


def new_lapses(step: Step) -> Lapses:
    states = step.system.states
    return Lapses(step=step, wanted=floats([math.inf] * states), sizes=zeros(states))


def inputs_used(model: ModelDefinition, trees: Sequence[Node]) -> Floats:
    """(tree, measured input): 1 where the one depends on the other."""
    used = [[name in names for name in model.inputs] for names in map(set, map(names_in, trees))]
    return floats(np.reshape(used, (len(trees), len(model.inputs))))


@inlined
def is_blind(step: Step, used: Floats, tree: int) -> bool:
    """Whether an input that it depends on is lost."""
    row, blind = view_from(used, tree, 0), False
    for i in range(step.system.inputs):
        blind |= row[i] > 0.0 and step.intake.health[i] != Health.OK.value
    return blind


@kernel
def open_up(lapses: Lapses, share: float) -> None:
    """Adds this share of the squared `sizes` to every member's variances."""
    step = lapses.step
    for member in range(step.weights.members):
        belief = step.selection.beliefs[member]
        for i in range(step.system.states):
            belief.covariance[i, i] += share * lapses.sizes[i] ** 2
        belief.restarted = 1


@kernel
def lose_track(lapses: Lapses, lapse: int) -> None:
    open_up(lapses, 1.0)
    for i in range(lapses.step.own_states):
        if lapses.sizes[i] > 0.0:
            lapses.wanted[i] = min(lapses.wanted[i], _MENDED * lapses.sizes[i] ** 2)
    lapses.lasting = lapses.lasting if lapses.lasting else lapse
    report(lapses.step, lapses.lasting, Cause.CONVERGING.value)


@inlined
def close_lapse(lapses: Lapses) -> None:
    lapses.lasting = Lapse.NONE.value
    for i in range(lapses.step.system.states):
        lapses.wanted[i] = math.inf


@inlined
def review_lapse(lapses: Lapses) -> None:
    """By the posterior of the sample before."""
    step, mended = lapses.step, True
    for i in range(step.system.states):
        mended &= step.posterior.covariance[i, i] < lapses.wanted[i]
    if mended:
        close_lapse(lapses)
    else:
        report(step, lapses.lasting, Cause.CONVERGING.value)


@inlined
def report(step: Step, lapse: int, cause: int) -> None:
    if cause >= step.doubt:
        step.notes[0], step.doubt = lapse, cause
