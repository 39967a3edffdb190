"""Willsky and Jones's generalised likelihood-ratio test for a sudden change, on the reference filter.

The kinds of change are: this state jumped, this constant or offset stepped, this offset began to ramp, this
sensor stepped or began to drift. Each has eight onset times, one in each lane. Each tracks the error that it
would leave in the reference filter, and from that its pattern in the innovations.
"""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp, log, maximum, minimum
from stirsense.native.lanes import if_less, lanes, load, store, total
from stirsense.native.saved import saved
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, vectors, view_from, zeros
from stirsense.numerics.belief import Belief, correct_alike
from stirsense.numerics.linalg import add_scaled, clear, copy
from stirsense.numerics.sparse import find_sparsity, multiply_sparse
from stirsense.supervision import priors
from stirsense.supervision.channels.gate import Gate
from stirsense.supervision.channels.sensors import Sensors, is_redundant, is_undecided
from stirsense.supervision.scales import Scales

_KINDS_AT_ONCE = 12  # their errors then stay in the first-level cache


class ChangeTest(Struct):
    gate: Gate
    scales: Scales
    kinds: int
    entries: Ints  # (kind): the entry of the augmented mean that changes
    sensors: Ints  # the sensor whose bias that is, or -1
    ramps: Ints
    chances: Floats

    # Columns are kind · 8 + lane.
    errors: Floats = saved("entry", "onset")  # truth less estimate, for a change of 1
    ages: Floats = saved("onset")  # in samples; negative while the lane is unused
    scores: Floats = saved("pair", "onset")  # pattern times innovations, summed. Row 1: of withheld ones
    information: Floats = saved("pair", "onset")  # the pattern squared, likewise
    misfit: float = saved()  # half the sum of the withheld innovations' squares
    until_onset: int = saved()  # samples. None is put at the start: the hypotheses cover that
    calm: int = saved()  # samples since a large innovation

    log_odds: Floats = saved("onset")  # against no change
    sizes: Floats  # the mean of the change
    variances: Floats
    evidence: float = saved()  # the logarithm of 1 + the sum of the odds
    untaken: float = saved()  # the probability of a change in the process that the filter is behind
    start: int  # of the columns in hand
    count: int
    patterns: Floats  # (sensor, column in hand)
    scratch: Floats


def new_change_test(system: System, gate: Gate, scales: Scales) -> ChangeTest:
    """For an augmented system."""
    kinds = [(i, False, priors.STATE_JUMP) for i in range(system.states)]
    for i in range(system.states, system.offsets):
        kinds.append((i, False, priors.INPUT_STEP if system.is_input[i] else priors.CONSTANT_STEP))
    for i in (system.offsets + np.flatnonzero(system.noise_density[: system.states])).tolist():
        kinds += [(i, False, priors.OFFSET_STEP), (i, True, priors.OFFSET_RAMP)]
    for i, is_sampled in enumerate(system.sampled, system.biases):
        if is_sampled:
            kinds.append((i, False, priors.ANALYSER_STEP))
        else:
            kinds += [(i, False, priors.SENSOR_STEP), (i, True, priors.SENSOR_DRIFT)]
    entries, ramps, chances = zip(*kinds, strict=True)
    columns = len(kinds) * WIDTH
    return ChangeTest(
        gate=gate,
        scales=scales,
        kinds=len(kinds),
        entries=ints(entries),
        sensors=ints([max(entry - system.biases, -1) for entry in entries]),
        ramps=ints(ramps),
        chances=floats(chances),
        until_onset=priors.ONSET_EVERY,
        log_odds=floats(np.full(columns, -math.inf)),
        ages=floats(np.full(columns, -math.inf)),
        errors=zeros(system.size, columns),
        scratch=zeros(system.states, _KINDS_AT_ONCE * WIDTH),
        patterns=vectors(system.sensors, _KINDS_AT_ONCE * WIDTH),
        **{name: np.zeros((2, columns)) for name in ("scores", "information")},
        **{name: zeros(columns) for name in ("sizes", "variances")},
    )


@kernel
def forget(test: ChangeTest, reference: Belief) -> None:
    columns = test.kinds * WIDTH
    test.until_onset, test.evidence, test.misfit, test.untaken = priors.ONSET_EVERY, 0.0, 0.0, 0.0
    clear(test.errors, reference.size, columns)
    clear(test.scores, 2, columns)
    clear(test.information, 2, columns)
    for j in range(0, columns, WIDTH):
        store(test.ages, 0, j, -math.inf)
        store(test.log_odds, 0, j, -math.inf)


@kernel
def test_changes(test: ChangeTest, reference: Belief, transition: Floats, bias_memory: float) -> None:
    """After the reference's correction. `transition` is that of its prediction."""
    is_large = _has_large_innovation(test.gate, reference)
    if test.until_onset <= 0 or (is_large and test.calm > 2):
        test.until_onset = priors.ONSET_EVERY
        _add_onsets(test, reference)
    test.until_onset -= 1
    test.calm = 0 if is_large else test.calm + 1
    find_sparsity(reference.sparsity, transition, reference.system.states, reference.size)
    for first in range(0, test.kinds, _KINDS_AT_ONCE):
        test.start, test.count = first * WIDTH, min(test.kinds - first, _KINDS_AT_ONCE) * WIDTH
        _propagate(test, reference, transition, bias_memory)
        _set_faults(test, reference)
        _score_withheld(test, reference)
        _score_innovations(test, reference)
    _follow_withheld(test)
    _find_log_odds(test, reference)
    test.untaken = _probability_untaken(test, reference)


@inlined
def _has_large_innovation(gate: Gate, reference: Belief) -> bool:
    is_large = False
    for sensor in range(reference.system.sensors):
        if not math.isnan(reference.sample.readings[sensor]):
            is_large |= (
                reference.innovations[sensor] ** 2
                > priors.LARGE_INNOVATION**2 * reference.innovation_variances[sensor]
            )
        is_large |= not math.isnan(gate.innovations[sensor])
    return is_large


@inlined
def _add_onsets(test: ChangeTest, reference: Belief) -> None:
    """Each kind gives up its most dispensable onset, for one just after the sample before."""
    for kind in range(test.kinds):
        column = kind * WIDTH
        column += _dispensable_lane(view_from(test.ages, 0, column), view_from(test.log_odds, 0, column))
        test.ages[column] = 0.0
        for row in range(2):
            test.scores[row, column] = test.information[row, column] = 0.0
        for i in range(reference.size):
            test.errors[i, column] = 0.0
        if test.sensors[kind] < 0 and not test.ramps[kind]:
            test.errors[test.entries[kind], column] = 1.0


@inlined
def _dispensable_lane(ages: Floats, log_odds: Floats) -> int:
    """Keeps the likeliest onset, and the others spread evenly over the logarithm of their age."""
    likeliest, chosen, least_gap = 0, 0, math.inf
    for lane in range(WIDTH):
        if ages[lane] < 0.0:
            return lane
        likeliest = lane if log_odds[lane] > log_odds[likeliest] else likeliest
    for lane in range(WIDTH):
        younger, older = 0.0, 2.0 * priors.OLDEST_ONSET
        for other in range(WIDTH):
            if ages[other] < ages[lane]:
                younger = max(younger, ages[other])
            elif other != lane:
                older = min(older, ages[other])
        gap = (
            (older + priors.ONSET_EVERY) / (younger + priors.ONSET_EVERY)
            if ages[lane] < priors.OLDEST_ONSET
            else 0.0
        )
        if gap < least_gap and not (lane == likeliest and log_odds[lane] > priors.UNLIKELY_ONSET):
            chosen, least_gap = lane, gap
    return chosen


@inlined
def _propagate(test: ChangeTest, reference: Belief, transition: Floats, bias_memory: float) -> None:
    system, errors = reference.system, view_from(test.errors, 0, test.start)
    samples = reference.sample.span / test.scales.period
    for j in range(0, test.count, WIDTH):
        kind, ages = (test.start + j) // WIDTH, load(test.ages, 0, test.start + j)
        store(test.ages, 0, test.start + j, ages + samples)
        if test.ramps[kind] and test.sensors[kind] < 0:
            growth = if_less(ages, 0.0, 0.0, samples / priors.RAMP_SAMPLES)
            store(errors, test.entries[kind], j, load(errors, test.entries[kind], j) + growth)
    # Only the states' rows change, and most of their transition is zero.
    multiply_sparse(reference.sparsity, transition, errors, test.scratch, test.count)
    copy(test.scratch, errors, system.states, test.count)
    if bias_memory < math.inf:
        biases = view_from(errors, system.biases, 0)
        add_scaled(math.expm1(-samples / bias_memory), biases, biases, system.sensors, test.count)


@inlined
def _set_faults(test: ChangeTest, reference: Belief) -> None:
    """An error, truth less estimate, is corrected like a state whose sensor reads minus its fault."""
    clear(test.patterns, reference.system.sensors, test.count)
    for j in range(0, test.count, WIDTH):
        kind = (test.start + j) // WIDTH
        if test.sensors[kind] >= 0:
            ages = load(test.ages, 0, test.start + j)
            fault = ages * (1.0 / priors.RAMP_SAMPLES) if test.ramps[kind] else lanes(1.0)
            store(test.patterns, test.sensors[kind], j, if_less(ages, 0.0, 0.0, -fault))


@inlined
def _is_withheld(gate: Gate, sensor: int) -> bool:
    return not math.isnan(gate.innovations[sensor]) and is_undecided(gate.sensors, sensor)


@inlined
def _score_withheld(test: ChangeTest, reference: Belief) -> None:
    for sensor in range(reference.system.sensors):
        if _is_withheld(test.gate, sensor):
            pattern = view_from(test.patterns, sensor, 0)
            for i in range(reference.size):
                slope = reference.slopes[sensor, i]
                if slope != 0.0:
                    add_scaled(-slope, view_from(test.errors, i, test.start), pattern, 1, test.count)
            _score(test, 1, sensor, test.gate.innovations[sensor], test.gate.variances[sensor])


@inlined
def _follow_withheld(test: ChangeTest) -> None:
    """Their evidence stands apart, and goes if they turn out to have been a spike."""
    gate, lasts = test.gate, False
    for sensor in range(gate.system.sensors):
        lasts |= is_undecided(gate.sensors, sensor)
        if _is_withheld(gate, sensor):
            test.misfit += 0.5 * gate.innovations[sensor] ** 2 / gate.variances[sensor]
    if not lasts and test.misfit:
        test.misfit = 0.0
        clear(view_from(test.scores, 1, 0), 1, test.kinds * WIDTH)
        clear(view_from(test.information, 1, 0), 1, test.kinds * WIDTH)


@inlined
def _score_innovations(test: ChangeTest, reference: Belief) -> None:
    correct_alike(reference, view_from(test.errors, 0, test.start), test.patterns, test.count)
    for sensor in range(reference.system.sensors):
        if not math.isnan(reference.sample.readings[sensor]):
            _score(test, 0, sensor, reference.innovations[sensor], reference.innovation_variances[sensor])


@kernel
def _score(test: ChangeTest, row: int, sensor: int, innovation: float, variance: float) -> None:
    weight, precision = -innovation / variance, 1.0 / variance
    scores, information = (
        view_from(test.scores, row, test.start),
        view_from(test.information, row, test.start),
    )
    for j in range(0, test.count, WIDTH):
        part = load(test.patterns, sensor, j)
        store(scores, 0, j, load(scores, 0, j) + weight * part)
        store(information, 0, j, load(information, 0, j) + precision * part * part)


@inlined
def _size_limits(test: ChangeTest, reference: Belief, kind: int) -> tuple[float, float]:
    """The usual size of the change, and the size beyond which it becomes implausible."""
    system, entry, sensor = reference.system, test.entries[kind], test.sensors[kind]
    if sensor >= 0:
        # Results judge the model. Only one that nothing foresaw can be the analyser's own fault.
        is_open = not system.sampled[sensor] or is_undecided(test.gate.sensors, sensor)
        return is_open * priors.SENSOR_STEP_SIZE * math.sqrt(system.sensor_variance[sensor]), math.inf
    if entry >= system.offsets:
        term = test.scales.terms[entry - system.offsets]
        return priors.OFFSET_SIZE * term, priors.LARGEST_OFFSET_STEP * term
    if entry >= system.states:
        size = math.sqrt(system.initial_variance[entry]) * (2.0 if system.is_input[entry] else 1.0)
        # A factor that has fallen to near zero can come back in one step.
        shrunk = math.exp(system.initial[entry] - reference.mean[entry]) if system.log_sign[entry] else 1.0
        return size, size * max(shrunk, 1.0)
    most = priors.LARGEST_JUMP * max(system.typical[entry], abs(reference.mean[entry]))
    return min(priors.JUMP_SIZE * math.sqrt(reference.covariance[entry, entry]), most), most


@inlined
def chance_of(test: ChangeTest, kind: int) -> float:
    """Equations that are known to lack something drift as readily as a sensor does."""
    is_inexact = test.gate.weights.reference != priors.DECLARED
    return priors.SENSOR_DRIFT if test.ramps[kind] and is_inexact else test.chances[kind]


@inlined
def _can_show_slowly(sensors: Sensors, sensor: int) -> bool:
    """The slow faults of a sensor that a lab checks are left to the lab."""
    return is_redundant(sensors, sensor) and not sensors.creeps[sensor]


@inlined
def _oldest(test: ChangeTest, kind: int) -> float:
    """The age beyond which a change is no longer considered."""
    gate, sensor = test.gate, test.sensors[kind]
    if sensor < 0 or gate.sensors.withheld[sensor] or _can_show_slowly(gate.sensors, sensor):
        return math.inf
    return 0.0 if test.ramps[kind] else priors.READINGS_ON_RECORD


@inlined
def _find_log_odds(test: ChangeTest, reference: Belief) -> None:
    best = lanes(0.0)
    for kind in range(test.kinds):
        j = kind * WIDTH
        usual, most = _size_limits(test, reference, kind)
        score = load(test.scores, 0, j) + load(test.scores, 1, j)
        information = load(test.information, 0, j) + load(test.information, 1, j)
        # The size's own prior stretches to what the readings show, which gives it heavy tails.
        shown = (score * score - priors.SIZE_BY_CHANCE * information) / (information * information + 1e-300)
        prior = minimum(maximum(shown, lanes(usual * usual)), lanes(most * most))
        gain = 1.0 + prior * information
        # An onset stands for all those between it and its neighbours.
        ages = minimum(load(test.ages, 0, j) + 1.0, lanes(priors.OLDEST_ONSET))
        chance = maximum(0.5 * chance_of(test, kind) * (usual > 0.0) * ages, lanes(0.0))
        log_odds = 0.5 * (score * score * prior / gain + log(chance * chance / gain))
        log_odds = if_less(0.0, chance, if_less(ages, _oldest(test, kind), log_odds, -math.inf), -math.inf)
        store(test.log_odds, 0, j, log_odds)
        store(test.variances, 0, j, prior / gain)
        store(test.sizes, 0, j, score * prior / gain)
        best = maximum(best, log_odds)
    store(test.scratch, 0, 0, best)
    top = 0.0
    for lane in range(WIDTH):
        top = max(top, test.scratch[lane])
    sums = lanes(0.0)
    for j in range(0, test.kinds * WIDTH, WIDTH):
        sums += exp(load(test.log_odds, 0, j) - top)
    test.evidence = top + math.log(total(sums) + math.exp(-top))


@inlined
def _probability_untaken(test: ChangeTest, reference: Belief) -> float:
    """Some small, old step is always likely. So each counts only as far as the filter is behind it."""
    chances = lanes(0.0)
    for kind in range(test.kinds):
        j, entry = kind * WIDTH, test.entries[kind]
        if test.sensors[kind] < 0:
            behind = load(test.sizes, 0, j) * load(test.errors, entry, j)
            share = behind * behind / (behind * behind + reference.covariance[entry, entry] + 1e-300)
            relative = load(test.log_odds, 0, j) - test.evidence
            chances += if_less(-priors.PROOF, relative, exp(relative) * share, 0.0)
    return total(chances)


@inlined
def fault(test: ChangeTest, column: int) -> float:
    """By how much the sensor is off now, if this kind about it is true."""
    grown = test.ages[column] / priors.RAMP_SAMPLES if test.ramps[column // WIDTH] else 1.0
    return test.sizes[column] * grown


@inlined
def can_show(test: ChangeTest, column: int) -> bool:
    """Whether the readings can tell this fault from the process."""
    gate, sensor = test.gate, test.sensors[column // WIDTH]
    is_abrupt = test.sizes[column] ** 2 > priors.GATE**2 * gate.expected_variances[sensor]
    return is_abrupt or gate.sensors.withheld[sensor] > 0.0 or _can_show_slowly(gate.sensors, sensor)


@inlined
def can_blame(test: ChangeTest, column: int) -> bool:
    """Not for an error as small as a calibration's, nor by equations that have never agreed with it."""
    gate, sensor = test.gate, test.sensors[column // WIDTH]
    record = priors.RESULTS_ON_RECORD if gate.system.sampled[sensor] else priors.READINGS_ON_RECORD
    is_large = fault(test, column) ** 2 > priors.SMALLEST_FAULT**2 * gate.system.sensor_variance[sensor]
    return is_large and can_show(test, column) and gate.sensors.taken[sensor] >= record


@kernel
def probability(test: ChangeTest, sensor: int) -> float:
    """That this sensor is to blame. For -1, that the process has changed."""
    chance = 0.0
    for j in range(test.kinds * WIDTH):
        relative = test.log_odds[j] - test.evidence
        if (
            relative > -priors.PROOF
            and test.sensors[j // WIDTH] == sensor
            and (sensor < 0 or can_blame(test, j))
        ):
            chance += math.exp(relative)
    return chance
