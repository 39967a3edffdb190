"""Small estimators written in place, and independent references to hold them against."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from stirsense import Estimator
from stirsense.config import UnitConfig

KALMAN = ["ekf", "ukf", "qkf"]
EVERY_OBSERVER = ["elo", *KALMAN, "pf", "adaptive", "mhe"]


def estimator(states, sensors=None, *, inputs=None, parameters=None, let=None, model=None, seed=0, **unit):
    model = {
        "kind": "equations",
        "time_unit": "s",
        "states": states,
        "parameters": parameters or {},
        "let": let or {},
    } | (model or {})
    config = UnitConfig.model_validate(
        {"model": model, "sensors": sensors or {}, "inputs": inputs or {}} | unit
    )
    return Estimator("unit", config, seed)


def state(rate, initial, initial_sd, noise, **more):
    return {"rate": rate, "initial": initial, "initial_sd": initial_sd, "noise": noise, **more}


def columns(table, names):
    return np.column_stack([table[name] for name in names])


def radau(rates, start, times):
    floor = 1e-12 * np.where(np.abs(start) > 0, np.abs(start), 1e-6)
    span = (times[0], times[-1])
    return solve_ivp(lambda _, x: rates(*x), span, start, "Radau", times, rtol=1e-10, atol=floor).y.T


class LinearPlant:
    """dx = (A x + B u) dt + noise, with uneven steps, missing readings and the exact Kalman filter."""

    names = ("a", "b", "c")
    A = np.array([[-0.5, 0.0, 0.1], [0.4, -0.2, 0.6], [0.0, -0.6, -0.05]])
    B = np.array([1.0, 0.0, 0.2])
    H = np.array([[0.0, 1.0, 0.0], [0.5, 0.0, 2.0]])
    noise, sensor_sd = np.array([0.05, 0.02, 0.03]), np.array([0.05, 0.1])
    initial, initial_sd = np.array([1.0, 0.0, -1.0]), np.array([0.5, 0.3, 0.4])

    def __init__(self, seed, samples=300, longest=40):
        rng = np.random.default_rng(seed)
        steps = np.where(rng.random(samples) < 0.2, rng.uniform(1, longest, samples), 1.0) * 0.5
        self.times = np.cumsum(steps)
        self.u = np.repeat(rng.uniform(0, 2, samples), 20)[:samples]
        x = self.initial + self.initial_sd * rng.normal(size=3)
        mean, covariance = self.initial, np.diag(self.initial_sd**2)
        self.y = np.empty((samples, 2))
        self.mean, self.sd, self.log_likelihood = (
            np.empty((samples, 3)),
            np.empty((samples, 3)),
            np.zeros(samples),
        )
        for k in range(samples):
            if k:
                transition, push, noise = self._discretised(steps[k])
                x = transition @ x + push * self.u[k - 1] + rng.multivariate_normal(np.zeros(3), noise)
                mean = transition @ mean + push * self.u[k - 1]
                covariance = transition @ covariance @ transition.T + noise
            seen = rng.random(2) > 0.3
            self.y[k] = np.where(seen, self.H @ x + self.sensor_sd * rng.normal(size=2), np.nan)
            h = self.H[seen]
            s, innovation = (
                h @ covariance @ h.T + np.diag(self.sensor_sd[seen] ** 2),
                self.y[k, seen] - h @ mean,
            )
            gain = covariance @ h.T @ np.linalg.inv(s)
            mean, covariance = mean + gain @ innovation, covariance - gain @ s @ gain.T
            misfit = innovation @ np.linalg.solve(s, innovation) + np.linalg.slogdet(2 * np.pi * s)[1]
            self.mean[k], self.sd[k], self.log_likelihood[k] = mean, np.sqrt(np.diag(covariance)), -misfit / 2

    @property
    def readings(self):
        return {"u": self.u, "b": self.y[:, 0], "mix": self.y[:, 1]}

    def estimator(self, **unit):
        rates = ("-0.5*a + 0.1*c + u", "0.4*a - 0.2*b + 0.6*c", "-0.6*b - 0.05*c + 0.2*u")
        rows = zip(self.names, rates, self.initial, self.initial_sd, self.noise, strict=True)
        sensors = {"b": {"sd": 0.05}, "mix": {"measures": "a/2 + 2*c", "sd": 0.1}}
        states = {name: state(*rest) for name, *rest in rows}
        return estimator(states, sensors, inputs={"u": {}}, sample_period="0.5s", **unit)

    def _discretised(self, step):
        """By Van Loan's method."""
        blocks = expm(np.block([[-self.A, np.diag(self.noise**2)], [np.zeros((3, 3)), self.A.T]]) * step)
        transition = blocks[3:, 3:].T
        noise = transition @ blocks[:3, 3:]
        return transition, np.linalg.solve(self.A, (transition - np.eye(3)) @ self.B), (noise + noise.T) / 2
