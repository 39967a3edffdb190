"""Measured plants with untuned models: `python -m benchmarks.accuracy.measured FOLDER [NAME...]`.

The folder holds each plant's data and TOML file, which are not ours to ship. A lab result is compared with
what each method said before it was known.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import measured_plants as plants
from stirsense import Estimator
from stirsense.scoring.pls import PlsWithBias

# By name: a title, and the plants whose figures are averaged.
CASES = {
    "digester": ("Digester", [plants.digester]),
    "digester-starts": (
        "Digester, mean of five starts",
        [partial(plants.digester, start=each) for each in plants.DIGESTER_STARTS],
    ),
    "polymer": ("Polymer, every result", [plants.polymer]),
    "polymer-1-in-4": ("Polymer, one result in four", [partial(plants.polymer, one_in=4)]),
    "sulphur": ("Sulphur recovery", [plants.sulphur]),
    "coryne": ("Corynebacterium", [plants.coryne]),
    "ecoli": ("E. coli", [plants.ecoli]),
}
# Run only when named. The two agree if R4's slipped results do no lasting harm.
SLIP_CASES = {
    "ecoli-after-slip": ("E. coli, after R4", [partial(plants.ecoli, scored_from="R5")]),
    "ecoli-without-slip": (
        "The same, with R4 left out",
        [partial(plants.ecoli, scored_from="R5", without="R4")],
    ),
}
EVERY_CASE = CASES | SLIP_CASES
LAGS = (0, 2, 8)  # time constants of the filters on the PLS's tags, in rows


class Score(NamedTuple):
    count: float
    held_rms: float  # of holding the last result, in model units
    ratio: float  # the RMS error over that
    pls_ratio: float
    coverage: float  # of the 95% interval of estimate and lab together, good or not
    good: float
    wrong: float  # the share that is good and over 4 sd off
    runaway: float  # how far a good value and 2 sd ever reach from the lab's median, in spans of its results
    width: float  # the median of the sd over the RMS error, or over the lab's sd where that is larger


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def estimates(plant):
    """Each row's estimate, made before that row's lab results are added."""
    estimator, tags = Estimator("measured", plant.unit), plant.tags
    for row, time in enumerate(plant.times.tolist()):
        readings = {name: float(each[row]) for name, each in plant.readings.items()}
        run = {"run": str(plant.runs[row])} if plant.unit.run else {}
        yield estimator.step(time, {name: readings.pop(name) for name in tags} | run)
        results = {name: each for name, each in readings.items() if np.isfinite(each)}
        if results and plant.given[row]:
            estimator.add_late(time, results)


def pls_with_bias(plant, lab):
    """The baseline of `validate` at each row, from earlier rows' results. Here it may lag the tags too."""
    sources = [plant.unit.sources[name] for name in plant.tags]
    lows, highs = np.transpose([each.range or (-np.inf, np.inf) for each in sources])
    tags = np.transpose(
        [plant.readings[k] * s.scale + s.offset for k, s in zip(plant.tags, sources, strict=True)]
    )
    width, results, given = len(sources), plant.results(lab), set(plant.given_rows(lab))
    pls = PlsWithBias([*(slice(k * width, (k + 1) * width) for k in range(len(LAGS))), slice(None)])
    held, gains = np.full(width, np.nan), 1 / (1 + np.array(LAGS)[:, None])
    lagged, taught_in, guesses = held, None, []
    for row, run in enumerate(plant.runs):
        held = np.where((lows <= tags[row]) & (tags[row] <= highs), tags[row], held)
        lagged = np.where(np.isnan(lagged) | (run != plant.runs[row - 1]), held, lagged)
        lagged = lagged + gains * (held - lagged)
        guesses.append(pls.foresee(lagged.ravel()))
        if row in given:
            pls.learn(lagged.ravel(), results[row], run != taught_in)
            taught_in = run
    return np.maximum(guesses, 0)


def score_lab(plant, lab, estimated):
    results, given = plant.results(lab), plant.given_rows(lab)
    known = np.searchsorted(given, np.arange(len(results)))  # how many results came before each row
    last = given[known - 1]
    # A run's first result has none before it to hold.
    scored = lab.scored & np.isfinite(results) & (known > 0) & (plant.runs[last] == plant.runs)

    value, sd = np.array([(each.states | each.outputs)[lab.published][:2] for each in estimated]).T
    good = np.array([each.quality == "good" for each in estimated])
    # At every row from the eleventh result on, scored or not: the DCS gets them all.
    watched = good & (np.arange(len(good)) >= given[10])
    reach = np.abs(value - np.nanmedian(results)) + 2 * sd
    runaway = reach[watched].max(initial=0) / (np.nanmax(results) - np.nanmin(results))

    truth, sd, good, sensor = results[scored], sd[scored], good[scored], plant.unit.sensors[lab.sensor]
    errors, held_rms = value[scored] - truth, rms(results[last][scored] - truth)
    lab_sd = np.hypot(sensor.sd, sensor.relative_sd * truth)
    sds_off = np.abs(errors) / np.hypot(sd, lab_sd)
    return Score(
        count=len(truth),
        held_rms=held_rms,
        ratio=rms(errors) / held_rms,
        pls_ratio=rms(pls_with_bias(plant, lab)[scored] - truth) / held_rms,
        coverage=np.mean(sds_off < 1.96),
        good=np.mean(good),
        wrong=np.mean(good & (sds_off > 4)),
        runaway=runaway,
        width=np.median(sd / np.maximum(rms(errors), lab_sd)),
    )


def score(folder, name, has_equations=True):
    """A Score for each lab series. Of several plants it is the mean, but the worst `runaway`."""
    scores = {}
    for load in EVERY_CASE[name][1]:
        plant = load(folder) if has_equations else plants.without_equations(load(folder))
        estimated = list(estimates(plant))
        for lab in plant.labs:
            scores.setdefault(lab.title, []).append(score_lab(plant, lab, estimated))
    return {
        title: Score(*np.mean(each, axis=0).tolist())._replace(runaway=max(got.runaway for got in each))
        for title, each in scores.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="NAME", help=", ".join(EVERY_CASE))
    parser.add_argument("--regression", action="store_true", help="with the same tags, and no equations")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in EVERY_CASE]:
        parser.error(f"there is no plant {unknown[0]}; choose from {', '.join(EVERY_CASE)}")
    try:
        scores = {name: score(arguments.folder, name, not arguments.regression) for name in arguments.names}
    except FileNotFoundError as error:
        parser.error(f"there is no {error.filename}")
    titles = "Plant | Lab result | Scored | stirsense | PLS with a lab bias | Coverage | Good"
    print(f"| {titles} | Good and over 4 sd off | Runaway | Width |")
    print("|---" * 10 + "|")
    for name, labs in scores.items():
        for title, got in labs.items():
            errors = f"{got.count:,.0f} | {got.ratio:.2f} | {got.pls_ratio:.2f}"
            band = (
                f"{got.coverage:.1%} | {got.good:.1%} | {got.wrong:.1%} | {got.runaway:.2f} | {got.width:.2f}"
            )
            print(f"| {EVERY_CASE[name][0]} | {title} | {errors} | {band} |")
    print("\nUnder each method stands its RMS error over that of holding the last result.")


if __name__ == "__main__":
    main()
