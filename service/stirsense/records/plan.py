"""How to read a table: which of its columns hold times, names, values and qualities."""

from dataclasses import dataclass, field
from typing import NamedTuple

from stirsense.records.wanted import Match


class Unreadable(Exception):
    """Why a table has no plan. It matters only if the table names something that is wanted."""

    def __init__(self, message: str, names_wanted: bool) -> None:
        super().__init__(message)
        self.names_wanted = names_wanted


class TimeColumns(NamedTuple):
    column: int
    label: str
    numeric: bool
    clock: int | None = None
    """Where the time of day stands, if `column` has only the date."""
    milliseconds: int | None = None
    seconds_per_unit: float | None = None
    offset: int | None = None


class ValueColumn(NamedTuple):
    column: int
    label: str
    matches: tuple[Match, ...]
    qualities: tuple[tuple[int, str, bool], ...] = ()
    """Each quality column, its label, and whether it is the whole row's."""


@dataclass
class Plan:
    layout: str
    width: int
    strands: dict[TimeColumns, list[ValueColumn]]
    """The wanted columns, by the time that they go with."""
    labels: list[str]
    name_columns: list[int] = field(default_factory=list)
    """In long form, the columns that together name a row's series."""
    named_by_title: bool = False
