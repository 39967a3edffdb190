import gc
import itertools
import math
import weakref

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

from stirsense import ConfigError
from stirsense.observers.qkf import full_grid, sparse_grid
from tests.support.models import EVERY_OBSERVER, KALMAN, LinearPlant, columns, estimator, state


def differences(plant, result):
    """In standard deviations of the exact filter."""
    means = np.abs(columns(result.values, plant.names) - plant.mean) / plant.sd
    return means, np.abs(columns(result.sd, plant.names) / plant.sd - 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("observer", [*KALMAN, "adaptive", "mhe"])
def test_gaussian_observers_equal_the_exact_kalman_filter(observer, seed):
    plant = LinearPlant(seed)
    # With screening, `adaptive` also allows for a sensor fault that is not yet proven.
    bank = plant.estimator(observers=[observer], screening=observer != "adaptive")
    result = bank.run(plant.times, plant.readings)
    means, spreads = differences(plant, result)
    assert means.max() < 0.01
    assert spreads.max() < 0.01
    assert np.abs(result.log_likelihood - plant.log_likelihood).max() < 0.02


@pytest.mark.parametrize(("proposal", "particles"), [("kernel", 500), ("bootstrap", 20_000)])
def test_particle_likelihood_agrees_whether_or_not_it_resamples(proposal, particles):
    plant = LinearPlant(1, samples=150)
    pf = plant.estimator(observers=["pf"], tuning={"pf_proposal": proposal, "particles": particles})
    struct, errors = pf._bank.observers["pf"].struct, {False: [], True: []}
    resampled = False
    for k, time in enumerate(plant.times):
        before = struct.resamplings
        result = pf.run([time], {name: values[k : k + 1] for name, values in plant.readings.items()})
        errors[resampled].append(result.log_likelihood[0] - plant.log_likelihood[k])
        resampled = struct.resamplings > before
        assert np.abs(result[0].values - plant.mean[k]).max() < 0.25 * plant.sd[k].max()
    for each in errors.values():
        assert len(each) > 10
        assert abs(np.mean(each)) < 0.02
        assert np.std(each) < 0.08


@pytest.mark.parametrize(("mean", "sd"), [(0.0, 1.0), (1.0, 0.5)])
def test_particles_follow_bayes_rule_where_a_kalman_filter_cannot(mean, sd):
    states, sensors = {"x": state("0", mean, sd, 0.0)}, {"y": {"measures": "x^2", "sd": 3.0}}
    pf = estimator(states, sensors, observers=["pf"], tuning={"particles": 50_000})
    grid = np.linspace(-6, 6, 4001)
    density = norm.pdf(grid, mean, sd) * norm.pdf(4.0, grid**2, 3.0)
    exact_mean = np.average(grid, weights=density)
    exact_sd = math.sqrt(np.average((grid - exact_mean) ** 2, weights=density))
    assert pf.step(0.0, {"y": 4.0}).states["x"][:2] == pytest.approx((exact_mean, exact_sd), abs=0.03)


def test_luenberger_reaches_the_kalman_filter_at_even_steps_and_is_honest_at_uneven_ones():
    plant = LinearPlant(2, samples=1500)
    result = plant.estimator(observers=["elo"]).run(plant.times, plant.readings)
    # Its error is the Kalman filter's plus an independent part, so the variances differ by that part's.
    extra = columns(result.sd, plant.names) ** 2 - plant.sd**2
    assert extra.min() > -1e-6
    gap = (columns(result.values, plant.names) - plant.mean) ** 2
    assert gap[20:].mean() == pytest.approx(extra[20:].mean(), rel=0.3)

    times, complete = np.arange(400) * 0.5, {"u": 1.0, "b": 0.3, "mix": 0.1}
    elo, ekf = (
        plant.estimator(observers=[name], screening=False).run(times, complete)[-1] for name in ("elo", "ekf")
    )
    assert elo.sds == pytest.approx(ekf.sds, rel=1e-3)
    assert elo.values == pytest.approx(ekf.values, abs=1e-3)


@pytest.mark.parametrize("observer", ["ukf", "qkf"])
def test_points_see_the_curvature_of_a_sensor(observer):
    sensors = {"y": {"measures": "x^2", "sd": 3.0}}
    result = estimator({"x": state("0", 1.0, 0.5, 0.0)}, sensors, observers=[observer]).run(
        [0.0], {"y": [2.0]}
    )
    variance = 4 * 0.25 + 2 * 0.25**2
    assert result.values["x"][0] == pytest.approx(1 + 0.5 / (variance + 9) * (2 - 1.25))


@pytest.mark.parametrize(
    ("rule", "n"),
    [(lambda n: full_grid(n, range(n)), 3), (sparse_grid, 1), (sparse_grid, 4), (sparse_grid, 15)],
)
def test_grids_are_exact_to_the_fifth_degree(rule, n):
    points, weights = rule(n)
    for powers in itertools.product(range(6), repeat=min(n, 3)):
        if sum(powers) <= 5:
            value = weights @ np.prod([points[i] ** power for i, power in enumerate(powers)], axis=0)
            assert value == pytest.approx(math.prod(norm.moment(power) for power in powers), abs=1e-12)


def test_the_full_grid_is_refused_above_ten_states():
    states = {f"x{i}": state("0", 0.0, 1.0, 0.0) for i in range(11)}
    with pytest.raises(ConfigError, match=r"qkf_grid.*up to 10 states"):
        estimator(states, observers=["qkf"], tuning={"qkf_grid": "full"})


@pytest.mark.parametrize("observer", EVERY_OBSERVER)
def test_step_and_run_give_the_same_numbers_for_the_same_seed(observer):
    plant = LinearPlant(3)
    whole = plant.estimator(observers=[observer]).run(plant.times, plant.readings)
    stepped = plant.estimator(observers=[observer])
    for k, time in enumerate(plant.times):
        estimate = stepped.step(time, {name: values[k] for name, values in plant.readings.items()})
        assert estimate.as_dict() == whole[k].as_dict()


@pytest.mark.parametrize("measures", ["x", "x * y"])
def test_observers_that_share_working_room_give_the_numbers_that_each_gives_alone(measures):
    states = {"x": state("-k*x*y + 1", 1.0, 0.3, 0.05), "y": state("x - y", 0.5, 0.3, 0.05)}
    sensors, parameters = {"s": {"measures": measures, "sd": 0.1}}, {"k": {"value": 1.0, "sd": 0.2, "min": 0}}
    readings = {"s": np.random.default_rng(0).normal(1.0, 0.1, 30)}

    def beliefs(observers):
        bank = estimator(states, sensors, parameters=parameters, observers=observers, screening=False)
        bank.run(0.3 * np.arange(30), readings)
        return {name: each.belief for name, each in bank._bank.observers.items()}

    for name, together in beliefs(EVERY_OBSERVER).items():
        alone = beliefs([name])[name]
        np.testing.assert_array_equal(together.mean, alone.mean)
        np.testing.assert_array_equal(together.covariance, alone.covariance)


def test_a_bank_is_freed_without_a_search_for_cycles():
    bank = LinearPlant(0).estimator()._new_bank()
    flow = weakref.ref(bank.observers["ekf"].belief.flow)
    gc.disable()
    try:
        del bank
        assert flow() is None
    finally:
        gc.enable()


def test_an_observer_that_fails_is_counted_and_restarted_while_the_bank_goes_on():
    # Beyond x = 1 the state escapes in finite time. Only the outer points start there.
    states = {"x": state("x^3 - x", 0.0, 0.9, 0.01)}
    bank = estimator(states, {"x": {"sd": 0.01}}, observers=["qkf", "ekf"])
    bank.step(0.0, {})
    estimate = bank.step(5.0, {"x": 0.0})
    assert estimate.observer == "ekf"
    assert estimate.observers["qkf"]["status"] == "failed"
    later = bank.run(np.arange(6.0, 30.0), {"x": 0.0})[-1]
    assert later.quality == "good"
    assert (later.observers["qkf"]["status"], later.observers["qkf"]["failures"]) == ("active", 1)


@pytest.mark.parametrize("observer", EVERY_OBSERVER)
def test_when_every_observer_fails_the_estimate_is_bad_and_then_recovers(observer):
    states = {"x": state("1/u - x", 1.0, 0.1, 0.01), "y": state("x - y", 1.0, 0.1, 0.01)}
    bank = estimator(states, {"y": {"sd": 0.01}}, inputs={"u": {}}, observers=[observer])
    u = np.ones(60)
    u[20:23] = 0.0
    result = bank.run(np.arange(60.0), {"u": u, "y": 1.0})
    assert set(result.quality[21:24]) == {"bad"}
    assert "failed numerically" in result[21].reason
    assert np.isfinite(result.values["x"]).all() and np.isfinite(result.sd["x"]).all()
    assert result.quality[-1] == "good"
    assert result.values["x"][-1] == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize("rate", np.logspace(-4, 0, 9))
@pytest.mark.parametrize("observer", ["ukf", "qkf", "pf"])
def test_points_follow_a_decay_at_any_span(observer, rate):
    """To a thousandth of the sd. The rates take in each order of a tile's steps."""
    bank = estimator({"x": state(f"-{rate} * x", 1.0, 0.1, 0.0)}, {"x": {"sd": 1.0}}, observers=[observer])
    times = np.arange(min(3 / rate, 1000))
    result, exact = bank.run(times, {}), np.exp(-rate * times)
    np.testing.assert_allclose(result.values["x"], exact, rtol=1e-4)
    np.testing.assert_allclose(result.sd["x"], 0.1 * exact, rtol=1e-4)


@pytest.mark.parametrize("span", [0.1, 0.5, 2.0, 40.0])
def test_points_follow_a_forced_second_order_rate(span):
    """The longest span needs more steps than a tile may take."""
    states = {"x": state("0.5 + 0.4 * sin(3 * run_time) - k * x**2", 1.0, 0.3, 0.0)}
    rate = min(0.5, 1 / span)  # so that it is not stiff
    bank = estimator(states, {"x": {"sd": 1.0}}, parameters={"k": {"value": rate}}, observers=["qkf"])
    result = bank.run([0.0, span], {})[-1].states["x"]
    (points,), weights = full_grid(1, range(1))
    ends = solve_ivp(
        lambda t, x: 0.5 + 0.4 * np.sin(3 * t) - rate * x**2, (0, span), 1 + 0.3 * points, rtol=1e-12, atol=0
    ).y[:, -1]
    mean = weights @ ends
    assert result.value == pytest.approx(mean, rel=1e-4)
    assert result.sd == pytest.approx(math.sqrt(weights @ (ends - mean) ** 2), rel=1e-3)
