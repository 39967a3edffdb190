"""Fills the compile cache with every observer and the models that many tests share."""

from stirsense import Estimator
from stirsense.config.unit import OBSERVERS
from stirsense.runtime.demo import demo_config

if __name__ == "__main__":
    config = demo_config(8000, 4841, 4840)
    for name, unit in config.units.items():
        Estimator.from_config(config, name, observers=OBSERVERS if unit.model.has_equations else None)
