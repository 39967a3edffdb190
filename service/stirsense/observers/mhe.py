"""The moving-horizon estimator (Rao, Rawlings and Mayne, 2003): the likeliest recent path within bounds.

    minimise   |x₀ - arrival mean|² / P  +  Σ |xₖ - f(xₖ₋₁)|² / Q  +  Σ |yₖ - h(xₖ)|² / R

Each Gauss-Newton iteration is one Kalman smoother along the current path. A bound that the path would
cross enters as a very precise reading of that bound, until the path no longer presses on it. Samples
that leave the window are summed up in an arrival belief, linearised along the path that was fitted.
"""

import math

import numpy as np

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import OWN, saved
from stirsense.native.struct import Floats, Struct, floats, padded, view_from, zeros
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    condition,
    follow_from,
    linearise_sensors,
    new_belief,
    propagate_covariance,
)
from stirsense.numerics.linalg import (
    add_scaled,
    cholesky,
    combine_rows,
    copy,
    dot,
    solve_root,
    solve_root_transposed,
)
from stirsense.observers.ekf import correct_linearised, predict_linearised

_MAX_ITERATIONS = 20
_UNDAMPED_ITERATIONS = 6
_SETTLED = 0.01  # of a standard deviation
_BOUND_VARIANCE = 1e-4  # of the state's own


class MovingHorizon(Struct):
    belief: Belief = saved()
    worker: Belief  # filters along the window, on a sample of its own
    horizon: int
    stride: int  # rows from one node's matrix to the next

    nodes: int = saved(OWN)
    arrival_mean: Floats = saved(OWN)  # at the first node, before its readings
    arrival_covariance: Floats = saved(OWN)
    spans: Floats = saved(OWN)  # (node): since the node before
    inputs: Floats = saved(OWN)  # (node, input)
    run_times: Floats = saved(OWN)
    readings: Floats = saved(OWN)
    sensor_variances: Floats = saved(OWN)
    path: Floats = saved(OWN)  # (node, size)
    held_at: Floats = saved(OWN)  # (node, size): the bound that is pressed on, or NaN

    predicted: Floats
    filtered: Floats
    predicted_covariances: Floats  # (node · stride, size)
    filtered_covariances: Floats
    transitions: Floats  # into each node
    root: Floats
    smoothed: Floats


def new_mhe(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    size, horizon = system.size, tuning.mhe_horizon
    belief = new_belief(system, sample, size)
    own_sample = Sample(inputs=zeros(system.inputs), readings=zeros(system.sensors))
    matrices = ("predicted_covariances", "filtered_covariances", "transitions")
    mhe = MovingHorizon(
        belief=belief,
        worker=new_belief(system, own_sample, size),
        horizon=horizon,
        stride=padded(size),
        arrival_mean=zeros(size),
        arrival_covariance=zeros(size, size),
        spans=np.zeros(horizon),
        run_times=np.zeros(horizon),
        sensor_variances=floats(np.tile(system.sensor_variance, (horizon, 1))),
        inputs=zeros(horizon, system.inputs),
        readings=zeros(horizon, system.sensors),
        root=zeros(size, size),
        smoothed=zeros(size),
        **{name: zeros(horizon, size) for name in ("path", "held_at", "predicted", "filtered")},
        **{name: zeros(horizon * padded(size), size) for name in matrices},
    )
    return Observer(mhe, belief, predict, correct)


def predict(mhe: MovingHorizon) -> None:
    predict_linearised(mhe.belief)


def correct(mhe: MovingHorizon) -> None:
    belief, worker, size = mhe.belief, mhe.worker, mhe.belief.size
    worker.failed = 0
    if belief.restarted:
        belief.restarted = mhe.nodes = 0
        copy(belief.mean, mhe.arrival_mean, 1, size)
        copy(belief.covariance, mhe.arrival_covariance, size, size)
    if mhe.nodes == mhe.horizon:
        _drop_first_node(mhe)
    correct_linearised(belief)  # gives the likelihood, and a first guess for the new node
    _add_node(mhe)
    for iteration in range(_MAX_ITERATIONS):
        _filter(mhe, mhe.nodes, 1)
        if worker.failed or _smooth(mhe, 1.0 if iteration < _UNDAMPED_ITERATIONS else 0.5):
            break
    # The spread ignores the bounds: touching one is no reason to be sure.
    _filter(mhe, mhe.nodes, 0)
    copy(view_from(mhe.path, mhe.nodes - 1, 0), belief.mean, 1, size)
    copy(worker.covariance, belief.covariance, size, size)
    belief.failed |= worker.failed


@inlined
def _add_node(mhe: MovingHorizon) -> None:
    belief, node = mhe.belief, mhe.nodes
    mhe.nodes += 1
    mhe.spans[node], mhe.run_times[node] = belief.sample.span, belief.sample.run_time
    copy(belief.sensor_variances, view_from(mhe.sensor_variances, node, 0), 1, belief.system.sensors)
    copy(belief.sample.inputs, view_from(mhe.inputs, node, 0), 1, belief.system.inputs)
    copy(belief.sample.readings, view_from(mhe.readings, node, 0), 1, belief.system.sensors)
    for i in range(belief.size):
        mhe.path[node, i] = belief.mean[i]
        mhe.held_at[node, i] = math.nan


@inlined
def _drop_first_node(mhe: MovingHorizon) -> None:
    system, size = mhe.belief.system, mhe.belief.size
    _filter(mhe, 2, 0)
    copy(view_from(mhe.predicted, 1, 0), mhe.arrival_mean, 1, size)
    copy(view_from(mhe.predicted_covariances, mhe.stride, 0), mhe.arrival_covariance, size, size)
    mhe.nodes -= 1
    for node in range(mhe.nodes):
        mhe.spans[node], mhe.run_times[node] = mhe.spans[node + 1], mhe.run_times[node + 1]
    copy(view_from(mhe.sensor_variances, 1, 0), mhe.sensor_variances, mhe.nodes, system.sensors)
    copy(view_from(mhe.inputs, 1, 0), mhe.inputs, mhe.nodes, system.inputs)
    copy(view_from(mhe.readings, 1, 0), mhe.readings, mhe.nodes, system.sensors)
    copy(view_from(mhe.path, 1, 0), mhe.path, mhe.nodes, size)
    copy(view_from(mhe.held_at, 1, 0), mhe.held_at, mhe.nodes, size)


@kernel
def _filter(mhe: MovingHorizon, nodes: int, with_bounds: int) -> None:
    """The Kalman filter of the model linearised along the path."""
    worker, system, size = mhe.worker, mhe.worker.system, mhe.worker.size
    copy(mhe.arrival_mean, worker.mean, 1, size)
    copy(mhe.arrival_covariance, worker.covariance, size, size)
    for node in range(nodes):
        first_row = node * mhe.stride
        if node:
            _predict_along(mhe, node)
            if worker.failed:
                return
            copy(worker.flow.transition, view_from(mhe.transitions, first_row, 0), size, size)
        copy(worker.mean, view_from(mhe.predicted, node, 0), 1, size)
        copy(worker.covariance, view_from(mhe.predicted_covariances, first_row, 0), size, size)
        copy(view_from(mhe.inputs, node, 0), worker.sample.inputs, 1, system.inputs)
        copy(view_from(mhe.readings, node, 0), worker.sample.readings, 1, system.sensors)
        copy(view_from(mhe.sensor_variances, node, 0), worker.sensor_variances, 1, system.sensors)
        copy(worker.sensor_variances, worker.error_variances, 1, system.sensors)
        worker.sample.run_time = mhe.run_times[node]
        linearise_sensors(worker, view_from(mhe.path, node, 0))
        assimilate(worker)
        for i in range(size if with_bounds else 0):
            variance = worker.covariance[i, i] + _BOUND_VARIANCE * mhe.belief.covariance[i, i]
            if not math.isnan(mhe.held_at[node, i]) and variance > 0.0:
                copy(view_from(worker.covariance, i, 0), worker.vector, 1, size)
                condition(worker, worker.covariance, mhe.held_at[node, i] - worker.mean[i], variance)
        copy(worker.mean, view_from(mhe.filtered, node, 0), 1, size)
        copy(worker.covariance, view_from(mhe.filtered_covariances, first_row, 0), size, size)


@inlined
def _predict_along(mhe: MovingHorizon, node: int) -> None:
    worker, size = mhe.worker, mhe.worker.size
    before = view_from(mhe.path, node - 1, 0)
    worker.sample.span = mhe.spans[node]
    follow_from(worker, before)
    copy(worker.mean, worker.vector, 1, size)
    add_scaled(-1.0, before, worker.vector, 1, size)
    for i in range(size):
        worker.mean[i] = worker.flow.mean[i] + dot(
            view_from(worker.flow.transition, i, 0), worker.vector, size
        )
    propagate_covariance(worker)


@inlined
def _smooth(mhe: MovingHorizon, step: float) -> bool:
    """Moves the path toward the smoothed one, and notes the bounds that it crosses. True once settled."""
    worker, system, size = mhe.worker, mhe.worker.system, mhe.worker.size
    smoothed, vector, settled = mhe.smoothed, worker.vector, True
    copy(worker.mean, smoothed, 1, size)
    for node in range(mhe.nodes - 1, -1, -1):
        covariance = view_from(mhe.filtered_covariances, node * mhe.stride, 0)
        if node < mhe.nodes - 1:
            next_row = (node + 1) * mhe.stride
            add_scaled(-1.0, view_from(mhe.predicted, node + 1, 0), smoothed, 1, size)
            cholesky(view_from(mhe.predicted_covariances, next_row, 0), mhe.root, size)
            solve_root(mhe.root, smoothed, size)
            solve_root_transposed(mhe.root, smoothed, size)
            combine_rows(smoothed, view_from(mhe.transitions, next_row, 0), vector, size, size)
            combine_rows(vector, covariance, smoothed, size, size)
            add_scaled(1.0, view_from(mhe.filtered, node, 0), smoothed, 1, size)
        for i in range(size):
            within = min(max(smoothed[i], system.lower[i]), system.upper[i])
            pressed = within != smoothed[i]
            move = within - mhe.path[node, i]
            settled &= pressed != math.isnan(mhe.held_at[node, i])
            settled &= move * move <= _SETTLED**2 * mhe.belief.covariance[i, i]
            mhe.held_at[node, i] = within if pressed else math.nan
            mhe.path[node, i] += step * move
        clip(worker, view_from(mhe.path, node, 0))
    return settled
