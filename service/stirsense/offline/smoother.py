"""Smooths a recording of any length in bounded memory.

On the way forward, each block of samples goes to a temporary file with the bank's state before it. On the way
back, the bank runs each block again, this time keeping what the smoother needs.
So the length of a block does not change the result.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.estimation.rewinding import at_their_own_times
from stirsense.historian.stash import Stash
from stirsense.persistence.actions import Switch
from stirsense.smoothing.tapped_bank import TappedBank, rows_in_a_block
from stirsense.supervision.verdicts import SEQUENCE, TIME


class Smoother:
    """Call `add` for each chunk, then `go_back`, then `results`. It takes over a fresh estimator."""

    def __init__(self, estimator: Estimator, blocks: IO[bytes], results: IO[bytes]) -> None:
        self._estimator, self._bank = estimator, estimator._bank
        self._block_rows = rows_in_a_block(self._bank)
        self._blocks, self._results = Stash[Any](blocks), Stash[Any](results)
        self._delay = max((each.delay for each in estimator.config.sensors.values()), default=0.0)
        # Samples that a delayed result may still reach, each with its label in a last column.
        self._waiting = np.empty((0, estimator._samples.width + 1))
        self._switches: dict[float, list[Switch]] = {}  # by the time of the sample before which they act
        self._first = math.inf
        self.count = 0

    def add(self, times: Floats, readings: Mapping[str, ArrayLike], labels: Floats) -> None:
        """As `Estimator.run`. The `labels` come back with the results."""
        maker = self._estimator._samples
        rows = maker.many(times, readings)
        rows[:, SEQUENCE] = self.count + 1 + np.arange(len(rows))
        self.count, self._first = self.count + len(rows), times.min(initial=self._first)
        service = maker.service.follow(rows)
        self._switches |= {rows.item(place, TIME): each for place, each in service.switches.items()}
        delayed = maker.separate_results(rows, service)
        results = maker.dead_times.hold_back(rows)
        first = self._first - maker.same_time
        results += [each for batch in delayed.values() for each in batch if each[0] >= first]
        waiting = np.concatenate([self._waiting, np.column_stack([rows, labels])])
        self._waiting = at_their_own_times(waiting, results, maker.same_time)
        reach = times.max(initial=-math.inf) - self._delay - maker.same_time
        while len(self._waiting) > self._block_rows and self._waiting[self._block_rows, TIME] < reach:
            self._take_block()

    def go_back(self, advance: Callable[[int], None]) -> None:
        while len(self._waiting):
            self._take_block()
        bank = TappedBank(self._bank, self._estimator.layout, self._block_rows)
        for start, samples, labels in self._blocks.pop_all():
            # A delayed result that fell between two samples was given one of its own.
            own = np.isfinite(samples[:, SEQUENCE])
            estimates = bank.smooth(start, samples)[own]
            if len(estimates):
                _keep(self._results, (estimates, labels[own]))
            advance(len(estimates))

    def results(self) -> Iterator[tuple[Result, Floats]]:
        for estimates, labels in self._results.pop_all():
            yield Result(self._estimator.layout, estimates), labels

    def _take_block(self) -> None:
        """A sensor goes out of service, or comes back, only between two blocks."""
        times = self._waiting[: self._block_rows, TIME]
        self._bank.apply(self._switches.pop(times.item(0), ()))
        size = int(np.searchsorted(times, min(self._switches, default=math.inf)))
        block, self._waiting = np.split(self._waiting, [size])
        start, samples = self._bank.snapshot(), block[:, :-1].copy()
        _keep(self._blocks, (start, samples, block[:, -1]))
        self._bank.load(start)  # as on the way back: a particle filter then draws the same numbers
        self._bank.run(samples, np.empty((1, self._estimator.layout.width)))


def _keep(stash: Stash[Any], item: object) -> None:
    try:
        stash.append(item)
    except OSError as error:
        raise StirsenseError(
            f"--smooth cannot write its temporary files: {error.strerror}; set TMPDIR to a folder with room"
        ) from None


@contextmanager
def open_smoother(estimator: Estimator) -> Iterator[Smoother]:
    with tempfile.TemporaryFile() as blocks, tempfile.TemporaryFile() as results:
        try:
            yield Smoother(estimator, blocks, results)
        finally:
            for file in (blocks, results):
                with suppress(OSError):  # closing tries again to write what a full disk has refused
                    file.close()
