from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded
from stirsense.historian.options import ReadOptions


@recorded.with_read_options
def init(
    data: recorded.DataArgument,
    lab: Annotated[list[str], typer.Option(metavar="COLUMN", help="The lab's results. Repeatable.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The configuration to write.")],
    without: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="Leave out a tag that is not there live; * matches any text. Repeatable."
        ),
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Write a configuration with no equations, from an export.

    It says what each tag holds, which tags matter, and which it left out.
    """
    from stirsense.offline.init.files import init_files

    init_files(data, lab, without or [], options, output)
