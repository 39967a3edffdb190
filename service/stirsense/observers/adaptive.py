"""The adaptive observer: an extended Kalman filter that also estimates every constant that has an `sd`."""

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.numerics.belief import Observer, Sample, new_belief
from stirsense.observers.ekf import correct, predict


def new_adaptive(system: System, sample: Sample, tuning: TuningConfig, seed: int) -> Observer:
    belief = new_belief(system, sample, system.size)
    return Observer(belief, belief, predict, correct)
