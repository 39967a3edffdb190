"""The quadrature Kalman filter (Ito and Xiong, 2000): the steps of `ukf.py`, at Gauss-Hermite points.

The full grid has three points along each axis. The sparse one is that of Jia, Xin and Cheng (2012).

Above four states the sparse grid has negative weights. They magnify whatever is not a polynomial of low
degree, be it a sharp bend or the integrator's error, and can make a covariance indefinite. Such a
prediction or correction is made again with the unscented points.
"""

import itertools
import math
from functools import cache

import numpy as np

from stirsense.config.base import KeyProblem
from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.numerics.belief import Observer, Sample, new_belief
from stirsense.numerics.sigma_points import Rule, new_sigma_points
from stirsense.observers.ukf import new_sigma_filter

FULL_GRID_UP_TO = 5
FULL_GRID_LIMIT = 10
_AXES_AT_ONCE = 4  # of a large full grid: those 81 points stay in the first-level cache
_NODE = math.sqrt(3)


def new_qkf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n = system.states
    if tuning.qkf_grid == "full" and n > FULL_GRID_LIMIT:
        raise KeyProblem("tuning.qkf_grid", f"the full grid serves up to {FULL_GRID_LIMIT} states, not {n}")
    belief = new_belief(system, sample, n)
    if tuning.qkf_grid == "full" or (tuning.qkf_grid == "auto" and n <= FULL_GRID_UP_TO):
        inner = min(n, _AXES_AT_ONCE)
        points = new_sigma_points(belief, full_grid(n, range(inner)), full_grid(n, range(inner, n)))
    else:
        points = new_sigma_points(belief, sparse_grid(n))
    return new_sigma_filter(belief, points)


@cache
def full_grid(n: int, axes: range) -> Rule:
    """The three-point Gauss-Hermite rule along each of these axes: 3ⁿ points for all."""
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(axes)))).T
    points = np.zeros((n, signs.shape[1]))
    points[axes] = _NODE * signs
    return points, np.where(signs == 0, 2 / 3, 1 / 6).prod(axis=0)


@cache
def sparse_grid(n: int) -> Rule:
    """The 2n² + 1 points of that grid that still make it exact to the fifth degree."""
    axes, signs = np.eye(n), (1, -1)
    singles = [sign * axis for axis in axes for sign in signs]
    pairs = [s * a + t * b for a, b in itertools.combinations(axes, 2) for s in signs for t in signs]
    weights = [*[1 / 36] * len(pairs), *[(4 - n) / 18] * len(singles), 1 + (n * n - 7 * n) / 18]
    return _NODE * np.array([*pairs, *singles, np.zeros(n)]).T, np.array(weights)
