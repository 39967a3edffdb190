"""A `Learner` as JSON, apart from its record, and one that takes over from the lab's level of format 3."""

import math
from typing import Any

import numpy as np

from stirsense.lab import priors
from stirsense.lab.band import Band
from stirsense.lab.learner import EQUATIONS, HELD, PRIOR, REGRESSIONS, Learner
from stirsense.lab.record import Floats, Record, Result
from stirsense.lab.regression import SHAPE, Regressions
from stirsense.lab.trust import Agreement


def to_json(learner: Learner) -> dict[str, Any]:
    return {
        "errors": learner.errors.tolist(),
        "scored": learner.scored,
        "regressions": learner.regressions and [each.tolist() for each in learner.regressions],
        "unfitted": learner.unfitted,
        "agreement": learner.agreement._asdict(),
        "band": [each.tolist() for each in learner.band],
    }


def from_json(facts: dict[str, Any], record: Record, earlier: dict[str, Any]) -> Learner:
    return Learner(
        record,
        errors=np.array(facts["errors"]),
        scored=facts["scored"],
        regressions=facts["regressions"] and Regressions(*map(np.array, facts["regressions"])),
        unfitted=facts["unfitted"],
        agreement=Agreement(**facts["agreement"]),
        band=Band(*map(np.array, facts["band"])),
        **earlier,
    )


def from_level(level: Result, agreement: Agreement, share: float, terms: Floats) -> Learner:
    """`level` stands for the results so far. Those were best predicted by this `share` of it, and the
    equations for the rest. Its `variance` is the mean square of what was then left.

    `terms` are the usual ones of the band.
    """
    count, band = min(agreement.results, priors.RECENT), Band()
    squared_error = 0.8 * level.variance / level.noise  # errors of one size would look wider than they are
    for _ in range(int(count) - 2):  # the level was scored from its third result on
        band = band.learn(terms / level.noise, squared_error)
    follows_level = np.zeros(len(PRIOR), bool)
    follows_level[HELD] = True
    follows_level[REGRESSIONS].reshape(SHAPE)[..., 0] = True  # a slope of 0
    share, prior = min(max(share, 0.01), 0.99), PRIOR[follows_level].sum()
    odds = math.log(share / (1.0 - share) * (1.0 - prior) / prior)
    errors = np.where(follows_level, 1.0, math.exp(odds / (priors.SHARPNESS * priors.RECENT)))
    errors *= priors.RECENT * level.variance / min(errors[EQUATIONS], 1.0)
    record = Record(0).with_result(level, np.empty(0))
    return Learner(record, errors, priors.RECENT, agreement=agreement, band=band).refitted()
