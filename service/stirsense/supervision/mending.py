"""Takes a sudden change into every filter, or takes a sensor's fault out of them."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import WIDTH, Floats, Struct, zeros
from stirsense.numerics.belief import Belief, constrain
from stirsense.numerics.linalg import add_outer, clear
from stirsense.supervision import priors
from stirsense.supervision.events import Events, add_effects
from stirsense.supervision.rivals import Rival
from stirsense.supervision.weights import upset


class Mending(Struct):
    events: Events
    rivals: tuple[Rival, ...]
    shift: Floats  # (size): the mean of the change's effect
    spread: Floats  # (size, size): and its second moment
    vector: Floats


def new_mending(events: Events, rivals: tuple[Rival, ...]) -> Mending:
    size = rivals[0].belief.size
    return Mending(
        events=events, rivals=rivals, shift=zeros(size), spread=zeros(size, size), vector=zeros(size)
    )


@kernel
def take_change(mending: Mending, host: Belief, sensor: int, best: int) -> None:
    """Moves every filter by the mixture of the hypotheses about this sensor, or about the process for -1."""
    events, weights, size = mending.events, mending.events.readings.weights, host.system.biases
    # The odds are tempered: no onset is quite right, so none deserves all of the weight.
    temperature, total = max(2.0, 0.5 * math.sqrt(abs(events.odds[best]))), 0.0
    for j in range(events.hypotheses * WIDTH):
        events.scratch[j] = math.exp((events.odds[j] - events.odds[best]) / temperature)
        events.scratch[j] = events.scratch[j] if events.sensors[j // WIDTH] == sensor else 0.0
        total += events.scratch[j]
    clear(mending.shift, 1, size)
    clear(mending.spread, size, size)
    for j in range(events.hypotheses * WIDTH):
        events.scratch[j] = events.scratch[j] / total if events.scratch[j] > 1e-6 else 0.0
        for i in range(size if events.scratch[j] else 0):
            mending.shift[i] += events.scratch[j] * events.sizes[j] * events.errors[i, j]
    add_effects(events, events.scratch, mending.spread)
    if sensor >= 0:
        # Kept whole, the spread would be wide enough for the faulty reading to be taken back at once.
        add_outer(-0.95, mending.shift, mending.shift, mending.spread, size, size)
    jumped = _jump_share(events, host, best)
    for i in range(host.system.states):
        # The test is linear and the model is not, so one reading must not settle all of the change's effects.
        mending.spread[i, i] += 0.25 * mending.spread[i, i] + jumped * host.system.initial_variance[i]

    for i in range(weights.selection.count):
        if i != weights.places[priors.DECLARED]:
            _move(mending, weights.selection.beliefs[i], mending.rivals[priors.DECLARED].free)
    entry = events.entries[best // WIDTH]
    is_foreseen = sensor >= 0 or host.system.is_input[entry]
    for i in range(weights.rivals):
        rival = mending.rivals[i]
        _move(mending, rival.belief, rival.free)
        # What a rival gained by giving way to the change is no merit. One that cannot hold it has lost.
        upset(weights, i, 0.0 if is_foreseen else max(events.odds[best], 0.0), rival.free[entry] > 0.0)


@inlined
def _jump_share(events: Events, host: Belief, column: int) -> float:
    """Of the starting variances. What made one state jump, such as a charge, may have moved the others."""
    entry = events.entries[column // WIDTH]
    if entry >= host.system.states or not host.system.initial_variance[entry] > 0.0:
        return 0.0
    return min(events.sizes[column] ** 2 / host.system.initial_variance[entry], 1.0)


@kernel
def _move(mending: Mending, belief: Belief, free: Floats) -> None:
    """The spread is that about the old mean, which also serves a filter that has given way already."""
    system, scale = belief.system, mending.vector
    size = min(belief.size, system.biases)
    for i in range(size):
        shift, scale[i] = free[i] * mending.shift[i], free[i]
        if system.log_sign[i] and shift > 0.0:
            # The test is linear in the factor, and not in its logarithm.
            shift, scale[i] = math.log1p(shift), 1.0 / (1.0 + shift)
        belief.mean[i] += shift
        belief.anchor[i] += shift
    for i in range(size):
        for j in range(size):
            belief.covariance[i, j] += scale[i] * scale[j] * mending.spread[i, j]
    belief.restarted = 1
    constrain(belief)
