"""What the routes and the metrics need from the running service.

Everything here is called on the event loop, so whatever is not `async` must return at once.
"""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Estimate, Expectation, Forecast, Layout
from stirsense.events import Event
from stirsense.lab.influences import Influence
from stirsense.messages import Message
from stirsense.scoring.agreement import Agreement
from stirsense.scoring.entries import Entry

Values = Mapping[str, float | str]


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

    @property
    def record_only(self) -> bool:
        """Whether it is only scored, and not applied."""


class Status(NamedTuple):
    """The service as a whole. A problem is a sentence for an engineer, or None if all is well."""

    link_problem: str | None = None
    reconnects: int = 0
    clock_skew: float | None = None  # seconds that the plant's clock is ahead of ours
    store_problem: str | None = None
    certificates: Mapping[str, float] = {}  # Unix time of expiry, by role
    config_problem: str | None = None  # why the file is not in force since the last reload
    lims_problem: str | None = None
    role: str = "active"  # or "standby"
    has_partner: bool = False
    partner_problem: str | None = None
    writer_problem: str | None = None  # another service writes the same tags


class Unit(Protocol):
    """One reactor. A StirsenseError from a method is shown to the caller as a refusal."""

    @property
    def layout(self) -> Layout: ...

    @property
    def config(self) -> UnitConfig: ...

    @property
    def revision(self) -> str:
        """Differs whenever the unit has been built anew."""

    @property
    def out_of_service(self) -> Collection[str]:
        """The sensors that were taken out by hand."""

    @property
    def agreement(self) -> Mapping[str, Agreement]:
        """Of each sampled sensor."""

    @property
    def influences(self) -> Mapping[str, Sequence[Influence]]:
        """Of each sampled sensor, largest first. The first call after a result takes about a millisecond."""

    @property
    def ignored_inputs(self) -> Collection[str]:
        """Those that no equation uses."""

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

    async def history_span(self) -> tuple[float, float] | None:
        """The times of the oldest and the newest estimate that is kept."""

    def csv(self, start: float, end: float, reasons: bool) -> AsyncIterator[bytes]:
        """Every estimate from `start` to `end`, in the columns of `replay`, and `reason` if asked."""

    async def events(self, start: float, end: float, kinds: Collection[str], limit: int) -> Sequence[Event]:
        """The newest `limit` from `start` to `end`, oldest first."""

    async def forecast(self, horizon: float, points: int) -> Forecast: ...

    async def lab_results(self) -> Sequence[LabEntry]:
        """Oldest first, without those that were withdrawn."""

    async def figures(self, sensor: str, start: float, end: float) -> Mapping[str, Any]:
        """A sampled sensor's score, as `validate` writes it."""

    async def scored_results(self, sensor: str, start: float, end: float, limit: int) -> Sequence[Entry]:
        """The newest `limit`, oldest first."""

    async def expect_lab(
        self, time: float, values: Values, confirmed: bool, record_only: bool
    ) -> Expectation:
        """What `add_lab` would make of a result, with the same refusals. It changes nothing."""

    # Each of these returns once the change is stored, and raises OSError if it cannot be.

    async def add_lab(
        self,
        time: float,
        values: Values,
        confirmed: bool,
        record_only: bool,
        by: str | None,
        note: str | None,
    ) -> bool:
        """False if it was no news."""

    async def withdraw_lab(
        self, time: float, sensors: Sequence[str] | None, by: str | None, note: str | None
    ) -> str | None:
        """All of that time's values for None. Returns a warning if the estimate could not be rewound."""

    async def set_in_service(self, sensor: str, in_service: bool, by: str | None, note: str | None) -> bool:
        """False if it was so already."""

    async def reset(self, keep_parameters: bool, by: str | None, note: str | None) -> None: ...


class Backend(Protocol):
    @property
    def units(self) -> Mapping[str, Unit]:
        """In the configuration's order. Empty while the models compile. A reload may change it."""

    def status(self) -> Status: ...

    async def hear_partner(self, message: Message) -> Message:
        """StirsenseError if the service is not one of a pair."""

    async def reload(self, by: str | None, note: str | None) -> str:
        """Loads the file again, and says what changed. ConfigError for a bad one."""
