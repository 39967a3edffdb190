"""Further expressions of a model, at a point and over a belief: conditions, outputs and sudden maps.

Spreads go through by divided differences (Nørgaard, Poulsen and Ravn, 2000). Unlike slopes, they see a
switch or a kink that lies within the spread.
"""

import math
from collections.abc import Mapping, Sequence

from stirsense.model.compiled import Evaluation, compile_formulas
from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node
from stirsense.model.system import System, new_evaluation
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Ints, Struct, ints, zeros
from stirsense.numerics.belief import Belief, Sample, clip
from stirsense.numerics.linalg import add_scaled, cholesky, clear
from stirsense.numerics.sparse import propagate

REACH = math.sqrt(3)  # standard deviations, which gives a Gaussian's fourth moment
_LARGEST = 1e100


class Formulas(Struct):
    system: System
    sample: Sample  # gives the inputs and the time
    count: int
    function: int
    model: Evaluation
    point: Floats  # (size): the states and the estimated constants
    values: Floats  # (formula): at the belief's mean
    ahead: Floats  # and a step each way from there
    behind: Floats
    variances: Floats
    root: Floats  # (size, size)


class Maps(Struct):
    """Each map gives some states new values at once: the formulas from one of `firsts` up to the next."""

    formulas: Formulas
    firsts: Ints
    targets: Ints  # (formula): the state that it sets
    slopes: Floats  # (state, size): of the last map that was applied
    doubts: Floats  # (state, state): what constants that the belief takes as exact add to it


def new_formulas(system: System, sample: Sample, model: ModelDefinition, trees: Sequence[Node]) -> Formulas:
    return Formulas(
        system=system,
        sample=sample,
        count=len(trees),
        function=compile_formulas(model, trees) if trees else 0,
        model=new_evaluation(system, len(trees)),
        point=zeros(system.size),
        root=zeros(system.size, system.size),
        **{name: zeros(len(trees)) for name in ("values", "ahead", "behind", "variances")},
    )


def new_maps(
    system: System, sample: Sample, model: ModelDefinition, maps: Sequence[Mapping[str, Node]], size: int
) -> Maps:
    """For beliefs of up to this size."""
    names = [each.name for each in model.states]
    return Maps(
        formulas=new_formulas(system, sample, model, [tree for each in maps for tree in each.values()]),
        firsts=ints([sum(map(len, maps[:place])) for place in range(len(maps) + 1)]),
        targets=ints([names.index(name) for each in maps for name in each]),
        slopes=zeros(system.states, size),
        doubts=zeros(system.states, system.states),
    )


@kernel
def evaluate(formulas: Formulas, out: Floats) -> None:
    """At `point`."""
    system, model, point = formulas.system, formulas.model, formulas.point
    if not formulas.count:
        return
    store(model.clock, 0, 0, formulas.sample.run_time)
    for i in range(system.inputs):
        model.constants[i] = formulas.sample.inputs[i]
    for i in range(system.states):
        store(model.points, i, 0, point[i])
    for i in range(system.states, system.size):
        value, sign = min(max(point[i], system.lower[i]), system.upper[i]), system.log_sign[i]
        model.constants[system.constant_slot[i]] = sign * math.exp(value) if sign else point[i]
    call(formulas.function, model)
    for row in range(formulas.count):
        out[row] = model.values[row, 0]


@inlined
def _centre(system: System, belief: Belief, i: int) -> float:
    return (
        min(max(belief.mean[i], system.lower[i]), system.upper[i]) if i < belief.size else system.initial[i]
    )


@kernel
def evaluate_at_mean(formulas: Formulas, belief: Belief) -> None:
    for i in range(formulas.system.size):
        formulas.point[i] = _centre(formulas.system, belief, i)
    evaluate(formulas, formulas.values)


@kernel
def take_moments(formulas: Formulas, belief: Belief) -> None:
    """Gives `values` at the mean and their `variances`, for a belief that holds the constants too."""
    system, root, size = formulas.system, formulas.root, formulas.system.size
    evaluate_at_mean(formulas, belief)
    cholesky(belief.covariance, root, size)
    clear(formulas.variances, 1, formulas.count)
    for axis in range(size):
        for row in range(0 if math.isfinite(belief.covariance[axis, axis]) else formulas.count):
            formulas.variances[row] = math.nan  # its root is 0, which would pass for certainty
        if root[axis, axis] > 0.0:
            for i in range(size):
                formulas.point[i] = _centre(system, belief, i) + REACH * root[i, axis]
            evaluate(formulas, formulas.ahead)
            for i in range(size):
                formulas.point[i] = _centre(system, belief, i) - REACH * root[i, axis]
            evaluate(formulas, formulas.behind)
            for row in range(formulas.count):
                rise = formulas.ahead[row] - formulas.behind[row]
                bend = formulas.ahead[row] + formulas.behind[row] - 2.0 * formulas.values[row]
                formulas.variances[row] += variance_of_differences(rise, bend)


@inlined
def variance_of_differences(rise: float, bend: float) -> float:
    """From the first and the second difference over `REACH` each way."""
    return rise * rise / 12.0 + bend * bend / 18.0


@kernel
def apply_map(maps: Maps, which: int, belief: Belief) -> bool:
    """Moves the mean and the covariance. False, and then nothing has changed, if it cannot be computed."""
    formulas, system = maps.formulas, maps.formulas.system
    first, stop, n = maps.firsts[which], maps.firsts[which + 1], system.states
    evaluate_at_mean(formulas, belief)
    for row in range(first, stop):
        if not abs(formulas.values[row]) < _LARGEST:
            return False
    clear(maps.slopes, n, max(belief.size, system.size))
    for i in range(n):
        maps.slopes[i, i] = 1.0
    for i in range(system.size):
        variance = belief.covariance[i, i] if i < belief.size else system.initial_variance[i]
        _take_slopes(maps, first, stop, i, math.sqrt(abs(variance)))
    # The constants that this belief takes as exact still leave the new values in doubt.
    clear(maps.doubts, n, n)
    for k in range(belief.size, system.size):
        for i in range(n):
            for j in range(n):
                maps.doubts[i, j] += maps.slopes[i, k] * maps.slopes[j, k] * system.initial_variance[k]
        for i in range(n):
            maps.slopes[i, k] = 0.0
    propagate(belief.sparsity, maps.slopes, belief.covariance, belief.scratch, n, belief.size)
    add_scaled(1.0, maps.doubts, belief.covariance, n, n)
    for row in range(first, stop):
        state = maps.targets[row]
        belief.linearised_at[state] += formulas.values[row] - belief.mean[state]
        belief.mean[state] = formulas.values[row]
    clip(belief, belief.mean)
    belief.restarted = 1
    return True


@inlined
def _take_slopes(maps: Maps, first: int, stop: int, entry: int, sd: float) -> None:
    """Secants by one entry, over one standard deviation each way, as far as the bounds and the formula go."""
    formulas, system = maps.formulas, maps.formulas.system
    centre = formulas.point[entry]
    reach = max(sd, 1e-6 * max(abs(centre), system.typical[entry]))
    high, low = min(centre + reach, system.upper[entry]), max(centre - reach, system.lower[entry])
    formulas.point[entry] = high
    evaluate(formulas, formulas.ahead)
    formulas.point[entry] = low
    evaluate(formulas, formulas.behind)
    formulas.point[entry] = centre
    for row in range(first, stop):
        rise = run = 0.0
        if abs(formulas.ahead[row]) < _LARGEST:
            rise, run = formulas.ahead[row] - formulas.values[row], high - centre
        if abs(formulas.behind[row]) < _LARGEST:
            rise, run = rise + formulas.values[row] - formulas.behind[row], run + centre - low
        maps.slopes[maps.targets[row], entry] = rise / run if run > 0.0 else 0.0
