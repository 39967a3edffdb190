"""What an edit of the configuration keeps of a unit's estimate, what it widens, and what starts afresh."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from stirsense.model.definition import Variable
from stirsense.model.expression import evaluate, names_in
from stirsense.persistence.actions import Widening
from stirsense.persistence.description import Description
from stirsense.persistence.effects import (
    LINEAR,
    Effects,
    Past,
    Point,
    Values,
    converted,
    effects_of,
    forgets_its_start,
    sensitivities,
)
from stirsense.persistence.renames import match_instruments
from stirsense.persistence.snapshots import Snapshot
from stirsense.supervision import priors
from stirsense.wording import listed

Estimates = dict[str, tuple[float, float]]
"""Values, each with its sd."""

_POINTS = 12
_SAFETY_FACTOR = 2.0  # an effect is found to first order, and as a mean over the points
_FAR = 3.0  # standard deviations
_MOST_NAMES = 8  # in a sentence


class Context(NamedTuple):
    """What a checkpoint says beside its newest snapshot. Names are the old ones, and times are seconds."""

    period: float
    age: float
    readings: Values
    """The last raw ones."""
    trends: Values
    """The recent slope of each state."""
    recalled: Estimates
    """The constants as they were before an edit that this one undoes."""


class Edit:
    """From the newest snapshot under the old description."""

    def __init__(self, head: Snapshot, new: Description, context: Context) -> None:
        self._head, self._old, self._new = head, head.description, new
        self._context, self._known = context, head.estimates()
        self._in_run = self._old.has_runs and new.has_runs and bool(head.number("bank.started"))
        self._age = head.number("bank.time") - head.number("bank.began") if self._in_run else context.age
        self.instruments = match_instruments(self._old, new)
        """The new name of each input and sensor that goes on."""
        self._former = {name: former for former, name in self.instruments.items()}
        self._readings = {
            self.instruments[key]: raw for key, raw in context.readings.items() if key in self.instruments
        }
        self._held = head.by_name("bank.sample.inputs", self._old.inputs)
        self._fixed = {each.name: each.value for each in self._old.model.constants}
        self.inputs = {name: self._input_now(name) for name in new.inputs}
        """Each measured input as it stands, or a guess at one that is new."""
        self._declared = self._declared_now()
        self._learns = bool({"adaptive", "mhe"} & {*new.observers})

        doubts = {name: self._doubt(name) for name in self._declared}
        self.new_entries = {
            name: self._first_guess(name) for name, doubt in doubts.items() if doubt == math.inf
        }
        """The states and constants that are new, or no longer mean what they did."""
        self._doubts = {name: doubt for name, doubt in doubts.items() if doubt < math.inf}
        self.names = self._names()
        """The new name of all that goes on, by keys like "sensor.T", as `labels_of` takes them."""
        self.widening = self._widening()

    @property
    def renamed(self) -> dict[str, str]:
        return {former: name for former, name in self.instruments.items() if former != name}

    def summary(self) -> str:
        known, widening = self._known, self.widening
        model = self._new.model
        published = {each.name for each in model.own_states + model.estimated * self._learns}
        fresh = [name for name in self._declared if name in published & widening.fresh.keys()]
        recalled = [name for name in fresh if name in self._context.recalled]
        lost = [name for name in fresh if name in known and name not in recalled]
        kept = [name for name in self._doubts if not self._declared[name].is_added]
        wider = [name for name in kept if widening.sds.get(name, 0.0) > _FAR * known[name][1]]
        gone = [name for name in known if name not in published and not self._old.variables[name].is_added]
        # The first release had learnt nothing of an instrument, and did not store which one it was.
        replaced = [name for name in widening.renewed if name in self._former and not self._old.is_guess]
        hides_a_start = self._new.has_runs > self._old.has_runs or self._new.has_id > self._old.has_id
        if not self._doubts.keys() - widening.fresh.keys() and not recalled:
            sentences = ["The edit keeps nothing of the estimate, which starts afresh."]
        else:
            share = "part of what" if lost or hides_a_start else "what" if widening.sds else "all that"
            sentences = [f"The edit keeps {share} was learnt."]
            lists = {
                "Less sure": wider,
                "Starting afresh": lost,
                "Back as before the last edit": recalled,
                "New": [name for name in fresh if name not in known and name not in recalled],
                "No longer estimated": gone,
                "Taken as another instrument": replaced,
            }
            sentences += [
                f"{title}: {listed(names, most=_MOST_NAMES)}." for title, names in lists.items() if names
            ]
        if hides_a_start:
            sentences.append("A run that is under way starts afresh, as if its start had not been seen.")
        if self.renamed:
            pairs = [f"{former} to {name}" for former, name in self.renamed.items()]
            sentences.append(f"Renamed: {listed(pairs, most=_MOST_NAMES)}.")
        return " ".join(sentences)

    def _input_now(self, name: str) -> float:
        now, former = self._new.instruments[name], self._former.get(name)
        if former in self._held:
            return converted(self._held[former], self._old.instruments[former], now)
        if name in self._readings:
            return self._readings[name] * now.scale + now.offset
        usual = 1.0 if now.usual is None else now.usual
        return self._known[name][0] if name in self._known else self._fixed.get(name, usual)

    def _declared_now(self) -> dict[str, Variable]:
        """The states, without the sensors' lags, and the estimated constants."""
        model = self._new.model.started_at(self.inputs)
        return {each.name: each for each in model.process_states + model.estimated}

    def _is_state(self, name: str) -> bool:
        return any(each.name == name for each in self._new.model.states)

    def _doubt(self, name: str) -> float:
        """How far its own declaration says that the estimate may be off. Infinite if it is of no use."""
        old, now = self._old, self._declared[name]
        if name not in self._known:
            return math.inf
        was, (value, sd) = old.variables[name], self._known[name]
        if name in old.model.starts:
            was = next(each for each in old.model.started_at(self._held).states if each.name == name)
        # A new unit of measure comes with new numbers. Without them, it is only spelt differently.
        has_new_numbers = (was.value, was.sd, was.noise) != (now.value, now.sd, now.noise)
        is_converted = was.uom != now.uom and None not in (was.uom, now.uom) and has_new_numbers
        is_outside = not now.min - sd <= value <= now.max + sd
        is_outside |= name in self._new.logarithms and value * now.value <= 0
        if is_converted or is_outside or not math.isfinite(value + sd):
            return math.inf
        if self._is_state(name):
            return self._doubt_of_state(was, now, value)
        # An estimate at a bound that has now been relaxed was held there by it.
        was_held = (now.min < was.min > value - 2 * sd) or (now.max > was.max < value + 2 * sd)
        is_ruled_out = (now.sd < was.sd or old.is_guess) and self._distance(name) > _FAR * self._width(name)
        doubt = min(abs(now.value - was.value), abs(now.value - value))
        return math.inf if was_held or is_ruled_out or doubt > now.sd else doubt

    def _doubt_of_state(self, was: Variable, now: Variable, value: float) -> float:
        """In a run, any change of `initial` moves the state. Elsewhere only a far other one matters."""
        if self._old.has_runs and not self._new.has_runs and not self._head.number("bank.started"):
            return math.inf
        if self._old.is_guess:
            return abs(now.value - value) * (abs(now.value - value) > _FAR * now.sd)
        moved = now.value - was.value
        if not self._in_run and min(abs(moved), abs(now.value - value)) <= _FAR * min(was.sd, now.sd):
            return 0.0
        return math.inf if abs(moved) > 0.5 * max(abs(now.value), abs(was.value)) else moved

    def _width(self, name: str) -> float:
        """The declared sd, at the estimate."""
        now = self._declared[name]
        return now.sd * abs(self._known[name][0] / now.value) if name in self._new.logarithms else now.sd

    def _distance(self, name: str) -> float:
        """Of the estimate from its declared value, on the same scale as `_width`."""
        value, declared = self._known[name][0], self._declared[name].value
        if name in self._new.logarithms and value * declared > 0:
            return abs(value * math.log(value / declared))
        return abs(value - self._start(name))

    def _start(self, name: str) -> float:
        starts = self._head.by_name("start.plain.initial", self._old.variables)
        return starts.get(name, self._declared[name].value) if self._in_run else self._declared[name].value

    def _as_declared(self) -> Values:
        variables = (*self._new.model.constants, *self._declared.values())
        return {each.name: each.value for each in variables} | self.inputs

    def _first_guess(self, name: str) -> tuple[float, float]:
        """In mid-run, a state may be off by its whole size, or by as much as it moves in that time."""
        now, model = self._declared[name], self._new.model
        if not (self._in_run and self._is_state(name)):
            return now.value, now.sd
        values = self._as_declared()
        present = values | {key: self._known[key][0] for key in values.keys() & self._known.keys() - {name}}
        rate = model.rates[list(self._new.variables).index(name)]
        moves = [evaluate(rate, each) * self._age / model.seconds_per_time_unit for each in (values, present)]
        return now.value, max(now.sd, abs(now.value), *(abs(each) for each in moves if abs(each) < 1e50))

    def _guess_in_batch(self, name: str) -> tuple[float, float]:
        """A batch has left its start behind, so a lost state is where its sensor says, or where it was."""
        new, now, value = self._new, self._declared[name], self._known[name][0]
        for sensor in new.sensors:
            each = new.instruments[sensor]
            if new.model.measured[sensor] == name and sensor in self._readings and not each.sampled:
                value = min(max(self._readings[sensor] * each.scale + each.offset, now.min), now.max)
        return value, max(math.hypot(now.sd, value - self._start(name)), abs(value) * self._in_run)

    def _names(self) -> dict[str, str]:
        names = {f"entry.{name}": name for name in self._doubts}
        for former, name in self.instruments.items():
            names[f"{'input' if self._new.instruments[name].is_input else 'sensor'}.{former}"] = name
            if f"{name}.lag" in self._new.variables:
                names[f"entry.{former}.lag"] = f"{name}.lag"
        return names

    def _widening(self) -> Widening:
        old, new, known = self._old, self._new, self._known
        past = self._past()
        effects = effects_of(old, new, past, self._points(past))
        is_continuous = not self._in_run and forgets_its_start(new, past, self._as_declared())
        sds, fresh = {}, dict(self.new_entries)
        for name, doubt in self._doubts.items():
            now, (value, _) = self._declared[name], known[name]
            sd = max(_SAFETY_FACTOR * effects.entries.get(name, 0.0), abs(doubt))
            sd = math.inf if name in effects.invalidated else sd
            reach = math.hypot(self._width(name), self._distance(name))  # of the declared start
            if not self._is_state(name):
                sds[name] = max(sd, 0.5 * self._width(name) * old.is_guess)
                fresh |= {name: (now.value, now.sd)} if sd > reach else {}
            elif sd > max(reach, LINEAR * abs(value), LINEAR * abs(now.value)):
                fresh[name] = (now.value, now.sd) if is_continuous else self._guess_in_batch(name)
            else:
                sds[name] = sd
        fresh |= {name: each for name, each in self._context.recalled.items() if name in fresh}
        sds = {name: sd for name, sd in sds.items() if sd and name not in fresh}
        renewed = self._renewed(effects)
        self._follow_lags(sds, fresh, renewed)
        seconds = new.model.seconds_per_time_unit
        has_lost = bool(fresh.keys() & known.keys() & self._declared.keys())
        return Widening(
            sds=sds,
            offsets={
                name: seconds * min(_SAFETY_FACTOR * error, past.terms.get(name, 0.0))
                for name, error in effects.rates.items()
                if error
            },
            biases={name: _SAFETY_FACTOR * error for name, error in effects.readings.items() if error},
            fresh=fresh,
            renewed=renewed,
            unsettles=any(sds[name] > _FAR * known[name][1] for name in sds.keys() & known.keys()),
            restarts=has_lost or effects.share > priors.OFFSET_SIZE,
            hides_a_start=(old.has_id, old.model.active) != (new.has_id, new.model.active),
            before=old.digest,
            constants_before={
                each.name: known[each.name] for each in old.model.estimated if each.name in known
            },
        )

    def _past(self) -> Past:
        head, old, new = self._head, self._old, self._new
        seconds, period = old.model.seconds_per_time_unit, self._context.period
        age = head.number("runs.longest") if old.has_runs and not self._in_run else 0.0
        duration = max(age or self._age, period)
        arrivals = head.by_name("bank.intake.arrivals", old.instruments)
        # A renewed sensor's arrivals count from 0, but the estimate still rests on its earlier readings.
        counts = {
            name: max(arrivals.get(self._former.get(name, ""), 0.0), name in self._readings)
            for name in new.sensors
        }
        states = {name: doubt for name, doubt in self._doubts.items() if self._is_state(name)}
        # A state has a flat prior. The width only keeps the problem well posed.
        widths = {}
        for name in states:
            declared = self._declared[name]
            widths[name] = 10 * (max(abs(self._known[name][0]), abs(declared.value), declared.sd) or 1.0)
        for name in self._declared:
            if name not in states and (self._learns or self._is_state(name)):
                widths[name] = self.new_entries[name][1] if name in self.new_entries else self._width(name)
        watched = head.number("runs.events.watched_for") * seconds or math.inf
        return Past(
            duration=duration,
            period=period,
            sensors={name: self._former[name] for name, count in counts.items() if count},
            counts={name: min(count, duration / period) for name, count in counts.items()},
            readings=self._readings,
            trends=self._context.trends,
            states=states,
            priors=widths,
            terms={
                name: each / seconds
                for name, each in head.by_name("bank.scales.terms", old.variables).items()
            },
            firings={
                name: count / watched
                for name, count in head.by_name("runs.events.fired", old.model.events).items()
            },
            unknown=frozenset(
                self.inputs.keys() - self._former.keys() - self._fixed.keys() - self._known.keys()
            ),
        )

    def _points(self, past: Past) -> list[Point]:
        """The estimate, and conditions as far from it as the plant usually moves or a run has come."""
        head, old, rng = self._head, self._old, np.random.default_rng(0)
        present = self._fixed | self._held | {name: value for name, (value, _) in self._known.items()}
        starts = head.by_name("start.plain.initial", old.variables) if old.has_runs else {}
        moves = head.by_name("bank.scales.moves", old.variables)
        usual, spreads = (head.by_name(f"bank.inputs.{name}", old.inputs) for name in ("means", "variances"))
        points = []
        for count in range(_POINTS):
            before, share = dict(present), 1 - count / _POINTS
            if count and not old.is_guess:
                for each in old.model.process_states:
                    (value, sd), start = self._known[each.name], starts.get(each.name)
                    centre = value if start is None else start + share * (value - start)
                    spread = sd if start is not None else math.sqrt(sd * sd + moves.get(each.name, 0.0))
                    before[each.name] = min(max(rng.normal(centre, spread), each.min), each.max)
                for name, mean in usual.items():
                    value = rng.normal(mean, math.sqrt(abs(spreads[name])))
                    before[name] = value if value * mean > 0 else mean
            plain, doubted = self._after(before, lambda: 0), self._after(before, lambda: rng.choice((-1, 1)))
            points.append(Point(before, plain, doubted, share * past.duration))
        return points

    def _after(self, before: Values, side: Callable[[], float]) -> Values:
        """What is in doubt is put off by its sd, times `side`."""
        new = self._new
        after = {each.name: each.value for each in new.model.constants} | self.inputs
        for name in new.inputs:
            if (former := self._former.get(name)) in self._held:
                after[name] = converted(before[former], self._old.instruments[former], new.instruments[name])
            elif former is None:
                sd = self._known[name][1] if name in self._known else 0.5 * after[name]
                after[name] += sd * side()
        for name, each in self._declared.items():
            if self._learns or self._is_state(name):
                doubt = 0.0 if self._is_state(name) else self._doubts.get(name, 0.0)
                value, sd = self.new_entries.get(name) or (before[name], doubt)
                step = sd * side()
                value = (
                    value * math.exp(min(step / abs(value), 5.0)) if name in new.logarithms else value + step
                )
                after[name] = min(max(value, each.min), each.max) if sd else value
        return after

    def _renewed(self, effects: Effects) -> tuple[str, ...]:
        """Those at another tag, and those whose readings have changed by more than their scatter."""
        old, new, renewed = self._old, self._new, []
        spreads = self._head.by_name("bank.inputs.variances", old.inputs)
        for name, now in new.instruments.items():
            if (former := self._former.get(name)) is None:
                renewed += [name] * now.is_input
                continue
            was, raw = old.instruments[former], self._readings.get(name, 0.0)
            value = raw * was.scale + was.offset
            change = max(abs(converted(value, was, now) - value), effects.readings.get(name, 0.0))
            scatter = now.sd or max(math.sqrt(abs(spreads.get(former, 0.0))), 0.01 * abs(value))
            # One that had no tag was read from a recording, as for `replay --to-store`.
            has_moved = was.node is not None and (was.node, was.element) != (now.node, now.element)
            if change > scatter or has_moved or was.sampled != now.sampled:
                renewed.append(name)
        return tuple(renewed)

    def _follow_lags(self, sds: Values, fresh: Estimates, renewed: Collection[str]) -> None:
        """A sensor's lag is in as much doubt as what it follows. One that is new starts from that."""
        estimates = {name: self._known[name] for name in self._doubts} | fresh
        values = {each.name: each.value for each in self._new.model.constants} | self.inputs
        values |= {name: value for name, (value, _) in estimates.items()}
        going_on = {self.names.get(f"entry.{name}") for name in self._old.variables}
        for lag, tree in self._new.model.lags.items():
            sensor, value, used = lag.removesuffix(".lag"), evaluate(tree, values), set(names_in(tree))
            is_fresh = lag not in going_on or sensor in renewed or not used.isdisjoint(fresh)
            doubts = {
                name: math.hypot(sds.get(name, 0.0), estimates[name][1] * is_fresh)
                for name in used & estimates.keys()
            }
            sd = math.hypot(*np.nan_to_num(sensitivities(tree, values, doubts)))
            if is_fresh:
                sd = math.hypot(sd, _FAR * self._new.instruments[sensor].sd)
                fresh[lag] = (value if math.isfinite(value) else 0.0, sd)
                self.new_entries |= {} if lag in going_on else {lag: fresh[lag]}
            elif sd:
                sds[lag] = sd
