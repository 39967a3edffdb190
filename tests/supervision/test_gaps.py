"""An input that moves while nobody can read it."""

import math

import numpy as np
import pytest

from stirsense import Estimator

TWO_LAGS = """
[units.r]
sample_period = "0.2s"
inputs.u = {}
sensors.T = { sd = 0.01 }
[units.r.model]
kind = "equations"
time_unit = "s"
states.A = { rate = "(u - A) / 5", initial = 1.5, initial_sd = 0.5, noise = 0.003 }
states.T = { rate = "(A - T) / 5", initial = 1.5, initial_sd = 0.5, noise = 0.003 }
"""


@pytest.mark.parametrize("seconds", [1.5, 2, 4])
@pytest.mark.parametrize("link_is_down", [True, False])
def test_no_wrong_estimate_is_good_after_an_input_has_moved_unseen(tmp_path, link_is_down, seconds):
    (tmp_path / "plant.toml").write_text(TWO_LAGS)
    estimator, noise = Estimator.from_file(tmp_path / "plant.toml"), np.random.default_rng(0)
    first, second, decay, errors = 1.0, 1.0, math.exp(-0.04), []
    for time in np.arange(400) * 0.2:
        feed, is_unseen = 1.0 + (time > 30.9), 30.1 < time < 30.1 + seconds
        if is_unseen and link_is_down:
            estimator._mark_outage()
        else:
            readings = {"u": math.nan if is_unseen else feed, "T": noise.normal(second, 0.01)}
            estimate = estimator.step(time, readings)
            if time > 30 and estimate.quality == "good":
                errors.append(abs(estimate.states["A"].value - first) / estimate.states["A"].sd)
        first, second = feed + (first - feed) * decay, feed + (second - feed + (first - feed) * 0.04) * decay
    assert len(errors) > 150
    assert max(errors) < 4
