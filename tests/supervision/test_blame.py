"""Constants and first guesses do not take the blame for a feed or for a late start."""

import numpy as np
import pytest
from scipy.integrate import odeint

from tests.support.models import estimator, state
from tests.support.tanks import noise, sampled


def after_a_step_to(feed, seed):
    """By how many sd a chemostat's residual sugar is off, where it is good."""

    def rates(x, _, flow, sugar):
        growth = 0.5 * x[1] / (2 + x[1]) * x[0]
        return [growth - flow * x[0], flow * (sugar - x[1]) - growth / 0.4]

    flows, path = np.repeat(np.random.default_rng(seed).uniform(0.15, 0.3, 12), 200), [[11.4, 1.5]]
    for row, flow in enumerate(flows[:-1]):
        path.append(odeint(rates, path[-1], [0, 0.1], (flow, 30.0 if row < 1100 else feed))[-1])
    cells, sugar = np.transpose(path)
    result = estimator(
        {
            "X": state("growth - D * X", 11.4, 1.0, 0.02, min=0),
            "S": state("D * (30 - S) - growth / 0.4", 1.5, 0.5, 0.02, min=0),
        },
        {"gas": {"measures": "growth", "sd": 0.03}, "lab": {"measures": "X", "sd": 0.1, "sampled": True}},
        inputs={"D": {}},
        parameters={"mu": {"value": 0.5, "sd": 0.1, "min": 0}},
        let={"growth": "mu * S / (2 + S) * X"},
        model={"time_unit": "h"},
        sample_period="6min",
    ).run(
        360.0 * np.arange(2400),
        {
            "D": flows,
            "gas": 0.5 * sugar / (2 + sugar) * cells + noise(2400, 0.03, seed),
            "lab": sampled(cells, 80, 0.1, seed + 9),
        },
    )
    return (np.abs(result.values["S"] - sugar) / result.sd["S"])[1400:][result.quality[1400:] == "good"]


def test_a_step_in_a_feed_that_has_no_sd_leaves_the_band_of_a_hidden_state_honest():
    off = np.concatenate([after_a_step_to(feed, seed) for feed in (25.0, 35.0) for seed in range(4)])
    assert len(off) > 0.8 * 8000 and np.mean(off > 4) < 0.02 and np.mean(off < 1.96) > 0.75


@pytest.mark.parametrize("induction", [0.0, 100.0])
def test_a_catalyst_that_starts_late_is_not_taken_to_be_absent(induction):
    """The heat shows the active catalyst, of which 2 was weighed in."""
    times = np.arange(300.0)
    active = 1 / (1 + np.exp(-(times - induction) / 15)) if induction else 1.0
    result = estimator(
        {"K": state("-1e-4 * K", 2.0, 0.5, 1e-3, min=0)}, {"heat": {"measures": "10 * K", "sd": 0.2}}
    ).run(times, {"heat": 20 * np.exp(-1e-4 * times) * active + noise(300, 0.2)})
    off = np.abs(result.values["K"] - 2 * np.exp(-1e-4 * times)) / result.sd["K"]
    assert off[result.quality == "good"].max(initial=0) < 4
    assert induction or result.sd["K"][-1] < 0.1
