"""Within a vessel R1, a name `x` stands for `x_R1` wherever there is one.

A `let` name or a state of the user's that depends on such a name is copied for each vessel that uses it.
"""

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from stirsense.config.base import KeyProblem
from stirsense.config.model import ModelConfig
from stirsense.errors import suggestion
from stirsense.model.expression import ExpressionError, names_in, parse, with_names
from stirsense.model.resolution import blaming, vocabulary_of


class Scopes:
    """Raises KeyProblem, with a key that starts at the model's table."""

    def __init__(
        self, model: ModelConfig, inputs: Collection[str], balanced: Iterable[str], own: Mapping[str, str]
    ) -> None:
        """`balanced` are the states whose rates the network writes, and `own` has the rates of the rest."""
        self._vessels, self._vocabulary = list(model.vessels), vocabulary_of(model, inputs)
        self.vessel_of = model.vessel_of
        self._texts = {name: (f"let.{name}", text) for name, text in model.let.items()}
        self._texts |= {name: (f"states.{name}.rate", text) for name, text in own.items()}
        self._declared = dict.fromkeys([*balanced, *model.parameters, *inputs, *self._texts, "run_time"])
        self._needs = {name: self._names_in(*each) for name, each in self._texts.items()}
        local = {split[0] for name in self._declared if (split := self.split(name))}
        self._only_local = self._with_dependants(local - self._declared.keys(), self._texts)
        self._copied = self._with_dependants(local | self._only_local, model.let) & self._texts.keys()
        self._own = own
        self._waiting: deque[tuple[str, str, str | None]] = deque()
        self.origins: dict[str, str] = {}
        """For each `let` name and each of the user's states that is in use, the name that it was given."""
        for name in self._texts:
            if name not in self._only_local:
                self._define(name, name, self.vessel_of(name))

    def split(self, name: str) -> tuple[str, str] | None:
        """A name and the vessel whose it is."""
        vessel = self.vessel_of(name)
        return (name.removesuffix(f"_{vessel}"), vessel) if vessel else None

    def text(self, key: str, written: float | str, vessel: str | None = None) -> str:
        """With the names that the whole unit knows."""
        if not isinstance(written, str):
            return repr(written).removesuffix(".0")
        names = self._names_in(key, written)
        with blaming(key):
            return with_names(written, {name: self._name(name, vessel) for name in names}).strip()

    def note(self, key: str, text: float | str | None) -> None:
        """An expression outside the network may use a copy too, if it says which. Other faults show later."""
        names: list[str] = []
        with suppress(KeyProblem):
            names = self._names_in(key, str(text or 0))
        for name in names:
            with blaming(key) if name in self._only_local else suppress(ExpressionError):
                self._name(name, None)

    def finish(self) -> dict[str, str]:
        """The expression of each of the `origins`. A state that no vessel uses is in them all."""
        texts = self._write_waiting()
        for name in self._own:
            for vessel in self._vessels if name not in self.origins.values() else ():
                self._name(name, vessel)
        return texts | self._write_waiting()

    def _write_waiting(self) -> dict[str, str]:
        texts = {}
        while self._waiting:
            name, origin, vessel = self._waiting.popleft()
            texts[name] = self.text(*self._texts[origin], vessel)
        return texts

    def _name(self, name: str, vessel: str | None) -> str:
        if vessel and f"{name}_{vessel}" in self._declared:
            return f"{name}_{vessel}"
        if vessel and name in self._copied and (name in self._only_local or name not in self._own):
            return self._define(f"{name}_{vessel}", name, vessel)
        if name in self._only_local:
            if vessel:
                raise ExpressionError(f"uses {name}, and there is no {name}_{vessel}")
            raise ExpressionError(f"uses {name}; say of which vessel, as in {name}_{self._vessels[0]}")
        if name in self._declared:
            return name
        if (split := self.split(name)) and split[0] in self._copied:
            return self._name(*split)
        known = [*sorted(self._only_local), *self._declared]
        raise ExpressionError(f"there is no name {name!r:.70}{suggestion(name, known)}")

    def _define(self, name: str, origin: str, vessel: str | None) -> str:
        if name not in self.origins:
            self.origins[name] = origin
            self._waiting.append((name, origin, vessel))
        return name

    def _names_in(self, key: str, text: str) -> list[str]:
        with blaming(key):
            return list(dict.fromkeys(names_in(parse(text, self._vocabulary))))

    def _with_dependants(self, names: set[str], among: Iterable[str]) -> set[str]:
        users: dict[str, list[str]] = {}
        for name in (each for each in among if not self.split(each)):
            for need in self._needs[name]:
                users.setdefault(need, []).append(name)
        found, waiting = set(names), list(names)
        while waiting:
            new = set(users.get(waiting.pop(), ())) - found
            found |= new
            waiting += new
        return found
