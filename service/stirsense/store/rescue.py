"""Gets what it can out of a store that is damaged, or cannot be written."""

import re
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from stirsense.store import checksums, file
from stirsense.store.pages import Pages
from stirsense.wording import counted

Rows = Iterable[tuple[str, list[Any]]]

# A page does not say whose it is, but the types in a row do: text, number, blob or null. In any format.
_SHAPES = re.compile(
    "(?P<history>0nnnn[t0]nb)|(?P<series>0t)|(?P<checkpoint>tttnnb)|(?P<lab>0tnt[nt]n[n0]+)"
    "|(?P<event>tnntt[tn0]*)|(?P<score>ttnnnt[tn0]+)"
)
_LETTERS = {str: "t", int: "n", float: "n", bytes: "b", type(None): "0"}


def start_afresh(path: Path, damage: Exception) -> str:
    """Replaces the file, and says so. The new one is built first, so that a full disk changes nothing."""
    fresh, aside = Path(f"{path}.new"), Path(f"{path}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
    has_room = shutil.disk_usage(path.parent).free > 2 * path.stat().st_size
    for leftover in (fresh, Path(f"{fresh}-journal")):
        leftover.unlink(missing_ok=True)
    try:
        with closing(file.connect(fresh)) as connection:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
            _fill_from_pages(connection, path, with_history=has_room)
            count = file.count_lab_values(connection)
        with suppress(FileNotFoundError):
            Path(f"{path}-journal").rename(f"{aside}-journal")
        path.rename(aside)
    except BaseException:
        fresh.unlink(missing_ok=True)
        raise
    fresh.rename(path)
    return (
        f"the store {path} was damaged ({file.explain(damage)}), and is kept as {aside.name}. A new one has "
        f"all that could be read{'' if has_room else ' but the history'}, with {counted(count, 'lab value')}"
    )


def copy_to_memory(path: Path) -> sqlite3.Connection:
    """Without the history. It raises if the file cannot be read at the moment."""
    memory = file.connect(None)
    try:
        with closing(file.open_to_read(path)) as source:
            version = file.format_of(source)
            tables = file.essential_tables(version)
            rows = [(name, list(row)) for name in tables for row in source.execute(f"SELECT * FROM {name}")]
    except file.SQLITE_ERRORS as error:
        if not file.is_damage(error):
            raise
        _fill_from_pages(memory, path, with_history=False)
    else:
        _fill(memory, version, rows)
    checksums.maintain(memory)
    return memory


def _fill_from_pages(target: sqlite3.Connection, path: Path, with_history: bool) -> None:
    with path.open("rb", buffering=0) as source:
        pages, newest = Pages(source), len(file.MIGRATIONS)
        version = pages.user_version if pages.application_id == file.APPLICATION_ID else newest
        file.refuse_newer(version)
        _fill(target, version or newest, _by_table(pages, with_history))


def _by_table(pages: Pages, with_history: bool) -> Iterator[tuple[str, list[Any]]]:
    """Of two versions of a row, the later comes first."""
    found = []
    for rowid, row in pages.rows():
        shape = _SHAPES.fullmatch("".join(_LETTERS[type(each)] for each in row))
        if not (table := shape and shape.lastgroup):
            continue
        row[0] = rowid if row[0] is None else row[0]
        if table != "history":
            # A checkpoint has the time at which it was saved, and a lab result only ever gains marks.
            age = -row[3] if table == "checkpoint" else row.count(None) if table == "lab" else 0
            found.append((table, age, rowid, row))
        elif with_history and isinstance(row[1], int) and checksums.is_intact(row[7], row[6], row[1]):
            yield table, row
    found.sort(key=lambda each: each[:3])
    yield from ((table, row) for table, *_, row in found)


def _fill(target: sqlite3.Connection, version: int, rows: Rows) -> None:
    """An empty database gets the format that the rows have, so that they are migrated like any others."""
    file.migrate(target, version)
    widths: dict[str, int] = {}
    target.execute("BEGIN")
    with target:
        for table, row in rows:
            if table not in widths:
                widths[table] = len(target.execute(f"PRAGMA table_info({table})").fetchall())
            if len(row) <= (width := widths[table]):  # a row lacks the columns that were added after it
                values = row + [None] * (width - len(row))
                target.execute(f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * width)})", values)
        if version >= checksums.CHECKED_SINCE:
            checksums.drop_failing(target)
    file.migrate(target)
