"""`init` and then `validate` on a year of rows a minute apart, with 40 tags.

python -m benchmarks.speed.init_scale [--days 365]
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SECONDS_LIMIT, MEGABYTES_LIMIT = 180, 500
TAGS, ROWS_TO_A_RESULT = 40, 480


def write_export(path: Path, rows: int) -> None:
    import numpy as np
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    tags = lfilter([0.05], [1, -0.999], rng.normal(size=(rows, TAGS)), axis=0)
    lab = 5 + lfilter([0.01], [1, -0.99], tags[:, 0]) - 0.5 * tags[:, 1] + rng.normal(0, 0.05, rows)
    times = np.datetime64("2025-01-01T00:00:00") + 60 * np.arange(rows)
    with path.open("w") as file:
        file.write(",".join(["time", *(f"TI-{100 + each}.PV" for each in range(TAGS)), "lab"]) + "\n")
        for row in range(rows):
            result = "" if row % ROWS_TO_A_RESULT else f"{lab[row]:.3f}"
            file.write(f"{times[row]}," + "%.4f," * TAGS % tuple(50 + tags[row]) + f"{result}\n")


def measure(days: float) -> list[tuple[float, float, float]]:
    """Of each command: the seconds, the peak megabytes and the seconds of processor time."""
    figures = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own, since a child starts with its parent's peak of memory.
        writer = multiprocessing.Process(target=write_export, args=(folder / "data.csv", int(1440 * days)))
        writer.start()
        writer.join()
        for line in ("init data.csv --lab lab -o u.toml", "validate u.toml data.csv -o u.html --json u.json"):
            with (folder / "log").open("w") as log:
                command, start = [sys.executable, "-m", "stirsense", *line.split()], time.perf_counter()
                process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit((folder / "log").read_text())
            megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            figures.append((time.perf_counter() - start, megabytes, usage.ru_utime + usage.ru_stime))
        score = json.loads((folder / "u.json").read_text())["sensors"]["lab"]
    if days > 30 and not score["rms"] < 0.5 * score["baselines"]["last_result"]:
        sys.exit("It has not learnt the tags.")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=365)
    days = parser.parse_args().days
    measure(4)  # compiles
    figures = measure(days)
    for command, (seconds, megabytes, processor) in zip(("init", "validate"), figures, strict=True):
        print(f"{command}: {seconds:.0f} s, {processor:.0f} s of processor time, {megabytes:.0f} MB")
    seconds, megabytes, _ = zip(*figures, strict=True)
    if sum(seconds) > SECONDS_LIMIT or max(megabytes) > MEGABYTES_LIMIT:
        sys.exit(f"The aim is under {SECONDS_LIMIT} s for both, and {MEGABYTES_LIMIT} MB.")


if __name__ == "__main__":
    main()
