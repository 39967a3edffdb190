"""The link against asyncua's server as it comes, which has habits that the simulated plant has mended."""

import asyncio
import time
import tomllib

import pytest
from asyncua import sync, ua
from asyncua.common.utils import ServiceError
from typer.testing import CliRunner

from stirsense.cli import app
from stirsense.errors import StirsenseError
from stirsense.opcua.plant.probe import probe_tags
from tests.live.rigs import SIM, Linked, config_of, tag, tank
from tests.support.plant import free_port
from tests.support.service import wait_until

Type = ua.VariantType


class Stock:
    def __init__(self, server):
        self.server = server
        self.endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
        server.set_endpoint(self.endpoint)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.index = server.register_namespace(SIM)
        self.attributes = server.aio_obj.iserver.attribute_service

    def add(self, name, value, kind=Type.Float, writable=True):
        node = self.server.nodes.objects.add_variable(ua.NodeId(name, self.index), name, value, kind)
        node.set_writable(writable)
        return node

    def unit(self, name, write=None):
        """One that reads `NAME.in` and writes `NAME.out`."""
        unit = tank(
            name, inputs={"F0": tag(f"{name}.in")}, sensors={}, write=write or {"CA1": tag(f"{name}.out")}
        )
        return unit, self.add(f"{name}.in", 6.0), self.add(f"{name}.out", 0.0)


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
def test_a_tag_that_is_replaced_without_a_word_is_read_anew(stock):
    unit, source, _ = stock.unit("swap")
    with Linked(stock.endpoint, {"swap": unit}, clock="local") as linked:
        linked.next_samples(1, "swap")
        source.delete()
        stock.add("swap.in", 7.0)
        assert linked.sample_that(lambda each: each.readings == {"F0": 7.0}, "swap")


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
