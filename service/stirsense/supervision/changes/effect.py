"""The error that sudden changes have left in the reference filter since their onsets.

It includes what the constants have learnt in that time, so taking a change in also undoes that.
"""

import math

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import exp
from stirsense.native.lanes import if_less, load, store
from stirsense.native.struct import WIDTH, Floats, Struct, zeros
from stirsense.numerics.linalg import add_outer, add_transposed_product, clear
from stirsense.supervision import priors
from stirsense.supervision.changes.glr import ChangeTest

_AT_ONCE = 16
_NEGLIGIBLE, _NEGLIGIBLE_LOG = 1e-6, -9.0


class Effect(Struct):
    test: ChangeTest
    system: System  # the augmented one
    shift: Floats  # (size): its mean
    spread: Floats  # (size, size): and its second moment
    weights: Floats  # (column)
    rows: Floats  # (a few columns, size)


def new_effect(test: ChangeTest, system: System) -> Effect:
    size = system.size
    return Effect(
        test=test,
        system=system,
        shift=zeros(size),
        spread=zeros(size, size),
        weights=zeros(test.kinds * WIDTH),
        rows=zeros(_AT_ONCE, size),
    )


@kernel
def allow_for_changes(effect: Effect, covariance: Floats) -> None:
    """Each change that is possible, but not yet taken in, widens the spread by its probability."""
    test = effect.test
    for j in range(0, test.kinds * WIDTH, WIDTH):
        relative = load(test.log_odds, 0, j) - test.evidence
        store(effect.weights, 0, j, if_less(_NEGLIGIBLE_LOG, relative, exp(relative), 0.0))
    _add_moments(effect, covariance)


@kernel
def find_effect(effect: Effect, best: int) -> None:
    """Of all changes in the process, or of all in one sensor: whichever this column is."""
    test, weights, size, sensor = (
        effect.test,
        effect.weights,
        effect.system.biases,
        effect.test.sensors[best // WIDTH],
    )
    # The odds are tempered: no onset is quite right, so none deserves all of the weight.
    temperature, total = max(2.0, 0.5 * math.sqrt(abs(test.log_odds[best]))), 0.0
    for j in range(test.kinds * WIDTH):
        weight = math.exp((test.log_odds[j] - test.log_odds[best]) / temperature)
        weights[j] = weight if test.sensors[j // WIDTH] == sensor else 0.0
        total += weights[j]
    clear(effect.shift, 1, size)
    clear(effect.spread, size, size)
    for j in range(test.kinds * WIDTH):
        weights[j] = weights[j] / total if weights[j] > _NEGLIGIBLE else 0.0
        for i in range(size if weights[j] else 0):
            effect.shift[i] += weights[j] * test.sizes[j] * test.errors[i, j]
    _add_moments(effect, effect.spread)
    if sensor >= 0:
        add_outer(-priors.FAULT_KNOWN, effect.shift, effect.shift, effect.spread, size, size)
    jumped = _jump_share(effect, best)
    for i in range(effect.system.states):
        effect.spread[i, i] += (
            priors.NONLINEARITY * effect.spread[i, i] + jumped * effect.system.initial_variance[i]
        )


@inlined
def _jump_share(effect: Effect, column: int) -> float:
    """Of the starting variances. What made one state jump, such as a charge, may have moved the others."""
    entry, system = effect.test.entries[column // WIDTH], effect.system
    if entry >= system.states or not system.initial_variance[entry] > 0.0:
        return 0.0
    return min(effect.test.sizes[column] ** 2 / system.initial_variance[entry], 1.0)


@kernel
def _add_moments(effect: Effect, spread: Floats) -> None:
    """The second moment of the error that each column leaves in all but the biases, by its weight."""
    test, size, last, count = effect.test, effect.system.biases, effect.test.kinds * WIDTH - 1, 0
    for j in range(last + 1):
        if effect.weights[j] > 0.0:
            scale = math.sqrt(effect.weights[j] * (test.sizes[j] * test.sizes[j] + test.variances[j]))
            for i in range(size):
                effect.rows[count, i] = scale * test.errors[i, j]
            count += 1
        if count == _AT_ONCE or (count and j == last):
            add_transposed_product(effect.rows, effect.rows, spread, size, count, size)
            count = 0
