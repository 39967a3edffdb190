from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

LogLevel = StrEnum("LogLevel", ["debug", "info", "warning"])


def serve(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    log_level: Annotated[LogLevel, typer.Option(help="How much goes to standard error.")] = LogLevel.info,
) -> None:
    """Run the service until Ctrl-C or SIGTERM. SIGHUP loads the configuration again."""
    from stirsense.runtime.process import run_until_stopped
    from stirsense.runtime.reloads import ReloadRequests

    reloads = ReloadRequests()

    async def main() -> None:
        from stirsense.config import load_config

        loaded = load_config(config)  # a mistake in it shows before the slow imports
        from stirsense.runtime.service import Service

        await Service(loaded, lambda: load_config(config), reloads).run()

    run_until_stopped(main, log_level, reloads.add)
