"""Recordings of the simulated plant, and the shipped train's estimator for them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from plant_sim import Train
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text

HIDDEN = ["CA1", "CB1", "CC1", "CA2", "CB2", "CC2"]
PERIOD = 0.6
QUICK_BANK = ["ekf", "adaptive"]


class Run(NamedTuple):
    times: np.ndarray
    readings: dict
    truth: dict

    def changed(self, name, start, change, stop=None):
        """With `change(readings, minutes since start)` in place of a stretch of one channel."""
        values, span = self.readings[name].copy(), slice(start, stop)
        values[span] = change(values[span], (self.times[span] - self.times[start]) / 60)
        return self._replace(readings=self.readings | {name: values})

    def part(self, start, stop=None):
        return self.times[start:stop], {name: each[start:stop] for name, each in self.readings.items()}

    def errors(self, result):
        """Of the hidden concentrations, as (state, sample): in mol/L, and in published sds."""
        errors = np.abs([result.values[name] - self.truth[name] for name in HIDDEN])
        return errors, errors / [result.sd[name] for name in HIDDEN]


@cache
def recorded(seed, minutes, event_minute=0, event=("CB0", 2.0)):
    """Catalyst decay and measured feed changes throughout, and one unmeasured event."""
    train = Train(3, PERIOD, seed)
    train.set("CB0", 2.0)
    before = train.record(event_minute * 60)
    name, value = event
    train.set(name, value if name == "CB0" else train.truth[name] + value)
    after = train.record((minutes - event_minute) * 60)

    def joined(first, second):
        return {name: np.array(first[name] + second[name]) for name in first}

    times = np.array(before.times + after.times)
    return Run(times, joined(before.readings, after.readings), joined(before.truth, after.truth))


def train_estimator(observers=None, replace=("", ""), **options):
    config = parse_config(example_text("train").replace(*replace))
    return Estimator.from_config(config, observers=observers, **options)
