"""The example reactors, written out again and simulated with SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def simulate(rates, start, step, inputs):
    """The state at each sample. A row's inputs hold until the next."""
    states = [np.array(start, float)]
    inputs = np.asarray(inputs).reshape(len(inputs), -1)
    changes = [0, *(np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1), len(inputs) - 1]
    for first, last in pairwise(changes):
        if last > first:
            times = step * np.arange(1, last - first + 1)
            run = solve_ivp(
                lambda _, x, u=inputs[first]: rates(*x, *u),
                (0, times[-1]),
                states[-1],
                "LSODA",
                times,
                rtol=1e-9,
                atol=1e-11,
            )
            states += list(run.y.T)
    return np.array(states)


def steps(rng, count, every, low, high):
    return np.repeat(rng.uniform(low, high, count // every + 1), every)[:count]


def exothermic(seed, count, k0=7.2e10):
    """Like DaISy's set 98-002, every 6 s, with 0.2 K of noise."""

    def rates(ca, t, qc):
        r = k0 * np.exp(-1e4 / t) * ca
        return 1 - ca - r, 350 - t + 200 * r + 0.01 * qc * (1 - np.exp(-700 / qc)) * (350 - t)

    rng = np.random.default_rng(seed)
    qc = steps(rng, count, 50, 92, 108)
    ca, t = simulate(rates, [0.1, 438.54], 0.1, qc).T
    return {"time": 6.0 * np.arange(count), "qc": qc, "T": t + rng.normal(0, 0.2, count)}, {"Ca": ca, "T": t}


def van_de_vusse(seed, count):
    def rates(ca, cb, tr, tk, f, qdot):
        k1, k3 = 1.1 * 1.287e12 * np.exp(-9758.3 / (tr + 273.15)), 9.043e9 * np.exp(-8560 / (tr + 273.15))
        rc, ka = 0.9342 * 3.01, 0.9 * 4032 * 0.215
        heat = -(4.2 * k1 * ca - 11 * k1 * cb - 41.85 * k3 * ca**2) + ka * (tk - tr) / 10.01
        return (
            f * (5.1 - ca) - k1 * ca - k3 * ca**2,
            -f * cb + k1 * (ca - cb),
            f * (130 - tr) + heat / rc,
            (qdot + ka * (tr - tk)) / 10,
        )

    rng = np.random.default_rng(seed)
    f, qdot = steps(rng, count, 30, 8, 30), steps(rng, count, 45, -4000, 0)
    ca, cb, tr, tk = simulate(rates, [1.1, 0.7, 135, 129], 0.005, np.column_stack([f, qdot])).T
    readings = {"TR": tr + rng.normal(0, 0.1, count), "TK": tk + rng.normal(0, 0.1, count)}
    return {"time": 18.0 * np.arange(count), "F": f, "Qdot": qdot, **readings}, {"Ca": ca, "Cb": cb}


def fermenter(seed, count):
    """A batch phase, then a feed that is raised every hour."""

    def uptake(x, s):
        saturation = np.maximum(s, 0) / (0.2 + np.maximum(s, 0))
        return 0.34 * saturation * x, 0.02 * saturation * x

    def rates(x, s, v, f):
        growth, upkeep = uptake(x, s)
        return growth - f / v * x, f / v * (300 - s) - growth / 0.5 - upkeep, f

    rng = np.random.default_rng(seed)
    hours = np.arange(count) // 60
    f = np.where(hours < 7, 0, 0.04 * np.exp(0.12 * (hours - 7)))
    x, s, v = simulate(rates, [0.8, 15.5, 5.05], 1 / 60, f).T
    growth, upkeep = uptake(x, s)
    readings = {
        "CER": (28 * growth + 33 * upkeep) * v + rng.normal(0, 3, count),
        "V": v + rng.normal(0, 0.02, count),
    }
    return {"time": 60.0 * np.arange(count), "F": f, **readings}, {"X": x, "S": s}


def write_csv(path, columns):
    rows = zip(*(np.asarray(each).tolist() for each in columns.values()), strict=True)
    lines = [
        ",".join(columns),
        *(",".join("" if cell != cell else str(cell) for cell in row) for row in rows),
    ]
    path.write_text("\n".join(lines) + "\n")
    return path


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
