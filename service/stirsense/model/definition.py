"""Checks a unit's model, inputs and sensors against each other, and resolves every name and default."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from stirsense.config.base import SECONDS_PER, KeyProblem
from stirsense.config.model import Bounded, ModelConfig, ParameterConfig, StateConfig
from stirsense.config.unit import UnitConfig
from stirsense.errors import suggestion
from stirsense.model import train
from stirsense.model.expression import (
    FUNCTIONS,
    MAX_EXPONENT,
    NAME,
    ExpressionError,
    Node,
    Operation,
    names_in,
    operation,
    parse,
)

MAX_ESTIMATED = 100
# Limits on an expression once its `let` names are written out.
MAX_NODES = 2000
MAX_DEPTH = 64
MAX_NODES_IN_MODEL = 20_000


class Variable(NamedTuple):
    """A state or a constant. `value` is the initial one, and `noise` is a constant's `drift`."""

    name: str
    value: float
    sd: float
    noise: float
    min: float
    max: float
    uom: str | None
    is_input: bool = False
    max_sd: float = math.inf
    is_assumed: bool = False  # its start is the train's default, and not the user's word


@dataclass(frozen=True)
class ModelDefinition:
    seconds_per_time_unit: float
    euler: bool
    states: tuple[Variable, ...]
    inputs: dict[str, str | None]
    """The measured inputs and their units of measure."""
    constants: tuple[Variable, ...]
    """The parameters, and the inputs that are given as a value."""
    rates: tuple[Node, ...]
    sensors: dict[str, Node]

    @property
    def estimated(self) -> tuple[Variable, ...]:
        return tuple(each for each in self.constants if each.sd > 0)


class _Resolved(NamedTuple):
    tree: Node
    nodes: int = 1
    depth: int = 1
    degree: float = 1.0


def define_model(unit: UnitConfig) -> ModelDefinition:
    """Raises KeyProblem, with a key that starts at the unit's table."""
    model, input_units = unit.model, {}
    if model.kind == "cstr_train":
        with _blaming("model"):
            model, input_units = train.train_equations(model), train.INPUT_UNITS
        for name in input_units.keys() - unit.inputs.keys():
            raise KeyProblem(f"inputs.{name}", f"is missing; a train needs {', '.join(input_units)}")
    _check_names(unit, model)

    states = tuple(_state(name, each, unit.model.states.get(name)) for name, each in model.states.items())
    constants = [_constant(f"model.parameters.{name}", name, each) for name, each in model.parameters.items()]
    inputs = {}
    for name, each in unit.inputs.items():
        uom = each.uom or input_units.get(name)
        if each.value is None:
            inputs[name] = uom
        else:
            constants.append(_constant(f"inputs.{name}", name, each)._replace(uom=uom, is_input=True))

    known = {name: _Resolved(name) for name in (*model.states, *model.parameters, *unit.inputs)}
    for name in _in_order_of_need(model.let):
        known[name] = _resolve(f"model.let.{name}", model.let[name], known)
    rates = [
        _resolve(f"model.states.{name}.rate", each.rate or "", known) for name, each in model.states.items()
    ]
    sensors = {}
    for name, sensor in unit.sensors.items():
        if sensor.measures is None and name not in model.states and name not in model.let:
            message = f"is not a state, so it needs `measures`{suggestion(name, model.states)}"
            raise KeyProblem(f"sensors.{name}", message)
        sensors[name] = _resolve(f"sensors.{name}.measures", sensor.measures or name, known)
    if sum(each.nodes for each in (*rates, *sensors.values())) > MAX_NODES_IN_MODEL:
        raise KeyProblem(
            "model", f"has more than {MAX_NODES_IN_MODEL} terms once `let` names are written out"
        )

    definition = ModelDefinition(
        seconds_per_time_unit=SECONDS_PER[model.time_unit or "s"],
        euler=model.integrator == "euler",
        states=states,
        inputs=inputs,
        constants=tuple(constants),
        rates=tuple(each.tree for each in rates),
        sensors={name: each.tree for name, each in sensors.items()},
    )
    _check_outputs(unit, definition)
    return definition


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except KeyProblem as problem:
        raise KeyProblem(f"{key}.{problem.key}", str(problem)) from None
    except ExpressionError as error:
        raise KeyProblem(key, str(error)) from None


def _check_names(unit: UnitConfig, model: ModelConfig) -> None:
    tables: dict[str, Mapping[str, object]] = {
        "model.states": model.states,
        "model.parameters": model.parameters,
        "model.let": model.let,
        "inputs": unit.inputs,
    }
    owners: dict[str, str] = {}
    for table, names in tables.items():
        for name in names:
            key = f"{table}.{name:.80}"
            if not NAME.fullmatch(name) or len(name) > 64:
                raise KeyProblem(key, "a name has up to 64 letters, digits or _, and starts with no digit")
            if name in FUNCTIONS:
                raise KeyProblem(key, "is the name of a function")
            if owners.setdefault(name, table) != table:
                raise KeyProblem(key, f"is also a name under {owners[name]}")


def _check_outputs(unit: UnitConfig, definition: ModelDefinition) -> None:
    if len(definition.estimated) > MAX_ESTIMATED:
        raise KeyProblem("model.parameters", f"at most {MAX_ESTIMATED} can have an `sd`")
    published = [each.name for each in definition.states + definition.estimated]
    for name in {"quality", "heartbeat"} & unit.write.keys() & set(published):
        raise KeyProblem(f"write.{name}", "is also a name in the model; rename it there")
    targets = [*published, *(f"{name}.sd" for name in published), "quality", "heartbeat"]
    for name in unit.write:
        if name not in targets:
            raise KeyProblem(f"write.{name}", f"is not estimated{suggestion(name, targets)}")


def _bounds(key: str, config: Bounded, value: float) -> tuple[float, float]:
    low = -math.inf if config.min is None else config.min
    high = math.inf if config.max is None else config.max
    if low >= high:
        raise KeyProblem(f"{key}.min", "must be below `max`")
    if not low <= value <= high:
        raise KeyProblem(key, f"{value:g} is outside its `min` and `max`")
    return low, high


def _state(name: str, config: StateConfig, written: StateConfig | None) -> Variable:
    key = f"model.states.{name}"
    if config.rate is None or config.initial is None:
        raise KeyProblem(f"{key}.{'rate' if config.rate is None else 'initial'}", "is missing")
    # A default of zero would claim a perfect start or a perfect model, and mark a guess as certain.
    if config.initial_sd is None:
        raise KeyProblem(f"{key}.initial_sd", "is missing; say how far off `initial` may be")
    if config.noise is None:
        raise KeyProblem(f"{key}.noise", "is missing; say how far the state may stray from the model, or 0")
    low, high = _bounds(key, config, config.initial)
    state = Variable(name, config.initial, config.initial_sd, config.noise, low, high, config.uom)
    assumed = written is None or (written.initial is None and written.initial_sd is None)
    return state._replace(max_sd=config.max_sd or math.inf, is_assumed=assumed)


def _constant(key: str, name: str, config: ParameterConfig) -> Variable:
    if config.value is None:
        raise KeyProblem(f"{key}.value", "is missing")
    if config.drift and not config.sd:
        raise KeyProblem(f"{key}.drift", "needs an `sd` above 0")
    low, high = _bounds(key, config, config.value)
    return Variable(name, config.value, config.sd or 0.0, config.drift or 0.0, low, high, config.uom)


def _in_order_of_need(let: dict[str, str]) -> list[str]:
    needs = {}
    for name, text in let.items():
        with _blaming(f"model.let.{name}"):
            needs[name] = [each for each in names_in(parse(text)) if each in let]
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise KeyProblem(f"model.let.{cycle[0]}", f"depends on itself: {' <- '.join(cycle[:10])}") from None


def _resolve(key: str, text: str, known: dict[str, _Resolved]) -> _Resolved:
    with _blaming(key):
        return _written_out(parse(text), known)


def _written_out(node: Node, known: dict[str, _Resolved]) -> _Resolved:
    if isinstance(node, str):
        if node not in known:
            raise ExpressionError(f"there is no name {node!r:.70}{suggestion(node, known)}")
        return known[node]
    if not isinstance(node, Operation):
        return _Resolved(node)
    parts = [_written_out(operand, known) for operand in node.operands]
    degree = max(part.degree for part in parts)
    if node.name == "power" and isinstance(parts[1].tree, float):
        degree *= abs(parts[1].tree)
    nodes, depth = 1 + sum(part.nodes for part in parts), 1 + max(part.depth for part in parts)
    if degree > MAX_EXPONENT:
        raise ExpressionError(f"has powers that multiply to more than {MAX_EXPONENT}")
    if nodes > MAX_NODES or depth > MAX_DEPTH:
        raise ExpressionError(f"has more than {MAX_NODES} terms or {MAX_DEPTH} levels once written out")
    return _Resolved(operation(node.name, *(part.tree for part in parts)), nodes, depth, degree)
