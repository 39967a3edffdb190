"""The error that no offset can hold, because it comes and goes with the operating point.

A wrong rate law is right where the plant usually runs, and off by a share of the way from there. The lab's
residuals show that share if it is large, and cannot rule it out if it is small. So a state that no continuous
sensor reads is never published as surer than the lab can bear out. This never moves an estimate.
"""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import Belief
from stirsense.supervision import priors

_MOST_EXCESS = 8.0  # a residual of three standard deviations
_RESOLVING_RESULTS = 16.0  # the most that count towards ruling an error out, since the plant moves on


class Discrepancy(Struct):
    hidden: Floats  # (state): 1 if no continuous sensor reads it, and its equation is not exact
    counted: Saved[float]
    means: Saved[Floats]  # (state): where it usually is
    variances: Saved[Floats]  # and the mean square of its moves from there
    results: Saved[Floats]  # (sensor): how many
    excesses: Saved[Floats]  # the mean of their squared residuals, less the variance that was foreseen
    # (sensor): squared shares of a move, by which the lab shows the estimate to be off, and cannot rule out.
    shown: Saved[Floats]
    possible: Saved[Floats]


def new_discrepancy(system: System) -> Discrepancy:
    read = set(system.sensor_state[system.sampled == 0])
    return Discrepancy(
        hidden=floats([i not in read and system.noise_density[i] > 0 for i in range(system.states)]),
        possible=floats([math.inf] * system.sensors),
        **{name: zeros(system.states) for name in ("means", "variances")},
        **{name: zeros(system.sensors) for name in ("results", "excesses", "shown")},
    )


@kernel
def add_discrepancy(discrepancy: Discrepancy, posterior: Belief, flawed: float) -> None:
    """`flawed` is the chance that the equations are not exact."""
    shown, possible = 0.0, priors.DISCREPANCY**2
    for sensor in range(posterior.system.sensors):
        shown, possible = max(shown, discrepancy.shown[sensor]), min(possible, discrepancy.possible[sensor])
    discrepancy.counted += 1.0
    step = max(1.0 / priors.USUAL_SAMPLES, 1.0 / discrepancy.counted)
    for i in range(posterior.system.states):
        distance = (1.0 - step) * (posterior.mean[i] - discrepancy.means[i])
        discrepancy.means[i] = posterior.mean[i] - distance
        discrepancy.variances[i] += step * (distance * distance - discrepancy.variances[i])
        move = discrepancy.hidden[i] * (0.75 * discrepancy.variances[i] + 0.25 * distance * distance)
        posterior.covariance[i, i] = max(posterior.covariance[i, i] + shown * move, flawed * possible * move)


@inlined
def score_discrepancy(
    discrepancy: Discrepancy, lead: Belief, sensor: int, residual: float, variance: float
) -> None:
    """Takes in a result. `variance` is what the rivals foresaw, and the leader's sensors are linearised."""
    discrepancy.results[sensor] += 1.0
    count, noise = discrepancy.results[sensor], lead.system.sensor_variance[sensor]
    # One result moves the mean only so far: the first ones are far off, and are soon learnt from.
    most = _MOST_EXCESS * (noise + max(discrepancy.excesses[sensor], 0.0))
    excess = min(residual * residual - variance, most) * (noise / variance) ** 2
    discrepancy.excesses[sensor] += (excess - discrepancy.excesses[sensor]) / priors.LAB_MEMORY
    # The standard error of a variance that is taken from so many results.
    resolution = noise * math.sqrt(2.0 / min(count, _RESOLVING_RESULTS))
    move = 0.0
    for i in range(lead.system.states):
        move += lead.slopes[sensor, i] ** 2 * discrepancy.variances[i]
    if move > 0.0:
        discrepancy.possible[sensor] = resolution / move
        discrepancy.shown[sensor] = min(max(discrepancy.excesses[sensor] - 0.5 * resolution, 0.0) / move, 1.0)
