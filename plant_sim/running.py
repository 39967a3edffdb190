"""The plant against the clock: scans on time, and faults that come and go."""

import asyncio
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from math import ceil
from queue import Empty, SimpleQueue

from plant_sim.history import History
from plant_sim.plant import Plant, Reading
from plant_sim.server import Access, PlantServer
from plant_sim.services import NO_LIMIT
from plant_sim.subscriptions import Grants, Habits, Subscription
from plant_sim.tags import Stamps, Tags

_LONGEST_NAP = 0.1
_LATE_SECONDS = 1.0  # later than this, a scan is worked out but not shown
_EPOCH = datetime.fromtimestamp(0, UTC)


class RunningPlant:
    def __init__(
        self, plant: Plant, access: Access, speed: float, plc: bool, more_tags: bool, history: float
    ) -> None:
        self._plant = plant
        self._speed = speed
        self._tags = Tags(plant, plc, more_tags, lambda: self._stamps(self._now()))
        self._history = History(plant.instruments, history, self._tags)
        self._server = PlantServer(access, self._tags, self._history, lambda: self._clock(self._now()))
        self._commands: SimpleQueue[str] = SimpleQueue()
        self._answers: list[str] = []
        self._unshown: dict[str, Reading] = {}
        self._stopping = False
        self._set_origin()

    async def run(self, take_stdin: bool, age: float) -> None:
        """It has been running for `age` seconds already."""
        # Plain handlers, because the event loop does not turn during a freeze.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        if take_stdin:
            threading.Thread(target=self._read_stdin, daemon=True).start()
        await self._server.start()
        self._set_origin(age)
        while (now := self._plant.next_time) < age - self._plant.period and not self._stopping:
            self._unshown |= self._plant.scan()
            self._history.record(self._unshown, self._clock(now))
        await self._apply_faults()
        await self._scan()
        print(f"ready {self._server.url}", flush=True)
        while not self._stopping:
            self._obey()
            await self._apply_faults()
            self._answer()
            self._sit_out_freeze()
            await self._scan()
            await self._server.tick()
            await asyncio.sleep(min((self._plant.next_time - self._now()) / self._speed, _LONGEST_NAP))
        await self._server.listen(False)

    def _set_origin(self, age: float = 0.0) -> None:
        """Scans fall on multiples of the period in Unix time, and the first is due at once."""
        wall, period = time.time(), self._plant.period
        self._origin = (ceil((wall - age) / period) - 1) * period
        self._started = time.monotonic() - (wall - self._origin) / self._speed

    def _now(self) -> float:
        """Plant time."""
        return (time.monotonic() - self._started) * self._speed

    def _clock(self, now: float) -> datetime:
        skew = sum(fault.number for fault in self._plant.active("skew", now))
        return _EPOCH + timedelta(milliseconds=round((self._origin + now + skew) * 1000))

    def _stamps(self, now: float) -> Stamps:
        if self._plant.active("no-timestamps", now):
            return None, None
        frozen = self._plant.active("frozen-timestamps", now)
        moment = self._clock(frozen[0].start if frozen else now)
        return None if self._plant.active("no-source-timestamps", now) else moment, moment

    async def _scan(self) -> None:
        plant, until = self._plant, time.monotonic() + _LONGEST_NAP
        while (now := plant.next_time) <= self._now() and time.monotonic() < until:
            self._unshown |= plant.scan()
            behind = (self._now() - plant.next_time) / self._speed
            if plant.active("stall", now) or plant.active("suspended", now) or self._level(now) < 2:
                continue
            if not plant.active("history-gap", now):
                self._history.record(self._unshown, self._clock(now))
            if behind > _LATE_SECONDS and time.monotonic() < until:
                continue
            stamps = self._stamps(now)
            if plant.take("jump-1970", now):
                stamps = (_EPOCH + timedelta(seconds=1),) * 2
            elif plant.take("jump-next-year", now):
                stamps = (self._clock(now) + timedelta(days=365),) * 2
            await self._tags.show_scan(self._unshown, stamps)
            self._unshown = {}

    def _level(self, now: float) -> int:
        return int(min((fault.number for fault in self._plant.active("service-level", now)), default=255))

    async def _apply_faults(self) -> None:
        plant, now = self._plant, self._now()

        def tags_with(kind: str) -> set[str]:
            return {tag for fault in plant.active(kind, now) for tag in fault.tags}

        def numbers_of(kind: str) -> list[float]:
            return [fault.number for fault in plant.active(kind, now)]

        def by_tag(kind: str) -> dict[str, float]:
            return {tag: fault.number for fault in plant.active(kind, now) for tag in fault.tags}

        for _ in plant.take("shift", now):
            await self._server.listen(False)
            await self._tags.shift_namespace()
        await self._tags.set_missing(tags_with("missing"))
        self._tags.refused = tags_with("refuse-writes")
        await self._tags.set_ceilings(by_tag("clamp-writes"))
        self._server.services.write_delay = max(numbers_of("slow-writes"), default=0)
        self._server.services.is_secure_only = bool(plant.active("secure-only", now))
        self._server.set_plain_password(bool(plant.active("plain-password", now)))
        await self._server.set_limit(int(min([NO_LIMIT, *numbers_of("limit")])))
        await self._server.set_suspended(bool(plant.active("suspended", now)))
        await self._server.set_service_level(self._level(now))
        self._history.refused = tags_with("no-history")
        Subscription.habits = Habits(
            deadbands=by_tag("report-deadband"),
            loses_one_in=int(min(numbers_of("lose-messages"), default=0)),
            can_republish=not plant.active("no-republish", now),
        )
        grants = Grants(
            publishing=max(numbers_of("slow-publishing"), default=0),
            sampling=max(numbers_of("slow-sampling"), default=0),
            queue=int(min([Grants.queue, *numbers_of("queue")])),
            items=int(min([Grants.items, *numbers_of("max-items")])),
            subscriptions=int(min([Grants.subscriptions, *numbers_of("max-subscriptions")])),
        )
        await self._server.set_grants(grants)
        await self._server.listen(not plant.active("down", now))

    def _sit_out_freeze(self) -> None:
        """Blocks the event loop, which is just what a hung server does."""
        while self._plant.active("freeze", self._now()) and not self._stopping:
            self._answer()
            time.sleep(0.02)
            self._obey()

    def _obey(self) -> None:
        with suppress(Empty):
            while True:
                try:
                    self._plant.command(self._commands.get_nowait(), self._now())
                    self._answers.append("ok")
                except ValueError as error:
                    self._answers.append(f"error: {error}")

    def _answer(self) -> None:
        while self._answers:
            print(self._answers.pop(0), flush=True)

    def _read_stdin(self) -> None:
        # Unbuffered: a thread blocked in a buffered read aborts the interpreter's exit.
        with suppress(OSError), os.fdopen(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as stdin:
            while line := stdin.readline(1000):
                if line.strip():
                    self._commands.put(line.decode(errors="replace"))
        self._stop()

    def _stop(self, *_: object) -> None:
        self._stopping = True
