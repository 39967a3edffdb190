"""SQLite checks its own structure, but not what is stored in it. So each row has a checksum."""

import sqlite3
import zlib

CHECKED_SINCE = 5  # the format from which these tables have the column `crc`
_TABLES = ("lab", "score", "event")


def is_intact(data: object, crc: int, seed: int = 0) -> bool:
    """Of a checkpoint's part or a row of history."""
    return isinstance(data, bytes) and zlib.crc32(data, seed) == crc


def _checksum(*values: object) -> int:
    # Part of the format. SQLite may keep 2.0 as 2, and -0.0 as 0.
    plain = [each + 0.0 if isinstance(each, int | float) else each for each in values]
    return zlib.crc32(ascii(plain).encode())


def _verify(crc: object, *values: object) -> bool:
    if crc != _checksum(*values):
        raise ValueError
    return True


def has_failed(error: Exception) -> bool:
    """Whether this is how SQLite reports a row that fails its checksum."""
    return "user-defined function" in str(error)


def add_functions(connection: sqlite3.Connection) -> None:
    connection.create_function("checksum", -1, _checksum)
    connection.create_function("verify", -1, _verify)


def _columns(connection: sqlite3.Connection, table: str, prefix: str = "") -> str:
    names = (name for _, name, *_ in connection.execute(f"PRAGMA table_info({table})").fetchall())
    return ", ".join(prefix + name for name in names if name != "crc")


def compute_all(connection: sqlite3.Connection) -> None:
    for table in _TABLES:
        connection.execute(f"UPDATE {table} SET crc = checksum({_columns(connection, table)})")


def drop_failing(connection: sqlite3.Connection) -> None:
    """If no row has a checksum, they are of an earlier format whose number was lost, and all stay."""
    if not any(connection.execute(f"SELECT count(crc) FROM {table}").fetchone()[0] for table in _TABLES):
        compute_all(connection)
    for table in _TABLES:
        connection.execute(f"DELETE FROM {table} WHERE crc IS NOT checksum({_columns(connection, table)})")


def verify_lab(connection: sqlite3.Connection) -> None:
    connection.execute(
        f"SELECT count(*) FROM lab WHERE verify(crc, {_columns(connection, 'lab')})"
    ).fetchall()


def maintain(connection: sqlite3.Connection) -> None:
    """From now on a write computes the checksum, and a read of the view `checked_TABLE` verifies it."""
    for table in _TABLES:
        columns, old = _columns(connection, table), _columns(connection, table, "old.")
        compute = f"BEGIN UPDATE {table} SET crc = checksum({columns}) WHERE rowid = new.rowid; END"
        # The view has a subquery, or SQLite would verify each row with the constants of the reader's WHERE.
        connection.executescript(
            f"""
            CREATE TEMP TRIGGER {table}_added AFTER INSERT ON main.{table} {compute};
            CREATE TEMP TRIGGER {table}_changed AFTER UPDATE OF {columns} ON main.{table}
                WHEN verify(old.crc, {old}) {compute};
            CREATE TEMP VIEW checked_{table} AS
                SELECT rowid AS position, * FROM main.{table} AS found
                WHERE (SELECT verify(crc, {columns}) FROM main.{table} WHERE rowid = found.rowid);
            """
        )
