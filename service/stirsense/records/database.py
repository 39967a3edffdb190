"""The store's SQLite file: its format, its lock, and what happens when it cannot be used."""

import errno
import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from stirsense.errors import StirsenseError

logger = logging.getLogger(__name__)

APPLICATION_ID = int.from_bytes(b"stir")

# Script n takes a store from format n to format n + 1. Append to this list; never edit a released script.
MIGRATIONS = [
    """
    CREATE TABLE checkpoint (
        unit TEXT NOT NULL, model TEXT NOT NULL, part TEXT NOT NULL,
        saved REAL NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL,
        UNIQUE (unit, model, part)
    );
    CREATE TABLE lab (
        id INTEGER PRIMARY KEY, unit TEXT NOT NULL, time REAL NOT NULL, sensor TEXT NOT NULL,
        value REAL NOT NULL, entered REAL NOT NULL, withdrawn REAL
    );
    CREATE UNIQUE INDEX lab_standing ON lab (unit, time, sensor) WHERE withdrawn IS NULL;
    CREATE TABLE series (id INTEGER PRIMARY KEY, layout TEXT NOT NULL);
    CREATE TABLE history (
        id INTEGER PRIMARY KEY, series INTEGER NOT NULL, time REAL NOT NULL, saved REAL NOT NULL,
        sampled INTEGER NOT NULL, reason TEXT, crc INTEGER NOT NULL, row BLOB NOT NULL
    );
    CREATE INDEX history_by_time ON history (series, time);
    CREATE INDEX history_sampled ON history (series, time) WHERE sampled;
    """,
]
_PRECIOUS_TABLES = ("lab", "checkpoint")
_BUSY_SECONDS = 2


class StoreInUse(StirsenseError):
    """Another service holds the store."""


class _Unusable(Exception):
    """A sound file that is not ours to write."""


class _Damaged(Exception):
    pass


class Database:
    """A connection that always works. While the file cannot be used, one in memory stands in for it."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.problem: str | None = None
        self.on_disk = False
        self.generation = 0  # advances when the connection is replaced, and with it all contents
        self._mutex = threading.RLock()
        self._file_lock: sqlite3.Connection | None = None
        self._connection = _connect(":memory:")
        _migrate(self._connection)
        self.reconnect()
        if path and not self.on_disk:
            _salvage(path, self._connection)

    def reconnect(self) -> None:
        """Moves to the file if it has become usable."""
        with self._mutex:
            if self.path is None or self.on_disk:
                return
            try:
                connection = self._open_file(self.path)
            except StoreInUse as error:
                if self.problem is None:
                    raise
                self._report(error)
            except (OSError, sqlite3.Error, _Unusable) as error:
                self._report(error)
            else:
                self._replace(connection, on_disk=True)
                self._report(None)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and flushed to the disk before it returns. Any failure is an OSError."""
        with self._mutex:
            with self._guarded():
                before = self._connection.total_changes
                self._connection.execute("BEGIN")
                with self._connection:
                    yield self._connection
            if self.on_disk and self._connection.total_changes > before:
                self._report(None)

    def require_durability(self) -> None:
        """A store in memory may acknowledge a write only if no file was asked for."""
        if self.path and not self.on_disk:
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
        except sqlite3.Error as error:
            self._report(error)
            problem = self.problem
            if self.on_disk and self.path and _is_damage(error):
                stand_in = _connect(":memory:")
                _migrate(stand_in)
                self._replace(stand_in, on_disk=False)
                with suppress(OSError, sqlite3.Error):
                    self._replace(_start_afresh(self.path, error), on_disk=True)
            raise OSError(problem) from error

    def _replace(self, connection: sqlite3.Connection, on_disk: bool) -> None:
        self._connection.close()
        self._connection, self.on_disk = connection, on_disk
        self.generation += 1

    def _open_file(self, path: Path) -> sqlite3.Connection:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise _Unusable("it is a folder, and `store.path` must name a file")
        self._file_lock = self._file_lock or _lock(path)
        try:
            return _open(path)
        except (sqlite3.Error, _Damaged) as error:
            if not _is_damage(error):
                raise
            return _start_afresh(path, error)

    def _report(self, error: Exception | None) -> None:
        problem = f"the store {self.path or 'in memory'} cannot be used: {_explain(error)}" if error else None
        if problem and self.problem is None:
            logger.error("%s. Estimates go on; lab results are refused until this is mended", problem)
        elif self.problem and problem is None:
            logger.warning("the store %s is being written again", self.path)
        self.problem = problem


def _connect(target: str | Path) -> sqlite3.Connection:
    return sqlite3.connect(target, _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True)


def _uri(path: Path, mode: str = "rwc") -> str:
    return f"{path.resolve().as_uri()}?mode={mode}"


def _lock(path: Path) -> sqlite3.Connection:
    """SQLite's own locking, on a file beside the store: it is portable, and ends with the process."""
    beside = Path(f"{path.resolve()}.lock")
    if not beside.exists():
        beside.touch()  # SQLite would not say why it cannot
    connection = _connect(_uri(beside))
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        connection.close()
        if _code(error) == sqlite3.SQLITE_BUSY:
            message = (
                f"{path}: this store is in use by another stirsense; give each service its own `store.path`"
            )
            raise StoreInUse(message) from None
        if _code(error) != sqlite3.SQLITE_NOTADB:
            raise
        beside.write_bytes(b"")
        return _lock(path)
    return connection


def _open(path: Path) -> sqlite3.Connection:
    connection = _connect(_uri(path))
    try:
        if _format_of(connection):
            # History is too large to check at each start; damage there shows when it is used.
            for table in _PRECIOUS_TABLES:
                if connection.execute(f"PRAGMA quick_check({table})").fetchone() != ("ok",):
                    raise _Damaged(f"the table {table} fails its check")
        else:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        # Not WAL: what is committed is then all in the one file, for whoever copies it.
        connection.execute("PRAGMA journal_mode = TRUNCATE")
        connection.execute("PRAGMA synchronous = FULL")
        _migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def _format_of(connection: sqlite3.Connection) -> int:
    """0 for an empty file."""
    (owner,), (version,), (tables,) = (
        connection.execute(query).fetchone()
        for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
    )
    if owner != APPLICATION_ID and (owner or version or tables):
        raise _Unusable("it is another program's database, and was left untouched")
    if version > len(MIGRATIONS):
        raise _Unusable(
            f"its format {version} is from a newer stirsense (this one reads up to {len(MIGRATIONS)}), "
            "and it was left untouched"
        )
    return version


def _migrate(connection: sqlite3.Connection) -> None:
    if pending := MIGRATIONS[_format_of(connection) :]:
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(MIGRATIONS)};"
        connection.executescript(f"BEGIN; {';'.join(pending)}; {stamp} COMMIT;")


def _start_afresh(path: Path, damage: Exception) -> sqlite3.Connection:
    """Builds the new store before it moves the old one, so that a full disk leaves all as it was."""
    path = path.resolve()
    fresh, aside = Path(f"{path}.new"), Path(f"{path}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
    fresh.unlink(missing_ok=True)
    with closing(_open(fresh)) as connection:
        saved = _salvage(path, connection)
    with suppress(FileNotFoundError):
        Path(f"{path}-journal").rename(f"{aside}-journal")
    path.rename(aside)
    fresh.rename(path)
    Path(f"{fresh}-journal").unlink(missing_ok=True)
    logger.error(
        "the store %s is damaged (%s). It is kept as %s; a new one holds the %d lab values and %d checkpoint "
        "parts that could be read",
        *(path, damage, aside.name, saved["lab"], saved["checkpoint"]),
    )
    return _open(path)


def _salvage(path: Path, target: sqlite3.Connection) -> dict[str, int]:
    """Copies the lab results and checkpoints that can be read. Returns how many rows, by table."""
    rows: dict[str, dict[int, tuple]] = {table: {} for table in _PRECIOUS_TABLES}
    with suppress(sqlite3.Error, _Unusable), closing(_connect(_uri(path, "ro"))) as source:
        source.execute("PRAGMA writable_schema = ON")  # reads on in a file that was cut short
        for table in rows if _format_of(source) == len(MIGRATIONS) else ():
            for order in ("ASC", "DESC"):  # from both ends, up to the damage
                with suppress(sqlite3.Error):
                    for key, *row in source.execute(f"SELECT rowid, * FROM {table} ORDER BY rowid {order}"):
                        rows[table][key] = tuple(row)
    target.execute("BEGIN")
    with target:
        for table, found in rows.items():
            for row in found.values():
                with suppress(sqlite3.IntegrityError):
                    target.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row)
    return {table: len(found) for table, found in rows.items()}


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _is_damage(error: Exception) -> bool:
    # Plain SQLITE_ERROR from our fixed statements means that a table or column has gone.
    codes = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, _Damaged) or _code(error) in codes


def _explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return "the disk is full" if error.errno == errno.ENOSPC else str(error.strerror).lower()
    return {
        sqlite3.SQLITE_FULL: "the disk is full",
        sqlite3.SQLITE_IOERR: "the disk is full, over a quota or failing",
        sqlite3.SQLITE_READONLY: "the file or its folder is read-only, or the file was moved",
        sqlite3.SQLITE_CANTOPEN: "the file or its folder is read-only, or the disk is full",
        sqlite3.SQLITE_BUSY: "another program keeps it locked",
    }.get(_code(error), str(error))
