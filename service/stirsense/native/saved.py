"""Declares the fields of a struct that carry over from one sample to the next, and so are in a checkpoint."""

from enum import Flag
from functools import cache
from typing import Any, NamedTuple

OWN = "own"
"""The axis of working state, which only an equal bank can take over."""


class Outlives(Flag):
    """What a field keeps its value through. All else sets it back, so that a new field cannot leak."""

    NOTHING = 0
    EDIT = 1  # that starts the filters again
    RUN = EDIT | 2  # the start of a run, and a reset that keeps the constants
    RESET = RUN | 4
    # These two touch only one channel's place in the field.
    SERVICE = 8  # its sensor is taken out of service
    REPLACEMENT = SERVICE | 16  # an edit makes it another instrument


class Saved(NamedTuple):
    axes: tuple[str, ...] = ()
    """As `persistence.snapshots.labels_of` names them."""
    outlives: Outlives = Outlives.NOTHING
    is_timed: bool = False
    """It counts in the model's unit of time, and so does not outlive a change of that."""


def saved(*axes: str, outlives: Outlives = Outlives.NOTHING, is_timed: bool = False) -> Any:
    """As a field's default. What is declared of a struct holds for each saved field in it too."""
    return Saved(axes, outlives, is_timed)


@cache
def within(outer: Saved, inner: Saved) -> Saved:
    return Saved(outer.axes + inner.axes, outer.outlives | inner.outlives, outer.is_timed or inner.is_timed)
