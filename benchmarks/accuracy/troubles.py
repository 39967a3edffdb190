"""Ordinary troubles, mixed at random: `python -m benchmarks.accuracy.troubles [FIRST_SEED [SEEDS]]`."""

import sys

import numpy as np

from tests.support.flawed import PLANTS
from tests.support.troubles import troubled


def main(first=100, seeds=20):
    outcomes = []
    for name in PLANTS:
        for seed in range(first, first + seeds):
            outcomes.append(got := troubled(name, seed))
            if got.wrong > 0.005 * got.good or got.recovered < 0.9:
                print(f"{name}, seed {seed}: {got.wrong} good and wrong, {got.recovered:.0%} good", end=" ")
                print(f"at the end, after {got.troubles}", flush=True)
    _, good, wrong, recovered = zip(*outcomes, strict=True)
    print(
        f"{len(outcomes)} runs: {sum(wrong) / sum(good):.2%} of the good values were over 4 sd off.", end=" "
    )
    print(f"{np.sum(np.array(recovered) >= 0.9)} runs were good again at the end.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
