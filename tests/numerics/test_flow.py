"""The transition matrix and the process noise, against SciPy's solution of the variational equations."""

import numpy as np
import pytest

from stirsense.model.system import new_evaluation
from stirsense.native.compiler import callable_from_python
from stirsense.numerics.flow import follow, new_flow
from tests.support import textbook
from tests.support.models import estimator, state


def system_of(states, **more):
    return estimator(states, observers=["ekf"], **more)._bank.observers["ekf"].belief.system


def followed(system, span, flow=None):
    flow = flow or new_flow(system, new_evaluation(system), system.size)
    flow.mean[:], flow.span = system.initial, span
    flow.stepper.sd[: system.states] = np.sqrt(system.initial_variance[: system.states])
    callable_from_python(follow)(flow.address)
    assert not flow.failed
    return flow


def variational(rates, start, density, span, slopes=None):
    finely = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-12, "max_step": span / 50}
    return textbook.variational(lambda x: rates(*x), start, density, span, slopes, **finely)


# Name: each state's rate, start, sd and noise; the rates in Python; the span.
PATHS = {
    "filling": ({"V": ("1", 1, 0, 0), "C": ("-C/V", 0, 1, 0)}, lambda v, c: [1, -c / v], 10),
    "long filling": ({"V": ("1", 1, 0.1, 0), "C": ("-C/V", 0, 1, 1e-4)}, lambda v, c: [1, -c / v], 1e4),
    "pulse between equal ends": (
        {"t": ("1", -5, 0, 0), "C": ("-exp(-t^2)*C", 0, 1, 0.1)},
        lambda t, c: [1, -np.exp(-t * t) * c], 10,
    ),
    "there and back": (
        {"v": ("-1", 2, 0, 0), "h": ("v", 0, 0, 0), "C": ("-h*C", 0, 1, 0)},
        lambda v, h, c: [-1, v, -h * c], 4,
    ),
    "kinks": (
        {"t": ("1", 0, 0, 0), "A": ("-min(t, 1)*A*0.2", 0, 1, 0.1),
         "B": ("abs(t - 3)*A - max(t - 4, 0)*B", 0, 0.1, 0)},
        lambda t, a, b: [1, -min(t, 1) * a * 0.2, abs(t - 3) * a - max(t - 4, 0) * b], 6,
    ),
    "threshold": (
        {"A": ("-0.1", 0.83, 0.2, 0.01), "B": ("max(A - 0.5, 0) - 0.5*B", 0, 0.1, 0.01)},
        lambda a, b: [-0.1, max(a - 0.5, 0) - 0.5 * b], 6,
    ),
    "stiff follower with a vague start": (
        {"t": ("1", 1, 0, 0), "A": ("0", 0, 1, 0), "B": ("t^2*A - 1000*B", 0, 1e5, 0)},
        lambda t, a, b: [1, 0, t * t * a - 1000 * b], 4,
    ),
    "turning at rest": (
        {"t": ("1", 0, 0, 0), "x": ("y", 0, 1, 0), "y": ("-(1 + t)*x", 0, 0.1, 0.1)},
        lambda t, x, y: [1, y, -(1 + t) * x], 5,
    ),
    "ignition": (
        {"c": ("-c*exp(10 - 10/T)", 1, 0.1, 0.01), "T": ("0.3*c*exp(10 - 10/T) + 1 - T", 1, 0.01, 0.01)},
        lambda c, t: [-(r := c * np.exp(10 - 10 / t)), 0.3 * r + 1 - t], 1.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", PATHS)
def test_the_covariance_follows_slopes_that_change_within_a_sample(name):
    states, rates, span = PATHS[name]
    start, sd, noise = np.array([each[1:] for each in states.values()], float).T
    flow, n = followed(system_of({key: state(*each) for key, each in states.items()}), span), len(states)
    mean, transition, gathered = variational(rates, start, noise**2, span)
    exact = transition * sd**2 @ transition.T + gathered
    found = flow.transition[:n, :n] * sd**2 @ flow.transition[:n, :n].T + flow.noise[:n, :n]
    np.testing.assert_allclose(flow.mean[:n], mean, rtol=1e-3, atol=1e-5)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact))) + 1e-30
    assert np.abs((found - exact) / scale).max() < 0.05


def test_slopes_that_never_settle_do_not_stop_the_flow():
    states = {"A": state("-sqrt(A)", 1.0, 0.1, 0.01, min=0.0), "B": state("sqrt(A) - B", 0.0, 0.1, 0.0)}
    flow = followed(system_of(states), 5.0)
    assert flow.mean[:2] == pytest.approx([0.0, (np.e**2 - 3) / 2 * np.exp(-5)], abs=1e-4)
    assert flow.stepper.attempts < 1000


def chain(count):
    """Tanks in series, each with a rate constant and a leak to estimate. Only some of those drift."""
    states = {
        f"c{i}": state(f"{f'c{i - 1}' if i else 1} - c{i} - k{i}*c{i}^2 + d{i}", 0.5, 0.1, 0.02 * (i % 3))
        for i in range(count)
    }
    parameters = {f"k{i}": {"value": 0.4, "sd": 0.1, "drift": 0.05 * (i % 2), "min": 0} for i in range(count)}
    parameters |= {f"d{i}": {"value": 0.0, "sd": 0.1, "drift": 0.1 * (i == 0)} for i in range(count)}
    system = system_of(states, parameters=parameters)

    def rates(*x):
        c, k, d = np.reshape(x, (3, count))
        return np.concatenate([np.append(1, c[:-1]) - c - np.exp(k) * c * c + d, np.zeros(2 * count)])

    return system, rates


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("span", [0.002, 0.05, 3.0])
def test_estimated_constants_get_their_columns_and_their_noise(count, span):
    system, rates = chain(count)
    n, flow = system.size, new_flow(system, new_evaluation(system), system.size)
    flow.discretiser.chain[count : 2 * count] = 0.4
    start = np.concatenate([np.full(count, 0.5), np.full(count, np.log(0.4)), np.zeros(count)])
    density = system.noise_density[:n]
    for _ in range(2):
        followed(system, span, flow)
    mean, transition, noise = variational(rates, start, density, span)
    np.testing.assert_allclose(flow.transition[:n, :n], transition, atol=2e-3 * min(span, 1))
    np.testing.assert_allclose(flow.noise[:n, :n], noise, atol=3e-3 * noise.max())
    np.testing.assert_array_equal(flow.noise, flow.noise.T)
    np.testing.assert_array_equal(flow.transition[count:n, :n], np.eye(n)[count:])
    slopes = textbook.jacobian(lambda x: rates(*x), mean)[system.rate_rows, system.rate_columns]
    np.testing.assert_allclose(
        flow.slopes[: len(slopes)] * flow.discretiser.chain[system.rate_columns], slopes, rtol=1e-3
    )


@pytest.mark.parametrize("integrator", ["auto", "euler"])
def test_slopes_can_be_taken_beside_the_path_and_with_other_constants(integrator):
    states = {"x": state("-k*x^2", 1.0, 0.1, 0.1)}
    system = system_of(states, parameters={"k": 1.0}, model={"integrator": integrator})
    flow = new_flow(system, new_evaluation(system), 1, new_evaluation(system))
    flow.slope_model.constants[0], flow.lag[0] = 0.5, 0.25
    followed(system, 0.5, flow)
    expected = [0.5, 1 - 1.25 * 0.5, 0.005]
    if integrator != "euler":
        expected = variational(lambda x: [-x * x], [1.0], [0.01], 0.5, lambda x: -np.array([x + 0.25]))
    found = flow.mean[0], flow.transition[0, 0], flow.noise[0, 0]
    assert found == pytest.approx(np.concatenate(expected, None), rel=2e-3)
