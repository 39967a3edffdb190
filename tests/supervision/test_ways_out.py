"""Each trouble ends, and leaves the unit able to judge the next."""

import numpy as np
import pytest

from tests.support.models import estimator, state
from tests.support.tanks import noise, sampled, solved, tank, times
from tests.support.trains import QUICK_BANK, recorded, train_estimator


@pytest.mark.parametrize("then", [np.nan, 1e7])
def test_a_sensor_that_burns_out_with_a_wild_reading_does_not_shield_another(then):
    run = recorded(2, 25).changed("Tj3", 1500, lambda y, minutes: np.where(minutes == 0, y + 20, then))
    run = run.changed("T1", 2000, lambda y, minutes: y + 0.5 * minutes)
    result = train_estimator(QUICK_BANK).run(*run.part(0))
    assert result[2150].health["T1"] == "drifting"


def test_an_analyser_that_dies_after_a_wild_result_does_not_shield_a_sensor():
    (a, b), rows = solved(np.ones(1500)), np.arange(1500)
    analyser = np.where(rows < 600, sampled(b, 10, 0.005) + (rows == 599), np.nan)
    sensors = {"A": {"sd": 0.005}, "B": {"sd": 0.005}}
    sensors["gc"] = {"measures": "B", "sd": 0.005, "sampled": True, "node": "ns=2;s=gc"}
    readings = {"A": a + noise(1500, 0.005, 1) + 0.1 * (rows >= 1000), "B": b + noise(1500, 0.005, 2)}
    result = tank(sensors, {"value": 1.0}).run(times(1500), readings | {"gc": analyser})
    assert result[900].quality == "good" and result[1200].health["A"] == "drifting"


def test_a_wild_result_that_is_sent_twice_does_not_bear_itself_out_before_the_lab_s_pace_is_known():
    lab = np.full(600, np.nan)
    lab[[200, 400, 402]] = 0.667, 1.5, 1.5
    bank = tank({"lab": {"measures": "B", "sd": 0.005, "sampled": True}}, {"value": 1.0})
    assert bank.run(times(600), {"lab": lab}).values["B"][410] == pytest.approx(0.667, abs=0.02)


@pytest.mark.parametrize("seed", [5, 6])
def test_a_plant_that_starts_again_unannounced_is_learnt_anew(seed):
    bank, first, second = train_estimator(QUICK_BANK), recorded(seed, 60), recorded(seed + 10, 30)
    bank.run(*first.part(0))
    result = bank.run(second.times + first.times[-1] + 0.6, second.readings)
    good = result.quality == "good"
    assert good[1500:].mean() > 0.95
    assert np.mean(second.errors(result)[1][:, good] < 1.96) > 0.9


def test_a_jump_of_two_sensors_leaves_a_constant_that_they_cannot_see():
    states = {name: state(f"0.01 * (1 - {name})", 1.0, 1.0, 0.001) for name in "TP"}
    bank = estimator(
        states | {"c": state("0.1 * (2 - c) - k * c", 1.0, 0.1, 1e-4)},
        {"T": {"sd": 0.02}, "P": {"sd": 0.02}, "lab": {"measures": "c", "sd": 0.01, "sampled": True}},
        parameters={"k": {"value": 0.08, "sd": 0.02, "min": 0}},
    )
    dip = np.concatenate([np.ones(1000), 1 - 2 * np.exp(-np.arange(200) / 30)])
    lab = np.where(np.arange(1200) < 1000, sampled(np.ones(1200), 100, 0.01), np.nan)
    readings = {"T": dip + noise(1200, 0.02, 1), "P": 2 - dip + noise(1200, 0.02, 2), "lab": lab}
    result = bank.run(np.arange(1200.0), readings)
    assert result.values["k"][-1] == pytest.approx(0.1, rel=0.05)


def test_a_constant_reading_that_is_right_is_not_frozen_when_another_sensor_refutes_the_equations():
    a, b = solved(np.ones(1500), 0.01 * (np.arange(1500) > 500))
    bank = tank({"A": {"sd": 0.005}, "B": {"sd": 0.005}}, {"value": 1.0})
    result = bank.run(times(1500), {"A": np.full(1500, a[0]), "B": b + noise(1500, 0.005)})
    assert "frozen" not in {result[k].health["A"] for k in range(1500)}


@pytest.mark.parametrize("seed", range(3))
def test_a_sensor_that_freezes_in_a_fast_move_is_named_and_comes_back(seed):
    """While it moves by many sd a sample, its readings show no noise."""
    seconds = np.arange(1600.0)
    flow = np.where((seconds >= 1000) & (seconds < 1300), 0.1, 0.0)
    level = 10 + np.append(0, np.cumsum(flow)[:-1])
    readings = level + np.random.default_rng(seed).normal(0, 0.01, len(level))
    readings[1100:1400] = readings[1100]
    states = {"V": state("F", 10.0, 0.1, 0.001)}
    bank = estimator(states, {"V": {"sd": 0.01}}, inputs={"F": {}}, observers=QUICK_BANK)
    result = bank.run(seconds, {"F": flow, "V": readings})
    assert {result[k].health["V"] for k in range(1140, 1400)} == {"frozen"}
    assert np.all((np.abs(result.values["V"] - level) < 4 * result.sd["V"]) | (result.quality != "good"))
    assert result.quality[-1] == "good"
