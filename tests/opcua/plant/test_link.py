"""The link against the simulated plant's faults, over real sockets."""

import logging
import time
from itertools import pairwise

import pytest

from stirsense.supervision.verdicts import Cause
from tests.support.plant import PlantSim
from tests.support.rigs import Linked, config_of, plant_values, tag, tank
from tests.support.service import wait_until

KEYS = {"F0", "CA0", "CB0", "T0", "Tj0", "T1", "Tj1"}
UNITS = {name: tank(name) for name in ("train1", "train2")}
both_ways = pytest.mark.parametrize("polling", [False, True], ids=["subscribed", "polled"])


@pytest.fixture(scope="module")
def shared_plant():
    with PlantSim("--units", "1,1", "--period", "0.1s", "--plc", "--steady") as plant:
        yield plant


def is_whole(sample):
    return sample.readings.keys() == KEYS


def written(plant, unit="train1"):
    return plant_values(
        plant, *(f"{unit}.{key}" for key in ("CA1_estimate", "estimate_quality", "estimate_heartbeat"))
    )


@both_ways
def test_samples_hold_quiet_inputs_and_lie_on_the_plants_grid(plant, polling):
    with Linked(plant.endpoint, UNITS, polling=polling) as linked:
        samples = linked.next_samples(12)
    assert all(is_whole(each) and each.readings["F0"] == 6.0 for each in samples)
    assert len({each.readings["T1"] for each in samples}) > 4
    assert all(abs(each.time * 10 - round(each.time * 10)) < 1e-4 for each in samples)
    assert [round((b.time - a.time) * 10) - b.missed for a, b in pairwise(samples)] == [1] * 11


def test_a_plant_that_is_down_at_the_start_is_waited_for_without_a_flood(plant, caplog):
    plant.send("down")
    with Linked(plant.endpoint, UNITS) as linked:
        wait_until(lambda: "refused" in linked.link.problem)
        time.sleep(1)
        plant.send("clear")
        assert is_whole(linked.next_samples(seconds=10)[0])
        assert linked.link.problem is None
    assert sum("refused" in each.getMessage() for each in caplog.records if "stirsense" in each.name) == 1


@both_ways
def test_a_freeze_makes_no_samples_and_one_slow_reply_keeps_the_session(plant, polling):
    with Linked(plant.endpoint, UNITS, polling=polling, timeout="30s") as linked:
        linked.next_samples(3)
        session = linked.link._session
        plant.send("freeze")
        frozen_at = time.time()
        wait_until(lambda: linked.link.problem, seconds=5)
        assert linked.samples["train1"][-1].time < frozen_at + 0.1
        count = len(linked.samples["train1"])
        plant.send("clear")
        linked.next_samples(seconds=10)
        assert linked.samples["train1"][count].after_outage
        assert linked.link._session is session


def test_a_restart_with_other_namespace_indexes_never_reads_a_decoy(plant):
    with Linked(plant.endpoint, UNITS) as linked:
        linked.next_samples(3)
        plant.send("shift")
        wait_until(lambda: linked.link.reconnects)
        linked.value = 0.75
        wait_until(lambda: written(plant)[0] == 0.75)
    assert all(is_whole(each) and each.readings["F0"] == 6.0 for each in linked.samples["train1"])


@both_ways
def test_tags_may_come_late_and_go(plant, polling, caplog):
    plant.send("missing train1.T1")
    plant.send("missing train1.CA1_estimate")
    with Linked(plant.endpoint, UNITS, polling=polling) as linked:
        linked.value = 0.125
        assert linked.next_samples(3)[-1].readings.keys() == KEYS - {"T1"}
        plant.send("clear")
        linked.sample_that(is_whole)
        wait_until(lambda: written(plant)[:2] == [0.125, 0])
        plant.send("missing train1.F0")  # a quiet one
        linked.sample_that(lambda each: each.readings.keys() == KEYS - {"F0"})
        plant.send("clear")
        linked.sample_that(is_whole)
    assert all(map(is_whole, linked.samples["train2"]))
    assert linked.link.reconnects == 0
    assert "train1: T1 has no reading from nsu=urn:plant-sim;s=train1.T1: BadNodeIdUnknown" in caplog.text


@both_ways
def test_calls_are_split_to_the_servers_limit(plant, polling):
    plant.send("limit 2")
    with Linked(plant.endpoint, UNITS, polling=polling) as linked:
        linked.value = 0.375 + polling
        assert is_whole(linked.next_samples(5, "train2")[-1])
        wait_until(lambda: plant_values(plant, "train2.CA1_estimate") == [linked.value])
    assert not linked.failures


def test_a_bad_or_uncertain_status_or_nan_is_no_reading(plant):
    with Linked(plant.endpoint, UNITS) as linked:
        for fault in ("bad", "uncertain", "nan"):
            linked.sample_that(is_whole)
            plant.send(f"{fault} train1.T1")
            linked.sample_that(lambda each: each.readings.keys() == KEYS - {"T1"})
            plant.send("clear")


def test_wrong_timestamps_do_not_move_the_time_or_stop_the_samples(plant):
    faults = ["no-timestamps", "no-source-timestamps", "frozen-timestamps", "jump-1970", "jump-next-year"]
    with Linked(plant.endpoint, UNITS) as linked:
        linked.next_samples(3)
        for fault in [*faults, "skew -300"]:
            plant.send(fault)
            samples = linked.next_samples(30 if fault.startswith("skew") else 8)
            assert len({each.readings["T1"] for each in samples}) > 2, fault
            assert samples[-1].time == pytest.approx(time.time(), abs=3), fault
            if not fault.startswith("skew"):
                plant.send("clear")
        wait_until(lambda: linked.link.clock_skew == pytest.approx(-300, abs=3))
    assert all(a.time < b.time for a, b in pairwise(linked.samples["train1"]))


@pytest.mark.parametrize(("clock", "ahead"), [("plant", 300), ("local", 0)])
def test_a_plant_that_is_skewed_from_the_start_gives_its_own_time(plant, clock, ahead):
    plant.send("skew 300")
    with Linked(plant.endpoint, UNITS, clock=clock) as linked:
        assert linked.next_samples(3)[-1].time == pytest.approx(time.time() + ahead, abs=3)


def test_no_sample_is_taken_while_the_plants_heartbeat_stands_still(plant):
    with Linked(plant.endpoint, UNITS, heartbeat=tag("heartbeat")["node"], heartbeat_timeout="1s") as linked:
        linked.next_samples(3)
        plant.send("stall")
        wait_until(lambda: "heartbeat" in (linked.link.problem or ""))
        count = len(linked.samples["train1"])
        time.sleep(1)
        assert len(linked.samples["train1"]) == count
        plant.send("clear")
        assert linked.next_samples()[0].after_outage


def test_values_are_written_in_the_tags_own_units(plant):
    write = {
        "CA1": tag("train1.CA1_estimate", scale=0.001, offset=0.25),
        "CA1.sd": tag("train1.CB1_estimate", scale=-0.001, offset=0.25),
    }
    with Linked(plant.endpoint, {"train1": tank("train1", write=write)}):
        wait_until(lambda: plant_values(plant, "train1.CA1_estimate", "train1.CB1_estimate") == [250, 250])


def test_a_held_or_bad_value_is_not_written_and_the_last_word_is_bad(plant):
    with Linked(plant.endpoint, UNITS) as linked:
        wait_until(lambda: written(plant)[:2] == [0.5, 0])
        for cause, code in ((Cause.LINK_LOST, 1), (Cause.DIVERGED, 2)):
            linked.cause = cause
            wait_until(lambda code=code: written(plant)[1] == code)
            linked.value, before = 7.0, written(plant)
            linked.next_samples(3)
            assert written(plant) == before
        linked.cause = Cause.NONE
        wait_until(lambda: written(plant)[:2] == [7.0, 0] and written(plant)[2] > before[2])
    assert written(plant)[1] == 2


@pytest.mark.parametrize("cause", ["refused", "too large"])
def test_a_value_that_is_not_taken_turns_the_quality_tag_bad(plant, caplog, cause):
    with Linked(plant.endpoint, UNITS) as linked:
        wait_until(lambda: written(plant)[:2] == [0.5, 0])
        if cause == "refused":
            plant.send("refuse-writes train1.CA1_estimate")
        else:
            linked.value = 1e39
        wait_until(lambda: written(plant)[1] == 2)
        before = written(plant)
        linked.next_samples(5)
        assert written(plant) == before
        assert linked.failures["train1"] >= 5
        assert cause != "refused" or written(plant, "train2")[1] == 0
        plant.send("clear")
        linked.value = 0.625
        wait_until(lambda: written(plant)[:2] == [0.625, 0])
    warnings = [each for each in caplog.records if each.levelno == logging.WARNING]
    assert sum("train1: cannot write CA1" in each.getMessage() for each in warnings) == 1


@both_ways
def test_units_come_change_and_go_while_the_others_miss_no_sample(plant, polling):
    edited = tank("train1", "0.2s")
    edited["sensors"] = {"renamed": tag("train1.T1", sd=1), "other": tag("train2.T1", sd=1)}
    edited["write"] = {"CA1": tag("train1.CB1_estimate")}
    sharing = tank("train1", write=UNITS["train2"]["write"])
    units = config_of(plant.endpoint, {"edited": edited, "sharing": sharing}).units
    with Linked(plant.endpoint, {"train1": UNITS["train1"]}, polling=polling) as linked:
        linked.next_samples(3)
        linked.call(linked.add, "train2", units["sharing"])
        assert is_whole(linked.next_samples(1, "train2")[0])
        wait_until(lambda: written(plant)[1] == written(plant, "train2")[1] == 0)
        linked.call(linked.add, "train1", units["edited"])
        linked.next_samples(4)
        wait_until(lambda: written(plant)[1] == 2)
        assert is_whole(linked.next_samples(3, "train2")[-1])
        linked.call(linked.remove, "train2")
        count = len(linked.samples["train2"])
        wait_until(lambda: written(plant, "train2")[1] == 2 and len(linked.link._wiring.tags) == 7)
        linked.next_samples(3)
        assert len(linked.samples["train2"]) == count
    for name, samples in linked.samples.items():
        for before, sample in pairwise(samples):
            is_edited = "renamed" in sample.readings
            assert is_whole(sample) or (name, len(sample.readings), is_edited) == ("train1", 7, True)
            steps = (sample.time - before.time) / (0.2 if is_edited else 0.1)
            assert steps == pytest.approx(1 + sample.missed, abs=1e-3) and not sample.after_outage


def test_slow_writes_do_not_hold_up_the_samples(plant):
    with Linked(plant.endpoint, UNITS) as linked:
        linked.next_samples(3)
        plant.send("slow-writes 20")
        assert not any(each.after_outage for each in linked.next_samples(25, seconds=15))


def test_polling_keeps_pace_with_a_plant_that_runs_fast():
    with (
        PlantSim("--units", "1", "--period", "0.6s", "--speed", "6") as fast,
        Linked(fast.endpoint, {"train1": tank("train1", "0.6s")}, polling=True) as linked,
    ):
        wait_until(lambda: [each.missed for each in linked.next_samples(5)] == [0] * 5)
        assert linked.link.clock_skew > 3
