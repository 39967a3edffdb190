"""The whole service, as a user runs it: simulator, `stirsense serve`, and a client on each output."""

import asyncio
import signal
import time
from datetime import datetime
from itertools import pairwise

import pytest
import tomlkit

from stirsense.config import load_config
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import iso_time
from stirsense.examples import example_text
from stirsense.runtime.service import Service
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import plant_values, tank
from tests.support.service import Running, read_tags, wait_until


class Site:
    """The shipped `train` example, moved to free ports."""

    def __init__(self, folder, plant, **changes):
        self.plant, self.path = plant, folder / "plant.toml"
        self.http_port, self.opcua_port = free_port(), free_port()
        self.tables = tomlkit.parse(example_text("train")).unwrap() | changes
        self.tables["plant"] |= {"endpoint": plant.endpoint, "bad_after": "4s"}
        self.tables |= {"http": {"port": self.http_port}, "opcua_server": {"port": self.opcua_port}}
        self.path.write_text(tomlkit.dumps(self.tables))

    def serve(self):
        return Running(self.http_port, "serve", self.path)

    def hosted(self, name):
        return read_tags(f"opc.tcp://127.0.0.1:{self.opcua_port}", "urn:stirsense", name)[0]


def seconds(estimate):
    return datetime.fromisoformat(estimate["time"]).timestamp()


def is_good(estimate):
    return estimate["quality"] == "good"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with PlantSim("--units", "3", "--speed", "20") as plant:
        site = Site(tmp_path_factory.mktemp("site"), plant)
        with site.serve() as site.service:
            site.service.wait_for("/readyz")
            yield site


@pytest.fixture
def service(site):
    site.service.estimate_that(is_good, seconds=60)
    yield site.service
    site.plant.send("clear")


def test_every_output_follows_the_true_upstream_concentration(site, service):
    def errors():
        before, written, hosted = (
            plant_values(site.plant, "truth.train1.CA1")[0],
            plant_values(site.plant, "train1.CA1_estimate")[0],
            site.hosted("train1.CA1").Value.Value,
        )
        return [
            abs(each - before) for each in (service.estimate()["states"]["CA1"]["value"], written, hosted)
        ]

    site.plant.send("set train1.F0 4")
    wait_until(lambda: plant_values(site.plant, "truth.train1.CA1")[0] < 0.65, seconds=60)
    wait_until(lambda: max(errors()) < 0.03, what=errors)
    site.plant.send("set train1.F0 20")
    wait_until(lambda: plant_values(site.plant, "truth.train1.CA1")[0] > 0.8, seconds=60)
    wait_until(lambda: max(errors()) < 0.03, what=errors)
    site.plant.send("set train1.F0 6")
    estimate = service.estimate()
    assert service.metric("latency_seconds_count") >= estimate["sequence"]
    assert service.metric("selected_observer", unit="train1") == 1
    assert service.metric("write_failures_total") == 0


@pytest.mark.parametrize("fault", ["down", "freeze"])
def test_a_lost_link_shows_on_every_output_and_mends_itself(site, service, fault):
    site.plant.send(fault)
    lost_at = time.monotonic()
    held = service.estimate_that(lambda each: "held" in (each["reason"] or ""))
    assert time.monotonic() - lost_at < 3
    assert held["quality"] == "uncertain"
    assert site.hosted("train1.CA1").StatusCode.name in (
        "UncertainNoCommunicationLastUsableValue",
        "BadNoCommunication",  # on a slow machine
    )
    bad = service.estimate_that(lambda each: each["quality"] == "bad")
    held = service.estimate()
    assert (bad["time"], bad["states"]) == (held["time"], held["states"])
    assert site.plant.endpoint in bad["reason"]
    assert site.hosted("train1.CA1").StatusCode.name == "BadNoCommunication"
    assert service.metric("link_up") == 0
    assert service.metric("quality", quality="bad") == 1
    assert [service.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    early = {"time": iso_time(seconds(held) + 60), "values": {"lab": 0.5}}
    assert "when samples are back" in service.http.post("/lab", json=early).text
    site.plant.send("clear")
    service.estimate_that(lambda each: each["sequence"] > held["sequence"], seconds=10)
    after = service.http.get("/history", params={"start": held["time"], "limit": 5000}).json()
    after = next(each for each in after if each["sequence"] == held["sequence"] + 1)
    assert after["quality"] == "uncertain"  # the estimator was told of the outage


@pytest.mark.parametrize(
    ("fault", "key", "condition"),
    [
        ("bad", "T2", "missing"),
        ("stuck", "Tj3", "frozen"),
        ("huge", "T3", "out_of_range"),
        ("bad", "T0", "missing"),
    ],
)
def test_a_faulty_instrument_is_named_in_the_estimate_the_log_and_the_metrics(
    site, service, fault, key, condition
):
    site.plant.send(f"{fault} train1.{key}")
    estimate = service.estimate_that(lambda each: each["health"][key] == condition)
    assert estimate["quality"] == "uncertain"
    assert f" {key} " in estimate["reason"]
    assert service.metric("sensor_health", sensor=key) > 0
    wait_until(lambda: any(f" {key} " in line and "uncertain" in line for line in service.log.splitlines()))
    wait_until(lambda: plant_values(site.plant, "train1.estimate_quality") == [1])


def test_a_lab_result_timed_just_ahead_waits_for_its_sample(service):
    estimate = service.estimate()
    result = {"unit": "train1", "time": iso_time(seconds(estimate) + 4), "values": {"lab": 0.5}}
    result["values"]["lab"] = estimate["states"]["CA1"]["value"]
    assert service.http.post("/lab", json=result).json()["status"] == "accepted"
    assert service.http.post("/lab", json=result).json()["status"] == "duplicate"
    assert [each["time"] for each in service.http.get("/lab").json()] == [result["time"]]
    refusal = service.http.post("/lab", json=result | {"time": iso_time(seconds(estimate) + 9000)})
    assert refusal.status_code == 422
    assert service.http.get("/forecast", params={"horizon": 60}).status_code == 200


def test_a_pause_of_the_service_itself_is_an_outage(service):
    service.process.send_signal(signal.SIGSTOP)
    time.sleep(3)
    service.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "was paused" in service.log)
    first = service.estimate()
    service.estimate_that(lambda each: each["sequence"] > first["sequence"] + 5)
    recent = service.http.get("/history", params={"start": iso_time(seconds(first) - 90)}).json()
    assert max(seconds(b) - seconds(a) for a, b in pairwise(recent)) > 50  # 3 s, at 20 times real time


def refusal_of(path, tables):
    """The command prints such an error and exits with 2, as test_demo.py shows."""
    path.write_text(tomlkit.dumps(tables))
    with pytest.raises(StirsenseError) as refusal:
        asyncio.run(asyncio.wait_for(Service(load_config(path)).run(), 60))
    return str(refusal.value)


@pytest.mark.parametrize("shared", ["http", "opcua_server", "store"])
def test_a_second_service_cannot_take_a_port_or_the_store(site, shared):
    tables = {key: site.tables[key] for key in ("plant", "units")} | {"http": {"port": free_port()}}
    message = refusal_of(site.path.with_name("second.toml"), tables | {shared: site.tables[shared]})
    assert str(next(iter(site.tables[shared].values()))) in message


def test_a_configuration_that_cannot_run_live_names_its_key(tmp_path):
    units = {"r": tank("r")}
    assert "c.toml: plant: is missing" in refusal_of(tmp_path / "c.toml", {"units": units})
    units["r"]["inputs"]["F0"] = {"column": "FI-101"}
    tables = {"plant": {"endpoint": f"opc.tcp://127.0.0.1:{free_port()}"}, "units": units}
    assert "c.toml: units.r.inputs.F0: " in refusal_of(tmp_path / "c.toml", tables)


def test_after_a_kill_it_resumes_even_if_the_plants_clock_has_started_again(tmp_path):
    """Against a PLC: Float tags, no timestamps in writes, and inputs that never change."""
    with PlantSim("--units", "3", "--speed", "50", "--plc", "--steady") as plant:
        site = Site(tmp_path, plant)
        with site.serve() as service:
            service.wait_for("/readyz")
            before = service.estimate_that(lambda each: is_good(each) and each["states"]["CA1"]["sd"] < 0.05)
            written, truth = plant_values(plant, "train1.CA1_estimate", "truth.train1.CA1")
            assert written == pytest.approx(truth, abs=0.15)
            assert service.metric("write_failures_total") == 0
            result = {"time": before["time"], "values": {"lab": before["states"]["CA1"]["value"]}}
            assert service.http.post("/lab", json=result).status_code == 200
        plant.kill()
        plant._arguments = ["--units", "3"]
        with site.serve() as service:
            plant.start()
            after = service.wait_for("/readyz").estimate()
            assert "compiling" not in service.log
            assert after["sequence"] > before["sequence"]
            assert seconds(after) > seconds(before) > time.time()
            assert [each["values"] for each in service.http.get("/lab").json()] == [result["values"]]
            times = [seconds(each) for each in service.http.get("/history").json()]
            assert all(a < b for a, b in pairwise(times))
            service.process.send_signal(signal.SIGTERM)
            assert service.process.wait(30) == 0
            assert plant_values(plant, "train1.estimate_quality") == [2]
