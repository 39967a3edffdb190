"""The hosted server against OPC UA Part 4, through a client that sends each request by hand."""

import asyncio
import math
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from asyncua import Client, ua
from asyncua.ua import uaerrors
from asyncua.ua.ua_binary import struct_from_binary

from stirsense.errors import ConfigError
from stirsense.estimation.estimate import Quantity
from stirsense.opcua.hosted import subscriptions
from tests.support.hosted import LAYOUTS, estimate_of, layout_of

pytestmark = [pytest.mark.anyio, pytest.mark.xdist_group("subscriptions")]

Mode = ua.MonitoringMode
BOTH = ua.TimestampsToReturn.Both
HOUR = 3_600_000
OVERFLOW = 0x480


def wish(handle=1, sampling=0, queue=10, oldest=True, rule=None):
    return ua.MonitoringParameters(handle, sampling, rule, queue, oldest)


class Dcs:
    """It publishes only when told to, so nothing here depends on timing."""

    def __init__(self, client, hosted):
        self.client, self.hosted, self.number = client, hosted, None

    async def ask(self, service, *parameters):
        wishes = getattr(ua, f"{service}Parameters")(*parameters)
        request = getattr(ua, f"{service}Request")(Parameters=wishes)
        answer = await self.client.uaclient.protocol.send_request(request)
        response = struct_from_binary(getattr(ua, f"{service}Response"), answer)
        return getattr(response, "Parameters", response)

    async def subscribe(self, interval=10, lifetime=15000, keep_alive=1, most=0, priority=0):
        made = await self.ask("CreateSubscription", interval, lifetime, keep_alive, most, True, priority)
        self.number = made.SubscriptionId
        return made

    async def monitor(self, name="r1.CA", mode=Mode.Reporting, attribute=13, stamps=BOTH, **wishes):
        node = ua.NodeId(name, 2 if isinstance(name, str) else 0)
        item = ua.MonitoredItemCreateRequest(ua.ReadValueId(node, attribute), mode, wish(**wishes))
        return (await self.ask("CreateMonitoredItems", self.number, stamps, [item])).Results[0]

    async def modify(self, number, **wishes):
        item = ua.MonitoredItemModifyRequest(number, wish(**wishes))
        return (await self.ask("ModifyMonitoredItems", self.number, BOTH, [item])).Results[0]

    async def set_mode(self, item, mode):
        (await self.ask("SetMonitoringMode", self.number, mode, [item.MonitoredItemId])).Results[0].check()

    async def show(self, *values, **more):
        for value in values:
            self.hosted.publish(estimate_of(value, **more))
            await self.client.nodes.server_state.read_value()

    async def notifications(self):
        data = (await self.ask("Publish", [])).NotificationMessage.NotificationData
        return data[0].MonitoredItems if data else []

    async def hear(self):
        """The handle, the value and the status of each notification in the next message."""
        return [
            (each.ClientHandle, each.Value.Value.Value, each.Value.StatusCode.value)
            for each in await self.notifications()
        ]

    async def values(self):
        return [value for _, value, _ in await self.hear()]


@asynccontextmanager
async def connected(hosted):
    async with Client(hosted.url, timeout=30, watchdog_intervall=300) as client:
        yield Dcs(client, hosted)


@pytest.fixture
async def dcs(hosted):
    hosted.publish(estimate_of(0))
    async with connected(hosted) as dcs:
        await dcs.subscribe()
        yield dcs


@pytest.mark.parametrize(
    "asked, granted",
    [
        ((500, 100, 10), (500, 100, 10)),
        ((1000, 5, 10), (1000, 30, 10)),
        ((0, 0, 0), (10, 1000, 1)),
        ((math.nan, 2**32 - 1, 2**32 - 1), (10, 15000, 5000)),
        ((math.inf, 3, 1), (HOUR, 3, 1)),
    ],
)
async def test_a_subscription_is_revised_alike_when_made_and_modified(dcs, asked, granted):
    for result in (await dcs.ask("ModifySubscription", dcs.number, *asked), await dcs.subscribe(*asked)):
        revised = (
            result.RevisedPublishingInterval,
            result.RevisedLifetimeCount,
            result.RevisedMaxKeepAliveCount,
        )
        assert revised == granted


async def test_a_new_publishing_interval_takes_effect_at_once(dcs):
    await dcs.ask("ModifySubscription", dcs.number, HOUR, 3, 1)
    await dcs.monitor()
    await dcs.ask("ModifySubscription", dcs.number, 10, 0, 1)
    assert await dcs.values() == [0]


@pytest.mark.parametrize(
    "sampling, queue, granted",
    [
        (0, 0, (0, 1)),
        (-1, 1, (250, 1)),
        (0.5, 7, (10, 7)),
        (1000.2, 10**6, (1001, 100)),
        (1e99, 2, (HOUR, 2)),
    ],
)
async def test_an_item_is_revised_alike_when_made_and_modified(dcs, sampling, queue, granted):
    await dcs.subscribe(250)
    other = (await dcs.monitor()).MonitoredItemId
    wishes = {"sampling": sampling, "queue": queue}
    for result in (await dcs.monitor(**wishes), await dcs.modify(other, **wishes)):
        assert (result.RevisedSamplingInterval, result.RevisedQueueSize) == granted


async def test_sampling_is_no_quicker_than_granted_and_ends_on_the_newest_value(dcs):
    started = time.monotonic()
    await dcs.monitor(sampling=100, queue=100)
    await dcs.show(*range(1, 60))
    heard = []
    while 59 not in heard:
        heard += await dcs.values()
    assert heard == sorted(heard) and len(heard) <= 2 + (time.monotonic() - started) / 0.1


async def test_modifying_an_item_changes_its_handle_interval_and_filter(dcs):
    number = (await dcs.monitor(sampling=HOUR)).MonitoredItemId
    await dcs.show(1, 2)
    assert await dcs.hear() == [(1, 0, 0)]
    await dcs.modify(number, handle=7, rule=ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 1, 1.5))
    await dcs.show(3, 4)
    assert await dcs.hear() == [(7, 2, 0), (7, 4, 0)]
    assert (await dcs.modify(99)).StatusCode.name == "BadMonitoredItemIdInvalid"


@pytest.mark.parametrize(
    "queue, oldest, expected",
    [
        (3, True, [(3, OVERFLOW), (4, 0), (5, 0)]),
        (3, False, [(0, 0), (1, 0), (5, OVERFLOW)]),
        (1, False, [(5, 0)]),
        (6, True, [(each, 0) for each in range(6)]),
    ],
)
@pytest.mark.parametrize("shrunk", [False, True])
async def test_a_full_queue_drops_as_asked_and_says_so(dcs, queue, oldest, expected, shrunk):
    item = await dcs.monitor(queue=10 if shrunk else queue, oldest=oldest)
    await dcs.monitor(handle=2)
    await dcs.show(1, 2, 3, 4, 5)
    await dcs.modify(item.MonitoredItemId, queue=queue, oldest=oldest)
    assert await dcs.hear() == [(1, *each) for each in expected] + [(2, each, 0) for each in range(6)]


async def test_sampling_queues_without_reporting_and_disabling_forgets(dcs):
    item = await dcs.monitor(mode=Mode.Sampling)
    await dcs.show(1)
    assert await dcs.values() == []
    await dcs.set_mode(item, Mode.Reporting)
    assert await dcs.values() == [0, 1]
    await dcs.show(2)
    await dcs.set_mode(item, Mode.Disabled)
    await dcs.show(3, 2)
    assert await dcs.values() == []
    await dcs.set_mode(item, Mode.Reporting)
    assert await dcs.values() == [2]


async def test_one_item_triggers_another(dcs):
    beat, value = await dcs.monitor("r1.heartbeat", handle=2), await dcs.monitor(mode=Mode.Sampling, queue=1)
    linked = await dcs.ask("SetTriggering", dcs.number, beat.MonitoredItemId, [value.MonitoredItemId, 99], [])
    assert [each.name for each in linked.AddResults] == ["Good", "BadMonitoredItemIdInvalid"]
    await dcs.show(1)
    assert await dcs.hear() == [(2, 1, 0)]
    await dcs.show(3, sequence=2)
    assert await dcs.hear() == [(2, 2, 0), (1, 3, 0)]
    await dcs.ask("SetTriggering", dcs.number, beat.MonitoredItemId, [], [value.MonitoredItemId])
    await dcs.show(4, sequence=3)
    assert await dcs.hear() == [(2, 3, 0)]


async def test_with_publishing_off_there_are_only_keep_alives(dcs):
    await dcs.monitor()
    await dcs.ask("SetPublishingMode", False, [dcs.number])
    assert await dcs.values() == []
    await dcs.ask("SetPublishingMode", True, [dcs.number])
    assert await dcs.values() == [0]


async def test_messages_are_split_numbered_and_kept_until_acknowledged(dcs):
    await dcs.ask("ModifySubscription", dcs.number, 10, 0, 1, 2)
    await dcs.monitor()
    await dcs.show(1, 2)
    results = [await dcs.ask("Publish", []) for _ in range(3)]
    numbers = [(each.NotificationMessage.SequenceNumber, each.MoreNotifications) for each in results]
    assert numbers == [(1, True), (2, False), (3, False)] and results[2].AvailableSequenceNumbers == [1, 2]
    for _ in range(2):
        assert (await dcs.ask("Republish", dcs.number, 1)).NotificationMessage == results[
            0
        ].NotificationMessage
    answer = await dcs.ask("Publish", [ua.SubscriptionAcknowledgement(dcs.number, each) for each in (1, 3)])
    assert [each.name for each in answer.Results] == ["Good", "BadSequenceNumberUnknown"]
    with pytest.raises(uaerrors.BadMessageNotAvailable):
        await dcs.ask("Republish", dcs.number, 1)


async def test_what_cannot_be_monitored_is_refused_by_itself(dcs):
    too_wide = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Percent, 101)
    results = [
        await dcs.monitor("r1.nothing"),
        await dcs.monitor(attribute=ua.AttributeIds.EventNotifier),
        await dcs.monitor(rule=too_wide),
        await dcs.monitor(rule=ua.AggregateFilter()),
        await dcs.monitor(
            ua.ObjectIds.Server, attribute=ua.AttributeIds.EventNotifier, rule=ua.EventFilter()
        ),
    ]
    assert [each.StatusCode.name for each in results] == [
        "BadNodeIdUnknown",
        "BadAttributeIdInvalid",
        "BadDeadbandFilterInvalid",
        "BadMonitoredItemFilterUnsupported",
        "Good",
    ]
    assert await dcs.values() == []


async def test_the_clock_runs_and_only_the_timestamps_asked_for_come(dcs):
    await dcs.monitor(ua.ObjectIds.Server_ServerStatus, stamps=ua.TimestampsToReturn.Server)
    heard = []
    while len(heard) < 2:
        heard += [each.Value for each in await dcs.notifications()]
    assert heard[0].Value.Value.CurrentTime < heard[1].Value.Value.CurrentTime <= datetime.now(UTC)
    assert heard[1].Value.Value.State == ua.ServerState.Running
    assert heard[1].ServerTimestamp and not heard[1].SourceTimestamp


async def test_a_subscription_that_nobody_asks_for_ends_and_says_so(dcs, hosted, monkeypatch):
    monkeypatch.setattr(subscriptions, "MIN_LIFETIME_MS", 0)
    await dcs.ask("ModifySubscription", dcs.number, 10, 3, 1)
    while dcs.number in hosted._subscribers.subscriptions:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    (news,) = (await dcs.ask("Publish", [])).NotificationMessage.NotificationData
    assert news.Status.name == "BadTimeout"
    with pytest.raises(uaerrors.BadNoSubscription):
        await dcs.ask("Publish", [])


async def test_another_session_cannot_touch_a_subscription_until_it_takes_it_over(dcs, hosted):
    await dcs.monitor()
    assert await dcs.values() == [0]
    async with connected(hosted) as other:
        assert (await other.ask("DeleteSubscriptions", [dcs.number])).Results[
            0
        ].name == "BadSubscriptionIdInvalid"
        (moved,) = (await other.ask("TransferSubscriptions", [dcs.number], True)).Results
        assert moved.AvailableSequenceNumbers == [1]
        while not (values := await other.values()):
            pass
        assert values == [0]
    (news,) = (await dcs.ask("Publish", [])).NotificationMessage.NotificationData
    assert news.Status.name == "GoodSubscriptionTransferred"
    assert not any(tag.watchers for tag in hosted._space.tags.values())


async def test_a_session_comes_back_on_a_new_channel_and_has_lost_nothing(hosted):
    hosted.publish(estimate_of(0))
    client = Client(hosted.url, timeout=30)
    await client.connect_sessionless()
    await client.create_session()
    await client.activate_session()
    dcs = Dcs(client, hosted)
    await dcs.subscribe()
    await dcs.monitor()
    async with client.subscribe_state() as states:
        client.uaclient.protocol.transport.abort()
        await states.next_change(30)
    hosted.publish(estimate_of(1))
    await client.connect_sessionless()
    client.uaclient.session.rebind_authentication_token()
    await client.activate_session()
    assert await dcs.values() == [0, 1]
    await client.disconnect()


async def test_editing_units_leaves_the_others_alone_and_items_follow_their_node_ids(dcs, hosted):
    before = LAYOUTS["idle"]
    edited = replace(
        before, states=(Quantity("CA", "g/L", 1, 0.1, 0, 50), before.states[1]._replace(name="P"))
    )
    await dcs.show(5, unit="idle")
    for handle, name in enumerate(("r1.CA", "idle.CA", "idle.T", "odd one.T")):
        await dcs.monitor(name, handle=handle)
    await dcs.hear()
    waiting, unknown = ua.StatusCodes.BadWaitingForInitialData, ua.StatusCodes.BadNodeIdUnknown

    await hosted.set_units([layout_of("r1"), edited, layout_of("new")])
    await dcs.show(6, unit="idle")  # of the layout before
    await dcs.show(6, unit="odd one")
    assert await dcs.hear() == [(1, None, waiting | 0x4000), (2, None, unknown), (3, None, unknown)]
    await dcs.show(7, layout=edited)
    await dcs.show(8)
    assert await dcs.hear() == [(1, 7, 0), (0, 8, 0)]
    assert await dcs.client.get_node("ns=2;s=idle.CA:EURange").read_value() == ua.Range(0, 50)
    folders = [each.nodeid for each in await dcs.client.nodes.objects.get_children()]
    assert [each.Identifier for each in folders if each.NamespaceIndex] == [
        "unit:r1",
        "unit:idle",
        "unit:new",
    ]

    with pytest.raises(ConfigError, match=r"both have the tag 'a\.T\.sd'"):
        await hosted.set_units([layout_of("a"), layout_of("a.T", "sd")])
    await dcs.show(7, layout=edited)
    await dcs.show(9)
    assert await dcs.hear() == [(0, 9, 0)]
    await hosted.set_units(list(LAYOUTS.values()))
    await dcs.show(9, unit="odd one")
    assert (3, 350, 0) in await dcs.hear()
