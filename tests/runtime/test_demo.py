import os
import signal
import socket
import subprocess
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from plant_sim.plant import Plant
from stirsense import Estimator
from stirsense.runtime.demo import FLAW, REACTORS, demo_config
from tests.support.plant import free_port
from tests.support.service import Running, wait_until


@contextmanager
def demo(folder, plant_port=None):
    port = free_port()
    ports = ["--http-port", port, "--opcua-port", free_port(), "--plant-port", plant_port or free_port()]
    with Running(
        port, "demo", *ports, cwd=folder, stdin=subprocess.DEVNULL, start_new_session=True
    ) as running:
        yield running


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_demo_shows_its_units_beside_the_truth_and_ctrl_c_leaves_nothing(tmp_path):
    with demo(tmp_path) as running:
        running.wait_for("/readyz")
        names = [each["unit"] for each in running.http.get("/units").json()]
        assert [len(running.estimate(name)["states"]) for name in names[:4]] == [15, 10, 5, 5]
        wait_until(lambda: running.estimate("column1")["outputs"]["C4"]["value"], seconds=60)
        _, truth = wait_until(lambda: running.http.get("/page/truth").json())[-1]
        estimate = running.estimate()
        assert estimate["unit"] == "train1"
        assert estimate["states"]["CA1"]["value"] == pytest.approx(
            truth["CA1"], abs=3 * estimate["states"]["CA1"]["sd"] + 0.02
        )
        result = {"unit": "train1", "time": estimate["time"], "values": {"lab": truth["CA1"]}}
        assert running.http.post("/lab", json=result).status_code == 200  # with no store
        assert running.http.get("/history").json()
        (plant,) = psutil.Process(running.process.pid).children()
        assert FLAW in plant.cmdline() and "watch train3" in running.log
        os.killpg(running.process.pid, signal.SIGINT)  # as a terminal does
        assert running.process.wait(30) == 0
        assert is_gone(plant)
        assert "Traceback" not in running.log
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", [0, 1, 2])  # the demo's own is 0
def test_within_five_minutes_the_demo_names_its_heat_loss_and_the_estimate_is_back(seed):
    config = demo_config(1, 2, 3)
    unit, estimator = config.units["train3"], Estimator.from_config(config, "train3")
    plant = Plant(REACTORS, unit.sample_period, seed)
    plant.command(FLAW, now=0)
    tags = {f"train3.{name}": name for name, each in (unit.inputs | unit.sensors).items() if each.node}

    def estimate_at(seconds):
        while (now := plant.next_time) <= seconds:
            estimator.step(now, {tags[tag]: each.value for tag, each in plant.scan().items() if tag in tags})
        return estimator.latest

    assert estimate_at(60).explanations["equations_hold"] > 0.5
    last, truth = estimate_at(300), plant.trains["train3"].truth
    assert last.explanations["equations_lack_something"] > 0.5
    assert last.quality == "good" and last.health["T1"] == last.health["Tj1"] == "ok"
    clearest = max(
        last.corrections, key=lambda name: abs(last.corrections[name].value) / last.corrections[name].sd
    )
    assert clearest == "T1"
    assert last.corrections["T1"].value == pytest.approx(-0.02 * (truth["T1"] - 293), rel=0.5)
    assert abs(last.states["CA1"].value - truth["CA1"]) < 3 * last.states["CA1"].sd < 0.05


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_within_five_minutes_the_column_has_learnt_to_beat_its_last_result(seed):
    estimator, plant = Estimator.from_config(demo_config(1, 2, 3), "column1"), Plant(["column"], 0.6, seed)
    last, rows = np.nan, []
    while (now := plant.next_time) <= 900:
        readings = {tag.removeprefix("column1."): each.value for tag, each in plant.scan().items()}
        estimate, last = estimator.step(now, readings), readings.get("C4", last)
        value, truth = estimate.outputs["C4"], plant.units["column1"].truth["C4"]
        rows += [(value.value - truth, last - truth, value.sd, estimate.quality == "good")] * (now > 300)
    error, held, sd, good = np.transpose(rows)
    assert np.linalg.norm(error) < 0.75 * np.linalg.norm(held)
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.85 and good.mean() > 0.85


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_demo_that_is_ended_while_it_starts_leaves_no_plant(tmp_path, number):
    with demo(tmp_path) as running:
        service = psutil.Process(running.process.pid)
        wait_until(service.children, seconds=240)
        (plant,) = service.children()
        running.process.send_signal(number)
        assert running.process.wait(30) == (0 if number == signal.SIGTERM else -number)
        wait_until(lambda: is_gone(plant), seconds=0 if number == signal.SIGTERM else 30)


def test_a_plant_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, demo(tmp_path, taken.getsockname()[1]) as running:
        assert running.process.wait(60) == 2
        assert "--plant-port: cannot listen" in running.log
