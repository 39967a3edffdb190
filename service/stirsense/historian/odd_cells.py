"""Rewrites the cells of a zipped workbook that python-calamine would misread, or give up on."""

import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

_LAST_DAY = 2_958_466  # a spreadsheet's calendar ends with the year 9999
_BUILT_IN = {
    **dict.fromkeys((14, 15, 16, 17, 22), b"d"),
    **dict.fromkeys((18, 19, 20, 21, 45, 47), b"h"),
    46: b"[h]",
}
_NO_CODE = re.compile(rb"(?i)&quot;.*?&quot;|[\\_].|\[(?![hms]+\])[^\]]*\]|&\w+;|general")
# Only those whose number is negative, has seven digits or has an exponent.
_STYLED_CELL = re.compile(
    rb"""(<(?:\w+:)?c\s[^<>]*?)\bs=["'](\d{1,9})["']([^<>]*>\s*(?:<(?:\w+:)?f\b[^<>]*>(?:[^<>]*</[\w:]+>)?\s*)?"""
    rb"<(?:\w+:)?v>)((?=-|\d{7}|[\d.]+[eE])-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?)(?=<)"
)
_NO_NUMBER = re.compile(rb'office:value="(?![+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")')


def is_sheet(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)xl/.*sheet.*\.xml", name))


def duration_text(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds), 3), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:06.3f}"


def copy_if_odd(archive: zipfile.ZipFile, copy: IO[bytes]) -> bool:
    """Writes the workbook to `copy` with its odd cells made plain, if it has any."""
    mends: dict[str, Callable[[bytes], bytes]] = {}
    if "content.xml" in archive.namelist():
        mends["content.xml"] = partial(_NO_NUMBER.sub, b'office:string-value="')
    elif formats := _time_formats(archive):
        mend = partial(_STYLED_CELL.sub, partial(_plain_cell, formats))
        mends = dict.fromkeys(filter(is_sheet, archive.namelist()), mend)
    if all(mends[name](piece) == piece for name in mends for piece in _pieces(archive, name)):
        return False
    with zipfile.ZipFile(copy, "w") as target:
        for name in dict.fromkeys(archive.namelist()):
            with target.open(name, "w") as part:
                part.writelines(map(mends.get(name, bytes), _pieces(archive, name)))
    return True


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Cut between rows."""
    with archive.open(name) as part:
        rest = b""
        while piece := part.read(2**20):
            whole, end, rest = (rest + piece).rpartition(b"row>")
            if not end:
                whole, rest = rest, b""
            yield whole + end
        yield rest


def _time_formats(archive: zipfile.ZipFile) -> dict[int, bytes]:
    """By the number of each style that shows a date or a time, the codes of its format."""
    styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    codes = dict(_BUILT_IN)
    for tag in re.findall(rb'numFmt\s(?:[^<>"]|"[^"<]*")*', styles):
        number, code = re.search(rb'numFmtId="(\d{1,9})"', tag), re.search(rb'formatCode="([^"]*)"', tag)
        if number and code:
            codes[int(number[1])] = _NO_CODE.sub(b"", code[1]).lower().split(b";")[0]
    listed = b"".join(styles.split(b"cellXfs")[1:2])
    used = (re.search(rb'numFmtId="(\d{1,9})"', tag) for tag in re.findall(rb"[<:]xf\b[^<>]*", listed))
    found = (codes.get(int(number[1]), b"") if number else b"" for number in used)
    return {style: code for style, code in enumerate(found) if re.search(rb"[dmyhs]", code)}


def _plain_cell(formats: dict[int, bytes], cell: re.Match[bytes]) -> bytes:
    """A number that is no date loses its format. A negative time of day is a duration."""
    code, value = formats.get(int(cell[2])), float(cell[4])
    if code is None or (-_LAST_DAY if b"[" in code else 0) <= value < _LAST_DAY:
        return cell[0]
    if -1 < value < 0 and not re.search(rb"[dy]", code):
        before, after = (re.sub(rb"""\bt=["']n["']""", b"", cell[k]) for k in (1, 3))
        return before + b't="str"' + after + duration_text(value * 86400).encode()
    return cell[1] + cell[3] + cell[4]
