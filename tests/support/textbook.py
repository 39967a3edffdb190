"""The filters as the textbooks give them, in plain NumPy and SciPy. They share no code with stirsense.

Each yields a mean, a covariance and a log-likelihood for every sample of a `Problem`.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, solve_discrete_are
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


class Problem(NamedTuple):
    """Both functions also take many points at once, as (state, point)."""

    rates: Callable  # of the state and the input
    sensors: Callable  # of the state
    mean: np.ndarray
    covariance: np.ndarray
    density: np.ndarray  # of the process noise
    sensor_variance: np.ndarray
    spans: np.ndarray  # since the sample before
    inputs: np.ndarray  # held over that span
    readings: np.ndarray  # (sample, sensor), NaN where there is none

    def advance(self, points, k):
        def rates(_, flat):
            return np.ravel(self.rates(flat.reshape(points.shape), self.inputs[k]))

        span = self.spans[k]
        end = solve_ivp(rates, (0, span), points.ravel(), t_eval=[span], rtol=1e-5, atol=1e-7).y
        return end.reshape(points.shape)

    def linearised(self, x, k):
        return variational(lambda x: self.rates(x, self.inputs[k]), x, self.density, self.spans[k])

    def seen(self, k):
        """The readings that there are, their function and their covariance."""
        seen = ~np.isnan(self.readings[k])
        return self.readings[k, seen], lambda x: self.sensors(x)[seen], np.diag(self.sensor_variance[seen])


def jacobian(function, x):
    """By central differences."""
    steps = 1e-6 * np.maximum(np.abs(x), 1e-2)
    differences = [np.subtract(function(x + d), function(x - d)) for d in np.diag(steps)]
    return np.column_stack(differences) / (2 * steps)


def variational(rates, start, density, span, slopes=None, **options):
    """The state, Φ from Φ' = AΦ, and Q from Q' = AQ + QAᵀ + density."""
    n = len(start)

    def all_rates(_, y):
        x, (transition, noise) = y[:n], y[n:].reshape(2, n, n)
        a = slopes(x) if slopes else jacobian(rates, x)
        return np.concatenate([rates(x), a @ transition, a @ noise + noise @ a.T + np.diag(density)], None)

    first = np.concatenate([start, np.eye(n), np.zeros((n, n))], None)
    y = solve_ivp(all_rates, (0, span), first, **{"rtol": 1e-6, "atol": 1e-9} | options).y[:, -1]
    return y[:n], *y[n:].reshape(2, n, n)


def _update(x, p, innovation, s, cross, gain=None):
    """With the Kalman gain, or with any other."""
    if not len(innovation):
        return x, p, 0.0
    gain = cross @ np.linalg.inv(s) if gain is None else gain
    p = p - gain @ cross.T - cross @ gain.T + gain @ s @ gain.T
    return x + gain @ innovation, p, multivariate_normal.logpdf(innovation, cov=s)


def _linear_predict(problem, x, p, k, along):
    end, transition, noise = problem.linearised(along, k)
    return end + transition @ (x - along), transition @ p @ transition.T + noise


def _linear_update(problem, x, p, k, along, design=None):
    y, sensors, r = problem.seen(k)
    h = jacobian(sensors, along)
    gain = None if design is None else design @ h.T @ np.linalg.inv(h @ design @ h.T + r)
    return _update(x, p, y - sensors(along) - h @ (x - along), h @ p @ h.T + r, p @ h.T, gain)


def extended_kalman(problem, design=None):
    x, p = problem.mean, problem.covariance
    for k in range(len(problem.spans)):
        if k:
            x, p = _linear_predict(problem, x, p, k, x)
        x, p, log_likelihood = _linear_update(problem, x, p, k, x, design)
        yield x, p, log_likelihood


def luenberger(problem, period):
    """The gain is that of the steady Kalman filter at the start."""
    _, a, q = variational(
        lambda x: problem.rates(x, problem.inputs[1]), problem.mean, problem.density, period
    )
    h = jacobian(problem.sensors, problem.mean)
    return extended_kalman(problem, solve_discrete_are(a.T, h.T, q, np.diag(problem.sensor_variance)))


def unscented_points(n, alpha=1.0, beta=2.0, kappa=0.0):
    """Points, their weights in the mean, and those in the covariance."""
    spread = alpha**2 * (n + kappa)
    points = np.sqrt(spread) * np.hstack([np.zeros((n, 1)), np.eye(n), -np.eye(n)])
    weights = np.array([1 - n / spread] + [0.5 / spread] * 2 * n)
    return points, weights, weights + (1 - alpha**2 + beta) * np.eye(2 * n + 1)[0]


def hermite_points(n, axes=None):
    nodes, weights = hermegauss(3)
    rules = [list(zip(nodes, weights / weights.sum(), strict=True)) for _ in range(n)]
    rules = [rule if axes is None or i in axes else [(0.0, 1.0)] for i, rule in enumerate(rules)]
    grid = np.array(list(itertools.product(*rules)))
    return grid[:, :, 0].T, grid[:, :, 1].prod(axis=1), grid[:, :, 1].prod(axis=1)


def smolyak_points(n):
    """The full grids of every plane, less what that counts too often of the axes and of the centre."""
    parts = [
        (factor, hermite_points(n, axes))
        for count, factor in ((2, 1), (1, 2 - n), (0, (n - 1) * (n - 2) / 2))
        for axes in itertools.combinations(range(n), count)
    ]
    weights = np.concatenate([factor * grid[1] for factor, grid in parts])
    return np.hstack([grid[0] for _, grid in parts]), weights, weights


def sigma_point_kalman(problem, rule):
    unit_points, mean_weights, weights = rule
    x, p = problem.mean, problem.covariance

    def about_mean(points):
        return points @ mean_weights, points - (points @ mean_weights)[:, None]

    for k in range(len(problem.spans)):
        if k:
            noise = problem.linearised(x, k)[2]
            x, deviations = about_mean(problem.advance(x[:, None] + np.linalg.cholesky(p) @ unit_points, k))
            p = deviations * weights @ deviations.T + noise
        y, sensors, r = problem.seen(k)
        deviations = np.linalg.cholesky(p) @ unit_points
        expected, errors = about_mean(sensors(x[:, None] + deviations))
        s, cross = errors * weights @ errors.T + r, deviations * weights @ errors.T
        x, p, log_likelihood = _update(x, p, y - expected, s, cross)
        yield x, p, log_likelihood


def bootstrap_particles(problem, count, rng):
    points = rng.multivariate_normal(problem.mean, problem.covariance, count).T
    for k in range(len(problem.spans)):
        if k:
            noise = problem.linearised(points.mean(axis=1), k)[2]
            points = problem.advance(points, k) + rng.multivariate_normal(0 * problem.mean, noise, count).T
        y, sensors, r = problem.seen(k)
        variances = np.diag(r)[:, None]
        logs = -0.5 * ((y[:, None] - sensors(points)) ** 2 / variances + np.log(2 * np.pi * variances)).sum(0)
        weights = np.exp(logs - logsumexp(logs))
        yield points @ weights, np.atleast_2d(np.cov(points, aweights=weights)), logsumexp(logs, b=1 / count)
        points = points[:, np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)]


def moving_horizon(problem, horizon):
    """Gauss and Newton's method on the whole window at once. The likelihood is that of an EKF's step."""
    x, p = arrival = problem.mean, problem.covariance
    n, path = len(x), np.empty((0, len(x)))
    for k in range(len(problem.spans)):
        if k:
            x, p = _linear_predict(problem, x, p, k, x)
        x, _, log_likelihood = _linear_update(problem, x, p, k, x)
        first = max(k + 1 - horizon, 0)
        if first:
            filtered = _linear_update(problem, *arrival, first - 1, path[0])[:2]
            arrival, path = _linear_predict(problem, *filtered, first, path[0]), path[1:]
        path = np.vstack([path, x])
        for _ in range(4):
            pick = np.eye(path.size).reshape(len(path), n, -1)
            terms = [(path[0] - arrival[0], pick[0], arrival[1])]  # a residual, its slopes, its covariance
            for node, point in enumerate(path):
                if node:
                    end, transition, noise = problem.linearised(path[node - 1], first + node)
                    terms.append((point - end, pick[node] - transition @ pick[node - 1], noise))
                y, sensors, r = problem.seen(first + node)
                terms.append((sensors(point) - y, jacobian(sensors, point) @ pick[node], r))
            residuals, slopes, covariances = zip(*terms, strict=True)
            weighted = np.linalg.solve(block_diag(*covariances), np.vstack(slopes)).T
            covariance = np.linalg.inv(weighted @ np.vstack(slopes))
            path = path - (covariance @ weighted @ np.concatenate(residuals)).reshape(path.shape)
        x, p = path[-1], covariance[-n:, -n:]
        yield x, p, log_likelihood
