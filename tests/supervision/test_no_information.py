"""What says nothing moves nothing, however the model or the question is spelt."""

import numpy as np
import pytest
from scipy.integrate import odeint

from plant_sim.reactors import rates
from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.models import estimator, state
from tests.support.tanks import FLOWS, diluted, diluter, noise, sampled

LAB = {"lab": {"measures": "c", "sd": 0.01, "sampled": True}}
ONE_TANK = """
[units.r]
sample_period = "10min"
model = { kind = "cstr_train", reactors = 1 }
inputs = { F0 = {}, Tj0.value = 370, T0.value = 300, CA0.value = 2.0, CB0.value = 2.0 }
sensors = { T1.sd = 0.05, Tj1.sd = 0.05 }
"""


@pytest.mark.parametrize("seed", [0, 1])
def test_a_rate_constant_survives_a_month_s_standstill(seed):
    stages, paths = ((150, 6.0), (4500, 0.0), (150, 6.0)), [np.array([[1, 1, 0, 300, 370.0]])]
    for count, flow in stages:
        feeds = {"F0": flow, "CA0": 2, "CB0": 2, "T0": 300, "Tj0": 370}
        times = 10.0 * np.arange(count + 1)
        paths.append(odeint(lambda x, _, u: rates(x, u, 1, {}), paths[-1][-1], times, (feeds,))[1:])
    truth = np.concatenate(paths)[:-1]
    read = truth[:, 3:].T + noise((2, len(truth)), 0.05, seed)
    result = Estimator.from_config(parse_config(ONE_TANK)).run(
        600.0 * np.arange(len(truth)),
        {"F0": np.concatenate([[flow] * count for count, flow in stages]), "T1": read[0], "Tj1": read[1]},
    )
    values = result.values["k0_1"]
    assert (np.abs(np.log(values / 5e5)) < 4 * result.sd["k0_1"] / values)[:4650].all()  # as factors
    assert abs(values[-1] - 5e5) < 3 * result.sd["k0_1"][-1] and 2.5e5 < values[-1] < 1e6


@pytest.mark.parametrize("guess", [0.0, 1e-9, 1e-3, 0.05])
def test_a_first_guess_of_next_to_nothing_does_not_trap_a_constant(guess):
    bank = estimator(
        {"c": state("q * (2 - c) - k * c", 1.0, 0.3, 1e-3)},
        {"c": {"sd": 0.01}},
        inputs={"q": {}},
        parameters={"k": {"value": guess, "sd": 0.1, "min": 0}},
    )
    last = bank.run(np.arange(2000.0), {"q": FLOWS, "c": diluted(2.0) + noise(2000, 0.01)})[-1]
    assert last.parameters["k"].value == pytest.approx(0.1, rel=0.02)


def test_a_forecast_does_not_depend_on_its_points():
    bank = diluter(LAB)
    bank.run(np.arange(2000.0), {"q": FLOWS, "lab": sampled(diluted(2.2), 100, 0.01)})
    ends = [(each.values["c"][-1], each.sd["c"][-1]) for n in (1, 7, 300) for each in [bank.forecast(900, n)]]
    np.testing.assert_allclose(ends[1:], [ends[0]] * 2, rtol=0.005)


@pytest.mark.parametrize(
    "pulse",
    [
        "0.25 * (tanh((run_time - 305) / 0.1) - tanh((run_time - 307) / 0.1))",
        "0.5 / (1 + exp(20 * (305 - run_time))) - 0.5 / (1 + exp(20 * (307 - run_time)))",
        "exp(-((run_time - 306) / 0.5)**2) / 0.886227",
    ],
)
def test_a_smooth_pulse_is_found_and_widens_no_band_before_it(pulse):
    smooth, sharp = (
        estimator({"A": state(f"{feed} - 0.001 * A", 0.0, 0.01, 1e-4)}, sample_period="20s").run(
            np.arange(0.0, 601, 20), {}
        )
        for feed in (pulse, "where(305 < run_time < 307, 0.5, 0)")
    )
    assert smooth.values["A"][-1] == pytest.approx(np.exp(-0.294), rel=0.002)
    np.testing.assert_allclose(smooth.sd["A"], sharp.sd["A"], rtol=0.2)


@pytest.mark.parametrize(
    "switch", ["1 / (1 + exp(-40 * (T - 350)))", "exp(40 * (T - 350)) / (1 + exp(40 * (T - 350)))"]
)
@pytest.mark.parametrize(("temperature", "steady"), [(300.0, 1.0), (400.0, 0.5)])
def test_a_logistic_switch_that_is_far_off_does_not_overflow(switch, temperature, steady):
    states = {"T": state("u - T", 350.0, 60.0, 0.01), "A": state(f"1 - A - A * {switch}", 1.0, 0.01, 1e-4)}
    bank = estimator(states, {"T": {"sd": 0.1}}, inputs={"u": {}})
    result = bank.run(np.arange(50.0), {"u": temperature, "T": temperature + noise(50, 0.1)})
    assert "bad" not in result.quality and result.values["A"][-1] == pytest.approx(steady, abs=0.01)


def test_a_limit_far_above_the_estimate_is_as_no_result():
    limits = np.where(np.arange(2000) % 100 == 99, "<100", None)
    told, alone = (
        diluter(LAB).run(np.arange(2000.0), {"q": FLOWS, **each}) for each in ({"lab": limits}, {})
    )
    np.testing.assert_allclose(told.values["c"], alone.values["c"], rtol=1e-9)
    np.testing.assert_allclose(told.sd["c"], alone.sd["c"], rtol=1e-9)


@pytest.mark.parametrize(("rate", "quality"), [(0.1, "good"), (1e-6, "uncertain")])
def test_a_balance_that_lacks_as_much_as_it_has_vouches_for_no_hidden_state(rate, quality):
    """Truly A is 1, and its heat keeps T at 10."""
    states = {
        "A": state(f"0.1 * (2 - A) - {rate} * A", 1.0, 0.1, 1e-3),
        "T": state(f"10 * {rate} * A - 0.1 * T", 10.0, 0.5, 0.01),
    }
    result = estimator(states, {"T": {"sd": 0.05}}).run(np.arange(600.0), {"T": 10 + noise(600, 0.05)})
    assert set(result.quality[300:]) == {quality}
