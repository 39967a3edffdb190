"""The adaptive observer: a Kalman filter that also estimates every constant that has an `sd`."""

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.native.struct import Saved, Struct
from stirsense.numerics.belief import Belief, Observer, Sample, new_belief
from stirsense.observers.ekf import correct_linearised, predict_linearised
from stirsense.supervision.changes import Changes, carry_changes, new_changes, weigh_changes


class Adaptive(Struct):
    belief: Saved[Belief]
    changes: Saved[Changes]


def new_adaptive(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.size)
    return Observer(Adaptive(belief=belief, changes=new_changes(belief)), belief, predict, correct)


def predict(adaptive: Adaptive) -> None:
    predict_linearised(adaptive.belief)
    carry_changes(adaptive.changes)


def correct(adaptive: Adaptive) -> None:
    correct_linearised(adaptive.belief)
    weigh_changes(adaptive.changes)
