from pathlib import Path
from typing import Annotated

import typer


def study(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for tables and figures.")] = Path(
        "study"
    ),
    cases: Annotated[
        str, typer.Option(help="The cases to run with a right model.")
    ] = "linear,case1,case2,case3",
    seeds: Annotated[int, typer.Option(min=0, max=10_000, help="Runs of each case.")] = 16,
    trials: Annotated[
        int,
        typer.Option(min=0, max=10_000, help="Monte Carlo trials: case 2 with the paper's parameter errors."),
    ] = 100,
    steps: Annotated[int, typer.Option(min=10, max=1_000_000, help="Samples in a run, 0.6 s apart.")] = 4000,
    seed: Annotated[
        int, typer.Option(min=0, max=2**63 - 1, help="The same seed gives the same results.")
    ] = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster instead.")
    ] = None,
) -> None:
    """Run the paper's cases and its Monte Carlo study."""
    from stirsense.offline.study.command import plan, run_study

    run_study(plan(cases, seeds, trials, steps, seed), output, jobs, scheduler)
