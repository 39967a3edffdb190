import csv
import subprocess
import sys

import psutil
import pytest
from matplotlib.image import imread

from stirsense.errors import StirsenseError
from stirsense.offline.study import workers
from stirsense.offline.study.command import plan, run_study
from tests.support.plant import free_port
from tests.support.service import FIRST_START, wait_until

STUDY = [sys.executable, "-m", "stirsense", "study"]
QUICK = ["--cases", "1", "--seeds", "2", "--trials", "3", "--steps", "150", "--seed", "5"]
REPEATABLE = ("metrics.csv", "selections.csv", "trials.csv", "targets.csv")


def study(folder, *arguments):
    done = subprocess.run([*STUDY, "-o", folder, *QUICK, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers_in(folder):
    return [(folder / name).read_bytes() for name in REPEATABLE]


@pytest.fixture(scope="module")
def on_two_cores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "new" / "folder"
    return folder, study(folder, "--jobs", "2")


def test_tables_show_the_papers_figures_beside_ours(on_two_cores):
    folder, printed = on_two_cores
    assert all(each in printed for each in ("Case 1", "Monte Carlo", "Targets", "(7.06)", "at least 20"))
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    (row,) = (each for each in rows if list(each.values())[:4] == ["case1", "ukf", "mse", "CA1"])
    assert float(row["published"]) == 4.2e-6
    assert 0 < float(row["value"]) < 1e-3
    shares = csv.DictReader((folder / "selections.csv").read_text().splitlines())
    assert sum(float(each["share"]) for each in shares) == pytest.approx(4)


def test_every_figure_is_drawn_and_linked(on_two_cores):
    folder, _ = on_two_cores
    figures = list(folder.glob("*.png"))
    assert len(figures) == 6
    for each in figures:
        assert imread(each).std() > 0.05
        assert f"({each.name})" in (folder / "report.md").read_text(encoding="utf-8")


def test_one_process_gives_the_same_numbers(on_two_cores, tmp_path):
    study(tmp_path, "--jobs", "1")
    assert numbers_in(tmp_path) == numbers_in(on_two_cores[0])


def test_a_dask_cluster_gives_the_same_numbers(on_two_cores, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the `cluster` extra")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster:
        study(tmp_path, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 5
    assert numbers_in(tmp_path) == numbers_in(on_two_cores[0])


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed", reason="needs the `cluster` extra")
    monkeypatch.setattr(workers, "_CLUSTER_TIMEOUT", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(StirsenseError, match=f"--scheduler {address}"):
        run_study(plan("linear", 1, 0, 10, 0), tmp_path, None, address)


def test_without_dask_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(StirsenseError, match="`cluster` extra"):
        run_study(plan("linear", 1, 0, 10, 0), tmp_path, None, f"tcp://127.0.0.1:{free_port()}")


def test_bad_arguments_are_refused_before_any_trial(tmp_path):
    with pytest.raises(StirsenseError, match="did you mean 'linear'"):
        plan("linaer", 1, 0, 10, 0)
    with pytest.raises(StirsenseError, match="nothing to run"):
        plan("linear", 0, 0, 10, 0)
    (tmp_path / "file").write_text("kept")
    with pytest.raises(StirsenseError, match="cannot be used as a folder"):
        run_study(plan("linear", 1, 0, 10, 0), tmp_path / "file", None, None)
    assert (tmp_path / "file").read_text() == "kept"


def test_workers_do_not_outlive_a_killed_study(tmp_path):
    with psutil.Popen([*STUDY, "-o", tmp_path, "--jobs", "2"], stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(
                lambda: sum(each.cpu_times().user > 0.5 for each in process.children()) == 2, FIRST_START
            )
            children = process.children()
        finally:
            process.kill()

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)), 60)
