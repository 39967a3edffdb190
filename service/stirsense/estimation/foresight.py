"""What an estimator expected of a sampled sensor's result, without the help of any result of that time."""

import math
from collections.abc import Mapping
from copy import deepcopy
from threading import Lock
from typing import NamedTuple

import numpy as np

from stirsense.estimation.bank import Bank
from stirsense.estimation.dead_time import due
from stirsense.estimation.estimate import Estimate, Floats, Value
from stirsense.estimation.estimator import Estimator
from stirsense.estimation.history import Stretch, merged
from stirsense.estimation.rewinding import place_in_window, replay
from stirsense.model.expression import evaluate, names_in
from stirsense.persistence.actions import Widening
from stirsense.persistence.packed import State
from stirsense.supervision.verdicts import READINGS, TIME, Cause


class Foreseen(NamedTuple):
    estimate: Estimate
    measured: dict[str, Value]
    """What each sampled sensor measures, in model units. One that cannot be computed is left out."""


class Foresight:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        model, samples = estimator._model, estimator._samples
        sampled = [name for name, each in estimator.config.sensors.items() if each.sampled]
        published = {each.tree: each.name for each in model.outputs}
        self._trees = {name: published.get(model.measured[name], model.measured[name]) for name in sampled}
        self._result_columns = [
            *samples.limits.keys(),
            *samples.limits.values(),
            *samples.confirmations.values(),
        ]
        self._input_columns = range(READINGS, READINGS + len(model.inputs))
        self._spare: Bank | None = None
        self._lock = Lock()

    def is_published(self, sensor: str) -> bool:
        """Whether what it measures is one of an estimate's values."""
        return self._trees[sensor] in self._estimator.layout.names

    def is_before_a_large_edit(self, time: float) -> bool:
        """Today's file may read that time's numbers in other units, so no expectation for it is sound."""
        with self._estimator._lock:
            history = self._estimator._history
            return any(
                rows == history.rows or history._row(rows)[TIME] > time + history.same_time
                for rows, actions in history.actions.items()
                if any(isinstance(each, Widening) and each.restarts and each.fresh for each in actions)
            )

    def snapshot(self) -> State:
        """Taken just before a step, it spares `at` a replay for that sample."""
        with self._estimator._lock:
            return self._estimator._bank.snapshot()

    def at(self, time: float, before: State | None, is_routine: bool) -> Foreseen:
        """Raises ReadingRefused for a time that the estimator cannot go back to.

        It takes a second bank, of some megabytes, which is kept only if the question `is_routine`.
        """
        estimator = self._estimator
        with estimator._lock:
            time, sample = place_in_window(estimator._history, time)
            if before is None or sample is None:
                blanks = {(time, column): math.nan for column in self._result_columns}
                before, stretches = estimator._history.until(time, estimator._history.late | blanks)
            else:
                steps = estimator._history.late_before(sample, self._input_columns)
                rows = merged(np.array([sample]), steps)
                rows[-1, self._result_columns] = math.nan
                stretches = [Stretch(rows, None, estimator._history.actions_before(sample))]
        with self._lock:
            bank, estimate = self._replayed(before, stretches, is_routine)
            sample_then = bank._step.sample
            inputs = dict(zip(estimator._model.inputs, sample_then.inputs.tolist(), strict=False))
            return self._measure(estimate, inputs, sample_then.run_time, self._correlations(bank))

    def ahead(self, time: float, readings: Mapping[str, object]) -> Estimate:
        """What `step` would publish for this next sample, were it without results. It changes nothing."""
        samples = self._estimator._samples
        sample = samples.one(time, readings)
        sample[0, self._result_columns] = math.nan
        switches = deepcopy(samples.service).follow(sample).switches.get(0, ())
        dead_times = samples.dead_times.copy()
        dead_times.follow(sample)
        rows, before = merged(sample, due(dead_times.hold_back(sample))), self.snapshot()
        with self._lock:
            return self._replayed(before, [Stretch(rows, None, switches)], is_routine=True)[1]

    def from_stored(self, estimate: Estimate) -> Foreseen:
        """A stored estimate has no correlations, which matters only to an expression that is no output."""
        return self._measure(estimate, estimate.readings, math.nan, np.eye(len(estimate.values)))

    def _replayed(self, before: State, stretches: list[Stretch], is_routine: bool) -> tuple[Bank, Estimate]:
        layout, bank = self._estimator.layout, self._spare or self._estimator._new_bank()
        self._spare, row = bank if is_routine else self._spare, np.empty((1, layout.width))
        replay(bank, before, stretches, row)
        return bank, Estimate(layout, row[0])

    def _correlations(self, bank: Bank) -> Floats:
        """Between the published values. No tree has an output beside another name, so theirs are left 0."""
        layout, system = self._estimator.layout, bank._step.system
        entries = [*range(system.own_states), *range(system.states, system.states + len(layout.parameters))]
        covariance = bank._step.posterior.covariance[np.ix_(entries, entries)]
        signs = np.where(system.log_sign[entries] < 0, -1.0, 1.0)
        correlations = np.eye(len(layout.names))
        with np.errstate(all="ignore"):
            sds = signs * np.sqrt(covariance.diagonal())
            ratios = covariance / np.outer(sds, sds)
        correlations[: len(entries), : len(entries)] = np.where(np.isfinite(ratios), ratios, 0.0)
        np.fill_diagonal(correlations, 1.0)
        return correlations

    def _measure(
        self, estimate: Estimate, inputs: dict[str, float], run_time: float, correlations: Floats
    ) -> Foreseen:
        if estimate.cause is Cause.NOT_RUNNING:
            return Foreseen(estimate, {})
        model, names = self._estimator._model, self._estimator.layout.names
        known = {name: inputs.get(name, math.nan) for name in model.inputs}
        known |= {each.name: each.value for each in model.constants}
        known |= zip(names, estimate.values.tolist(), strict=True)
        measured = {}
        for sensor, tree in self._trees.items():
            value, effects = evaluate(tree, known, run_time), np.zeros(len(names))
            for name in set(names_in(tree)).intersection(names):
                place = names.index(name)
                step = 1e-3 * estimate.sds.item(place)
                effects[place] = 1e3 * (evaluate(tree, known | {name: known[name] + step}, run_time) - value)
            if np.isfinite([value, *effects]).all():
                measured[sensor] = Value(value, math.sqrt(max(float(effects @ correlations @ effects), 0.0)))
        return Foreseen(estimate, measured)
