"""The model as observers see it: compiled functions and arrays of numbers."""

import math

import numpy as np

from stirsense.config import UnitConfig
from stirsense.model.compiled import Evaluation, compile_model
from stirsense.model.definition import ModelDefinition, Variable
from stirsense.model.shape import shape_of
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, zeros


class System(Struct):
    """Vectors of `size` hold the states, then the estimated constants, some of those as logarithms."""

    states: int
    own_states: int  # the rest each follow what a sensor with a `lag` measures, and are not published
    size: int
    # Where the entries that an augmented system adds begin.
    offsets: int
    biases: int
    lags: int
    inputs: int
    sensors: int
    euler: int
    period: float  # the nominal time between samples, in the model's unit

    initial: Floats  # (size)
    initial_variance: Floats
    noise_density: Floats  # variance per unit of time
    variance_cap: Floats
    lower: Floats
    upper: Floats
    typical: Floats  # a magnitude, never zero
    log_sign: Floats  # a constant is log_sign · exp(its entry); 0 where it is the entry itself
    constant_slot: Ints  # where in `constants` an estimated one goes
    is_input: Ints
    constants: Floats

    rates: int
    rate_slopes: int
    terms: int  # the largest term in each rate
    regions: int  # see `switches.py`; 0 where nothing switches
    region_rows: int
    rate_rows: Ints
    rate_columns: Ints
    rate_entries: int
    state_entries: int  # how many of those are slopes by a state

    sensor_values: int
    sensor_slopes: int
    sensor_rows: Ints
    sensor_columns: Ints
    sensor_entries: int
    most_entries: int  # that either function of slopes writes
    sensor_variance: Floats
    sensor_state: Ints  # the state that a sensor reads directly and without a bias, or -1
    measured_state: Ints  # the state that it measures, with or without a lag or a bias, or -1
    sampled: Ints
    all_direct: int  # no sensor has an expression, so their slopes are all 1


def build_system(unit: UnitConfig, model: ModelDefinition, augmented: bool = False) -> System:
    """`augmented` adds an offset for each rate, a bias for each sensor and a lag for each input."""
    shape = shape_of(model)
    compiled = compile_model(shape)
    names = [each.name for each in model.states]
    declared = model.states + model.estimated
    size = len(names) + len(shape.estimated) if augmented else len(declared)
    added = (Variable("", 0.0, 0.0, 0.0, -math.inf, math.inf, None),) * (size - len(declared))
    signs = [0.0] * len(names) + [_log_sign(each) for each in model.estimated + added]
    variables = [
        _as_logarithm(each) if sign else each for each, sign in zip(declared + added, signs, strict=True)
    ]
    direct = [names.index(tree) if tree in names else -1 for tree in model.sensors.values()]
    bounds = [bound for each in model.states for bound in (each.min, each.max)]
    tables = [number for points in model.tables for number in points]
    constants = [0.0] * len(model.inputs) + [each.value for each in model.constants]
    rate_entries, sensor_entries = (
        [entry for entry in entries if entry[1] < size]
        for entries in (compiled.rate_entries, compiled.sensor_entries)
    )
    period = unit.sample_period / model.seconds_per_time_unit
    return System(
        states=len(names),
        own_states=len(model.own_states),
        size=size,
        offsets=len(declared),
        biases=len(declared) + len(names),
        lags=len(declared) + len(names) + len(direct),
        inputs=len(model.inputs),
        sensors=len(direct),
        euler=model.euler,
        period=period,
        initial=floats([each.value for each in variables]),
        initial_variance=floats([each.sd**2 for each in variables]),
        noise_density=floats([each.noise**2 for each in variables]),
        variance_cap=floats([_variance_cap(*each) for each in zip(variables, signs, strict=True)]),
        lower=floats([each.min for each in variables]),
        upper=floats([each.max for each in variables]),
        typical=floats(
            [max(abs(each.value), each.sd, each.noise * period**0.5) or 1e-6 for each in variables]
        ),
        log_sign=floats(signs),
        constant_slot=ints([-1] * len(names) + list(shape.estimated)),
        is_input=ints([each.is_input for each in variables]),
        constants=floats(constants + [0.0] * (shape.constants - len(constants)) + bounds + tables),
        rates=compiled.rates,
        rate_slopes=compiled.rate_slopes,
        terms=compiled.terms,
        regions=compiled.regions,
        region_rows=len(shape.regions),
        rate_rows=ints([row for row, _ in rate_entries]),
        rate_columns=ints([column for _, column in rate_entries]),
        rate_entries=len(rate_entries),
        state_entries=sum(column < len(names) for _, column in rate_entries),
        sensor_values=compiled.sensors,
        sensor_slopes=compiled.sensor_slopes,
        sensor_rows=ints([row for row, _ in sensor_entries]),
        sensor_columns=ints([column for _, column in sensor_entries]),
        sensor_entries=len(sensor_entries),
        most_entries=max(len(compiled.rate_entries), len(compiled.sensor_entries)),
        sensor_variance=floats([each.sd**2 for each in unit.sensors.values()]),
        sensor_state=ints([-1] * len(direct) if augmented else direct),
        measured_state=ints([names.index(tree) if tree in names else -1 for tree in model.measured.values()]),
        sampled=ints([each.sampled for each in unit.sensors.values()]),
        all_direct=-1 not in direct,
    )


def new_evaluation(system: System, rows: int = 0) -> Evaluation:
    return Evaluation(
        count=WIDTH,
        points=zeros(system.states, WIDTH),
        constants=np.array(system.constants),
        clock=zeros(WIDTH),
        values=zeros(max(system.states, system.sensors, system.region_rows, rows), WIDTH),
        slopes=zeros(system.most_entries, WIDTH),
    )


def _log_sign(constant: Variable) -> float:
    """A parameter that cannot change its sign is a factor, and is estimated on a log scale.

    An input is not: a feed can fall to zero and return, and a logarithm would never come back.
    """
    if not constant.is_input and constant.is_factor:
        return math.copysign(1.0, constant.value)
    return 0.0


def _variance_cap(constant: Variable, log_sign: float) -> float:
    """Unseen, a constant drifts until it could be anywhere within its bounds, or a factor of e further."""
    return constant.sd**2 + (1.0 if log_sign else (constant.max - constant.min) ** 2 / 4)


def _as_logarithm(constant: Variable) -> Variable:
    size = abs(constant.value)
    low, high = sorted((abs(constant.min), abs(constant.max)))
    return constant._replace(
        value=math.log(size),
        sd=min(constant.sd / size, 5.0),
        noise=constant.noise / size,
        min=max(math.log(low) if low else -math.inf, math.log(size) - 50),
        max=min(math.log(high), math.log(size) + 50),
    )
