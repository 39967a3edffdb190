"""Model hypotheses: one extended Kalman filter for each row of `priors.HYPOTHESES`.

All estimate the states, the constants that have an `sd`, an offset on each rate, a bias on each sensor
and a lag in each input.
They differ only in how far they let those wander, and in what they think a reading is worth.
"""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp
from stirsense.native.lanes import load, store
from stirsense.native.saved import saved
from stirsense.native.struct import WIDTH, Floats, Struct, floats
from stirsense.numerics.belief import Belief, Sample, new_belief, uncertain_size
from stirsense.numerics.linalg import clear, copy
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate_entry
from stirsense.supervision.peers import states_read, with_peers
from stirsense.supervision.scales import Scales, find_terms


class Hypothesis(Struct):
    belief: Belief = saved()
    begun: int = saved()  # whether the offsets and biases have been given their first spread
    terms: Floats = saved("offset")  # to which proportional offsets were last scaled, or 0
    # As in `priors.HypothesisPrior`.
    offset: float
    wander: float
    is_proportional: int
    drift: float
    bias_memory: float
    creep: float
    noise: float
    lag: float
    biases: Floats  # (sensor): the prior's `bias`, or 0 for a sensor that has none
    before: Floats  # (size): its mean before the correction
    free: Floats  # (size): 1 for each entry that this hypothesis estimates


def limit_biases(system: System) -> None:
    """Many readings outweigh any prior, so a bias that no peer checks would take on errors of the model."""
    for sensor in np.flatnonzero(~with_peers(system)):
        most = priors.SENSOR_STEP_SIZE * math.sqrt(system.sensor_variance[sensor])
        system.lower[system.biases + sensor], system.upper[system.biases + sensor] = -most, most


def new_hypotheses(system: System, sample: Sample) -> tuple[Hypothesis, ...]:
    """For an augmented system."""
    hypotheses: list[Hypothesis] = []
    continuous = system.sampled[: system.sensors] == 0
    # A steady bias does much what an offset does. Beside one, it would steal the correction from a sensor
    # that nothing else checks, and the trust from one that the lab bears out.
    is_alone = (states_read(system).sum(axis=1) == 1) & (continuous.sum() == 1) & ~with_peers(system)
    is_checked = with_peers(system, ~continuous)
    for prior in priors.HYPOTHESES:
        belief = new_belief(system, sample, system.size, priors.RELINEARISATION)
        free = [1.0] * system.offsets + [float(prior.offset > 0)] * system.states
        settings = {
            name: getattr(prior, name) for name in priors.HypothesisPrior._field_defaults if name != "bias"
        }
        is_steady = prior.offset > 0 and prior.bias_memory == math.inf
        is_trusted = (is_alone | (is_checked & (prior.creep == 0))) & is_steady
        biases = floats(np.where(continuous & ~is_trusted, prior.bias, 0.0))
        free += [0.0] * (system.size - len(free))
        hypothesis = Hypothesis(
            belief=belief, biases=biases, free=floats(free), before=floats(free), **settings
        )
        hypotheses.append(hypothesis.with_zeros(system.states))
    return tuple(hypotheses)


@kernel
def begin(hypothesis: Hypothesis, scales: Scales) -> None:
    """Gives the offsets and the biases that have no spread their first, once the terms' size is known."""
    system, covariance = hypothesis.belief.system, hypothesis.belief.covariance
    for state in range(system.states):
        i = system.offsets + state
        if not covariance[i, i]:
            covariance[i, i] = (hypothesis.offset * scales.terms[state]) ** 2
    for sensor in range(system.sensors):
        i = system.biases + sensor
        if not covariance[i, i]:
            covariance[i, i] = hypothesis.biases[sensor] ** 2 * system.sensor_variance[sensor]
    for i in range(system.lags, system.size):
        if hypothesis.lag and not covariance[i, i]:
            covariance[i, i] = 1.0
    clear(hypothesis.terms, 1, system.states)
    hypothesis.begun = 1


@inlined
def begin_again(hypothesis: Hypothesis) -> None:
    hypothesis.begun = 0


@kernel
def wander(hypothesis: Hypothesis, scales: Scales, creeps: Floats, span: float) -> None:
    """Lets the offsets, the constants and the biases move for the time to the next sample."""
    belief, system = hypothesis.belief, hypothesis.belief.system
    covariance, kept, fading = belief.covariance, belief.vector, belief.search
    # Offsets and biases are Ornstein-Uhlenbeck processes, which settle about zero.
    for i in range(belief.size):
        kept[i] = 1.0
    if hypothesis.is_proportional:
        _follow_terms(hypothesis, scales, kept)
    rate = (hypothesis.wander / priors.LARGEST_OFFSET) ** 2 / (2.0 * priors.PACES)
    for j in range(0, system.states if hypothesis.wander else 0, WIDTH):
        store(fading, 0, j, exp(-rate * span / load(scales.paces, 0, j)))
    for state in range(system.states if hypothesis.wander else 0):
        kept[system.offsets + state] *= fading[state]
    memory = math.exp(-span / (hypothesis.bias_memory * scales.period))
    for sensor in range(system.sensors):
        kept[system.biases + sensor] = memory
    size = uncertain_size(belief)
    for j in range(0, belief.size if hypothesis.wander or memory < 1.0 else 0, WIDTH):
        part = load(kept, 0, j)
        store(belief.mean, 0, j, part * load(belief.mean, 0, j))
        for i in range(0 if j + WIDTH > system.offsets else system.offsets, size if j < size else 0):
            store(covariance, i, j, kept[i] * part * load(covariance, i, j))
    for state in range(system.states if hypothesis.wander else 0):
        share = 1.0 - fading[state] ** 2
        term = hypothesis.terms[state] if hypothesis.is_proportional else scales.terms[state]
        inflate_entry(belief, system.offsets + state, share * (priors.LARGEST_OFFSET * term) ** 2)
    for sensor in range(system.sensors):
        i, variance = system.biases + sensor, hypothesis.biases[sensor] ** 2 * system.sensor_variance[sensor]
        inflate_entry(
            belief, i, (1.0 - memory * memory) * variance + hypothesis.creep**2 * creeps[sensor] * span
        )
    paces = span / (scales.period * max(priors.PACE * scales.settling, 1.0))
    for i in range(system.states, system.offsets):
        inflate_entry(belief, i, hypothesis.drift**2 * system.initial_variance[i] * paces / priors.PACES)


@inlined
def _follow_terms(hypothesis: Hypothesis, scales: Scales, growths: Floats) -> None:
    """Finds each rate's largest term for the coming span, and for its offset the factor since the last."""
    belief, system = hypothesis.belief, hypothesis.belief.system
    find_terms(belief)
    for state in range(system.states):
        i, term = (
            system.offsets + state,
            belief.model.values[state, 0] + priors.LEAST_TERM * scales.terms[state],
        )
        if scales.terms[state] > 0.0 and term < math.inf:
            # An offset that outgrew its term would drive the state, and so itself, ever further.
            most = max(term / (abs(belief.mean[i]) + math.sqrt(abs(belief.covariance[i, i]))), 1.0)
            growths[i] = min(term / hypothesis.terms[state], most) if hypothesis.terms[state] else 1.0
            hypothesis.terms[state] = term


@kernel
def relinearise_constants(belief: Belief, is_starting: bool) -> None:
    """Takes the slopes at the constants' estimate again, once that has passed the threshold.

    What was learnt through the old slopes then counts for less. Otherwise the change of slopes would pass for
    an experiment on the plant, and tell constants apart that only act together.
    """
    system, is_behind, moved = belief.system, is_starting, 0.0
    for i in range(system.states if is_starting else 0):
        belief.linearised_at[i] = belief.mean[i]
    for i in range(system.states, system.offsets):
        distance = (belief.mean[i] - belief.linearised_at[i]) ** 2
        is_behind |= distance > belief.threshold**2 * belief.covariance[i, i]
        moved = max(moved, distance / system.initial_variance[i])
    for i in range(system.states, system.offsets if is_behind else 0):
        belief.linearised_at[i] = belief.mean[i]
        room = max(system.initial_variance[i] - belief.covariance[i, i], 0.0)
        inflate_entry(belief, i, min(priors.BEND**2 * moved * belief.covariance[i, i], room))


@inlined
def note_prediction(hypothesis: Hypothesis) -> None:
    copy(hypothesis.belief.mean, hypothesis.before, 1, hypothesis.belief.system.offsets)


@inlined
def hold_unseen_constants(hypothesis: Hypothesis) -> None:
    """After the correction. Once a constant has drifted half way to unknown, the readings say next to
    nothing of it. What moves it then is the noise in the states that it multiplies, always the same way."""
    belief, system = hypothesis.belief, hypothesis.belief.system
    for i in range(system.states, system.offsets):
        unseen = max(system.initial_variance[i], 0.5 * system.variance_cap[i])
        if system.log_sign[i] and belief.covariance[i, i] > unseen:
            belief.mean[i] = hypothesis.before[i]


@inlined
def trail_input(hypothesis: Hypothesis, which: int, change: float, samples: float) -> None:
    if hypothesis.lag:
        hypothesis.belief.trails[which] = (hypothesis.belief.trails[which] + change) * math.exp(
            -samples / hypothesis.lag
        )


@inlined
def forget_trail(hypothesis: Hypothesis, which: int) -> None:
    hypothesis.belief.trails[which] = 0.0


@inlined
def input_variance(hypothesis: Hypothesis, which: int, noise: float) -> float:
    """Its noise, and the error of taking a dead time for a lag."""
    belief, i = hypothesis.belief, hypothesis.belief.system.lags + which
    timing = (
        priors.TIMING
        * hypothesis.lag
        * (belief.mean[i] ** 2 + belief.covariance[i, i])
        * belief.trails[which] ** 2
    )
    return timing + (max(noise, 0.0) if hypothesis.noise else 0.0)


@inlined
def noise_shown(roughness: float) -> float:
    """A sensor's variance as a multiple of the declared one, as far as that is clearly above 1."""
    return max(roughness - priors.ROUGHNESS_BY_CHANCE, 1.0)


@inlined
def set_sensor_noise(hypothesis: Hypothesis, roughness: Floats) -> None:
    belief = hypothesis.belief
    for sensor in range(belief.system.sensors):
        is_learnt = hypothesis.noise and not belief.system.sampled[sensor]
        factor = hypothesis.noise * noise_shown(roughness[sensor]) if is_learnt else 1.0
        variance = factor * belief.system.sensor_variance[sensor]
        belief.sensor_variances[sensor] = belief.error_variances[sensor] = variance
