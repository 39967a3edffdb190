"""Reads the checkpoints of earlier releases. Before format 3 they have a fingerprint, and no description."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.lab.learner import Learner
from stirsense.lab.record import Result
from stirsense.lab.storage import from_level
from stirsense.lab.trust import Agreement
from stirsense.model.definition import ModelDefinition, Variable, define_model
from stirsense.model.expression import Node
from stirsense.persistence.description import Description, Instrument, describe
from stirsense.persistence.effects import sensitivities
from stirsense.persistence.snapshots import Fields, Snapshot

_RENAMED_IN_FORMAT_2 = {
    "bank.supervisor.selected": "bank.selection.selected",
    "bank.supervisor.scores": "bank.selection.scores",
    "bank.screen.anchored": "bank.readings.agreed",
    "bank.screen.set_aside": "bank.readings.left_out",
}
# Parts of names, replaced in this order.
_RENAMED_IN_FORMAT_4 = {
    "readings.discrepancy.means": "scales.usual",
    "readings.discrepancy.variances": "scales.moves",
    "readings.discrepancy.counted": "scales.followed",
    "readings.lab.": "lab.",
    "readings.repeats.": "gate.repeats.",
    "readings.history.": "gate.history.",
    "readings.record": "sensors.taken",
    "readings.left_out": "sensors.excluded_for",
    "readings.odds": "sensors.log_odds",
    "bank.readings.": "bank.sensors.",
    "bank.suspects": "bank.sensors.suspected",
    **{f"bank.{name}": f"bank.members.{name}" for name in ("failures", "backoff", "rest", "hopeless")},
    **{f"bank.{name}": f"bank.members.{name}" for name in ("last_mean", "collapses")},
    **{
        f"bank.{name}": f"bank.convergence.{name}"
        for name in ("settled_samples", "resuming_for", "misplaced_for")
    },
    "weights.host": "weights.reference",
    "weights.of_rivals": "weights.of_hypotheses",
    "rival.": "hypothesis.",
    ".anchor": ".linearised_at",
    "events.matches": "events.scores",
    "events.energies": "events.information",
    "events.surprise": "events.misfit",
    "events.odds": "events.log_odds",
    "events.upset": "events.untaken",
    "events.": "changes.",
    "runs.doses.": "runs.events.",
}
_BELIEFS = ("adaptive.belief", "mhe.belief", "ekf", "ukf.belief", "qkf.belief", "elo.belief", "pf.belief")


def describe_old(
    unit: UnitConfig,
    new: Description,
    facts: Mapping[str, Any],
    head: Fields,
    series: Mapping[str, Any] | None,
) -> Description:
    """From today's configuration, and the names that the `series` of its history had."""
    new = _with_every_input(new, unit)
    signed = [each for each in new.model.estimated if each.value and (each.min >= 0 or each.max <= 0)]
    new = replace(new, logarithms=tuple(each.name for each in signed if not each.is_input))
    # The default bank once lacked `adaptive` where nothing was estimated.
    observers = new.observers if unit.observers or new.model.estimated else new.observers[:-1]
    if _fingerprint(unit, new.model, observers) == facts["fingerprint"]:
        if "rival.declared.begun" in head:
            named = [name.split(".")[1] for name in head if name.endswith(".begun")]
            return replace(new, hypotheses=tuple(named))
        return replace(new, observers=observers if facts["format"] == 1 else new.observers, hypotheses=())
    if series is None or facts["format"] > 1:
        raise StirsenseError("the configuration has changed, and the checkpoint does not say what it holds")

    # A name that has gone may be that of the one which now stands in its place.
    names, today = series["readings"], list(unit.sources)
    sensors = {}
    for place, name in enumerate(names):
        successor = name if name in today or place >= len(today) or today[place] in names else today[place]
        if sensor := unit.sensors.get(successor):
            sensors[name] = sensor.model_copy(update={"measures": sensor.measures or successor, "lag": None})
    unit, observers = unit.model_copy(update={"sensors": sensors, "write": {}}), tuple(series["observers"])
    old = _with_every_input(describe(unit, define_model(unit), observers), unit)
    old = replace(old, logarithms=new.logarithms)
    if _fingerprint(unit, old.model, observers) == facts["fingerprint"]:
        return old
    return _guess(old, series, head)


def is_edited(old: Description, new: Description) -> bool:
    """For an `old` that `describe_old` gave."""
    return old.is_guess or old.instruments != new.instruments or old.model.states != new.model.states


def differs(old: Description, new: Description) -> bool:
    """For a stored `old`. Before format 4, the model had also the inputs that no expression uses."""
    new = as_described(new, old)
    if old.digest == new.digest or old.model.inputs.keys() <= new.model.inputs.keys():
        return old.digest != new.digest
    inputs = {name: uom for name, uom in old.model.inputs.items() if name in new.model.inputs}
    # An input that an edit has taken out of the equations shows in those.
    instruments = {name: old.instruments[name] for name in (*inputs, *old.sensors, *old.instruments)}
    model = replace(old.model, inputs=inputs)
    return replace(old, model=model, instruments=instruments, changes=new.changes).digest != new.digest


def as_described(new: Description, old: Description) -> Description:
    """`new` with the hypotheses of the release that wrote `old`, since a change in those is no edit."""
    return replace(new, hypotheses=old.hypotheses) if old.hypotheses and new.hypotheses else new


def _renamed(name: str) -> str:
    for old, new in _RENAMED_IN_FORMAT_4.items():
        name = name.replace(old, new)
    return name


def from_format_1(stored: Fields, about: Description) -> Snapshot:
    """In that format, an input that could not change its sign was estimated as a logarithm."""
    fields = {_renamed(_RENAMED_IN_FORMAT_2.get(name, name)): field.copy() for name, field in stored.items()}
    fields = {name: field for name, field in fields.items() if not name.startswith("bank.sceptic.")}
    snapshot = Snapshot(about, fields, {})
    for name in {"adaptive.belief", "mhe.belief"} & set(snapshot.beliefs):
        mean, covariance = snapshot.belief(name)
        if name == "adaptive.belief":
            covariance += np.diag(fields["adaptive.changes.doubt"][: len(mean)])
        for i, each in enumerate(about.model.estimated, len(about.model.states)):
            if each.is_input and each.value != 0 and (each.min >= 0 or each.max <= 0):
                mean[i] = math.copysign(math.exp(min(mean[i], 700.0)), each.value)
                covariance[i] *= mean[i]
                covariance[:, i] *= mean[i]
                fields[f"{name}.restarted"][:] = 1
    if about.is_guess:
        best = next(name for name in _BELIEFS if name in snapshot.beliefs)
        kept = (f"{best}.", "bank.time", "bank.started")
        snapshot.fields = {name: field for name, field in fields.items() if name.startswith(kept)}
    return snapshot


def from_format_3(stored: Fields, about: Description) -> Snapshot:
    """In that format, each lab had a level that was filtered from its results, and no record."""
    fields = {_renamed(name): field for name, field in stored.items()}
    snapshot = Snapshot(about, fields, {})
    for place, name in enumerate(about.sensors):
        if "bank.lab.counts" in fields and fields["bank.lab.counts"][place]:
            snapshot.learners[name] = _learner_of_level(snapshot, name, place)
    return snapshot


def _learner_of_level(snapshot: Snapshot, name: str, place: int) -> Learner:
    about, fields = snapshot.description, snapshot.fields
    count, level, age, gap, moves, score, information, misfit = (
        fields[f"bank.lab.{each}"].item(place)
        for each in ("counts", "levels", "ages", "gaps", "moves", "matches", "energies", "misfits")
    )
    noise = snapshot.number(f"relative.{name}_plain", about.instruments[name].sd ** 2)
    agreement = Agreement(count, misfit, moves / noise) if count > 1 else Agreement(count)
    if "runs.lessons.results" in fields:
        results, misfits = (fields[f"runs.lessons.{each}"].item(place) for each in ("results", "misfits"))
        agreement = agreement._replace(run_count=results, run_misfit=misfits)

    share = min(max(score / (information + 1.0), 0.0), 1.0)
    weight, own = agreement.need * share, _variance_of(snapshot, about.model.measured[name])
    excess = fields["bank.sensors.discrepancy.excesses"].item(place)
    left = (1.0 - weight) * own + (1.0 - weight) ** 2 * max(excess, 0.0)
    left += weight**2 * max(moves - 2.0 * noise, 0.0)
    seconds = about.model.seconds_per_time_unit
    result = Result(
        time=snapshot.number("bank.time") - age * seconds,
        value=level,
        noise=noise,
        age=(gap or age) * seconds,
        held=math.nan,
        dosed=0.0,
        equations=level,
        jump=0.0,
        forecast=level,
        variance=noise + left,
    )
    terms = np.array([own, noise, (1.0 - weight) ** 2 * moves])
    return from_level(result, agreement._replace(own_variance=own), share, terms)


def _variance_of(snapshot: Snapshot, tree: Node) -> float:
    """By the equations, with the correlations left out. 0 if it cannot be computed."""
    about, estimates = snapshot.description, snapshot.estimates()
    values = {each.name: each.value for each in about.model.constants}
    values |= snapshot.by_name("bank.sample.inputs", about.inputs)
    values |= {name: value for name, (value, _) in estimates.items()}
    moves = sensitivities(tree, values, {name: sd for name, (_, sd) in estimates.items()})
    return sum(each * each for each in moves if math.isfinite(each))


def _with_every_input(about: Description, unit: UnitConfig) -> Description:
    """Before format 4, the model had also those that no expression uses."""
    inputs = {name: each.uom for name, each in unit.inputs.items() if name in unit.sources}
    instruments = {name: about.instruments[name] for name in unit.sources}
    return replace(about, model=replace(about.model, inputs=inputs), instruments=instruments)


def _guess(today: Description, series: Mapping[str, Any], head: Fields) -> Description:
    """Each name is taken to be declared as it is today. What it holds is then checked against that."""
    names, constants = series["values"], {each.name for each in today.model.constants}
    count = next((place for place, name in enumerate(names) if name in constants), len(names))
    for name in {"ekf", "ukf.belief", "qkf.belief"} & {each.removesuffix(".mean") for each in head}:
        mean = head[f"{name}.mean"]  # only the states, then zeros
        count = len(np.trim_zeros(np.abs(mean) + head[f"{name}.covariance"][:: len(mean) + 1], "b"))
    variables = []
    for place, name in enumerate(names):
        declared = today.model.states if place < count else today.model.estimated
        gone = Variable(f"{name} (before the upgrade)", 0.0, 1.0, 0.0, -math.inf, math.inf, None)
        variables.append(next((each for each in declared if each.name == name), gone))
    model = replace(
        today.model,
        states=tuple(variables[:count]),
        constants=tuple(variables[count:]),
        rates=(),
        starts={},
        events={},
    )
    # Only the order of the readings matters, and a description has its inputs first.
    instruments, is_input = {}, True
    for name in series["readings"]:
        each = today.instruments.get(name, Instrument(is_input=True))
        is_input &= each.is_input
        instruments[name] = each._replace(is_input=is_input)
    model = replace(model, inputs={name: None for name, each in instruments.items() if each.is_input})
    return replace(today, model=model, instruments=instruments, has_runs=False, has_id=False, is_guess=True)


def _fingerprint(unit: UnitConfig, model: ModelDefinition, observers: tuple[str, ...]) -> str:
    """As those releases made it."""

    def meaning(each: Variable) -> list[Any]:
        return [each.name, each.sd > 0, each.min, each.max]

    facts = [
        model.seconds_per_time_unit,
        model.rates,
        list(model.sensors.values()),
        [meaning(each) for each in model.states],
        [[*meaning(each), each.value] for each in model.constants],
        [[name, each.scale, each.offset] for name, each in unit.sources.items()],
        [each.sampled for each in unit.sensors.values()],
        observers,
        unit.tuning.mhe_horizon if "mhe" in observers else None,
    ]
    if unit.run or model.events or model.starts:
        events = [[name, each.when, list(each.changes)] for name, each in model.events.items()]
        facts.append(
            [bool(unit.run), bool(unit.run and unit.run.id), model.active, events, bool(model.starts)]
        )
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]
