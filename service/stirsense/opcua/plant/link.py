"""Keeps the link to the plant up, and knows at each moment whether it can be trusted."""

import asyncio
import logging
import random
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from math import inf, isnan
from time import monotonic

from asyncua import ua

from stirsense.config import UnitConfig
from stirsense.config.plant import PlantConfig
from stirsense.opcua.node_ids import standard_node
from stirsense.opcua.plant.catching_up import CATCHING_UP, Backfill, CatchUp, StepThrough
from stirsense.opcua.plant.credentials import check_credentials
from stirsense.opcua.plant.failures import CLOSED, LINK_ERRORS, explain
from stirsense.opcua.plant.polling import SILENCE
from stirsense.opcua.plant.reading import Reader
from stirsense.opcua.plant.sampling import Sample, Sampler
from stirsense.opcua.plant.servers import (
    CHECK_INTERVAL,
    CURRENT_TIME,
    HEALTHY,
    SERVICE_LEVEL,
    STATE,
    ChangeTimer,
    at_endpoint,
    level_in,
    survey,
    why_out_of_service,
)
from stirsense.opcua.plant.session import Session, open_session
from stirsense.opcua.plant.values import content_of, number_in, seconds_of
from stirsense.opcua.plant.wiring import Wiring
from stirsense.opcua.plant.writeback import Writer
from stirsense.tasks import run_together, wait_until_set

log = logging.getLogger(__name__)

_STANDSTILL = 2.2  # of the server's clock, which some servers set only once a second
_REPAIR_INTERVAL = 1.0
_LONGEST_PAUSE = 3.0
_PAUSE_AFTER_REFUSED_LOGIN = 8.0  # a quicker retry may lock the account
_REFUSED_LOGIN = (ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadIdentityTokenRejected)
_START = standard_node("Server_ServerStatus_StartTime")


class _Failover(ConnectionError):
    def __init__(self, endpoint: str, level: int) -> None:
        super().__init__(f"changing to the redundant server at {endpoint}, whose ServiceLevel is {level}")
        self.endpoint = endpoint


class _NoServer(ConnectionError):
    def __init__(self, errors: Mapping[str, Exception]) -> None:
        causes = (f"at {endpoint}: {explain(error)}" for endpoint, error in errors.items())
        super().__init__(f"no link to the plant {'; '.join(causes)}")
        self.errors = errors.values()


class PlantLink:
    def __init__(self, plant: PlantConfig) -> None:
        self.problem: str | None = f"not yet connected to {plant.endpoint}"
        self.reconnects = 0
        self.certificates = check_credentials(plant)
        self._rewired = asyncio.Event()
        self.writer = Writer(plant, self._rewired.set)
        self._plant = plant
        self._wiring = Wiring()
        self._endpoint = plant.endpoint  # of the server in use, or last tried
        self._backfill = Backfill(plant.backfill or 0.0)
        self._catch_ups: dict[str, CatchUp] = {}
        self._out_of_service: str | None = None
        self._reported_level = 0  # the server's ServiceLevel
        self._level = 0  # the same, but 0 while the link has a problem
        self._session: Session | None = None
        self._last_server: str | None = None
        self._failed: str | None = None  # the server whose connection failed last
        self._was_up = False
        self._answered_at = 0.0
        self._server_clock, self._heartbeat = ChangeTimer(), ChangeTimer()

    def add_unit(
        self,
        name: str,
        unit: UnitConfig,
        deliver: Callable[[Sample], None],
        run_signals: Collection[str] = (),
        step_through: StepThrough | None = None,
    ) -> Sampler:
        """At any time. A unit of that name is replaced, and keeps its sampler and its grid.

        `run_signals` are the readings that say whether it is running. `step_through` takes the samples
        that fill an outage.
        """
        is_new = name not in self._wiring.samplers
        catch_up = self._catch_ups.setdefault(name, CatchUp(name, self._wiring, self._backfill))
        catch_up.stop()
        catch_up.deliver, catch_up.step_through = deliver, step_through
        sampler = self._wiring.add(name, unit, catch_up.take, run_signals)
        if is_new and self.problem is None:
            self._resume(sampler)
        self._rewired.set()
        return sampler

    def restore(self, name: str, last_sample: float, away: float, results: Mapping[str, float]) -> None:
        """Goes on from a checkpoint that was saved `away` seconds ago, with its analysers' last results."""
        sampler = self._wiring.samplers[name]
        sampler.clock.restore(last_sample, away, monotonic())
        self._catch_ups[name].time = last_sample
        for key, result in results.items():
            if (channel := sampler.channels.get(key)) and channel.analyser and not isnan(result):
                channel.analyser.result = result
                channel.counted = inf, result  # the plant may send it again

    def problem_of(self, name: str) -> str | None:
        """Why this unit gets no samples of the present."""
        catch_up = self._catch_ups.get(name)
        return self.problem or (CATCHING_UP if catch_up and catch_up.is_busy else None)

    def remove_unit(self, name: str) -> None:
        if catch_up := self._catch_ups.pop(name, None):
            catch_up.stop()
        self._wiring.remove(name)
        self._rewired.set()

    def renewal(self, plant: PlantConfig) -> Callable[[], None]:
        """Checks the table's files. What it returns puts it in force: its login from the next connection."""
        certificates = check_credentials(plant)

        def renew() -> None:
            self._plant, self._backfill.longest = plant, plant.backfill or 0.0
            self.writer.plant = self._server
            self.certificates = self.certificates | certificates

        return renew

    @property
    def _server(self) -> PlantConfig:
        return at_endpoint(self._plant, self._endpoint)

    @property
    def _samplers(self) -> Collection[Sampler]:
        return self._wiring.samplers.values()

    @property
    def clock_skew(self) -> float | None:
        """How far the timestamps are ahead of this machine's clock, for the unit that is furthest off."""
        moment, now = monotonic(), time.time()
        clocks = (each.clock for each in self._samplers if each.is_running)
        return max((each.now(moment) - each.shift - now for each in clocks), key=abs, default=None)

    async def read_numbers(self, nodes: Sequence[str]) -> dict[str, float]:
        """Reads tags directly, without the samplers. Those without a reading are left out."""
        found, session = {}, self._session
        if session is None:
            return {}
        for node in nodes:
            with suppress(LookupError):
                found[node] = session.resolve(node)
        try:
            answers = await session.read(list(found.values()))
        except LINK_ERRORS:
            return {}
        return {
            node: value
            for node, answer in zip(found, answers, strict=True)
            if (value := number_in(answer)) is not None
        }

    async def run(self) -> None:
        """Until cancelled. Each attempt has a new client, so nothing of an old session can mislead it."""
        try:
            await self._keep_connecting()
        finally:
            for catch_up in self._catch_ups.values():
                catch_up.stop()

    async def _keep_connecting(self) -> None:
        pause, chosen = 0.0, None
        while True:
            started = monotonic()
            try:
                self._endpoint, chosen = chosen or await self._choose(), None
                self.writer.plant = self._server
                async with open_session(self._server) as session:
                    await self._use(session)
            except _Failover as failover:
                pause, chosen = 0.0, failover.endpoint
            except Exception as error:
                if not isinstance(error, LINK_ERRORS):
                    log.exception("unexpected failure of the link to the plant")
                self._note_failure(error)
                self._failed = None if isinstance(error, _NoServer) else self._endpoint
                pause = min(2 * pause + 0.2, _LONGEST_PAUSE) if monotonic() - started < 10 else 0.0
                errors = error.errors if isinstance(error, _NoServer) else [error]
                pause = _PAUSE_AFTER_REFUSED_LOGIN if _has_refused_login(errors) else pause
            await asyncio.sleep(pause * random.uniform(0.7, 1.0))

    async def _choose(self) -> str:
        """By ServiceLevel, and of equals the first."""
        endpoints = self._plant.endpoints
        if len(endpoints) == 1:
            return endpoints[0]
        found = await survey(self._plant, endpoints)
        if not (levels := {each: level for each, level in found.items() if isinstance(level, int)}):
            raise _NoServer({each: error for each, error in found.items() if isinstance(error, Exception)})
        # One that fails only in use must not be chosen again and again.
        return max(levels, key=lambda each: (levels[each] > 0, each != self._failed, levels[each]))

    async def _watch_other_servers(self) -> None:
        """While the server in use is not healthy, it fails over to one with a higher ServiceLevel."""
        level, due = self._level, monotonic() + _LONGEST_PAUSE
        while True:
            await asyncio.sleep(0.1)
            others = [each for each in self._plant.endpoints if each != self._endpoint]
            has_fallen, level = self._level < level, self._level
            if not others or level >= HEALTHY or not (has_fallen or monotonic() >= due):
                continue
            found = await survey(self._plant, others)
            levels = {each: other for each, other in found.items() if isinstance(other, int)}
            best = max(levels, key=levels.__getitem__, default=None)
            if best and HEALTHY > self._level < levels[best]:
                raise _Failover(best, levels[best])
            pause = _LONGEST_PAUSE if level else _REPAIR_INTERVAL
            due = monotonic() + (_PAUSE_AFTER_REFUSED_LOGIN if _has_refused_login(found.values()) else pause)

    async def _has_restarted(self, session: Session) -> bool:
        """Whether the server may have started since the link was last up, to it or to another."""
        start, now = (seconds_of(content_of(each)) for each in await session.read([_START, CURRENT_TIME]))
        before, self._backfill.server_start = self._backfill.server_start, start
        last_server, self._last_server = self._last_server, self._endpoint
        if not (start and last_server):
            return True
        if last_server == self._endpoint:
            return start != before
        return not now or now - start < monotonic() - self._answered_at + SILENCE

    async def _use(self, session: Session) -> None:
        has_restarted = await self._has_restarted(session)
        reader = Reader(session, self._wiring, self._plant, has_restarted, self._backfill.server_start)
        self.certificates = session.certificates
        self._server_clock, self._heartbeat = ChangeTimer(), ChangeTimer()
        try:
            await self.writer.start(session)
            await reader.repair()
            await self._check(session, reader)
            self._session = session
            await run_together(
                reader.poller.run(),
                self.writer.run(session),
                self._watch_health(session, reader),
                self._keep_checking(session, reader),
                self._keep_repairing(session, reader),
                self._watch_other_servers(),
                self._backfill.historian.run(self._server, session),
            )
        except asyncio.CancelledError:
            await self.writer.sign_off(session)
            raise
        except Exception as error:
            self._note_failure(error)  # at once: closing a dead session takes a while
            raise
        finally:
            self._session, self._level = None, 0
            for sampler in self._samplers:
                sampler.suspend()

    async def _keep_checking(self, session: Session, reader: Reader) -> None:
        while True:
            await asyncio.sleep(random.uniform(*CHECK_INTERVAL))
            await self._check(session, reader)

    async def _check(self, session: Session, reader: Reader) -> None:
        nodes = [STATE, SERVICE_LEVEL, CURRENT_TIME]
        if self._plant.heartbeat:
            with suppress(LookupError):
                nodes.append(session.resolve(self._plant.heartbeat))
        asked_at = monotonic()
        state, level, *answers = await session.read(nodes, max_age=CHECK_INTERVAL[0])
        self._answered_at = monotonic()
        self._out_of_service, self._reported_level = why_out_of_service(state, level), level_in(level)
        for timer, answer in zip((self._server_clock, self._heartbeat), answers, strict=False):
            timer.note(answer, self._answered_at)
        clocks = self._clocks()
        for sampler in self._samplers:
            sampler.note_clocks(*clocks)
        reader.confirm(asked_at)

    async def _keep_repairing(self, session: Session, reader: Reader) -> None:
        took = 0.0
        while True:
            # Less often when very many tags are missing, which would keep both sides busy.
            await wait_until_set(self._rewired, min(max(_REPAIR_INTERVAL, 10 * took), 5 * _REPAIR_INTERVAL))
            self._rewired.clear()
            started = monotonic()
            await session.learn_namespaces()
            await reader.repair()
            await self.writer.repair(session)
            took = monotonic() - started

    async def _watch_health(self, session: Session, reader: Reader) -> None:
        started = moment = monotonic()
        while not session.is_closed and reader.failure is None:
            before, moment = moment, monotonic()
            problem = self._find_problem(reader, moment)
            if moment - before > SILENCE:  # the server's queues may have overflowed meanwhile
                problem = "the service itself was paused or starved of processor time"
            is_first_beat_due = self._heartbeat.changed_at == -inf and self._plant.heartbeat
            if not (is_first_beat_due and moment - started < self._plant.heartbeat_timeout):
                self._set_problem(problem)
                self._level = 0 if problem else self._reported_level
            await asyncio.sleep(0.1)
        raise ConnectionError(reader.failure or CLOSED)

    def _find_problem(self, reader: Reader, moment: float) -> str | None:
        if moment - max(self._answered_at, reader.heard_at) > SILENCE:
            return self._no_link("the server does not answer")
        if self._out_of_service:
            return self._out_of_service
        ticked_at = self._server_clock.changed_at
        if ticked_at > -inf and self._answered_at - max(ticked_at, reader.changed_at) > _STANDSTILL:
            return "the plant's server answers, but its clock and its tags stand still"
        beat_at = self._heartbeat.changed_at
        if self._plant.heartbeat and self._answered_at - beat_at > self._plant.heartbeat_timeout:
            return f"the plant's heartbeat {self._plant.heartbeat} stands still or cannot be read"
        return None

    def _note_failure(self, error: Exception) -> None:
        is_own = isinstance(error, _Failover | _NoServer)
        self._set_problem(str(error) if is_own else self._no_link(explain(error)))

    def _no_link(self, cause: str) -> str:
        return f"no link to the plant at {self._endpoint}: {cause}"

    def _set_problem(self, problem: str | None) -> None:
        if problem == self.problem:
            return
        self.problem = problem
        if problem is not None:
            log.warning("%s", problem)
            for sampler in self._samplers:
                sampler.suspend()
            return
        log.info("the link to the plant at %s is up", self._endpoint)
        self.reconnects += self._was_up
        self._was_up = True
        for sampler in self._samplers:
            self._resume(sampler)

    def _resume(self, sampler: Sampler) -> None:
        sampler.keeps_grid_for = self._backfill.longest
        sampler.resume(*self._clocks())

    def _clocks(self) -> tuple[float, float, float]:
        """A moment, with this machine's time and the server's."""
        moment, now = monotonic(), time.time()
        told = seconds_of(self._server_clock.value) if self._plant.clock == "plant" else None
        return moment, now, now if told is None else told + moment - self._answered_at


def _has_refused_login(outcomes: Iterable[object]) -> bool:
    return any(isinstance(each, _REFUSED_LOGIN) for each in outcomes)
