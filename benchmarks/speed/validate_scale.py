"""Validates on 50,000 and 500,000 rows, and compares time and peak memory.

python -m benchmarks.speed.validate_scale [--rows 50000] [--every 20]
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from stirsense.examples import example_text

MEMORY_RATIO_LIMIT = 1.25


def measure(rows: int, every: int) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command, for the example's tank at its steady state."""
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "plant.toml").write_text(example_text("exothermic"), encoding="utf-8")
        with (folder / "data.csv").open("w") as file:
            file.write("time,qc,T,lab\n")
            for row in range(rows):
                lab = "" if row % every else rng.gauss(0.0882, 0.002)
                file.write(f"{6 * row},100,{rng.gauss(441.22, 0.2):.3f},{lab}\n")
        command = [sys.executable, "-m", "stirsense", "validate", "plant.toml", "data.csv"]
        command += ["-o", "out.html", "--json", "out.json"]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            start = time.perf_counter()
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            sys.exit((folder / "log").read_text())
        if json.loads((folder / "out.json").read_text())["sensors"]["lab"]["count"] != len(
            range(0, rows, every)
        ):
            sys.exit("Not every result was scored.")
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000, help="of the smaller file")
    parser.add_argument("--every", type=int, default=20, help="rows to a lab result")
    arguments = parser.parse_args()
    measure(100, 1)  # compiles
    peaks = []
    for rows in (arguments.rows, 10 * arguments.rows):
        seconds, megabytes = measure(rows, arguments.every)
        peaks.append(megabytes)
        print(f"{rows:,} rows, {rows // arguments.every:,} results: {seconds:.1f} s, {megabytes:.0f} MB")
    sys.exit(0 if peaks[1] <= MEMORY_RATIO_LIMIT * peaks[0] else "Memory grew more than it should.")


if __name__ == "__main__":
    main()
