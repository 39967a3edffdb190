"""Ways in which a filter becomes sure of what it cannot know."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from tests.support.models import estimator, state
from tests.support.tanks import noise, solved, tank, times, worst_good

MINUTES = {"time_unit": "min"}
FEED = {"value": 1.0, "sd": 0.3, "drift": 0.01, "min": 0.0}


def test_steady_running_does_not_tell_apart_constants_that_only_act_together():
    states = {
        "x": state("(gain * feed - x) / 20", 1.0, 0.5, 0.002),
        "z": state("(feed - z) / 20", 1, 0.3, 1e-4),
    }
    parameters = {name: {"value": 1.0, "sd": 0.2, "min": 0.0} for name in ("gain", "feed")}
    for seed, product in enumerate((0.7, 1.0, 1.3)):
        wobble = lfilter([1.0], [1.0, -np.exp(-0.05)], noise(4000, 0.002, seed))
        bank = estimator(states, {"x": {"sd": 0.01}}, parameters=parameters, observers=["adaptive"])
        last = bank.run(np.arange(4000.0), {"x": product + wobble + noise(4000, 0.01, 9)})[-1]
        # The logarithms' sum is known, which leaves each of them 0.2 / sqrt(2).
        assert last.states["z"].sd == pytest.approx(product**0.5 * 0.2 / 2**0.5, rel=0.25)
        assert last.states["z"].value == pytest.approx(product**0.5, abs=0.06)


def test_nor_does_a_long_time_of_it():
    states = {"c": state("0.05 * (feed - c) - k * c", 1.0, 0.3, 1e-3)}
    parameters = {"k": {"value": 0.05, "sd": 0.015, "min": 0}, "feed": {"value": 2.0, "sd": 0.5, "min": 0}}
    for seed in range(3):
        bank = estimator(states, {"c": {"sd": 0.01}}, parameters=parameters, observers=["adaptive"])
        value, sd, _ = bank.run(np.arange(12000.0), {"c": 1 + noise(12000, 0.01, seed)})[-1].parameters[
            "feed"
        ]
        # Only feed / (1 + 20 k) is known, which leaves the feed 0.13 of itself.
        assert sd / value > 0.09


@pytest.mark.parametrize("hidden", [0.25, 0.35, 0.45])
def test_the_far_side_of_a_kink_stays_in_doubt(hidden):
    states = {
        "c": state("0", 0.6, 0.2, 1e-5),
        "solid": state("(max(c - 0.5, 0) - solid) / 60", 0.0, 0.05, 1e-4),
    }
    result = estimator(states, {"solid": {"sd": 0.01}}).run(np.arange(600.0), {"solid": noise(600, 0.01)})
    assert worst_good(result, "c", hidden) < 4
    assert result.sd["c"][-1] > 0.05


def test_a_declared_drift_goes_on_counting():
    parameters = {"k": {"value": 1.0, "sd": 0.02, "drift": 0.01}}
    bank = estimator({"x": state("k - x", 1.0, 0.02, 1e-3)}, parameters=parameters, model={"time_unit": "h"})
    result = bank.run(3600.0 * np.arange(721), {})
    assert result.sd["k"][-1] == pytest.approx((0.02**2 + 0.01**2 * 720) ** 0.5, rel=0.02)
    assert result.sd["x"][-1] == pytest.approx(result.sd["k"][-1], rel=0.1)


@pytest.mark.parametrize("charged_at", [None, 290.0])
def test_an_undeclared_fresh_charge_is_found(charged_at):
    minutes = np.arange(600) / 12

    def batch(charge, kelvin):
        def rates(_, x):
            return [-0.12 * x[0], 25 * 0.12 * x[0] - 0.4 * (x[1] - 300)]

        return solve_ivp(rates, (0, 50), [charge, kelvin], t_eval=minutes, rtol=1e-9, atol=1e-12).y

    first = batch(1.0, 300.0)
    a, kelvin = np.hstack([first, batch(1.2, charged_at or first[1, -1])])
    states = {
        "A": state("-k * A", 1.0, 0.2, 1e-4, min=0.0),
        "T": state("25 * k * A - 0.4 * (T - 300)", 300.0, 2.0, 0.01),
    }
    parameters = {"k": {"value": 0.1, "sd": 0.03, "min": 0.0}}
    bank = estimator(states, {"T": {"sd": 0.1}}, parameters=parameters, model=MINUTES, sample_period="5s")
    result = bank.run(times(1200), {"T": kelvin + noise(1200, 0.1)})
    errors = np.abs(result.values["A"] - a) / result.sd["A"] * (result.quality == "good")
    assert errors[606:].max() < 5
    assert result.quality[-1] == "good"
    assert result.values["k"][-1] == pytest.approx(0.12, rel=0.1)


@pytest.mark.parametrize(("feed", "limits"), [(1.4, (0.0, 0.75)), (0.6, (0.58, 2.0))])
@pytest.mark.parametrize("seed", range(2))
def test_a_transmitter_pegged_at_either_end_is_not_believed(feed, limits, seed):
    feeds = np.interp(np.arange(3000), [300, 1300, 1600, 2200], [1.0, feed, feed, 1.0])
    a, b = solved(feeds)
    readings = np.clip(b + noise(3000, 0.01, seed), *limits)
    result = tank({"B": {"sd": 0.01}}, FEED).run(times(3000), {"B": readings})
    beyond = np.abs(b - np.clip(b, *limits)) > 0.04
    assert beyond.sum() > 500
    assert set(result.quality[beyond]) == {"uncertain"}
    assert result[1500].health["B"] == "frozen"
    assert worst_good(result, "A", a) < 5
    assert set(result.quality[2600:]) == {"good"}


def test_a_transmitter_that_is_pegged_from_the_start_is_not_believed():
    feeds = np.repeat(np.random.default_rng(0).uniform(0.8, 1.2, 10), 200)
    result = tank({"B": {"sd": 0.01}}, {}).run(times(2000), {"A0": feeds, "B": 1.5})
    assert set(result.quality[200:]) == {"uncertain"}
    assert result[-1].health["B"] == "frozen"


@pytest.mark.parametrize("declared_as", ["input", "parameter"])
def test_a_feed_that_falls_to_zero_and_returns_is_followed(declared_as):
    feeds = np.where((np.arange(3000) > 300) & (np.arange(3000) < 2000), 0.0, 1.0)
    a, b = solved(feeds)
    states = {
        "A": state("0.1 * (A0 - A) - 0.2 * A", 0.33, 0.1, 1e-3, min=0.0),
        "B": state("0.2 * A - 0.1 * B", 0.67, 0.1, 1e-3, min=0.0),
    }
    given = {f"{declared_as}s": {"A0": FEED}}
    bank = estimator(states, {"B": {"sd": 0.01}}, model=MINUTES, sample_period="5s", **given)
    result = bank.run(times(3000), {"B": b + noise(3000, 0.01)})
    assert result.quality[-1] == "good"
    # An offset on the balance of A explains the return just as well, so the feed itself stays in doubt.
    assert result.values["A0"][-1] == pytest.approx(1.0, abs=min(0.6, 3 * result.sd["A0"][-1]))
    errors = np.abs(result.values["A"] - a) / result.sd["A"] * (result.quality == "good")
    # A step takes a minute or two to reach the sensor.
    assert errors[2030:].max() < 4


@pytest.mark.parametrize(
    "spoil",
    [
        lambda b, white: np.repeat((b + white)[::10], 10),
        lambda b, white: b + lfilter([(1 - 0.95**2) ** 0.5], [1.0, -0.95], white),
        lambda b, white: np.round((b + 0.2 * white) / 0.03) * 0.03,
    ],
    ids=["held", "coloured", "rounded"],
)
def test_poor_readings_count_for_what_they_are_worth(spoil):
    inside, good = [], []
    for seed in range(3):
        feeds = 1 + np.cumsum(noise(3000, 0.01 / 12**0.5, 10 + seed))
        a, b = solved(feeds)
        result = tank({"B": {"sd": 0.01}}, FEED).run(times(3000), {"B": spoil(b, noise(3000, 0.01, seed))})
        inside.append((np.abs(result.values["A"] - a) < 1.96 * result.sd["A"])[300:])
        good.append(result.quality[300:] == "good")
    assert np.mean(inside) > 0.88
    assert np.mean(good) > 0.95


@pytest.mark.parametrize("observers", [None, ["ekf"]])
def test_a_model_that_divides_by_an_empty_volume_recovers_once_it_fills(observers):
    states = {
        "V": state("F", 0.0, 0.5, 1e-3, min=0.0),
        "c": state("F / V * (1 - c)", 0.5, 0.5, 1e-4, min=0.0),
    }
    bank = estimator(states, {"V": {"sd": 0.2}}, inputs={"F": {}}, observers=observers)
    seconds = np.arange(1000.0)
    level = 0.05 * np.maximum(seconds - 200, 0)
    result = bank.run(seconds, {"F": 0.05 * (seconds >= 200), "V": level + noise(1000, 0.2)})
    assert set(result.quality[500:]) == {"good"}
    assert result.values["V"][-1] == pytest.approx(level[-1], abs=0.1)
    assert result.values["c"][-1] == pytest.approx(1.0, abs=0.02)
