"""The arguments that `replay` and `fit` share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from stirsense.historian.recording import ReadOptions


class TimeUnit(StrEnum):
    ms = "ms"
    s = "s"
    min = "min"
    h = "h"
    d = "d"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration.")]
DataArgument = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="CSV files or workbooks. They are merged by time.")
]
UnitOption = Annotated[str | None, typer.Option(help="The unit. Default: the first.")]
TimeUnitOption = Annotated[
    TimeUnit | None,
    typer.Option(
        case_sensitive=False, help="The unit of times that are numbers. Default: the header's, else s."
    ),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option(case_sensitive=False, help="How to read 03/04/2026, if the file does not show."),
]
TimezoneOption = Annotated[
    str | None,
    typer.Option(help="The zone of dates without an offset, like Europe/Berlin or +01:00. Default: UTC."),
]
DecimalOption = Annotated[
    DecimalMark | None,
    typer.Option(case_sensitive=False, help="How to read 1,234, if the file does not show."),
]


def read_options(
    time_unit: TimeUnit | None,
    date_order: DateOrder | None,
    timezone: str | None,
    decimal: DecimalMark | None,
) -> "ReadOptions":
    from stirsense.historian.recording import ReadOptions

    mark = {DecimalMark.point: ".", DecimalMark.comma: ",", None: None}[decimal]
    return ReadOptions(time_unit and time_unit.value, date_order and date_order.value, timezone, mark)
