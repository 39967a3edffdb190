"""What a change request needs to say of the model that was validated."""

from typing import NamedTuple

import tomlkit

from stirsense.estimation.estimator import Estimator

CONSTANT_HEADINGS = "constant", "unit", "in the file", "its sd", "at the end of the data", "its sd"


class ModelRecord(NamedTuple):
    summary: str
    constants: list[tuple[str, ...]]
    """Under CONSTANT_HEADINGS."""
    text: str
    """The unit's tables, and none of the others, which name the plant's servers and accounts."""


def model_record(estimator: Estimator, config_text: str) -> ModelRecord:
    name, learnt = estimator.layout.unit, estimator.latest.parameters if estimator.latest else {}
    constants: list[tuple[str, ...]] = [
        (each.name, each.uom or "", f"{each.value:.6g}", f"{each.sd:.2g}" if each.sd else "fixed")
        + ((f"{end.value:.4g}", f"{end.sd:.2g}") if (end := learnt.get(each.name)) else ("", ""))
        for each in estimator._model.constants
    ]
    summary = (
        "The balances below, corrected by the sensors and blended with what the lab's results teach."
        if estimator.config.model.has_equations
        else "It has no equations. Ridge regressions of the lab's results on the tags below, each with a "
        "bias that follows the lab, are learnt anew as results come."
    )
    document = tomlkit.parse(config_text)
    for key in set(document) - {"units"}:
        del document[key]
    for other in set(units := document["units"]) - {name}:
        del units[other]
    # A comment above or below the unit may be such a table, switched off.
    lines = tomlkit.dumps(document).splitlines()
    keys = [place for place, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    return ModelRecord(summary, constants, "\n".join(lines[keys[0] : keys[-1] + 1]).strip())
