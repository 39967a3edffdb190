"""Opens a file, however it was saved, as sheets of text cells."""

import csv
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from stirsense.encoding import STRAY_BYTES, detect_encoding
from stirsense.errors import StirsenseError
from stirsense.historian.options import ReadOptions
from stirsense.historian.workbooks import WORKBOOK_MARKS, read_workbook

Row = tuple[int, list[str]]  # a line number and its cells
MAX_LINE = 2**20
_HEAD_BYTES = 2**16
_HEAD_LINES = 400
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "  ": "aligned", " ": "spaces"}
_SPACED_CELL = {
    " ": re.compile(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?'),
    "  ": re.compile(r"\S+(?: \S+)*"),
}
_ONE_CELL = re.compile(r'"((?:[^"]|"")*+)"[,;]*')
_NOT_TABLES = {
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"SQLite format": "a SQLite database",
    b"<": "XML or HTML, whatever its name",
    b"{": "JSON",
    b"[{": "JSON",
}


@dataclass
class Sheet:
    name: str
    titles: tuple[str, ...]
    """The sheet's and the file's own names, which are the tag's where each tag has a file."""
    form: str
    rows: Iterator[Row]
    separator: str | None = None
    unfinished_line: int = 0
    """The last line, once it is reached, if it has no line end."""
    header_line: int = 0
    """The row that the user gave for the header, if it is one in this sheet."""
    is_guessed: bool = False
    """Its code page is one that nothing in it confirms."""
    bare_start: Callable[[], int] = int
    """Gives the line at which readings start below a title and no header, or 0."""


def open_sheets(
    path: Path,
    expected: Iterable[str],
    known_cells: Callable[[list[str]], int],
    names_wanted: Callable[[list[str]], bool],
    advance: Callable[[int], None],
    options: ReadOptions,
) -> Iterator[Sheet]:
    """`expected` words tell the code page, and `known_cells` in a header the separator. A row that
    `names_wanted` columns or the time is a header, and no line of details above bare readings.

    `advance` is told of the bytes read. A sheet must be used up before the next is asked for.
    """
    header = options.header_row or 0
    with ExitStack() as stack:
        raw: IO[bytes] = stack.enter_context(path.open("rb"))
        if not raw.seekable():
            pipe, raw = raw, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, raw)
        head = _head(path, raw)
        if head.startswith(WORKBOOK_MARKS):
            for title, rows in read_workbook(path, raw, options.sheets):
                sheet = Sheet(f"{path}, sheet {title!r}", (title, path.stem), "workbook", rows)
                top = list(islice(rows, header + _HEAD_LINES))
                as_text = [" ".join("\t".join(cells).strip().splitlines()) for _, cells in top]
                sheet.bare_start = partial(_bare_start, as_text, known_cells)
                if 0 < header <= len(top):
                    if not names_wanted(top[header - 1][1]) and sheet.bare_start() == header + 1:
                        top, sheet.header_line = [(header, []), *top[header:]], header
                    elif known_cells(top[header - 1][1]):
                        top, sheet.header_line = top[header - 1 :], header
                sheet.rows = chain(top, rows)
                yield sheet
            advance(path.stat().st_size)
            return
        file: Any = raw
        if head.startswith(b"\x1f\x8b"):
            file = stack.enter_context(gzip.GzipFile(fileobj=raw))
            head = _head(path, file)
        encoding = detect_encoding(head, expected)
        _check_is_text(path, head, encoding)
        errors = "surrogateescape" if encoding.startswith("utf-8") else STRAY_BYTES
        text = stack.enter_context(io.TextIOWrapper(file, encoding, errors))
        stem = Path(path.name.removesuffix(".gz")).stem
        sheet = Sheet(str(path), (stem,), encoding.removesuffix("-sig"), iter(()))
        sheet.is_guessed = encoding == "cp1252"
        lines = _lines(sheet, text, raw, advance)
        first = list(islice(lines, header + _HEAD_LINES))
        rows_there = (_split("", first[header - 1 : header], each) for each in _SEPARATORS if header)
        there = [cells for rows in rows_there for _, cells in rows if len(cells) > 1]
        if header and not any(map(names_wanted, there)) and _bare_start(first, known_cells) == header + 1:
            first[:header], sheet.header_line = [""] * header, header
        elif any(map(known_cells, there)):
            first[: header - 1], sheet.header_line = [""] * (header - 1), header
        sheet.bare_start = partial(_bare_start, first, known_cells)
        if _is_wrapped(first):
            first, lines = list(map(_unwrapped, first)), map(_unwrapped, lines)
        sheet.separator = _choose_separator(first, known_cells)
        sheet.form += f", {_SEPARATORS.get(sheet.separator, repr(sheet.separator))}"
        sheet.rows = _split(sheet.name, chain(first, lines), sheet.separator)
        yield sheet


def _head(path: Path, file: IO[bytes]) -> bytes:
    try:
        file.seek(0)
        head = file.read(_HEAD_BYTES)
        file.seek(0)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise StirsenseError(f"{path}: it is damaged ({error}); export it again") from None
    return head


def _check_is_text(path: Path, head: bytes, encoding: str) -> None:
    text = head.decode(encoding, "replace").strip("\0 \t\r\n")
    if not text and len(head) < _HEAD_BYTES:
        raise StirsenseError(f"{path}: the file is empty; export it again")
    for mark, what in _NOT_TABLES.items():
        if text.startswith(mark.decode()) and (
            mark != b"<" or re.match(r"(?i)<(\?xml|!doc|html|table)", text)
        ):
            raise StirsenseError(f"{path}: this is {what}; save it as CSV or xlsx")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text)) > len(text) / 100:
        raise StirsenseError(f"{path}: this is not a text file or a workbook; export it as CSV or xlsx")


def _lines(sheet: Sheet, text: IO[str], raw: IO[bytes], advance: Callable[[int], None]) -> Iterator[str]:
    count, position, rest = 0, 0, ""
    try:
        while piece := text.read(_HEAD_BYTES * 4):
            if not piece.isascii() and re.search("[\udc80-\udcff]", piece):
                piece = piece.encode(errors="surrogateescape").decode(errors=STRAY_BYTES)
                sheet.is_guessed = True
            *lines, rest = (rest + piece.replace("\0", "")).split("\n")
            if len(rest) > MAX_LINE:
                raise StirsenseError(f"{sheet.name}, line {count + 1}: a line may have up to 1 MiB")
            count += len(lines)
            yield from lines
            advance(raw.tell() - position)
            position = raw.tell()
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise StirsenseError(f"{sheet.name}: it is damaged ({error}); export it again") from None
    if rest:
        sheet.unfinished_line = count + 1
        yield rest


def _bare_start(lines: list[str], known_cells: Callable[[list[str]], int]) -> int:
    """The first of the last lines that start with a digit, if no line as wide as they are names columns."""
    is_reading = [bool(re.match(r'\s*"?-?\d', line)) for line in lines]
    end = max((k + 1 for k, each in enumerate(is_reading) if each), default=0)
    start = max((k + 1 for k in range(end) if not is_reading[k]), default=0)
    if not start or end - start < 2:
        return 0
    separator = _choose_separator(lines[start:end], known_cells)
    *above, first = (next(_split("", [line[:20_000]], separator))[1] for line in lines[: start + 1])
    as_wide = [k for k, cells in enumerate(above) if len(cells) == len(first)]
    has_header = any(len(above[k]) > 1 and known_cells(above[k]) > 1 for k in (*as_wide, -1))
    return 0 if has_header or len(first) < 2 or any(is_reading[k] for k in as_wide) else start + 1


def _is_wrapped(lines: list[str]) -> bool:
    """A spreadsheet that expected another separator has each line in one cell, and saves it so."""
    lines = [line for line in lines if line.strip()]
    return bool(lines) and all(_ONE_CELL.fullmatch(line) for line in lines)


def _unwrapped(line: str) -> str:
    return cell[1].replace('""', '"') if (cell := _ONE_CELL.fullmatch(line)) else line


def _choose_separator(lines: list[str], known_cells: Callable[[list[str]], int]) -> str:
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?\1*', lines[0])):
        return declared[1]
    lines = [line[:20_000] for line in lines if line.strip()]

    def merit(separator: str) -> tuple[bool, bool, bool, int]:
        # Line by line, so that a stray quote cannot hide the rest.
        rows = [cells for line in lines for _, cells in _split("", [line], separator)]
        counts = [known_cells(cells) if len(cells) > 1 else 0 for cells in rows]
        known = max(counts, default=0)
        # Titles above the header need not split.
        table = rows[counts.index(known) :] if known >= 2 else rows
        splits = 3 * sum(len(cells) > 1 for cells in table) >= len(table) and (
            len(table) > 1 or table == rows
        )
        return splits and known >= 2, splits, not separator.startswith(" "), known

    return max(_SEPARATORS, key=merit)


def _split(name: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    if pattern := _SPACED_CELL.get(separator):
        for number, line in enumerate(lines, 1):
            yield number, [cell.strip('"') for cell in pattern.findall(line.lstrip("#% "))]
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    unclosed = "a quotation mark is never closed, and swallows the lines below; remove it"
    try:
        for cells in reader:
            if reader.line_num > start and any(_holds_rows(cell, separator) for cell in cells):
                raise StirsenseError(f"{name}, line {start}: {unclosed}")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise StirsenseError(f"{name}, line {start}: a cell is too long, or {unclosed}") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Tells swallowed rows from a comment of several lines."""
    return any(line.count(separator) and re.match(r"\S*\d", line) for line in cell.split("\n")[1:])
