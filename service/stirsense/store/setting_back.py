"""Moves a unit's stored past back in time, out of the way of a clock that has been set right."""

import sqlite3
import struct
import zlib
from collections.abc import Sequence
from math import inf

from stirsense.events import IN_SERVICE, LAB, RESET
from stirsense.store.checksums import is_intact
from stirsense.supervision.verdicts import TIME

KEEP_THEIR_TIMES = (LAB, RESET, IN_SERVICE)  # a partner or a LIMS knows them by their times


def set_back(db: sqlite3.Connection, unit: str, series: Sequence[int], seconds: float) -> None:
    """Moves the rows since the last gap longer than `seconds`. Those before it had the right time."""
    of_unit = f"series IN ({', '.join('?' * len(series))})"
    since, keys = inf, list[int]()
    for time, key in db.execute(f"SELECT time, id FROM history WHERE {of_unit} ORDER BY 1 DESC", series):
        if keys and since - time > seconds:
            break
        since = time
        keys.append(key)
    else:
        since = -inf
    for key in keys:
        own, time, crc, row = db.execute(
            "SELECT series, time, crc, row FROM history WHERE id = ?", (key,)
        ).fetchone()
        if is_intact(row, crc, own):
            struct.pack_into("<d", row := bytearray(row), 8 * TIME, time - seconds)
            crc = zlib.crc32(row, own)
        db.execute(
            "UPDATE history SET time = ?, crc = ?, row = ? WHERE id = ?", (time - seconds, crc, row, key)
        )
    db.execute(
        "UPDATE event SET time = time - ?1 * (time >= ?2), until = until - ?1 "
        "WHERE unit = ?3 AND (time >= ?2 OR until >= ?2) AND kind NOT IN (?4, ?5, ?6)",
        (seconds, since, unit, *KEEP_THEIR_TIMES),
    )
