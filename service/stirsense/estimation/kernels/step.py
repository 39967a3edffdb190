"""One sample through the whole bank."""

import math

from stirsense.estimation.estimate import (
    CAUSE,
    HEADER,
    LOG_LIKELIHOOD,
    OBSERVER,
    SEQUENCE,
    TIME,
    Cause,
    Health,
    Standing,
)
from stirsense.estimation.kernels.intake import Intake, take_in
from stirsense.estimation.kernels.repair import is_sound, open_up, restart_at, restart_from, widen
from stirsense.estimation.kernels.sceptic import correct_sceptic, expects, predict_sceptic
from stirsense.estimation.kernels.screen import Screen, forget_leaps, is_in_use, screen_readings, start_afresh
from stirsense.estimation.kernels.supervisor import Supervisor, is_active, is_hopeless, select
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, view_from
from stirsense.observers.belief import Belief, Sample, linearise_sensors
from stirsense.observers.changes import Changes
from stirsense.observers.system import System

# A sample is one row: its time, its sequence number, the seconds of outage before it, the raw readings.
OUTAGE, READINGS = 2, 3

_CONVERGING_SAMPLES = 5
_LONGEST_CONVERGENCE = 1800.0  # seconds
_OUTAGE_THAT_ERASES = 600.0  # seconds after which the states are as uncertain as at the start
_LONGEST_REST = 256  # samples


class Step(Struct):
    system: System
    sample: Saved[Sample]
    intake: Saved[Intake]
    screen: Saved[Screen]
    supervisor: Saved[Supervisor]
    structs: Ints  # addresses, for each observer
    predicts: Ints
    corrects: Ints
    adaptive: int  # that observer's place, or -1
    changes: Changes  # its own
    sceptic: Saved[Belief]
    doubting: Saved[int]  # whether the sceptic is running
    seconds_per_time_unit: float
    lowest: Floats  # the bounds of what is published
    highest: Floats
    doubt_share: float
    widest: Floats  # standard deviation that is still good

    time: Saved[float]
    started: Saved[int]
    settled_samples: Saved[int]
    assumed: Ints  # for each state: whether its start is only a default
    misplaced_until: Saved[float]
    last_mean: Saved[Floats]
    collapses: Saved[int]  # samples in a row at which every observer failed

    failures: Saved[Floats]  # for each observer
    backoff: Saved[Floats]
    rest: Saved[Floats]  # samples that it still sits out

    samples: Floats  # (row, column)
    sample_count: int
    estimates: Floats
    keep_all: int  # or only the last estimate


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
        _allow_for_outage(step, row[OUTAGE])

    cause = _take_inputs(step)
    if cause != Cause.NO_INPUT.value:
        step.started = 1
        for sensor in range(system.sensors):
            sample.readings[sensor] = intake.values[system.inputs + sensor]
        if step.screen.enabled and _select_any_active(supervisor):
            _screen(step)
        _each_observer(step, step.corrects)
        cause = max(cause, _conclude(step))
    out[TIME], out[SEQUENCE], out[CAUSE] = row[TIME], row[SEQUENCE], cause
    _publish(step, out)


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
def _allow_for_outage(step: Step, seconds: float) -> None:
    for i in range(step.supervisor.count):
        widen(step.supervisor.beliefs[i], min(seconds / _OUTAGE_THAT_ERASES, 1.0) ** 2)
    step.doubting = 0
    _converge_again(step)


@inlined
def _converge_again(step: Step) -> None:
    step.settled_samples = 0
    for sensor in range(step.system.sensors):
        step.screen.anchored[sensor] = 0.0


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
def _learner(supervisor: Supervisor) -> Belief:
    """The belief that knows the constants best."""
    selected = supervisor.beliefs[supervisor.selected]
    if selected.size > selected.system.states or supervisor.learner < 0:
        return selected
    return supervisor.beliefs[supervisor.learner] if is_active(supervisor, supervisor.learner) else selected


@inlined
def _screen(step: Step) -> None:
    screen, supervisor = step.screen, step.supervisor
    selected, learner = supervisor.beliefs[supervisor.selected], _learner(supervisor)
    linearise_sensors(selected, selected.mean)
    linearise_sensors(learner, learner.mean)
    health = view_from(step.intake.health, 0, step.system.inputs)
    remembered = step.time < screen.leaper_until
    screen_readings(screen, selected, learner, health, step.time)
    if supervisor.learner >= 0:
        _doubt_leaps(step, learner, remembered)
    for i in range(supervisor.count if screen.any_jump else 0):
        open_up(supervisor.beliefs[i], screen.jumps)
    if step.adaptive >= 0:
        for sensor in range(step.system.sensors):
            step.changes.blamable[sensor] = screen.may_set_aside and is_in_use(health[sensor])
        # While a real jump is still taken for a spike, its neighbours look wrong.
        step.changes.wait = screen.on_probation | screen.any_spike
        step.changes.redundancy = screen.redundancy


@inlined
def _doubt_leaps(step: Step, learner: Belief, remembered: bool) -> None:
    screen = step.screen
    step.doubting &= remembered
    if screen.leapt_back >= 0:
        reading = step.sample.readings[screen.leapt_back]
        screen.misled |= not step.doubting or expects(step.sceptic, screen.leapt_back, reading)
    if screen.misled:
        _unlearn(step)
    elif step.time < screen.leaper_until and not remembered:
        restart_from(step.sceptic, learner)
        step.doubting = 1
    if step.doubting:
        if not correct_sceptic(step.sceptic, step.sample.readings, screen.leaper, screen.leaps):
            screen.leaper_until, screen.leaps[screen.leaper] = -math.inf, 0.0
        step.doubting = is_sound(step.sceptic) and step.time < screen.leaper_until


@kernel
def _unlearn(step: Step) -> None:
    """A false reading was followed for a while. Without the sceptic, the constants must start again."""
    supervisor = step.supervisor
    for i in range(step.system.states):
        step.last_mean[i] = supervisor.beliefs[supervisor.selected].mean[i]
    for i in range(supervisor.count):
        if step.doubting:
            restart_from(supervisor.beliefs[i], step.sceptic)
        else:
            restart_at(supervisor.beliefs[i], step.last_mean)
        supervisor.scores[i] = 0.0
    if is_active(supervisor, supervisor.learner):
        supervisor.selected = supervisor.learner
    if not step.doubting:
        _converge_again(step)
    step.doubting = 0
    forget_leaps(step.screen)


@inlined
def _conclude(step: Step) -> int:
    """Selects an observer, starts the failed ones again, and returns the cause of any doubt."""
    supervisor = step.supervisor
    if not _select_any_active(supervisor):
        _restart_all(step)
        return Cause.DIVERGED.value
    select(supervisor)
    unexplained = step.screen.unexplained
    if step.adaptive >= 0 and is_active(supervisor, step.adaptive):
        _act_on_changes(step)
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
    converging = _is_converging(step, _learner(supervisor))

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


@inlined
def _restart_all(step: Step) -> None:
    """From the last good estimate, or from the configuration's if that one fails too."""
    for i in range(step.supervisor.count):
        restart_at(step.supervisor.beliefs[i], step.system.initial if step.collapses else step.last_mean)
        step.rest[i] = 0.0
    step.collapses += 1
    _converge_again(step)


@inlined
def _act_on_changes(step: Step) -> None:
    supervisor, changes = step.supervisor, step.changes
    if changes.culprit >= 0:
        if supervisor.learner >= 0 and step.time < step.screen.leaper_until:
            # Following a false leap makes the healthy sensors around it look wrong.
            changes.culprit = step.screen.leaper
            _unlearn(step)
        step.screen.set_aside[changes.culprit] = 1.0
        step.screen.suspicion[changes.culprit] = 0.0
        step.intake.health[step.system.inputs + changes.culprit] = Health.DRIFTING.value
    elif not changes.stepped:
        return
    start_afresh(step.screen)
    if supervisor.by_evidence:
        # The others still carry the error that the adaptive observer has just shed.
        supervisor.selected = step.adaptive
        for i in range(supervisor.count):
            supervisor.scores[i] = (
                0.0 if i == step.adaptive else supervisor.scores[i] - 10.0 * supervisor.margin
            )


@inlined
def _publish(step: Step, out: Floats) -> None:
    """In the order of `Layout.spans`."""
    system, intake, supervisor = step.system, step.intake, step.supervisor
    selected, learner, size = supervisor.beliefs[supervisor.selected], _learner(supervisor), system.size
    out[OBSERVER], out[LOG_LIKELIHOOD] = supervisor.selected, selected.log_likelihood
    for i in range(size):
        if i < system.states:
            value, variance = selected.mean[i], selected.covariance[i, i]
            if supervisor.by_evidence:
                # Evidence sees only what is measured, so the learner's doubts about the rest still count.
                doubt = max(learner.covariance[i, i], (learner.mean[i] - value) ** 2)
                variance = max(variance, step.doubt_share * doubt)
        elif i < learner.size:
            value, variance = learner.mean[i], learner.covariance[i, i]
        else:
            value, variance = system.initial[i], system.initial_variance[i]
        if step.adaptive >= 0 and supervisor.by_evidence and is_active(supervisor, step.adaptive):
            variance += step.changes.doubt[i]
        if system.log_sign[i]:
            value = system.log_sign[i] * math.exp(value)
            variance *= value * value
        out[HEADER + i] = min(max(value, step.lowest[i]), step.highest[i])
        out[HEADER + size + i] = math.sqrt(variance)
        if variance > step.widest[i] ** 2:
            out[CAUSE] = max(out[CAUSE], float(Cause.IMPRECISE.value))
    start, channels, count = HEADER + 2 * size, intake.channels, supervisor.count
    for i in range(channels):
        out[start + i], out[start + channels + i] = intake.values[i], intake.health[i]
    start += 2 * channels
    for i in range(count):
        out[start + i], out[start + count + i] = supervisor.scores[i], supervisor.standing[i]
        out[start + 2 * count + i] = step.failures[i]
