"""A linear batch, A -> B, with a dose and a draw, and its exact Kalman filter."""

import numpy as np
from scipy.linalg import expm

from tests.support.models import estimator, state

RATE, NOISE, SD, LAB_SD, PURITY_SD = 0.05, 0.02, 0.1, 0.05, 0.1
DOSE_AT, DRAW_AT, LENGTH, PAUSE = 8, 15, 30, 6


def batch_estimator(*, run=None, purity=None, sensors=None, outputs=None, events=None, **unit):
    """All share one compiled model. Time is in seconds, with a sample each."""
    return estimator(
        {
            "A": state("-k * A", "purity * charge", "0.05 * charge", NOISE),
            "B": state("k * A", 0, 0.01, NOISE),
        },
        {"B": {"sd": SD}, "lab": {"measures": "A", "sd": LAB_SD, "sampled": True} | (sensors or {})},
        inputs={"charge": {}, "dose": {}, "stirrer": {}},
        parameters={"k": RATE, "purity": {"value": 1.0, "sd": PURITY_SD} | (purity or {})},
        model={
            "events": events
            or {
                "feed": {"when": "dose > 0", "set": {"A": "A + dose"}},
                "draw": {"when": f"run_time >= {DRAW_AT}", "set": {"A": "A / 2", "B": "B / 2 + A / 10"}},
            }
        },
        run=run or {"id": {}, "active": "stirrer > 0"},
        outputs=outputs
        or {"total": {"expression": "A + B"}, "left": {"expression": "A / (purity * charge)"}},
        **unit,
    )


class Batches:
    """One run for each charge, and a pause after each but the first. A mean holds A, B and purity."""

    def __init__(self, charges=(10.0, 4.0, 7.0), purity=0.9, seed=0):
        rng, rows, truth = np.random.default_rng(seed), [], []
        slopes = np.array([[-RATE, 0, 0], [RATE, 0, 0], [0, 0, 0]])
        blocks = expm(np.block([[-slopes, np.diag([NOISE**2, NOISE**2, 0])], [np.zeros((3, 3)), slopes.T]]))
        self._transition = blocks[3:, 3:].T
        self._noise = self._transition @ blocks[:3, 3:]
        self.firsts = []
        for number, charge in enumerate(charges):
            self.firsts.append(len(rows))
            x = np.array([purity * charge, 0.0, purity])
            for k in range(LENGTH):
                dose = 3.0 * (k in (DOSE_AT, DOSE_AT + 1))
                if k:
                    x = self._transition @ x + [*rng.normal(0, NOISE, 2), 0]
                x = self._event(k) @ x + [3.0 * (k == DOSE_AT), 0, 0]
                lab = x[0] + rng.normal(0, LAB_SD) if k % 7 == 5 else np.nan
                rows.append((f"B{number}", charge, dose, 1.0, x[1] + rng.normal(0, SD), lab))
                truth.append(x)
            # What is read during the washing has nothing to do with the model.
            rows += [(f"B{number}", charge, 0.0, 0.0, 50.0, np.nan)] * (PAUSE * bool(number))
            truth += [np.full(3, np.nan)] * (PAUSE * bool(number))
        names = ("run", "charge", "dose", "stirrer", "B", "lab")
        self.readings = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        self.times, self.truth = np.arange(float(len(rows))), np.array(truth)
        self.running = self.readings["stirrer"] > 0

    def part(self, start, stop=None):
        return self.times[start:stop], {name: each[start:stop] for name, each in self.readings.items()}

    def exact(self, learns=True):
        """Means and covariances, NaN between runs. Unless it `learns`, purity is new at each run."""
        means, covariances = np.full((len(self.times), 3), np.nan), np.full((len(self.times), 3, 3), np.nan)
        purity, variance = 1.0, PURITY_SD**2
        for first in self.firsts:
            charge = self.readings["charge"][first]
            along = np.array([charge, 0, 1])
            mean = purity * along
            covariance = variance * np.outer(along, along) + np.diag([0.05 * charge, 0.01, 0]) ** 2
            for k in range(LENGTH):
                if k:
                    mean = self._transition @ mean
                    covariance = self._transition @ covariance @ self._transition.T + self._noise
                mean = self._event(k) @ mean + [3.0 * (k == DOSE_AT), 0, 0]
                covariance = self._event(k) @ covariance @ self._event(k).T
                for name, entry, sd in (("B", 1, SD), ("lab", 0, LAB_SD)):
                    if not np.isnan(reading := self.readings[name][first + k]):
                        gain = covariance[entry] / (covariance[entry, entry] + sd**2)
                        mean = mean + gain * (reading - mean[entry])
                        covariance = covariance - np.outer(gain, covariance[entry])
                means[first + k], covariances[first + k] = mean, covariance
            if learns:
                purity, variance = mean[2], covariance[2, 2]
        return means, covariances

    @staticmethod
    def _event(k):
        return np.array([[0.5, 0, 0], [0.1, 0.5, 0], [0, 0, 1]]) if k == DRAW_AT else np.eye(3)
