"""A balance for each species in each vessel and pipe, for heat, and for a volume that changes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from stirsense.config.base import KeyProblem
from stirsense.config.model import MAX_LETS, MAX_STATES, ModelConfig, StateConfig
from stirsense.config.unit import UnitConfig
from stirsense.errors import suggestion
from stirsense.model.expression import NAME, RESERVED
from stirsense.model.network.flows import check_flows
from stirsense.model.network.pipes import pipe_rates
from stirsense.model.network.scopes import Scopes
from stirsense.model.network.stoichiometry import Participant, parse_equation
from stirsense.model.resolution import blaming

_LEAST_VOLUME = 1e-9  # the balances divide by it
_NOT_SPECIES = ("T", "from", "to", "flow", "volume", "points", "and", "or", "not", "run_time", *RESERVED)
_ONE_TERM = re.compile(r"[\w.]+")

Term = tuple[int, str]
"""Its sign, and its text."""


def network_equations(unit: UnitConfig) -> ModelConfig:
    """The same network as an `equations` model. Raises KeyProblem, with a key from the unit's table."""
    with blaming("model"):
        _check_names(unit)
        _check_heat(unit.model)
        network = _Network(unit)
    network.note_other_expressions()
    with blaming("model"):
        model = network.equations()
    check_flows(model, unit.inputs, network.flows, network.volumes, network.divisors)
    return model


def rate_name(reaction: str, vessel: str) -> str:
    """The `let` name of a reaction's rate."""
    return f"rate_{reaction}_{vessel}"


class _Network:
    def __init__(self, unit: UnitConfig) -> None:
        model = self._model = unit.model
        self._unit = unit
        self._carried = _carried_by(model)
        self._volume_states = _volume_states(model)
        self._pipes = {
            (stream, name): [f"{name}_{stream}_{point + 1}" for point in range(each.points)]
            for stream, each in model.streams.items()
            for name in self._carried
            if each.volume is not None
        }
        balanced = [f"{name}_{vessel}" for vessel in model.vessels for name in self._carried]
        balanced += [point for points in self._pipes.values() for point in points]
        balanced += self._volume_states.values()
        self._check_count(len(balanced))
        for name in (name for place, name in enumerate(balanced) if name in balanced[:place]):
            raise KeyProblem("species", f"two states would be called {name}; rename one part of that")
        self._own = {name: each.rate for name, each in model.states.items() if each.rate is not None}
        for name in (name for name in self._own if name in (*self._carried, *balanced)):
            raise KeyProblem(f"states.{name}.rate", "comes from the reactions and the streams; leave it out")
        rates = [rate_name(name, vessel) for name in model.reactions for vessel in self._sites(name)]
        for name in (name for name in rates if name in model.let):
            raise KeyProblem(f"let.{name}", "is the name of a reaction's rate; rename it")
        self._scopes = scopes = Scopes(model, unit.inputs, [*balanced, *rates], self._own)
        self.flows = {
            name: scopes.text(f"streams.{name}.flow", each.flow) for name, each in model.streams.items()
        }
        self.divisors: list[tuple[str, str]] = []  # with their keys
        self.volumes = {
            name: self._divisor(f"vessels.{name}.volume", each.volume, name)
            for name, each in model.vessels.items()
        }
        self._participants: dict[str, list[Participant]] = {}
        for name, reaction in model.reactions.items():
            with blaming(f"reactions.{name}.equation"):
                self._participants[name] = parse_equation(reaction.equation, model.species)

    def equations(self) -> ModelConfig:
        model, scopes = self._model, self._scopes
        let = {
            rate_name(name, vessel): scopes.text(f"reactions.{name}.rate", reaction.rate, vessel)
            for name, reaction in model.reactions.items()
            for vessel in self._sites(name)
        }
        states: dict[str, StateConfig] = {}
        for vessel in model.vessels:
            states |= self._states_of(vessel)
        for (stream, name), points in self._pipes.items():
            states |= self._states_of_pipe(stream, name, points, states)
        while texts := scopes.finish():  # a state's start may use a further copy
            for name, text in texts.items():
                if (origin := scopes.origins[name]) in self._own:
                    states[name] = self._state(name, origin, text)
                else:
                    let[name] = text
        known = [*self._carried, *states, *scopes.origins.values()]
        known += [str(model.vessels[vessel].volume).strip() for vessel in self._volume_states]
        for name in (name for name in model.states if name not in known):
            message = f"has no `rate`, and is not a species, a volume or `T`{suggestion(name, known)}"
            raise KeyProblem(f"states.{name:.80}", message)
        self._check_count(len(states))
        if len(let) > MAX_LETS:
            raise KeyProblem(
                "let", f"has more than {MAX_LETS} names, with the rates and each vessel's copies"
            )
        return model.model_copy(update={"states": states, "let": let})

    def _check_count(self, count: int) -> None:
        if count > MAX_STATES:
            pipes = ", and a pipe has one for each at each of its `points`" if self._pipes else ""
            message = f"would need {count} states, and a model has up to {MAX_STATES}"
            raise KeyProblem("vessels", f"{message}: a vessel has one for each species and for T{pipes}")

    def _divisor(self, key: str, written: float | str, vessel: str | None = None) -> str:
        self.divisors.append((key, text := self._scopes.text(key, written, vessel)))
        return text

    def _sites(self, reaction: str) -> Iterable[str]:
        return dict.fromkeys(self._model.reactions[reaction].vessels or self._model.vessels)

    def note_other_expressions(self) -> None:
        """Raises KeyProblem, with a key from the unit's table."""
        unit, note = self._unit, self._scopes.note
        for name, sensor in unit.sensors.items():
            note(f"sensors.{name}{'.measures' * bool(sensor.measures)}", sensor.measures or name)
        for name, output in unit.outputs.items():
            note(f"outputs.{name}.expression", output.expression)
        for name, source in unit.sources.items():
            table = "sensors" if name in unit.sensors else "inputs"
            note(f"{table}.{name}.delay.expression", source.delay_expression)
        for name, event in unit.model.events.items():
            note(f"model.events.{name}.when", event.when)
            for target, value in event.set.items():
                note(f"model.events.{name}.set", target)
                note(f"model.events.{name}.set.{target}", value)

    def _states_of(self, vessel: str) -> dict[str, StateConfig]:
        model, volume = self._model, _factor(self.volumes[vessel])
        inflows = [name for name, each in model.streams.items() if each.to == vessel]
        gain = [(1, _factor(self.flows[name])) for name in inflows]
        gain += [(-1, _factor(self.flows[k])) for k, each in model.streams.items() if each.source == vessel]
        states = {}
        for name in self._carried:
            state, terms = f"{name}_{vessel}", []
            # With the total balance taken out, what leaves has no say, even if the volume changes.
            for stream in inflows:
                dilution, inlet = f"{_factor(self.flows[stream])} / {volume}", self._outlet(stream, name)
                terms += [
                    (1, f"{dilution} * ({inlet} - {state})") if inlet else (-1, f"{dilution} * {state}")
                ]
            terms += self._heating(vessel, volume) if name == "T" else self._production(vessel, name)
            if name != "T" and (own := self._own_rate(self.volumes[vessel])):
                # What the volume loses other than by a stream, such as vapour, leaves the species behind.
                terms += [(1, f"({_sum([*gain, (-1, _factor(own))])}) / {volume} * {state}")]
            states[state] = self._state(state, name, _sum(terms), None if name == "T" else 0.0)
        if state := self._volume_states.get(vessel, ""):
            origin = str(model.vessels[vessel].volume).strip()
            states[state] = self._state(state, origin, _sum(gain), _LEAST_VOLUME)
            if states[state].initial == 0:
                raise KeyProblem(f"states.{origin}.initial", "must be above 0; give an empty vessel a heel")
        return states

    def _own_rate(self, name: str) -> str | None:
        """Of a state that the user has written."""
        if (origin := self._scopes.origins.get(name, "")) not in self._own:
            return None
        return self._scopes.text(f"states.{origin}.rate", self._own[origin], self._scopes.vessel_of(name))

    def _outlet(self, stream: str, name: str) -> str | None:
        """What the stream carries as it arrives. None for a species that a feed lacks."""
        config = self._model.streams[stream]
        if config.source:
            return self._pipes.get((stream, name), [f"{name}_{config.source}"])[-1]
        if name not in config.contents:
            return None
        return _factor(self._scopes.text(f"streams.{stream}.{name}", config.contents[name]))

    def _production(self, vessel: str, species: str) -> list[Term]:
        terms = []
        for reaction, participants in self._participants.items():
            if vessel not in self._sites(reaction):
                continue
            rate, number = rate_name(reaction, vessel), 0.0
            for _, sign, coefficient in (each for each in participants if each.species == species):
                if isinstance(coefficient, str):
                    text = self._scopes.text(f"reactions.{reaction}.equation", coefficient, vessel)
                    terms.append((sign, f"{_factor(text)} * {rate}"))
                else:
                    number += sign * coefficient
            if number:
                size = self._scopes.text("", abs(number))
                terms.append((1 if number > 0 else -1, rate if size == "1" else f"{size} * {rate}"))
        return terms

    def _heating(self, vessel: str, volume: str) -> list[Term]:
        model, scopes, terms = self._model, self._scopes, []
        capacity = _factor(self._divisor("heat_capacity", model.heat_capacity or 0.0, vessel))
        for name, reaction in model.reactions.items():
            if reaction.enthalpy and vessel in self._sites(name):
                text = scopes.text(f"reactions.{name}.enthalpy", reaction.enthalpy, vessel)
                sign, size = (1, text[1:]) if re.fullmatch(r"-[\w.]+", text) else (-1, _factor(text))
                terms.append((sign, f"{size} * {rate_name(name, vessel)}"))
        if heat := model.vessels[vessel].heat:
            text = _factor(scopes.text(f"vessels.{vessel}.heat", heat, vessel))
            terms.append((1, f"{text} / {volume}"))
        return [(1, f"({_sum(terms)}) / {capacity}")] if terms else []

    def _states_of_pipe(
        self, stream: str, name: str, points: list[str], states: Mapping[str, StateConfig]
    ) -> dict[str, StateConfig]:
        """It starts full of what enters it. It has no bounds, since a sharp change overshoots a little."""
        config, key = self._model.streams[stream], f"streams.{stream}.volume"
        inlet, volume = f"{name}_{config.source}", _factor(self._divisor(key, config.volume or 0.0))
        start = states[inlet].model_dump(include={"initial", "initial_sd", "uom"})
        return {
            point: StateConfig(rate=rate, noise=0.0, hidden=True, **start)
            for point, rate in zip(
                points, pipe_rates(inlet, points, _factor(self.flows[stream]), volume), strict=True
            )
        }

    def _state(self, name: str, origin: str, rate: str, least: float | None = None) -> StateConfig:
        """With the keys that it has in every vessel, then its own."""
        keys: dict[str, Any] = {"min": least}
        for table in (each for each in (origin, name) if each in self._model.states):
            keys |= self._model.states[table].model_dump(exclude_none=True, exclude_unset=True)
            for key in ("initial", "initial_sd"):
                if isinstance(keys.get(key), str):
                    keys[key] = self._scopes.text(
                        f"states.{table}.{key}", keys[key], self._scopes.vessel_of(name)
                    )
        if missing := [key for key in ("initial", "initial_sd", "noise") if key not in keys]:
            raise KeyProblem(
                f"states.{origin}.{missing[0]}",
                f"is missing for {name}; every state needs `initial`, `initial_sd` and `noise`",
            )
        return StateConfig(**keys | {"rate": rate})


def _carried_by(model: ModelConfig) -> list[str]:
    return [*model.species, *["T"] * (model.heat_capacity is not None)]


def _volume_states(model: ModelConfig) -> dict[str, str]:
    """By vessel. Vessels that name the same one each get their own."""
    names = {vessel: str(each.volume).strip() for vessel, each in model.vessels.items()}
    states = {}
    for vessel, name in names.items():
        tables = [model.states[each] for each in (name, f"{name}_{vessel}") if each in model.states]
        if tables and name not in _carried_by(model) and all(each.rate is None for each in tables):
            is_shared = [*names.values()].count(name) > 1 or f"{name}_{vessel}" in model.states
            states[vessel] = f"{name}_{vessel}" if is_shared else name
    return states


def _factor(text: str) -> str:
    return text if _ONE_TERM.fullmatch(text) else f"({text})"


def _sum(terms: Iterable[Term]) -> str:
    text = " ".join(f"{'+' if sign > 0 else '-'} {term}" for sign, term in terms)
    return re.sub(r"^- ", "-", text.removeprefix("+ ")) or "0"


def _check_names(unit: UnitConfig) -> None:
    model = unit.model
    for table in ("species", "reactions", "vessels", "streams"):
        for name in getattr(model, table):
            if not NAME.fullmatch(name if table == "species" else f"_{name}") or not 0 < len(name) <= 30:
                first = ", and starts with no digit" if table == "species" else ""
                raise KeyProblem(f"{table}.{name:.80}", f"a name has up to 30 letters, digits or _{first}")
    for name in model.species:
        if name in _NOT_SPECIES or model.species.count(name) > 1:
            raise KeyProblem(
                "species", f"{name!r} is {'reserved' if name in _NOT_SPECIES else 'listed twice'}"
            )
    carried = _carried_by(model)
    for table, names in (("parameters", model.parameters), ("let", model.let), ("inputs", unit.inputs)):
        for name in (name for name in carried if name in names):
            key = "heat_capacity" if name == "T" else "species"
            raise KeyProblem(key, f"gives each vessel a {name}, which is also a name under {table}")
    places: list[tuple[str, str | None]] = []
    for name, reaction in model.reactions.items():
        places += [(f"reactions.{name}.vessels", each) for each in reaction.vessels or ()]
    for name, stream in model.streams.items():
        places += [(f"streams.{name}.from", stream.source), (f"streams.{name}.to", stream.to)]
        for each in stream.contents:
            key, known = f"streams.{name}.{each:.80}", [*carried, "from", "to", "flow", "volume"]
            if each not in (*carried, "T"):
                raise KeyProblem(key, f"is not a species{suggestion(each, known)}")
            if stream.source:
                raise KeyProblem(key, f"is only for a feed; this stream carries what {stream.source} holds")
    for key, vessel in places:
        if vessel is not None and vessel not in model.vessels:
            raise KeyProblem(key, f"there is no vessel {vessel!r:.70}{suggestion(vessel, model.vessels)}")


def _check_heat(model: ModelConfig) -> None:
    feeds = {name: each for name, each in model.streams.items() if not each.source}
    if model.heat_capacity is None:
        keys = [f"reactions.{name}.enthalpy" for name, each in model.reactions.items() if each.enthalpy]
        keys += [f"vessels.{name}.heat" for name, each in model.vessels.items() if each.heat]
        for key in keys + [f"streams.{name}.T" for name, each in feeds.items() if "T" in each.contents]:
            raise KeyProblem(key, "needs the model's `heat_capacity`, without which there is no heat balance")
        return
    for name in (name for name, each in feeds.items() if "T" not in each.contents):
        raise KeyProblem(f"streams.{name}.T", "is missing; the heat balance needs each feed's temperature")
