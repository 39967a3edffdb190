"""All that a report tells of one sampled sensor, gathered record by record in bounded memory."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from stirsense.config.unit import SensorConfig
from stirsense.lab.influences import Influence
from stirsense.offline.validation.replaying import Span
from stirsense.offline.validation.verdict import FEWEST, Verdict, judge
from stirsense.scoring.learnt import in_words, lag_in_words, learnt_fields
from stirsense.scoring.scores import BASELINES, Record, Score
from stirsense.wording import counted, listed, rounded

MOST_POINTS = 2000
_WORST_KEPT = _SLIPS_KEPT = 50
_SLIPS_NAMED = 8
_REPLICATE_GAP = 0.05  # of the time between the last two samples: a result that soon after is a replicate
_FEW_REPLICATES = 0.1  # of the results
_SMALL_STEP = 0.25  # of the sensor's sd; of independent results, one in seven differs so little
HEADINGS = "results", "RMS error", "bias", "coverage", "good"
_TITLES = dict(zip(BASELINES, ("last result", "model alone", "model with bias", "regression"), strict=True))
INFLUENCE_HEADINGS = "tag", "effect", "lag", "the equations"

Rows = list[tuple[str, ...]]
"""A table, with its headings first."""


class Findings:
    def __init__(
        self,
        name: str,
        sensor: SensorConfig,
        uom: str | None,
        ignored: Collection[str] | None = (),
        shown: Callable[[float], str] = str,
    ) -> None:
        """`ignored` are the inputs that no equation uses, or None without equations."""
        self.name, self.sensor, self.uom, self._ignored, self._shown = name, sensor, uom, ignored, shown
        self.influences: list[Influence] = []
        self.score, self.without_slips = Score(), Score()
        self.slips: list[Record] = []
        self.given, self.scored = Span(), Span()
        self.merged = 0
        self.remarks: list[str] = []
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
        self.scored.add(record.time)
        if not record.is_slip:
            baselines = record.baselines_without_slips
            clean = record if baselines is None else record._replace(baselines=baselines)
            self.without_slips.add(clean)
            self._note_repetition(clean)
        elif len(self.slips) < _SLIPS_KEPT:
            self.slips.append(record)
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
        count = self.without_slips.count
        replicates = count - self._without_replicates.count
        # The estimate has just been told a replicate's value, but a filtered bias takes only part of it.
        has_many = replicates > _FEW_REPLICATES * count
        verdict = judge(
            self._without_replicates if has_many else self.without_slips, self.sensor.sd, self.uom
        )
        if self.slips:
            named = [f"{each.result.value:.5g} at {self._shown(each.time)}" for each in self.slips]
            verdict.details.append(
                f"This verdict leaves out {counted(self.score.count - count, 'likely slip')}, far from the "
                f"results before and after: {listed(named, most=_SLIPS_NAMED)}. The tables give the figures "
                "with and without them."
            )
        if self.merged:
            verdict.details.append(
                f"Entries that equal the one before were merged with it, as one result that is held: "
                f"{self.merged:,}. If each is a result of its own, give the sensor `held = false`."
            )
        verdict.details.extend(self.remarks)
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
    def influence_rows(self) -> Rows:
        """Under INFLUENCE_HEADINGS, without the last for a unit that has no equations."""
        ignored = self._ignored
        return [
            (
                each.name,
                f"{rounded(each.effect, 2, '+')} {self.uom or ''}".rstrip(),
                lag_in_words(each),
                *([] if ignored is None else ["ignore it" if each.name in ignored else "miss part of it"]),
            )
            for each in self.influences
        ]

    def as_dict(self) -> dict[str, Any]:
        return self.score.as_dict() | {
            "merged": self.merged,
            "slips": [{"time": self._shown(each.time), "value": each.result.value} for each in self.slips],
            "without_slips": self.without_slips.as_dict(),
            **learnt_fields(self.name, self.influences, self._ignored),
        }

    def _note_repetition(self, record: Record) -> None:
        interval = record.time - self._drawn_at
        if not interval < _REPLICATE_GAP * self._interval:
            self._without_replicates.add(record)
            self._drawn_at, self._interval = record.time, interval
        if record.result.side:
            self._limits += 1
        else:
            self._small_steps += abs(record.result.value - self._last_value) < _SMALL_STEP * self.sensor.sd
            self._last_value = record.result.value


def scores_of(sensors: Collection[Findings]) -> dict[str, Score]:
    """By the title of each one's row."""
    scores = {}
    for each in sensors:
        scores[each.name] = each.score
        if each.slips:
            scores[f"{each.name}, without slips"] = each.without_slips
    return scores


def figures(scores: Mapping[str, Score]) -> Rows:
    return [("", *HEADINGS)] + [
        (
            title,
            f"{score.count:,}",
            _shown(score.rms, ".3g"),
            _shown(score.bias, "+.2g"),
            *(_shown(each, ".1%") for each in (score.coverage, score.good)),
        )
        for title, score in scores.items()
    ]


def comparison(scores: Mapping[str, Score]) -> Rows:
    """RMS errors on the results that all could predict. A baseline that the unit lacks has no column."""
    names = [name for name in BASELINES if any(each.baselines[name] is not None for each in scores.values())]
    return [("", "compared", "stirsense", *(_TITLES[name] for name in names))] + [
        (
            title,
            f"{score.compared_count:,}",
            *(_shown(each, ".3g") for each in (score.compared_rms, *map(score.baselines.get, names))),
        )
        for title, score in scores.items()
    ]


def influences(sensors: Collection[Findings]) -> Rows:
    rows = [(each.name, *row) for each in sensors for row in each.influence_rows]
    return [("", *INFLUENCE_HEADINGS)[: len(rows[0])], *rows] if rows else []


def spans(sensors: Collection[Findings], shown: Callable[[float], str]) -> Rows:
    rows: Rows = [("", "results", "first drawn", "last drawn")]
    for each in sensors:
        for title, span in (("taught on", each.given), ("scored on", each.scored)):
            ends = (shown(span.first), shown(span.last)) if span.count else ("-", "-")
            rows.append((f"{each.name}, {title}", f"{span.count:,}", *ends))
    return rows


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
