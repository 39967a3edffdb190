"""Subscriptions to the hosted server, with a deadband that works.

asyncua compares a value with the one before it, so a slow drift is never reported; it also swallows a change
of status within the deadband, has no percent deadband, and deep-copies every value.
"""

from typing import Any

from asyncua import ua
from asyncua.server.internal_server import InternalServer
from asyncua.server.monitored_item_service import MonitoredItemData, MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; the one in `ua` is a subclass

from stirsense.opcua.hosted.tags import Tag

MIN_PUBLISHING_MS = 10.0
MAX_PUBLISHING_MS = 3_600_000.0
MAX_QUEUE = 100
MAX_MONITORED_ITEMS = 100_000


class Subscriptions(SubscriptionService):
    def __init__(self, server: InternalServer) -> None:
        super().__init__(server.aspace, server)
        server.max_monitored_item_queue_size = MAX_QUEUE
        server.max_unacked_messages_per_subscription = 10

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, *args: Any, **kwargs: Any
    ) -> ua.CreateSubscriptionResult:
        wanted = min(max(MIN_PUBLISHING_MS, params.RequestedPublishingInterval), MAX_PUBLISHING_MS)
        params.RequestedPublishingInterval = ua.Double(wanted)
        result = await super().create_subscription(params, *args, **kwargs)
        subscription = self.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = _MonitoredItems(subscription, self.aspace)
        return result


class _MonitoredItems(MonitoredItemService):
    async def _create_data_change_monitored_item(
        self, params: ua.MonitoredItemCreateRequest
    ) -> ua.MonitoredItemCreateResult:
        if len(self.aspace._handle_to_attribute_map) >= MAX_MONITORED_ITEMS:
            return ua.MonitoredItemCreateResult(
                ua.StatusCode(ua.UInt32(ua.StatusCodes.BadTooManyMonitoredItems))
            )
        return await super()._create_data_change_monitored_item(params)

    def _modify_monitored_item(self, params: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
        item, wanted = self._monitored_items.get(params.MonitoredItemId), params.RequestedParameters
        if item is None:
            return ua.MonitoredItemModifyResult(
                ua.StatusCode(ua.UInt32(ua.StatusCodes.BadMonitoredItemIdInvalid))
            )
        if item.where_clause_evaluator is None:
            item.filter = wanted.Filter
        item.queue_size = self._revise_queue_size(wanted.QueueSize)
        return ua.MonitoredItemModifyResult(
            RevisedSamplingInterval=self.isub.data.RevisedPublishingInterval,
            RevisedQueueSize=ua.UInt32(item.queue_size),
        )

    async def trigger_datachange(self, handle: int, nodeid: ua.NodeId, attr: ua.AttributeIds) -> None:
        """A new or re-enabled item always gets the present value."""
        self._monitored_items[self._monitored_datachange[handle]].mvalue.current_dvalue = None
        await super().trigger_datachange(handle, nodeid, attr)

    async def datachange_callback(self, handle: int, value: ua.DataValue, error: Any = None) -> None:
        item_id = self._monitored_datachange[handle]
        item = self._monitored_items[item_id]
        if item.mode != ua.MonitoringMode.Disabled and self._is_news(item, value):
            item.mvalue.current_dvalue = value
            event = ua.MonitoredItemNotification(ua.UInt32(item.client_handle or 0), value)
            await self.isub.enqueue_datachange_event(item_id, event, item.queue_size)

    def _is_news(self, item: MonitoredItemData, value: ua.DataValue) -> bool:
        reported, rule = item.mvalue.current_dvalue, item.filter
        if reported is None or reported.StatusCode != value.StatusCode:
            return True
        assert reported.Value and value.Value
        old, new = reported.Value.Value, value.Value.Value
        if not isinstance(rule, DataChangeFilter):
            return old != new
        if rule.Trigger == ua.DataChangeTrigger.Status:
            return False
        if rule.DeadbandType != ua.DeadbandType.None_ and isinstance(new, int | float) and old is not None:
            return not abs(new - old) <= self._deadband(item, rule)
        watches_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
        return old != new or (watches_time and reported.SourceTimestamp != value.SourceTimestamp)

    def _deadband(self, item: MonitoredItemData, rule: DataChangeFilter) -> float:
        if rule.DeadbandType == ua.DeadbandType.Absolute:
            return rule.DeadbandValue
        assert item.read_value_id
        tag = self.aspace[item.read_value_id.NodeId].attributes.get(ua.AttributeIds.Value)
        return rule.DeadbandValue / 100 * tag.span if isinstance(tag, Tag) else 0.0
