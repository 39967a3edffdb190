"""Puts new numbers into a configuration's text, and leaves its comments and layout as they are."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from stirsense.errors import StirsenseError
from stirsense.offline.fitting.unknowns import Key


def rewrite(text: str, unit: str, changes: Mapping[Key, float]) -> str:
    """Raises StirsenseError rather than return a text that says anything else."""
    expected = tomllib.loads(text)
    for key, value in changes.items():
        _set_plain(expected, ("units", unit, *key), value)
    # Tables that are not there yet go to the end, which dotted keys and inline tables may not allow.
    for append in (True, False):
        try:
            new = _edited(text, unit, changes, append)
            if tomllib.loads(new) == expected:
                return new
        except (TOMLKitError, ValueError):
            continue
    raise StirsenseError(
        f"cannot write into this layout of units.{unit}; give its model a [units.{unit}.model] table"
    )


def number_text(value: float) -> str:
    if value and not 1e-4 <= abs(value) < 1e6:
        return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.14e}")
    return repr(value)


def _set_plain(table: dict[str, Any], key: Key, value: float) -> None:
    for part in key[:-1]:
        if not isinstance(entry := table.setdefault(part, {}), dict):
            table[part] = {"value": entry}
        table = table[part]
    table[key[-1]] = value


def _edited(text: str, unit: str, changes: Mapping[Key, float], append: bool) -> str:
    document = tomlkit.parse(text)
    entries: dict[Key, dict[str, float]] = {}
    for key, value in changes.items():
        entries.setdefault(("units", unit, *key[:-1]), {})[key[-1]] = value
    added: dict[Key, list[str]] = {}
    for (*path, name), values in entries.items():
        inline = "{ " + ", ".join(f"{key} = {number_text(value)}" for key, value in values.items()) + " }"
        table: Any = document
        for part in path[:-1]:
            table = table[part]
        if path[-1] not in table:
            if append:
                added.setdefault(tuple(path), []).append(f"{name} = {inline}\n")
                continue
            table[path[-1]] = tomlkit.inline_table()
        table = table[path[-1]]
        if not isinstance(table.get(name), Mapping):
            table[name] = tomlkit.value(inline)
            continue
        for field, value in values.items():
            if table[name].get(field) != value:
                _put(table, name, field, number_text(value))
    headers = {path: tomlkit.key(list(path)).as_string() for path in added}
    tail = "".join(f"\n[{headers[path]}]\n{''.join(lines)}" for path, lines in added.items())
    return tomlkit.dumps(document) + ("\n" if tail and not text.endswith("\n") else "") + tail


def _put(table: Any, name: str, key: str, number: str) -> None:
    entry = table[name]
    if key in entry or not isinstance(entry, InlineTable):
        entry[key] = tomlkit.value(number)
    else:
        # tomlkit would append it after the closing space, and without one before it.
        inside = entry.as_string().strip()[1:-1].strip()
        table[name] = tomlkit.value(f"{{ {inside}{', ' if inside else ''}{key} = {number} }}")
