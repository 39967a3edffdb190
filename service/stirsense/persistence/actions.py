"""What is done to a bank from outside, between two samples. A rewind does each again at its place.

Checkpoints hold the names of these classes and of their fields.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, get_args

import numpy as np

from stirsense.lab.priors import DOUBTFUL, SURPRISING
from stirsense.lab.record import normalised_error
from stirsense.native.saved import Outlives
from stirsense.native.struct import padded
from stirsense.persistence.snapshots import Moments, Snapshot, labels_of
from stirsense.supervision import priors
from stirsense.supervision.verdicts import Health, Lapse


@dataclass(frozen=True)
class Switch:
    """A sensor stops being read, or is read again. Once it has been out of service, it is as new."""

    sensor: str
    health: int

    def apply(self, snapshot: Snapshot, blank: Snapshot) -> None:
        barred = snapshot.fields["bank.intake.barred"]
        place = list(snapshot.description.instruments).index(self.sensor)
        is_followed = snapshot.by_name("bank.sensors.followed", snapshot.description.sensors)[self.sensor]
        if is_followed and self.health == Health.OUT_OF_SERVICE:
            # The states followed its jump, and its health, which is cleared now, was the only warning.
            Reset(keep_parameters=True).apply(snapshot, blank)
        if Health.OUT_OF_SERVICE in (barred[place], self.health):
            _forget(snapshot, blank, ("sensor", self.sensor), Outlives.SERVICE)
        if barred[place] == Health.OUT_OF_SERVICE:
            _forget_bias(snapshot, self.sensor)
        barred[place] = self.health

    def renamed(self, names: Mapping[str, str]) -> Self | None:
        name = names.get(f"sensor.{self.sensor}")
        return None if name is None else replace(self, sensor=name)


@dataclass(frozen=True)
class Pace:
    """From now on, these sensors' readings come so many samples apart."""

    gaps: dict[str, float]

    def apply(self, snapshot: Snapshot, blank: Snapshot) -> None:
        usual = snapshot.fields["bank.intake.usual_gaps"]
        for place, name in enumerate(snapshot.description.instruments):
            usual[place] = max(usual[place], self.gaps.get(name, 1.0))

    def renamed(self, names: Mapping[str, str]) -> Self:
        return replace(self, gaps=_renamed(self.gaps, "sensor", names))


@dataclass(frozen=True)
class Reset:
    keep_parameters: bool

    def apply(self, snapshot: Snapshot, blank: Snapshot) -> None:
        about, fields = snapshot.description, snapshot.fields
        states = len(about.model.states)
        first = blank.pooled()
        if self.keep_parameters:
            learnt = snapshot.pooled()
            first.mean[states:] = learnt.mean[states:]
            first.covariance[states:, states:] = learnt.covariance[states:, states:]
        _restart(
            snapshot, blank, first, Outlives.RUN if self.keep_parameters else Outlives.RESET, snapshot.beliefs
        )
        for name, learner in snapshot.learners.items():
            snapshot.learners[name] = (
                learner.without_doubtful() if self.keep_parameters else blank.learners[name]
            )
        if about.has_runs and snapshot.number("runs.running"):
            # The run goes on, so its states are no longer where it began.
            age = snapshot.number("bank.time") - snapshot.number("bank.began")
            age = math.inf if snapshot.number("runs.lapses.matters") else age
            fields["runs.due"][:] = 1
            fields["runs.blind_for"][:] = max(age, snapshot.number("runs.blind_for"))

    def renamed(self, names: Mapping[str, str]) -> Self:
        return self


@dataclass(frozen=True)
class Widening:
    """The uncertainty that an edit of the configuration adds. Sizes are in the model's units."""

    sds: dict[str, float] = field(default_factory=dict)
    """To add to states and estimated constants."""
    offsets: dict[str, float] = field(default_factory=dict)
    """And to the corrections of the states' rates."""
    biases: dict[str, float] = field(default_factory=dict)
    fresh: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The value and the sd with which these start afresh."""
    renewed: tuple[str, ...] = ()
    """The inputs and sensors that are no longer the instruments that they were."""
    unsettles: bool = False
    """The equations have changed by enough that they must converge and be scored again."""
    restarts: bool = False
    """So much has changed that the hypotheses start again, from their pooled belief."""
    hides_a_start: bool = False
    """Runs are told apart in another way, so the next to be seen may have begun earlier."""
    before: str = ""
    """The digest of the description before the edit."""
    constants_before: dict[str, tuple[float, float]] = field(default_factory=dict)
    """What was known under it, in case the edit is undone."""

    def apply(self, snapshot: Snapshot, blank: Snapshot) -> None:
        about, fields = snapshot.description, snapshot.fields
        self._widen(snapshot)
        for name, (value, sd) in self.fresh.items():
            snapshot.start_afresh(name, value, sd)
        for name in self.renewed:
            kind = "input" if about.instruments[name].is_input else "sensor"
            _forget(snapshot, blank, (kind, name), Outlives.REPLACEMENT)
            if kind == "sensor":
                _forget_bias(snapshot, name)
        for name, learner in snapshot.learners.items():
            tags = about.tags[: learner.record.tags]
            learner = learner.with_tags(
                [-1 if tag in self.renewed else place for place, tag in enumerate(tags)]
            )
            learner = learner.with_other_equations() if self.restarts or self.unsettles else learner
            snapshot.learners[name] = blank.learners[name] if name in self.renewed else learner
        if self.restarts:
            members = [name for name in snapshot.beliefs if not name.startswith("runs.")]
            _restart(snapshot, blank, snapshot.pooled(), Outlives.EDIT, members)
        elif self.unsettles:
            fields["bank.convergence.settled_samples"][:] = 0
            for scores in (fields[f"bank.weights.{name}"] for name in ("fits", "calm_fits", "labs")):
                np.maximum(scores, scores[priors.DECLARED], out=scores)
        if about.has_runs:
            self._mark_run_uncertain(snapshot)

    def renamed(self, names: Mapping[str, str]) -> Self:
        renewed = dict.fromkeys(self.renewed)
        return replace(
            self,
            sds=_renamed(self.sds, "entry", names),
            offsets=_renamed(self.offsets, "entry", names),
            fresh=_renamed(self.fresh, "entry", names),
            biases=_renamed(self.biases, "sensor", names),
            renewed=(*_renamed(renewed, "input", names), *_renamed(renewed, "sensor", names)),
        )

    def _widen(self, snapshot: Snapshot) -> None:
        about = snapshot.description
        for place, name in enumerate(about.variables):
            for _, (mean, covariance) in snapshot.beliefs_with(place) if name in self.sds else ():
                sd = self.sds[name]
                covariance[place, place] += (
                    min(sd * math.exp(-mean[place]), 5.0) if name in about.logarithms else sd
                ) ** 2
        sds = [self.offsets.get(each.name, 0.0) for each in about.model.states]
        sds += [self.biases.get(name, 0.0) for name in about.sensors]
        for place, sd in enumerate(sds, len(about.variables)):
            for _, (_, covariance) in snapshot.beliefs_with(place) if sd else ():
                if covariance[place, place]:  # or this hypothesis does not allow for one
                    covariance[place, place] += sd * sd

    def _mark_run_uncertain(self, snapshot: Snapshot) -> None:
        """A state that is lost in mid-run is traced like one whose start was not seen."""
        fields, states = snapshot.fields, snapshot.description.model.own_states
        errors = fields["runs.lapses.errors"].reshape(math.isqrt(len(fields["runs.lapses.errors"])), -1)
        for place, state in enumerate(states):
            if state.name in self.fresh and snapshot.number("bank.started"):
                errors[place, place] += self.fresh[state.name][1] ** 2
                fields["runs.lapses.lasting"][:] = snapshot.number("runs.lapses.lasting") or Lapse.EDITED
        if self.hides_a_start:
            fields["runs.blind_for"][:] = math.inf


@dataclass(frozen=True)
class Withdrawal:
    """A result that is too old for a rewind leaves the lab's record. The filters keep what it taught them,
    but a constant that a surprising one has driven far from its first guess starts afresh."""

    sensor: str
    time: float
    within: float

    def apply(self, snapshot: Snapshot, blank: Snapshot) -> None:
        if learner := snapshot.learners.get(self.sensor):
            record = learner.record.columns()
            if (normalised_error(record) > SURPRISING)[np.abs(record.time - self.time) <= self.within].any():
                _reset_far_constants(snapshot, blank)
            snapshot.learners[self.sensor] = learner.without(self.time, self.within)
            if (newest := learner.record.newest) and abs(newest.time - self.time) <= self.within:
                place = snapshot.description.sensors.index(self.sensor)
                last, dosed = (snapshot.fields[f"bank.lab.{name}"] for name in ("last", "dosed"))
                last[place] = newest.forecast + dosed[place]

    def renamed(self, names: Mapping[str, str]) -> Self | None:
        name = names.get(f"sensor.{self.sensor}")
        return None if name is None else replace(self, sensor=name)


Action = Switch | Pace | Reset | Widening | Withdrawal
_KINDS: dict[str, type[Action]] = {each.__name__.lower(): each for each in get_args(Action)}


def to_json(action: Action) -> dict[str, Any]:
    return {"kind": type(action).__name__.lower(), "facts": asdict(action)}


def from_json(stored: Mapping[str, Any]) -> Action:
    return _KINDS[stored["kind"]](**stored["facts"])


def _renamed(table: Mapping[str, Any], kind: str, names: Mapping[str, str]) -> dict[str, Any]:
    """Without the keys that an edit has removed. `names` as for `labels_of`."""
    return {names[key]: each for name, each in table.items() if (key := f"{kind}.{name}") in names}


def _restart(
    snapshot: Snapshot, blank: Snapshot, first: Moments, event: Outlives, beliefs: Collection[str]
) -> None:
    """These beliefs start from `first`, and all else that does not outlive the event as at the very start."""
    for name, each in snapshot.fields.items():
        if event not in snapshot.declared[name].outlives:
            each[:] = blank.fields[name]
    for name in beliefs:
        mean, covariance = snapshot.belief(name)
        mean[:], covariance[:] = blank.belief(name)
        size = min(len(mean), len(first.mean))
        mean[:size], covariance[:size, :size] = first.mean[:size], first.covariance[:size, :size]
        snapshot.fields[f"{name}.linearised_at"][: len(mean)] = mean
    states = len(snapshot.description.model.states)
    snapshot.fields["bank.members.last_mean"][:states] = first.mean[:states]


def _forget(snapshot: Snapshot, blank: Snapshot, label: tuple[str, str], event: Outlives) -> None:
    """Resets one input's or sensor's place in each field that does not outlive the event."""
    labels = labels_of(snapshot.description)
    places = {
        axis: [labels[axis].index(label)] for axis in (label[0], "channel", "tag") if label in labels[axis]
    }
    places["onset"] = [place for place, each in enumerate(labels["onset"]) if label in each]  # type: ignore[operator]
    for name, each in snapshot.fields.items():
        axes, outlives, _ = snapshot.declared[name]
        for place, axis in enumerate(axes):
            if axis in places and event not in outlives:
                shape = (-1, padded(len(labels[axes[-1]]))) if len(axes) > 1 else (-1,)
                now, first = (one.reshape(shape).swapaxes(0, place) for one in (each, blank.fields[name]))
                now[places[axis]] = first[places[axis]]


def _reset_far_constants(snapshot: Snapshot, blank: Snapshot) -> None:
    first, now = blank.pooled(), snapshot.pooled()
    for place in range(len(snapshot.description.model.states), len(first.mean)):
        value, variance = first.mean[place], first.covariance[place, place]
        if (now.mean[place] - value) ** 2 > DOUBTFUL**2 * variance:
            snapshot.replace_entry(place, value, variance)


def _forget_bias(snapshot: Snapshot, sensor: str) -> None:
    snapshot.replace_entry(labels_of(snapshot.description)["entry"].index(("sensor", sensor)), 0.0, 0.0)
    snapshot.begin_hypotheses()
