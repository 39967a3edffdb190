"""The example `recycle`, against the simulated plant's own balances."""

import numpy as np

from plant_sim.plant import Plant
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text


def test_the_example_follows_its_twin():
    plant = Plant(["recycle"], 2.0, seed=1)
    twin = plant.units["recycle1"]
    text = example_text("recycle").replace('"0.6s"', '"2s"')
    estimator = Estimator.from_config(parse_config(text), observers=["adaptive"])
    errors, is_good = [], []
    for _ in range(1200):
        readings = {tag.partition(".")[2]: each.value for tag, each in plant.scan().items()}
        estimate = estimator.step(twin.time, readings)
        found = estimate.states | estimate.outputs
        errors.append([(found[name].value - true) / found[name].sd for name, true in twin.truth.items()])
        is_good.append(estimate.quality == "good")
    assert np.mean(is_good) > 0.9 and np.mean(np.abs(errors) < 2) > 0.9
    assert found["A_R1"].sd < 0.02 and found["selectivity"].sd < 1
