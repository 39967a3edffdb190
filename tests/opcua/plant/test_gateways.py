"""The link against gateways: devices that do not answer, and stamps that are made at each look."""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from asyncua import sync, ua
from asyncua.common.utils import ServiceError
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary

from stirsense.config.plant import PlantConfig
from stirsense.opcua.plant.history import Series, read_history
from stirsense.opcua.plant.probe import probe_tags
from stirsense.opcua.plant.session import visit
from stirsense.opcua.plant.values import number_in
from tests.support.rigs import Linked, Stock, config_of, tag
from tests.support.service import wait_until

READ = ua.NodeId(ua.ObjectIds.ReadRequest_Encoding_DefaultBinary)
PUBLISH = ua.NodeId(ua.ObjectIds.PublishRequest_Encoding_DefaultBinary)


@pytest.fixture(scope="module")
def stock():
    stock = Stock(sync.Server())
    with stock.server:
        yield stock


@pytest.mark.parametrize("device", ["dead", "slow"])
def test_a_device_that_keeps_the_gateway_waiting_holds_up_no_other(stock, monkeypatch, device):
    (well, _, _), (ill, source, _) = stock.unit(f"well_{device}"), stock.unit(device)
    units, process, waiting = {"well": well, "ill": ill}, UaProcessor._process_message, set()
    if device == "dead":
        source.write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNoCommunication)))
        units["mixed"] = well | {"write": {}, "inputs": well["inputs"] | {"T0": ill["inputs"]["F0"]}}

    async def wait_for_the_device(self, kind, header, sequence, body):
        asked = struct_from_binary(ua.ReadParameters, body.copy()) if kind == READ else ua.ReadParameters()
        wanted = [(each.NodeId, each.AttributeId) for each in asked.NodesToRead]
        if asked.MaxAge > 10_000 or (source.nodeid, ua.AttributeIds.Value) not in wanted:
            return await process(self, kind, header, sequence, body)

        async def later():
            await asyncio.sleep(2.5)
            with suppress(ServiceError):  # the session has ended meanwhile
                await process(self, kind, header, sequence, body)

        waiting.add(asyncio.create_task(later()))
        return True

    monkeypatch.setattr(UaProcessor, "_process_message", wait_for_the_device)
    rows = asyncio.run(probe_tags(config_of(stock.endpoint, units, timeout="2s")))
    assert all(row.ok for row in rows if row.key.startswith("units.well"))
    with Linked(stock.endpoint, units, polling=True, timeout="2s") as linked:
        for name in units.keys() - {"ill"}:
            assert linked.next_samples(10, name)[-1].readings == {"F0": 6.0}
        if device == "dead":
            monkeypatch.undo()
            source.write_value(300.0, ua.VariantType.Float)
            linked.sample_that(lambda each: each.readings.get("T0") == 300, "mixed")
        assert linked.link.reconnects == 0
    stock.server.tloop.post(asyncio.wait(waiting))


def test_a_late_refusal_about_the_first_subscription_does_not_end_the_second(stock, monkeypatch):
    service, process = stock.server.aio_obj.iserver.subscription_service, UaProcessor._process_message
    create, refusals = service.create_subscription, []

    async def create_slower(wishes, *rest, **more):
        wishes.RequestedPublishingInterval = max(wishes.RequestedPublishingInterval, 200)
        return await create(wishes, *rest, **more)

    async def refuse_late(self, kind, header, sequence, body):
        if kind != PUBLISH or self in refusals:
            return await process(self, kind, header, sequence, body)
        refusals.append(self)
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = ua.StatusCode(ua.StatusCodes.BadNoSubscription)
        asyncio.get_running_loop().call_later(0.3, self.send_response, header.RequestHandle, sequence, fault)
        return True

    monkeypatch.setattr(service, "create_subscription", create_slower)
    monkeypatch.setattr(UaProcessor, "_process_message", refuse_late)
    with Linked(stock.endpoint, {"late": stock.unit("late")[0]}) as linked:
        assert linked.next_samples(3, "late")[-1].readings == {"F0": 6.0}


def test_the_stamp_of_a_new_items_first_value_does_not_make_a_result_new(stock, monkeypatch):
    analyser, service = stock.add("again.A", 0.0), stock.server.aio_obj.iserver.subscription_service
    unit = stock.unit("again")[0] | {"sensors": {"CA1": tag("again.A", sd=1, sampled=True, every="1s")}}
    create = service.create_monitored_items

    async def stamp_anew(params):
        data = await analyser.aio_obj.read_data_value()
        await analyser.aio_obj.write_value(ua.DataValue(data.Value, SourceTimestamp=datetime.now(UTC)))
        return await create(params)

    monkeypatch.setattr(service, "create_monitored_items", stamp_anew)
    edited = config_of(stock.endpoint, {"again": unit | {"sample_period": "0.2s"}}).units["again"]
    with Linked(stock.endpoint, {"again": unit}) as linked:
        linked.next_samples(1, "again")
        analyser.write_value(0.5, ua.VariantType.Float)
        wait_until(lambda: linked.results("again"))
        linked.next_samples(10, "again")
        linked.call(linked.add, "again", edited)
        linked.next_samples(6, "again")
    assert [value for _, value in linked.results("again")] == [0.5]


def test_history_that_is_cut_short_and_has_no_bounds_comes_whole(stock):
    """And an empty Good answer is told from a tag that keeps no history."""
    nodes, start = (
        [stock.add(f"kept.{name}", 0.0) for name in ("lively", "quiet", "not")],
        int(time.time()) - 5000,
    )
    storage = stock.server.aio_obj.iserver.history_manager.storage
    for node, seconds in zip(nodes, (range(2600), (3, 7)), strict=False):
        stock.server.tloop.post(storage.new_historized_node(node.nodeid, None))
        for k in seconds:
            value = ua.DataValue(ua.Variant(float(k)), SourceTimestamp=datetime.fromtimestamp(start + k, UTC))
            stock.server.tloop.post(storage.save_node_value(node.nodeid, value))
    lively, quiet, without = wanted = [Series(each.nodeid.to_string(), number_in) for each in nodes]

    async def read():
        async with visit(PlantConfig(endpoint=stock.endpoint, timeout="60s")) as session:
            await read_history(session, wanted, start + 20.5, start + 2520.5)

    asyncio.run(read())
    assert lively.records == [(start + k, k) for k in range(20, 2521)]
    assert (quiet.records, without.problem) == ([(start + 7, 7)], "the server keeps no history of it")
