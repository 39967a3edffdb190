"""The OPC UA server that stirsense hosts: read-only, and for trusted clients only if it has a certificate."""

import asyncio
import gc
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version

from asyncua import ua

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.estimate import Estimate, Layout
from stirsense.opcua.certificates import Identity
from stirsense.opcua.hosted.access import AccessControl
from stirsense.opcua.hosted.space import Space
from stirsense.opcua.hosted.subscribers import SERVED, Subscriber, Subscribers
from stirsense.opcua.hosted.tags import UnitTags
from stirsense.opcua.internals.server import ReadOnlyServer

logger = logging.getLogger(__name__)

NAMESPACE = "urn:stirsense"
MAX_REQUEST_BYTES = 4 * 2**20
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


class Hosted:
    """Values are made when a client reads or monitors them, so publishing to nobody costs nothing."""

    def __init__(
        self, config: OpcuaServerConfig, access: AccessControl, server: ReadOnlyServer, namespace: int
    ) -> None:
        self.url = server.endpoint.geturl()
        self._config, self._access, self._server = config, access, server
        self._space = Space(server, namespace)
        self._subscribers = Subscribers(self._space)
        self._changed: dict[UnitTags, None] = {}
        self._wake = asyncio.Event()

    @property
    def certificates(self) -> dict[str, float]:
        """When each expires."""
        return {"opcua_server": self._access.identity.expires} if self._access.identity else {}

    def publish(self, estimate: Estimate) -> None:
        """One that was on its way when its unit was edited or removed is dropped."""
        tags = self._space.units.get(estimate.unit)
        if tags and tags.fits(estimate._layout):
            tags.show(estimate)
            if self._subscribers.subscriptions:
                self._changed[tags] = None
                self._wake.set()

    def check_units(self, layouts: Sequence[Layout]) -> None:
        """Raises what `set_units` would."""
        self._space.plan(layouts)

    async def set_units(self, layouts: Sequence[Layout]) -> None:
        """Serves these units from now on. One whose tags stay the same keeps its estimate.

        Monitored items go on wherever their node id is still there, or comes back.
        """
        space, units = self._space, self._space.plan(layouts)
        for name in space.obsolete_units(units):
            space.remove(name)
        for name, unit in units.items():
            if space.units.get(name) is not unit:
                if name in space.units:
                    space.remove(name)
                space.add(unit)
                await asyncio.sleep(0)  # samples go between units
        self._subscribers.refresh()

    async def renew(self, config: OpcuaServerConfig) -> None:
        """Reads the certificates again, and ends the sessions of clients that are no longer trusted."""
        for key, is_changed in (
            ("host", config.host != self._config.host),
            ("port", config.port != self._config.port),
            ("certificate", bool(config.certificate) != bool(self._config.certificate)),
        ):
            if is_changed:
                raise ConfigError(f"opcua_server.{key}: this change needs a restart")
        self._access = access = AccessControl(config)
        if access.identity:
            await self._server.set_identity(access.identity)
            await self._server.end_sessions(access.is_untrusted)

    @asynccontextmanager
    async def _serving(self) -> AsyncIterator[None]:
        try:
            await self._server.listen(
                lambda caller: self._access.admit(caller), partial(Subscriber, self._subscribers), SERVED
            )
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StirsenseError(
                f"opcua_server: cannot listen on {self._config.host} port {self._config.port}: {cause}"
            ) from None
        self._space.add_clock()
        tasks = [asyncio.create_task(each) for each in (self._keep_notifying(), self._space.keep_ticking())]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await self._server.stop()
            self._subscribers.close()

    async def _keep_notifying(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            changed, self._changed = self._changed, {}
            for tags in changed:
                try:
                    if tags.notify():
                        await asyncio.sleep(0)  # samples go between units
                except Exception:
                    logger.exception("could not notify the hosted server's subscribers")


@asynccontextmanager
async def serve_opcua(config: OpcuaServerConfig, layouts: Sequence[Layout]) -> AsyncIterator[Hosted]:
    # It logs each refused request, so any client could flood the log.
    logging.getLogger("asyncua.server").setLevel(logging.CRITICAL)
    access = AccessControl(config)
    collecting = gc.isenabled()
    gc.disable()  # the address space is a million lasting objects; searching it for garbage doubles the start
    try:
        server = await _make_server(config, access.identity)
        hosted = Hosted(config, access, server, await server.register_namespace(NAMESPACE))
        await hosted.set_units(layouts)
    finally:
        if collecting:
            gc.enable()
    async with hosted._serving():
        yield hosted


async def _make_server(config: OpcuaServerConfig, identity: Identity | None) -> ReadOnlyServer:
    server = ReadOnlyServer()
    server.name = server.manufacturer_name = "stirsense"
    server.product_uri = NAMESPACE
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size = MAX_REQUEST_BYTES
    server.limits.max_chunk_count = MAX_REQUEST_BYTES // 8192
    server.disable_clock()  # ours is read when it is wanted
    host = f"[{config.host}]" if ":" in config.host else config.host
    server.set_endpoint(f"opc.tcp://{host}:{config.port}")
    server.set_security_policy(_ENCRYPTED if identity else [ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])  # there are no users, so no password is right
    await server.init()
    if identity:
        await server.set_identity(identity)
    else:
        await server.set_application_uri(f"urn:{socket.gethostname()}:stirsense")
    await server.set_build_info(
        NAMESPACE, server.name, server.name, version("stirsense"), "", datetime.now(UTC)
    )
    return server
