"""The extended Kalman filter."""

from stirsense.config.unit import TuningConfig
from stirsense.native.compiler import kernel
from stirsense.observers.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    carry_covariance,
    clip,
    constrain,
    follow_from,
    linearise_sensors,
    new_belief,
)
from stirsense.observers.curved import assimilate_curved, may_overshoot
from stirsense.observers.linalg import copy
from stirsense.observers.system import System


def new_ekf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.states)
    return Observer(belief, belief, predict, correct)


@kernel
def predict_linearised(belief: Belief) -> None:
    follow_from(belief, belief.mean)
    copy(belief.flow.mean, belief.mean, 1, belief.size)
    clip(belief, belief.mean)
    carry_covariance(belief)


@kernel
def correct_linearised(belief: Belief) -> None:
    linearise_sensors(belief, belief.mean)
    if not belief.system.all_direct and may_overshoot(belief):
        assimilate_curved(belief)
    else:
        assimilate(belief)
    constrain(belief)


def predict(belief: Belief) -> None:
    predict_linearised(belief)


def correct(belief: Belief) -> None:
    correct_linearised(belief)
