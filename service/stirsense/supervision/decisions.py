"""Ends the doubt about a sudden change: the process has changed, or a sensor is at fault."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import WIDTH, Floats, Saved, Struct, floats, view_from, zeros
from stirsense.numerics.belief import Belief
from stirsense.numerics.linalg import add_scaled, clear
from stirsense.supervision import priors
from stirsense.supervision.events import Events, can_blame, can_show, chance_of, fault, forget
from stirsense.supervision.innovations import forget_misfits
from stirsense.supervision.mending import Mending, take_change
from stirsense.supervision.peers import entries_seen
from stirsense.supervision.readings import Readings, follow, has_witness, is_on_trial
from stirsense.supervision.scales import Scales
from stirsense.supervision.weights import alarm_odds

_DECISIVE = 3.0  # odds against the other side
_EXPLAINED = 0.7  # the share of a surprise that a hypothesis must account for
_SHORTEST, _LONGEST = 20.0, 1000.0  # samples of doubt
_LONGEST_EXILE = 8.0  # times the shortest
_PROBATION = 200.0  # samples


class Decisions(Struct):
    readings: Readings
    scales: Scales
    events: Events  # this and the next only where rivals run
    mending: Mending
    doubted_for: Saved[float]  # samples
    calm_mean: Saved[Floats]  # the posterior's, before the doubt
    visible: Floats  # (sensor, size): 1 for each state and constant that can move it
    seen: Floats  # (size): by those that jumped
    has_restarted: int  # the plant, as this sample has shown: several sensors jumped, and no one change fits


def new_decisions(readings: Readings, scales: Scales) -> Decisions:
    size = readings.system.size
    return Decisions(
        readings=readings,
        scales=scales,
        calm_mean=floats([math.nan] * size),
        visible=floats(entries_seen(readings.system)),
        seen=zeros(size),
    )


@kernel
def decide(decisions: Decisions, host: Belief) -> None:
    """Without rivals nothing is tested, and a surprise that lasts is followed."""
    readings, tested = decisions.readings, decisions.readings.weights.rivals > 0
    decisions.has_restarted = 0
    if tested:
        _end_exiles(decisions, host)
    fewest = math.inf  # readings withheld, of the sensors that have any
    for sensor in range(host.system.sensors):
        if is_on_trial(readings, sensor):
            fewest = min(fewest, readings.withheld[sensor])
    hysteresis = _DECISIVE if decisions.doubted_for else 0.0
    alarmed = tested and decisions.events.evidence + hysteresis > alarm_odds(readings.weights)
    decisions.doubted_for = decisions.doubted_for + 1.0 if alarmed or fewest < math.inf else 0.0
    # A spike must be able to end, and the neighbours of a real jump need time to answer it.
    shortest = min(max(0.5 * decisions.scales.settling, 3.0), _SHORTEST if tested else 7.0)
    if decisions.doubted_for <= shortest:
        return
    if fewest < 2.0:
        # One reading convicts nobody. But it need not hold up a change that explains it and the others too.
        if alarmed:
            _decide_between(decisions, host, True)
    elif (
        not tested or decisions.events.evidence < _EXPLAINED * decisions.events.surprise - 2.0 * priors.PROOF
    ):
        _end_doubt(decisions, host, True)
    elif alarmed:
        _decide_between(decisions, host, False)
    elif decisions.doubted_for > _SHORTEST:
        _end_doubt(decisions, host, True)


@inlined
def _end_exiles(decisions: Decisions, host: Belief) -> None:
    """Equations that go unchecked prove little. So a sensor returns: the larger its error, the later."""
    readings, system = decisions.readings, host.system
    for sensor in range(system.sensors):
        readings.left_out[sensor] += readings.left_out[sensor] > 0.0
        error, entry = readings.error[sensor], system.biases + sensor
        excess = error * error / (priors.SENSOR_STEP_SIZE**2 * system.sensor_variance[sensor])
        term = max(5.0 * decisions.scales.settling, priors.READINGS_ON_RECORD)
        term *= min(max(excess, 1.0), _LONGEST_EXILE)
        if readings.left_out[sensor] > term and (excess < 1.0 or not has_witness(readings, sensor)):
            follow(readings, sensor, error)
            readings.left_out[sensor] = readings.record[sensor] = 0.0
            is_checked = readings.creeps[sensor] or (
                has_witness(readings, sensor) and not system.sampled[sensor]
            )
            for i in range(priors.DECLARED + 1, readings.weights.rivals if is_checked else 0):
                decisions.mending.rivals[i].belief.covariance[entry, entry] += error * error


@kernel
def _decide_between(decisions: Decisions, host: Belief, only_if_clear: bool) -> None:
    events, readings = decisions.events, decisions.readings
    best, process = -1, 0
    for j in range(events.hypotheses * WIDTH):
        if events.sensors[j // WIDTH] < 0:
            process = j if events.odds[j] > events.odds[process] else process
        elif best < 0 or events.odds[j] > events.odds[best]:
            best = j
    sensor, blame = (events.sensors[best // WIDTH], events.odds[best]) if best >= 0 else (-1, -math.inf)
    lead = _lead_in_likelihood(events, best) if best >= 0 and can_blame(events, best) else -math.inf
    if min(lead, blame - alarm_odds(readings.weights)) > 2.0 * _DECISIVE and not only_if_clear:
        readings.error[sensor] = readings.error[sensor] if readings.withheld[sensor] else fault(events, best)
        take_change(decisions.mending, host, sensor, best)
        readings.left_out[sensor], readings.odds[sensor], readings.withheld[sensor] = 1.0, priors.PROOF, 0.0
        _start_afresh(decisions, host)
        return
    # Blaming the process makes the estimate good again, so it takes more: no onset is quite right, and what
    # that costs the sensor's hypothesis grows with the evidence.
    clear_cut = events.odds[process] > blame + _DECISIVE + math.sqrt(max(blame, 0.0))
    longest = _LONGEST if best >= 0 and has_witness(readings, sensor) else 0.1 * _LONGEST
    patience = min(3.0 * decisions.scales.settling, longest) * (1.0 if lead < 1.0 else _DECISIVE)
    # Where no further reading could convict the sensor, there is nothing to wait for.
    is_moot = best >= 0 and not can_show(events, best)
    if clear_cut or ((is_moot or decisions.doubted_for > patience) and not only_if_clear):
        take_change(decisions.mending, host, -1, process)
        _end_doubt(decisions, host, False)


@inlined
def _lead_in_likelihood(events: Events, column: int) -> float:
    """Of a sensor's fault over all else. Only readings can convict it, so its head start does not count."""
    hypothesis, others = column // WIDTH, -math.inf
    sensor = events.sensors[hypothesis]
    for each in range(events.hypotheses):
        if events.sensors[each] != sensor:
            head_start = math.log(chance_of(events, hypothesis) / chance_of(events, each))
            for j in range(each * WIDTH, (each + 1) * WIDTH):
                others = max(others, events.odds[j] + max(head_start, 0.0))
    # Where the fault does not fit either, neither story is right, and a lead means that much less.
    size = events.sizes[column]
    misfit = events.surprise - size * (events.matches[1, column] - 0.5 * size * events.energies[1, column])
    return (events.odds[column] - others) / max(
        2.0 * misfit / max(events.readings.withheld[sensor], 1.0), 1.0
    )


@kernel
def _end_doubt(decisions: Decisions, host: Belief, unexplained: bool) -> None:
    readings, jumped = decisions.readings, 0
    clear(decisions.seen, 1, readings.system.size)
    for sensor in range(host.system.sensors):
        if is_on_trial(readings, sensor):
            if readings.withheld[sensor] > 1.0:
                jumped += 1
                add_scaled(
                    1.0, view_from(decisions.visible, sensor, 0), decisions.seen, 1, readings.system.size
                )
                readings.followed[sensor] = min(max(decisions.scales.settling, 5.0), _PROBATION)
            if unexplained:
                follow(readings, sensor, readings.error[sensor])
            readings.withheld[sensor] = 0.0
    decisions.has_restarted = unexplained and jumped > 1 and readings.weights.rivals > 0
    _start_afresh(decisions, host)


@inlined
def _start_afresh(decisions: Decisions, host: Belief) -> None:
    readings = decisions.readings
    if readings.weights.rivals:
        forget(decisions.events, host)
    decisions.doubted_for = 0.0
    forget_misfits(readings.history)
