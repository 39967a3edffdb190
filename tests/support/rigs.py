"""A plant link on a thread of its own, and configurations for it."""

import asyncio
import threading
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import tomlkit
from asyncua import ua

from stirsense.config import parse_config
from stirsense.estimation.estimate import Estimate, Layout, Quantity
from stirsense.opcua.plant.link import PlantLink
from stirsense.opcua.plant.outlet import Outlet
from stirsense.supervision.verdicts import CAUSE, SEQUENCE, Cause
from tests.support.plant import free_port
from tests.support.service import read_tags, wait_until

SIM = "urn:plant-sim"


def tag(name, **settings):
    return {"node": f"nsu={SIM};s={name}", **settings}


def tank(name, period="0.1s", **changes):
    """The first tank of a simulated unit."""
    return {
        "sample_period": period,
        "model": {"kind": "cstr_train", "reactors": 1},
        "inputs": {key: tag(f"{name}.{key}") for key in ("F0", "CA0", "CB0", "T0", "Tj0")},
        "sensors": {key: tag(f"{name}.{key}", sd=0.05) for key in ("T1", "Tj1")},
        "write": {
            "CA1": tag(f"{name}.CA1_estimate"),
            "quality": tag(f"{name}.estimate_quality"),
            "heartbeat": tag(f"{name}.estimate_heartbeat"),
        },
        **changes,
    }


def config_of(endpoint, units, **plant):
    return parse_config(tomlkit.dumps({"plant": {"endpoint": endpoint, **plant}, "units": units}))


def plant_values(plant, *names):
    return [each.Value.Value for each in read_tags(plant.endpoint, SIM, *names)]


class Stock:
    """asyncua's server as it comes."""

    def __init__(self, server):
        self.server = server
        self.endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
        server.set_endpoint(self.endpoint)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.index = server.register_namespace(SIM)
        self.attributes = server.aio_obj.iserver.attribute_service

    def add(self, name, value, kind=ua.VariantType.Float, writable=True):
        node = self.server.nodes.objects.add_variable(ua.NodeId(name, self.index), name, value, kind)
        node.set_writable(writable)
        return node

    def unit(self, name, write=None):
        """One that reads `NAME.in` and writes `NAME.out`."""
        unit = tank(
            name, inputs={"F0": tag(f"{name}.in")}, sensors={}, write=write or {"CA1": tag(f"{name}.out")}
        )
        return unit, self.add(f"{name}.in", 6.0), self.add(f"{name}.out", 0.0)


@contextmanager
def running_in_thread(coroutine):
    loop = asyncio.new_event_loop()
    task = loop.create_task(coroutine)

    def run():
        with asyncio.Runner(loop_factory=lambda: loop) as runner, suppress(asyncio.CancelledError):
            runner.get_loop().run_until_complete(task)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()


class Linked:
    """Keeps each unit's samples, and answers each with an estimate in which CA1 is `value`, ± 0.25."""

    def __init__(self, endpoint, units, **plant):
        self.config = config_of(endpoint, units, **plant)
        self.samples = defaultdict(list)
        self.past = []  # those of them that were not to be published
        self.failures = Counter()
        self.value, self.cause = 0.5, Cause.NONE
        self.link = PlantLink(self.config.plant)
        self.samplers = {}
        for name, unit in self.config.units.items():
            self.add(name, unit)

    def add(self, name, unit):
        layout = Layout(name, (Quantity("CA1", None, 0, 1, 0, 9),), (), (), ("ekf",))

        async def step_through(samples):
            self.samples[name] += samples
            self.past += samples

        self.samplers[name] = self.link.add_unit(name, unit, partial(self._take, layout), (), step_through)
        self.link.writer.add(Outlet(layout, unit.write, lambda n: self.failures.update({name: n})))

    def remove(self, name):
        self.link.remove_unit(name)
        self.link.writer.remove(name)

    def call(self, function, *arguments):
        """On the link's thread."""

        async def call():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(30)

    def _take(self, layout, sample):
        self.samples[layout.unit].append(sample)
        row = np.zeros(layout.width)
        row[SEQUENCE], row[CAUSE] = len(self.samples[layout.unit]), self.cause
        row[layout.spans["values"]], row[layout.spans["sds"]] = self.value, 0.25
        self.link.writer.offer(Estimate(layout, row))

    def next_samples(self, count=1, unit="train1", seconds=30):
        start = len(self.samples[unit])
        wait_until(lambda: len(self.samples[unit]) >= start + count, seconds, lambda: self.link.problem)
        return self.samples[unit][start : start + count]

    def results(self, unit="train1"):
        """Each with its time."""
        sampled = [key for key, each in self.config.units[unit].sensors.items() if each.sampled]
        samples = list(self.samples[unit])
        found = [
            (each.time, each.readings[key]) for each in samples for key in sampled if key in each.readings
        ]
        return sorted(found + [(time, value) for each in samples for time, _, value in each.backdated])

    def sample_that(self, condition, unit="train1"):
        return wait_until(lambda: condition(found := self.next_samples(1, unit)[0]) and found)

    def __enter__(self):
        self._running = running_in_thread(self.link.run())
        self._loop = self._running.__enter__()
        return self

    def __exit__(self, *_):
        self._running.__exit__(None, None, None)
