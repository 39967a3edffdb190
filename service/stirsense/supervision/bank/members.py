"""Steps the observers and the hypotheses, and starts again those that fail or fall hopelessly behind."""

import math
from collections.abc import Sequence

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import address_of, call, inlined, kernel
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, zeros
from stirsense.numerics.belief import Belief, Observer
from stirsense.numerics.linalg import copy
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import (
    inflate,
    inflate_entry,
    is_sound,
    open_to_jump,
    restart_at,
    restart_entry,
    restart_from,
)
from stirsense.supervision.bank.hypotheses import (
    Hypothesis,
    begin,
    begin_again,
    hold_unseen_constants,
    note_prediction,
    relinearise_constants,
    set_sensor_noise,
    wander,
)
from stirsense.supervision.bank.selection import Selection, is_active, select_any_active
from stirsense.supervision.bank.weights import Weights, leader
from stirsense.supervision.scales import Scales
from stirsense.supervision.verdicts import Standing


class Members(Struct):
    """The observers, then the hypotheses that are not one of them."""

    system: System
    scales: Scales
    selection: Selection
    weights: Weights
    count: int
    beliefs: tuple[Belief, ...]
    hypotheses: tuple[Hypothesis, ...]
    transition: Floats  # (state, size): the leader's over the last span, or if it failed, another's
    # The addresses of each one's struct and of its two verbs.
    structs: Ints
    predicts: Ints
    corrects: Ints

    failures: Floats = saved("member", outlives=Outlives.RUN)
    backoff: Floats = saved("member")
    rest: Floats = saved("member")  # samples that it still sits out
    hopeless: Floats = saved("member")  # samples in a row at which it was far behind
    last_mean: Floats = saved("state")  # the posterior's
    collapses: int = saved()  # samples in a row at which every observer failed


def new_members(
    system: System,
    scales: Scales,
    weights: Weights,
    members: Sequence[Observer],
    hypotheses: tuple[Hypothesis, ...],
) -> Members:
    return Members(
        system=system,
        scales=scales,
        selection=weights.selection,
        weights=weights,
        count=len(members),
        beliefs=weights.selection.beliefs,
        hypotheses=hypotheses,
        transition=floats(np.eye(system.states, max(each.belief.size for each in members))),
        structs=ints([each.struct.address for each in members]),
        predicts=ints([address_of(each.predict) for each in members]),
        corrects=ints([address_of(each.correct) for each in members]),
        last_mean=floats(system.initial[: system.states]),
        **{name: zeros(len(members)) for name in ("failures", "backoff", "rest", "hopeless")},
    )


@kernel
def prepare_hypotheses(members: Members, roughness: Floats) -> None:
    """`roughness` is as in `Innovations`."""
    for i in range(members.weights.hypotheses):
        if not members.hypotheses[i].begun:
            begin(members.hypotheses[i], members.scales)
        set_sensor_noise(members.hypotheses[i], roughness)


@kernel
def predict_members(members: Members, span: float, creeps: Floats) -> None:
    weights, selection = members.weights, members.selection
    for member in range(members.count):
        members.beliefs[member].failed, members.beliefs[member].log_likelihood = 0, 0.0
        selection.standing[member] = Standing.FAILED.value if members.rest[member] else Standing.ACTIVE.value
    if not span > 0.0:
        return
    has_transition = weights.hypotheses > 0
    for member in range(selection.count):
        if not weights.hypotheses or member != weights.places[priors.DECLARED]:
            call_member(members, members.predicts, member)
            is_leader = member == selection.selected and not weights.hypotheses
            if is_active(selection, member) and (is_leader or not has_transition):
                _note_transition(members, members.beliefs[member])
                has_transition = True
    # The process noise along the reference filter's path serves all the hypotheses.
    has_noise = False
    for turn in range(weights.hypotheses):
        i = (weights.reference + turn) % weights.hypotheses
        belief = members.hypotheses[i].belief
        wander(members.hypotheses[i], members.scales, creeps, span)
        relinearise_constants(belief, members.scales.counted <= priors.START)
        belief.with_noise = not has_noise
        call_member(members, members.predicts, weights.places[i])
        has_noise |= is_active(selection, weights.places[i])
        if i == weights.reference:
            _note_transition(members, belief)


@inlined
def _note_transition(members: Members, belief: Belief) -> None:
    copy(belief.flow.transition, members.transition, members.system.states, belief.size)


@inlined
def open_correction(members: Members) -> None:
    for i in range(members.weights.hypotheses):
        note_prediction(members.hypotheses[i])


@inlined
def close_correction(members: Members) -> None:
    for i in range(members.weights.hypotheses):
        hold_unseen_constants(members.hypotheses[i])


@kernel
def call_member(members: Members, verbs: Ints, member: int) -> None:
    standing, belief = members.selection.standing, members.beliefs[member]
    if standing[member] == Standing.FAILED.value:
        return
    call(verbs[member], members.structs[member])
    if belief.unsuited:
        standing[member] = Standing.UNSUITED.value
    elif is_sound(belief):
        standing[member] = Standing.ACTIVE.value
    else:
        # One that keeps failing sits out ever longer, so that it does not cost the others time.
        standing[member] = Standing.FAILED.value
        members.failures[member] += 1.0
        members.backoff[member] = min(2.0 * members.backoff[member] + 1.0, priors.LONGEST_REST)
        members.rest[member] = math.floor(members.backoff[member])


@kernel
def inflate_all(members: Members, direction: Floats, variance: float) -> None:
    for member in range(members.count if variance else 0):
        inflate(members.beliefs[member], direction, variance)
        members.beliefs[member].restarted = 1


@kernel
def inflate_states(members: Members, sds: Floats, share: float) -> None:
    """Each by itself."""
    for member in range(members.count):
        for i in range(members.system.states):
            inflate_entry(members.beliefs[member], i, share * sds[i] ** 2)
        members.beliefs[member].restarted = 1


@kernel
def follow_jump(members: Members, sensor: int, innovation: float) -> None:
    """Has every filter take a jump in this reading as real, where nothing better explains it."""
    for member in range(members.count):
        open_to_jump(members.beliefs[member], sensor, innovation)


@inlined
def keep_up(members: Members, posterior: Belief, collapsed: bool) -> None:
    """Restarts from the posterior those that have failed or are hopelessly behind."""
    selection, weights, lead = members.selection, members.weights, leader(members.weights)
    for member in range(members.count):
        belief, active = members.beliefs[member], is_active(selection, member)
        members.rest[member] = max(members.rest[member] - 1.0, 0.0)
        members.backoff[member] *= priors.BACKOFF_KEPT if active else 1.0
        behind = selection.by_evidence and belief.log_likelihood < lead.log_likelihood - priors.WORST_SAMPLE
        members.hopeless[member] = members.hopeless[member] + 1.0 if behind else 0.0
        if not active or members.hopeless[member] >= priors.HOPELESS_AFTER:
            members.hopeless[member] = 0.0
            restart_from(belief, posterior)
            for i in range(weights.hypotheses):
                if weights.places[i] == member:
                    begin_again(members.hypotheses[i])
    if not collapsed:
        members.collapses = 0
        _remember(members, posterior)


@kernel
def restart_if_collapsed(members: Members) -> bool:
    """If every observer has failed: from the last good estimate, or from the configuration's after that."""
    if select_any_active(members.selection):
        return False
    for member in range(members.count):
        restart_at(
            members.beliefs[member], members.system.initial if members.collapses else members.last_mean
        )
        members.selection.standing[member], members.rest[member] = Standing.ACTIVE.value, 0.0
    _begin_all_again(members)
    members.collapses += 1
    return True


@kernel
def restart_entries(members: Members, chosen: Floats, constants: Floats) -> None:
    """The chosen states where they are, with no offsets, and the chosen constants at these values."""
    system = members.system
    for member in range(members.count):
        belief = members.beliefs[member]
        for i in range(min(belief.size, system.biases)):
            if chosen[i if i < system.offsets else i - system.offsets]:
                value = (
                    members.last_mean[i] if i < system.states else constants[i] if i < system.offsets else 0.0
                )
                restart_entry(belief, i, belief.system.initial[i] if math.isnan(value) else value)
        belief.restarted = 1
    _begin_all_again(members)


@inlined
def restart_all_from(members: Members, source: Belief) -> None:
    for member in range(members.count):
        belief = members.beliefs[member]
        restart_from(belief, source)
        for which in range(members.system.inputs):
            belief.trails[which] = 0.0
        belief.unsuited = 0
    _begin_all_again(members)
    _remember(members, source)


@inlined
def _begin_all_again(members: Members) -> None:
    for i in range(members.weights.hypotheses):
        begin_again(members.hypotheses[i])


@inlined
def _remember(members: Members, belief: Belief) -> None:
    for i in range(members.system.states):
        members.last_mean[i] = belief.mean[i]
