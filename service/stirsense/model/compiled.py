"""A model as machine code. Values are arguments, so every unit of one shape shares it."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from stirsense.model.definition import ModelDefinition
from stirsense.model.expression import Node
from stirsense.model.shape import Entries, Shape, renamer, shape_of
from stirsense.native import functions, lanes
from stirsense.native.compiler import load_or_compile
from stirsense.native.struct import Floats, Struct, as_block


class Evaluation(Struct):
    """The arguments of every model function. Rates and sensors take many points, and the rest eight."""

    count: int
    points: Floats  # (state, point)
    constants: Floats  # measured inputs, constants, offsets, biases, each state's min and max, tables
    clock: Floats  # (lane): `run_time`
    values: Floats  # (rate or sensor, point)
    slopes: Floats  # (entry, point)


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
    return _compile_formulas(tuple(map(renamer(model), trees)), shape)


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
    namespace |= {"Evaluation": Evaluation, "as_block": as_block, "__name__": name}
    exec(compile(source, f"<{name}>", "exec"), namespace)
    return namespace
