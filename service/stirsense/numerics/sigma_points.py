"""Puts a rule's points through the model or the sensors, and gathers their moments."""

import numpy as np

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import lanes, load, store
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, view_from, zeros
from stirsense.numerics.belief import Belief, follow_from, linearise_sensors
from stirsense.numerics.cloud import (
    AT_ONCE,
    Cloud,
    add_moments,
    begin_moments,
    finish_moments,
    measure,
    new_cloud,
)
from stirsense.numerics.linalg import cholesky, copy, multiply_lower, set_scaled

Rule = tuple[Floats, Floats]
"""Points of a standard normal as (state, point), and their weights."""


class Grid(Struct):
    """A rule, eight points at a time. Neighbours lie along only a few axes."""

    count: int
    weights: Floats  # padding has none
    starts: Ints  # (eight points): their first place in the next two
    axes: Ints
    distances: Floats  # (place, lane): along that axis


class SigmaPoints(Struct):
    """Each point of the inner rule is moved to each point of the outer, and their weights are multiplied.

    So a large grid is never held whole.
    """

    cloud: Cloud
    centre_weight: float  # what the centre counts for in the covariance, beyond its weight in the mean
    inner: Grid
    outer_points: Floats
    outer_weights: Floats
    outer_count: int
    spread: Floats  # some inner points, given the belief's covariance. The cloud's own, if used only once
    shifts: Floats  # and the outer
    weights: Floats


def _new_grid(rule: Rule) -> Grid:
    points, weights = map(floats, rule)
    by_eights = points.reshape(len(points), -1, WIDTH).swapaxes(0, 1)
    eights, axes = np.nonzero(by_eights.any(axis=2))
    return Grid(
        count=len(weights),
        weights=weights,
        starts=ints(np.searchsorted(eights, np.arange(len(by_eights) + 1))),
        axes=ints(axes),
        distances=floats(by_eights[eights, axes]),
    )


def new_sigma_points(
    belief: Belief, inner: Rule, outer: Rule | None = None, centre_weight: float = 0.0
) -> SigmaPoints:
    grid, (outer_points, outer_weights) = _new_grid(inner), outer or (zeros(belief.size, 1), [1.0])
    cloud = new_cloud(belief, min(grid.count, AT_ONCE))
    return SigmaPoints(
        cloud=cloud,
        centre_weight=centre_weight,
        inner=grid,
        outer_points=floats(outer_points),
        outer_weights=floats(outer_weights),
        outer_count=len(outer_weights),
        spread=zeros(belief.size, cloud.count) if outer else cloud.points,
        shifts=zeros(*outer_points.shape),
        weights=zeros(cloud.count),
    )


@inlined
def through_model(points: SigmaPoints) -> None:
    """Leaves in the cloud the moments of the belief's points, one sample later."""
    cloud, belief = points.cloud, points.cloud.belief
    follow_from(belief, belief.mean)
    copy(belief.flow.mean, cloud.centre, 1, belief.size)
    _transform(points, belief.size)


@inlined
def through_sensors(points: SigmaPoints) -> None:
    """Leaves in the cloud the joint moments of the belief's points and of what the sensors read there."""
    cloud, belief = points.cloud, points.cloud.belief
    n, sensors = belief.size, belief.system.sensors
    linearise_sensors(belief, belief.mean)
    copy(belief.mean, cloud.centre, 1, n)
    for sensor in range(sensors):
        cloud.centre[n + sensor] = belief.model.values[sensor, 0]
    _transform(points, n + sensors)


@inlined
def _spread(points: SigmaPoints, first: int) -> None:
    """spread = root · the inner points from `first` on."""
    cloud, grid = points.cloud, points.inner
    for j in range(0, cloud.count, WIDTH):
        start, stop = grid.starts[(first + j) // WIDTH], grid.starts[(first + j) // WIDTH + 1]
        for i in range(cloud.belief.size):
            sums = lanes(0.0)
            for place in range(start, stop):
                sums += cloud.root[i, grid.axes[place]] * load(grid.distances, place, 0)
            store(points.spread, i, j, sums)


@kernel
def _transform(points: SigmaPoints, rows: int) -> None:
    cloud, belief = points.cloud, points.cloud.belief
    n = belief.size
    if not cholesky(belief.covariance, cloud.root, n):
        belief.failed = 1
    begin_moments(cloud, rows)
    if points.outer_count > 1:
        multiply_lower(cloud.root, points.outer_points, points.shifts, n, points.outer_count)
    for first in range(0, points.inner.count, AT_ONCE):
        cloud.count = cloud.model.count = min(points.inner.count - first, AT_ONCE)
        _spread(points, first)
        for outer in range(points.outer_count):
            if belief.failed:
                return
            for i in range(n):
                middle = belief.mean[i] + points.shifts[i, outer]
                for j in range(0, cloud.count, WIDTH):
                    store(cloud.points, i, j, load(points.spread, i, j) + middle)
            weights = view_from(points.inner.weights, 0, first)
            set_scaled(points.outer_weights[outer], weights, points.weights, 1, cloud.count)
            if rows > n:
                measure(cloud)
            else:
                call(cloud.advance, cloud)
            add_moments(cloud, cloud.points, points.weights, rows, cloud.count)
    finish_moments(cloud, rows, points.centre_weight)
