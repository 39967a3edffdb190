"""Other programs and slow units hold up nothing else, and cost nothing that was learnt."""

import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from math import inf
from pathlib import PurePosixPath, PureWindowsPath

import pytest

from stirsense.config.store import StoreConfig
from stirsense.errors import StirsenseError
from stirsense.store import database, file
from stirsense.store import store as store_module
from stirsense.store.backup import back_up
from stirsense.store.checkpoints import foresee_restart
from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from tests.store.tank import TANK, Tank, make_estimator
from tests.store.test_trouble import RESULTS, full_disk, until

RENAMED = TANK.replace("sensors.lab", "sensors.assay")


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A store with a lab result, and a sensor out of service."""
    monkeypatch.setattr(store_module, "ROUND_SECONDS", 0.02)
    for module in (file, database):
        monkeypatch.setattr(module, "BUSY_SECONDS", 0.05)
    config = StoreConfig(path=tmp_path / "s.db")
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        tank.kept.add_lab(*RESULTS[0])
        tank.kept.set_in_service("titration", False, None, None)
    return config


@contextmanager
def held(config, how="DEFERRED"):
    with closing(sqlite3.connect(config.path, timeout=60, isolation_level=None)) as db:
        db.execute(f"BEGIN {how}")
        db.execute("SELECT count(*) FROM history").fetchall()
        yield


TROUBLES = {"reader": held, "lock": lambda config: held(config, "EXCLUSIVE"), "full": lambda _: full_disk()}


def test_a_write_beyond_the_cache_gives_up_on_a_long_reader(config):
    with Store(config) as store, held(config), pytest.raises(OSError, match="keeps it locked"):  # noqa: SIM117
        with store._database.transaction() as db:
            db.executemany("INSERT INTO series (layout) VALUES (?)", [("x" * 3000,)] * 10_000)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_reloads_lose_nothing_while_the_store_cannot_be_written(config, trouble):
    with Store(config) as store:
        tank = Tank(store)
        with TROUBLES[trouble](config):
            for text in (RENAMED, RENAMED.replace("assay", "gc")):
                before = tank.run(10)
                store.detach(tank.kept)
                tank = Tank(store, text)
                after = tank.run(1)
                assert (after.sequence, after.health["titration"]) == (before.sequence + 1, "out_of_service")
                assert not tank.kept.is_provisional(after)
    with Store(config) as store:
        tank = Tank(store, text)
        assert tank.estimator.time == len(tank.kept.history(-inf, inf, 99)) == 42
        assert tank.kept.lab_results() == [LabResult(10.0, {"gc": 0.5})]
        assert tank.kept.events(-inf, inf, ["outage", "store"], 9) == []


def test_a_unit_that_is_removed_meanwhile_is_saved_afterwards(config):
    with Store(config) as store:
        tank = Tank(store)
        with held(config):
            tank.run(10)
            store.detach(tank.kept)
        until(lambda: not store._units)
        assert Tank(store).estimator.time == 30


@pytest.mark.parametrize("when", ["before the store opens", "before the unit joins", "across a reload"])
def test_a_start_on_a_locked_store_goes_on_from_the_checkpoint_once_it_can(config, tmp_path, when):
    back_up(config.path, tmp_path / "control.db")
    with Store(StoreConfig(path=tmp_path / "control.db")) as store:
        expected = Tank(store).estimator.step(100.0, {"T": 300.0}).as_dict()
    early = when == "before the unit joins" and Store(config)
    with held(config, "EXCLUSIVE"):
        store = early or Store(config)
        tank = Tank(store)
        if when == "across a reload":
            tank.run(1)
            store.detach(tank.kept)
            tank = Tank(store)
        meanwhile = tank.estimator.step(90.0, {"T": 300.0})
        assert tank.kept.is_provisional(meanwhile) and "locked" in store.problem
        with pytest.raises(OSError, match="locked"):
            tank.kept.add_lab(90.0, {"lab": 0.5})
    with store:
        until(lambda: tank.kept.events(-inf, inf, ["store"], 1))
        resumed = tank.estimator.step(100.0, {"T": 300.0})
        assert resumed.as_dict() == expected and resumed.health["titration"] == "out_of_service"
        assert tank.kept.is_provisional(meanwhile) and not tank.kept.is_provisional(resumed)
        assert tank.kept.add_lab(100.0, {"lab": 0.5}) and store.loss is None


def test_a_stop_before_the_store_was_read_leaves_its_checkpoint(config, monkeypatch):
    monkeypatch.setattr(store_module, "ROUND_SECONDS", 1e3)
    with held(config, "EXCLUSIVE"):
        store = Store(config)
        Tank(store).run(3)
    store.close()
    with Store(config) as store:
        assert Tank(store).estimator.time == 20


@pytest.mark.parametrize("busy_with", ["a lab result", "a step"])
def test_a_long_replay_holds_up_the_saving_of_no_other_unit(config, monkeypatch, busy_with):
    monkeypatch.setattr(store_module, "CHECKPOINT_SECONDS", 0.0)
    other = TANK.replace("tank", "vat")
    with Store(config) as store:
        slow, quick = Tank(store), Tank(store, other)
        slow.run(5)
        with slow.kept.saver.changing() if busy_with == "a lab result" else slow.estimator._lock:
            for _ in range(3):
                time = quick.run(2).time
                until(lambda time=time: quick.kept.saver._saved_time == time and not quick.kept.unsaved)


def test_a_backup_is_whole_while_the_service_writes(config, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "BUSY_SECONDS", 60)
    with Store(config) as store:
        tank = Tank(store)
        writing = threading.Thread(
            target=lambda: [tank.kept.add_lab(tank.run(1).time, {"lab": 0.5}) for _ in range(20)]
        )
        writing.start()
        count = back_up(config.path, tmp_path / "copy.db")
        writing.join()
    with Store(StoreConfig(path=tmp_path / "copy.db")) as store:
        tank = Tank(store)
        results = tank.kept.lab_results()
        assert len(results) == count >= 1 and store.loss is None
        assert not tank.estimator.add_late(*results[-1][:2])  # the checkpoint has it too


@pytest.mark.parametrize("reader", ["backup", "check"])
def test_a_write_that_a_kill_cut_short_is_undone_for_a_reader(config, tmp_path, reader):
    script = (
        "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.execute('PRAGMA cache_size = 1');"
        "db.execute('DELETE FROM lab'); db.execute('UPDATE checkpoint SET data = zeroblob(99999)');"
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, config.path], check=True)
    assert (tmp_path / "s.db-journal").stat().st_size
    if reader == "backup":
        assert back_up(config.path, tmp_path / "copy.db") == 1
    else:
        assert foresee_restart(config.path, make_estimator()) == "It goes on with all that was learnt."


def test_a_backup_that_fails_leaves_no_file_and_replaces_none(config, tmp_path):
    before = {each.name for each in tmp_path.iterdir()}
    for target, words in ((config.path, "exists already"), (tmp_path / "no" / "copy.db", "no such file")):
        with pytest.raises(StirsenseError, match=words):
            back_up(config.path, target)
    with full_disk(), pytest.raises(StirsenseError, match="disk is full"):
        back_up(config.path, tmp_path / "copy.db")
    with closing(sqlite3.connect(config.path)) as db:
        db.executescript("UPDATE lab SET value = 5")
    with pytest.raises(StirsenseError, match="is damaged"):
        back_up(config.path, tmp_path / "copy.db")
    assert {each.name for each in tmp_path.iterdir()} <= before


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a b.db"), "file:////server/share/a%20b.db"),
        (PureWindowsPath(r"C:\data\#1.db"), "file:///C:/data/%231.db"),
        (PurePosixPath("/data/50%?.db"), "file:///data/50%25%3F.db"),
    ],
)
def test_no_path_becomes_an_authority(path, uri):
    assert file.uri(path, "rw") == f"{uri}?mode=rw"
