"""The events that a model declares, such as a dose or a draw. Every member takes them unsurprised."""

import math

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Operation
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.belief import Belief, expected_reading, linearise_sensors
from stirsense.numerics.formulas import Maps, apply_map, evaluate_at_mean, new_maps
from stirsense.numerics.linalg import clear, copy, multiply
from stirsense.supervision import priors
from stirsense.supervision.bank.members import inflate_states
from stirsense.supervision.bank.weights import leader, place_of_leader
from stirsense.supervision.batch.lapses import (
    Lapses,
    follows_a_gap,
    inputs_used,
    is_blind,
    lose_track,
    new_lapses,
    trace_errors,
)
from stirsense.supervision.channels.inputs import trace_effect
from stirsense.supervision.channels.intake import is_late
from stirsense.supervision.stacking.blend import add_dose
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Lapse

_SINCE_THE_PAUSE = 2.0  # it turned true between runs, and has stayed so


class Events(Struct):
    """Arrays are by event. Times are in the model's unit."""

    step: Step
    lapses: Lapses
    count: int
    maps: Maps
    used: Floats  # (event, input): by its condition
    amounts: Floats  # and by its `set`
    firing: Floats
    was_true: Floats = saved("event")  # NaN until its condition has been told once, or _SINCE_THE_PAUSE
    fired: Floats = saved("event", is_timed=True)  # how often in the time that it was watched
    watched_for: float = saved(is_timed=True)
    blind_for: Floats = saved("event", is_timed=True)
    jumps: Floats = saved("jump")  # how far it last moved its state
    expected: Floats  # (sensor)
    scratch: Floats  # (state, size)


def new_events(step: Step, model: ModelDefinition) -> Events:
    events, size = model.events.values(), step.instruments.augmented.size
    maps = new_maps(step.system, step.sample, model, [each.changes for each in events], size)
    return Events(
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
        firing=zeros(len(events)),
    ).with_zeros(len(events))


@inlined
def note_conditions(events: Events, conditions: Floats, first_fires: bool) -> None:
    """At every sample, also between runs. With `first_fires`, one that was never told before was false."""
    for event in range(events.count):
        was_false = events.was_true[event] == 0.0 or (first_fires and math.isnan(events.was_true[event]))
        events.firing[event] = was_false and abs(conditions[event]) > 0.0
        if not math.isnan(conditions[event]):
            is_unspent = events.was_true[event] == _SINCE_THE_PAUSE or (
                events.firing[event] and events.step.halted
            )
            events.was_true[event] = (conditions[event] != 0.0) * (_SINCE_THE_PAUSE if is_unspent else 1.0)


def take_events(events: Events) -> None:
    """After the prediction and the new inputs, in the order in which they are declared."""
    step = events.step
    events.watched_for += step.sample.span
    is_unwatched = step.outage > 0 or follows_a_gap(step, step.sample.span)
    for event in range(events.count):
        blind = is_blind(step, events.used, event)
        if blind or (is_unwatched and (events.firing[event] or _has_inputs(events, event))):
            events.blind_for[event] += step.sample.span
        if events.firing[event]:
            step.notes[step.note_count - events.count + event] = 1.0
            if _lacks_an_amount(events, event):
                _take_sizes(events, event)
                lose_track(events.lapses, Lapse.EVENT_INPUT_UNREAD.value)
            _fire(events, event)
        if events.was_true[event] == _SINCE_THE_PAUSE:
            events.was_true[event] = 1.0
            if _has_inputs(events, event):  # it may be in `initial`, or not
                _take_sizes(events, event)
                lose_track(events.lapses, Lapse.EVENT_UNSEEN.value)
        if events.blind_for[event] and not blind:
            _allow_for_unseen(events, event)
        events.blind_for[event] *= blind and step.sample.span > 0.0


@inlined
def _has_inputs(events: Events, event: int) -> bool:
    found = False
    for i in range(events.step.system.inputs):
        found |= events.used[event, i] > 0.0
    return found


@inlined
def _lacks_an_amount(events: Events, event: int) -> bool:
    found = False
    for i in range(events.step.system.inputs):
        found |= events.amounts[event, i] > 0.0 and is_late(events.step.intake, i)
    return found


@inlined
def _fire(events: Events, event: int) -> None:
    step, maps, first = events.step, events.maps, place_of_leader(events.step.weights)
    lead = step.selection.beliefs[first]
    events.fired[event] += 1.0
    linearise_sensors(lead, lead.mean)
    for sensor in range(step.system.sensors):
        events.expected[sensor] = expected_reading(lead, sensor)
    copy(lead.mean, events.scratch, 1, step.system.states)
    if not apply_map(maps, event, lead):
        _take_sizes(events, event)
        lose_track(events.lapses, Lapse.EVENT_UNDEFINED.value)
        return
    for row in range(maps.firsts[event], maps.firsts[event + 1]):
        events.jumps[row] = abs(lead.mean[maps.targets[row]] - events.scratch[maps.targets[row]])
    _tell_supervision(events, lead)
    trace_errors(events.lapses, maps.slopes)
    for member in range(step.weights.members):
        belief = step.selection.beliefs[member]
        if member != first and not apply_map(maps, event, belief):
            belief.failed = 1


@inlined
def _tell_supervision(events: Events, lead: Belief) -> None:
    """The last result moves with the states, and the errors that are being traced go through the map."""
    step, slopes = events.step, events.maps.slopes
    n, size = step.system.states, step.instruments.augmented.size
    linearise_sensors(lead, lead.mean)
    for sensor in range(step.system.sensors):
        add_dose(step.lab, sensor, expected_reading(lead, sensor) - events.expected[sensor])
    for which in range(step.system.inputs):
        trace_effect(step.inputs, which, slopes)
    if step.weights.hypotheses:
        multiply(slopes, step.members.transition, events.scratch, n, size)
        for i in range(n):
            for j in range(size):
                step.members.transition[i, j] = events.scratch[i, j] + (slopes[i, j] if j >= n else 0.0)


@inlined
def _allow_for_unseen(events: Events, event: int) -> None:
    """It may have fired, as often as it has so far."""
    chance = -math.expm1(-events.blind_for[event] * (events.fired[event] + 1.0) / events.watched_for)
    _take_sizes(events, event)
    # Had it fired early in the gap, it would have moved the other states since.
    sizes, transition = events.lapses.sizes, events.step.members.transition
    copy(sizes, events.scratch, 1, events.step.system.states)
    for i in range(events.step.system.states):
        for k in range(events.step.system.states):
            sizes[i] = max(sizes[i], abs(transition[i, k]) * events.scratch[k])
    if chance > priors.UNLIKELY_EVENT:
        lose_track(events.lapses, Lapse.EVENT_UNSEEN.value)
    else:
        inflate_states(events.step.members, sizes, chance)


@kernel
def _take_sizes(events: Events, event: int) -> None:
    """How far it would move each state now, or did last time. If neither says, by the state's whole size."""
    maps, lead, sizes = events.maps, leader(events.step.weights), events.lapses.sizes
    clear(sizes, 1, lead.system.states)
    evaluate_at_mean(maps.formulas, lead)
    for row in range(maps.firsts[event], maps.firsts[event + 1]):
        state = maps.targets[row]
        jump = abs(maps.formulas.values[row] - lead.mean[state])
        size = max(jump if jump < 1e50 else 0.0, events.jumps[row])
        sizes[state] = size if size else max(lead.system.typical[state], abs(lead.mean[state]))
