"""What a fit may change in a unit, and on which scale it searches for each."""

import math
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from stirsense.config import UnitConfig
from stirsense.config.model import ParameterConfig, StateConfig
from stirsense.config.unit import SensorConfig
from stirsense.model.definition import Variable, define_model

Key = tuple[str, ...]  # from the unit's table
_NOISE_SPREAD = math.log(5)  # nobody knows a noise level to better than a few times
_WIDEST_FACTOR = 1e6


class Unknown(NamedTuple):
    """Its coordinate is 0 at the first guess and grows by 1 for each `spread`."""

    kind: Literal["parameter", "sensor", "state", "drift"]
    key: Key
    guess: float
    spread: float
    logarithmic: bool
    min: float
    max: float
    guess_sd: float = 0.0
    per_run: bool = False

    @property
    def name(self) -> str:
        return self.key[-2] if self.kind == "parameter" else f"{self.key[-2]}.{self.key[-1]}"

    def value(self, coordinate: float) -> float:
        step = float(coordinate) * self.spread
        return min(
            max(self.guess * math.exp(step) if self.logarithmic else self.guess + step, self.min), self.max
        )

    def slope(self, coordinate: float) -> float:
        return self.spread * (abs(self.value(coordinate)) if self.logarithmic else 1.0)

    @property
    def limits(self) -> tuple[float, float]:
        if not self.logarithmic:
            return (self.min - self.guess) / self.spread, (self.max - self.guess) / self.spread
        low, high = sorted(each / self.guess for each in (self.min, self.max))
        factors = max(low, 1 / _WIDEST_FACTOR), min(high, _WIDEST_FACTOR)
        return math.log(factors[0]) / self.spread, math.log(factors[1]) / self.spread


def find_unknowns(unit: UnitConfig, sensors: Collection[str]) -> list[Unknown]:
    """Everything with an `sd`, every `noise` and `drift` that is not 0, and the noise of `sensors`.

    A lab's `sd` is known from its method. Left free, it would take on the error of the equations.
    """
    model = define_model(unit)
    sensors = [key for key in sensors if not _keeps_sd(unit.sensors[key])]
    levels: list[tuple[Any, Key, float]] = [
        ("sensor", ("sensors", k, "sd"), unit.sensors[k].sd) for k in sensors
    ]
    levels += [("state", ("model", "states", each.name, "noise"), each.noise) for each in model.states]
    levels += [("drift", (*key_of(each), "drift"), each.noise) for each in model.estimated]
    noises = [
        Unknown(kind, key, level, _NOISE_SPREAD, True, 1e-100, 1e100) for kind, key, level in levels if level
    ]
    shares = [
        Unknown("sensor", ("sensors", key, "relative_sd"), share, _NOISE_SPREAD, True, 1e-100, 1.0)
        for key in sensors
        if (share := unit.sensors[key].relative_sd)
    ]
    return [*map(_parameter, model.estimated), *shares, *noises]


def _keeps_sd(sensor: SensorConfig) -> bool:
    return sensor.sampled if sensor.fixed_sd is None else sensor.fixed_sd


def key_of(constant: Variable) -> Key:
    return ("inputs", constant.name) if constant.is_input else ("model", "parameters", constant.name)


def _parameter(each: Variable) -> Unknown:
    share = each.sd / abs(each.value) if each.value else math.inf
    # Factors of one product then trade off along a straight line, which a search follows easily.
    is_factor = share >= 0.1 and (each.is_factor or share <= 0.4)
    spread = math.log1p(share) if is_factor else each.sd
    key = (*key_of(each), "value")
    return Unknown("parameter", key, each.value, spread, is_factor, each.min, each.max, each.sd, each.per_run)


def with_values(unit: UnitConfig, values: Mapping[Key, float]) -> UnitConfig:
    for key, value in values.items():
        unit = _replaced(unit, key, value)
    return unit


def _replaced(table: Any, key: Key, value: float) -> Any:
    if not key:
        return value
    if isinstance(table, BaseModel):
        return table.model_copy(update={key[0]: _replaced(getattr(table, key[0]), key[1:], value)})
    # A train's own states and parameters have no table until something overrides them.
    entry = table.get(key[0]) or (StateConfig if key[-1] == "noise" else ParameterConfig).model_validate({})
    return {**table, key[0]: _replaced(entry, key[1:], value)}
