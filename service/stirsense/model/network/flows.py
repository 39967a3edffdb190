"""Tries a network's flows at some values of all that can vary."""

import math
import random
from collections.abc import Collection, Iterable, Mapping

from stirsense.config.base import KeyProblem
from stirsense.config.model import ModelConfig
from stirsense.config.unit import InputConfig
from stirsense.model.expression import Node, evaluate, is_timed, names_in
from stirsense.model.resolution import Resolver

_TRIALS = 24


def check_flows(
    model: ModelConfig,
    inputs: Mapping[str, InputConfig],
    flows: Mapping[str, str],
    volumes: Mapping[str, str],
    divisors: Iterable[tuple[str, str]],
) -> None:
    """`model` has its equations. Raises KeyProblem, with a key that starts at the unit's table."""
    resolver = Resolver(model, inputs)
    constants = {
        name: each for name, each in {**model.parameters, **inputs}.items() if each.value is not None
    }
    known = {name: each.value or 0.0 for name, each in constants.items() if not each.sd}
    trees = {name: resolver.tree(f"model.streams.{name}.flow", text) for name, text in flows.items()}
    for name, tree in trees.items():
        if _is_fixed(tree, known) and (flow := evaluate(tree, known)) < 0:
            raise KeyProblem(f"model.streams.{name}.flow", f"is {flow:g}; swap `from` and `to` instead")
    for key, text in divisors:
        if _is_fixed(tree := resolver.tree(f"model.{key}", text), known) and not evaluate(tree, known) > 0:
            raise KeyProblem(f"model.{key}", "must be above 0")
    names = sorted({name for tree in trees.values() for name in names_in(tree)} - known.keys())
    draws = random.Random(0)
    trials = [
        known | {name: _draw(inputs.get(name), trial, draws) for name in ("run_time", *names)}
        for trial in range(_TRIALS)
    ]
    for vessel, text in volumes.items():
        key = f"model.vessels.{vessel}"
        if not _is_fixed(resolver.tree(f"{key}.volume", text), constants):
            continue
        entering = [name for name, each in model.streams.items() if each.to == vessel]
        leaving = [name for name, each in model.streams.items() if each.source == vessel]
        for values in trials:
            sizes = {name: evaluate(trees[name], values, values["run_time"]) for name in entering + leaving}
            gain = math.fsum(sizes[name] for name in entering) - math.fsum(sizes[name] for name in leaving)
            if abs(gain) > 1e-9 * sum(map(abs, sizes.values())):
                sides = (
                    ", ".join(f"{name} = {flows[name]}" for name in each) for each in (entering, leaving)
                )
                into, out = (each or "nothing" for each in sides)
                raise KeyProblem(
                    key,
                    f"its volume is fixed, but its flows do not balance. In: {into:.300}. Out: {out:.300}. "
                    'Mend a flow, or write volume = "V" and give `states.V` a start, so that it can change',
                )


def _is_fixed(tree: Node, constants: Collection[str]) -> bool:
    return not is_timed(tree) and all(name in constants for name in names_in(tree))


def _draw(source: InputConfig | None, trial: int, draws: random.Random) -> float:
    """The later trials have zeros too, for a valve that is shut."""
    low, high = source.range if source and source.range else (0.0, 10 ** draws.uniform(-2, 4))
    return low if trial >= _TRIALS / 2 and draws.random() < 0.5 else draws.uniform(low, high)
