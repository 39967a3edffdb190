"""One sample through the whole bank:

channels -> predict -> gate -> correct -> change test -> mixture -> quality -> lab blend -> one row
"""

import math

from stirsense.native.compiler import call, inlined
from stirsense.native.struct import Floats, view_from
from stirsense.supervision import priors
from stirsense.supervision.adaptation import adapt, end_long_exclusions, note_calm
from stirsense.supervision.bank.beliefs import reopen
from stirsense.supervision.bank.members import (
    keep_up,
    predict_members,
    prepare_hypotheses,
    restart_if_collapsed,
)
from stirsense.supervision.bank.mixture import mix_members
from stirsense.supervision.bank.selection import select
from stirsense.supervision.bank.weights import chance_of_flaw, choose_reference, leader, score_sample, weigh
from stirsense.supervision.changes.decisions import UNDECIDED, decide
from stirsense.supervision.changes.effect import allow_for_changes
from stirsense.supervision.changes.glr import forget, test_changes
from stirsense.supervision.channels.censoring import correct_members
from stirsense.supervision.channels.inputs import allow_for_inputs, find_effects, take_inputs
from stirsense.supervision.channels.instruments import name_overdue, prepare_readings
from stirsense.supervision.channels.intake import drop_frozen_inputs, lacks_an_input, take_in
from stirsense.supervision.channels.sensors import forget_agreement
from stirsense.supervision.channels.spikes import allow_for_spikes, settle_inputs
from stirsense.supervision.convergence import converge_again, follow_convergence
from stirsense.supervision.diagnosis import name_sensors
from stirsense.supervision.no_equations import qualify
from stirsense.supervision.publish import publish
from stirsense.supervision.quality import cause_of
from stirsense.supervision.scales import gauge
from stirsense.supervision.screening import screen_readings
from stirsense.supervision.stacking.blend import NOTHING, RESULTS, RUN_REVIEW, age_results, resume
from stirsense.supervision.stacking.floors import allow_for_flaws, find_floors
from stirsense.supervision.stacking.posterior import note_jumps, stack
from stirsense.supervision.state import Step, run_time_at
from stirsense.supervision.verdicts import CAUSE, OUTAGE, READINGS, SEQUENCE, TIME, Cause


def run(step: Step) -> None:
    """Returns early while `lab/` has something to do. The next call then goes on with that sample."""
    lab = step.lab
    while step.row < step.sample_count:
        row = view_from(step.samples, step.row, 0)
        out = view_from(step.estimates, step.row * step.keep_all, 0)
        resumed = resume(lab)
        if resumed == NOTHING:
            _read_channels(step, row)
        if lab.due == RUN_REVIEW:
            return
        if resumed != RESULTS:
            cause = step.halted if step.halted else _estimate(step, row)
            step.time, step.is_combined = row[TIME], not step.halted and cause != Cause.NO_INPUT.value
            out[TIME], out[SEQUENCE], out[CAUSE] = row[TIME], row[SEQUENCE], cause
        if lab.due == RESULTS:
            note_jumps(lab, step.posterior)
            return
        if step.is_combined:
            stack(lab, step.posterior, step.sensors.excluded_for)
        if step.measure_outputs:
            call(step.measure_outputs, step)
        publish(step, out)
        if lab.lacks_equations:
            qualify(step, out)
        step.row += 1
    step.row = 0


@inlined
def _read_channels(step: Step, row: Floats) -> None:
    take_in(step.intake, view_from(row, 0, READINGS))
    if step.screening and not step.assumes_inputs:
        # Without equations nothing else could show that a tag is frozen.
        is_doubted = step.is_contradicted + step.lab.lacks_equations > 0
        drop_frozen_inputs(step.intake, view_from(row, 0, READINGS), is_doubted)
    step.outage = row[OUTAGE] > priors.SHORTEST_OUTAGE * step.system.period * step.seconds_per_time_unit
    if step.runs:
        call(step.watch_runs, step.runs)
    elif not step.started or math.isnan(step.began):
        step.began = step.time if step.started else row[TIME]


@inlined
def _estimate(step: Step, row: Floats) -> int:
    """Returns the Cause."""
    step.sample.span = (row[TIME] - step.time) / step.seconds_per_time_unit if step.started else 0.0
    step.sample.run_time = run_time_at(step, step.time if step.started else row[TIME])
    _predict(step)
    step.sample.run_time = run_time_at(step, row[TIME])
    take_inputs(step.inputs)
    if lacks_an_input(step.intake):
        return Cause.NO_INPUT.value
    step.started = 1
    # The readings may yet put the states where the model can be computed.
    collapsed = restart_if_collapsed(step.members)
    if collapsed or step.outage:
        _converge_again(step, 1.0 if collapsed else _erased(step))
    if step.events:
        call(step.take_events, step.events)
    _correct(step, view_from(row, 0, READINGS + step.intake.channels))
    collapsed |= restart_if_collapsed(step.members)
    select(step.selection)
    _test_for_changes(step, collapsed)
    _mix(step, collapsed)
    if step.runs:
        call(step.review_runs, step.runs)
    is_unexplained = not collapsed and name_sensors(step)
    if not collapsed:
        follow_convergence(step.convergence, leader(step.weights))
    name_overdue(step.instruments, step.intake, step.sample.span)
    return cause_of(step, collapsed, is_unexplained)


@inlined
def _predict(step: Step) -> None:
    """With the inputs of the sample before."""
    members, outage = step.members, step.outage > 0
    if step.started and not step.scales.counted:  # after an upgrade or an edit
        gauge(step.scales, leader(step.weights), 0.0)
    settle_inputs(step.spikes, step.screening > 0, step.decisions.doubted_for > 0.0)
    find_effects(step.inputs, outage)
    if step.started:
        prepare_hypotheses(members, step.gate.history.roughness)
    predict_members(members, step.sample.span, step.sensors.creeps)
    allow_for_inputs(step.inputs, outage)
    allow_for_spikes(step.spikes)
    for member in range(members.count if outage else 0):
        reopen(members.beliefs[member], _erased(step))
    age_results(step.lab, step.sample.span)


@inlined
def _correct(step: Step, confirmed: Floats) -> None:
    """`confirmed` is by sampled sensor. Whether each result is only a limit follows it."""
    if step.screening or step.scales.counted < 2.0:
        gauge(step.scales, leader(step.weights), 0.0 if step.outage else step.sample.span)
    is_limit = view_from(confirmed, 0, step.instruments.sampled)
    any_limit = prepare_readings(step.instruments, step.intake, step.weights, is_limit)
    if step.screening:
        prepare_hypotheses(step.members, step.gate.history.roughness)
        screen_readings(step, confirmed)
    correct_members(step.members, step.instruments, any_limit)


@inlined
def _test_for_changes(step: Step, collapsed: bool) -> None:
    weights, changes, had_held = step.weights, step.changes, step.weights.reference == priors.DECLARED
    if weights.hypotheses:
        reference = step.members.hypotheses[weights.reference]
        test_changes(changes, reference.belief, step.members.transition, reference.bias_memory)
        score_sample(weights, changes.evidence)
        if choose_reference(weights, changes.evidence) or collapsed or not math.isfinite(changes.evidence):
            forget(changes, reference.belief)
        end_long_exclusions(step.adaptation)
    if step.screening:
        verdict, column = decide(step.decisions)
        if verdict != UNDECIDED and adapt(step.adaptation, verdict, column):
            _converge_again(step, 1.0)
    is_refuted = had_held and weights.reference != priors.DECLARED
    is_doubted = step.decisions.doubted_for > priors.LONGEST_SPIKE or step.gate.has_doubtful_result > 0
    step.is_contradicted = is_refuted or is_doubted


@inlined
def _mix(step: Step, collapsed: bool) -> None:
    weights, posterior = step.weights, step.posterior
    evidence = step.changes.evidence if weights.hypotheses else 0.0
    weigh(weights, evidence)
    mix_members(posterior, weights)
    keep_up(step.members, posterior, collapsed)
    if not (collapsed or step.decisions.doubted_for):
        note_calm(step.adaptation, posterior)
    if weights.hypotheses:
        allow_for_changes(step.adaptation.effect, posterior.covariance)
        find_floors(step.floors, posterior, chance_of_flaw(weights, evidence), step.inputs.from_noise)
        allow_for_flaws(step.floors, posterior)


@inlined
def _erased(step: Step) -> float:
    """The share of their starting variance that an outage as long as the span gives back to the states."""
    settling = step.scales.settling * step.scales.period
    return min(step.sample.span / (priors.OUTAGE_THAT_ERASES * settling), 1.0) ** 2


@inlined
def _converge_again(step: Step, reopened: float) -> None:
    converge_again(step.convergence, reopened)
    forget_agreement(step.sensors)
