from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded
from stirsense.historian.options import ReadOptions


@recorded.with_read_options
def fit(
    config: recorded.ConfigArgument,
    data: recorded.DataArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The new configuration to write.")],
    unit: recorded.UnitOption = None,
    max_samples: Annotated[
        int, typer.Option(min=100, help="Use no more samples than these, from the start.")
    ] = 50_000,
    *,
    options: ReadOptions,
) -> None:
    """Fit parameters and noise levels to recorded data."""
    from stirsense.offline.fitting.files import fit_files

    fit_files(config, unit, data, options, output, max_samples)
