"""The HTTP client with which a service calls its partner, as any other writer would."""

import ssl
from pathlib import Path

import httpx

from stirsense.config.http import HttpConfig
from stirsense.config.standby import StandbyConfig
from stirsense.errors import ConfigError
from stirsense.messages import Message
from stirsense.web.guard import read_token
from stirsense.wording import printable

TIMEOUT = 2.5
_REMEDIES = {401: "; both services need the same token"}


class Partner:
    def __init__(self, standby: StandbyConfig, http: HttpConfig) -> None:
        """It reads the token and the certificates, or raises. It does not connect."""
        self.url = standby.partner
        token = read_token(http)
        self._client = httpx.AsyncClient(
            headers={"content-type": "application/json"}
            | ({"authorization": f"Bearer {token.decode()}"} if token else {}),
            verify=_trust(standby, http),
            timeout=TIMEOUT,
            trust_env=False,  # a proxy for the internet must not get the token
        )

    async def ask(self, message: Message) -> Message:
        """Raises ConnectionError with the cause."""
        try:
            answer = await self._client.post(f"{self.url}/standby", content=message.model_dump_json())
        except httpx.TimeoutException:
            raise ConnectionError(f"it does not answer within {TIMEOUT:g} s") from None
        except httpx.HTTPError as error:
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            remedy = "; see standby.partner_certificate" if is_untrusted else ""
            raise ConnectionError(f"it cannot be reached ({str(error) or 'it hung up'}){remedy}") from None
        try:
            if answer.is_success:
                return Message.model_validate_json(answer.content)
            reason = printable(str(answer.json()["reason"])[:300])
        except (ValueError, KeyError, TypeError):
            raise ConnectionError(f"its answer ({answer.status_code}) is not that of a stirsense") from None
        raise ConnectionError(f"it refuses: {reason}{_REMEDIES.get(answer.status_code, '')}")

    async def close(self) -> None:
        await self._client.aclose()


def _trust(standby: StandbyConfig, http: HttpConfig) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # a certificate is trusted without its authority
    if standby.partner_certificate:
        _add(context, "standby.partner_certificate", standby.partner_certificate)
    elif standby.partner.lower().startswith("https"):
        context.load_default_certs()
        if http.certificate:
            _add(context, "http.certificate", http.certificate)
    return context


def _add(context: ssl.SSLContext, key: str, path: Path) -> None:
    try:
        data = path.read_bytes()
        context.load_verify_locations(
            cadata=data.decode("ascii", "ignore") if b"-----BEGIN" in data else data
        )
    except (ssl.SSLError, ValueError):
        raise ConfigError(f"{key}: {path} is not a PEM certificate, nor one in DER") from None
    except OSError as error:
        raise ConfigError(f"{key}: {path}: {error.strerror}") from None
