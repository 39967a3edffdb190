"""Fits a stored snapshot to today's bank: one from an earlier release, or from before `screening` changed."""

import math
from collections.abc import Mapping

import numpy as np

from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition

Fields = dict[str, Floats]
"""Flat stretches of a snapshot, by dotted name."""

_RENAMED_IN_FORMAT_2 = {
    "bank.supervisor.selected": "bank.selection.selected",
    "bank.supervisor.scores": "bank.selection.scores",
    "bank.screen.anchored": "bank.readings.agreed",
    "bank.screen.set_aside": "bank.readings.left_out",
}
_BEST_FIRST = ("rival.declared.belief", "adaptive.belief", "adaptive", "mhe.belief", "ekf")


def split(numbers: Floats, sizes: Mapping[str, int]) -> Fields:
    return dict(zip(sizes, np.split(numbers, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def fill(fields: Fields, stored: Fields, model: ModelDefinition) -> None:
    """A field that was not stored keeps its starting value, and a new filter starts from the best one."""
    for name, field in fields.items():
        if name in stored and len(stored[name]) == len(field):
            field[:] = stored[name]
    counts = min(len(fields["bank.failures"]), len(stored["bank.failures"]))
    fields["bank.failures"][:counts] = stored["bank.failures"][:counts]
    best = next((name for name in _BEST_FIRST if f"{name}.mean" in stored), None)
    for name in _beliefs(fields):
        if best and f"{name}.mean" not in stored:
            (mean, covariance), (source, spread) = _belief(fields, name), _belief(stored, best)
            size = len(model.states) + (len(model.estimated) if best != "ekf" else 0)
            mean[:size], covariance[:size, :size] = source[:size], spread[:size, :size]


def from_format_1(stored: Fields, model: ModelDefinition) -> Fields:
    """Then, an input that could not change its sign was estimated as a logarithm."""
    stored = {_RENAMED_IN_FORMAT_2.get(name, name): field.copy() for name, field in stored.items()}
    for name in {"adaptive.belief", "mhe.belief"} & set(_beliefs(stored)):
        mean, covariance = _belief(stored, name)
        if name == "adaptive.belief":
            covariance += np.diag(stored["adaptive.changes.doubt"])
        for i, each in enumerate(model.estimated, len(model.states)):
            if each.is_input and each.value != 0 and (each.min >= 0 or each.max <= 0):
                mean[i] = math.copysign(math.exp(mean[i]), each.value)
                covariance[i] *= mean[i]
                covariance[:, i] *= mean[i]
                stored[f"{name}.restarted"][:] = 1
    return stored


def _beliefs(fields: Fields) -> list[str]:
    return [name.removesuffix(".covariance") for name in fields if name.endswith(".covariance")]


def _belief(fields: Fields, name: str) -> tuple[Floats, Floats]:
    mean = fields[f"{name}.mean"]
    return mean, fields[f"{name}.covariance"].reshape(len(mean), len(mean))
