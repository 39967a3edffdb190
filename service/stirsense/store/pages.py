"""Reads the rows of a damaged SQLite file page by page, since SQLite itself stops at the first bad one.

The layout is that of https://www.sqlite.org/fileformat.html.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

_TABLE_LEAF, _FREE = b"\x0d", b"\x02"
_NUMBER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # by serial type
_GARBLED = (ValueError, IndexError, struct.error)


class Pages:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, 4096
        header = self._page(1)
        self.application_id = self.user_version = 0
        self._has_pointer_map = True
        if header.startswith(b"SQLite format 3\0") and len(header) >= 100:
            size, self._has_pointer_map, self.user_version, self.application_id = struct.unpack_from(
                ">16xH34xI4xI4xI", header
            )
            self._size = size if size >= 512 and size.bit_count() == 1 else self._size

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        """The rowid and the values of each row of any table. Damaged ones may be among them."""
        pointer_map, per_map = b"", self._size // 5 + 1
        for number in range(2, -(-self._file.seek(0, os.SEEK_END) // self._size) + 1):
            page, place = self._page(number), (number - 2) % per_map
            if self._has_pointer_map and not place:
                pointer_map = page
            # A free page still has the rows that it once held.
            elif page.startswith(_TABLE_LEAF) and not pointer_map.startswith(_FREE, 5 * (place - 1)):
                for at in range(8, min(8 + 2 * int.from_bytes(page[3:5]), len(page)), 2):
                    with suppress(*_GARBLED):
                        yield self._cell(page, int.from_bytes(page[at : at + 2]))

    def _page(self, number: int) -> bytes:
        try:
            self._file.seek((number - 1) * self._size)
            return self._file.read(self._size)
        except OSError:  # a bad sector
            return b""

    def _cell(self, page: bytes, at: int) -> tuple[int, list[Any]]:
        length, at = _varint(page, at)
        rowid, at = _varint(page, at)
        most, least = self._size - 35, (self._size - 12) * 32 // 255 - 23
        local = length if length <= most else least + (length - least) % (self._size - 4)
        local = local if local <= most else least
        record, link, seen = bytearray(page[at : at + local]), page[at + local : at + local + 4], {0}
        while len(record) < length and (number := int.from_bytes(link)) not in seen:
            seen.add(number)
            overflow = self._page(number)
            link = overflow[:4]
            record += overflow[4:]
        if len(record) < length:
            raise ValueError
        return rowid, _values(bytes(record[:length]))


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """Its value, and where it ends. None in a store needs the ninth byte."""
    value = 0
    for at in range(start, start + 8):
        value = value << 7 | data[at] & 0x7F
        if data[at] < 0x80:
            return value, at + 1
    raise ValueError


def _values(record: bytes) -> list[Any]:
    end_of_header, at = _varint(record, 0)
    values: list[Any] = []
    end = end_of_header
    while at < end_of_header and end <= len(record):
        kind, at = _varint(record, at)
        start, end = end, end + (_NUMBER_BYTES[kind] if kind < 12 else (kind - 12) // 2)
        data = record[start:end]
        if kind >= 12:
            values.append(data.decode() if kind % 2 else data)
        elif kind == 7:
            values += struct.unpack(">d", data)
        else:
            values.append(None if kind == 0 else kind - 8 if kind >= 8 else int.from_bytes(data, signed=True))
    if end != len(record):
        raise ValueError
    return values
