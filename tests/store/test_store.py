"""A healthy store."""

import json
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
from stirsense.store.lab import LabResult
from stirsense.store.rescue import start_afresh
from stirsense.store.series import describe, reader_for
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from tests.store.tank import Tank, make_estimator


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
        assert tank.kept.lab_results() == [LabResult(10.0, {"lab": 0.5})]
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
        assert tank.kept.lab_results() == [
            LabResult(4.0, {"lab": 0.6}),
            LabResult(10.0, {"lab": 0.5, "titration": 0.5}),
        ]
        tank.kept.withdraw_lab(10.0)
        tank.kept.withdraw_lab(4.0)
        with pytest.raises(ReadingRefused, match="no such"):
            tank.kept.withdraw_lab(4.0)
        assert tank.kept.lab_results() == []
        assert tank.estimator.latest.states["C"].value == pytest.approx(untouched, abs=1e-9)


def test_a_confirmation_is_news_once_and_is_kept(config):
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        assert tank.kept.add_lab(10.0, {"lab": 0.5, "titration": 0.6})
        assert [tank.kept.add_lab(10.0, {"lab": 0.5}, each) for each in (True, True, False)] == [1, 0, 0]
        assert tank.kept.add_lab(12.0, {"lab": 0.4}, confirmed=True)
    with Store(config) as store:
        kept = Tank(store).kept
        assert kept.lab_results() == [
            LabResult(10.0, {"titration": 0.6}),
            LabResult(10.0, {"lab": 0.5}, True),
            LabResult(12.0, {"lab": 0.4}, True),
        ]
        kept.withdraw_lab(12.0)
        assert kept.add_lab(12.0, {"lab": 0.4})
        assert kept.lab_results()[-1] == LabResult(12.0, {"lab": 0.4})


def test_a_result_that_has_left_the_window_can_be_sent_again_but_not_confirmed():
    with Store(None) as store:
        tank = Tank(store)
        tank.run(20)
        tank.kept.add_lab(10.0, {"lab": 0.5})
        tank.run(700)
        assert tank.kept.expect_lab(10.0, {"lab": 0.5}) == ({}, ())
        assert not tank.kept.add_lab(10.0, {"lab": 0.5})
        for method in (tank.kept.expect_lab, tank.kept.add_lab):
            with pytest.raises(ReadingRefused, match="too old"):
                method(10.0, {"lab": 0.5}, confirmed=True)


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


def test_history_is_read_by_its_description_wherever_the_columns_were():
    layout = make_estimator().layout
    then = json.loads(describe(layout)) | {
        "observers": ["pf", "ukf"],
        "explanations": ["since_dropped", "sensor_fault"],
        "spans": {"sds": [5, 7], "since_dropped": [7, 8], "explanations": [8, 10], "values": [10, 12]},
    }
    row = np.array([60.0, 9, 1, 0, 0, 0.1, 0.2, 99, 0.75, 0.25, 0.5, 301])
    estimate = reader_for(json.dumps(then), layout).estimate(row.tobytes(), None)
    assert (estimate.time, estimate.sequence, estimate.observer) == (60, 9, "ukf")
    assert [each[:2] for each in estimate.states.values()] == [(0.5, 0.1), (301, 0.2)]
    assert {name: each for name, each in estimate.explanations.items() if each != 0} == {"sensor_fault": 0.25}
    assert reader_for(json.dumps(then | {"unit": "another"}), layout) is None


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
        assert kept.lab_results() == [LabResult(2.0, {"lab": 0.5})]
        rows = kept.history(-inf, inf, 10)
        assert [(each.time, each.observer, each.readings["T"]) for each in rows[:1]] == [(1, "ekf", 300.1)]
        assert rows[0].states["C"][:2] == (1, 0.3)
        assert (rows[-1].cause, rows[-1].reason) == (Cause.LINK_LOST, "the link is down")
        resumed = tank.run(1)
        assert resumed.sequence > 1
        assert resumed.states["C"][:2] == pytest.approx((0.5, 0.01), abs=0.002)


@pytest.mark.parametrize("damage", ["cut short", "checkpoint", "lab_standing", "history"])
def test_a_damaged_file_of_format_1_gives_up_its_lab_results(format_1, damage):
    data = format_1.path.read_bytes()
    if damage == "cut short":
        data = data[:-4096]
    else:
        ((page,),) = query(format_1, f"SELECT rootpage FROM sqlite_master WHERE name = '{damage}'")
        data = data[: (page - 1) * 4096] + Random(0).randbytes(4096) + data[page * 4096 :]
    format_1.path.write_bytes(data)
    with Store(format_1) as store:
        tank = Tank(store)
        tank.kept.history(-inf, inf, 10)
        assert tank.kept.lab_results() == [LabResult(2.0, {"lab": 0.5})]
        assert tank.kept.add_lab(tank.run(1).time, {"lab": 0.5}, confirmed=True)
        assert (tank.estimator.time > 1) == (damage != "checkpoint")
    assert len(list(format_1.path.parent.glob("*.damaged-*[0-9]"))) == 1
    assert query(format_1, "PRAGMA user_version") == [(len(store_file.MIGRATIONS),)]


@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_open_whole_and_are_rescued_whole(format_1, version, is_damaged):
    events = [(1.0, "run_start", "B-1", None, None)] if version == 3 else []
    with closing(sqlite3.connect(format_1.path, isolation_level=None)) as db:
        db.executescript(";".join([*store_file.MIGRATIONS[1:version], f"PRAGMA user_version = {version}"]))
        db.execute("UPDATE lab SET confirmed = 1")
        for event in events:
            db.execute("INSERT INTO event VALUES ('tank', 1, ?, ?, ?)", event[:3])
    if is_damaged:
        start_afresh(format_1.path, Exception("a bad page"))
    with Store(format_1) as store:
        tank = Tank(store)
        assert (store.problem, tank.estimator.time) == (None, 4)
        assert len(tank.kept.history(-inf, inf, 9)) == 4
        assert tank.kept.lab_results() == [LabResult(2.0, {"lab": 0.5}, confirmed=True)]
        assert tank.kept.events(-inf, inf, ["run_start"], 9) == events
        tank.kept.withdraw_lab(2.0, by="B")
    assert query(format_1, "PRAGMA user_version") == [(len(store_file.MIGRATIONS),)]


def test_a_migration_runs_once(format_1, monkeypatch):
    monkeypatch.setattr(
        store_file, "MIGRATIONS", [*store_file.MIGRATIONS, "UPDATE lab SET value = value * 2"]
    )
    for _ in range(2):
        with Store(format_1) as store:
            assert Tank(store).kept.lab_results() == [LabResult(2.0, {"lab": 1.0})]


def test_a_failed_migration_changes_nothing(format_1, monkeypatch):
    before = format_1.path.read_bytes()
    script = "DELETE FROM history; UPDATE lab SET value = NULL"
    monkeypatch.setattr(store_file, "MIGRATIONS", [*store_file.MIGRATIONS, script])
    with Store(format_1) as store:
        assert "left untouched" in store.problem
    assert format_1.path.read_bytes() == before
