"""Each observer, step by step, against a plain one."""

from functools import cache

import numpy as np
import pytest

from tests.support import textbook
from tests.support.models import columns, estimator, state

RATES = {
    "a": "u - a - k*a*b",
    "b": "0.5*(2 - b) - k*a*b",
    "c": "k*a*b - 0.5*c",
    "t": "1 - t + 0.3*c^2",
    "j": "tanh(t - j) - 0.2*j",
}
SENSORS = {"product": "a*b", "square": "a^2 + c", "t": "t", "glow": "exp(0.5*a + 0.3*j)"}
START, K, K_SD, K_DRIFT = np.array([1.0, 1.2, 0.8, 1.1, 0.9]), 0.7, 0.1, 0.02
PERIOD, SAMPLES, HORIZON = 0.2, 14, 4


def rates(x, u):
    a, b, c, t, j, *estimated = x
    r = (estimated[0] if estimated else K) * a * b
    states = [u - a - r, 0.5 * (2 - b) - r, r - 0.5 * c, 1 - t + 0.3 * c * c, np.tanh(t - j) - 0.2 * j]
    return np.array(states + [0 * a] * len(estimated))


def sensors(x):
    a, b, c, t, j, *_ = x
    return np.array([a * b, a * a + c, t, np.exp(0.5 * a + 0.3 * j)])


class Plant:
    """Uneven steps, a moving input, a third of the readings missing, and one sample with none."""

    def __init__(self, initial_sd, noise, sensor_sd):
        rng = np.random.default_rng(0)
        self.spreads = initial_sd, noise, sensor_sd
        spans, self.u = PERIOD * rng.choice([0.5, 1, 1, 4], SAMPLES), rng.uniform(1, 3, SAMPLES)
        self.times = np.cumsum(spans)
        problem = textbook.Problem(
            rates, sensors, START, initial_sd**2 * np.eye(5), np.full(5, noise**2), np.full(4, sensor_sd**2),
            spans, np.roll(self.u, 1), np.empty((SAMPLES, 4)),
        )  # fmt: skip
        x = START + initial_sd * rng.normal(size=5)
        for k in range(SAMPLES):
            if k:
                x = problem.advance(x, k) + noise * spans[k] ** 0.5 * rng.normal(size=5)
            missing = (rng.random(4) < 0.3) & (k > 0) | (k == 5)
            problem.readings[k] = np.where(missing, np.nan, sensors(x) + sensor_sd * rng.normal(size=4))
        self.problem = problem
        self.with_constant = problem._replace(
            mean=np.append(START, K),
            covariance=np.diag([initial_sd**2] * 5 + [K_SD**2]),
            density=np.append(problem.density, K_DRIFT**2),
        )

    def gaps(self, reference, observer, **tuning):
        """The largest: of a mean in sds, of an sd as a share, and of a log-likelihood."""
        initial_sd, noise, sensor_sd = self.spreads
        result = estimator(
            {name: state(RATES[name], x, initial_sd, noise) for name, x in zip(RATES, START, strict=True)},
            {name: {"measures": text, "sd": sensor_sd} for name, text in SENSORS.items()},
            inputs={"u": {}},
            parameters={"k": {"value": K, "sd": K_SD, "drift": K_DRIFT, "min": -np.inf}},
            sample_period=f"{PERIOD}s",
            observers=[observer],
            screening=False,
            tuning=tuning,
        ).run(self.times, {"u": self.u} | dict(zip(SENSORS, self.problem.readings.T, strict=True)))
        means, covariances, log_likelihoods = map(np.array, zip(*reference, strict=True))
        sds, names = np.sqrt(np.diagonal(covariances, 0, 1, 2)), [*RATES, "k"][: means.shape[1]]
        gaps = (
            (columns(result.values, names) - means) / sds,
            columns(result.sd, names) / sds - 1,
            result.log_likelihood - log_likelihoods,
        )
        return np.array([np.abs(each).max() for each in gaps])


@cache
def plant(kind):
    return Plant(*{"mild": (0.08, 0.05, 0.08), "curved": (0.4, 0.3, 0.03), "weak": (0.3, 0.15, 0.3)}[kind])


def test_the_extended_kalman_filter():
    mild = plant("mild")
    np.testing.assert_array_less(mild.gaps(textbook.extended_kalman(mild.problem), "ekf"), 0.005)


def test_the_luenberger_observer():
    mild = plant("mild")
    np.testing.assert_array_less(mild.gaps(textbook.luenberger(mild.problem, PERIOD), "elo"), 0.005)


def test_the_adaptive_observer():
    mild = plant("mild")
    np.testing.assert_array_less(mild.gaps(textbook.extended_kalman(mild.with_constant), "adaptive"), 0.005)


def test_the_moving_horizon():
    mild = plant("mild")
    reference = textbook.moving_horizon(mild.with_constant, HORIZON)
    np.testing.assert_array_less(mild.gaps(reference, "mhe", mhe_horizon=HORIZON), 0.005)


@pytest.mark.parametrize(
    ("observer", "grid", "rule"),
    [
        ("ukf", "auto", textbook.unscented_points),
        ("qkf", "full", textbook.hermite_points),
        ("qkf", "sparse", textbook.smolyak_points),
    ],
)
def test_the_sigma_point_filters(observer, grid, rule):
    curved = plant("curved")
    reference = textbook.sigma_point_kalman(curved.problem, rule(5))
    np.testing.assert_array_less(curved.gaps(reference, observer, qkf_grid=grid), 0.005)


@cache
def many_particles():
    return list(textbook.bootstrap_particles(plant("weak").problem, 50_000, np.random.default_rng(0)))


@pytest.mark.parametrize(("proposal", "count", "gap"), [("bootstrap", 20_000, 0.12), ("kernel", 500, 0.25)])
def test_the_particle_filters(proposal, count, gap):
    gaps = plant("weak").gaps(many_particles(), "pf", pf_proposal=proposal, particles=count)
    np.testing.assert_array_less(gaps, gap)


def three_squares(observer):
    three = {f"y{i}": {"measures": "x^2", "sd": 0.05} for i in range(3)}
    bank = estimator({"x": state("0", 1.0, 0.5, 0.0)}, three, observers=[observer], screening=False)
    result = bank.run([0.0], {"y0": [1.2], "y1": [1.25], "y2": [1.3]})
    return result.values["x"][0], result.sd["x"][0], result.log_likelihood[0]


@pytest.mark.parametrize("observer", ["ukf", "qkf"])
def test_sensors_that_bend_alike_are_not_independent_witnesses(observer):
    x, p = 1.0, 0.25
    s = 4 * x * x * p + 2 * p * p + 0.05**2 * np.eye(3)
    log_likelihood = textbook.multivariate_normal.logpdf([1.2, 1.25, 1.3], np.full(3, x * x + p), s)
    assert three_squares(observer) == pytest.approx((1.0, 0.1672, log_likelihood), abs=1e-4)
