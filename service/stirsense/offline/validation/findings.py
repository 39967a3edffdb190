"""All that a report tells of one sampled sensor, gathered record by record in bounded memory."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

from stirsense.config.unit import SensorConfig
from stirsense.lab.influences import Influence
from stirsense.offline.validation.verdict import FEWEST, Verdict, judge
from stirsense.scoring.learnt import in_words, lag_in_words, learnt_fields
from stirsense.scoring.scores import Record, Score

MOST_POINTS = 2000
_WORST_KEPT = 50
_AT_ONCE = 0.05  # of the time between the last two samples: a result that follows so soon is a replicate
_FEW_REPLICATES = 0.1  # of the results
_HARDLY_A_STEP = 0.25  # of the sensor's sd; of independent results, one in seven differs so little
HEADINGS = (
    "results",
    "RMS error",
    "bias",
    "coverage",
    "good",
    "last result",
    "model alone",
    "model with bias",
)
INFLUENCE_HEADINGS = "tag", "effect", "lag", "the equations"


class Findings:
    def __init__(
        self, name: str, sensor: SensorConfig, uom: str | None, ignored: Collection[str] = ()
    ) -> None:
        """`ignored` are the inputs that no equation uses."""
        self.name, self.sensor, self.uom, self._ignored = name, sensor, uom, ignored
        self.influences: list[Influence] = []
        self.score = Score()
        self.by_run: defaultdict[str, Score] = defaultdict(Score)
        self.unscored: Counter[str] = Counter()
        self._without_replicates = Score()
        self._drawn_at, self._interval = math.nan, 0.0  # of the last result that was no replicate
        self._last_value = math.nan
        self._small_steps = self._limits = 0
        self._spaced: list[Record] = []
        self._stride = 1
        self._worst: list[tuple[float, int, Record]] = []

    def add(self, record: Record) -> None:
        place = self.score.count
        self.score.add(record)
        self._note_repetition(record)
        if record.run is not None:
            self.by_run[record.run].add(record)
        if place % self._stride == 0:
            self._spaced.append(record)
            if len(self._spaced) > MOST_POINTS:
                self._spaced, self._stride = self._spaced[::2], 2 * self._stride
        keep = heapq.heappush if len(self._worst) < _WORST_KEPT else heapq.heappushpop
        keep(self._worst, (abs(record.error), place, record))

    @property
    def points(self) -> list[Record]:
        """To plot: all of them, or else evenly spaced ones and the worst."""
        return self._spaced + [record for _, place, record in self._worst if place % self._stride]

    @property
    def worst(self) -> list[Record]:
        return [record for _, _, record in sorted(self._worst, reverse=True)]

    @property
    def verdict(self) -> Verdict:
        count, replicates = self.score.count, self.score.count - self._without_replicates.count
        # The estimate has just been told a replicate's value, but a filtered bias takes only part of it.
        has_many = replicates > _FEW_REPLICATES * count
        verdict = judge(self._without_replicates if has_many else self.score, self.sensor.sd, self.uom)
        if has_many:
            verdict.details.append(
                f"This verdict leaves out {replicates:,} results that came right after another, as "
                "replicates of one sample do. The table includes them, which flatters its figures."
            )
        if self._limits:
            verdict.details.append(
                f"Results that gave only a limit: {self._limits:,}. Any value within it counts as right."
            )
        if count >= FEWEST and 2 * self._small_steps > count:
            verdict.details.append(
                "Most results differ from the one before by far less than the sensor's sd. If the export "
                "interpolates them or repeats them, these figures mean little: export each result once."
            )
        if self.unscored:
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.unscored.items())
            verdict.details.append(f"Not scored: {reasons}.")
        return verdict

    @property
    def learnt(self) -> str:
        return in_words(self.name, self.influences, self._ignored)

    @property
    def influence_rows(self) -> list[tuple[str, ...]]:
        """Under INFLUENCE_HEADINGS."""
        return [
            (
                each.name,
                f"{each.effect:+.2g} {self.uom or ''}".rstrip(),
                lag_in_words(each),
                "ignore it" if each.name in self._ignored else "miss part of it",
            )
            for each in self.influences
        ]

    def as_dict(self) -> dict[str, Any]:
        return self.score.as_dict() | learnt_fields(self.name, self.influences, self._ignored)

    def _note_repetition(self, record: Record) -> None:
        interval = record.time - self._drawn_at
        if not interval < _AT_ONCE * self._interval:
            self._without_replicates.add(record)
            self._drawn_at, self._interval = record.time, interval
        if record.result.side:
            self._limits += 1
        else:
            self._small_steps += abs(record.result.value - self._last_value) < _HARDLY_A_STEP * self.sensor.sd
            self._last_value = record.result.value


def figures(score: Score) -> list[str]:
    """Under HEADINGS."""

    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    return [
        f"{score.count:,}",
        shown(score.rms, ".3g"),
        shown(score.bias, "+.2g"),
        *(shown(each, ".1%") for each in (score.coverage, score.good)),
        *(shown(each, ".3g") for each in score.baselines.values()),
    ]
