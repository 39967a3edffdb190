"""Checks a unit's model, inputs and sensors against each other, and resolves every name and default."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from stirsense.config.base import SECONDS_PER, KeyProblem
from stirsense.config.model import MAX_STATES, Bounded, ModelConfig, ParameterConfig, StateConfig
from stirsense.config.unit import RUN, Source, UnitConfig
from stirsense.errors import suggestion
from stirsense.model import train
from stirsense.model.delays import delays_of
from stirsense.model.expression import FUNCTIONS, NAME, RESERVED, Node, evaluate, names_in, operation
from stirsense.model.network.balances import network_equations
from stirsense.model.regression import regression_equations
from stirsense.model.resolution import Resolver, blaming

MAX_ESTIMATED = 100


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
    per_run: bool = False
    is_added: bool = False  # the state of a sensor's lag, or a `hidden` one. It is never published

    @property
    def is_factor(self) -> bool:
        """Of a constant: it cannot change its sign, and its value says what size it has."""
        return (self.min >= 0 or self.max <= 0) and 0 < self.sd <= 2 * abs(self.value)


class Start(NamedTuple):
    """A state's `initial` and `initial_sd`."""

    value: Node
    sd: Node


class Event(NamedTuple):
    when: Node
    changes: dict[str, Node]


class Output(NamedTuple):
    name: str
    tree: Node
    min: float
    max: float
    uom: str | None
    max_sd: float


@dataclass(frozen=True)
class ModelDefinition:
    seconds_per_time_unit: float
    euler: bool
    states: tuple[Variable, ...]
    """The user's, with the hidden ones last, then one for each sensor that has a `lag`."""
    inputs: dict[str, str | None]
    """The measured inputs that any expression uses, and their units of measure."""
    constants: tuple[Variable, ...]
    """The parameters, and the inputs that are given as a value."""
    rates: tuple[Node, ...]
    sensors: dict[str, Node]
    measured: dict[str, Node]
    """What each sensor would read without its lag."""
    starts: dict[str, Start]
    """Of the states that start from an expression. Their `value` and `sd` are only a guess."""
    active: Node | None
    events: dict[str, Event]
    outputs: tuple[Output, ...]
    tables: tuple[tuple[float, ...], ...]
    """The x's of each, then its y's."""

    @property
    def estimated(self) -> tuple[Variable, ...]:
        return tuple(each for each in self.constants if each.sd > 0)

    @property
    def own_states(self) -> tuple[Variable, ...]:
        return tuple(each for each in self.states if not each.is_added)

    @property
    def process_states(self) -> tuple[Variable, ...]:
        """The own ones and the hidden ones, without those of the sensors' lags."""
        return tuple(each for each in self.states if not each.name.endswith(".lag"))

    @property
    def lags(self) -> dict[str, Node]:
        """The state of each `lag`, and what it follows."""
        added = {each.name for each in self.states if each.is_added}
        return {str(tree): self.measured[name] for name, tree in self.sensors.items() if tree in added}

    def started_at(self, inputs: Mapping[str, float]) -> Self:
        """With each state's `value` and `sd` as a run would start at these measured inputs."""
        values, states = {**inputs} | {each.name: each.value for each in self.constants}, []
        starts = self.starts | {name: Start(tree, 0.0) for name, tree in self.lags.items()}
        for state in self.states:
            if state.name in starts:
                value, sd = (evaluate(tree, values) for tree in starts[state.name])
                value, sd = (each if abs(each) < 1e100 else 1.0 for each in (value, sd))
                state = state._replace(value=min(max(value, state.min), state.max), sd=abs(sd))
            values[state.name] = state.value
            states.append(state)
        return replace(self, states=tuple(states))


def equations_of(unit: UnitConfig) -> tuple[ModelConfig, dict[str, str]]:
    """The model of any kind with its equations written out, and the units that it needs of its inputs."""
    model, input_units = unit.model, {}
    if model.kind == "cstr_train":
        with blaming("model"):
            model, input_units = train.train_equations(model), train.INPUT_UNITS
        for name in input_units.keys() - unit.inputs.keys():
            raise KeyProblem(f"inputs.{name}", f"is missing; a train needs {', '.join(input_units)}")
    elif model.kind == "regression":
        model = regression_equations(unit)
    elif model.kind == "reactions":
        model = network_equations(unit)
    return model, input_units


def define_model(unit: UnitConfig) -> ModelDefinition:
    """Raises KeyProblem, with a key that starts at the unit's table."""
    model, input_units = equations_of(unit)
    _check_names(unit, model)

    constants = [_constant(f"model.parameters.{name}", name, each) for name, each in model.parameters.items()]
    inputs = {}
    for name, each in unit.inputs.items():
        uom = each.uom or input_units.get(name)
        if each.value is None:
            inputs[name] = uom
        else:
            constants.append(_constant(f"inputs.{name}", name, each)._replace(uom=uom, is_input=True))

    resolver = Resolver(model, unit.inputs)
    states, starts, rates = [], {}, []
    if all(each.hidden for each in model.states.values()):
        raise KeyProblem("model.states", "at least one must not be `hidden`")
    for name, config in sorted(model.states.items(), key=lambda each: each[1].hidden):
        state, start = _state(name, config, unit.model.states.get(name), model, resolver)
        states.append(state)
        rates.append(resolver.tree(f"model.states.{name}.rate", config.rate or ""))
        if not all(isinstance(each, float) for each in start):
            starts[name] = start
    seconds = SECONDS_PER[model.time_unit or "s"]
    measured = _measured(unit, model, resolver)
    sensors = measured.copy()
    for name, sensor in unit.sensors.items():
        if sensor.lag:
            if len(states) == MAX_STATES:
                raise KeyProblem(f"sensors.{name}.lag", f"takes a state, and a model has up to {MAX_STATES}")
            states.append(Variable(f"{name}.lag", 0.0, 0.0, 0.0, -math.inf, math.inf, None, is_added=True))
            sensors[name] = states[-1].name
            behind = operation("sum", measured[name], operation("negative", sensors[name]))
            rates.append(operation("product", seconds / sensor.lag, behind))
    estimated = {*model.states, *(each.name for each in constants if each.sd)}
    active = unit.run.active if unit.run else None

    definition = ModelDefinition(
        seconds_per_time_unit=seconds,
        euler=model.integrator == "euler",
        states=tuple(states),
        inputs=inputs,
        constants=tuple(constants),
        rates=tuple(rates),
        sensors=sensors,
        measured=measured,
        starts=starts,
        active=None if active is None else resolver.tree_without("run.active", active, estimated, False),
        events={name: _event(name, model, estimated, resolver) for name in model.events},
        outputs=tuple(_output(name, unit, resolver) for name in unit.outputs),
        tables=tuple(each.x + each.y for each in model.tables.values()),
    )
    _check_published(unit, definition)
    used = _names_used(definition)
    used |= {name for each in delays_of(unit, model).values() for name in names_in(each.transit or 0.0)}
    inputs = {name: uom for name, uom in inputs.items() if name in used}
    definition = replace(definition, inputs=inputs)
    ranges = {name: unit.inputs[name].range or (1.0, 1.0) for name in inputs}
    return definition.started_at({name: low / 2 + high / 2 for name, (low, high) in ranges.items()})


def channels_of(unit: UnitConfig, model: ModelDefinition) -> dict[str, Source]:
    """In the order of a sample: the model's measured inputs, the sensors, then the inputs that it ignores."""
    sources = unit.sources
    return {name: sources[name] for name in (*model.inputs, *unit.sensors, *sources)}


def ignored_inputs(unit: UnitConfig, model: ModelDefinition) -> list[str]:
    """The measured inputs that no equation uses. They serve only the regression."""
    return [name for name in unit.sources if name in unit.inputs and name not in model.inputs]


def _names_used(model: ModelDefinition) -> set[str]:
    trees = [
        *model.rates,
        *model.measured.values(),
        *(each.tree for each in model.outputs),
        model.active or 0.0,
    ]
    trees += [tree for each in model.starts.values() for tree in each]
    trees += [tree for each in model.events.values() for tree in (each.when, *each.changes.values())]
    return {name for tree in trees for name in names_in(tree)}


def _measured(unit: UnitConfig, model: ModelConfig, resolver: Resolver) -> dict[str, Node]:
    trees = {}
    for name, sensor in unit.sensors.items():
        if sensor.measures is None and name not in model.states and name not in model.let:
            message = f"is not a state, so it needs `measures`{suggestion(name, model.states)}"
            raise KeyProblem(f"sensors.{name}", message)
        trees[name] = resolver.tree(f"sensors.{name}.measures", sensor.measures or name)
        if (state := trees[name]) in model.states and model.states[str(state)].hidden:
            raise KeyProblem(f"sensors.{name}", f"measures {state}, which is `hidden`")
    return trees


def _event(name: str, model: ModelConfig, estimated: set[str], resolver: Resolver) -> Event:
    key, config = f"model.events.{name}", model.events[name]
    for state in config.set:
        if state not in model.states:
            raise KeyProblem(f"{key}.set.{state:.80}", f"is not a state{suggestion(state, model.states)}")
    changes = {state: resolver.tree(f"{key}.set.{state}", text) for state, text in config.set.items()}
    return Event(resolver.tree_without(f"{key}.when", config.when, estimated, True), changes)


def _output(name: str, unit: UnitConfig, resolver: Resolver) -> Output:
    key, config = f"outputs.{name}", unit.outputs[name]
    tree = resolver.tree(f"{key}.expression", config.expression)
    return Output(name, tree, *_bounds(key, config), config.uom, config.max_sd or math.inf)


def _check_names(unit: UnitConfig, model: ModelConfig) -> None:
    tables: dict[str, Mapping[str, object]] = {
        "model.states": model.states,
        "model.parameters": model.parameters,
        "model.let": model.let,
        "inputs": unit.inputs,
        "model.tables": model.tables,
        "outputs": unit.outputs,
        "model.events": model.events,
    }
    owners: dict[str, str] = {}
    # No expression can name an output or an event, so an output may publish a `let` under the same name.
    for table, names in tables.items():
        for name in names:
            key = f"{table}.{name:.80}"
            if not NAME.fullmatch(name) or len(name) > 64:
                raise KeyProblem(key, "a name has up to 64 letters, digits or _, and starts with no digit")
            if table == "model.events" or (table == "outputs" and name in model.let):
                continue
            if name in RESERVED or (table == "model.tables" and name in (*FUNCTIONS, "not", "run_time")):
                raise KeyProblem(key, "is the name of a function")
            if owners.setdefault(name, table) != table:
                raise KeyProblem(key, f"is also a name under {owners[name]}")


def _check_published(unit: UnitConfig, definition: ModelDefinition) -> None:
    if len(definition.estimated) > MAX_ESTIMATED:
        raise KeyProblem("model.parameters", f"at most {MAX_ESTIMATED} can have an `sd`")
    published = [each.name for each in definition.own_states + definition.estimated] + list(unit.outputs)
    if unit.run and RUN in published:
        raise KeyProblem("run", f"a state, a parameter or an output is also called {RUN}; rename it")
    for each in definition.constants:
        if each.per_run and not unit.run:
            table = "inputs" if each.is_input else "model.parameters"
            raise KeyProblem(f"{table}.{each.name}.per_run", "needs a `run` table in the unit")
    for name in {"quality", "heartbeat"} & unit.write.keys() & set(published):
        raise KeyProblem(f"write.{name}", "is also a name in the model; rename it there")
    targets = [*published, *(f"{name}.sd" for name in published), "quality", "heartbeat"]
    for name in unit.write:
        if name not in targets:
            raise KeyProblem(f"write.{name}", f"is not estimated{suggestion(name, targets)}")


def _bounds(key: str, config: Bounded, value: Node | None = None) -> tuple[float, float]:
    low = -math.inf if config.min is None else config.min
    high = math.inf if config.max is None else config.max
    if low >= high:
        raise KeyProblem(f"{key}.min", "must be below `max`")
    if isinstance(value, float) and not low <= value <= high:
        raise KeyProblem(key, f"{value:g} is outside its `min` and `max`")
    return low, high


def _state(
    name: str, config: StateConfig, written: StateConfig | None, model: ModelConfig, resolver: Resolver
) -> tuple[Variable, Start]:
    key = f"model.states.{name}"
    if config.rate is None or config.initial is None:
        raise KeyProblem(f"{key}.{'rate' if config.rate is None else 'initial'}", "is missing")
    # A default of zero would claim a perfect start or a perfect model, and mark a guess as certain.
    if config.initial_sd is None:
        raise KeyProblem(f"{key}.initial_sd", "is missing; say how far off `initial` may be")
    if config.noise is None:
        raise KeyProblem(f"{key}.noise", "is missing; say how far the state may stray from the model, or 0")
    start = Start(
        resolver.tree_without(f"{key}.initial", config.initial, model.states, False),
        resolver.tree_without(f"{key}.initial_sd", config.initial_sd, model.states, False),
    )
    value, sd = (each if isinstance(each, float) else 0.0 for each in start)
    if not 0 <= sd <= 1e100:
        raise KeyProblem(f"{key}.initial_sd", f"must be from 0 to 1e100, not {sd:g}")
    state = Variable(name, value, sd, config.noise, *_bounds(key, config, start.value), config.uom)
    assumed = written is None or (written.initial is None and written.initial_sd is None)
    state = state._replace(is_assumed=assumed and model.kind == "cstr_train", is_added=config.hidden)
    return state._replace(max_sd=config.max_sd or math.inf), start


def _constant(key: str, name: str, config: ParameterConfig) -> Variable:
    if config.value is None:
        raise KeyProblem(f"{key}.value", "is missing")
    for setting in ("drift", "per_run"):
        if getattr(config, setting) and not config.sd:
            raise KeyProblem(f"{key}.{setting}", "needs an `sd` above 0")
    low, high = _bounds(key, config, config.value)
    constant = Variable(name, config.value, config.sd or 0.0, config.drift or 0.0, low, high, config.uom)
    return constant._replace(per_run=config.per_run)
