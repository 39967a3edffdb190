"""What a particle filter does to its particles, eight at a time. Each step acts on one block of them."""

import math

import numpy as np

from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp, minimum, normals
from stirsense.native.lanes import if_less, lanes, load, store, total, uniforms
from stirsense.native.saved import saved
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, vectors, view_from, zeros
from stirsense.numerics.belief import Belief, correct_alike, is_expression_read
from stirsense.numerics.cloud import Cloud, add_moments, begin_moments, finish_moments, new_cloud
from stirsense.numerics.linalg import (
    add_scaled,
    cholesky,
    clear,
    combine_rows,
    copy,
    dot,
    multiply_lower,
    place_of_largest,
    set_scaled,
    solve_root_transposed,
)
from stirsense.numerics.regression import regress_sensors


class Particles(Struct):
    cloud: Cloud
    start: int  # of the block in hand
    count: int
    stream: int
    draws: int = saved()
    weights: Floats  # (particle): they sum to 1 in each block
    misfits: Floats
    readings: Floats  # (sensor, particle of the block)
    parents: Ints  # (particle)
    transform: Floats  # (state, state)


def new_particles(belief: Belief, count: int, seed: int) -> Particles:
    return Particles(
        cloud=new_cloud(belief, count),
        stream=int(np.random.default_rng(seed).integers(2**60)),
        weights=zeros(count),
        misfits=zeros(count),
        readings=vectors(belief.system.sensors, count),
        parents=np.zeros(count, np.int64),
        transform=zeros(belief.size, belief.size),
    )


@inlined
def _points(particles: Particles) -> Floats:
    return view_from(particles.cloud.points, 0, particles.start)


@inlined
def _weights(particles: Particles) -> Floats:
    return view_from(particles.weights, 0, particles.start)


@kernel
def take_moments(particles: Particles, weights: Floats, rows: int) -> None:
    """Leaves them in the cloud. `weights` has one for every particle, also outside the block."""
    cloud, points, count = particles.cloud, _points(particles), particles.count
    weights = view_from(weights, 0, particles.start)
    # About a particle, so that a state without spread gets a variance of exactly 0.
    centre = place_of_largest(weights, count, cloud.first_sums)
    for i in range(rows):
        cloud.centre[i] = points[i, centre]
    begin_moments(cloud, rows)
    add_moments(cloud, points, weights, rows, count)
    finish_moments(cloud, rows, 0.0)


@inlined
def fit_sensor_lines(particles: Particles) -> None:
    """The sensors' rows are filled already."""
    cloud, belief = particles.cloud, particles.cloud.belief
    take_moments(particles, particles.weights, belief.size + belief.system.sensors)
    cholesky(cloud.moments, cloud.root, belief.size)
    regress_sensors(cloud)


@kernel
def shrink(particles: Particles, mean: Floats, share: float) -> None:
    """Draws the particles toward their mean, until this share of their variance is left."""
    points, scale = _points(particles), math.sqrt(share)
    for i in range(particles.cloud.belief.size):
        rest = (1.0 - scale) * mean[i]
        for j in range(0, particles.count, WIDTH):
            store(points, i, j, rest + scale * load(points, i, j))


@kernel
def scatter(particles: Particles, covariance: Floats) -> None:
    """Adds Gaussian noise to every particle. Each draw serves twice, with opposite signs."""
    cloud, points, count = particles.cloud, _points(particles), particles.count
    n, noise, half = cloud.belief.size, cloud.scratch, (count // WIDTH + 1) // 2 * WIDTH
    counter = particles.stream + particles.draws
    for i in range(0, n, 2):
        for j in range(0, half, WIDTH):
            first, second = normals(counter)
            store(noise, i, j, first)
            store(noise, i + 1, j, second)
            counter += 1
    particles.draws = counter - particles.stream
    cholesky(covariance, cloud.root, n)
    multiply_lower(cloud.root, noise, noise, n, half)
    add_scaled(1.0, noise, points, n, half)
    add_scaled(-1.0, noise, view_from(points, 0, half), n, count - half)


@kernel
def match(particles: Particles, mean: Floats, covariance: Floats) -> None:
    """Shifts and stretches the particles to exactly this mean and covariance."""
    cloud, points, transform = particles.cloud, _points(particles), particles.transform
    n = cloud.belief.size
    take_moments(particles, particles.weights, n)
    cholesky(cloud.moments, cloud.root, n)
    if not cholesky(covariance, transform, n):
        cloud.belief.failed = 1
    for i in range(n):
        solve_root_transposed(cloud.root, view_from(transform, i, 0), i + 1)
    multiply_lower(transform, points, points, n, particles.count)
    for i in range(n):
        shift = mean[i]
        for k in range(i + 1):
            shift -= transform[i, k] * (cloud.centre[k] + cloud.offset[k])
        for j in range(0, particles.count, WIDTH):
            store(points, i, j, load(points, i, j) + shift)


@inlined
def draw(particles: Particles, mean: Floats, covariance: Floats) -> None:
    points = _points(particles)
    for i in range(particles.cloud.belief.size):
        for j in range(0, particles.count, WIDTH):
            store(points, i, j, mean[i])
    even_out(particles)
    scatter(particles, covariance)
    match(particles, mean, covariance)


@inlined
def note_departures(particles: Particles, share: float) -> None:
    """How far each particle lies off each sensor's line, scaled to this share of that variance."""
    belief, points, count = particles.cloud.belief, _points(particles), particles.count
    n, scale = belief.size, math.sqrt(share)
    for sensor in range(belief.system.sensors):
        row = view_from(particles.readings, sensor, 0)
        if not is_expression_read(belief, sensor):
            clear(row, 1, count)
            continue
        combine_rows(view_from(belief.slopes, sensor, 0), points, row, n, count)
        for j in range(0, count, WIDTH):
            line = belief.intercepts[sensor] + load(row, 0, j)
            store(row, 0, j, scale * (load(points, n + sensor, j) - line))


@inlined
def move_by_gains(particles: Particles) -> None:
    """Gives each particle the belief's last correction. Its departures become its innovations."""
    belief, rows, count = particles.cloud.belief, particles.readings, particles.count
    for sensor in range(belief.system.sensors):
        # As the lines were decorrelated, so are the departures from them.
        for earlier in range(sensor if is_expression_read(belief, sensor) else 0):
            weight = particles.cloud.residuals[sensor, earlier]
            add_scaled(-weight, view_from(rows, earlier, 0), view_from(rows, sensor, 0), 1, count)
    for sensor in range(belief.system.sensors):
        reading = belief.sample.readings[sensor] - belief.intercepts[sensor]
        for j in range(0, count, WIDTH):
            store(rows, sensor, j, reading - load(rows, sensor, j))
    correct_alike(belief, _points(particles), rows, count)


@inlined
def weigh(particles: Particles) -> float:
    """Weighs each particle by its innovations. Returns the block's log-likelihood."""
    belief, misfits, count = particles.cloud.belief, particles.misfits, particles.count
    weights, log_likelihood = _weights(particles), 0.0
    clear(misfits, 1, count)
    for sensor in range(belief.system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            half_precision = 0.5 / belief.innovation_variances[sensor]
            log_likelihood += 0.5 * math.log(half_precision / math.pi)
            for j in range(0, count, WIDTH):
                innovation = load(particles.readings, sensor, j)
                store(misfits, 0, j, load(misfits, 0, j) + half_precision * innovation * innovation)

    lowest = lanes(math.inf)
    for j in range(0, count, WIDTH):
        lowest = minimum(lowest, if_less(0.0, load(weights, 0, j), load(misfits, 0, j), math.inf))
    store(particles.cloud.scratch, 0, 0, lowest)
    least = math.inf
    for lane in range(WIDTH):
        least = min(least, particles.cloud.scratch[lane])
    sums = lanes(0.0)
    for j in range(0, count, WIDTH):
        weight = load(weights, 0, j) * exp(minimum(least - load(misfits, 0, j), lanes(0.0)))
        store(weights, 0, j, weight)
        sums += weight
    set_scaled(1.0 / total(sums), weights, weights, 1, count)
    return log_likelihood + math.log(total(sums)) - least


@inlined
def is_uneven(particles: Particles) -> bool:
    """Whether the effective number of particles is below half."""
    return dot(_weights(particles), _weights(particles), particles.count) > 2.0 / particles.count


@inlined
def resample(particles: Particles) -> None:
    choose_parents(particles, particles.weights, particles.start, particles.start + particles.count)
    copy_parents(particles)
    even_out(particles)


@kernel
def choose_parents(particles: Particles, weights: Floats, first: int, stop: int) -> None:
    """Systematic resampling, from among these particles."""
    store(particles.misfits, 0, 0, uniforms(particles.stream + particles.draws)[0])
    particles.draws += 1
    parent, reached, phase = first, weights[first], particles.misfits[0]
    for j in range(particles.count):
        while reached * particles.count < j + phase and parent < stop - 1:
            parent += 1
            reached += weights[parent]
        particles.parents[particles.start + j] = parent


@kernel
def copy_parents(particles: Particles) -> None:
    cloud, n = particles.cloud, particles.cloud.belief.size
    for i in range(n):
        for j in range(particles.count):
            cloud.scratch[i, j] = cloud.points[i, particles.parents[particles.start + j]]
    copy(cloud.scratch, _points(particles), n, particles.count)


@inlined
def even_out(particles: Particles) -> None:
    for j in range(0, particles.count, WIDTH):
        store(_weights(particles), 0, j, 1.0 / particles.count)
