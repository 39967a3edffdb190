"""The events that a model declares, such as a dose or a draw. Every member takes them unsurprised."""

import math

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Operation
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.numerics.formulas import Maps, apply_map, evaluate_at_mean, new_maps
from stirsense.numerics.linalg import clear, copy, multiply
from stirsense.supervision.intake import is_late
from stirsense.supervision.lapses import (
    Lapses,
    follows_a_gap,
    inputs_used,
    is_blind,
    lose_track,
    new_lapses,
    open_up,
    trace_errors,
)
from stirsense.supervision.selection import is_active
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Lapse
from stirsense.supervision.weights import leader

_SINCE_THE_PAUSE = 2.0  # it turned true between runs, and has stayed so
_UNLIKELY = 0.05  # the chance of an unseen event up to which the estimate is still good


class Doses(Struct):
    """Arrays are by event. Times are in the model's unit."""

    step: Step
    lapses: Lapses
    count: int
    maps: Maps
    used: Floats  # (event, input): by its condition
    amounts: Floats  # and by its `set`
    firing: Floats
    was_true: Saved[Floats]  # NaN until its condition has been told once, or _SINCE_THE_PAUSE
    fired: Saved[Floats]  # how often
    watched_for: Saved[float]
    blind_for: Saved[Floats]
    jumps: Saved[Floats]  # (formula): how far it last moved its state
    expected: Floats  # (sensor)
    scratch: Floats  # (state, size)


def new_doses(step: Step, model: ModelDefinition) -> Doses:
    events, size = model.events.values(), step.instruments.augmented.size
    maps = new_maps(step.system, step.sample, model, [each.changes for each in events], size)
    return Doses(
        step=step,
        lapses=new_lapses(step, model),
        count=len(events),
        maps=maps,
        used=inputs_used(model, [each.when for each in events]),
        amounts=inputs_used(model, [Operation("sum", tuple(each.changes.values())) for each in events]),
        was_true=floats([math.nan] * len(events)),
        jumps=zeros(maps.formulas.count),
        expected=zeros(step.system.sensors),
        scratch=zeros(step.system.states, size),
        **{name: zeros(len(events)) for name in ("firing", "fired", "blind_for")},
    )


@inlined
def note_conditions(doses: Doses, conditions: Floats, first_fires: bool) -> None:
    """At every sample, also between runs. With `first_fires`, one that was never told before was false."""
    for event in range(doses.count):
        was_false = doses.was_true[event] == 0.0 or (first_fires and math.isnan(doses.was_true[event]))
        doses.firing[event] = was_false and abs(conditions[event]) > 0.0
        if not math.isnan(conditions[event]):
            is_unspent = doses.was_true[event] == _SINCE_THE_PAUSE or (
                doses.firing[event] and doses.step.halted
            )
            doses.was_true[event] = (conditions[event] != 0.0) * (_SINCE_THE_PAUSE if is_unspent else 1.0)


def take_doses(doses: Doses) -> None:
    """After the prediction and the new inputs, in the order in which they are declared."""
    step = doses.step
    doses.watched_for += step.sample.span
    is_unwatched = step.outage > 0 or follows_a_gap(step, step.sample.span)
    for event in range(doses.count):
        blind = is_blind(step, doses.used, event)
        if blind or (is_unwatched and (doses.firing[event] or _has_inputs(doses, event))):
            doses.blind_for[event] += step.sample.span
        if doses.firing[event]:
            step.notes[step.note_count - doses.count + event] = 1.0
            if _lacks_an_amount(doses, event):
                _take_sizes(doses, event)
                lose_track(doses.lapses, Lapse.EVENT_INPUT_UNREAD.value)
            _fire(doses, event)
        if doses.was_true[event] == _SINCE_THE_PAUSE:
            doses.was_true[event] = 1.0
            if _has_inputs(doses, event):  # it may be in `initial`, or not
                _take_sizes(doses, event)
                lose_track(doses.lapses, Lapse.EVENT_UNSEEN.value)
        if doses.blind_for[event] and not blind:
            _allow_for_unseen(doses, event)
        doses.blind_for[event] *= blind and step.sample.span > 0.0


@inlined
def _has_inputs(doses: Doses, event: int) -> bool:
    found = False
    for i in range(doses.step.system.inputs):
        found |= doses.used[event, i] > 0.0
    return found


@inlined
def _lacks_an_amount(doses: Doses, event: int) -> bool:
    found = False
    for i in range(doses.step.system.inputs):
        found |= doses.amounts[event, i] > 0.0 and is_late(doses.step.intake, i)
    return found


@inlined
def _fire(doses: Doses, event: int) -> None:
    step, maps, weights = doses.step, doses.maps, doses.step.weights
    first = weights.places[weights.host] if weights.rivals else step.selection.selected
    first = first if is_active(step.selection, first) else step.selection.selected
    lead = step.selection.beliefs[first]
    doses.fired[event] += 1.0
    linearise_sensors(lead, lead.mean)
    for sensor in range(step.system.sensors):
        doses.expected[sensor] = expected_reading(lead, sensor)
    copy(lead.mean, doses.scratch, 1, step.system.states)
    if not apply_map(maps, event, lead):
        _take_sizes(doses, event)
        lose_track(doses.lapses, Lapse.EVENT_UNDEFINED.value)
        return
    for row in range(maps.firsts[event], maps.firsts[event + 1]):
        doses.jumps[row] = abs(lead.mean[maps.targets[row]] - doses.scratch[maps.targets[row]])
    _tell_supervision(doses, lead)
    trace_errors(doses.lapses, maps.slopes)
    for member in range(step.weights.members):
        belief = step.selection.beliefs[member]
        if member != first and not apply_map(maps, event, belief):
            belief.failed = 1


@inlined
def _tell_supervision(doses: Doses, lead: Belief) -> None:
    """The last result moves with the states, and the errors that are being traced go through the map."""
    step, slopes, lab = doses.step, doses.maps.slopes, doses.step.readings.lab
    n, size = step.system.states, step.instruments.augmented.size
    linearise_sensors(lead, lead.mean)
    for sensor in range(step.system.sensors):
        move = expected_reading(lead, sensor) - doses.expected[sensor]
        if lab.counts[sensor] and math.isfinite(move):
            lab.dosed[sensor] += move
            lab.last[sensor] += move
    for which in range(step.system.inputs):
        for i in range(n):
            doses.scratch[i] = 0.0
            for k in range(n):
                doses.scratch[i] += slopes[i, k] * step.inputs.effects[which, k]
        for i in range(n):
            step.inputs.effects[which, i] = doses.scratch[i]
    if step.weights.rivals:
        multiply(slopes, step.transition, doses.scratch, n, size)
        for i in range(n):
            for j in range(size):
                step.transition[i, j] = doses.scratch[i, j] + (slopes[i, j] if j >= n else 0.0)


@inlined
def _allow_for_unseen(doses: Doses, event: int) -> None:
    """It may have fired, as often as it has so far."""
    chance = -math.expm1(-doses.blind_for[event] * (doses.fired[event] + 1.0) / doses.watched_for)
    _take_sizes(doses, event)
    # Had it fired early in the gap, it would have moved the other states since.
    sizes, weights = doses.lapses.sizes, doses.step.weights
    transition = doses.step.transition if weights.rivals else leader(weights).flow.transition
    copy(sizes, doses.scratch, 1, doses.step.system.states)
    for i in range(doses.step.system.states):
        for k in range(doses.step.system.states):
            sizes[i] = max(sizes[i], abs(transition[i, k]) * doses.scratch[k])
    if chance > _UNLIKELY:
        lose_track(doses.lapses, Lapse.EVENT_UNSEEN.value)
    else:
        open_up(doses.lapses, chance)


@kernel
def _take_sizes(doses: Doses, event: int) -> None:
    """How far it would move each state now, or did last time. If neither says, by the state's whole size."""
    maps, lead, sizes = doses.maps, leader(doses.step.weights), doses.lapses.sizes
    clear(sizes, 1, lead.system.states)
    evaluate_at_mean(maps.formulas, lead)
    for row in range(maps.firsts[event], maps.firsts[event + 1]):
        state = maps.targets[row]
        jump = abs(maps.formulas.values[row] - lead.mean[state])
        size = max(jump if jump < 1e50 else 0.0, doses.jumps[row])
        sizes[state] = size if size else max(lead.system.typical[state], abs(lead.mean[state]))
