from typing import Annotated

import typer

from stirsense.commands import recorded


def check(
    config: recorded.ConfigArgument,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also try every tag, and each LIMS. Nothing is written.")
    ] = False,
    unit: Annotated[str | None, typer.Option(help="Only this unit. Default: all.")] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT=VALUE", help="A measured input's usual value, in model units. Repeatable."
        ),
    ] = None,
    want: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="What a further measurement should narrow. Repeatable. "
            "Default: the unmeasured states and the outputs.",
        ),
    ] = None,
    equations: Annotated[
        bool,
        typer.Option("--equations", help='Only print the units, with their models as kind = "equations".'),
    ] = False,
) -> None:
    """Validate a configuration, say what its sensors can see, and which to add.

    It also compiles each unit's model, so that the next start is quick.
    """
    if equations:
        from stirsense.offline.equations import as_equations

        return print(as_equations(config, unit), end="")
    from stirsense.config import load_config
    from stirsense.offline.check import check_config

    check_config(loaded := load_config(config), unit, at or [], connect, want or [])
    if connect and loaded.lims:
        from stirsense.runtime.lims import try_sources

        try_sources(loaded)
