"""One unit's trouble stays its own. The service runs in this process, so that a step can be upset."""

import gc
import threading
import time

import pytest
import tomlkit

from stirsense.config import parse_config
from stirsense.runtime.service import Service
from stirsense.supervision.verdicts import Cause
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import plant_values, running_in_thread, tank
from tests.support.service import FIRST_START, wait_until


@pytest.fixture(scope="module")
def plant():
    with PlantSim("--units", "1,1", "--period", "0.1s", "--steady") as plant:
        yield plant


@pytest.fixture(scope="module")
def units(plant):
    units = {name: tank(name, observers=["ekf"]) for name in ("train1", "train2")}
    tables = {"plant": {"endpoint": plant.endpoint}, "http": {"port": free_port()}, "units": units}
    service = Service(parse_config(tomlkit.dumps(tables)))
    with running_in_thread(service.run()):
        wait_until(lambda: service.units and all(each.latest for each in service.units.values()), FIRST_START)
        yield service.units["train1"], service.units["train2"]
    gc.unfreeze()


def disturb(unit, monkeypatch, trouble):
    step = unit._estimator.step
    monkeypatch.setattr(unit._estimator, "step", lambda *sample: (trouble(), step(*sample))[1])


def shed(unit):
    return unit._metrics.shed._value.get()


def is_live(unit):
    return unit.latest.cause < Cause.OVERLOADED


def test_a_slow_unit_sheds_samples_and_says_so_while_the_other_keeps_up(units, monkeypatch):
    slow, other = units
    disturb(slow, monkeypatch, lambda: time.sleep(0.4))
    wait_until(lambda: slow.latest.cause is Cause.OVERLOADED)
    assert (slow.latest.quality, slow.latest.reason[:10]) == ("uncertain", "overloaded")
    wait_until(lambda: shed(slow) > 15)
    assert len(slow._queue) < 30
    assert (shed(other), is_live(other)) == (0, True)
    assert other.latest.sequence > slow.latest.sequence + 10
    monkeypatch.undo()
    wait_until(lambda: is_live(slow))


def test_a_step_that_hangs_turns_its_estimate_stale_in_the_plant_too(plant, units, monkeypatch):
    stuck, other = units
    release = threading.Event()
    monkeypatch.setattr(stuck._estimator, "_rewinds", lambda readings: True)
    disturb(stuck, monkeypatch, release.wait)
    try:
        wait_until(lambda: "cannot keep up" in (stuck.latest.reason or ""))
        wait_until(lambda: plant_values(plant, "train1.estimate_quality") == [1])
        assert is_live(other)
    finally:
        release.set()
    wait_until(lambda: stuck.latest.cause <= Cause.OVERLOADED)


def test_a_step_that_fails_stops_only_its_own_unit(units, monkeypatch):
    broken, other = units
    disturb(broken, monkeypatch, lambda: 1 / 0)
    wait_until(lambda: "held" in (broken.latest.reason or ""))
    assert is_live(other)
    monkeypatch.undo()
    wait_until(lambda: broken.latest.cause <= Cause.OVERLOADED)
