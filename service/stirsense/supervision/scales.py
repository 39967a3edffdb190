"""The unit's own scales of time and size, so that no prior is in seconds or in kelvin."""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import call, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import Belief, set_constants
from stirsense.supervision import priors

_AVERAGING = 0.02
_EVERY = 5  # samples, once the averages have settled: a look costs as much as a small filter's step
_SLOWEST = 1000.0  # samples: the longest time constant that is told from none at all


class Scales(Struct):
    counted: Saved[float]
    period: Saved[float]  # the usual time between samples, which a recording need not declare
    terms: Saved[Floats]  # (state): the size of what its rate may lack; 0 where its equation is exact
    speeds: Saved[Floats]  # (state): one over its time constant
    paces: Saved[Floats]  # (state): a tenth of that time constant, and at least one sample
    usual: Saved[Floats]  # (state): where it usually is
    moves: Saved[Floats]  # (state): the mean square of its distance from there
    followed: Saved[float]  # samples behind those two. Unlike `counted`, it outlives an edit of the equations
    settling: Saved[float]  # the longest time constant, in samples
    floors: Floats  # (state): the least variance that is published
    highest_floors: Floats


def new_scales(system: System) -> Scales:
    # An exact equation needs no floor. A state that a sensor reads needs one only if a lab reads it too.
    highest = np.where(system.noise_density[: system.states] > 0, math.inf, 0.0)
    in_lab = set(system.measured_state[system.sampled == 1])
    for sensor in range(system.sensors):
        if (state := system.measured_state[sensor]) >= 0 and not system.sampled[sensor]:
            highest[state] = min(highest[state], system.sensor_variance[sensor] * (state in in_lab))
    return Scales(
        highest_floors=floats(highest),
        period=system.period,
        settling=1.0,
        **{name: zeros(system.states) for name in ("terms", "speeds", "paces", "usual", "moves", "floors")},
    )


@kernel
def gauge(scales: Scales, belief: Belief, span: float) -> None:
    """Averages the scales along the belief's path."""
    system, model = belief.system, belief.model
    scales.counted += 1.0
    if span > 0.0:
        scales.period *= (span / scales.period) ** max(_AVERAGING, 1.0 / max(scales.counted - 1.0, 1.0))
    share = 1.0 / scales.counted
    scales.followed += 1.0
    step = 1.0 / min(scales.followed, priors.USUAL_SAMPLES)
    for i in range(system.states):
        distance = (1.0 - step) * (belief.mean[i] - scales.usual[i])
        scales.usual[i] = belief.mean[i] - distance
        scales.moves[i] += step * (distance * distance - scales.moves[i])
    if share < _AVERAGING:
        if int(scales.counted) % _EVERY:
            return
        share = _EVERY * _AVERAGING
    set_constants(belief, belief.mean)
    for i in range(system.states):
        store(model.points, i, 0, belief.mean[i])
    call(system.terms, model)
    call(system.rate_slopes, model)
    for entry in range(system.state_entries):
        i, speed = system.rate_rows[entry], abs(model.slopes[entry, 0])
        if i == system.rate_columns[entry] and math.isfinite(speed):
            scales.speeds[i] += share * (min(speed, 1.0 / scales.period) - scales.speeds[i])
    scales.settling = 1.0
    for i in range(system.states):
        samples = 1.0 / max(scales.speeds[i] * scales.period, 1.0 / _SLOWEST)
        scales.settling = max(scales.settling, samples)
        scales.paces[i] = max(0.1 * samples, 1.0) * scales.period
        # Where every term is zero, the state's range or its noise still says what a rate could be.
        by_range = math.sqrt(system.initial_variance[i]) * scales.speeds[i]
        by_noise = math.sqrt(system.noise_density[i] / scales.paces[i])
        size = max(model.values[i, 0], min(by_range, abs(belief.mean[i]) * scales.speeds[i]), by_noise)
        if system.noise_density[i] > 0.0 and math.isfinite(size):
            scales.terms[i] += share * (size - scales.terms[i])
