"""Tells how a text file was saved. Configurations and recordings both go through it."""

import codecs
from collections.abc import Iterable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "mac-roman"),
)

# An error handler for files whose first lines are plain ASCII, or that two programs appended to.
STRAY_BYTES = "stirsense.stray_bytes"


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _read_as_western)


def detect_encoding(head: bytes, expected: Iterable[str] = ()) -> str:
    """The codec for a file that starts with `head`.

    Nothing in a file names its code page, so the one that spells most of the `expected` words is taken.
    """
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    even, odd = head[::2].count(0), head[1::2].count(0)
    # The zeros that pad a file after a power cut fall on both sides alike.
    if abs(even - odd) > len(head) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        words = [word.casefold() for word in expected if not word.isascii()]

        def words_spelt(codec: str) -> int:
            text = head.decode(codec, "replace").casefold()
            return sum(word in text for word in words)

        if words_spelt("utf-8") > words_spelt("cp1252"):
            return "utf-8"
        return max(_CODE_PAGES, key=words_spelt) if words else "cp1252"
    return "utf-8"
