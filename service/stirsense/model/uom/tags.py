"""The units of tags and columns, against those of the model."""

from collections.abc import Iterable

from stirsense.config.base import KeyProblem
from stirsense.config.unit import Scaled, UnitConfig
from stirsense.model.definition import equations_of
from stirsense.model.uom.parsing import Uom, parse_uom

_CALIBRATION = 0.1  # the share by which a `scale` or an `offset` may correct an instrument


def model_uoms(unit: UnitConfig) -> dict[str, str | None]:
    """By the key of each input, sensor and written tag, such as "sensors.T"."""
    model, input_units = equations_of(unit)
    inputs = {name: each.uom or input_units.get(name) for name, each in unit.inputs.items()}
    named = inputs | {name: each.uom for name, each in {**model.parameters, **model.states}.items()}
    uoms = {f"inputs.{name}": uom for name, uom in inputs.items()}
    for name, sensor in unit.sensors.items():
        uoms[f"sensors.{name}"] = sensor.uom or named.get((sensor.measures or name).strip())
    named |= {name: each.uom for name, each in unit.outputs.items()}
    return uoms | {f"write.{name}": named.get(name.removesuffix(".sd")) for name in unit.write}


def conversion(key: str, tag_uom: str, uom: str | None) -> dict[str, float]:
    """The `scale` and the `offset` that a `tag_uom` stands for. Raises KeyProblem."""
    if not uom:
        raise KeyProblem(f"{key}.tag_uom", "needs a `uom` to convert to, on the quantity that the tag holds")
    if tag_uom == uom:
        return {"scale": 1.0, "offset": 0.0}
    tag, model = parse_uom(tag_uom), parse_uom(uom)
    if tag is None or model is None:
        problem = f"{uom if tag else tag_uom!r} is not a unit that stirsense knows"
    elif needed := _needed(key, tag, model):
        return {"scale": needed[0], "offset": needed[1]}
    else:
        problem = f"{tag_uom} and {uom} measure different things"
    raise KeyProblem(f"{key}.tag_uom", f"{problem}; give `scale` and `offset` instead")


def mismatches(unit: UnitConfig, stated: Iterable[tuple[str, str, str]]) -> list[tuple[str, str]]:
    """Each of `stated` has a key such as "sensors.T", a tag or a column, and what may be its unit."""
    stated = list(dict.fromkeys(stated))
    uoms, found = model_uoms(unit) if stated else {}, []
    for key, witness, text in stated:
        table, _, name = key.partition(".")
        if (uom := uoms.get(key)) and (cure := _cure(key, getattr(unit, table)[name], text, uom)):
            found.append((key, f"{witness} is in {text}, {cure}"))
    return found


def _cure(key: str, config: Scaled, text: str, uom: str) -> str | None:
    is_plain = (config.scale, config.offset) == (1.0, 0.0)
    if text.isdecimal() or text == (config.tag_uom or (is_plain and uom)):
        return None
    if (model := parse_uom(uom)) is None or (tag := parse_uom(text)) is None:
        return None
    now = f"but the model is in {uom}"
    if config.tag_uom:
        now = f"but `tag_uom` is {config.tag_uom}"
    elif not is_plain:
        now += f", with scale = {config.scale:g} and offset = {config.offset:g}"
    is_by_hand = not (is_plain or config.tag_uom)
    if (needed := _needed(key, tag, model)) is None:
        # A `scale` may hold a density, and a lone letter or a number may name a vessel.
        is_doubtful = is_by_hand or (len(text) == 1 and text not in "%K")
        return (
            None if is_doubtful else f"{now}, which measures something else. Mend the unit, or give a `scale`"
        )
    (scale, offset), play = needed, _CALIBRATION if is_by_hand else 1e-4
    # An offset that no unit calls for is a zero's correction, unless it is as large as that of °C.
    is_stray = model.has_dimension(temperature=1) and abs(config.offset) > 200
    is_offset_right = abs(config.offset / offset - 1) <= play if offset else is_by_hand != is_stray
    if abs(abs(config.scale) / scale - 1) <= play and (is_offset_right or config.offset == offset):
        return None
    return f'{now}. Write tag_uom = "{text}", which stands for scale = {scale:.6g} and offset = {offset:.6g}'


def _needed(key: str, tag: Uom, model: Uom) -> tuple[float, float] | None:
    if tag.powers != model.powers or {tag.is_by_mass, model.is_by_mass} == {True, False}:
        return None
    is_spread = key.startswith("write.") and key.endswith(".sd")
    offset = 0.0 if is_spread else ((tag.zero or 0.0) - (model.zero or 0.0)) / model.size
    return float(f"{tag.size / model.size:.12g}"), float(f"{offset:.12g}")
