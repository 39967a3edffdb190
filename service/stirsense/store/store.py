"""What outlasts the process: each unit's checkpoint, lab results and their scores, events and history."""

import logging
import threading
from collections.abc import Collection, Sequence
from contextlib import suppress
from math import inf
from time import monotonic, sleep
from time import time as wall_time
from typing import TYPE_CHECKING, Self

from stirsense.config.store import StoreConfig
from stirsense.store.database import Database
from stirsense.store.history import prune
from stirsense.store.unit import MAX_UNSAVED, UnitStore

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

logger = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
CHECKPOINT_SECONDS = 5.0
# With many units each waits its turn, which spares the disk.
CHECKPOINTS_PER_ROUND = 3
HISTORIES_PER_ROUND = 20
IN_MEMORY_MB = 50
_WAIT_IN_ROUND, _WAIT_IN_FLUSH = 0.1, 2.0  # for a unit that is busy
_WAIT_AT_CLOSE = 5.0  # for another program's lock


class Store:
    """Writes on a thread of its own, so that no disk ever delays a sample."""

    def __init__(self, config: StoreConfig | None) -> None:
        """In memory for None. It fails only if another service holds the file; see `problem` for the rest."""
        self._config = config
        self._database = Database(config.path if config else None)
        self._units: list[UnitStore] = []  # a detached one stays until all of it is saved
        self._detached: dict[str, UnitStore] = {}  # those of them that have no successor
        self._losses_seen = 0
        self._names: set[str] = set()  # of every unit that was ever attached
        self._writing = threading.RLock()  # or two threads would write the same rows
        self._closing = threading.Event()
        self._writer = threading.Thread(target=self._write_for_ever, name="store", daemon=True)
        self._writer.start()

    @property
    def problem(self) -> str | None:
        """Why nothing is being saved at the moment."""
        return self._database.problem

    @property
    def loss(self) -> str | None:
        """What was found to be lost, since the start or `dismiss_loss`."""
        if not (losses := self._database.losses[self._losses_seen :]):
            return None
        more = f" (the log has {len(losses) - 1} more)" if losses[1:] else ""
        advice = "Check the lab results and which sensors are in service. A reload clears this message"
        return f"{losses[0].text}{more}. {advice}"

    def dismiss_loss(self) -> None:
        self._losses_seen = len(self._database.losses)

    def set_limits(self, config: StoreConfig | None) -> None:
        """Takes its age and its size. The path stays."""
        self._config = config

    def attach(self, estimator: "Estimator") -> UnitStore:
        """Restores the estimator's checkpoint, if it has one, and keeps it from now on."""
        name = estimator.layout.unit
        with self._writing:
            is_first, former = name not in self._names, self._detached.pop(name, None)
            unit = UnitStore(self._database, estimator, is_first, former, self._writing)
            unit.catch_up()
            self._names.add(name)
            self._units.append(unit)
        return unit

    def detach(self, unit: UnitStore) -> None:
        """Once its samples have stopped. It then refuses any change, and is saved as soon as it can be."""
        unit.settle()
        with self._writing:
            unit.saver.close()
            self._write([unit], [unit], _WAIT_IN_FLUSH)
            self._detached[unit.name] = unit

    def flush(self) -> None:
        """Saves now whatever is waiting."""
        self._catch_up()
        busy = self._write(list(self._units), list(self._units), 0.0)
        self._write([], busy, _WAIT_IN_FLUSH)

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._writer.join()
        self._catch_up()
        for unit in self._units:
            unit.settle()
        deadline = monotonic() + _WAIT_AT_CLOSE
        self.flush()
        while not all(unit.is_saved for unit in self._units):
            if not self._database.is_locked or monotonic() > deadline:
                logger.error("the last samples are not saved: %s", self.problem or "a unit is busy")
                break
            sleep(0.1)
            self.flush()
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_for_ever(self) -> None:
        crashed = False
        while not self._closing.wait(ROUND_SECONDS):
            try:
                self._database.reconnect()
                self._catch_up()
                units = sorted(self._units, key=lambda unit: len(unit.unsaved), reverse=True)
                due = [unit for unit in units if unit.saver.is_due(CHECKPOINT_SECONDS)]
                due.sort(key=lambda unit: unit.saver.turn())
                histories = units[: max(HISTORIES_PER_ROUND, len(units) // 5)]
                self._write(histories, due, _WAIT_IN_ROUND, CHECKPOINTS_PER_ROUND)
            except Exception:
                logger.log(logging.DEBUG if crashed else logging.ERROR, "the store failed", exc_info=True)
                crashed = True

    def _catch_up(self) -> None:
        with self._writing:
            for unit in list(self._units):
                unit.catch_up()
                if unit.saver.closed_at is not None and unit.is_saved:
                    self._units.remove(unit)
                    if self._detached.get(unit.name) is unit:
                        del self._detached[unit.name]

    def _write(
        self, histories: Collection[UnitStore], due: Sequence[UnitStore], wait: float, most: float = inf
    ) -> list[UnitStore]:
        """Returns those `due` a checkpoint that were busy. A failure is in `problem`, and is tried again."""
        with suppress(OSError), self._writing:
            self._write_rows(set(histories))
        busy: list[UnitStore] = []
        for tried, unit in enumerate(due):
            if tried - len(busy) >= most:
                break
            try:
                busy += [] if unit.saver.checkpoint(wait) else [unit]
            except OSError:
                if self._database.is_locked:  # each of the others would wait too
                    break
        return busy

    def _write_rows(self, histories: Collection[UnitStore]) -> None:
        """The history of these units, and the events and scores of all."""
        now, config, units = wall_time(), self._config, list(self._units)
        max_mb = config.max_size_mb if config and self._database.on_disk else IN_MEMORY_MB
        try:
            with self._database.transaction() as db:
                prune(db, now - config.max_age if config else 0.0, max_mb * 10**6)
                written = [unit.write(db, now, unit in histories) for unit in units]
        except OSError:
            for unit in units:
                while len(unit.unsaved) > 10 * MAX_UNSAVED // len(units):
                    unit.unsaved.popleft()
            raise
        for committed in written:
            committed()
