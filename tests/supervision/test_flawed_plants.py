"""A sample of `benchmarks/accuracy/flawed.py`, on seeds of its own."""

import numpy as np
import pytest

from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.flawed import PLANTS, missed, score, simulate

SEED = 101


def replayed(name, flaw):
    run = simulate(PLANTS[name], flaw, SEED)
    return run, Estimator.from_config(parse_config(PLANTS[name].toml)).run(run.times, run.readings)


@pytest.mark.parametrize(
    ("name", "flaw"),
    [
        *((name, "none") for name in PLANTS),
        ("exothermic", "side reaction"),
        ("exothermic", "noisy flow"),
        ("exothermic", "deadband"),
        ("exothermic", "triple noise"),
        ("van_de_vusse", "feed wander + coloured noise"),
        ("van_de_vusse", "fouling"),
        ("train", "sensor lag"),
        ("chemostat", "dead time"),
        ("recycle", "sample and hold"),
        ("recycle", "heat loss + flow bias"),
        ("polymer", "sensor bias"),
        ("polymer", "wrong order"),
    ],
)
def test_beats_the_last_result_and_covers_what_it_claims(name, flaw):
    run, result = replayed(name, flaw)
    assert missed(score(run, result), flaw) == []
    weights = [result[k].explanations for k in range(0, len(result), 50)]
    np.testing.assert_allclose([sum(each.values()) for each in weights], 1.0)
    assert set(result[-1].health.values()) == {"ok"}
    if flaw == "none":
        assert np.median([each["equations_hold"] for each in weights]) > 0.8
