"""What a result such as "<0.01" stands for in the record."""

import math

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Record, discount


def value_below(limit: float, side: float, forecast: float, variance: float, record: Record) -> float | None:
    """The mean of the forecast's usual error, cut off at the limit. None if that says next to nothing.

    `side` is -1 where the limit is a lower one in the model's units.
    """
    from scipy.special import erfcx  # few units need it

    sd = side * math.sqrt(_usual_variance(record) if record.chunks else variance)
    margin = (limit - forecast) / sd
    if margin > priors.IDLE_LIMIT:
        return None
    return forecast - sd * math.sqrt(2.0 / math.pi) / float(erfcx(-margin / math.sqrt(2.0)))


def _usual_variance(record: Record) -> float:
    """Of the forecasts. Values that stand for limits would shrink it, so the real errors count too."""
    results = record.columns()
    squares = ((results.value - results.forecast) ** 2 / discount(results))[results.is_limit == 0]
    return max(np.median(results.variance), np.mean(squares) if len(squares) else 0.0)
