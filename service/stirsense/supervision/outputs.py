"""The user's outputs, from the full posterior."""

from stirsense.numerics.formulas import take_moments
from stirsense.supervision.state import Step


def measure_outputs(step: Step) -> None:
    take_moments(step.outputs, step.posterior)
