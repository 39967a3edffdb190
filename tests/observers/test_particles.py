"""The default particle filter where the posterior is no Gaussian, against Bayes' rule on a fine grid."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from tests.support.models import estimator, state

ALONE = {"observers": ["pf"], "screening": False}


def errors(result, name, grid, log_weights):
    """Of the last mean in sds, of the last sd as a logarithm, and of the total log-likelihood."""
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    evidence = result.log_likelihood.sum() - logsumexp(log_weights)
    return (result.values[name][-1] - mean) / sd, np.log(result.sd[name][-1] / sd), evidence


def rms(rows):
    return np.sqrt(np.mean(np.square(rows), axis=0))


def squares(seed, prior, sd, samples, count=1):
    """A state that stays at 1, and sensors of its square."""
    readings = 1 + sd * np.random.default_rng(seed).normal(size=(count, samples))
    sensors = {f"y{i}": {"measures": "x^2", "sd": sd} for i in range(count)}
    pf = estimator({"x": state("0", *prior, 0.0)}, sensors, seed=seed, **ALONE)
    result = pf.run(np.arange(samples), dict(zip(sensors, readings, strict=True)))
    grid, step = np.linspace(-3, 3, 100_001, retstep=True)
    misfit = ((grid**2 - readings.mean()) ** 2 + readings.var()) / sd**2 + np.log(2 * np.pi * sd**2)
    return errors(result, "x", grid, norm.logpdf(grid, *prior) + np.log(step) - 0.5 * readings.size * misfit)


@pytest.mark.parametrize("sd", [3.0, 0.3, 0.01])
def test_both_roots_of_a_square_are_kept(sd):
    rows = [squares(seed, (0.3, 1.0), sd, 1000) for seed in range(8)]
    np.testing.assert_array_less(rms(rows), [0.4, 0.2, 0.8])


def test_sensors_that_bend_alike_count_for_what_they_are_worth():
    rows = [squares(seed, (1.0, 0.25), 0.05, 1, count=3) for seed in range(8)]
    np.testing.assert_array_less(rms(rows), [0.3, 0.2, 0.4])


HIDING = {
    "max(A - 0.5, 0)": lambda a: np.maximum(a - 0.5, 0),
    "min(A, 0.7)": lambda a: np.minimum(a, 0.7),
    "0.2*tanh(10*(A - 0.5))": lambda a: 0.2 * np.tanh(10 * (a - 0.5)),
    "abs(A - 0.5)": lambda a: np.abs(a - 0.5),
}


def behind_a_kink(text, start, seed, samples=300, step=1 / 30):
    """A has no noise, so for each of its starts B has an exact Kalman filter."""
    rng, decay = np.random.default_rng(seed), np.exp(-0.5 * step)
    noise = 1e-3**2 * (1 - decay**2)

    def advance(a, b):
        middle, end = (0.4 + (a - 0.4) * np.exp(-0.02 * step * share) for share in (0.5, 1))
        return end, decay * b + 2 * (1 - decay) * HIDING[text](middle)

    grid, spacing = np.linspace(-0.4, 1.6, 4001, retstep=True)
    log_weights, means, variance = norm.logpdf(grid, 0.6, 0.2) + np.log(spacing), 0 * grid, 0.1**2
    a, b, readings = start, 0.1 * rng.normal(), []
    for k in range(samples):
        if k:
            (a, b), (grid, means) = advance(a, b), advance(grid, means)
            b, variance = b + noise**0.5 * rng.normal(), decay**2 * variance + noise
        readings.append(b + 0.01 * rng.normal())
        s, innovations = variance + 0.01**2, readings[-1] - means
        log_weights -= 0.5 * (innovations**2 / s + np.log(2 * np.pi * s))
        means, variance = means + variance / s * innovations, variance * 0.01**2 / s
    states = {"A": state("0.02*(0.4 - A)", 0.6, 0.2, 0.0), "B": state(f"{text} - 0.5*B", 0.0, 0.1, 1e-3)}
    pf = estimator(states, {"B": {"sd": 0.01}}, seed=seed, **ALONE)
    return errors(pf.run(step * np.arange(samples), {"B": readings}), "A", grid, log_weights)


@pytest.mark.parametrize("text", HIDING)
def test_the_far_side_of_a_kink_is_kept(text):
    starts = norm.ppf((np.arange(12) + 0.5) / 12, 0.6, 0.2)
    rows = [behind_a_kink(text, start, seed) for seed, start in enumerate(starts)]
    np.testing.assert_array_less(rms(rows), [0.4, 0.25, 0.8])


def test_the_modes_outlive_a_checkpoint():
    pf = estimator({"x": state("0", 0.0, 1.0, 0.0)}, {"y": {"measures": "x^2", "sd": 0.3}}, **ALONE)
    pf.run(np.arange(100), {"y": 1.0})
    pf._bank.load(pf._bank.snapshot())
    result = pf.run([100], {"y": 1.0})
    assert result.log_likelihood[0] == pytest.approx(norm.logpdf(0, 0, 0.3), abs=0.05)
    assert result.sd["x"][0] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("place", [0, 1, 2, 11])
def test_a_large_model_finds_a_bend_along_any_state_as_it_nears(place):
    states = {f"x{i}": state("-0.01" if i == place else "0", 1.0, 0.1, 0.0) for i in range(12)}
    states["y"] = state(f"0.001 * abs(x{place})", 0.0, 1.0, 0.0)
    pf = estimator(states, {"y": {"sd": 1.0}}, **ALONE)
    mixture, groups = pf._bank.observers["pf"].struct.mixture, []
    for time in range(100):
        pf.step(time, {"y": 0.0})
        groups.append(mixture.groups)
    assert max(groups[:50]) == 1 < max(groups[:90])  # the kink is 5 sd away, and then 1
