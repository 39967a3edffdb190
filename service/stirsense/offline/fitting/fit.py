"""Fits a unit to samples, and scores it on the part that the fit did not see."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.model.definition import define_model
from stirsense.offline.fitting.judgement import PLAIN_CAUSES, Judgement, judge, supervised
from stirsense.offline.fitting.samples import Mask, Samples, plain
from stirsense.offline.fitting.search import Optimum, Pass, Search
from stirsense.offline.fitting.unknowns import Key, Unknown, find_unknowns, with_values
from stirsense.offline.validation.replaying import score_unit
from stirsense.scoring import scores
from stirsense.supervision.verdicts import CAUSE, Cause, Lapse

HELD_OUT = 0.25
LEAST_SAMPLES = 12
_LEAST_READINGS_FOR_SD = 8
_FAILED_SAMPLE = -1e6
_MOST_JUDGEMENTS = 5
_INDISTINCT = 0.02  # for a pair, a correlation of 0.98


class Finding(NamedTuple):
    unknown: Unknown
    value: float
    error: float
    """One standard error, whatever the other unknowns are."""
    determined: bool
    at_limit: bool
    wander: float = 0.0
    """How far its fitted `drift` takes it in the time of the data."""

    @property
    def online_sd(self) -> float:
        """Wider than the error, since the plant will not stay as it was recorded; no wider than before."""
        before = self.unknown.guess_sd
        if self.unknown.per_run:  # it says how much runs differ, however well their mean is known
            return before
        return (
            _rounded(min(before, max(3 * self.error, self.wander, before / 5)), 2)
            if self.determined
            else before
        )


class Score(NamedTuple):
    """Mean log-likelihood of a sample that has readings."""

    fitted: float
    held_out: float


class Fit(NamedTuple):
    findings: list[Finding]
    indistinct: list[list[str]]
    """Groups of parameters in which a change of one can be made up for by the others."""
    before: Score
    after: Score
    counts: tuple[int, int]
    converged: bool
    judgement: Judgement
    held_runs: list[str]
    """Those that were held out. Empty if the last stretch of one run was."""
    validation: dict[str, tuple[scores.Score, scores.Score]]
    """By sampled sensor: on the results held out, before and after."""
    interrupted: bool

    @property
    def left_out(self) -> dict[tuple[str, str], int]:
        """Counts of readings, by key and cause."""
        return {label: int(where.sum()) for label, where in self.judgement.faults.items()}

    @property
    def changes(self) -> dict[Key, float]:
        return _changes(self.findings)


def fit_unit(name: str, unit: UnitConfig, samples: Samples, advance: Callable[[int], None]) -> Fit:
    """`advance` is told of each run through the samples. Ctrl-C during the search gives the best so far."""
    at_face_value = plain(unit, samples.below)

    def run(values: dict[Key, float], over: Samples) -> Result:
        advance(1)
        return over.given_to(Estimator(name, with_values(at_face_value, values)))

    judgement = judge(name, unit, samples)
    usable = samples.without({key: each for key, each in judgement.faults.items() if key[1] in PLAIN_CAUSES})
    first = run({}, usable)
    present = _readings_taken(first, unit)
    places = np.flatnonzero(present.any(axis=1))
    if len(places) < LEAST_SAMPLES:
        raise StirsenseError(
            f"only {len(places)} samples have a usable sensor reading, and a fit needs {LEAST_SAMPLES}; "
            "give more data, and check each `range`, `scale` and `offset`"
            + (", and that `run` says that the unit is running" if unit.run else "")
        )
    split, held_runs = _hold_out(places, first)
    training = judgement.applied(samples).first(split)
    counts = zip(unit.sensors, present[:split].sum(axis=0), strict=True)
    unknowns = find_unknowns(unit, [key for key, count in counts if count >= _LEAST_READINGS_FOR_SD])
    if not unknowns:
        raise StirsenseError("there is nothing to fit; give a parameter an `sd`, or a state some `noise`")

    def values_at(point: Floats) -> dict[Key, float]:
        return {each.key: each.value(coordinate) for each, coordinate in zip(unknowns, point, strict=True)}

    def prepare(point: Floats) -> Pass:
        advance(1)
        estimator = Estimator(name, with_values(at_face_value, values_at(point)))
        return lambda: _log_likelihoods(training.given_to(estimator))

    search = Search(prepare, *np.array([each.limits for each in unknowns]).T)
    interrupted = False
    try:
        optimum = search.maximise(search.along(np.zeros(len(unknowns)), _coarse_steps(unknowns)))
        # A noise level that was guessed too low, or too high, has had the wrong readings left out.
        for _ in range(_MOST_JUDGEMENTS - 1):
            judgement = judge(name, with_values(unit, values_at(optimum.point)), samples)
            earlier, training = training, judgement.applied(samples).first(split)
            if all(
                np.array_equal(v, earlier.readings[k], equal_nan=True) for k, v in training.readings.items()
            ):
                break
            start, optimum = optimum.point, search.maximise(optimum.point)
            if (np.abs(optimum.point - start) < optimum.standard_errors).all():
                break
    except KeyboardInterrupt:
        optimum, interrupted = search.best, True

    duration = (samples.times[-1] - samples.times[0]) / define_model(unit).seconds_per_time_unit
    findings = _with_wander(_findings(unknowns, optimum), duration)
    validation = {} if interrupted else _validate(unit, _changes(findings), samples, samples.times[split])
    samples = judgement.applied(samples)
    last = run({each.unknown.key: each.value for each in findings}, samples)
    used = _readings_taken(last, unit).any(axis=1)
    early = np.arange(len(samples.times)) < split
    parts = used & early, used & ~early
    if (failed := (last._rows[:split, CAUSE] == Cause.DIVERGED).mean()) > 0.05:
        raise StirsenseError(
            f"the model cannot be computed at {failed:.0%} of the samples, whatever is fitted; "
            "check its equations, its `initial` values and the inputs' units with `stirsense replay --plot`"
        )
    before, after = (
        Score(*(_log_likelihoods(each)[part].mean() for part in parts)) for each in (run({}, samples), last)
    )
    sizes = int(parts[0].sum()), int(parts[1].sum())
    indistinct = _indistinct(findings, optimum)
    return Fit(
        findings,
        indistinct,
        before,
        after,
        sizes,
        optimum.converged,
        judgement,
        held_runs,
        validation,
        interrupted,
    )


def _hold_out(places: NDArray[np.intp], result: Result) -> tuple[int, list[str]]:
    """Where the last quarter of the readings begins, or the run nearest to that. Then the runs from there."""
    quarter = math.ceil(len(places) * (1 - HELD_OUT))
    counts = (
        result._rows[:, result._layout.spans["run"].start] if result._layout.has_runs else 0 * result.times
    )
    firsts = np.flatnonzero(np.diff(counts[places])) + 1  # ids can recur
    if not (firsts := firsts[firsts >= LEAST_SAMPLES / 2]).size:
        return int(places[quarter]), []
    held = places[firsts[firsts >= firsts[np.abs(firsts - quarter).argmin()]]]
    return int(np.argmax(counts == counts[held[0]])), result.run[held].tolist()


def _changes(findings: list[Finding]) -> dict[Key, float]:
    changes = {each.unknown.key: each.value for each in findings}
    parameters = (each for each in findings if each.unknown.kind == "parameter")
    return changes | {(*each.unknown.key[:-1], "sd"): each.online_sd for each in parameters}


def _with_wander(findings: list[Finding], duration: float) -> list[Finding]:
    drifts = {each.unknown.key[:-1]: each.value for each in findings if each.unknown.kind == "drift"}
    return [each._replace(wander=drifts.get(each.unknown.key[:-1], 0.0) * duration**0.5) for each in findings]


def _validate(
    unit: UnitConfig, changes: dict[Key, float], samples: Samples, start: float
) -> dict[str, tuple[scores.Score, scores.Score]]:
    """On every result, also those that counted for less."""
    if not any(each.sampled and np.isfinite(samples.readings[k]).any() for k, each in unit.sensors.items()):
        return {}

    def scored(values: dict[Key, float]) -> dict[str, scores.Score]:
        return score_unit(
            supervised(with_values(unit, values)), [(samples.times, samples.columns)], start=start
        )

    with ThreadPoolExecutor(2) as pool:
        before, after = pool.map(scored, ({}, changes))
    return {name: (each, after[name]) for name, each in before.items() if each.count and after[name].count}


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


def _findings(unknowns: list[Unknown], optimum: Optimum) -> list[Finding]:
    findings = []
    own_errors = 1 / np.sqrt(np.diag(optimum.information) + 1)
    for each, point, error, own in zip(
        unknowns, optimum.point, optimum.standard_errors, own_errors, strict=True
    ):
        value, slope = each.value(point), each.slope(point)
        determined = bool(error < 0.5)
        if each.kind != "parameter" and not determined and value < each.guess:
            # Too little noise makes a filter overconfident, so weak evidence gives only an upper bound.
            value = min(each.guess, math.sqrt(value**2 + 4 * value * error * slope))
        # Enough digits for the error that it would have were the others known: k0 goes with its E.
        digits = math.ceil(math.log10(abs(value) / (own * slope) + 1)) + 1 if each.kind == "parameter" else 3
        value = min(max(_rounded(value, min(max(digits, 3), 15)), each.min), each.max)
        at_limit = min(abs(point - limit) for limit in each.limits) < own / 10
        findings.append(Finding(each, value, float(error * slope), determined, bool(at_limit)))
    return findings


def _indistinct(findings: list[Finding], optimum: Optimum) -> list[list[str]]:
    sizes = np.diag(optimum.information)
    chosen = [k for k, each in enumerate(findings) if each.unknown.kind == "parameter" and sizes[k] > 1]
    if len(chosen) < 2:
        return []
    scale = np.sqrt(sizes[chosen])
    strengths, directions = np.linalg.eigh(
        optimum.information[np.ix_(chosen, chosen)] / np.outer(scale, scale)
    )
    groups: list[set[int]] = []
    for direction in directions.T[strengths < _INDISTINCT]:
        group = {chosen[k] for k in np.flatnonzero(np.abs(direction) > 0.2)}
        groups = [each for each in groups if not each & group] + [
            group.union(*(g for g in groups if g & group))
        ]
    return [[findings[k].unknown.name for k in sorted(group)] for group in groups if len(group) > 1]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
