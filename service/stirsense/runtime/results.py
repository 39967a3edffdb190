"""Has the results that come by tag scored, on a thread and after their sample is published."""

import logging
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from stirsense.errors import ReadingRefused
from stirsense.estimation.estimate import Estimate
from stirsense.opcua.plant.sampling import Sample
from stirsense.persistence.packed import State
from stirsense.store.scores import ScoreBook

log = logging.getLogger(__name__)

_LONGEST_QUEUE = 100  # under overload, the estimate matters more than its score


class TagResults:
    def __init__(self, scores: ScoreBook, drawn_at: Callable[[str, float], float]) -> None:
        self.waiting: deque[tuple[float, dict[str, float | str], State | None]] = deque(maxlen=_LONGEST_QUEUE)
        self._scores, self._drawn_at = scores, drawn_at
        self._undelayed = {name for name, each in scores.sensors.items() if not each.delay}

    def before(self, sample: Sample) -> State | None:
        """Call it before the step, and give what it returns to `after`."""
        return None if self._undelayed.isdisjoint(sample.readings) else self._scores.foresight.snapshot()

    def after(self, sample: Sample, estimate: Estimate, before: State | None) -> None:
        sensors = self._scores.sensors
        if sensors.keys().isdisjoint(sample.readings):
            return
        by_time: dict[float, dict[str, float | str]] = {}
        # An estimate shows a result only with the sample that brought it, and none that is out of service.
        for name in sensors.keys() & estimate.readings.keys():
            if (value := sample.readings.get(name)) is not None:
                by_time.setdefault(self._drawn_at(name, sample.time), {})[name] = value
        by_time.pop(-math.inf, None)
        for time, values in by_time.items():
            self.waiting.append((time, values, None if time < sample.time else before))

    def score(self) -> None:
        """Those that wait now, so that one unit keeps no thread for ever."""
        for _ in range(len(self.waiting)):
            time, values, before = self.waiting.popleft()
            try:
                with suppress(ReadingRefused, OSError):  # out of range, or the store says why
                    self._scores.unsaved.extend(self._scores.assess(time, values, "tag", before))
            except Exception:
                log.exception("a result of %s could not be scored", ", ".join(values))
