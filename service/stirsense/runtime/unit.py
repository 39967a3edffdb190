"""One unit of the running service, as the routes see it: what can be asked of it and done to it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from math import inf
from typing import Any

from stirsense.errors import ReadingRefused
from stirsense.estimation.estimate import Estimate, Expectation, Forecast
from stirsense.events import Event
from stirsense.lab.influences import Influence
from stirsense.messages import Change, LabChange
from stirsense.model.definition import ignored_inputs
from stirsense.runtime.export import csv_pages
from stirsense.runtime.stepping import Outcome, SteppingUnit
from stirsense.scoring.agreement import Agreement
from stirsense.scoring.entries import Entry
from stirsense.store.lab import LabResult, Values
from stirsense.supervision.verdicts import Cause


class LiveUnit(SteppingUnit):
    tell: Callable[[str, float | None], Awaitable[None]] | None = None
    """Is told of each change from outside: the unit, and the time of a lab result or else None."""

    @property
    def out_of_service(self) -> Collection[str]:
        return self._estimator._out_of_service

    @property
    def agreement(self) -> Mapping[str, Agreement]:
        return self._kept.scores.agreement

    @property
    def influences(self) -> Mapping[str, Sequence[Influence]]:
        return {name: self._estimator._influences(name) for name in self.layout.sampled}

    @property
    def ignored_inputs(self) -> Collection[str]:
        return ignored_inputs(self.config, self._estimator._model)

    def note(self, kind: str, text: str, by: str | None = None) -> None:
        """Queues an event, which the store writes within a second or at its next `flush`."""
        self._kept.note(kind, text, by)

    async def history(self, start: float, end: float, limit: int) -> Sequence[Estimate]:
        return await self._ask(self._kept.history, start, end, limit)

    async def history_span(self) -> tuple[float, float] | None:
        return await self._ask(self._kept.span)

    async def csv(self, start: float, end: float, reasons: bool = False) -> AsyncIterator[bytes]:
        pages = csv_pages(self._kept, self.layout, start, end, reasons)
        while page := await self._ask(lambda: next(pages, b"")):
            yield page

    async def events(self, start: float, end: float, kinds: Collection[str], limit: int) -> Sequence[Event]:
        return await self._ask(self._kept.events, start, end, kinds, limit)

    async def forecast(self, horizon: float, points: int) -> Forecast:
        return await self._ask(self._estimator.forecast, horizon, points)

    async def figures(self, sensor: str, start: float, end: float) -> Mapping[str, Any]:
        return await self._ask(self._kept.scores.figures, sensor, start, end)

    async def scored_results(self, sensor: str, start: float, end: float, limit: int) -> Sequence[Entry]:
        return await self._ask(self._kept.scores.entries, sensor, start, end, limit)

    async def lab_results(self) -> Sequence[LabResult]:
        return await self._ask(self._kept.lab_results)

    async def expect_lab(
        self, time: float, values: Values, confirmed: bool, record_only: bool
    ) -> Expectation:
        await self._catch_up_with(time)
        return await self._revise(self._kept.expect_lab, time, values, confirmed, record_only)

    async def add_lab(
        self,
        time: float,
        values: Values,
        confirmed: bool,
        record_only: bool,
        by: str | None,
        note: str | None,
    ) -> bool:
        await self._catch_up_with(time)
        return await self._change_and_tell(
            time, self._kept.add_lab, time, values, confirmed, record_only, by, note
        )

    async def report_lab(
        self, time: float, values: Values, as_of: float, by: str, note: str | None
    ) -> dict[str, str]:
        """From a LIMS. Returns why a sensor's value was refused."""
        if await self._ask(self._kept.ledger.holds, time, values):  # as most are, after a start
            return {}
        return await self._change_and_tell(time, self._kept.ledger.report, time, values, as_of, by, note)

    async def lab_before(self, time: float, sensor: str) -> float | str | None:
        return await self._ask(self._kept.ledger.value_before, time, sensor)

    async def withdraw_lab(
        self, time: float, sensors: Sequence[str] | None, by: str | None, note: str | None
    ) -> str | None:
        return await self._change_and_tell(time, self._kept.withdraw_lab, time, sensors, by, note)

    async def set_in_service(self, sensor: str, in_service: bool, by: str | None, note: str | None) -> bool:
        return await self._change_and_tell(None, self._kept.set_in_service, sensor, in_service, by, note)

    async def reset(self, keep_parameters: bool, by: str | None, note: str | None) -> None:
        await self._change_and_tell(None, self._kept.reset, keep_parameters, by, note)

    async def changes(self, time: float | None) -> Sequence[Change]:
        """For a partner: the lab's of that time, or for None the resets and the sensors' service."""
        ledger = self._kept.ledger
        return await (self._ask(ledger.acts) if time is None else self._ask(ledger.lab_changes, time))

    async def all_changes(self) -> Sequence[Change]:
        return [*await self.changes(None), *await self._ask(self._kept.ledger.lab_changes)]

    async def merge(self, change: Change) -> bool:
        """A partner's. Returns whether it was news."""
        return await self._revise(self._merge, change)

    def _merge(self, change: Change) -> bool:
        kept, signature = self._kept, (change.by, change.note, change.time)
        if isinstance(change, LabChange):
            return kept.ledger.merge_lab(change)
        if not kept.ledger.is_news(change):
            return False
        if change.kind == "in_service":
            return kept.set_in_service(change.sensor, change.in_service, *signature)
        kept.reset(change.keep_parameters, *signature)
        return True

    async def _change_and_tell(
        self, time: float | None, change: Callable[..., Outcome], *arguments: object
    ) -> Outcome:
        async def both() -> Outcome:
            try:
                return await self._revise(change, *arguments)
            finally:  # a correction may fail half way
                if self.tell:
                    await self.tell(self.layout.unit, time)

        return await asyncio.shield(both())

    def _ask(self, query: Callable[..., Outcome], *arguments: object) -> Awaitable[Outcome]:
        return self._loop.run_in_executor(self._workers.queries, query, *arguments)

    async def _catch_up_with(self, time: float) -> None:
        """A result timed "now" is a little ahead of the last sample."""
        lead = 3.0 + self._stale_after
        with suppress(TimeoutError):
            async with asyncio.timeout(lead + 1.0):
                while 0 < time - (self._estimator.time or inf) <= lead:
                    await self.changed()
        is_ahead = time > (self._estimator.time or inf) + 1e-3
        if is_ahead and self._verdict and self._verdict[0] >= Cause.LINK_LOST:
            problem = f"its time is in the future of the last sample ({self._verdict[1]})"
            raise ReadingRefused(f"{problem}; enter it again when samples are back")
