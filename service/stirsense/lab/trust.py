"""Whether the lab agrees with the equations, and so how far from its results a value may go."""

import math
from typing import NamedTuple

import numpy as np

from stirsense.lab import priors
from stirsense.lab.record import Columns, Result, discount, normalised_error

_MOST_MISFIT = 4.0  # a squared error of 2 sd
_FIRST = 4.0  # results that the first guess is worth: that the equations hold


class Agreement(NamedTuple):
    """How well the recent results agree with the equations. Checkpoints hold these fields by name."""

    results: float = 0.0
    misfit: float = 0.9
    """As in `priors.MISFIT`."""
    scatter: float = 2.0
    """The mean square of the change from one result to the next, in the lab's variances."""
    run_count: float = 0.0
    run_misfit: float = 0.0
    """The sum of the equations' squared errors in this run, each in their own variance."""
    own_variance: float = 0.0
    """The largest variance that the equations have lately had just before a result."""

    def learn(self, result: Result, mean: float, variance: float) -> "Agreement":
        """With the mean and the variance that the equations gave it, before the record limited them."""
        in_same_run, most = not math.isnan(result.held), priors.SURPRISING**2
        own = (result.value - mean) * (result.value - mean) / (variance + result.noise)
        misfit, scatter, own_variance = self.misfit, self.scatter, self.own_variance
        share = max(1.0 / (self.results + _FIRST), 1.0 / priors.RECENT)
        if in_same_run:
            change = (result.value - result.held) ** 2 / result.noise
            scatter += share * (min(change, 2 * _MOST_MISFIT) - scatter)
        if self.results:  # the first result shows only how good the first guess was
            noise = result.noise * min(scatter + 1e-9, 1.0)  # the lab may be better than is declared
            misfit += share * (min((result.value - result.equations) ** 2 / noise, _MOST_MISFIT) - misfit)
        if variance == math.inf:  # as for a unit without equations
            misfit = _MOST_MISFIT
        if variance < math.inf:
            own_variance = max(variance, own_variance**0.9 * variance**0.1)
        run_count = in_same_run * self.run_count + 1.0
        run_misfit = in_same_run * self.run_misfit + (own if own < most else most)
        return Agreement(self.results + 1.0, misfit, scatter, run_count, run_misfit, own_variance)

    @property
    def need(self) -> float:
        """How much the other predictors are needed beside the equations, from 0 to 1."""
        none, full = priors.MISFIT
        return min(max((self.misfit - none) / (full - none), 0.0), 1.0)

    @property
    def holds_for_run(self) -> bool:
        return self.run_misfit <= _MOST_MISFIT * self.run_count


class Limits(NamedTuple):
    """A summary of the record. Each field is copied to the field of that name in the step's `Target`."""

    count: int = 0  # type: ignore[assignment]
    gap: float = math.inf
    """The median time between recent results."""
    centre: float = 0.0
    spread: float = math.inf
    """The variance of the results."""
    least: float = math.inf
    most: float = -math.inf
    unrest: float = 0.0
    """As in `priors.UNREST`."""
    width: float = math.inf
    """Of their range."""
    reach: float = math.inf
    """In widths, as in `priors.SKILL`. Infinite for equations that miss only by the lab's noise."""
    trust: float = 0.0
    """In the equations, from 0 to 1. It grows with `reach` and `count`."""
    tried_from: float = -math.inf
    tried_to: float = math.inf
    """The range of the equations' predictions."""

    @property
    def bounds(self) -> tuple[float, float]:
        room = self.reach * self.width
        return (self.least - room, self.most + room) if self.count else (-math.inf, math.inf)


def limits_of(record: Columns, need: float) -> Limits:
    """Of a slip, only its forecast counts."""
    if not (count := len(record.value)):
        return Limits()
    values = np.sort(np.where(record.is_slip, record.forecast, record.value))
    ages = np.sort(record.age[-int(2 * priors.RECENT) :][count > 1 :])  # the first is no gap
    seen = np.append(values, record.start)
    least, most = float(np.nanmin(seen)), float(np.nanmax(seen))
    centre, noise, few = values.item(count // 2), record.noise.item(-1), 1.0 + priors.FEW / count
    width, reach = few * max(most - least, 4.0 * math.sqrt(noise)), _reach(record, need)
    excess = (record.value.item(-1) - record.forecast.item(-1)) ** 2 - record.variance.item(-1)
    return Limits(
        count=count,
        gap=max(ages.item(len(ages) // 2), 1e-9),
        centre=centre,
        spread=few * max(float((values - centre) @ (values - centre)) / count, noise),
        least=least,
        most=most,
        unrest=priors.UNREST * max(excess, 0.0) if count > 1 else 0.0,
        width=width,
        reach=reach,
        trust=(1.0 - 1.0 / reach) * (1.0 - 1.0 / count),
        tried_from=float(record.equations.min()),
        tried_to=float(record.equations.max()),
    )


def _reach(record: Columns, need: float) -> float:
    recent = slice(-priors.PROBATION, None)
    left = np.abs(record.left[recent]) / np.sqrt(record.noise[recent])
    if not max(normalised_error(record)[recent].max(), left.max()) <= priors.SURPRISING:
        return 1.0  # a result may have misled the filters, or they could not follow it
    before = np.where(record.held == record.held, record.held, record.start)
    is_scored = (before == before) & (record.is_slip == 0)
    weights = is_scored / discount(record)
    unexplained = weights @ ((record.value - record.equations) ** 2 - 2.0 * record.noise)
    unexplained = max(unexplained, need * record.noise.item(-1) * is_scored.any())
    moves = weights @ np.where(is_scored, record.value - before, 0.0) ** 2
    return max(float(priors.SKILL * moves / unexplained), 1.0) if unexplained > 0.0 else math.inf
