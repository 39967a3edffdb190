"""The extended Luenberger observer: the nonlinear model with a steady-state Kalman gain.

The gain is fixed by a design covariance, from which the gain for any subset of sensors follows. The
reported spread is the true one under that gain, so it stays honest where the gain is poor.
"""

import math

from stirsense.config.unit import TuningConfig
from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Saved, Struct, view_from, zeros
from stirsense.observers.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    carry_covariance,
    constrain,
    expected_variance,
    follow_from,
    linearise_sensors,
    new_belief,
)
from stirsense.observers.ekf import predict_linearised
from stirsense.observers.linalg import add_outer, copy, mirror
from stirsense.observers.system import System

_REDESIGN_EVERY = 1000  # samples; the gain follows the operating point
_MAX_ITERATIONS = 3000
_SETTLED = 1e-4


class Luenberger(Struct):
    belief: Saved[Belief]
    designer: Belief  # runs the Riccati recursion on a sample of its own
    design: Saved[Floats]  # the steady covariance before a correction
    until_redesign: Saved[int]
    prior: Floats


def new_elo(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n = system.states
    belief = new_belief(system, sample, n)
    own_sample = Sample(span=system.period, inputs=sample.inputs, readings=zeros(system.sensors))
    elo = Luenberger(
        belief=belief,
        designer=new_belief(system, own_sample, n),
        design=zeros(n, n),
        prior=zeros(n, n),
    )
    return Observer(elo, belief, predict, correct)


def predict(elo: Luenberger) -> None:
    predict_linearised(elo.belief)


def correct(elo: Luenberger) -> None:
    belief, designer = elo.belief, elo.designer
    n, sensors = belief.size, belief.system.sensors
    elo.until_redesign -= 1
    if elo.until_redesign < 0:
        elo.until_redesign = _REDESIGN_EVERY
        belief.unsuited = not _design(elo)
    if belief.unsuited:
        return

    copy(belief.mean, designer.mean, 1, n)
    copy(elo.design, designer.covariance, n, n)
    copy(belief.sample.readings, designer.sample.readings, 1, sensors)
    linearise_sensors(designer, designer.mean)
    assimilate(designer)

    # The likelihood must be that of the whole prediction, so it comes from a Kalman update that is dropped.
    linearise_sensors(belief, belief.mean)
    copy(belief.covariance, elo.prior, n, n)
    assimilate(belief)
    copy(elo.prior, belief.covariance, n, n)
    copy(designer.mean, belief.mean, 1, n)
    for sensor in range(sensors):
        if not math.isnan(belief.sample.readings[sensor]):
            _apply_gain(belief, sensor, view_from(designer.gains, sensor, 0))
    mirror(belief.covariance, n)
    constrain(belief)


@inlined
def _apply_gain(belief: Belief, sensor: int, gain: Floats) -> None:
    """Joseph's form, written as the Kalman update plus the cost of departing from the Kalman gain."""
    n, covariance, vector = belief.size, belief.covariance, belief.vector
    variance = expected_variance(belief, covariance, sensor) + belief.error_variances[sensor]
    add_outer(-1.0 / variance, vector, vector, covariance, n, n)
    for i in range(n):
        vector[i] = gain[i] - vector[i] / variance
    add_outer(variance, vector, vector, covariance, n, n)


@kernel
def _design(elo: Luenberger) -> bool:
    """Runs the Riccati recursion at the current estimate. False if it has no steady state with any gain."""
    belief, designer, design = elo.belief, elo.designer, elo.design
    system, n = belief.system, belief.size
    designer.failed = 0
    designer.sample.span = belief.sample.span if belief.sample.span > 0.0 else system.period
    copy(belief.mean, designer.mean, 1, n)
    copy(belief.covariance, designer.covariance, n, n)
    follow_from(designer, designer.mean)
    linearise_sensors(designer, designer.mean)
    for sensor in range(system.sensors):
        designer.sample.readings[sensor] = math.nan if system.sampled[sensor] else 0.0
    for _ in range(0 if designer.failed else _MAX_ITERATIONS):
        copy(designer.covariance, design, n, n)
        assimilate(designer)
        carry_covariance(designer)
        settled, any_spread = True, False
        for i in range(n):
            settled &= abs(designer.covariance[i, i] - design[i, i]) <= _SETTLED * design[i, i]
            any_spread |= design[i, i] > 0.0
        if settled:
            return any_spread
    return False
