"""Writes what stands in for the equations of a unit that has none: a state for each sampled sensor.

The lab's blend is published through that state. It is so unsure that its filter only repeats the last result.
"""

import math

from stirsense.config.base import KeyProblem
from stirsense.config.model import MAX_STATES, ModelConfig, StateConfig
from stirsense.config.unit import SensorConfig, UnitConfig
from stirsense.model.expression import NAME, RESERVED

OBSERVERS = ("adaptive",)
_FIRST_SD, _NOISE = 1e6, 1e3  # in the sensor's sd. The second is for one sample


def regression_equations(unit: UnitConfig) -> ModelConfig:
    """Raises KeyProblem, with a key that starts at the unit's table."""
    _check_keys(unit)
    states = {name: _state(sensor, unit.sample_period) for name, sensor in unit.sensors.items()}
    return unit.model.model_copy(update={"time_unit": "s", "states": states})


def _state(sensor: SensorConfig, period: float) -> StateConfig:
    low, high = sensor.range or (None, None)
    return StateConfig.model_construct(
        rate="0",
        initial=0.0 if low is None or high is None else low / 2 + high / 2,
        initial_sd=min(_FIRST_SD * sensor.sd, 1e100),
        noise=_NOISE * sensor.sd / math.sqrt(period),
        min=low,
        max=high,
        uom=sensor.uom,
    )


def _check_keys(unit: UnitConfig) -> None:
    needs_equations = 'needs equations, and kind = "regression" has none'
    if not 0 < len(unit.sensors) <= MAX_STATES:
        raise KeyProblem("sensors", f"a regression needs 1 to {MAX_STATES} sensors with `sampled = true`")
    for name, sensor in unit.sensors.items():
        key = f"sensors.{name:.80}"
        if not sensor.sampled:
            raise KeyProblem(key, "a regression's sensors need `sampled = true`; list a tag under `inputs`")
        if not NAME.fullmatch(name) or len(name) > 64 or name in RESERVED:
            message = "is published under this name, which needs up to 64 letters, digits or _"
            raise KeyProblem(key, f"{message}, and must not be a function's; put the tag's name in `column`")
        if name in unit.outputs:
            raise KeyProblem(f"outputs.{name}", "a sensor is published under the same name")
        for setting in ("measures", "lag"):
            if getattr(sensor, setting):
                raise KeyProblem(f"{key}.{setting}", needs_equations)
    for name, each in unit.inputs.items():
        if each.sd:
            raise KeyProblem(f"inputs.{name}.sd", needs_equations)
    for key, is_changed in (
        ("observers", unit.observers not in (None, OBSERVERS)),
        ("supervisor", unit.supervisor != "evidence"),
        ("screening", not unit.screening),
    ):
        if is_changed:
            raise KeyProblem(key, needs_equations)
