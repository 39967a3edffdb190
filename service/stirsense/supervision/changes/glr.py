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
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, view_from, zeros
from stirsense.numerics.belief import Belief, correct_alike
from stirsense.numerics.linalg import add_scaled, clear, copy
from stirsense.numerics.sparse import fill_sparse, multiply_sparse
from stirsense.supervision import priors
from stirsense.supervision.channels.gate import Gate
from stirsense.supervision.channels.sensors import Sensors, is_redundant, is_undecided
from stirsense.supervision.scales import Scales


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
    patterns: Floats  # (sensor, column)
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
        scratch=zeros(system.states, columns),
        patterns=zeros(system.sensors, columns),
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
    _propagate(test, reference, transition, bias_memory)
    _score_withheld(test, reference)
    _score_innovations(test, reference)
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
    system, errors, columns = reference.system, test.errors, test.kinds * WIDTH
    samples = reference.sample.span / test.scales.period
    for kind in range(test.kinds):
        j, entry = kind * WIDTH, test.entries[kind]
        ages = load(test.ages, 0, j)
        store(test.ages, 0, j, ages + samples)
        if test.ramps[kind] and test.sensors[kind] < 0:
            store(
                errors,
                entry,
                j,
                load(errors, entry, j) + if_less(ages, 0.0, 0.0, samples / priors.RAMP_SAMPLES),
            )
    # Only the states' rows change, and most of their transition is zero.
    fill_sparse(reference.sparse, transition, system.states, reference.size)
    multiply_sparse(reference.sparse, errors, test.scratch, columns)
    copy(test.scratch, errors, system.states, columns)
    if bias_memory < math.inf:
        biases = view_from(errors, system.biases, 0)
        add_scaled(math.expm1(-samples / bias_memory), biases, biases, system.sensors, columns)


@inlined
def _set_faults(test: ChangeTest, reference: Belief) -> None:
    """An error, truth less estimate, is corrected like a state whose sensor reads minus its fault."""
    clear(test.patterns, reference.system.sensors, test.kinds * WIDTH)
    for kind in range(test.kinds):
        j, sensor = kind * WIDTH, test.sensors[kind]
        if sensor >= 0:
            ages = load(test.ages, 0, j)
            fault = ages * (1.0 / priors.RAMP_SAMPLES) if test.ramps[kind] else lanes(1.0)
            store(test.patterns, sensor, j, if_less(ages, 0.0, 0.0, -fault))


@inlined
def _score_withheld(test: ChangeTest, reference: Belief) -> None:
    """Their evidence stands apart, and goes if they turn out to have been a spike."""
    gate, columns, lasts = test.gate, test.kinds * WIDTH, False
    _set_faults(test, reference)
    for sensor in range(reference.system.sensors):
        lasts |= is_undecided(gate.sensors, sensor)
        if not math.isnan(gate.innovations[sensor]) and is_undecided(gate.sensors, sensor):
            pattern = view_from(test.patterns, sensor, 0)
            for i in range(reference.size):
                if reference.slopes[sensor, i] != 0.0:
                    add_scaled(
                        -reference.slopes[sensor, i], view_from(test.errors, i, 0), pattern, 1, columns
                    )
            _score(test, 1, sensor, gate.innovations[sensor], gate.variances[sensor])
            test.misfit += 0.5 * gate.innovations[sensor] ** 2 / gate.variances[sensor]
    if not lasts and test.misfit:
        test.misfit = 0.0
        clear(view_from(test.scores, 1, 0), 1, columns)
        clear(view_from(test.information, 1, 0), 1, columns)


@inlined
def _score_innovations(test: ChangeTest, reference: Belief) -> None:
    correct_alike(reference, test.errors, test.patterns, test.kinds * WIDTH)
    for sensor in range(reference.system.sensors):
        if not math.isnan(reference.sample.readings[sensor]):
            _score(test, 0, sensor, reference.innovations[sensor], reference.innovation_variances[sensor])


@kernel
def _score(test: ChangeTest, row: int, sensor: int, innovation: float, variance: float) -> None:
    weight, precision = -innovation / variance, 1.0 / variance
    for j in range(0, test.kinds * WIDTH, WIDTH):
        part = load(test.patterns, sensor, j)
        store(test.scores, row, j, load(test.scores, row, j) + weight * part)
        store(test.information, row, j, load(test.information, row, j) + precision * part * part)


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
