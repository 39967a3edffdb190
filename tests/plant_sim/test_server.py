"""Each switch does to a real client what it says."""

import math
import socket
import subprocess
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.sync import Client
from asyncua.ua import uaerrors

from stirsense.opcua.certificates import make_identity
from tests.support.plant import PlantSim

pytestmark = pytest.mark.xdist_group("plant_sim")


@pytest.fixture(scope="module")
def shared_plant():
    with PlantSim("--units", "2", "--period", "50ms", "--plc", "--steady") as plant:
        yield plant


@contextmanager
def connected(plant, prepare=lambda client: None):
    client = Client(plant.endpoint, timeout=30)
    try:
        prepare(client)
        client.connect()
        namespace = client.get_namespace_index("urn:plant-sim")
        client.tag = lambda name: client.get_node(ua.NodeId(name, namespace))
        client.data = lambda name: client.tag(name).read_data_value(raise_on_bad_status=False)
        yield client
    finally:
        client.disconnect()


@pytest.fixture
def client(plant):
    with connected(plant) as client:
        yield client


def after_a_scan(client, name):
    count = client.tag("heartbeat").read_value()
    while client.tag("heartbeat").read_value() == count:
        time.sleep(0.01)
    return client.data(name)


def write(client, name, value, kind=ua.VariantType.Float):
    client.tag(name).write_attribute(ua.AttributeIds.Value, ua.DataValue(ua.Variant(value, kind), None))


@contextmanager
def watching(client, name):
    seen = []

    class Handler:
        def datachange_notification(self, node, value, data):
            seen.append(data.monitored_item.Value)

    subscription = client.create_subscription(20, Handler())
    subscription.subscribe_data_change(client.tag(name))

    def wait_for(condition):
        while not any(map(condition, seen)):
            time.sleep(0.01)

    wait_for(bool)
    yield seen, wait_for
    subscription.delete()


def test_scans_are_on_the_grid_and_near_the_truth(client):
    reading = client.data("train1.T2")
    assert reading.Value.VariantType == ua.VariantType.Float
    assert reading.SourceTimestamp.microsecond % 50_000 == 0
    assert abs(reading.SourceTimestamp.timestamp() - time.time()) < 5
    assert reading.Value.Value == pytest.approx(client.tag("truth.train1.T2").read_value(), abs=1)


def test_a_plc_takes_only_bare_values_of_the_right_type(client):
    with pytest.raises(uaerrors.BadWriteNotSupported):
        client.tag("train1.CA1_estimate").write_value(0.5, ua.VariantType.Float)
    with pytest.raises(uaerrors.BadTypeMismatch):
        write(client, "train1.CA1_estimate", 0.5, ua.VariantType.Double)
    with pytest.raises(uaerrors.BadNotWritable):
        write(client, "train1.T1", 0.5)
    write(client, "train1.CA1_estimate", 0.5)
    assert client.tag("train1.CA1_estimate").read_value() == 0.5


def test_a_written_feed_reaches_the_process(client):
    write(client, "train1.F0", 8.0)
    assert after_a_scan(client, "truth.train1.F0").Value.Value == 8
    with pytest.raises(uaerrors.BadOutOfRange):
        write(client, "train1.F0", math.nan)


@pytest.mark.parametrize(
    "fault, holds",
    [
        ("bad train1.T1", lambda data: data.StatusCode.is_bad() and data.Value.Value is None),
        ("uncertain train1.T1", lambda data: data.StatusCode.is_uncertain() and data.Value.Value > 290),
        ("nan train1.T1", lambda data: data.StatusCode.is_good() and math.isnan(data.Value.Value)),
        ("huge train1.T1", lambda data: data.StatusCode.is_good() and data.Value.Value > 9e29),
        ("missing train1.T1", lambda data: data.StatusCode.name == "BadNodeIdUnknown"),
        ("no-timestamps", lambda data: data.SourceTimestamp is data.ServerTimestamp is None),
        ("no-source-timestamps", lambda data: data.SourceTimestamp is None and data.ServerTimestamp),
        ("skew -300", lambda data: abs(data.SourceTimestamp.timestamp() + 300 - time.time()) < 30),
    ],
)
def test_a_fault_shows_in_a_reading_until_it_is_cleared(plant, client, fault, holds):
    plant.send(fault)
    assert holds(after_a_scan(client, "train1.T1"))
    plant.send("clear")
    assert not holds(after_a_scan(client, "train1.T1"))


def test_stuck_values_and_frozen_timestamps(plant, client):
    plant.send("stuck train1.T1")
    assert after_a_scan(client, "train1.T1").Value == after_a_scan(client, "train1.T1").Value
    plant.send("frozen-timestamps")
    first, second = after_a_scan(client, "train1.T2"), after_a_scan(client, "train1.T2")
    assert first.SourceTimestamp == second.SourceTimestamp and first.Value != second.Value


@pytest.mark.parametrize("fault, year", [("jump-1970", 1970), ("jump-next-year", None)])
def test_a_timestamp_jumps_once(plant, client, fault, year):
    with watching(client, "heartbeat") as (seen, wait_for):
        plant.send(fault)
        wait_for(lambda data: abs(data.SourceTimestamp.timestamp() - time.time()) > 1e7)
        count = seen[-1].Value.Value
        wait_for(lambda data: data.Value.Value > count + 2)
    (jumped,) = [
        data.SourceTimestamp for data in seen if abs(data.SourceTimestamp.timestamp() - time.time()) > 1e7
    ]
    assert jumped.year == year if year else (jumped - datetime.now(UTC)).days == 364


def test_a_subscriber_is_told_of_a_lost_tag(plant, client):
    with watching(client, "train1.T1") as (seen, wait_for):
        plant.send("missing train1.T1")
        wait_for(lambda data: data.StatusCode.is_bad())
        assert "T1" not in [node.read_browse_name().Name for node in client.tag("train1").get_children()]
    assert seen[-1].StatusCode.name == "BadNodeIdUnknown"


def test_a_stalled_controller_has_a_live_server(plant, client):
    plant.send("stall")
    count, clock = client.tag("heartbeat").read_value(), client.get_node("i=2258").read_value()
    time.sleep(0.3)
    assert client.tag("heartbeat").read_value() == count
    assert client.get_node("i=2258").read_value() > clock


def test_operation_limits_are_announced_and_enforced(plant, client):
    plant.send("limit 2")
    assert (
        client.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead).read_value()
        == 2
    )
    assert len(client.read_values([client.tag("train1.T1")] * 2)) == 2
    with pytest.raises(uaerrors.BadTooManyOperations):
        client.read_values([client.tag("train1.T1")] * 3)


def test_writes_can_be_refused_or_slow(plant, client):
    plant.send("refuse-writes train1.CA*")
    write(client, "train1.CB1_estimate", 1.0)
    with pytest.raises(uaerrors.BadUserAccessDenied):
        write(client, "train1.CA1_estimate", 1.0)
    plant.send("slow-writes 0.5")
    before = time.monotonic()
    write(client, "train1.CB1_estimate", 2.0)
    assert time.monotonic() - before >= 0.5


def test_down_closes_the_port_and_freeze_leaves_it_mute(plant):
    plant.send("down")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", plant.port))
    plant.send("clear")
    plant.send("freeze")
    with pytest.raises(TimeoutError), Client(plant.endpoint, timeout=0.5):
        pass
    plant.send("clear freeze")
    with connected(plant) as client:
        assert after_a_scan(client, "train1.T1").StatusCode.is_good()


def test_a_shift_leaves_decoys_at_the_old_index(plant):
    with connected(plant) as client:
        old = client.tag("train1.F0").nodeid
    plant.send("shift")
    with connected(plant) as client:
        assert client.tag("train1.F0").nodeid != old
        assert client.tag("train1.F0").read_value() < 60 < client.get_node(old).read_value()


def test_a_taken_port_gets_a_message(plant):
    done = subprocess.run(plant.process.args, input="", capture_output=True, text=True)
    assert done.returncode == 2 and "cannot listen" in done.stderr


def test_a_fast_secure_plant_lets_in_one_user_and_stops_with_its_stdin(tmp_path):
    for name in ("server", "client", "stranger"):
        make_identity(f"urn:{name}", ["localhost"], 1).save(
            tmp_path / f"{name}.der", tmp_path / f"{name}.pem"
        )

    def login(name, password):
        def prepare(client):
            client.aio_obj.application_uri = f"urn:{name}"
            client.set_security_string(
                f"Basic256Sha256,SignAndEncrypt,{tmp_path / name}.der,{tmp_path / name}.pem"
            )
            client.set_user("ann")
            client.set_password(password)

        return connected(plant, prepare)

    flags = ["--certificate", tmp_path / "server.der", "--private-key", tmp_path / "server.pem"]
    flags += ["--trusted", tmp_path / "client.der", "--user", "ann", "--speed", "60", "--units", "1"]
    with PlantSim(*flags, env={"PLANT_SIM_PASSWORD": "right"}) as plant:
        with pytest.raises(uaerrors.BadUserAccessDenied), login("client", "wrong"):
            pass
        with pytest.raises(uaerrors.BadCertificateUntrusted), login("stranger", "right"):
            pass
        with login("client", "right") as client, watching(client, "train1.CC1") as (seen, wait_for):
            wait_for(lambda data: data.StatusCode.is_good())
            assert seen[-1].SourceTimestamp.timestamp() > time.time() + 30
        plant.process.stdin.close()
        assert plant.process.wait(30) == 0


def test_history_comes_in_pages_between_its_bounds_and_in_either_direction(client):
    def read(name, start, end, bounds):
        details, found, point = ua.ReadRawModifiedDetails(False, start, end, 3, bounds), [], None
        while not found or point:
            page = client.tloop.post(client.tag(name).aio_obj.history_read(details, point))
            assert len(page.HistoryData.DataValues) <= 3
            found, point = found + page.HistoryData.DataValues, page.ContinuationPoint
        return [(each.SourceTimestamp, each.Value.Value) for each in found]

    seen = [after_a_scan(client, "train1.T1") for _ in range(12)]
    first, last = ((each.SourceTimestamp, each.Value.Value) for each in (seen[0], seen[-1]))
    start, end = first[0] + timedelta(milliseconds=1), last[0] - timedelta(milliseconds=1)
    bounded = read("train1.T1", start, end, True)
    assert (bounded[0], bounded[-1]) == (first, last) and bounded == sorted(bounded)
    assert read("train1.T1", start, end, False) == bounded[1:-1] == read("train1.T1", end, start, False)[::-1]
    assert [value for _, value in read("train1.CA0", start, end, True)] == [2.0, None]  # no later bound
