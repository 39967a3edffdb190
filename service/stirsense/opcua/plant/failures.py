"""What can go wrong between the link and its server, in words that say what to try."""

import os
import socket

from asyncua import ua

from stirsense.errors import StirsenseError
from stirsense.opcua.status import code_of, status_with

LINK_ERRORS = (OSError, ua.UaError, StirsenseError)  # OSError includes time-outs

CLOSED = "the server closed the connection"

_CLOSED_BY_ASYNCUA = {"client is disconnected", "Connection is closed", "Connection is not open"}
_REMEDIES = {
    "BadUserAccessDenied": "check `user` and its password",
    "BadIdentityTokenRejected": "check `user` and its password",
    "BadIdentityTokenInvalid": "the server wants another kind of login; check `user`",
    "BadSecurityChecksFailed": "the server must be told to trust this client's certificate",
    "BadCertificateUntrusted": "the server must be told to trust this client's certificate",
    "BadCertificateTimeInvalid": "renew this client's certificate, or check the server's clock",
    "BadCertificateRevoked": "this client needs a new certificate",
    "BadCertificateChainIncomplete": "give the server the authorities that signed this client's certificate",
    "BadCertificateRevocationUnknown": "give the server the revocation list of this client's authority",
    "BadSecurityPolicyRejected": "the server may want a `certificate`",
    "BadTooManySessions": "close another client, or wait for old sessions to time out",
}


def explain(error: BaseException) -> str:
    """What went wrong with the link, and what to try."""
    if isinstance(error, ua.UaStatusCodeError):
        return explain_status(status_with(error.code))
    if isinstance(error, TimeoutError):
        return "the server does not answer"
    if isinstance(error, socket.gaierror):
        return "its host name is unknown"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused; is the server running on that port?"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    if str(error) in _CLOSED_BY_ASYNCUA:
        return CLOSED
    if str(error).startswith("No matching endpoints"):
        return "the server has no endpoint without security; give a `certificate`"
    if isinstance(error, StirsenseError):
        return str(error)
    return str(error)[:300] or type(error).__name__


def explain_status(status: ua.StatusCode | None) -> str:
    code = status_with(code_of(status))
    return f"{code.name}: {_REMEDIES.get(code.name) or code.doc.rstrip('.')}"
