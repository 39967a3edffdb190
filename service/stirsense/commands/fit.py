from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded


def fit(
    config: recorded.ConfigArgument,
    data: recorded.DataArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The new configuration to write.")],
    unit: recorded.UnitOption = None,
    time_unit: recorded.TimeUnitOption = None,
    date_order: recorded.DateOrderOption = None,
    timezone: recorded.TimezoneOption = None,
    decimal: recorded.DecimalOption = None,
    max_samples: Annotated[
        int, typer.Option(min=100, help="Use no more samples than these, from the start.")
    ] = 50_000,
    header_row: recorded.HeaderRowOption = None,
    time_column: recorded.TimeColumnOption = None,
    time_format: recorded.TimeFormatOption = None,
    lab_start: recorded.LabStartOption = None,
    sheet: recorded.SheetOption = None,
    start: recorded.StartOption = None,
    end: recorded.EndOption = None,
    runs: recorded.RunsOption = None,
) -> None:
    """Fit parameters and noise levels to recorded data."""
    from stirsense.historian.output import check_not_among
    from stirsense.offline.fitting.files import fit_files

    check_not_among(output, [config, *data])
    reading = time_unit, date_order, timezone, decimal, header_row, time_column, time_format, lab_start
    options = recorded.read_options(*reading, sheet, start, end, runs)
    fit_files(config, unit, data, options, output, max_samples)
