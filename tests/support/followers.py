"""A tank whose lab follows the coolant flow, which its equations ignore, and not the ambient temperature."""

import numpy as np
from scipy.signal import lfilter

from tests.support import reactors

LAG, GAIN = 600.0, -0.05
FOLLOWER = """
[units.tank]
sample_period = "1min"
inputs.feed = {}
inputs.coolant = { uom = "m3/h" }
inputs.ambient = {}
sensors.T = { sd = 0.05 }
sensors.lab = { measures = "C", sd = 0.01, sampled = true }

[units.tank.model]
kind = "equations"
time_unit = "min"
states.C = { rate = "(feed - C) / 20", initial = 1, initial_sd = 0.3, noise = 0.002, uom = "mol/L" }
states.T = { rate = "(300 - T) / 10", initial = 300, initial_sd = 1, noise = 0.02 }
"""


def true_value(columns):
    def lagged(values, seconds):
        kept = np.exp(-60 / seconds)
        return values[0] + lfilter([0, 1 - kept], [1, -kept], values - values[0])

    return lagged(columns["feed"], 1200) + GAIN * (lagged(columns["coolant"], LAG) - 12)


def follower(results=150, seed=0, feeds=(1.0, 1.0)):
    """Columns of a row a minute, with a result every 40 minutes. The feed steps within `feeds`."""
    chance, count = np.random.default_rng(seed), 40 * results
    feed, coolant, ambient = (
        reactors.steps(chance, count, *each) for each in ((90, *feeds), (33, 8, 16), (47, 280, 295))
    )
    truth = true_value({"feed": feed, "coolant": coolant})
    return {
        "time": 60.0 * np.arange(count),
        "feed": feed,
        "coolant": coolant,
        "ambient": ambient,
        "T": chance.normal(300, 0.05, count),
        "lab": np.where(np.arange(count) % 40 == 39, chance.normal(truth, 0.01), np.nan),
    }
