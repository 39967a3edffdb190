from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded


def validate(
    config: recorded.ConfigArgument,
    data: recorded.DataArgument,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The HTML report to write.")] = None,
    json: Annotated[Path | None, typer.Option(help="Write the figures to this file.")] = None,
    use_every: Annotated[
        int,
        typer.Option(
            min=1,
            max=1_000_000,
            metavar="N",
            help="Give the estimator one result in N, and score the others.",
        ),
    ] = 1,
    unit: recorded.UnitOption = None,
    time_unit: recorded.TimeUnitOption = None,
    date_order: recorded.DateOrderOption = None,
    timezone: recorded.TimezoneOption = None,
    decimal: recorded.DecimalOption = None,
    header_row: recorded.HeaderRowOption = None,
    time_column: recorded.TimeColumnOption = None,
    time_format: recorded.TimeFormatOption = None,
    lab_start: recorded.LabStartOption = None,
    sheet: recorded.SheetOption = None,
    start: recorded.StartOption = None,
    end: recorded.EndOption = None,
    runs: recorded.RunsOption = None,
) -> None:
    """Score the estimate on lab results that it had not yet seen."""
    from stirsense.historian.output import check_not_among
    from stirsense.offline.validation.files import validate_files

    outputs = [each for each in (output, json) if each]
    for place, each in enumerate(outputs):
        check_not_among(each, [config, *data, *outputs[:place]])
    reading = time_unit, date_order, timezone, decimal, header_row, time_column, time_format, lab_start
    options = recorded.read_options(*reading, sheet, start, end, runs)
    validate_files(config, unit, data, options, use_every, output, json)
