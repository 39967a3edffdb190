"""Makes store.sql and published.json. It runs only on commit 83793b3:

PYTHONPATH=CHECKOUT/service:CHECKOUT:tests/store python tests/store/83793b3/make.py
"""

import json
import shutil
import tempfile
from math import inf, sin
from pathlib import Path

import numpy as np
from dump import write_fixture

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.config.store import StoreConfig
from stirsense.events import KINDS
from stirsense.store.store import Store
from stirsense.web.answers import encode

HERE = Path(__file__).parent
TEXT = (HERE / "units.toml").read_text()
START = 1767607200.0
# The old release marks every 256th sample. Without such a mark, a late result would replay from the first.
EDIT, UPGRADE, END = 280, 300, 480  # samples, a minute apart
GAP = 6  # samples between results
RUN = 85  # samples
LATE, WITHDRAWN, CONFIRMED, UNSENT = 270, 282, 288, 291  # the samples of some results
noise = np.random.default_rng(0).normal


def tank(with_temperature=False, cooling=0.0):
    """Each plant yields its readings, and the truth of what the lab measures."""
    C, T = 1.0, 310.0
    for k in range(END):
        F, coolant = round(3 + sin(k / 15), 2), round(5 + sin(k / 4.3) + sin(k / 11), 2)
        readings = {"F": F} | ({"coolant": coolant} if cooling else {})
        readings |= {"T": round(T + noise(0, 0.05), 2)} if with_temperature else {}
        yield readings, C + cooling * (coolant - 5)
        for _ in range(20):
            C, T = C + (F * (2 - C) - 3 * C) / 1200, T + (F * (300 - T) + 30 * C) / 1200


def wanderer():
    for k in range(END):
        yield {"F": round(3 + sin(k / 4), 2)}, 1.5 + 0.3 * sin(k / 50)


def batches():
    for k in range(END):
        run, age = divmod(k, RUN)
        if not age:
            A, B = 2 + noise(0, 0.1), 0.0
        A += 0.5 * (is_dosed := age in (32, 62))
        yield {"run": f"B{run + 1}", "valve": float(is_dosed), "B": round(B + noise(0, 0.05), 2)}, A
        A, B = A * np.exp(-0.8 / 60), B - A * np.expm1(-0.8 / 60)


PLANTS = {
    "good": list(tank(with_temperature=True)),
    "poor": list(wanderer()),
    "unused": list(tank(cooling=0.05)),
    "batch": list(batches()),
    "spoilt": list(batches()),
    "edited": list(tank()),
}
RESULTS = {name: [round(truth + noise(0, 0.01), 3) for _, truth in each] for name, each in PLANTS.items()}
RESULTS["spoilt"][RUN * 3 : UPGRADE] = [
    round(each - 0.1 * (k // GAP % 2) * k / GAP, 3)
    for k, each in enumerate(RESULTS["spoilt"][RUN * 3 : UPGRADE])
]


def time_of(k):
    return START + 60.0 * k


def attach(store, name, text=TEXT):
    estimator = Estimator.from_config(parse_config(text), name)
    return estimator, store.attach(estimator)


def run(store, name, samples, text=TEXT, lab="lab"):
    estimator, kept = attach(store, name, text)
    kept.note_start()
    results = RESULTS[name]
    for k in samples:
        estimate = estimator.step(time_of(k), PLANTS[name][k][0])
        if k in (0, EDIT - 1, UPGRADE - 1) or estimate.events or (k % RUN == 0 and estimate.run):
            kept.record(estimate)
        if k == WITHDRAWN:
            kept.add_lab(time_of(k), {lab: 10 * results[k]})
        elif k % GAP == 0 and k != LATE:
            kept.add_lab(time_of(k), {lab: results[k]}, confirmed=name == "spoilt")
        if k == LATE + 8:
            kept.add_lab(time_of(LATE), {lab: results[LATE]})
        if k == WITHDRAWN + 3:
            kept.withdraw_lab(time_of(WITHDRAWN), by="ann", note="a typing error")
        if k == CONFIRMED + 1:
            kept.add_lab(time_of(CONFIRMED), {lab: results[CONFIRMED]}, confirmed=True)
    return estimator.latest.as_dict()


def brief(estimate):
    numbers = estimate.states | estimate.parameters | estimate.outputs
    return {name: [round(value, 5), round(sd, 5)] for name, (value, sd, _) in numbers.items()}


def contents(store, name):
    _, kept = attach(store, name)
    return {
        "history": [json.loads(encode(each.as_dict())) for each in kept.history(-inf, inf, 100)],
        "lab": kept.lab_results(),
        "events": kept.events(-inf, inf, KINDS, 1000),
        "scores": kept.scores.entries("lab", -inf, inf, 1000),
    }


def go_on(store, name):
    """What the release makes of the samples that follow. Each result comes after its sample's estimate."""
    estimator, kept = attach(store, name)
    samples = []
    for k in range(UPGRADE, END):
        readings, truth = PLANTS[name][k]
        estimate = estimator.step(time_of(k), readings)
        sample = {"readings": readings}
        if k < UPGRADE + GAP or k % GAP == GAP - 1:
            sample |= {"truth": round(truth, 4), "quality": estimate.quality, "numbers": brief(estimate)}
        if k % GAP == GAP - 1 and name != "spoilt":
            kept.add_lab(time_of(k), {"lab": sample.setdefault("result", RESULTS[name][k])})
        samples.append(sample)
    return {"samples": samples}


def send_late(store, name):
    estimator, kept = attach(store, name)
    estimator.step(time_of(UPGRADE), PLANTS[name][UPGRADE][0])
    kept.add_lab(time_of(UNSENT), {"lab": RESULTS[name][UNSENT]})
    return {"late": [time_of(UNSENT), {"lab": RESULTS[name][UNSENT]}], "with_late": brief(estimator.latest)}


with tempfile.TemporaryDirectory() as folder:
    path, published = Path(folder) / "store.db", {}
    with Store(StoreConfig(path=path)) as store:
        former = TEXT.replace("sensors.lab", "sensors.assay").replace("(2.0 - C)", "(2.1 - C)")
        run(store, "edited", range(EDIT), former, "assay")
    with Store(StoreConfig(path=path)) as store:
        for name in PLANTS:
            published[name] = {"latest": run(store, name, range(EDIT * (name == "edited"), UPGRADE))}
    for ask in (contents, go_on, send_late):
        with Store(StoreConfig(path=shutil.copy(path, path.with_stem(ask.__name__)))) as store:
            for name in PLANTS:
                published[name] |= ask(store, name)
    write_fixture(HERE, path, published)
