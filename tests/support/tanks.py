"""One tank that turns A into B, solved in closed form, and estimators for it."""

import numpy as np
from scipy.linalg import expm

from tests.support.models import estimator, state

PERIOD = 5.0  # seconds; the rates are per minute
DILUTION, RATE = 0.1, 0.2
FLOWS = np.repeat(np.random.default_rng(0).uniform(0.05, 0.15, 20), 100)


def solved(feeds, loss=0.0):
    """A and B at each sample, from the steady state of the first feed. `loss` is taken from B's rate."""
    matrix = np.array([[-DILUTION - RATE, 0.0], [RATE, -DILUTION]])
    pushes = np.column_stack(np.broadcast_arrays(DILUTION * np.asarray(feeds), -np.asarray(loss)))
    steady, transition = -np.linalg.solve(matrix, pushes.T).T, expm(matrix * PERIOD / 60)
    path = [steady[0]]
    for target in steady[:-1]:
        path.append(target + transition @ (path[-1] - target))
    return np.transpose(path)


def tank(sensors, feed, **unit):
    states = {
        "A": state("0.1 * (A0 - A) - 0.2 * A", 0.33, 0.1, 3e-4, min=0.0, uom="mol/L"),
        "B": state("0.2 * A - 0.1 * B", 0.67, 0.1, 3e-4, min=0.0, uom="mol/L"),
    }
    model = {"time_unit": "min"}
    return estimator(states, sensors, inputs={"A0": feed}, model=model, sample_period=f"{PERIOD}s", **unit)


def diluted(feeds):
    """A tank whose flow moves, so that a wrong feed is no steady offset. One sample a second."""
    path = [1.0]
    for flow, feed in zip(FLOWS[:-1], np.broadcast_to(feeds, len(FLOWS)), strict=False):
        steady = flow * feed / (flow + 0.1)
        path.append(steady + (path[-1] - steady) * np.exp(-flow - 0.1))
    return np.array(path)


def diluter(sensors):
    """Its estimator, which takes the feed to be 2."""
    states = {"c": state("q * (2 - c) - k * c", 1.0, 0.3, 1e-3)}
    return estimator(
        states, sensors, inputs={"q": {}}, parameters={"k": {"value": 0.1, "sd": 0.03, "min": 0}}
    )


def sampled(values, every, sd, seed=0):
    return np.where(
        np.arange(len(values)) % every == every - 1, values + noise(len(values), sd, seed), np.nan
    )


def times(count):
    return PERIOD * np.arange(count)


def noise(count, sd, seed=0):
    return sd * np.random.default_rng(seed).normal(size=count)


def worst_good(result, name, truth):
    """The largest error among the good estimates, in their own standard deviations."""
    return np.max(np.abs(result.values[name] - truth) / result.sd[name] * (result.quality == "good"))
