"""Runs, events, outputs and results below a limit, in the store."""

import sqlite3
import time
from contextlib import closing
from math import inf, isnan

import pytest

from stirsense.config.store import StoreConfig
from stirsense.errors import ReadingRefused
from stirsense.store import events as event_log
from stirsense.store import store as store_module
from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from tests.store.tank import TANK, Tank

BATCHES = (
    TANK.replace("sensors.T =", 'run.id.column = "Batch"\ninputs.valve = {}\nsensors.T =')
    + 'events.dose = { when = "valve > 0", set = { C = "C + 0.5" } }\n'
)
WITH_OUTPUT = BATCHES + '[units.tank.outputs]\ntwice = { expression = "2 * C" }\n'
ODD_ID = "B'; DROP TABLE event; -- ß"


@pytest.fixture
def config(tmp_path):
    return StoreConfig(path=tmp_path / "s.db")


def batch(tank, name, dose_after=None, count=20):
    for k in range(count):
        last = tank.run(1, run=name, valve=float(k == dose_after))
    return last


def events_of(tank, start=-inf, end=inf, kinds=("run_start", "run_end", "event"), limit=100):
    return [each[:3] for each in tank.kept.events(start, end, kinds, limit)]


def test_runs_and_events_outlast_a_restart_thinning_and_their_history(config):
    with Store(config) as store:
        tank = Tank(store, BATCHES)
        for name, dose_after in [(ODD_ID, 7), ("", None), ("2", 3)]:
            batch(tank, name, dose_after)
        before = events_of(tank)
    with Store(config) as store:
        tank = Tank(store, BATCHES)
        batch(tank, "2")
        batch(tank, "3")
        expected = [
            (1, "run_start", ODD_ID),
            (8, "event", "dose"),
            (21, "run_end", ODD_ID),
            (41, "run_start", "2"),
            (44, "event", "dose"),
            (81, "run_end", "2"),
            (81, "run_start", "3"),
        ]
        assert (before, events_of(tank)) == (expected[:5], expected)
        store.flush()
        assert events_of(tank, 8, 44, ["event"]) == [expected[1], expected[4]]
        assert events_of(tank, limit=3) == expected[-3:]
        thinned = tank.kept.history(-inf, inf, 11)
        assert [each.time for each in thinned if each.events] == [8, 44]
        assert list(dict.fromkeys(each.run for each in thinned)) == [ODD_ID, None, "2", "3"]
    with Store(config.model_copy(update={"max_age": 0.0})) as store:
        tank = Tank(store, BATCHES)
        store.flush()
        assert (tank.kept.history(-inf, inf, 10), events_of(tank)) == ([], expected)


def test_a_dose_is_checkpointed_without_waiting_for_its_turn(config, monkeypatch):
    monkeypatch.setattr(store_module, "ROUND_SECONDS", 0.01)
    monkeypatch.setattr(store_module, "CHECKPOINT_SECONDS", 1e9)
    copy = config.model_copy(update={"path": config.path.with_name("as a kill would leave it.db")})
    with Store(config) as store, closing(sqlite3.connect(config.path, timeout=30)) as db:
        dosed = batch(Tank(store, BATCHES), "1", dose_after=19)
        while not db.execute("SELECT 1 FROM event WHERE kind = 'event'").fetchall():
            time.sleep(0.01)
        db.execute("VACUUM INTO ?", (str(copy.path),))
    with Store(copy) as store:
        resumed = batch(Tank(store, BATCHES), "1", count=1)
    assert resumed.states["C"].value == pytest.approx(dosed.states["C"].value, abs=0.01) == 1.5


def test_short_batches_are_not_taken_for_a_flapping_quality():
    with Store(None) as store:
        tank = Tank(store, BATCHES)
        for number in range(9):
            batch(tank, str(number), count=10)
            batch(tank, "", count=2)
        texts = [text for _, _, text in events_of(tank, kinds=["quality"])]
    assert texts == ["uncertain: still converging", "good", "bad: not running"] * 9


def test_many_doses_crowd_out_no_run(monkeypatch):
    monkeypatch.setattr(event_log, "MAX_KEPT", 2)
    with Store(None) as store:
        tank = Tank(store, BATCHES)
        for _ in range(5):
            batch(tank, "1", dose_after=1, count=2)
        store.flush()
        assert events_of(tank) == [(1, "run_start", "1"), (8, "event", "dose"), (10, "event", "dose")]


def test_an_output_comes_and_goes_without_loss(config):
    rows = []
    for text in (BATCHES, WITH_OUTPUT, BATCHES):
        with Store(config) as store:
            tank = Tank(store, text)
            rows.append(batch(tank, "1", dose_after=2 if not rows else None, count=5))
            history = tank.kept.history(-inf, inf, 100)
        assert [each.sequence for each in history] == list(range(1, 5 * len(rows) + 1))
        assert [each.states for each in history[4::5]] == [each.states for each in rows]
        assert (history[2].events, {each.run for each in history}) == (["dose"], {"1"})
        if text == WITH_OUTPUT:
            assert isnan(history[4].outputs["twice"].value)
            assert history[9].outputs["twice"].value == pytest.approx(3, abs=0.01)


def test_history_from_before_a_unit_had_runs_is_still_shown(config):
    with Store(config) as store:
        Tank(store).run(3)
    with Store(config) as store:
        tank = Tank(store, TANK.replace("sensors.T =", 'run.id.column = "Batch"\nsensors.T ='))
        assert [(each.time, each.run) for each in tank.kept.history(-inf, inf, 9)] == [
            (1, None),
            (2, None),
            (3, None),
        ]


def test_a_result_below_a_limit_is_kept_counted_once_and_withdrawn(config):
    with Store(config) as store:
        tank = Tank(store, BATCHES)
        before = batch(tank, "1").states["C"]
        assert tank.kept.add_lab(10.0, {"lab": "<0.8"})
        assert tank.estimator.latest.states["C"].value < 0.8
    with Store(config) as store:
        tank = Tank(store, BATCHES)
        assert tank.kept.lab_results() == [LabResult(10.0, {"lab": "<0.8"})]
        assert not tank.kept.add_lab(10.0, {"lab": "<0.8"})
        with pytest.raises(ReadingRefused, match=r"already has <0\.8"):
            tank.kept.add_lab(10.0, {"lab": 0.8})
        tank.kept.withdraw_lab(10.0)
        assert batch(tank, "1", count=1).states["C"].value == pytest.approx(before.value, abs=0.01)
        assert tank.kept.lab_results() == []
