"""Tells how a text file was saved. Configurations and recordings both go through it."""

import codecs
import re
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
_BEYOND_ASCII = re.compile(r"[^\0-\x7f]")
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[\x81\x8d\x8f\x90\x9d]")
_STRING_OR_COMMENT = re.compile(r"""#.*|"[^"\n]*"|'[^'\n]*'""")

# An error handler for files whose first lines are plain ASCII, or that two programs appended to.
STRAY_BYTES = "stirsense.stray_bytes"


def _as_western(error: UnicodeError) -> tuple[str | bytes, int]:
    """Reads bytes as Windows-1252, and carries the five that it lacks there and back."""
    if isinstance(error, UnicodeEncodeError):
        return error.object[error.start : error.end].encode("latin-1"), error.end
    if not isinstance(error, UnicodeDecodeError) or error.encoding.startswith(("utf-16", "utf-32")):
        raise error
    stray = error.object[error.start : error.end]
    return "".join(bytes([each]).decode("cp1252", "ignore") or chr(each) for each in stray), error.end


codecs.register_error(STRAY_BYTES, _as_western)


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
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    stray = text.count("\ufffd")
    # Another code page seldom spells valid UTF-8 by chance, so a few stray bytes were pasted in.
    mostly_utf8 = 3 * stray <= len(_BEYOND_ASCII.findall(text))
    words = [word.casefold() for word in expected if not word.isascii()]
    if not stray or not words:
        return "utf-8" if mostly_utf8 else "cp1252"

    def words_spelt(codec: str) -> int:
        decoded = head.decode(codec, "replace").casefold()
        return sum(word in decoded for word in words)

    return max(("utf-8", *_CODE_PAGES) if mostly_utf8 else (*_CODE_PAGES, "utf-8"), key=words_spelt)


def decode_toml(data: bytes) -> str:
    """Raises UnicodeError if a string is in a code page that is not Western. Comments may be in any."""
    encoding = detect_encoding(data)
    text = data.decode(encoding, STRAY_BYTES)
    strings = (each for each in _STRING_OR_COMMENT.findall(text) if not each.startswith("#"))
    if encoding == "cp1252" and any(map(_NOT_WESTERN.search, strings)):
        raise UnicodeError
    # Text pasted from a web page or a word processor has no-break spaces, which nobody can see.
    return re.sub(
        rf"{_STRING_OR_COMMENT.pattern}|([\xa0\u2007\u202f])", lambda m: " " if m[1] else m[0], text
    )
