"""A Kalman correction for sensors whose expressions bend.

From a vague belief, one straight line through a logarithm or a square lands far from the reading, and is
sure of it. So the line is drawn again, nearer to where the correction lands, until it holds there.
"""

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, view_from
from stirsense.numerics.belief import (
    Belief,
    assimilate,
    clip,
    expected_variance,
    is_expression_read,
    linearise_sensors,
)
from stirsense.numerics.linalg import copy, dot

_MOST_LINES, _MOST_HALVINGS = 60, 30
_STRAIGHT = 0.3  # of the sensor's standard deviation
_TRUSTED = 0.5  # of the change that the line foretold
# Rows of `Belief.search`, and of `Belief.foretold`.
_PRIOR, _POINT, _TRIAL = 0, 1, 2
_AT_POINT, _CHANGE = 0, 1


@inlined
def may_overshoot(belief: Belief) -> bool:
    """Whether a reading can move an expression by more than its noise. The sensors are linearised."""
    vague = False
    for sensor in range(belief.system.sensors):
        if is_expression_read(belief, sensor):
            vague |= expected_variance(belief, belief.covariance, sensor) > belief.error_variances[sensor]
    return vague


@kernel
def assimilate_iterated(belief: Belief) -> None:
    """Like `assimilate`, and the same where the first line holds."""
    size, search = belief.size, belief.search
    prior, point = view_from(search, _PRIOR, 0), view_from(search, _POINT, 0)
    copy(belief.mean, prior, 1, size)
    copy(belief.mean, point, 1, size)
    copy(belief.covariance, belief.scratch, size, size)
    for line in range(_MOST_LINES + 1):
        assimilate(belief)
        if line == _MOST_LINES or not _move_on(belief, point, view_from(search, _TRIAL, 0)):
            return
        copy(prior, belief.mean, 1, size)
        copy(belief.scratch, belief.covariance, size, size)


@inlined
def _move_on(belief: Belief, point: Floats, trial: Floats) -> bool:
    """Takes the point and its lines toward the corrected mean, as far as they hold. False once there."""
    size, foretold = belief.size, belief.foretold
    copy(belief.mean, trial, 1, size)
    clip(belief, trial)
    for sensor in range(belief.system.sensors):
        slopes = view_from(belief.slopes, sensor, 0)
        foretold[_AT_POINT, sensor] = belief.model.values[sensor, 0]
        foretold[_CHANGE, sensor] = dot(slopes, trial, size) - dot(slopes, point, size)
    share = 1.0
    for halving in range(_MOST_HALVINGS):
        linearise_sensors(belief, trial)
        miss = change = 0.0
        for sensor in range(belief.system.sensors):
            if is_expression_read(belief, sensor):
                expected, precision = share * foretold[_CHANGE, sensor], 1.0 / belief.error_variances[sensor]
                actual = belief.model.values[sensor, 0] - foretold[_AT_POINT, sensor]
                miss += precision * (actual - expected) ** 2
                change += precision * expected**2
        if halving == 0 and miss <= _STRAIGHT**2:
            break
        if miss <= max(_TRUSTED**2 * change, _STRAIGHT**2):
            copy(trial, point, 1, size)
            return True
        share *= 0.5
        for i in range(size):
            trial[i] = 0.5 * (trial[i] + point[i])
    # The gains are those of the point's lines, and the change test needs the two to agree.
    linearise_sensors(belief, point)
    return False
