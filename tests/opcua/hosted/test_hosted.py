"""The hosted server, through a real client on a real socket."""

import asyncio
import math
import socket

import pytest
from asyncua import Client, ua
from asyncua.ua import uaerrors

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import degrade
from stirsense.opcua.hosted.server import serve_opcua
from stirsense.supervision.verdicts import Cause
from tests.support.hosted import estimate_of

pytestmark = [pytest.mark.anyio, pytest.mark.xdist_group("hosted")]


@pytest.fixture
async def client(hosted):
    async with Client(hosted.url, timeout=30, watchdog_intervall=30) as client:
        namespace = await client.get_namespace_index("urn:stirsense")
        client.tag = lambda name: client.get_node(ua.NodeId(name, namespace))

        async def data(name):
            asked = [ua.ReadValueId(client.tag(name).nodeid, ua.AttributeIds.Value)]
            return (await client.uaclient.read(ua.ReadParameters(0, ua.TimestampsToReturn.Both, asked)))[0]

        client.data = data
        yield client


async def test_before_the_first_estimate_nothing_is_good(client):
    for name in ("CA", "CA.sd", "k0", "observer", "heartbeat"):
        assert (await client.data(f"idle.{name}")).StatusCode.name == "BadWaitingForInitialData"
    assert await client.tag("idle.quality").read_value() == "bad"


async def test_tags_hold_the_newest_estimate(hosted, client):
    hosted.publish(estimate_of(0.1))
    await client.data("r1.CA")
    hosted.publish(estimate_of(0.4, sequence=2**32 + 7))
    expected = {"CA": 0.4, "CA.sd": 0.01, "T": 350, "T.sd": 0.2, "k0": 4, "k0.sd": 0.5, "heartbeat": 7}
    expected |= {"observer": "ukf", "quality": "good", "reason": ""}
    assert {name: await client.tag(f"r1.{name}").read_value() for name in expected} == expected
    data = await client.data("r1.T")
    assert data.Value.VariantType == ua.VariantType.Double
    assert data.SourceTimestamp.timestamp() == 1.7e9 + 303 and data.ServerTimestamp > data.SourceTimestamp


@pytest.mark.parametrize("cause", list(Cause)[1:])
async def test_the_status_follows_the_cause(hosted, client, cause):
    hosted.publish(degrade(estimate_of(0.4, sequence=5), cause, "because"))
    named = {
        Cause.CONVERGING: "UncertainInitialValue",
        Cause.UNEXPLAINED: "UncertainSubNormal",
        Cause.LINK_LOST: "UncertainNoCommunicationLastUsableValue",
        Cause.LINK_DOWN: "BadNoCommunication",
        Cause.NOT_RUNNING: "BadOutOfService",
    }
    for name in ("r1.CA", "r1.k0.sd", "r1.observer"):
        data = await client.data(name)
        assert data.StatusCode.name.startswith(named.get(cause, cause.quality.title()))
        assert (data.Value.Value is None) == (cause.quality == "bad")
    about = [client.tag(f"r1.{name}") for name in ("quality", "reason", "heartbeat")]
    assert [await node.read_value() for node in about] == [cause.quality, "because", 5]


async def test_each_status_of_a_held_estimate_has_a_later_source_timestamp(hosted, client):
    good, stamps = estimate_of(0.4, sequence=77), []
    for each in (good, good, degrade(good, Cause.LINK_LOST, "held"), degrade(good, Cause.LINK_DOWN, "held")):
        hosted.publish(each)
        stamps.append((await client.data("r1.CA")).SourceTimestamp.timestamp())
    assert good.time == stamps[0] == stamps[1] < stamps[2] < stamps[3]


async def test_a_read_has_the_timestamps_that_were_asked_for_and_no_history(hosted, client):
    hosted.publish(estimate_of(0.4))
    node, stamps = client.tag("r1.CA"), ua.TimestampsToReturn
    for asked in (stamps.Source, stamps.Server, stamps.Both, stamps.Neither):
        (data,) = await client.uaclient.read(ua.ReadParameters(0, asked, [ua.ReadValueId(node.nodeid, 13)]))
        assert bool(data.SourceTimestamp) == (asked in (stamps.Source, stamps.Both))
        assert bool(data.ServerTimestamp) == (asked in (stamps.Server, stamps.Both))
    with pytest.raises(uaerrors.BadHistoryOperationUnsupported):
        await node.read_raw_history()


async def test_browsing_goes_page_by_page(client):
    folder, services = await client.tag("r1.CA").get_parent(), client.uaclient
    asked = [ua.BrowseDescription(folder.nodeid, ua.BrowseDirection.Forward, ua.NodeId(33), True, 0, 63)]
    (whole,) = await services.browse(ua.BrowseParameters(NodesToBrowse=asked))
    limited = ua.BrowseParameters(RequestedMaxReferencesPerNode=4, NodesToBrowse=asked)
    pages = await services.browse(limited)
    while point := pages[-1].ContinuationPoint:
        pages += await services.browse_next(ua.BrowseNextParameters(False, [point]))
    assert [len(each.References) for each in pages] == [4, 4, 2]
    assert [reference for each in pages for reference in each.References] == whole.References
    point = (await services.browse(limited))[0].ContinuationPoint
    answers = await services.browse_next(ua.BrowseNextParameters(True, [point, point]))
    assert [each.StatusCode.name for each in answers] == ["Good", "BadContinuationPointInvalid"]


async def test_a_browser_finds_analog_items_with_range_and_units(client):
    node = await client.nodes.objects.get_child(["2:r1", "2:CA"])
    assert node == client.tag("r1.CA")
    assert await node.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert await node.read_data_type_as_variant_type() == ua.VariantType.Double
    assert await (await node.get_child("EURange")).read_value() == ua.Range(0, 2)
    assert (await (await node.get_child("EngineeringUnits")).read_value()).UnitId == 4404024
    assert (await (await client.tag("r1.T.sd").get_child("EngineeringUnits")).read_value()).UnitId == 4932940
    assert await (await client.tag("r1.T").get_child("EURange")).read_value() == ua.Range(0, 600)
    assert await (await node.get_parent()).get_parent() == client.nodes.objects


async def test_an_output_has_tags_and_one_that_is_undefined_is_bad_by_itself(hosted, client):
    hosted.publish(estimate_of(0.4, unit="batch", outputs=[60]))
    assert [await client.tag(f"batch.{name}").read_value() for name in ("Y", "Y.sd")] == [60, 6]
    assert await (await client.tag("batch.Y").get_child("EURange")).read_value() == ua.Range(5, 10)
    hosted.publish(estimate_of(0.4, unit="batch", outputs=[math.nan]))
    statuses = [(await client.data(f"batch.{name}")).StatusCode.name for name in ("Y", "Y.sd", "CA")]
    assert statuses == ["BadOutOfRange", "BadOutOfRange", "Good"]


async def test_a_state_called_quality_keeps_its_name(hosted, client):
    hosted.publish(estimate_of(0.9, unit="odd one"))
    assert await client.tag("odd one.quality").read_value() == 0.9
    assert await client.tag("odd one.quality_").read_value() == "good"


async def reports(hosted, client, estimates, deadband, kind):
    """What a subscriber with this deadband hears, up to a last change of status."""
    heard = asyncio.Queue()

    class Handler:
        def datachange_notification(self, node, value, data):
            heard.put_nowait((value, data.monitored_item.Value.StatusCode.is_good()))

    hosted.publish(estimates[0])
    subscription = await client.create_subscription(10, Handler())
    await subscription.deadband_monitor(client.tag("r1.CA"), deadband, kind, queuesize=50)
    for estimate in [*estimates[1:], degrade(estimates[-1], Cause.LINK_LOST, "lost")]:
        hosted.publish(estimate)
        await asyncio.sleep(0.002)
    values = []
    while (report := await asyncio.wait_for(heard.get(), 30))[1]:
        values.append(report[0])
    return values


@pytest.mark.parametrize(
    "deadband, kind, expected",
    [
        (0.3, ua.DeadbandType.Absolute, [0, 0.375, 0.75]),
        (20, ua.DeadbandType.Percent, [0, 0.5, 1]),
        (0, ua.DeadbandType.None_, [step / 8 for step in range(9)]),
    ],
)
async def test_a_slow_drift_and_a_lost_link_get_through_a_deadband(hosted, client, deadband, kind, expected):
    drift = [estimate_of(step / 8, step) for step in range(9)]
    assert await reports(hosted, client, drift, deadband, kind) == expected


async def test_nobody_can_change_anything(hosted, client):
    hosted.publish(estimate_of(0.4))
    with pytest.raises(uaerrors.BadNotWritable):
        await client.tag("r1.CA").write_value(9.0)
    with pytest.raises(uaerrors.BadNotWritable):
        await client.tag("r1.CA").set_writable()
    with pytest.raises(uaerrors.BadNotWritable):
        await client.get_node(ua.ObjectIds.Server_ServerDiagnostics_EnabledFlag).write_value(True)
    with pytest.raises(uaerrors.BadUserAccessDenied):
        await client.nodes.objects.add_folder(2, "mine")
    with pytest.raises(uaerrors.BadUserAccessDenied):
        await client.delete_nodes([client.tag("r1.CA")])
    admin = Client(hosted.url, timeout=30)
    admin.set_user("admin")
    admin.set_password("anything")
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await admin.connect()
    assert await client.tag("r1.CA").read_value() == 0.4


async def test_an_oversized_read_is_refused(client):
    with pytest.raises(uaerrors.BadTooManyOperations):
        await client.read_attributes([client.tag("r1.CA")] * 10_001)


async def test_a_session_cannot_be_told_from_the_one_before(hosted):
    client = Client(hosted.url, timeout=30)
    await client.connect_sessionless()
    abandoned, token = [(await client.create_session()).AuthenticationToken for _ in range(2)]
    assert hosted._server.iserver.lookup_external_session(abandoned) is None
    await client.disconnect()
    assert len(token.Identifier) == 32 and len(set(token.Identifier)) > 16


async def test_a_taken_port_gets_a_message():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(StirsenseError, match="cannot listen"),
    ):
        async with serve_opcua(OpcuaServerConfig(port=taken.getsockname()[1]), []):
            pass


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "softsensor"])
def test_off_loopback_it_needs_certificates_or_the_opt_out(host):
    with pytest.raises(ValueError, match="allow_insecure"):
        OpcuaServerConfig(host=host)
    with pytest.raises(ValueError, match="is missing"):
        OpcuaServerConfig(host=host, certificate="a.der", private_key="a.pem")
    assert OpcuaServerConfig(host=host, allow_insecure=True).host == host
