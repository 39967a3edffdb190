"""The observers against their peers, on one core: `python -m benchmarks.speed.filters`."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import time
from functools import partial

import numpy as np

from benchmarks.speed.peers import Problem
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.offline.study.plant import CASES, simulate

STEPS, ROUNDS = 4000, 5


class Contest:
    def __init__(self, name, steps, tuning=""):
        case = CASES[name]
        self.names, self.steps = case.states, steps
        self.run = simulate(case, steps, np.random.default_rng(0))
        self.config = parse_config(f"{example_text(name)}\n[units.{name}.tuning]\n{tuning}")
        start = [each.initial for each in self.new(["ekf"]).layout.states]
        readings = np.column_stack(list(self.run.readings.values()))
        measured = [self.names.index(each) for each in case.measured]
        self.peers = Problem(start, measured, readings, case.process_variance, case.sensor_variance)

    def new(self, observers):
        return Estimator.from_config(self.config, observers=observers)

    def by_run(self, observers):
        """What to time, and the means that it gives."""
        values = self.new(observers).run(self.run.times, self.run.readings).values
        means = np.column_stack([values[name] for name in self.names])
        return lambda: partial(self.new(observers).run, self.run.times, self.run.readings), means

    def by_step(self):
        columns = {name: values.tolist() for name, values in self.run.readings.items()}
        times = self.run.times.tolist()
        samples = [(t, {name: columns[name][k] for name in columns}) for k, t in enumerate(times)]

        def step_through(estimator):
            for sample in samples:
                estimator.step(*sample)

        return lambda: partial(step_through, self.new(None))


def best_times(makers, steps, rounds=ROUNDS):
    """Microseconds a step: the best of several rounds, taken in turn. Each maker gives a function to time."""
    best = [np.inf] * len(makers)
    for _ in range(rounds):
        for place, make in enumerate(makers):
            function = make()
            start = time.perf_counter()
            function()
            best[place] = min(best[place], (time.perf_counter() - start) / steps * 1e6)
    return best


def compare(label, ours, means, peers, steps):
    gaps = [np.abs(peer() - means).max() for _, peer, _ in peers]
    assert max(gaps) < 1e-3, f"{label}: the peers' estimates differ from ours by {gaps}"
    own, *theirs = best_times([ours, *(lambda peer=peer: peer for _, peer, _ in peers)], steps)
    for (name, _, target), other, gap in zip(peers, theirs, gaps, strict=True):
        print(f"| {label} | {own:.1f} | {name} | {other:.1f} | {other / own:.1f} | {target} | {gap:.0e} |")


def against_peers():
    print("| Ours | µs a step | Peer | µs a step | Ratio | Target | Largest gap |\n" + "|---" * 7 + "|")
    contest = Contest("case3", STEPS)
    peers = contest.peers
    rivals = [("filterpy", peers.filterpy_ekf(), 20), ("dynamax", peers.dynamax(unscented=False), 5)]
    compare("EKF, `run`", *contest.by_run(["ekf"]), rivals, STEPS)
    rivals = [("filterpy", peers.filterpy_ukf(), 80), ("dynamax", peers.dynamax(unscented=True), 6)]
    ukf, means = contest.by_run(["ukf"])
    compare("UKF, `run`", ukf, means, rivals, STEPS)
    compare("Bank of six, `step`", contest.by_step(), means, [("filterpy's UKF", rivals[0][1], 4)], STEPS)
    grid = Contest("case2", 200, 'qkf_grid = "full"')
    compare("QKF, 59,049 points", *grid.by_run(["qkf"]), [("NumPy", grid.peers.numpy_full_grid(), 10)], 200)
    (whole,) = best_times([Contest("case2", STEPS, 'qkf_grid = "full"').by_run(["qkf"])[0]], 1e6, rounds=1)
    print(f"\nThe full grid takes {whole:.1f} s for {STEPS} steps.\n")


def train_cost(reactors, observers, particles=500, steps=500):
    """With the accurate integrator, at the train's own path, every temperature measured."""
    names = [f"{kind}{tank}" for tank in range(1, reactors + 1) for kind in ("T", "Tj")]
    config = parse_config(
        f'[units.u]\nsample_period = "0.6s"\ntuning.particles = {particles}\n'
        f'model = {{ kind = "cstr_train", reactors = {reactors} }}\n'
        "inputs = { F0.value = 6, CA0.value = 2, CB0.value = 2, T0.value = 300, Tj0.value = 370 }\n"
        + "".join(f"sensors.{name}.sd = 0.05\n" for name in names)
    )
    times, rng = 0.6 * np.arange(2000 + ROUNDS * steps), np.random.default_rng(0)
    path = Estimator.from_config(config, observers=["ekf"]).run(times, {}).values
    readings = {name: rng.normal(path[name], 0.05) for name in names}
    estimator = Estimator.from_config(config, observers=observers)

    def go_on(count=steps):
        start = estimator.latest.sequence if estimator.latest else 0
        span = slice(start, start + count)
        estimator.run(times[span], {name: values[span] for name, values in readings.items()})

    go_on(2000)
    return best_times([lambda: go_on], steps)[0]


def growth():
    names = ["elo", "ekf", "ukf", "qkf", "pf", "adaptive"]
    print(f"| States | {' | '.join(names)} | All six |\n" + "|---" * 8 + "|")
    for reactors in (1, 2, 3, 6, 10):
        costs = [train_cost(reactors, observers) for observers in [*([name] for name in names), None]]
        print(f"| {5 * reactors} | {' | '.join(f'{cost:.1f}' for cost in costs)} |")
    print("\n| Particles | pf, 15 states |\n|---|---|")
    for particles in (500, 1000, 2000, 5000):
        print(f"| {particles} | {train_cost(3, ['pf'], particles):.0f} |")


if __name__ == "__main__":
    against_peers()
    growth()
