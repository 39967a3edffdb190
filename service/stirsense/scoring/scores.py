"""Figures from records of a result and what was foreseen of it. Memory does not grow with their number."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from stirsense.config.unit import SensorConfig

Z_95 = 1.959964
BASELINES = ("last_result", "model_alone", "model_with_bias", "regression")


class LabResult(NamedTuple):
    """In model units."""

    value: float
    side: float = 0.0
    """1 if the truth is only known to be below `value`, and -1 if above, as with a negative `scale`."""

    @classmethod
    def from_raw(cls, sensor: SensorConfig, raw: float, is_limit: bool) -> "LabResult":
        return cls(raw * sensor.scale + sensor.offset, math.copysign(is_limit, sensor.scale))

    def error_of(self, guess: float) -> float:
        """A guess within a limit has none."""
        error = guess - self.value
        return 0.0 if self.side * error < 0 else error


class Record(NamedTuple):
    """One result, and what was foreseen for its sampling time without it."""

    sensor: str
    time: float
    run: str | None
    result: LabResult
    estimate: float
    sd: float
    """Of the estimate and the lab together."""
    is_good: bool
    baselines: Mapping[str, float]
    """By the names in BASELINES. Any may be missing. Without any, the record is in no comparison."""
    is_slip: bool = False
    baselines_without_slips: Mapping[str, float] | None = None
    """Had they been given no slip. None: the same."""

    @property
    def error(self) -> float:
        return self.result.error_of(self.estimate)

    @property
    def is_covered(self) -> bool:
        return abs(self.error) <= Z_95 * self.sd


def sd_together(sensor: SensorConfig, estimate: float, sd: float) -> float:
    return math.hypot(sd, sensor.sd, sensor.relative_sd * estimate)


class PairedTest:
    """A baseline's errors, and by how much each exceeds the estimate's in size."""

    def __init__(self) -> None:
        self.count = 0
        self.squares = 0.0
        self._gains = self._gain_squares = self._gain_products = self._last_gain = 0.0

    def add(self, error: float, own_error: float, most: float) -> None:
        # Without a limit, a slip or a start-up would scatter the gains so widely as to hide any lead.
        gain = min(max(abs(error) - abs(own_error), -most), most)
        self.count += 1
        self.squares += error * error
        self._gains += gain
        self._gain_squares += gain * gain
        self._gain_products += gain * self._last_gain
        self._last_gain = gain

    @property
    def chance_of_lead(self) -> float:
        """By a paired t-test."""
        from scipy.special import stdtr  # the service has no use for it

        mean = self._gains / self.count
        variance = self._gain_squares / self.count - mean * mean
        if not 0 < variance < math.inf:
            return 0.5 + 0.5 * math.copysign(variance <= 0 and mean != 0, mean)
        # Neighbouring results err alike, so they count as fewer. A short series shows too little of that.
        autocorrelation = (self._gain_products / self.count - mean * mean) / variance
        autocorrelation = min(max(autocorrelation + (1 + 3 * autocorrelation) / self.count, 0.0), 1.0)
        independent = max((self.count - 1) * (1 - autocorrelation) / (1 + autocorrelation), 1.0)
        return float(stdtr(self.count - 1, mean * math.sqrt(independent / variance)))


class Score:
    """Of one sensor's records, given in order of time. Without any, each figure is None."""

    def __init__(self) -> None:
        self.count = self.covered_count = self.good_count = 0
        self.good_misses = 0
        """Results outside the interval of an estimate that was marked good."""
        self.largest_error = 0.0
        self.compared_count = 0
        """Of the results that the baselines could predict too."""
        self._errors = self._squares = self._compared_squares = 0.0
        self._paired_tests = {name: PairedTest() for name in BASELINES}

    def add(self, record: Record) -> None:
        error = record.error
        self.count += 1
        self._errors += error
        self._squares += error * error
        self.largest_error = max(self.largest_error, abs(error))
        self.covered_count += record.is_covered
        self.good_count += record.is_good
        self.good_misses += record.is_good and not record.is_covered
        if record.baselines:
            self.compared_count += 1
            self._compared_squares += error * error
        for name, guess in record.baselines.items():
            if math.isfinite(guess):
                self._paired_tests[name].add(record.result.error_of(guess), error, Z_95 * record.sd)

    @property
    def rms(self) -> float | None:
        return _root_mean(self._squares, self.count)

    @property
    def compared_rms(self) -> float | None:
        """On the same results as the baselines'."""
        return _root_mean(self._compared_squares, self.compared_count)

    @property
    def bias(self) -> float | None:
        """The mean of estimate minus result."""
        return self._mean(self._errors)

    @property
    def coverage(self) -> float | None:
        return self._mean(self.covered_count)

    @property
    def good(self) -> float | None:
        return self._mean(self.good_count)

    @property
    def baselines(self) -> dict[str, float | None]:
        """The RMS of each. None unless it can be had for every result that is compared."""
        return {
            name: _root_mean(each.squares, each.count) if each.count == self.compared_count else None
            for name, each in self._paired_tests.items()
        }

    def chance_of_lead(self, baseline: str) -> float:
        """That the estimate's mean absolute error is truly below this baseline's."""
        return self._paired_tests[baseline].chance_of_lead

    def as_dict(self) -> dict[str, Any]:
        names = "count", "rms", "bias", "coverage", "good", "baselines"
        compared = {"count": self.compared_count, "rms": self.compared_rms}
        return {name: getattr(self, name) for name in names} | {"compared": compared}

    def _mean(self, total: float) -> float | None:
        return total / self.count if self.count and math.isfinite(total) else None


def _root_mean(total: float, count: int) -> float | None:
    return math.sqrt(total / count) if count and math.isfinite(total) else None
