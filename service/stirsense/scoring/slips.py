"""Tells in hindsight which results were probably mistyped, from the results about them."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median, quantiles

NEIGHBOURS = 3  # on each side, so that two slips in a row stand out too
MEMORY = 200  # results, of which the usual range is taken
_FEWEST_FOR_RANGE = 20
_LAB_SDS, _STEPS, _RANGES = 10.0, 4.0, 3.0
_AS_EXPECTED = 0.3  # of the neighbours' level


def is_slip(
    value: float, before: Sequence[float], after: Sequence[float], earlier: Sequence[float], sd: float
) -> bool:
    """It lies far from its neighbours, for the lab's `sd` and for how those move. And either it would fit
    with its decimal point moved, or it is far for the usual range of the `earlier` results too."""
    levels = [median(side) for side in (before, after) if side]
    steps = [abs(b - a) for a, b in pairwise([*before, *after])]
    if not steps:
        return False
    low, high = min(levels), max(levels)
    excess = max(value - high, low - value)
    if excess <= max(_LAB_SDS * sd, _STEPS * median(steps)):
        return False
    low, high = low - _AS_EXPECTED * abs(low), high + _AS_EXPECTED * abs(high)
    if value and any(low <= value * 10.0**power <= high for power in (-3, -2, -1, 1, 2, 3)):
        return True
    if len(earlier) < _FEWEST_FOR_RANGE:
        return False
    least, *_, most = quantiles(earlier, n=20)
    return excess > _RANGES * (most - least)
