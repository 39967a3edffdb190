"""Rates that switch, each within one long sample, against their closed forms."""

import numpy as np
import pytest

from tests.support.models import EVERY_OBSERVER, estimator, state

DAY = 86400.0
# Each state's rate, its start, and its value after t days, for t of 1 or more.
CASES = {
    "pulse": (
        "where(0.3 < run_time < 0.3001, 1e4, 0) - pulse",
        0,
        lambda t: 1e4 * (np.exp(0.3001 - t) - np.exp(0.3 - t)),
    ),
    "centred": ("1e3 * (abs(run_time - 0.55) <= 5e-4)", 0, lambda t: 1.0),
    "peak": ("spike(run_time)", 0, lambda t: 1.0),
    "wave": (
        "sin(20 * run_time) > cos(0.01)",
        0,
        lambda t: 0.001 * np.ceil((20 * t - np.pi / 2) / (2 * np.pi)),
    ),
    "ramp": ("run_time^2 + cos(run_time)", 0, lambda t: t**3 / 3 + np.sin(t)),
    "A": ("where(A > 0, -4, 0)", 1, lambda t: 0.0),
    "B": ("where(A > 0, 4, 0)", 0, lambda t: 1.0),
    "corner": ("speed(corner)", 0, lambda t: 2 + 4 * (t - 0.5 - np.log(2) / 2)),
    "late": ("where(run_time > delay, 3, 0)", 0, lambda t: 3 * (t - 0.4)),
}
TABLES = {"spike": {"x": [0.7, 0.701, 0.702], "y": [0, 1000, 0]}, "speed": {"x": [1, 2], "y": [2, 4]}}


def switching(observer):
    states = {
        name: state(rate, start, 0.05 * (name == "A"), 1e-6) for name, (rate, start, _) in CASES.items()
    }
    sensors = {name: {"sd": 1e-6} for name in CASES}
    model = {"time_unit": "d", "tables": TABLES}
    parameters = {"delay": {"value": 0.4, "sd": 0.02}}
    return estimator(
        states,
        sensors,
        parameters=parameters,
        model=model,
        observers=[observer],
        screening=False,
        tuning={"particles": 64},
    )


@pytest.mark.parametrize("observer", EVERY_OBSERVER)
def test_the_integrator_steps_across_no_switch(observer):
    result = switching(observer).run(1e9 + DAY * np.array([0, 1, 2.5]), {})
    assert result[-1].observers[observer]["failures"] == 0
    for name, (_, _, exact) in CASES.items():
        np.testing.assert_allclose(result.values[name][1:], [exact(1), exact(2.5)], 1e-4, 1e-6, err_msg=name)
    # All of the doubt about the charge has passed to the product.
    assert result.sd["B"][1] == pytest.approx(0.05, rel=0.01) and result.sd["A"][1] < 1e-3


def test_the_time_of_a_switch_can_be_estimated():
    bank = switching("adaptive")
    assert bank.run([0, DAY], {}).sd["late"][1] == pytest.approx(3 * 0.02, rel=1e-4)


@pytest.mark.parametrize("heater", ["1.2", "2", "2.5", "4", "2 + 0.8 * sin(run_time)"])
def test_the_band_of_a_sliding_state_covers_the_integrators_steps(heater):
    bank = estimator({"T": state(f"({heater}) * (T < 1) - 1", 0.9, 0.1, 0.01)}, observers=["ekf"])
    result = bank.run(np.arange(0, 40, 0.75), {})
    assert (np.abs(result.values["T"] - 1) < 2 * result.sd["T"])[6:].all()


@pytest.mark.parametrize("observer", ["ekf", "ukf", "pf"])
def test_a_state_may_slide_along_a_switch(observer):
    """A thermostat holds T at 1 from t = 1, with its heater on a quarter of the time."""
    states = {"T": state("4 * (T < 1) - 1", -2, 0.1, 0), "used": state("T < 1", 0, 0, 0)}
    result = estimator(states, observers=[observer]).run(np.arange(0, 6, 0.75), {})
    assert result[-1].observers[observer]["failures"] == 0
    np.testing.assert_allclose(result.values["T"][2:], 1, atol=0.02)
    np.testing.assert_allclose(result.values["used"][2:], 1 + (result.times[2:] - 1) / 4, atol=0.01)
    assert result.sd["used"][-1] == pytest.approx(0.1 / 4, rel=0.1)
