"""The link against asyncua's server as it comes, which has habits that the simulated plant has mended."""

import asyncio
import time
import tomllib
from collections import Counter

import pytest
from asyncua import sync, ua
from asyncua.common.utils import ServiceError
from typer.testing import CliRunner

from stirsense.cli import app
from stirsense.errors import StirsenseError
from stirsense.opcua.plant import writeback
from stirsense.opcua.plant.probe import probe_tags
from stirsense.supervision.verdicts import Cause
from stirsense.tasks import run_together
from tests.support.plant import free_port
from tests.support.rigs import SIM, Linked, Stock, config_of, tag, tank
from tests.support.service import wait_until

Type = ua.VariantType


@pytest.fixture(scope="module")
def stock():
    stock = Stock(sync.Server())
    with stock.server:
        yield stock


def test_a_server_where_nothing_ever_changes_is_served(stock):
    unit, _, out = stock.unit("still")
    with Linked(stock.endpoint, {"still": unit}) as linked:
        samples = linked.next_samples(5, "still")
        wait_until(lambda: out.read_value() == 0.5)
    assert all(each.readings == {"F0": 6.0} for each in samples)
    assert samples[-1].time == pytest.approx(time.time(), abs=5)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # the very fault in asyncua
def test_a_tag_that_is_replaced_without_a_word_is_read_anew(stock, caplog):
    unit, source, _ = stock.unit("swap")
    with Linked(stock.endpoint, {"swap": unit}, clock="local") as linked:
        linked.next_samples(1, "swap")
        source.delete()
        stock.add("swap.in", 7.0)
        assert linked.sample_that(lambda each: each.readings == {"F0": 7.0}, "swap")
    assert "polled" not in caplog.text


def test_a_write_that_blocks_its_connection_is_moved_out_of_the_others_way(stock, monkeypatch):
    (stuck, _, stuck_out), (free, _, free_out) = stock.unit("stuck"), stock.unit("free")
    write = stock.attributes.write

    async def block(params, *rest, **more):
        if any(each.NodeId == stuck_out.nodeid for each in params.NodesToWrite):
            await asyncio.sleep(2.5)
        return await write(params, *rest, **more)

    monkeypatch.setattr(stock.attributes, "write", block)
    with Linked(stock.endpoint, {"stuck": stuck, "free": free}, clock="local") as linked:
        outlets = linked.link.writer._outlets
        wait_until(lambda: outlets["stuck"].slow_until and not outlets["free"].is_slow)
        linked.next_samples(1, "free")
        for linked.value in (1.0, 2.0, 3.0):
            wait_until(lambda: free_out.read_value() == linked.value, seconds=2)
        assert not any(each.after_outage for each in linked.next_samples(15, "free"))
        wait_until(lambda: stuck_out.read_value() == 3.0)


def test_writing_goes_on_after_a_pause_in_which_an_answer_and_its_deadline_both_came(
    stock, monkeypatch, caplog
):
    unit, _, out = stock.unit("paused")
    write, pauses = stock.attributes.write, []

    async def pause_the_client(params, *rest, **more):
        if pauses:
            linked._loop.call_soon_threadsafe(time.sleep, pauses.pop())
            await asyncio.sleep(0.1)
        return await write(params, *rest, **more)

    monkeypatch.setattr(stock.attributes, "write", pause_the_client)
    monkeypatch.setattr(writeback, "_SLOW", 0.4)
    with Linked(stock.endpoint, {"paused": unit}, clock="local") as linked:
        wait_until(lambda: out.read_value() == 0.5)
        pauses.append(0.5)
        wait_until(lambda: not pauses)
        linked.value = 2.0
        wait_until(lambda: out.read_value() == 2.0, seconds=15)
    assert "unexpected" not in caplog.text


def test_a_job_that_is_cancelled_unasked_does_not_end_without_a_word():
    async def stray():
        raise asyncio.CancelledError

    with pytest.raises(RuntimeError, match="cancelled"):
        asyncio.run(run_together(stray(), asyncio.sleep(1)))


def test_a_limit_that_the_server_does_not_tell_is_found(stock, monkeypatch):
    units = {f"u{k}": stock.unit(f"u{k}")[0] for k in range(7)}
    read = stock.attributes.read

    def limited(params):
        if len(params.NodesToRead) > 3:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return read(params)

    monkeypatch.setattr(stock.attributes, "read", limited)
    with Linked(stock.endpoint, units, polling=True, clock="local") as linked:
        assert linked.next_samples(2, "u6")[-1].readings == {"F0": 6.0}


def test_each_tag_is_written_in_its_own_type(stock):
    nodes = {
        "CA1": stock.add("typed.CA1", 0, Type.Int16),
        "quality": stock.add("typed.quality", "", Type.String),
        "heartbeat": stock.add("typed.heartbeat", False, Type.Boolean),
    }
    write = {key: tag(f"typed.{key}", **({"scale": 0.001} if key == "CA1" else {})) for key in nodes}
    with Linked(stock.endpoint, {"typed": stock.unit("typed", write)[0]}, clock="local") as linked:
        wait_until(lambda: [each.read_value() for each in nodes.values()] == [500, "good", True])
        wait_until(lambda: nodes["heartbeat"].read_value() is False)
    assert not linked.failures


def test_an_element_is_not_written_to_a_server_that_would_lose_the_others(stock, caplog):
    row, quality = stock.add("row", [1.0, 2.0, 3.0]), stock.add("row.quality", 0, Type.Int16)
    unit = stock.unit("row", {"CA1": tag("row", index=1), "quality": tag("row.quality")})[0]
    with Linked(stock.endpoint, {"row": unit | {"inputs": {"F0": tag("row", index=2)}}}) as linked:
        assert linked.next_samples(2, "row")[-1].readings == {"F0": 3.0}
        assert (row.read_value(), quality.read_value()) == ([1.0, 2.0, 3.0], 2)
    assert "cannot address one element" in caplog.text


@pytest.mark.parametrize("index", [1, None])
def test_an_array_that_has_no_value_at_first_is_not_replaced(stock, caplog, index):
    name = f"late{index}"
    row = stock.add(f"{name}.row", [1.0, 2.0, 3.0])
    row.write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)))
    unit = stock.unit(name, {"CA1": tag(f"{name}.row", **({"index": index} if index else {}))})[0]
    assert [each.ok for each in asyncio.run(probe_tags(config_of(stock.endpoint, {name: unit})))] == [
        True,
        False,
    ]
    with Linked(stock.endpoint, {name: unit}) as linked:
        wait_until(lambda: "cannot write CA1" in caplog.text)
        row.write_value([1.0, 2.0, 3.0], Type.Float)
        linked.next_samples(3, name)
    assert row.read_value() == [1.0, 2.0, 3.0]


def test_a_write_that_is_only_passed_on_counts_once_its_tag_shows_it(stock, monkeypatch, caplog):
    quality, beat = stock.add("far.quality", 2, Type.Int16), stock.add("far.beat", 0, Type.Int16)
    tags = {"CA1": tag("far.out"), "quality": tag("far.quality"), "heartbeat": tag("far.beat")}
    unit, _, out = stock.unit("far", tags)
    write, device = stock.attributes.write, {"is_on": True}

    async def pass_on(params, *rest, **more):
        if params.NodesToWrite[0].NodeId != out.nodeid:
            return await write(params, *rest, **more)
        if device["is_on"]:
            asyncio.get_running_loop().call_later(0.1, asyncio.ensure_future, write(params, *rest, **more))
        return [ua.StatusCode(ua.StatusCodes.GoodCompletesAsynchronously)]

    monkeypatch.setattr(stock.attributes, "write", pass_on)
    with Linked(stock.endpoint, {"far": unit}, clock="local") as linked:
        linked.value = 0.3  # which a Float rounds
        wait_until(lambda: quality.read_value() == 0 and beat.read_value() > 1)
        assert out.read_value() == pytest.approx(0.3)
        device["is_on"], linked.value = False, 0.7
        wait_until(lambda: quality.read_value() == 2)
    assert "GoodCompletesAsynchronously, but the tag does not show it" in caplog.text


def test_between_runs_no_value_is_written_and_the_heartbeat_goes_on_only_beside_a_quality_tag(stock):
    tables = {"told": ("CA1", "quality", "heartbeat"), "untold": ("CA1", "heartbeat")}
    nodes = {(name, key): stock.add(f"{name}.{key}", 0.0) for name, keys in tables.items() for key in keys}
    units = {
        name: stock.unit(name, {key: tag(f"{name}.{key}") for key in tables[name]})[0] for name in tables
    }
    linked = Linked(stock.endpoint, units, clock="local")
    linked.cause = Cause.NOT_RUNNING
    with linked:
        wait_until(lambda: nodes["told", "heartbeat"].read_value() > 2)
        assert [node.read_value() for key, node in nodes.items() if key != ("told", "heartbeat")] == [
            0,
            2,
            0,
            0,
        ]
    assert not linked.failures


def test_a_sensor_that_is_off_is_logged_only_once_its_unit_runs(stock, caplog):
    unit, _ = batch_unit(stock, "off", Type.String, "")
    with Linked(stock.endpoint, {"off": unit | {"sensors": {"T1": tag("off.absent", sd=1)}}}) as linked:
        linked.next_samples(1, "off")
        assert "no reading" not in caplog.text
        linked.samplers["off"].note_run()
        wait_until(lambda: "off: T1 has no reading" in caplog.text)


def batch_unit(stock, name, kind, first):
    unit = stock.unit(name)[0] | {"run": {"id": tag(f"{name}.id")}}
    return unit, stock.add(f"{name}.id", first, kind)


@pytest.mark.parametrize("polling", [False, True])
def test_a_batch_id_of_any_type_is_read_without_loss(stock, polling):
    cases = {
        "text": (Type.String, " B 7\0left over", "B 7"),
        "null": (Type.String, None, ""),
        "localized": (Type.LocalizedText, ua.LocalizedText("Lot ä", "de"), "Lot ä"),
        "long": (Type.UInt64, 2**63 + 1, "9223372036854775809"),
        "real": (Type.Double, 12.0, 12.0),
    }
    units, nodes = {}, {}
    for name, (kind, held, _) in cases.items():
        units[name], nodes[name] = batch_unit(stock, f"{name}{polling}", kind, held)
    units["real"]["inputs"]["T0"] = tag(f"real{polling}.id")  # the same node, as a number
    expected = {name: case[2] for name, case in cases.items()}
    rows = asyncio.run(probe_tags(config_of(stock.endpoint, units)))
    assert {row.key.split(".")[1]: row.value for row in rows if row.ok and "run.id" in row.key} == (
        expected | {"real": "12"}
    )
    with Linked(stock.endpoint, units, clock="local", polling=polling) as linked:
        assert {name: linked.next_samples(1, name)[0].readings["run"] for name in units} == expected
        assert linked.samples["real"][-1].readings["T0"] == 12.0
        nodes["long"].write_value(2**63 + 2, Type.UInt64)  # the same, as a float
        linked.sample_that(lambda each: each.readings["run"] == "9223372036854775810", "long")
        nodes["text"].write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadDeviceFailure)))
        linked.sample_that(lambda each: "run" not in each.readings, "text")


@pytest.mark.parametrize("server", ["subscribed", "polled", "without filters"])
def test_an_analysers_equal_result_is_heard_but_not_a_scan(stock, monkeypatch, server):
    name = server.replace(" ", "_")
    sensors = {key: tag(f"{name}.{key}", sd=1, sampled=True, every="4s") for key in ("CA1", "CB1")}
    silent, scanned = (stock.add(f"{name}.{key}", 0.0) for key in sensors)
    service = stock.server.aio_obj.iserver.subscription_service
    create = service.create_monitored_items

    async def refuse_filters(params):
        if any(each.RequestedParameters.Filter for each in params.ItemsToCreate):
            status = ua.StatusCode(ua.StatusCodes.BadMonitoredItemFilterUnsupported)
            return [ua.MonitoredItemCreateResult(status) for _ in params.ItemsToCreate]
        return await create(params)

    if server == "without filters":
        monkeypatch.setattr(service, "create_monitored_items", refuse_filters)
    unit = stock.unit(name)[0] | {"sensors": sensors}
    with Linked(stock.endpoint, {name: unit}, polling=server == "polled") as linked:
        linked.next_samples(1, name)
        for scan in range(20):
            for node in (scanned, silent) if scan % 16 == 0 else (scanned,):
                node.write_value(0.5, Type.Float)
            linked.next_samples(2, name)
    counts = Counter(key for each in linked.samples[name] for key in each.readings)
    counts.update(key for each in linked.samples[name] for _, key, _ in each.backdated)
    assert (counts["CA1"], counts["CB1"]) == (1 if server == "without filters" else 2, 1)


def test_an_analysers_first_result_counts_however_the_server_says_that_it_has_none(stock, caplog):
    ways = {"CA1": "UncertainInitialValue", "CB1": "BadWaitingForInitialData", "CC1": "BadNoCommunication"}
    unit = stock.unit("first")[0]
    unit["sensors"] = {key: tag(f"first.{key}", sd=0.1, sampled=True) for key in ways}
    nodes = [stock.add(f"first.{key}", 0.0) for key in ways]
    for node, way in zip(nodes, ways.values(), strict=True):
        node.write_value(
            ua.DataValue(ua.Variant(0.0, Type.Float), ua.StatusCode(getattr(ua.StatusCodes, way)))
        )
    with Linked(stock.endpoint, {"first": unit}, clock="local") as linked:
        linked.next_samples(5, "first")  # a quiet plant's first sample takes two seconds
        for node in reversed(nodes):
            node.write_value(0.5, Type.Float)
        wait_until(lambda: any("CA1" in each.readings for each in linked.samples["first"]))
    assert {key for each in linked.samples["first"] for key in each.readings} == {"F0", "CA1", "CB1"}
    assert "CC1 has no reading" in caplog.text and "CA1 has no reading" not in caplog.text


def test_the_probe_names_what_is_wrong_with_each_tag_and_writes_nothing(stock):
    stock.add("p.celsius", 27.0)
    stock.add("p.text", "I/O Timeout", Type.String)
    stock.add("p.locked", 0.0, writable=False)
    out = stock.add("p.out", 3.0)
    sensors = {
        "T1": tag("p.celsius", sd=1, offset=273.15, range=[280, 400]),
        "Tj1": tag("p.celsius", sd=1, range=[280, 400]),
        "CA1": tag("p.text", sd=1),
        "CB1": tag("p.absent", sd=1),
        "CC1": {"node": "nsu=urn:other;s=x", "sd": 1},
    }
    unit = tank("p", inputs={}, sensors=sensors, write={"CA1": tag("p.out"), "CB1": tag("p.locked")})
    rows = asyncio.run(probe_tags(config_of(stock.endpoint, {"p": unit})))
    assert [(row.key, row.value, row.detail) for row in rows if row.ok] == [
        ("units.p.sensors.T1", 27.0, "Float"),
        ("units.p.write.CA1", 3.0, "Float"),
    ]
    words = ["outside `range`", "I/O Timeout", "BadNodeIdUnknown", "no namespace 'urn:other'", "not writable"]
    assert all(word in row.detail for word, row in zip(words, (r for r in rows if not r.ok), strict=True))
    assert out.read_value() == 3.0


def test_browse_prints_ids_that_can_be_pasted_whatever_they_hold(stock):
    awkward = 'odd."DB 1";T\\°C\n\x1b[2J'
    stock.add(awkward, 1.5)
    result = CliRunner().invoke(app, ["browse", stock.endpoint, "--match", "ODD."])
    (line,) = result.stdout.splitlines()
    assert "\x1b" not in line
    node = tomllib.loads(f"node = {line}")["node"]
    assert node == f"nsu={SIM};s={awkward}"
    assert "Float" in line
    assert "1.5" in line


@pytest.mark.parametrize(
    ("endpoint", "cause"),
    [
        ("opc.tcp://127.0.0.1:{port}", "refused"),
        ("127.0.0.1", "must look like"),
        ("none.toml", "No such file"),
    ],
)
def test_browse_says_why_it_cannot(endpoint, cause):
    error = CliRunner().invoke(app, ["browse", endpoint.format(port=free_port())]).exception
    assert isinstance(error, StirsenseError)
    assert cause in str(error)
