"""A unit's checkpoint in the store: writing its parts, and restoring it, also after an edit."""

import json
import logging
import sqlite3
import zlib
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from time import time as wall_time
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4

from stirsense.errors import StirsenseError
from stirsense.store.checksums import is_intact
from stirsense.store.database import Database
from stirsense.store.file import SQLITE_ERRORS, Unusable, explain, open_to_read
from stirsense.store.history import last_old_series

if TYPE_CHECKING:
    from stirsense.estimation.checkpoint import Kept
    from stirsense.estimation.estimator import Estimator

logger = logging.getLogger(__name__)

# What the column `model` holds. Earlier releases put a fingerprint there, and kept a checkpoint for each.
_CURRENT, _RENAMED, _UNREADABLE = "current", "renamed", " unreadable "
_IS_CHECKPOINT = f"unit = ? AND model != '{_RENAMED}' AND instr(model, '{_UNREADABLE}') = 0"


class _Stored(NamedTuple):
    saved: float
    parts: dict[str, tuple[bytes, int]]
    """Each with its checksum."""
    series: dict[str, Any] | None

    def restore(self, estimator: "Estimator") -> "Kept | None":
        if not all(is_intact(*each) for each in self.parts.values()):
            raise StirsenseError("it is damaged")
        return estimator._restore({part: data for part, (data, _) in self.parts.items()}, self.series)


class CheckpointKeeper:
    def __init__(self, estimator: "Estimator") -> None:
        self._estimator, self._name = estimator, estimator.layout.unit
        self.restored_from = 0.0  # the Unix time at which the restored checkpoint was written
        self.kept: str | None = None  # what an edit since then has kept and lost
        self.renamed: dict[str, str] = {}  # today's names of inputs and sensors, by any former ones
        self.is_pending = True  # the file may have an unread checkpoint, which must not be replaced
        self._renames: dict[bytes, dict[str, str]] = {}  # those since it was read, each under a unique key

    def write(self, db: sqlite3.Connection, everything: bool) -> None:
        changed, current = self._estimator._save(everything)
        stored = db.execute(f"SELECT model, part FROM checkpoint WHERE {_IS_CHECKPOINT}", (self._name,))
        db.executemany(
            "DELETE FROM checkpoint WHERE unit = ? AND model = ? AND part = ?",
            [
                (self._name, model, part)
                for model, part in stored.fetchall()
                if model != _CURRENT or part not in current
            ],
        )
        self._put(db, _CURRENT, changed.items())

    def restore(self, database: Database) -> None:
        """Also after the first samples. It stays pending after an OSError, or if the fallback has none."""
        stored, names, is_durable = database.read(
            lambda db: (read_newest(db, self._name), self._read_part(db, "names"), database.is_durable)
        )
        self.renamed.update(json.loads(names or "{}"))
        if stored is None:
            self.is_pending = not is_durable
        elif problem := self._resume(stored, {}):
            with database.transaction() as db:
                query = f"UPDATE checkpoint SET model = model || ? WHERE {_IS_CHECKPOINT}"
                db.execute(query, (f"{_UNREADABLE}{wall_time()}", self._name))
            if is_durable:
                database.announce(problem, self._name)
            self.is_pending = not is_durable
        else:
            self._store_renames(database)
            self.is_pending = False

    def take_over(self, former: "CheckpointKeeper", saved: float, database: Database) -> None:
        """From the unit as it was before a reload, whether or not its last checkpoint could be written."""
        parts = {
            part: (data, zlib.crc32(data)) for part, data in former._estimator._save(True).changed.items()
        }
        self.renamed.update(former.renamed)
        self.is_pending = former.is_pending
        if problem := self._resume(_Stored(saved, parts, None), former._renames):
            database.announce(problem, self._name)
        elif not self.is_pending:
            self._store_renames(database)

    def _resume(self, stored: _Stored, renames: dict[bytes, dict[str, str]]) -> str | None:
        """Returns why it cannot."""
        self._renames = dict(renames)
        try:
            kept = stored.restore(self._estimator)
        except StirsenseError as error:
            return f"{self._name}: its checkpoint is set aside and the estimate starts afresh: {error}"
        self.restored_from, self.kept = stored.saved, kept and kept.summary
        logger.info("%s: resumed from its checkpoint%s", self._name, f". {self.kept}" if self.kept else "")
        if kept and kept.renamed:
            self._renames[uuid4().bytes] = kept.renamed
            self.renamed |= {old: kept.renamed.get(new, new) for old, new in self.renamed.items()}
            self.renamed |= kept.renamed
        return None

    def _store_renames(self, database: Database) -> None:
        """If it fails, the next checkpoint does it."""
        if self._renames:
            with suppress(OSError), database.transaction() as db:
                self.rename(db)
                self.write(db, everything=True)

    def rename(self, db: sqlite3.Connection) -> None:
        """Gives lab results and scores their sensor's new name, just once. A checkpoint must go with it."""
        keys, last = list(self._renames), self._read_part(db, "last") or b""
        for key in keys[keys.index(last) + 1 :] if last in keys else keys:
            # By way of a name that none can have, since two may have swapped theirs.
            away = [(f"\n{new}", self._name, old) for old, new in self._renames[key].items()]
            back = [(new, self._name, f"\n{new}") for new in self._renames[key].values()]
            for table in ("lab", "score"):
                db.executemany(
                    f"UPDATE OR REPLACE {table} SET sensor = ? WHERE unit = ? AND sensor = ?", away + back
                )
            self._put(db, _RENAMED, [("names", json.dumps(self.renamed).encode()), ("last", key)])

    def _put(self, db: sqlite3.Connection, model: str, parts: Iterable[tuple[str, bytes]]) -> None:
        db.executemany(
            "INSERT OR REPLACE INTO checkpoint VALUES (?, ?, ?, ?, ?, ?)",
            [(self._name, model, part, wall_time(), zlib.crc32(data), data) for part, data in parts],
        )

    def _read_part(self, db: sqlite3.Connection, part: str) -> bytes | None:
        """Of the record of renames."""
        query = "SELECT data, crc FROM checkpoint WHERE unit = ? AND model = ? AND part = ?"
        rows = db.execute(query, (self._name, _RENAMED, part)).fetchall()
        return next((data for data, crc in rows if is_intact(data, crc)), None)


def foresee_restart(path: Path, estimator: "Estimator") -> str:
    """What a start on this store would keep. It only reads the file, but changes the estimator."""
    try:
        if not path.exists():
            return "There is no store yet, so it starts afresh."
        with closing(open_to_read(path)) as db:
            stored = read_newest(db, estimator.layout.unit)
    except (*SQLITE_ERRORS, OSError, Unusable) as error:
        return f"The store cannot be read: {explain(error)}."
    if stored is None:
        return "The store has nothing of this unit, so it starts afresh."
    try:
        kept = stored.restore(estimator)
    except StirsenseError as error:
        return f"Its checkpoint cannot be used, so it starts afresh: {error}."
    return kept.summary if kept else "It goes on with all that was learnt."


def read_newest(db: sqlite3.Connection, unit: str) -> _Stored | None:
    query = f"SELECT model, max(saved) FROM checkpoint WHERE {_IS_CHECKPOINT} GROUP BY model ORDER BY 2 DESC"
    if (newest := db.execute(f"{query} LIMIT 1", (unit,)).fetchone()) is None:
        return None
    model, saved = newest
    rows = db.execute("SELECT part, data, crc FROM checkpoint WHERE unit = ? AND model = ?", (unit, model))
    parts = {part: (data, crc) for part, data, crc in rows}
    return _Stored(saved, parts, None if model == _CURRENT else last_old_series(db, unit))
