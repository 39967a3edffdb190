"""How quick and how honest `fit` is: `python -m benchmarks.accuracy.fit [speed] [flawed]`."""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.offline.fitting.fit import fit_unit
from stirsense.offline.fitting.samples import Samples
from stirsense.offline.fitting.unknowns import with_values
from tests.support.flawed import PLANTS, missed, score, simulate

FLAWS = ("none", "side reaction", "wrong order", "heat loss", "flow bias", "sensor lag", "feed wander")
DIGESTER = """
[units.d.model]
kind = "equations"
time_unit = "d"
[units.d.model.parameters]
kh = { value = 0.4, sd = 0.15, min = 0 }
feed = { value = 35, sd = 15, min = 0 }
mu = { value = 0.45, sd = 0.2, min = 0 }
K = { value = 1.5, sd = 0.8, min = 0 }
Y = { value = 0.12, sd = 0.04, min = 0 }
kd = { value = 0.03, sd = 0.015, min = 0 }
kg = { value = 60, sd = 25, min = 0 }
Zin = { value = 4, sd = 1.5, min = 0 }
kz = { value = 0.04, sd = 0.03, min = 0 }
pH0 = { value = 6.5, sd = 0.2 }
ka = { value = 0.6, sd = 0.2, min = 0 }
[units.d.model.let]
uptake = "mu * A / (K + A) * X / Y"
[units.d.model.states]
S = { rate = "D * (feed - S) - kh * S", initial = 5, initial_sd = 2, noise = 0.1, min = 0 }
A = { rate = "kh * S - uptake - D * A", initial = 1, initial_sd = 0.5, noise = 0.1, min = 0 }
X = { rate = "Y * uptake - (kd + D) * X", initial = 2, initial_sd = 1, noise = 0.02, min = 0 }
Z = { rate = "D * (Zin - Z) + kz * kh * S", initial = 6, initial_sd = 1, noise = 0.05, min = 0 }
[units.d.inputs]
D = {}
[units.d.sensors]
gas = { measures = "kg * uptake", sd = 10 }
pH = { measures = "pH0 + log10(max(Z - ka * A, 0.1))", sd = 0.05 }
acids = { measures = "A", sd = 0.05, sampled = true }
alkalinity = { measures = "Z", sd = 0.1, sampled = true }
"""


def digester_samples(days=1150):
    """Of a plant whose every constant differs from the first guess, and whose feed wanders."""
    rng = np.random.default_rng(0)
    flows = 0.05 * np.exp(0.3 * np.repeat(rng.normal(size=days), 5)[:days])
    feeds, path = 40 * (1 + 0.03 * rng.normal(size=days)), [np.array([5.7, 0.7, 2.3, 6.7])]

    def rates(_, x, flow, feed):
        solids, acids, biomass, alkalinity = x
        uptake = 0.35 * acids / (2 + acids) * biomass / 0.1
        return [
            flow * (feed - solids) - 0.3 * solids,
            0.3 * solids - uptake - flow * acids,
            0.1 * uptake - (0.02 + flow) * biomass,
            flow * (5 - alkalinity) + 0.05 * 0.3 * solids,
        ]

    for given in zip(flows[:-1], feeds, strict=False):
        path.append(solve_ivp(rates, (0, 1), path[-1], args=given, rtol=1e-6).y[:, -1])
    _, acids, biomass, alkalinity = np.transpose(path)
    truth = {
        "gas": (75 * 3.5 * acids / (2 + acids) * biomass, 5.0),
        "pH": (6.65 + np.log10(alkalinity - 0.71 * acids), 0.02),
        "acids": (np.where(np.arange(days) % 7, np.nan, acids), 0.05),
        "alkalinity": (np.where(np.arange(days) % 7, np.nan, alkalinity), 0.1),
    }
    readings = {name: values + rng.normal(0, sd, days) for name, (values, sd) in truth.items()}
    return Samples(86400.0 * np.arange(days), {"D": flows} | readings)


def speed():
    unit, samples, passes = parse_config(DIGESTER).units["d"], digester_samples(), []
    Estimator("d", unit)  # compiles
    clock, processor = time.perf_counter(), time.process_time()
    fit = fit_unit("d", unit, samples, passes.append)
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    print(f"4 states, {len(fit.findings)} unknowns, {len(samples.times):,} rows: {clock:.1f} s,", end=" ")
    print(f"{processor:.1f} s of processor time, {len(passes):,} passes; settled: {fit.converged}")


def fitted_misses(plant, flaw, seed):
    """The aims that a configuration misses on another run than the one that it was fitted to."""
    ((name, unit),) = parse_config(PLANTS[plant].toml).units.items()
    seen, unseen = (simulate(PLANTS[plant], flaw, each) for each in (seed, seed + 1))
    fit = fit_unit(name, unit, Samples(seen.times, {key: seen.readings[key] for key in unit.sources}), id)
    result = Estimator(name, with_values(unit, fit.changes)).run(unseen.times, unseen.readings)
    return missed(score(unseen, result), flaw)


def flawed(seed=1):
    cases = [(plant, flaw) for plant, each in PLANTS.items() for flaw in FLAWS if flaw in each.flaws]
    misses = 0
    for plant, flaw in cases:
        aims = fitted_misses(plant, flaw, seed)
        misses += bool(aims)
        print(f"{plant}, {flaw}: {', '.join(aims) or 'meets every aim'}", flush=True)
    print(f"{len(cases) - misses} of {len(cases)} meet every aim.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "flawed"]:
        {"speed": speed, "flawed": flawed}[part]()
