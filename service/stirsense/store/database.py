"""The store's one connection, and what happens while its file cannot be used."""

import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from stirsense.store import file
from stirsense.store.file import BUSY_SECONDS, SQLITE_ERRORS, Damaged, StoreInUse, Unusable
from stirsense.store.rescue import copy_to_memory, start_afresh

logger = logging.getLogger(__name__)
T = TypeVar("T")

# After a wait for another program's lock has failed, the next ones are short for a while.
_SHORT_WAIT, _SHORT_WAITS_FOR = 0.05, 10.0


class Loss(NamedTuple):
    text: str
    unit: str | None
    """None if it concerns them all."""


class Database:
    """A connection that always works. While the file cannot be used, one in memory stands in for it."""

    def __init__(self, path: Path | None) -> None:
        self.path = path and path.resolve()
        self.problem: str | None = None
        self.losses: list[Loss] = []
        self.on_disk = False
        self.is_unread = path is not None  # the file may hold more than the copy in memory
        self.generation = 0  # advances when the connection is replaced, and with it all contents
        self._mutex = threading.RLock()
        self._file_lock: sqlite3.Connection | None = None
        self._short_waits_until = 0.0
        self._has_existed = bool(path and any(map(os.path.exists, (path, file.lock_path(path)))))
        self._connection = file.in_memory()
        self.reconnect()

    @property
    def is_durable(self) -> bool:
        """A store in memory may acknowledge a write only if no file was asked for."""
        return self.on_disk or self.path is None

    @property
    def is_locked(self) -> bool:
        """Whether another program has just kept a transaction waiting in vain."""
        return monotonic() < self._short_waits_until

    def reconnect(self) -> None:
        """Moves to the file if it has become usable, or else to a copy of it. For one thread only."""
        if self.path is None or self.on_disk:
            return
        try:
            connection = self._open_file(self.path)
        except (OSError, sqlite3.Error, Unusable, Damaged, StoreInUse) as error:
            if isinstance(error, StoreInUse) and self.problem is None:
                raise
            self._report(error)
            if self.is_unread:
                self._fall_back_to_memory(self.path)
        else:
            with self._mutex:
                self._replace(connection, on_disk=True)
                self._report(None)

    def announce(self, text: str, unit: str | None = None) -> None:
        """Something that was stored has been lost."""
        logger.error("%s", text)
        self.losses.append(Loss(text, unit))

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and flushed to the disk before it returns. Any failure is an OSError."""
        with self._mutex:
            with self._guarded():
                before = self._connection.total_changes
                wait = _SHORT_WAIT if self.is_locked else BUSY_SECONDS
                self._connection.execute(f"PRAGMA busy_timeout = {wait * 1000:.0f}")
                self._connection.execute("BEGIN")
                with self._connection:
                    yield self._connection
            if self.on_disk and self._connection.total_changes > before:
                self._report(None)

    def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Asks again if the first try found damage, and so brought a new file."""
        generation = self.generation
        try:
            with self.transaction() as db:
                return query(db)
        except OSError:
            if generation == self.generation:
                raise
        with self.transaction() as db:
            return query(db)

    def select(self, query: str, *arguments: object) -> list[Any]:
        return self.read(lambda db: db.execute(query, arguments).fetchall())

    def require_durability(self) -> None:
        if not self.is_durable:
            raise OSError(self.problem)

    def close(self) -> None:
        with self._mutex:
            self._connection.close()
            if self._file_lock:
                self._file_lock.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except SQLITE_ERRORS as error:
            self._report(error)
            problem = self.problem
            if file.is_busy(error) and not self.is_locked:
                self._short_waits_until = monotonic() + _SHORT_WAITS_FOR
            elif self.on_disk and self.path and file.is_damage(error):
                self._connection.close()
                try:
                    self._replace(self._rescue(self.path, error), on_disk=True)
                except (OSError, sqlite3.Error, Unusable, Damaged):
                    self._replace(file.in_memory(), on_disk=False)
            elif self._file_lock and self.path and file.was_moved(error):
                # What was deleted can still be read. A file that has replaced it is left alone.
                with suppress(OSError, sqlite3.Error):
                    self.path.touch(exist_ok=False)
                    with closing(file.connect(self.path)) as copy:
                        self._connection.backup(copy)
                self._file_lock.close()  # its file may have gone too
                self._file_lock = None
                self._replace(file.in_memory(), on_disk=False)
            raise OSError(problem) from error

    def _replace(self, connection: sqlite3.Connection, on_disk: bool) -> None:
        self._connection.close()
        self._connection, self.on_disk, self.is_unread = connection, on_disk, not on_disk
        self.generation += 1

    def _fall_back_to_memory(self, path: Path) -> None:
        try:
            copy = copy_to_memory(path) if path.is_file() else None
        except Unusable:  # it holds nothing for this release
            copy = None
        except (OSError, sqlite3.Error):
            return
        with self._mutex:
            if copy:
                self._replace(copy, on_disk=False)
            self.is_unread = False

    def _open_file(self, path: Path) -> sqlite3.Connection:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise Unusable("it is a folder, and `store.path` must name a file")
        self._file_lock = self._file_lock or file.lock(path)
        is_empty = not path.exists() or not path.stat().st_size
        try:
            connection = file.open_file(path)
        except (*SQLITE_ERRORS, Damaged) as error:
            if not file.is_damage(error):
                raise
            connection = self._rescue(path, error)
        if is_empty and self._has_existed:
            self.announce(f"the store {path} was found empty or missing, so all that it held is lost")
        self._has_existed = True
        return connection

    def _rescue(self, path: Path, damage: Exception) -> sqlite3.Connection:
        self.announce(start_afresh(path, damage))
        return file.open_file(path)

    def _report(self, error: Exception | None) -> None:
        problem = (
            f"the store {self.path or 'in memory'} cannot be used: {file.explain(error)}" if error else None
        )
        if problem and self.problem is None:
            logger.error(
                "%s. Estimates go on; lab results and other changes are refused until this is mended", problem
            )
        elif self.problem and problem is None:
            logger.warning("the store %s is being written again", self.path)
        self.problem = problem
        if problem is None:
            self._short_waits_until = 0.0
