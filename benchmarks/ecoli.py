"""Seven measured E. coli batches with an untuned model: `python -m benchmarks.ecoli FOLDER`.

The folder holds ecoli.toml and ecoli.csv, from biosustain/fermentation-mpc. The configuration gains only the
batch id and the starting glucose. Each lab result is scored against the estimate made before it was known.
"""

import argparse
import csv
import math
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stirsense import Estimator
from stirsense.config import UnitConfig

LABS = {"Xlab": "X", "Slab": "S"}
SLIPPED = ("R4", "Xlab")  # written ten times too low. The estimator is given them, and not scored on them


class Scored(NamedTuple):
    run: str
    lab: str
    error: float
    sd: float  # of estimate and lab together
    held_error: float  # of the run's result before
    good: bool


def unit_of(folder):
    (unit,) = tomllib.loads(Path(folder, "ecoli.toml").read_text(encoding="utf-8"))["units"].values()
    unit["run"], unit["inputs"] = {"id": {"column": "Batch"}}, {"charge": {}}
    unit["model"]["states"]["S"] |= {"initial": "charge", "initial_sd": "0.05 * charge"}
    return UnitConfig.model_validate(unit)


def score(folder, without=None):
    """Every result but each run's first, which has none before it to hold."""
    unit = unit_of(folder)
    estimator, start, run, last, scored = Estimator("ecoli", unit), 0.0, None, {}, []
    with Path(folder, "ecoli.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["Batch"] != without]
    for row in rows:
        if row["Batch"] != run:
            start, run, last = (estimator.time or 0.0) + unit.sample_period, row["Batch"], {}
        time = start + 3600 * float(row["Time (h)"])
        readings = {name: float(row[name]) for name in unit.sources if row[name]}
        results = {name: readings.pop(name) for name in LABS if name in readings}
        estimate = estimator.step(time, readings | {"run": run})
        for name, result in results.items():
            value, sd, _ = estimate.states[LABS[name]]
            if name in last and (run, name) != SLIPPED:
                together, good = math.hypot(sd, unit.sensors[name].sd), estimate.quality == "good"
                scored.append(Scored(run, name, value - result, together, last[name] - result, good))
        if results:
            estimator.add_late(time, results)
        last |= results
    return scored


def row_of(title, scored):
    _, _, errors, sds, held, good = map(np.array, zip(*scored, strict=True))
    rms, held_rms = (math.sqrt(np.mean(each**2)) for each in (errors, held))
    shares = f"{np.mean(np.abs(errors) < 1.96 * sds):.1%} | {good.mean():.1%}"
    return f"| {title} | {len(scored)} | {rms:.3f} | {held_rms:.3f} | {rms / held_rms:.2f} | {shares} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    try:
        scored, unslipped = score(folder), score(folder, without=SLIPPED[0])
    except FileNotFoundError as error:
        parser.error(f"there is no {error.filename}")
    runs = list(dict.fromkeys(each.run for each in scored))
    later = runs[runs.index(SLIPPED[0]) + 1 :]
    print("| Lab result | Results | RMS, g/L | Holding the last result | Ratio | Coverage | Good |")
    print("|---" * 7 + "|")
    for name, title in zip(LABS, ("Biomass", "Glucose"), strict=True):
        print(row_of(title, [each for each in scored if each.lab == name]))
        for words, results in (("after R4", scored), ("the same runs, with R4 left out", unslipped)):
            print(
                row_of(
                    f"{title}, {words}", [each for each in results if each.lab == name and each.run in later]
                )
            )


if __name__ == "__main__":
    main()
