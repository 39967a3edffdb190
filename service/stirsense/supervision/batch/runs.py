"""Follows the batch id and the `active` condition: starts each run, and halts the estimate between runs."""

import math

from stirsense.config import UnitConfig
from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Operation, is_timed
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, floats, view_from, zeros
from stirsense.numerics.belief import Sample
from stirsense.numerics.formulas import Formulas, evaluate, new_formulas
from stirsense.supervision import priors
from stirsense.supervision.bank.members import inflate_all
from stirsense.supervision.batch.carryover import Carryover
from stirsense.supervision.batch.events import Events, note_conditions
from stirsense.supervision.batch.lapses import (
    Lapses,
    close_lapse,
    follows_a_gap,
    inputs_used,
    is_blind,
    lose_track,
    report,
    review_lapse,
)
from stirsense.supervision.batch.starts import Starts, find_moves, new_starts, start_run
from stirsense.supervision.channels.intake import is_late, stand_by
from stirsense.supervision.stacking.blend import review_run
from stirsense.supervision.state import Step, run_time_at
from stirsense.supervision.verdicts import ID_WORDS, OUTAGE, READINGS, TIME, Cause, Lapse

_ACTIVE, _START = range(2)  # rows of `used`
_HELD, _STALE = 0.5, 1.0  # stale: it has had none since the last run, or one was due
_BEFORE_THE_START = -1e-300  # `run_time`, for conditions between runs


class Runs(Struct):
    """Times are seconds."""

    step: Step
    starts: Starts = saved()
    events: Events = saved()
    lapses: Lapses = saved()
    has_table: int
    has_id: int
    is_timed: int  # anything depends on `run_time`
    conditions: Formulas  # `active`, then each event's. Its sample is the one in hand
    used: Floats

    id: Floats = saved("id")  # NaN before its first reading, and 0 for no batch
    id_streak: float = saved()
    id_misses: float = saved()
    count: float = saved()
    running: int = saved()
    due: int = saved()  # the run has begun, and the estimate has not
    unread: Floats = saved("input")  # _HELD or _STALE, where the run started without a reading of it
    blind_for: float = saved()  # in which a run may have begun unseen
    longest: float = saved()  # run
    ended: float = saved()
    shortest_pause: float = saved()


def new_runs(unit: UnitConfig, model: ModelDefinition, events: Events, carryover: Carryover) -> Runs:
    step, active = events.step, 1.0 if model.active is None else model.active
    conditions = [active, *(each.when for each in model.events.values())]
    changes = [tree for each in model.events.values() for tree in each.changes.values()]
    trees = [*model.rates, *model.sensors.values(), *conditions, *changes, *(o.tree for o in model.outputs)]
    starts = Operation("sum", tuple(tree for each in model.starts.values() for tree in each))
    sample = Sample(inputs=zeros(len(model.inputs)))
    runs = Runs(
        step=step,
        starts=new_starts(step, model, carryover),
        events=events,
        lapses=events.lapses,
        has_table=unit.run is not None,
        has_id=bool(unit.run and unit.run.id),
        is_timed=any(map(is_timed, trees)),
        conditions=new_formulas(step.system, sample, model, [] if conditions == [1.0] else conditions),
        used=inputs_used(model, [active, starts]),
        id=floats([math.nan] * ID_WORDS),
        unread=zeros(len(model.inputs)),
        shortest_pause=math.inf,
    )
    runs.conditions.values[_ACTIVE] = 1.0
    return runs


def watch_runs(runs: Runs) -> None:
    """Before anything is predicted."""
    step, row = runs.step, view_from(runs.step.samples, runs.step.row, 0)
    step.halted = step.doubt = Cause.NONE.value
    for i in range(step.note_count):
        step.notes[i] = 0.0
    if step.outage and runs.has_table:
        runs.blind_for += row[OUTAGE]
    is_new_id = runs.has_id > 0 and _read_id(runs, row)
    active = _read_conditions(runs, row[TIME])
    no_batch = runs.id[0] == 0.0
    running = not no_batch and (runs.running > 0 if math.isnan(active) else active != 0.0)
    if runs.running and (is_new_id or not running):
        _end(runs, row[TIME])
    if running and not runs.running:
        _begin(runs, row[TIME])
    elif running and not runs.due:
        runs.blind_for += row[TIME] - step.time if _is_gap(runs, row[TIME]) and not runs.has_id else 0.0
        _go_on(runs, row[TIME])

    if runs.due:
        _start(runs)
    elif not running:
        step.halted = Cause.NO_INPUT.value if math.isnan(active) and not no_batch else Cause.NOT_RUNNING.value
    for i in range(step.system.inputs):
        runs.unread[i] *= math.isnan(step.intake.values[i])
    is_seen = runs.has_table > 0 and not step.outage and not step.started
    note_conditions(runs.events, view_from(runs.conditions.values, 0, 1), is_seen)
    _count_blindness(runs, row[TIME], math.isnan(active))
    if not step.started:
        _stand_still(runs)
    if runs.has_table and running:
        step.notes[1] = runs.count
        for i in range(ID_WORDS):
            step.notes[2 + i] = 0.0 if math.isnan(runs.id[i]) else runs.id[i]


def review_runs(runs: Runs) -> None:
    """Once the posterior is made."""
    review_lapse(runs.lapses)


@inlined
def _is_gap(runs: Runs, time: float) -> bool:
    step = runs.step
    return runs.has_table > 0 and follows_a_gap(step, (time - step.time) / step.seconds_per_time_unit)


@inlined
def _read_id(runs: Runs, row: Floats) -> bool:
    """Whether it has changed."""
    step, changed = runs.step, False
    words = view_from(row, 0, READINGS + step.intake.channels + 2 * step.instruments.sampled)
    if math.isnan(words[0]):
        runs.id_misses += 1.0
        runs.id_streak = runs.id_streak if runs.id_streak >= priors.REGULAR_ID else 0.0
        return False
    runs.id_streak, runs.id_misses = runs.id_streak + 1.0, 0.0
    for i in range(ID_WORDS):
        changed |= words[i] != runs.id[i]
        runs.id[i] = words[i]
    return changed


@kernel
def _read_conditions(runs: Runs, time: float) -> float:
    """Returns `active`, which is NaN while it cannot be told."""
    step, now = runs.step, runs.conditions.sample
    now.run_time = run_time_at(step, time) if runs.running else _BEFORE_THE_START
    for i in range(step.system.inputs):
        held = step.sample.inputs[i] if step.intake.arrivals[i] else math.nan
        now.inputs[i] = held if math.isnan(step.intake.values[i]) else step.intake.values[i]
    evaluate(runs.conditions, runs.conditions.values)
    return runs.conditions.values[_ACTIVE]


@inlined
def _end(runs: Runs, time: float) -> None:
    step, conditions = runs.step, runs.conditions
    runs.longest, runs.ended = max(runs.longest, step.time - step.began), time
    runs.running = runs.due = step.started = 0
    for i in range(step.system.inputs):
        runs.unread[i], conditions.sample.inputs[i] = _STALE * runs.used[_START, i], step.sample.inputs[i]
    # The next run may follow at once, and its events must find that `run_time` has gone back.
    conditions.sample.run_time = _BEFORE_THE_START
    evaluate(conditions, conditions.ahead)
    note_conditions(runs.events, view_from(conditions.ahead, 0, 1), False)
    _read_conditions(runs, time)


@inlined
def _begin(runs: Runs, time: float) -> None:
    if runs.count and not runs.has_id:
        runs.shortest_pause = min(runs.shortest_pause, time - runs.ended)
    runs.count += 1.0
    runs.running, runs.due, runs.step.began = 1, 1, time
    for i in range(runs.step.system.inputs):
        if runs.used[_START, i] and math.isnan(runs.step.intake.values[i]):
            runs.unread[i] = max(runs.unread[i], _STALE if is_late(runs.step.intake, i) else _HELD)
    _read_conditions(runs, time)


@inlined
def _go_on(runs: Runs, time: float) -> None:
    step = runs.step
    if runs.shortest_pause <= runs.blind_for < math.inf and not is_blind(step, runs.used, _ACTIVE):
        _lose_the_start(runs, runs.blind_for)  # with no id, nothing says that this is still the same run
    for i in range(step.system.inputs):
        if math.isnan(step.intake.values[i]):
            _report_if_stale(runs, i)
        elif runs.unread[i] and step.intake.values[i] != step.sample.inputs[i]:
            # The run was started from the last one's value.
            runs.due, step.started = 1, 0
    if runs.due:
        runs.blind_for = math.inf if runs.lapses.matters else time - step.began
        runs.lapses.matters = 1


@inlined
def _start(runs: Runs) -> None:
    step, lapses = runs.step, runs.lapses
    for i in range(step.system.inputs):
        step.sample.inputs[i] = runs.conditions.sample.inputs[i]
        if not step.intake.arrivals[i]:
            step.halted = Cause.NO_INPUT.value
    if step.halted:
        return
    # A run that lost track, or that the lab contradicted, passes nothing on about the constants.
    is_borne_out = review_run(step.lab)
    if not start_run(runs.starts, runs.count > 1.0 and not lapses.matters and is_borne_out):
        step.halted = Cause.NO_INPUT.value
        report(step, Lapse.START_UNDEFINED.value, Cause.NO_INPUT.value)
        return
    runs.due = step.doubt = 0
    step.notes[0] = Lapse.NONE.value
    close_lapse(lapses)
    gap, period = runs.blind_for, step.system.period * step.seconds_per_time_unit
    if gap > max(priors.FEW_SAMPLES * period, priors.SHARE_OF_RUN * runs.longest):
        _lose_the_start(runs, gap)
    elif gap > 0.0 and find_moves(runs.starts, gap / step.seconds_per_time_unit):
        inflate_all(step.members, runs.starts.moves, 1.0)
    for i in range(step.system.inputs):
        if math.isnan(step.intake.values[i]):
            _report_if_stale(runs, i)


@inlined
def _report_if_stale(runs: Runs, which: int) -> None:
    if runs.unread[which] == _STALE:
        report(runs.step, Lapse.START_INPUT_UNREAD.value, Cause.LOST_INPUT.value)


@kernel
def _lose_the_start(runs: Runs, gap: float) -> None:
    """Each state may be off by its whole size, or by as much as it moves in that time."""
    step, lapses = runs.step, runs.lapses
    span = gap / step.seconds_per_time_unit if gap < math.inf else priors.UNKNOWN_AGE * step.system.period
    followed = find_moves(runs.starts, span)
    for i in range(step.system.states):
        lapses.sizes[i] = max(step.system.typical[i], abs(runs.starts.moves[i]) if followed else 0.0)
    lose_track(lapses, Lapse.START_UNSEEN.value)
    lapses.is_final = runs.is_timed  # no reading can put `run_time` right


@inlined
def _count_blindness(runs: Runs, time: float, is_untold: bool) -> None:
    step = runs.step
    id_lost = min(runs.id_streak, runs.id_misses) >= priors.REGULAR_ID
    if id_lost and not step.halted:
        report(step, Lapse.ID_LOST.value, Cause.LOST_INPUT.value)
    if not runs.has_table:
        return
    if runs.due or id_lost or (is_blind(step, runs.used, _ACTIVE) and not is_untold):
        runs.blind_for += time - step.time if time > step.began or not runs.due else 0.0
    elif not (is_untold or (runs.id_misses and runs.running)):
        runs.blind_for = 0.0


@inlined
def _stand_still(runs: Runs) -> None:
    """Between runs and at a start, the inputs are only noted."""
    step, values = runs.step, runs.step.intake.values
    step.outage = 0
    stand_by(step.intake, step.halted == Cause.NOT_RUNNING.value)
    for i in range(step.system.inputs):
        step.sample.inputs[i] = step.sample.inputs[i] if math.isnan(values[i]) else values[i]
    if step.halted:
        step.sample.run_time = math.nan
