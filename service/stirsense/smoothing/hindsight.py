"""The backward pass: publishes each sample of a recorded block again, from the smoothed members.

Nothing is carried back across the start of a run, a restart, a sudden change, or a sample that the bank could
not account for. The filters are not a model of those, so they would spread them over the time before.
"""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Floats, Struct, view_from, zeros
from stirsense.numerics.belief import expected_reading, expected_variance, linearise_sensors
from stirsense.numerics.linalg import add_scaled
from stirsense.smoothing.tape import (
    LAPSED,
    MOVE,
    ONSET,
    OTHERS,
    OWN,
    OWN_PART,
    RESULTS,
    SHARE,
    TARGET_NOTES,
    VARIANCE,
    Tape,
    extra_covariance_at,
    restore,
)
from stirsense.smoothing.taps import (
    CORRECTED,
    LINKED,
    REPLACED,
    WEIGHT,
    clear_smoothing,
    discount_smoothing,
    flags,
    load_smoothed,
    step_back,
)
from stirsense.supervision import priors
from stirsense.supervision.bank.mixture import mix_members
from stirsense.supervision.publish import publish
from stirsense.supervision.stacking.floors import allow_for_flaws
from stirsense.supervision.stacking.posterior import move_to
from stirsense.supervision.verdicts import CAUSE, HEADER, TIME, Cause, Standing

# Scores fade, so those that are centred on a sample are the ones of half their memory later.
_SAMPLES_AHEAD, _RESULTS_AHEAD = 0.5 * priors.USUAL_SAMPLES, 0.5 * priors.LAB_MEMORY
_BAND = 2.0  # standard deviations


class Hindsight(Struct):
    """What is carried back from the samples after the one in hand. The taps hold the rest."""

    tape: Tape
    quantities: int  # that are published
    out: Floats
    is_linked: int  # the next sample follows on from this one
    # Of the sudden change that was taken in next.
    is_change_next: int  # at the very next sample
    in_change: int  # it had begun by the next sample
    is_open: int  # it was suspected, but the run ended first
    onset: float
    jumps: Floats  # (state)

    results: float  # that had come by the next sample
    moves: Floats  # (lab target): how far its next result moved all but the equations
    result_times: Floats  # of that result
    result_variances: Floats  # that were published with it


def new_hindsight(tape: Tape, quantities: int) -> Hindsight:
    return Hindsight(
        tape=tape,
        quantities=quantities,
        onset=math.inf,
        jumps=zeros(tape.step.system.states),
        out=zeros(tape.estimate_width),
        **{name: zeros(tape.step.lab.count) for name in ("moves", "result_times", "result_variances")},
    )


def backward_pass(hindsight: Hindsight) -> None:
    """It overwrites the bank's state, which must be loaded again afterwards."""
    tape, weights = hindsight.tape, hindsight.tape.step.weights
    mixes, weights.mixes = weights.mixes, 1
    for row in range(tape.count - 1, -1, -1):
        restore(tape, row)
        _smooth_sample(hindsight, row, view_from(tape.estimates, row, 0), view_from(tape.notes, row, 0))
    weights.mixes = mixes


@inlined
def _smooth_sample(hindsight: Hindsight, row: int, estimate: Floats, notes: Floats) -> None:
    tape = hindsight.tape
    for i in range(tape.tap_count):
        tape.taps[i].row = row
    keeps_filtered = _follow_changes(hindsight, row, estimate, notes[ONSET])
    is_lost = estimate[CAUSE] >= Cause.UNEXPLAINED.value or notes[LAPSED] > 0.0
    if is_lost or keeps_filtered or _weight_with(tape, CORRECTED) < 0.5:
        hindsight.is_linked = 0
        return
    _weigh(hindsight, notes)
    _combine(hindsight, row)
    _blend(hindsight, row, estimate[TIME])
    _publish(hindsight, estimate)
    hindsight.is_linked = _weight_with(tape, LINKED) > 0.5
    for i in range(tape.tap_count):
        tap = tape.taps[i]
        if flags(tap)[LINKED] and flags(tap)[CORRECTED]:
            step_back(tap)
        else:
            clear_smoothing(tap)


@inlined
def _follow_changes(hindsight: Hindsight, row: int, estimate: Floats, onset: float) -> bool:
    """Whether the filter's estimate must stand. The time from a change's onset on is smoothed by itself.

    In that time an estimate is not good if the change later moved it beyond its band.
    """
    tape, jumps, sds = hindsight.tape, hindsight.jumps, view_from(estimate, 0, HEADER + hindsight.quantities)
    if hindsight.is_change_next or not hindsight.is_linked:
        hindsight.onset = min(hindsight.onset, onset)
        hindsight.is_open |= not (hindsight.is_change_next or hindsight.in_change)
    in_change = estimate[TIME] > hindsight.onset
    hindsight.is_linked &= in_change or not hindsight.in_change
    hindsight.in_change, hindsight.is_open = in_change, hindsight.is_open & in_change
    hindsight.is_change_next = _weight_with(tape, REPLACED) > 0.5
    for i in range(tape.step.system.own_states):
        if in_change and jumps[i] > _BAND * sds[i]:
            estimate[CAUSE] = max(estimate[CAUSE], float(Cause.UNEXPLAINED.value))
        jumps[i] = max(jumps[i] * in_change, abs(tape.jumps[row, i]) * hindsight.is_change_next)
    return hindsight.is_open + hindsight.is_change_next > 0


@kernel
def _weight_with(tape: Tape, flag: int) -> float:
    total = 0.0
    for i in range(tape.tap_count):
        total += flags(tape.taps[i])[WEIGHT] * flags(tape.taps[i])[flag]
    return total


@inlined
def _weigh(hindsight: Hindsight, notes: Floats) -> None:
    """A hypothesis that was refuted soon after would be smoothed with the very readings that refute it."""
    tape = hindsight.tape
    share = min(1.0 / _SAMPLES_AHEAD + (hindsight.results - notes[RESULTS]) / _RESULTS_AHEAD, 1.0)
    share, hindsight.results = share if hindsight.is_linked else 1.0, notes[RESULTS]
    for i in range(tape.tap_count):
        tap = tape.taps[i]
        later, tap.weight = tap.weight, tap.weight + share * (flags(tap)[WEIGHT] - tap.weight)
        if tap.weight > later:
            discount_smoothing(tap, later / tap.weight)  # the rest of its weight ends here
        if tap.member >= tape.step.selection.count:
            # A hypothesis only mimics the flaw. Its offsets at other operating points say little here.
            discount_smoothing(tap, 1.0 - share)
        if not hindsight.is_linked or flags(tap)[REPLACED] or not flags(tap)[CORRECTED]:
            tap.weight = flags(tap)[WEIGHT]
            clear_smoothing(tap)


@inlined
def _combine(hindsight: Hindsight, row: int) -> None:
    """As the live step does."""
    tape, step = hindsight.tape, hindsight.tape.step
    weights, selection, posterior, total = step.weights, step.selection, step.posterior, 0.0
    for member in range(weights.members):
        weights.of_members[member], selection.standing[member] = 0.0, Standing.FAILED.value
    for i in range(tape.tap_count):
        total += tape.taps[i].weight
    for i in range(tape.tap_count):
        tap = tape.taps[i]
        if flags(tap)[CORRECTED]:
            load_smoothed(tap)
            weights.of_members[tap.member] = tap.weight / total
            selection.standing[tap.member] = Standing.ACTIVE.value
            if weights.of_members[tap.member] >= weights.of_members[selection.selected]:
                selection.selected = tap.member
    mix_members(posterior, weights)
    add_scaled(1.0, extra_covariance_at(tape, row), posterior.covariance, posterior.size, posterior.size)
    if weights.hypotheses:
        allow_for_flaws(step.floors, posterior)


@inlined
def _blend(hindsight: Hindsight, row: int, time: float) -> None:
    """The equations' part of each lab target is the smoothed one. The rest moves towards the next result.

    So does the band, where that result has widened it.
    """
    tape, moves, times = hindsight.tape, hindsight.moves, hindsight.result_times
    variances = hindsight.result_variances
    lab, posterior = tape.step.lab, tape.step.posterior
    for turn in range(lab.count):
        i = lab.order[turn]
        target, blend = lab.targets[i], view_from(tape.blends, row, i * TARGET_NOTES)
        age, share = lab.ages[target.sensor] * lab.seconds_per_time_unit, blend[SHARE]
        moves[i], target.is_far = moves[i] if hindsight.is_linked else 0.0, 0
        progress, variance = age / (age + times[i] - time) if age and times[i] > time else 0.0, 0.0
        if blend[OWN] > 0.0:
            linearise_sensors(posterior, posterior.mean)
            others = blend[OTHERS] + progress * moves[i]
            value = share * expected_reading(posterior, target.sensor) + (1.0 - share) * others
            left = expected_variance(posterior, posterior.covariance, target.sensor) / blend[OWN]
            variance = blend[VARIANCE] - share * max(1.0 - left, 0.0) * blend[OWN_PART]
            move_to(posterior, target, value, max(variance, progress * variances[i]))
        if age == 0.0:
            variances[i] = variance if lab.counts[target.sensor] > 1.0 else 0.0
            moves[i], times[i] = blend[MOVE] if lab.counts[target.sensor] > 1.0 else 0.0, time


@inlined
def _publish(hindsight: Hindsight, estimate: Floats) -> None:
    """Replaces the values and their sds. The quality can only get worse."""
    step, out, count = hindsight.tape.step, hindsight.out, hindsight.quantities
    if step.measure_outputs:
        call(step.measure_outputs, step)
    out[CAUSE] = estimate[CAUSE]
    publish(step, out)
    if out[CAUSE] == Cause.DIVERGED.value:
        return
    for i in range(HEADER, HEADER + step.system.own_states):
        # One of the two is wrong, and the readings cannot say which.
        if abs(out[i] - estimate[i]) > priors.GATE * (estimate[i + count] + 1e-9 * abs(estimate[i])):
            out[CAUSE] = max(out[CAUSE], float(Cause.UNEXPLAINED.value))
    estimate[CAUSE] = out[CAUSE]
    for i in range(HEADER, HEADER + 2 * count):
        estimate[i] = out[i]
