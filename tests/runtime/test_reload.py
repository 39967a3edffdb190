"""Reloads of a service in this process, with its store in memory. test_chores.py has them from outside."""

import asyncio
import gc
import ssl
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from copy import deepcopy
from datetime import datetime
from itertools import pairwise
from math import inf

import httpx
import pytest
import tomlkit

from stirsense import Estimator
from stirsense.config import load_config, parse_config
from stirsense.opcua.certificates import make_identity
from stirsense.runtime.changes import compare
from stirsense.runtime.service import Service
from stirsense.store.store import Store
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import plant_values, running_in_thread, tag, tank
from tests.support.service import FIRST_START, read_tags, wait_until

PERIOD = 0.1
TOKEN = "the first token, long enough"


def unit(name):
    tables = tank(name, observers=["ekf"])
    tables["sensors"]["lab"] = {"measures": "CA1", "sd": 0.05, "sampled": True}
    return tables


class Site:
    def __init__(self, folder, plant):
        self.folder, self.plant, self.path = folder, plant, folder / "plant.toml"
        secrets = {"token_file": "token", "certificate": "a.der", "private_key": "a.key"}
        self.first = {
            "plant": {"endpoint": plant.endpoint},
            "http": {"port": free_port(), **secrets},
            "opcua_server": {"port": free_port()},
            "units": {name: unit(name) for name in ("train1", "train2")},
        }
        self.tables = deepcopy(self.first)
        self.path.write_text(tomlkit.dumps(self.tables))
        self.renew_secrets(TOKEN)
        self.http = self.client(TOKEN)
        self.service = Service(load_config(self.path), lambda: load_config(self.path))

    def renew_secrets(self, token):
        for name in ("a.der", "a.key"):
            (self.folder / name).unlink(missing_ok=True)
        self.identity = make_identity("urn:a", ["127.0.0.1"], 400)
        self.identity.save(self.folder / "a.der", self.folder / "a.key")
        (self.folder / "token").write_text(token)

    def client(self, token):
        return httpx.Client(
            base_url=f"https://127.0.0.1:{self.first['http']['port']}",
            verify=ssl.create_default_context(cadata=self.identity.der),
            headers={"Authorization": f"Bearer {token}"},
            timeout=FIRST_START,
            trust_env=False,
        )

    def reload(self, **body):
        self.path.write_text(tomlkit.dumps(self.tables))
        return self.http.post("/reload", json=body)

    def get(self, path, **query):
        return self.http.get(path, params=query).json()

    def next_estimate(self, name):
        before = self.get("/estimate", unit=name).get("sequence", 0)
        return wait_until(
            lambda: (now := self.get("/estimate", unit=name)).get("sequence", 0) > before and now
        )

    def gaps(self, name, since):
        self.next_estimate(name)
        rows = self.get("/history", unit=name, start=since["time"], limit=5000)
        times = [datetime.fromisoformat(each["time"]).timestamp() for each in rows]
        return [b - a for a, b in pairwise(times) if abs(b - a - PERIOD) > 0.002]

    def hosted(self, name):
        address = f"opc.tcp://127.0.0.1:{self.first['opcua_server']['port']}"
        return read_tags(address, "urn:stirsense", name)[0].StatusCode.name


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with PlantSim("--units", "1,1,1", "--period", PERIOD, "--steady") as plant:
        site = Site(tmp_path_factory.mktemp("site"), plant)
        with running_in_thread(site.service.run()):
            wait_until(lambda: site.service.units, FIRST_START)
            site.first_estimator = weakref.ref(site.service.units["train1"]._estimator)
            yield site
            site.http.close()
    gc.unfreeze()


@pytest.fixture
def site(running):
    """Whatever a test does, train2 keeps its objects and misses no sample."""
    since, live = running.next_estimate("train2"), running.service.units["train2"].live
    yield running
    running.tables = deepcopy(running.first)
    assert running.reload().is_success
    assert running.get("/healthz")["config_problem"] is None
    assert running.service.units["train2"].live is live
    assert running.gaps("train2", since) == []


def nudge(site, offset):
    site.tables["units"]["train1"]["sensors"]["T1"]["offset"] = offset


def test_the_old_unit_goes_on_while_the_new_is_built_and_the_swap_loses_nothing(site, monkeypatch):
    built, swapped, is_swapping = (threading.Event() for _ in range(3))
    build, attach = Estimator.from_config, Store.attach
    monkeypatch.setattr(Estimator, "from_config", lambda *given: built.wait(60) and build(*given))
    monkeypatch.setattr(
        Store, "attach", lambda *given: (is_swapping.set(), swapped.wait(60), attach(*given))[2]
    )
    nudge(site, 0.02)
    since = site.next_estimate("train1")
    result = {"unit": "train1", "time": since["time"], "values": {"lab": since["states"]["CA1"]["value"]}}
    with ThreadPoolExecutor() as pool:
        reload = pool.submit(site.reload, by="Kim")
        last = [site.next_estimate("train1") for _ in range(3)][-1]
        built.set()
        assert is_swapping.wait(60)
        entry = pool.submit(site.http.post, "/lab", json=result)
        action = pool.submit(site.http.put, "/units/train1/sensors/Tj1", json={"in_service": False})
        time.sleep(1.3)  # longer than samples may wait in an overloaded unit
        assert "states" in site.get("/estimate", unit="train1")
        assert not entry.done() and not action.done()
        swapped.set()
    assert "train1 changed" in reload.result().json()["text"]
    assert entry.result().is_success and action.result().is_success, entry.result().text
    after = site.next_estimate("train1")
    assert after["sequence"] > last["sequence"] + 13 and after["health"]["Tj1"] == "out_of_service"
    assert site.gaps("train1", since) == []
    assert [each["values"] for each in site.get("/lab", unit="train1")] == [result["values"]]
    assert site.get("/units/train1")["sensors"]["T1"]["offset"] == 0.02
    assert site.get("/events", unit="train1", kind="reload")[-1]["by"] == "Kim"
    site.http.put("/units/train1/sensors/Tj1", json={"in_service": True})


def test_a_sensor_that_is_removed_fails_no_request_under_way_and_its_result_can_be_withdrawn(
    site, monkeypatch
):
    since = site.next_estimate("train1")
    result = {"unit": "train1", "time": since["time"], "values": {"lab": since["states"]["CA1"]["value"]}}
    assert site.http.post("/lab", json=result).is_success
    del site.tables["units"]["train1"]["sensors"]["lab"]
    attach, asked = Store.attach, []
    with ThreadPoolExecutor() as pool:

        def ask_in_the_swap(*given):
            asked.append(pool.submit(site.http.get, "/validation?unit=train1&results=5"))
            time.sleep(0.3)
            return attach(*given)

        with monkeypatch.context() as patch:
            patch.setattr(Store, "attach", ask_in_the_swap)
            assert site.reload().is_success
    assert asked[0].result().is_success
    query = {"unit": "train1", "time": since["time"], "sensor": "lab"}
    assert site.http.delete("/lab", params=query).json()["status"] == "withdrawn"
    assert since["time"] not in [each["time"] for each in site.get("/lab", unit="train1")]


def test_a_new_unit_starts_and_a_removed_one_leaves_its_tag_bad(site):
    def qualities():
        return plant_values(site.plant, "train1.estimate_quality", "train3.estimate_quality")

    wait_until(lambda: qualities()[0] < 2)
    site.tables["units"] = {"train3": unit("train3"), "train2": unit("train2")}
    assert "train3 added; train1 removed" in site.reload().json()["text"]
    assert [each["unit"] for each in site.get("/units")] == ["train3", "train2"]
    wait_until(lambda: qualities()[0] == 2 > qualities()[1], what=qualities)
    assert site.hosted("train1.CA1") == "BadNodeIdUnknown" and not site.hosted("train3.CA1").startswith("Bad")
    assert 'unit="train1"' not in site.http.get("/metrics").text


def test_a_request_that_holds_on_to_a_removed_unit_can_read_but_not_write(site):
    slot = site.service.units["train1"]
    del site.tables["units"]["train1"]
    assert site.reload().is_success

    def call(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, slot._loop).result(30)

    assert "has been removed" in call(slot.events(-inf, inf, ["reload"], 1))[0].text
    with pytest.raises(OSError, match="send this again"):
        call(slot.reset(False, None, None))


def test_a_quality_tag_that_an_edit_gives_up_is_left_bad(site):
    wait_until(lambda: plant_values(site.plant, "train1.estimate_quality") < [2])
    site.tables["units"]["train1"]["write"]["quality"] = tag("train3.estimate_quality")
    assert site.reload().is_success
    wait_until(lambda: plant_values(site.plant, "train3.estimate_quality") < [2])
    assert plant_values(site.plant, "train1.estimate_quality") == [2]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda tables: tables["units"]["train2"]["sensors"]["lab"].update(measures="CZ"), "CZ"),
        (lambda tables: tables["units"]["train2"]["inputs"].update(F0={"column": "F"}), "needs a `node`"),
        (lambda tables: tables["http"].update(token_file="absent"), "http.token_file"),
        (lambda tables: tables["plant"].update(endpoint="opc.tcp://127.0.0.1:1"), "needs a restart"),
    ],
)
def test_a_bad_file_changes_nothing_not_even_its_sound_parts(site, spoil, words, caplog):
    live = site.service.units["train1"].live
    nudge(site, 0.5)
    site.tables["plant"]["bad_after"] = "7s"
    spoil(site.tables)
    answer = site.reload(note="a try")
    assert answer.status_code == 422 and words in (reason := answer.json()["reason"])
    assert site.get("/healthz")["config_problem"] == reason and reason in caplog.text
    assert site.get("/events", unit="train2", kind="reload")[-1]["text"] == f"{reason}: a try"
    assert site.service.units["train1"].live is live and live.bad_after == 30


def test_a_renewed_token_and_certificate_are_used_at_once(site):
    with closing(site.http) as old:
        site.renew_secrets("a second token, long enough")
        assert site.reload().is_success
        assert old.post("/reload").status_code == 401  # on the connection that is still open
        site.http = site.client("a second token, long enough")
    (line,) = (each for each in site.http.get("/metrics").text.splitlines() if 'role="http"' in each)
    assert float(line.split()[1]) == site.identity.expires


def test_a_new_port_waits_for_a_restart_and_the_rest_is_applied(site):
    nudge(site, 0.03)
    site.tables["http"]["port"] = free_port()
    site.tables["plant"]["bad_after"] = "7s"
    notice = "a restart is needed: [http] stays as it was, because its `port` changed"
    assert notice in site.reload().json()["text"]
    assert site.get("/units/train1")["sensors"]["T1"]["offset"] == 0.03
    assert site.service.units["train2"].bad_after == 7
    assert site.reload().is_success and site.get("/healthz")["config_problem"] == notice


def test_replaced_units_leave_the_memory(site):
    estimators = [site.first_estimator]  # which the collector leaves alone, so it must be in no cycle
    for step in range(1, 5):
        nudge(site, step / 1000)
        assert site.reload().is_success
        site.next_estimate("train1")
        estimators.append(weakref.ref(site.service.units["train1"]._estimator))
    wait_until(lambda: not any(each() for each in estimators[:-2]))


@pytest.mark.parametrize(
    ("edit", "waiting", "applied"),
    [
        ({"store": {"path": "a.db", "max_age": "1d"}}, [], ["store"]),
        ({"store": {"path": "b.db", "max_age": "1d"}}, ["store"], []),
        ({"store": None, "opcua_server": {}}, ["opcua_server", "store"], []),
        ({"http": {"certificate": "a", "private_key": "b"}}, ["http"], []),
        ({"http": {"host": "127.0.0.2", "allow_writes_without_token": True}}, ["http"], []),
        ({"plant": {"endpoint": "opc.tcp://127.0.0.1:1", "polling": True}}, ["plant"], []),
        (
            {"plant": {"endpoint": "opc.tcp://127.0.0.1:1", "timeout": "9s"}, "http": {"port": 8000}},
            [],
            ["plant"],
        ),
    ],
)
def test_each_change_of_a_table_is_applied_or_said_to_need_a_restart(edit, waiting, applied):
    tables = {
        "plant": {"endpoint": "opc.tcp://127.0.0.1:1"},
        "store": {"path": "a.db"},
        "units": {"r": unit("r")},
    }
    old, new = (
        parse_config(tomlkit.dumps({key: value for key, value in each.items() if value is not None}))
        for each in (tables, tables | edit)
    )
    changes = compare(old, new)
    assert (list(changes.waiting), changes.tables, changes.edited) == (waiting, applied, [])
    for table in edit:
        assert getattr(changes.config, table) == getattr(old if table in waiting else new, table)
        assert (f"[{table}]" in changes.describe()) == (table in waiting + applied)
