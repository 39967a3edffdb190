"""Rival explanations of the readings: one extended Kalman filter for each row of `priors.RIVALS`.

All estimate the states, the constants that have an `sd`, an offset on each rate, a bias on each sensor
and a lag in each input.
They differ only in how far they let those wander, and in what they think a reading is worth.
"""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import load, store
from stirsense.native.struct import WIDTH, Floats, Saved, Struct, floats
from stirsense.numerics.belief import Belief, Sample, new_belief
from stirsense.supervision import priors
from stirsense.supervision.innovations import Innovations, noise_shown
from stirsense.supervision.peers import states_read, with_peers
from stirsense.supervision.scales import Scales


class Rival(Struct):
    belief: Saved[Belief]
    begun: Saved[int]  # whether the offsets and biases have been given their first spread
    # As in `priors.RivalPrior`.
    offset: float
    wander: float
    sway: float
    drift: float
    bias_memory: float
    creep: float
    noise: float
    lag: float
    biases: Floats  # (sensor): the prior's `bias`, or 0 for a sensor that has none
    before: Floats  # (size): its mean before the correction
    free: Floats  # (size): 1 for each entry that this rival estimates


def limit_biases(system: System) -> None:
    """Many readings outweigh any prior, so a bias that no peer checks would take on errors of the model."""
    for sensor in np.flatnonzero(~with_peers(system)):
        most = priors.SENSOR_STEP_SIZE * math.sqrt(system.sensor_variance[sensor])
        system.lower[system.biases + sensor], system.upper[system.biases + sensor] = -most, most


def new_rivals(system: System, sample: Sample) -> tuple[Rival, ...]:
    """For an augmented system."""
    rivals: list[Rival] = []
    continuous = system.sampled[: system.sensors] == 0
    # A steady bias does much what an offset does. Beside one, it would steal the correction from a sensor
    # that nothing else checks, and the trust from one that the lab bears out.
    is_alone = (states_read(system).sum(axis=1) == 1) & (continuous.sum() == 1) & ~with_peers(system)
    is_checked = with_peers(system, ~continuous)
    for prior in priors.RIVALS:
        belief = new_belief(system, sample, system.size, priors.PLAY, rivals[0].belief if rivals else None)
        free = [1.0] * system.offsets + [float(prior.offset > 0)] * system.states
        settings = {
            name: getattr(prior, name) for name in priors.RivalPrior._field_defaults if name != "bias"
        }
        is_steady = prior.offset > 0 and prior.bias_memory == math.inf
        is_trusted = (is_alone | (is_checked & (prior.creep == 0))) & is_steady
        biases = floats(np.where(continuous & ~is_trusted, prior.bias, 0.0))
        free += [0.0] * (system.size - len(free))
        rivals.append(Rival(belief=belief, biases=biases, free=floats(free), before=floats(free), **settings))
    return tuple(rivals)


@kernel
def begin(rival: Rival, scales: Scales) -> None:
    """Gives the offsets and the biases that have no spread their first, once the terms' size is known."""
    system, covariance = rival.belief.system, rival.belief.covariance
    for state in range(system.states):
        i = system.offsets + state
        if not covariance[i, i]:
            covariance[i, i] = (rival.offset * scales.terms[state]) ** 2
    for sensor in range(system.sensors):
        i = system.biases + sensor
        if not covariance[i, i]:
            covariance[i, i] = rival.biases[sensor] ** 2 * system.sensor_variance[sensor]
    for i in range(system.lags, system.size):
        if rival.lag and not covariance[i, i]:
            covariance[i, i] = 1.0
    rival.begun = 1


@kernel
def wander(rival: Rival, scales: Scales, creeps: Floats, span: float) -> None:
    """Lets the offsets, the constants and the biases move for the time to the next sample."""
    belief, system = rival.belief, rival.belief.system
    covariance, kept = belief.covariance, belief.vector
    # Offsets and biases are Ornstein-Uhlenbeck processes, which settle about zero.
    for i in range(belief.size):
        kept[i] = 1.0
    for state in range(system.states if rival.wander else 0):
        speed = (rival.wander / priors.LARGEST_OFFSET) ** 2 / (2000.0 * scales.paces[state])
        kept[system.offsets + state] = math.exp(-speed * span)
    memory = math.exp(-span / (rival.bias_memory * scales.period))
    for sensor in range(system.sensors):
        kept[system.biases + sensor] = memory
    for j in range(0, belief.size if rival.wander or memory < 1.0 else 0, WIDTH):
        part = load(kept, 0, j)
        store(belief.mean, 0, j, part * load(belief.mean, 0, j))
        for i in range(0 if j + WIDTH > system.offsets else system.offsets, belief.size):
            store(covariance, i, j, kept[i] * part * load(covariance, i, j))
    for state in range(system.states):
        i = system.offsets + state
        covariance[i, i] += (1.0 - kept[i] * kept[i]) * (priors.LARGEST_OFFSET * scales.terms[state]) ** 2
    for sensor in range(system.sensors):
        i, variance = system.biases + sensor, rival.biases[sensor] ** 2 * system.sensor_variance[sensor]
        covariance[i, i] += (1.0 - memory * memory) * variance + rival.creep**2 * creeps[sensor] * span
    paces = span / (scales.period * max(0.1 * scales.settling, 1.0))
    for i in range(system.states, system.offsets):
        covariance[i, i] += rival.drift**2 * system.initial_variance[i] * paces / 1000.0


@kernel
def move_anchor(belief: Belief, is_starting: bool) -> None:
    """Takes the slopes at the constants' estimate again, once that has left its anchor behind.

    What was learnt through the old slopes then counts for less. Otherwise the change of slopes would pass for
    an experiment on the plant, and tell constants apart that only act together.
    """
    system, is_behind, moved = belief.system, is_starting, 0.0
    for i in range(system.states if is_starting else 0):
        belief.anchor[i] = belief.mean[i]
    for i in range(system.states, system.offsets):
        distance = (belief.mean[i] - belief.anchor[i]) ** 2
        is_behind |= distance > belief.play**2 * belief.covariance[i, i]
        moved = max(moved, distance / system.initial_variance[i])
    for i in range(system.states, system.offsets if is_behind else 0):
        belief.anchor[i] = belief.mean[i]
        room = max(system.initial_variance[i] - belief.covariance[i, i], 0.0)
        belief.covariance[i, i] += min(priors.BEND**2 * moved * belief.covariance[i, i], room)


@inlined
def hold_unseen_constants(rival: Rival) -> None:
    """After the correction. Once a constant has drifted half way to unknown, the readings say next to
    nothing of it. What moves it then is the noise in the states that it multiplies, always the same way."""
    belief, system = rival.belief, rival.belief.system
    for i in range(system.states, system.offsets):
        unseen = max(system.initial_variance[i], 0.5 * system.variance_cap[i])
        if system.log_sign[i] and belief.covariance[i, i] > unseen:
            belief.mean[i] = rival.before[i]


@inlined
def trail_input(rival: Rival, which: int, change: float, samples: float) -> None:
    if rival.lag:
        rival.belief.trails[which] = (rival.belief.trails[which] + change) * math.exp(-samples / rival.lag)


@inlined
def sway(rival: Rival, scales: Scales, effects: Floats, squared_change: float) -> None:
    """An error in a flow or a feed grows and shrinks with it. `effects` are an input's, on the states."""
    belief = rival.belief
    for state in range(belief.system.states if rival.sway and squared_change > 0.0 else 0):
        i, reach = belief.system.offsets + state, scales.terms[state] * belief.sample.span
        if reach > 0.0:
            share = min(squared_change * (effects[state] / reach) ** 2, 1.0)
            belief.covariance[i, i] += rival.sway**2 * share * belief.mean[i] ** 2


@inlined
def input_variance(rival: Rival, which: int, noise: float) -> float:
    """Its noise, and the error of taking a dead time for a lag."""
    belief, i = rival.belief, rival.belief.system.lags + which
    timing = 0.2 * rival.lag * (belief.mean[i] ** 2 + belief.covariance[i, i]) * belief.trails[which] ** 2
    return timing + (max(noise, 0.0) if rival.noise else 0.0)


@inlined
def set_sensor_noise(rival: Rival, innovations: Innovations) -> None:
    belief = rival.belief
    for sensor in range(belief.system.sensors):
        factor = (
            rival.noise * noise_shown(innovations, sensor)
            if rival.noise and not belief.system.sampled[sensor]
            else 1.0
        )
        variance = factor * belief.system.sensor_variance[sensor]
        belief.sensor_variances[sensor] = belief.error_variances[sensor] = variance
