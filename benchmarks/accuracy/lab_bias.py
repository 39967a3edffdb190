"""stirsense beside what one would write oneself, on flawed plants.

    python -m benchmarks.accuracy.lab_bias [SEED]

The filter is an extended Kalman filter that also estimates the constants, with the same equations and noise
levels. It either takes the lab's results as readings, or has a filtered lab bias added, as inferentials do.
"""

import sys

import numpy as np

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.scoring.baselines import BIAS_GAIN
from tests.support.flawed import PLANTS, missed, score, simulate

METHODS = ("stirsense", "A filter and a lab bias", "A filter that reads the lab")


def scores_of(plant, flaw, seed):
    run, ((name, unit),) = simulate(plant, flaw, seed), parse_config(plant.toml).units.items()
    plain = unit.model_copy(update={"observers": ("adaptive",), "screening": False})
    lab = run.readings["lab"]
    biased = Estimator(name, plain).run(run.times, run.readings | {"lab": np.full(len(lab), np.nan)})
    values, bias = biased.values[run.hidden], np.zeros(len(lab))
    for count, place in enumerate(np.flatnonzero(np.isfinite(lab))):
        bias[place:] += (BIAS_GAIN if count else 1.0) * (lab[place] - values[place] - bias[place])
    own, reading = (score(run, Estimator(name, each).run(run.times, run.readings)) for each in (unit, plain))
    return own, score(run._replace(truth=run.truth - bias), biased), reading


def main(seed=41):
    cases = [(plant, flaw) for plant in PLANTS.values() for flaw in plant.flaws if flaw != "none"]
    scores = [scores_of(plant, flaw, seed) for plant, flaw in cases]
    print(f"| {len(cases)} runs | RMS / held: median | Worst | Coverage | Good, and over 4 sd off |")
    print("|---" * 5 + "|")
    for method, runs in zip(METHODS, zip(*scores, strict=True), strict=True):
        ratios = [each.rms / each.held_rms for each in runs]
        coverage = np.mean(np.nan_to_num([each.coverage for each in runs]))
        misleading = np.mean(np.nan_to_num([each.good * each.far_off for each in runs]))
        print(
            f"| {method} | {np.median(ratios):.2f} | {max(ratios):.2f} | {coverage:.1%} | {misleading:.1%} |"
        )
    for place, method in enumerate(METHODS[1:], 1):
        ratios = np.array([each[0].rms / each[place].rms for each in scores])
        print(f"\nRMS over that of {method.lower()}: median {np.median(ratios):.2f},", end=" ")
        print(f"lower in {(ratios < 1).sum()} runs, at worst {ratios.max():.1f}.")
    misses = [
        (flaw, aims) for (_, flaw), each in zip(cases, scores, strict=True) if (aims := missed(each[0], flaw))
    ]
    print(f"\nstirsense misses an aim in {len(misses)} runs: {misses}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
