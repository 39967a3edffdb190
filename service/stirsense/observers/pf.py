"""The particle filter.

The paper's is the bootstrap filter (Gordon, Salmond and Smith, 1993): carry each particle through the
model, add noise, weigh it by the readings, and resample. With precise sensors and many states the weights
pick out one particle, and the spread collapses. The default form adds three things.

Kernels. Each particle carries a Gaussian: the process noise, plus as much of the cloud's own spread as
keeps the weights even (Liu and West, 2001). Readings move the kernels by a Kalman update, which is the
optimal proposal, and weigh their centres.

Exact moments. The new particles are given the kernels' mean and covariance, so that sampling error does
not build up in the states that no sensor sees.

Groups. Those two pull the cloud toward one Gaussian, which would lose a second mode or the far side of a
kink. So where the model bends within the cloud, it is cut into groups. Each is filtered by itself, and its
mass follows its likelihood (Vermaak, Doucet and Pérez, 2003). Elsewhere there is one group.
"""

import math

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, padded, zeros
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    constrain,
    expected_reading,
    expected_variance,
    follow_from,
    is_expression_read,
    new_belief,
    set_constants,
)
from stirsense.numerics.cloud import measure
from stirsense.numerics.linalg import add_scaled, clear, copy, set_scaled
from stirsense.numerics.mixture import (
    Mixture,
    combine,
    covariance_of,
    cut,
    mean_of,
    needs_cut,
    new_mixture,
    note_cut,
    note_moments,
    reweigh,
    take_up,
)
from stirsense.numerics.particles import (
    Particles,
    draw,
    fit_sensor_lines,
    is_uneven,
    match,
    move_by_gains,
    new_particles,
    note_departures,
    resample,
    scatter,
    shrink,
    weigh,
)
from stirsense.numerics.regression import decorrelate_sensors

_WEIGHT_VARIANCE = 0.25  # that one sample may add to the log-weights
_JITTER = 0.3  # the share of a group's variance that is drawn anew, to part the copies of a particle
_LINE_VARIANCE = 0.25  # that the sensors' lines may miss, as a share of the noise
_MOST_STAGES = 6


class ParticleFilter(Struct):
    belief: Belief = saved()
    particles: Particles = saved()
    mixture: Mixture = saved()
    bootstrap: int
    drawn: int  # checkpoints leave out the particles, which are then drawn anew from their groups
    resamplings: int
    noise: Floats  # the process noise that the particles have not been given yet
    owes_noise: int
    group_noise: Floats  # and that of the group in hand
    sensor_variances: Floats  # before any tempering
    log_likelihoods: Floats  # (group)
    scratch: Floats  # (state, state)


def new_pf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n = system.states
    belief = new_belief(system, sample, n)
    particles = new_particles(belief, padded(tuning.particles), seed)
    mixture = new_mixture(particles)
    pf = ParticleFilter(
        belief=belief,
        particles=particles,
        mixture=mixture,
        bootstrap=tuning.pf_proposal == "bootstrap",
        noise=zeros(n, n),
        group_noise=zeros(n, n),
        sensor_variances=zeros(system.sensors),
        log_likelihoods=zeros(mixture.most),
        scratch=zeros(n, n),
    )
    if pf.bootstrap:
        mixture.most = 1
    return Observer(pf, belief, predict, correct)


def predict(pf: ParticleFilter) -> None:
    belief, particles, mixture, n = pf.belief, pf.particles, pf.mixture, pf.belief.size
    _draw_if_needed(pf)
    for group in range(mixture.groups if pf.owes_noise else 0):
        take_up(mixture, group)
        scatter(particles, pf.noise)
    follow_from(belief, belief.mean)
    if belief.failed:
        return
    call(particles.cloud.advance, particles.cloud)
    for group in range(mixture.groups):
        take_up(mixture, group)
        if pf.bootstrap:
            scatter(particles, belief.flow.noise)
        note_moments(mixture, group, particles.weights)
    combine(mixture, belief)
    if not pf.bootstrap:
        pf.owes_noise = 1
        copy(belief.flow.noise, pf.noise, n, n)
        add_scaled(1.0, pf.noise, belief.covariance, n, n)


def correct(pf: ParticleFilter) -> None:
    belief, mixture = pf.belief, pf.mixture
    _draw_if_needed(pf)
    set_constants(belief, belief.mean)
    if mixture.most > 1 and needs_cut(mixture):
        _regroup(pf)
    if not belief.system.all_direct:
        measure(pf.particles.cloud)
    copy(belief.sensor_variances, pf.sensor_variances, 1, belief.system.sensors)
    for group in range(mixture.groups):
        take_up(mixture, group)
        pf.log_likelihoods[group] = _correct_group(pf, group)
    _clear_noise(pf)
    belief.log_likelihood = reweigh(mixture, pf.log_likelihoods)
    combine(mixture, belief)
    if pf.bootstrap:
        clip(belief, belief.mean)
    else:
        _match_within_bounds(pf)


@inlined
def _correct_group(pf: ParticleFilter, group: int) -> float:
    """Returns its log-likelihood. The belief serves as working room, for the group's kernel.

    A reading that is sharper than its sensor's line is true comes in parts, each with a new line
    (progressive correction: Musso, Oudjane and Le Gland, 2001).
    """
    belief, particles, n = pf.belief, pf.particles, pf.belief.size
    copy(pf.noise, pf.group_noise, n, n)
    if belief.system.all_direct:
        return _update(pf, group)
    log_likelihood, rest = 0.0, 1.0
    for stage in range(_MOST_STAGES):
        fit_sensor_lines(particles)
        part = rest if pf.bootstrap or stage == _MOST_STAGES - 1 else min(rest, _part_that_lines_bear(belief))
        log_likelihood += _temper(pf, part) + _update(pf, group)
        _temper(pf, 1.0)
        rest -= part
        if not rest > 0.0:
            break
        clear(pf.group_noise, n, n)
        match(particles, mean_of(pf.mixture, group), covariance_of(pf.mixture, group))
        measure(particles.cloud)
    return log_likelihood


@kernel
def _update(pf: ParticleFilter, group: int) -> float:
    belief, particles, n = pf.belief, pf.particles, pf.belief.size
    mean, spread = mean_of(pf.mixture, group), covariance_of(pf.mixture, group)
    copy(mean, belief.mean, 1, n)

    # Part the spread between the centres and the kernel.
    share = 1.0 if pf.bootstrap else _share_in_centres(pf, spread)
    note_departures(particles, share)
    shrink(particles, mean, share)
    set_scaled(1.0 - share, spread, belief.covariance, n, n)
    add_scaled(1.0, pf.group_noise, belief.covariance, n, n)
    decorrelate_sensors(particles.cloud, 1.0 - share)

    # One Kalman update serves every kernel.
    assimilate(belief)
    move_by_gains(particles)
    log_likelihood = weigh(particles)
    note_moments(pf.mixture, group, particles.weights)

    if is_uneven(particles):
        pf.resamplings += 1
        resample(particles)
        if not pf.bootstrap:
            _jitter(pf, group)
    if not pf.bootstrap:
        scatter(particles, belief.covariance)
        add_scaled(1.0, belief.covariance, spread, n, n)
    return log_likelihood


@inlined
def _share_in_centres(pf: ParticleFilter, spread: Floats) -> float:
    """How much of a group's variance can stay in the particles' centres, and face the weights."""
    belief, pressure = pf.belief, 0.0
    for sensor in range(belief.system.sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            error_variance = belief.error_variances[sensor]
            explained = expected_variance(belief, spread, sensor)
            variance = explained + expected_variance(belief, pf.group_noise, sensor) + error_variance
            unexplained = error_variance - belief.sensor_variances[sensor]
            surprise = (belief.sample.readings[sensor] - expected_reading(belief, sensor)) ** 2 / variance
            pressure += (explained + unexplained) / variance * max(surprise, 1.0)
    return _WEIGHT_VARIANCE / max(pressure, _WEIGHT_VARIANCE)


@inlined
def _part_that_lines_bear(belief: Belief) -> float:
    """The power of the likelihood at which what the lines miss is small beside the sensors' noise."""
    missed = 0.0
    for sensor in range(belief.system.sensors):
        if is_expression_read(belief, sensor):
            missed += belief.error_variances[sensor] / belief.sensor_variances[sensor] - 1.0
    return _LINE_VARIANCE / max(missed, _LINE_VARIANCE)


@kernel
def _temper(pf: ParticleFilter, part: float) -> float:
    """Widens the sensors' noise to give this power of the likelihood, but for the constant returned."""
    belief, constant = pf.belief, 0.0
    for sensor in range(belief.system.sensors):
        noise = pf.sensor_variances[sensor]
        unexplained = belief.error_variances[sensor] - belief.sensor_variances[sensor]
        belief.sensor_variances[sensor] = noise / part
        belief.error_variances[sensor] = noise / part + unexplained
        if part < 1.0 and not math.isnan(belief.sample.readings[sensor]):
            constant += 0.5 * ((1.0 - part) * math.log(2.0 * math.pi * noise) - math.log(part))
    return constant


@kernel
def _jitter(pf: ParticleFilter, group: int) -> None:
    n = pf.belief.size
    shrink(pf.particles, mean_of(pf.mixture, group), 1.0 - _JITTER)
    set_scaled(_JITTER, covariance_of(pf.mixture, group), pf.scratch, n, n)
    scatter(pf.particles, pf.scratch)


@inlined
def _regroup(pf: ParticleFilter) -> None:
    mixture = pf.mixture
    cut(mixture)
    for group in range(mixture.groups):
        take_up(mixture, group)
        _jitter(pf, group)
        match(pf.particles, mean_of(mixture, group), covariance_of(mixture, group))


@inlined
def _match_within_bounds(pf: ParticleFilter) -> None:
    """Moves every group as the bounds move their common mean, and gives each its exact moments."""
    belief, mixture, n, move = pf.belief, pf.mixture, pf.belief.size, pf.scratch
    set_scaled(-1.0, belief.mean, move, 1, n)
    constrain(belief)
    add_scaled(1.0, belief.mean, move, 1, n)
    for group in range(mixture.groups):
        take_up(mixture, group)
        add_scaled(1.0, move, mean_of(mixture, group), 1, n)
        match(pf.particles, mean_of(mixture, group), covariance_of(mixture, group))


@kernel
def _draw_if_needed(pf: ParticleFilter) -> None:
    belief, mixture, n = pf.belief, pf.mixture, pf.belief.size
    if pf.drawn and not belief.restarted:
        return
    if belief.restarted or not 1 < mixture.groups <= mixture.most:
        mixture.groups, mixture.masses[0] = 1, 1.0
        copy(belief.mean, mean_of(mixture, 0), 1, n)
        copy(belief.covariance, covariance_of(mixture, 0), n, n)
    pf.drawn, belief.restarted, mixture.turn = 1, 0, 0
    _clear_noise(pf)
    for group in range(mixture.groups):
        take_up(mixture, group)
        draw(pf.particles, mean_of(mixture, group), covariance_of(mixture, group))
    note_cut(mixture)


@inlined
def _clear_noise(pf: ParticleFilter) -> None:
    pf.owes_noise = 0
    clear(pf.noise, pf.belief.size, pf.belief.size)
