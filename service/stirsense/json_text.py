"""JSON at full precision, with null for whatever is not finite. It takes NumPy's arrays and numbers."""

from typing import Any

from pydantic_core import to_json

try:
    import orjson
except ImportError:  # it is three times as fast, but the newest Python has no build of it
    orjson = None  # type: ignore[assignment]


def encode(body: Any) -> bytes:
    if orjson:
        return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    return to_json(body, inf_nan_mode="null", fallback=lambda numbers: numbers.tolist())
