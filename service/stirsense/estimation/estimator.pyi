"""The Estimator's interface, until estimator.py replaces this file."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import NamedTuple

from numpy.typing import ArrayLike

from stirsense.config import Config, UnitConfig
from stirsense.estimation.estimate import Estimate, Forecast, Layout, Result

class SavedParts(NamedTuple):
    changed: dict[str, bytes]  # write these ...
    current: frozenset[str]  # ... and delete the unit's parts that are not named here, in one transaction

class Estimator:
    """Thread-safe. Compiled work releases the GIL. It is the only place where scale, offset, range,
    `sampled`, `delay`, held inputs, sensor screening and quality are worked out."""

    layout: Layout
    config: UnitConfig
    def __init__(self, name: str, config: UnitConfig, seed: int = 0) -> None:
        """Checks the model and the write keys (ConfigError). Compiles or loads the kernels, and logs
        "compiling ..." to the `stirsense` logger at WARNING if it must. A few ms for a known shape."""
    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        unit: str | None = None,
        observers: Sequence[str] | None = None,
        supervisor: str | None = None,
        seed: int = 0,
    ) -> Estimator: ...
    @classmethod
    def from_config(
        cls,
        config: Config,
        unit: str | None = None,
        observers: Sequence[str] | None = None,
        supervisor: str | None = None,
        seed: int = 0,
    ) -> Estimator:
        """Like the constructor, with the file's name in its errors."""
    @property
    def latest(self) -> Estimate | None:
        """The newest estimate, with late readings applied. None until the first step, after a restore too."""
    @property
    def time(self) -> float | None:
        """Of the last sample, a restored one too."""
    def step(self, time: float, readings: Mapping[str, float | None]) -> Estimate:
        """About 0.1 ms. Time must increase and keys must be known (StirsenseError). Values are always finite.
        A sampled sensor's value counts only when it differs from the one before."""
    def run(self, times: ArrayLike, readings: Mapping[str, ArrayLike]) -> Result:
        """Goes on from the last sample, so it may be called chunk after chunk, in bounded memory."""
    def add_late(self, time: float, readings: Mapping[str, float]) -> bool:
        """`time` is when the sample was taken. False if it was known already. ReadingRefused (too old, before
        the first sample, after the last, out of range, unknown sensor, another value for that time) changes
        nothing. May take a second; `step` on another thread is not held up."""
    def withdraw_late(self, time: float, sensors: Sequence[str] | None = None) -> None:
        """Undoes add_late; ReadingRefused if there is no such reading in the window."""
    def forecast(self, horizon: float, points: int = 30) -> Forecast:
        """Seconds ahead, at most a week; the last time is at the horizon. StirsenseError if it cannot."""

    # For the service only:
    def _rewinds(self, readings: Mapping[str, float | None]) -> bool:
        """Whether this step brings a new delayed result, and so will replay `delay` worth of samples."""
    def _mark_outage(self) -> None:
        """The inputs are unknown from the last sample to the next, which widens the spread for the gap."""
    def _save(self, everything: bool = False) -> SavedParts:
        """What changed since the last call (about 100 kB): state, recent samples, late readings."""
    def _restore(self, parts: Mapping[str, bytes]) -> None:
        """Before the first step. Marks an outage. StirsenseError (changed model, damage) changes nothing."""
    @property
    def _fingerprint(self) -> str:
        """Differs when the model has changed so that saved parts no longer apply."""
