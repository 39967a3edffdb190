"""The demo's fed-batch unit: through the whole service over sockets, and through a LiveUnit by hand."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime
from time import monotonic, sleep

import httpx
import pytest
import tomlkit

from plant_sim.batch import Batch
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.errors import ConfigError
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime.demo import batch_tables
from stirsense.runtime.service import Service, check_servable
from stirsense.runtime.unit import LiveUnit
from stirsense.runtime.workers import Workers
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from stirsense.web.metrics import Metrics
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import plant_values, running_in_thread
from tests.support.service import read_tags, wait_until

PERIOD, SPEED = 2.0, 8


def config_with(endpoint="opc.tcp://127.0.0.1:1", unit=None, **tables):
    units = {"batch1": batch_tables("batch1", f"{PERIOD}s") | (unit or {})}
    return parse_config(tomlkit.dumps({"plant": {"endpoint": endpoint}, "units": units, **tables}))


def scans(seconds):
    """The readings and the truth by time, as the simulated plant has them with its default seed."""
    unit, keys = Batch(PERIOD, "0.batch1"), {"batch_id": "run", "agitator": None}
    found = {}
    while unit.time < seconds:
        readings = {name: value for key, value in unit.scan().items() if (name := keys.get(key, key))}
        found[unit.time] = readings, unit.truth
    return found


def seconds(body):
    return datetime.fromisoformat(body["time"]).timestamp()


@contextmanager
def serving(config, start_plant=None):
    service = Service(config)
    address = f"http://127.0.0.1:{config.http.port}"
    with running_in_thread(service.run(start_plant)), httpx.Client(base_url=address, trust_env=False) as http:
        wait_until(lambda: service.units and service.units["batch1"].latest, seconds=240)
        yield http


def estimate_that(http, condition):
    return wait_until(lambda: condition(found := http.get("/estimate").json()) and found, seconds=60)


def test_two_batches_with_a_dose_a_late_result_and_a_restart(tmp_path, caplog):
    plant, hosted_port = PlantSim("--units", "batch", "--period", PERIOD, "--speed", SPEED), free_port()
    tables = {"http": {"port": free_port()}, "store": {"path": str(tmp_path / "s.db")}}
    truth = {time: each for time, (_, each) in scans(290).items()}

    def hosted(*names):
        return read_tags(
            f"opc.tcp://127.0.0.1:{hosted_port}", "urn:stirsense", *(f"batch1.{n}" for n in names)
        )

    def written():
        names = ("conversion_estimate", "estimate_quality", "estimate_heartbeat")
        return plant_values(plant, *(f"batch1.{name}" for name in names))

    first = config_with(plant.endpoint, opcua_server={"port": hosted_port}, **tables)
    try:
        with serving(first, lambda: asyncio.to_thread(plant.start)) as http:
            (dose,) = wait_until(lambda: http.get("/events", params={"kind": "event"}).json(), seconds=60)
            origin = seconds(dose) - 70
            conversion, run = hosted("conversion", "run")
            assert (30 < conversion.Value.Value < 100, run.Value.Value) == (True, "B-0001")
            plant.send(
                f"bad batch1.T at={round(130 - (seconds(http.get('/estimate').json()) - origin))} for=10"
            )

            idle = estimate_that(http, lambda each: each["run"] is None)
            caplog.clear()
            assert (idle["quality"], idle["reason"]) == ("bad", "not running")
            assert [each.StatusCode.name for each in hosted("conversion", "A")] == ["BadOutOfService"] * 2
            last, quality, beat = written()
            assert (last, quality) == (pytest.approx(truth[128]["conversion"], abs=2), 2)
            assert http.get("/readyz").is_success
            assert 'stirsense_idle{unit="batch1"} 1.0' in http.get("/metrics").text
            late = {"time": origin + 100, "values": {"lab": truth[100]["A"]}}
            answer = http.post("/lab", json=late).json()
            assert (answer["status"], answer["warning"]) == ("accepted", None)
            assert answer["expected"]["lab"]["value"] == pytest.approx(truth[100]["A"], abs=0.05)
            wait_until(lambda: written()[2] > beat)

            estimate_that(http, lambda each: each["run"] == "B-0002")
            ours = [each for each in caplog.records if each.name.startswith("stirsense")]
            assert [each.getMessage() for each in ours if each.levelno >= logging.WARNING] == []
            estimate_that(http, lambda each: seconds(each) > origin + 210)
        sleep(3 * PERIOD / SPEED)  # a quick restart would miss no scan
        with serving(config_with(plant.endpoint, **tables)) as http:
            estimate_that(http, lambda each: each["run"] is None)
            paths = "/events?kind=run_start,run_end,event", "/history", "/lab"
            events, history, lab = (http.get(path).json() for path in paths)
    finally:
        plant.kill()

    assert [(each["kind"], each["text"], round(seconds(each) - origin)) for each in events[1:]] == [
        ("event", "dose", 70),
        ("run_end", "B-0001", 130),
        ("run_start", "B-0002", 150),
        ("event", "dose", 210),
        ("run_end", "B-0002", 270),
    ]
    assert [each["values"] for each in lab] == [late["values"]]
    second = {round(seconds(each) - origin): each for each in history if each["run"] == "B-0002"}
    assert len(second) < 60 and max(second) == 268  # the restart left a gap, and the batch went on after it
    assert second[200]["quality"] == second[210]["quality"] == "good"
    for time, estimate in second.items():
        for name, each in (estimate["outputs"] | {"A": estimate["states"]["A"]}).items():
            assert each["value"] == pytest.approx(truth[time][name], abs=4 * each["sd"] + 1e-3), (time, name)


def shown_for(readings_by_time, **unit):
    """What is published at each time."""

    async def main():
        with Store(None) as store, ThreadPoolExecutor(1) as pool:
            estimator, shown = Estimator.from_config(config_with(unit=unit)), {}
            live = LiveUnit(
                estimator, store.attach(estimator), Metrics().unit("u"), Workers(*[pool] * 3), id, 600
            )
            for time, readings in readings_by_time.items():
                live.take(Sample(time, readings, monotonic()))
                while live._drain:  # noqa: ASYNC110
                    await asyncio.sleep(0.001)
                shown[time] = live.latest
            return shown

    return asyncio.run(main())


def without_id(start, end, until):
    return {
        time: {key: value for key, value in readings.items() if key != "run" or not start <= time < end}
        for time, (readings, _) in scans(until).items()
    }


def test_while_the_batch_id_is_lost_nothing_is_good_and_the_run_goes_on_after():
    shown = shown_for(without_id(40, 50, 60))
    assert [shown[time].quality for time in (38, 40, 48, 60)] == ["good", "uncertain", "uncertain", "good"]
    assert "the batch id" in shown[40].reason and shown[60].run == "B-0001"


@pytest.mark.parametrize("lost_at", [120, 140])
def test_a_run_that_starts_while_the_batch_id_is_lost_is_never_good(lost_at):
    shown = shown_for(without_id(lost_at, 170, 268))
    assert "good" not in {each.quality for time, each in shown.items() if time >= lost_at}
    assert Cause.NOT_RUNNING not in {each.cause for time, each in shown.items() if time >= lost_at}
    assert (shown[170].run, shown[170].reason) == ("B-0002", "the start of this run was not seen")


def test_a_batch_id_that_was_never_read_gives_nothing_good():
    assert "good" not in {each.quality for each in shown_for(without_id(0, 200, 128)).values()}


def test_a_batch_that_was_under_way_at_the_first_sample_is_not_good():
    shown = shown_for({time: readings for time, (readings, _) in scans(128).items() if time >= 80})
    assert all("start of this run was not seen" in each.reason for each in shown.values())


def test_to_run_live_a_batch_id_needs_a_node():
    with pytest.raises(ConfigError, match=r"units\.batch1\.run\.id: .* needs a `node`"):
        check_servable(config_with(unit={"run": {"id": {"column": "Batch"}}}))
