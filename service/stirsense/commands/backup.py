from pathlib import Path
from typing import Annotated

import typer

from stirsense.errors import ConfigError


def backup(
    config: Annotated[Path, typer.Argument(help="The configuration file, which names the store.")],
    file: Annotated[Path, typer.Argument(help="The copy. It must not exist yet.")],
) -> None:
    """Copy the store, also while the service runs or after it was killed."""
    from stirsense.config import load_config
    from stirsense.store.backup import back_up

    if (store := load_config(config).store) is None:
        raise ConfigError(f"{config}: it has no [store] table, so there is nothing to copy")
    count = back_up(store.path, file)
    print(f"Copied {store.path} to {file}: {file.stat().st_size / 1e6:.1f} MB, with {count} lab values.")
