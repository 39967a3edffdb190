"""What a unit does with samples, against an estimator that is given the same ones directly."""

import asyncio
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from math import hypot
from time import monotonic
from types import SimpleNamespace

import httpx
import pytest

from plant_sim.train import Train
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime import stepping
from stirsense.runtime.unit import LiveUnit
from stirsense.runtime.workers import Workers
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from stirsense.web.app import create_app
from stirsense.web.metrics import Metrics


def estimator():
    return Estimator.from_config(parse_config(example_text("train")), observers=["ekf"])


@pytest.fixture(scope="module")
def scans():
    """Up to the analyser's first result, at 60 s, and a little beyond."""
    train = Train(3)
    readings = [train.scan() for _ in range(110)]
    return [
        (0.6 * k, {key: x for key, x in each.items() if key not in ("CA0", "CB0")})
        for k, each in enumerate(readings)
    ]


def serve(*bursts):
    """The last estimate, once each burst of (time, readings, seconds waited) has been worked off."""

    async def main():
        with Store(None) as store, ThreadPoolExecutor(1) as pool:
            ours = estimator()
            unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), print, 30)
            for burst in bursts:
                for time, readings, waited in burst:
                    unit.take(Sample(time, readings, monotonic() - waited))
                while unit._drain or unit._revisions:  # noqa: ASYNC110
                    await asyncio.sleep(0.001)
            return unit.latest

    return asyncio.run(main())


def test_the_service_gives_the_numbers_of_the_python_estimator(scans):
    direct = estimator()
    expected = [direct.step(*each) for each in scans][-1]
    served = serve(*([(*each, 0)] for each in scans))
    assert served.as_dict() == expected.as_dict()


def test_the_past_is_recorded_and_not_published(scans):
    direct, published = estimator(), []
    expected = [direct.step(*each) for each in scans]

    async def main(store, pool):
        ours = estimator()
        unit = LiveUnit(
            ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), published.append, 30
        )
        first, *past, last = (Sample(*each, monotonic()) for each in scans)
        unit.take(first)
        await unit.step_through(past)
        assert {each.time for each in published} == {0}
        assert unit.latest.cause >= Cause.LINK_LOST and "catching up" in unit.latest.reason
        unit.take(last._replace(received=monotonic()))
        await unit.settle()
        return await unit.history(0, 100, 1000)

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        rows = asyncio.run(main(store, pool))
    assert [each.as_dict() for each in rows[1:]] == [each.as_dict() for each in expected[1:]]


@pytest.mark.parametrize("ending", ["in turn", "settled", "stopped"])
def test_in_a_crowd_of_results_no_sample_waits_for_a_replay(scans, ending, monkeypatch):
    monkeypatch.setattr(stepping, "_REPLAYS_AT_ONCE", 1)
    direct, its_turn = estimator(), threading.Event()
    expected = [direct.step(*each) for each in scans][-1]

    async def main(store, pool):
        workers = Workers(*[pool] * 3)
        workers.postponed.submit(its_turn.wait, 60)
        first, second = units = [
            LiveUnit(each, store.attach(each), Metrics().unit("u"), workers, id, 600)
            for each in (estimator(), estimator())
        ]
        for time, readings in scans:
            for unit in units:
                unit._is_cheap = False  # so both go through their queues, whatever the machine's load
                unit.take(Sample(time, readings, monotonic()))
            await asyncio.gather(first._drain, second._drain)
        assert first.latest.as_dict() == expected.as_dict()
        assert second.latest.sequence == expected.sequence
        assert second.latest.states["CC3"].sd > expected.states["CC3"].sd
        if ending == "settled":
            await second.settle()
        elif ending == "stopped":
            second.close()
        its_turn.set()
        await asyncio.wrap_future(workers.postponed.submit(int))
        await second.settle()
        return second.latest

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        last = asyncio.run(main(store, pool))
    assert last.quality == "bad" if ending == "stopped" else last.as_dict() == expected.as_dict()


def test_the_steps_that_the_event_loop_has_no_time_for_go_to_threads(scans, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("stirsense.runtime.workers.monotonic", lambda: 0.03 * next(ticks))

    async def main(store, pool):
        workers, threads = Workers(*[pool] * 3), []
        units = [
            LiveUnit(each, store.attach(each), Metrics().unit("u"), workers, id, 600)
            for each in (estimator() for _ in range(10))
        ]
        for unit in units:
            unit._estimator.step(*scans[0])
            unit._is_cheap = True
            unit._results.before = lambda _: threads.append(threading.current_thread())
            unit.take(Sample(*scans[1], monotonic()))
        await asyncio.gather(*(each.settle() for each in units))
        assert [each.latest.sequence for each in units] == [2] * 10
        return threads

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        # Three in the round that brought the samples, and three in the next.
        assert asyncio.run(main(store, pool)).count(threading.current_thread()) <= 6


@pytest.mark.parametrize(("granted", "is_held"), [(0.0, True), (3.0, True), (120.0, False)])
def test_an_estimate_is_held_only_once_a_slow_server_is_overdue(scans, granted, is_held):
    async def main(store, pool):
        ours = estimator()
        unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 600)
        unit.take(Sample(*scans[0], monotonic() - 4, longest_gap=lambda: granted))
        await unit.settle()
        unit.review(None)
        return unit.latest

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        assert (asyncio.run(main(store, pool)).cause is Cause.LINK_LOST) == is_held


@pytest.mark.parametrize("is_told", [True, False])
def test_a_sensor_that_the_server_reports_rarely_is_missing_only_once_it_is_overdue(scans, is_told):
    async def main(store, pool):
        ours, missing = estimator(), []
        unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 600)
        for k, (time, readings) in enumerate(scans[:90]):
            readings = {key: x for key, x in readings.items() if key != "T1" or k in (0, 1, 11, 21)}
            unit.take(Sample(time, readings, monotonic(), gaps={"T1": 10} if is_told else {}))
            await unit.settle()
            missing.append(unit.latest.health["T1"] == "missing")
        return missing.index(True)

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        assert asyncio.run(main(store, pool)) == (21 + 41 if is_told else 1 + 5)


def test_a_late_result_does_not_make_a_sensor_missing_that_has_just_become_rare(scans):
    ours = estimator()
    for k, (time, readings) in enumerate(scans):
        ours._expect_gaps({"T1": 10} if k >= 92 else {})
        is_read = k < 92 or k % 10 == 2
        estimate = ours.step(time, {key: x for key, x in readings.items() if key != "T1" or is_read})
        assert estimate.health["T1"] == "ok"


def test_a_mistyped_lab_result_is_questioned_set_aside_and_believed_once_confirmed(scans):
    async def main(store, pool):
        ours = Estimator.from_config(parse_config(example_text("train")))
        unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 600)
        for time, readings in scans:
            unit.take(Sample(time, readings, monotonic()))
            while unit._drain:  # noqa: ASYNC110
                await asyncio.sleep(0.001)
        app = create_app(SimpleNamespace(units={"train1": unit}), Metrics(), {})
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as http:

            async def post(value, **flags):
                body = {"time": scans[-1][0], "values": {"lab": value}, **flags}
                return (await http.post("/lab", json=body)).raise_for_status().json()

            before = ours.latest
            value, sd, _ = before.states["CA1"]
            plausible, typo = await post(value + sd, dry_run=True), await post(3 * value, dry_run=True)
            assert ours.latest is before and not await unit.lab_results()
            assert plausible["warning"] is None and "far from the expected" in typo["warning"]
            assert typo["expected"]["lab"]["value"] == pytest.approx(value, abs=sd)
            assert typo["expected"]["lab"]["sd"] == pytest.approx(hypot(sd, 0.01), rel=0.3)

            assert typo.pop("surprising") == ["lab"]
            assert await post(3 * value) == typo | {"status": "accepted"}
            assert (unit.latest.quality, unit.latest.health["lab"]) == ("uncertain", "disagrees")
            assert unit.latest.explanations["lab_result_wrong"] > 0.5
            assert unit.latest.states["CA1"].value == pytest.approx(value, abs=sd)
            assert await post(3 * value) == typo | {"status": "duplicate"}

            confirmed, again = await post(3 * value, confirmed=True), await post(3 * value)
            assert [(each["status"], each["warning"]) for each in (confirmed, again)] == [
                ("accepted", None), ("duplicate", None)
            ]  # fmt: skip
            assert unit.latest.states["CA1"].value == pytest.approx(3 * value, rel=0.05)

            store.flush()
            scores = (await http.get("/validation?results=9")).json()["sensors"]
            assert scores["lab"]["results"][0]["expected"] == typo["expected"]["lab"]
            assert [each["source"] for each in scores["CA3"]["results"]] == ["tag"]
            await http.put("/units/train1/sensors/T1", json={"in_service": False})
            await http.post("/units/train1/reset", json={"by": "Ana"})
            unit.take(Sample(scans[-1][0] + 0.6, scans[-1][1], monotonic()))
            await unit.settle()
            assert (unit.latest.health["T1"], unit.latest.cause) == ("out_of_service", Cause.CONVERGING)
            assert [each["by"] for each in (await http.get("/events?kind=reset")).json()] == ["Ana"]

    with Store(None) as store, ThreadPoolExecutor(1) as pool:
        asyncio.run(main(store, pool))


def test_an_analyser_result_in_a_sample_that_is_shed_still_counts(scans):
    direct = estimator()
    for each in scans[:100]:
        direct.step(*each)
    direct._mark_outage()
    without = direct.step(*scans[-1])
    direct.add_late(30.0, {key: scans[100][1][key] for key in ("CA3", "CB3", "CC3")})
    served = serve(*([(*each, 0)] for each in scans[:100]), [(*each, 1.1) for each in scans[100:]])
    assert (served.cause, served.sequence) == (Cause.OVERLOADED, 101)
    assert served.values == pytest.approx(direct.latest.values, rel=1e-9)
    assert served.states["CC3"].sd < without.states["CC3"].sd


def shed(*samples):
    """What is left of samples that have all waited too long."""

    async def main():
        with Store(None) as store, ThreadPoolExecutor(1) as pool:
            ours = estimator()
            unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 30)
            for each in samples:
                unit.take(each._replace(received=monotonic() - 5))
            unit.close()
            return unit._queue

    (left,) = asyncio.run(main())
    return left


def test_a_long_overload_keeps_the_newest_results():
    left = shed(*(Sample(float(k), {"CA3": k / 1000, "T1": 300.0}, 0) for k in range(150)))
    assert left.backdated == tuple((k, "CA3", k / 1000) for k in range(49, 149))


def test_a_result_in_a_shed_sample_moves_back_with_the_clock():
    left = shed(
        Sample(1000.0, {"CA3": 0.1}, 0),
        Sample(901.0, {}, 0, backdated=((890.0, "CB3", 0.2),), set_back=100.0),
        Sample(852.0, {}, 0, set_back=50.0),
    )
    assert (left.backdated, left.set_back) == (((850.0, "CA3", 0.1), (840.0, "CB3", 0.2)), 150.0)


def test_an_unused_result_is_reported_even_if_its_sample_is_shed():
    assert shed(Sample(0.0, {}, 0, skipped=(("CA3", 0.1),)), Sample(0.6, {}, 0)).skipped == (("CA3", 0.1),)
