"""Hands each result from the compiled step to its `Learner`, and what that has learnt back."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from stirsense.lab import priors
from stirsense.lab.censoring import value_below
from stirsense.lab.influences import Influence, influences_of
from stirsense.lab.learner import Blend, Learner, Prediction
from stirsense.lab.record import FILTERS, Record, Result
from stirsense.persistence.packed import Learners
from stirsense.supervision.stacking.blend import NOTHING, RUN_REVIEW, Target
from stirsense.supervision.state import Step


class Learning:
    def __init__(
        self, step: Step, gaps: Mapping[str, float | None], tags: Sequence[str], has_runs: bool
    ) -> None:
        """`gaps` has the seconds that are declared between the results of each of the step's targets."""
        self._step, self._lab, self._declared, self.tags = step, step.lab, gaps, tags
        self._has_runs = has_runs
        self._targets = dict(zip(gaps, self._lab.targets, strict=True))
        self._influences: dict[str, tuple[Learner, list[Influence]]] = {}
        self.learners: Learners = {}
        """It is replaced, and never changed."""
        self.load({name: Learner(Record(self._lab.tags.count)) for name in gaps})

    def load(self, learners: Learners) -> None:
        changed = [name for name, each in learners.items() if each is not self.learners.get(name)]
        self.learners = learners
        for name in changed:
            self._apply(name)
        if changed:
            self._order_targets()

    def do_what_is_due(self) -> bool:
        """False if the step was not waiting."""
        if self._lab.due == NOTHING:
            return False
        if self._lab.due == RUN_REVIEW:
            learnt = {name: each.after_run() for name, each in self.learners.items()}
        else:
            learnt = {name: self._learn(name, each) for name, each in self._targets.items() if each.is_taken}
        self.load({**self.learners, **learnt})
        return True

    def influences(self, name: str) -> list[Influence]:
        """Worked out once for each learner, since every scrape asks for them."""
        if (learner := self.learners.get(name)) is None:
            return []
        known = self._influences.get(name)
        if known is None or known[0] is not learner:
            found = influences_of(learner, self.tags, self._lags(name, learner))
            known = self._influences[name] = learner, found
        return list(known[1])

    def _learn(self, name: str, target: Target) -> Learner:
        lab, step, sensor = self._lab, self._step, target.sensor
        noise = target.least_noise + (target.relative_sd * target.value) ** 2
        is_first = not lab.counts[sensor]
        target.is_taken, value, limit = 0, target.result, step.instruments.limits.item(sensor)
        if is_limit := not math.isnan(limit):
            side, record = step.instruments.sides.item(sensor), self.learners[name].record
            if (below := value_below(limit, side, target.value, target.variance + noise, record)) is None:
                return self.learners[name]
            value = below
        result = Result(
            time=step.time,
            value=value,
            noise=noise,
            age=lab.ages.item(sensor) * lab.seconds_per_time_unit,
            held=math.nan if is_first else lab.last.item(sensor),
            dosed=lab.dosed.item(sensor),
            equations=target.equations,
            jump=target.jump,
            forecast=target.value,
            variance=target.variance + noise,
            start=lab.last.item(sensor) if is_first and self._has_runs else math.nan,
            left=0.0 if is_limit else value - target.mean_after,
            is_limit=is_limit,
        )
        features = lab.tags.features[target.row : target.row + FILTERS, : lab.tags.count]
        prediction = Prediction(features, target.terms[:3], target.foretold_mean, target.foretold_variance)
        if lab.lacks_equations:  # so no start, prediction or correction came from them
            result = result._replace(start=math.nan, left=math.inf)
            prediction = prediction._replace(variance=math.inf)
            if target.count < priors.ENOUGH:  # too few to call any a surprise
                result = result._replace(variance=max(result.variance, (value - target.value) ** 2))
        lab.last[sensor], lab.ages[sensor], lab.dosed[sensor] = value, 0.0, 0.0
        lab.counts[sensor] += 1
        if step.inputs.unknown_for[: step.system.inputs].any():
            return self.learners[name]  # it would judge the equations without an input that they need
        return self.learners[name].learn(result, prediction)

    def _apply(self, name: str) -> None:
        learner, target, tags = self.learners[name], self._targets[name], self._lab.tags
        blend, limits = learner.blend, learner.limits
        if self._lab.lacks_equations and limits.count < priors.ENOUGH:
            blend = Blend()
        for field, value in zip(limits._fields, limits, strict=True):
            setattr(target, field, value)
        target.factors[:3], target.agrees = learner.factors, learner.agreement.holds_for_run
        target.usual_variance, target.is_unproven = learner.agreement.own_variance, learner.is_unproven
        if blend.weight or target.weight or not limits.count:
            for field in ("weight", "from_tags", "intercept", "slope", "hold"):
                setattr(target, field, getattr(blend, field))
            count = target.feature_count = len(blend.places)
            target.filters[:count], target.tags[:count] = np.divmod(blend.places, max(tags.count, 1))
            target.biases[: len(blend.biases)] = blend.biases
            for field in ("centres", "scales", "coefficients"):
                getattr(target, field)[:count] = getattr(blend, field)
        if tags.rows:
            tags.lags[target.row + 1 : target.row + FILTERS] = self._lags(name, learner)

    def _order_targets(self) -> None:
        """By how often they report. That also settles how far each may go from its results."""
        targets, all_limits = self._lab.targets, [self.learners[name].limits for name in self._targets]
        order, seen = sorted(range(len(targets)), key=lambda place: all_limits[place].gap), set()
        self._lab.order[:] = order
        for place in order:
            target, limits = targets[place], all_limits[place]
            target.is_second = target.quantity in seen
            if target.is_second or target.is_read:  # what another instrument reads has not lost track
                limits = limits._replace(reach=math.inf, trust=1.0)
            target.reach, target.trust, (target.low, target.high) = limits.reach, limits.trust, limits.bounds
            if limits.count:
                seen.add(target.quantity)

    def _lags(self, name: str, learner: Learner) -> list[float]:
        period = self._step.system.period * self._lab.seconds_per_time_unit
        gap = learner.limits.gap if learner.agreement.results > 1 else self._declared[name] or 0.0
        return [each * max(gap, priors.SHORTEST_LAG * period / priors.LAGS[0]) for each in priors.LAGS]
