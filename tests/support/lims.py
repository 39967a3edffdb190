"""A real unit and store that a LIMS can feed, without a plant."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime
from math import inf
from time import monotonic, time

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.config.store import StoreConfig
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime.lims import Lims
from stirsense.runtime.slot import Slot
from stirsense.runtime.unit import LiveUnit
from stirsense.runtime.workers import Workers
from stirsense.store.store import Store
from stirsense.web.metrics import Metrics
from tests.store.tank import TANK

START = float(int(time()) - 7200)
QUERY = "select sampled as time, test as name, result as value from results where sampled > :since"
DATABASE = f'[lims.db]\nurl_env = "LIMS_URL"\nquery = "{QUERY}"\n'


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def written(seconds):
    return f"{at(seconds):%Y-%m-%d %H:%M:%S}"


def change_sqlite(path, statement, *rows):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("create table if not exists results (sampled, test, result, vessel)")
        db.executemany(statement, rows or [()])


class Site:
    """Its samples are 10 s apart, from START."""

    def __init__(self, config, store, pool):
        self.estimator = Estimator.from_config(config)
        self.store, self.kept = store, store.attach(self.estimator)
        live = LiveUnit(self.estimator, self.kept, Metrics().unit("tank"), Workers(*[pool] * 3), id, 1e6)
        self.units = {"tank": Slot(live)}
        self.unit = self.units["tank"]
        self.lims = Lims(config, lambda: self.units)

    async def run_until(self, seconds):
        while (moment := (self.estimator.time or START - 10) + 10) <= START + seconds:
            self.unit.take(Sample(moment, {"T": 300 + moment % 3 / 10}, monotonic()))
            await self.unit.settle()

    async def look(self):
        """The results that stand afterwards."""
        await asyncio.gather(*(each.look() for each in self.lims._feeds))
        return self.results()

    def results(self):
        return {
            (each.time - START, sensor): (value, "recorded") if each.record_only else value
            for each in self.kept.lab_results()
            for sensor, value in each.values.items()
        }

    def events(self, kind="lab"):
        return self.kept.events(-inf, inf, [kind], 1000)


@asynccontextmanager
async def site(folder, tables="", unit=TANK, name="store.db"):
    config = parse_config(unit + tables, folder=folder)
    with Store(StoreConfig(path=folder / name)) as store, ThreadPoolExecutor(2) as pool:
        yield Site(config, store, pool)
