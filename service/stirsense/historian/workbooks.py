"""Reads xlsx, xls, xlsb and ods workbooks as rows of text."""

import re
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO, Any

from stirsense.errors import StirsenseError
from stirsense.historian.odd_cells import copy_if_odd, duration_text, is_sheet

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_CELLS = 50_000_000
_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,8})"')
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)??r=["']([A-Z]{1,3})(\d{1,8})["'][^<>]*(?<!/)>""")
_ODS_DURATION = re.compile(r"(-?)PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S")  # left so if it is no time of day


class StoredNumber(str):
    """A cell that the workbook holds as a number, so its point is a decimal point in any locale."""


def read_workbook(
    path: Path, file: IO[bytes], chosen: Collection[str]
) -> Iterator[tuple[str, Iterator[tuple[int, list[str]]]]]:
    """The title and numbered rows of the `chosen` sheets, or if it has none of them, of the visible ones."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with tempfile.TemporaryFile() as copy:
            if zipfile.is_zipfile(file):
                with zipfile.ZipFile(file) as archive:
                    _check_size(path, archive)
                    file = copy if copy_if_odd(archive, copy) else file
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        for name in [each.name for each in sheets if each.name in chosen] or visible:
            sheet = book.get_sheet_by_name(name)
            if sheet.height:
                yield name, _rows(f"{path}, sheet {name!r}", sheet.iter_rows())
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cure = "if it is a zip archive, unpack it; if it has a password, save it without"
        if re.search("(?i)parse (float|int)", str(error)):
            cure = "a cell is marked as a number and holds none; open it in a spreadsheet, and save it again"
        raise StirsenseError(f"{path}: cannot be read as a workbook ({error}); {cure}") from None


def _rows(name: str, rows: Iterator[list[Any]]) -> Iterator[tuple[int, list[str]]]:
    line = 0
    try:
        for line, row in enumerate(rows, 1):
            yield line, [_text(cell) for cell in row]
    except BaseException as error:
        # Only in xls and xlsb, whose cells cannot be rewritten. A panic in Rust is no Exception.
        if type(error).__name__ not in ("PanicException", "OverflowError"):
            raise
        raise StirsenseError(
            f"{name}, row {line + 1}: a cell is formatted as a date or a time, but its number is none, as a "
            "marker like -3.4e38; clear it, or save the workbook as xlsx"
        ) from None


def _check_size(path: Path, archive: zipfile.ZipFile) -> None:
    # A sheet is held in memory as a full rectangle.
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise StirsenseError(f"{path}: a workbook may unpack to 2 GiB; save it as CSV, which has no limit")
    for name in filter(is_sheet, archive.namelist()):
        with archive.open(name) as part:
            column, row = _last_cell(part)
        if row * sum((c - 64) * 26**k for k, c in enumerate(column[::-1])) > MAX_CELLS:
            raise StirsenseError(
                f"{path}: a sheet reaches to cell {column.decode()}{row}, and may span {MAX_CELLS:,} "
                "cells; delete the empty rows and columns, or save it as CSV"
            )


def _last_cell(part: IO[bytes]) -> tuple[bytes, int]:
    """By the cells themselves, since a sheet need not declare its size, or declare it truly."""
    columns, last_row, rest = {b""}, 0, b""
    while piece := part.read(2**20):
        text = rest + piece
        if cells := _FILLED_CELL.findall(text) + _DIMENSION.findall(text[:4096]):
            letters, rows = zip(*cells, strict=True)
            columns, last_row = columns | {*letters}, max(last_row, *map(int, {*rows}))
        rest = text[-200:]
    return max(columns, key=lambda each: (len(each), each)), last_row


def _text(cell: Any) -> str:
    if isinstance(cell, str) and (ods := _ODS_DURATION.fullmatch(cell)):
        seconds = int(ods[2]) * 3600 + int(ods[3]) * 60 + float(ods[4])
        return duration_text(-seconds if ods[1] else seconds)
    if isinstance(cell, str | bool):
        return str(cell)
    if isinstance(cell, int | float):
        return StoredNumber(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime):
        # A date is stored as a fraction of days, which is good to a few microseconds only.
        return (cell + timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    if isinstance(cell, date | time):
        return cell.isoformat()
    return duration_text(cell.total_seconds())
