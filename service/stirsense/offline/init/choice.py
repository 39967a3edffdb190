"""Which tags to leave out, and guesses at what an export does not say."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from stirsense.estimation.estimate import Floats
from stirsense.historian.report import quoted
from stirsense.offline.init.survey import Lab, Survey, Tag
from stirsense.wording import significant

MOST_TAGS = 300
_SAME, _EXACT = 1 - 1e-5, 1 - 1e-10  # correlations. The first leaves room for rounding
_FEWEST_PAIRS = 8
_LATEST_COPY = 3  # results, by which the control system's copy of the lab's may trail it
_LONGEST_LAG, _LEAST_CORRELATION = 5, 0.3  # the first in results
_PERIODS = (
    *(0.001, 0.01, 0.1, 0.2, 0.25, 0.5, 0.6, 1, 2, 3, 4, 5, 6, 10, 15, 20, 30),
    *(60 * each for each in (1, 2, 3, 5, 6, 10, 15, 20, 30)),
    *(3600 * each for each in (1, 2, 3, 4, 6, 8, 12, 24)),
)


def reasons_to_leave_out(survey: Survey, columns: Mapping[str, str]) -> dict[str, str]:
    """By the tag's key. `columns` has each one's name in the files."""
    reasons: dict[str, str] = {}
    kept: dict[str, int] = {}
    for place, (key, tag) in enumerate(survey.tags.items()):
        values = survey.sample[:, 1 + place]
        copied = (other for other, at in kept.items() if _is_copy(values, survey.sample[:, 1 + at]))
        if reason := _own_flaw(survey, tag, place):
            reasons[key] = reason
        elif other := next(copied, None):
            reasons[key] = f"a copy of {quoted(columns[other])}"
        else:
            kept[key] = place

    def strength(key: str) -> float:
        return max(
            abs(_correlation(lab.tag(kept[key]), np.array(lab.values))) for lab in survey.labs.values()
        )

    weakest = sorted(kept, key=strength, reverse=True)[MOST_TAGS:] if len(kept) > MOST_TAGS else []
    return reasons | dict.fromkeys(weakest, f"not among the {MOST_TAGS} that follow the lab best")


def _own_flaw(survey: Survey, tag: Tag, place: int) -> str | None:
    if not tag.count:
        return "text, or empty"
    if tag.low == tag.high:
        return f"constant, at {tag.low:g}"
    times, values = survey.sample[:, 0], survey.sample[:, 1 + place]
    for name, lab in survey.labs.items():
        own, results = lab.tag(place), np.array(lab.values)
        # One that moves between results may be a fine analyser, unless it is the results interpolated.
        is_held = tag.changes <= 2 * lab.count
        latest, same = (_LATEST_COPY, _SAME) if is_held else (0, _EXACT)
        if (
            any(_is_copy(own[late:], results[: len(results) - late], same) for late in range(latest + 1))
            or _is_copy(values, np.interp(times, lab.times, results, math.nan, math.nan))
            or (is_held and _is_monotonic_in(own, results))
        ):
            return f"a copy of the lab's own result, {name}"
    by_chance = tag.changes * (1 - survey.rows_with_results / survey.rows)  # changes between results
    if tag.changes - tag.changes_with_results <= 0.1 * by_chance and by_chance >= 10:
        return "it changes only with the lab's results, so it would not be known before them"
    if _is_copy(values, times) or _is_copy(values, np.arange(len(values), dtype=float)):
        return "it only counts the time or the rows"
    return None


def _is_copy(one: Floats, other: Floats, same: float = _SAME) -> bool:
    """Also in another unit, or with some entries mended."""
    is_both = ~np.isnan(one + other)
    one, other = one[is_both], other[is_both]
    moves = np.flatnonzero(np.diff(one)) + 1  # two valves that are mostly shut are no copies
    if len(moves) < _FEWEST_PAIRS:
        return bool(len(moves)) and len(one) >= _FEWEST_PAIRS and np.array_equal(one, other)
    if np.mean(one[moves] == other[moves]) > 0.9:
        return True
    if abs(_correlation(one, other)) < 0.9:
        return False
    misses = np.abs(other - np.polynomial.Polynomial.fit(one, other, 1)(one))
    is_near = misses <= np.quantile(misses, 0.98)
    return abs(_correlation(one[is_near], other[is_near])) > same


def _is_monotonic_in(own: Floats, results: Floats) -> bool:
    """As a logarithm is: it puts the results in their exact order, as no measured tag does."""
    own, results = own[~np.isnan(own)], results[~np.isnan(own)]
    turns = np.count_nonzero(np.diff(np.diff(results) > 0))  # two trends have the same order too
    if turns < _FEWEST_PAIRS or 2 * len(np.unique(own)) < len(np.unique(results)):  # as has a grade's number
        return False
    order = np.argsort(results)
    steps, is_tie = np.diff(own[order]), np.diff(results[order]) == 0
    return not steps[is_tie].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _correlation(one: Floats, other: Floats) -> float:
    is_both = ~np.isnan(one + other)
    if is_both.sum() < _FEWEST_PAIRS:
        return 0.0
    one, other = (each[is_both] - each[is_both].mean() for each in (one, other))
    return float(one @ other) / (math.sqrt(one @ one) * math.sqrt(other @ other) or math.inf)


def correlated_tags(survey: Survey, lab: Lab, keys: Collection[str]) -> list[tuple[str, float, float]]:
    """The tags that move most with the results: each with its rank correlation, and the lag of that."""
    from scipy.stats import rankdata  # slow to load

    tags, results = rankdata(lab.tags, axis=0, nan_policy="omit"), rankdata(lab.values)
    gap, found = float(np.median(np.diff(lab.times))), []
    for key, own in zip(survey.tags, tags.T, strict=True):
        lagged = [_correlation(own[: len(own) - late], results[late:]) for late in range(_LONGEST_LAG + 1)]
        best = max(lagged, key=abs)
        if key in keys and abs(best) > max(_LEAST_CORRELATION, 3 / math.sqrt(len(results))):
            found.append((key, best, gap * lagged.index(best)))
    return sorted(found, key=lambda each: -abs(each[1]))[:5]


def usual_period(tags: Collection[Tag], labs: Collection[Lab]) -> float:
    """The round time that is nearest to how often the quickest tag or lab changes."""
    intervals: list[list[float] | Floats] = [
        *(each.intervals for each in tags if each.intervals),
        *(np.diff(each.times) for each in labs),
    ]
    period = max(min(float(np.median(each)) for each in intervals), _PERIODS[0])
    return min(_PERIODS, key=lambda each: abs(math.log(each / period)))


def lab_sd(lab: Lab, errors: Sequence[float] = ()) -> float:
    """Its error is part of each step from result to result, and of each of the estimate's `errors`.

    Half of the variance of whichever is smaller is put down to the lab.
    """
    steps = np.abs(np.diff(lab.values))
    sizes = [np.median(steps) / math.sqrt(2), *([np.median(np.abs(errors))] if errors else [])]
    rounding = np.diff(np.unique(lab.values)).min(initial=abs(lab.values[0]) or 1.0) / math.sqrt(12)
    return significant(max(1.48 * min(sizes) / math.sqrt(2), rounding), 2)
