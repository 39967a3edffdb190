"""When a start or a dose may have gone unseen, the states are opened up and the estimate is not good.

So far from the truth, a filter's own spread proves nothing: slopes taken at the wrong place make it sure of
states that it cannot see. So the possible error is traced through the model without any correction. It ends
only where the process washes it out, or where a sensor reads that one state and agrees with the estimate.
"""

import math
from collections.abc import Sequence

import numpy as np

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, names_in
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, view_from, zeros
from stirsense.numerics.belief import expected_reading, linearise_sensors
from stirsense.numerics.linalg import clear
from stirsense.numerics.sparse import propagate
from stirsense.supervision import priors
from stirsense.supervision.bank.members import inflate_states
from stirsense.supervision.channels.inputs import probe_inputs
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Cause, Health, Lapse


class Lapses(Struct):
    step: Step
    read: Ints  # (sensor): the only state that it measures, or -1
    lasting: int = saved()  # a Lapse
    is_final: int = saved()  # nothing in this run can mend it
    matters: int = saved()  # beside the published spread
    is_new: int  # it arose at this sample, after the prediction
    errors: Floats = saved("state", "state")  # the covariance of what it may have left
    sizes: Floats  # (state): by how much a new lapse may put it off
    slopes: Floats  # (state, state)
    scratch: Floats


def new_lapses(step: Step, model: ModelDefinition) -> Lapses:
    names = [each.name for each in model.states]
    read = [set(names).intersection(names_in(tree)) for tree in model.measured.values()]
    return Lapses(
        step=step,
        read=ints([names.index(min(each)) if len(each) == 1 else -1 for each in read]),
        sizes=zeros(len(names)),
        **{name: zeros(len(names), len(names)) for name in ("errors", "slopes", "scratch")},
    )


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


@inlined
def follows_a_gap(step: Step, span: float) -> bool:
    """Whether samples are missing, with no outage marked. A forecast has no readings, and so no gaps."""
    is_read = False
    for channel in range(step.intake.inputs, step.intake.inputs + step.intake.sensors):
        is_read |= not math.isnan(step.intake.values[channel])
    return (
        is_read
        and not step.outage
        and step.scales.counted > priors.KNOWN_PERIOD
        and span > priors.GAP * step.scales.period
    )


@kernel
def lose_track(lapses: Lapses, lapse: int) -> None:
    inflate_states(lapses.step.members, lapses.sizes, 1.0)
    for i in range(lapses.step.system.states):
        lapses.errors[i, i] += lapses.sizes[i] ** 2
    lapses.lasting, lapses.is_new = lapses.lasting if lapses.lasting else lapse, 1


@inlined
def close_lapse(lapses: Lapses) -> None:
    lapses.lasting = Lapse.NONE.value
    lapses.is_final = lapses.matters = 0
    clear(lapses.errors, lapses.step.system.states, lapses.step.system.states)


@kernel
def trace_errors(lapses: Lapses, slopes: Floats) -> None:
    """Through the states' part of a transition, or of an event's map."""
    n = lapses.step.system.states
    for i in range(n):
        for j in range(n):
            lapses.slopes[i, j] = slopes[i, j]
    propagate(lapses.step.posterior.sparsity, lapses.slopes, lapses.errors, lapses.scratch, n, n)


@inlined
def review_lapse(lapses: Lapses) -> None:
    """Once the posterior is made."""
    step, posterior, errors = lapses.step, lapses.step.posterior, lapses.errors
    if not lapses.lasting:
        return
    if step.sample.span > 0.0 and not lapses.is_new:
        probe_inputs(step.inputs, posterior)  # for the slopes at the posterior, where no one member may be
        if not step.inputs.probe.failed:
            trace_errors(lapses, step.inputs.probe.flow.transition)
    lapses.is_new = 0
    linearise_sensors(posterior, posterior.mean)
    for sensor in range(step.system.sensors):
        residual = step.sample.readings[sensor] - expected_reading(posterior, sensor)
        agrees = residual * residual < priors.AGREES**2 * step.system.sensor_variance[sensor]
        state = lapses.read[sensor]
        if agrees and state >= 0 and math.isnan(step.instruments.limits[sensor]):
            for i in range(step.system.states):
                errors[state, i] = errors[i, state] = 0.0
    # A spread that covers the error now may yet narrow wrongly, so the tracing goes on.
    is_gone, lapses.matters = not lapses.is_final, lapses.is_final
    for i in range(step.system.own_states):
        if not errors[i, i] <= (priors.WASHED_OUT * step.system.typical[i]) ** 2:
            is_gone = False
            lapses.matters |= not errors[i, i] <= priors.HARMLESS * posterior.covariance[i, i]
    if is_gone:
        close_lapse(lapses)
    elif lapses.matters:
        report(step, lapses.lasting, Cause.CONVERGING.value)


@inlined
def report(step: Step, lapse: int, cause: int) -> None:
    if cause >= step.doubt:
        step.notes[0], step.doubt = lapse, cause
