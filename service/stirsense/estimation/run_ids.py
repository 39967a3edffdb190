"""A batch id as text, and as the numbers that carry it in a row."""

import hashlib
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from numbers import Real

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.supervision.verdicts import ID_WORDS

_WORD_BYTES = 6  # a double holds them exactly
_MOST_BYTES = ID_WORDS * _WORD_BYTES
_WHOLE = re.compile(r"(-?[0-9]+)\.0*")


def id_text(value: object) -> str | None:
    """One spelling for each id: 12, 12.0 and "12" are the same. None is no reading, and "" is no batch."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = value.replace("\0", "").strip().encode(errors="replace").decode()
        return _shortened(whole[1] if (whole := _WHOLE.fullmatch(text)) else text)
    if isinstance(value, int):
        return _shortened(str(int(value)))
    if isinstance(value, Real):
        number = float(value)
        if not math.isfinite(number):
            return None
        return id_text(int(number)) if number.is_integer() else repr(number)
    if value is not None:
        raise StirsenseError(f"the reading of run is neither text nor a number: {value!r:.40}")
    return None


@lru_cache(maxsize=4096)
def to_words(text: str | None) -> tuple[float, ...]:
    if text is None:
        return (math.nan,) * ID_WORDS
    data = text.encode()
    starts = range(0, _MOST_BYTES, _WORD_BYTES)
    return tuple(float(int.from_bytes(data[start : start + _WORD_BYTES], "little")) for start in starts)


def run_name(count: float, words: Sequence[float]) -> str | None:
    """The id, or else the count. None between runs, where the count is 0."""
    if not count > 0:
        return None
    data = b"".join(int(word).to_bytes(_WORD_BYTES, "little") for word in words)
    return data.rstrip(b"\0").decode() or str(int(count))


def _shortened(text: str) -> str:
    """A long id ends in a digest of the whole, so that two of them stay apart."""
    data = text.encode()
    if len(data) <= _MOST_BYTES:
        return text
    return f"{data[: _MOST_BYTES - 9].decode(errors='ignore')}~{hashlib.sha256(data).hexdigest()[:8]}"
