"""`replay --smooth` against the filter on flawed plants, and its memory.

python -m benchmarks.accuracy.smooth
"""

import argparse
import time
import tracemalloc

import numpy as np

from benchmarks.accuracy.flawed import print_row
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.offline.smoother import open_smoother
from tests.support.flawed import PLANTS, score, simulate
from tests.support.flawed.flaws import FLAWS
from tests.support.hindsight import smoothed


def new_estimator(plant):
    return Estimator.from_config(parse_config(plant.toml))


def compare(plants, flaws, seed):
    headings = [
        "Plant",
        "Flaw",
        "RMS / filter's",
        "Good",
        "Coverage",
        "The filter's",
        "Over 4 sd",
        "sd / filter's",
    ]
    print_row(*headings)
    print_row(*["---"] * len(headings))
    figures = []
    for name in plants:
        plant = PLANTS[name]
        for flaw in (each for each in plant.flaws if each in flaws):
            run = simulate(plant, flaw, seed)
            live = score(run, new_estimator(plant).run(run.times, run.readings))
            after = score(run, smoothed(new_estimator(plant), run.times, run.readings))
            shares = after.good, after.coverage, live.coverage, after.far_off
            figures.append((after.rms / live.rms, *shares, after.median_sd / live.median_sd))
            print_row(name, flaw, *(f"{each:.3f}" for each in figures[-1]))
    for title, summary in (("median", np.median), ("mean", np.mean), ("least", np.min), ("most", np.max)):
        print_row(title, "", *(f"{each:.3f}" for each in summary(figures, axis=0)))


def measure_memory(lengths):
    plant = PLANTS["exothermic"]
    run = simulate(plant, "none", 1)
    span = run.times[-1] + run.times[1] - 2 * run.times[0]
    smoothed(new_estimator(plant), run.times, run.readings)  # loads the machine code
    for rows in lengths:
        estimator, began = new_estimator(plant), time.process_time()
        tracemalloc.start()
        with open_smoother(estimator) as smoother:
            for lap in range(-(-rows // len(run.times))):
                smoother.add(run.times + lap * span, run.readings, run.times)
            smoother.go_back(lambda count: None)
            count = sum(len(result) for result, _ in smoother.results())
        peak, seconds = tracemalloc.get_traced_memory()[1], time.process_time() - began
        tracemalloc.stop()
        print(f"{count:,} rows: peak {peak / 2**20:.1f} MiB, {seconds / count * 1e6:.0f} µs a row")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plants", nargs="+", choices=list(PLANTS), default=list(PLANTS))
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=FLAWS, metavar="FLAW")
    parser.add_argument("--memory", nargs="+", type=int, metavar="ROWS", help="instead, for these lengths")
    chosen = parser.parse_args()
    if chosen.memory:
        measure_memory(chosen.memory)
    else:
        compare(chosen.plants, chosen.flaws, chosen.seed)


if __name__ == "__main__":
    main()
