"""A unit's [model] table."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from stirsense.config.base import Count, Flag, KeyProblem, Number, Spread, Table

MAX_STATES = 100


class Bounded(Table):
    min: Number | None = Field(None, allow_inf_nan=True)
    """No published value is below this. `-inf` lifts a bound that the train sets."""
    max: Number | None = Field(None, allow_inf_nan=True)
    """No published value is above this."""
    uom: str | None = Field(None, max_length=40)
    """The unit of measure, for display."""


class ParameterConfig(Bounded):
    value: Number | None = None
    """The value, or the first guess of one that is estimated."""
    sd: Spread | None = None
    """How far off `value` may be. Above 0, it is estimated on line."""
    drift: Spread | None = None
    """How fast it wanders: a standard deviation per square root of the model's time unit."""

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_number(cls, data: Any) -> Any:
        return {"value": data} if isinstance(data, int | float) else data


class StateConfig(Bounded):
    rate: str | None = None
    """Its derivative, per the model's time unit."""
    initial: Number | None = None
    """Its value at the first sample, before that sample's readings."""
    initial_sd: Spread | None = None
    """How far off `initial` may be."""
    noise: Spread | None = None
    """What the model leaves out: a standard deviation per square root of the model's time unit."""
    max_sd: Spread | None = Field(None, gt=0)
    """The widest standard deviation that is still of use. Above it the quality is `uncertain`."""


class ModelConfig(Table):
    kind: Literal["equations", "cstr_train"]
    """Your own equations, or the built-in train of jacketed tanks."""
    time_unit: Literal["s", "min", "h"] | None = None
    """The time unit of rates, `noise` and `drift`. `equations` needs it; the train's is `min`."""
    integrator: Literal["auto", "euler"] = "auto"
    """`auto` takes as many sub-steps as accuracy needs, stiff or not. `euler` takes one step a sample."""
    reactors: Count | None = Field(None, ge=1, le=10)
    """The number of tanks. Only for `cstr_train`, which needs it."""
    carry_product: Flag = True
    """Whether product C flows on to the next tank. Only for `cstr_train`."""
    parameters: dict[str, ParameterConfig] = Field({}, max_length=1000)
    """Constants, by name."""
    let: dict[str, str] = Field({}, max_length=1000)
    """Named sub-expressions, in any order."""
    states: dict[str, StateConfig] = Field({}, max_length=MAX_STATES)
    """States, by name."""

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        if self.kind == "cstr_train":
            if self.reactors is None:
                raise KeyProblem("reactors", "is missing; a train has 1 to 10 tanks")
            if self.time_unit not in (None, "min"):
                raise KeyProblem("time_unit", 'a cstr_train is written in "min"')
            return self
        for key in sorted({"reactors", "carry_product"} & self.model_fields_set):
            raise KeyProblem(key, 'is only for kind = "cstr_train"')
        if self.time_unit is None:
            raise KeyProblem("time_unit", 'is missing; say whether rates are per "s", "min" or "h"')
        if not self.states:
            raise KeyProblem("states", "a model needs at least one state")
        return self
