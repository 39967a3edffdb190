"""The client's certificate and login, and the check of the server's certificate.

The files are read for each connection, so a renewed certificate or password needs no restart.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies

from stirsense.config.plant import PlantConfig
from stirsense.config.secrets import read_secret
from stirsense.errors import ConfigError, StirsenseError
from stirsense.opcua.certificates import expiry, load_identity, load_trust_list
from stirsense.opcua.plant.discovery import MODES, POLICIES, discover, secure
from stirsense.opcua.trust import Claim, Trust, tolerate

_PLAIN = security_policies.SecurityPolicyNone.URI
_PASSWORD_POLICIES = [
    *(each.URI for each in POLICIES),
    security_policies.SecurityPolicyBasic256.URI,  # a deprecated encryption is better than none
    security_policies.SecurityPolicyBasic128Rsa15.URI,
]


class PlantClient(Client):
    """Connects as [plant] says. `certificates` has the expiry of each one in use."""

    def __init__(self, plant: PlantConfig) -> None:
        # The library's own watchdog drops the link on one slow reply, so it is put off for ever.
        super().__init__(plant.endpoint, timeout=plant.timeout, watchdog_intervall=1e7)
        self.certificates: dict[str, float] = {}
        self.warnings: list[str] = []
        self._plant = plant
        self._logins: list[ua.UserTokenPolicy] = []

    async def apply_credentials(self) -> None:
        """Before `connect`."""
        plant = self._plant
        if plant.user is not None:
            self.set_user(plant.user)
            self.set_password(_read_password(plant))
        trusted = plant.server_certificate or plant.trusted_certificates
        if not (plant.certificate and plant.private_key and trusted):
            return
        identity, mode = load_identity(plant.certificate, plant.private_key), MODES[plant.security_mode]
        endpoints = await discover(plant, identity)
        offers = {each.SecurityPolicyUri: each for each in endpoints if each.SecurityMode == mode}
        policy = next((each for each in POLICIES if each.URI in offers), None)
        if policy is None:
            offered = {
                f"{each.SecurityMode.name} {str(each.SecurityPolicyUri).partition('#')[2]}"
                for each in endpoints
            }
            raise StirsenseError(
                f"the server offers no current policy for {mode.name}, only {sorted(offered)!r:.200}; "
                "enable Basic256Sha256 in it, or change `security`"
            )
        offer = offers[policy.URI]
        claim = Claim("server", offer.Server.ApplicationUri or "", urlsplit(plant.endpoint).hostname)
        server = Trust(trusted, plant.strict_security).check(offer.ServerCertificate or b"", claim)
        await secure(self, plant, policy, identity, server.certificate)
        self.warnings += server.warnings
        self.certificates = {"client": identity.expires, "plant": expiry(server.certificate)}

    async def create_session(self) -> ua.CreateSessionResult:
        # Unlike those of the discovery, these endpoints come signed.
        made, channel = await super().create_session(), self.security_policy
        offered = self.find_endpoint(made.ServerEndpoints, channel.Mode, channel.URI).UserIdentityTokens
        self._logins = [each for each in offered or () if each.TokenType == ua.UserTokenType.UserName]
        return made

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        """asyncua takes the first on offer, which may be the one that leaves a signed password readable."""
        first = super().server_policy(token_type)
        if (
            token_type != ua.UserTokenType.UserName
            or self.security_policy.Mode != ua.MessageSecurityMode.Sign
        ):
            return first
        logins = {each.SecurityPolicyUri or self.security_policy.URI: each for each in self._logins}
        uri: Any = next((each for each in _PASSWORD_POLICIES if each in logins), None)
        return replace(logins[uri], SecurityPolicyUri=uri) if uri else first

    async def activate_session(self, *args: Any, **kwargs: Any) -> ua.ActivateSessionResult:
        self.warnings += tolerate(list(self._flaws_of_login()), self._plant.strict_security)
        return await super().activate_session(*args, **kwargs)

    def _flaws_of_login(self) -> Iterator[str]:
        if self._plant.user is None or self._plant.security_mode == "sign_and_encrypt":
            return
        if self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri == _PLAIN:
            fix = 'set security = "sign_and_encrypt"' if self._plant.certificate else "give a `certificate`"
            yield (
                "the server takes the password only unencrypted, so it can be overheard; "
                f"{fix}, or have the server encrypt its user name tokens"
            )


def check_credentials(plant: PlantConfig) -> dict[str, float]:
    """Raises for a file that cannot be used, at a start or a reload. Returns when the certificate expires."""
    _read_password(plant)
    for key in ("server_certificate", "trusted_certificates"):
        try:
            if path := getattr(plant, key):
                load_trust_list(path)
        except StirsenseError as error:
            raise ConfigError(f"plant.{key}: {error}") from None
    if plant.certificate and plant.private_key:
        return {"client": load_identity(plant.certificate, plant.private_key).expires}
    return {}


def _read_password(plant: PlantConfig) -> str:
    if plant.password_env is not None:
        if plant.password_env not in os.environ:
            # Its name is left out, in case the password itself was put there.
            raise ConfigError("plant.password_env: no environment variable of that name is set")
        return os.environ[plant.password_env]
    if plant.password_file is None:
        return ""
    return read_secret("plant.password_file", plant.password_file).rstrip("\r\n")
