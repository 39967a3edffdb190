"""The default estimator on plants that differ from their models: `python -m benchmarks.accuracy.flawed`."""

import argparse
from collections import Counter

import numpy as np

from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.flawed import MEAN_COVERAGE, PLANTS, missed, score, simulate
from tests.support.flawed.flaws import FLAWS

HEADINGS = [
    "Plant",
    "Flaw",
    "Seed",
    "RMS / held",
    "RMS / lab sd",
    "Good",
    "Coverage",
    "Over 4 sd",
    "Median sd / lab sd",
    "Missed",
]


def scored(plant, flaw, seed):
    run = simulate(plant, flaw, seed)
    return score(run, Estimator.from_config(parse_config(plant.toml)).run(run.times, run.readings))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_summary(scores):
    misses = [missed(each, flaw) for flaw, each in scores]
    counts = Counter(target for targets in misses for target in targets)
    print(f"\n{misses.count([])} of {len(scores)} runs meet every target.")
    if counts:
        print("Missed:", ", ".join(f"{target} in {count}" for target, count in counts.most_common()) + ".")
    if flawed := [each for flaw, each in scores if flaw != "none"]:
        ratios = [each.rms / each.held_rms for each in flawed]
        coverage = np.mean(np.nan_to_num([each.coverage for each in flawed]))
        misleading = np.mean(np.nan_to_num([each.good * each.far_off for each in flawed]))
        print(
            f"With a flaw: RMS / held has median {np.median(ratios):.2f} and worst {np.max(ratios):.2f}; "
            f"{np.mean([each.good for each in flawed]):.1%} good; "
            f"{misleading:.1%} good and over 4 sd off; "
            f"mean coverage {coverage:.1%}{'' if coverage > MEAN_COVERAGE else ', which misses its target'}."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--plants", nargs="+", choices=list(PLANTS), default=list(PLANTS))
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=FLAWS, metavar="FLAW")
    chosen = parser.parse_args()
    print_row(*HEADINGS)
    print_row(*["---"] * len(HEADINGS))
    scores = []
    for name in chosen.plants:
        for flaw in (each for each in PLANTS[name].flaws if each in chosen.flaws):
            for seed in chosen.seeds:
                got = scored(PLANTS[name], flaw, seed)
                scores.append((flaw, got))
                errors = (f"{got.rms / each:.2f}" for each in (got.held_rms, got.lab_sd))
                shares = (f"{each:.1%}" for each in (got.good, got.coverage, got.far_off))
                width = f"{got.median_sd / got.lab_sd:.2f}"
                print_row(name, flaw, seed, *errors, *shares, width, ", ".join(missed(got, flaw)))
    print_summary(scores)


if __name__ == "__main__":
    main()
