"""A small real estimator for the store to keep. As a script: a service that runs until it is killed."""

import sys
from pathlib import Path

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.config.store import StoreConfig
from stirsense.store import store as store_module

TANK = """
[units.tank]
observers = ["ekf"]
screening = false
late_window = "10min"
sensors.T = { sd = 0.1 }
sensors.lab = { measures = "C", sd = 0.01, sampled = true }
sensors.titration = { measures = "C", sd = 0.02, sampled = true }

[units.tank.model]
kind = "equations"
time_unit = "h"
states.C = { rate = "-0.1 * C", initial = 1, initial_sd = 0.3, noise = 0.01 }
states.T = { rate = "300 - T", initial = 300, initial_sd = 1, noise = 0.1 }
"""


def make_estimator(text=TANK):
    return Estimator.from_config(parse_config(text))


class Tank:
    def __init__(self, store, text=TANK):
        self.estimator = make_estimator(text)
        self.kept = store.attach(self.estimator)

    def run(self, count, **readings):
        """Samples a second apart. Returns the last estimate."""
        for _ in range(count):
            time = (self.estimator.time or 0.0) + 1
            self.kept.record(self.estimator.step(time, {"T": 300 + time % 3 / 10, **readings}))
        return self.estimator.latest


if __name__ == "__main__":
    store_module.ROUND_SECONDS = store_module.CHECKPOINT_SECONDS = 0.002
    tank = Tank(store_module.Store(StoreConfig(path=Path(sys.argv[1]))))
    while True:
        time = tank.run(3).time - 1
        tank.kept.add_lab(time, {"lab": 0.5})
        print(time, flush=True)
