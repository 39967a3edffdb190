"""The unscented and the quadrature Kalman filter: one filter, with different points and weights."""

import itertools
import math
from functools import cache

import numpy as np

from stirsense.config.base import KeyProblem
from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import load, store
from stirsense.native.struct import WIDTH, Floats, Saved, Struct, floats, zeros
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    constrain,
    follow_from,
    is_expression_read,
    linearise_sensors,
    new_belief,
)
from stirsense.numerics.cloud import (
    Cloud,
    add_moments,
    begin_moments,
    copy_state_moments,
    finish_moments,
    measure,
    new_cloud,
    regress_sensors,
)
from stirsense.numerics.linalg import add_scaled, cholesky, copy, multiply_lower

FULL_GRID_UP_TO = 5
FULL_GRID_LIMIT = 10
_AXES_AT_ONCE = 4  # of a large full grid: those 81 points stay in the first-level cache
_NODE = math.sqrt(3)

Rule = tuple[Floats, Floats]
"""Points of a standard normal as (state, point), and their weights. Padding has no weight."""


class SigmaFilter(Struct):
    belief: Saved[Belief]
    cloud: Cloud
    centre_weight: float
    # Every point of the inner rule is moved to every point of the outer, and their weights multiplied.
    inner_points: Floats
    inner_weights: Floats
    outer_points: Floats
    outer_weights: Floats
    outer_count: int
    spread: Floats  # the inner points, given the belief's covariance
    shifts: Floats  # and the outer
    weights: Floats


@cache
def unscented_rule(n: int) -> Rule:
    """α = 1 and κ = 0, so the centre counts only in the covariance, with β."""
    return floats(math.sqrt(n) * np.hstack([np.eye(n), -np.eye(n)])), floats(np.full(2 * n, 0.5 / n))


@cache
def full_grid(n: int, axes: range) -> Rule:
    """The three-point Gauss-Hermite rule along each of these axes: 3ⁿ points for all."""
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(axes)))).T
    points = np.zeros((n, signs.shape[1]))
    points[axes] = _NODE * signs
    return floats(points), floats(np.where(signs == 0, 2 / 3, 1 / 6).prod(axis=0))


@cache
def sparse_grid(n: int) -> Rule:
    """The 2n² + 1 points of that grid that still make it exact to the fifth degree."""
    axes = np.vstack([np.eye(n), -np.eye(n)])
    pairs = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
    weights = [1 + (n * n - 7 * n) / 18, *[(4 - n) / 18] * len(axes), *[1 / 36] * len(pairs)]
    return floats(_NODE * np.array([np.zeros(n), *axes, *pairs]).T), floats(weights)


def new_ukf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    return _new_filter(system, sample, unscented_rule(system.states), centre_weight=2.0)


def new_qkf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n = system.states
    if tuning.qkf_grid == "full" and n > FULL_GRID_LIMIT:
        raise KeyProblem("tuning.qkf_grid", f"the full grid serves up to {FULL_GRID_LIMIT} states, not {n}")
    full = tuning.qkf_grid == "full" or (tuning.qkf_grid == "auto" and n <= FULL_GRID_UP_TO)
    if not full:
        return _new_filter(system, sample, sparse_grid(n))
    inner = min(n, _AXES_AT_ONCE)
    return _new_filter(system, sample, full_grid(n, range(inner)), outer_axes=range(inner, n))


def _new_filter(
    system: System, sample: Sample, rule: Rule, outer_axes: range = range(0), centre_weight: float = 0.0
) -> Observer:
    belief = new_belief(system, sample, system.states)
    (points, weights), (outer_points, outer_weights) = rule, full_grid(system.states, outer_axes)
    sigma = SigmaFilter(
        belief=belief,
        cloud=new_cloud(belief, len(weights)),
        centre_weight=centre_weight,
        inner_points=points,
        inner_weights=weights,
        outer_points=outer_points,
        outer_weights=outer_weights,
        outer_count=3 ** len(outer_axes),
        spread=zeros(*points.shape),
        shifts=zeros(*outer_points.shape),
        weights=zeros(len(weights)),
    )
    return Observer(sigma, belief, predict, correct)


def predict(sigma: SigmaFilter) -> None:
    belief, cloud, n = sigma.belief, sigma.cloud, sigma.belief.size
    follow_from(belief, belief.mean)
    copy(belief.flow.mean, cloud.centre, 1, n)
    _transform(sigma, n)
    copy_state_moments(cloud, belief.mean, belief.covariance)
    add_scaled(1.0, belief.flow.noise, belief.covariance, n, n)
    clip(belief, belief.mean)


def correct(sigma: SigmaFilter) -> None:
    belief, cloud = sigma.belief, sigma.cloud
    system, n = belief.system, belief.size
    # For a sensor that reads a state, the points would only give back the mean and the covariance.
    if _any_expression_read(belief):
        linearise_sensors(belief, belief.mean)
        copy(belief.mean, cloud.centre, 1, n)
        for sensor in range(system.sensors):
            cloud.centre[n + sensor] = belief.model.values[sensor, 0]
        _transform(sigma, n + system.sensors)
        regress_sensors(cloud)
    assimilate(belief)
    constrain(belief)


@inlined
def _any_expression_read(belief: Belief) -> bool:
    found = False
    for sensor in range(belief.system.sensors):
        found |= is_expression_read(belief, sensor)
    return found


@kernel
def _transform(sigma: SigmaFilter, rows: int) -> None:
    """The moments of the belief's points: a step later, or with the sensors' rows if `rows` has them."""
    belief, cloud, n = sigma.belief, sigma.cloud, sigma.belief.size
    if not cholesky(belief.covariance, cloud.root, n):
        belief.failed = 1
    begin_moments(cloud, rows)
    multiply_lower(cloud.root, sigma.inner_points, sigma.spread, n, cloud.count)
    if sigma.outer_count > 1:
        multiply_lower(cloud.root, sigma.outer_points, sigma.shifts, n, sigma.outer_count)
    for outer in range(sigma.outer_count):
        if belief.failed:
            return
        for i in range(n):
            middle = belief.mean[i] + sigma.shifts[i, outer]
            for j in range(0, cloud.count, WIDTH):
                store(cloud.points, i, j, load(sigma.spread, i, j) + middle)
        for j in range(0, cloud.count, WIDTH):
            store(sigma.weights, 0, j, sigma.outer_weights[outer] * load(sigma.inner_weights, 0, j))
        if rows > n:
            measure(cloud)
        else:
            call(cloud.advance, cloud)
        add_moments(cloud, sigma.weights, rows)
    finish_moments(cloud, rows, sigma.centre_weight)
