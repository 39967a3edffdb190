"""A unit's [model] table."""

from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from stirsense.config.base import Count, Flag, KeyProblem, Number, NumberOrExpression, Spread, Table
from stirsense.config.network import ReactionConfig, StreamConfig, VesselConfig

MAX_STATES = 100
MAX_EVENTS = MAX_TABLES = MAX_OUTPUTS = 50
MAX_TABLE_POINTS = 200
MAX_LETS = 1000
_KEYS_OF_KIND = {
    "cstr_train": ("carry_product", "reactors"),
    "reactions": ("species", "reactions", "vessels", "streams", "heat_capacity"),
}


class Bounded(Table):
    min: Number | None = Field(None, allow_inf_nan=True)
    """No published value is below this. `-inf` lifts a bound that the train sets."""
    max: Number | None = Field(None, allow_inf_nan=True)
    """No published value is above this."""
    uom: str | None = Field(None, max_length=40)
    """The unit of measure. It is shown, and [checked](units.md) unless it is free text."""


class ParameterConfig(Bounded):
    value: Number | None = None
    """The value, or the first guess of one that is estimated."""
    sd: Spread | None = None
    """How far off `value` may be. Above 0, it is estimated on line."""
    drift: Spread | None = None
    """How fast it wanders: a standard deviation per square root of the model's time unit."""
    per_run: Flag = False
    """Whether its estimate goes back to `value` and `sd` at each run. Otherwise it carries over."""

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_number(cls, data: Any) -> Any:
        return {"value": data} if isinstance(data, int | float) else data


class StateConfig(Bounded):
    rate: str | None = None
    """Its derivative, per the model's time unit."""
    initial: NumberOrExpression | None = None
    """Its value as a run starts: a number, or an expression of inputs and parameters."""
    initial_sd: NumberOrExpression | None = None
    """How far off `initial` may be. It may be such an expression too."""
    noise: Spread | None = None
    """What the model leaves out: a standard deviation per square root of the model's time unit."""
    max_sd: Spread | None = Field(None, gt=0)
    """The widest standard deviation that is still of use. Above it the quality is `uncertain`."""
    hidden: Flag = False
    """Whether to leave it out of all that is published, as the contents of a pipe are."""

    @field_validator("initial_sd")
    @classmethod
    def _check_spread(cls, sd: float | str | None) -> float | str | None:
        if isinstance(sd, float) and not 0 <= sd <= 1e100:
            raise ValueError(f"must be greater than or equal to 0, and at most 1e100, not {sd:g}")
        return sd


class EventConfig(Table):
    when: str
    """A condition of inputs and `run_time`. The event fires at the sample at which it turns true."""
    set: dict[str, NumberOrExpression] = Field(min_length=1, max_length=MAX_STATES)
    """The new value of each state that it changes, as an expression of the values before."""


class LookupConfig(Table):
    x: tuple[Number, ...] = Field(min_length=2, max_length=MAX_TABLE_POINTS)
    """2 to 200 rising numbers."""
    y: tuple[Number, ...] = Field(max_length=MAX_TABLE_POINTS)
    """The value at each. The table is linear between them, and flat beyond its ends."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        for before, after in pairwise(self.x):
            if before >= after:
                raise KeyProblem("x", f"must rise, but {after:g} follows {before:g}")
        if len(self.y) != len(self.x):
            raise KeyProblem("y", f"has {len(self.y)} numbers, and `x` has {len(self.x)}")
        return self


class ModelConfig(Table):
    kind: Literal["equations", "reactions", "cstr_train", "regression"]
    """Your own `equations`, a network with `reactions`, the built-in `cstr_train`, or only a `regression`."""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    """The time unit of rates, `noise` and `drift`. The train's is `min`; other equations need it."""
    integrator: Literal["auto", "euler"] = "auto"
    """`auto` takes as many sub-steps as accuracy needs, stiff or not. `euler` takes one step a sample."""
    reactors: Count | None = Field(None, ge=1, le=10)
    """The number of tanks. Only for `cstr_train`, which needs it."""
    carry_product: Flag = True
    """Whether product C flows on to the next tank. Only for `cstr_train`."""
    species: tuple[str, ...] = Field((), max_length=MAX_STATES)
    """The names of what reacts and flows. Only for `reactions`, which needs it."""
    heat_capacity: NumberOrExpression | None = None
    """Of a unit of volume. Only for `reactions`, which has no heat balances without it."""
    reactions: dict[str, ReactionConfig] = Field({}, max_length=100)
    """The reactions of a [network](networks.md), by name. Up to 100."""
    vessels: dict[str, VesselConfig] = Field({}, max_length=MAX_STATES)
    """Its stirred vessels, by name."""
    streams: dict[str, StreamConfig] = Field({}, max_length=200)
    """Its streams, by name. Up to 200."""
    parameters: dict[str, ParameterConfig] = Field({}, max_length=1000)
    """Constants, by name."""
    let: dict[str, str] = Field({}, max_length=MAX_LETS)
    """Named sub-expressions, in any order."""
    states: dict[str, StateConfig] = Field({}, max_length=MAX_STATES)
    """States, by name."""
    events: dict[str, EventConfig] = Field({}, max_length=MAX_EVENTS)
    """Expected jumps, such as a dose or a draw, by name. Up to 50."""
    tables: dict[str, LookupConfig] = Field({}, max_length=MAX_TABLES)
    """Lookup tables, which expressions call by name. Up to 50."""

    def vessel_of(self, name: str) -> str | None:
        """The vessel of a name such as `A_R1`."""
        return max((each for each in self.vessels if name.endswith(f"_{each}")), key=len, default=None)

    @property
    def has_equations(self) -> bool:
        return self.kind != "regression"

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        if self.kind == "regression":
            for key in sorted(self.model_fields_set - {"kind"}):
                raise KeyProblem(key, 'needs equations, and kind = "regression" has none')
            return self
        for kind, keys in _KEYS_OF_KIND.items():
            for key in (key for key in keys if key in self.model_fields_set and kind != self.kind):
                raise KeyProblem(key, f'is only for kind = "{kind}"')
        if self.kind == "cstr_train":
            if self.reactors is None:
                raise KeyProblem("reactors", "is missing; a train has 1 to 10 tanks")
            if self.time_unit not in (None, "min"):
                raise KeyProblem("time_unit", 'a cstr_train is written in "min"')
            return self
        if self.time_unit is None:
            raise KeyProblem("time_unit", 'is missing; say whether rates are per "s", "min", "h" or "d"')
        for key in ("species", "vessels") if self.kind == "reactions" else ():
            if not getattr(self, key):
                raise KeyProblem(key, "is missing; a network needs at least one")
        if not self.states and self.kind == "equations":
            raise KeyProblem("states", "a model needs at least one state")
        return self
