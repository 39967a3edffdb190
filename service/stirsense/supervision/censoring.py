"""Takes in results such as "<0.01", which say only that the reading would have been below a limit.

Each member is given the plain reading that leaves it with the moments of its own truncated normal.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.numerics.linalg import copy
from stirsense.supervision.members import _call
from stirsense.supervision.state import Step

_CERTAIN, _FAR = 7.0, -30.0  # standard deviations from what was expected up to the limit
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@kernel
def correct_with_limits(step: Step) -> None:
    """In place of `correct_members`."""
    instruments, readings, sensors = step.instruments, step.sample.readings, step.system.sensors
    copy(readings, instruments.kept_readings, 1, sensors)
    for member in range(step.weights.members):
        belief, amendment = step.selection.beliefs[member], 0.0
        copy(belief.sensor_variances, instruments.kept_variances, 1, sensors)
        linearise_sensors(belief, belief.mean)
        for sensor in range(sensors):
            if not math.isnan(instruments.limits[sensor] + readings[sensor]):
                amendment += _stand_in(belief, sensor, instruments.limits[sensor], instruments.sides[sensor])
        _call(step, step.corrects, member)
        belief.log_likelihood += amendment if math.isfinite(amendment) else 0.0
        copy(instruments.kept_readings, readings, 1, sensors)
        copy(instruments.kept_variances, belief.sensor_variances, 1, sensors)
        copy(instruments.kept_variances, belief.error_variances, 1, sensors)


@inlined
def _stand_in(belief: Belief, sensor: int, limit: float, side: float) -> float:
    """Sets the reading and its variance. Returns the limit's log-likelihood, less the reading's."""
    expected, noise = expected_reading(belief, sensor), belief.sensor_variances[sensor]
    own = max(expected_variance(belief, belief.covariance, sensor), 0.0)
    sd = math.sqrt(own + noise)
    room = min(side * (limit - expected) / sd, _CERTAIN)
    if room < _FAR:
        shift, narrowing = -room - 1.0 / room, 1.0 - 1.0 / (room * room)
    else:
        shift = math.exp(-0.5 * room * room) / (_ROOT_TWO_PI * 0.5 * math.erfc(-room / math.sqrt(2.0)))
        narrowing = shift * (shift + room)
    belief.sample.readings[sensor] = expected - side * sd * shift / narrowing
    belief.sensor_variances[sensor] = belief.error_variances[sensor] = max(sd * sd / narrowing - own, noise)
    return 0.5 * (shift * shift / narrowing - room * room) + math.log(sd / (shift * math.sqrt(narrowing)))
