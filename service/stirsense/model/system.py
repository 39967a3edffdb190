"""The model as observers see it: compiled functions and arrays of numbers."""

import math

import numpy as np

from stirsense.config import UnitConfig
from stirsense.model.compiled import Evaluation, compile_model, shape_of
from stirsense.model.definition import ModelDefinition, Variable
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, zeros

_DAY = 86400.0


class System(Struct):
    """Vectors of `size` hold the states, then the estimated constants, some of those as logarithms."""

    states: int
    size: int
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
    rate_rows: Ints
    rate_columns: Ints
    rate_entries: int
    state_entries: int  # how many of those are slopes by a state

    sensor_values: int
    sensor_slopes: int
    sensor_rows: Ints
    sensor_columns: Ints
    sensor_entries: int
    sensor_variance: Floats
    sensor_state: Ints  # the state that a sensor reads directly, or -1
    sampled: Ints
    all_direct: int


def build_system(unit: UnitConfig, model: ModelDefinition) -> System:
    shape = shape_of(model)
    compiled = compile_model(shape)
    names = [each.name for each in model.states]
    signs = [0.0] * len(names) + [_log_sign(each) for each in model.estimated]
    variables = [
        _as_logarithm(each) if sign else each
        for each, sign in zip(model.states + model.estimated, signs, strict=True)
    ]
    direct = [names.index(tree) if tree in names else -1 for tree in model.sensors.values()]
    bounds = [bound for each in model.states for bound in (each.min, each.max)]
    day = _DAY / model.seconds_per_time_unit
    period = unit.sample_period / model.seconds_per_time_unit
    return System(
        states=len(names),
        size=len(variables),
        inputs=len(model.inputs),
        sensors=len(direct),
        euler=model.euler,
        period=period,
        initial=floats([each.value for each in variables]),
        initial_variance=floats([each.sd**2 for each in variables]),
        noise_density=floats([each.noise**2 for each in variables]),
        # A constant that no sensor sees would otherwise drift to an endless spread over the months.
        variance_cap=floats(
            [
                each.sd**2 + min(each.noise**2 * day, 1.0 if sign else math.inf)
                for each, sign in zip(variables, signs, strict=True)
            ]
        ),
        lower=floats([each.min for each in variables]),
        upper=floats([each.max for each in variables]),
        typical=floats(
            [max(abs(each.value), each.sd, each.noise * period**0.5) or 1e-6 for each in variables]
        ),
        log_sign=floats(signs),
        constant_slot=ints([-1] * len(names) + list(shape.estimated)),
        is_input=ints([each.is_input for each in variables]),
        constants=floats([0.0] * len(model.inputs) + [each.value for each in model.constants] + bounds),
        rates=compiled.rates,
        rate_slopes=compiled.rate_slopes,
        rate_rows=ints([row for row, _ in compiled.rate_entries]),
        rate_columns=ints([column for _, column in compiled.rate_entries]),
        rate_entries=len(compiled.rate_entries),
        state_entries=sum(column < len(names) for _, column in compiled.rate_entries),
        sensor_values=compiled.sensors,
        sensor_slopes=compiled.sensor_slopes,
        sensor_rows=ints([row for row, _ in compiled.sensor_entries]),
        sensor_columns=ints([column for _, column in compiled.sensor_entries]),
        sensor_entries=len(compiled.sensor_entries),
        sensor_variance=floats([each.sd**2 for each in unit.sensors.values()]),
        sensor_state=ints(direct),
        sampled=ints([each.sampled for each in unit.sensors.values()]),
        all_direct=-1 not in direct,
    )


def new_evaluation(system: System) -> Evaluation:
    return Evaluation(
        count=WIDTH,
        points=zeros(system.states, WIDTH),
        constants=np.array(system.constants),
        values=zeros(max(system.states, system.sensors), WIDTH),
        slopes=zeros(max(system.rate_entries, system.sensor_entries), WIDTH),
    )


def _log_sign(constant: Variable) -> float:
    """One that cannot change its sign is a factor, and is estimated on a log scale."""
    if constant.value != 0 and (constant.min >= 0 or constant.max <= 0):
        return math.copysign(1.0, constant.value)
    return 0.0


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
