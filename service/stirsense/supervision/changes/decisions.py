"""Says when the doubt about a sudden change is over, and whether the process or a sensor has changed."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import WIDTH, Struct
from stirsense.supervision import priors
from stirsense.supervision.bank.weights import Weights, alarm_odds
from stirsense.supervision.changes.glr import ChangeTest, can_blame, can_show, chance_of
from stirsense.supervision.channels.sensors import Sensors, is_redundant, is_undecided

UNDECIDED, SENSOR_FAULT, PROCESS_CHANGE, UNEXPLAINED = range(4)


class Decisions(Struct):
    sensors: Sensors
    weights: Weights
    test: ChangeTest  # only where hypotheses run. Elsewhere an error that lasts is UNEXPLAINED
    doubted_for: float = saved()  # samples


@kernel
def decide(decisions: Decisions) -> tuple[int, int]:
    """The verdict, and the test's column that has the change and its onset."""
    verdict, column = _verdict(decisions)
    if verdict != UNDECIDED:
        decisions.doubted_for = 0.0
    return verdict, column


@inlined
def _verdict(decisions: Decisions) -> tuple[int, int]:
    sensors, test, is_tested = decisions.sensors, decisions.test, decisions.sensors.is_tested > 0
    fewest = math.inf  # readings withheld, of the sensors that have any
    for sensor in range(sensors.system.sensors):
        if is_undecided(sensors, sensor):
            fewest = min(fewest, sensors.withheld[sensor])
    hysteresis = priors.DECISIVE if decisions.doubted_for else 0.0
    alarmed = is_tested and test.evidence + hysteresis > alarm_odds(decisions.weights)
    decisions.doubted_for = decisions.doubted_for + 1.0 if alarmed or fewest < math.inf else 0.0
    # A spike must be able to end, and the neighbours of a real jump need time to answer it.
    shortest = max(0.5 * sensors.scales.settling, priors.LONGEST_SPIKE)
    if decisions.doubted_for <= min(shortest, priors.USUAL_DOUBT if is_tested else priors.UNTESTED_DOUBT):
        return UNDECIDED, -1
    if fewest < 2.0:
        # One reading blames no sensor. But it need not hold up a change that explains it and the others too.
        return _decide_between(decisions, True) if alarmed else (UNDECIDED, -1)
    if not is_tested or test.evidence < priors.EXPLAINED * test.misfit - 2.0 * priors.PROOF:
        return UNEXPLAINED, -1
    if alarmed:
        return _decide_between(decisions, False)
    return UNEXPLAINED if decisions.doubted_for > priors.USUAL_DOUBT else UNDECIDED, -1


@kernel
def _decide_between(decisions: Decisions, only_if_clear: bool) -> tuple[int, int]:
    test, sensors, fault, change = decisions.test, decisions.sensors, -1, 0
    for j in range(test.kinds * WIDTH):
        if test.sensors[j // WIDTH] < 0:
            change = j if test.log_odds[j] > test.log_odds[change] else change
        elif fault < 0 or test.log_odds[j] > test.log_odds[fault]:
            fault = j
    blame = test.log_odds[fault] if fault >= 0 else -math.inf
    lead = _lead_in_likelihood(test, fault) if fault >= 0 and can_blame(test, fault) else -math.inf
    if min(lead, blame - alarm_odds(decisions.weights)) > 2.0 * priors.DECISIVE and not only_if_clear:
        return SENSOR_FAULT, fault
    # Blaming the process makes the estimate good again, so it needs a larger lead. The margin grows with the
    # evidence, because an inexact onset understates the odds of the sensor's fault.
    is_clear = test.log_odds[change] > blame + priors.DECISIVE + math.sqrt(max(blame, 0.0))
    is_checked = fault >= 0 and is_redundant(sensors, test.sensors[fault // WIDTH])
    longest = priors.LONGEST_DOUBT if is_checked else priors.UNCHECKED_DOUBT
    patience = min(priors.DOUBT * sensors.scales.settling, longest) * (1.0 if lead < 1.0 else priors.DECISIVE)
    # Where no further reading could show the sensor's fault, there is nothing to wait for.
    is_moot = fault >= 0 and not can_show(test, fault)
    is_over = is_clear or ((is_moot or decisions.doubted_for > patience) and not only_if_clear)
    return PROCESS_CHANGE if is_over else UNDECIDED, change


@inlined
def _lead_in_likelihood(test: ChangeTest, column: int) -> float:
    """Of a sensor's fault over all else. Only readings can show it, so its prior does not count."""
    kind, others = column // WIDTH, -math.inf
    sensor = test.sensors[kind]
    for each in range(test.kinds):
        if test.sensors[each] != sensor:
            head_start = math.log(chance_of(test, kind) / chance_of(test, each))
            for j in range(each * WIDTH, (each + 1) * WIDTH):
                others = max(others, test.log_odds[j] + max(head_start, 0.0))
    # Where the fault does not fit either, neither is right, and a lead means that much less.
    size, withheld = test.sizes[column], max(test.gate.sensors.withheld[sensor], 1.0)
    misfit = test.misfit - size * (test.scores[1, column] - 0.5 * size * test.information[1, column])
    return (test.log_odds[column] - others) / max(2.0 * misfit / withheld, 1.0)
