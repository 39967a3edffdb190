"""Reads tags at their units' pace, so that none waits for another's device.

A gateway answers a read only when every device in it has, or has timed out. So tags with a bad status are
read apart, and mostly from its cache. After a slow read each unit has a read of its own for a while.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple

from asyncua import ua

from stirsense.opcua.plant.sampling import Sampler
from stirsense.opcua.plant.session import ANY_AGE, Session, deadline
from stirsense.opcua.plant.wiring import Tag
from stirsense.tasks import wait_until_set

SILENCE = 2.0  # a link with no word for this long is lost, and an answer this old makes no sample

_SLOW = 1.0
_ISOLATION = 60.0  # for which a slow read keeps its units apart, and a failed device is left unasked
_LONGEST_SLEEP = 0.25

Answers = list[tuple[Tag, ua.DataValue]]


class Need(NamedTuple):
    tags: Sequence[Tag]
    drives_grid: bool  # or else the subscription does


async def read_tags(session: Session, tags: Sequence[Tag], max_age: float) -> Answers:
    present = {tag: tag.node_id for tag in tags if tag.node_id}
    return list(zip(present, await session.read([*present.values()], max_age=max_age), strict=True))


class Poller:
    def __init__(self, session: Session, take: Callable[[Answers, float], None]) -> None:
        self.needs: Mapping[Sampler, Need] = {}
        self._session, self._take = session, take
        self._apart_until: dict[Sampler, float] = {}
        self._asked_at: dict[Tag, float] = {}
        self._dues: dict[object, float] = {}  # by read
        self._busy: dict[object, asyncio.Task[None]] = {}
        self._fresh_at = 0.0  # when the devices of failed tags are asked again
        self._wake = asyncio.Event()

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                for key in [key for key, task in self._busy.items() if task.done()]:
                    self._busy.pop(key).result()
                self._start_due_reads()
                waits = (due - monotonic() for key, due in self._dues.items() if key not in self._busy)
                await wait_until_set(self._wake, min([_LONGEST_SLEEP, *waits]))
        finally:
            for task in self._busy.values():
                task.cancel()
            await asyncio.gather(*self._busy.values(), return_exceptions=True)

    def _start_due_reads(self) -> None:
        moment, groups = monotonic(), defaultdict[object, list[Sampler]](list)
        self._apart_until = {each: until for each, until in self._apart_until.items() if until > moment}
        for sampler in self.needs:
            groups[sampler if sampler in self._apart_until else sampler.period].append(sampler)
        if self.needs:
            groups["failed"] = list(self.needs)
        self._dues = {key: self._dues.get(key, moment) for key in groups}
        for key, samplers in groups.items():
            if self._dues[key] <= moment and key not in self._busy:
                self._dues[key] = max(self._dues[key] + min(map(_interval_of, samplers)), moment)
                needs = {each: self.needs[each] for each in samplers}
                self._start(key, self._poll_failed(needs) if key == "failed" else self._poll(needs))

    def _start(self, key: object, read: Coroutine[Any, Any, None]) -> None:
        self._busy[key] = asyncio.create_task(read)
        self._busy[key].add_done_callback(lambda _: self._wake.set())

    async def _poll(self, needs: Mapping[Sampler, Need]) -> None:
        asked_at, period = monotonic(), min(each.period for each in needs)
        tags = _tags_of(needs, failed=False)
        try:
            async with deadline(_SLOW if len(needs) > 1 else None):
                self._deliver(await read_tags(self._session, tags, period / 2), asked_at)
        except TimeoutError:  # the link's own check tells whether the server has gone
            self._apart_until |= dict.fromkeys(needs, monotonic() + _ISOLATION)
            with suppress(TimeoutError):
                cached = await read_tags(self._session, tags, ANY_AGE)
                self._deliver([each for each in cached if _has_failed(each[1])], asked_at)
            return
        moment = monotonic()
        for sampler, need in needs.items():
            if moment - asked_at > _SLOW:
                self._apart_until[sampler] = moment + _ISOLATION
            if need.drives_grid and moment - asked_at < max(SILENCE, period):
                sampler.advance(asked_at, moment)

    async def _poll_failed(self, needs: Mapping[Sampler, Need]) -> None:
        asked_at = monotonic()
        is_fresh = asked_at >= self._fresh_at
        with suppress(TimeoutError):
            tags = _tags_of(needs, failed=True)
            self._deliver(await read_tags(self._session, tags, 0 if is_fresh else ANY_AGE), asked_at)
        if is_fresh:
            self._fresh_at = asked_at + min(10 * (monotonic() - asked_at), _ISOLATION)

    def _deliver(self, answers: Answers, asked_at: float) -> None:
        """A tag may be in two reads, of which the earlier is answered last."""
        answers = [each for each in answers if self._asked_at.get(each[0], 0.0) <= asked_at]
        self._asked_at.update((tag, asked_at) for tag, _ in answers)
        if answers:
            self._take(answers, monotonic())


def _has_failed(answer: ua.DataValue | None) -> bool:
    return bool(answer and answer.StatusCode and answer.StatusCode.is_bad())


def _tags_of(needs: Mapping[Sampler, Need], failed: bool) -> list[Tag]:
    tags = (tag for need in needs.values() for tag in need.tags)
    return list(dict.fromkeys(tag for tag in tags if _has_failed(tag.answer) == failed))


def _interval_of(sampler: Sampler) -> float:
    interval = sampler.period / sampler.clock.speed
    if not sampler.is_running:
        interval = min(interval, _LONGEST_SLEEP)
    return max(interval, min(sampler.period, 0.01))
