"""Writes estimates into the plant's server: bare values in each tag's own type, all units together.

Only a unit's newest estimate waits, so nothing queues up behind a slow server.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf, isclose
from time import monotonic

from asyncua import ua

from stirsense.config.plant import PlantConfig
from stirsense.estimation.estimate import Estimate
from stirsense.opcua.plant.datatypes import spans_of, types_of, why_unwritable_elements
from stirsense.opcua.plant.failures import LINK_ERRORS, explain, explain_status
from stirsense.opcua.plant.heartbeats import HeartbeatWatch
from stirsense.opcua.plant.outlet import ANY_VALUE, Outlet, Target, Write, why_unfit
from stirsense.opcua.plant.role import Role
from stirsense.opcua.plant.session import Session, deadline, spare_session
from stirsense.opcua.plant.values import content_of, element_of
from stirsense.opcua.status import code_of, limit_of
from stirsense.tasks import run_together

log = logging.getLogger(__name__)

_SLOW = 1.0  # a write that takes longer is moved out of the others' way,
_ISOLATION = 60.0  # for at least this long
_READ_BACK = 2.5  # for which a write that the server has only passed on may take to show in its tag
_VALUE = ua.UInt32(ua.AttributeIds.Value)
_SESSION_ENDED = {ua.StatusCodes.BadSessionIdInvalid, ua.StatusCodes.BadSessionClosed}
_NOT_AS_WRITTEN = {ua.StatusCodes.GoodClamped, ua.StatusCodes.GoodLocalOverride}


class Writer:
    def __init__(self, plant: PlantConfig, ask_for_repair: Callable[[], None]) -> None:
        self.plant = plant
        self._ask_for_repair = ask_for_repair
        self._outlets: dict[str, Outlet] = {}
        self._retired: list[Outlet] = []  # until their quality tags have been left bad
        self._wake = asyncio.Event()
        self.role = Role()
        self.role.listeners.append(self._follow_role)
        self.heartbeats = HeartbeatWatch(self.role)

    @property
    def _all(self) -> list[Outlet]:
        return [*self._retired, *self._outlets.values()]

    def add(self, outlet: Outlet) -> None:
        """At any time. It takes the place of the unit's outlet before."""
        if before := self._outlets.get(outlet.unit):
            if before is outlet:
                return
            outlet.beats = before.beats
            self.remove(outlet.unit)
        for retired in self._retired:
            if (left := retired.quality) and any(
                left.config.overlaps(each.config) for each in outlet.targets
            ):
                retired.quality = None
        if outlet.targets:
            self._outlets[outlet.unit] = outlet
            self._ask_for_repair()

    def remove(self, unit: str) -> None:
        """Its quality tag is left bad, now or at the next connection."""
        if outlet := self._outlets.pop(unit, None):
            outlet.retire()
            self._retired += [outlet] if self.role.is_active else []  # else its tags are the partner's
            self._wake.set()

    def offer(self, estimate: Estimate) -> None:
        if outlet := self._outlets.get(estimate.unit):
            outlet.estimate, outlet.is_due = estimate, True
            self._wake.set()

    async def start(self, session: Session) -> None:
        for outlet in self._all:
            outlet.shown = "good"  # for all we know
            for target in outlet.targets:
                target.node_id = None
        await self.repair(session)

    async def repair(self, session: Session) -> None:
        """Looks up the tags that are missing or were refused: they may have come, or changed their type."""
        outlets, found = self._all, []
        for outlet in outlets:
            for target in outlet.targets:
                if target.node_id is None or target.problem:
                    try:
                        found.append((outlet, target, session.resolve(target.config.node)))
                    except LookupError as error:
                        outlet.report(target, str(error))
        nodes, indexes = [node for _, _, node in found], [target.config.index for _, target, _ in found]
        columns = (
            await types_of(session, nodes, indexes),
            await why_unwritable_elements(session, nodes, indexes),
            await spans_of(session, nodes),
        )
        for (outlet, target, node_id), kind, no_element, span in zip(found, *columns, strict=True):
            if problem := why_unfit(target.key, kind) or no_element:
                outlet.is_due |= target.node_id is not None
                target.node_id = None
                outlet.report(target, problem)
            elif not isinstance(kind, str):
                target.node_id, target.kind, target.span = node_id, kind, span or ANY_VALUE
                outlet.is_due = True
        for outlet in outlets:
            outlet.is_looked_up = True
        self._wake.set()

    async def run(self, session: Session) -> None:
        await run_together(
            self._write_together(session), self._write_slow_ones(session), self._watch(session)
        )

    async def sign_off(self, session: Session) -> None:
        """Leaves every quality tag at bad, unless they are the partner's to write."""
        for outlet in self._outlets.values():
            outlet.estimate = None
        with suppress(*LINK_ERRORS):
            async with deadline(_SLOW):
                await self._write(session, self._all)

    def _follow_role(self, _: str) -> None:
        self._retired = []
        for outlet in self._all:
            outlet.is_slow = False
            outlet.take_over()
        self._wake.set()

    async def _watch(self, session: Session) -> None:
        while True:
            await self.heartbeats.wait_for_turn(self._outlets.values())
            await self.heartbeats.look(session, list(self._outlets.values()))
            self._wake.set()

    async def _write_together(self, session: Session) -> None:
        while True:
            outlets = [each for each in self._all if each.is_due and each.is_looked_up and not each.is_slow]
            if not outlets or not self.role.may_write(monotonic()):
                self._wake.clear()
                await self._wake.wait()
                continue
            self.heartbeats.is_writing.set()
            try:
                await self._write(session, outlets, seconds=_SLOW)
            except TimeoutError:
                for outlet in outlets:
                    outlet.is_slow = outlet.is_due = True

    async def _write_slow_ones(self, main: Session) -> None:
        """Many servers answer a connection's requests in turn, so a blocked write stops the readings too.

        While a unit's writes are slow they go through a second session, one unit at a time.
        """
        while True:
            await asyncio.sleep(0.25)
            if not any(each.is_slow for each in self._all):
                continue
            async with spare_session(self.plant, main) as session:
                if session.namespaces[: len(main.namespaces)] == main.namespaces:
                    with suppress(*LINK_ERRORS):
                        await self._write_one_by_one(session)

    async def _write_one_by_one(self, session: Session) -> None:
        while slow := [each for each in self._all if each.is_slow]:
            outlet = min((each for each in slow if each.is_due), key=lambda each: each.tried_at, default=None)
            if outlet is None or not self.role.may_write(monotonic()):
                await asyncio.sleep(0.02)
                continue
            outlet.tried_at, took = monotonic(), inf
            try:
                took = await self._write(session, [outlet])
            except LINK_ERRORS:
                outlet.is_due = True
                outlet.count_failures(len(outlet.values))
                raise
            finally:
                if min(took, monotonic() - outlet.tried_at) > _SLOW:
                    if outlet.slow_until < monotonic():
                        log.warning("%s: the plant's server is slow to take its writes", outlet.unit)
                    outlet.slow_until = monotonic() + _ISOLATION
            outlet.is_slow = outlet.slow_until > monotonic()
            self._wake.set()

    async def _write(
        self, session: Session, outlets: Sequence[Outlet], seconds: float | None = None
    ) -> float:
        """Returns how long the slowest call took."""
        leaving, slowest = [each for each in outlets if each in self._retired], 0.0
        for call in zip(*(each.cycle() for each in outlets), strict=True):
            writes = zip(outlets, call, strict=True)
            items = [(outlet, target, variant) for outlet, each in writes for target, variant in each]
            if items:
                started = monotonic()
                if not self.role.may_write(started):  # the process may have been paused since the last call
                    for outlet in outlets:
                        outlet.is_due = True
                    return slowest
                async with deadline(seconds):
                    await _send(session, items)
                if any(not target.problem and target is outlet.heartbeat for outlet, target, _ in items):
                    self.role.beat_at = started
                slowest = max(slowest, monotonic() - started)
        self._retired = [each for each in self._retired if each not in leaving]
        return slowest


async def _send(session: Session, items: Sequence[tuple[Outlet, Target, ua.Variant]]) -> None:
    try:
        answers = await session.write([_write_value(target, variant) for _, target, variant in items])
        problems = [_why_not_taken(each) for each in answers]
        # A heartbeat vouches for nothing until it arrives, and a PLC may reset it at once.
        passed_on = {
            k: (target, variant)
            for k, (outlet, target, variant) in enumerate(items)
            if code_of(answers[k]) == ua.StatusCodes.GoodCompletesAsynchronously
            and target is not outlet.heartbeat
        }
        for k in await _read_back(session, passed_on):
            problems[k] = f"GoodCompletesAsynchronously, but the tag does not show it within {_READ_BACK:g} s"
    except ua.UaStatusCodeError as error:  # the whole call was refused
        if error.code in _SESSION_ENDED:
            raise
        problems = [explain(error)] * len(items)
    for (outlet, target, _), problem in zip(items, problems, strict=True):
        outlet.report(target, problem)
        if problem:
            outlet.count_failures(1)


async def _read_back(session: Session, writes: dict[int, Write]) -> dict[int, Write]:
    """Returns those that have not come to show in their tags."""
    until = monotonic() + _READ_BACK
    while writes and monotonic() < until:
        answers = await session.read([target.node_id or ua.NodeId() for target, _ in writes.values()])
        pairs = zip(writes.items(), answers, strict=True)
        if writes := {k: write for (k, write), answer in pairs if not _shows(answer, *write)}:
            await asyncio.sleep(0.05)
    return writes


def _shows(answer: ua.DataValue, target: Target, variant: ua.Variant) -> bool:
    held = content_of(element_of(answer, target.config.index) or ua.DataValue())
    if isinstance(held, float) and isinstance(variant.Value, float):
        return isclose(held, variant.Value, rel_tol=1e-6)  # the device may keep single precision
    return bool(held == variant.Value)


def _write_value(target: Target, variant: ua.Variant) -> ua.WriteValue:
    if (index := target.config.index) is not None:
        variant = ua.Variant([variant.Value], variant.VariantType)
    # With a timestamp or a status, Kepware, S7 and open62541 refuse the value.
    bare = ua.DataValue(variant, StatusCode=None)
    return ua.WriteValue(target.node_id, _VALUE, None if index is None else str(index), bare)


def _why_not_taken(status: ua.StatusCode) -> str | None:
    """A good status may still say that the tag holds something else."""
    if not status.is_good() or code_of(status) in _NOT_AS_WRITTEN:
        return explain_status(status)
    return f"it was cut off at its {side} limit" if (side := limit_of(status)) in ("low", "high") else None
