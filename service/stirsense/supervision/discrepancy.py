"""The error that no offset can hold, because it comes and goes with the operating point.

A wrong rate law is right where the plant usually runs, and off by a share of the way from there. The lab's
residuals show that share if it is large, and cannot rule it out if it is small. So a state is never published
as surer than the lab can bear out, or than its own continuous sensor. This never moves an estimate.
"""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import Belief
from stirsense.supervision import priors

_CAUTION = 1.5  # the residuals are averaged over so many results that they lag a growing error
_MOST_EXCESS = 8.0  # a residual of three standard deviations
_TREND_RESULTS = 4.0
_RESOLVING_RESULTS = 16.0  # the most that count towards ruling an error out, since the plant moves on


class Discrepancy(Struct):
    most: Floats  # (state): the largest variance that it can be given on this ground
    counted: Saved[float]
    means: Saved[Floats]  # (state): where it usually is
    variances: Saved[Floats]  # and the mean square of its moves from there
    results: Saved[Floats]  # (sensor): how many
    excesses: Saved[Floats]  # the mean of their squared residuals, less the variance that was foreseen
    trends: Saved[Floats]  # the mean of the last few residuals
    lasting: Saved[Floats]  # the mean of each residual times the trend before it
    # (sensor): squared shares of a move, by which the lab shows the estimate to be off, and cannot rule out.
    shown: Saved[Floats]
    possible: Saved[Floats]


def new_discrepancy(system: System) -> Discrepancy:
    most = np.where(system.noise_density[: system.states] > 0, math.inf, 0.0)
    checked = set(system.measured_state[system.sampled == 1])
    for state, variance, is_sampled in zip(
        system.measured_state, system.sensor_variance, system.sampled, strict=False
    ):
        if state >= 0 and not is_sampled:
            most[state] = min(most[state], variance if state in checked else 0.0)
    return Discrepancy(
        most=floats(most),
        possible=floats([math.inf] * system.sensors),
        **{name: zeros(system.states) for name in ("means", "variances")},
        **{name: zeros(system.sensors) for name in ("results", "excesses", "trends", "lasting", "shown")},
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
        move, most = 0.75 * discrepancy.variances[i] + 0.25 * distance * distance, discrepancy.most[i]
        variance = posterior.covariance[i, i] + min(_CAUTION * shown * move, most)
        posterior.covariance[i, i] = max(variance, min(flawed * possible * move, most))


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
    # An error that lasts for some results stands out from the lab's noise far sooner than one that does not.
    clipped = min(max(residual, -math.sqrt(most)), math.sqrt(most)) * noise / variance
    product = clipped * discrepancy.trends[sensor]
    discrepancy.lasting[sensor] += (product - discrepancy.lasting[sensor]) / priors.LAB_MEMORY
    discrepancy.trends[sensor] += (clipped - discrepancy.trends[sensor]) / _TREND_RESULTS
    # The standard error of a variance that is taken from so many results.
    resolution = noise * math.sqrt(2.0 / min(count, _RESOLVING_RESULTS))
    move = 0.0
    for i in range(lead.system.states):
        move += lead.slopes[sensor, i] ** 2 * discrepancy.variances[i]
    if move > 0.0:
        discrepancy.possible[sensor] = resolution / move
        lasting = 2.0 * discrepancy.lasting[sensor] - 0.2 * resolution
        shown = max(discrepancy.excesses[sensor] - 0.5 * resolution, lasting, 0.0)
        discrepancy.shown[sensor] = min(shown / move, 1.0)
