"""What the service stores of its samples, against `replay` and `validate` on the same ones."""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from math import inf
from time import monotonic

import numpy as np
import pytest

from stirsense.config.store import StoreConfig
from stirsense.historian.output import EstimateWriter
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime import export
from stirsense.runtime.unit import LiveUnit
from stirsense.runtime.workers import Workers
from stirsense.scoring.scores import BASELINES
from stirsense.store.store import Store
from stirsense.web.metrics import Metrics
from tests.store.tank import TANK, make_estimator
from tests.support.followers import FOLLOWER, follower
from tests.support.scores import score_unit
from tests.web.scripted import ScriptedService
from tests.web.test_metrics import scrape

ANALYSERS = TANK.replace("sd = 0.02, sampled = true", 'sd = 0.02, sampled = true, delay = "7s"')
TIMES = 1_767_607_200.0 + np.arange(200)


def readings():
    """`lab` is blank between its results, and `titration` holds its last."""
    chance = np.random.default_rng(0)
    lab = np.where(np.arange(200) % 15 == 3, chance.normal(0.8, 0.01, 200), np.nan).astype(object)
    lab[48] = "<0.75"
    titration = np.r_[[np.nan] * 20, np.repeat(chance.normal(0.8, 0.02, 9), 20)]
    return {"T": chance.normal(300, 0.1, 200), "lab": lab, "titration": titration}


def serve(ask, samples, text=ANALYSERS):
    async def main():
        with Store(None) as store, ThreadPoolExecutor(1) as pool:
            ours = make_estimator(text)
            unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 600)
            for count, (time, given, *more) in enumerate(samples):
                unit.take(Sample(time, given, monotonic(), *more))
                await unit.settle()
                if count == 150:  # so some rows are in the file, and some are not
                    store.flush()
            return await ask(unit, store)

    return asyncio.run(main())


def scans():
    columns = readings()
    return [
        (time, {key: each[k] for key, each in columns.items() if each[k] == each[k]})
        for k, time in enumerate(TIMES.tolist())
    ]


@pytest.mark.parametrize("delay", ["7s", "7.5s"])
def test_results_by_tag_are_scored_as_validate_scores_them(delay):
    async def ask(unit, store):
        store.flush()
        return {name: dict(await unit.figures(name, -inf, inf)) for name in ("lab", "titration")}

    text = ANALYSERS.replace("7s", delay)
    served = serve(ask, scans(), text)
    for name, score in score_unit(make_estimator(text).config, [(TIMES, readings())]).items():
        expected, figures = score.as_dict(), served[name]
        last = pytest.approx(expected.pop("baselines")["last_result"], rel=0.01)
        assert figures.pop("baselines") == dict.fromkeys(BASELINES) | {"last_result": last}
        assert figures.pop("compared") == pytest.approx(expected.pop("compared"), abs=2e-4)
        assert figures == pytest.approx(expected, abs=2e-4) and figures["count"] > 8


def test_a_result_with_an_old_timestamp_is_scored_once():
    async def ask(unit, store):
        store.flush()
        return await unit.scored_results("lab", -inf, inf, 9), await unit.history(TIMES[4], TIMES[4], 1)

    late = ((TIMES[4], "lab", 0.5),)
    (entry,), (then,) = serve(ask, [(TIMES[k], {"T": 300.0}, False, 0, late * (k > 7)) for k in range(10)])
    assert (entry.time, entry.source, entry.expected) == (TIMES[4], "tag", then.states["C"].value)


def test_each_part_of_an_outage_has_its_reason(tmp_path):
    async def main(pool):
        for time in TIMES[[0, 100]].tolist():
            with Store(StoreConfig(path=tmp_path / "s.db")) as store:
                ours = make_estimator()
                unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), id, 600)
                unit._built_at -= 60
                unit.review("connection refused")
                unit.take(Sample(time, {"T": 300.0}, monotonic()))
                await unit.settle()
                unit.review("timed out")
                events = await unit.events(-inf, inf, ["quality", "service"], 99)
                unit.close()
        return [each.text for each in events if "converging" not in each.text]

    with ThreadPoolExecutor(1) as pool:
        assert asyncio.run(main(pool)) == [
            "the service started",
            "uncertain: timed out; the estimate is held",
            "the service stopped",
            "bad: the service has stopped",
            "the service started",
            "bad: no estimate yet: connection refused",
            "uncertain: timed out; the estimate is held",
        ]


def test_the_csv_is_that_of_replay(monkeypatch):
    async def ask(unit, _):
        return [
            [page async for page in unit.csv(*span)] for span in ((-inf, inf), TIMES[[140, 160]].tolist())
        ]

    monkeypatch.setattr(export, "ROWS_A_PAGE", 32)
    whole, part = serve(ask, scans())
    direct, file = make_estimator(ANALYSERS), io.BytesIO()
    EstimateWriter(file, direct.layout.names, "ms").write(direct.run(TIMES, readings()), TIMES)
    lines = file.getvalue().splitlines()
    assert b"".join(whole).splitlines() == lines and max(page.count(b"\n") for page in whole) == 32
    assert b"".join(part).splitlines() == lines[:1] + lines[141:162]


def test_the_service_tells_what_its_estimator_has_learnt():
    estimator, columns = make_estimator(FOLLOWER), follower()
    times = columns.pop("time")
    with closing(ScriptedService([])) as service, Store(None) as store, ThreadPoolExecutor(1) as pool:
        parts = estimator, store.attach(estimator), Metrics().unit("tank"), Workers(*[pool] * 3), id, 600
        service.units = {"tank": service.call(LiveUnit, *parts)}
        service.start()
        before = service.client.get("/validation?results=0").json()["sensors"]["lab"]
        estimator.run(times, columns)
        after = service.client.get("/validation?results=0").json()["sensors"]["lab"]
        inputs, metrics = service.client.get("/units/tank").json()["inputs"], scrape(service)
    (found,) = after["influences"]
    assert before["influences"] == [] and after["learnt"].endswith("they ignore coolant.")
    assert metrics["influence_effect", "lab", "coolant", "tank"] == found["effect"] < 0
    assert metrics["influence_lag_seconds", "lab", "coolant", "tank"] == found["lag"]
    assert [name for name, each in inputs.items() if each["regression_only"]] == ["coolant", "ambient"]
