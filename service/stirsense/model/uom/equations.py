"""Checks expressions for dimension and scale. A bare number, or a name with no unit, fits anything."""

import math
from collections.abc import Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

from stirsense.config.base import SECONDS_PER
from stirsense.config.unit import UnitConfig
from stirsense.model.definition import equations_of
from stirsense.model.expression import RUN_TIME, Node, Operation, as_text, names_in, parse, with_names
from stirsense.model.network.balances import rate_name
from stirsense.model.network.stoichiometry import parse_equation
from stirsense.model.resolution import vocabulary_of
from stirsense.model.uom.parsing import PURE, Uom, gas_constant, is_one, parse_uom

_MOST = 10
_COLDEST = 150.0  # K. A constant below it is a difference of temperatures

_Entry = tuple[str, float | str | None, str]
"""A network's key from the model's table, what it holds, and the vessel whose names that uses, if any."""


class _Example(NamedTuple):
    """A unit, with the expression that has it, for a message to name."""

    node: Node
    uom: Uom


def unit_slips(unit: UnitConfig) -> list[tuple[str, str]]:
    """The key of each, from the unit's table, and what is wrong. The model must be valid."""
    model = unit.model
    tables = (model.parameters, model.states, unit.inputs, unit.sensors, unit.outputs)
    texts = {each.uom for table in tables for each in table.values() if each.uom}
    if not texts or not model.has_equations:
        return []
    slips = _Checker(unit, False).slips()
    # A balance may take a normal cubic metre for a volume, as near enough.
    if slips and any(parse_uom(each) != parse_uom(each, True) for each in texts):
        slips = min(slips, _Checker(unit, True).slips(), key=len)
    return slips[:_MOST]


class _Checker:
    def __init__(self, unit: UnitConfig, gas_by_volume: bool) -> None:
        self._unit, self._gas_by_volume = unit, gas_by_volume
        self._model, self._input_units = model, _ = equations_of(unit)
        self._vocabulary = vocabulary_of(model, unit.inputs)
        self._time_unit = model.time_unit or "min"
        self._time = self._parse(self._time_unit) or PURE
        declared = {**model.states, **model.parameters, **unit.inputs}
        self._texts = {name: each.uom or self._input_units.get(name) for name, each in declared.items()}
        self._uoms = {"run_time": self._time} | {
            name: self._parse(text) for name, text in self._texts.items()
        }
        self._values = {name: each.value for name, each in {**model.parameters, **unit.inputs}.items()}
        self._leaves: dict[str, list[str]] = {}  # of each `let` name: the names with units in it
        self._found: dict[object, tuple[str, str]] = {}  # one slip shows in many places, and is told once
        self._key = ""

    def slips(self) -> list[tuple[str, str]]:
        unit, model = self._unit, self._model
        self._check_lets()
        for name, text in self._input_units.items():
            self._expect(f"inputs.{name}.uom", name, text)
        if model.kind == "reactions":
            self._check_network()
        is_told = model.kind == "reactions" and bool(self._found)  # the balances would only repeat it
        own = tuple(f"{name}_" for name, each in unit.model.states.items() if each.rate)
        for name, state in model.states.items():
            key = f"model.states.{name}"
            rate = f"{key}.rate" if model.kind == "equations" else f"model, in the balance of {name}"
            if not is_told or f"{name}_".startswith(own):
                self._expect(rate, state.rate, state.uom, per_time=True)
            self._expect(f"{key}.initial", state.initial, state.uom, has_origin=True)
            self._expect(f"{key}.initial_sd", state.initial_sd, state.uom)
        for name, sensor in unit.sensors.items():
            self._expect(f"sensors.{name}", sensor.measures or name, sensor.uom, has_origin=True)
        for name, output in unit.outputs.items():
            self._expect(f"outputs.{name}", output.expression, output.uom, has_origin=True)
        for name, event in model.events.items():
            self._expect(f"model.events.{name}.when", event.when, None)
            for target, value in event.set.items():
                self._expect(f"model.events.{name}.set.{target}", value, self._texts[target], has_origin=True)
        for name, source in unit.sources.items():
            key = f"{'sensors' if name in unit.sensors else 'inputs'}.{name}.delay.expression"
            self._expect(key, source.delay_expression, self._time_unit)
        self._expect("run.active", unit.run.active if unit.run else None, None)
        return list(self._found.values())

    def _check_lets(self) -> None:
        model = self._model
        trees = {name: parse(text, self._vocabulary) for name, text in model.let.items()}
        needs = {name: [each for each in names_in(tree) if each in trees] for name, tree in trees.items()}
        keys = {
            rate_name(r, at): f"model.reactions.{r}.rate" for r in model.reactions for at in model.vessels
        }
        for name in TopologicalSorter(needs).static_order():
            self._key = keys.get(name, f"model.let.{name}")
            self._uoms[name], self._leaves[name] = self._uom(trees[name]), self._leaves_of(trees[name])

    def _check_network(self) -> None:
        """Key by key, since its balances are not the user's to edit, and a bare volume would hide a slip."""
        model = self._model
        volume = self._check_flows()
        for name, stream in model.streams.items():
            for carried, text in stream.contents.items():  # only a feed has any, and it has a `to`
                uom = self._texts[f"{carried}_{stream.to}"]
                self._expect(f"model.streams.{name}.{carried}", text, uom, has_origin=True)
        extents = {name: self._check_rate(name) for name in model.reactions}
        if model.heat_capacity is not None:
            self._check_heat(volume, extents)

    def _check_flows(self) -> _Example | None:
        """Returns the unit of volume: that of the first volume which has one, or else of the first flow."""
        streams = self._model.streams.items()
        volumes: list[_Entry] = [
            (f"vessels.{name}.volume", each.volume, name) for name, each in self._model.vessels.items()
        ]
        volumes += [(f"streams.{name}.volume", each.volume, "") for name, each in streams]
        flows = [(f"streams.{name}.flow", each.flow, "") for name, each in streams]
        volume = self._example(*volumes)
        if not volume and (flow := self._example(*flows)):
            volume = flow._replace(uom=flow.uom.times(self._time._replace(size=1 / flow.uom.clock)))
        for each in volumes:
            self._expect_like(each, volume, "the network's unit of volume")
        for each in flows:
            self._expect_like(each, volume, "the network's unit of volume", per_time=True)
        return volume

    def _check_rate(self, name: str) -> _Example | None:
        """Returns the unit of concentration in which the reaction is counted."""
        model, reaction = self._model, self._model.reactions[name]
        participants, vessel = parse_equation(reaction.equation, model.species), self._site(name)
        states = [f"{each.species}_{vessel}" for each in participants if each.coefficient == 1]
        states = states or [f"{each.species}_{vessel}" for each in participants]
        is_plain = all(isinstance(each.coefficient, float) for each in participants)
        key, extent = f"reactions.{name}.rate", None
        if is_plain and len({self._texts[each] for each in states}) == 1:
            extent = self._example((key, states[0], ""))
        words = f"{self._texts[states[0]]}" if extent else ""
        self._expect_like((key, model.let[rate_name(name, vessel)], ""), extent, words, per_time=True)
        return extent

    def _check_heat(self, volume: _Example | None, extents: Mapping[str, _Example | None]) -> None:
        model, first = self._model, next(iter(self._model.vessels))
        enthalpies = {
            name: (f"reactions.{name}.enthalpy", each.enthalpy, self._site(name))
            for name, each in model.reactions.items()
        }
        capacity = self._example(("heat_capacity", model.heat_capacity, first))
        if capacity and volume:
            wanted = (parse_uom("J/K") or PURE).times(volume.uom, -1)._replace(size=capacity.uom.size)
            if not self._fits(capacity.node, capacity.uom, wanted, "J/K per volume", beside=volume.node):
                return
        # The unit of the heat in a volume.
        contents = [_product(capacity, self._example(("states.T", f"T_{first}", "")))]
        contents += [_product(self._example(each), extents[name]) for name, each in enthalpies.items()]
        content = next(filter(None, contents), None)
        for name, each in enthalpies.items():
            self._expect_like(each, _product(content, extents[name], -1), "the heat balance")
        for name, vessel in model.vessels.items():
            heat = (f"vessels.{name}.heat", vessel.heat, name)
            self._expect_like(heat, _product(content, volume), "the network's unit of heat", per_time=True)

    def _site(self, reaction: str) -> str:
        return next(iter(self._model.reactions[reaction].vessels or self._model.vessels))

    def _example(self, *entries: _Entry) -> _Example | None:
        """The first term that has a unit."""
        for key, text, vessel in entries:
            for term in self._terms(f"model.{key}", text, vessel):
                if uom := self._uom(term):
                    return _Example(term, uom)
        return None

    def _expect_like(self, entry: _Entry, like: _Example | None, words: str, per_time: bool = False) -> None:
        for term in self._terms(f"model.{entry[0]}", *entry[1:]):
            if not (uom := self._uom(term)):
                continue
            if like:
                wanted, per = like.uom.times(self._time, -per_time), f" per {self._time_unit}" * per_time
                self._fits(term, uom, wanted, words + per, per_time, like.node)
            elif per_time and not is_one(ratio := uom.clock * self._time.size):
                self._tell_factor(term, ratio, f"a rate per {self._time_unit}", per_time)

    def _expect(
        self,
        key: str,
        text: float | str | None,
        uom: str | None,
        per_time: bool = False,
        has_origin: bool = False,
    ) -> None:
        wanted, words = self._parse(uom), f"{uom} per {self._time_unit}" if per_time else f"{uom}"
        terms = self._terms(key, text)
        if wanted is None:
            self._uom_of_sum(terms, is_sum=True)
            return
        self._check_origins(terms)
        for term in terms:
            found = self._uom(term)
            if found and self._fits(term, found, wanted.times(self._time, -per_time), words, per_time):
                is_level = has_origin and len(terms) == 1 and found.zero is not None
                if (
                    is_level
                    and abs(shift := ((found.zero or 0.0) - (wanted.zero or 0.0)) / wanted.size) > 1e-6
                ):
                    cure = f"Add an offset of {shift:.6g} to it, or mend a unit"
                    self._tell(term, shift, f"counts from another zero than {words}", cure)

    def _terms(self, key: str, text: float | str | None, vessel: str = "") -> list[Node]:
        self._key = key
        if not isinstance(text, str):
            return []
        tree = parse(text, self._vocabulary)
        if vessel:
            names = {name: f"{name}_{vessel}" for name in names_in(tree) if f"{name}_{vessel}" in self._uoms}
            tree = parse(with_names(text, names), self._vocabulary)
        return list(_operands(tree, "sum") or [tree])

    def _uom(self, node: Node) -> Uom | None:
        if not isinstance(node, Operation):
            return self._uoms.get(node) if isinstance(node, str) else None
        name, operands = node
        if node == RUN_TIME:
            return self._time
        if name in ("sum", "min", "max", "less", "equal"):
            uom = self._uom_of_sum(operands, name == "sum")
            return PURE if name in ("less", "equal") else uom
        if name == "where":
            self._uom(operands[0])
            return self._uom_of_sum(operands[1:], is_sum=False)
        uoms = [self._uom(each) for each in operands]
        first = uoms[0]
        if name == "product":
            return self._uom_of_product(operands, uoms)
        if name in ("negative", "abs"):
            return first and first._replace(zero=None)
        if name in ("reciprocal", "sqrt"):
            return first and PURE.times(first, 0.5 if name == "sqrt" else -1)
        if name == "power" and isinstance(operands[1], float):
            is_modest = first and abs(math.log10(first.size) * operands[1]) < 60
            return PURE.times(first, operands[1]) if first and is_modest else None
        if name in ("exp", "tanh", "sin", "cos", "power"):
            if uom := uoms[-1]:
                self._fits(operands[-1], uom, PURE, f"the pure number that {name} needs")
            if name == "exp":
                self._check_absolute(operands[0])
        # Correlations take the logarithm of anything, and their coefficients make up for it.
        return None if name in ("log", "table", "power") else PURE

    def _uom_of_product(self, factors: Sequence[Node], uoms: list[Uom | None]) -> Uom | None:
        if len(factors) == 2 and factors[0] == 1.0 and uoms[1] and uoms[1].has_dimension(temperature=-1):
            return uoms[1]  # the 1 of 1 / T is not a quantity
        total = PURE
        for uom in uoms:
            if uom is None or not 1e-100 < total.size < 1e100:
                return None
            total = total.times(uom)
        return total

    def _uom_of_sum(self, terms: Sequence[Node], is_sum: bool) -> Uom | None:
        """None where they disagree, so that the slip is not told again further out."""
        known = [(term, uom) for term in terms if (uom := self._uom(term))]
        if not known:
            return None
        (first, wanted), *rest = known
        if not all(
            [
                self._fits(term, uom, wanted, f"the unit of `{as_text(first):.80}`", beside=first)
                for term, uom in rest
            ]
        ):
            return None
        self._check_origins(terms if is_sum else [terms[0], Operation("negative", (terms[-1],))])
        return wanted._replace(zero=None)

    def _check_origins(self, terms: Sequence[Node]) -> None:
        """°C may be added to a difference in K, but not be taken from a temperature in K."""
        negated = [name for each in terms for name in _operands(each, "negative")]
        if len(terms) != 2 or len(negated) != 1:
            return
        zeros = [self._zero_of_temperature(*_operands(each, "negative") or [each]) for each in terms]
        if zeros[0] is not None and zeros[1] is not None and abs(zeros[0] - zeros[1]) > 1e-6:
            cure = f"Add an offset of {abs(zeros[0] - zeros[1]):.6g} K, or put both on one scale"
            self._tell(Operation("sum", tuple(terms)), "origin", "mixes scales with different zeros", cure)

    def _zero_of_temperature(self, node: Node) -> float | None:
        """None for anything but the name of a temperature."""
        if (
            not isinstance(node, str)
            or not (uom := self._uoms.get(node))
            or not uom.has_dimension(temperature=1)
        ):
            return None
        value = self._values.get(node)
        return None if value is not None and not uom.zero and value * uom.size < _COLDEST else uom.zero

    def _check_absolute(self, node: Node) -> None:
        """Within an exponent, a temperature below the line counts from absolute zero."""
        if not isinstance(node, Operation) or node.name not in ("sum", "negative", "product"):
            return
        factors = list(_factors(node, 1))
        # A constant in °C may be a width, as in exp((T - T0) / width).
        has_above = any(
            self._zero_of_temperature(name) for each, side in factors if side > 0 for name in names_in(each)
        )
        for each, side in factors:
            zero = self._zero_of_temperature(each)
            if side < 0 and zero and not (has_above and self._values.get(str(each)) is not None):
                shift = zero / (self._uoms[str(each)] or PURE).size
                cure = f"Write ({each} + {shift:.6g}) in its place"
                self._tell(node, "absolute", f"divides by {each}, which is not an absolute temperature", cure)
            for term in _operands(each, "sum") if side > 0 else ():
                self._check_absolute(term)

    def _fits(
        self, node: Node, found: Uom, wanted: Uom, words: str, per_time: bool = False, beside: Node = 0.0
    ) -> bool:
        excess = found.times(wanted, -1)
        if excess.powers == PURE.powers:
            if not is_one(excess.size):
                self._tell_factor(node, excess.size, words, per_time, beside)
            return is_one(excess.size)
        cure = f"It lacks a factor in {PURE.times(excess, -1).in_si}"
        if excess.powers == gas_constant().powers:
            cure = f"Divide it by the gas constant, which is {gas_constant().size / excess.size:.4g} here"
        self._tell(node, excess.powers, f"has another dimension than {words}", cure, beside)
        return False

    def _tell_factor(self, node: Node, factor: float, words: str, per_time: bool, beside: Node = 0.0) -> None:
        cure = f"Multiply it by {factor:.6g}, or mend a unit"
        for name, seconds in SECONDS_PER.items():
            if per_time and name != "ms" and is_one(factor * seconds / self._time.size):
                cure = (
                    f'Multiply it by {factor:.6g}, or write time_unit = "{name}" if all rates are per {name}'
                )
        size = f"{1 / factor:.6g} times too large" if factor < 1 else f"{factor:.6g} times too small"
        self._tell(node, f"{factor:.4g}", f"is {size} for {words}", cure, beside)

    def _tell(self, node: Node, kind: object, problem: str, cure: str, beside: Node = 0.0) -> None:
        names = self._leaves_of(Operation("sum", (node, beside)))
        listed = ", ".join(f"{name} is in {self._texts[name]}" for name in names[:8])
        message = f"`{as_text(node):.120}` {problem}{f' ({listed})' if listed else ''}. {cure}"
        self._found.setdefault((kind, frozenset(self._texts[name] for name in names)), (self._key, message))

    def _leaves_of(self, node: Node) -> list[str]:
        names = (leaf for name in names_in(node) for leaf in self._leaves.get(name, [name]))
        return [name for name in dict.fromkeys(names) if self._texts.get(name)]

    def _parse(self, text: str | None) -> Uom | None:
        return parse_uom(text, self._gas_by_volume)


def _product(first: _Example | None, second: _Example | None, power: float = 1.0) -> _Example | None:
    if not first or not second:
        return None
    return _Example(Operation("product", (first.node, second.node)), first.uom.times(second.uom, power))


def _operands(node: Node, name: str) -> tuple[Node, ...]:
    """None unless it is that operation."""
    return node.operands if isinstance(node, Operation) and node.name == name else ()


def _factors(node: Node, side: int) -> Iterator[tuple[Node, int]]:
    """Each with 1 if it is above the line, and -1 if below."""
    if isinstance(node, Operation) and node.name in ("product", "negative", "reciprocal"):
        for each in node.operands:
            yield from _factors(each, -side if node.name == "reciprocal" else side)
    else:
        yield node, side
