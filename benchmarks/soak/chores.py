"""What an engineer does to the service during the soak test. Each chore is undone when its block ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

import tomlkit

from benchmarks.soak.rig import UNITS, Rig


def _expect(condition: object, problem: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {problem}")  # the chores to come would find things half done


def _reload(rig: Rig, unit: str, words: str, text: str | None = None) -> None:
    rig.save(text)
    outcome = rig.service.hang_up(next(each for each in UNITS if each != unit))
    _expect(words in outcome, f"a reload ended in: {outcome}")


def _send(rig: Rig, method: str, path: str, **body: object) -> None:
    answer = rig.service.http.request(method, path, json=body)
    _expect(answer.is_success, f"{method} {path}: {answer.text}")


@contextmanager
def edit(rig: Rig, unit: str) -> Iterator[None]:
    sensor = rig.tables["units"][unit]["sensors"]["T1"]
    sensor["offset"] = 0.01
    _reload(rig, unit, f"({unit} changed)")
    yield
    del sensor["offset"]
    _reload(rig, unit, f"({unit} changed)")


@contextmanager
def rename(rig: Rig, unit: str) -> Iterator[None]:
    table = rig.tables["units"][unit]
    sensors = table["sensors"]
    table["sensors"] = {
        "TI101" if key == "T1" else key: each | {"measures": each.get("measures", key)}
        for key, each in sensors.items()
    }
    _reload(rig, unit, f"({unit} changed)")
    yield
    table["sensors"] = sensors
    _reload(rig, unit, f"({unit} changed)")


@contextmanager
def remove(rig: Rig, unit: str) -> Iterator[None]:
    units = rig.tables["units"]
    rig.tables["units"] = {name: each for name, each in units.items() if name != unit}
    _reload(rig, unit, f"({unit} removed)")
    yield
    _, quality = rig.written(unit)
    rig.tables["units"] = units
    _reload(rig, unit, f"({unit} added)")
    _expect(quality == 2, "a removed unit's quality tag was not left bad")


@contextmanager
def bad_syntax(rig: Rig, unit: str) -> Iterator[None]:
    _reload(rig, unit, "refused", f"[units.{unit}")
    yield
    _reload(rig, unit, "(no unit changed)")


@contextmanager
def bad_model(rig: Rig, unit: str) -> Iterator[None]:
    tables = deepcopy(rig.tables)
    tables["units"][unit]["sensors"]["lab"]["measures"] = "CA1 + unheard_of"
    _reload(rig, unit, "refused", tomlkit.dumps(tables))
    yield
    _reload(rig, unit, "(no unit changed)")


@contextmanager
def calibrate(rig: Rig, unit: str) -> Iterator[None]:
    _send(rig, "PUT", f"/units/{unit}/sensors/T1", in_service=False)
    rig.plant.send(f"offset {unit}.T1 40 at=1s for=2s")
    yield
    _send(rig, "PUT", f"/units/{unit}/sensors/T1", in_service=True)


@contextmanager
def reset(rig: Rig, unit: str) -> Iterator[None]:
    _send(rig, "POST", f"/units/{unit}/reset")
    yield


@contextmanager
def reset_states(rig: Rig, unit: str) -> Iterator[None]:
    _send(rig, "POST", f"/units/{unit}/reset", keep_parameters=True)
    yield


CHORES = {
    each.__name__: each
    for each in (edit, rename, remove, bad_syntax, bad_model, calibrate, reset, reset_states)
}
