"""The OPC UA server that stirsense hosts: read-only, and closed to strangers when it has a certificate."""

import asyncio
import gc
import logging
import secrets
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from time import monotonic
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Estimate, Layout
from stirsense.opcua.certificates import Trust, Untrusted, load_identity
from stirsense.opcua.hosted.subscriptions import Subscriptions
from stirsense.opcua.hosted.tags import TagBuilder, UnitTags

logger = logging.getLogger(__name__)

NAMESPACE = "urn:stirsense"
MAX_CONNECTIONS = 100
MAX_REQUEST_BYTES = 4 * 2**20
MAX_NODES_PER_READ = 10_000  # what asyncua's OperationLimits announce
_QUIET_SECONDS = 60
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


class Hosted:
    """Values are made when a client reads or monitors them, so publishing to nobody costs nothing."""

    def __init__(self, server: Server, units: dict[str, UnitTags]) -> None:
        certificate = server.iserver.certificate
        self.url = server.endpoint.geturl()
        self.certificates = (
            {"opcua_server": certificate.not_valid_after_utc.timestamp()} if certificate else {}
        )
        self._units = units
        self._subscriptions = server.iserver.subscription_service.subscriptions
        self._changed: dict[UnitTags, None] = {}
        self._wake = asyncio.Event()

    def publish(self, estimate: Estimate) -> None:
        tags = self._units[estimate.unit]
        tags.show(estimate)
        if self._subscriptions:
            self._changed[tags] = None
            self._wake.set()

    async def _notify_for_ever(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            changed, self._changed = self._changed, {}
            for tags in changed:
                try:
                    if await tags.notify():
                        await asyncio.sleep(0)  # samples go between units
                except Exception:
                    logger.exception("could not notify the hosted server's subscribers")


@asynccontextmanager
async def serve_opcua(config: OpcuaServerConfig, layouts: Sequence[Layout]) -> AsyncIterator[Hosted]:
    # It logs each refused request, so any client could flood the log.
    logging.getLogger("asyncua.server").setLevel(logging.CRITICAL)
    collecting = gc.isenabled()
    gc.disable()  # the address space is a million lasting objects; searching it for garbage doubles the start
    try:
        server = await _make_server(config)
        builder = TagBuilder(server.iserver.aspace, await server.register_namespace(NAMESPACE))
        units = {}
        for layout in layouts:
            units[layout.unit] = builder.add_unit(layout)
            await asyncio.sleep(0)
    finally:
        if collecting:
            gc.enable()
    try:
        await server.start()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StirsenseError(
            f"opcua_server: cannot listen on {config.host} port {config.port}: {cause}"
        ) from None
    hosted = Hosted(server, units)
    notifier = asyncio.create_task(hosted._notify_for_ever())
    try:
        yield hosted
    finally:
        notifier.cancel()
        for transport in list(server.iserver.asyncio_transports):
            transport.abort()  # a client that has stopped reading must not hold up the exit
        for session in list(server.iserver._external_sessions.values()):
            await session.close_session()
        if clock := server.iserver.time_task:  # or stopping waits up to a second for its next tick
            clock.cancel()
            server.iserver.time_task = None
        await server.stop()


async def _make_server(config: OpcuaServerConfig) -> Server:
    identity = trust = None
    if config.certificate and config.private_key and config.trusted_certificates:
        identity = load_identity(config.certificate, config.private_key)
        trust = Trust(config.trusted_certificates)
    server = Server(_ReadOnlyServer(trust))
    server.name = server.manufacturer_name = "stirsense"
    server.product_uri = NAMESPACE
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size = MAX_REQUEST_BYTES
    server.limits.max_chunk_count = MAX_REQUEST_BYTES // 8192
    host = f"[{config.host}]" if ":" in config.host else config.host
    server.set_endpoint(f"opc.tcp://{host}:{config.port}")
    server.set_security_policy(_ENCRYPTED if identity else [ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])  # there are no users, so no password is right
    if identity:
        server.iserver.certificate, server.iserver.private_key = identity.certificate, identity.key
    await server.init()
    await server.set_application_uri(identity.uri if identity else f"urn:{socket.gethostname()}:stirsense")
    await server.set_build_info(
        NAMESPACE, server.name, server.name, version("stirsense"), "", datetime.now(UTC)
    )
    return server


class _ReadOnlyServer(InternalServer):
    def __init__(self, trust: Trust | None) -> None:
        super().__init__(_Doorkeeper(trust))
        self.allow_remote_admin = False
        self.max_connections = MAX_CONNECTIONS
        self.attribute_service = _ReadOnlyAttributes(self.aspace)
        self.subscription_service = self.isession.subscription_service = Subscriptions(self)

    def register_external_session(self, session: InternalSession) -> None:
        # asyncua counts its tokens up, and whoever names one joins that session, on any channel.
        session.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        super().register_external_session(session)

    def register_server(self, *_: Any, **__: Any) -> None:
        """This is no discovery server; asyncua would keep whatever anyone registers."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)


class _ReadOnlyAttributes(AttributeService):
    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        if len(params.NodesToRead) > MAX_NODES_PER_READ:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return super().read(params)

    async def write(self, params: ua.WriteParameters, user: User | None = None) -> list[ua.StatusCode]:
        if user and user.role is UserRole.Admin:  # only the server's own session, which keeps its clock
            return await super().write(params, user)
        return [ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNotWritable))] * len(params.NodesToWrite)


class _Doorkeeper(UserManager):
    """asyncua opens a plaintext channel even where it offers none, so the session is the place to refuse."""

    def __init__(self, trust: Trust | None) -> None:
        self._trust = trust
        self._logged: dict[str, float] = {}

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User:
        if self._trust:
            if not certificate:
                self._log_refusal("it did not sign and encrypt")
                raise ServiceError(ua.StatusCodes.BadSecurityModeRejected)
            try:
                self._trust.check(certificate)
            except Untrusted as error:
                self._log_refusal(str(error))
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted) from None
        return User(role=UserRole.User)

    def _log_refusal(self, reason: str) -> None:
        now = monotonic()
        self._logged = {each: when for each, when in self._logged.items() if now - when < _QUIET_SECONDS}
        if reason not in self._logged and len(self._logged) < 5:
            self._logged[reason] = now
            logger.warning("the hosted OPC UA server refused a client: %s", reason)
