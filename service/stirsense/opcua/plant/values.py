"""What a server's answer holds: a number, a batch id, an element of an array. Or why it holds none."""

from datetime import datetime
from math import isfinite
from typing import Any

from asyncua import ua

from stirsense.opcua.status import code_of, is_good
from stirsense.times import LAST_TIME

NEEDS_INDEX = "it holds an array; choose an element with `index`"
EARLIEST_STAMP = 946684800.0  # 2000: an earlier stamp comes from a clock that was never set

_NO_VALUE_YET = {ua.StatusCodes.BadWaitingForInitialData, ua.StatusCodes.UncertainInitialValue}


def content_of(answer: ua.DataValue) -> Any:
    return None if answer.Value is None else answer.Value.Value


def awaits_first_value(answer: ua.DataValue) -> bool:
    """Servers say so in three ways."""
    status = answer.StatusCode
    return code_of(status) in _NO_VALUE_YET or (is_good(status) and content_of(answer) is None)


def number_in(answer: ua.DataValue) -> float | None:
    """The reading: a finite number whose status is good."""
    content = content_of(answer)
    if isinstance(content, float | int) and is_good(answer.StatusCode) and isfinite(content):
        return float(content)
    return None


def id_in(answer: ua.DataValue) -> float | str | None:
    """A batch id whose status is good. An integer comes as text, since a float would round a long one."""
    content = content_of(answer)
    if not is_good(answer.StatusCode) or answer.Value is None:
        return None
    if isinstance(content, ua.LocalizedText):
        content = content.Text or ""
    elif content is None and answer.Value.VariantType is ua.VariantType.String and not answer.Value.is_array:
        content = ""  # many servers send an empty string as a null one
    if isinstance(content, str):
        return content.partition("\0")[0].strip()  # a PLC pads its strings, or leaves old text behind the end
    return str(int(content)) if isinstance(content, int) else number_in(answer)


def seconds_of(stamp: object) -> float | None:
    seconds = stamp.timestamp() if isinstance(stamp, datetime) else 0.0
    return seconds if EARLIEST_STAMP < seconds < LAST_TIME else None


def stamp_of(answer: ua.DataValue) -> float | None:
    return seconds_of(answer.SourceTimestamp) or seconds_of(answer.ServerTimestamp)


def element_of(answer: ua.DataValue, index: int | None) -> ua.DataValue | None:
    """The answer as if its element had a tag of its own. None if it has a value, but no such element.

    An array is read whole: every server can do that, and all its elements share one monitored item.
    """
    content = content_of(answer)
    if content is None or answer.Value is None or not is_good(answer.StatusCode):
        return answer
    if why_no_element(answer, index):
        return None
    if index is None:
        return answer
    return ua.DataValue(ua.Variant(content[index], answer.Value.VariantType), answer.StatusCode)


def why_no_element(answer: ua.DataValue, index: int | None) -> str | None:
    content = content_of(answer)
    if not isinstance(content, list):
        return None if index is None or content is None else "it holds no array, so it takes no `index`"
    if content and isinstance(content[0], list):
        return "it holds an array of several dimensions"
    if index is None:
        return NEEDS_INDEX
    return (
        None if index < len(content) else f"`index` counts from 0, and its array's length is {len(content)}"
    )
