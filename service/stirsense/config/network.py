"""The tables of a model of `kind = "reactions"`."""

from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator

from stirsense.config.base import Count, KeyProblem, NumberOrExpression, Table

MAX_POINTS = 20


class ReactionConfig(Table):
    equation: str = Field(max_length=1000)
    """Such as `"A + 2 B -> C"`."""
    rate: NumberOrExpression
    """The net rate in a unit of volume. In it, each species and `T` are those of the vessel."""
    enthalpy: NumberOrExpression | None = None
    """The heat of reaction, which is negative if it is exothermic. Default: 0."""
    vessels: tuple[str, ...] | None = Field(None, min_length=1)
    """Where it runs. Default: in every vessel."""


class VesselConfig(Table):
    volume: NumberOrExpression
    """Of its contents. Where this names a state that has no `rate`, the volume follows the flows."""
    heat: NumberOrExpression | None = None
    """The heat that flows in. Without it the vessel is adiabatic."""


class StreamConfig(Table):
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NumberOrExpression] = Field(init=False)

    source: str | None = Field(None, alias="from")
    """The vessel that it leaves. Without this it is a feed, and has a key for `T` and each of its species."""
    to: str | None = None
    """The vessel that it enters. Without this it leaves the unit."""
    flow: NumberOrExpression
    """A volume per the model's time unit."""
    volume: NumberOrExpression | None = None
    """Of its pipe between two vessels, which delays what it carries by `volume / flow`."""
    points: Count = Field(6, ge=1, le=MAX_POINTS)
    """At which the pipe's contents are followed. More of them follow a sharper change."""

    @property
    def contents(self) -> dict[str, float | str]:
        return self.__pydantic_extra__

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        """The other keys are species, which only the model knows."""
        return data

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.source == self.to:
            raise KeyProblem("to", "is the same as `from`" if self.to else "is missing, and so is `from`")
        if self.volume is not None and None in (self.source, self.to):
            delayed = "the feed's inputs" if self.to else "an analyser on this line"
            cure = f'give {delayed} delay = {{ expression = "({self.volume}) / ({self.flow})" }}'
            raise KeyProblem("volume", f"is for a pipe between two vessels; {cure:.300}")
        if self.volume is None and "points" in self.model_fields_set:
            raise KeyProblem("points", "needs `volume`")
        return self
