"""What was learnt from the tags, as `validate` and the running service tell it."""

from collections.abc import Collection, Sequence
from typing import Any

from stirsense.lab.influences import Influence
from stirsense.wording import duration, listed


def learnt_fields(
    sensor: str, influences: Sequence[Influence], ignored: Collection[str] | None
) -> dict[str, Any]:
    return {
        "influences": [each._asdict() for each in influences],
        "learnt": in_words(sensor, influences, ignored),
    }


def in_words(sensor: str, influences: Sequence[Influence], ignored: Collection[str] | None) -> str:
    """One sentence. `ignored` are the inputs that no equation uses, or None for a unit without equations."""
    if not influences:
        return f"No tag adds clearly to the estimate of {sensor}."
    moves = [
        f"{'rises with' if each.effect > 0 else 'falls with rising'} {each.name} (lag {lag_in_words(each)})"
        for each in influences
    ]
    if ignored is None:
        return f"{sensor} {listed(moves)}."
    names, faults = [each.name for each in influences], []
    if unused := [name for name in names if name in ignored]:
        faults.append(f"ignore {listed(unused)}")
    if used := [name for name in names if name not in ignored]:
        faults.append(f"use {listed(used)} but miss part of {'its' if len(used) == 1 else 'their'} effect")
    # An effect is what is left beside the equations' part, so its sign need not be that of the whole.
    return f"Beyond what the equations say, {sensor} {listed(moves)}; they {', and '.join(faults)}."


def lag_in_words(influence: Influence) -> str:
    """The lag is a weighted mean, which may be a hair above 0."""
    return duration(round(influence.lag, 1))
