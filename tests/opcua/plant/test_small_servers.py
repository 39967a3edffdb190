"""The link against a simulated plant that grants little, over real sockets."""

import asyncio
from itertools import pairwise

import pytest
from asyncua import ua
from asyncua.sync import Client

from stirsense.opcua.plant import reading
from stirsense.opcua.plant.probe import probe_tags
from tests.support.plant import PlantSim
from tests.support.rigs import SIM, Linked, config_of, plant_values, tag, tank
from tests.support.service import wait_until

pytestmark = pytest.mark.xdist_group("small_servers")

# A feed that the test sets stands in for an analyser, whose results would take minutes.
UNIT = tank(
    "train1",
    inputs={key: tag(f"train1.{key}") for key in ("F0", "CA0", "T0", "Tj0")},
    sensors={
        "T1": tag("train1.T1", sd=0.05),
        "Tj1": tag("train1.Tj1", sd=0.05),
        "CB1": tag("train1.CB0", sd=0.01, sampled=True),
    },
)


@pytest.fixture(scope="module")
def shared_plant():
    with PlantSim("--units", "1", "--period", "0.1s", "--steady", "--more-tags") as plant:
        yield plant


def switch(plant, *faults):
    for fault in faults:
        plant.send(fault)


def results_in(linked):
    samples = linked.samples["train1"]
    found = [each.readings["CB1"] for each in samples if "CB1" in each.readings]
    return sorted(found + [value for each in samples for _, _, value in each.backdated])


def analyse(plant, linked, count):
    """Makes results one after another, and sees that each has counted once."""
    linked.next_samples()
    (last,), made = plant_values(plant, "train1.CB0"), results_in(linked)
    for step in range(1, count + 1):
        made.append(round(last + step / 100, 2))
        plant.send(f"set train1.CB0 {made[-1]}")
        wait_until(lambda: made[-1] in results_in(linked), what=lambda: results_in(linked))
    linked.next_samples(3)
    assert results_in(linked) == made


def remarks_on(plant, unit=UNIT):
    remarks = []
    rows = asyncio.run(probe_tags(config_of(plant.endpoint, {"train1": unit}), remarks.append))
    return rows, "\n".join(remarks)


def test_slow_intervals_and_a_queue_of_one(plant, caplog):
    switch(plant, "slow-publishing 0.6", "slow-sampling 0.3", "queue 1")
    _, remarks = remarks_on(plant)
    assert "publishing interval of 0.6 s, and keeps the subscription of a lost client for 30 s" in remarks
    assert "7 tags a sampling interval of 0.3 s and a queue of 1." in remarks
    assert "A `sample_period` under 0.6 s brings no more" in remarks
    with Linked(plant.endpoint, {"train1": UNIT}) as linked:
        analyse(plant, linked, 4)
    samples = linked.samples["train1"]
    readings = [each.readings["T1"] for each in samples if "T1" in each.readings]
    assert 3 <= len(readings) == len(set(readings)) < len(samples) / 3
    assert all("F0" in each.readings for each in samples)
    assert samples[-1].gaps == pytest.approx({"T1": 6, "Tj1": 6})
    assert 2.5 < samples[-1].longest_gap() < 4 and not any(each.after_outage for each in samples)
    assert caplog.text.count("up to 0.6 s pass between readings") == 1
    assert "polled" not in caplog.text


def test_tags_past_the_limit_and_behind_a_deadband_are_polled(plant, caplog):
    switch(plant, "max-items 6", "report-deadband train1.T* 50")
    assert "will not monitor 1 tag (BadTooManyMonitoredItems)" in remarks_on(plant)[1]
    unit = UNIT | {"sensors": UNIT["sensors"] | {"Tj1": tag("train1.Tj1", sd=0.05, deadband=50)}}
    with Linked(plant.endpoint, {"train1": unit}) as linked:
        analyse(plant, linked, 2)
        wait_until(lambda: "does not report" in caplog.text)
        analyse(plant, linked, 2)
    samples = linked.samples["train1"]
    assert all(each.readings.keys() >= {*unit["inputs"], "T1", "Tj1"} for each in samples)
    assert len({each.readings["T1"] for each in samples[-5:]}) > 1
    assert len({each.readings["Tj1"] for each in samples}) == 1
    assert "as with a deadband: nsu=urn:plant-sim;s=train1.T1\n" in caplog.text
    assert "(BadTooManyMonitoredItems): nsu=urn:plant-sim;s=train1.CB0\n" in caplog.text


def test_a_subscription_that_is_in_the_way_locks_nobody_out(plant, caplog, monkeypatch):
    monkeypatch.setattr(reading, "_RETRY", 0.0)
    caplog.set_level("INFO", "stirsense")
    plant.send("max-subscriptions 1")
    with Client(plant.endpoint, timeout=30) as other:
        in_the_way = other.create_subscription(100, None)
        assert "refuses a subscription (BadTooManySubscriptions)" in remarks_on(plant)[1]
        with Linked(plant.endpoint, {"train1": UNIT}) as linked:
            analyse(plant, linked, 2)
            in_the_way.delete()
            wait_until(lambda: "has granted a subscription" in caplog.text)
            analyse(plant, linked, 2)
    assert all("T1" in each.readings and not each.after_outage for each in linked.samples["train1"])


def test_a_result_that_came_while_the_link_was_down_counts_once(plant):
    with Linked(plant.endpoint, {"train1": UNIT}) as linked:
        analyse(plant, linked, 1)
        made = [*results_in(linked), 3.5]
        plant.send("down")
        wait_until(lambda: linked.link.problem)
        switch(plant, "set train1.CB0 3.5", "clear down")
        wait_until(lambda: results_in(linked) == made, what=lambda: results_in(linked))
        plant.send("set train1.CB0 2")


def test_lost_messages_lose_no_result_and_a_suspended_server_gives_no_sample(plant, caplog):
    plant.send("lose-messages 1")
    with Linked(plant.endpoint, {"train1": UNIT}) as linked:
        analyse(plant, linked, 3)
        assert "were lost" not in caplog.text
        plant.send("no-republish")
        analyse(plant, linked, 3)
        assert "were lost" in caplog.text
        assert all(each.readings.get("T1") for each in linked.samples["train1"])
        plant.send("suspended")
        wait_until(lambda: "its state is Suspended" in (linked.link.problem or ""))
        count = len(linked.samples["train1"])
        assert "its state is Suspended" in remarks_on(plant)[1]
        assert len(linked.samples["train1"]) == count
        plant.send("clear")
        linked.next_samples()
        assert linked.samples["train1"][count].after_outage


def test_a_clamped_value_never_stands_beside_good_and_a_limited_reading_is_none(plant, caplog):
    plant.send("clamp-writes train1.CA1_estimate 20")
    changes = []

    class Watcher:
        def datachange_notification(self, node, value, data):
            changes.append((data.monitored_item.Value.ServerTimestamp, node.nodeid.Identifier, value))

    def holds(*values):
        return plant_values(plant, "train1.CA1_estimate", "train1.estimate_quality") == [*values]

    with Linked(plant.endpoint, {"train1": UNIT}) as linked, Client(plant.endpoint, timeout=30) as client:
        wait_until(lambda: holds(0.5, 0))
        names, index = ("train1.CA1_estimate", "train1.estimate_quality"), client.get_namespace_index(SIM)
        nodes = [client.get_node(ua.NodeId(name, index)) for name in names]
        client.create_subscription(50, Watcher()).subscribe_data_change(nodes, queuesize=100)
        plant.send("slow-writes 0.02")  # so that each call has a timestamp of its own
        linked.value = 50.0
        wait_until(lambda: holds(20, 2))
        linked.next_samples(3)
        linked.value = 15.0
        wait_until(lambda: len(changes) >= 6)
        assert [value for _, _, value in sorted(changes)[2:]] == [2, 20, 15, 0]
        for fault in ("high-limit train1.T1 200", "low-limit train1.T1 500", "override train1.T1 300"):
            linked.sample_that(lambda each: "T1" in each.readings)
            plant.send(fault)
            linked.sample_that(lambda each: "T1" not in each.readings)
            plant.send(f"clear {fault.split()[0]}")
    assert not {200, 500, 300} & {each.readings.get("T1") for each in linked.samples["train1"]}
    assert caplog.text.count("cannot write CA1 to nsu=urn:plant-sim;s=train1.CA1_estimate: GoodClamped") == 1


@pytest.mark.parametrize("polling", [False, True])
def test_elements_of_arrays_switches_and_a_subtype_without_a_value(plant, polling):
    sensors = {
        "T1": tag("train1.T1", sd=1),
        "Tj1": tag("train1.Tj1", sd=1),
        "copy": tag("train1.thermometers", index=1, sd=1, in_service=tag("train1.in_service", index=1)),
    }
    write = {"CA1": tag("train1.estimates", index=1), "CA1.sd": tag("train1.spare")}
    unit = tank("train1", sensors=sensors, write=write)
    rows = {row.key.removeprefix("units.train1."): row for row in remarks_on(plant, unit)[0]}
    assert all(row.ok for row in rows.values())
    assert (rows["write.CA1.sd"].detail, rows["sensors.copy.in_service"].value) == ("Float", 1.0)
    linked = Linked(plant.endpoint, {"train1": unit}, polling=polling)
    linked.value = 2.0 + polling
    with linked, Client(plant.endpoint, timeout=30) as client:
        written = [[0.0, linked.value, 0.0], 0.25]
        wait_until(lambda: plant_values(plant, "train1.estimates", "train1.spare") == written)
        switches = client.get_node(ua.NodeId("train1.in_service", client.get_namespace_index(SIM)))
        for state in (False, True):
            switches.write_value([True, state])
            linked.sample_that(lambda each, state=state: each.readings["copy.in_service"] == state)
    assert not linked.failures
    pairs = [(each.readings["copy"], each.readings["Tj1"]) for each in linked.samples["train1"]]
    assert sum(abs(copy - own) < 1e-4 for copy, own in pairs) > len(pairs) / 2
    assert all(a.time < b.time for a, b in pairwise(linked.samples["train1"]))
