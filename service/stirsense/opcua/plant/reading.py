"""Gets the values of the plant's tags to the samplers, by one subscription or by polling."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Iterable, Sequence
from dataclasses import dataclass, field
from math import ceil, inf
from time import monotonic
from typing import Any

from asyncua import ua

from stirsense.opcua.plant.sampling import Change, Channel, Reading, Sampler
from stirsense.opcua.plant.session import (
    ANY_AGE,
    Session,
    explain_status,
    id_in,
    is_good,
    number_in,
    seconds_of,
    why_no_id,
    why_no_number,
)
from stirsense.tasks import run_together

log = logging.getLogger(__name__)

SILENCE = 2.0  # a link with no word for this long is lost, and an answer this old makes no sample

_AUDIT_SIZE = 200  # quiet tags checked in one round
_OVERFLOW = 0x480
_GONE = {ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid}


@dataclass(slots=True, eq=False)
class Tag:
    node: str
    name: str  # for the log
    handle: int
    is_id: bool = False
    listeners: list[tuple[Sampler, Channel]] = field(default_factory=list)
    node_id: ua.NodeId | None = None
    item: int | None = None
    value: Reading | None = None
    stamp: float | None = None
    checked_at: float = 0.0
    is_doubted: bool = False
    problem: str | None = None
    problem_at: float = 0.0
    logged: str | None = None

    @property
    def may_repeat(self) -> bool:
        """Whether a new stamp on an equal value can be an analyser's new result."""
        return any(channel.every for _, channel in self.listeners)

    def reading_in(self, answer: ua.DataValue) -> Reading | None:
        return id_in(answer) if self.is_id else number_in(answer)

    def why_no_reading(self, answer: ua.DataValue) -> str:
        return why_no_id(answer) if self.is_id else why_no_number(answer)


class Reader:
    """What subscribing and polling share. One is made for each session."""

    def __init__(
        self, session: Session, tags: Sequence[Tag], samplers: Sequence[Sampler], use_stamps: bool
    ) -> None:
        self.heard_at = self.changed_at = monotonic()
        self.failure: str | None = None
        self._session = session
        self._tags = tags
        self._samplers = samplers
        self._use_stamps = use_stamps
        for tag in tags:
            self._forget(tag)

    async def start(self) -> None:
        await self.repair()

    async def run(self) -> None:
        """Whatever must go on beside the link's own checks."""

    async def repair(self) -> None:
        """Looks again for the tags that are missing."""
        for tag in self._tags:
            self._log(tag)
            if tag.node_id is None:
                try:
                    tag.node_id = self._session.resolve(tag.node)
                except LookupError as error:
                    self._lose(tag, str(error))

    def confirm(self, asked_at: float) -> None:
        """Called when the server has answered one of the link's checks."""

    def _forget(self, tag: Tag) -> None:
        tag.node_id = tag.item = tag.value = tag.stamp = None
        tag.is_doubted = False
        for sampler, channel in tag.listeners:
            sampler.forget(channel)

    def _lose(self, tag: Tag, problem: str) -> None:
        self._report(tag, problem)
        if tag.item is None and tag.value is None and not any(each.is_new for _, each in tag.listeners):
            tag.node_id = None  # the samplers know already
            return
        self._forget(tag)
        for sampler, channel in tag.listeners:
            sampler.feed([(channel, None, None)], monotonic())

    def _distribute(self, answers: Iterable[tuple[Tag, ua.DataValue]], moment: float) -> None:
        changes: defaultdict[Sampler, list[Change]] = defaultdict(list)
        overflowed = set()
        for tag, answer in answers:
            value = tag.value = tag.reading_in(answer)
            stamp = tag.stamp = self._stamp_of(answer)
            tag.checked_at, tag.is_doubted = moment, False
            if value is None or tag.problem:
                self._report(tag, tag.why_no_reading(answer) if value is None else None)
            for sampler, channel in tag.listeners:
                changes[sampler].append((channel, value, stamp))
                if value is None:
                    channel.empty_at = min(channel.empty_at, moment) if _is_empty(answer) else inf
                if answer.StatusCode and answer.StatusCode.value & _OVERFLOW == _OVERFLOW:
                    overflowed.add(sampler)
        for sampler, batch in changes.items():
            self.changed_at = moment
            sampler.feed(batch, moment, sampler in overflowed)

    def _stamp_of(self, answer: ua.DataValue) -> float | None:
        if not self._use_stamps:
            return None
        return seconds_of(answer.SourceTimestamp) or seconds_of(answer.ServerTimestamp)

    def _report(self, tag: Tag, problem: str | None) -> None:
        if problem == tag.problem or (problem or "").startswith("BadWaitingForInitialData"):
            return  # that is how every analyser starts
        tag.problem, tag.problem_at = problem, monotonic()
        self._log(tag)

    def _log(self, tag: Tag) -> None:
        """Instruments are often off between runs, so a warning waits until a unit has run without one."""
        if tag.problem == tag.logged:
            return
        if tag.problem is None:
            log.info("%s has a reading again", tag.name)
        elif any(each.tells_run or sampler.ran_at > tag.problem_at for sampler, each in tag.listeners):
            log.warning("%s has no reading from %s: %s", tag.name, tag.node, tag.problem)
        else:
            return
        tag.logged = tag.problem


class Subscriber(Reader):
    async def start(self) -> None:
        period = min(each.period for each in self._samplers)
        interval = min(max(period / 5, 0.002), 0.05)
        wanted = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=interval * 1000,
            RequestedMaxKeepAliveCount=ua.UInt32(ceil(min(max(period / 10, 0.05), 0.2) / interval)),
            RequestedLifetimeCount=ua.UInt32(ceil(30 / interval)),
            MaxNotificationsPerPublish=ua.UInt32(0),
            PublishingEnabled=True,
        )
        granted = await self._session.services.create_subscription(wanted, self._on_publish)
        self._subscription = granted.SubscriptionId
        self._keep_alive = granted.RevisedPublishingInterval / 1000 * max(1, granted.RevisedMaxKeepAliveCount)
        for sampler in self._samplers:
            sampler.delivery = max(granted.RevisedPublishingInterval / 1000, 0.001)
        await self.repair()

    async def repair(self) -> None:
        await self._audit()
        await super().repair()
        absent = [tag for tag in self._tags if tag.node_id is not None and tag.item is None]
        # A server that will not report a new stamp alone is asked again, for values only.
        await self._monitor([tag for tag in absent if tag.may_repeat and self._use_stamps], with_stamps=True)
        for tag, status in await self._monitor([tag for tag in absent if tag.item is None]):
            self._lose(tag, explain_status(status))

    def confirm(self, asked_at: float) -> None:
        if asked_at - self.heard_at > SILENCE + 2 * self._keep_alive:
            self.failure = "the server answers, but its subscription has gone silent"
        elif self._keep_alive > 0.5:  # too rare to drive the grid of a quiet plant
            for sampler in self._samplers:
                sampler.advance(asked_at - sampler.delivery, monotonic())

    async def _monitor(self, tags: list[Tag], with_stamps: bool = False) -> list[tuple[Tag, ua.StatusCode]]:
        """Returns those that were refused."""

        def call(part: list[Tag]) -> Awaitable[list[ua.MonitoredItemCreateResult]]:
            items = [_item_for(tag, with_stamps) for tag in part]
            return self._session.services.create_monitored_items(
                ua.CreateMonitoredItemsParameters(self._subscription, ua.TimestampsToReturn.Both, items)
            )

        refused = []
        for tag, result in zip(tags, await self._session.split("monitor", tags, call), strict=True):
            if is_good(result.StatusCode):
                tag.item, tag.checked_at = result.MonitoredItemId, monotonic()
            else:
                refused.append((tag, result.StatusCode))
        return refused

    def _on_publish(self, result: ua.PublishResult) -> None:
        try:
            self._take_response(result)
        except Exception:  # asyncua would swallow it, and go on with changes lost
            log.exception("could not take in the server's changes")
            self.failure = "its changes could not be taken in"

    def _take_response(self, result: ua.PublishResult) -> None:
        moment = monotonic()
        # This response was made after the one before had arrived, but it may have waited in the socket since.
        asked_at, self.heard_at = self.heard_at, moment
        for data in result.NotificationMessage.NotificationData or ():
            if isinstance(data, ua.DataChangeNotification):
                tags = self._tags
                self._distribute(
                    ((tags[each.ClientHandle], each.Value) for each in data.MonitoredItems), moment
                )
            elif isinstance(data, ua.StatusChangeNotification) and data.Status.value not in _GONE:
                self.failure = f"the server ended the subscription ({data.Status.name})"
        is_recent = moment - asked_at < SILENCE + self._keep_alive
        if is_recent and self.failure is None and not result.MoreNotifications:
            for sampler in self._samplers:
                sampler.advance(asked_at, moment)

    async def _audit(self) -> None:
        """Reads quiet tags, because a server may drop a tag or its monitored item without a word."""
        started = monotonic()
        quiet = [tag for tag in self._tags if tag.item is not None and started - tag.checked_at > 0.9]
        quiet = sorted(quiet, key=lambda tag: (not tag.is_doubted, tag.checked_at))[:_AUDIT_SIZE]
        dead = []
        answers = await self._session.read([tag.node_id for tag in quiet if tag.node_id], max_age=ANY_AGE)
        for tag, answer in zip(quiet, answers, strict=True):
            if tag.checked_at > started:
                continue
            differs = tag.reading_in(answer) != tag.value
            # A change may be on its way, so a difference has to outlast its delivery.
            if not differs:
                tag.checked_at, tag.is_doubted = started, False
            elif answer.StatusCode and answer.StatusCode.value in _GONE:
                dead.append(tag.item)
                self._lose(tag, why_no_number(answer))
            elif not tag.is_doubted:
                tag.checked_at, tag.is_doubted = started + _sampling_interval(tag) + self._keep_alive, True
            else:
                dead.append(tag.item)
                self._forget(tag)
        await self._session.split(
            "monitor",
            dead,
            lambda part: self._session.services.delete_monitored_items(
                ua.DeleteMonitoredItemsParameters(self._subscription, part)
            ),
        )


def _is_empty(answer: ua.DataValue) -> bool:
    """Whether a tag without a reading has none yet, as against one that it cannot get at."""
    status = answer.StatusCode
    return is_good(status) or (status is not None and status.value == ua.StatusCodes.BadWaitingForInitialData)


def _sampling_interval(tag: Tag) -> float:
    return min(1.0, *(sampler.period / 2 for sampler, _ in tag.listeners))


def _item_for(tag: Tag, with_stamps: bool) -> ua.MonitoredItemCreateRequest:
    interval = _sampling_interval(tag)
    trigger: Any = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp) if with_stamps else None
    return ua.MonitoredItemCreateRequest(
        ua.ReadValueId(tag.node_id, ua.UInt32(ua.AttributeIds.Value)),
        ua.MonitoringMode.Reporting,
        ua.MonitoringParameters(
            ClientHandle=ua.UInt32(tag.handle),
            SamplingInterval=interval * 1000,
            Filter=trigger,
            QueueSize=ua.UInt32(min(max(100, ceil(2 / interval)), 1000)),
            DiscardOldest=True,
        ),
    )


class Poller(Reader):
    async def run(self) -> None:
        await run_together(*(self._poll(period) for period in {each.period for each in self._samplers}))

    async def _poll(self, period: float) -> None:
        samplers = [each for each in self._samplers if each.period == period]
        tags = [tag for tag in self._tags if any(each.period == period for each, _ in tag.listeners)]
        due = monotonic()
        while True:
            present = [tag for tag in tags if tag.node_id is not None]
            asked_at = monotonic()
            answers = await self._session.read(
                [tag.node_id for tag in present if tag.node_id], max_age=period / 2
            )
            moment = monotonic()
            if answers:
                self.heard_at = moment
            self._distribute(
                (each for each in zip(present, answers, strict=True) if self._is_news(*each)), moment
            )
            for sampler in samplers if moment - asked_at < max(SILENCE, period) else ():
                sampler.advance(asked_at, moment)
            interval = period / max(each.clock.speed for each in samplers)
            if not all(each.is_running for each in samplers):
                interval = min(interval, 0.25)
            due = max(due + max(interval, min(period, 0.01)), moment)
            await asyncio.sleep(due - monotonic())

    def _is_news(self, tag: Tag, answer: ua.DataValue) -> bool:
        # Many servers stamp a read with the time of reading, so a new stamp alone is no news. Of an
        # analyser's the sampler is the judge, and it has to see them all.
        if tag.may_repeat and self._stamp_of(answer) != tag.stamp:
            return True
        return tag.reading_in(answer) != tag.value or any(channel.is_new for _, channel in tag.listeners)
