"""Which tags the blend follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stirsense.lab import priors
from stirsense.lab.learner import Learner
from stirsense.lab.regression import standardised


class Influence(NamedTuple):
    name: str
    effect: float
    """The standard deviation of what the tag adds to the estimate. Negative if they move oppositely."""
    lag: float
    """Seconds."""


def influences_of(learner: Learner, names: Sequence[str], lags: Sequence[float]) -> list[Influence]:
    """Largest first. `names` are the tags', and `lags` the time constants of the filters after the first."""
    blend = learner.blend
    if blend.from_tags < priors.TAGS_MATTER:
        return []
    places, features = blend.places.astype(int), learner.record.columns().features
    values = standardised(features.reshape(len(features), -1)[:, places], blend.centres, blend.scales)
    filters, tags = np.divmod(places, len(names))
    delays, found = np.cumsum([0.0, *lags])[filters], []
    for tag in np.unique(tags).tolist():
        coefficients = blend.weight * blend.coefficients * (tags == tag)
        sign = np.copysign(1.0, coefficients.sum())
        lag = np.average(delays, weights=np.maximum(sign * coefficients, 0.0) + 1e-300)
        found.append(Influence(names[tag], float(sign * (values @ coefficients).std()), float(lag)))
    found.sort(key=lambda each: -abs(each.effect))
    least = priors.LEAST_INFLUENCE * abs(found[0].effect) if found else 0.0
    return [each for each in found[: priors.INFLUENCES] if abs(each.effect) > least]
