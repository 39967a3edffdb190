"""The store's SQLite file: its format, its lock, and what its errors mean."""

import errno
import os
import sqlite3
from pathlib import Path, PurePath
from urllib.parse import quote

from stirsense.errors import StirsenseError
from stirsense.store import checksums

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
    "ALTER TABLE lab ADD COLUMN confirmed REAL",
    """
    CREATE TABLE event (
        unit TEXT NOT NULL, number INTEGER NOT NULL,
        time REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL,
        UNIQUE (unit, kind, number)
    );
    CREATE INDEX event_by_time ON event (unit, kind, time);
    """,
    """
    ALTER TABLE lab ADD COLUMN record_only INTEGER;
    ALTER TABLE event ADD COLUMN author TEXT;
    ALTER TABLE event ADD COLUMN until REAL;
    CREATE TABLE score (
        unit TEXT NOT NULL, sensor TEXT NOT NULL, time REAL NOT NULL,
        value REAL NOT NULL, side REAL NOT NULL, source TEXT NOT NULL,
        expected REAL, sd REAL, quality TEXT, run TEXT,
        UNIQUE (unit, sensor, time)
    );
    """,
    """
    ALTER TABLE lab ADD COLUMN crc INTEGER;
    ALTER TABLE score ADD COLUMN crc INTEGER;
    ALTER TABLE event ADD COLUMN crc INTEGER;
    """,
]
_ESSENTIAL_SINCE = {"lab": 1, "checkpoint": 1, "event": 3, "score": 4}
BUSY_SECONDS = 2
SQLITE_ERRORS = (sqlite3.Error, UnicodeDecodeError)  # the second, when a message quotes a damaged schema


class StoreInUse(StirsenseError):
    """Another service holds the store."""


class Unusable(Exception):
    """A sound file that is not ours to write."""


class Damaged(Exception):
    """A file that fails a check."""


def uri(path: PurePath, mode: str) -> str:
    """Of an absolute path. `Path.as_uri` makes a UNC path's server the authority, which SQLite refuses."""
    name = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{'' if name.startswith('/') else '/'}{name}?mode={mode}"


def connect(path: Path | None, mode: str = "rwc") -> sqlite3.Connection:
    target = uri(path.resolve(), mode) if path else ":memory:"
    connection = sqlite3.connect(
        target, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
    )
    connection.execute("PRAGMA temp_store = MEMORY")
    checksums.add_functions(connection)
    return connection


def in_memory() -> sqlite3.Connection:
    connection = connect(None)
    migrate(connection)
    checksums.maintain(connection)
    return connection


def lock_path(path: Path) -> Path:
    return Path(f"{path.resolve()}.lock")


def lock(path: Path) -> sqlite3.Connection:
    """SQLite's own locking, on a file beside the store: it is portable, and ends with the process."""
    beside = lock_path(path)
    if not beside.exists():
        beside.touch()  # SQLite would not say why it cannot
    connection = connect(beside)
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
        # On a read-only file, BEGIN alone succeeds and locks nothing.
        connection.execute("PRAGMA user_version = 1")
    except sqlite3.Error as error:
        connection.close()
        if is_busy(error):
            message = (
                f"{path}: this store is in use by another stirsense; give each service its own `store.path`"
            )
            raise StoreInUse(message) from None
        if _code(error) != sqlite3.SQLITE_NOTADB:
            raise
        beside.write_bytes(b"")
        return lock(path)
    return connection


def open_file(path: Path) -> sqlite3.Connection:
    connection = connect(path)
    try:
        if format_of(connection):
            check(connection)
        else:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        # Not WAL: what is committed is then all in the one file, for whoever copies it.
        connection.execute("PRAGMA journal_mode = TRUNCATE")
        connection.execute("PRAGMA synchronous = FULL")
        # Or a large write would wait for a reader anew at each page, and never give up.
        connection.execute("PRAGMA cache_spill = OFF")
        migrate(connection)
        connection.execute("DELETE FROM series WHERE 0")  # fails if SQLite has settled for reading only
        checksums.maintain(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def check(connection: sqlite3.Connection) -> None:
    """History is too large to check at each start, and so are the checksums of all scores and events."""
    version = format_of(connection)
    for table in essential_tables(version):
        depth = "integrity" if table == "lab" else "quick"  # the first compares the index with the table
        if connection.execute(f"PRAGMA {depth}_check({table})").fetchall() != [("ok",)]:
            raise Damaged(f"the table {table} fails its check")
    if version >= checksums.CHECKED_SINCE:
        checksums.verify_lab(connection)


def open_to_read(path: Path, wait: float | None = None) -> sqlite3.Connection:
    """In a transaction, also while a service holds the store. Its format may be an earlier one."""
    connection = connect(path, "rw")  # after a kill, a reader must first undo the unfinished write
    try:
        connection.execute(f"PRAGMA busy_timeout = {(wait or BUSY_SECONDS) * 1000:.0f}")
        connection.execute("BEGIN")
        if not format_of(connection):
            raise Unusable("it is empty")
    except BaseException:
        connection.close()
        raise
    return connection


def count_lab_values(connection: sqlite3.Connection) -> int:
    return connection.execute("SELECT count(*) FROM lab WHERE withdrawn IS NULL").fetchone()[0]


def essential_tables(version: int) -> list[str]:
    return [table for table, since in _ESSENTIAL_SINCE.items() if version >= since]


def format_of(connection: sqlite3.Connection) -> int:
    """0 for an empty file."""
    (owner,), (version,), (tables,) = (
        connection.execute(query).fetchone()
        for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
    )
    if owner != APPLICATION_ID and (owner or version or tables):
        raise Unusable("it is another program's database, and was left untouched")
    refuse_newer(version)
    return version


def refuse_newer(version: int) -> None:
    if version > len(MIGRATIONS):
        raise Unusable(
            f"its format {version} is from a newer stirsense (this one reads up to {len(MIGRATIONS)}), "
            "and it was left untouched"
        )


def migrate(connection: sqlite3.Connection, to_format: int | None = None) -> None:
    scripts = MIGRATIONS[:to_format]
    if pending := scripts[format_of(connection) :]:
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(scripts)};"
        try:
            connection.executescript(f"BEGIN; {';'.join(pending)}; {stamp}")
            if len(scripts) >= checksums.CHECKED_SINCE:
                checksums.compute_all(connection)
            connection.execute("COMMIT")
        except sqlite3.Error as error:
            if _code(error) == sqlite3.SQLITE_CORRUPT or checksums.has_failed(error):
                raise
            raise Unusable(f"{explain(error)}; it was left untouched") from None


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_damage(error: Exception) -> bool:
    # Plain SQLITE_ERROR from our fixed statements means that a table or column has gone.
    codes = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    is_garbled = isinstance(error, sqlite3.OperationalError) and not _code(error)  # text that is not UTF-8
    return is_garbled or isinstance(error, Damaged | UnicodeDecodeError) or _code(error) in codes


def is_busy(error: Exception) -> bool:
    return _code(error) == sqlite3.SQLITE_BUSY


def was_moved(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_READONLY_DBMOVED


def explain(error: Exception) -> str:
    if was_moved(error):
        return "the file was moved or deleted while in use"
    if checksums.has_failed(error):
        return "a row fails its checksum"
    if isinstance(error, OSError):
        return "the disk is full" if error.errno == errno.ENOSPC else str(error.strerror).lower()
    return {
        sqlite3.SQLITE_FULL: "the disk is full",
        sqlite3.SQLITE_IOERR: "the disk is full, over a quota or failing",
        sqlite3.SQLITE_READONLY: "the file or its folder is read-only",
        sqlite3.SQLITE_CANTOPEN: "the file or its folder is read-only, or the disk is full",
        sqlite3.SQLITE_BUSY: "another program keeps it locked",
    }.get(_code(error), str(error))
