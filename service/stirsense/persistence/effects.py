"""How far an edit of the equations could have moved the estimate, had it been there all along.

The old and the new equations are evaluated at the estimate, and at points where the plant has been. Their
difference is an error that the filter has been running with. A linear least-squares problem says where it has
gone: into the states that nothing measures, into the constants, or into the corrections of the rates.
That holds for a small difference. A gross one invalidates all that it bears on.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stirsense.lab.record import Floats
from stirsense.model.expression import Node, Operation, evaluate, names_in
from stirsense.persistence.description import Description, Instrument
from stirsense.supervision import priors

Values = dict[str, float]

LINEAR = 0.25  # the share of a quantity by which it may be off, and a linearisation still holds


class Point(NamedTuple):
    """One condition of the plant, as the old and as the new configuration see it."""

    before: Values
    after: Values
    doubted: Values
    """As `after`, with all that is new or in doubt put off by its sd."""
    run_time: float
    """In seconds, as all times are here."""


@dataclass(frozen=True)
class Past:
    """What the estimate rests on. Names are the new ones."""

    duration: float
    """For which an error in a rate has been at work."""
    period: float
    sensors: dict[str, str]
    """The old name of each that has given readings."""
    counts: Values
    """And how many, in that time."""
    readings: Values
    trends: Values
    """The last raw readings and the states' recent slopes stand in where the old equations are not known."""
    states: dict[str, float]
    """Those that go on, each with the amount by which its start has moved."""
    priors: Values
    """For those, and for all else that is estimated: the sd of its prior."""
    terms: Values
    """The size of what each rate may lack."""
    firings: Values
    """How often each event of the old model fires."""
    unknown: frozenset[str]
    """New inputs, which may have any value."""


class Effects(NamedTuple):
    """Root mean squares over the points."""

    entries: Values
    rates: Values
    """The error in each rate, or the change in its correction if that is larger."""
    readings: Values
    """The error in each sensor's expected reading."""
    share: float
    """The largest of those errors, as a share of its rate or reading."""
    invalidated: set[str]
    """The states and constants whose estimates a gross error has made useless."""


def effects_of(old: Description, new: Description, past: Past, points: Sequence[Point]) -> Effects:
    """The first point is the estimate."""
    rates = {each.name: tree for each, tree in zip(new.model.states, new.model.rates, strict=True)}
    trees = [*(rates[name] for name in past.states), *(new.model.measured[name] for name in past.sensors)]
    count, unknowns = len(past.states), list(past.priors)
    is_gross = np.array([not past.unknown.isdisjoint(names_in(tree)) for tree in trees], bool)
    rows: list[tuple[Floats, ...]] = []
    for point in points:
        plain, error = (_errors(old, new, past, point, after) for after in (point.after, point.doubted))
        is_finite = np.abs(plain) + np.abs(error) < 1e100
        if rows and not is_finite.all():
            continue  # not a condition that the plant can be in
        is_gross |= ~is_finite
        plain, error = np.where(is_gross, 0.0, (plain, error))
        shift, sizes = np.zeros(len(unknowns)), np.zeros(len(trees))
        if error.any() or plain.any():
            slopes = _slopes(new, past, trees, point)
            sizes = _sizes(new, past, trees, point, slopes)
            shift, corrections = _absorb(new, past, error, slopes)
            error[:count] = np.maximum(np.abs(error[:count]), corrections)
        rows.append((shift, error, plain, sizes))
    shift, error, plain, sizes = (
        np.sqrt(np.mean(np.square(each), axis=0)) for each in zip(*rows, strict=True)
    )
    is_gross |= plain > LINEAR * sizes
    return Effects(
        dict(zip(unknowns, shift.tolist(), strict=True)),
        dict(zip(past.states, error[:count].tolist(), strict=True)),
        dict(zip(past.sensors, error[count:].tolist(), strict=True)),
        float(np.max(plain / (sizes + 1e-300), initial=0.0)),
        _invalidated(past, trees, is_gross.tolist()),
    )


def forgets_its_start(new: Description, past: Past, start: Values) -> bool:
    """As a continuous plant does, and a batch does not."""
    rates = dict(zip(new.variables, new.model.rates, strict=False))
    slopes = _slopes(new, past, [rates[name] for name in past.states], Point(start, start, start, 0.0))
    return bool((np.linalg.eigvals(slopes[:, : len(past.states)]).real * past.duration < -1).all())


def _invalidated(past: Past, trees: Sequence[Node], is_gross: Sequence[bool]) -> set[str]:
    """A wrong rate misleads the states after it. A sensor that sees one misleads all that it bears on."""
    count, uses = len(past.states), [past.priors.keys() & set(names_in(tree)) for tree in trees]
    causes = dict(zip(past.states, uses, strict=False))
    consequences = {name: {state for state in causes if name in causes[state]} for name in past.priors}

    def reached(names: set[str], steps: Mapping[str, set[str]]) -> set[str]:
        while more := {each for name in names for each in steps.get(name, ())} - names:
            names = names | more
        return names

    wrong = reached({name for name, gross in zip(past.states, is_gross, strict=False) if gross}, consequences)
    seen = [used for used, gross in zip(uses[count:], is_gross[count:], strict=True) if gross or used & wrong]
    return wrong | reached(reached(set().union(*seen), causes), consequences)


def _errors(old: Description, new: Description, past: Past, point: Point, after: Values) -> Floats:
    point = point._replace(after=after)
    return np.array([*_rate_errors(old, new, past, point), *_reading_errors(old, new, past, point)])


def _sizes(new: Description, past: Past, trees: Sequence[Node], point: Point, slopes: Floats) -> Floats:
    """Of each rate and each reading: its largest term, or as much as the states could move it."""
    count, sizes = len(past.states), np.zeros(len(trees))
    for row, tree in enumerate(trees):
        terms = tree.operands if isinstance(tree, Operation) and tree.name == "sum" else (tree,)
        sizes[row] = max(abs(_at(new, each, point.after, point.run_time)) for each in terms)
    sds = np.array([new.variables[name].sd for name in past.states])
    values = np.abs([point.after[name] for name in past.states])
    # Where all terms are near zero, the state's own size still says what a rate could be.
    least = np.maximum(np.abs(slopes.diagonal()[:count]) * np.minimum(sds, values), values / past.duration)
    sizes[:count] /= new.model.seconds_per_time_unit
    return np.fmin(np.fmax(sizes, np.r_[least, np.abs(slopes[count:, :count]) @ sds / LINEAR]), 1e100)


def _at(about: Description, tree: Node, values: Mapping[str, float], run_time: float) -> float:
    return evaluate(tree, values, run_time / about.model.seconds_per_time_unit)


def _rates(about: Description, values: Values, run_time: float) -> Values:
    model = about.model
    return {
        each.name: _at(about, tree, values, run_time) / model.seconds_per_time_unit
        for each, tree in zip(model.process_states, model.rates, strict=False)
    }


def _rate_errors(old: Description, new: Description, past: Past, point: Point) -> list[float]:
    before, after = _rates(old, point.before, point.run_time), _rates(new, point.after, point.run_time)
    for name in past.states if old.is_guess else ():
        low, high = sorted((0.0, 2 * past.trends.get(name, 0.0)))  # it may be slowing down, or speeding up
        before[name] = min(max(after[name], low), high)
    errors = {name: after[name] - before[name] + moved / past.duration for name, moved in past.states.items()}
    for name in dict.fromkeys([*old.model.events, *new.model.events]):
        jumps = [
            _jumps(about, name, values, point.run_time)
            for about, values in ((old, point.before), (new, point.after))
        ]
        events = [about.model.events.get(name) for about in (old, new)]
        is_same = events[0] and events[1] and events[0].when == events[1].when
        frequency = past.firings.get(name, 0.0)
        for state in errors.keys() & (jumps[0] | jumps[1]) if frequency or not is_same else ():
            was, now = (each.get(state, 0.0) for each in jumps)
            change = now - was if is_same else max(was, now, key=abs)
            errors[state] += change * max(frequency, 1 / past.duration)
    return list(errors.values())


def _jumps(about: Description, event: str, values: Values, run_time: float) -> Values:
    changes = about.model.events[event].changes if event in about.model.events else {}
    return {state: _at(about, tree, values, run_time) - values[state] for state, tree in changes.items()}


def _reading_errors(old: Description, new: Description, past: Past, point: Point) -> list[float]:
    """Each tag is taken to read the same raw number as before."""
    errors = []
    for name, former in past.sensors.items():
        was, now = old.instruments[former], new.instruments[name]
        if old.is_guess:
            reading = past.readings[name] * now.scale + now.offset
        else:
            reading = converted(_at(old, old.model.measured[former], point.before, point.run_time), was, now)
        errors.append(_at(new, new.model.measured[name], point.after, point.run_time) - reading)
    return errors


def sensitivities(tree: Node, values: Values, sds: Values) -> list[float]:
    """How far the tree moves as each name in `sds` is raised by its sd."""
    centre = evaluate(tree, values)
    return [evaluate(tree, values | {name: values[name] + sd}) - centre for name, sd in sds.items()]


def converted(value: float, was: Instrument, now: Instrument) -> float:
    """What the same raw reading now is in the model's units."""
    if (was.scale, was.offset) == (now.scale, now.offset):
        return value
    return (value - was.offset) / was.scale * now.scale + now.offset


def _slopes(new: Description, past: Past, trees: Sequence[Node], point: Point) -> Floats:
    """(tree, unknown)"""
    columns = {name: place for place, name in enumerate(past.priors)}
    slopes = np.zeros((len(trees), len(columns)))
    for row, tree in enumerate(trees):
        value = _at(new, tree, point.after, point.run_time)
        for name in columns.keys() & set(names_in(tree)):
            step = 1e-6 * (abs(point.after[name]) or past.priors[name])
            moved = _at(new, tree, point.after | {name: point.after[name] + step}, point.run_time)
            slopes[row, columns[name]] = (moved - value) / step if step else 0.0
    slopes[: len(past.states)] /= new.model.seconds_per_time_unit
    return np.where(np.abs(slopes) < 1e100, slopes, 0.0)


def _absorb(new: Description, past: Past, errors: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The sizes of the shifts that make up for these errors, and of the corrections to the rates."""
    count, duration, widths = len(past.states), past.duration, np.array(list(past.priors.values()))
    # A state has moved by its error times the duration, less what its own balance has washed out.
    own = np.arange(count)
    slopes[own, own] = np.minimum(slopes[own, own], 0.0) - 1 / duration
    states = [new.variables[name] for name in past.states]
    noises = np.array([each.noise for each in states]) / math.sqrt(new.model.seconds_per_time_unit * duration)
    starts = np.maximum([each.sd for each in states], 1e-7 * widths[:count]) / duration
    readings = [new.instruments[name].sd / math.sqrt(past.counts[name]) for name in past.sensors]
    terms = np.array([past.terms.get(name, 0.0) for name in past.states])
    shifts, corrections = np.zeros(len(widths)), np.zeros(count)
    # First as the declared equations see it, then as the hypotheses with offsets do.
    for offsets in (0.0, priors.OFFSET_SIZE * terms):
        slack = np.concatenate([np.hypot(np.hypot(noises, starts), offsets), readings])
        rows = np.vstack([slopes * widths / slack[:, None], np.eye(len(widths))])
        solved = widths * np.linalg.lstsq(rows, np.r_[-errors / slack, np.zeros(len(widths))], rcond=None)[0]
        shifts, corrections = np.maximum(shifts, np.abs(solved)), np.abs(errors + slopes @ solved)[:count]
    return shifts, corrections
