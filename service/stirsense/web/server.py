"""Runs uvicorn inside the service's event loop, and bounds what a connection may cost."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import httptools
import uvicorn
from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stirsense.config.http import HttpConfig
from stirsense.ports import listen
from stirsense.web.app import create_app
from stirsense.web.backend import Backend
from stirsense.web.guard import WRITES_ARE_OFF, Guard
from stirsense.web.metrics import Metrics
from stirsense.web.tls import load_tls

MAX_CONNECTIONS = 800  # under the usual 1,024 open files, which the plant link and the store need too
MAX_HEAD_BYTES = 64 * 1024
HEAD_SECONDS = 10.0
STALL_SECONDS = 30.0
_GRACE_SECONDS = 0.5

log = logging.getLogger(__name__)


class _Parser(httptools.HttpRequestParser):
    """httptools takes all that follows the head of a request with `Upgrade` for another protocol."""

    unread: bytes | None = None

    def feed_data(self, data: Any) -> None:
        try:
            super().feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            self.unread = data[offer.args[0] :]


class _Connection(HttpToolsProtocol):
    """uvicorn would wait for ever, and buffer without end, for a request's head or for a stalled reader."""

    _head_bytes: int | None = 0  # None during a body
    _head_timer: asyncio.TimerHandle | None = None
    _stall_timer: asyncio.TimerHandle | None = None
    _head_without_offer: bytes | None = None
    parser: _Parser

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._renew_parser()
        self._head_timer = self.loop.call_later(HEAD_SECONDS, transport.abort)
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        # An offer of HTTP/2 is declined by ignoring it, so the request is read again without it.
        while self._head_without_offer and self.parser.unread is not None:
            data, self._head_without_offer = self._head_without_offer + self.parser.unread, None
            self._renew_parser()
            super().data_received(data)
        if self._head_bytes and self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response(f"A request's head may have up to {MAX_HEAD_BYTES // 1024} KiB.")
        elif self._head_timer is None and (
            self.cycle is None or self.cycle.response_complete or self._head_bytes
        ):
            self._head_timer = self.loop.call_later(HEAD_SECONDS, self.transport.abort)

    def _renew_parser(self) -> None:
        self.parser = _Parser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade() and (method := self.parser.get_method()) != b"CONNECT":
            start = b"%s %s HTTP/%s" % (method, self.url, self.parser.get_http_version().encode())
            fields = [b"%s: %s" % each for each in self.headers if each[0] != b"upgrade"]
            self._head_without_offer = b"\r\n".join([start, *fields, b"", b""])
            return
        self._head_bytes = None
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        if self._head_without_offer is None:
            self._head_bytes = 0
            super().on_message_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stall_timer = self.loop.call_later(STALL_SECONDS, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stall_timer:
            self._stall_timer.cancel()

    def connection_lost(self, exc: Exception | None) -> None:
        for timer in filter(None, (self._head_timer, self._stall_timer)):
            timer.cancel()
        super().connection_lost(exc)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the runtime's


def _listen(config: HttpConfig) -> socket.socket:
    listener = listen("http", config.host, config.port)
    # asyncio turns Nagle off only for sockets that name TCP, and this one does not. With it on,
    # each answer on a kept connection waits 40 ms. Accepted sockets inherit the setting.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(config: HttpConfig) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host)
    host = f"[{host}]" if ":" in host else host
    return f"{'https' if config.certificate else 'http'}://{host}:{config.port}"


class Http:
    """The routes behind their guard, and the certificate: what a reload can renew."""

    def __init__(self, config: HttpConfig, backend: Backend, metrics: Metrics) -> None:
        self.url = _url(config)
        self._expiries: dict[str, float] = {}
        self._app = create_app(backend, metrics, self._expiries)
        self.renewal(config)()

    def renewal(self, config: HttpConfig) -> Callable[[], None]:
        """Reads the token and the certificate, or raises. What it returns puts them in force."""
        tls, expiries = load_tls(config)
        guard = Guard(self._app, config)

        def renew() -> None:
            self._guard, self._tls = guard, tls
            self._expiries.update(expiries)
            if not guard.takes_writes:
                log.warning(WRITES_ARE_OFF)

        return renew

    def listening_context(self) -> ssl.SSLContext | None:
        """A socket keeps the context that it began with, so that one hands each client on to the newest."""

        def hand_on(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = hand_on
        return self._tls

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Only the end of the process cancels a request that still waits. uvicorn would log that as a fault.
        with suppress(asyncio.CancelledError):
            await self._guard(scope, receive, send)


@asynccontextmanager
async def serve_http(config: HttpConfig, backend: Backend, metrics: Metrics) -> AsyncIterator[Http]:
    """Serves while the block runs. StirsenseError if it cannot start."""
    http = Http(config, backend, metrics)
    server = _Server(
        uvicorn.Config(
            http,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",  # it warns of every malformed request, so a port scan would flood the log
            access_log=False,
            proxy_headers=False,
            server_header=False,
        )
    )
    server.config.load()
    server.config.ssl = http.listening_context()  # uvicorn itself would read only PEM
    with _listen(config) as listener:
        serving = asyncio.create_task(server.serve([listener]), name="http")
        try:
            yield http
        finally:
            server.should_exit = True
            await asyncio.wait([serving], timeout=_GRACE_SECONDS)
            server.force_exit = True
            for connection in list(server.server_state.connections):
                connection.transport.abort()  # streams never end by themselves
            await serving
