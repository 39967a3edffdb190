"""What loading a unit does with its units of measure, and what a command says of them."""

from collections.abc import Iterable

from stirsense.config.base import KeyProblem
from stirsense.config.unit import UnitConfig
from stirsense.errors import ConfigError
from stirsense.model.definition import define_model
from stirsense.model.uom.equations import unit_slips
from stirsense.model.uom.tags import conversion, mismatches, model_uoms
from stirsense.wording import printable


def apply_units(unit: UnitConfig) -> None:
    """As it is loaded: sets the `scale` and `offset` of each `tag_uom`, and is strict. Raises KeyProblem."""
    for key, uom in model_uoms(unit).items():
        table, _, name = key.partition(".")
        tags = getattr(unit, table)
        if tags[name].tag_uom:
            tags[name] = tags[name].model_copy(update=conversion(key, tags[name].tag_uom, uom))
    if unit.strict_units:
        define_model(unit)
        for key, text in unit_slips(unit):
            raise KeyProblem(key, text)


def uom_warnings(
    unit: UnitConfig, stated: Iterable[tuple[str, str, str]] = (), prefix: str = ""
) -> list[str]:
    """Of its equations, and of what is `stated` of its tags or columns, as for `mismatches`.

    Each starts with `prefix` and a key. With `strict_units` it raises ConfigError instead.
    """
    lines = [
        printable(f"{prefix}{key}: {text}") for key, text in (*unit_slips(unit), *mismatches(unit, stated))
    ]
    if lines and unit.strict_units:
        raise ConfigError("\n".join(lines))
    return lines
