"""Who may ask what. It is plain ASGI and does little for a read, since every request passes through it."""

import asyncio
import os
import socket
from functools import lru_cache
from hmac import compare_digest
from ipaddress import ip_address
from urllib.parse import urlsplit

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stirsense.config.http import HttpConfig
from stirsense.config.secrets import read_secret
from stirsense.errors import ConfigError
from stirsense.web.answers import refusal

MAX_BODY_BYTES = 64 * 1024
BODY_SECONDS = 10.0
MIN_TOKEN_LENGTH = 16
WRITES_ARE_OFF = (
    "lab results cannot be entered, nor anything else changed, because the service listens off loopback "
    "and has no token; "
    "set http.token_env or http.token_file, or else http.allow_writes_without_token = true"
)
_READS = frozenset({"GET", "HEAD", "OPTIONS"})
_ON_EVERY_ANSWER = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]


def read_token(config: HttpConfig) -> bytes | None:
    if config.token_env:
        place, token = f"http.token_env: the variable {config.token_env}", os.environ.get(config.token_env)
        if token is None:
            raise ConfigError(f"{place} is not set")
    elif config.token_file:
        place = f"http.token_file: {config.token_file}"
        token = read_secret("http.token_file", config.token_file)
    else:
        return None
    token = token.strip()
    if not (MIN_TOKEN_LENGTH <= len(token) <= 1000 and token.isascii() and token.isprintable()):
        raise ConfigError(f"{place} must hold one line of {MIN_TOKEN_LENGTH} to 1000 ASCII characters")
    return token.encode()


class Guard:
    def __init__(self, app: ASGIApp, config: HttpConfig) -> None:
        self._app = app
        self._token = read_token(config)
        self.takes_writes = bool(self._token) or config.on_loopback or config.allow_writes_without_token
        own = {"localhost", "*.localhost", config.host.lower(), socket.gethostname().lower()}
        self._names = own | set(config.allowed_hosts)
        self._knows_host = lru_cache(256)(self._is_own_host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_ON_EVERY_ANSWER]
            await send(message)

        refused = self._check_host(scope)
        if refused is None and scope["method"] not in _READS:
            headers = Headers(scope=scope)
            refused = _check_site(headers) or self._check_token(headers)
            if refused is None:
                body = await _read_body(receive)
                if isinstance(body, Response):
                    refused = body
                else:
                    receive = _replay(body, receive)
        await (refused or self._app)(scope, receive, send_with_headers)

    def _check_host(self, scope: Scope) -> Response | None:
        """A site that points its own name at this machine (DNS rebinding) still sends that name."""
        for key, value in scope["headers"]:
            if key == b"host" and not self._knows_host(value):
                name = value.decode("latin-1")
                return refusal(403, f"this service is not known as {name!r:.100}; see http.allowed_hosts")
        return None

    def _is_own_host(self, header: bytes) -> bool:
        try:
            name = (urlsplit("//" + header.decode("ascii")).hostname or "").removesuffix(".")
        except ValueError:
            return False
        if name in self._names or any(each[0] == "*" and name.endswith(each[1:]) for each in self._names):
            return True
        try:
            ip_address(name)
        except ValueError:
            return False
        return True

    def _check_token(self, headers: Headers) -> Response | None:
        if self._token is None:
            return None if self.takes_writes else refusal(403, WRITES_ARE_OFF)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and compare_digest(given.strip().encode("latin-1"), self._token):
            return None
        reason = "the token is wrong" if given else "this needs the token, as Authorization: Bearer TOKEN"
        return refusal(401, reason, {"WWW-Authenticate": "Bearer"})


def _check_site(headers: Headers) -> Response | None:
    """Browsers say where a write comes from, and a page cannot change that. Other clients say nothing."""
    site, origin = headers.get("sec-fetch-site"), headers.get("origin")
    if site is not None:
        foreign = site not in ("same-origin", "none")
    else:
        foreign = origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
    if foreign:
        return refusal(403, "another web site cannot change anything here")
    # Old browsers send no Origin with a form. One can spell JSON as plain text, and an empty one would reset.
    form = headers.get("content-type", "").lower()
    is_page = form.startswith("application/x-www-form") and "text/html" in headers.get("accept", "")
    if is_page or form.startswith(("text/plain", "multipart/")):
        return refusal(415, "send the body with Content-Type: application/json")
    return None


async def _read_body(receive: Receive) -> bytes | Response:
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while (message := await receive())["type"] == "http.request":
                body += message.get("body", b"")
                if len(body) > MAX_BODY_BYTES:
                    return refusal(413, f"a body may have up to {MAX_BODY_BYTES // 1024} KiB")
                if not message.get("more_body"):
                    return body
    except TimeoutError:
        pass
    return refusal(408, f"the body did not arrive within {BODY_SECONDS:g} s", {"Connection": "close"})


def _replay(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return unread.pop() if unread else await receive()

    return replayed
