"""Acts on a verdict: takes a sudden change into every filter, or a sensor's fault out of them."""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import OWN, saved
from stirsense.native.struct import WIDTH, Floats, Struct, floats, view_from, zeros
from stirsense.numerics.belief import Belief
from stirsense.numerics.linalg import add_scaled, clear, copy
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate_entry, move_by
from stirsense.supervision.bank.members import Members, follow_jump, restart_entries
from stirsense.supervision.bank.weights import discount_scores, leader
from stirsense.supervision.changes.decisions import SENSOR_FAULT, UNEXPLAINED
from stirsense.supervision.changes.effect import Effect, find_effect
from stirsense.supervision.changes.glr import fault, forget
from stirsense.supervision.channels.gate import Gate
from stirsense.supervision.channels.innovations import forget_last, forget_misfits
from stirsense.supervision.channels.sensors import (
    count_exclusion,
    exclude,
    is_redundant,
    is_undecided,
    readmit,
    release_to_process,
)
from stirsense.supervision.peers import entries_seen


class Adaptation(Struct):
    system: System
    members: Members
    gate: Gate
    effect: Effect  # only where hypotheses run
    visible: Floats  # (sensor, size): 1 for each state and constant that can move it
    seen: Floats  # (size): by those that jumped
    scratch: Floats
    calm_mean: Floats = saved(OWN)  # the posterior's, before the doubt


def new_adaptation(members: Members, gate: Gate, augmented: System) -> Adaptation:
    system = members.system
    return Adaptation(
        system=system,
        members=members,
        gate=gate,
        visible=floats(entries_seen(system)),
        seen=zeros(system.size),
        scratch=zeros(augmented.size),
        calm_mean=floats([math.nan] * system.size),
    )


@inlined
def note_calm(adaptation: Adaptation, posterior: Belief) -> None:
    copy(posterior.mean, adaptation.calm_mean, 1, adaptation.system.size)


@kernel
def follow(adaptation: Adaptation, sensor: int, error: float) -> None:
    """Takes this sensor's word against the equations."""
    follow_jump(adaptation.members, sensor, error)
    forget_last(adaptation.gate.history, sensor)


@inlined
def end_long_exclusions(adaptation: Adaptation) -> None:
    """Where something else checks the sensor, its error may yet be a bias."""
    sensors, members = adaptation.gate.sensors, adaptation.members
    for sensor in range(adaptation.system.sensors):
        if count_exclusion(sensors, sensor):
            error, is_continuous = sensors.error[sensor], not adaptation.system.sampled[sensor]
            follow(adaptation, sensor, error)
            readmit(sensors, sensor)
            is_checked = sensors.creeps[sensor] or (is_redundant(sensors, sensor) and is_continuous)
            for i in range(priors.DECLARED + 1, members.weights.hypotheses if is_checked else 0):
                belief = members.hypotheses[i].belief
                inflate_entry(belief, belief.system.biases + sensor, error * error)


@kernel
def adapt(adaptation: Adaptation, verdict: int, column: int) -> bool:
    """Returns whether the plant has started again: several sensors jumped, and no one change fits."""
    members, effect, sensors, jumped = adaptation.members, adaptation.effect, adaptation.gate.sensors, 0
    if verdict != UNEXPLAINED:
        _take_change(adaptation, column)
    if verdict == SENSOR_FAULT:
        exclude(sensors, effect.test.sensors[column // WIDTH], fault(effect.test, column))
    else:
        jumped = _release_sensors(adaptation, verdict == UNEXPLAINED)
    forget_misfits(adaptation.gate.history)
    if not sensors.is_tested:
        return False
    forget(effect.test, leader(members.weights))
    if verdict == UNEXPLAINED and jumped > 1:
        restart_entries(members, adaptation.seen, adaptation.calm_mean)
        return True
    return False


@inlined
def _take_change(adaptation: Adaptation, column: int) -> None:
    members, effect, weights = adaptation.members, adaptation.effect, adaptation.members.weights
    find_effect(effect, column)
    declared = members.hypotheses[priors.DECLARED]
    for i in range(members.selection.count):
        if i != weights.places[priors.DECLARED]:
            move_by(members.beliefs[i], effect.shift, effect.spread, declared.free, adaptation.scratch)
    entry = effect.test.entries[column // WIDTH]
    is_foreseen = effect.test.sensors[column // WIDTH] >= 0 or effect.system.is_input[entry]
    for i in range(weights.hypotheses):
        each = members.hypotheses[i]
        move_by(each.belief, effect.shift, effect.spread, each.free, adaptation.scratch)
        log_odds = 0.0 if is_foreseen else max(effect.test.log_odds[column], 0.0)
        discount_scores(weights, i, log_odds, each.free[entry] > 0.0)


@inlined
def _release_sensors(adaptation: Adaptation, is_unexplained: bool) -> int:
    """Returns how many had jumped."""
    sensors, size, jumped = adaptation.gate.sensors, adaptation.system.size, 0
    clear(adaptation.seen, 1, size)
    for sensor in range(adaptation.system.sensors):
        if is_undecided(sensors, sensor):
            if release_to_process(sensors, sensor):
                jumped += 1
                add_scaled(1.0, view_from(adaptation.visible, sensor, 0), adaptation.seen, 1, size)
            if is_unexplained:
                follow(adaptation, sensor, sensors.error[sensor])
    return jumped
