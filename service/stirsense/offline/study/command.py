"""`stirsense study`: plans the trials, runs them, and writes the tables and figures."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.output import replacing
from stirsense.offline.console import progress
from stirsense.offline.study import report
from stirsense.offline.study.figures import draw_all
from stirsense.offline.study.plant import CASES
from stirsense.offline.study.results import Experiment, experiments_of
from stirsense.offline.study.trial import MONTE_CARLO, Trial
from stirsense.offline.study.workers import run_trials

_POINTS_OF_A_RUN = 4000
_POINTS_OF_A_BAND = 200


def plan(cases: str, seeds: int, trials: int, steps: int, seed: int) -> list[Trial]:
    names = [each.strip().lower() for each in cases.split(",") if each.strip()]
    names = [f"case{each}" if f"case{each}" in CASES else each for each in names]
    for name in names:
        if name not in CASES:
            raise StirsenseError(f"--cases: there is no case {name!r:.40}{suggestion(name, CASES)}")
    planned = [
        Trial(name, number, seed, steps, points=0 if number else _POINTS_OF_A_RUN)
        for name in dict.fromkeys(names)
        for number in range(seeds)
    ]
    planned += [Trial(MONTE_CARLO, number, seed, steps, points=_POINTS_OF_A_BAND) for number in range(trials)]
    if not planned:
        raise StirsenseError("there is nothing to run: give --cases and --seeds, or --trials")
    return planned


def run_study(trials: Sequence[Trial], folder: Path, jobs: int | None, scheduler: str | None) -> None:
    try:  # now, and not after the trials
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StirsenseError(f"{folder}: cannot be used as a folder: {error.strerror}") from None
    with progress("Trials", len(trials)) as advance:
        experiments = experiments_of(run_trials(trials, jobs, scheduler, advance))
    tables = [report.summary(each) for each in experiments]
    if len((targets := report.targets(experiments)).rows) > 1:
        tables.append(targets)
    _write_files(experiments, tables, folder)
    print("\n".join(report.LEGEND), *(each.as_text() for each in tables), sep="\n\n")
    print(f"\nThe tables and figures are in {folder}; start with report.md.")


def _write_files(experiments: Sequence[Experiment], tables: list[report.Table], folder: Path) -> None:
    def write(name: str, content: bytes) -> None:
        with replacing(folder / name) as file:
            file.write(content)

    for name, text in report.csv_files(experiments).items():
        write(name, text.encode())
    sections = [f"# Study with seed {experiments[0].outcomes[0].trial.seed}", "\n".join(report.LEGEND)]
    sections += [each.as_markdown() for each in (*tables, *report.by_state(experiments))]
    sections.append("## Figures")
    with progress("Figures", len(experiments)) as advance:
        for experiment in experiments:
            for name, image in draw_all(experiment):
                write(name, image)
                sections.append(f"![{name.removesuffix('.png')}]({name})")
            advance(1)
    write("report.md", ("\n\n".join(sections) + "\n").encode())
