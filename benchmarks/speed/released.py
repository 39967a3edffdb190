"""A step and a first start, beside a release: `python -m benchmarks.speed.released [step] [compile]`."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

RELEASED = "83793b3"
ROOT = Path(__file__).resolve().parents[2]

# All releases have these helpers. Each stretch of 100 samples has one result of the delayed analysers.
STEPPER = """
import sys, time
from tests.support.trains import recorded, train_estimator
run, estimator = recorded(100, 35), train_estimator()
if sys.argv[1] == "without":
    run = run._replace(readings={key: each for key, each in run.readings.items() if not key.startswith("C")})
estimator.run(*run.part(0, 500))
print(flush=True)
for start in range(500, 3500, 100):
    input()
    before = time.thread_time()
    estimator.run(*run.part(start, start + 100))
    print((time.thread_time() - before) * 1e4, flush=True)
"""
FIRST_START = "from tests.support.trains import train_estimator; train_estimator({}).step(0, {{}})"


@contextmanager
def released_source(commit=RELEASED):
    """A folder for PYTHONPATH, with that commit's `stirsense`, `plant_sim` and `tests`."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        Path(folder, "service/stirsense").rename(Path(folder, "stirsense"))
        yield Path(folder)


def _python(source, *arguments, **environment):
    paths = os.pathsep.join(map(str, (source / "service", source)))
    return subprocess.Popen(
        [sys.executable, "-c", *arguments],
        cwd=source,
        env=os.environ | {"PYTHONPATH": paths, **environment},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )


def step(released):
    """The two take turns, so that the machine's own ups and downs fall on both."""

    def turn(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    for analysers in ("with", "without"):
        with _python(released, STEPPER, analysers) as old, _python(ROOT, STEPPER, analysers) as new:
            for each in (old, new):
                each.stdout.readline()
            before, now = np.mean([[turn(old), turn(new)] for _ in range(30)], axis=0)
        title = f"The default bank on `train`, {analysers} its analysers, µs a sample"
        print(f"| {title} | {before:.0f} | {now:.0f} | {now / before:.2f} |", flush=True)


def first_start(released):
    def seconds(source, observers):
        with tempfile.TemporaryDirectory() as cache:
            start = time.perf_counter()
            with _python(source, FIRST_START.format(observers), STIRSENSE_CACHE_DIR=cache) as process:
                assert process.wait() == 0
            return time.perf_counter() - start

    before, now = seconds(released, None), seconds(ROOT, None)
    print(f"| A first start on `train`, s | {before:.1f} | {now:.1f} | {now / before:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["step", "compile"])
    parser.add_argument("--commit", default=RELEASED)
    chosen = parser.parse_args()
    print(f"| | {chosen.commit} | Now | Ratio |\n|---|---|---|---|")
    with released_source(chosen.commit) as folder:
        for part in chosen.parts:
            {"step": step, "compile": first_start}[part](folder)
