"""One session with an OPC UA server: node ids by namespace URI, and calls split to the server's limits."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import TypeVar
from urllib.parse import unquote

from asyncua import Client, ua

from stirsense.config.plant import PlantConfig
from stirsense.errors import StirsenseError
from stirsense.opcua.internals.client import transport_of
from stirsense.opcua.node_ids import standard_node
from stirsense.opcua.plant.credentials import PlantClient
from stirsense.opcua.plant.failures import LINK_ERRORS, explain
from stirsense.opcua.plant.values import content_of, number_in
from stirsense.opcua.status import is_good

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Answer = TypeVar("Answer")

ANY_AGE = 2**31 / 1000

_NAMESPACES = standard_node("Server_NamespaceArray")
_LIMITS = {
    "read": "MaxNodesPerRead",
    "write": "MaxNodesPerWrite",
    "browse": "MaxNodesPerBrowse",
    "history": "MaxNodesPerHistoryReadData",
    "monitor": "MaxMonitoredItemsPerCall",
}
_LARGEST_CALL = 1000
_TOO_LARGE = {
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
    ua.StatusCodes.BadEncodingLimitsExceeded,
}
_CLOSE_TIMEOUT = 1.0


class Session:
    def __init__(self, client: Client) -> None:
        self.services = client.uaclient
        self.namespaces: list[str] = []
        self.certificates: dict[str, float] = {}  # when each expires
        self.warnings: list[str] = []  # about its security
        self.is_closed = False
        self._limits = dict.fromkeys(_LIMITS, _LARGEST_CALL)

    async def learn_limits(self) -> None:
        names = [f"Server_ServerCapabilities_OperationLimits_{each}" for each in _LIMITS.values()]
        answers = await self.read([*map(standard_node, names)])
        for name, answer in zip(_LIMITS, answers, strict=True):
            if (limit := number_in(answer)) and limit >= 1:
                self._limits[name] = min(int(limit), self._limits[name])

    async def learn_namespaces(self) -> None:
        """Namespaces may be added during a session. If one moves, every node id in use is wrong."""
        (answer,) = await self.read([_NAMESPACES])
        namespaces = list(content_of(answer) or ()) if is_good(answer.StatusCode) else self.namespaces
        if namespaces[: len(self.namespaces)] != self.namespaces:
            raise ConnectionError("the server has renumbered its namespaces")
        self.namespaces = namespaces

    def resolve(self, text: str) -> ua.NodeId:
        """Raises LookupError with the reason if the server cannot have this node."""
        if text.startswith("nsu="):
            uri, _, identifier = text[4:].partition(";")
            known = next((each for each in (uri, unquote(uri)) if each in self.namespaces), None)
            if known is None:
                raise LookupError(f"the server has no namespace {uri!r}; it has {self.namespaces[1:11]}")
            text = f"ns={self.namespaces.index(known)};{identifier}"
        try:
            node_id = ua.NodeId.from_string(text)
            ua.ua_binary.nodeid_to_binary(node_id)
        except Exception:  # asyncua raises several kinds for a number that is too large
            raise LookupError("it is not a valid node id") from None
        return node_id

    def spell(self, node_id: ua.NodeId) -> str:
        """The inverse of `resolve`."""
        index, text = node_id.NamespaceIndex, node_id.to_string()
        if not 0 < index < len(self.namespaces) or not self.namespaces[index]:
            return text
        uri = self.namespaces[index].replace("%", "%25").replace(";", "%3B")
        return f"nsu={uri};{text.partition(';')[2]}"

    async def read(
        self,
        nodes: Sequence[ua.NodeId],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        max_age: float = 0,
    ) -> list[ua.DataValue]:
        """For a value older than `max_age` seconds a gateway goes to its device, which can be slow."""
        return await self.read_ids([ua.ReadValueId(each, ua.UInt32(attribute)) for each in nodes], max_age)

    async def read_ids(self, ids: list[ua.ReadValueId], max_age: float) -> list[ua.DataValue]:
        parameters = partial(ua.ReadParameters, max_age * 1000, ua.TimestampsToReturn.Both)
        return await self.split("read", ids, lambda part: self.services.read(parameters(part)))

    async def write(self, values: list[ua.WriteValue]) -> list[ua.StatusCode]:
        return await self.split("write", values, lambda part: self.services.write(ua.WriteParameters(part)))

    async def split(
        self, service: str, items: list[Item], call: Callable[[list[Item]], Awaitable[list[Answer]]]
    ) -> list[Answer]:
        """Makes as many calls as the server's limit needs. One that it does not tell is found by halving."""
        answers: list[Answer] = []
        while len(answers) < len(items):
            part = items[len(answers) : len(answers) + self._limits[service]]
            try:
                answered = await call(part)
            except ua.UaStatusCodeError as error:
                if error.code not in _TOO_LARGE or len(part) == 1:
                    raise
                self._limits[service] = len(part) // 2
                continue
            if len(answered or ()) != len(part):
                raise ConnectionError(f"the server gave the wrong number of answers to a {service} call")
            answers += answered
        return answers


@asynccontextmanager
async def deadline(seconds: float | None) -> AsyncIterator[None]:
    """In place of `asyncio.timeout`, around calls to a server.

    When an answer and the deadline come together, as after a pause, asyncua raises a subclass of
    CancelledError. Python 3.11 does not turn that into a TimeoutError, so it would end the task.
    """
    async with asyncio.timeout(seconds):
        try:
            yield
        except asyncio.CancelledError as error:
            raise asyncio.CancelledError from error


@asynccontextmanager
async def open_session(plant: PlantConfig) -> AsyncIterator[Session]:
    async with connect(plant) as session:
        for warning in session.warnings:
            log.warning("the link to the plant at %s: %s", plant.endpoint, warning)
        yield session


@asynccontextmanager
async def spare_session(plant: PlantConfig, main: Session) -> AsyncIterator[Session]:
    """A second one, since many servers answer a connection's requests in turn. Or else the `main` one."""
    async with AsyncExitStack() as stack:
        session = main
        with suppress(*LINK_ERRORS):
            session = await stack.enter_async_context(connect(plant))
        yield session


@asynccontextmanager
async def connect(plant: PlantConfig) -> AsyncIterator[Session]:
    """It logs no warnings."""
    client = PlantClient(plant)
    client.name = client.description = "stirsense"
    client.application_uri = f"urn:{socket.gethostname()}:stirsense"
    client.product_uri = "urn:stirsense"
    client.session_timeout = round(max(10.0, 2 * plant.timeout) * 1000)
    session = Session(client)

    async def note_loss(_: Exception) -> None:
        session.is_closed = True

    client.connection_lost_callback = note_loss
    try:
        await client.apply_credentials()
        await client.connect()
        session.certificates, session.warnings = client.certificates, client.warnings
        await session.learn_namespaces()
        await session.learn_limits()
        yield session
    finally:
        session.is_closed = True
        transport = transport_of(client)
        try:
            with suppress(*LINK_ERRORS):
                async with deadline(_CLOSE_TIMEOUT):
                    await client.disconnect()
        finally:
            if transport:
                transport.abort()


@asynccontextmanager
async def visit(plant: PlantConfig) -> AsyncIterator[Session]:
    """A session for a command, which reports a failure and does not try again. It logs no warnings."""
    try:
        async with connect(plant) as session:
            yield session
    except LINK_ERRORS as error:
        raise StirsenseError(f"{plant.endpoint}: {explain(error)}") from None
