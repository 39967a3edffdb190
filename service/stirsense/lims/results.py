"""What a source gives, and which sensor a result belongs to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.vocabulary import tidy
from stirsense.wording import listed

MAX_RESULTS = 100_000  # of one source
TAKEN_AS_UTC = "times without an offset are taken as UTC; if they are not, set `timezone`"


class Key(NamedTuple):
    unit: str
    time: float
    sensor: str


class Reported(NamedTuple):
    value: float | str
    as_of: float
    """The Unix time at which the source is known to have said so."""
    place: str
    """The file, for messages. Empty for a database."""
    may_be_held: bool = False
    """It heads a column that repeats its last result, so it may be the result before, from another export."""


@dataclass
class Fetched:
    """All that a source holds at the moment."""

    results: dict[Key, Reported] = field(default_factory=dict)
    bad_rows: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """What may well be as it should, and only goes to the log."""


class Source(Protocol):
    def fetch(self, now: float) -> Fetched:
        """It blocks. `now` is the plant's time. StirsenseError if nothing can be had."""


class Sensors:
    """Those that a LIMS may report: they are `sampled`, and have no tag that would count a result again."""

    def __init__(self, units: Mapping[str, UnitConfig], only: str | None) -> None:
        self.units, self._only = units, only
        self.columns: dict[str, list[tuple[str, str]]] = {}
        for name, unit in units.items():
            for key, sensor in unit.sensors.items():
                if sensor.sampled and not sensor.node and only in (None, name):
                    self.columns.setdefault(tidy(sensor.column or key), []).append((name, key))

    def find(self, column: str, unit: str | None = None) -> tuple[str, str] | None:
        """The unit and the sensor. None if there is no such column."""
        column = tidy(column)
        alike = [each for each in self.columns if each.casefold() == column.casefold()]
        found = self.columns.get(column) or (self.columns[alike[0]] if len(alike) == 1 else [])
        if found and unit is not None:
            if unit not in self.units and self._only is None:
                raise StirsenseError(f"there is no unit {unit!r:.80}{suggestion(unit, self.units)}")
            found = [each for each in found if each[0] == unit]
        if len(found) > 1:
            names = listed([".".join(each) for each in found], "or", most=5)
            raise StirsenseError(
                f"{column!r:.80} could be {names}; give `unit`, or give each sensor a `column` of its own"
            )
        return found[0] if found else None


def as_limit(number: float) -> str:
    """In the spelling of a typed one, so that the two are seen to be the same."""
    return f"<{number!r}".removesuffix(".0")
