"""Groups of particles, each with a mass, a mean and a covariance, and how a cloud is cut into them."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import maximum, minimum
from stirsense.native.lanes import if_less, lanes, load, store, total
from stirsense.native.saved import OWN, saved
from stirsense.native.struct import WIDTH, Floats, Struct, padded, vectors, view_from, zeros
from stirsense.numerics.belief import Belief
from stirsense.numerics.bends import Bends, find_bends, new_bends
from stirsense.numerics.cloud import copy_state_moments
from stirsense.numerics.linalg import add_outer, add_scaled, clear, copy, dot, set_scaled
from stirsense.numerics.particles import Particles, choose_parents, copy_parents, even_out, take_moments

_MOST_GROUPS = 16
_USUAL_PARTICLES = 512
_STATES_AT_ONCE = 5
_CUTS = (0.0, -0.6, 0.6, -1.5, 1.5, -4.0, 4.0)  # that are tried, in standard deviations from the mean
_OVERLAP = 3.0  # of the two parts, in their standard deviations
_DRIFT = 1.5  # the factor by which masses or widths may change before the cloud is cut anew


class Mixture(Struct):
    particles: Particles  # in equal blocks, one for each group, so that a light group is not lost
    most: int
    stride: int  # rows from one group's covariance to the next
    groups: int = saved(OWN)
    masses: Floats = saved(OWN)  # (group)
    means: Floats = saved(OWN)  # (group, state)
    covariances: Floats = saved(OWN)  # (group · stride, state)

    cut_masses: Floats  # (group): as they were when the cloud was last cut
    cut_widths: Floats  # (state): and its variance within the groups
    members: Floats  # (group, particle): weights, while the cloud is being cut
    is_bent: Floats  # (group): the model bent within it, at that time
    cuttable: Floats  # (group, state): the bends along which it may still be cut
    bends: Bends
    turn: int  # how often it has looked for a new bend
    deviation: Floats  # (state)


def new_mixture(particles: Particles) -> Mixture:
    n, count = particles.cloud.belief.size, particles.cloud.count
    block = padded(4 * (n + 2))  # enough for a covariance
    # The size of a checkpoint must not depend on the number of particles.
    room = min(max(_USUAL_PARTICLES // block, 2), _MOST_GROUPS)
    most = min(max(count // block, 1), room)
    return Mixture(
        particles=particles,
        most=most,
        stride=padded(n),
        means=zeros(room, n),
        covariances=zeros(room * padded(n), n),
        bends=new_bends(particles),
        cuttable=zeros(most, n),
        members=vectors(most, count),
        **{name: zeros(room) for name in ("masses", "cut_masses", "is_bent")},
        **{name: zeros(n) for name in ("cut_widths", "deviation")},
    )


@inlined
def mean_of(mixture: Mixture, group: int) -> Floats:
    return view_from(mixture.means, group, 0)


@inlined
def covariance_of(mixture: Mixture, group: int) -> Floats:
    return view_from(mixture.covariances, group * mixture.stride, 0)


@inlined
def take_up(mixture: Mixture, group: int) -> None:
    """Makes this group's particles the block in hand."""
    particles, lanes_in_all = mixture.particles, mixture.particles.cloud.count // WIDTH
    particles.start = group * lanes_in_all // mixture.groups * WIDTH
    particles.count = (group + 1) * lanes_in_all // mixture.groups * WIDTH - particles.start


@inlined
def take_up_all(mixture: Mixture) -> None:
    mixture.particles.start, mixture.particles.count = 0, mixture.particles.cloud.count


@inlined
def note_moments(mixture: Mixture, group: int, weights: Floats) -> None:
    """Gives the group the mean and the covariance of the block in hand."""
    cloud = mixture.particles.cloud
    take_moments(mixture.particles, weights, cloud.belief.size)
    copy_state_moments(cloud, mean_of(mixture, group), covariance_of(mixture, group))


@kernel
def combine(mixture: Mixture, belief: Belief) -> None:
    """Gives the belief the mean and the covariance of the whole."""
    n, deviation = belief.size, mixture.deviation
    clear(belief.mean, 1, n)
    clear(belief.covariance, n, n)
    for group in range(mixture.groups):
        add_scaled(mixture.masses[group], mean_of(mixture, group), belief.mean, 1, n)
    for group in range(mixture.groups):
        copy(mean_of(mixture, group), deviation, 1, n)
        add_scaled(-1.0, belief.mean, deviation, 1, n)
        add_scaled(mixture.masses[group], covariance_of(mixture, group), belief.covariance, n, n)
        add_outer(mixture.masses[group], deviation, deviation, belief.covariance, n, n)


@inlined
def reweigh(mixture: Mixture, log_likelihoods: Floats) -> float:
    """Bayes' rule for the masses. Returns the log-likelihood of the whole."""
    masses, best, evidence = mixture.masses, -math.inf, 0.0
    for group in range(mixture.groups):
        masses[group] = math.log(masses[group]) + log_likelihoods[group]
        best = max(best, masses[group])
    for group in range(mixture.groups):
        masses[group] = math.exp(masses[group] - best)
        evidence += masses[group]
    for group in range(mixture.groups):
        masses[group] /= evidence
    return best + math.log(evidence)


@inlined
def needs_cut(mixture: Mixture) -> bool:
    """Whether a group has met a bend since the last cut, or the groups are no longer what they were."""
    particles, is_whole = mixture.particles, mixture.groups == 1
    # The groups take turns, and so do the states of a large model, once all have been looked at.
    stride = -(-particles.cloud.belief.size // _STATES_AT_ONCE) if mixture.turn else 1
    mixture.turn += 1
    group, first = mixture.turn % mixture.groups, mixture.turn // mixture.groups % stride
    take_up(mixture, group)
    if (is_whole or not mixture.is_bent[group]) and _bends_within(
        mixture, group, particles.weights, first, stride
    ):
        return True
    gathered, changed = 0.0, False
    for group in range(mixture.groups):
        gathered += mixture.masses[group] ** 2 / mixture.cut_masses[group]
    for i in range(mixture.particles.cloud.belief.size):
        now, then = _width(mixture, i), mixture.cut_widths[i]
        changed |= max(now, then) > _DRIFT**2 * min(now, then)
    return not is_whole and (changed or not gathered <= _DRIFT)


@inlined
def _bends_within(mixture: Mixture, group: int, weights: Floats, first: int, stride: int) -> bool:
    mean, covariance = mean_of(mixture, group), covariance_of(mixture, group)
    return find_bends(
        mixture.bends, weights, mean, covariance, view_from(mixture.cuttable, group, 0), first, stride
    )


@inlined
def _width(mixture: Mixture, state: int) -> float:
    variance = 0.0
    for group in range(mixture.groups):
        variance += mixture.masses[group] * covariance_of(mixture, group)[state, state]
    return variance


@kernel
def note_cut(mixture: Mixture) -> None:
    copy(mixture.masses, mixture.cut_masses, 1, mixture.groups)
    # A snapshot leaves out zeros.
    unused = (mixture.most - mixture.groups) * mixture.stride
    clear(covariance_of(mixture, mixture.groups), unused, mixture.particles.cloud.belief.size)
    for i in range(mixture.particles.cloud.belief.size):
        mixture.cut_widths[i] = _width(mixture, i)


@kernel
def cut(mixture: Mixture) -> None:
    """Cuts the cloud anew, until the model is straight within each group, and resamples each into its block.

    The mean and the covariance of the whole stay as they are.
    """
    particles, members = mixture.particles, mixture.members
    for group in range(mixture.groups):
        take_up(mixture, group)
        weights, out = (
            view_from(particles.weights, 0, particles.start),
            view_from(members, 0, particles.start),
        )
        set_scaled(mixture.masses[group], weights, out, 1, particles.count)
    take_up_all(mixture)
    mixture.groups, mixture.masses[0] = 1, 1.0
    _note_members(mixture, 0)
    while mixture.groups < mixture.most:
        group, state = _widest(mixture)
        if group < 0:
            break
        _halve(mixture, group, state)

    for group in range(mixture.groups):
        take_up(mixture, group)
        choose_parents(particles, view_from(members, group, 0), 0, particles.cloud.count)
        even_out(particles)
    take_up_all(mixture)
    copy_parents(particles)
    note_cut(mixture)


@kernel
def _note_members(mixture: Mixture, group: int) -> None:
    """Moves the sum of the members' weights into the group's mass, and takes their moments."""
    weights, count, sums = view_from(mixture.members, group, 0), mixture.particles.count, lanes(0.0)
    for j in range(0, count, WIDTH):
        sums += load(weights, 0, j)
    set_scaled(1.0 / total(sums), weights, weights, 1, count)
    mixture.masses[group] *= total(sums)
    note_moments(mixture, group, weights)
    mixture.is_bent[group] = _bends_within(mixture, group, weights, 0, 1)


@inlined
def _widest(mixture: Mixture) -> tuple[int, int]:
    """The group and the state to cut along. By the root of the mass, so that tails get groups too."""
    belief = mixture.particles.cloud.belief
    widest, state, largest = -1, -1, 0.0
    for group in range(mixture.groups):
        for i in range(belief.size):
            share = covariance_of(mixture, group)[i, i] / belief.covariance[i, i]
            need = math.sqrt(mixture.masses[group]) * share * mixture.cuttable[group, i]
            if need > largest:
                widest, state, largest = group, i, need
    return widest, state


@inlined
def _halve(mixture: Mixture, group: int, state: int) -> None:
    """At the cut that leaves least variance within the two parts: between two modes, if there are two."""
    cloud, new = mixture.particles.cloud, mixture.groups
    weights, values = view_from(mixture.members, group, 0), view_from(cloud.points, state, 0)
    mean, sd = mixture.means[group, state], math.sqrt(covariance_of(mixture, group)[state, state])
    fewest, all_squares = 2.0 * (cloud.belief.size + 2), dot(weights, weights, cloud.count)
    best, best_gain = 0.0, 0.0
    for place in _CUTS:
        masses = moments = squares = lanes(0.0)
        for j in range(0, cloud.count, WIDTH):
            above = if_less(mean + place * sd, load(values, 0, j), load(weights, 0, j), 0.0)
            masses += above
            moments += above * (load(values, 0, j) - mean)
            squares += above * above
        mass, rest = total(masses), 1.0 - total(masses)
        enough = mass**2 > fewest * total(squares) and rest**2 > fewest * (all_squares - total(squares))
        gain = total(moments) ** 2 / (mass * rest)
        if enough and min(mass, rest) > 1e-6 and gain > best_gain:
            best, best_gain = mean + place * sd, gain
    if best_gain == 0.0:
        mixture.cuttable[group, state] = 0.0
        return
    # Near the cut a particle belongs to both. Parts with sharp edges would be poor Gaussians.
    overlap = _OVERLAP * math.sqrt(max(sd * sd - best_gain, 1e-6 * sd * sd))
    for j in range(0, cloud.count, WIDTH):
        share = 0.5 + (load(values, 0, j) - best) / overlap
        above = load(weights, 0, j) * minimum(maximum(share, lanes(0.0)), lanes(1.0))
        store(mixture.members, new, j, above)
        store(weights, 0, j, load(weights, 0, j) - above)
    mixture.groups, mixture.masses[new] = new + 1, mixture.masses[group]
    _note_members(mixture, group)
    _note_members(mixture, new)
