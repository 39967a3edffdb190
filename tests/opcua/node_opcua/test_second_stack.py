"""The service against node-opcua, a stack that shares no code with ours."""

import asyncio
import json
import shutil
import signal
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from plant_sim import Train
from stirsense.config.plant import PlantConfig
from stirsense.examples import example_text
from stirsense.opcua.certificates import make_identity
from stirsense.opcua.plant.history import Series, read_history
from stirsense.opcua.plant.session import visit
from stirsense.opcua.plant.values import number_in
from tests.support.pair import Relay
from tests.support.plant import free_port
from tests.support.rigs import Linked, running_in_thread, tag, tank
from tests.support.service import Running, read_tags, wait_until

HERE = Path(__file__).parent
PERIOD = 0.2

pytestmark = [
    pytest.mark.skipif(
        not (shutil.which("node") and (HERE / "node_modules/node-opcua").is_dir()),
        reason="needs node-opcua: run .ci/install.d/plant.sh",
    ),
    pytest.mark.xdist_group("node_opcua"),
]


class NodePlant:
    """A simulated train behind node-opcua's server, with Float tags and low operation limits."""

    def __init__(self, folder):
        self.folder = folder
        self.endpoint = f"opc.tcp://127.0.0.1:{(port := free_port())}"
        self.truth = {}
        self._train = Train(period=PERIOD, feed_changes=False)
        names = [*self._train.feeds, *self._train.states, "CA1_estimate", "CB1_estimate", "CC1_estimate"]
        types = dict.fromkeys(names, "Float") | {"estimate_quality": "Int16", "estimate_heartbeat": "UInt16"}
        types |= {"lively": "Float", "quiet": "Float"}
        tags = json.dumps({f"train1.{name}": kind for name, kind in types.items()})
        command = ["node", HERE / "server.js", str(port), folder, tags]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.certificate = next(line[6:].strip() for line in self.process.stdout if line.startswith("ready "))
        self.long_ago = int(time.time()) - 5000
        for k in range(2600):
            values = {"train1.lively": k} | ({"train1.quiet": k} if k in (3, 7, 2599) else {})
            print(json.dumps({"time": self.long_ago + k, "values": values}), file=self.process.stdin)
        self._stopping = threading.Event()
        self._scanner = threading.Thread(target=self._scan, daemon=True)
        self._scanner.start()

    def _scan(self):
        tick = int(time.time() / PERIOD)
        while not self._stopping.wait(tick * PERIOD - time.time()):
            values = {f"train1.{name}": value for name, value in self._train.scan().items()}
            self.truth[tick] = self._train.truth
            print(
                json.dumps({"time": round(tick * PERIOD, 3), "values": values}),
                file=self.process.stdin,
                flush=True,
            )
            tick += 1

    def true(self, name, moment):
        return wait_until(lambda: self.truth.get(round(moment / PERIOD)))[name]

    def written(self, *names):
        tags = read_tags(self.endpoint, "urn:plant-sim", *(f"train1.{name}" for name in names))
        return [each.Value.Value for each in tags]

    def stop(self):
        self._stopping.set()
        self.process.send_signal(signal.SIGCONT)
        self._scanner.join()
        with self.process:
            self.process.kill()


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    plant = NodePlant(tmp_path_factory.mktemp("node"))
    yield plant
    plant.stop()


@contextmanager
def serving(plant, folder, plant_keys="", hosted_keys="", env=None):
    http, hosted = free_port(), free_port()
    text = example_text("train")
    head = f"""
        [plant]
        endpoint = "{plant.endpoint}"
        {plant_keys}
        [http]
        port = {http}
        [opcua_server]
        port = {hosted}
        {hosted_keys}
    """
    (folder / "plant.toml").write_text(head + text[text.index("[units.") :].replace('"0.6s"', f'"{PERIOD}s"'))
    with Running(http, "serve", folder / "plant.toml", env=env) as service:
        service.hosted = f"opc.tcp://127.0.0.1:{hosted}"
        yield service.wait_for("/readyz")


def assert_tracks(plant, estimate):
    moment = datetime.fromisoformat(estimate["time"]).timestamp()
    for name in ("CA1", "CB1", "CC1", "T1"):
        state = estimate["states"][name]
        assert state["value"] == pytest.approx(plant.true(name, moment), abs=5 * state["sd"])
    # The thermometer has 0.05 K. Some hypotheses allow it a bias of three times that.
    assert estimate["states"]["T1"]["sd"] < 0.2


def test_the_main_job_and_a_freeze(plant, tmp_path):
    with serving(plant, tmp_path) as service:
        assert_tracks(
            plant, good := service.estimate_that(lambda each: each["quality"] == "good", seconds=200)
        )
        wait_until(lambda: plant.written("estimate_quality") == [0])
        value, beat = plant.written("CA1_estimate", "estimate_heartbeat")
        assert value == pytest.approx(good["states"]["CA1"]["value"], abs=0.1)

        plant.process.send_signal(signal.SIGSTOP)
        held = service.estimate_that(lambda each: each["quality"] != "good")
        (tag,) = read_tags(service.hosted, "urn:stirsense", "train1.CA1")
        assert "NoCommunication" in tag.StatusCode.name
        time.sleep(7)  # past the client's time-out, so that it has given the session up
        plant.process.send_signal(signal.SIGCONT)
        assert_tracks(plant, service.estimate_that(lambda each: each["sequence"] > held["sequence"] + 25))
        wait_until(lambda: plant.written("estimate_heartbeat")[0] > beat + 20)


def test_history_comes_whole_in_pages_and_with_the_value_before_it(plant):
    names, start = ("lively", "quiet", "CA1_estimate"), plant.long_ago + 20.5
    lively, quiet, without = wanted = [Series(tag(f"train1.{each}")["node"], number_in) for each in names]

    async def read():
        async with visit(PlantConfig(endpoint=plant.endpoint, timeout="60s")) as session:
            await read_history(session, wanted, start, start + 2500)
        return quiet.records and lively.last > start + 2499

    wait_until(lambda: asyncio.run(read()))  # the server may still be taking them in
    assert lively.records == [(plant.long_ago + k, k) for k in range(20, 2521)]
    assert (quiet.records, quiet.problem) == ([(plant.long_ago + 7, 7)], None)
    assert without.problem


def test_an_outage_is_filled(plant):
    relay, unit = Relay(urlsplit(plant.endpoint).port), tank("train1", f"{PERIOD}s", write={})
    linked = Linked(f"opc.tcp://127.0.0.1:{relay.port}", {"train1": unit}, backfill="1min", timeout="3s")
    with running_in_thread(relay.run()), linked:
        linked.next_samples(3)
        relay.is_cut = True
        wait_until(lambda: linked.link.problem and linked.link._session is None)
        relay.is_cut = False
        wait_until(lambda: len(linked.past) > 10)
        linked.next_samples(3)
    samples = linked.samples["train1"]
    assert all(round((b.time - a.time) / PERIOD) == 1 + b.missed for a, b in pairwise(samples))
    assert all(len(each.readings) == 7 and not each.after_outage for each in samples)
    assert len({each.readings["T1"] for each in linked.past}) > 0.9 * len(linked.past)


def test_encrypted_sessions_to_the_plant_and_from_a_dcs(plant, tmp_path):
    made = {
        name: make_identity(f"urn:{name}", ["localhost", "127.0.0.1"], 90)
        for name in ("client", "hosted", "dcs")
    }
    for name, identity in made.items():
        identity.save(tmp_path / f"{name}.der", tmp_path / f"{name}.key.pem")
    (plant.folder / "pki/trusted/certs/client.pem").write_text(ssl.DER_cert_to_PEM_cert(made["client"].der))
    plant_keys = f"""
        certificate = "client.der"
        private_key = "client.key.pem"
        server_certificate = '{plant.certificate}'
        strict_security = true
        user = "ann"
        password_env = "PLANT_PASSWORD"
    """
    hosted_keys = """
        certificate = "hosted.der"
        private_key = "hosted.key.pem"
        trusted_certificates = "dcs.der"
        strict_security = true
    """
    with serving(plant, tmp_path, plant_keys, hosted_keys, {"PLANT_PASSWORD": "right"}) as service:
        assert_tracks(plant, estimate := service.estimate_that(lambda each: each["sequence"] > 10))
        command = ["node", HERE / "client.js", service.hosted, tmp_path, "train1"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    seen = json.loads(done.stdout.rpartition("seen ")[2])
    assert (seen["nodeId"], seen["units"], seen["low"], seen["write"]) == (
        "train1.CA1",
        "mol/L",
        0,
        "BadNotWritable",
    )
    subscribed = [seen[key] for key in ("interval", "queues", "whileSampling", "overflowed")]
    assert subscribed == [50, [1, 2], 0, [True, False]]
    assert seen["value"] == pytest.approx(
        plant.true("CA1", seen["time"]), abs=5 * estimate["states"]["CA1"]["sd"]
    )
    assert all(
        abs(after - before) > 0.02
        for before, after in zip(seen["changes"], seen["changes"][1:], strict=False)
    )
