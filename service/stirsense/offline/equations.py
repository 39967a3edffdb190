"""`stirsense check --equations`: a file's units, with each model's balances written out."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from stirsense.config import UnitConfig
from stirsense.config.base import KeyProblem
from stirsense.config.loading import load_with_text
from stirsense.errors import ConfigError
from stirsense.model.definition import define_model, equations_of

_EXPANDED = ("parameters", "let", "states")


def as_equations(path: Path, only: str | None) -> str:
    """A configuration that gives the same numbers."""
    config, text = load_with_text(path)
    written, lines = tomllib.loads(text)["units"], []
    for name in config.units if only is None else [config.unit_name(only)]:
        try:
            define_model(config.units[name])
        except KeyProblem as problem:
            raise ConfigError(f"{config.source}: units.{name}.{problem.key}: {problem}") from None
        lines += _table(["units", name], _written_out(config.units[name], written[name]))
    return "\n".join(lines[1:]) + "\n"


def _written_out(unit: UnitConfig, written: dict[str, Any]) -> dict[str, Any]:
    if not unit.model.has_equations:
        return written
    model, input_units = equations_of(unit)
    for name, uom in input_units.items():
        written["inputs"][name].setdefault("uom", uom)
    kept = {key: each for key, each in written["model"].items() if key in ("integrator", "events", "tables")}
    expanded = model.model_dump(include={*_EXPANDED}, exclude_defaults=True)
    return written | {"model": {"kind": "equations", "time_unit": model.time_unit} | expanded | kept}


def _table(path: list[str], table: Mapping[str, Any]) -> list[str]:
    """Each state, input or sensor takes one line."""
    is_last = len(path) > 2 and path[2:] != ["model"]
    below = {key: each for key, each in table.items() if isinstance(each, Mapping) and not is_last}
    lines = ["", f"[{tomlkit.key(path).as_string()}]"]
    lines += [_pair(key, each) for key, each in table.items() if key not in below]
    return lines + [line for key, each in below.items() for line in _table([*path, key], each)]


def _pair(key: str, value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = sorted(value.items(), key=lambda pair: pair[0] not in ("rate", "value"))
        text = f"{{ {', '.join(_pair(*each) for each in pairs)} }}" if value else "{}"
    else:
        text = tomlkit.item(value).as_string()
    return f"{tomlkit.key(key).as_string()} = {text}"
