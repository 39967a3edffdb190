"""asyncua's server, made read-only, with our own access control and subscriptions."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from math import inf
from time import monotonic
from typing import Any, NamedTuple, Protocol

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession, SessionState
from asyncua.server.uaprocessor import UaProcessor
from asyncua.server.user_managers import UserManager
from asyncua.ua import uaerrors
from asyncua.ua.ua_binary import struct_from_binary

from stirsense.opcua.certificates import Identity
from stirsense.opcua.internals.browsing import BrowsePages
from stirsense.opcua.internals.channel import ExpiringConnection
from stirsense.opcua.node_ids import standard_node
from stirsense.opcua.status import DROPPED_STAMPS, status_with

MAX_CONNECTIONS = 100
MAX_NODES_PER_READ = 10_000  # what asyncua's OperationLimits announce
_CREATE = standard_node("CreateSessionRequest_Encoding_DefaultBinary")
_ACTIVATE = standard_node("ActivateSessionRequest_Encoding_DefaultBinary")
_BROWSE_NEXT = standard_node("BrowseNextRequest_Encoding_DefaultBinary")


class Caller(NamedTuple):
    """A client that asks for a session."""

    certificates: bytes  # the one whose key it has proved to hold, then any it sent; none on a plain channel
    uri: str
    arrived: datetime


class Request(NamedTuple):
    parameters: Any
    answer: Callable[[Any], None]
    deadline: float  # on the monotonic clock

    def refuse(self, code: int) -> None:
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = status_with(code)
        self.answer(fault)


class Services(Protocol):
    """Answers one session's requests about subscriptions."""

    subscriptions: dict[int, Any]

    def handle(self, request: Request) -> None: ...

    def forget_requests(self) -> None: ...

    def close(self, delete_subscriptions: bool) -> None: ...


class ReadOnlyServer(Server):
    def __init__(self) -> None:
        self._inner = _Inner()
        super().__init__(self._inner)

    async def listen(
        self,
        admit: Callable[[Caller], None],
        services_for: Callable[[bytes | None], Services],
        served: Iterable[type],
    ) -> None:
        """In place of `start`. `admit` refuses with a UaStatusCodeError.

        A request whose parameters are of a type in `served` goes to its session's services.
        """
        inner = self._inner
        inner.admit, inner.services_for = admit, services_for
        inner.served = {_request_id(each): each for each in served}
        await self._setup_server_nodes()
        await inner.start()
        host, port = self._get_bind_socket_info()
        self.bserver = _Listener(inner, host, port, self.limits)  # type: ignore[arg-type]
        self.bserver.set_policies(self._policies)
        try:
            await self.bserver.start()
        except Exception:
            await inner.stop()
            raise

    async def set_identity(self, identity: Identity) -> None:
        """Also while it listens. A channel that is open keeps the certificate that it was opened with."""
        holders: list[Any] = [self._inner, *self._policies]
        for holder in holders:
            holder.certificate, holder.private_key = identity.certificate, identity.key
        for endpoint in self._inner.endpoints:
            endpoint.ServerCertificate = ua.ByteString(identity.der)
            endpoint.Server.ApplicationUri = ua.String(identity.uri)
        await self.set_application_uri(identity.uri)

    async def end_sessions(self, is_untrusted: Callable[[Caller], bool]) -> None:
        for session in self._inner.sessions():
            if session.caller and is_untrusted(session.caller):
                channel = session.channel
                await session.close_session()
                if channel:
                    channel._transport.close()

    async def stop(self) -> None:
        for transport in list(self._inner.asyncio_transports):
            transport.abort()  # a client that has stopped reading must not hold up the exit
        for session in self._inner.sessions():
            session.detach()
            await session.close_session()
        await super().stop()


def _request_id(parameters: type) -> ua.NodeId:
    service = parameters.__name__.removesuffix("Parameters")
    return standard_node(f"{service}Request_Encoding_DefaultBinary")


class _Inner(InternalServer):
    admit: Callable[[Caller], None]
    services_for: Callable[[bytes | None], Services]
    served: dict[ua.NodeId, type]

    def __init__(self) -> None:
        super().__init__(_Readers())
        self.allow_remote_admin = False
        self.max_connections = MAX_CONNECTIONS
        self.attribute_service = _ReadOnlyAttributes(self.aspace)

    def sessions(self) -> list["_Session"]:
        return [each for each in self._external_sessions.values() if isinstance(each, _Session)]

    def create_session(self, name: str, user: User | None = None, external: bool = False) -> InternalSession:
        return _Session(self, self.aspace, self.subscription_service, name, user or User(), external)

    def register_external_session(self, session: InternalSession) -> None:
        # asyncua counts its tokens up, and whoever names one joins that session, on any channel.
        session.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        super().register_external_session(session)

    def register_server(self, *_: Any, **__: Any) -> None:
        """This is no discovery server; asyncua would keep whatever anyone registers."""
        raise uaerrors.BadServiceUnsupported


class _Readers(UserManager):
    def get_user(self, *_: Any, **__: Any) -> User:
        return User(role=UserRole.User)


class _ReadOnlyAttributes(AttributeService):
    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        if len(params.NodesToRead) > MAX_NODES_PER_READ:
            raise uaerrors.BadTooManyOperations
        if params.TimestampsToReturn == ua.TimestampsToReturn.Invalid:
            raise uaerrors.BadTimestampsToReturnInvalid
        if params.MaxAge < 0:
            raise uaerrors.BadMaxAgeInvalid
        answers, dropped = super().read(params), DROPPED_STAMPS.get(params.TimestampsToReturn)
        return [replace(each, **dropped) for each in answers] if dropped else answers

    async def write(self, params: ua.WriteParameters, user: User | None = None) -> list[ua.StatusCode]:
        if user and user.role is UserRole.Admin:  # only the server's own session
            return await super().write(params, user)
        return [status_with(ua.StatusCodes.BadNotWritable)] * len(params.NodesToWrite)


class _Session(InternalSession):
    asked: ua.CreateSessionParameters
    pages: BrowsePages
    certificate: bytes | None = None
    caller: Caller | None = None
    services: Services | None = None
    channel: "_Channel | None" = None

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        self.asked, self.pages = params, BrowsePages()
        return await super().create_session(params, sockname)

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        return self.pages.first(await super().browse(params), params.RequestedMaxReferencesPerNode)

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        """asyncua answers Good with no values, which says that the tag had none."""
        codes = ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadHistoryOperationUnsupported
        nodes = params.NodesToRead or ()
        return [ua.HistoryReadResult(status_with(codes[each.NodeId in self.aspace])) for each in nodes]

    async def close_session(self, delete_subs: bool = True) -> None:
        if services := self.services:
            self.services = None
            services.close(delete_subs)
        await super().close_session(delete_subs)

    def detach(self) -> None:
        self.channel = None
        if self.services:
            self.services.forget_requests()


class _Channel(UaProcessor):
    iserver: _Inner
    session: _Session | None
    _connection: ExpiringConnection

    def __init__(self, server: InternalServer, transport: asyncio.Transport, limits: Any) -> None:
        super().__init__(server, transport, limits)
        self._connection = ExpiringConnection(self._connection, transport)

    async def _process_message(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Any) -> bool:
        if typeid == _CREATE and self.session and not self.session.is_activated():
            await self.session.close_session()  # asyncua would forget it here, and keep it for ever
        if typeid == _ACTIVATE:
            self._admit(self.session or self.iserver.lookup_external_session(requesthdr.AuthenticationToken))
        session, kind = self.session, self.iserver.served.get(typeid)
        if not ((kind or typeid == _BROWSE_NEXT) and session and session.services and session.is_activated()):
            return await super()._process_message(typeid, requesthdr, seqhdr, body)

        def answer(response: Any) -> None:
            if not self._transport.is_closing():
                self.send_response(requesthdr.RequestHandle, seqhdr, response)

        self.session_last_activity = monotonic()
        session.touch()
        if kind is None:
            results = session.pages.next(struct_from_binary(ua.BrowseNextParameters, body))
            answer(ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results)))
            return True
        deadline = monotonic() + (requesthdr.TimeoutHint / 1000 or inf)
        session.services.handle(Request(struct_from_binary(kind, body), answer, deadline))
        return True

    def _admit(self, session: InternalSession | None) -> None:
        """asyncua opens a plain channel even where it offers none, so the session is the place to refuse."""
        if not isinstance(session, _Session) or session.state is SessionState.Closed:
            raise uaerrors.BadSessionIdInvalid
        own = self._connection.security_policy.peer_certificate or None
        if session.caller and session.certificate != own:  # it comes back on a new channel
            raise uaerrors.BadSecurityChecksFailed
        chains = self._connection.sent_certificates + (session.asked.ClientCertificate or b"")
        sent = own + chains if own else b""
        caller = Caller(sent, session.asked.ClientDescription.ApplicationUri or "", datetime.now(UTC))
        self.iserver.admit(caller)
        if session.channel is not self:
            if session.channel and session.channel.session is session:
                session.channel.session = None
            session.detach()
        session.certificate, session.caller, session.channel = own, caller, self
        session.services = session.services or self.iserver.services_for(own)

    def _should_close_session_on_transport_loss(self) -> bool:
        return not (self.session and self.session.services and self.session.services.subscriptions)

    def lose(self) -> None:
        self._connection.stop_timer()
        if self.session:
            self.session.detach()


class _Protocol(OPCUAProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.transport:  # or there are too many
            self.processor = _Channel(self.iserver, self.transport, self.limits)
            self.processor.set_policies(self.policies)

    def connection_lost(self, ex: BaseException | None) -> None:
        if isinstance(self.processor, _Channel):
            self.processor.lose()
        super().connection_lost(ex)


class _Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Protocol(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)
