"""One mean and one full covariance from all explanations, by their weights."""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.functions import exp
from stirsense.native.lanes import if_less, load, store
from stirsense.native.struct import WIDTH, view_from
from stirsense.numerics.belief import Belief, set_constants
from stirsense.numerics.linalg import add_outer, add_scaled, clear, transpose
from stirsense.supervision import priors
from stirsense.supervision.blend import Lab
from stirsense.supervision.events import Events, add_effects
from stirsense.supervision.scales import Scales
from stirsense.supervision.selection import is_active
from stirsense.supervision.weights import Weights

_NEGLIGIBLE_MEMBER = 1e-12
_NEGLIGIBLE_CHANGE = -9.0  # as a logarithm


@kernel
def mix_members(posterior: Belief, weights: Weights) -> None:
    """An observer that takes the constants as exact is given the learner's, and their doubt."""
    selection, size, states = weights.selection, posterior.size, posterior.system.states
    learner = selection.beliefs[selection.selected]
    if learner.size == states and selection.learner >= 0 and is_active(selection, selection.learner):
        learner = selection.beliefs[selection.learner]
    # Moments are summed about the selected observer's mean, to keep their digits.
    centre, distance, nominal = view_from(posterior.search, 0, 0), posterior.vector, 0.0
    for i in range(size):
        source = selection.beliefs[selection.selected] if i < states else learner
        centre[i] = source.mean[i] if i < source.size else posterior.system.initial[i]
    clear(posterior.mean, 1, size)
    clear(posterior.covariance, size, size)
    for member in range(weights.members):
        belief, weight = selection.beliefs[member], weights.of_members[member]
        if weight > _NEGLIGIBLE_MEMBER:
            own = min(belief.size, size)
            nominal += weight if belief.size == states else 0.0
            for i in range(size):
                distance[i] = belief.mean[i] - centre[i] if i < own and weights.mixes else 0.0
            add_scaled(weight, distance, posterior.mean, 1, size)
            for i in range(own):
                for j in range(0, i + 1, WIDTH):  # what lies above the diagonal is copied in afterwards
                    moment = load(belief.covariance, i, j) + distance[i] * load(distance, 0, j)
                    store(posterior.covariance, i, j, load(posterior.covariance, i, j) + weight * moment)
    for i in range(WIDTH, size, WIDTH):
        transpose(view_from(posterior.covariance, i, 0), view_from(posterior.covariance, 0, i), WIDTH, i)
    if weights.mixes:
        add_outer(-1.0, posterior.mean, posterior.mean, posterior.covariance, size, size)
    add_scaled(1.0, centre, posterior.mean, 1, size)
    for i in range(states, posterior.system.offsets):
        if learner.size == states:
            posterior.covariance[i, i] += nominal * posterior.system.initial_variance[i]
        for j in range(states, min(learner.size, posterior.system.offsets)):
            posterior.covariance[i, j] += nominal * learner.covariance[i, j]


@kernel
def allow_for_changes(posterior: Belief, events: Events) -> None:
    """Each change that is possible, but not yet taken in, widens the spread by its probability."""
    for j in range(0, events.hypotheses * WIDTH, WIDTH):
        relative = load(events.odds, 0, j) - events.evidence
        store(events.scratch, 0, j, if_less(_NEGLIGIBLE_CHANGE, relative, exp(relative), 0.0))
    add_effects(events, events.scratch, posterior.covariance)


@kernel
def find_floors(scales: Scales, posterior: Belief, lab: Lab, flawed: float) -> None:
    """For the states whose bands no lab calibrates. `flawed` is the chance that the equations are not exact.

    A wrong rate law is right where the plant usually runs, and off by a share of the way from there.
    """
    for i in range(posterior.system.states):
        move = 0.75 * scales.moves[i] + 0.25 * (posterior.mean[i] - scales.usual[i]) ** 2
        scales.floors[i] = min(flawed * priors.DISCREPANCY**2 * move, scales.highest_floors[i])
    for i in range(lab.count):
        state = posterior.system.measured_state[lab.targets[i].sensor]
        if state >= 0 and lab.targets[i].count:
            scales.floors[state] = 0.0


@kernel
def allow_for_flaws(posterior: Belief, scales: Scales, lab: Lab) -> None:
    for i in range(posterior.system.states):
        posterior.covariance[i, i] = max(posterior.covariance[i, i], scales.floors[i])
    _trust_sensors(posterior, lab)


@inlined
def _trust_sensors(posterior: Belief, lab: Lab) -> None:
    """Equations cannot show that a sensor is biased. Until a peer does, its state takes its word."""
    system, model, shifts = posterior.system, posterior.model, posterior.vector
    clear(shifts, 1, system.states)
    for sensor in range(system.sensors):
        state, overruled = system.measured_state[sensor], False
        for other in range(system.sensors):
            is_judge = lab.counts[other] > 0.0 or (other != sensor and not system.sampled[other])
            overruled |= system.measured_state[other] == state and is_judge
        if state >= 0 and not overruled:
            shifts[state] += posterior.mean[system.biases + sensor]
    set_constants(posterior, posterior.mean)
    for i in range(system.states):
        store(model.points, i, 0, posterior.mean[i])
        posterior.mean[i] += shifts[i]
        posterior.covariance[i, i] += shifts[i] ** 2
    # The corrections then make up for what that does to the rates.
    call(system.rate_slopes, model)
    for entry in range(system.state_entries):
        row, change = system.rate_rows[entry], -model.slopes[entry, 0] * shifts[system.rate_columns[entry]]
        if system.noise_density[row] > 0.0 and math.isfinite(change):
            posterior.mean[system.offsets + row] += change
