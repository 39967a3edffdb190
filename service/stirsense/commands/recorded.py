"""The arguments that `replay`, `fit` and `validate` share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from stirsense.historian.options import ReadOptions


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
HeaderRowOption = Annotated[
    int | None, typer.Option(min=1, max=100_000, help="The row that names the columns, counted from 1.")
]
TimeColumnOption = Annotated[
    str | None, typer.Option(help="The time's column, by name or number, or two like Date,Time.")
]
TimeFormatOption = Annotated[str | None, typer.Option(help='How times are written, like "%d/%m/%Y %H:%M".')]
LabStartOption = Annotated[
    str | None,
    typer.Option(help="The date and time from which a lab's hours count. Default: the run's first row."),
]
SheetOption = Annotated[
    list[str] | None, typer.Option(help="Read only this sheet of its workbook. Repeatable.")
]
StartOption = Annotated[
    str | None, typer.Option(help='Leave out the rows before this time, like "2026-01-05 10:00" or 2h.')
]
EndOption = Annotated[str | None, typer.Option(help="Leave out the rows after this time.")]
RunsOption = Annotated[str | None, typer.Option(help="Use only these batch ids, like B12,B14.")]


def read_options(
    time_unit: TimeUnit | None,
    date_order: DateOrder | None,
    timezone: str | None,
    decimal: DecimalMark | None,
    header_row: int | None,
    time_column: str | None,
    time_format: str | None,
    lab_start: str | None,
    sheet: list[str] | None,
    start: str | None,
    end: str | None,
    runs: str | None,
) -> "ReadOptions":
    from stirsense.historian.options import ReadOptions

    return ReadOptions(
        time_unit=time_unit and time_unit.value,
        date_order=date_order and date_order.value,
        timezone=timezone,
        decimal_mark={DecimalMark.point: ".", DecimalMark.comma: ",", None: None}[decimal],
        header_row=header_row,
        time_column=time_column,
        time_format=time_format,
        lab_start=lab_start,
        sheets=tuple(sheet or ()),
        start=start,
        end=end,
        runs=() if runs is None else tuple(runs.split(",")),
    )
