"""Keeps the partner told of this service's role, and of what is done to its units from outside."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Any
from uuid import uuid4

from stirsense.config import Config
from stirsense.config.base import KeyProblem
from stirsense.errors import ConfigError
from stirsense.messages import Change, Message
from stirsense.opcua.plant.role import Role
from stirsense.runtime.inbox import Inbox
from stirsense.runtime.partner import Partner
from stirsense.runtime.slot import Slot
from stirsense.tasks import run_together
from stirsense.web.guard import MAX_BODY_BYTES

log = logging.getLogger(__name__)

_INTERVAL = 0.5
_ROOM = MAX_BODY_BYTES - 8192  # for the changes in one message
_LONGEST_HANDOVER = 5.0


class Pair:
    def __init__(self, config: Config, role: Role, units: Callable[[], Mapping[str, Slot]]) -> None:
        self._role, self._units = role, units
        self._id, self._partner_id = uuid4().hex, ""
        self._inbox = Inbox(units, self._mark)
        self._outbox: dict[object, Change] = {}
        self._marked: set[tuple[str, float | None]] = set()  # by unit: a result's time, or None for the rest
        self._sent_whole: set[str] = set()  # the units' revisions, since the partner last started
        self._turn = asyncio.Lock()
        self._failure: str | None = "it has not answered yet"
        self._obstacle: str | None = None
        self._retired: list[Partner] = []
        self._partner: Partner
        self.renewal(config)()

    @property
    def problem(self) -> str | None:
        if self._failure:
            return f"the partner at {self._partner.url} is lost: {self._failure}"
        if self._obstacle:
            return f"the partner at {self._partner.url} could not take over: {self._obstacle}"
        return self._inbox.problem

    def renewal(self, config: Config) -> Callable[[], None]:
        """Reads the token and the certificates, or raises. What it returns puts them in force."""
        assert config.standby
        try:  # the table stays in force when a reload drops it
            config.standby.check_units(config.units)
        except KeyProblem as problem:
            raise ConfigError(f"{config.source}: {problem.key}: {problem}") from None
        partner, takeover_after = Partner(config.standby, config.http), config.standby.takeover_after

        def renew() -> None:
            self._retired += [self._partner] if hasattr(self, "_partner") else []
            self._partner = partner
            self._role.join_pair(takeover_after)

        return renew

    async def run_beside(self, work: Coroutine[Any, Any, None]) -> None:
        """Until cancelled. It then hands over before `work` is stopped, which would mark the tags bad."""
        running = asyncio.create_task(run_together(work, self._inbox.run(), self._keep_telling()))
        try:
            await asyncio.shield(running)
        finally:
            if not running.done():
                await self._hand_over()
                running.cancel()
                await asyncio.wait([running])
            await self._partner.close()

    async def tell(self, unit: str, time: float | None) -> None:
        """Of a change, before it is acknowledged: this service may die at the next moment."""
        self._mark(unit, time)
        if self._failure is None:
            async with self._turn:
                if self._failure is None:  # or each that has waited would wait again
                    await self._exchange()

    async def hear(self, message: Message) -> Message:
        if message.id != self._id:
            self._note(message)
            if message.hands_over and self._units():
                self._role.take_over(monotonic())
            await self._inbox.put(message.changes)
        return self._message()

    async def _hand_over(self) -> None:
        """Unless the partner takes over, this service is left to mark the tags bad."""
        was_active, answer = False, None
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_HANDOVER), self._turn:
                was_active = self._role.leave()
                answer = await self._exchange(hands_over=was_active)
        if was_active and answer and answer.role == "active":
            log.info("the partner has taken over")
        elif was_active:
            self._role.is_active = True

    def _mark(self, unit: str, time: float | None) -> None:
        self._marked.add((unit, time))

    async def _keep_telling(self) -> None:
        while True:
            async with self._turn:
                while self._retired:
                    await self._retired.pop().close()
                has_more = await self._exchange() and (self._outbox or await self._load_a_unit())
            await asyncio.sleep(0 if has_more else _INTERVAL)

    async def _load_a_unit(self) -> bool:
        """What a partner has missed is unknown, so a new one is sent every change of each unit."""
        units = [each.live for each in self._units().values()]
        self._sent_whole &= {each.revision for each in units}
        for unit in (each for each in units if each.revision not in self._sent_whole):
            partner_id = self._partner_id
            with suppress(OSError):
                self._outbox |= {each.key: each for each in await unit.all_changes()}
                self._sent_whole |= {unit.revision} if partner_id == self._partner_id else set()
            if self._outbox:
                return True
        return False

    async def _load_marked(self) -> None:
        for mark in list(self._marked):
            self._marked.remove(mark)
            try:
                unit = self._units().get(mark[0])  # its `live`, since a reload may be waiting for our caller
                fresh = {each.key: each for each in await unit.live.changes(mark[1])} if unit else {}
            except BaseException:
                self._marked.add(mark)
                raise
            self._outbox = fresh | self._outbox | fresh  # these go first

    async def _exchange(self, hands_over: bool = False) -> Message | None:
        """With `_turn` held."""
        with suppress(OSError):  # the store says why
            await self._load_marked()
        changes, size = list[Change](), 0
        for change in self._outbox.values():
            if (size := size + len(change.model_dump_json().encode()) + 1) > _ROOM and changes:
                break
            changes.append(change)
        try:
            answer = await self._partner.ask(self._message(hands_over=hands_over, changes=changes))
            if answer.id == self._id:
                raise ConnectionError("that is this service itself")
        except ConnectionError as error:
            if str(error) != self._failure:
                log.warning("the partner at %s is lost: %s", self._partner.url, error)
            self._failure, self._role.partner_is_active = str(error), False
            return None
        if self._failure:
            log.info("the partner at %s answers", self._partner.url)
        self._failure = None
        self._note(answer)
        for change in changes:
            del self._outbox[change.key]
        return answer

    def _note(self, message: Message) -> None:
        if message.id != self._partner_id:
            self._partner_id, self._sent_whole = message.id, set()
        self._obstacle = message.obstacle
        self._role.hear_partner(
            message.role == "active", message.beat_age, message.id < self._id, monotonic()
        )

    def _message(self, hands_over: bool = False, changes: list[Change] | None = None) -> Message:
        role, now = self._role, monotonic()
        obstacle = None if role.sees_the_tags(now) else "it cannot read the heartbeat tags"
        return Message(
            id=self._id,
            role="active" if role.is_active else "standby",
            beat_age=None if role.beat_at == -inf else now - role.beat_at,
            obstacle=obstacle if self._units() else "it is starting",
            hands_over=hands_over,
            changes=changes or [],
        )
