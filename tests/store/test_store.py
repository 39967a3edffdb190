"""A healthy store."""

import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from math import inf
from pathlib import Path
from random import Random

import numpy as np
import pytest

from stirsense.config.store import StoreConfig
from stirsense.errors import ReadingRefused, StirsenseError
from stirsense.estimation.estimate import degrade
from stirsense.store import file as store_file
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from tests.store.tank import TANK, Tank, make_estimator


@pytest.fixture
def config(tmp_path):
    return StoreConfig(path=tmp_path / "a folder #1?" / "50%.db")


def query(config, statement):
    with closing(sqlite3.connect(config.path)) as db:
        return db.execute(statement).fetchall()


def test_a_restart_resumes_with_what_was_learnt(config):
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        assert tank.kept.add_lab(10.0, {"lab": 0.5})
        before = tank.run(5).states["C"]
    with Store(config) as store:
        tank = Tank(store)
        assert tank.kept.lab_results() == [(10.0, {"lab": 0.5})]
        assert not tank.kept.add_lab(10.0, {"lab": 0.5})
        after = tank.estimator.step(27.0, {}).states["C"]
        assert after.value == pytest.approx(before.value, abs=0.02) and before.sd < after.sd < 0.1
        assert [each.time for each in tank.kept.history(-inf, inf, 100)] == list(range(1, 26))


def test_checkpoints_and_history_are_written_unasked(config):
    with Store(config) as store:
        Tank(store).run(3)
        while not (query(config, "SELECT 1 FROM checkpoint") and query(config, "SELECT 1 FROM history")):
            time.sleep(0.05)
        assert store.problem is None


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_lab_result_counts_once_and_can_be_withdrawn(config, on_disk):
    with Store(config if on_disk else None) as store:
        tank = Tank(store)
        untouched = tank.run(20).states["C"].value
        assert tank.kept.add_lab(10.0, {"lab": 5.0, "titration": 0.5})
        assert not tank.kept.add_lab(10.0, {"lab": 5.0})
        for moment, value in [(10.0, 0.5), (99.0, 0.5)]:
            with pytest.raises(ReadingRefused):
                tank.kept.add_lab(moment, {"lab": value})
        tank.kept.withdraw_lab(10.0, ["lab"])
        assert tank.kept.add_lab(10.0, {"lab": 0.5}) and tank.kept.add_lab(4.0, {"lab": 0.6})
        assert tank.kept.lab_results() == [(4.0, {"lab": 0.6}), (10.0, {"lab": 0.5, "titration": 0.5})]
        tank.kept.withdraw_lab(10.0)
        tank.kept.withdraw_lab(4.0)
        with pytest.raises(ReadingRefused, match="no such"):
            tank.kept.withdraw_lab(4.0)
        assert tank.kept.lab_results() == []
        assert tank.estimator.latest.states["C"].value == pytest.approx(untouched, abs=1e-9)


def test_history_gives_back_the_very_estimates(config):
    with Store(config) as store:
        tank = Tank(store)
        shown = [tank.run(1), degrade(tank.estimator.step(2.0, {}), Cause.OVERLOADED, "too slow")]
        tank.kept.record(shown[1])
        store.flush()
        shown.append(tank.run(1))
        assert [each.as_dict() for each in tank.kept.history(-inf, inf, 3)] == [
            each.as_dict() for each in shown
        ]
        assert [each.time for each in tank.kept.history(2, 2, 3)] == [2]
        assert tank.kept.history(5, 4, 3) == []


def test_thinning_is_even_and_keeps_the_newest_and_the_analyser():
    chance = Random(0)
    with Store(None) as store:
        tank = Tank(store)
        tank.run(336)
        tank.run(1, lab=0.9)
        tank.run(563)
        store.flush()
        tank.run(100)
        assert 337 in [each.time for each in tank.kept.history(-inf, inf, 10)]
        for _ in range(100):
            start, end = sorted(chance.sample(range(1, 1001), 2))
            limit = chance.randint(1, 300)
            times = [each.time for each in tank.kept.history(start, end, limit)]
            assert len(times) == min(limit, end - start + 1)
            assert start <= times[0] and times[-1] == end
            assert all(0 < gap <= 2 * (end - start) / (limit - 1) + 1 for gap in np.diff(times))


def test_history_keeps_to_its_size_and_age_and_lab_results_stay(tmp_path, monkeypatch):
    config = StoreConfig(path=tmp_path / "s.db", max_size_mb=1, max_age="1h")
    with Store(config) as store:
        tank = Tank(store)
        tank.run(2)
        tank.kept.add_lab(1.0, {"lab": 0.5})
        for _ in range(30):
            tank.run(400)
            store.flush()
            assert config.path.stat().st_size < 1.2e6
        assert 1000 < tank.kept.history(-inf, inf, 2)[0].time < 11_000
        monkeypatch.setattr("stirsense.store.store.wall_time", lambda: time.time() + 3700)
        last = tank.run(1)
        store.flush()
        assert [each.time for each in tank.kept.history(-inf, inf, 10)] == [last.time]
        assert len(tank.kept.lab_results()) == 1


def test_a_changed_model_starts_afresh_and_the_old_one_can_return(config, caplog):
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        tank.kept.add_lab(10.0, {"lab": 0.5})
    with Store(config) as store:
        tank = Tank(store, TANK + 'states.V = { rate = "-V", initial = 1, initial_sd = 1, noise = 1 }')
        assert "the model has changed" in caplog.text
        assert tank.run(1).states["C"].value == pytest.approx(1)
        assert len(tank.kept.lab_results()) == len(tank.kept.history(-inf, inf, 100)) == 1
    with Store(config) as store:
        assert Tank(store).run(1).states["C"].value == pytest.approx(0.5, abs=0.01)


def test_no_acknowledged_result_is_lost_to_a_kill_and_no_second_service_gets_in(config, tmp_path):
    make_estimator()  # compiles
    chance, acknowledged = Random(1), set()
    (alias := tmp_path / "alias.db").symlink_to(config.path)
    for _ in range(4):
        command = [sys.executable, Path(__file__).with_name("tank.py"), config.path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                acknowledged.add(float(service.stdout.readline()))
                with pytest.raises(StirsenseError, match="in use by another"):
                    Store(StoreConfig(path=alias))
                time.sleep(chance.uniform(0, 0.2))
            finally:
                service.kill()
            acknowledged |= {float(line) for line in service.stdout}
        with Store(config) as store:
            tank = Tank(store)
            listed = [result.time for result in tank.kept.lab_results()]
            assert acknowledged <= set(listed)
            assert not tank.estimator.add_late(listed[-1], {"lab": 0.5})  # the checkpoint has it too
        assert query(config, "PRAGMA integrity_check") == [("ok",)]


@pytest.fixture
def format_1(tmp_path):
    config = StoreConfig(path=tmp_path / "old.db")
    with closing(sqlite3.connect(config.path)) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text())
    return config.model_copy(update={"max_age": 1e10})


def test_every_release_opens_format_1(format_1):
    with Store(format_1) as store:
        tank = Tank(store)
        kept = tank.kept
        assert store.problem is None
        assert kept.lab_results() == [(2.0, {"lab": 0.5})]
        rows = kept.history(-inf, inf, 10)
        assert [(each.time, each.observer, each.readings["T"]) for each in rows[:1]] == [(1, "ekf", 300.1)]
        assert rows[0].states["C"][:2] == (1, 0.3)
        assert (rows[-1].cause, rows[-1].reason) == (Cause.LINK_LOST, "the link is down")
        resumed = tank.run(1)
        assert resumed.sequence > 1
        assert resumed.states["C"][:2] == pytest.approx((0.5, 0.01), abs=0.002)


def test_a_migration_runs_once(format_1, monkeypatch):
    monkeypatch.setattr(
        store_file, "MIGRATIONS", [*store_file.MIGRATIONS, "UPDATE lab SET value = value * 2"]
    )
    for _ in range(2):
        with Store(format_1) as store:
            assert Tank(store).kept.lab_results() == [(2.0, {"lab": 1.0})]


def test_a_failed_migration_changes_nothing(format_1, monkeypatch):
    before = format_1.path.read_bytes()
    script = "DELETE FROM history; UPDATE lab SET value = NULL"
    monkeypatch.setattr(store_file, "MIGRATIONS", [*store_file.MIGRATIONS, script])
    with Store(format_1) as store:
        assert "left untouched" in store.problem
    assert format_1.path.read_bytes() == before
