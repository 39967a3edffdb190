"""The unit's own scales of time and size, so that no prior is in seconds or in kelvin."""

import math

from stirsense.model.system import System
from stirsense.native.compiler import call, kernel
from stirsense.native.lanes import store
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Struct
from stirsense.numerics.belief import Belief, set_constants
from stirsense.supervision import priors


class Scales(Struct):
    counted: float = saved()
    period: float = saved()  # the usual time between samples, which a recording need not declare
    terms: Floats = saved("offset")  # the size of what its rate may lack; 0 where its equation is exact
    speeds: Floats = saved("state")  # one over its time constant
    paces: Floats = saved("state")  # a tenth of that time constant, and at least one sample
    usual: Floats = saved("state", outlives=Outlives.EDIT)  # where it usually is
    moves: Floats = saved("state", outlives=Outlives.EDIT)  # the mean square of its distance from there
    # Samples behind those two. Unlike `counted`, it outlives an edit of the equations.
    followed: float = saved(outlives=Outlives.EDIT)
    settling: float = saved()  # the longest time constant, in samples


def new_scales(system: System) -> Scales:
    return Scales(period=system.period, settling=1.0).with_zeros(system.states)


@kernel
def find_terms(belief: Belief) -> None:
    """Leaves the size of each rate's largest term at the mean in the values of the belief's model."""
    set_constants(belief, belief.mean)
    for i in range(belief.system.states):
        store(belief.model.points, i, 0, belief.mean[i])
    call(belief.system.terms, belief.model)


@kernel
def gauge(scales: Scales, belief: Belief, span: float) -> None:
    """Averages the scales along the belief's path."""
    system, model = belief.system, belief.model
    scales.counted += 1.0
    if span > 0.0:
        scales.period *= (span / scales.period) ** max(
            priors.SCALE_AVERAGING, 1.0 / max(scales.counted - 1.0, 1.0)
        )
    share = 1.0 / scales.counted
    scales.followed += 1.0
    step = 1.0 / min(scales.followed, priors.USUAL_SAMPLES)
    for i in range(system.states):
        distance = (1.0 - step) * (belief.mean[i] - scales.usual[i])
        scales.usual[i] = belief.mean[i] - distance
        scales.moves[i] += step * (distance * distance - scales.moves[i])
    if share < priors.SCALE_AVERAGING:
        if int(scales.counted) % priors.GAUGE_EVERY:
            return
        share = priors.GAUGE_EVERY * priors.SCALE_AVERAGING
    find_terms(belief)
    call(system.rate_slopes, model)
    for entry in range(system.state_entries):
        i, speed = system.rate_rows[entry], abs(model.slopes[entry, 0])
        if i == system.rate_columns[entry] and math.isfinite(speed):
            scales.speeds[i] += share * (min(speed, 1.0 / scales.period) - scales.speeds[i])
    scales.settling = 1.0
    for i in range(system.states):
        samples = 1.0 / max(scales.speeds[i] * scales.period, 1.0 / priors.SLOWEST)
        scales.settling = max(scales.settling, samples)
        scales.paces[i] = max(priors.PACE * samples, 1.0) * scales.period
        # Where every term is zero, the state's range or its noise still says what a rate could be.
        by_range = math.sqrt(system.initial_variance[i]) * scales.speeds[i]
        by_noise = math.sqrt(system.noise_density[i] / scales.paces[i])
        size = max(model.values[i, 0], min(by_range, abs(belief.mean[i]) * scales.speeds[i]), by_noise)
        if system.noise_density[i] > 0.0 and math.isfinite(size):
            scales.terms[i] += share * (size - scales.terms[i])
