"""The partner's changes, until their units can take them. After a restart the partner sends all again."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from stirsense.errors import StirsenseError
from stirsense.messages import Change, LabChange, ResetChange
from stirsense.runtime.slot import Slot
from stirsense.tasks import wait_until_set

log = logging.getLogger(__name__)

MAX_WAITING = 100_000
_LONGEST_WAIT = 1.0  # of the partner's request, for its changes to be taken
_RETRY = 0.25


class Inbox:
    def __init__(self, units: Callable[[], Mapping[str, Slot]], echo: Callable[[str, float], None]) -> None:
        """`echo` is told of a unit's lab result that has changed here, since that may settle a conflict."""
        self.problem: str | None = None
        self._units, self._echo = units, echo
        self._waiting: dict[object, Change] = {}
        self._news = asyncio.Event()

    async def put(self, changes: Sequence[Change]) -> None:
        if not changes:
            return
        if len(self._waiting) + len(changes) > MAX_WAITING:
            raise OSError(f"{MAX_WAITING:,} changes are waiting already")
        self._waiting |= {each.key: each for each in changes}
        self._news.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT):
                while any(each.key in self._waiting for each in changes):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)

    async def run(self) -> None:
        while True:
            self._news.clear()
            await self.work_off()
            await wait_until_set(self._news, _RETRY if self._waiting else None)

    async def work_off(self) -> None:
        units, problem = self._units(), None
        due: list[tuple[bool, float, Change]] = []
        for change in self._waiting.values():
            unit = units.get(change.unit)
            if unit is None or not (isinstance(change, ResetChange) or change.sensor in unit.config.sensors):
                what = change.unit if unit is None else f"{change.unit}'s {change.key[2]}"
                problem = f"the partner has entries for {what!r:.140}, which this service lacks"
            elif not isinstance(change, LabChange):
                due.append((False, 0.0, change))
            elif unit.latest and change.time <= unit.latest.time + 0.001:
                due.append((change.time < unit.latest.time - unit.config.late_window, change.time, change))
        self.problem = problem
        for *_, change in sorted(due, key=lambda each: each[:2]):  # old results hold up no fresh one
            if self._waiting[change.key] is change:
                await self._take(units[change.unit], change)
            if self._news.is_set():
                return

    async def _take(self, unit: Slot, change: Change) -> None:
        try:
            if await unit.merge(change) and isinstance(change, LabChange):
                self._echo(change.unit, change.time)
        except OSError:  # the store says why, and it is tried again
            return
        except StirsenseError as refusal:
            log.warning("%s: an entry of the partner's is refused: %s", change.unit, refusal)
        except Exception:  # the estimates must go on
            log.exception("%s: an entry of the partner's could not be taken", change.unit)
        if self._waiting[change.key] is change:
            del self._waiting[change.key]
