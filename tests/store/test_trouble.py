"""Whatever is wrong with the file: a message, a working estimator, and nothing destroyed."""

import os
import resource
import sqlite3
import tempfile
import time
from contextlib import closing, contextmanager
from math import inf
from pathlib import Path
from random import Random

import pytest

from stirsense.config.store import StoreConfig
from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from tests.store.tank import TANK, Tank

RESULTS = [LabResult(10.0, {"lab": 0.5})]


@pytest.fixture
def config():
    """A store with a checkpoint, a lab result and history, in a folder that any user can reach."""
    with tempfile.TemporaryDirectory() as folder:
        config = StoreConfig(path=Path(folder) / "s.db")
        with Store(config) as store:
            tank = Tank(store)
            tank.run(20)
            tank.kept.add_lab(*RESULTS[0])
            tank.run(300)
        yield config


def change(config, script):
    with closing(sqlite3.connect(config.path)) as db:
        db.executescript(script)


def kept_aside(config):
    return [
        path.read_bytes() for path in config.path.parent.glob("*.damaged-*") if "journal" not in path.name
    ]


def until(condition):
    while not condition():
        time.sleep(0.05)


@contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextmanager
def read_only(folder):
    user = os.geteuid()
    for path in folder.iterdir():
        path.chmod(0o444)
    folder.chmod(0o555)
    os.seteuid(user or 65534)  # root may write anywhere
    try:
        yield
    finally:
        os.seteuid(user)
        for path in [folder, *folder.iterdir()]:
            path.chmod(0o755)


def test_garbage_is_kept_aside_and_a_new_store_works(config, caplog):
    config.path.write_bytes(garbage := Random(0).randbytes(50_000))
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        assert tank.kept.add_lab(*RESULTS[0]) and store.problem is None
    assert "was damaged" in caplog.text and kept_aside(config) == [garbage]


def test_a_file_cut_short_gives_up_its_lab_results(config):
    config.path.write_bytes(config.path.read_bytes()[:-10_000])
    with Store(config) as store:
        assert Tank(store).kept.lab_results() == RESULTS
    assert len(kept_aside(config)) == 1


def test_damage_to_any_page_leaves_a_working_store_and_no_wrong_number(config):
    sound, chance = config.path.read_bytes(), Random(0)
    with Store(config) as store:
        tank = Tank(store)
        history = {each.time: each.as_dict() for each in tank.kept.history(-inf, inf, 1000)}
        resumed = tank.run(1).states["C"].value
    for page in range(0, len(sound), 4096):
        for start, size in ((page, 4096), (page + 3000, 40)):
            config.path.write_bytes(sound[:start] + chance.randbytes(size) + sound[start + size :])
            with Store(config) as store:
                tank = Tank(store)
                assert all(
                    history[each.time] == each.as_dict() for each in tank.kept.history(-inf, inf, 1000)
                )
                assert tank.run(1).states["C"].value in (resumed, 1.0)
                tank.run(2)
                store.flush()
                assert tank.kept.add_lab(tank.estimator.time - 1, {"titration": 0.5})


def test_damaged_rows_hide_none_of_those_after_them(config):
    change(config, "UPDATE history SET row = x'00' WHERE time < 50")
    with Store(config) as store:
        kept = Tank(store).kept
        assert kept.span() == (50, 320)
        assert [each.time for each in kept.rows(-inf, inf, 10)] == [50]


def test_an_unreadable_checkpoint_is_set_aside(config, caplog):
    change(config, "UPDATE checkpoint SET data = x'00'")
    with Store(config) as store:
        assert Tank(store).run(1).states["C"].value == 1
    assert "set aside" in caplog.text
    with closing(sqlite3.connect(config.path)) as db:
        assert db.execute("SELECT 1 FROM checkpoint WHERE data = x'00'").fetchone()


@pytest.mark.parametrize(
    "script, complaint",
    [("PRAGMA user_version = 99", "newer"), ("PRAGMA application_id = 0", "another program")],
)
def test_a_file_that_is_not_ours_is_left_untouched(config, script, complaint):
    change(config, script)
    before = config.path.read_bytes()
    with Store(config) as store:
        tank = Tank(store)
        tank.run(20)
        store.flush()
        assert complaint in store.problem and len(tank.kept.history(-inf, inf, 100)) == 20
        with pytest.raises(OSError, match=complaint):
            tank.kept.add_lab(5.0, {"lab": 0.5})
    assert config.path.read_bytes() == before


def test_a_folder_is_no_store(tmp_path):
    with Store(StoreConfig(path=tmp_path)) as store:
        assert "is a folder" in store.problem


def test_a_full_disk_refuses_lab_results_and_then_recovers(config, caplog):
    with Store(config) as store:
        tank = Tank(store)
        before = tank.run(10).states["C"].value
        with full_disk():
            with pytest.raises(OSError, match="disk is full"):
                tank.kept.add_lab(325.0, {"lab": 0.9})
            with pytest.raises(OSError, match="disk is full"):
                tank.kept.withdraw_lab(10.0)
            assert tank.estimator.latest.states["C"].value == pytest.approx(before, abs=1e-9)
            tank.run(10)
            store.flush()
            assert "disk is full" in store.problem and tank.kept.lab_results() == RESULTS
            assert len(tank.kept.history(-inf, inf, 1000)) == 340
        until(lambda: store.problem is None)
    assert caplog.text.count("disk is full") == 1
    with Store(config) as store:
        tank = Tank(store)
        assert tank.estimator.time == len(tank.kept.history(-inf, inf, 1000)) == 340
        assert tank.run(1).states["C"].value == pytest.approx(before, abs=0.01)


def test_a_full_disk_neither_confirms_a_result_nor_loses_a_confirmation(tmp_path):
    with Store(StoreConfig(path=tmp_path / "s.db")) as store:
        tank = Tank(store, TANK.replace("screening = false", ""))
        tank.run(20)
        tank.kept.add_lab(10.0, {"lab": 0.9})
        tank.kept.add_lab(15.0, {"lab": 9.0})
        set_aside = tank.estimator.latest.as_dict()
        with full_disk(), pytest.raises(OSError, match="disk is full"):
            tank.kept.add_lab(15.0, {"lab": 9.0}, confirmed=True)
        assert tank.estimator.latest.as_dict() == set_aside
        assert tank.kept.add_lab(15.0, {"lab": 9.0}, confirmed=True)
        believed = tank.estimator.latest.as_dict()
        with full_disk(), pytest.raises(OSError, match="disk is full"):
            tank.kept.withdraw_lab(15.0)
        assert tank.estimator.latest.as_dict() == believed
        assert set_aside["states"]["C"]["value"] < 1 and believed["states"]["C"]["value"] > 8


def test_a_disk_that_is_full_at_the_first_start(tmp_path):
    with full_disk():
        store = Store(StoreConfig(path=tmp_path / "s.db"))
        assert "disk is full" in store.problem
    with store:
        tank = Tank(store)
        tank.run(20)
        until(lambda: store.problem is None)
        assert tank.kept.add_lab(*RESULTS[0])


def test_a_read_only_store_is_still_read_and_is_written_once_it_can_be(config):
    with read_only(config.path.parent):
        store = Store(config)
        assert "read-only" in store.problem
        tank = Tank(store)
        assert tank.kept.lab_results() == RESULTS and tank.run(5).time == 325
        with pytest.raises(OSError, match="read-only"):
            tank.kept.add_lab(322.0, {"lab": 0.5})
    with store:
        until(lambda: store.problem is None)
        assert tank.kept.add_lab(322.0, {"lab": 0.5})
    with Store(config) as store:
        assert len(Tank(store).kept.lab_results()) == 2


def test_a_store_that_is_deleted_while_in_use_is_made_anew(config, caplog):
    with Store(config) as store:
        tank = Tank(store)
        for path in config.path.parent.iterdir():
            path.unlink()
        tank.run(5)
        until(lambda: config.path.exists() and store.problem is None)
        assert tank.kept.add_lab(322.0, {"lab": 0.5})
    assert "deleted" in caplog.text
    with Store(config) as store:
        assert len(Tank(store).kept.lab_results()) == 2
