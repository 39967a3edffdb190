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
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Struct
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
from stirsense.numerics.linalg import add_scaled, is_semidefinite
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
    belief: Belief = saved()
    points: SigmaPoints
    has_negative_weights: int
    fallback: SigmaPoints  # without any: for a step in which they give an impossible covariance


def new_ukf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.states)
    return new_sigma_filter(belief, _unscented_points(belief))


def new_sigma_filter(belief: Belief, points: SigmaPoints) -> Observer:
    negative = bool(min(points.inner.weights.min(), points.outer_weights.min()) < 0.0)
    fallback = _unscented_points(belief) if negative else points
    sigma = SigmaFilter(belief=belief, points=points, has_negative_weights=negative, fallback=fallback)
    return Observer(sigma, belief, predict, correct)


def _unscented_points(belief: Belief) -> SigmaPoints:
    return new_sigma_points(belief, unscented_rule(belief.size), centre_weight=_BETA)


def unscented_rule(n: int) -> Rule:
    """α = 1 and κ = 0, so the centre counts only in the covariance, with β."""
    return math.sqrt(n) * np.hstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)


def predict(sigma: SigmaFilter) -> None:
    belief, cloud = sigma.belief, sigma.points.cloud
    _carry(sigma.points)
    if (
        sigma.has_negative_weights
        and not belief.failed
        and not is_semidefinite(cloud.moments, belief.scratch, belief.size)
    ):
        # The same weights made the mean, so that is replaced too.
        cloud = sigma.fallback.cloud
        _carry(sigma.fallback)
    copy_state_moments(cloud, belief.mean, belief.covariance)
    clip(belief, belief.mean)


def correct(sigma: SigmaFilter) -> None:
    belief = sigma.belief
    # For a sensor that reads a state, the points would only give back the mean and the covariance.
    if _any_expression_read(belief) and not _fit_lines(sigma.points) and sigma.has_negative_weights:
        _fit_lines(sigma.fallback)
    assimilate(belief)
    constrain(belief)


@kernel
def _carry(points: SigmaPoints) -> None:
    """Leaves the prediction in the cloud, process noise included."""
    cloud, belief = points.cloud, points.cloud.belief
    through_model(points)
    add_scaled(1.0, belief.flow.noise, cloud.moments, belief.size, belief.size)


@kernel
def _fit_lines(points: SigmaPoints) -> bool:
    """False if their errors have an impossible covariance."""
    through_sensors(points)
    regress_sensors(points.cloud)
    return decorrelate_sensors(points.cloud, 1.0)


@inlined
def _any_expression_read(belief: Belief) -> bool:
    found = False
    for sensor in range(belief.system.sensors):
        found |= is_expression_read(belief, sensor)
    return found
