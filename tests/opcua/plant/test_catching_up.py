"""Outages that are filled from history, and redundant servers, over real sockets."""

import asyncio
import time
from datetime import datetime
from itertools import pairwise
from types import SimpleNamespace

import pytest
import tomlkit

from plant_sim.plant import Plant
from stirsense import Estimator
from stirsense.config import load_config
from stirsense.opcua.plant.analyser import STARTING, Analyser
from stirsense.opcua.plant.catching_up import Backfill, CatchUp
from stirsense.opcua.plant.probe import probe_tags
from stirsense.opcua.plant.sampling import Channel, Sample, Sampler
from stirsense.runtime.demo import batch_tables, train_tables
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import Linked, config_of, plant_values, tag, tank
from tests.support.service import Running, wait_until

pytestmark = pytest.mark.xdist_group("catching_up")

# A feed that the test sets stands in for an analyser, whose results would take minutes.
UNIT = tank(
    "train1",
    inputs={key: tag(f"train1.{key}") for key in ("F0", "T0")},
    sensors={"T1": tag("train1.T1", sd=0.05), "CB1": tag("train1.CB0", sd=0.01, sampled=True)},
)


@pytest.fixture(scope="module")
def shared_plants():
    arguments = "--units", "1", "--period", "0.1s", "--steady"
    with PlantSim(*arguments) as first, PlantSim(*arguments) as second:
        time.sleep(STARTING)  # an earlier result would pass for the server's start value
        yield first, second


@pytest.fixture
def plants(shared_plants):
    yield shared_plants
    for each in shared_plants:
        each.send("clear")
        each.send("set train1.CB0 2")


def seconds(body):
    return datetime.fromisoformat(body["time"]).timestamp()


def outage(plant, linked, *faults):
    """Of three seconds, or until they have all happened. Returns the samples from the one before it on."""
    linked.next_samples(3)
    plant.send("down for=3s")
    for fault in faults:
        plant.send(fault)
    wait_until(lambda: linked.link.problem)
    count = len(linked.samples["train1"])
    wait_until(lambda: len(linked.samples["train1"]) > count and not linked.link.problem_of("train1"))
    linked.next_samples(3)
    return linked.samples["train1"][count - 1 :]


def test_an_outage_is_filled_with_each_scan_and_each_result_once(plants):
    plant, _ = plants
    plant.send("limit 3")
    with Linked(plant.endpoint, {"train1": UNIT}, backfill="1min") as linked:
        faults = "set train1.CB0 2.1 at=0.5s", "set train1.F0 6.5 at=1s", "set train1.CB0 2.2 at=2s"
        samples = outage(plant, linked, *faults)
    assert [round((b.time - a.time) * 10) - b.missed for a, b in pairwise(samples)] == [1] * len(samples[1:])
    assert not any(each.after_outage or each.skipped for each in samples)
    assert len({each.readings["T1"] for each in linked.past}) == len(linked.past) > 25
    (early, first), (late, second) = linked.results()
    step = next(each.time for each in samples if each.readings["F0"] == 6.5)
    assert (first, second) == (2.1, 2.2) and early < step < late < linked.past[-1].time


@pytest.mark.parametrize(
    ("fault", "backfill", "cause"),
    [
        ("no-history train1.F0", "1min", "no history of F0 (BadHistoryOperationUnsupported"),
        ("history-gap", "1min", None),
        ("limit 100", "2s", "longer than `backfill`"),
    ],
)
def test_without_the_history_an_outage_stays(plants, caplog, fault, backfill, cause):
    plant, _ = plants
    with Linked(plant.endpoint, {"train1": UNIT}, backfill=backfill) as linked:
        linked.next_samples(3)
        plant.send(fault)
        before, after, *_ = outage(plant, linked, "set train1.CB0 2.3 at=0.5s")
    assert after.after_outage and after.time > before.time + 2.5
    assert [value for _, value in linked.results()] == [2.3]
    assert cause is None or cause in caplog.text


def test_the_probe_says_which_tags_have_history_and_which_server_would_be_used(plants):
    first, second = plants
    for plant, fault in (
        (first, "service-level 100"),
        (first, "missing train1.T0"),
        (second, "no-history train1.F0"),
    ):
        plant.send(fault)
    others, remarks = [second.endpoint, f"opc.tcp://127.0.0.1:{free_port()}"], []
    config = config_of(first.endpoint, {"u": UNIT}, redundant_endpoints=others, backfill="1h")
    rows = asyncio.run(probe_tags(config, remarks.append))
    assert all(each.ok for each in rows)
    assert [each.has_history for each in rows] == [False, True, True, True, None, None, None]
    for words in (
        f"{second.endpoint} has the ServiceLevel 255. It would be used",
        f"on {first.endpoint}, units.u.inputs.T0 cannot be used",
        f"{others[1]}: the connection was refused",
        "without history of units.u.inputs.F0",
    ):
        assert words in "\n".join(remarks)


@pytest.mark.parametrize(
    ("fault", "words"), [("service-level 1", "ServiceLevel is 1"), ("stall", "stands still")]
)
def test_what_the_service_cannot_use_fails_the_probe(plants, fault, words):
    plant, _ = plants
    settings = {"heartbeat": tag("heartbeat")["node"], "heartbeat_timeout": "1s"}
    with Linked(plant.endpoint, {"train1": UNIT}, **settings) as linked:
        linked.next_samples()
        assert all(each.ok for each in asyncio.run(probe_tags(linked.config)))
        plant.send(fault)
        wait_until(lambda: words in (linked.link.problem or ""))
        assert words in next(each for each in asyncio.run(probe_tags(linked.config)) if not each.ok).detail
        plant.send("clear")
        assert linked.next_samples()[0].after_outage


def test_the_link_follows_the_best_server_and_counts_no_result_twice(plants):
    first, second = plants

    def writes_to(plant):
        linked.value += 1
        wait_until(lambda: plant_values(plant, "train1.CA1_estimate") == [linked.value])

    def analyse(value, *servers):
        for each in servers:
            each.send(f"set train1.CB0 {value}")
        wait_until(lambda: linked.results() and linked.results()[-1][1] == value)

    first.send("service-level 150")
    with Linked(first.endpoint, {"train1": UNIT}, redundant_endpoints=[second.endpoint]) as linked:
        writes_to(second)
        first.send("clear")
        analyse(2.1, first, second)
        analyse(2.2, second)  # the other is a result behind
        assert linked.link.reconnects == 0
        second.send("service-level 199")
        writes_to(first)
        first.send("set train1.CB0 2.2")
        linked.next_samples(5)
        analyse(2.3, first, second)
        for fault, failed, other in (("down", first, second), ("freeze", second, first)):
            other.send("clear")
            failed.send(fault)
            writes_to(other)
        linked.next_samples(3)
    assert [value for _, value in linked.results()] == [2.1, 2.2, 2.3]
    assert not any(each.skipped for each in linked.samples["train1"])


def test_after_an_outage_and_a_kill_the_estimates_are_those_of_an_unbroken_run(tmp_path):
    plant, port = PlantSim("--units", "3,batch", "--period", "2s", "--speed", "12"), free_port()
    units = {"train1": train_tables("train1", 3, "2s"), "batch1": batch_tables("batch1", "2s")}
    tables = {"plant": {"endpoint": plant.endpoint, "backfill": "1h"}, "http": {"port": port}}
    (path := tmp_path / "plant.toml").write_text(
        tomlkit.dumps(tables | {"store": {"path": "s.db"}, "units": units})
    )
    try:
        with Running(port, "serve", path) as service:
            wait_until(lambda: "no link to the plant" in service.log, 240, lambda: service.log)
            plant.start()
            service.estimate_that(lambda each: each["sequence"] > 15, "train1")
            plant.send("down for=110s")  # with a dose, the end of a batch, the next start, and results
            back = service.estimate_that(lambda each: each["sequence"] > 60, "train1", seconds=60)
            service.estimate_that(lambda each: each["sequence"] > back["sequence"] + 15, "train1")
            logs = service.log
        with Running(port, "serve", path) as service:
            wait_until(lambda: service.log.count("is filled") >= 2, 240, lambda: service.log)
            since = service.estimate("train1")["sequence"]
            service.estimate_that(lambda each: each["sequence"] > since + 5, "train1")
            rows = {name: service.http.get("/history", params={"unit": name}).json() for name in units}
            logs += service.log
    finally:
        plant.kill()

    twin = Plant([3, "batch"], 2.0, seed=0)
    scans = [{key: each.value for key, each in twin.scan().items()} for _ in range(len(rows["train1"]) + 100)]
    for name, thermometer in (("train1", "T1"), ("batch1", "T")):
        unbroken = Estimator.from_config(load_config(path), name)
        unbroken._mark_outage()
        keys = {f"{name}.{key}": key for key in unbroken.config.sources} | {f"{name}.batch_id": "run"}
        seen = next(k for k, row in enumerate(rows[name]) if thermometer in row["readings"])
        first = [each[f"{name}.{thermometer}"] for each in scans].index(
            rows[name][seen]["readings"][thermometer]
        )
        start = seconds(rows[name][0])
        by_step = {round((seconds(row) - start) / 2): row for row in rows[name]}
        assert len(by_step) >= max(by_step) - 5, logs  # the kill may take the last rows
        for step in range(max(by_step) + 1):
            scan, row = scans[first - seen + step], by_step.get(step)
            readings = {keys[key]: scan[key] for key in keys.keys() & scan}
            if step < 15:  # a result that comes with the first samples may be an old one, and is skipped
                readings = {key: x for key, x in readings.items() if key in (*row["readings"], "run")}
            expected = unbroken.step(start + 2 * step, readings)
            if row is None:
                continue
            assert row["run"] == expected.run
            for state, each in expected.states.items() if expected.quality != "bad" else ():
                assert row["states"][state]["value"] == pytest.approx(each.value, abs=0.1 * each.sd), (
                    name,
                    step,
                )


def test_an_edit_may_remove_an_analyser_whose_result_waits():
    async def no_history(*_):
        return "there is no history"

    async def delivered_times():
        sampler, delivered = Sampler("u", 1.0, [Channel("T"), Channel("CA", Analyser())], print), []
        catch_up = CatchUp("u", SimpleNamespace(samplers={"u": sampler}), Backfill(longest=3600.0))
        catch_up.deliver, catch_up._read = delivered.append, no_history

        async def step_through(samples):
            delivered.extend(samples)

        catch_up.step_through = step_through
        catch_up.take(Sample(0.0, {"T": 1.0}, 0.0))
        catch_up.take(Sample(100.0, {"T": 1.0}, 0.0, after_outage=True, backdated=((50.0, "CA", 2.0),)))
        catch_up.stop()
        sampler.rewire(1.0, [Channel("T"), Channel("CB", Analyser())], catch_up.take)
        for moment in (101.0, 102.0, 103.0):
            catch_up.take(Sample(moment, {"T": 1.0}, 0.0))
        await catch_up._task
        return [each.time for each in delivered]

    assert asyncio.run(delivered_times()) == [0.0, 101.0, 102.0, 103.0]
