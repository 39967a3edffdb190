"""What the routes and the metrics need from the running service.

Everything here is called on the event loop, so whatever is not `async` must return at once.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Estimate, Expectation, Forecast, Layout

EVENT_KINDS = ("run_start", "run_end", "event")


class LabEntry(Protocol):
    """An accepted result."""

    @property
    def time(self) -> float:
        """When the sample was taken, by the plant's clock."""

    @property
    def values(self) -> Mapping[str, float | str]:
        """As entered, before scale and offset. One below a limit is text, like "<0.01"."""

    @property
    def confirmed(self) -> bool:
        """Whether it is believed, however surprising."""


class EventEntry(Protocol):
    @property
    def time(self) -> float: ...

    @property
    def kind(self) -> str:
        """One of EVENT_KINDS."""

    @property
    def text(self) -> str:
        """The run's id, or the name of the model's event."""


class Status(NamedTuple):
    """The service as a whole. A problem is a sentence for an engineer, or None if all is well."""

    link_problem: str | None = None
    reconnects: int = 0
    clock_skew: float | None = None  # seconds that the plant's clock is ahead of ours
    store_problem: str | None = None
    certificates: Mapping[str, float] = {}  # Unix time of expiry, by role


class Unit(Protocol):
    """One reactor. A StirsenseError from a method is shown to the caller as a refusal."""

    @property
    def layout(self) -> Layout: ...

    @property
    def config(self) -> UnitConfig: ...

    @property
    def latest(self) -> Estimate | None:
        """What is published now, marked down for a lost link. The same object until something changes."""

    @property
    def stepped_at(self) -> float | None:
        """`time.monotonic()` at the last completed step."""

    @property
    def truth(self) -> Sequence[tuple[float, Mapping[str, float]]]:
        """The simulator's recent true states by plant time, oldest first. Empty outside the demo."""

    async def changed(self) -> None:
        """Returns when `latest` is next replaced. Any number of callers may wait, and be cancelled."""

    async def history(self, start: float, end: float, limit: int) -> Sequence[Estimate]:
        """Estimates from `start` to `end` in plant time, oldest first, thinned evenly to `limit`."""

    async def events(
        self, start: float, end: float, kinds: Collection[str], limit: int
    ) -> Sequence[EventEntry]:
        """The newest `limit` from `start` to `end`, oldest first."""

    async def forecast(self, horizon: float, points: int) -> Forecast: ...

    async def lab_results(self) -> Sequence[LabEntry]:
        """Oldest first, without those that were withdrawn."""

    async def expect_lab(
        self, time: float, values: Mapping[str, float | str], confirmed: bool
    ) -> Expectation:
        """What `add_lab` would make of a result, with the same refusals. It changes nothing."""

    async def add_lab(self, time: float, values: Mapping[str, float | str], confirmed: bool) -> bool:
        """Returns once the result is stored; False if it was no news. OSError if it cannot be kept."""

    async def withdraw_lab(self, time: float, sensors: Sequence[str] | None) -> None:
        """All of that time's values for None."""


class Backend(Protocol):
    @property
    def units(self) -> Mapping[str, Unit]:
        """In the configuration's order. Empty while the models compile, then complete."""

    def status(self) -> Status: ...
