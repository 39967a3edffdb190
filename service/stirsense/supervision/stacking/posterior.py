"""Moves the posterior to the blend of each sampled sensor. Other states follow through their covariance."""

import math

import numpy as np

from stirsense.config import UnitConfig
from stirsense.model.definition import ModelDefinition
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, view_from
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.numerics.formulas import REACH, variance_of_differences
from stirsense.numerics.linalg import add_outer, add_scaled, copy
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate_entry
from stirsense.supervision.peers import states_read
from stirsense.supervision.stacking.blend import Lab, Target, foretell, give_way, new_target

_MOST_STEPS, _HALVINGS = 60, 12  # of the searches along a curve


def new_targets(unit: UnitConfig, model: ModelDefinition, system: System) -> list[Target]:
    """A state that another instrument reads takes that one's word, unless this one reads it too."""
    reads, sensors = states_read(system), list(unit.sensors.values())
    own = np.array([each.sampled for each in sensors], bool) | (system.measured_state >= 0)
    is_free = ~reads[own].any(axis=0)
    sampled = [(sensor, each) for sensor, each in enumerate(sensors) if each.sampled]
    targets, measured = [], list(model.measured.values())
    for place, (sensor, each) in enumerate(sampled):
        follows = is_free | reads[sensor]
        if system.sensor_state[sensor] >= 0:  # its lag, if it has one
            follows[system.sensor_state[sensor]] = True
        sd = math.sqrt(system.sensor_variance[sensor])
        alike = [other for other, tree in enumerate(measured) if tree == measured[sensor]]
        is_read = not all(sensors[other].sampled for other in alike)
        targets.append(new_target(sensor, place, follows.tolist(), sd, each.relative_sd, alike[0], is_read))
    return targets


@kernel
def note_jumps(lab: Lab, posterior: Belief) -> None:
    """How far each of this sample's results has moved the equations."""
    linearise_sensors(posterior, posterior.mean)
    for i in range(lab.count):
        target = lab.targets[i]
        if target.is_taken:
            before, mean = target.equations, expected_reading(posterior, target.sensor)
            give_way(
                target, mean, expected_variance(posterior, posterior.covariance, target.sensor), target.result
            )
            target.jump = target.equations - (target.foretold_mean if target.is_second else before)
            target.equations, target.mean_after = before, mean


@kernel
def stack(lab: Lab, posterior: Belief, excluded_for: Floats) -> None:
    for turn in range(lab.count):
        target = lab.targets[lab.order[turn]]
        target.share, target.own_variance, target.is_far = 1.0, 0.0, 0
        if not lab.counts[target.sensor] and not lab.ages[target.sensor]:
            linearise_sensors(posterior, posterior.mean)
            lab.last[target.sensor] = expected_reading(posterior, target.sensor)
        if target.count and not excluded_for[target.sensor]:
            linearise_sensors(posterior, posterior.mean)
            variance = expected_variance(posterior, posterior.covariance, target.sensor)
            foretell(lab, target, expected_reading(posterior, target.sensor), max(variance, 0.0))
            move_to(posterior, target, target.value, target.variance)


@kernel
def move_to(posterior: Belief, target: Target, value: float, variance: float) -> None:
    """Gives what the target measures this value and this variance. The sensors are linearised."""
    sensor, covariance, size = target.sensor, posterior.covariance, posterior.size
    gain, shift = view_from(posterior.search, 0, 0), view_from(posterior.search, 1, 0)
    if not _find_gain(posterior, target, gain):
        return
    copy(posterior.mean, shift, 1, size)
    if value != expected_reading(posterior, sensor):
        _follow_curve(posterior, sensor, value, shift, gain, math.sqrt(variance))
        variance += (value - expected_reading(posterior, sensor)) ** 2  # where it cannot be reached
    add_scaled(-1.0, posterior.mean, shift, 1, size)
    if not _find_gain(posterior, target, gain):
        return
    if posterior.system.measured_state[sensor] < 0:
        variance = _variance_on_tangent(posterior, sensor, variance, gain)
    own = expected_variance(posterior, covariance, sensor)
    if variance < own:
        shrink = math.sqrt(variance / own) - 1.0
        add_outer(shrink, gain, posterior.vector, covariance, size, size)
        add_outer(shrink, posterior.vector, gain, covariance, size, size)
        add_outer(shrink * shrink * own, gain, gain, covariance, size, size)
        own = expected_variance(posterior, covariance, sensor)  # rounding may have left nothing of a vast one
    add_outer(max(variance - own, 0.0), gain, gain, covariance, size, size)
    # The covariance is that of equations which have just proved inexact.
    for i in range(posterior.system.own_states):
        if not posterior.slopes[sensor, i] and posterior.system.measured_state[sensor] != i:
            inflate_entry(posterior, i, (priors.FOLLOWING * shift[i]) ** 2)


@inlined
def _find_gain(posterior: Belief, target: Target, gain: Floats) -> bool:
    """How far each state moves when what the target measures moves by 1. False if nothing can move it."""
    system, slopes, seen = posterior.system, view_from(posterior.slopes, target.sensor, 0), 0.0
    expected_variance(posterior, posterior.covariance, target.sensor)
    for i in range(posterior.size):
        is_read_constant = system.states <= i < system.offsets and slopes[i] != 0.0
        gain[i] = (
            posterior.vector[i] if is_read_constant or (i < system.states and target.follows[i]) else 0.0
        )
        seen += gain[i] * slopes[i]
    for i in range(posterior.size if seen > 0.0 else 0):
        gain[i] /= seen
    return 0.0 < seen < math.inf


@inlined
def _variance_on_tangent(posterior: Belief, sensor: int, variance: float, gain: Floats) -> float:
    """That gives no more than `variance` along the curve, as an output of the same expression measures it."""
    centre, point = expected_reading(posterior, sensor), posterior.vector
    low, high = 0.0, math.sqrt(variance)
    sd = high
    for _ in range(_HALVINGS):
        rise = bend = 0.0
        for side in (-1.0, 1.0):
            copy(posterior.mean, point, 1, posterior.size)
            add_scaled(side * REACH * sd, gain, point, 1, posterior.size)
            linearise_sensors(posterior, point)
            change = posterior.model.values[sensor, 0] - centre
            rise, bend = rise + side * change, bend + change
        if not variance_of_differences(rise, bend) > 1.02 * variance:
            low = sd
        else:
            high = sd
        if low == high:
            break
        sd = 0.5 * (low + high)
    linearise_sensors(posterior, posterior.mean)
    return sd * sd


@inlined
def _follow_curve(
    posterior: Belief, sensor: int, value: float, start: Floats, gain: Floats, sd: float
) -> None:
    """Along the gain, by Newton's method. Where that is slow, the way is doubled until it overshoots, and
    then narrowed. A value that the curve never reaches moves nothing: it would lead a state on for ever."""
    error = before = value - expected_reading(posterior, sensor)
    moved, short, beyond = error, 0.0, math.inf  # the last two are distances that bracket it
    for _ in range(_MOST_STEPS):
        _move_along(posterior, start, gain, moved)
        left, slope = value - expected_reading(posterior, sensor), 0.0
        if abs(left) <= 1e-6 * sd:
            return
        for i in range(posterior.size):
            slope += posterior.slopes[sensor, i] * gain[i]
        if 0.0 < left / error <= 1.0 and slope > 0.0:
            short, error = abs(moved), left
        else:
            beyond = abs(moved)
        aim = abs(moved + left / slope) if slope > 0.0 else math.inf
        if not (short < aim < beyond and abs(left) < 0.1 * abs(before)):
            # On a scale of logarithms, since the first step may be out by any number of digits.
            aim = 2.0 * short if beyond == math.inf else math.sqrt(short) * math.sqrt(beyond)
            aim = aim if short else 0.01 * beyond * (beyond / abs(error))
        moved, before = math.copysign(aim, error), left
    _move_along(posterior, start, gain, 0.0)


@kernel
def _move_along(posterior: Belief, start: Floats, gain: Floats, distance: float) -> None:
    """Each time from the start: going back from a vast overshoot would leave only rounding."""
    copy(start, posterior.mean, 1, posterior.size)
    add_scaled(distance, gain, posterior.mean, 1, posterior.size)
    linearise_sensors(posterior, posterior.mean)
