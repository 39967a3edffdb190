"""A [units.NAME] table."""

from collections.abc import Iterable
from typing import Any, Literal, Self, get_args

from pydantic import Field, PrivateAttr, field_validator, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from stirsense.config.base import Count, Duration, Flag, KeyProblem, NodeId, Number, Spread, Table
from stirsense.config.model import MAX_OUTPUTS, Bounded, ModelConfig, ParameterConfig
from stirsense.errors import suggestion

ObserverName = Literal["elo", "ekf", "ukf", "qkf", "pf", "adaptive", "mhe"]
OBSERVERS: tuple[str, ...] = get_args(ObserverName)
RUN = "run"
"""The key of the batch id among the readings."""
LONGEST_WINDOW = 30 * 86400.0
_MOST_DELAYED_SAMPLES = 250_000
_NO_MAX = 1e11  # stands for the default of a delay's `max`, until the whole unit is known


def in_service_key(sensor: str) -> str:
    """The key of a sensor's `in_service` tag among the readings."""
    return f"{sensor}.in_service"


class Tag(Table):
    node: NodeId | None = None
    """Its tag in the plant's server."""
    index: Count | None = Field(None, ge=0, lt=2**31)
    """Which element, counted from 0, where the tag is an array."""

    @model_validator(mode="after")
    def _check_index(self) -> Self:
        if self.index is not None and self.node is None:
            raise KeyProblem("index", "needs `node`")
        return self

    def overlaps(self, other: "Tag") -> bool:
        """Whether the two name the same tag, or the same element of an array."""
        is_whole = self.index is None or other.index is None
        return self.node is not None and self.node == other.node and (is_whole or self.index == other.index)


class Scaled(Table):
    scale: Number = 1.0
    """Model value = tag value × scale + offset."""
    offset: Number = 0.0
    """See `scale`."""
    tag_uom: str | None = Field(None, max_length=40)
    """The tag's unit of measure, which is converted to the model's. It sets `scale` and `offset`."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_two_conversions(cls, data: Any) -> Any:
        for key in ("scale", "offset") if isinstance(data, dict) and "tag_uom" in data else ():
            if key in data:
                raise KeyProblem(key, "cannot go with `tag_uom`, which sets it")
        return data

    @field_validator("scale")
    @classmethod
    def _refuse_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0")
        return scale


class Source(Tag, Scaled):
    """Where the readings of an input or a sensor come from."""

    column: str | None = None
    """Its name in a recorded file. Default: its key."""
    range: tuple[Number, Number] | None = None
    """`[low, high]` in model units. A reading a hair outside is at that end; further out it is none."""
    delay: Duration = 0.0
    """Its [dead time](#dead-time): a duration, or `{ expression = "Vp / F" }` with an optional `max`."""

    _delay_expression: str | None = PrivateAttr(None)

    @property
    def delay_expression(self) -> str | None:
        """With one, `delay` is the longest that the dead time may be."""
        return self._delay_expression

    @property
    def fixed_delay(self) -> float:
        return 0.0 if self.delay_expression else self.delay

    def __repr_args__(self) -> Iterable[tuple[str | None, Any]]:
        """A reload compares units by their `repr`."""
        return [*super().__repr_args__(), ("delay_expression", self.delay_expression)]

    @model_validator(mode="wrap")
    @classmethod
    def _take_delay_expression(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        delay = data.get("delay") if isinstance(data, dict) else None
        if isinstance(delay, str) and "/" in delay:
            raise KeyProblem("delay", f'is not a duration; write {{ expression = "{delay:.60}" }}')
        if not isinstance(delay, dict):
            return validate(data)
        for key in delay.keys() - {"expression", "max"}:
            raise KeyProblem(f"delay.{key}", f"unknown key{suggestion(key, ['expression', 'max'])}")
        if not isinstance(expression := delay.get("expression"), str) or not expression.strip():
            raise KeyProblem("delay.expression", 'must be text in quotes, such as "Vp / F"')
        source = validate(data | {"delay": delay.get("max", f"{_NO_MAX:.0f}s")})
        if not source.delay:
            raise KeyProblem("delay.max", "must be longer than 0")
        source._delay_expression = expression
        return source

    @field_validator("range")
    @classmethod
    def _check_order(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("must be [low, high], with low below high")
        return limits


class InputConfig(Source, ParameterConfig):
    """Measured, or else given as a `value` and then treated like a parameter."""

    @model_validator(mode="after")
    def _check_measured_or_given(self) -> Self:
        if self.value is None:
            for key in sorted({"sd", "drift", "min", "max", "per_run"} & self.model_fields_set):
                raise KeyProblem(key, "needs `value`: only an input that is not measured is estimated")
        else:
            for key in sorted(Source.model_fields.keys() & self.model_fields_set):
                raise KeyProblem(key, "cannot go with `value`: an input is either measured or given")
        return self


class InServiceConfig(Tag):
    column: str | None = None
    """Its name in a recorded file. Default: the sensor's name, then `.in_service`."""
    inverted: Flag = False
    """Whether true means out of service, as for a tag that says "in maintenance"."""


class SensorConfig(Source):
    sd: Spread = Field(gt=0, ge=1e-100)
    """The standard deviation of its error, in model units."""
    relative_sd: Number = Field(0.0, ge=0, le=1)
    """A further error, as a share of the value. The variance is `sd`² + (`relative_sd` × expected value)²."""
    fixed_sd: Flag | None = None
    """Whether `fit` keeps its `sd`. Default: true for a `sampled` sensor, and false for any other."""
    measures: str | None = None
    """A state or an expression. Default: the state of its own name."""
    sampled: Flag = False
    """An analyser or a lab: a result counts once, however long a tag or a column holds it."""
    delay: Duration = 0.0
    """How much older the sample is than its timestamp: a duration, or [an expression](#dead-time)."""
    every: Duration | None = None
    """The usual time between results. After 2.5 times as much running time without one, it is `overdue`."""
    turnaround: Duration = Field(0.0, le=LONGEST_WINDOW)
    """How long after its timestamp a result is usually known. `validate` and `fit` wait that long for it."""
    held: Flag = True
    """Whether its column may repeat the last result. With `false`, every entry is a result."""
    lag: Duration | None = None
    """The time constant with which it follows what it measures, such as a thermowell's."""
    deadband: Spread = 0.0
    """It reports only changes larger than this, in model units, and holds its value in between."""
    uom: str | None = Field(None, max_length=40)
    """The model's unit of measure. Default: that of the state that it measures."""
    in_service: InServiceConfig | None = None
    """A tag that is false, or 0, while the sensor is out of service."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.every == 0:
            raise KeyProblem("every", "must be longer than 0")
        for key in () if self.sampled else ("delay", "every", "turnaround", "held"):
            if getattr(self, key) != SensorConfig.model_fields[key].default:
                raise KeyProblem(key, "needs `sampled = true`")
        return self


class RunIdConfig(Tag):
    column: str | None = None
    """Its name in a recorded file. Default: `run`."""


class RunConfig(Table):
    id: RunIdConfig | None = None
    """The batch id, as text or a number. Each change starts a run, and empty text ends one."""
    active: str | None = None
    """A condition of inputs. The unit runs while it is true, and each turn to true starts a run."""

    @model_validator(mode="after")
    def _check_either(self) -> Self:
        if self.id is None and self.active is None:
            raise KeyProblem("id", "is missing; a run needs `id`, `active` or both")
        return self


class OutputConfig(Bounded):
    expression: str
    """Of states, parameters, inputs, `let` names and `run_time`."""
    max_sd: Spread | None = Field(None, gt=0)
    """The widest standard deviation that is still of use. Above it the quality is `uncertain`."""


class WriteConfig(Tag, Scaled):
    node: NodeId
    """The tag in the plant's server that takes the value."""


class TuningConfig(Table):
    particles: Count = Field(500, ge=16, le=100_000)
    """The size of the particle filter, rounded up to a multiple of 8."""
    pf_proposal: Literal["kernel", "bootstrap"] = "kernel"
    """`bootstrap` is the paper's form, which collapses when sensors are precise."""
    qkf_grid: Literal["auto", "full", "sparse"] = "auto"
    """`auto` is the full grid up to 5 states and the sparse one above. `full` allows up to 10."""
    mhe_horizon: Count = Field(30, ge=2, le=200)
    """The number of samples that `mhe` fits at once."""
    evidence_memory: Count = Field(1000, ge=2, le=1_000_000)
    """The number of samples over which `evidence` forgets."""
    evidence_margin: Number = Field(4.0, ge=0, le=20)
    """The lead in log-likelihood that `evidence` needs to switch."""


class UnitConfig(Table):
    sample_period: Duration = Field(1.0, ge=0.001, le=86400)
    """The time between live samples."""
    observers: tuple[ObserverName, ...] | None = Field(None, min_length=1)
    """The bank of filters. Default: all but `mhe`. The hypotheses of flaws run only with `adaptive`."""
    supervisor: Literal["evidence", "paper"] = "evidence"
    """The rule that selects an observer. `paper` is only for comparing with the paper."""
    screening: Flag = True
    """Whether to doubt the readings and the equations. With `false` both are taken as declared."""
    learning: Flag = True
    """Whether the sampled sensors' results are also regressed on the tags. It needs `adaptive`."""
    late_window: Duration = Field(7200.0, le=LONGEST_WINDOW)
    """How old a late result may be, and still be applied. The default grows to twice any `turnaround`."""
    strict_units: Flag = False
    """Whether a mismatch of [units of measure](units.md) is an error. Otherwise it is a warning."""
    run: RunConfig | None = None
    """What starts and ends a batch. Without this table the unit is always running."""
    model: ModelConfig
    """The process."""
    inputs: dict[str, InputConfig] = Field({}, max_length=300)
    """What drives the process, by name. One that no equation uses serves only the regression on the tags."""
    sensors: dict[str, SensorConfig] = Field({}, max_length=200)
    """What is measured, by name."""
    outputs: dict[str, OutputConfig] = Field({}, max_length=MAX_OUTPUTS)
    """Further numbers to publish, such as a conversion, by name. Up to 50."""
    write: dict[str, WriteConfig] = Field({}, max_length=500)
    """Tags to write: a state, an output or an estimated parameter `X`, `"X.sd"`, `quality` or `heartbeat`."""
    tuning: TuningConfig = TuningConfig()
    """Settings of the observers and the supervisor."""

    @property
    def sources(self) -> dict[str, Source]:
        """Everything that takes readings: the measured inputs, then the sensors."""
        measured = {name: each for name, each in self.inputs.items() if each.value is None}
        return {**measured, **self.sensors}

    @property
    def in_service_tags(self) -> dict[str, InServiceConfig]:
        """By their keys among the readings."""
        return {
            in_service_key(name): each.in_service for name, each in self.sensors.items() if each.in_service
        }

    @field_validator("observers", mode="before")
    @classmethod
    def _check_observers(cls, names: object) -> object:
        if isinstance(names, list | tuple):
            for name in names:
                if name not in OBSERVERS:
                    raise ValueError(f"there is no observer {name!r:.40}{suggestion(str(name), OBSERVERS)}")
                if names.count(name) > 1:
                    raise ValueError(f"{name!r} is listed twice")
        return names

    @model_validator(mode="after")
    def _cover_turnarounds(self) -> Self:
        for name, sensor in self.sensors.items():
            if sensor.turnaround and "late_window" not in self.model_fields_set:
                needed = min(sensor.fixed_delay + 2 * sensor.turnaround, LONGEST_WINDOW)
                self.__dict__["late_window"] = max(self.late_window, needed)  # the table is frozen
            if sensor.turnaround and sensor.fixed_delay + sensor.turnaround > self.late_window:
                raise KeyProblem(f"sensors.{name}.turnaround", "is longer than the unit's `late_window`")
        return self

    @model_validator(mode="after")
    def _limit_delays(self) -> Self:
        most = _MOST_DELAYED_SAMPLES * self.sample_period
        for name, source in self.sources.items():
            table, usual = ("inputs", 86400.0) if name in self.inputs else ("sensors", self.late_window)
            if source.delay == _NO_MAX:
                source.__dict__["delay"] = min(usual, most) or _NO_MAX  # the table is frozen
            elif source.delay > most and (table == "inputs" or source.delay_expression):
                raise KeyProblem(f"{table}.{name}.delay", f"is longer than {_MOST_DELAYED_SAMPLES:,} samples")
        return self

    @model_validator(mode="after")
    def _check_sensors(self) -> Self:
        for name, sensor in self.sensors.items():
            if name in self.inputs:
                raise KeyProblem(f"sensors.{name}", "an input has the same name")
            if sensor.in_service and in_service_key(name) in self.sensors:
                raise KeyProblem(f"sensors.{name}.in_service", "another sensor has the name of its reading")
            if sensor.delay > self.late_window:
                raise KeyProblem(f"sensors.{name}.delay", "is longer than the unit's `late_window`")
            if sensor.lag and self.model.integrator == "euler" and sensor.lag < self.sample_period:
                raise KeyProblem(f"sensors.{name}.lag", 'is under one sample, too short for "euler"')
        if self.run and self.run.id and RUN in self.sources:
            table = "sensors" if RUN in self.sensors else "inputs"
            raise KeyProblem(f"{table}.{RUN}", "is the name of the batch id's reading; rename it")
        return self

    @model_validator(mode="after")
    def _apply_units(self) -> Self:
        tags: tuple[Scaled, ...] = (*self.inputs.values(), *self.sensors.values(), *self.write.values())
        if self.strict_units or any(each.tag_uom for each in tags):
            from stirsense.model.uom.review import apply_units  # which needs this module

            apply_units(self)
        return self
