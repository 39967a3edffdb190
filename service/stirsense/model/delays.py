"""The dead times of a unit's inputs and sensors."""

import random
from typing import NamedTuple

from stirsense.config.base import SECONDS_PER, KeyProblem
from stirsense.config.model import ModelConfig
from stirsense.config.unit import UnitConfig
from stirsense.model.expression import Node, Operation, evaluate, names_in, operation
from stirsense.model.resolution import Resolver


class Delay(NamedTuple):
    """In seconds."""

    fixed: float
    transit: Node | None
    """How long the pipe would take if the measured inputs stayed as they are. It names only those."""
    longest: float


def delays_of(unit: UnitConfig, model: ModelConfig) -> dict[str, Delay]:
    """`model` has its equations. Raises KeyProblem, with a key that starts at the unit's table."""
    delayed = {name: each for name, each in unit.sources.items() if each.delay or each.delay_expression}
    delays = {name: Delay(each.delay, None, each.delay) for name, each in delayed.items()}
    if not any(each.delay_expression for each in delayed.values()):
        return delays
    resolver, seconds = Resolver(model, unit.inputs), SECONDS_PER[model.time_unit or "s"]
    constants = {**model.parameters, **unit.inputs}
    known = {name: each.value for name, each in constants.items() if each.value is not None}
    estimated = {*model.states, *(name for name, each in constants.items() if each.sd)}
    for name, source in delayed.items():
        if not source.delay_expression:
            continue
        key = f"{'sensors' if name in unit.sensors else 'inputs'}.{name}.delay.expression"
        tree = resolver.tree_without(key, source.delay_expression, estimated, False)
        terms = tree.operands if isinstance(tree, Operation) and tree.name == "sum" else (tree,)
        if _is_negative(tree, known):
            raise KeyProblem(key, "is below 0")
        varying = [each for each in terms if set(names_in(each)) - known.keys()]
        fixed = seconds * sum(evaluate(each, known) for each in terms if each not in varying)
        if fixed < 0 or _is_negative(Operation("sum", (0.0, *varying)), known):
            varying, fixed = [*terms], 0.0  # such as 5 - 0.1 * F, which is no pipe and a wait
        if not fixed <= (source.delay or fixed):
            raise KeyProblem(key, f"has a fixed part of {fixed:g} s, beyond its `max` of {source.delay:g} s")
        transit = operation("product", seconds, _with_values(Operation("sum", (*varying,)), known))
        delays[name] = Delay(fixed, transit if varying else None, source.delay)
    return delays


def _is_negative(tree: Node, known: dict[str, float]) -> bool:
    """At inputs of any size, alike or not."""
    draws = random.Random(0)
    trials = ({name: 10 ** draws.uniform(-6, 6) for name in names_in(tree)} | known for _ in range(50))
    return all(evaluate(tree, each) < 0 for each in trials)


def _with_values(node: Node, values: dict[str, float]) -> Node:
    if isinstance(node, Operation):
        return Operation(node.name, tuple(_with_values(each, values) for each in node.operands))
    return values.get(node, node) if isinstance(node, str) else node
