"""A bank's state, and the lossless compact forms in which a unit keeps past states and samples."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.lab.learner import Learner
from stirsense.lab.record import Floats

_LARGE = 4096  # numbers. In a smaller state, looking for symmetry costs more time than the memory is worth
_LARGEST_STEP = 1e9  # so that no multiple of it overflows

Learners = Mapping[str, Learner]
"""By sampled sensor."""


class State(NamedTuple):
    numbers: Floats
    learners: Learners
    """They never change, so states share them."""


class Triangles(NamedTuple):
    """The places in a state's numbers of each covariance's entries (i, j) and (j, i), for i > j."""

    lower: NDArray[np.intp]
    upper: NDArray[np.intp]
    is_not_lower: NDArray[np.bool_]


def triangles_of(sizes: Mapping[str, int]) -> Triangles | None:
    """`sizes` has the name and the length of each field of a state. None if there is little to save."""
    matrices, start = [], 0
    for name, size in sizes.items():
        if name.endswith(".covariance"):
            matrices.append((start, math.isqrt(size)))
        start += size
    return _triangles(tuple(matrices), start) if start >= _LARGE else None


@lru_cache(maxsize=32)  # they are as large as a packed state, so units of one shape share them
def _triangles(matrices: tuple[tuple[int, int], ...], size: int) -> Triangles:
    pairs = [np.empty((2, 0), np.intp)]
    for start, side in matrices:
        i, j = np.tril_indices(side, -1)
        pairs.append(start + np.array([i * side + j, j * side + i]))
    lower, upper = np.hstack(pairs)
    return Triangles(lower, upper, np.isin(np.arange(size), lower, invert=True))


class Packed:
    """A state without its zeros, and without the lower triangles if they mirror the upper ones exactly."""

    __slots__ = ("_is_kept", "_kept", "_mirrored", "_size", "learners")

    def __init__(self, state: State, triangles: Triangles | None = None) -> None:
        numbers, self.learners = state
        bits = numbers.view(np.int64)  # as floats, -0.0 would pass for 0, and NaN would differ from itself
        is_kept, self._mirrored = bits != 0, None
        if triangles and (bits.take(triangles.lower) == bits.take(triangles.upper)).all():
            is_kept &= triangles.is_not_lower
            self._mirrored = triangles
        self._size, self._is_kept, self._kept = len(numbers), np.packbits(is_kept), numbers[is_kept]

    def unpacked(self) -> State:
        """With a new array."""
        numbers = np.zeros(self._size)
        numbers[np.unpackbits(self._is_kept, count=self._size).view(np.bool_)] = self._kept
        if self._mirrored:
            numbers[self._mirrored.lower] = numbers.take(self._mirrored.upper)
        return State(numbers, self.learners)


class PackedRows:
    """Samples, less the columns that are constant or rise evenly: counts, flags and sensors seldom read."""

    __slots__ = ("_columns", "_first", "_steps", "_values")

    def __init__(self, rows: Floats) -> None:
        with np.errstate(all="ignore"):
            steps = rows[min(1, len(rows) - 1)] - rows[0]
        self._first, self._steps = rows[0].copy(), np.where(np.abs(steps) < _LARGEST_STEP, steps, 0.0)
        differs = self._lines(np.arange(len(rows))).view(np.int64) != rows.view(np.int64)
        self._columns = np.flatnonzero(differs.any(axis=0))
        self._values = rows.take(self._columns, axis=1)

    def __getitem__(self, index: int | slice) -> Floats:
        """A new array."""
        rows = self._lines(np.arange(len(self._values))[index])
        rows[..., self._columns] = self._values[index]
        return rows

    def _lines(self, places: NDArray[np.intp]) -> Floats:
        return self._first + np.multiply.outer(places, self._steps)
