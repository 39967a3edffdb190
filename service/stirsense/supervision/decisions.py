"""Ends the doubt about a sudden change: takes it into every filter, or leaves the sensor out."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import WIDTH, Floats, Saved, Struct, zeros
from stirsense.numerics.belief import Belief, constrain
from stirsense.numerics.linalg import add_outer, add_scaled, clear
from stirsense.supervision import priors
from stirsense.supervision.events import Events, can_blame, fault, forget
from stirsense.supervision.innovations import forget_misfits
from stirsense.supervision.readings import Readings, follow, is_on_trial
from stirsense.supervision.rivals import Rival
from stirsense.supervision.scales import Scales
from stirsense.supervision.selection import LOWEST_SCORE
from stirsense.supervision.weights import alarm_odds

_DECISIVE = 3.0  # odds against the other side
_EXPLAINED = 0.7  # the share of a surprise that a hypothesis must account for
_SHORTEST, _LONGEST = 20.0, 1000.0  # samples of doubt
_PROBATION = 200.0  # samples


class Decisions(Struct):
    readings: Readings
    scales: Scales
    events: Events
    rivals: tuple[Rival, ...]
    doubted_for: Saved[float]  # samples
    shift: Floats  # (size): the mean of the change's effect
    spread: Floats  # (size, size): and its second moment
    vector: Floats


def new_decisions(readings: Readings, scales: Scales, size: int) -> Decisions:
    return Decisions(
        readings=readings, scales=scales, shift=zeros(size), spread=zeros(size, size), vector=zeros(size)
    )


@kernel
def decide(decisions: Decisions, host: Belief) -> None:
    """Without rivals nothing is tested, and a surprise that lasts is followed."""
    readings, tested = decisions.readings, decisions.readings.weights.rivals > 0
    if tested:
        _end_exiles(decisions, host)
    fewest = math.inf  # readings withheld, of the sensors that have any
    for sensor in range(host.system.sensors):
        if is_on_trial(readings, sensor):
            fewest = min(fewest, readings.withheld[sensor])
    alarmed = tested and decisions.events.evidence > alarm_odds(readings.weights) - (
        _DECISIVE if decisions.doubted_for else 0.0
    )
    decisions.doubted_for = decisions.doubted_for + 1.0 if alarmed or fewest < math.inf else 0.0
    # A spike must be able to end, and the neighbours of a real jump need time to answer it.
    shortest = min(max(0.5 * decisions.scales.settling, 3.0), _SHORTEST if tested else 7.0)
    if decisions.doubted_for <= shortest or fewest < 2.0:
        return
    if not tested or decisions.events.evidence < _EXPLAINED * decisions.events.surprise - 2.0 * priors.PROOF:
        _end_doubt(decisions, host, True)
    elif alarmed:
        _decide_between(decisions, host)
    elif decisions.doubted_for > _SHORTEST:
        _end_doubt(decisions, host, True)


@inlined
def _end_exiles(decisions: Decisions, host: Belief) -> None:
    """Equations that go unchecked for long prove little. So a modest error comes to count as a bias."""
    readings, system = decisions.readings, host.system
    for sensor in range(system.sensors):
        readings.left_out[sensor] += readings.left_out[sensor] > 0.0
        is_due = readings.left_out[sensor] > max(5.0 * decisions.scales.settling, priors.READINGS_ON_RECORD)
        error, entry = readings.error[sensor], system.biases + sensor
        if is_due and error * error < priors.SENSOR_STEP_SIZE**2 * system.sensor_variance[sensor]:
            follow(readings, sensor, error)
            readings.left_out[sensor] = readings.record[sensor] = 0.0
            for i in range(0 if system.sampled[sensor] else readings.weights.rivals):
                decisions.rivals[i].belief.covariance[entry, entry] += (
                    error * error * (decisions.rivals[i].bias > 0.0)
                )


@inlined
def _decide_between(decisions: Decisions, host: Belief) -> None:
    events, readings = decisions.events, decisions.readings
    best, process = -1, 0
    for j in range(events.hypotheses * WIDTH):
        if events.sensors[j // WIDTH] < 0:
            process = j if events.odds[j] > events.odds[process] else process
        elif best < 0 or events.odds[j] > events.odds[best]:
            best = j
    sensor, blame = (events.sensors[best // WIDTH], events.odds[best]) if best >= 0 else (-1, -math.inf)
    lead = _lead_in_likelihood(events, best) if best >= 0 else -math.inf
    if (
        lead > 2.0 * _DECISIVE
        and blame > alarm_odds(readings.weights) + 2.0 * _DECISIVE
        and can_blame(events, best)
    ):
        readings.error[sensor] = readings.error[sensor] if readings.withheld[sensor] else fault(events, best)
        _take_in(decisions, host, sensor, best)
        readings.left_out[sensor], readings.odds[sensor], readings.withheld[sensor] = 1.0, priors.PROOF, 0.0
        return
    # Blaming the process makes the estimate good again, so it takes more: no onset is quite right, and what
    # that costs the sensor's hypothesis grows with the evidence.
    clear_cut = events.odds[process] > blame + _DECISIVE + math.sqrt(max(blame, 0.0))
    patience = min(3.0 * decisions.scales.settling, _LONGEST) * (1.0 if lead < 1.0 else _DECISIVE)
    if clear_cut or decisions.doubted_for > patience:
        _take_in(decisions, host, -1, process)
        _end_doubt(decisions, host, False)


@inlined
def _lead_in_likelihood(events: Events, column: int) -> float:
    """Of a sensor's fault over all else. Only readings can convict it, so its head start does not count."""
    readings, hypothesis = events.readings, column // WIDTH
    sensor, system, witnesses = events.sensors[hypothesis], readings.system, 0
    for other in range(system.sensors):
        witnesses += other != sensor and not system.sampled[other] and not readings.left_out[other]
    if not witnesses and not readings.withheld[sensor]:
        return 0.0  # slowly enough, a process can do anything to one sensor
    others = -math.inf
    for each in range(events.hypotheses):
        if events.sensors[each] != sensor:
            head_start = math.log(min(events.chances[hypothesis], priors.SENSOR_DRIFT) / events.chances[each])
            for j in range(each * WIDTH, (each + 1) * WIDTH):
                others = max(others, events.odds[j] + max(head_start, 0.0))
    return events.odds[column] - others


@kernel
def _end_doubt(decisions: Decisions, host: Belief, unexplained: bool) -> None:
    readings = decisions.readings
    for sensor in range(host.system.sensors):
        if is_on_trial(readings, sensor):
            if unexplained:
                follow(readings, sensor, readings.error[sensor])
            readings.withheld[sensor] = 0.0
            readings.followed[sensor] = min(max(decisions.scales.settling, 5.0), _PROBATION)
    if readings.weights.rivals:
        forget(decisions.events, host)
    decisions.doubted_for = 0.0
    forget_misfits(readings.history)


@kernel
def add_effect(events: Events, column: int, weight: float, spread: Floats, vector: Floats, size: int) -> None:
    """Adds the second moment of what one hypothesis says that the host is off by. `vector` gets its direction."""
    for i in range(size):
        vector[i] = events.errors[i, column]
    add_outer(
        weight * (events.sizes[column] ** 2 + events.variances[column]), vector, vector, spread, size, size
    )


@kernel
def _take_in(decisions: Decisions, host: Belief, sensor: int, best: int) -> None:
    """Moves every filter by the mixture of the hypotheses about this sensor, or about the process for -1."""
    events, weights, size = decisions.events, decisions.readings.weights, host.system.biases
    # The odds are tempered: no onset is quite right, so none deserves all of the weight.
    temperature, total = max(2.0, 0.5 * math.sqrt(abs(events.odds[best]))), 0.0
    for j in range(events.hypotheses * WIDTH):
        events.scratch[j] = math.exp((events.odds[j] - events.odds[best]) / temperature)
        events.scratch[j] = events.scratch[j] if events.sensors[j // WIDTH] == sensor else 0.0
        total += events.scratch[j]
    clear(decisions.shift, 1, size)
    clear(decisions.spread, size, size)
    for j in range(events.hypotheses * WIDTH):
        if events.scratch[j] > 1e-6:
            add_effect(events, j, events.scratch[j] / total, decisions.spread, decisions.vector, size)
            add_scaled(
                events.scratch[j] / total * events.sizes[j], decisions.vector, decisions.shift, 1, size
            )
    if sensor >= 0:
        # Kept whole, the spread would be wide enough for the faulty reading to be taken back at once.
        add_outer(-0.95, decisions.shift, decisions.shift, decisions.spread, size, size)
    jumped = _jump_share(events, host, best)
    for i in range(host.system.states):
        # The test is linear and the model is not, so one reading must not settle all of the change's effects.
        decisions.spread[i, i] += 0.25 * decisions.spread[i, i] + jumped * host.system.initial_variance[i]

    for i in range(weights.selection.count):
        if i != weights.places[priors.DECLARED]:
            _move(decisions, weights.selection.beliefs[i], decisions.rivals[priors.DECLARED].free)
    entry = events.entries[best // WIDTH]
    for i in range(weights.rivals):
        rival = decisions.rivals[i]
        _move(decisions, rival.belief, rival.free)
        # What a rival gained by giving way to the change is no merit. One that cannot hold it has lost.
        holds = sensor >= 0 or rival.free[entry]
        weights.fits[i] = weights.calm_fits[i] - (0.0 if holds else min(events.odds[best], -LOWEST_SCORE))
    forget(events, host)
    decisions.doubted_for = 0.0
    forget_misfits(decisions.readings.history)


@inlined
def _jump_share(events: Events, host: Belief, column: int) -> float:
    """Of a state's starting variance. What made one state jump, such as a charge, may have moved the others."""
    entry = events.entries[column // WIDTH]
    if entry >= host.system.states or not host.system.initial_variance[entry] > 0.0:
        return 0.0
    return min(events.sizes[column] ** 2 / host.system.initial_variance[entry], 1.0)


@kernel
def _move(decisions: Decisions, belief: Belief, free: Floats) -> None:
    """The spread is that about the old mean, which also serves a filter that has given way already."""
    system, scale = belief.system, decisions.vector
    size = min(belief.size, system.biases)
    for i in range(size):
        shift, scale[i] = free[i] * decisions.shift[i], free[i]
        if system.log_sign[i] and shift > 0.0:
            # The test is linear in the factor, and not in its logarithm.
            shift, scale[i] = math.log1p(shift), 1.0 / (1.0 + shift)
        belief.mean[i] += shift
        belief.anchor[i] += shift
    for i in range(size):
        for j in range(size):
            belief.covariance[i, j] += scale[i] * scale[j] * decisions.spread[i, j]
    belief.restarted = 1
    constrain(belief)
