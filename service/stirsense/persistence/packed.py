"""A bank's state, and the form in which a unit keeps more than a dozen of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stirsense.lab.learner import Learner
from stirsense.lab.record import Floats

Learners = Mapping[str, Learner]
"""By sampled sensor."""


class State(NamedTuple):
    numbers: Floats
    learners: Learners
    """They never change, so states share them."""


class Packed:
    """Leaves out the zeros, which are half of the numbers, and gives back every bit."""

    __slots__ = ("_is_kept", "_kept", "_size", "learners")

    def __init__(self, state: State) -> None:
        numbers, self.learners = state
        is_kept = numbers.view(np.int64) != 0  # as a float, -0.0 would pass for 0
        self._size, self._is_kept, self._kept = len(numbers), np.packbits(is_kept), numbers[is_kept]

    def unpacked(self) -> State:
        """With a new array."""
        numbers = np.zeros(self._size)
        numbers[np.unpackbits(self._is_kept, count=self._size).view(np.bool_)] = self._kept
        return State(numbers, self.learners)
