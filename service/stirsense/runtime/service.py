"""Starts the parts of the service in order, reloads their configuration, and stops them in reverse."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

from stirsense.config import Config
from stirsense.config.plant import PlantConfig
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.estimate import Layout
from stirsense.events import RELOAD, ROLE, with_note
from stirsense.messages import Message
from stirsense.opcua.hosted.server import Hosted, serve_opcua
from stirsense.opcua.plant.link import PlantLink
from stirsense.ports import listen
from stirsense.runtime.changes import Changes, compare
from stirsense.runtime.fleet import Fleet
from stirsense.runtime.heap import give_back_memory
from stirsense.runtime.lims import Lims
from stirsense.runtime.reloads import ReloadRequests
from stirsense.runtime.slot import Slot
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from stirsense.tasks import run_together
from stirsense.web.backend import Status
from stirsense.web.metrics import Metrics
from stirsense.web.server import Http, serve_http

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator
    from stirsense.runtime.pair import Pair

log = logging.getLogger(__name__)

_REVIEW_INTERVAL = 0.1
_TRUTH_INTERVAL = 1.0
_EDITS_TOLD = 5  # in a reload's answer; each unit's events have its own


class _Reload(NamedTuple):
    """A file that has passed every check, with all that it takes to put it in force."""

    changes: Changes
    plant: PlantConfig
    estimators: dict[str, "Estimator"]
    layouts: list[Layout]
    renewals: list[Callable[[], None]]


class Service:
    _http: Http
    _store: Store

    def __init__(
        self, config: Config, load: Callable[[], Config] | None = None, reloads: ReloadRequests | None = None
    ) -> None:
        """`load` reads the configuration again, for each of the `reloads`."""
        self._config, self._load, self._reloads = config, load, reloads or ReloadRequests()
        self._config_problem: str | None = None
        self._plant = check_servable(config)
        try:
            self._link = PlantLink(self._plant)
            self._role = self._link.writer.role
            self._pair = self._join_pair() if config.standby else None
        except StirsenseError as error:
            raise ConfigError(f"{config.source}: {error}") from None
        self._lims = Lims(config, lambda: self.units)
        self._metrics = Metrics()
        self._hosted: Hosted | None = None
        self._fleet: Fleet | None = None
        self._compiler = ThreadPoolExecutor(1)  # a stop does not wait for it

    def _join_pair(self) -> "Pair":
        from stirsense.runtime.pair import Pair  # its HTTP client is slow to import

        self._role.listeners.append(self._note_role)
        return Pair(self._config, self._role, lambda: self.units)

    def _note_role(self, text: str) -> None:
        for unit in self.units.values():
            unit.note(ROLE, text)

    @property
    def units(self) -> Mapping[str, Slot]:
        return self._fleet.slots if self._fleet else {}

    def status(self) -> Status:
        return Status(
            link_problem=self._link.problem,
            reconnects=self._link.reconnects,
            clock_skew=self._link.clock_skew,
            store_problem=self._store.problem or self._store.loss,
            certificates=self._link.certificates | (self._hosted.certificates if self._hosted else {}),
            config_problem=self._config_problem,
            lims_problem=self._lims.problem,
            role="active" if self._role.is_active else "standby",
            has_partner=self._pair is not None,
            partner_problem=self._pair.problem if self._pair else None,
            writer_problem=self._link.writer.heartbeats.problem,
        )

    async def hear_partner(self, message: Message) -> Message:
        if self._pair is None:
            raise StirsenseError("this service has no [standby] table")
        return await self._pair.hear(message)

    async def reload(self, by: str | None, note: str | None) -> str:
        if self._load is None:
            raise ConfigError("this service was not started from a file, so there is nothing to reload")
        asked = self._reloads.add(by, note)
        await asked.is_over.wait()
        if asked.is_refused:
            raise ConfigError(asked.outcome)
        return asked.outcome

    async def run(self, start_plant: Callable[[], Awaitable[None]] | None = None) -> None:
        """Until cancelled."""
        config = self._config
        async with AsyncExitStack() as stack:
            store = self._store = stack.enter_context(Store(config.store))
            disk = stack.enter_context(ThreadPoolExecutor(1))  # its work ends before the store closes
            if config.opcua_server:  # now, and not after compiling
                listen("opcua_server", config.opcua_server.host, config.opcua_server.port).close()
            self._http = await stack.enter_async_context(serve_http(config.http, self, self._metrics))
            log.info("the trend page and the HTTP routes are at %s", self._http.url)
            estimators = await asyncio.get_running_loop().run_in_executor(self._compiler, self._build_all)
            if config.opcua_server:
                layouts = [each.layout for each in estimators.values()]
                self._hosted = await stack.enter_async_context(serve_opcua(config.opcua_server, layouts))
                log.info("the estimates are on OPC UA tags at %s", self._hosted.url)
            tell = self._pair.tell if self._pair else None
            fleet = Fleet(self._link, store, self._hosted, self._metrics, disk, self._plant.bad_after, tell)
            self._fleet = stack.enter_context(closing(fleet))
            await fleet.arrange(config.units, estimators)
            del estimators  # or those that a reload replaces would stay in memory
            # Or each full collection would pause the service to search the libraries. It is not done again
            # after a reload: what is frozen is never collected.
            gc.freeze()
            if start_plant:
                await start_plant()
            work = run_together(
                self._link.run(),
                self._lims.run(),
                self._keep_reviewing(),
                self._keep_fetching_truth(fleet),
                self._keep_reloading(fleet),
            )
            await (self._pair.run_beside(work) if self._pair else work)

    def _build_all(self) -> dict[str, "Estimator"]:
        import stirsense.estimation.estimator  # noqa: F401 (slow, so HTTP comes up first)

        gc.freeze()
        gc.enable()  # compiling makes much garbage
        return _build(self._config, self._config.units)

    async def _keep_reloading(self, fleet: Fleet) -> None:
        """In a task of the service's own, so that no caller who gives up can leave a reload half done."""
        while load := self._load:
            asked = await self._reloads.take()
            asked.outcome, details = await self._reload_once(load, fleet)
            asked.is_refused = details is None
            for by, note in asked.requests:
                await fleet.note(RELOAD, with_note(asked.outcome, note), by)
            asked.outcome = ". ".join([asked.outcome, *(details or ())])
            asked.is_over.set()
            give_back_memory()

    async def _reload_once(self, load: Callable[[], Config], fleet: Fleet) -> tuple[str, list[str] | None]:
        """What came of it, and what each edit kept. None for a refusal."""
        log.info("reloading %s", self._config.source)
        try:
            ready = await asyncio.get_running_loop().run_in_executor(self._compiler, self._prepare, load)
            await self._renew_hosted(ready)
        except Exception as error:
            is_foreseen = isinstance(error, StirsenseError)
            cause = "; ".join(str(error).splitlines()) if is_foreseen else f"unexpected failure: {error!r}"
            self._config_problem = f"the reload is refused, and the old configuration stays in force: {cause}"
            log.error("%s", self._config_problem, exc_info=not is_foreseen)
            return self._config_problem, None
        # A failure from here on stops the service, which is better than going on with half of each file.
        changes = ready.changes
        self._config, self._plant, self._config_problem = changes.config, ready.plant, changes.restart_notice
        for renew in ready.renewals:
            renew()
        self._store.set_limits(changes.config.store)
        self._store.dismiss_loss()
        fleet.set_bad_after(ready.plant.bad_after)
        if self._hosted:
            await self._hosted.set_units(ready.layouts)
        await fleet.arrange(changes.config.units, ready.estimators)
        log.log(logging.WARNING if changes.waiting else logging.INFO, "%s", changes.describe())
        kept = [f"{name}: {text}" for name in ready.estimators if (text := fleet.what_was_kept(name))]
        return changes.describe(), [each.removesuffix(".") for each in kept[:_EDITS_TOLD]]

    def _prepare(self, load: Callable[[], Config]) -> _Reload:
        """On a thread, while the old units go on. It changes nothing."""
        loaded = load()
        check_servable(loaded)
        changes = compare(self._config, loaded)
        config = changes.config
        plant = config.plant or self._plant
        renewals = [self._lims.renewal(config)]
        if "plant" not in changes.waiting:
            renewals.append(self._link.renewal(plant))
        if "http" not in changes.waiting:
            renewals.append(self._http.renewal(config.http))
        if self._pair:
            renewals.append(self._pair.renewal(config))
        estimators = _build(config, changes.edited + changes.added)
        layouts = [(estimators.get(name) or self.units[name]).layout for name in config.units]
        return _Reload(changes, plant, estimators, layouts, renewals)

    async def _renew_hosted(self, ready: _Reload) -> None:
        """The last step that can refuse the file, and the first that changes anything."""
        if self._hosted and (table := ready.changes.config.opcua_server):
            self._hosted.check_units(ready.layouts)
            if "opcua_server" not in ready.changes.waiting:
                await self._hosted.renew(table)

    async def _keep_reviewing(self) -> None:
        while True:
            await asyncio.sleep(_REVIEW_INTERVAL)
            self._role.review(monotonic())
            for name, unit in self.units.items():
                unit.review(self._link.problem_of(name))

    async def _keep_fetching_truth(self, fleet: Fleet) -> None:
        while True:
            if self._plant.truth:
                await self._fetch_truth(fleet, self._plant.truth)
            await asyncio.sleep(_TRUTH_INTERVAL)

    async def _fetch_truth(self, fleet: Fleet, pattern: str) -> None:
        """A simulator's true states go to the page by reads of their own, which no estimator sees."""
        units = [(name, unit, fleet.samplers[name]) for name, unit in fleet.slots.items()]
        nodes = {
            name: {
                state: pattern.replace("{unit}", name).replace("{state}", state)
                for state in unit.layout.names
            }
            for name, unit, _ in units
        }
        found = await self._link.read_numbers([node for each in nodes.values() for node in each.values()])
        for name, unit, sampler in units:
            values = {state: found[node] for state, node in nodes[name].items() if node in found}
            if values and sampler.is_running:
                if unit.latest and unit.latest.cause is Cause.NOT_RUNNING:
                    values = {}  # which breaks the line
                unit.truth.append((sampler.clock.newest, values))


def _build(config: Config, names: Iterable[str]) -> dict[str, "Estimator"]:
    from stirsense.estimation.estimator import Estimator
    from stirsense.model.uom.review import uom_warnings

    built = {name: Estimator.from_config(config, name) for name in names}
    for name in built:
        for warning in uom_warnings(config.units[name], (), f"units.{name}."):
            log.warning("%s", warning)
    return built


def check_servable(config: Config) -> PlantConfig:
    if config.plant is None:
        raise ConfigError(
            f'{config.source}: plant: is missing; add [plant] with endpoint = "opc.tcp://host:port"'
        )
    for name, unit in config.units.items():
        if unit.run and unit.run.id and not unit.run.id.node:
            raise ConfigError(
                f"{config.source}: units.{name}.run.id: to run live, the batch id needs a `node`"
            )
        for key, source in unit.sources.items():
            if source.node is None and key in unit.inputs:
                problem = "to run live, an input needs a `node` or a `value`"
                raise ConfigError(f"{config.source}: units.{name}.inputs.{key}: {problem}")
            if source.node is None and not unit.sensors[key].sampled:
                log.warning("%s: sensor %s has no `node`; if it is a lab's, set `sampled = true`", name, key)
    return config.plant
