"""From the maximum of the likelihood to the numbers that a fit proposes."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.offline.fitting.search import Optimum, Search
from stirsense.offline.fitting.unknowns import Key, Unknown
from stirsense.wording import significant

_INDISTINCT = 0.02  # for a pair, a correlation of 0.98
_INSIGNIFICANT_LOSS = 2.0  # of log-likelihood: the 95% point of a likelihood-ratio test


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
        # That of a `per_run` one says how much runs differ, however well their mean is known.
        if self.unknown.per_run or not self.determined:
            return before
        return significant(min(before, max(3 * self.error, self.wander, before / 5)), 2)


def findings_at(
    unknowns: Sequence[Unknown], optimum: Optimum, search: Search | None, duration: float
) -> list[Finding]:
    """Where the data say little, the first guess stands, unless the `search` shows that they rule it out."""
    findings, is_open = [], optimum.standard_errors >= 0.5
    points = search.towards_guess(optimum.point, is_open, _INSIGNIFICANT_LOSS) if search else optimum.point
    own_errors = 1 / np.sqrt(np.diag(optimum.information) + 1)
    for each, point, error, own in zip(unknowns, points, optimum.standard_errors, own_errors, strict=True):
        value, slope, determined = each.value(point), each.slope(point), bool(error < 0.5)
        if each.kind != "parameter" and not determined:
            # Weak evidence gives only a bound on a noise level.
            upper, lower = math.sqrt(value**2 + 4 * value * error * slope), each.value(point - error)
            value = min(max(each.guess, lower), upper)
        # Enough digits for the error that it would have were the others known: k0 goes with its E.
        digits = math.ceil(math.log10(abs(value) / (own * slope) + 1)) + 1 if each.kind == "parameter" else 3
        if value != each.guess:
            value = min(max(significant(value, min(max(digits, 3), 15)), each.min), each.max)
        at_limit = min(abs(point - limit) for limit in each.limits) < own / 10
        findings.append(Finding(each, value, float(error * slope), determined, bool(at_limit)))
    drifts = {each.unknown.key[:-1]: each.value for each in findings if each.unknown.kind == "drift"}
    return [each._replace(wander=drifts.get(each.unknown.key[:-1], 0.0) * duration**0.5) for each in findings]


def changes_of(findings: Sequence[Finding], kinds: Collection[str]) -> dict[Key, float]:
    """To the unknowns of these kinds."""
    changes = {}
    for each in (each for each in findings if each.unknown.kind in kinds):
        if each.value != each.unknown.guess:
            changes[each.unknown.key] = each.value
        if each.online_sd != each.unknown.guess_sd:
            changes[(*each.unknown.key[:-1], "sd")] = each.online_sd
    return changes


def indistinct_groups(findings: Sequence[Finding], optimum: Optimum) -> list[list[str]]:
    """Of parameters in which a change of one can be made up for by the others."""
    sizes = np.diag(optimum.information)
    chosen = [k for k, each in enumerate(findings) if each.unknown.kind == "parameter" and sizes[k] > 1]
    if len(chosen) < 2:
        return []
    scale = np.sqrt(sizes[chosen])
    eigenvalues, directions = np.linalg.eigh(
        optimum.information[np.ix_(chosen, chosen)] / np.outer(scale, scale)
    )
    groups: list[set[int]] = []
    for direction in directions.T[eigenvalues < _INDISTINCT]:
        group = {chosen[k] for k in np.flatnonzero(np.abs(direction) > 0.2)}
        groups = [each for each in groups if not each & group] + [
            group.union(*(g for g in groups if g & group))
        ]
    return [[findings[k].unknown.name for k in sorted(group)] for group in groups if len(group) > 1]
