"""Reads xlsx, xls, xlsb and ods workbooks as rows of text."""

import re
import zipfile
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO, Any

from stirsense.errors import StirsenseError

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_CELLS = 50_000_000
_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,8})"')
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)??r=["']([A-Z]{1,3})(\d{1,8})["'][^<>]*(?<!/)>""")


class StoredNumber(str):
    """A cell that the workbook holds as a number, so its point is a decimal point in any locale."""


def read_workbook(
    path: Path, file: IO[bytes], chosen: Collection[str]
) -> Iterator[tuple[str, Iterator[tuple[int, list[str]]]]]:
    """The title and numbered rows of the `chosen` sheets, or if it has none of them, of the visible ones."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if zipfile.is_zipfile(file):
            _check_size(path, file)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        for name in [each.name for each in sheets if each.name in chosen] or visible:
            sheet = book.get_sheet_by_name(name)
            if sheet.height:
                yield name, enumerate(([_text(cell) for cell in row] for row in sheet.iter_rows()), 1)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise StirsenseError(
            f"{path}: cannot be read as a workbook ({error}); if it is a zip archive, unpack it; "
            "if it has a password, save it without"
        ) from None


def _check_size(path: Path, file: IO[bytes]) -> None:
    # A sheet is held in memory as a full rectangle.
    with zipfile.ZipFile(file) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise StirsenseError(
                f"{path}: a workbook may unpack to 2 GiB; save it as CSV, which has no limit"
            )
        for name in archive.namelist():
            if name.lower().startswith("xl/") and name.lower().endswith(".xml") and "sheet" in name.lower():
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
    if isinstance(cell, str | bool):
        return str(cell)
    if isinstance(cell, int | float):
        return StoredNumber(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime):
        # A date is stored as a fraction of days, which is good to a few microseconds only.
        return (cell + timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    if isinstance(cell, date | time):
        return cell.isoformat()
    minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
