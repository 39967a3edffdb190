"""One sampled sensor's results, each with what was known just before it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.lab import priors

Floats = NDArray[np.float64]

FILTERS = 1 + len(priors.LAGS)
"""The forms in which each tag is a feature."""
_CHUNK = 16  # results


class Result(NamedTuple):
    """In model units and seconds. Checkpoints hold these fields by their place."""

    time: float
    value: float
    noise: float
    """The variance that is declared for it."""
    age: float
    """The time since the result before, or since the run began."""
    held: float
    """The result before, with the doses since. NaN for the first of a run."""
    dosed: float
    """What those doses added."""
    equations: float
    """Their prediction, after it was limited by the record."""
    jump: float
    """How far this result then moved them."""
    forecast: float
    variance: float
    """Of the forecast and the result together."""
    start: float = math.nan
    """For the first result of a batch, the value with which that began."""
    left: float = 0.0
    """How far from the result the filters stayed, once they had taken it."""
    is_jump: float = 0.0
    """It was surprising, and outside the range of those before."""
    is_limit: float = 0.0
    """The value is only what is to be expected below a limit, so it confirms nothing."""
    is_slip: float = 0.0
    """An outlier or a withdrawn result. It keeps its place, and is not learnt from."""


_HEAD = len(Result._fields)


class Columns(NamedTuple):
    """A whole record: the fields of `Result`, then the features as (result, filter, tag), NaN if unread."""

    time: Floats
    value: Floats
    noise: Floats
    age: Floats
    held: Floats
    dosed: Floats
    equations: Floats
    jump: Floats
    forecast: Floats
    variance: Floats
    start: Floats
    left: Floats
    is_jump: Floats
    is_limit: Floats
    is_slip: Floats
    features: Floats


def normalised_error(of: Result | Columns) -> Any:
    """A result's distance from its forecast, in standard deviations."""
    return np.abs(of.value - of.forecast) / np.sqrt(of.variance)


def discount(of: Result | Columns) -> Any:
    """What a result's squared error is divided by, so that none counts for more than a doubtful one."""
    return np.maximum(normalised_error(of) / priors.DOUBTFUL, 1.0) ** 2


@dataclass(frozen=True, slots=True)
class Record:
    """Oldest first. It is kept in chunks, so that records which differ by a few results share the rest."""

    tags: int
    chunks: tuple[bytes, ...] = ()

    @property
    def _width(self) -> int:
        return _HEAD + FILTERS * self.tags

    @property
    def newest(self) -> Result | None:
        if not self.chunks:
            return None
        return Result(*np.frombuffer(self.chunks[-1], "<f8")[-self._width :][:_HEAD].tolist())

    def columns(self) -> Columns:
        rows = self._rows(b"".join(self.chunks))
        return Columns(*rows[:, :_HEAD].T, rows[:, _HEAD:].reshape(len(rows), FILTERS, self.tags))  # type: ignore[call-arg]

    def with_result(self, result: Result, features: Floats) -> "Record":
        row, chunks = np.concatenate([result, features.ravel()], dtype="<f8").tobytes(), self.chunks
        if chunks and len(chunks[-1]) < _CHUNK * len(row):
            return Record(self.tags, (*chunks[:-1], chunks[-1] + row))
        return Record(self.tags, (*chunks, row)[-(priors.RECORD // _CHUNK) :])

    def with_slip(self, time: float, within: float = 0.0) -> "Record":
        """Marks the result of that time as a slip."""
        chunks = []
        for chunk in self.chunks:
            rows = self._rows(chunk)
            if (found := np.abs(rows[:, 0] - time) <= within).any():
                rows = rows.copy()
                rows[found, _HEAD - 1] = 1.0
            chunks.append(rows.tobytes() if found.any() else chunk)
        return Record(self.tags, tuple(chunks))

    def set_back(self, seconds: float) -> "Record":
        earlier = np.r_[seconds, np.zeros(self._width - 1)]
        return Record(self.tags, tuple((self._rows(each) - earlier).tobytes() for each in self.chunks))

    def with_tags(self, places: Sequence[int]) -> "Record":
        """For each tag, its place until now, or -1 for one of which nothing is known."""
        chunks = []
        for rows in map(self._rows, self.chunks):
            features = np.full((len(rows), FILTERS, self.tags + 1), np.nan)
            features[:, :, :-1] = rows[:, _HEAD:].reshape(len(rows), FILTERS, self.tags)
            moved = features[:, :, list(places)].reshape(len(rows), -1)
            chunks.append(np.hstack([rows[:, :_HEAD], moved], dtype="<f8").tobytes())
        return Record(len(places), tuple(chunks))

    def _rows(self, chunk: bytes) -> Floats:
        return np.frombuffer(chunk, "<f8").reshape(-1, self._width)
