"""Whether `fit` does harm on measured plants.

    python -m benchmarks.accuracy.fit_measured FOLDER [SPLIT...]

Each is fitted on one part, and both files are run on the rest. The folder is as for `measured.py`.
"""

import sys
from pathlib import Path

from benchmarks.accuracy import measured_plants as plants
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import open_recording
from stirsense.offline.fitting.fit import fit_unit
from stirsense.offline.fitting.samples import gather
from stirsense.offline.fitting.unknowns import with_values
from tests.support.scores import score_unit

MOST_RMS, MOST_COVERAGE_LOST = 1.1, 0.1
BATCHES = [f"R{number}" for number in range(2, 9)]


def batches(*fitted):
    return ReadOptions(runs=fitted), ReadOptions(
        runs=tuple(each for each in BATCHES if each not in (*fitted, "R4"))
    )


def spans(date):
    return ReadOptions(end=date), ReadOptions(start=date)


SPLITS = {
    **{
        f"ecoli-{'-'.join(each)}": (plants.ecoli, *batches(*each))
        for each in (("R3", "R6"), ("R5", "R6"), ("R7", "R8"), ("R2", "R3", "R4"), ("R5", "R6", "R7", "R8"))
    },
    "coryne-B1": (plants.coryne, ReadOptions(runs=("B1",)), ReadOptions(runs=("B2",))),
    "coryne-B2": (plants.coryne, ReadOptions(runs=("B2",)), ReadOptions(runs=("B1",))),
    "polymer-june": (plants.polymer, *spans("2018-06-30")),
    "polymer-september": (plants.polymer, *spans("2018-09-15")),
    "digester-2020": (plants.digester, *spans("2020-12-31")),
    "digester-2021": (plants.digester, *spans("2021-12-31")),
}


def does_harm(folder, split):
    load, fitted_on, scored_on = SPLITS[split]
    unit, paths = load(folder).unit, [folder / f"{load.__name__}.csv"]
    with open_recording(paths, unit, fitted_on) as recording:
        fit = fit_unit("u", unit, gather(recording, unit, 50_000)[0], id)
    print(f"{split}: writes {fit.decision.choice or 'nothing'}, since {fit.decision.reason}", flush=True)
    if not fit.changes:
        return False
    with open_recording(paths, unit, scored_on) as recording:
        before, after = (
            score_unit(with_values(unit, each), recording.chunks()) for each in ({}, fit.changes)
        )
    figures = {
        key: (after[key].rms / old.rms, after[key].coverage - old.coverage) for key, old in before.items()
    }
    for key, (ratio, gain) in figures.items():
        print(f"  {key}: {ratio:.2f} of the RMS error, and {100 * gain:+.0f} points of coverage", flush=True)
    return any(ratio > MOST_RMS or gain < -MOST_COVERAGE_LOST for ratio, gain in figures.values())


if __name__ == "__main__":
    harmed = [split for split in sys.argv[2:] or SPLITS if does_harm(Path(sys.argv[1]), split)]
    sys.exit(f"The fit did harm in {', '.join(harmed)}." if harmed else 0)
