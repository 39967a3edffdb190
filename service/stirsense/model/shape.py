"""What a model's code depends on: its equations, with numbered symbols in place of names and values."""

import math
from collections.abc import Callable
from typing import NamedTuple

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, Operation
from stirsense.model.switches import regions
from stirsense.model.terms import largest_term


class Shape(NamedTuple):
    """All that the code depends on. In the trees, `x3` is a state and `p3` is a constant."""

    rates: tuple[Node, ...]
    sensors: tuple[Node, ...]
    terms: tuple[Node, ...]
    constants: int
    estimated: tuple[int, ...]
    """The constants that have slopes: those with an `sd`, the offsets, the biases, the measured inputs."""
    bounded: tuple[bool, ...]
    regions: tuple[Node, ...]


Entries = tuple[tuple[int, int], ...]
"""Rows and columns of a Jacobian's non-zeros, by column. Estimated constants come after the states."""


def shape_of(model: ModelDefinition) -> Shape:
    """Each rate gains an offset and each sensor a bias: constants that only hypotheses move from 0."""
    constants = [*model.inputs, *(each.name for each in model.constants)]
    states = [each.name for each in model.states]
    renamed = renamer(model)
    trees = dict(enumerate((*model.rates, *model.sensors.values()), len(constants)))
    with_offsets = tuple(Operation("sum", (renamed(tree), f"p{slot}")) for slot, tree in trees.items())
    estimated = [constants.index(each.name) for each in model.estimated]
    return Shape(
        rates=with_offsets[: len(states)],
        sensors=with_offsets[len(states) :],
        terms=tuple(renamed(largest_term(rate, frozenset(states))) for rate in model.rates),
        constants=len(constants) + len(trees),
        estimated=(*estimated, *trees, *range(len(model.inputs))),
        bounded=tuple(math.isfinite(each.min) or math.isfinite(each.max) for each in model.states),
        regions=tuple(
            map(renamed, regions(model.rates, set(states), {each.name for each in model.estimated}))
        ),
    )


def renamer(model: ModelDefinition) -> Callable[[Node], Node]:
    """Names become symbols, and a table's points become their place among the constants and their count."""
    constants = [*model.inputs, *(each.name for each in model.constants)]
    symbols = {each.name: f"x{index}" for index, each in enumerate(model.states)}
    symbols |= {name: f"p{index}" for index, name in enumerate(constants)}
    places: dict[tuple[Node, ...], tuple[float, float]] = {}
    start = len(constants) + 3 * len(model.states) + len(model.sensors)
    for points in model.tables:
        places[points] = float(start), len(points) / 2
        start += len(points)

    def renamed(node: Node) -> Node:
        if not isinstance(node, Operation):
            return symbols[node] if isinstance(node, str) else node
        if node.name in ("table", "table_piece"):
            return Operation(node.name, (renamed(node.operands[0]), *places[node.operands[1:]]))
        return Operation(node.name, tuple(map(renamed, node.operands)))

    return renamed
