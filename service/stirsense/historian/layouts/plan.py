"""How to read a table: which of its columns hold times, names, values and qualities."""

from dataclasses import dataclass, field
from typing import NamedTuple

from stirsense.historian.report import quoted
from stirsense.historian.wanted import Match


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
    parts: tuple[int, ...] = ()
    """Month, day, hour and so on, if `column` has only the year."""
    suffixes: tuple[int, ...] = ()
    """AM or PM, and the zone."""
    date_beside: int | None = None
    """A date next to numbers, which may count from each midnight."""
    unknown_zone: str = ""
    """What the header says of a zone, if that is not understood."""
    is_stated: bool = False
    """It is the one that the user named."""
    counts_rows: bool = False
    """There is no such column: the rows are `seconds_per_unit` apart."""

    @property
    def columns(self) -> set[int]:
        if self.counts_rows:
            return set()
        optional = {each for each in (self.clock, self.milliseconds) if each is not None}
        return {self.column, *optional, *self.parts, *self.suffixes}

    @property
    def option(self) -> str:
        """What to give --time-column for it."""
        if self.clock is not None:
            return f"{self.column + 1},{self.clock + 1}"
        return quoted(self.label) if self.label else str(self.column + 1)


class ValueColumn(NamedTuple):
    column: int
    label: str
    matches: tuple[Match, ...]
    qualities: tuple[tuple[int, str, bool], ...] = ()
    """Each quality column, its label, and whether it is the whole row's."""
    names: tuple[int, ...] = ()
    """In long form, the columns that together name a row's series."""
    headings: tuple[str, ...] = ()
    """The cells of its header, of which one may be its unit."""
    spares: tuple[int, ...] = ()
    """Where a row has its value instead, if that is of another type."""


@dataclass
class Unused:
    """The columns that are not read, but could change the meaning of those that are."""

    times: list[tuple[TimeColumns, TimeColumns]] = field(default_factory=list)
    """A time that is read, and another of the same rows."""
    zones: list[tuple[str, str]] = field(default_factory=list)
    """The label and first cell of a zone, or an AM or PM, that is not joined to the time."""
    statuses: list[tuple[int, str, bool]] = field(default_factory=list)
    """Each column, its label, and whether it can only be about the readings."""
    groupings: list[tuple[int, str, bool]] = field(default_factory=list)
    """Each column that may tell rows apart, its label, and whether that speaks of vessels or units."""
    values: list[str] = field(default_factory=list)
    """The labels of value columns that have a number where the one that is read has none."""
    example: str = ""
    """The label of a column that is read."""


@dataclass
class Plan:
    layout: str
    width: int
    by_time: dict[TimeColumns, list[ValueColumn]]
    """The wanted columns, by the time that they go with. In long form: the values, then any batch id."""
    labels: list[str]
    is_long: bool = False
    named_by_title: bool = False
    unused: Unused = field(default_factory=Unused)
    reported: TimeColumns | None = None
    """When each row's results were known."""
