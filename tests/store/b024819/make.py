"""Makes store.sql and published.json. It runs only on commit b024819:

PYTHONPATH=CHECKOUT/service:CHECKOUT:tests/store python tests/store/b024819/make.py
"""

import tempfile
from pathlib import Path

import numpy as np
from dump import write_fixture
from stirsense.records.store import Store

from plant_sim.train import Train
from stirsense import Estimator
from stirsense.config.store import StoreConfig

HERE = Path(__file__).parent
START = 1767607200.0
noise = np.random.default_rng(0).normal
train = Train(3)


def scan_of_train():
    return {key: value for key, value in train.scan().items() if key not in ("CA0", "CB0")}


def scan_of_plain():
    return {"T": round(300 + noise(0, 0.1), 2)}


def scan_of_fed():
    return {"C": round(3 + noise(0, 0.05), 2)}


def run(store, name, scan, count, lab_value):
    """Three lab results, of which the second is a typing error and is withdrawn."""
    estimator = Estimator.from_file(HERE / "units.toml", name)
    kept, history = store.attach(estimator), []
    times = [round(START + k * estimator.config.sample_period, 3) for k in range(count)]
    for k, time in enumerate(times, 1):
        readings = scan()
        estimate = estimator.step(time, readings)
        if k % (count // 4) == 0:
            kept.record(estimate)
            history.append(estimate.as_dict())
        if count - k in (40, 30, 20):
            value = round(lab_value(estimate), 3)
            kept.add_lab(time, {"lab": 10 * value if count - k == 30 else value})
        if count - k == 25:
            kept.withdraw_lab(times[-31])
    return {
        "history": history,
        "lab": kept.lab_results(),
        "last_readings": {key: value for key, value in readings.items() if np.isfinite(value)},
        "latest": estimator.latest.as_dict(),
    }


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "store.db"
    with Store(StoreConfig(path=path)) as store:
        published = {
            "train1": run(store, "train1", scan_of_train, 160, lambda now: now.states["CA1"].value + 0.005),
            "plain": run(store, "plain", scan_of_plain, 560, lambda _: 0.6 + noise(0, 0.01)),
            "fed": run(store, "fed", scan_of_fed, 560, lambda _: 3 + noise(0, 0.01)),
        }
    write_fixture(HERE, path, published)
