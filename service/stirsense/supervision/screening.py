"""Puts each reading through the gate, and acts on its verdict."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats
from stirsense.numerics.belief import expected_reading, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.adaptation import follow
from stirsense.supervision.bank.beliefs import open_to_result
from stirsense.supervision.bank.selection import is_active
from stirsense.supervision.bank.weights import discount_scores, foreseen_together, leader, score_result
from stirsense.supervision.channels.gate import (
    REFUSED,
    TAKEN_BEYOND_GATE,
    is_overruled_alike,
    judge,
    open_gate,
)
from stirsense.supervision.channels.intake import mark
from stirsense.supervision.channels.sensors import (
    check_against,
    health_of,
    is_lab,
    is_undecided,
    readmit,
    release,
)
from stirsense.supervision.peers import conversion
from stirsense.supervision.stacking.blend import take_result
from stirsense.supervision.stacking.tags import follow_tags
from stirsense.supervision.state import Step
from stirsense.supervision.verdicts import Health


@inlined
def screen_readings(step: Step, confirmed: Floats) -> None:
    """Blanks those that must not be used. `confirmed` is by sampled sensor.

    Results come last, since what is expected of them depends on this sample's tags.
    """
    lead, place = leader(step.weights), 0
    linearise_sensors(lead, lead.mean)
    open_gate(step.gate)
    for sensor in range(step.system.sensors):
        if not step.system.sampled[sensor]:
            _screen(step, sensor, False)
    if step.tags.rows:
        span = step.sample.span * step.seconds_per_time_unit
        follow_tags(step.tags, step.intake.values, step.sample.readings, span)
    for sensor in range(step.system.sensors):
        if step.system.sampled[sensor]:
            _screen(step, sensor, confirmed[place] == 1.0)
            place += 1


@kernel
def _screen(step: Step, sensor: int, confirmed: bool) -> None:
    readings, channel = step.sample.readings, step.system.inputs + sensor
    health, is_sampled = step.intake.health[channel], step.system.sampled[sensor]
    if not math.isnan(readings[sensor]):
        innovation = readings[sensor] - expected_reading(leader(step.weights), sensor)
        verdict, health = judge(step.gate, sensor, confirmed)
        if verdict == REFUSED:
            readings[sensor] = math.nan
        elif is_sampled:
            _take_result(step, sensor, innovation, verdict == TAKEN_BEYOND_GATE)
        elif verdict == TAKEN_BEYOND_GATE:
            follow(step.adaptation, sensor, innovation)
    elif _has_stopped(step, sensor) if is_sampled else health != Health.OK.value:
        release(step.sensors, sensor)  # no further reading can settle it
    mark(step.intake, channel, health_of(step.sensors, sensor) if health == Health.OK.value else health)


@inlined
def _has_stopped(step: Step, sensor: int) -> bool:
    """Whether an analyser has missed results since one that awaits a decision."""
    silent_for = step.instruments.silent_for[sensor]
    gap = step.lab.gaps[sensor] if step.lab.gaps[sensor] else step.lab.ages[sensor] - silent_for
    return is_undecided(step.sensors, sensor) and silent_for > priors.OVERDUE * gap


@kernel
def _take_result(step: Step, sensor: int, innovation: float, is_beyond: bool) -> None:
    """After the gate has had every member foresee it."""
    weights, members, result, gate = step.weights, step.members, step.sample.readings[sensor], priors.GATE
    for other in range(step.system.sensors if is_beyond and is_lab(step.sensors, sensor) else 0):
        if is_overruled_alike(step.gate, other, sensor, innovation):
            readmit(step.sensors, other)
    if weights.hypotheses:
        residual = result - step.gate.expected[sensor]
        mean, variance = foreseen_together(weights)
        if (result - mean) ** 2 > gate * gate * variance:
            gate = 0.0  # or the widest member would explain it by its constants, and take all the weight
        take_result(step.lab, sensor, result, mean, max(variance - step.system.sensor_variance[sensor], 0.0))
        score_result(weights, result)
        for i in range(weights.hypotheses if is_beyond else 0):
            discount_scores(
                weights, i, 0.5 * residual * residual / variance, members.hypotheses[i].offset > 0.0
            )
        for other in range(step.system.sensors):
            check_against(step.sensors, other, sensor, conversion(leader(weights), other, sensor))
    for member in range(members.count):
        if is_active(members.selection, member):
            open_to_result(members.beliefs[member], sensor, result, step.scales.speeds, gate)
