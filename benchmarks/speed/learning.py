"""What learning from the tags costs: `python -m benchmarks.speed.learning`.

The plant's equations are poor, so every regression is in use, and its record of results is full.
"""

import time
import tracemalloc

import numpy as np

from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.followers import FOLLOWER, follower

RESULTS, TIMED, GAP = 700, 200, 40
OWN_TAGS = 4


def build(tags, learning=True):
    extra = [f"x{i}" for i in range(tags - OWN_TAGS)]
    keys = "".join(f"inputs.{name} = {{}}\n" for name in extra) + f"learning = {str(learning).lower()}\n"
    chance, columns = np.random.default_rng(0), follower(RESULTS)
    columns |= {name: np.cumsum(chance.normal(size=RESULTS * GAP)) for name in extra}
    return parse_config(FOLLOWER.replace("inputs.feed", keys + "inputs.feed")), columns.pop("time"), columns


def run(estimator, times, columns, start, stop):
    part = {name: each[start:stop] for name, each in columns.items()}
    before = time.thread_time()
    estimator.run(times[start:stop], part)
    return time.thread_time() - before


def costs(tags, learning=True):
    """Seconds a sample, and seconds more for a result."""
    config, times, columns = build(tags, learning)
    estimator, split = Estimator.from_config(config), (RESULTS - TIMED) * GAP
    run(estimator, times, columns, 0, split)
    idle = Estimator.from_config(config)
    idle._restore(estimator._save().changed)
    without = run(idle, times, columns | {"lab": np.full(len(times), np.nan)}, split, None)
    return without / (TIMED * GAP), (run(estimator, times, columns, split, None) - without) / TIMED


def held_bytes(tags):
    """By all that was learnt from the lab, with the snapshots for late results."""
    config, times, columns = build(tags)
    estimator = Estimator.from_config(config)
    tracemalloc.start()
    run(estimator, times, columns, 0, None)
    traces = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/stirsense/lab/*")]).traces
    tracemalloc.stop()
    return sum(each.size for each in traces)


if __name__ == "__main__":
    print("| Tags | µs a sample | Over that with `learning = false` | ms a result | MB a lab sensor |")
    print("|---" * 5 + "|")
    for count in (5, 40, 200):
        (sample, result), (plain, _) = costs(count), costs(count, learning=False)
        sizes = (
            f"{sample * 1e6:.0f} | {sample / plain:.2f} | {result * 1e3:.1f} | {held_bytes(count) / 1e6:.2f}"
        )
        print(f"| {count} | {sizes} |", flush=True)
