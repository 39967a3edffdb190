"""A distillation column whose impurity lags its reflux and follows its top temperature."""

import numpy as np
from scipy.signal import lfilter

CONFIG = """
[units.column]
sample_period = "1min"
model.kind = "regression"
inputs.reflux = {}
inputs.top = {}
inputs.ambient = {}
sensors.C4 = { sampled = true, sd = 0.01 }
"""
GAP = 40


def column(results, seed=0):
    """Times, readings, and the true impurity. The lab reports every GAP minutes."""
    rng, count = np.random.default_rng(seed), results * GAP

    def lagged(values, samples):
        kept = np.exp(-1 / samples)
        return lfilter([1 - kept], [1, -kept], values)

    reflux, top, ambient = (lagged(rng.normal(size=count), 60) * 11 for _ in range(3))
    truth = 2 - 0.2 * lagged(reflux, 12) + 0.1 * top
    lab = np.where(np.arange(count) % GAP == 10, truth + rng.normal(0, 0.01, count), np.nan)
    readings = {"reflux": 50 + 2 * reflux, "top": 80 + top, "ambient": 15 + 3 * ambient, "C4": lab}
    return 60.0 * np.arange(count), readings, truth
