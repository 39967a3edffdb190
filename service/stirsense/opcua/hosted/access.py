"""Who may have a session with the hosted server."""

import logging
from time import monotonic

from asyncua.ua import uaerrors

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.opcua.certificates import load_identity
from stirsense.opcua.internals.server import Caller
from stirsense.opcua.trust import Claim, Trust, Untrusted

logger = logging.getLogger(__name__)

_QUIET_SECONDS = 60
_MOST_LINES = 10  # in that time, since anyone who can reach the port can cause one


class AccessControl:
    """Raises StirsenseError for a file that cannot be used. Without certificates it lets everyone in."""

    def __init__(self, config: OpcuaServerConfig) -> None:
        self.identity = self.trust = None
        if config.certificate and config.private_key and config.trusted_certificates:
            self.identity = load_identity(config.certificate, config.private_key)
            self.trust = Trust(config.trusted_certificates, config.strict_security)
        self._logged: dict[str, float] = {}

    def admit(self, caller: Caller) -> None:
        if self.trust is None:
            return
        if not caller.certificates:
            self._log("refused a client: it did not sign and encrypt; give it a certificate")
            raise uaerrors.BadSecurityModeRejected
        try:
            peer = self.trust.check(caller.certificates, Claim("client", caller.uri))
        except Untrusted as error:
            self._log(f"refused a client: {error}")
            raise uaerrors.BadCertificateUntrusted from None
        if peer.warnings:
            self._log(f"let a client in, but {'. Also, '.join(peer.warnings)}")

    def is_untrusted(self, caller: Caller) -> bool:
        """By the present files, as of its arrival. A reload ends no session for a date that has passed."""
        try:
            if self.trust:
                self.trust.check(caller.certificates, Claim("client", caller.uri), caller.arrived)
        except Untrusted as error:
            self._log(f"ended a session: {error}")
            return True
        return False

    def _log(self, event: str) -> None:
        now = monotonic()
        self._logged = {each: when for each, when in self._logged.items() if now - when < _QUIET_SECONDS}
        if event not in self._logged and len(self._logged) < _MOST_LINES:
            self._logged[event] = now
            logger.warning("the hosted OPC UA server %s", event)
