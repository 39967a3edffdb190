"""Weighs one sensor's predictors by how well each predicted results that it had not seen.

They are the equations, the last result, and the regressions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from stirsense.lab import priors
from stirsense.lab.band import Band
from stirsense.lab.record import Floats, Record, Result, discount, normalised_error
from stirsense.lab.regression import SHAPE, Regressions, fit
from stirsense.lab.trust import Agreement, Limits, limits_of

EQUATIONS, HELD, REGRESSIONS = 0, 1, slice(2, None)
_COUNT = 2 + math.prod(SHAPE)
PRIOR = np.full(_COUNT, 0.8 * (1.0 - priors.EQUATIONS_WEIGHT) / (_COUNT - 2))
PRIOR[[EQUATIONS, HELD]] = priors.EQUATIONS_WEIGHT, 0.2 * (1.0 - priors.EQUATIONS_WEIGHT)
_NONE = np.zeros(0)


class Prediction(NamedTuple):
    """What else the bank knew just before a result."""

    features: Floats
    terms: Floats
    """Of the band."""
    mean: float
    """This and the next are the equations' own, before they were limited by the record."""
    variance: float


class Blend(NamedTuple):
    """The predictors other than the equations, as one. It is linear in all that changes between results."""

    weight: float = 0.0
    from_tags: float = 0.0
    """The part of that weight which is owed to the tags."""
    intercept: float = 0.0
    slope: float = 0.0
    hold: float = 1.0
    biases: Floats = np.zeros(len(priors.BIAS_MEMORIES))
    places: Floats = _NONE
    centres: Floats = _NONE
    scales: Floats = _NONE
    coefficients: Floats = _NONE


@dataclass(frozen=True, eq=False)
class Learner:
    record: Record
    errors: Floats = field(default_factory=lambda: np.zeros(_COUNT))
    """Each predictor's fading sum of squares."""
    scored: float = 0.0
    """The fading count of those."""
    regressions: Regressions | None = None
    """None while the equations leave nothing to learn."""
    unfitted: float = 0.0
    """Results since their coefficients were found."""
    agreement: Agreement = field(default_factory=Agreement)
    band: Band = field(default_factory=Band)
    before_run: "Learner | None" = None
    """As it was when this run began, until the run has more than `priors.RECENT` results."""
    before_jump: "Learner | None" = None
    """As it was before a surprising result outside the lab's range, for `priors.PROBATION` results more."""

    def learn(self, result: Result, prediction: Prediction) -> "Learner":
        before, last = self.before_jump, self.record.newest
        if before and last and (old := before.record.newest) and not math.isnan(result.held):
            if not _confirms(result, last._replace(forecast=old.value)):
                return before  # they were slips, and they spoilt this result's forecast too
            before = before if self.agreement.results - before.agreement.results <= priors.PROBATION else None
        elif (
            normalised_error(result) > priors.SURPRISING
            and not self.limits.least <= result.value <= self.limits.most
        ):
            before, result = replace(self, before_jump=None), result._replace(is_jump=1.0)
        else:
            before = None
        return self._learn(result, prediction, before)

    def _learn(self, result: Result, prediction: Prediction, before_jump: "Learner | None") -> Self:
        record, last = self.record, self.record.newest
        if not last:  # it shows only how good the first guess was, which may be by any amount
            result = result._replace(equations=result.value, jump=0.0)
        if last and normalised_error(last) > priors.DOUBTFUL and not _confirms(result, last):
            record = record.with_slip(last.time)
        is_stale = record is not self.record or self.unfitted + 1 >= priors.REFIT * self.limits.count
        errors, scored, regressions, band = self.errors, self.scored, self.regressions, self.band
        if regressions:
            predicted = regressions.predict(result, prediction.features, self.limits.gap)
            kept = 1.0 - 1.0 / priors.WEIGHT_MEMORY
            errors, scored = kept * errors + self._squared_errors(result, predicted), kept * scored + 1.0
            regressions = regressions.learn(result, predicted, self.limits.gap)
        if last and not result.is_limit:
            band = band.learn(
                prediction.terms / result.noise, (result.value - result.forecast) ** 2 / result.noise
            )
        agreement = self.agreement.learn(result, prediction.mean, prediction.variance)
        if result.is_limit:
            agreement = agreement._replace(misfit=max(agreement.misfit, self.agreement.misfit))
        before_run = self.before_run if self.agreement.run_count < priors.RECENT else None
        if math.isnan(result.held):
            before_run = replace(self, before_run=None, before_jump=None)
        learner = replace(
            self,
            record=record.with_result(result, prediction.features),
            errors=errors,
            scored=scored,
            regressions=regressions,
            unfitted=self.unfitted + 1,
            agreement=agreement,
            band=band,
            before_jump=before_jump,
            before_run=before_run,
        )
        return learner.refitted() if is_stale or result.is_jump or not regressions else learner

    def after_run(self) -> "Learner":
        """One run that contradicts the equations may have been a bad batch, or a lab at fault.

        So what it taught is dropped, unless the run before it contradicted them too.
        """
        before, now = self.before_run, self.agreement
        if not before or now.holds_for_run or not before.agreement.holds_for_run:
            return self
        agreement = before.agreement._replace(run_count=now.run_count, run_misfit=now.run_misfit)
        return replace(before, agreement=agreement)

    def without(self, time: float, within: float = 0.0) -> Self:
        """As if the result of that time had been a slip."""
        return self._change(lambda each: replace(each, record=each.record.with_slip(time, within)).refitted())

    def set_back(self, seconds: float) -> Self:
        return self._change(lambda each: replace(each, record=each.record.set_back(seconds)))

    def without_doubtful(self) -> "Learner":
        """Without the last results, if they were a surprise which others have not confirmed yet."""
        last = self.record.newest
        return self.before_jump or (
            self.without(last.time) if last and normalised_error(last) > priors.DOUBTFUL else self
        )

    def with_tags(self, places: list[int]) -> Self:
        """As `Record.with_tags`."""
        if places == list(range(self.record.tags)):
            return self
        return self._change(lambda each: replace(each, record=each.record.with_tags(places)).refitted())

    def with_other_equations(self) -> Self:
        """They get at least the weight with which equations start."""
        errors, sharpness = self.errors.copy(), priors.SHARPNESS * self.scored
        if sharpness and (least := errors[HELD:].min()):
            others = PRIOR[HELD:] @ (least / errors[HELD:]) ** sharpness / PRIOR[HELD:].sum()
            errors[EQUATIONS] = min(errors[EQUATIONS], least / others ** (1.0 / sharpness))
        return replace(self, errors=errors)

    def _change(self, change: Callable[[Any], Any]) -> Self:
        """Applies it to the `earlier` learners too."""
        earlier: dict[str, Any] = {name: each._change(change) for name, each in self.earlier.items()}
        return change(replace(self, **earlier))

    @property
    def earlier(self) -> dict[str, "Learner"]:
        """Those to which it may go back, by field."""
        return {name: each for name in ("before_run", "before_jump") if (each := getattr(self, name))}

    @property
    def is_unproven(self) -> bool:
        """The last result has jumped further than any value might have, and no other has confirmed it."""
        if not (self.before_jump and (last := self.record.newest) and last.is_jump):
            return False
        low, high = self.before_jump.limits._replace(reach=1.0).bounds
        return not low < last.value < high

    @cached_property
    def limits(self) -> Limits:
        return limits_of(self.record.columns(), self.agreement.need)

    @cached_property
    def factors(self) -> list[float]:
        return self.band.factors()

    @cached_property
    def blend(self) -> Blend:
        if not (fitted := self.regressions):
            return Blend()
        least = self.errors.min() + 1e-300
        log_weights = np.log(PRIOR) - priors.SHARPNESS * self.scored * np.log((self.errors + 1e-300) / least)
        log_weights[EQUATIONS] += priors.HEAD_START * max(1.0 - self.agreement.need, self.limits.trust)
        weights = np.exp(log_weights - log_weights.max()) + 1e-300
        others = weights[HELD:].sum()
        weight = others / (others + weights[EQUATIONS])
        shares = weights[REGRESSIONS].reshape(SHAPE) / others
        coefficients = shares.ravel() @ fitted.coefficients.reshape(shares.size, -1)
        # Tags get the credit only for what a regression gains over its twin without them.
        gains = np.maximum(shares - shares[:, :1], 0.0).sum()
        return Blend(
            weight=weight,
            from_tags=weight * gains,
            intercept=coefficients[0],
            slope=coefficients[-1],
            hold=weights[HELD] / others,
            biases=(shares * fitted.biases).reshape(len(priors.BIAS_MEMORIES), -1).sum(axis=1),
            places=fitted.places,
            centres=fitted.centres,
            scales=fitted.scales,
            coefficients=coefficients[1:-1],
        )

    def _squared_errors(self, result: Result, predicted: Floats) -> Floats:
        held = result.equations if math.isnan(result.held) else result.held
        guesses = np.concatenate([[result.equations, held], predicted.ravel()])
        errors = (np.clip(guesses, *self.limits.bounds) - result.value) ** 2
        return errors / discount(result)

    def refitted(self) -> Self:
        is_needed = (self.agreement.need > 0 or self.blend.weight > 0.05) and self.agreement.results > 1
        regressions = fit(self.record.columns(), self.limits.gap) if is_needed else None
        learner = replace(self, regressions=regressions, unfitted=0.0)
        learner.__dict__["limits"] = self.limits  # they are the same, so the cached property is filled
        return learner


def _confirms(result: Result, doubtful: Result) -> bool:
    """Whether it lies nearer to the doubtful result than to the forecast of that."""
    value = result.value - result.dosed
    return math.isnan(result.held) or abs(value - doubtful.value) < abs(value - doubtful.forecast)
