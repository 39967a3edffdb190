"""Whether a soft sensor still agrees with a sensor's results, by Page's CUSUM test.

A result counts only by the band that it falls in, so no single slip can raise the alarm. With a threshold h,
a healthy sensor gives at least exp(h) results between false alarms, on average.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from stirsense.scoring.entries import Entry, score
from stirsense.scoring.scores import Z_95, Record

RECENT = 20  # results in the running figures
MEMORY = 200  # results that the test looks back on
_YEARS_BETWEEN_FALSE_ALARMS = 100
_YEAR = 365 * 86400.0
# A band's edge in sd, and its share of results while all is well and after. The first shares are twice to
# four times a normal distribution's: real results have slips among them, and a stated sd is never exact.
_BANDS = ((Z_95, 0.90, 0.2), (3.0, 0.09, 0.2), (math.inf, 0.01, 0.6))


class Agreement(NamedTuple):
    """The figures are those of the last RECENT results, and None without any."""

    count: int = 0  # type: ignore[assignment]
    rms: float | None = None
    bias: float | None = None
    coverage: float | None = None
    disagrees: bool = False


def agreement(scored: Sequence[Record]) -> Agreement:
    """Of one sensor's records, oldest first."""
    recent = score(scored[-RECENT:])
    return Agreement(recent.count, recent.rms, recent.bias, recent.coverage, _disagrees(scored[-MEMORY:]))


def _disagrees(scored: Sequence[Record]) -> bool:
    if len(scored) < 2:
        return False
    # An analyser gives more results in a year than a lab, so it needs more evidence.
    gap = median(later.time - earlier.time for earlier, later in pairwise(scored))
    threshold = math.log(_YEARS_BETWEEN_FALSE_ALARMS * _YEAR / min(max(gap, 1.0), 86400.0))
    evidence, disagrees = 0.0, False
    for record in scored:
        # Capped, so that it takes no longer to clear after a long fault than after a short one.
        evidence = min(max(evidence + _log_odds(record), 0.0), threshold)
        disagrees = evidence > threshold / 2 if disagrees else evidence == threshold
    return disagrees


def _log_odds(record: Record) -> float:
    _, before, after = next((band for band in _BANDS if abs(record.error) <= band[0] * record.sd), _BANDS[-1])
    return math.log(after / before)


def running(entries: Iterable[Entry]) -> Iterator[tuple[float | None, float | None]]:
    """The bias and the coverage as they stood after each entry."""
    errors: deque[float] = deque(maxlen=RECENT)
    covered: deque[bool] = deque(maxlen=RECENT)
    for entry in entries:
        if record := entry.record:
            errors.append(record.error)
            covered.append(record.is_covered)
        yield (sum(errors) / len(errors), sum(covered) / len(covered)) if errors else (None, None)
