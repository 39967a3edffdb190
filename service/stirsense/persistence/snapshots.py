"""A bank's snapshot by name, and how one is fitted to another bank.

Each field declares its axes, and a description labels the places along them. Whatever two banks label alike
is carried over. That serves an earlier release, a changed `screening` or bank, and an edited model.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stirsense.lab.record import FILTERS, Floats
from stirsense.native.saved import OWN, Saved
from stirsense.native.struct import WIDTH, padded
from stirsense.persistence.description import Description
from stirsense.persistence.packed import Learners
from stirsense.supervision.verdicts import ID_WORDS

Fields = dict[str, Floats]
"""Flat slices of a snapshot, by dotted name."""
Labels = dict[str, Sequence[Hashable]]
"""By axis."""

# The beliefs that estimate them. The second is of format 1.
_WITH_CONSTANTS = ("adaptive", "adaptive.belief", "mhe.belief")


class Moments(NamedTuple):
    """Of the first entries of a belief, with logarithms as they stand."""

    mean: Floats
    covariance: Floats


class Snapshot:
    """It changes its fields in place."""

    def __init__(
        self, description: Description, fields: Fields, learners: Learners, declared: Mapping[str, Saved] = {}
    ) -> None:
        """Only today's banks say what is `declared` of each field."""
        self.description, self.fields, self.learners = description, fields, dict(learners)
        self.declared = declared

    def number(self, field: str, default: float = 0.0) -> float:
        return self.fields[field].item() if field in self.fields else default

    def by_name(self, field: str, names: Collection[str]) -> dict[str, float]:
        """Empty if there is no such field."""
        return dict(zip(names, self.fields[field].tolist(), strict=False)) if field in self.fields else {}

    @property
    def beliefs(self) -> list[str]:
        return [name.removesuffix(".covariance") for name in self.fields if name.endswith(".covariance")]

    def belief(self, name: str) -> Moments:
        """Views, without the padding."""
        about, mean = self.description, self.fields[f"{name}.mean"]
        states, size = len(about.model.states), len(about.variables)
        if name.startswith("hypothesis.") or (name == "posterior" and about.hypotheses):
            size += states + len(about.instruments)
        elif name not in (*_WITH_CONSTANTS, "posterior", "runs.starts.belief"):
            size = states
        return Moments(mean[:size], self.fields[f"{name}.covariance"].reshape(len(mean), -1)[:size, :size])

    def pooled(self) -> Moments:
        """The states, and the constants if any filter learns them, by the weights of the hypotheses."""
        about, beliefs = self.description, self.beliefs
        shares = self.by_name("bank.weights.of_hypotheses", about.hypotheses)
        weights = {f"hypothesis.{name}.belief": share for name, share in shares.items() if share > 0}
        if not weights:
            selected = about.observers[int(self.number("bank.selection.selected"))]
            choices = (*_WITH_CONSTANTS, selected, f"{selected}.belief", *beliefs)
            weights = {next(name for name in choices if name in beliefs): 1.0}
        size, total = len(about.variables), sum(weights.values())
        parts = [(share / total, self.belief(name)) for name, share in weights.items()]
        mean = np.sum([share * each.mean[:size] for share, each in parts], axis=0)
        spreads = [
            share
            * (each.covariance[:size, :size] + np.outer(each.mean[:size] - mean, each.mean[:size] - mean))
            for share, each in parts
        ]
        return Moments(mean, np.sum(spreads, axis=0))

    def estimates(self) -> dict[str, tuple[float, float]]:
        """The value and the sd of each entry that is pooled."""
        mean, covariance = _reparameterised(self.pooled(), self.description, ())
        pairs = zip(mean.tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist(), strict=True)
        return dict(zip(self.description.variables, pairs, strict=False))

    def beliefs_with(self, place: int) -> Iterator[tuple[str, Moments]]:
        """Each belief that has this entry. A filter that keeps more than its belief starts again from it."""
        for name in self.beliefs:
            if place < len((belief := self.belief(name)).mean):
                self.fields[f"{name}.restarted"][:] = 1
                yield name, belief

    def replace_entry(self, place: int, value: float, variance: float) -> None:
        for name, (mean, covariance) in self.beliefs_with(place):
            covariance[place, :] = covariance[:, place] = 0.0
            mean[place] = self.fields[f"{name}.linearised_at"][place] = value
            covariance[place, place] = variance

    def start_afresh(self, name: str, value: float, sd: float) -> None:
        """A state or an estimated constant, in every belief."""
        if name in self.description.logarithms:
            size = abs(value) or sd  # a later edit may have made it one
            value, sd = math.log(size), min(sd / size, 5.0)
        place = list(self.description.variables).index(name)
        self.replace_entry(place, value, sd * sd)
        if place < len(self.description.model.states):
            usual, moves = self.fields["bank.scales.usual"], self.fields["bank.scales.moves"]
            usual[place], moves[place] = value, min(moves[place], sd * sd)

    def begin_hypotheses(self) -> None:
        """Has them give a first spread to each offset and bias that has none."""
        for name in self.description.hypotheses:
            self.fields[f"hypothesis.{name}.begun"][:] = 0


def split(numbers: Floats, sizes: Mapping[str, int]) -> Fields:
    return dict(zip(sizes, np.split(numbers, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def labels_of(about: Description, names: Mapping[str, str] | None = None) -> Labels:
    """`names` has the new name of each state, constant, input and sensor that goes on. Default: all do."""

    def called(kind: str, these: Collection[str]) -> list[tuple[Hashable, ...]]:
        return [(kind, each if names is None else names.get(f"{kind}.{each}")) for each in these]

    model, entries = about.model, called("entry", about.variables)
    inputs, sensors = called("input", about.inputs), called("sensor", about.sensors)
    # An exact equation has no offset, whatever its place holds.
    offsets = [
        ("offset", name, each.noise > 0, model.seconds_per_time_unit)
        for (_, name), each in zip(entries, model.states, strict=False)
    ]
    everything = [*entries, *offsets, *sensors, *inputs]
    sampled = called("sensor", about.sampled)
    tagged = called("sensor", [name for name in about.sensors if about.instruments[name].has_service_tag])
    ignored = called("input", list(about.instruments)[len(inputs) + len(sensors) :])
    channels = [*inputs, *sensors, *ignored]
    words = range(ID_WORDS * about.has_id)
    flags = [(flag, each) for flag in ("confirmed", "limit") for each in sampled]
    return {
        "state": entries[: len(model.states)],
        "offset": offsets,
        "entry": everything,
        "input": inputs,
        "sensor": sensors,
        "channel": channels,
        "tag": [
            label
            for label, each in zip(channels, about.instruments.values(), strict=True)
            if not each.sampled
        ],
        "lab": sampled,
        "filter": [(each, place) for each in sampled for place in range(FILTERS)],
        "observer": about.observers,
        "hypothesis": about.hypotheses,
        "member": (*about.observers, *about.hypotheses[1:]),
        "onset": [
            (everything[entry], ramps, lane) for entry, ramps in about.changes for lane in range(WIDTH)
        ],
        "pair": range(2),
        OWN: range(about.horizon * ("mhe" in about.observers)),
        "event": list(model.events),
        "jump": [(name, state) for name, each in model.events.items() for state in each.changes],
        "id": words,
        "column": ["time", "sequence", "outage", *channels, *flags, *words, *(("tag", t) for t in tagged)],
    }


class Carrier:
    """Fits snapshots of one bank to another."""

    def __init__(self, old: Description, new: Description, names: Mapping[str, str] | None) -> None:
        """`names` as for `labels_of`."""
        self._old, self._new = old, new
        self._before, self._after = labels_of(old, names), labels_of(new)
        self._is_alike = self._before == self._after and old.logarithms == new.logarithms
        self.places: dict[str, dict[int, int]] = {}
        """For each axis, the new place of each old one that goes on."""
        for axis, labels in self._after.items():
            new_places = {label: place for place, label in enumerate(labels)}
            self.places[axis] = {
                place: new_places[label]
                for place, label in enumerate(self._before[axis])
                if label in new_places
            }

    def fill(self, blank: Snapshot, stored: Snapshot) -> None:
        """What was not stored keeps its starting value, and a new filter starts from the pooled belief."""
        old, new, fields = self._old, self._new, blank.fields
        is_retimed = old.model.seconds_per_time_unit != new.model.seconds_per_time_unit
        outdated = ("runs.",) * (old.has_runs != new.has_runs)
        outdated += ("bank.tags.",) * (not any(each.record.tags for each in stored.learners.values()))
        source = {name: each for name, each in stored.fields.items() if not name.startswith(outdated)}
        for name in fields.keys() & source.keys():
            axes, _, is_timed = blank.declared[name]
            if set(axes) != {"entry"} and not (is_timed and is_retimed):  # beliefs are carried below
                self._carry(fields[name], source[name], axes)
        self._carry_learners(blank, stored)
        pooled = stored.pooled()
        # Before anything is learnt, the first guesses that count are the new ones.
        for name in blank.beliefs if stored.number("bank.started") or stored.number("runs.count") else ():
            own = stored.belief(name) if f"{name}.mean" in source else None
            self._carry_belief(blank, name, pooled, own, source.get(f"{name}.linearised_at"))
        selected = int(stored.number("bank.selection.selected"))
        fields["bank.selection.selected"][:] = self.places["observer"].get(selected, 0)
        if not self._is_alike:
            blank.begin_hypotheses()
        if len(self.places["offset"]) < len(new.model.states):
            fields["bank.scales.counted"][:] = 0  # so they are measured again before they are used
        reference = int(stored.number("bank.weights.reference"))
        fields["bank.weights.reference"][:] = self.places["hypothesis"].get(reference, 0)
        if "runs.running" in fields and "runs.running" not in source and fields["bank.started"].item():
            if new.has_runs:
                fields["bank.started"][:], fields["runs.blind_for"][:] = 0, math.inf
            else:
                fields["runs.running"][:] = fields["runs.count"][:] = 1

    def _carry(self, field: Floats, stored: Floats, axes: tuple[str, ...]) -> None:
        if not axes or OWN in axes or self._is_alike:
            if len(field) == len(stored) and (OWN not in axes or self._is_alike):
                field[:] = stored
        elif len(axes) == 1:
            before, after = self._place_pairs(axes[0], len(stored), len(field))
            field[after] = stored[before]
        else:
            was, now = (
                each.reshape(-1, padded(len(labels[axes[1]])))
                for each, labels in ((stored, self._before), (field, self._after))
            )
            rows, columns = self._place_pairs(axes[0]), self._place_pairs(axes[1])
            now[np.ix_(rows[1], columns[1])] = was[np.ix_(rows[0], columns[0])]

    def _carry_learners(self, blank: Snapshot, stored: Snapshot) -> None:
        old, new = self._old.sampled, self._new.sampled
        former = {after: before for before, after in self.places["tag"].items()}
        for before, after in self.places["lab"].items():
            if (learner := stored.learners.get(old[before])) and (fresh := blank.learners.get(new[after])):
                places = [
                    former.get(tag, -1) if learner.record.tags else -1 for tag in range(fresh.record.tags)
                ]
                blank.learners[new[after]] = learner.with_tags(places)

    def _carry_belief(
        self, blank: Snapshot, name: str, pooled: Moments, own: Moments | None, point: Floats | None
    ) -> None:
        mean, covariance = blank.belief(name)
        for source in (pooled, own) if own else (pooled,):
            before, after = self._place_pairs("entry", len(source.mean), len(mean))
            moments = _reparameterised(source, self._old, self._new.logarithms)
            covariance[after, :] = covariance[:, after] = 0.0
            mean[after] = moments.mean[before]
            covariance[np.ix_(after, after)] = moments.covariance[np.ix_(before, before)]
        points = blank.fields[f"{name}.linearised_at"]
        points[: len(mean)] = mean
        if point is not None and self._old.logarithms == self._new.logarithms:
            points[after] = point[before]
        if not self._is_alike:
            blank.fields[f"{name}.restarted"][:] = 1

    def _place_pairs(
        self, axis: str, old_size: float = math.inf, new_size: float = math.inf
    ) -> tuple[list[int], list[int]]:
        """The old places that go on, and their new ones."""
        places = {old: new for old, new in self.places[axis].items() if old < old_size and new < new_size}
        return list(places), list(places.values())


def _reparameterised(moments: Moments, about: Description, logarithms: Collection[str]) -> Moments:
    """A copy in which just these entries are logarithms."""
    mean, slopes = moments.mean.copy(), np.ones(len(moments.mean))
    for place, (name, each) in zip(range(len(mean)), about.variables.items(), strict=False):
        if name in about.logarithms and name not in logarithms:
            mean[place] = slopes[place] = math.copysign(math.exp(min(mean[place], 700.0)), each.value)
        elif name in logarithms and name not in about.logarithms:
            # Within its own sd of zero, a value says nothing of its logarithm.
            size = max(abs(mean[place]), math.sqrt(abs(moments.covariance[place, place])), 1e-300)
            mean[place], slopes[place] = math.log(size), math.copysign(1 / size, mean[place])
    return Moments(mean, moments.covariance * np.outer(slopes, slopes))
