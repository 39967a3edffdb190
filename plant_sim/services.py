"""Makes asyncua's server answer as a real one may: with limits, ranges of arrays and slow writes.

asyncua has no hooks for these. The simulator has its process to itself, so it may patch.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server import binary_server_asyncio, subscription_service
from asyncua.server.monitored_item_service import MonitoredItemValues
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import nodeid_from_binary, uatcp_to_binary

from plant_sim.history import History
from plant_sim.more_tags import slice_of
from plant_sim.subscriptions import Subscription
from plant_sim.tags import Tags, status

NO_LIMIT = 10_000
NO_SECURITY: Any = "http://opcfoundation.org/UA/SecurityPolicy#None"
_WRITE_REQUEST = ua.NodeId(ua.Int32(ua.ObjectIds.WriteRequest_Encoding_DefaultBinary))


class Services:
    def __init__(self) -> None:
        self.limit = NO_LIMIT  # of the nodes in a call
        self.write_delay = 0.0
        self.is_secure_only = False

    def _check_count(self, nodes: list[Any]) -> None:
        if len(nodes) > self.limit:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)

    def take_over(
        self, server: Server, tags: Tags, history: History, read_clock: Callable[..., ua.DataValue]
    ) -> None:
        internal: Any = server.iserver

        def guard(service: Any, method: str, listing: str) -> None:
            original = getattr(service, method)

            def guarded(params: Any) -> Any:
                self._check_count(getattr(params, listing))
                return original(params)

            setattr(service, method, guarded)

        read_whole = internal.attribute_service.read

        def read(params: ua.ReadParameters) -> list[ua.DataValue]:
            return list(map(_part_of, params.NodesToRead, read_whole(params)))

        internal.attribute_service.read = read
        guard(internal.attribute_service, "read", "NodesToRead")
        internal.history_manager.read_history = history.read
        guard(internal.history_manager, "read_history", "NodesToRead")
        guard(internal.view_service, "browse", "NodesToBrowse")
        guard(internal.subscription_service, "create_monitored_items", "ItemsToCreate")
        own_write, forget = internal.attribute_service.write, internal.aspace.delete_datachange_callback

        async def write(params: ua.WriteParameters, user: User) -> list[ua.StatusCode]:
            if user.role is UserRole.Admin:
                return await own_write(params, user)
            self._check_count(params.NodesToWrite)
            if self.write_delay > 0:
                await asyncio.sleep(self.write_delay)
            return [status(await tags.take_write(each)) for each in params.NodesToWrite]

        def forget_monitor(handle: int) -> None:
            with suppress(KeyError):  # its tag has gone missing
                forget(handle)

        internal.attribute_service.write, internal.aspace.delete_datachange_callback = write, forget_monitor
        clock = internal.aspace[internal.current_time_node.nodeid].attributes[ua.AttributeIds.Value]
        clock.value_callback, clock.value_setter = read_clock, lambda *_: None
        _Processor.services = self
        binary_server_asyncio.UaProcessor = _Processor  # type: ignore[misc, assignment]
        subscription_service.InternalSubscription = Subscription  # type: ignore[misc]
        MonitoredItemValues.set_current_datavalue = _remember  # type: ignore[method-assign]


class _Processor(UaProcessor):
    """Lets other requests overtake a slow write, which asyncua would queue behind it."""

    services: Services

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._slow: set[asyncio.Task[Any]] = set()

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        if not (self.services.is_secure_only and algohdr.SecurityPolicyURI == NO_SECURITY):
            super().open_secure_channel(algohdr, seqhdr, body)
            return
        refusal = ua.ErrorMessage(status("BadSecurityPolicyRejected"), ua.String(""))
        self._transport.write(uatcp_to_binary(ua.MessageType.Error, refusal))  # type: ignore[arg-type]
        self._transport.close()

    async def process_message(self, seqhdr: Any, body: Any) -> Any:
        if (
            self.services.write_delay <= 0
            or len(self._slow) > 100
            or nodeid_from_binary(body.copy()) != _WRITE_REQUEST
        ):
            return await super().process_message(seqhdr, body)
        task = asyncio.create_task(super().process_message(seqhdr, body))
        self._slow.add(task)
        task.add_done_callback(self._slow.discard)
        return True


def _part_of(asked: ua.ReadValueId, answer: ua.DataValue) -> ua.DataValue:
    if not asked.IndexRange or answer.Value is None or answer.Value.Value is None:
        return answer
    if (part := slice_of(asked.IndexRange, answer.Value.Value)) is None:
        return ua.DataValue(StatusCode=status("BadIndexRangeNoData"))
    return replace(answer, Value=ua.Variant(answer.Value.Value[part], answer.Value.VariantType))


def _remember(self: MonitoredItemValues, cur_val: ua.DataValue) -> None:
    """Without asyncua's deep copy, which is most of the cost of a notification. No value here is changed."""
    self.old_dvalue, self.current_dvalue = self.current_dvalue, cur_val
