"""Takes in results such as "<0.01", which say only that the reading would have been below a limit.

Each member is given the plain reading that leaves it with the moments of its own truncated normal.
"""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.numerics.belief import Belief, expected_reading, expected_variance, linearise_sensors
from stirsense.numerics.linalg import copy
from stirsense.supervision.bank.members import Members, call_member, close_correction, open_correction
from stirsense.supervision.channels.instruments import Instruments

_CERTAIN, _FAR = 7.0, -30.0  # standard deviations from what was expected up to the limit
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inlined
def correct_members(members: Members, instruments: Instruments, any_limit: bool) -> None:
    open_correction(members)
    for member in range(members.count):
        if any_limit:
            _correct_with_limits(members, member, instruments)
        else:
            call_member(members, members.corrects, member)
    close_correction(members)


@kernel
def _correct_with_limits(members: Members, member: int, instruments: Instruments) -> None:
    belief, sensors, amendment = members.beliefs[member], members.system.sensors, 0.0
    readings = belief.sample.readings
    copy(readings, instruments.kept_readings, 1, sensors)
    copy(belief.sensor_variances, instruments.kept_variances, 1, sensors)
    linearise_sensors(belief, belief.mean)
    for sensor in range(sensors):
        if not math.isnan(instruments.limits[sensor] + readings[sensor]):
            amendment += _stand_in(belief, sensor, instruments.limits[sensor], instruments.sides[sensor])
    call_member(members, members.corrects, member)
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
