"""Replays 100,000 and 1,000,000 rows in each layout, and compares time and peak memory.

python -m benchmarks.speed.replay_scale [--rows 100000] [--observers ekf]
python -m benchmarks.speed.replay_scale --beside 83793b3   # where the processor time goes, then and now
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from stirsense.examples import example_text

LAYOUTS = ("wide", "shuffled", "long", "three files")
TIME_RATIO_LIMIT, MEMORY_RATIO_LIMIT = 11.0, 1.25

# The first replay loads the compiled code, and the second is timed.
TIMED_IN_PARTS = """
import sys, time
from stirsense import Estimator, cli
from stirsense.historian import output, recording
def timed(function, part):
    def call(*arguments, **keywords):
        before = time.process_time()
        result = function(*arguments, **keywords)
        parts[part] += time.process_time() - before
        return result
    return call
recording._read = timed(recording._read, 0)
Estimator.run = timed(Estimator.run, 1)
output.EstimateWriter.write = timed(output.EstimateWriter.write, 2)
for _ in range(2):
    parts, start = [0.0] * 3, time.process_time()
    try:
        cli.main()
    except SystemExit as end:
        if end.code:
            raise
whole = time.process_time() - start
print(*(f"{each:.2f} s" for each in (*parts, whole - sum(parts), whole)), sep=" | ")
"""


def write_files(folder: Path, layout: str, rows: int) -> None:
    """The example's tank at its steady state for 100 L/min, with a noisy thermometer."""
    import numpy as np

    rng = np.random.default_rng(0)
    stamps = np.datetime_as_string(np.datetime64("2026-01-05T00:00:00") + 6 * np.arange(rows), timezone="UTC")
    samples = list(zip(stamps.tolist(), rng.normal(441.22, 0.2, rows).round(3).tolist(), strict=True))
    if layout == "long":
        header = "tag,time,value\n"
        lines = [f"qc,{stamp},100\n" for stamp, _ in samples[: rows // 2]]
        lines += [f"T,{stamp},{value}\n" for stamp, value in samples[: rows // 2]]
    else:
        header, lines = "time,qc,T\n", [f"{stamp},100,{value}\n" for stamp, value in samples]
    if layout == "shuffled":
        rng.shuffle(lines)
    count = 3 if layout == "three files" else 1
    for part in range(count):
        (folder / f"data{part}.csv").write_text(header + "".join(lines[part::count]))


def measure(layout: str, rows: int, options: list[str]) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own: a child's peak memory starts at its parent's.
        writer = multiprocessing.Process(target=write_files, args=(folder, layout, rows))
        writer.start()
        writer.join()
        (folder / "plant.toml").write_text(example_text("exothermic"), encoding="utf-8")
        data = sorted(each.name for each in folder.glob("data*.csv"))
        command = [
            sys.executable,
            "-m",
            "stirsense",
            "replay",
            "plant.toml",
            *data,
            "-o",
            "out.csv",
            *options,
        ]
        with (folder / "log").open("w") as log:
            start = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stderr=log).pid, 0)
            seconds = time.perf_counter() - start
        if status:
            sys.exit((folder / "log").read_text())
        with (folder / "out.csv").open() as output:
            if sum(1 for _ in output) - 1 != (rows // 2 if layout == "long" else rows):
                sys.exit(f"{layout}: the output does not have one row for each time")
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def compare_parts(commit: str, layout: str, rows: int, options: list[str]) -> None:
    from benchmarks.speed.released import ROOT, released_source

    with tempfile.TemporaryDirectory() as name, released_source(commit) as released:
        write_files(folder := Path(name), layout, rows)
        (folder / "plant.toml").write_text(example_text("exothermic"), encoding="utf-8")
        arguments = ["replay", "plant.toml", *sorted(folder.glob("data*.csv")), "-o", "out.csv", *options]
        print(f"| {rows:,} rows, {layout} | Reading | Estimator | Writing | Other | All |\n{'|---' * 6}|")
        for title, source in ((commit, released), ("now", ROOT / "service")):
            command = [sys.executable, "-c", TIMED_IN_PARTS, *arguments]
            environment = os.environ | {"PYTHONPATH": str(source)}
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stderr)
            print(f"| {title} | {done.stdout.strip()} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="of the smaller file")
    parser.add_argument("--observers", help="default: the whole bank")
    parser.add_argument("--layout", choices=LAYOUTS, action="append", help="default: all")
    parser.add_argument("--beside", metavar="COMMIT", help="instead, split the processor time of both")
    arguments = parser.parse_args()
    options = ["--observers", arguments.observers] if arguments.observers else []
    if arguments.beside:
        for layout in arguments.layout or LAYOUTS:
            compare_parts(arguments.beside, layout, arguments.rows, options)
        return
    measure("wide", 100, options)  # compiles
    start_up, _ = measure("wide", 100, options)
    print(f"Start-up takes {start_up:.1f} s, which is part of every time below.\n")
    print(f"| Layout | {arguments.rows:,} rows | {10 * arguments.rows:,} rows | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|")
    within_limits = True
    for layout in arguments.layout or LAYOUTS:
        small, large = (measure(layout, factor * arguments.rows, options) for factor in (1, 10))
        slower, larger = large[0] / small[0], large[1] / small[1]
        cells = " | ".join(f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in (small, large))
        print(f"| {layout} | {cells} | {slower:.1f} | {larger:.2f} |", flush=True)
        within_limits &= slower <= TIME_RATIO_LIMIT and larger <= MEMORY_RATIO_LIMIT
    sys.exit(0 if within_limits else "Time or memory grew more than it should.")


if __name__ == "__main__":
    main()
