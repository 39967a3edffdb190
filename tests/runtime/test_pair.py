"""Two real services on one plant, with HTTPS and a token. `benchmarks/soak/pair.py` has the other faults."""

import asyncio
import signal
import time
from itertools import pairwise

import pytest
import tomlkit
from asyncua import ua
from asyncua.sync import Client

from stirsense.config.http import HttpConfig
from stirsense.config.standby import StandbyConfig
from stirsense.messages import Message
from stirsense.runtime.partner import Partner
from tests.runtime.test_chores import unit_table
from tests.support.lims import QUERY, change_sqlite
from tests.support.pair import TOKEN, Pair
from tests.support.plant import PlantSim
from tests.support.rigs import SIM, Linked, plant_values, tank
from tests.support.service import wait_until

TAKEOVER_AFTER = 4.0
BEAT, QUALITY = "train1.estimate_heartbeat", "train1.estimate_quality"


@pytest.fixture(scope="module")
def plant():
    with PlantSim("--units", "1,1", "--period", "0.2s", "--steady", "--plc") as plant:
        yield plant


@pytest.fixture(scope="module")
def pair(plant, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    change_sqlite(folder / "lims.db", "delete from results")
    (folder / "url").write_text(f"sqlite:///{folder / 'lims.db'}")
    lims = {"db": {"url_file": "url", "query": QUERY, "every": "0.5s"}}
    unit = unit_table("train1") | {"sample_period": "0.2s"}
    with Pair(folder, plant, {"train1": unit}, TAKEOVER_AFTER, lims=lims) as pair:
        yield pair


def enter(member, value):
    moment = member.service.estimate()["time"]
    assert member.http.post("/lab", json={"time": moment, "values": {"lab": value}}).is_success
    return moment


def events(member, kind):
    return [each["text"] for each in member.http.get("/events", params={"kind": kind}).json()]


def test_the_partner_needs_the_token_and_a_trusted_certificate(pair, monkeypatch):
    _, standby = pair.settled()
    monkeypatch.setenv("RIGHT", TOKEN)
    monkeypatch.setenv("WRONG", TOKEN[::-1])

    async def ask(variable, certificate):
        table = StandbyConfig(partner=str(standby.http.base_url), partner_certificate=certificate)
        partner = Partner(table, HttpConfig(token_env=variable))
        try:
            await partner.ask(Message(id="a stranger", role="standby", hands_over=True))
        finally:
            await partner.close()

    certificate = standby.path.with_name("https.der")
    for variable, trusted, words in [
        ("WRONG", certificate, "the token is wrong"),
        (None, certificate, "same token"),
        ("RIGHT", None, "partner_certificate"),
    ]:
        with pytest.raises(ConnectionError, match=words):
            asyncio.run(ask(variable, trusted))
    assert standby.http.post("/standby", json={"role": "king"}).status_code == 422
    assert standby.health()["role"] == "standby"


def test_a_result_that_both_fetch_counts_once_and_so_does_its_correction(pair):
    active, standby = pair.settled()
    moment, path = standby.service.estimate()["time"], standby.path.with_name("lims.db")
    change_sqlite(path, "insert into results values (?, 'lab', 0.9, null)", (moment,))
    wait_until(lambda: all(each.results("train1") == {moment: 0.9} for each in pair.members))
    change_sqlite(path, "update results set result = 0.91")
    wait_until(lambda: all(each.results("train1") == {moment: 0.91} for each in pair.members))
    text = standby.path.read_text()
    tables = tomlkit.parse(text)
    del tables["standby"], tables["units"]["train1"]["write"]["heartbeat"]
    standby.path.write_text(tomlkit.dumps(tables))
    assert "needs `heartbeat`" in standby.http.post("/reload").text
    standby.path.write_text(text)
    assert "reloaded" in standby.http.post("/reload").text
    assert pair.settled()[0] is active
    assert [len(events(each, "lab")) for each in pair.members] == [3, 3]


def test_after_a_kill_the_standby_writes_and_the_other_learns_what_it_missed(pair):
    active, standby = pair.settled()
    assert [each.service.metric("active") for each in (active, standby)] == [1, 0]
    withdrawn = enter(active, 0.9)
    active.kill()
    killed_at = time.time()
    wait_until(lambda: pair.written.since(BEAT, killed_at + TAKEOVER_AFTER / 2))
    health = standby.health()
    assert health["role"] == "active" and "is lost" in health["partner_problem"]
    assert standby.service.metric("partner_ready") == 0 and "now active" in events(standby, "role")[-1]
    assert standby.http.delete("/lab", params={"time": withdrawn}).is_success
    entered = enter(standby, 0.92)
    assert standby.http.put("/units/train1/sensors/CB1", json={"in_service": False}).is_success
    assert standby.http.post("/units/train1/reset", json={"keep_parameters": True}).is_success
    active.start()
    assert pair.settled()[0] is standby
    wait_until(lambda: active.results("train1") == standby.results("train1") and events(active, "reset"))
    assert entered in active.results("train1") and withdrawn not in active.results("train1")
    assert not active.http.get("/units/train1").json()["sensors"]["CB1"]["in_service"]
    assert [len(events(each, "reset")) for each in pair.members] == [1, 1]


def test_a_planned_stop_hands_over_at_once_and_the_last_one_leaves_the_quality_bad(pair, plant):
    active, standby = pair.settled()
    wait_until(lambda: standby.service.estimate().get("quality") in ("good", "uncertain"))
    wait_until(lambda: pair.written.of[QUALITY][-1][1] != 2)
    began = time.time()
    active.service.process.send_signal(signal.SIGTERM)
    assert active.service.process.wait(30) == 0
    assert standby.health()["role"] == "active" and "partner is stopping" in standby.service.log
    stopped_at = time.time()
    wait_until(lambda: len(pair.written.since(BEAT, stopped_at)) > 3)
    assert 2 not in [code for _, code in pair.written.since(QUALITY, began)]
    assert sum(b - a != 1 for (_, a), (_, b) in pairwise(pair.written.since(BEAT, began))) <= 1
    standby.service.process.send_signal(signal.SIGTERM)
    assert standby.service.process.wait(30) == 0
    assert plant_values(plant, QUALITY) == [2]
    for each in pair.members:
        assert "Traceback" not in each.service.log, each.service.log


def test_without_a_standby_table_both_of_two_writers_report_the_other(plant):
    units = {"train2": tank("train2", "0.2s")}
    with Linked(plant.endpoint, units) as first:
        with Client(plant.endpoint, timeout=30, watchdog_intervall=60) as plc:
            node = plc.get_node(ua.NodeId("train2.estimate_heartbeat", plc.get_namespace_index(SIM)))
            for _ in range(15):  # a handshake
                wait_until(node.read_value)
                node.write_value(ua.DataValue(ua.Variant(0, ua.VariantType.Int16), StatusCode=None))
                assert first.link.writer.heartbeats.problem is None
        with Linked(plant.endpoint, units) as second:
            wait_until(lambda: all(each.link.writer.heartbeats.problem for each in (first, second)))
    assert "second writer" in first.link.writer.heartbeats.problem
