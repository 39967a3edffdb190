"""Status codes: an estimate's quality in OPC UA's terms, and what a server says with its own."""

from typing import Any, Literal

from asyncua import ua

from stirsense.supervision.verdicts import Cause

QUALITY_CODES = {"good": 0, "uncertain": 1, "bad": 2}

_BY_QUALITY = {"good": "Good", "uncertain": "UncertainSubNormal", "bad": "BadInternalError"}
_BY_CAUSE = {
    Cause.CONVERGING: "UncertainInitialValue",
    Cause.LINK_LOST: "UncertainNoCommunicationLastUsableValue",
    Cause.NO_INPUT: "BadWaitingForInitialData",
    Cause.LINK_DOWN: "BadNoCommunication",
    Cause.NOT_RUNNING: "BadOutOfService",
}
STATUS_OF = {
    cause: ua.StatusCode(getattr(ua.StatusCodes, _BY_CAUSE.get(cause, _BY_QUALITY[cause.quality])))
    for cause in Cause
}

# Part 4, "StatusCode": the top 16 bits are the code. The others are flags, which do not change its meaning.
_CODE, _SEVERITY = 0xFFFF0000, 0xC0000000
_INFO_TYPE, _OF_A_VALUE = 0xC00, 0x400  # the limit and overflow bits count only with this type
OVERFLOW, SEMANTICS_CHANGED = _OF_A_VALUE | 0x80, 0x4000
Limit = Literal["low", "high", "constant"]
_LIMITS: tuple[Limit | None, ...] = (None, "low", "high", "constant")
DROPPED_STAMPS: dict[ua.TimestampsToReturn, dict[str, Any]] = {
    ua.TimestampsToReturn.Source: {"ServerTimestamp": None},
    ua.TimestampsToReturn.Server: {"SourceTimestamp": None},
    ua.TimestampsToReturn.Neither: {"SourceTimestamp": None, "ServerTimestamp": None},
}


def status_with(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


def is_good(status: ua.StatusCode | None) -> bool:
    return status is None or not status.value & _SEVERITY


def code_of(status: ua.StatusCode | None) -> int:
    return status.value & _CODE if status else ua.StatusCodes.Good


def limit_of(status: ua.StatusCode | None) -> Limit | None:
    """The limit that the value stands at."""
    return _LIMITS[_flags_of(status) >> 8 & 3]


def has_overflowed(status: ua.StatusCode | None) -> bool:
    """Whether the server has dropped changes of this tag from a full queue."""
    return _flags_of(status) & OVERFLOW == OVERFLOW


def _flags_of(status: ua.StatusCode | None) -> int:
    return status.value if status and status.value & _INFO_TYPE == _OF_A_VALUE else 0
