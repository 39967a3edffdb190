"""The particle filter.

With precise sensors and many states, weights alone pick out one particle and the spread collapses. So
each particle carries a Gaussian kernel: the process noise, plus as much of the cloud's own spread as keeps
the weights even. Readings move the kernels by a Kalman update, which is the optimal proposal, and weigh
their centres. The new cloud is then given exactly the mixture's mean and covariance, so that sampling
error does not build up in the states that no sensor sees. The paper's bootstrap form has no kernels.
"""

import math

import numpy as np

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.functions import exp, minimum, normals
from stirsense.native.lanes import if_less, lanes, load, store, total, uniforms
from stirsense.native.struct import WIDTH, Floats, Ints, Saved, Struct, floats, padded, view_from, zeros
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    constrain,
    correct_alike,
    expected_reading,
    expected_variance,
    follow_from,
    new_belief,
    set_constants,
)
from stirsense.numerics.cloud import (
    Cloud,
    add_moments,
    begin_moments,
    copy_state_moments,
    finish_moments,
    measure,
    new_cloud,
    regress_sensors,
)
from stirsense.numerics.linalg import (
    add_scaled,
    cholesky,
    clear,
    combine_rows,
    copy,
    dot,
    multiply_lower,
    solve_root_transposed,
)

_WEIGHT_VARIANCE = 0.25  # that one sample may add to the log-weights
_MOST_IN_CENTRES = 0.95  # so that the copies of a resampled particle part again


class ParticleFilter(Struct):
    belief: Saved[Belief]
    cloud: Cloud
    bootstrap: int
    stream: int
    draws: Saved[int]
    drawn: int  # checkpoints leave out the particles, which are then drawn anew from the belief
    resamplings: int
    weights: Floats
    misfits: Floats  # (particle)
    innovations: Floats  # (sensor, particle)
    parents: Ints
    spread: Floats  # the covariance of the particles alone
    transform: Floats


def new_pf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n, count = system.states, padded(tuning.particles)
    belief = new_belief(system, sample, n)
    pf = ParticleFilter(
        belief=belief,
        cloud=new_cloud(belief, count),
        bootstrap=tuning.pf_proposal == "bootstrap",
        stream=int(np.random.default_rng(seed).integers(2**60)),
        weights=floats(np.full(count, 1 / count)),
        misfits=zeros(count),
        innovations=zeros(system.sensors, count),
        parents=np.zeros(count, np.int64),
        spread=zeros(n, n),
        transform=zeros(n, n),
    )
    return Observer(pf, belief, predict, correct)


def predict(pf: ParticleFilter) -> None:
    belief, cloud, n = pf.belief, pf.cloud, pf.belief.size
    _draw_if_needed(pf)
    follow_from(belief, belief.mean)
    if belief.failed:
        return
    call(cloud.advance, cloud)
    if pf.bootstrap:
        _scatter(pf, belief.flow.noise)
    copy(belief.flow.mean, cloud.centre, 1, n)
    _take_moments(pf, n)
    copy_state_moments(cloud, belief.mean, pf.spread)
    copy(pf.spread, belief.covariance, n, n)
    if not pf.bootstrap:
        add_scaled(1.0, belief.flow.noise, belief.covariance, n, n)


def correct(pf: ParticleFilter) -> None:
    belief, cloud = pf.belief, pf.cloud
    system, n = belief.system, belief.size
    _draw_if_needed(pf)
    copy(belief.mean, cloud.centre, 1, n)
    if not system.all_direct:
        _fit_sensor_lines(pf)
    share = 1.0 if pf.bootstrap else _share_in_centres(pf)
    # From here the belief's covariance is that of one kernel.
    add_scaled(-share, pf.spread, belief.covariance, n, n)
    if pf.bootstrap:
        clear(belief.covariance, n, n)
    _shrink_to_centres(pf, share)
    assimilate(belief)
    _weigh(pf)

    copy(belief.mean, cloud.centre, 1, n)
    _take_moments(pf, n)
    copy_state_moments(cloud, belief.mean, pf.spread)
    _resample_if_uneven(pf)
    if not pf.bootstrap:
        _scatter(pf, belief.covariance)
    add_scaled(1.0, pf.spread, belief.covariance, n, n)
    if pf.bootstrap:
        clip(belief, belief.mean)
    else:
        constrain(belief)
        _match_belief(pf)


@kernel
def _draw_if_needed(pf: ParticleFilter) -> None:
    belief, cloud, n = pf.belief, pf.cloud, pf.belief.size
    if pf.drawn and not belief.restarted:
        return
    pf.drawn, belief.restarted = 1, 0
    for j in range(0, cloud.count, WIDTH):
        store(pf.weights, 0, j, 1.0 / cloud.count)
        for i in range(n):
            store(cloud.points, i, j, belief.mean[i])
    _scatter(pf, belief.covariance)
    _match_belief(pf)
    copy(belief.covariance, pf.spread, n, n)


@kernel
def _take_moments(pf: ParticleFilter, rows: int) -> None:
    begin_moments(pf.cloud, rows)
    add_moments(pf.cloud, pf.weights, rows)
    finish_moments(pf.cloud, rows, 0.0)


@kernel
def _scatter(pf: ParticleFilter, covariance: Floats) -> None:
    """Adds Gaussian noise to every particle. Each draw serves twice, with opposite signs."""
    cloud, n, noise = pf.cloud, pf.belief.size, pf.cloud.scratch
    counter, half = pf.stream + pf.draws, (cloud.count // WIDTH + 1) // 2 * WIDTH
    for i in range(0, n, 2):
        for j in range(0, half, WIDTH):
            first, second = normals(counter)
            store(noise, i, j, first)
            store(noise, i + 1, j, second)
            counter += 1
    pf.draws = counter - pf.stream
    cholesky(covariance, cloud.root, n)
    multiply_lower(cloud.root, noise, noise, n, half)
    add_scaled(1.0, noise, cloud.points, n, half)
    add_scaled(-1.0, noise, view_from(cloud.points, 0, half), n, cloud.count - half)


@kernel
def _match_belief(pf: ParticleFilter) -> None:
    """Shifts and stretches the cloud to the belief's mean and covariance."""
    belief, cloud, transform, n = pf.belief, pf.cloud, pf.transform, pf.belief.size
    copy(belief.mean, cloud.centre, 1, n)
    _take_moments(pf, n)
    cholesky(cloud.moments, cloud.root, n)
    if not cholesky(belief.covariance, transform, n):
        belief.failed = 1
    for i in range(n):
        solve_root_transposed(cloud.root, view_from(transform, i, 0), i + 1)
    multiply_lower(transform, cloud.points, cloud.points, n, cloud.count)
    for i in range(n):
        shift = belief.mean[i]
        for k in range(i + 1):
            shift -= transform[i, k] * (cloud.centre[k] + cloud.offset[k])
        for j in range(0, cloud.count, WIDTH):
            store(cloud.points, i, j, load(cloud.points, i, j) + shift)


@inlined
def _fit_sensor_lines(pf: ParticleFilter) -> None:
    belief, cloud = pf.belief, pf.cloud
    n, sensors = belief.size, belief.system.sensors
    set_constants(belief, belief.mean)
    measure(cloud)
    for row in range(n, n + sensors):
        cloud.centre[row] = cloud.points[row, 0]
    _take_moments(pf, n + sensors)
    cholesky(cloud.moments, cloud.root, n)
    regress_sensors(cloud)


@inlined
def _share_in_centres(pf: ParticleFilter) -> float:
    """How much of the cloud's variance can stay in the particles' centres, and face the weights."""
    belief = pf.belief
    pressure = 0.0
    for sensor in range(belief.system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            error_variance = belief.error_variances[sensor]
            variance = expected_variance(belief, belief.covariance, sensor) + error_variance
            misfit = error_variance - belief.system.sensor_variance[sensor]
            surprise = (belief.sample.readings[sensor] - expected_reading(belief, sensor)) ** 2 / variance
            pressure += (
                (expected_variance(belief, pf.spread, sensor) + misfit) / variance * max(surprise, 1.0)
            )
    return min(_WEIGHT_VARIANCE / pressure, _MOST_IN_CENTRES) if pressure > 0.0 else 1.0


@inlined
def _shrink_to_centres(pf: ParticleFilter, share: float) -> None:
    """Also gives each centre its readings: less the intercept, and less its own distance from the line."""
    belief, cloud = pf.belief, pf.cloud
    system, n, points, scale = belief.system, belief.size, cloud.points, math.sqrt(share)
    for sensor in range(system.sensors):
        readings, intercept = view_from(pf.innovations, sensor, 0), belief.intercepts[sensor]
        direct = system.sensor_state[sensor] >= 0
        if not direct:
            combine_rows(view_from(belief.slopes, sensor, 0), points, readings, n, cloud.count)
            belief.error_variances[sensor] -= share * (
                belief.error_variances[sensor] - system.sensor_variance[sensor]
            )
        for j in range(0, cloud.count, WIDTH):
            reading = lanes(belief.sample.readings[sensor])
            if not direct:
                reading -= intercept + scale * (
                    load(points, n + sensor, j) - load(readings, 0, j) - intercept
                )
            store(readings, 0, j, reading)
    for i in range(n):
        mean = belief.mean[i]
        for j in range(0, cloud.count, WIDTH):
            store(points, i, j, mean + scale * (load(points, i, j) - mean))


@inlined
def _weigh(pf: ParticleFilter) -> None:
    """Moves each centre by the kernels' gains, and weighs it by how well it foresaw the readings."""
    belief, misfits, count = pf.belief, pf.misfits, pf.cloud.count
    correct_alike(belief, pf.cloud.points, pf.innovations, count)
    clear(misfits, 1, count)
    for sensor in range(belief.system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            half_precision = 0.5 / belief.innovation_variances[sensor]
            # Keep the normalising constant, and drop the misfit of the mean: each particle has its own.
            belief.log_likelihood += half_precision * belief.innovations[sensor] ** 2
            for j in range(0, count, WIDTH):
                innovation = load(pf.innovations, sensor, j)
                store(misfits, 0, j, load(misfits, 0, j) + half_precision * innovation * innovation)

    lowest = lanes(math.inf)
    for j in range(0, count, WIDTH):
        lowest = minimum(lowest, if_less(0.0, load(pf.weights, 0, j), load(misfits, 0, j), math.inf))
    store(pf.cloud.scratch, 0, 0, lowest)
    least = math.inf
    for lane in range(WIDTH):
        least = min(least, pf.cloud.scratch[lane])
    sums = lanes(0.0)
    for j in range(0, count, WIDTH):
        weights = load(pf.weights, 0, j) * exp(minimum(least - load(misfits, 0, j), lanes(0.0)))
        store(pf.weights, 0, j, weights)
        sums += weights
    evidence = total(sums)
    for j in range(0, count, WIDTH):
        store(pf.weights, 0, j, load(pf.weights, 0, j) / evidence)
    belief.log_likelihood += math.log(evidence) - least


@inlined
def _resample_if_uneven(pf: ParticleFilter) -> None:
    """Systematic resampling, once the effective number of particles is below half."""
    cloud, weights, count = pf.cloud, pf.weights, pf.cloud.count
    if not dot(weights, weights, count) > 2.0 / count:
        return
    store(pf.misfits, 0, 0, uniforms(pf.stream + pf.draws)[0])
    pf.draws += 1
    pf.resamplings += 1
    parent, reached, phase = 0, weights[0], pf.misfits[0]
    for j in range(count):
        while reached * count < j + phase and parent < count - 1:
            parent += 1
            reached += weights[parent]
        pf.parents[j] = parent
    for i in range(pf.belief.size):
        for j in range(count):
            cloud.scratch[i, j] = cloud.points[i, pf.parents[j]]
    copy(cloud.scratch, cloud.points, pf.belief.size, count)
    for j in range(0, count, WIDTH):
        store(weights, 0, j, 1.0 / count)
