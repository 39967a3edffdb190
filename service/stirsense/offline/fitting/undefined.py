"""Finds the readings of inputs at which the equations cannot be computed, such as a 0 under a log."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Result
from stirsense.model.definition import define_model
from stirsense.model.expression import Node, Operation, evaluate, names_in
from stirsense.offline.fitting.samples import Faults, Samples
from stirsense.supervision.verdicts import CAUSE, Cause

CAUSE_NAME = "uncomputable"


def undefined_readings(unit: UnitConfig, samples: Samples, result: Result) -> Faults:
    """An input is to blame if its usual value would have done. `result` shows where the filter failed."""
    model, failed = define_model(unit), result._rows[:, CAUSE] == Cause.DIVERGED
    inputs = {
        key: samples.readings[key] * unit.inputs[key].scale + unit.inputs[key].offset for key in model.inputs
    }
    if any(np.isnan(each).all() for each in inputs.values()):
        return {}
    # The median may itself be the trouble, as for a feed that is mostly shut.
    usual = {key: np.nanpercentile(each, [50, 0, 100]).tolist() for key, each in inputs.items()}
    start = model.started_at({key: each[0] for key, each in usual.items()})
    fixed = {each.name: each.value for each in (*start.states, *start.constants)}
    trees = (*model.rates, *model.sensors.values())

    def read_at(row: int, keys: Iterable[str]) -> dict[str, float]:
        return {key: usual[key][0] if math.isnan(value := inputs[key].item(row)) else value for key in keys}

    suspect = failed | np.append(failed[1:], False)  # inputs act on the next row
    # The filter does not fail at the log of 0: it goes on from that of a tiny number.
    for argument in {each for tree in trees for each in _under_logs(tree)}:
        names = set(names_in(argument))
        if (keys := names & inputs.keys()) and not names & {each.name for each in model.own_states}:
            suspect |= [
                evaluate(argument, fixed | read_at(row, keys), 1.0) <= 0 for row in range(len(failed))
            ]
    trees = tuple(map(_with_infinite_logs, trees))

    def is_defined(values: dict[str, float]) -> bool:
        return all(math.isfinite(evaluate(tree, fixed | values, 1.0)) for tree in trees)

    faults: Faults = {}
    for row in np.flatnonzero(suspect).tolist():
        if not is_defined(now := read_at(row, inputs)):
            for key in (key for key in now if any(is_defined(now | {key: each}) for each in usual[key])):
                faults.setdefault((key, CAUSE_NAME), np.zeros(len(failed), bool))[row] = True
    return faults


def _under_logs(node: Node) -> Iterator[Node]:
    if isinstance(node, Operation):
        yield from node.operands if node.name == "log" else ()
        for each in node.operands:
            yield from _under_logs(each)


def _with_infinite_logs(node: Node) -> Node:
    """So that a term which is guarded, as in max(log(u), -5), has its value at 0."""
    if not isinstance(node, Operation):
        return node
    same = Operation(node.name, tuple(map(_with_infinite_logs, node.operands)))
    is_positive = Operation("less", (0.0, *same.operands))
    return Operation("where", (is_positive, same, -math.inf)) if node.name == "log" else same
