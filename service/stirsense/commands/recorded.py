"""The arguments that `init`, `replay`, `fit` and `validate` share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from stirsense.errors import StirsenseError
from stirsense.historian.options import ReadOptions

TimeUnit = StrEnum("TimeUnit", ["ms", "s", "min", "h", "d"])
DateOrder = StrEnum("DateOrder", ["dmy", "mdy", "ymd"])
DecimalMark = StrEnum("DecimalMark", ["point", "comma"])

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration.")]
DataArgument = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="CSV files or workbooks. They are merged by time.")
]
UnitOption = Annotated[str | None, typer.Option(help="The unit. Default: the first.")]


def _read_options(
    start: Annotated[
        str | None, typer.Option(help='Leave out the rows before this time, like "2026-01-05 10:00" or 2h.')
    ] = None,
    end: Annotated[str | None, typer.Option(help="Leave out the rows after this time.")] = None,
    runs: Annotated[str | None, typer.Option(help="Use only these batch ids, like B12,B14.")] = None,
    sheet: Annotated[
        list[str] | None, typer.Option(help="Read only this sheet of its workbook. Repeatable.")
    ] = None,
    header_row: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="The row that names the columns, counted from 1.")
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(help="The time's column, by name or number, or two like Date,Time.")
    ] = None,
    time_format: Annotated[
        str | None, typer.Option(help='How times are written, like "%d/%m/%Y %H:%M".')
    ] = None,
    time_unit: Annotated[
        TimeUnit | None,
        typer.Option(
            case_sensitive=False, help="The unit of times that are numbers. Default: the header's, else s."
        ),
    ] = None,
    date_order: Annotated[
        DateOrder | None,
        typer.Option(case_sensitive=False, help="How to read 03/04/2026, if the file does not show."),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(help="The zone of dates without an offset, like Europe/Berlin or +01:00. Default: UTC."),
    ] = None,
    decimal: Annotated[
        DecimalMark | None,
        typer.Option(case_sensitive=False, help="How to read 1,234, if the file does not show."),
    ] = None,
    lab_start: Annotated[
        str | None,
        typer.Option(help="The date and time from which a lab's hours count. Default: the run's first row."),
    ] = None,
    row_period: Annotated[
        str | None, typer.Option(help="The time from row to row, like 1h, for a file with no time column.")
    ] = None,
    reported: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="When each result was known, in place of its `turnaround`."),
    ] = None,
) -> ReadOptions:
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
        row_period=None if row_period is None else _row_period(row_period),
        reported=reported,
    )


def _row_period(text: str) -> float:
    from stirsense.config.base import parse_duration

    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise StirsenseError(f"--row-period: {error}") from None
    if not 0.001 <= seconds <= 31 * 86400:
        raise StirsenseError("--row-period: it must be from 1ms to 31d")
    return seconds


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above, which it gets as its keyword argument `options`."""
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "options"]
    shared = inspect.signature(_read_options).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        options = _read_options(**{name: given.pop(name) for name in shared})
        command(**given, options=options)

    # Typer makes the command line from the signature.
    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    return run
