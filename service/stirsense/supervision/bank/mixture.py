"""One mean and one full covariance from all explanations, by their weights."""

from stirsense.native.compiler import kernel
from stirsense.native.lanes import load, store
from stirsense.native.struct import WIDTH, view_from
from stirsense.numerics.belief import Belief
from stirsense.numerics.linalg import add_outer, add_scaled, clear, transpose
from stirsense.supervision.bank.selection import is_active
from stirsense.supervision.bank.weights import Weights

_NEGLIGIBLE_MEMBER = 1e-12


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
