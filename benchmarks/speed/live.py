"""The running service against its peers.

python -m benchmarks.speed.live [latency] [units] [http] [start]
"""

import argparse
import asyncio
import gc
import json
import logging
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import tomlkit
import uvloop
from asyncua import Server, ua

from benchmarks.speed.live_peers import NAMESPACE, READ, WRITTEN
from plant_sim.train import Train
from stirsense.runtime.demo import train_tables
from tests.support.plant import free_port

PEERS = Path(__file__).with_name("live_peers.py")
LONGEST_START = 240
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def python(*arguments, log=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=log
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def get(port, path):
    with OPENER.open(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
        return response.read().decode()


def wait_for(process, port, path=None):
    """Until `path` answers 200, or without one until the port is open."""
    deadline = time.monotonic() + LONGEST_START
    while process.poll() is None:
        if time.monotonic() > deadline:
            raise RuntimeError(f"{process.args} is not ready after {LONGEST_START} s")
        with suppress(OSError):
            return get(port, path) if path else socket.create_connection(("127.0.0.1", port)).close()
        time.sleep(0.05)
    raise RuntimeError(f"{process.args} ended with {process.returncode}")


@contextmanager
def plant(units, period, port=None):
    port = port or free_port()
    with python("-m", "plant_sim", "--port", port, "--units", f"{units}x3", "--period", period) as process:
        wait_for(process, port)
        yield process, port


@contextmanager
def service(plant_port, units, period, log=None, **environment):
    """With everything on: the default bank, analysers, write-back, the hosted server and a store."""
    port = free_port()
    tables = {
        "plant": {"endpoint": f"opc.tcp://127.0.0.1:{plant_port}"},
        "http": {"port": port},
        "opcua_server": {"port": free_port()},
        "store": {"path": "store.db"},
        "units": {f"train{k}": train_tables(f"train{k}", 3, period) for k in range(1, units + 1)},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        path.write_text(tomlkit.dumps(tables))
        with python(
            "-m", "stirsense", "serve", path, "--log-level", "warning", log=log, **environment
        ) as process:
            yield process, port


def counts(port):
    """Samples stepped, and samples missed or shed."""
    text = get(port, "/metrics")
    names = ("step_seconds_count", "(?:missed|shed)_samples_total")
    return np.array([sum(map(float, re.findall(rf"^stirsense_{n}\S* (\S+)", text, re.M))) for n in names])


class TimingServer:
    """A stock server that scans one train at 100 Hz, and notes when scans show and writes land."""

    async def start(self):
        self.port, self.server, self.train = free_port(), Server(), Train(3, 0.01)
        await self.server.init()
        self.server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        index = await self.server.register_namespace(NAMESPACE)
        self.nodes, first = {}, self.train.scan()
        for name in READ + WRITTEN:
            self.nodes[name] = ua.NodeId(f"train1.{name}", index)
            node = await self.server.nodes.objects.add_variable(self.nodes[name], name, first.get(name, 0.0))
            await node.set_writable()
        self.shown, self.written = [], {}
        attributes = self.server.iserver.attribute_service
        write = attributes.write

        async def timed_write(params, *rest, **more):
            results = await write(params, *rest, **more)
            if params.NodesToWrite[0].NodeId == self.nodes[WRITTEN[0]]:
                self.written.setdefault(params.NodesToWrite[0].Value.Value.Value, time.perf_counter())
            return results

        attributes.write = timed_write
        await self.server.start()
        gc.freeze()

    async def scan_for_ever(self):
        stamp = round(time.time(), 2)
        while True:
            stamp = round(stamp + 0.01, 2)
            readings, moment = self.train.scan(), datetime.fromtimestamp(stamp, UTC)
            await asyncio.sleep(stamp - time.time())
            self.shown.append((stamp, readings["T1"], time.perf_counter()))
            for name in readings.keys() & self.nodes.keys():
                value = ua.DataValue(ua.Variant(readings[name]), SourceTimestamp=moment)
                await self.server.write_attribute_value(self.nodes[name], value)

    async def watch(self, seconds):
        """The scans of that time, after a warm-up."""
        await asyncio.sleep(3)
        first = len(self.shown)
        await asyncio.sleep(seconds)
        scans = self.shown[first:]
        await asyncio.sleep(1)
        return scans

    def round_trips(self, scans, answer_to):
        """An answer that a newer one overtook is timed to the arrival of that one, and counted."""
        landed = np.array([self.written.get(answer_to(value), np.inf) for _, value, _ in scans])
        trips = np.minimum.accumulate(landed[::-1])[::-1] - [shown for _, _, shown in scans]
        return trips[np.isfinite(trips)], int(np.isinf(landed).sum())


async def time_round_trips(seconds):
    timing = TimingServer()
    await timing.start()
    scanning = asyncio.create_task(timing.scan_for_ever())
    with python(PEERS, "echo", timing.port):
        await asyncio.sleep(3)
        scans = await timing.watch(seconds)
    echoed = timing.round_trips(scans, lambda value: value)
    with service(timing.port, 1, "10ms") as (process, port):
        await asyncio.to_thread(wait_for, process, port, "/readyz")
        scans = await timing.watch(seconds)
        path = f"/history?start={scans[0][0] - 0.001}&end={scans[-1][0] + 0.001}&limit=5000"
        history = json.loads(await asyncio.to_thread(get, port, path))
    scanning.cancel()
    # A scan is known by its T1, and its estimate by its CA1.
    estimates = {each["readings"]["T1"]: each["states"]["CA1"]["value"] for each in history}
    lost = sum(value not in estimates for _, value, _ in scans)
    return echoed, timing.round_trips(scans, estimates.get), lost, len(scans)


def latency(seconds):
    echoed, estimated, lost, total = uvloop.run(time_round_trips(min(seconds, 45)))
    print("Tag change to value written back, one train at 100 Hz")
    for name, (trips, overtaken) in (("bare echo client", echoed), ("stirsense", estimated)):
        middle, tail = 1e3 * np.percentile(trips, [50, 99])
        print(f"  {name:<17} median {middle:.2f} ms, p99 {tail:.2f} ms, {overtaken} overtaken before written")
    print(f"  ratio of medians  {median(estimated[0]) / median(echoed[0]):.2f}")
    print(f"  {lost} of {total} scans got no estimate")


def units(seconds):
    print("Three-reactor units at 1 Hz")
    for count in (1, 10, 100):
        with plant(count, "1s") as (_, plant_port), service(plant_port, count, "1s") as (process, port):
            wait_for(process, port, "/readyz")
            time.sleep(3)
            watched, before = psutil.Process(process.pid), counts(port)
            watched.cpu_percent()
            time.sleep(seconds)
            cores, megabytes = watched.cpu_percent() / 100, watched.memory_info().rss / 1e6
            stepped, lost = counts(port) - before
        print(
            f"  {count:>3} units: {cores:.3f} cores, {1e3 * cores / count:.2f} ms a unit and second, "
            f"{megabytes:.0f} MB, {stepped:.0f} samples, {lost:.0f} missed"
        )


def http(seconds):
    if not shutil.which("wrk"):
        print("/estimate under load: skipped, as wrk is not installed")
        return

    def rate(port):
        command = ["wrk", "-t1", "-c32", f"-d{min(seconds, 15):.0f}s", f"http://127.0.0.1:{port}/estimate"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        if "Non-2xx" in report:
            raise RuntimeError(report)
        return float(re.search(r"Requests/sec:\s+(\S+)", report)[1])

    with python(PEERS, "route", port := free_port()) as process:
        wait_for(process, port, "/estimate")
        empty = rate(port)
    with plant(3, "0.6s") as (_, plant_port), service(plant_port, 3, "0.6s") as (process, port):
        wait_for(process, port, "/readyz")
        before, ours = counts(port), rate(port)
        stepped, lost = counts(port) - before
    print(f"/estimate under wrk: {ours:.0f} requests/s, {ours / empty:.0%} of an empty route's {empty:.0f}")
    print(f"  meanwhile {stepped:.0f} samples, {lost:.0f} missed")


def start(_seconds):
    def until_ready(plant_port, **environment):
        started = time.perf_counter()
        with service(plant_port, 1, "0.6s", **environment) as (process, port):
            wait_for(process, port, "/readyz")
            return time.perf_counter() - started

    def until_listening():
        started = time.perf_counter()
        with python(PEERS, "server", port := free_port()) as process:
            wait_for(process, port)
            return time.perf_counter() - started

    def until_help():
        started = time.perf_counter()
        with python("-m", "stirsense", "--help") as process:
            process.wait()
            return time.perf_counter() - started

    with plant(1, "0.6s") as (_, plant_port), tempfile.TemporaryDirectory() as cache:
        cold, *warm = (until_ready(plant_port, STIRSENSE_CACHE_DIR=cache) for _ in range(4))
        bare, helped = (median(each() for _ in range(3)) for each in (until_listening, until_help))
    print(f"Start to first estimate: cold {cold:.1f} s, warm {median(warm):.2f} s")
    print(f"  a bare asyncua server listens after {bare:.2f} s, so warm is {median(warm) - bare:+.2f} s")
    print(f"  --help takes {helped:.2f} s")


def main():
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    parts = {each.__name__: each for each in (latency, units, http, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seconds", type=float, default=130, help="130 takes in an analyser's result")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in arguments.parts or parts:
        parts[name](arguments.seconds)


if __name__ == "__main__":
    main()
