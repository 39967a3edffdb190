"""Marks an estimate down while the service cannot see whether a run starts or ends.

A file may give the batch id only now and then, so the estimator is slow to miss it. Live, it is a lost tag.
"""

from collections.abc import Collection

from stirsense.config.unit import RUN
from stirsense.estimation.estimate import Estimate, degrade
from stirsense.opcua.plant.sampling import Sample
from stirsense.supervision.verdicts import Cause

_ID = "the batch id"


class RunWatch:
    def __init__(self, has_id: bool, inputs: Collection[str]) -> None:
        """`inputs` are those that `active` depends on."""
        self.signals = {key: f"input {key}" for key in inputs} | ({RUN: _ID} if has_id else {})
        self._lost: list[str] = []
        self._batch: object = ""  # the last that was read

    def follow(self, sample: Sample, estimate: Estimate) -> None:
        lost = [name for key, name in self.signals.items() if key not in sample.readings]
        batch = sample.readings.get(RUN) if self.signals.get(RUN) == _ID else None
        self._batch = self._batch if batch is None else batch
        # Either signal can say by itself that nothing runs. While an id is held, only `active` can have.
        is_surely_idle = estimate.run is None and (batch == "" or (lost == [_ID] and self._batch != ""))
        self._lost = [] if is_surely_idle else lost

    def marked(self, estimate: Estimate) -> Estimate:
        if not self._lost:
            return estimate
        names = " and ".join(self._lost)
        if estimate.run is None:
            return degrade(
                estimate, Cause.NO_INPUT, f"without {names}, it is not known whether the unit runs"
            )
        return degrade(estimate, Cause.LOST_INPUT, f"without {names}, the end of this run would be missed")
