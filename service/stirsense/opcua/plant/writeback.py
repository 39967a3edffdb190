"""Writes estimates into the plant's server: bare values in each tag's own type, all units in one call.

Only a unit's newest estimate waits, so nothing queues up behind a slow server.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from math import isfinite
from time import monotonic

from asyncua import ua

from stirsense.config.plant import PlantConfig
from stirsense.config.unit import WriteConfig
from stirsense.estimation.estimate import Estimate, Layout
from stirsense.opcua.plant.datatypes import NUMBERS, counter_as, number_as, types_of
from stirsense.opcua.plant.session import LINK_ERRORS, Session, explain, explain_status, is_good, open_session
from stirsense.opcua.status import QUALITY_CODES
from stirsense.supervision.verdicts import Cause, Quality
from stirsense.tasks import run_together

log = logging.getLogger(__name__)

_SLOW = 1.0  # a write that takes longer is moved out of the others' way,
_PROBATION = 60.0  # for at least this long
_VALUE = ua.UInt32(ua.AttributeIds.Value)
_SESSION_ENDED = {ua.StatusCodes.BadSessionIdInvalid, ua.StatusCodes.BadSessionClosed}
_OTHER_TYPES = {
    "quality": {ua.VariantType.Boolean, ua.VariantType.String},
    "heartbeat": {ua.VariantType.Boolean},
}


def why_unfit(key: str, kind: ua.VariantType | str) -> str | None:
    """Why a tag of this type cannot take the `write` table's `key`."""
    if isinstance(kind, str):
        return kind
    return None if kind in NUMBERS or kind in _OTHER_TYPES.get(key, ()) else f"its type is {kind.name}"


@dataclass(slots=True)
class _Target:
    key: str
    config: WriteConfig
    column: int | None  # in the values followed by the spreads; None for quality and heartbeat
    is_spread: bool = False
    node_id: ua.NodeId | None = None
    kind: ua.VariantType = ua.VariantType.Double
    problem: str | None = None


class Outlet:
    """One unit's tags, and what is to go in them."""

    def __init__(
        self, layout: Layout, write: Mapping[str, WriteConfig], count_failures: Callable[[int], None]
    ):
        self.unit = layout.unit
        self.estimate: Estimate | None = None
        self.is_due = self.is_slow = False
        self.slow_until = self.tried_at = 0.0
        self.count_failures = count_failures
        columns = {key: k for k, key in enumerate([*layout.names, *(f"{name}.sd" for name in layout.names)])}
        self.values = [
            _Target(key, each, columns[key], key not in layout.names)
            for key, each in write.items()
            if key in columns
        ]
        # These come last, so that a PLC that sees them change has the values already.
        self.flags = [_Target(key, write[key], None) for key in _OTHER_TYPES if key in write.keys() - columns]
        self._beats = 0
        self._sequence: int | None = None

    @property
    def is_whole(self) -> bool:
        """Whether the plant has taken every value."""
        return not any(target.problem for target in self.values)

    @property
    def _has_quality(self) -> bool:
        return any(target.key == "quality" and target.node_id and not target.problem for target in self.flags)

    def take(self) -> list[tuple[_Target, ua.Variant]]:
        self.is_due = False
        estimate = self.estimate
        variants: list[tuple[_Target, ua.Variant | None]] = []
        is_fresh = estimate is not None and estimate.cause < Cause.LINK_LOST
        if estimate is not None and is_fresh:
            numbers = estimate.values.tolist() + estimate.sds.tolist()
            variants = [(each, self._number(each, numbers[each.column or 0])) for each in self.values]
        quality: Quality = estimate.quality if estimate and self.is_whole else "bad"
        # Between runs the heartbeat goes on, but only beside a quality tag that says not to use the values.
        is_idle = estimate is not None and estimate.cause is Cause.NOT_RUNNING
        beats = (is_fresh and self.is_whole) or (is_idle and self._has_quality)
        for target in self.flags:
            if target.key == "quality":
                variants.append((target, _quality_as(quality, target.kind)))
            elif estimate is not None and beats and estimate.sequence != self._sequence:
                self._beats, self._sequence = self._beats + 1, estimate.sequence
                variants.append((target, counter_as(self._beats, target.kind)))
        ready = [(target, variant) for target, variant in variants if target.node_id and variant is not None]
        if len(ready) < len(variants):
            self.count_failures(len(variants) - len(ready))
        return ready

    def report(self, target: _Target, problem: str | None) -> None:
        if problem == target.problem:
            return
        if problem is None:
            log.info("%s: %s is being written again", self.unit, target.key)
        else:
            log.warning("%s: cannot write %s to %s: %s", self.unit, target.key, target.config.node, problem)
        was_whole, target.problem = self.is_whole, problem
        self.is_due = self.is_due or (bool(self.flags) and was_whole != self.is_whole)

    def _number(self, target: _Target, value: float) -> ua.Variant | None:
        scale, offset = target.config.scale, target.config.offset
        variant = number_as(value / abs(scale) if target.is_spread else (value - offset) / scale, target.kind)
        if variant is None:
            misfit = f"the value does not fit its type, {target.kind.name}"
            self.report(target, misfit if isfinite(value) else "it has no finite value")
        return variant


def _quality_as(quality: Quality, kind: ua.VariantType) -> ua.Variant | None:
    if kind is ua.VariantType.Boolean:
        return ua.Variant(quality == "good", kind)
    return (
        ua.Variant(quality, kind)
        if kind is ua.VariantType.String
        else number_as(QUALITY_CODES[quality], kind)
    )


class Writer:
    def __init__(self, plant: PlantConfig) -> None:
        self._plant = plant
        self._outlets: dict[str, Outlet] = {}
        self._wake = asyncio.Event()

    def add(self, outlet: Outlet) -> None:
        if outlet.values or outlet.flags:
            self._outlets[outlet.unit] = outlet

    def offer(self, estimate: Estimate) -> None:
        if outlet := self._outlets.get(estimate.unit):
            outlet.estimate, outlet.is_due = estimate, True
            self._wake.set()

    async def start(self, session: Session) -> None:
        for outlet in self._outlets.values():
            for target in outlet.values + outlet.flags:
                target.node_id = None
        await self.repair(session)

    async def repair(self, session: Session) -> None:
        """Looks up the tags that are missing or were refused: they may have come, or changed their type."""
        found = []
        for outlet in self._outlets.values():
            for target in outlet.values + outlet.flags:
                if target.node_id is None or target.problem:
                    try:
                        found.append((outlet, target, session.resolve(target.config.node)))
                    except LookupError as error:
                        outlet.report(target, str(error))
        kinds = await types_of(session, [node_id for _, _, node_id in found])
        for (outlet, target, node_id), kind in zip(found, kinds, strict=True):
            if problem := why_unfit(target.key, kind):
                target.node_id = None
                outlet.report(target, problem)
            elif not isinstance(kind, str):
                target.node_id, target.kind, outlet.is_due = node_id, kind, True
        self._wake.set()

    async def run(self, session: Session) -> None:
        await run_together(self._write_together(session), self._write_slow_ones(session))

    async def sign_off(self, session: Session) -> None:
        """Leaves every quality tag at bad."""
        for outlet in self._outlets.values():
            outlet.estimate = None
        with suppress(*LINK_ERRORS):
            async with asyncio.timeout(_SLOW):
                await self._write(session, list(self._outlets.values()))

    async def _write_together(self, session: Session) -> None:
        while True:
            outlets = [each for each in self._outlets.values() if each.is_due and not each.is_slow]
            if not outlets:
                self._wake.clear()
                await self._wake.wait()
                continue
            try:
                async with asyncio.timeout(_SLOW):
                    await self._write(session, outlets)
            except TimeoutError:
                for outlet in outlets:
                    outlet.is_slow = outlet.is_due = True

    async def _write_slow_ones(self, main: Session) -> None:
        """Many servers answer a connection's requests in turn, so a blocked write stops the readings too.

        While a unit's writes are slow they go through a second session, one unit at a time.
        """
        while True:
            await asyncio.sleep(0.25)
            if not any(each.is_slow for each in self._outlets.values()):
                continue
            async with AsyncExitStack() as stack:
                session = main
                with suppress(*LINK_ERRORS):
                    session = await stack.enter_async_context(open_session(self._plant))
                if session.namespaces[: len(main.namespaces)] == main.namespaces:
                    with suppress(*LINK_ERRORS):
                        await self._write_one_by_one(session)

    async def _write_one_by_one(self, session: Session) -> None:
        while slow := [each for each in self._outlets.values() if each.is_slow]:
            outlet = min((each for each in slow if each.is_due), key=lambda each: each.tried_at, default=None)
            if outlet is None:
                await asyncio.sleep(0.02)
                continue
            outlet.tried_at = monotonic()
            try:
                await self._write(session, [outlet])
            except LINK_ERRORS:
                outlet.is_due = True
                outlet.count_failures(len(outlet.values))
                raise
            finally:
                if monotonic() - outlet.tried_at > _SLOW:
                    if outlet.slow_until < monotonic():
                        log.warning("%s: the plant's server is slow to take its writes", outlet.unit)
                    outlet.slow_until = monotonic() + _PROBATION
            outlet.is_slow = outlet.slow_until > monotonic()
            self._wake.set()

    async def _write(self, session: Session, outlets: Sequence[Outlet]) -> None:
        items = [(outlet, *each) for outlet in outlets for each in outlet.take()]
        # With a timestamp or a status, Kepware, S7 and open62541 refuse the value.
        values = [
            ua.WriteValue(target.node_id, _VALUE, Value=ua.DataValue(variant, StatusCode=None))
            for _, target, variant in items
        ]
        try:
            problems = [
                None if is_good(each) else explain_status(each) for each in await session.write(values)
            ]
        except ua.UaStatusCodeError as error:  # the whole call was refused
            if error.code in _SESSION_ENDED:
                raise
            problems = [explain(error)] * len(items)
        for (outlet, target, _), problem in zip(items, problems, strict=True):
            outlet.report(target, problem)
            if problem:
                outlet.count_failures(1)
