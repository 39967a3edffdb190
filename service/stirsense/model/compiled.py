"""A model as machine code. Values are arguments, so every unit of one shape shares it."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, Operation
from stirsense.model.terms import largest_term
from stirsense.native import functions, lanes
from stirsense.native.compiler import load_or_compile
from stirsense.native.struct import Floats, Struct


class Evaluation(Struct):
    """The arguments of every model function. Each works on many points, eight at a time."""

    count: int
    points: Floats  # (state, point)
    constants: Floats  # measured inputs, constants, offsets, biases, then each state's min and max
    values: Floats  # (rate or sensor, point)
    slopes: Floats  # (entry, point)


class Shape(NamedTuple):
    """All that the code depends on. In the trees, `x3` is a state and `p3` is a constant."""

    rates: tuple[Node, ...]
    sensors: tuple[Node, ...]
    terms: tuple[Node, ...]
    constants: int
    estimated: tuple[int, ...]
    """The constants that have slopes: those with an `sd`, the offsets, the biases, the measured inputs."""
    bounded: tuple[bool, ...]


Entries = tuple[tuple[int, int], ...]
"""Rows and columns of a Jacobian's non-zeros, by column. Estimated constants come after the states."""


class CompiledModel(NamedTuple):
    """The addresses of five functions of an Evaluation."""

    rates: int
    rate_slopes: int
    sensors: int
    sensor_slopes: int
    terms: int
    rate_entries: Entries
    sensor_entries: Entries


def shape_of(model: ModelDefinition) -> Shape:
    """Each rate gains an offset and each sensor a bias: constants that only rivals move from 0."""
    constants = [*model.inputs, *(each.name for each in model.constants)]
    states = {each.name: f"x{index}" for index, each in enumerate(model.states)}
    symbols = states | {name: f"p{index}" for index, name in enumerate(constants)}

    def renamed(node: Node) -> Node:
        if isinstance(node, Operation):
            return Operation(node.name, tuple(map(renamed, node.operands)))
        return symbols[node] if isinstance(node, str) else node

    trees = dict(enumerate((*model.rates, *model.sensors.values()), len(constants)))
    with_offsets = tuple(Operation("sum", (renamed(tree), f"p{slot}")) for slot, tree in trees.items())
    estimated = [constants.index(each.name) for each in model.estimated]
    return Shape(
        rates=with_offsets[: len(states)],
        sensors=with_offsets[len(states) :],
        terms=tuple(renamed(largest_term(rate, set(states))) for rate in model.rates),
        constants=len(constants) + len(trees),
        estimated=(*estimated, *trees, *range(len(model.inputs))),
        bounded=tuple(math.isfinite(each.min) or math.isfinite(each.max) for each in model.states),
    )


@cache
def compile_model(shape: Shape) -> CompiledModel:
    name = f"model_{hashlib.sha256(repr(shape).encode()).hexdigest()[:24]}"

    def build() -> tuple[list[Callable[[Any], None]], tuple[Entries, Entries]]:
        from stirsense.model.codegen import generate  # a warm start does without SymPy

        source, entries = generate(shape)
        # The source holds only our own symbols and numbers, none of the configuration's text.
        namespace: dict[str, Any] = vars(lanes) | vars(functions)
        namespace |= {"Evaluation": Evaluation, "__name__": name}
        exec(compile(source, f"<{name}>", "exec"), namespace)
        return [namespace[function] for function in CompiledModel._fields[:5]], entries

    (rates, rate_slopes, sensors, sensor_slopes, terms), entries = load_or_compile(name, build)
    return CompiledModel(rates, rate_slopes, sensors, sensor_slopes, terms, *entries)
