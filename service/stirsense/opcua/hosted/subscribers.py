"""The Subscription and MonitoredItem services of OPC UA Part 4, for each session of the hosted server.

asyncua's own grant what is asked and then ignore most of it, and let any session change any subscription.
"""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import count
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from asyncua import ua
from asyncua.ua import uaerrors

from stirsense.opcua.hosted.items import Item, Mode
from stirsense.opcua.hosted.space import Space
from stirsense.opcua.hosted.subscriptions import Subscription
from stirsense.opcua.internals.server import Request
from stirsense.opcua.status import status_with

MAX_SUBSCRIPTIONS = 1000
MAX_MONITORED_ITEMS = 100_000
SPARE_PUBLISH_REQUESTS = 10  # beyond one for each subscription

Operand = TypeVar("Operand")


class Subscribers:
    """What the sessions share."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.subscriptions: dict[int, Subscription] = {}
        self.numbers = count(1)

    def refresh(self) -> None:
        """After nodes have come or gone."""
        for subscription in self.subscriptions.values():
            for item in subscription.items.values():
                item.refresh()

    def close(self) -> None:
        while self.subscriptions:
            self.subscriptions.popitem()[1].close()


class _Publish(NamedTuple):
    request: Request
    acknowledged: list[ua.StatusCode]


class Subscriber:
    """One session's subscriptions, and its Publish requests that wait for a message."""

    def __init__(self, shared: Subscribers, certificate: bytes | None) -> None:
        self.subscriptions: dict[int, Subscription] = {}
        self._shared = shared
        self._certificate = certificate
        self._waiting: deque[_Publish] = deque()
        self._late: dict[Subscription, None] = {}  # they have a message, and no request to carry it
        self._status_changes: deque[ua.PublishResult] = deque(maxlen=MAX_SUBSCRIPTIONS)

    def handle(self, request: Request) -> None:
        """Raises UaStatusCodeError to refuse the whole request."""
        if isinstance(request.parameters, ua.PublishParameters):
            self._publish(request)
        else:
            request.answer(_SERVICES[type(request.parameters)](self, request.parameters))
        self._send()

    def forget_requests(self) -> None:
        """Their channel has gone."""
        self._waiting.clear()

    def close(self, delete_subscriptions: bool) -> None:
        """Subscriptions that are left can be transferred until their lifetime is over."""
        while self._waiting:
            self._waiting.popleft().request.refuse(ua.StatusCodes.BadSessionClosed)
        for number in list(self.subscriptions) if delete_subscriptions else ():
            self._delete(number)

    @property
    def is_listening(self) -> bool:
        return bool(self._waiting)

    def announce(self, subscription: Subscription) -> None:
        self._late[subscription] = None
        self._send()

    def expire(self, subscription: Subscription) -> None:
        self._status_changes.append(subscription.status_change(status_with(ua.StatusCodes.BadTimeout)))
        self._delete(subscription.number)

    def _publish(self, request: Request) -> None:
        def acknowledge(each: ua.SubscriptionAcknowledgement) -> None:
            if self._find(each.SubscriptionId).unacknowledged.pop(each.SequenceNumber, None) is None:
                raise uaerrors.BadSequenceNumberUnknown

        results = _statuses(request.parameters.SubscriptionAcknowledgements, acknowledge)
        self._waiting.append(_Publish(request, results))
        for subscription in self.subscriptions.values():
            subscription.unserved_cycles = 0
        if len(self._waiting) > len(self.subscriptions) + SPARE_PUBLISH_REQUESTS:
            self._waiting.popleft().request.refuse(ua.StatusCodes.BadTooManyPublishRequests)

    def _send(self) -> None:
        while self._waiting and (self._status_changes or self._late or not self.subscriptions):
            request, acknowledged = self._waiting.popleft()
            if monotonic() > request.deadline:
                request.refuse(ua.StatusCodes.BadTimeout)
            elif self._status_changes or self._late:
                result = self._status_changes.popleft() if self._status_changes else self._next_message()
                result.Results = acknowledged
                request.answer(ua.PublishResponse(Parameters=result))
            else:
                request.refuse(ua.StatusCodes.BadNoSubscription)

    def _next_message(self) -> ua.PublishResult:
        subscription = max(self._late, key=lambda each: each.priority)  # of equals, the one longest due
        del self._late[subscription]
        result = subscription.next_message()
        if result.MoreNotifications:
            self._late[subscription] = None
        return result

    def _find(self, number: int) -> Subscription:
        if number not in self.subscriptions:
            raise uaerrors.BadSubscriptionIdInvalid
        self.subscriptions[number].unserved_cycles = 0
        return self.subscriptions[number]

    def _release(self, number: int) -> Subscription:
        subscription = self._find(number)
        del self.subscriptions[number]
        self._late.pop(subscription, None)
        return subscription

    def _delete(self, number: int) -> None:
        self._release(number).close()
        del self._shared.subscriptions[number]

    # The Subscription services

    def _create_subscription(self, asked: ua.CreateSubscriptionParameters) -> ua.CreateSubscriptionResponse:
        if len(self._shared.subscriptions) >= MAX_SUBSCRIPTIONS:
            raise uaerrors.BadTooManySubscriptions
        made = Subscription(next(self._shared.numbers), self, asked)
        self.subscriptions[made.number] = self._shared.subscriptions[made.number] = made
        result = ua.CreateSubscriptionResult(ua.UInt32(made.number), *_granted(made))
        return ua.CreateSubscriptionResponse(Parameters=result)

    def _modify_subscription(self, asked: ua.ModifySubscriptionParameters) -> ua.ModifySubscriptionResponse:
        subscription = self._find(asked.SubscriptionId)
        subscription.configure(asked)
        return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*_granted(subscription)))

    def _set_publishing_mode(self, asked: ua.SetPublishingModeParameters) -> ua.SetPublishingModeResponse:
        def switch(number: int) -> None:
            self._find(number).is_enabled = asked.PublishingEnabled

        results = _statuses(_nonempty(asked.SubscriptionIds), switch)
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    def _republish(self, asked: ua.RepublishParameters) -> ua.RepublishResponse:
        message = self._find(asked.SubscriptionId).unacknowledged.get(asked.RetransmitSequenceNumber)
        if message is None:
            raise uaerrors.BadMessageNotAvailable
        return ua.RepublishResponse(NotificationMessage=message)

    def _transfer(self, asked: ua.TransferSubscriptionsParameters) -> ua.TransferSubscriptionsResponse:
        def take_over(number: int) -> ua.TransferResult:
            if (subscription := self._shared.subscriptions.get(number)) is None:
                raise uaerrors.BadSubscriptionIdInvalid
            before = subscription.owner
            if not isinstance(before, Subscriber) or before._certificate != self._certificate:
                raise uaerrors.BadUserAccessDenied
            if before is not self:
                moved = status_with(ua.StatusCodes.GoodSubscriptionTransferred)
                before._status_changes.append(before._release(number).status_change(moved))
                before._send()
                self.subscriptions[number], subscription.owner = subscription, self
            for item in subscription.items.values() if asked.SendInitialValues else ():
                item.repeat()
            return ua.TransferResult(
                AvailableSequenceNumbers=list(map(ua.UInt32, subscription.unacknowledged))
            )

        results = _results(_nonempty(asked.SubscriptionIds), take_over, ua.TransferResult)
        return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))

    def _delete_subscriptions(
        self, asked: ua.DeleteSubscriptionsParameters
    ) -> ua.DeleteSubscriptionsResponse:
        results = _statuses(_nonempty(asked.SubscriptionIds), self._delete)
        return ua.DeleteSubscriptionsResponse(Results=results)

    # The MonitoredItem services

    def _create_items(self, asked: ua.CreateMonitoredItemsParameters) -> ua.CreateMonitoredItemsResponse:
        subscription = self._find(asked.SubscriptionId)
        others = sum(
            len(each.items) for each in self._shared.subscriptions.values() if each is not subscription
        )

        def create(each: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
            if others + len(subscription.items) >= MAX_MONITORED_ITEMS:
                raise uaerrors.BadTooManyMonitoredItems
            item = Item(subscription, self._shared.space, each.ItemToMonitor)
            item.configure(each.RequestedParameters, asked.TimestampsToReturn)
            item.set_mode(each.MonitoringMode)
            fields: Any = ua.StatusCode(), subscription.add(item), item.interval, item.queue_size
            return ua.MonitoredItemCreateResult(*fields)

        results = _results(_nonempty(asked.ItemsToCreate), create, ua.MonitoredItemCreateResult)
        return ua.CreateMonitoredItemsResponse(Results=results)

    def _modify_items(self, asked: ua.ModifyMonitoredItemsParameters) -> ua.ModifyMonitoredItemsResponse:
        subscription = self._find(asked.SubscriptionId)

        def modify(each: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
            item = _item(subscription, each.MonitoredItemId)
            item.configure(each.RequestedParameters, asked.TimestampsToReturn)
            fields: Any = ua.StatusCode(), item.interval, item.queue_size
            return ua.MonitoredItemModifyResult(*fields)

        results = _results(_nonempty(asked.ItemsToModify), modify, ua.MonitoredItemModifyResult)
        return ua.ModifyMonitoredItemsResponse(Results=results)

    def _set_monitoring_mode(self, asked: ua.SetMonitoringModeParameters) -> ua.SetMonitoringModeResponse:
        subscription = self._find(asked.SubscriptionId)

        def switch(number: int) -> None:
            _item(subscription, number).set_mode(asked.MonitoringMode)

        results = _statuses(_nonempty(asked.MonitoredItemIds), switch)
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    def _set_triggering(self, asked: ua.SetTriggeringParameters) -> ua.SetTriggeringResponse:
        subscription = self._find(asked.SubscriptionId)
        links = _item(subscription, asked.TriggeringItemId).links
        _nonempty(asked.LinksToAdd or asked.LinksToRemove)

        def unlink(number: int) -> None:
            if number not in links:
                raise uaerrors.BadMonitoredItemIdInvalid
            links.remove(number)

        def link(number: int) -> None:
            _item(subscription, number)
            links.add(number)

        removed, added = _statuses(asked.LinksToRemove, unlink), _statuses(asked.LinksToAdd, link)
        return ua.SetTriggeringResponse(Parameters=ua.SetTriggeringResult(added, RemoveResults=removed))

    def _delete_items(self, asked: ua.DeleteMonitoredItemsParameters) -> ua.DeleteMonitoredItemsResponse:
        subscription = self._find(asked.SubscriptionId)

        def delete(number: int) -> None:
            _item(subscription, number).set_mode(Mode.Disabled)
            del subscription.items[number]

        return ua.DeleteMonitoredItemsResponse(Results=_statuses(_nonempty(asked.MonitoredItemIds), delete))


_SERVICES: dict[type, Callable[[Subscriber, Any], object]] = {
    ua.CreateSubscriptionParameters: Subscriber._create_subscription,
    ua.ModifySubscriptionParameters: Subscriber._modify_subscription,
    ua.SetPublishingModeParameters: Subscriber._set_publishing_mode,
    ua.RepublishParameters: Subscriber._republish,
    ua.TransferSubscriptionsParameters: Subscriber._transfer,
    ua.DeleteSubscriptionsParameters: Subscriber._delete_subscriptions,
    ua.CreateMonitoredItemsParameters: Subscriber._create_items,
    ua.ModifyMonitoredItemsParameters: Subscriber._modify_items,
    ua.SetMonitoringModeParameters: Subscriber._set_monitoring_mode,
    ua.SetTriggeringParameters: Subscriber._set_triggering,
    ua.DeleteMonitoredItemsParameters: Subscriber._delete_items,
}
SERVED = (ua.PublishParameters, *_SERVICES)


def _granted(subscription: Subscription) -> tuple[Any, Any, Any]:
    return subscription.interval, subscription.lifetime_count, subscription.keep_alive_count


def _item(subscription: Subscription, number: int) -> Item:
    if number not in subscription.items:
        raise uaerrors.BadMonitoredItemIdInvalid
    return subscription.items[number]


def _nonempty(operands: Sequence[Operand] | None) -> Sequence[Operand]:
    if not operands:
        raise uaerrors.BadNothingToDo
    return operands


def _results(
    operands: Sequence[Operand] | None,
    operate: Callable[[Operand], Any],
    fail: Callable[[ua.StatusCode], Any],
) -> list[Any]:
    """One for each operand: an operation that fails does not stop the rest."""
    results = []
    for operand in operands or ():
        try:
            results.append(operate(operand))
        except ua.UaStatusCodeError as error:
            results.append(fail(status_with(error.code)))
    return results


def _statuses(operands: Sequence[Operand] | None, operate: Callable[[Operand], None]) -> list[ua.StatusCode]:
    return [each or ua.StatusCode() for each in _results(operands, operate, lambda status: status)]
