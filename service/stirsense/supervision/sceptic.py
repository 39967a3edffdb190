"""A Kalman filter that does not believe a leap, kept for a while in case the leap proves false."""

import math

from stirsense.model.system import System
from stirsense.native.compiler import kernel
from stirsense.native.struct import Floats, zeros
from stirsense.numerics.belief import (
    Belief,
    Sample,
    expected_reading,
    expected_variance,
    linearise_sensors,
    new_belief,
)
from stirsense.observers.ekf import correct_linearised, predict_linearised
from stirsense.supervision.screen import GATE


def new_sceptic(system: System, sample: Sample) -> Belief:
    return new_belief(system, Sample(inputs=sample.inputs, readings=zeros(system.sensors)), system.size)


@kernel
def predict_sceptic(sceptic: Belief, span: float) -> None:
    sceptic.sample.span = span
    predict_linearised(sceptic)


@kernel
def expects(sceptic: Belief, sensor: int, reading: float) -> bool:
    linearise_sensors(sceptic, sceptic.mean)
    variance = expected_variance(sceptic, sceptic.covariance, sensor) + sceptic.error_variances[sensor]
    return (reading - expected_reading(sceptic, sensor)) ** 2 < GATE**2 * variance


@kernel
def correct_sceptic(sceptic: Belief, readings: Floats, leaper: int, leaps: Floats) -> bool:
    """Without the sensors that leapt. False if one of the others bears the leap out."""
    borne_out = False
    for sensor in range(sceptic.system.sensors):
        expected = sensor != leaper and expects(sceptic, sensor, readings[sensor])
        sceptic.sample.readings[sensor] = readings[sensor] if expected else math.nan
        borne_out |= not expected and leaps[sensor] == 0.0 and not math.isnan(readings[sensor])
    correct_linearised(sceptic)
    return not borne_out
