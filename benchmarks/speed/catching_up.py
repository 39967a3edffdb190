"""An hour of the train at 1 Hz is caught up from history, while other units go on.

    python -m benchmarks.speed.catching_up [--minutes 60] [--others 3]

The plant starts with that much history. One unit has a checkpoint from its beginning.
"""

import argparse
import re
import tempfile
import time
from datetime import datetime
from pathlib import Path

import tomlkit

from benchmarks.speed.live import get, python, wait_for
from stirsense import Estimator
from stirsense.config import load_config
from stirsense.runtime.demo import train_tables
from stirsense.store.store import Store
from tests.support.plant import free_port


def total(text, pattern):
    return sum(map(float, re.findall(rf"^stirsense_{pattern} (\S+)", text, re.M)))


def leave_a_checkpoint(path, moment):
    config = load_config(path)
    with Store(config.store) as store:
        estimator = Estimator.from_config(config, "train1")
        store.attach(estimator).record(estimator.step(moment, {"F0": 6.0, "T0": 300.0, "Tj0": 370.0}))


def measure(folder, minutes, others):
    plant_port, port, path, log = free_port(), free_port(), folder / "plant.toml", folder / "log"
    tables = {
        "plant": {"endpoint": f"opc.tcp://127.0.0.1:{plant_port}", "backfill": "4h"},
        "http": {"port": port},
        "store": {"path": "store.db"},
        "units": {f"train{k}": train_tables(f"train{k}", 3, "1s") for k in range(1, others + 2)},
    }
    path.write_text(tomlkit.dumps(tables))
    plant = "--port", plant_port, "--units", f"{others + 1}x3", "--period", "1s", "--age", f"{minutes + 1}min"
    with python("-m", "plant_sim", *plant) as simulator, log.open("w") as lines:
        wait_for(simulator, plant_port)
        leave_a_checkpoint(path, round(time.time()) - 60 * minutes)
        with python("-m", "stirsense", "serve", path, log=lines) as service:
            while "the outage of" not in log.read_text() and service.poll() is None:
                time.sleep(0.2)
            time.sleep(3)
            metrics = get(port, "/metrics")
    (up, _), (filled, told) = (
        re.search(rf"^(\S+) \w+ +(.*{words}.*)", log.read_text(), re.M).groups()
        for words in ("is up", "the outage of")
    )
    took = (datetime.fromisoformat(filled) - datetime.fromisoformat(up)).total_seconds()
    rest = r'\{[^}]*unit="train(?!1")\d+"[^}]*\}'
    latencies = (
        total(metrics, rf"\w*latency_seconds_sum{rest}"),
        total(metrics, rf"\w*latency_seconds_count{rest}"),
    )
    print(f"{told}\nFrom the link's return: {took:.1f} s, or {60 * minutes / took:.0f} times real time.")
    print(
        f"The other units took {total(metrics, f'step_seconds_count{rest}'):.0f} samples, "
        f"and missed {total(metrics, f'(?:missed|shed)_samples_total{rest}'):.0f}. "
        f"Their mean latency was {1000 * latencies[0] / max(latencies[1], 1):.0f} ms."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--others", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), arguments.minutes, arguments.others)
