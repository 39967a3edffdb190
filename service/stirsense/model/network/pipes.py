"""Plug flow, by orthogonal collocation at Radau points, of which the last is the outlet.

At any flow, what went in and has not come out is exactly what the points hold. As a delay, it is the Padé
approximation of that order.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray


def pipe_rates(inlet: str, points: Sequence[str], flow: str, volume: str) -> list[str]:
    """The rate of each point. `flow` and `volume` must be fit to stand in a product."""
    rates = []
    for slopes in slopes_at(len(points)).tolist():
        terms = [f"{slope:.13g} * ({inlet} - {point})" for slope, point in zip(slopes, points, strict=True)]
        # Run backwards, by a flow meter's noise around zero, these equations would be unstable.
        rates.append(f"max({flow}, 0) / {volume} * ({' + '.join(terms).replace('+ -', '- ')})")
    return rates


@cache
def slopes_at(count: int) -> NDArray[np.float64]:
    """At each point, of the polynomials that are 1 at one point, and 0 at the others and at the inlet."""
    places = np.r_[0.0, (np.sort((Legendre.basis(count) - Legendre.basis(count - 1)).roots().real) + 1) / 2]
    distances = places[:, None] - places + np.eye(count + 1)
    products = distances.prod(axis=1)
    slopes = products[:, None] / products / distances
    slopes -= np.diag(slopes.sum(axis=1))
    return slopes[1:, 1:]
