"""Reads back the heartbeat tags that the service writes, to learn whether another service writes them."""

import asyncio
import logging
import random
from collections.abc import Collection, Sequence
from contextlib import suppress
from math import isnan
from time import monotonic

from asyncua import ua

from stirsense.opcua.plant.failures import LINK_ERRORS
from stirsense.opcua.plant.outlet import Outlet
from stirsense.opcua.plant.role import Beats, Role
from stirsense.opcua.plant.session import Session
from stirsense.opcua.plant.values import awaits_first_value, content_of, element_of
from stirsense.opcua.status import is_good
from stirsense.tasks import wait_until_set
from stirsense.wording import listed

log = logging.getLogger(__name__)

_ALONE = 1.0  # seconds between reads
_IN_A_PAIR = (0.05, 0.25)
_PER_TAG = 0.002


class HeartbeatWatch:
    def __init__(self, role: Role) -> None:
        self.problem: str | None = None
        self.is_writing = asyncio.Event()
        """Set it just before a write."""
        self._role = role

    async def wait_for_turn(self, outlets: Collection[Outlet]) -> None:
        """At random, so that a bit which toggles is not always met in one state."""
        least = _PER_TAG * len(outlets)
        if (limit := self._role.takeover_after) is not None:
            period = min((each.beats.period for each in outlets), default=limit)
            interval = min(max(min(period / 2, _IN_A_PAIR[1]), _IN_A_PAIR[0], least), limit / 8)
            await asyncio.sleep(interval * random.uniform(0.5, 1.0))
            return
        await asyncio.sleep(max(_ALONE, 5 * least) * random.uniform(0.5, 1.0))
        # Two services sample the same scans, so the other's count may be there only just before ours.
        self.is_writing.clear()
        await wait_until_set(self.is_writing, _ALONE)

    async def look(self, session: Session, outlets: Sequence[Outlet]) -> None:
        is_alone = self._role.takeover_after is None
        tags = [
            (each.beats, each.heartbeat.node_id, each.heartbeat.config.index)
            for each in sorted(outlets, key=lambda each: (each.beats.period, each.unit))
            if each.heartbeat and each.heartbeat.node_id and not (is_alone and each.is_slow)
        ]
        asked_at, seen = monotonic(), dict[Beats, object]()
        with suppress(*LINK_ERRORS):  # the link's own check finds a lost one
            answers = await session.read([node for _, node, _ in tags], max_age=_ALONE if is_alone else 0)
            for (beats, _, index), answer in zip(tags, answers, strict=True):
                element = element_of(answer, index)
                if element is not None and (is_good(element.StatusCode) or awaits_first_value(element)):
                    seen[beats] = _count_in(element)
        now = monotonic()
        self._role.judge(seen, any(each.can_beat for each in outlets), asked_at, now)
        if is_alone:
            self._report([each.unit for each in outlets if each.beats.has_second_writer(now)])

    def _report(self, units: list[str]) -> None:
        problem = (
            f"a second writer is changing the heartbeat tag of {listed(units, most=5)}, and perhaps the "
            "values too; stop the other service, or give both a [standby] table"
        )
        if units and not self.problem:
            log.warning("%s", problem)
        elif self.problem and not units:
            log.info("the second writer has stopped")
        self.problem = problem if units else None


def _count_in(answer: ua.DataValue) -> object:
    content = content_of(answer)  # NaN differs from itself, and would pass for a beat
    return content if isinstance(content, int | float) and not isnan(content) else None
