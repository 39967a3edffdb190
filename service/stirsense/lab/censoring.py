"""What a result such as "<0.01" stands for in the record."""

import math

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Record


def value_below(limit: float, side: float, forecast: float, variance: float, record: Record) -> float | None:
    """The mean of the forecast's usual error, cut off at the limit. None if that says next to nothing.

    `side` is -1 where the limit is a lower one in the model's units.
    """
    from scipy.special import erfcx  # few units need it

    sd = side * math.sqrt(np.median(record.columns().variance) if record.chunks else variance)
    room = (limit - forecast) / sd
    if room > priors.IDLE_LIMIT:
        return None
    return forecast - sd * math.sqrt(2.0 / math.pi) / float(erfcx(-room / math.sqrt(2.0)))
