"""At the start of a run, sets back each of supervision's saved fields that does not outlive one."""

from collections.abc import Iterable

import numpy as np

from stirsense.native.compiler import inlined
from stirsense.native.saved import Outlives
from stirsense.native.struct import Field, Ints, Struct


class Words(Struct):
    """Numbers of either kind, as bare words."""

    live: Ints
    blank: Ints
    count: int


class Carryover(Struct):
    forgotten: tuple[Words, ...]
    count: int


def new_carryover(saved: Iterable[Field]) -> Carryover:
    """From supervision's saved fields, before the first sample."""
    words = [view.view(np.int64) for view, declared in saved if Outlives.RUN not in declared.outlives]
    fields = tuple(Words(live=each, blank=each.copy(), count=len(each)) for each in words)
    return Carryover(forgotten=fields, count=len(fields))


@inlined
def forget_the_run(carryover: Carryover) -> None:
    for place in range(carryover.count):
        field = carryover.forgotten[place]
        for i in range(field.count):
            field.live[i] = field.blank[i]
