"""A unit's lasting place in the service. A reload changes what is in it, and loses nothing on the way."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from inspect import iscoroutinefunction
from typing import Any

from stirsense.estimation.estimate import Estimate
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime.unit import LiveUnit


class Slot:
    """Stands for its `LiveUnit`. A request that holds on to it reaches whichever is there by then."""

    def __init__(self, live: LiveUnit) -> None:
        self.live = live
        self._former: LiveUnit | None = None  # its last estimate stays published until `live` has one
        self._backlog: list[Sample] | None = None
        self._calls = 0
        self._is_open, self._is_idle = asyncio.Event(), asyncio.Event()
        self._is_open.set()
        self._is_idle.set()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.live, name)
        return partial(self._call, name) if iscoroutinefunction(found) else found

    @property
    def latest(self) -> Estimate | None:
        return self._published.latest

    @property
    def stepped_at(self) -> float | None:
        return self._published.stepped_at

    async def changed(self) -> None:
        await self.live.changed()

    def take(self, sample: Sample) -> None:
        if self._backlog is None:
            self.live.take(sample)
        else:
            self._backlog.append(sample)

    def review(self, link_problem: str | None) -> None:
        self.live.review(link_problem)
        if self._published is self.live:
            self._former = None
        else:
            self._published.review(link_problem)

    def close(self) -> None:
        if self._published is not self.live:
            self._published.close()
        self.live.close()

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Lets the requests under way finish, and holds new ones back. Samples go on: some wait for one."""
        self._is_open.clear()
        await self._is_idle.wait()
        try:
            yield
        finally:
            self._is_open.set()

    async def replace(self, make: Callable[[], Awaitable[LiveUnit]]) -> None:
        """While `held`. Samples from now on are for the unit that `make` gives, once the old is at rest."""
        backlog = self._backlog = []
        await self.live.settle()
        live = await make()
        live.truth = self.live.truth
        self._former, self.live = self._published, live
        # One by one while the backlog shrinks: all at once, they would pass for an overload.
        waiting = sys.maxsize
        while 0 < len(backlog) < waiting:
            for _ in range(waiting := len(backlog)):
                live.take(backlog.pop(0))
                await live.settle()
        self._backlog = None
        for sample in backlog:
            live.take(sample)

    async def vacate(self, reason: str) -> None:
        """While `held`, and once its samples have stopped."""
        await self.live.settle()
        self._published.close(reason)

    @property
    def _published(self) -> LiveUnit:
        return self._former if self._former and self.live.latest is None else self.live

    async def _call(self, method: str, /, *arguments: object, **keywords: object) -> Any:
        while not self._is_open.is_set():
            await self._is_open.wait()
        self._calls += 1
        self._is_idle.clear()
        try:
            return await getattr(self.live, method)(*arguments, **keywords)
        finally:
            self._calls -= 1
            if not self._calls:
                self._is_idle.set()
