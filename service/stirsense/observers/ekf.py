"""The extended Kalman filter (Jazwinski, 1970), with the model's slopes along the path of the mean.

    predict   x = f(x);  P = Φ P Φᵀ + Q
    correct   S = H P Hᵀ + R;  K = P Hᵀ S⁻¹;  x += K (y - h(x));  P -= K S Kᵀ

Where a sensor's slopes H do not hold as far as the correction reaches, it is iterated.
"""

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.compiler import kernel
from stirsense.numerics.belief import (
    Belief,
    Observer,
    Sample,
    assimilate,
    clip,
    constrain,
    follow_from,
    linearise_sensors,
    new_belief,
    propagate_covariance,
)
from stirsense.numerics.iterated import assimilate_iterated, may_overshoot
from stirsense.numerics.linalg import copy


def new_ekf(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.states)
    return Observer(belief, belief, predict, correct)


def predict(belief: Belief) -> None:
    predict_linearised(belief)


def correct(belief: Belief) -> None:
    correct_linearised(belief)


@kernel
def predict_linearised(belief: Belief) -> None:
    follow_from(belief, belief.mean)
    copy(belief.flow.mean, belief.mean, 1, belief.size)
    clip(belief, belief.mean)
    propagate_covariance(belief)


@kernel
def correct_linearised(belief: Belief) -> None:
    linearise_sensors(belief, belief.mean)
    if not belief.system.all_direct and may_overshoot(belief):
        assimilate_iterated(belief)
    else:
        assimilate(belief)
    constrain(belief)
