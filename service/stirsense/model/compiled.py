"""A model as machine code. Values are arguments, so every unit of one shape shares it."""

import hashlib
import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node, Operation
from stirsense.model.switches import regions
from stirsense.model.terms import largest_term
from stirsense.native import functions, lanes
from stirsense.native.compiler import load_or_compile
from stirsense.native.struct import Floats, Struct


class Evaluation(Struct):
    """The arguments of every model function. Each works on many points, eight at a time."""

    count: int
    points: Floats  # (state, point)
    constants: Floats  # measured inputs, constants, offsets, biases, each state's min and max, tables
    clock: Floats  # (lane): `run_time`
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
    regions: tuple[Node, ...]


Entries = tuple[tuple[int, int], ...]
"""Rows and columns of a Jacobian's non-zeros, by column. Estimated constants come after the states."""


class CompiledModel(NamedTuple):
    """The addresses of functions of an Evaluation."""

    rates: int
    rate_slopes: int
    sensors: int
    sensor_slopes: int
    terms: int
    regions: int  # 0 where nothing switches
    rate_entries: Entries
    sensor_entries: Entries


def shape_of(model: ModelDefinition) -> Shape:
    """Each rate gains an offset and each sensor a bias: constants that only rivals move from 0."""
    constants = [*model.inputs, *(each.name for each in model.constants)]
    states = [each.name for each in model.states]
    renamed = _renamer(model)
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
        regions=tuple(
            map(renamed, regions(model.rates, set(states), {each.name for each in model.estimated}))
        ),
    )


def _renamer(model: ModelDefinition) -> Callable[[Node], Node]:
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


@cache
def compile_model(shape: Shape) -> CompiledModel:
    name = _name_of(shape)

    def build() -> tuple[list[Callable[[Any], None]], tuple[Entries, Entries]]:
        from stirsense.model.codegen import generate  # a warm start does without SymPy

        source, entries = generate(shape)
        namespace = _executed(name, source)
        return [namespace[each] for each in CompiledModel._fields[: 6 if shape.regions else 5]], entries

    (rates, rate_slopes, sensors, sensor_slopes, terms, *more), entries = load_or_compile(name, build)
    return CompiledModel(rates, rate_slopes, sensors, sensor_slopes, terms, more[0] if more else 0, *entries)


def compile_formulas(model: ModelDefinition, trees: Iterable[Node]) -> int:
    """The address of a function that gives the values of these further expressions of a model."""
    shape = shape_of(model)._replace(rates=(), sensors=(), terms=(), estimated=(), regions=())
    return _compile_formulas(tuple(map(_renamer(model), trees)), shape)


@cache
def _compile_formulas(trees: tuple[Node, ...], shape: Shape) -> int:
    name = _name_of((trees, shape))

    def build() -> tuple[list[Callable[[Any], None]], None]:
        from stirsense.model.codegen import generate_formulas

        return [_executed(name, generate_formulas(trees, shape), log=functions.strict_log)["formulas"]], None

    return load_or_compile(name, build)[0][0]


def _name_of(shape: object) -> str:
    return f"model_{hashlib.sha256(repr(shape).encode()).hexdigest()[:24]}"


def _executed(name: str, source: str, **replaced: Any) -> dict[str, Any]:
    # The source holds only our own symbols and numbers, none of the configuration's text.
    namespace: dict[str, Any] = vars(lanes) | vars(functions) | replaced
    namespace |= {"Evaluation": Evaluation, "__name__": name}
    exec(compile(source, f"<{name}>", "exec"), namespace)
    return namespace
