"""What the user may say about recorded files."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property


@dataclass(frozen=True)
class ReadOptions:
    """The answers to what a file may leave open, and which part of it to use."""

    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal_mark: str | None = None
    header_row: int | None = None
    time_column: str | None = None
    time_format: str | None = None
    lab_start: str | None = None
    sheets: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    runs: tuple[str, ...] = ()
    row_period: float | None = None
    reported: str | None = None

    @cached_property
    def zone(self) -> tzinfo | None:
        from stirsense.historian.times.clock_changes import find_zone  # --help does not wait for NumPy

        return find_zone(self.timezone) if self.timezone else None
