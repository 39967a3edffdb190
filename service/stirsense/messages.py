"""What the services of a pair tell each other: their role, and what has been done to a unit from outside.

A change is a state and not a step, so it may arrive twice or late. Unknown fields are passed over,
so that the two can be upgraded one after the other.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from stirsense.times import LAST_TIME


class _Signed(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    by: str | None = Field(None, max_length=200)
    note: str | None = Field(None, max_length=500)


class LabValue(_Signed):
    value: float | Annotated[str, Field(max_length=100)]
    turns: int = Field(ge=1, le=10_000)
    """How often it was entered, plus how often withdrawn: it stands if that is odd. The higher count wins."""
    entered: float = 0.0
    """Of two values that both stand, the one that was entered later wins."""
    confirmed: bool = False
    record_only: bool = False

    @property
    def stands(self) -> bool:
        return self.turns % 2 == 1


class _Change(_Signed):
    unit: str = Field(max_length=64)
    time: float = Field(ge=0, lt=LAST_TIME)


class LabChange(_Change):
    """Every value that a sensor has had for the sample of that time."""

    kind: Literal["lab"] = "lab"
    sensor: str
    values: tuple[LabValue, ...]

    @property
    def key(self) -> tuple[object, ...]:
        return self.unit, self.kind, self.sensor, self.time


class ServiceChange(_Change):
    """The last time that a sensor was taken out of service, or put back."""

    kind: Literal["in_service"] = "in_service"
    sensor: str
    in_service: bool

    @property
    def key(self) -> tuple[object, ...]:
        return self.unit, self.kind, self.sensor


class ResetChange(_Change):
    """The last reset of its kind."""

    kind: Literal["reset"] = "reset"
    keep_parameters: bool

    @property
    def key(self) -> tuple[object, ...]:
        return self.unit, self.kind, self.keep_parameters


Change = LabChange | ServiceChange | ResetChange


class Message(BaseModel):
    """Asked and answered in the same form."""

    id: str = Field(max_length=64)
    """New at each start."""
    role: Literal["active", "standby"]
    beat_age: float | None = Field(None, ge=0)
    """Seconds since the plant took its last heartbeat."""
    obstacle: str | None = Field(None, max_length=500)
    """Why it could not take over."""
    hands_over: bool = False
    changes: list[Annotated[Change, Field(discriminator="kind")]] = []
