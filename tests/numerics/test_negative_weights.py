"""The sparse grid has negative weights, so what it cannot sum exactly may get an impossible covariance."""

import numpy as np
import pytest

from tests.support.models import estimator, state

NAMES = [f"x{i}" for i in range(8)]
# Nearly the same at every point but the centre. The grid gives it a negative variance.
BUMP = "exp(-(" + " + ".join(f"{name}^2" for name in NAMES) + "))"


def bank(observer, seed, sd=1.0):
    """`total` gathers the bump, `mixed` gathers it along with x0, and the sensor `bump` reads it."""
    starts = np.random.default_rng(seed).normal(0, 0.05, len(NAMES))
    states = {name: state("0", start, sd, 0) for name, start in zip(NAMES, starts, strict=True)}
    states |= {"total": state(f"a * {BUMP}", 0, 0, 0), "mixed": state(f"x0 + b * {BUMP}", 0, 0, 0)}
    sensors = {"x0": {"sd": 1e-4}, "bump": {"measures": f"x1 + {BUMP}", "sd": 0.01}}
    return estimator(states, sensors, inputs={"a": {}, "b": {}}, observers=[observer], screening=False)


def assert_unscented(seed, times, readings):
    qkf, ukf = (bank(observer, seed).run(times, readings) for observer in ("qkf", "ukf"))
    assert qkf[-1].observers["qkf"]["failures"] == 0
    np.testing.assert_allclose(qkf[-1].values, ukf[-1].values, atol=1e-9)
    np.testing.assert_allclose(qkf[-1].sds, ukf[-1].sds, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("a", "b"),
    [(1, 0), (1e-6, 0), (0, 0.3), (0, 0.003)],
    ids=["negative variance", "tiny negative variance", "impossible correlation", "barely impossible"],
)
def test_an_indefinite_prediction_is_made_again_without_negative_weights(a, b, seed):
    assert_unscented(seed, [0, 1], {"a": a, "b": b, "x0": [np.nan, 0.1]})


@pytest.mark.parametrize("seed", range(3))
def test_a_negative_residual_does_not_pass_for_a_straight_sensor(seed):
    assert_unscented(seed, [0], {"a": 0, "b": 0, "bump": 0.5})


def test_a_singular_covariance_keeps_the_grid():
    """`mixed` is a multiple of x0. Over so narrow a spread, the unscented points miss the sd of `total`."""
    sd = 0.02
    starts = np.random.default_rng(0).normal(0, 0.05, len(NAMES))

    def moment(power):
        widening = 1 + 2 * power * sd**2
        return np.prod(np.exp(-power * starts**2 / widening) / np.sqrt(widening))

    result = bank("qkf", 0, sd).run([0, 1], {"a": 1, "b": 0})
    assert result.sd["total"][1] == pytest.approx(np.sqrt(moment(2) - moment(1) ** 2), rel=1e-3)
