"""One sample through the whole bank: predict, judge the readings, correct, weigh, combine."""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Floats, view_from
from stirsense.numerics.belief import linearise_sensors
from stirsense.numerics.linalg import copy
from stirsense.supervision import priors
from stirsense.supervision.blend import NOTHING, RESULTS, RUN_REVIEW
from stirsense.supervision.censoring import correct_with_limits
from stirsense.supervision.decisions import decide
from stirsense.supervision.events import forget, test_changes
from stirsense.supervision.inputs import hold_input, probe_inputs, release_input, widen
from stirsense.supervision.instruments import name_overdue, prepare_readings
from stirsense.supervision.intake import drop_frozen_inputs, take_in
from stirsense.supervision.members import (
    correct_members,
    predict_members,
    prepare_rivals,
    restart_all,
    restart_seen,
    restart_stragglers,
    select_any_active,
)
from stirsense.supervision.no_equations import qualify
from stirsense.supervision.posterior import allow_for_changes, allow_for_flaws, find_floors, mix_members
from stirsense.supervision.publish import publish
from stirsense.supervision.quality import cause_of_doubt, converge_again
from stirsense.supervision.readings import judge
from stirsense.supervision.restarts import reopen
from stirsense.supervision.rivals import hold_unseen_constants, trail_input
from stirsense.supervision.scales import gauge
from stirsense.supervision.selection import select
from stirsense.supervision.spikes import settle_input
from stirsense.supervision.stacking import note_jumps, stack
from stirsense.supervision.state import Step, run_time_at
from stirsense.supervision.tags import follow_tags
from stirsense.supervision.verdicts import CAUSE, OUTAGE, READINGS, SEQUENCE, TIME, Cause, Health
from stirsense.supervision.weights import chance_of_flaw, choose_host, leader, score_sample, weigh


def run(step: Step) -> None:
    """Returns early while `lab/` has something to do. The next call then goes on with that sample."""
    lab = step.readings.lab
    while step.row < step.sample_count:
        row = view_from(step.samples, step.row, 0)
        out = view_from(step.estimates, step.row * step.keep_all, 0)
        resumed, lab.due = lab.due, NOTHING
        if resumed == NOTHING:
            _open_sample(step, row)
        if lab.due == RUN_REVIEW:
            return
        if resumed != RESULTS:
            _take_sample(step, row, out)
        if lab.due == RESULTS:
            note_jumps(lab, step.posterior)
            return
        if step.is_combined:
            stack(lab, step.posterior, step.readings.left_out)
        if step.measure_outputs:
            call(step.measure_outputs, step)
        publish(step, out)
        if lab.lacks_equations:
            qualify(step, out)
        step.row += 1
    step.row = 0


@inlined
def _open_sample(step: Step, row: Floats) -> None:
    take_in(step.intake, view_from(row, 0, READINGS))
    if step.screening and not step.inputs.are_assumed:
        # Without equations nothing else could show that a tag is frozen.
        is_doubted = step.is_contradicted + step.readings.lab.lacks_equations > 0
        drop_frozen_inputs(step.intake, view_from(row, 0, READINGS), is_doubted)
    # A restart that has lost no sample is no outage.
    step.outage = row[OUTAGE] > 1.5 * step.system.period * step.seconds_per_time_unit
    if step.runs:
        call(step.watch_runs, step.runs)
    elif not step.started or math.isnan(step.began):
        step.began = step.time if step.started else row[TIME]


@inlined
def _take_sample(step: Step, row: Floats, out: Floats) -> None:
    cause = step.halted if step.halted else _estimate(step, row, step.outage > 0)
    step.time, step.is_combined = row[TIME], not step.halted and cause != Cause.NO_INPUT.value
    out[TIME], out[SEQUENCE], out[CAUSE] = row[TIME], row[SEQUENCE], cause


@inlined
def _estimate(step: Step, row: Floats, outage: bool) -> int:
    """Returns the Cause."""
    step.sample.span = (row[TIME] - step.time) / step.seconds_per_time_unit if step.started else 0.0
    step.sample.run_time = run_time_at(step, step.time if step.started else row[TIME])
    _predict(step, outage)
    step.sample.run_time = run_time_at(step, row[TIME])
    cause = _take_inputs(step)
    if cause != Cause.NO_INPUT.value:
        step.started = 1
        collapsed = not select_any_active(step.selection)
        if collapsed:
            # The readings may yet put the states where the model can be computed.
            restart_all(step)
        if collapsed or outage:
            converge_again(step, 1.0 if collapsed else _erased(step))
        if step.doses:
            call(step.take_doses, step.doses)
        _correct(step, view_from(row, 0, READINGS + step.intake.channels))
        if not select_any_active(step.selection):
            collapsed = True
            restart_all(step)
        _combine(step, collapsed)
        if step.runs:
            call(step.review_runs, step.runs)
        cause = Cause.DIVERGED.value if collapsed else max(cause, cause_of_doubt(step), step.doubt)
        if name_overdue(step.instruments, step.intake, step.sample.span):
            cause = max(cause, Cause.SUSPECT_SENSOR.value)
    return cause


@inlined
def _predict(step: Step, outage: bool) -> None:
    """With the inputs of the sample before. Those that are lost are held, and widen every belief."""
    inputs, any_lost = step.inputs, False
    inputs.is_slug_in_doubt = 0
    if step.started and not step.scales.counted:  # after an upgrade or an edit
        gauge(step.scales, leader(step.weights), 0.0)
    for which in range(step.system.inputs):
        any_lost |= _is_lost(step, which, outage)
        if step.intake.arrivals[which] == 1.0 and not math.isnan(step.intake.values[which]):
            step.sample.inputs[which] = step.intake.values[which]  # an edit brought it: there is none before
        if inputs.is_new[which]:
            settle_input(step, which)
    if step.sample.span > 0.0 and step.system.inputs and (any_lost or step.weights.rivals):
        probe_inputs(inputs, leader(step.weights))
    if step.started:
        prepare_rivals(step)
    predict_members(step)
    for which in range(step.system.inputs if step.sample.span > 0.0 else 0):
        if _is_lost(step, which, outage):
            _widen_all(step, inputs.column, hold_input(inputs, which, step.sample.span / step.scales.period))
    if inputs.is_slug_in_doubt:
        _widen_all(step, inputs.slug, 1.0)
    for member in range(step.weights.members if outage else 0):
        reopen(step.selection.beliefs[member], _erased(step))
    for sensor in range(step.system.sensors):
        step.readings.lab.ages[sensor] += step.sample.span


@inlined
def _erased(step: Step) -> float:
    """The share of their starting variance that an outage as long as the span gives back to the states."""
    settling = step.scales.settling * step.scales.period
    return min(step.sample.span / (priors.OUTAGE_THAT_ERASES * settling), 1.0) ** 2


@inlined
def _is_lost(step: Step, which: int, outage: bool) -> bool:
    is_unread = step.intake.health[which] not in (Health.OK.value, Health.SPIKE.value)
    return outage or is_unread or step.inputs.unknown_for[which] > 0.0


@kernel
def _widen_all(step: Step, effect: Floats, variance: float) -> None:
    for member in range(step.weights.members if variance else 0):
        widen(step.selection.beliefs[member], effect, variance)
        step.selection.beliefs[member].restarted = 1


@inlined
def _take_inputs(step: Step) -> int:
    intake, cause = step.intake, Cause.NONE.value
    for i in range(step.system.inputs):
        change, step.inputs.is_new[i] = 0.0, not math.isnan(intake.values[i])
        if step.inputs.is_new[i]:
            change, step.sample.inputs[i] = intake.values[i] - step.sample.inputs[i], intake.values[i]
            change = change if intake.arrivals[i] > 1.0 else 0.0
            step.inputs.before[i] = intake.values[i] - change
            if step.inputs.unknown_for[i]:
                release_input(step.inputs, i)
                _widen_all(step, step.inputs.column, change * change)
        elif intake.arrivals[i] == 0.0:
            intake.health[i] = max(intake.health[i], Health.MISSING.value)
            cause = Cause.NO_INPUT.value
        elif intake.health[i]:
            cause = max(cause, Cause.LOST_INPUT.value)
        if intake.health[i] == Health.SPIKE.value:
            cause = max(cause, Cause.SUSPECT_SENSOR.value)
        for rival in range(step.weights.rivals):
            trail_input(step.rivals[rival], i, change, step.sample.span / step.scales.period)
    return cause


@inlined
def _correct(step: Step, confirmed: Floats) -> None:
    system, weights = step.system, step.weights
    for sensor in range(system.sensors):
        step.sample.readings[sensor] = step.intake.values[system.inputs + sensor]
    if step.screening or step.scales.counted < 2.0:
        gauge(step.scales, leader(weights), 0.0 if step.outage else step.sample.span)
    instruments, is_limit = step.instruments, view_from(confirmed, 0, step.instruments.sampled)
    any_limit = instruments.any_special > 0 and prepare_readings(instruments, weights, is_limit)
    step.readings.has_doubtful_result = 0
    if step.screening:
        prepare_rivals(step)
        linearise_sensors(leader(weights), leader(weights).mean)
        health = view_from(step.intake.health, 0, system.inputs)
        judge(step.readings, 0, confirmed, health)
        if step.tags.rows:
            follow_tags(
                step.tags, step.intake, step.sample.readings, step.sample.span * step.seconds_per_time_unit
            )
        if instruments.sampled:
            judge(step.readings, 1, confirmed, health)
    for i in range(weights.rivals):
        copy(step.rivals[i].belief.mean, step.rivals[i].before, 1, system.size)
    if any_limit:
        correct_with_limits(step)
    else:
        correct_members(step)
    for i in range(weights.rivals):
        hold_unseen_constants(step.rivals[i])


@inlined
def _combine(step: Step, collapsed: bool) -> None:
    weights, posterior = step.weights, step.posterior
    select(step.selection)
    held = weights.host == priors.DECLARED
    if weights.rivals:
        host = step.rivals[weights.host]
        test_changes(step.events, host.belief, step.transition, host.bias_memory)
        score_sample(weights, step.events.evidence)
        if choose_host(weights, step.events.evidence) or collapsed or not math.isfinite(step.events.evidence):
            forget(step.events, host.belief)
    if step.screening:
        decide(step.decisions, leader(weights))
    if step.decisions.has_restarted:
        restart_seen(step)
        converge_again(step, 1.0)
    is_refuted = (held and weights.host != priors.DECLARED) or step.decisions.doubted_for > 3.0
    step.is_contradicted = is_refuted or step.readings.has_doubtful_result > 0
    weigh(weights, step.events.evidence if weights.rivals else 0.0)
    mix_members(posterior, weights)
    restart_stragglers(step, leader(weights))
    if not collapsed:
        step.collapses = 0
        for i in range(step.system.states):
            step.last_mean[i] = posterior.mean[i]
        if not step.decisions.doubted_for:
            copy(posterior.mean, step.decisions.calm_mean, 1, step.system.size)
    if weights.rivals:
        allow_for_changes(posterior, step.events)
        find_floors(step.scales, posterior, step.readings.lab, chance_of_flaw(weights, step.events.evidence))
        allow_for_flaws(posterior, step.scales, step.readings.lab)
