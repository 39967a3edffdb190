"""The samples that history gives for an outage, without a socket."""

import asyncio
import random
from math import inf
from time import monotonic

import pytest

from stirsense.opcua.plant.catching_up import Backfill, CatchUp
from stirsense.opcua.plant.gap import Gap, TagHistory
from stirsense.opcua.plant.sampling import Sample
from stirsense.opcua.plant.signals import signals_of
from stirsense.opcua.plant.wiring import Wiring
from tests.support.rigs import config_of, tag, tank

SENSORS = {"T1": tag("t", sd=1), "CA1": tag("a", sd=1, sampled=True, every="20s")}
UNIT = config_of("opc.tcp://127.0.0.1:1", {"u": tank("u", inputs={"F0": tag("f")}, sensors=SENSORS)}).units[
    "u"
]
FEED, THERMOMETER, ANALYSER = signals_of(UNIT)
SCANS = [(float(k), float(k)) for k in range(101)]


def gap_of(scans=SCANS, feed=((-500.0, 6.0),), results=(), present=None, counted=None, server_start=inf):
    """From 0 to 100 s, with a sample each second."""
    pasts = [
        TagHistory(FEED, list(feed), present),
        TagHistory(THERMOMETER, list(scans), None),
        TagHistory(ANALYSER, list(results), None, counted),
    ]
    after = Sample(100.0, {"F0": 6.0, "T1": 100.0}, 0.0, after_outage=True)
    gap = Gap(pasts, 1.0, 0.0, after, server_start)
    if not gap.incomplete:
        gap.all = [*gap.samples(), gap.complete(after)]
    return gap


@pytest.mark.parametrize("seed", range(5))
def test_each_sample_has_the_nearest_record(seed):
    chance = random.Random(seed)
    scan = chance.choice([0.1, 0.37, 0.9])
    times = [k * scan + chance.uniform(-0.02, 0.02) for k in range(-1, int(101 / scan))]
    samples = gap_of(zip(times, times, strict=True)).all
    assert [each.time for each in samples] == list(range(1, 101))
    assert not any(each.after_outage for each in samples)
    for each in samples[:-1]:
        assert each.readings == {"F0": 6.0, "T1": min(times, key=lambda time: abs(time - each.time))}


@pytest.mark.parametrize("end", [60, 101])
def test_a_stretch_that_was_not_recorded_stays_an_outage(end):
    samples = gap_of(SCANS[:31] + SCANS[end:], results=[(45.0, 0.7)]).all
    assert [each.time for each in samples] == [*range(1, 31), *range(min(end, 100), 101)]
    assert [(each.time, each.backdated) for each in samples if each.after_outage] == [
        (min(end, 100), ((45.0, "CA1", 0.7),))
    ]


def test_a_record_of_compressed_history_counts_once():
    samples = gap_of(SCANS[::10]).all
    assert [each.time for each in samples if "T1" in each.readings] == list(range(10, 101, 10))
    assert len(samples) == 100 and samples[0].gaps == {"T1": 10}


@pytest.mark.parametrize(
    ("feed", "present", "is_complete"),
    [
        ([(40.0, 6.0)], (40.0, 6.0), False),
        ([(-9.0, 5.0)], (40.0, 6.0), False),
        ([], (40.0, 6.0), False),
        ([], (-9.0, 6.0), True),
        ([(-9.0, 6.0)], (40.0, 6.0), True),
    ],
)
def test_an_input_must_be_known_all_the_way(feed, present, is_complete):
    assert gap_of(feed=feed, present=present).incomplete == ([] if is_complete else ["F0"])


@pytest.mark.parametrize(
    ("records", "counted", "times"),
    [
        ([(-5, 0.5), (15, 0.6), (35, 0.6), (99.8, 0.7)], None, [15, 35, 100]),
        ([(0, 0.5), (3, 0.5), (6, 0.5), (9, 0.6), (12, 0.6)], None, [9]),  # stamped at each scan
        ([(-19, 0.4), (1, 0.5), (21, 0.4), (41, 0.5)], (-1, 0.5), [21, 41]),  # by a server that is behind
        ([(-5, 0.5), (10, None), (30, 0.5), (70, 0.0), (80, 0.5)], None, []),  # it restarted at 70 s
    ],
)
def test_each_result_counts_once(records, counted, times):
    samples = gap_of(results=records, counted=counted, server_start=70).all
    assert [each.time for each in samples if "CA1" in each.readings] == times


@pytest.mark.parametrize(("age", "is_fresh"), [(1.0, True), (3600.0, False)])
def test_a_sample_that_waited_through_a_second_outage_does_not_pass_for_new(age, is_fresh):
    async def main():
        wiring, backfill, delivered = Wiring(), Backfill(1e4), asyncio.Queue()
        catch_up = CatchUp("u", wiring, backfill)
        catch_up.time, catch_up.deliver = 0.0, delivered.put_nowait
        catch_up.step_through = lambda _: asyncio.sleep(0)
        backfill.historian.read = lambda *_: asyncio.sleep(0, "the connection breaks while it is read")
        sampler = wiring.add("u", UNIT, catch_up.take, ())
        sampler._start(100.0 + age, began := monotonic())  # the link is back, and its next sample not yet due
        catch_up.take(Sample(100.0, {"T1": 1.0}, began - age, after_outage=True, longest_gap=lambda: 600.0))
        assert ((await delivered.get()).received >= began) == is_fresh

    asyncio.run(main())
