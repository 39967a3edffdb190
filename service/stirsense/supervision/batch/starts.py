"""Starts every member at a run's first sample: the states anew, and the constants as they were learnt."""

import math

from stirsense.model.definition import ModelDefinition
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints
from stirsense.numerics.belief import Belief, follow_from, new_belief
from stirsense.numerics.formulas import Formulas, Maps, apply_map, evaluate_at_mean, new_formulas, new_maps
from stirsense.supervision.bank.beliefs import decouple, inflate_entry, restart_from
from stirsense.supervision.bank.members import restart_all_from
from stirsense.supervision.batch.carryover import Carryover, forget_the_run
from stirsense.supervision.state import Step

_VALUES, _LAGS = range(2)


class Starts(Struct):
    step: Step
    carryover: Carryover
    belief: Belief = saved()  # with which the last run started
    maps: Maps  # of the states that start from an expression, then of those that follow a sensor's lag
    sds: Formulas
    sd_rows: Ints  # (state): its formula there, or -1
    values: Floats  # (state): `initial` and `initial_sd`, where they are numbers
    variances: Floats
    per_run: Ints  # (size)
    moves: Floats  # (state)


def new_starts(step: Step, model: ModelDefinition, carryover: Carryover) -> Starts:
    system, sample = step.system, step.sample
    values = {name: each.value for name, each in model.starts.items() if not isinstance(each.value, float)}
    sds = {name: each.sd for name, each in model.starts.items() if not isinstance(each.sd, float)}
    return Starts(
        step=step,
        carryover=carryover,
        belief=new_belief(system, sample, system.size),
        maps=new_maps(system, sample, model, [values, model.lags], system.size),
        sds=new_formulas(system, sample, model, list(sds.values())),
        sd_rows=ints([list(sds).index(each.name) if each.name in sds else -1 for each in model.states]),
        values=floats(system.initial),
        variances=floats(system.initial_variance),
        per_run=ints([each.per_run for each in model.states + model.estimated]),
        moves=floats([0.0] * system.states),
    )


@kernel
def start_run(starts: Starts, keeps_lessons: bool) -> bool:
    """With the constants of the posterior, or else as the last run began. False if it cannot be computed."""
    step, belief = starts.step, starts.belief
    if keeps_lessons:
        restart_from(belief, step.posterior)
    step.sample.run_time = 0.0
    if not _take_first_guess(starts, belief):
        return False
    _make_typical(step.system, belief)
    _make_typical(step.instruments.augmented, belief)
    forget_the_run(starts.carryover)
    restart_all_from(step.members, belief)
    return True


@inlined
def _take_first_guess(starts: Starts, belief: Belief) -> bool:
    system = belief.system
    for i in range(system.size):
        if i < system.states or starts.per_run[i]:
            decouple(belief, i)
            belief.mean[i] = starts.values[i]
            inflate_entry(belief, i, starts.variances[i] if i >= system.states else 0.0)
    sound = apply_map(starts.maps, _VALUES, belief)
    evaluate_at_mean(starts.sds, belief)
    for i in range(system.states):
        row = starts.sd_rows[i]
        inflate_entry(belief, i, starts.sds.values[row] ** 2 if row >= 0 else starts.variances[i])
        sound &= belief.covariance[i, i] < 1e201
    return sound and apply_map(starts.maps, _LAGS, belief)


@kernel
def _make_typical(system: System, belief: Belief) -> None:
    """Supervision takes its scales from the start, and falls back on it."""
    for i in range(system.states):
        system.initial[i], system.initial_variance[i] = belief.mean[i], belief.covariance[i, i]
        variance = max(belief.covariance[i, i], system.noise_density[i] * system.period)
        size = max(abs(belief.mean[i]), math.sqrt(variance))
        system.typical[i] = size if size else 1e-6


@kernel
def find_moves(starts: Starts, span: float) -> bool:
    """Leaves in `moves` how far the states go from their start in this time, if the model can be followed."""
    belief = starts.belief
    belief.sample.span, belief.sample.run_time, belief.failed = span, 0.0, 0
    follow_from(belief, belief.mean)
    sound = not belief.failed
    for i in range(belief.system.states):
        starts.moves[i] = belief.flow.mean[i] - belief.mean[i]
        sound &= abs(starts.moves[i]) < 1e50
    return sound
