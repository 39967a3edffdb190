"""The unscented Kalman filter (Julier and Uhlmann, 1997; Wan and van der Merwe, 2000).

    predict   x, P = the moments of the sigma points, each carried by the model;  P += Q
    correct   ŷ, S, C = the moments of what the sensors read at new points;  S += R
              K = C S⁻¹;  x += K (y - ŷ);  P -= K S Kᵀ

The correction is the Kalman filter's own, for the straight lines that fit the points best and with what
they leave unexplained added to R. That gives the same S and C, and lets the readings in one at a time.
"""

import math

import numpy as np

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.native.struct import Saved, Struct
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    constrain,
    is_expression_read,
    new_belief,
)
from stirsense.numerics.cloud import copy_state_moments
from stirsense.numerics.linalg import add_scaled
from stirsense.numerics.regression import decorrelate_sensors, regress_sensors
from stirsense.numerics.sigma_points import (
    Rule,
    SigmaPoints,
    new_sigma_points,
    through_model,
    through_sensors,
)

_BETA = 2.0  # right for a Gaussian


class SigmaFilter(Struct):
    belief: Saved[Belief]
    points: SigmaPoints


def new_ukf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.states)
    points = new_sigma_points(belief, unscented_rule(system.states), centre_weight=_BETA)
    return Observer(SigmaFilter(belief=belief, points=points), belief, predict, correct)


def unscented_rule(n: int) -> Rule:
    """α = 1 and κ = 0, so the centre counts only in the covariance, with β."""
    return math.sqrt(n) * np.hstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)


def predict(sigma: SigmaFilter) -> None:
    belief, n = sigma.belief, sigma.belief.size
    through_model(sigma.points)
    copy_state_moments(sigma.points.cloud, belief.mean, belief.covariance)
    add_scaled(1.0, belief.flow.noise, belief.covariance, n, n)
    clip(belief, belief.mean)


def correct(sigma: SigmaFilter) -> None:
    belief = sigma.belief
    # For a sensor that reads a state, the points would only give back the mean and the covariance.
    if _any_expression_read(belief):
        through_sensors(sigma.points)
        regress_sensors(sigma.points.cloud)
        decorrelate_sensors(sigma.points.cloud, 1.0)
    assimilate(belief)
    constrain(belief)


@inlined
def _any_expression_read(belief: Belief) -> bool:
    found = False
    for sensor in range(belief.system.sensors):
        found |= is_expression_read(belief, sensor)
    return found
