import numpy as np
import pytest

from tests.support.models import estimator, state
from tests.support.tanks import FLOWS, diluted, diluter, noise, solved, tank, times
from tests.support.trains import QUICK_BANK, recorded, train_estimator

COUNT = 2000
FEEDS = np.repeat(np.random.default_rng(0).uniform(0.8, 1.2, COUNT // 200), 200)
BOTH = {"A": {"sd": 0.005}, "B": {"sd": 0.005}}


def run_with_both_measured(loss, **unit):
    a, b = solved(FEEDS, loss)
    readings = {"A0": FEEDS, "A": a + noise(COUNT, 0.005, 1), "B": b + noise(COUNT, 0.005, 2)}
    return tank(BOTH, {}, **unit).run(times(COUNT), readings), b


def test_right_equations_need_no_correction():
    result, _ = run_with_both_measured(0.0)
    assert result[-1].explanations["equations_hold"] > 0.8
    assert all(abs(each.value) < 2e-4 for each in result[-1].corrections.values())


@pytest.mark.parametrize("onset", [0, 700])
def test_the_balance_that_lacks_a_term_is_named_and_no_sensor_is_blamed(onset):
    result, b = run_with_both_measured(0.01 * (np.arange(COUNT) >= onset))
    last = result[-1]
    assert last.explanations["equations_lack_something"] > 0.8
    assert last.corrections["B"].value == pytest.approx(-0.01, abs=3 * last.corrections["B"].sd)
    assert last.corrections["B"].sd < 0.003
    assert last.corrections["B"].uom == "mol/L per min"
    assert abs(last.corrections["A"].value) < 3 * last.corrections["A"].sd
    assert not any("drifting" in (result[k].reason or "") for k in range(COUNT))
    assert np.mean(result.quality == "good") > 0.9
    # The first samples after the onset are still within the noise.
    errors = np.abs(result.values["B"] - b) / result.sd["B"] * (result.quality == "good")
    assert errors[onset + 30 :].max() < 4


@pytest.mark.parametrize(
    "unit", [{"observers": ["ekf", "ukf"]}, {"supervisor": "paper"}, {"screening": False}]
)
def test_no_hypothesis_runs_where_none_is_asked_for(unit):
    last = run_with_both_measured(0.001, **unit)[0][-1]
    assert last.explanations["equations_hold"] == 1.0
    assert [each[:2] for each in last.corrections.values()] == [(0.0, 0.0)] * 2


@pytest.mark.parametrize("richer", [0.02, 0.15])
def test_a_lone_analyser_is_not_overruled_by_the_equations(richer):
    truth = diluted(2 * (1 + richer))
    result = diluter({"c": {"sd": 0.01}}).run(np.arange(2000.0), {"q": FLOWS, "c": truth + noise(2000, 0.01)})
    errors = (result.values["c"] - truth)[300:]
    assert np.sqrt(np.mean(errors**2)) < 0.01
    assert np.median(result.sd["c"]) < 0.01
    assert np.mean(np.abs(errors) < 1.96 * result.sd["c"][300:]) > 0.9
    assert np.mean(result.quality[300:] == "good") > 0.9


def test_an_exact_equation_gets_no_correction():
    states = {"V": state("F", 1.0, 0.001, 0.0), "x": state("(V - x) / 20", 1.0, 0.1, 0.001)}
    bank = estimator(states, {"x": {"sd": 0.01}}, inputs={"F": {}})
    last = bank.run(np.arange(1000.0), {"F": 1e-4, "x": 1.3 + 1e-4 * np.arange(1000) + noise(1000, 0.01)})[-1]
    assert last.corrections["V"][:2] == (0.0, 0.0)
    assert last.corrections["x"].value == pytest.approx(0.3 / 20, rel=0.1)


def test_the_forecast_starts_from_the_present_and_keeps_the_correction():
    a, b = solved(np.ones(COUNT), 0.01 * (np.arange(COUNT) > 500))
    bank = tank(BOTH, {"value": 1.0, "sd": 0.05, "drift": 0.001})
    now = bank.run(times(COUNT), {"A": a + noise(COUNT, 0.005, 1), "B": b + noise(COUNT, 0.005, 2)})[-1]
    soon, later = bank.forecast(1.0, 1), bank.forecast(1800.0, 10)
    for name, (value, sd, _) in (now.states | now.parameters).items():
        assert soon.values[name][0] == pytest.approx(value, abs=0.05 * sd)
        assert soon.sd[name][0] == pytest.approx(sd, rel=0.05)
    assert later.values["B"][-1] == pytest.approx(b[-1], abs=0.01)


def test_the_same_problem_gives_the_same_answer_at_any_sample_period():
    rng = np.random.default_rng(3)
    y = 1 + 0.01 * rng.normal(size=900) + 0.3 * (np.arange(900) >= 300) + 0.2 * (np.arange(900) == 700)
    lab = np.where(np.arange(900) % 100 == 50, y + 0.5 * (np.arange(900) == 550), np.nan)
    results = []
    for period in (1.0, 600.0):
        states = {
            "a": state(f"(u - a) / {10 * period}", 1.0, 0.2, 0.001 / period**0.5),
            "b": state(f"(a - b) / {5 * period}", 1.0, 0.2, 0.001 / period**0.5),
        }
        sensors = {"b": {"sd": 0.01}, "lab": {"measures": "a", "sd": 0.01, "sampled": True}}
        bank = estimator(states, sensors, inputs={"u": {}}, sample_period=f"{period}s")
        bank.run(period * np.arange(100), {"u": 1.0, "b": y[:100], "lab": lab[:100]})
        bank._mark_outage()
        results.append(bank.run(period * np.arange(120, 900), {"u": 1.0, "b": y[120:], "lab": lab[120:]}))
    quick, slow = results
    assert "uncertain" in quick.quality[10:]
    np.testing.assert_array_equal(quick.quality, slow.quality)
    np.testing.assert_allclose(quick.values["a"], slow.values["a"], atol=1e-4)
    np.testing.assert_allclose(quick.sd["a"], slow.sd["a"], rtol=1e-2)


def test_the_lab_s_own_level_stands_in_for_a_model_that_says_nothing():
    rng = np.random.default_rng(0)
    truth, load = 2 + np.cumsum(0.02 * rng.normal(size=1500)), 2 + np.sin(np.arange(1500) / 2.3)
    lab = np.where(np.arange(1500) % 10 == 0, truth + 0.03 * rng.normal(size=1500), np.nan)
    sensors = {"lab": {"measures": "x", "sd": 0.03, "sampled": True}}
    bank = estimator({"x": state("u - x", 2.0, 1.0, 0.01)}, sensors, inputs={"u": {}})
    result = bank.run(np.arange(1500.0), {"u": load, "lab": lab})
    error, held = (result.values["x"] - truth)[300:], (np.repeat(lab[::10], 10) - truth)[300:]
    shares = [result[k].explanations for k in range(300, 1500)]
    assert np.mean([each["lab_level_only"] / (1 - each["sudden_change"]) for each in shares]) > 0.95
    assert np.std(error) < 1.1 * np.std(held)
    assert np.mean(np.abs(error) < 1.96 * result.sd["x"][300:]) > 0.9
    assert np.mean(result.quality[300:] == "good") > 0.9


def test_a_sudden_change_is_named_when_it_comes_and_not_in_calm_running():
    run = recorded(3, 21, 20, ("CB1", 0.4))
    result = train_estimator(QUICK_BANK).run(*run.part(0))
    weights = np.array([result[k].explanations["sudden_change"] for k in range(500, len(result))])
    assert weights[:1500].mean() < 0.05 and weights[1500:].max() > 0.8
