"""The plant's OPC UA server: whom it lets in, and how it goes down."""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import uacrypto
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from plant_sim.history import History
from plant_sim.services import NO_SECURITY, Services
from plant_sim.subscriptions import Grants, Subscription
from plant_sim.tags import Tags

_LIMIT_NODES = (
    "MaxNodesPerRead",
    "MaxNodesPerWrite",
    "MaxNodesPerBrowse",
    "MaxMonitoredItemsPerCall",
    "MaxNodesPerHistoryReadData",
)


@dataclass(frozen=True)
class Access:
    """Where the server listens, and whom it lets in."""

    host: str
    port: int
    certificate: Path | None = None
    private_key: Path | None = None
    trusted: Path | None = None
    user: str | None = None
    password: str | None = field(default=None, repr=False)


class PlantServer(UserManager):
    def __init__(self, access: Access, tags: Tags, history: History, clock: Callable[[], datetime]) -> None:
        self.services = Services()
        self._is_suspended = False
        self._password_policies: list[tuple[ua.UserTokenPolicy, Any]] = []
        self._access = access
        self._tags, self._history = tags, history
        self._service_level = 255
        self._clock = clock
        self._trusted: bytes | None = None
        self._listening = False
        self._server = Server(user_manager=self)
        host = f"[{access.host}]" if ":" in access.host else access.host
        self.url = f"opc.tcp://{host}:{access.port}"

    async def start(self) -> None:
        server = self._server
        server.name = "plant-sim"
        server.set_endpoint(self.url)
        server.disable_clock()
        uri = await self._load_security()
        gc.disable()  # all that is built here lasts, and searching it for garbage would delay scans
        await server.init()
        await server.set_application_uri(uri)
        await self._tags.build(server)
        gc.freeze()
        gc.enable()
        self.services.take_over(server, self._tags, self._history, self._now)
        try:
            await server.start()
        except (OSError, UnicodeError) as error:
            raise ValueError(f"cannot listen on {self.url}: {getattr(error, 'strerror', error)}") from None
        self._listening = True
        self._password_policies = [
            (policy, policy.SecurityPolicyUri)
            for endpoint in server.iserver.endpoints
            for policy in endpoint.UserIdentityTokens
            if policy.TokenType is ua.UserTokenType.UserName
        ]

    async def listen(self, wanted: bool) -> None:
        """Going down forgets every session and subscription, as a restart does."""
        listener, internal = self._server.bserver, self._server.iserver
        if listener is None or wanted == self._listening:
            return
        self._listening = wanted
        if wanted:
            await listener.start()
            return
        for transport in list(internal.asyncio_transports):
            transport.abort()
        await listener.stop()
        for session in list(internal._external_sessions.values()):
            await session.close_session()

    async def set_limit(self, limit: int) -> None:
        if limit != self.services.limit:
            self.services.limit = limit
            for name in _LIMIT_NODES:
                node = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}")
                await self._server.get_node(node).write_value(limit, ua.VariantType.UInt32)

    async def set_grants(self, grants: Grants) -> None:
        """Like a PLC's, they change only with a restart."""
        if grants != Subscription.grants:
            await self.listen(False)
            Subscription.grants, self._server.iserver.max_subscriptions = grants, grants.subscriptions

    async def set_suspended(self, is_suspended: bool) -> None:
        if is_suspended != self._is_suspended:
            self._is_suspended = is_suspended
            state = ua.ServerState.Suspended if is_suspended else ua.ServerState.Running
            node = self._server.get_node(ua.ObjectIds.Server_ServerStatus_State)
            await node.write_value(state, ua.VariantType.Int32)

    async def set_service_level(self, level: int) -> None:
        if level != self._service_level:
            self._service_level = level
            node = self._server.get_node(ua.ObjectIds.Server_ServiceLevel)
            await node.write_value(level, ua.VariantType.Byte)

    def set_plain_password(self, is_plain: bool) -> None:
        for policy, own in self._password_policies:
            policy.SecurityPolicyUri = NO_SECURITY if is_plain else own

    async def tick(self) -> None:
        """Tells those who monitor the server's clock."""
        await self._server.write_attribute_value(self._server.iserver.current_time_node.nodeid, self._now())

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        if self._access.certificate and not certificate:
            raise ServiceError(ua.StatusCodes.BadSecurityModeRejected)
        if self._trusted and certificate != self._trusted:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
        return (
            User(UserRole.User)
            if (username, password) == (self._access.user, self._access.password)
            else None
        )

    async def _load_security(self) -> str:
        """Returns the application URI."""
        access, server = self._access, self._server
        server.set_identity_tokens([ua.UserNameIdentityToken if access.user else ua.AnonymousIdentityToken])
        plain = ua.SecurityPolicyType.NoSecurity
        if not (access.certificate and access.private_key):
            server.set_security_policy([plain])
            return "urn:plant-sim:server"
        server.set_security_policy([policy for policy in server._security_policy if policy != plain])
        try:
            await server.load_certificate(path := access.certificate)
            names = server.iserver.certificate.extensions.get_extension_for_class(
                uacrypto.x509.SubjectAlternativeName
            )
            uri = names.value.get_values_for_type(uacrypto.x509.UniformResourceIdentifier)[0]
            await server.load_private_key(path := access.private_key)
            if access.trusted:
                self._trusted = uacrypto.der_from_x509(
                    await uacrypto.load_certificate(path := access.trusted)
                )
        except (ValueError, TypeError, IndexError, uacrypto.x509.ExtensionNotFound):
            raise ValueError(f"{path}: cannot be used; `stirsense certificate` makes one that can") from None
        return uri

    def _now(self, *_: Any) -> ua.DataValue:
        now: Any = self._clock()
        return ua.DataValue(
            ua.Variant(now, ua.VariantType.DateTime), SourceTimestamp=now, ServerTimestamp=now
        )
