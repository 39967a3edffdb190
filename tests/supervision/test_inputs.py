"""An input can spike, freeze or read a hair outside its range, like any other channel."""

import numpy as np
import pytest

from tests.support.models import estimator, state
from tests.support.tanks import noise, sampled, worst_good

COUNT = 1500
FLOWS = np.repeat(np.random.default_rng(1).uniform(0.05, 0.15, COUNT // 100), 100)


def solved(flows):
    path = [1.0]
    for flow in flows[:-1]:
        steady = 2 * flow / (flow + 0.1)
        path.append(steady + (path[-1] - steady) * np.exp(-0.1 * (flow + 0.1)))
    return np.array(path)


def follow(flows, meter, with_sensor=True, **source):
    truth, sensors = solved(flows), {"lab": {"measures": "c", "sd": 0.01, "sampled": True}}
    bank = estimator(
        {"c": state("0.1 * (q * (2 - c) - k * c)", 1.0, 0.1, 1e-4)},
        sensors | ({"c": {"sd": 0.02}} if with_sensor else {}),
        inputs={"q": source},
        parameters={"k": {"value": 0.1, "sd": 0.02, "min": 0}},
    )
    readings = {"c": truth + noise(COUNT, 0.02, 2)} if with_sensor else {}
    return bank.run(np.arange(float(COUNT)), readings | {"q": meter, "lab": sampled(truth, 120, 0.01)}), truth


def slugs(flows):
    return np.where(np.isin(np.arange(COUNT), [410, 730, 1150]), 100 * flows, flows)


def test_a_spike_that_the_sensor_does_not_show_is_named_and_undone():
    meter = FLOWS + noise(COUNT, 0.001)
    (result, _), (clean, _) = follow(FLOWS, slugs(meter)), follow(FLOWS, meter)
    assert result[411].reason == "input q spiked and is ignored"
    np.testing.assert_allclose(result.values["c"], clean.values["c"], atol=0.001)
    assert (result.quality[5:] != "good").sum() == 3


def test_a_real_slug_is_followed():
    result, truth = follow(slugs(FLOWS), slugs(FLOWS) + noise(COUNT, 0.001))
    assert np.abs(result.values["c"] - truth)[100:].max() < 0.02
    assert (result.quality[5:] == "good").all()


@pytest.mark.parametrize("is_real", [False, True])
def test_the_band_covers_both_where_no_sensor_can_tell_of_a_pulse(is_real):
    pulsed = slugs(FLOWS)
    result, truth = follow(pulsed if is_real else FLOWS, pulsed + noise(COUNT, 0.001), False)
    assert worst_good(result, "c", truth) < 4


def test_a_spike_is_undone_in_the_sample_in_which_another_input_has_a_pulse_that_no_sensor_shows():
    states = {"a": state("0.1 * (p - a)", 1.0, 0.1, 1e-4), "b": state("0.1 * (q - b)", 1.0, 0.1, 1e-4)}
    bank, spike = estimator(states, {"b": {"sd": 0.02}}, inputs={"p": {}, "q": {}}), np.arange(400) == 300
    meters = {name: 1 + noise(400, 0.01, seed) + 50 * spike for seed, name in enumerate("pq")}
    result = bank.run(np.arange(400.0), meters | {"b": 1 + noise(400, 0.02, 2)})
    assert np.abs(result.values["b"] - 1)[299:].max() < 0.05 and result.sd["b"][301] < 0.05
    assert abs(result.values["a"][302] - 1) < 4 * result.sd["a"][302]


def test_a_noisy_input_that_stands_still_is_frozen_until_it_moves():
    meter = FLOWS + noise(COUNT, 0.001)
    meter[650:1000] = meter[650]
    result, truth = follow(FLOWS, meter)
    assert {result[k].health["q"] for k in range(670, 1000)} == {"frozen"}
    assert set(result.quality[670:1000]) == {"uncertain"} and np.mean(result.quality[1000:] == "good") > 0.95
    assert worst_good(result, "c", truth) < 4


@pytest.mark.parametrize(("is_frozen", "health"), [(False, "ok"), (True, "frozen")])
def test_an_input_that_often_rests_is_frozen_only_once_the_plant_says_otherwise(is_frozen, health):
    stands, meter = np.arange(COUNT) >= 650, FLOWS + np.repeat(noise(COUNT // 3, 0.001), 3)
    flows = np.where(stands, 0.12 + 0.1 * is_frozen, FLOWS)
    result, _ = follow(flows, np.where(stands, 0.12, meter), False)
    assert result[1100].health["q"] == health


@pytest.mark.parametrize(("level", "sd"), [(0.12, 0.0), (0.0, 0.001), (0.2, 0.001)])
def test_a_set_point_and_a_meter_at_rest_are_healthy(level, sd):
    stands = np.arange(COUNT) >= 650
    flows = np.where(stands, level, FLOWS)
    result, _ = follow(flows, flows + noise(COUNT, sd) * ~stands, range=[-0.1, 0.2])
    assert {result[k].health["q"] for k in range(COUNT)} == {"ok"}


@pytest.mark.parametrize(("reading", "health"), [(-0.002, "ok"), (-0.01, "out_of_range")])
def test_a_reading_a_hair_outside_its_range_is_at_that_end(reading, health):
    flows = FLOWS * (np.arange(COUNT) < 1000)
    result, truth = follow(flows, np.where(flows > 0, flows, reading), False, range=[0, 0.3])
    assert result[-1].health["q"] == health
    if health == "ok":
        assert result[-1].readings["q"] == 0
        np.testing.assert_allclose(result.values["c"][1000:], truth[1000:], atol=0.02)


def test_a_mark_for_no_value_is_no_hair_of_a_generous_range():
    result, _ = follow(FLOWS, np.where(np.arange(COUNT) < 1000, FLOWS, -1), range=[0, 1000])
    assert result[-1].health["q"] == "out_of_range"


def test_the_noise_of_a_steady_input_is_in_the_band_of_a_fast_hidden_state():
    states = {"T": state("0.05 * (J - T)", 1.0, 0.1, 0.005), "J": state("0.5 * (u - J)", 1.0, 0.1, 0.005)}
    result = estimator(states, {"T": {"sd": 0.05}}, inputs={"u": {}}).run(
        np.arange(1000.0), {"u": 1 + noise(1000, 0.2), "T": 1 + noise(1000, 0.05, 1)}
    )
    off = (np.abs(result.values["J"] - 1) / result.sd["J"])[100:]
    assert np.mean(off < 1.96) > 0.85 and np.mean(off > 4) < 0.005


def test_a_forecast_does_not_take_the_inputs_that_it_holds_for_frozen():
    bank = estimator({"c": state("(q - c) / 20", 1.0, 0.1, 1e-3)}, {"c": {"sd": 0.02}}, inputs={"q": {}})
    bank.run(np.arange(300.0), {"q": 1 + noise(300, 0.01), "c": 1 + noise(300, 0.02, 1)})
    assert bank.forecast(300, 10).sd["c"][-1] < 0.01


@pytest.mark.parametrize("opens", [-1, 0, -12])
def test_a_dose_that_is_under_way_at_the_start_is_not_missed_unawares(opens):
    bank = estimator(
        {"A": state("-0.01 * A", 1.0, 0.02, 1e-4)},
        inputs={"phase": {}, "valve": {}},
        model={"events": {"dose": {"when": "valve > 0", "set": {"A": "A + 0.5"}}}},
        run={"active": "phase > 0"},
    )
    ages = np.arange(-20.0, 40)
    last = bank.run(ages + 20, {"phase": 1.0 * (ages >= 0), "valve": 1.0 * (abs(ages - opens - 1) <= 1)})[-1]
    if opens == -1:
        assert last.reason == "an event may have gone unseen"
    else:
        assert last.quality == "good"
        assert last.states["A"].value == pytest.approx((1.5 if opens == 0 else 1.0) * np.exp(-0.39), rel=1e-3)
