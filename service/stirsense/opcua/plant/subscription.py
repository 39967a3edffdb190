"""One subscription: what is asked of the server, what it grants, and its messages in their order."""

import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from math import ceil, isfinite
from typing import Any, NamedTuple

from asyncua import ua

from stirsense.opcua.internals.client import keep_publishing, republish
from stirsense.opcua.plant.session import Session
from stirsense.opcua.status import code_of, is_good, status_with

log = logging.getLogger(__name__)

GONE = {ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid}

_LIFETIME = 30.0  # for which the subscription of a killed service holds its place in the server
_LAST_NUMBER = 2**32 - 1  # of a message. The next is 1
_LONGEST_GAP = 20  # messages worth asking for again
_REFUSALS = {  # of a whole call, by a server that is otherwise well
    ua.StatusCodes.BadTooManyMonitoredItems,
    ua.StatusCodes.BadOutOfMemory,
    ua.StatusCodes.BadResourceUnavailable,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadNotImplemented,
}


class Grant(NamedTuple):
    """The server looks at a tag each `sampling`, keeps `queue` changes, and sends them each `publishing`."""

    sampling: float
    publishing: float
    queue: int

    @property
    def keeps_all(self) -> bool:
        return self.queue * self.sampling >= self.publishing

    @property
    def interval(self) -> float:
        """The longest time between two readings of a tag that keeps changing."""
        return self.sampling if self.keeps_all else self.publishing

    @property
    def delay(self) -> float:
        """The longest time that a change takes to arrive."""
        return self.sampling + self.publishing


class Item(NamedTuple):
    id: int
    grant: Grant


class Request(NamedTuple):
    node_id: ua.NodeId
    handle: int
    period: float  # of the samples that it is for
    with_stamps: bool = False  # a new stamp alone is a change


class Delivery(NamedTuple):
    changes: list[ua.MonitoredItemNotification]
    has_gap: bool  # changes before these are lost for good
    has_more: bool


class Subscription:
    def __init__(self, session: Session, receive: Callable[[Delivery], Awaitable[None]]) -> None:
        self.publishing = self.keep_alive = self.lifetime = 0.0  # as granted, in seconds
        self.failure: str | None = None
        self._session = session
        self._receive = receive
        self._id: int | None = None
        self._expected = 1
        self._recent: deque[tuple[int, object]] = deque(maxlen=_LONGEST_GAP)

    async def open(self, period: float) -> None:
        """For samples this far apart. Raises UaStatusCodeError if the server refuses."""
        wanted = _parameters(period, min(max(period / 5, 0.002), 0.05))
        await self._create(wanted)
        # The lifetime and the keep-alive are counted in publishing intervals, so a longer one stretches them.
        # Not every server can modify a subscription, but each can make another.
        if self.publishing * 1000 > 1.5 * wanted.RequestedPublishingInterval:
            await self.close()
            await self._create(_parameters(period, self.publishing))

    def keep_asking(self) -> None:
        """The library stops at a BadNoSubscription, also a late one about the subscription before this."""
        keep_publishing(self._session.services)

    async def close(self) -> None:
        if (own := self._id) is not None:
            self._id = None
            await self._session.services.delete_subscriptions([own])

    async def monitor(self, requests: list[Request]) -> list[Item | ua.StatusCode]:
        """For each, its item or why it was refused."""

        async def call(part: list[Request]) -> list[ua.MonitoredItemCreateResult]:
            items = [self._item_for(each) for each in part]
            try:
                return await self._session.services.create_monitored_items(
                    ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both, items)
                )
            except ua.UaStatusCodeError as error:
                if error.code not in _REFUSALS:
                    raise
                return [ua.MonitoredItemCreateResult(status_with(error.code))] * len(part)

        outcomes: list[Item | ua.StatusCode] = []
        for asked, result in zip(requests, await self._session.split("monitor", requests, call), strict=True):
            sampling = _seconds(result.RevisedSamplingInterval, _sampling_for(asked.period))
            grant = Grant(sampling, self.publishing, max(1, result.RevisedQueueSize))
            outcomes.append(
                Item(result.MonitoredItemId, grant) if is_good(result.StatusCode) else result.StatusCode
            )
        # A server that will not report a new stamp alone is asked again, for values only.
        again = [
            k for k, each in enumerate(requests) if each.with_stamps and not isinstance(outcomes[k], Item)
        ]
        plain = await self.monitor([requests[k]._replace(with_stamps=False) for k in again]) if again else []
        for k, outcome in zip(again, plain, strict=True):
            outcomes[k] = outcome
        return outcomes

    async def drop(self, items: Sequence[Item]) -> None:
        await self._session.split(
            "monitor",
            [each.id for each in items],
            lambda part: self._session.services.delete_monitored_items(
                ua.DeleteMonitoredItemsParameters(self._id, part)
            ),
        )

    async def _create(self, wanted: ua.CreateSubscriptionParameters) -> None:
        granted = await self._session.services.create_subscription(wanted, self._on_publish)
        self._id, self._expected = granted.SubscriptionId, 1
        self.publishing = _seconds(granted.RevisedPublishingInterval, 0.001)
        self.keep_alive = self.publishing * max(1, granted.RevisedMaxKeepAliveCount)
        self.lifetime = self.publishing * granted.RevisedLifetimeCount

    def _item_for(self, request: Request) -> ua.MonitoredItemCreateRequest:
        sampling = _sampling_for(request.period)
        trigger: Any = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp)
        return ua.MonitoredItemCreateRequest(
            ua.ReadValueId(request.node_id, ua.UInt32(ua.AttributeIds.Value)),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(
                ClientHandle=ua.UInt32(request.handle),
                SamplingInterval=sampling * 1000,
                Filter=trigger if request.with_stamps else None,
                QueueSize=ua.UInt32(min(max(100, ceil((2 + self.publishing) / sampling)), 1000)),
                DiscardOldest=True,
            ),
        )

    async def _on_publish(self, result: ua.PublishResult) -> None:
        """The library asks for the next message only when this returns."""
        try:
            if result.SubscriptionId == self._id:
                await self._take(result)
        except Exception as error:  # asyncua would swallow it, and go on with changes lost
            if not isinstance(error, OSError | ua.UaError):
                log.exception("could not take in the server's changes")
            self.failure = "its changes could not be taken in"

    async def _take(self, result: ua.PublishResult) -> None:
        message = result.NotificationMessage
        for data in message.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification) and code_of(data.Status) not in GONE:
                self.failure = f"the server ended the subscription ({data.Status.name})"
                return
        number, has_data = message.SequenceNumber, bool(message.NotificationData)
        if has_data and (number, message.PublishTime) in self._recent:
            return
        # A keep-alive has the number of the next message with data (Part 4, "Subscription model").
        missing = (number - self._expected) % _LAST_NUMBER if number else 0
        is_behind = missing > _LAST_NUMBER // 2
        recovered = await self._ask_again(0 if is_behind or missing > _LONGEST_GAP else missing)
        if has_gap := not is_behind and len(recovered) < missing:
            log.warning("published messages were lost (%d), so all tags are read", missing - len(recovered))
        if has_data:
            self._recent.append((number, message.PublishTime))
            self._expected = number % _LAST_NUMBER + 1
        elif missing and not is_behind:
            self._expected = number
        changes = [
            change
            for each in (*recovered, message)
            for data in each.NotificationData or ()
            if isinstance(data, ua.DataChangeNotification)
            for change in data.MonitoredItems
        ]
        await self._receive(Delivery(changes, has_gap, result.MoreNotifications))

    async def _ask_again(self, count: int) -> list[ua.NotificationMessage]:
        """Those of the next `count` messages that the server still has."""
        messages = []
        for step in range(count):
            number = (self._expected + step - 1) % _LAST_NUMBER + 1
            try:
                message = await republish(self._session.services, self._id or 0, number)
            except Exception:  # refused, or as unreadable as the first time
                continue
            if message.SequenceNumber == number and message.NotificationData:
                messages.append(message)
                self._recent.append((number, message.PublishTime))
        return messages


def _parameters(period: float, publishing: float) -> ua.CreateSubscriptionParameters:
    keep_alive = ceil(min(max(period / 10, 0.05), 0.2) / publishing)
    return ua.CreateSubscriptionParameters(
        RequestedPublishingInterval=publishing * 1000,
        RequestedMaxKeepAliveCount=ua.UInt32(keep_alive),
        RequestedLifetimeCount=ua.UInt32(max(ceil(_LIFETIME / publishing), 3 * keep_alive)),
        MaxNotificationsPerPublish=ua.UInt32(0),
        PublishingEnabled=True,
    )


def _sampling_for(period: float) -> float:
    return min(1.0, period / 2)


def _seconds(milliseconds: float, otherwise: float) -> float:
    """0 says that the server needs no timer, and is at least as quick as it was asked to be."""
    return milliseconds / 1000 if isfinite(milliseconds) and milliseconds > 0 else otherwise
