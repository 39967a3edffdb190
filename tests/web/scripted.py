"""A backend that publishes what a test tells it to, behind the real HTTP server on a real socket."""

import asyncio
import math
import threading
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple
from uuid import uuid4

import httpx
import numpy as np

from stirsense.config import UnitConfig
from stirsense.config.http import HttpConfig
from stirsense.errors import ConfigError, OnlyRecordable, ReadingRefused
from stirsense.estimation import estimate as rows
from stirsense.estimation.estimate import Channel, Estimate, Expectation, Forecast, Layout, Quantity, Value
from stirsense.estimation.run_ids import to_words
from stirsense.events import Event, with_note
from stirsense.lab.influences import Influence
from stirsense.runtime.export import csv_pages
from stirsense.scoring import entries
from stirsense.scoring.agreement import agreement
from stirsense.store.changes import ChangeWatch
from stirsense.store.events import EventLog
from stirsense.store.file import in_memory
from stirsense.supervision.verdicts import Cause
from stirsense.web.backend import Status
from stirsense.web.metrics import Metrics
from stirsense.web.server import serve_http
from tests.support.plant import free_port

START = 1767607200.0  # 2026-01-05T10:00:00Z, far from the machine's clock on purpose


class Entry(NamedTuple):
    time: float
    values: dict
    confirmed: bool = False
    record_only: bool = False


class ScriptedUnit:
    def __init__(self, name="r1", uom="mol/L", lab="lab"):
        self.config = UnitConfig.model_validate(
            {
                "model": {"kind": "equations", "time_unit": "s", "states": {"Ca": {}, "T": {}}},
                "inputs": {"q": {"node": "ns=2;s=q"}},
                "sensors": {
                    "T": {"node": "ns=2;s=T", "sd": 0.1},
                    lab: {"measures": "Ca", "sd": 0.01, "sampled": True},
                },
            }
        )
        self.layout = Layout(
            name,
            (Quantity("Ca", uom, 0, 1, 0, math.inf), Quantity("T", "K", 0, 1, -math.inf, math.inf)),
            (Quantity("k0", "1/min", 0, 1, 0, math.inf),),
            (
                Channel("q", "L/min", True),
                Channel("T", "K", False, state="T"),
                Channel(lab, uom, False, True, "Ca"),
            ),
            ("ekf", "ukf", "adaptive"),
            "min",
        )
        self.latest = self.stepped_at = self.store_error = None
        self.readings = 6.0, 350.3, math.nan
        self.truth, self.past, self.lab = [], [], []
        self.weights, self.corrections = (0.9, 0.06, 0.04, 0, 0, 0, 0, 0), ((1e-4, -0.01), (0.002, 0.05))
        self._changed, self._events = asyncio.Event(), EventLog(name)
        self._changes = ChangeWatch(self.layout, 1.0, self._events.notes.append)
        self.revision, self.out_of_service = uuid4().hex, set()
        self.scored, self.resets = [], []  # of the sensor `lab`; each reset's keep_parameters
        self.influences, self.ignored_inputs = {lab: []}, []

    def step(self, ca=0.412, cause=Cause.NONE, health=(0, 0, 0), observer=1, at=None, **spanned):
        at = at or (self.latest.time + 1 if self.latest else START)
        row, spans = np.zeros(self.layout.width), self.layout.spans
        row[[rows.TIME, rows.SEQUENCE, rows.OBSERVER, rows.CAUSE]] = at, len(self.past), observer, cause
        row[spans["values"]][:3], row[spans["sds"]][:3] = (ca, 350.25, 7.2e10), (0.011, 0.04, 2e9)
        row[spans["readings"]], row[spans["health"]] = self.readings, health
        row[spans["scores"]], row[spans["failures"]] = (-3.5, 0, -12), (2, 0, 0)
        row[spans["explanations"]] = self.weights
        row[spans["corrections"]], row[spans["correction_sds"]] = self.corrections
        for name, last in spanned.items():
            row[spans[name]][-len(last) :] = last
        self.stepped_at = time.monotonic()
        if self.past and at - self.past[-1].time > 2.5:
            text = f"no estimate was made until {rows.iso_time(at)}"
            self._events.notes.append(Event(self.past[-1].time, "outage", text, until=at))
        self.publish(Estimate(self.layout, row))
        self.past.append(self.latest)
        self._events.follow(self.latest)

    def note(self, kind, text, by=None, note=None):
        time = self.latest.time if self.latest else START
        self._events.notes.append(Event(time, kind, with_note(text, note), by))

    def score(self, time, value, expected=0.41234, sd=0.015, source="tag"):
        """A result of `lab`. It is unscored if `expected` is None."""
        is_limit = isinstance(value, str)
        entry = entries.Entry("lab", time, float(value[1:]) if is_limit else value, float(is_limit), source)
        if expected is not None:
            entry = entry._replace(expected=expected, sd=sd, quality="good")
        self.scored = sorted([*(each for each in self.scored if each.time != time), entry])

    @property
    def agreement(self):
        return {self.layout.sampled[0]: agreement(list(entries.records(self.scored)))}

    def publish(self, estimate):
        self.latest = estimate
        self._changes.follow(estimate.time, estimate, lambda sensor: False)
        self._changed.set()
        self._changed = asyncio.Event()

    async def changed(self):
        await self._changed.wait()

    async def history(self, start, end, limit):
        found = [each for each in self.past if start <= each.time <= end]
        return found[:: -math.ceil(len(found) / limit) or -1][::-1]  # the store keeps the newest too

    async def history_span(self):
        return (self.past[0].time, self.past[-1].time) if self.past else None

    async def csv(self, start, end, reasons):
        def rows(start, end, limit):
            return [each for each in self.past if start <= each.time <= end][:limit]

        span = await self.history_span()
        kept = SimpleNamespace(rows=rows, span=lambda: span)
        for page in csv_pages(kept, self.layout, start, end, reasons):
            yield page

    async def figures(self, sensor, start, end):
        return entries.score(entries.records(await self.scored_results(sensor, start, end, 5000))).as_dict()

    async def scored_results(self, sensor, start, end, limit):
        return [each for each in self.scored if start <= each.time <= end][-limit:]

    async def events(self, start, end, kinds, limit):
        with closing(in_memory()) as db:
            return self._events.read(db, start, end, kinds, limit)

    async def forecast(self, horizon, points):
        times = self.latest.time + np.linspace(0, horizon, points + 1)[1:]
        held = zip(self.layout.names, self.latest.values, self.latest.sds, strict=True)
        paths = {name: (np.full(points, value), sd * np.linspace(1, 2, points)) for name, value, sd in held}
        return Forecast(times, *({name: path[k] for name, path in paths.items()} for k in (0, 1)))

    async def lab_results(self):
        return sorted(self.lab, key=lambda each: each.time)

    async def expect_lab(self, time, values, confirmed, record_only):
        if self.store_error:
            raise self.store_error
        if record_only:
            return Expectation(dict.fromkeys(values, Value(0.41234, 0.015)), ())
        if time < START - 7200:
            raise OnlyRecordable("that sample is too old")
        numbers = {name: value for name, value in values.items() if not isinstance(value, str)}
        surprising = tuple(name for name, value in numbers.items() if value > 2 and not confirmed)
        return Expectation(dict.fromkeys(values, Value(0.41234, 0.015)), surprising)

    async def add_lab(self, time, values, confirmed, record_only, by, note):
        if is_new := Entry(time, values, confirmed, record_only) not in self.lab:
            self.lab.append(Entry(time, values, confirmed, record_only))
            self.note("lab", f"{', '.join(values)} is entered", by, note)
            if "lab" in values:
                self.score(time, values["lab"], source="record_only" if record_only else "hand")
        return is_new

    async def withdraw_lab(self, time, sensors, by, note):
        if not any(each.time == time for each in self.lab):
            raise ReadingRefused("there is no result at that time")
        is_too_old = time < START - 7200 and any(e.time == time and not e.record_only for e in self.lab)
        self.lab = [each for each in self.lab if each.time != time]
        self.scored = [each for each in self.scored if each.time != time]
        self.note("lab", "a result is withdrawn", by, note)
        return "The estimate was not rewound" if is_too_old else None

    async def set_in_service(self, sensor, in_service, by, note):
        if self.store_error:
            raise self.store_error
        if is_new := (sensor in self.out_of_service) == in_service:
            self.out_of_service ^= {sensor}
            deed = "put back in" if in_service else "taken out of"
            self.note("in_service", f"sensor {sensor} is {deed} service", by, note)
        return is_new

    async def reset(self, keep_parameters, by, note):
        if self.store_error:
            raise self.store_error
        self.resets.append(keep_parameters)
        self.note("reset", "the unit is reset", by, note)


class ScriptedBatch(ScriptedUnit):
    """With runs, a dose and an output."""

    def __init__(self, name):
        super().__init__(name)
        output = Quantity("conversion", "%", 0, 0, 0, 100)
        self.layout = replace(self.layout, outputs=(output,), events=("dose",), has_runs=True)

    def step(self, ca=0.412, cause=Cause.NONE, run="1", dose=False, **more):
        spanned = {"values": [100 * (1 - ca)], "sds": [1.1], "events": [dose]}
        spanned["run"] = [run is not None, *to_words(run or "")]
        super().step(ca, cause if run else Cause.NOT_RUNNING, **spanned, **more)


class ScriptedLearner(ScriptedUnit):
    """Its lab follows T, and an input that no equation uses."""

    def __init__(self, name="r1", tag="coolant"):
        super().__init__(name)
        inputs = self.config.inputs | {tag: self.config.inputs["q"]}
        self.config = self.config.model_copy(update={"inputs": inputs})
        self.layout = replace(self.layout, channels=(*self.layout.channels, Channel(tag, "m3/h", True)))
        self._changes = ChangeWatch(self.layout, 1.0, self._events.notes.append)
        self.readings, self.ignored_inputs = (*self.readings, 12.5), [tag]
        self.weights = 0.1, 0.1, 0, 0, 0, 0, 0.2, 0.6
        self.influences = {"lab": [Influence(tag, -0.04, 1200.0), Influence("T", 0.012, 1e-290)]}

    def step(self, *args, health=(0, 0, 0, 0), **more):
        super().step(*args, health=health, **more)


class ScriptedService:
    """The backend, and the thread whose event loop serves it."""

    def __init__(self, units, **http):
        self.units = {unit.layout.unit: unit for unit in units}
        self.state = Status()
        self.file_problem = None  # what the next reload finds
        self.metrics = Metrics()
        self.port = free_port()
        self.config = HttpConfig(**{"port": self.port, **http})
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._serving = self.url = None
        self.client = httpx.Client(timeout=30, trust_env=False)

    def status(self):
        return self.state

    async def reload(self, by, note):
        self.state = self.state._replace(config_problem=self.file_problem)
        if self.file_problem:
            raise ConfigError(self.file_problem)
        for unit in self.units.values():
            unit.note("reload", "the configuration is reloaded", by, note)
        return "No unit has changed."

    def start(self):
        serving = serve_http(self.config, self, self.metrics)
        self.client.base_url = self.url = self._await(serving.__aenter__()).url
        self._serving = serving

    def stop(self):
        if serving := self._serving:
            self._serving = None
            self._await(serving.__aexit__(None, None, None))

    def close(self):
        self.client.close()
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def call(self, function, *args, **kwargs):
        """Runs it on the event loop, as the runtime would."""

        async def run():
            return function(*args, **kwargs)

        return self._await(run())

    def freeze(self):
        """Blocks the event loop until the returned function is called."""
        thaw = threading.Event()
        self._loop.call_soon_threadsafe(thaw.wait, 60)
        return thaw.set

    def _await(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)
