"""Many units, beside an earlier commit: `python -m benchmarks.speed.live_scale [served] [fed] [memory]`.

Each unit is a train of three reactors at 1 Hz. Once a minute, all their analysers report together.
"""

import argparse
import gc
import json
import os
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil
import tomlkit

from benchmarks.speed.live import get, plant, service, wait_for
from benchmarks.speed.released import RELEASED, ROOT, released_source
from plant_sim.train import Train
from stirsense.config import parse_config
from stirsense.estimation.estimator import Estimator
from stirsense.runtime.demo import train_tables
from tests.support.plant import free_port

SMALL_BANK = ["ekf", "adaptive"]
MINUTE = 60
FULL_WINDOW = 7200 + 2400  # a unit then holds the most, since old samples go a third of the window at a time


def tally(port):
    """Of all units together."""
    text, totals = get(port, "/metrics"), Counter()
    for name, pattern in {
        "stepped": r"step_seconds_count\S*",
        "missed": r"(?:missed|shed)_samples_total\S*",
        "timed": r"\w*latency_seconds_count\S*",
        "prompt": r'\w*latency_seconds_bucket\S*le="1.0"\S*',
    }.items():
        totals[name] = sum(map(float, re.findall(rf"^stirsense_{pattern} (\S+)", text, re.M)))
    return totals


def served(source, units=400, log=os.devnull, seconds=70):
    """With the default bank, write-back, the hosted server and a store. The simulator is today's."""
    plant_port = free_port()
    with ExitStack() as stack:
        lines = stack.enter_context(Path(log).open("a"))
        process, port = stack.enter_context(service(plant_port, units, "1s", lines, PYTHONPATH=str(source)))
        # The plant starts last, or its first results would be from before the first sample, and cost nothing.
        while f'unit="train{units}"' not in wait_for(process, port, "/metrics"):
            time.sleep(1)
        simulator, _ = stack.enter_context(plant(units, "1s", plant_port))
        wait_for(process, port, "/readyz")
        time.sleep(5)
        before, watched = tally(port), [psutil.Process(each.pid) for each in (process, simulator)]
        for each in watched:
            each.cpu_percent()
        time.sleep(seconds)
        ours, theirs = (each.cpu_percent() / 100 for each in watched)
        after = tally(port)
        megabytes = watched[0].memory_info().rss / 1e6
    during = after - before
    return {
        f"{units} units served for {seconds} s: samples stepped": f"{during['stepped']:.0f}",
        "Samples missed or dropped": f"{during['missed']:.0f}",
        "The same, from the very start": f"{after['missed']:.0f}",
        "Estimates later than 1 s": f"{during['timed'] - during['prompt']:.0f}",
        "Cores of the service": f"{ours:.2f}",
        "Cores of the simulator": f"{theirs:.2f}",
        "Memory at the end, MB": f"{megabytes:.0f}",
    }


def estimators(count, observers):
    tables = train_tables("train", 3, "1s") | ({"observers": observers} if observers else {})
    config = parse_config(tomlkit.dumps({"units": {"train": tables}}), "benchmark")
    return [Estimator.from_config(config) for _ in range(count)]


def scans(count):
    train, measured = Train(3, 1.0), estimators(1, SMALL_BANK)[0].config.sources
    return [{key: value for key, value in train.scan().items() if key in measured} for _ in range(count)]


def resident():
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6


def feed(units):
    """One `step` of each unit in turn, as the service makes them. The minute that counts ends in results."""
    samples, fleet = scans(2 * MINUTE + 1), estimators(units, SMALL_BANK)
    for second, sample in enumerate(samples):
        if second == MINUTE + 1:
            started = time.process_time()
        for each in fleet:
            each.step(second, sample)
    cores = (time.process_time() - started) / MINUTE
    return {
        f"{units} units of `ekf` and `adaptive`, fed without sockets: cores": f"{cores:.2f}",
        "Memory after two minutes, MB": f"{resident():.0f}",
    }


def fill(units):
    """What a unit takes is the growth from one full unit to several."""
    samples, figures = scans(FULL_WINDOW - 1), {}
    kept = []  # or the next would move into the memory that these have left
    for name, observers in (("The default bank", None), ("`ekf` and `adaptive`", SMALL_BANK)):
        sizes = []
        for count in (1, units):
            fleet = estimators(count, observers)
            for second, sample in enumerate(samples):
                for each in fleet:
                    each.step(second, sample)
            kept += fleet
            sizes.append(resident())
        figures[f"{name}, MB a unit with its late window full"] = f"{(sizes[1] - sizes[0]) / units:.1f}"
    return figures


def in_a_process(job, source, units):
    paths = os.pathsep.join(map(str, (source, ROOT)))
    code = f"import json, benchmarks.speed.live_scale as own; print(json.dumps(own.{job.__name__}({units})))"
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": paths})
    return json.loads(output)


def fed(source, units=1000):
    return in_a_process(feed, source, units)


def memory(source, units=3):
    return in_a_process(fill, source, units)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--units", type=int, help="default: 400 served, 1000 fed, and 3 for the memory")
    parser.add_argument("--log", default=os.devnull, help="a file for the warnings of both services")
    parser.add_argument("--commit", default=RELEASED, help="to compare with; default: %(default)s")
    arguments = parser.parse_args()
    parts = {"served": partial(served, log=arguments.log), "fed": fed, "memory": memory}
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    size = {"units": arguments.units} if arguments.units else {}
    print(f"| | {arguments.commit} | Now |\n|---|---|---|")
    with released_source(arguments.commit) as released:
        for name in arguments.parts or parts:
            then, now = (parts[name](source, **size) for source in (released, ROOT / "service"))
            for title in now:
                print(f"| {title} | {then[title]} | {now[title]} |", flush=True)


if __name__ == "__main__":
    main()
