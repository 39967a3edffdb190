from pathlib import Path
from typing import Annotated

import typer

from stirsense.commands import recorded
from stirsense.historian.options import ReadOptions


@recorded.with_read_options
def replay(
    config: recorded.ConfigArgument,
    data: recorded.DataArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")],
    unit: recorded.UnitOption = None,
    observers: Annotated[
        str | None, typer.Option(help="The bank, like ekf,ukf. Default: the unit's.")
    ] = None,
    supervisor: Annotated[str | None, typer.Option(help="evidence or paper. Default: the unit's.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Seeds the particle filter.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(help="Also draw the run, to a .png, .svg or .pdf file.")
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Give the best estimate in hindsight, from later readings too.")
    ] = False,
    to_store: Annotated[
        bool,
        typer.Option("--to-store", help="Leave what was learnt in the store, for `serve` to go on from."),
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="With --to-store, replace what the unit has learnt there.")
    ] = False,
    *,
    options: ReadOptions,
) -> None:
    """Run the estimator over recorded data."""
    from stirsense.config import load_config
    from stirsense.errors import StirsenseError
    from stirsense.estimation.estimator import Estimator
    from stirsense.historian.output import check_outputs
    from stirsense.offline.replay import replay_files

    loaded = load_config(config)
    check_outputs([output, plot], [config, *data], loaded)
    store = loaded.store.path if loaded.store and to_store else None
    if to_store and not store:
        raise StirsenseError(f'--to-store: {config} names no store; add [store] with a path = "plant.db"')
    if to_store and smooth:
        raise StirsenseError("--to-store cannot go with --smooth; replay once for each")
    if overwrite and not to_store:
        raise StirsenseError("--overwrite needs --to-store")
    names = None if observers is None else [name.strip().lower() for name in observers.split(",")]
    estimator = Estimator.from_config(loaded, unit, names, supervisor, seed)
    replay_files(estimator, data, options, output, plot, smooth, store, overwrite)
