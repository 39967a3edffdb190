"""What supervision remembers from one run to the next. All else that it saves starts afresh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stirsense.native.compiler import inlined
from stirsense.native.struct import Ints, Struct

# The beginnings of names in a snapshot. A new field is forgotten unless it is listed, so it cannot leak.
CARRIED = (
    "bank.time",
    "bank.began",
    "bank.failures",
    # The tags and the instruments are the same ones.
    "bank.sample.",
    "bank.intake.",
    "bank.instruments.",
    *(f"bank.inputs.{name}" for name in ("counts", "means", "variances", "noises", "slugs")),
    *(f"bank.readings.repeats.{name}" for name in ("lengths", "squares", "turns", "changes", "resolution")),
    "bank.readings.history.roughness",
    "bank.readings.record",
    "bank.readings.creeps",
)


class Field(Struct):
    """Numbers of either kind, as bare words."""

    live: Ints
    blank: Ints
    count: int


class Carryover(Struct):
    forgotten: tuple[Field, ...]
    count: int


def new_carryover(saved: Mapping[str, NDArray[Any]]) -> Carryover:
    """From supervision's saved fields, before the first sample."""
    words = [view.view(np.int64) for name, view in saved.items() if not name.startswith(CARRIED)]
    fields = tuple(Field(live=each, blank=each.copy(), count=len(each)) for each in words)
    return Carryover(forgotten=fields, count=len(fields))


@inlined
def forget_the_run(carryover: Carryover) -> None:
    for place in range(carryover.count):
        field = carryover.forgotten[place]
        for i in range(field.count):
            field.live[i] = field.blank[i]
