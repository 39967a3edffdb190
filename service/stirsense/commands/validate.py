from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded
from stirsense.historian.options import ReadOptions


@recorded.with_read_options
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
    score_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Learn from earlier results, but do not score them. A date, or like 30d from the first row.",
        ),
    ] = None,
    unit: recorded.UnitOption = None,
    *,
    options: ReadOptions,
) -> None:
    """Score the estimate on lab results that it had not yet seen."""
    from stirsense.offline.validation.files import validate_files

    validate_files(config, unit, data, options, use_every, score_from, output, json)
