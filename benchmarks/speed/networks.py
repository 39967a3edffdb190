"""A network beside its balances written by hand, and a large one.

python -m benchmarks.speed.networks [N]
"""

import sys
import time
from itertools import pairwise

import numpy as np

from plant_sim.recycle import Recycle
from stirsense import Estimator
from stirsense.config import UnitConfig, parse_config
from stirsense.examples import example_text

LET = {
    "r1": "k1 * exp(5000 / 330 - 5000 / T_R1) * A_R1 * B_R1",
    "s1": "k2 * exp(7000 / 330 - 7000 / T_R1) * B_R1 * C_R1",
    "r2": "k1 * exp(5000 / 330 - 5000 / T_R2) * A_R2 * B_R2",
    "s2": "k2 * exp(7000 / 330 - 7000 / T_R2) * B_R2 * C_R2",
    "q": "(F + R) / 60",
}
RATES = {
    "A_R1": "(F * (2 - A_R1) + R * (A_R2 - A_R1)) / 100 - r1",
    "B_R1": "(F * (2.4 - B_R1) + R * (B_R2 - B_R1)) / 100 - r1 - s1",
    "C_R1": "(R * (C_R2 - C_R1) - F * C_R1) / 100 + r1 - s1",
    "D_R1": "(R * (D_R2 - D_R1) - F * D_R1) / 100 + s1",
    "T_R1": "(F * (310 - T_R1) + R * (T_R2 - T_R1)) / 100 + 15 * r1 + 10 * s1 + UA / 4e5 * (Tj - T_R1)",
    "A_R2": "q * (A_R1 - A_R2) - r2",
    "B_R2": "q * (B_R1 - B_R2) - r2 - s2",
    "C_R2": "q * (C_R1 - C_R2) + r2 - s2",
    "D_R2": "q * (D_R1 - D_R2) + s2",
    "T_R2": "q * (T_R1 - T_R2) + 15 * r2 + 10 * s2",
}


def by_hand(unit):
    states = {
        name: unit.model.states[name[0]].model_copy(
            update={"rate": rate, "min": None if "T" in name else 0.0}
        )
        for name, rate in RATES.items()
    }
    model = unit.model.model_copy(update={"kind": "equations", "let": LET, "states": states})
    return unit.model_copy(update={"model": model})


def largest():
    """Ten vessels in series with a recycle, and eight species that react in a chain."""
    species, vessels = [f"S{k}" for k in range(8)], [f"R{k}" for k in range(10)]
    streams = {f"{a}_on": {"from": a, "to": b, "flow": "F + 5"} for a, b in pairwise(vessels)}
    streams["feed"] = {"to": "R0", "flow": "F", "S0": 2, "T": 320}
    streams |= {"back": {"from": "R9", "to": "R0", "flow": 5}, "out": {"from": "R9", "flow": "F"}}
    rate = "k * exp(10 - 3300 / T) * {}"
    model = {
        "kind": "reactions",
        "time_unit": "min",
        "species": species,
        "heat_capacity": 4000,
        "parameters": {"k": {"value": 0.1, "sd": 0.02, "min": 0}},
        "reactions": {
            b: {"equation": f"{a} -> {b}", "rate": rate.format(a), "enthalpy": -1e4}
            for a, b in pairwise(species)
        },
        "vessels": {name: {"volume": 50} for name in vessels},
        "streams": streams,
        "states": {name: {"initial": 0.25, "initial_sd": 0.1, "noise": 0.002} for name in species}
        | {"T": {"initial": 325, "initial_sd": 3, "noise": 0.02}},
    }
    sensors = {f"T_{name}": {"sd": 0.05} for name in vessels}
    return UnitConfig.model_validate({"model": model, "inputs": {"F": {}}, "sensors": sensors})


def compare(count):
    (unit,), plant = parse_config(example_text("recycle")).units.values(), Recycle()
    both = [Estimator("network", unit), Estimator("by hand", by_hand(unit))]
    costs = np.empty((count, 2))
    for sample in range(count):
        readings = plant.scan()
        for which in (sample % 2, 1 - sample % 2):
            began = time.perf_counter()
            both[which].step(plant.time, readings)
            costs[sample, which] = time.perf_counter() - began
    network, written = 1e6 * np.median(costs, axis=0)
    apart = np.max(np.abs(both[0].latest.values - both[1].latest.values) / both[0].latest.sds)
    print(
        f"The example: {network:.0f} µs a step, by hand {written:.0f} µs, a ratio of {network / written:.2f}."
    )
    print(f"  The last estimates differ by up to {apart:.1g} sd.")


def try_largest(count):
    unit, began = largest(), time.process_time()
    estimator, built = Estimator("largest", unit), time.process_time()
    times = np.arange(float(count))
    path = Estimator("plant", unit.model_copy(update={"observers": ("ekf",)})).run(times, {"F": 20.0}).values
    noise = np.random.default_rng(0)
    readings = {name: noise.normal(path[name], 0.05) for name in unit.sensors} | {"F": 20.0}
    started, result = time.process_time(), estimator.run(times, readings)
    cost, errors = (time.process_time() - started) / count, result.values["S7_R9"] - path["S7_R9"]
    print(
        f"Ten vessels, eight species, CPU time: built in {built - began:.0f} s, {1e3 * cost:.1f} ms a step."
    )
    print(
        f"  Good: {np.mean(result.quality == 'good'):.0%}. The last product is off by {abs(errors[-1]):.1g}."
    )


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 10_000
    compare(samples)
    try_largest(samples // 20)
