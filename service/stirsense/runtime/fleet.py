"""The running units: joins each to the link, the store and the hosted server, and takes it off again."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING

from stirsense.estimation.estimate import Estimate
from stirsense.events import RELOAD
from stirsense.opcua.hosted.server import Hosted
from stirsense.opcua.plant.link import PlantLink
from stirsense.opcua.plant.outlet import Outlet
from stirsense.opcua.plant.sampling import Sampler
from stirsense.runtime.slot import Slot
from stirsense.runtime.unit import LiveUnit
from stirsense.runtime.workers import Workers
from stirsense.store.store import Store
from stirsense.store.unit import UnitStore
from stirsense.web.metrics import Metrics

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

_REMOVED = "the unit has been removed from the configuration"


class Fleet:
    def __init__(
        self,
        link: PlantLink,
        store: Store,
        hosted: Hosted | None,
        metrics: Metrics,
        disk: Executor,
        bad_after: float,
        tell: Callable[[str, float | None], Awaitable[None]] | None,
    ) -> None:
        """Checkpoints are read and written on `disk`. `tell` passes a unit's change on to the partner."""
        self.slots: dict[str, Slot] = {}
        """In the configuration's order. It is replaced and never changed, so a reader may wait in a loop."""
        self.samplers: dict[str, Sampler] = {}
        self._link, self._store, self._hosted, self._metrics = link, store, hosted, metrics
        self._on_disk = partial(asyncio.get_running_loop().run_in_executor, disk)
        self._bad_after, self._tell = bad_after, tell
        self._kept: dict[str, UnitStore] = {}
        self._outlets: dict[str, Outlet] = {}
        # Threads are made on demand, and a slow unit keeps only one of them busy.
        self._workers = Workers(ThreadPoolExecutor(32), ThreadPoolExecutor(2), ThreadPoolExecutor(2))

    async def arrange(self, names: Collection[str], built: Mapping[str, "Estimator"]) -> None:
        """Runs just the units `names`. Those that are not newly `built` are not touched."""
        # First every tag that changes hands is given up, so that none ever has two writers.
        for name, slot in self.slots.items():
            if name not in names or (name in built and not _writes_alike(slot.live, built[name])):
                self._link.writer.remove(name)
                del self._outlets[name]
        for name in [each for each in self.slots if each not in names]:
            await self._remove(name)
        for name in (each for each in built if each in self.slots):
            await self._replace(self.slots[name], built[name])
        for name in (each for each in built if each not in self.slots):
            self._kept[name] = await self._on_disk(self._store.attach, built[name])
        self.slots = {name: self.slots.get(name) or self._add(built[name]) for name in names}

    def what_was_kept(self, name: str) -> str | None:
        return self._kept[name].kept

    def set_bad_after(self, seconds: float) -> None:
        self._bad_after = seconds
        for slot in self.slots.values():
            slot.live.bad_after = seconds

    async def note(self, kind: str, text: str, by: str | None) -> None:
        """An event of every unit. Returns once it is stored, if it can be."""
        for slot in self.slots.values():
            slot.live.note(kind, text, by)
        await self._on_disk(self._store.flush)

    def close(self) -> None:
        for slot in self.slots.values():
            slot.close()

    def _add(self, estimator: "Estimator") -> Slot:
        slot = Slot(self._make_live_unit(estimator))
        sampler = self._connect_sampler(slot, estimator)
        if estimator.time is not None:
            away = time.time() - self._kept[sampler.unit].restored_from
            self._link.restore(sampler.unit, estimator.time, away, estimator._samples.last_results())
        return slot

    async def _replace(self, slot: Slot, estimator: "Estimator") -> None:
        name = estimator.layout.unit

        def hand_over() -> UnitStore:
            self._store.detach(self._kept[name])
            return self._store.attach(estimator)

        async def make() -> LiveUnit:
            self._kept[name] = await self._on_disk(hand_over)
            return self._make_live_unit(estimator)

        async with slot.held():
            self._connect_sampler(slot, estimator)  # the sampler goes on, so no result is lost or seen twice
            await slot.replace(make)
            self._connect_sampler(slot, estimator)  # with the new unit's run signals

    async def _remove(self, name: str) -> None:
        """A request that still holds on to it can read. The store refuses its changes."""
        slot = self.slots[name]
        self.slots = {other: each for other, each in self.slots.items() if other != name}
        async with slot.held():
            self._link.remove_unit(name)
            slot.live.note(RELOAD, _REMOVED)
            await slot.vacate(_REMOVED)
            await self._on_disk(self._store.detach, self._kept.pop(name))
        self._metrics.remove(name)
        del self.samplers[name]

    def _connect_sampler(self, slot: Slot, estimator: "Estimator") -> Sampler:
        name = estimator.layout.unit
        self.samplers[name] = self._link.add_unit(
            name, estimator.config, slot.take, slot.run_signals, slot.step_through
        )
        return self.samplers[name]

    def _make_live_unit(self, estimator: "Estimator") -> LiveUnit:
        name = estimator.layout.unit
        metrics = self._metrics.unit(name)
        if name not in self._outlets:
            self._outlets[name] = Outlet(estimator.layout, estimator.config.write, metrics.write_failures.inc)
            self._link.writer.add(self._outlets[name])
        self._outlets[name].beats.period = estimator.config.sample_period
        publish = partial(self._publish, self._outlets[name])
        live = LiveUnit(estimator, self._kept[name], metrics, self._workers, publish, self._bad_after)
        live.tell = self._tell
        return live

    def _publish(self, outlet: Outlet, estimate: Estimate) -> None:
        if self._outlets.get(estimate.unit) is outlet:  # new tags get nothing from the unit as it was
            self._link.writer.offer(estimate)
        if estimate.run is not None:
            self.samplers[estimate.unit].note_run()
        if self._hosted:
            self._hosted.publish(estimate)


def _writes_alike(old: LiveUnit, new: "Estimator") -> bool:
    """Then the outlet stays, and the plant's quality tag does not drop for the edit."""
    return (old.layout.names, old.config.write) == (new.layout.names, new.config.write)
