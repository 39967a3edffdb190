"""The paper's cases in filterpy, dynamax and NumPy, each given its best form."""

import itertools

import numba
import numpy as np

STEP, GAS, HEAT, EXCHANGE = 0.01, 1e4 / 1.987, 4e4 / 4180, 1e5 / 418_000


def tank_step(exp, a, b, c, t, jacket, inlet):
    rate = 5e5 * exp(-GAS / t) * a * b
    return (
        a + STEP * (0.12 * (inlet[0] - a) - rate),
        b + STEP * (0.12 * (inlet[1] - b) - rate),
        c + STEP * (rate - 0.12 * c),
        t + STEP * (0.12 * (inlet[2] - t) + HEAT * rate + EXCHANGE * (jacket - t)),
        jacket + STEP * (0.6 * (370 - jacket) - 2 * EXCHANGE * (jacket - t)),
    )


def train_step(xp, x):
    """For NumPy or JAX. `x` is (state, ...)."""
    rows, inlet = [], (1.0, 1.0, 300.0)
    for i in range(0, len(x), 5):
        rows += tank_step(xp.exp, *x[i : i + 5], inlet)
        inlet = (x[i], x[i + 1], x[i + 3])
    return xp.stack(rows)


_tank_step = numba.njit(tank_step, inline="always")


@numba.njit
def compiled_step(x, dt=STEP):
    out, inlet = np.empty_like(x), (1.0, 1.0, 300.0)
    for i in range(0, len(x), 5):
        out[i : i + 5] = _tank_step(np.exp, x[i], x[i + 1], x[i + 2], x[i + 3], x[i + 4], inlet)
        inlet = (x[i], x[i + 1], x[i + 3])
    return out


@numba.njit
def compiled_jacobian(x):
    slopes = np.zeros((len(x), len(x)))
    for i in range(0, len(x), 5):
        k = 5e5 * np.exp(-GAS / x[i + 3])
        by_state = (k * x[i + 1], k * x[i], 0.0, k * x[i] * x[i + 1] * GAS / x[i + 3] ** 2)
        for row, gain in enumerate((-1.0, -1.0, 1.0, HEAT)):
            for column in range(4):
                slopes[i + row, i + column] = gain * by_state[column] - 0.12 * (row == column)
            if i and row != 2:
                slopes[i + row, i + row - 5] = 0.12
        slopes[i + 3, i + 3] -= EXCHANGE
        slopes[i + 3, i + 4], slopes[i + 4, i + 3] = EXCHANGE, 2 * EXCHANGE
        slopes[i + 4, i + 4] = -0.6 - 2 * EXCHANGE
    return np.eye(len(x)) + STEP * slopes


class Problem:
    """Each method returns a function that filters the whole run and gives the means."""

    def __init__(self, start, measured, readings, q, r):
        self.start, self.measured, self.readings = np.array(start), np.array(measured), readings
        n = len(start)
        self.P, self.Q, self.R = 1e-4 * np.eye(n), q * np.eye(n), r * np.eye(len(measured))
        self.H = np.eye(n)[measured]

    def filterpy_ekf(self):
        from filterpy.kalman import ExtendedKalmanFilter

        class Filter(ExtendedKalmanFilter):
            def predict_x(self, u=0):
                self.F, self.x = compiled_jacobian(self.x), compiled_step(self.x)

        def run():
            ekf = Filter(*self.H.shape[::-1])
            return self._filterpy(ekf, lambda y: ekf.update(y, lambda x: self.H, lambda x: x[self.measured]))

        return run

    def filterpy_ukf(self):
        from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

        m, n = self.H.shape
        measured = self.measured

        def run():
            points = MerweScaledSigmaPoints(n, alpha=1, beta=2, kappa=0)
            ukf = UnscentedKalmanFilter(n, m, STEP, lambda x: x[measured], compiled_step, points)

            def update(y):
                # filterpy would reuse the points from before the process noise, and so disagree.
                ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
                ukf.update(y)

            return self._filterpy(ukf, update)

        return run

    def _filterpy(self, peer, update):
        peer.x, peer.P, peer.Q, peer.R = self.start.copy(), self.P.copy(), self.Q, self.R
        means = np.empty((len(self.readings), len(self.start)))
        for k, y in enumerate(self.readings):
            if k:
                peer.predict()
            update(y)
            means[k] = peer.x
        return means

    def dynamax(self, unscented):
        import jax
        import jax.numpy as jnp

        jax.config.update("jax_enable_x64", True)
        from dynamax import nonlinear_gaussian_ssm as ssm

        model = ssm.ParamsNLGSSM(
            self.start, self.P, lambda x: train_step(jnp, x), self.Q, lambda x: x[self.measured], self.R
        )
        fields = {"output_fields": ["filtered_means", "filtered_covariances"]}

        @jax.jit
        def filtered(readings):
            if unscented:
                result = ssm.unscented_kalman_filter(model, readings, ssm.UKFHyperParams(1.0, 2, 0), **fields)
            else:
                result = ssm.extended_kalman_filter(model, readings, **fields)
            return result.filtered_means, jnp.diagonal(result.filtered_covariances, axis1=1, axis2=2)

        readings = jnp.asarray(self.readings)
        return lambda: np.asarray(jax.block_until_ready(filtered(readings))[0])

    def numpy_full_grid(self):
        signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(self.start)))).T
        grid, weights = np.ascontiguousarray(3**0.5 * signs), np.where(signs == 0, 2 / 3, 1 / 6).prod(axis=0)

        def run():
            x, p, means = self.start, self.P, []
            for k, y in enumerate(self.readings):
                if k:
                    points = train_step(np, x[:, None] + np.linalg.cholesky(p) @ grid)
                    x = points @ weights
                    points -= x[:, None]
                    p = (points * weights) @ points.T + self.Q
                # The sensors are linear, so the update needs no second grid: ours has none either.
                gain = np.linalg.solve(self.H @ p @ self.H.T + self.R, self.H @ p).T
                x, p = x + gain @ (y - self.H @ x), p - gain @ self.H @ p
                means.append(x)
            return np.array(means)

        return run
