"""What a unit reads from the plant, and what counts as a reading of each."""

from dataclasses import dataclass
from typing import Literal

from asyncua import ua

from stirsense.config import UnitConfig
from stirsense.config.unit import RUN, SensorConfig, Source
from stirsense.opcua.plant.analyser import Reading
from stirsense.opcua.plant.failures import explain_status
from stirsense.opcua.plant.values import content_of, element_of, id_in, number_in, why_no_element
from stirsense.opcua.status import code_of, is_good, limit_of

Kind = Literal["input", "sensor", "result", "id", "switch"]

_NOT_MEASURED = {
    ua.StatusCodes.GoodLocalOverride: "GoodLocalOverride: its value was entered by hand, and is not measured",
    ua.StatusCodes.GoodClamped: "GoodClamped: its value was cut off at a limit",
    **{
        code: f"{name}: its value was edited or simulated, and is not measured"
        for name, code in vars(ua.StatusCodes).items()
        if name.startswith("GoodEdited")
    },
}


@dataclass(frozen=True, slots=True)
class Signal:
    key: str  # among a sample's readings
    path: str  # in the unit's table
    kind: Kind
    node: str
    index: int | None
    source: Source | None = None

    @property
    def every(self) -> float | None:
        """Where a new stamp on an equal value may be a new result. An array has one stamp for all."""
        return self.source.every if isinstance(self.source, SensorConfig) and self.index is None else None

    @property
    def deadband(self) -> float:
        """In the tag's units."""
        return self.source.deadband / abs(self.source.scale) if isinstance(self.source, SensorConfig) else 0.0

    def reading_in(self, answer: ua.DataValue) -> Reading | None:
        if (own := element_of(answer, self.index)) is None:
            return None
        if self.kind == "id":
            return id_in(own)
        value, status = number_in(own), own.StatusCode
        if value is None or status is None or not status.value:
            return value
        if self._why_not_measured(value, status):
            return None
        return f"<{value!r}" if self.kind == "result" and limit_of(status) == "low" else value

    def why_no_reading(self, answer: ua.DataValue) -> str:
        if (own := element_of(answer, self.index)) is None:
            return why_no_element(answer, self.index) or ""
        if not is_good(own.StatusCode):
            return explain_status(own.StatusCode)
        if (value := number_in(own)) is not None and (why := self._why_not_measured(value, own.StatusCode)):
            return why
        wanted = "neither text nor" if self.kind == "id" else "not"
        return f"it holds {content_of(own)!r:.40}, which is {wanted} a finite number"

    def _why_not_measured(self, value: float, status: ua.StatusCode | None) -> str | None:
        """A good status may still say that the number is not the process's."""
        if self.source is None:
            return None  # a switch that is forced means what it says
        if code_of(status) in _NOT_MEASURED:
            return _NOT_MEASURED[code_of(status)]
        match limit_of(status), self.kind:
            case (None, _) | ("constant", "input" | "result") | ("low", "result"):
                return None  # a lab entry block is constant between entries
            case "low", "input" if value * self.source.scale + self.source.offset == 0:
                return None  # a feed that is shut can be no lower
            case "constant", _:
                return "its status says that it is constant, and cannot follow the process"
            case side, _:
                return f"its status says that it stands at its {side} limit"


def signals_of(unit: UnitConfig) -> list[Signal]:
    """Those that have a `node`."""
    signals = []
    if unit.run and unit.run.id and unit.run.id.node:
        signals.append(Signal(RUN, "run.id", "id", unit.run.id.node, unit.run.id.index))
    for key, source in unit.sources.items():
        sensor = unit.sensors.get(key)
        kind: Kind = "input" if sensor is None else "result" if sensor.sampled else "sensor"
        if source.node:
            path = f"{'sensors' if sensor else 'inputs'}.{key}"
            signals.append(Signal(key, path, kind, source.node, source.index, source))
    for key, switch in unit.in_service_tags.items():
        if switch.node:
            signals.append(Signal(key, f"sensors.{key}", "switch", switch.node, switch.index))
    return signals
