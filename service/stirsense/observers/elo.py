"""The extended Luenberger observer (Zeitz, 1987): the nonlinear model, here with a steady Kalman gain.

    predict   x = f(x);  P = Φ P Φᵀ + Q
    correct   x += L (y - h(x));  P = (I - L H) P (I - L H)ᵀ + L R Lᵀ

The gain is fixed by a design covariance, from which the gain for any subset of sensors follows. The
reported spread is the true one under that gain, so it stays honest where the gain is poor.
"""

import math

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import OWN, saved
from stirsense.native.struct import Floats, Struct, view_from, zeros
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    constrain,
    expected_variance,
    follow_from,
    linearise_sensors,
    new_belief,
)
from stirsense.numerics.linalg import add_outer, clear, copy, mirror
from stirsense.numerics.riccati import Riccati, new_riccati, solve_riccati
from stirsense.observers.ekf import predict_linearised

_REDESIGN_EVERY = 1000  # samples; the gain follows the operating point


class Luenberger(Struct):
    belief: Belief = saved()
    designer: Belief  # works out the gain, on a sample of its own
    riccati: Riccati
    design: Floats = saved(OWN)  # the steady covariance before a correction
    until_redesign: int = saved(OWN)
    prior: Floats


def new_elo(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    n = system.states
    belief = new_belief(system, sample, n)
    own_sample = Sample(span=system.period, inputs=sample.inputs, readings=zeros(system.sensors))
    elo = Luenberger(
        belief=belief,
        designer=new_belief(system, own_sample, n),
        riccati=new_riccati(n),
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
    designer.sample.run_time = belief.sample.run_time
    copy(belief.sensor_variances, designer.sensor_variances, 1, sensors)
    copy(belief.sensor_variances, designer.error_variances, 1, sensors)
    if elo.until_redesign < 0 or belief.sample.run_time == 0.0:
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
    """Solves the Riccati equation at the current estimate. False if there is no steady gain."""
    belief, designer, riccati = elo.belief, elo.designer, elo.riccati
    system, n = belief.system, belief.size
    designer.failed = 0
    designer.sample.span = belief.sample.span if belief.sample.span > 0.0 else system.period
    copy(belief.mean, designer.mean, 1, n)
    copy(belief.covariance, designer.covariance, n, n)
    follow_from(designer, designer.mean)
    linearise_sensors(designer, designer.mean)
    copy(designer.flow.transition, riccati.transition, n, n)
    copy(designer.flow.noise, riccati.covariance, n, n)
    clear(riccati.information, n, n)
    for sensor in range(system.sensors):
        if not system.sampled[sensor]:
            slopes = view_from(designer.slopes, sensor, 0)
            add_outer(1.0 / system.sensor_variance[sensor], slopes, slopes, riccati.information, n, n)
    if designer.failed or not solve_riccati(riccati):
        return False
    copy(riccati.covariance, elo.design, n, n)
    return True
