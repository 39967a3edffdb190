"""How an estimate did on a run, and which targets it missed."""

import math
from typing import NamedTuple

import numpy as np

LEARNING = 10  # lab results before scoring starts
MEAN_COVERAGE = 0.9  # the target over all flawed runs


class Score(NamedTuple):
    rms: float
    held_rms: float  # of holding the last lab result
    good: float
    coverage: float  # of the 95% interval, among good values; NaN if there are none
    far_off: float  # the share of good values that are over 4 sd off
    median_sd: float
    lab_sd: float


def score(run, result):
    lab = run.readings["lab"]
    drawn = np.flatnonzero(np.isfinite(lab))
    scored = np.arange(drawn[LEARNING - 1] + 1, len(lab))
    held = lab[drawn[np.searchsorted(drawn, scored, side="right") - 1]]
    truth, sd = run.truth[scored], result.sd[run.hidden][scored]
    error = result.values[run.hidden][scored] - truth
    good = result.quality[scored] == "good"
    sds_off = np.abs(error[good]) / sd[good]
    return Score(
        rms=math.sqrt(np.mean(error**2)),
        held_rms=math.sqrt(np.mean((held - truth) ** 2)),
        good=float(good.mean()),
        coverage=float(np.mean(sds_off < 1.96)) if good.any() else math.nan,
        far_off=float(np.mean(sds_off > 4)) if good.any() else math.nan,
        median_sd=float(np.median(sd)),
        lab_sd=run.lab_sd,
    )


def missed(score, flaw):
    """The names of the targets that this run missed. A NaN misses."""
    met = {
        "rms": score.rms < 0.6 * score.held_rms,
        "good": score.good > 0.9,
        "coverage": score.coverage > 0.75,
        "far off": score.far_off < 0.02,
        "wide band": score.median_sd < max(3 * score.rms, 0.75 * score.lab_sd),
        "flawless rms": flaw != "none" or score.rms < 0.1 * score.lab_sd,
    }
    return [target for target, reached in met.items() if not reached]
