"""Brings the results of each [lims] source to their units. Whatever blocks is on a source's own threads."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from time import monotonic
from time import time as wall_time
from typing import TYPE_CHECKING

from stirsense.config import Config
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.estimate import iso_time
from stirsense.runtime.slot import Slot
from stirsense.store.ledger import BY_LIMS
from stirsense.tasks import run_together
from stirsense.wording import counted, duration, printable

if TYPE_CHECKING:
    from stirsense.lims.results import Fetched, Key, Source

log = logging.getLogger(__name__)

SLOW_SECONDS = 10.0  # a look that takes longer is reported,
GIVE_UP_SECONDS = 600.0  # and then begun anew
BAD_ROW_SHOWN = 3600.0  # nobody may be able to mend it, and it must not hide the next trouble
_LEAD = 60.0  # by which the lab's clock may be ahead of the plant's
_MOST_LOGGED = 20  # bad rows or remarks, of one look

Units = Callable[[], Mapping[str, Slot]]


def open_sources(config: Config) -> dict[str, "Source"]:
    """It reads the URLs, and touches no folder or database. ConfigError if one cannot be used."""
    return {name: _open(config, name) for name in config.lims}


def try_sources(config: Config) -> None:
    """For `check --connect`: says what each source holds. It enters nothing."""
    failures = []
    for name, source in open_sources(config).items():
        try:
            fetched = source.fetch(wall_time())
        except StirsenseError as error:
            failures.append(f"lims.{name}: {printable(str(error))}")
            continue
        print(f"lims.{name} has {counted(len(fetched.results), 'result')}.")
        if newest := max(fetched.results, key=lambda key: key.time, default=None):
            print(f"  {printable(_named(newest, fetched, 'the newest'))}")
        for line in list(dict.fromkeys([*fetched.bad_rows, *fetched.remarks]))[:_MOST_LOGGED]:
            print(f"  warning: {printable(line)}")
    if failures:
        raise StirsenseError("\n".join(failures))


def _open(config: Config, name: str) -> "Source":
    from stirsense.historian.times.clock_changes import find_zone
    from stirsense.lims.results import Sensors

    table, prefix = config.lims[name], f"{config.source}: lims.{name}"
    sensors = Sensors(config.units, table.unit)
    if not sensors.columns:
        raise ConfigError(
            f"{prefix}: no sensor could take a result; that needs `sampled = true` and no `node`"
        )
    try:
        zone = find_zone(table.timezone) if table.timezone else None
        if table.folder:
            from stirsense.lims.folder import Folder

            return Folder(table.folder, table, sensors)
        from stirsense.lims.database import Database

        return Database(table, sensors, zone)
    except StirsenseError as error:
        raise ConfigError(f"{prefix}.{str(error).removeprefix('--')}") from None


class Lims:
    def __init__(self, config: Config, units: Units) -> None:
        self._units = units
        self._renewed = asyncio.Event()
        self.renewal(config)()

    @property
    def problem(self) -> str | None:
        return "; ".join(f"lims.{each.name}: {each.problem}" for each in self._feeds if each.problem) or None

    def renewal(self, config: Config) -> Callable[[], None]:
        """Reads the URLs, or raises. What it returns puts the tables in force."""
        sources = open_sources(config)

        def renew() -> None:
            self._feeds = [Feed(k, each, config.lims[k].every, self._units) for k, each in sources.items()]
            self._renewed.set()

        return renew

    async def run(self) -> None:
        while True:
            self._renewed.clear()
            async with asyncio.TaskGroup() as group:
                feeding = group.create_task(run_together(*(each.run() for each in self._feeds)))
                await self._renewed.wait()
                feeding.cancel()


class Feed:
    """One source. The store knows which results have counted, so this may forget all at any time."""

    def __init__(self, name: str, source: "Source", every: float, units: Units) -> None:
        self.name, self._source, self._every, self._units = name, source, every, units
        self._threads = ThreadPoolExecutor(3)  # one that hangs cannot be ended
        self._failure: str | None = None
        self._settled: dict[Key, tuple[float | str, str | None]] = {}  # the value, and why it was refused
        self._bad_rows: dict[str, float] = {}  # since when
        self._remarks: set[str] = set()

    @property
    def problem(self) -> str | None:
        recent = [text for text, since in self._bad_rows.items() if monotonic() - since < BAD_ROW_SHOWN]
        more = f"; and {len(recent) - 3:,} more" if len(recent) > 3 else ""
        return self._failure or "; ".join(recent[-3:]) + more or None

    async def run(self) -> None:
        while True:
            await self.look()
            await asyncio.sleep(self._every)

    async def look(self) -> None:
        try:
            fetched = await self._fetch()
            self._log_problems(fetched, await self._deliver(fetched))
        except (StirsenseError, OSError) as error:
            self._fail(str(error))
        except Exception as error:  # the estimates must go on
            if self._failure != (failure := f"unexpected failure: {type(error).__name__}"):
                log.exception("lims.%s: unexpected failure", self.name)
            self._failure = failure
        else:
            self._fail(None)

    async def _fetch(self) -> "Fetched":
        times = [each.latest.time for each in self._units().values() if each.latest]
        job = asyncio.wrap_future(self._threads.submit(self._source.fetch, min([wall_time(), *times])))
        try:
            for seconds in (SLOW_SECONDS, GIVE_UP_SECONDS):
                await asyncio.wait([job], timeout=seconds)
                if job.done():
                    return job.result()
                self._fail(f"it is slow, and has not answered within {duration(SLOW_SECONDS)}")
            raise StirsenseError(f"it has not answered within {duration(GIVE_UP_SECONDS)}")
        finally:
            job.cancel()

    async def _deliver(self, fetched: "Fetched") -> list[str]:
        """Returns the refusals."""
        results, units, early = fetched.results, self._units(), []
        self._settled = {k: v for k, v in self._settled.items() if k in results and results[k].value == v[0]}
        # Until a unit has a sample, nobody can say whether a result is too old.
        clocks = {name: each.latest.time for name, each in units.items() if each.latest}
        due = [key for key in results if key not in self._settled and key.unit in clocks]
        edges = {name: time - units[name].config.late_window for name, time in clocks.items()}
        due.sort(key=lambda key: (key.time < edges[key.unit], key))  # old ones hold up no fresh one
        samples = groupby(due, lambda key: (key.unit, key.time, results[key].as_of, results[key].place))
        until = monotonic() + max(self._every, SLOW_SECONDS)
        for (name, time, as_of, place), keys in samples:
            if time < edges[name] and monotonic() > until:  # nor one that comes meanwhile
                break
            values = {key: results[key].value for key in keys}
            if time > clocks[name]:
                if time > max(clocks[name], wall_time()) + _LEAD:
                    early += [
                        _named(key, fetched, "its time is in the future; see `timezone`") for key in values
                    ]
                continue
            by_sensor = {
                key.sensor: value
                for key, value in values.items()
                if not (results[key].may_be_held and await units[name].lab_before(time, key.sensor) == value)
            }
            refusals = await units[name].report_lab(
                time, by_sensor, as_of, BY_LIMS + self.name, place or None
            )
            self._settled |= {key: (value, refusals.get(key.sensor)) for key, value in values.items()}
        return early + [_named(key, fetched, why) for key, (_, why) in self._settled.items() if why]

    def _log_problems(self, fetched: "Fetched", refusals: list[str]) -> None:
        bad, remarks = dict.fromkeys([*fetched.bad_rows, *refusals]), dict.fromkeys(fetched.remarks)
        for lines, logged in ((bad, self._bad_rows), (remarks, self._remarks)):
            news = [each for each in lines if each not in logged]
            for line in news[:_MOST_LOGGED]:
                log.warning("lims.%s: %s", self.name, line)
            if len(news) > _MOST_LOGGED:
                log.warning("lims.%s: and %d more of the kind", self.name, len(news) - _MOST_LOGGED)
        self._bad_rows = {each: self._bad_rows.get(each, monotonic()) for each in bad}
        self._remarks = set(remarks)

    def _fail(self, failure: str | None) -> None:
        if failure and failure != self._failure:
            log.warning("lims.%s: %s", self.name, failure)
        elif self._failure and not failure:
            log.info("lims.%s: it is being read again", self.name)
        self._failure = failure


def _named(key: "Key", fetched: "Fetched", why: str) -> str:
    value, _, place, _ = fetched.results[key]
    text = f"{key.unit}'s {key.sensor} = {value} for {iso_time(key.time)}: {why}"
    return f"{place}: {text}" if place else text
