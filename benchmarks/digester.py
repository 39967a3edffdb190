"""A measured digester with an untuned model: `python -m benchmarks.digester FOLDER`.

The folder holds digester.toml and digester.csv, the daily records of the Muscatine Water Resource Recovery
Facility. The estimator is given Wednesday's acids and alkalinity, and is scored on those of the other days.
"""

import argparse
import csv
import math
import tomllib
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stirsense import Estimator

SCORED_FROM = date(2021, 6, 28)
WEDNESDAY = 2
LABS = {"acids": "VFAlab", "alkalinity": "Zlab"}


class Score(NamedTuple):
    count: int
    rms: float
    held_rms: float  # of holding the last Wednesday's result
    coverage: float  # of the 95% interval of estimate and lab together, good or not
    good: float


def score(folder):
    """A Score for `acids` and one for `alkalinity`, in g/L."""
    config = Path(folder, "digester.toml")
    (unit,) = tomllib.loads(config.read_text(encoding="utf-8"))["units"].values()
    with Path(folder, "digester.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    days = [date(int(row["Year"]), int(row["Month"]), int(row["Day"])) for row in rows]
    columns = {
        name: np.array([float(row[channel["column"]] or "nan") for row in rows])
        for name, channel in (unit["inputs"] | unit["sensors"]).items()
    }
    wednesday = np.array([day.weekday() == WEDNESDAY for day in days])
    given = columns | {name: np.where(wednesday, columns[name], np.nan) for name in LABS.values()}
    result = Estimator.from_file(config).run([(day - days[0]).total_seconds() for day in days], given)

    scores = {}
    for title, name in LABS.items():
        sensor = unit["sensors"][name]
        lab, state = columns[name] * sensor["scale"], sensor["measures"]
        scored = np.flatnonzero(np.isfinite(lab) & ~wednesday & (np.array(days) >= SCORED_FROM))
        known = np.flatnonzero(np.isfinite(given[name]))
        scored = scored[scored > known[0]]
        held = lab[known[np.searchsorted(known, scored) - 1]]
        error = result.values[state][scored] - lab[scored]
        scores[title] = Score(
            count=len(scored),
            rms=math.sqrt(np.mean(error**2)),
            held_rms=math.sqrt(np.mean((held - lab[scored]) ** 2)),
            coverage=float(np.mean(np.abs(error) < 1.96 * np.hypot(result.sd[state][scored], sensor["sd"]))),
            good=float(np.mean(result.quality[scored] == "good")),
        )
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    try:
        scores = score(parser.parse_args().folder)
    except FileNotFoundError as error:
        parser.error(f"there is no {error.filename}")
    print("| Lab result | Days | RMS, g/L | Holding the last result | Ratio | Coverage | Good |")
    print("|---" * 7 + "|")
    for title, got in scores.items():
        errors = f"{got.rms:.3f} | {got.held_rms:.3f} | {got.rms / got.held_rms:.2f}"
        print(f"| {title} | {got.count} | {errors} | {got.coverage:.1%} | {got.good:.1%} |")


if __name__ == "__main__":
    main()
