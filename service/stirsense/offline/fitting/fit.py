"""Fits a unit to samples, and keeps only the changes that data which the fit did not see bear out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.model.definition import define_model
from stirsense.offline.fitting.findings import Finding, changes_of, findings_at, indistinct_groups
from stirsense.offline.fitting.judgement import PLAIN_CAUSES, Judgement, judge, supervised
from stirsense.offline.fitting.samples import Faults, Mask, Samples, plain
from stirsense.offline.fitting.search import Optimum, Pass, Search
from stirsense.offline.fitting.trials import Pairs, Trial, by_sensor, harms, is_gain, paired, try_unit
from stirsense.offline.fitting.undefined import undefined_readings
from stirsense.offline.fitting.unknowns import Key, Unknown, find_unknowns, with_values
from stirsense.scoring import scores
from stirsense.scoring.entries import score
from stirsense.supervision.verdicts import CAUSE, Cause, Explanation, Lapse

HELD_OUT = 0.25
LEAST_SAMPLES = 12
_LEAST_READINGS_FOR_SD = 8
_FAILED_SAMPLE, _MOST_FAILED = -1e6, 0.05
_MOST_JUDGEMENTS = 5
_LEAST_WEIGHT = 50  # samples, for which all continuous readings together count
_FEWEST_RUNS = round(1 / HELD_OUT)  # to show how far other runs may stray from the equations
_RAISED = 1.5  # times a state's `noise`: equations that need more do not hold as they were written
_NOISES = ("sensor", "state", "drift")
CHOICES = {"all": ("parameter", *_NOISES), "constants": ("parameter",), "noise levels": _NOISES}
"""What may be written, in the order in which it is tried."""


class Score(NamedTuple):
    """Mean log-likelihood of a sample that has readings."""

    fitted: float
    held_out: float


class Decision(NamedTuple):
    choice: str | None
    """Among CHOICES. None if the file keeps its numbers."""
    reason: str
    validation: dict[str, tuple[scores.Score, scores.Score]]
    """By sampled sensor: on the results held out, before and after. Without a choice, after all changes."""


class Fit(NamedTuple):
    findings: list[Finding]
    indistinct: list[list[str]]
    before: Score
    after: Score
    counts: tuple[int, int]
    converged: bool
    judgement: Judgement
    held_runs: list[str]
    """Those that were held out. Empty if the last stretch of one run was."""
    decision: Decision
    interrupted: bool

    @property
    def left_out(self) -> dict[tuple[str, str], int]:
        """Counts of readings, by key and cause."""
        return {label: int(where.sum()) for label, where in self.judgement.faults.items()}

    @property
    def changes(self) -> dict[Key, float]:
        return changes_of(self.findings, CHOICES.get(self.decision.choice or "", ()))


def fit_unit(
    name: str,
    unit: UnitConfig,
    samples: Samples,
    advance: Callable[[int], None],
    shown: Callable[[float], str] = str,
) -> Fit:
    """`advance` is told of each run through the samples. Ctrl-C during the search gives the best so far."""
    return _Fitting(name, unit, samples, advance, shown).fit()


@dataclass
class _Fitting:
    _name: str
    _unit: UnitConfig
    _samples: Samples
    _advance: Callable[[int], None]
    _shown: Callable[[float], str]

    def __post_init__(self) -> None:
        unit, samples = self._unit, self._samples
        self._unscreened, self._undefined = plain(unit, samples.below), Faults()
        first = self._first_run()
        present = _readings_taken(first, unit)
        places = np.flatnonzero(present.any(axis=1))
        if len(places) < LEAST_SAMPLES:
            raise StirsenseError(
                f"only {len(places)} samples have a usable sensor reading, and a fit needs {LEAST_SAMPLES}; "
                "give more data, and check each `range`, `scale` and `offset`"
                + (", and that `run` says that the unit is running" if unit.run else "")
            )
        self._has_few_runs = bool(unit.run) and len(set(_run_counts(first)[places])) < _FEWEST_RUNS
        self._early, _ = _boundary(places, first, HELD_OUT)
        self._split, self._held_runs = _boundary(places, first, 1 - HELD_OUT)
        counts = zip(unit.sensors, present[: self._split].sum(axis=0), strict=True)
        self._unknowns = find_unknowns(
            unit, [key for key, count in counts if count >= _LEAST_READINGS_FOR_SD]
        )
        if not self._unknowns:
            raise StirsenseError("there is nothing to fit; give a parameter an `sd`, or a state some `noise`")
        self._rows, self._is_read = np.arange(len(present)), present.any(axis=1)
        self._weights = _sample_weights(present, unit)
        self._duration = (samples.times[-1] - samples.times[0]) / define_model(unit).seconds_per_time_unit

    def fit(self) -> Fit:
        is_fitted, interrupted = self._rows < self._split, False
        self._search = self._new_search(is_fitted)
        try:
            optimum = self._optimise(is_fitted)
            findings = self._findings(optimum, self._search)
        except KeyboardInterrupt:
            optimum, interrupted = self._search.best, True
            findings = self._findings(optimum, None)
        samples = self._judgement.applied(self._samples)
        last = self._run({each.unknown.key: each.value for each in findings}, samples)
        if (failed := last._rows[: self._split, CAUSE] == Cause.DIVERGED).mean() > _MOST_FAILED:
            raise StirsenseError(
                f"the model cannot be computed at {failed.mean():.0%} of the samples, first at "
                f"{self._shown(samples.times[failed.argmax()])}, whatever is fitted; check its equations, "
                "its `initial` values and the inputs' units with `stirsense replay --plot`"
            )
        used = _readings_taken(last, self._unit).any(axis=1)
        parts = used & is_fitted, used & ~is_fitted
        before, after = (
            Score(*(_log_likelihoods(each)[part].mean() for part in parts))
            for each in (self._run({}, samples), last)
        )
        is_likelier = after.held_out > before.held_out
        return Fit(
            findings,
            indistinct_groups(findings, optimum),
            before,
            after,
            (int(parts[0].sum()), int(parts[1].sum())),
            optimum.converged,
            self._judgement,
            self._held_runs,
            Decision("all", "", {}) if interrupted else self._decide(findings, optimum, is_likelier),
            interrupted,
        )

    def _findings(self, optimum: Optimum, search: Search | None) -> list[Finding]:
        """A few runs may happen to be alike, so they lower no noise level."""
        return [
            each._replace(value=each.unknown.guess, determined=False, at_limit=False)
            if self._has_few_runs and each.unknown.kind in _NOISES and each.value < each.unknown.guess
            else each
            for each in findings_at(self._unknowns, optimum, search, self._duration)
        ]

    def _estimator(self, unit: UnitConfig, values: dict[Key, float]) -> Estimator:
        """For one more pass through the data."""
        self._advance(1)
        return Estimator(self._name, with_values(unit, values))

    def _run(self, values: dict[Key, float], over: Samples) -> Result:
        return over.given_to(self._estimator(self._unscreened, values))

    def _first_run(self) -> Result:
        self._judge({})
        usable = self._samples.without(
            {k: v for k, v in self._judgement.faults.items() if k[1] in PLAIN_CAUSES}
        )
        first = self._run({}, usable)
        self._undefined = undefined_readings(self._unit, usable, first)
        for (key, _), where in self._undefined.items():
            if where.mean() > _MOST_FAILED:
                value, time = usable.readings[key][where.argmax()], self._shown(usable.times[where.argmax()])
                raise StirsenseError(
                    f"the model cannot be computed with input {key} at {where.mean():.0%} of the samples, "
                    f"first at {time}, where it reads {value:g}; give it a `range`, or guard its term"
                )
        if not self._undefined:
            return first
        self._judge({})
        return self._run({}, usable.without(self._undefined))

    def _judge(self, values: dict[Key, float]) -> None:
        found = judge(self._name, with_values(self._unit, values), self._samples.without(self._undefined))
        self._judgement = found._replace(faults=self._undefined | found.faults)

    def _values_at(self, point: Floats) -> dict[Key, float]:
        return {each.key: each.value(at) for each, at in zip(self._unknowns, point, strict=True)}

    def _new_search(self, rows: Mask) -> Search:
        """For the likelihood of these rows. The filter goes through all that come before them too."""
        count = np.flatnonzero(rows)[-1] + 1
        samples = self._judgement.applied(self._samples).first(count)

        def prepare(point: Floats) -> Pass:
            estimator = self._estimator(self._unscreened, self._values_at(point))
            return lambda: _log_likelihoods(samples.given_to(estimator))[rows[:count]]

        lower, upper = np.array([each.limits for each in self._unknowns]).T
        return Search(prepare, lower, upper, self._weights[rows])

    def _optimise(self, rows: Mask) -> Optimum:
        start = self._search.along(np.zeros(len(self._unknowns)), _coarse_steps(self._unknowns))
        optimum = self._search.maximise(start)
        for _ in range(_MOST_JUDGEMENTS - 1):
            # A noise level that was guessed too low, or too high, has had the wrong readings left out.
            earlier, values = self._judgement.applied(self._samples), self._values_at(optimum.point)
            self._judge(values)
            now = self._judgement.applied(self._samples).readings
            is_new = not all(
                np.array_equal(now[k][rows], v[rows], equal_nan=True) for k, v in earlier.readings.items()
            )
            if self._weights.min() < 1 and self._equations_hold(values, rows):
                self._weights, is_new = np.ones(len(rows)), True  # no need to down-weight any
            if not is_new:
                break
            former, self._search = self._search, self._new_search(rows)
            self._search.best = former.best
            start, optimum = optimum.point, self._search.maximise(optimum.point)
            if (np.abs(optimum.point - start) < optimum.standard_errors).all():
                break
        return optimum

    def _equations_hold(self, values: dict[Key, float], rows: Mask) -> bool:
        """As the model hypotheses judge them, and without more `noise` than they were said to need."""
        states = (each for each in self._unknowns if each.kind == "state")
        if any(values.get(each.key, 0.0) > _RAISED * each.guess for each in states):
            return False
        result = self._samples.given_to(self._estimator(supervised(self._unit), values))
        weights = result._rows[rows & self._is_read, result._layout.spans["explanations"]]
        return bool(weights[:, Explanation.EQUATIONS_HOLD].mean() > 0.5)

    def _try(self, changes: dict[Key, float], compares: bool = False) -> Trial:
        self._advance(1)
        return try_unit(self._name, with_values(self._unit, changes), self._samples, compares)

    def _decide(self, findings: list[Finding], optimum: Optimum, is_likelier: bool) -> Decision:
        """By cross-validation: the end is held out, and then, in a second fit, the beginning."""
        sampled = [self._samples.readings[key] for key, each in self._unit.sensors.items() if each.sampled]
        if not changes_of(findings, CHOICES["all"]):
            return Decision(None, "the data give no reason to change them", {})
        if np.isnan(sampled).all() or not (before := self._try({}, compares=True)):
            reason = f"the readings held out are {'' if is_likelier else 'not '}predicted better"
            return Decision("all" if is_likelier else None, reason, {})
        early, split = self._samples.times[[self._early, self._split]]

        @cache
        def without_the_beginning() -> list[Finding]:
            search = self._new_search(self._rows >= self._early)
            return self._findings(search.maximise(optimum.point), search)

        refusals, tried = [], [dict[Key, float]()]
        for choice, kinds in CHOICES.items():
            if (changes := changes_of(findings, kinds)) in tried:
                continue
            tried.append(changes)
            after = self._try(changes)
            held, seen = paired(before, after, split), paired(before, after, end=split)
            harm = next(harms({"on the data held out": held, "on the data that it saw": seen}), None)
            if not harm:
                first = paired(before, self._try(changes_of(without_the_beginning(), kinds)), end=early)
                harm = next(harms({"with the beginning held out instead": first}), None)
            if not harm and is_gain([first, held]):
                return Decision(choice, "the results held out are predicted better", _scores(held))
            if not harm and is_likelier and self._equations_hold(changes, self._rows >= self._split):
                return Decision(choice, "with them, the equations hold on the data held out", _scores(held))
            refusals.append(
                Decision(None, harm or "the results held out show no gain beyond chance", _scores(held))
            )
        return refusals[0]


def _scores(pairs: Pairs) -> dict[str, tuple[scores.Score, scores.Score]]:
    return {
        name: (score(old for old, _ in own), score(new for _, new in own))
        for name, own in by_sensor(pairs).items()
    }


def _sample_weights(present: Mask, unit: UnitConfig) -> Floats:
    """Each sample's weight. Wrong equations may follow the continuous readings best, so where there are
    results, all those readings together count only as much as the results do."""
    has_result = present[:, [each.sampled for each in unit.sensors.values()]].any(axis=1)
    if not has_result.any():
        return np.ones(len(present))
    others = max(int((present.any(axis=1) & ~has_result).sum()), 1)
    return np.where(has_result, 1.0, min(max(int(has_result.sum()), _LEAST_WEIGHT) / others, 1.0))


def _run_counts(result: Result) -> Floats:
    return result._rows[:, result._layout.spans["run"].start] if result._layout.has_runs else 0 * result.times


def _boundary(places: NDArray[np.intp], result: Result, share: float) -> tuple[int, list[str]]:
    """The row after this share of the readings, or the nearest start of a run. Then the runs from there."""
    aim, counts = math.ceil(len(places) * share), _run_counts(result)
    firsts = np.flatnonzero(np.diff(counts[places])) + 1  # ids can recur
    if not (firsts := firsts[firsts >= LEAST_SAMPLES / 2]).size:
        return int(places[aim]), []
    held = places[firsts[firsts >= firsts[np.abs(firsts - aim).argmin()]]]
    return int(np.argmax(counts == counts[held[0]])), result.run[held].tolist()


def _log_likelihoods(result: Result) -> Floats:
    failed = (result._rows[:, CAUSE] == Cause.DIVERGED) | ~np.isfinite(result.log_likelihood)
    if lapse := result._layout.spans.get("lapse"):
        # Else values from which no run can start would score a perfect 0.
        failed |= result._rows[:, lapse.start] == Lapse.START_UNDEFINED
    scores = np.where(_is_estimated(result), result.log_likelihood, 0.0)
    return np.where(failed, _FAILED_SAMPLE, scores)


def _is_estimated(result: Result) -> Mask:
    return ~np.isin(result._rows[:, CAUSE], (Cause.NO_INPUT, Cause.NOT_RUNNING))


def _readings_taken(result: Result, unit: UnitConfig) -> Mask:
    """By sample and sensor."""
    readings = result._rows[:, result._layout.spans["readings"]]
    is_sensor = [each.name in unit.sensors for each in result._layout.channels]
    return np.isfinite(readings[:, is_sensor]) & _is_estimated(result)[:, None]


def _coarse_steps(unknowns: list[Unknown]) -> list[Floats]:
    """All noise levels together, since the likelihood is steepest there; then by kind; then one by one."""
    kinds = np.array([each.kind for each in unknowns])
    together = [kinds != "parameter", kinds == "sensor", kinds == "state"]
    alone = np.eye(len(unknowns))
    return [0.5 * each for each in (*together, *alone, *together) if each.any()]
