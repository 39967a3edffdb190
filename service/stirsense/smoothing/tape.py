"""The forward pass: runs the bank through a block of samples, and records what the backward pass needs."""

import math
from collections.abc import Sequence

import numpy as np

from stirsense.native.compiler import call, inlined
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, ints, padded, view_from, zeros
from stirsense.numerics.belief import Belief, new_belief
from stirsense.numerics.linalg import clear, copy
from stirsense.smoothing.taps import (
    CORRECTED,
    WEIGHT,
    Tap,
    close_sample,
    flags,
    moved_by,
    note_events,
    open_sample,
)
from stirsense.supervision import priors
from stirsense.supervision.bank.selection import is_active
from stirsense.supervision.batch.events import Events
from stirsense.supervision.changes.effect import allow_for_changes
from stirsense.supervision.changes.glr import ChangeTest
from stirsense.supervision.state import Step

# A sample's notes. The numbers of `Tape.kept` follow.
RUN_TIME, ONSET, LAPSED, RESULTS, KEPT = range(5)
# What is noted of each lab target at each sample.
SHARE, OTHERS, VARIANCE, OWN, OWN_PART, MOVE, TARGET_NOTES = range(7)
_PLAUSIBLE = -2.0  # the log-odds of an onset against the likeliest one


class Kept(Struct):
    """Numbers of the bank from which the posterior is made."""

    live: Floats
    count: int


class Tape(Struct):
    step: Step
    run: int  # the address of the bank's own entry point
    taps: tuple[Tap, ...]
    tap_count: int
    stand_ins: Ints  # (member): the tap that is smoothed in its place
    events: Events
    take_events: int

    samples: Floats  # (row, column)
    estimates: Floats
    count: int
    row: int  # the one in hand
    sample_width: int
    estimate_width: int

    kept: tuple[Kept, ...]
    kept_count: int
    notes: Floats  # (row, note)
    blends: Floats  # (row, target and note)
    jumps: Floats  # (row, state): how far supervision moved it after the correction
    height: int  # of one sample's matrix in `extra_covariances`
    extra_covariances: Floats  # added to each sample's covariance. Smoothing does not reduce it
    spare: Belief
    set_aside: Ints  # (sensor): whether its last result was set aside, before the sample in hand


def new_tape(step: Step, run: int, taps: Sequence[Tap], stand_ins: Sequence[int], rows: int) -> Tape:
    posterior = step.posterior
    views = [
        *(each.view for each in step.lab.saved("").values()),
        step.sample.inputs,
        step.floors.variances,
        # These follow the value of a sensor with a `relative_sd`.
        step.system.sensor_variance,
        posterior.system.lower,
        posterior.system.upper,
    ]
    return Tape(
        step=step,
        run=run,
        taps=tuple(taps),
        tap_count=len(taps),
        stand_ins=ints(stand_ins),
        kept=tuple(Kept(live=each.view(np.float64), count=len(each)) for each in views),
        kept_count=len(views),
        notes=zeros(rows, KEPT + sum(map(len, views))),
        blends=zeros(rows, TARGET_NOTES * step.lab.count),
        jumps=zeros(rows, step.system.states),
        height=padded(posterior.size),
        extra_covariances=zeros(rows * padded(posterior.size), posterior.size),
        set_aside=ints([0] * step.system.sensors),
        spare=new_belief(posterior.system, step.sample, posterior.size),
    )


def record(tape: Tape) -> None:
    """The bank must be set to take one sample at a time. This returns early when the bank does."""
    step = tape.step
    while tape.row < tape.count:
        row = tape.row
        if not step.lab.due:
            for i in range(tape.sample_width):
                step.samples[0, i] = tape.samples[row, i]
            for i in range(tape.tap_count):
                open_sample(tape.taps[i], row)
            for sensor in range(step.system.sensors):
                tape.set_aside[sensor] = _is_set_aside(step, sensor)
        call(tape.run, step)
        if step.lab.due:
            return
        tape.row += 1
        took_surprise = _took_second_surprise(tape)
        for i in range(tape.estimate_width):
            tape.estimates[row, i] = step.estimates[0, i]
        for i in range(tape.tap_count):
            close_sample(tape.taps[i], is_active(step.selection, tape.taps[i].member), took_surprise)
        _take_notes(tape, row)
        _weigh_stand_ins(tape, extra_covariance_at(tape, row), view_from(tape.jumps, row, 0))


def take_events(tape: Tape) -> None:
    events, fires = tape.events, False
    for event in range(events.count):
        fires |= events.firing[event] != 0.0
    for i in range(tape.tap_count if fires else 0):
        note_events(tape.taps[i], events.maps, events.firing, events.count)
    call(tape.take_events, events)


@inlined
def extra_covariance_at(tape: Tape, row: int) -> Floats:
    return view_from(tape.extra_covariances, row * tape.height, 0)


@inlined
def restore(tape: Tape, row: int) -> None:
    notes, place = view_from(tape.notes, row, 0), KEPT
    tape.step.sample.run_time = notes[RUN_TIME]
    for which in range(tape.kept_count):
        kept = tape.kept[which]
        for i in range(kept.count):
            kept.live[i] = notes[place + i]
        place += kept.count


@inlined
def _take_notes(tape: Tape, row: int) -> None:
    step, notes, place, size = tape.step, view_from(tape.notes, row, 0), KEPT, tape.spare.size
    notes[RUN_TIME], notes[LAPSED], notes[RESULTS] = step.sample.run_time, step.doubt, step.weights.results
    notes[ONSET] = step.time - _age_of_change(step) * step.seconds_per_time_unit
    for which in range(tape.kept_count):
        kept = tape.kept[which]
        for i in range(kept.count):
            notes[place + i] = kept.live[i]
        place += kept.count
    for i in range(step.lab.count):
        target, blend = step.lab.targets[i], view_from(tape.blends, row, i * TARGET_NOTES)
        blend[SHARE], blend[OTHERS], blend[VARIANCE] = target.share, target.others, target.variance
        blend[OWN], blend[OWN_PART] = target.own_variance, target.own_part
        blend[MOVE] = target.others - target.others_before
    clear(tape.spare.covariance, size, size)
    if step.weights.hypotheses:
        allow_for_changes(step.adaptation.effect, tape.spare.covariance)
    copy(tape.spare.covariance, extra_covariance_at(tape, row), size, size)


@inlined
def _is_set_aside(step: Step, sensor: int) -> bool:
    return (
        step.weights.hypotheses > 0 and step.system.sampled[sensor] > 0 and step.sensors.withheld[sensor] > 0
    )


@inlined
def _took_second_surprise(tape: Tape) -> bool:
    """Such a second result in a row shows that the plant had changed before the first."""
    gate, found = tape.step.gate, False
    for sensor in range(tape.step.system.sensors):
        miss = (tape.step.sample.readings[sensor] - gate.expected[sensor]) ** 2
        found |= tape.set_aside[sensor] > 0 and miss > priors.GATE**2 * gate.expected_variances[sensor]
    return found


@inlined
def _age_of_change(step: Step) -> float:
    """How long ago a change may have begun, if one is taken in at the next sample."""
    samples = step.decisions.doubted_for
    if samples and step.weights.hypotheses:
        samples = max(samples, _oldest_onset(step.changes))
    age = samples * step.scales.period
    for sensor in range(step.system.sensors):
        age = max(age, step.lab.ages[sensor]) if _is_set_aside(step, sensor) else age
    return age


@inlined
def _oldest_onset(test: ChangeTest) -> float:
    """In samples. An onset that is tested stands for all those within half its age."""
    best, oldest = -math.inf, 0.0
    for j in range(test.kinds * WIDTH):
        best = max(best, test.log_odds[j])
    for j in range(test.kinds * WIDTH):
        if test.log_odds[j] > best + _PLAUSIBLE:
            oldest = max(oldest, test.ages[j])
    return 1.5 * oldest


@inlined
def _weigh_stand_ins(tape: Tape, covariance: Floats, jumps: Floats) -> None:
    """Gives each member's weight to its stand-in. Their squared difference is added to the variance."""
    step = tape.step
    clear(jumps, 1, step.system.states)
    for member in range(step.weights.members):
        tap, weight = tape.taps[tape.stand_ins[member]], step.weights.of_members[member]
        if weight > 0.0 and flags(tap)[CORRECTED] and is_active(step.selection, member):
            flags(tap)[WEIGHT] += weight
            mean = step.selection.beliefs[member].mean
            for i in range(step.system.states):
                jumps[i] += weight * moved_by(tap, i)
                covariance[i, i] += weight * (mean[i] - tap.belief.mean[i]) ** 2
