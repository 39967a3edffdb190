"""Mends the beliefs after an outage, an unknown input, a false reading or a numerical failure."""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats
from stirsense.numerics.belief import Belief, set_constants
from stirsense.supervision.repair import is_sound, restart_at, restart_from, widen
from stirsense.supervision.sceptic import correct_sceptic, expects
from stirsense.supervision.screen import forget_leaps, start_afresh
from stirsense.supervision.state import Step
from stirsense.supervision.supervisor import is_active
from stirsense.supervision.verdicts import (
    Health,
)

_OUTAGE_THAT_ERASES = 600.0  # seconds after which the states are as uncertain as at the start


@inlined
def allow_for_outage(step: Step, seconds: float) -> None:
    for i in range(step.supervisor.count):
        widen(step.supervisor.beliefs[i], min(seconds / _OUTAGE_THAT_ERASES, 1.0) ** 2)
    step.doubting = 0
    step.blind_span += seconds / step.seconds_per_time_unit
    _converge_again(step)


@inlined
def note_held_rates(step: Step) -> None:
    rates = _evaluate_rates(step)
    for i in range(step.system.states):
        step.held_rates[i] = rates[i, 0]


@kernel
def allow_for_moved_inputs(step: Step) -> None:
    """The inputs are known again. They may have had their new values all the while."""
    system, rates, share = step.system, _evaluate_rates(step), 0.0
    for i in range(system.states):
        missed = ((rates[i, 0] - step.held_rates[i]) * step.blind_span) ** 2
        if missed > share * system.initial_variance[i] and system.initial_variance[i] > 0.0:
            share = missed / system.initial_variance[i]
    for i in range(step.supervisor.count):
        widen(step.supervisor.beliefs[i], min(share, 1.0))
    step.blind_span = 0.0


@inlined
def _evaluate_rates(step: Step) -> Floats:
    belief = step.supervisor.beliefs[step.supervisor.selected]
    set_constants(belief, belief.mean)
    for i in range(step.system.states):
        store(belief.model.points, i, 0, belief.mean[i])
    call(step.system.rates, belief.model)
    return belief.model.values


@inlined
def _converge_again(step: Step) -> None:
    step.settled_samples = 0
    for sensor in range(step.system.sensors):
        step.screen.anchored[sensor] = 0.0


@inlined
def doubt_leaps(step: Step, learner: Belief, remembered: bool) -> None:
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
def restart_all(step: Step) -> None:
    """From the last good estimate, or from the configuration's if that one fails too."""
    for i in range(step.supervisor.count):
        restart_at(step.supervisor.beliefs[i], step.system.initial if step.collapses else step.last_mean)
        step.rest[i] = 0.0
    step.collapses += 1
    _converge_again(step)


@inlined
def act_on_changes(step: Step) -> None:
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
