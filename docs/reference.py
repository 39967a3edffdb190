"""Writes the key tables of configuration.md from the configuration's classes: `python docs/reference.py`."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from stirsense.config import Config
from stirsense.config.base import SECONDS_PER, Table, parse_duration

PAGE = Path(__file__).with_name("configuration.md")
MARKER = "<!-- The rest is written by docs/reference.py. -->\n"


def nested(annotation):
    """The annotation and all that it is made of."""
    return [annotation, *(part for argument in get_args(annotation) for part in nested(argument))]


def default_of(field):
    if field.is_required():
        return "required"
    value = field.get_default()
    if value is None or isinstance(value, dict | Table):
        return ""
    if any(getattr(each, "func", None) is parse_duration for each in field.metadata):
        unit = next((unit for unit in ("d", "h", "min") if value and value % SECONDS_PER[unit] == 0), "s")
        value = f"{value / SECONDS_PER[unit]:g}{unit}"
    return f"`{json.dumps(value, default=str)}`"


def sections(table, path):
    rows, below = [], []
    for key, field in table.model_fields.items():
        parts, text = nested(field.annotation), " ".join(field.description.split())
        inner = next((each for each in parts if isinstance(each, type) and issubclass(each, Table)), None)
        if inner:
            name = ".".join([*path, key, *["NAME"] * (get_origin(field.annotation) is dict)])
            below += [f"\n### `[{name}]`\n\n{text}\n", *sections(inner, name.split("."))]
            continue
        choices = [value for each in parts if get_origin(each) is Literal for value in get_args(each)]
        if any(f"`{choice}`" not in text for choice in choices):
            text += f" Choices: {', '.join(f'`{choice}`' for choice in choices)}."
        rows.append(f"| `{field.alias or key}` | {default_of(field)} | {text} |\n")
    return (["\n| Key | Default | Meaning |\n|---|---|---|\n", *rows] if rows else []) + below


def page():
    return PAGE.read_text(encoding="utf-8").split(MARKER)[0] + MARKER + "".join(sections(Config, []))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
