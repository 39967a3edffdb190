"""An estimate's quality, in OPC UA's terms."""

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
_STATUS = {
    cause: ua.StatusCode(getattr(ua.StatusCodes, _BY_CAUSE.get(cause, _BY_QUALITY[cause.quality])))
    for cause in Cause
}


def status_of(cause: Cause) -> ua.StatusCode:
    return _STATUS[cause]
