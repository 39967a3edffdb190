"""What the numbers of a checkpoint mean: the model, the readings and the bank that made them."""

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple, Self

from stirsense.config import UnitConfig
from stirsense.model.definition import Event, ModelDefinition, Start, Variable, channels_of
from stirsense.model.expression import Node, Operation

_STORED_AS = {"hypotheses": "rivals", "changes": "hypotheses"}


class Instrument(NamedTuple):
    """A measured input or a sensor."""

    is_input: bool = False
    node: str | None = None
    element: int | None = None
    column: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    sd: float = 0.0
    sampled: bool = False
    has_service_tag: bool = False
    usual: float | None = None
    """The middle of its `range`."""


@dataclass(frozen=True)
class Description:
    model: ModelDefinition
    instruments: dict[str, Instrument]
    """In the order of a sample."""
    has_runs: bool
    has_id: bool
    observers: tuple[str, ...]
    horizon: int
    """Of `mhe`."""
    hypotheses: tuple[str, ...] = ()
    logarithms: tuple[str, ...] = ()
    """The constants that are estimated as such."""
    changes: tuple[tuple[int, int], ...] = ()
    """The kinds of sudden change: the entry that changes, and whether it ramps."""
    is_guess: bool = False
    """Only the names are known, and nothing of the equations."""

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The states, then the estimated constants, as in a belief."""
        return {each.name: each for each in self.model.states + self.model.estimated}

    @cached_property
    def inputs(self) -> list[str]:
        """Those that the equations use."""
        return list(self.model.inputs)

    @cached_property
    def tags(self) -> list[str]:
        """What the lab's results may be regressed on."""
        return [name for name, each in self.instruments.items() if not each.sampled]

    @cached_property
    def sensors(self) -> list[str]:
        return [name for name, each in self.instruments.items() if not each.is_input]

    @cached_property
    def sampled(self) -> list[str]:
        return [name for name, each in self.instruments.items() if each.sampled]

    @cached_property
    def text(self) -> str:
        model = self.model
        return json.dumps(
            {_STORED_AS.get(each.name, each.name): getattr(self, each.name) for each in fields(self)}
            | {
                "instruments": {name: each._asdict() for name, each in self.instruments.items()},
                "model": {each.name: getattr(model, each.name) for each in fields(model)}
                | {key: [each._asdict() for each in getattr(model, key)] for key in ("states", "constants")},
            }
        )

    @cached_property
    def digest(self) -> str:
        return sha256(self.text.encode()).hexdigest()[:32]

    @classmethod
    def from_text(cls, text: str) -> Self:
        facts = json.loads(text)
        return cls(
            model=_model(facts["model"]),
            instruments={name: Instrument(**each) for name, each in facts["instruments"].items()},
            changes=tuple(map(tuple, facts[_STORED_AS["changes"]])),
            observers=tuple(facts["observers"]),
            hypotheses=tuple(facts[_STORED_AS["hypotheses"]]),
            logarithms=tuple(facts["logarithms"]),
            **{key: facts[key] for key in ("has_runs", "has_id", "horizon")},
        )


def describe(unit: UnitConfig, model: ModelDefinition, observers: tuple[str, ...]) -> Description:
    """All but what only a built bank knows."""
    instruments = {}
    for name, source in channels_of(unit, model).items():
        usual = source.range[0] / 2 + source.range[1] / 2 if source.range else None
        each = Instrument(True, source.node, source.index, source.column, source.scale, source.offset)
        if sensor := unit.sensors.get(name):
            each = each._replace(
                is_input=False, sd=sensor.sd, sampled=sensor.sampled, has_service_tag=bool(sensor.in_service)
            )
        instruments[name] = each._replace(usual=usual)
    model, has_id = replace(model, outputs=(), tables=()), bool(unit.run and unit.run.id)
    return Description(model, instruments, bool(unit.run), has_id, observers, unit.tuning.mhe_horizon)


def _model(facts: dict[str, Any]) -> ModelDefinition:
    def trees(named: dict[str, Any]) -> dict[str, Node]:
        return {name: _tree(each) for name, each in named.items()}

    return ModelDefinition(
        seconds_per_time_unit=facts["seconds_per_time_unit"],
        euler=facts["euler"],
        states=tuple(Variable(**each) for each in facts["states"]),
        inputs=facts["inputs"],
        constants=tuple(Variable(**each) for each in facts["constants"]),
        rates=tuple(map(_tree, facts["rates"])),
        sensors=trees(facts["sensors"]),
        measured=trees(facts["measured"]),
        starts={name: Start(*map(_tree, each)) for name, each in facts["starts"].items()},
        active=None if facts["active"] is None else _tree(facts["active"]),
        events={
            name: Event(_tree(when), trees(changes)) for name, (when, changes) in facts["events"].items()
        },
        outputs=(),
        tables=(),
    )


def _tree(stored: Any) -> Node:
    return Operation(stored[0], tuple(map(_tree, stored[1]))) if isinstance(stored, list) else stored
