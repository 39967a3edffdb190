"""One sample through the whole bank."""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Floats, Ints, view_from
from stirsense.numerics.belief import Belief, linearise_sensors
from stirsense.supervision.intake import take_in
from stirsense.supervision.publish import publish
from stirsense.supervision.recovery import (
    act_on_changes,
    allow_for_moved_inputs,
    allow_for_outage,
    doubt_leaps,
    note_held_rates,
    restart_all,
)
from stirsense.supervision.repair import is_sound, open_up, restart_from
from stirsense.supervision.sceptic import predict_sceptic
from stirsense.supervision.screen import is_in_use, screen_readings
from stirsense.supervision.state import Step, learner_of
from stirsense.supervision.supervisor import Supervisor, is_active, is_hopeless, select
from stirsense.supervision.verdicts import (
    CAUSE,
    OUTAGE,
    READINGS,
    SEQUENCE,
    TIME,
    Cause,
    Health,
    Standing,
)

_CONVERGING_SAMPLES = 5
_LONGEST_CONVERGENCE = 1800.0  # seconds
_LONGEST_REST = 256  # samples


def run(step: Step) -> None:
    for row in range(step.sample_count):
        _take_sample(step, view_from(step.samples, row, 0), view_from(step.estimates, row * step.keep_all, 0))


@inlined
def _take_sample(step: Step, row: Floats, out: Floats) -> None:
    system, sample, intake, supervisor = step.system, step.sample, step.intake, step.supervisor
    take_in(intake, view_from(row, 0, READINGS))
    sample.span = (row[TIME] - step.time) / step.seconds_per_time_unit if step.started else 0.0
    step.time = row[TIME]
    for i in range(supervisor.count):
        belief = supervisor.beliefs[i]
        belief.failed, belief.log_likelihood = 0, 0.0
        supervisor.standing[i] = Standing.FAILED.value if step.rest[i] else Standing.ACTIVE.value
    if sample.span > 0.0:
        _each_observer(step, step.predicts)
        if step.doubting:
            predict_sceptic(step.sceptic, sample.span)
            step.doubting = is_sound(step.sceptic)
    if row[OUTAGE] > 0.0:
        allow_for_outage(step, row[OUTAGE])

    if step.blind_span > 0.0:
        note_held_rates(step)
    cause = _take_inputs(step)
    if cause == Cause.LOST_INPUT.value:
        step.blind_span += sample.span
    elif step.blind_span > 0.0:
        allow_for_moved_inputs(step)
    if cause != Cause.NO_INPUT.value:
        step.started = 1
        for sensor in range(system.sensors):
            sample.readings[sensor] = intake.values[system.inputs + sensor]
        if step.screen.enabled and _select_any_active(supervisor):
            _screen(step)
        _each_observer(step, step.corrects)
        cause = max(cause, _conclude(step))
    out[TIME], out[SEQUENCE], out[CAUSE] = row[TIME], row[SEQUENCE], cause
    publish(step, out)


@kernel
def _each_observer(step: Step, verbs: Ints) -> None:
    supervisor = step.supervisor
    for i in range(supervisor.count):
        if supervisor.standing[i] == Standing.FAILED.value:
            continue
        call(verbs[i], step.structs[i])
        if supervisor.beliefs[i].unsuited:
            supervisor.standing[i] = Standing.UNSUITED.value
        elif is_sound(supervisor.beliefs[i]):
            supervisor.standing[i] = Standing.ACTIVE.value
        else:
            # One that keeps failing sits out ever longer, so that it does not cost the others time.
            supervisor.standing[i] = Standing.FAILED.value
            step.failures[i] += 1.0
            step.backoff[i] = min(2.0 * step.backoff[i] + 1.0, _LONGEST_REST)
            step.rest[i] = math.floor(step.backoff[i])


@inlined
def _take_inputs(step: Step) -> int:
    intake, cause = step.intake, Cause.NONE.value
    for i in range(step.system.inputs):
        if not math.isnan(intake.values[i]):
            step.sample.inputs[i] = intake.values[i]
        elif intake.arrivals[i] == 0.0:
            intake.health[i] = max(intake.health[i], Health.MISSING.value)
            cause = Cause.NO_INPUT.value
        elif intake.health[i]:
            cause = max(cause, Cause.LOST_INPUT.value)
    return cause


@kernel
def _select_any_active(supervisor: Supervisor) -> bool:
    for i in range(supervisor.count):
        if is_active(supervisor, i) and not is_active(supervisor, supervisor.selected):
            supervisor.selected = i
    return is_active(supervisor, supervisor.selected)


@inlined
def _screen(step: Step) -> None:
    screen, supervisor = step.screen, step.supervisor
    selected, learner = supervisor.beliefs[supervisor.selected], learner_of(supervisor)
    linearise_sensors(selected, selected.mean)
    linearise_sensors(learner, learner.mean)
    health = view_from(step.intake.health, 0, step.system.inputs)
    remembered = step.time < screen.leaper_until
    screen_readings(screen, selected, learner, health, step.time)
    if supervisor.learner >= 0:
        doubt_leaps(step, learner, remembered)
    for i in range(supervisor.count if screen.any_jump else 0):
        open_up(supervisor.beliefs[i], screen.jumps)
    if step.adaptive >= 0:
        for sensor in range(step.system.sensors):
            step.changes.blamable[sensor] = screen.may_set_aside and is_in_use(health[sensor])
        # While a real jump is still taken for a spike, its neighbours look wrong.
        step.changes.wait = screen.on_probation | screen.any_spike
        step.changes.redundancy = screen.redundancy


@inlined
def _conclude(step: Step) -> int:
    """Selects an observer, starts the failed ones again, and returns the cause of any doubt."""
    supervisor = step.supervisor
    if not _select_any_active(supervisor):
        restart_all(step)
        return Cause.DIVERGED.value
    select(supervisor)
    unexplained = step.screen.unexplained
    if step.adaptive >= 0 and is_active(supervisor, step.adaptive):
        act_on_changes(step)
        unexplained |= step.changes.alarmed > 0
    selected = supervisor.beliefs[supervisor.selected]
    for i in range(supervisor.count):
        step.rest[i] = max(step.rest[i] - 1.0, 0.0)
        step.backoff[i] *= 0.9 if is_active(supervisor, i) else 1.0
        if i != supervisor.selected and (not is_active(supervisor, i) or is_hopeless(supervisor, i)):
            supervisor.hopeless[i] = 0.0
            restart_from(supervisor.beliefs[i], selected)
    for i in range(step.system.states):
        step.last_mean[i] = selected.mean[i]
    step.collapses = 0
    converging = _is_converging(step, learner_of(supervisor))

    if unexplained:
        return Cause.UNEXPLAINED.value
    for channel in range(step.system.inputs, step.intake.channels):
        if step.intake.health[channel]:
            return Cause.SUSPECT_SENSOR.value
    return Cause.CONVERGING.value if converging else Cause.NONE.value


@inlined
def _is_converging(step: Step, belief: Belief) -> bool:
    """For a few samples. If the plant is found far from an assumed start, until that guess has worn off."""
    system, wide = step.system, False
    step.settled_samples += 1
    early = step.settled_samples <= _CONVERGING_SAMPLES
    for i in range(system.states):
        if step.assumed[i]:
            wide |= belief.covariance[i, i] > system.initial_variance[i] / 9.0
            if early and (belief.mean[i] - system.initial[i]) ** 2 > system.initial_variance[i] / 4.0:
                step.misplaced_until = step.time + _LONGEST_CONVERGENCE
    if not wide:
        step.misplaced_until = -math.inf
    return early or step.time < step.misplaced_until
