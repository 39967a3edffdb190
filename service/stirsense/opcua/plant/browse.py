"""Walks a server's folders and lists its variables."""

from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from typing import NamedTuple

from asyncua import ua

from stirsense.opcua.node_ids import local_node, standard_node
from stirsense.opcua.plant.datatypes import is_writable, types_of
from stirsense.opcua.plant.failures import explain_status
from stirsense.opcua.plant.session import Session
from stirsense.opcua.plant.values import content_of
from stirsense.opcua.status import is_good

MAX_DEPTH = 32
MAX_NODES = 1_000_000
MAX_PAGES = 20_000  # that continue a list, in one walk
MAX_IDLE_PAGES = 200  # in a row, with nothing new

_SERVER = standard_node("Server")
_HIERARCHY = standard_node("HierarchicalReferences")
_PROPERTY = standard_node("HasProperty")
_STEP = 200  # nodes looked at between two pieces of output


class Variable(NamedTuple):
    node: str
    path: str
    kind: str
    is_writable: bool
    value: str


async def walk(session: Session, root: ua.NodeId, match: str) -> AsyncIterator[Variable]:
    """The variables whose node id or path holds `match`, leaving out the server's own and properties."""
    seen = {root, _SERVER}
    level, lister = [(root, "")], _Lister(session)
    for _ in range(MAX_DEPTH):
        below = []
        for start in range(0, len(level), _STEP):
            parents = level[start : start + _STEP]
            variables = []
            lists = await lister.children([node_id for node_id, _ in parents])
            for (_, path), children in zip(parents, lists, strict=True):
                for child in children:
                    node_id = local_node(child.NodeId)
                    if node_id in seen or child.ReferenceTypeId == _PROPERTY or len(seen) > MAX_NODES:
                        continue
                    seen.add(node_id)
                    below.append((node_id, f"{path}/{child.BrowseName.Name}"))
                    text = f"{session.spell(node_id)} {below[-1][1]}"
                    if child.NodeClass == ua.NodeClass.Variable and match.casefold() in text.casefold():
                        variables.append(below[-1])
            for variable in await _describe(session, variables):
                yield variable
        level = below


class _Lister:
    """Lists the children of nodes, page by page. The session's warnings say where a list was cut short."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._max_idle_pages = MAX_IDLE_PAGES
        self._pages_left = MAX_PAGES
        self._has_warned = False

    async def children(self, parents: list[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        wanted = [
            ua.BrowseDescription(
                NodeId=node_id,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=_HIERARCHY,
                IncludeSubtypes=True,
                NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for node_id in parents
        ]
        return await self._session.split("browse", wanted, self._call)

    async def _call(self, part: list[ua.BrowseDescription]) -> list[list[ua.ReferenceDescription]]:
        results = await self._session.services.browse(ua.BrowseParameters(NodesToBrowse=part))
        return [
            (await self._call([asked]))[0]
            if len(part) > 1 and result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints
            else await self._all_pages(asked.NodeId, result)
            for asked, result in zip(part, results or (), strict=False)
        ]

    async def _all_pages(self, parent: ua.NodeId, page: ua.BrowseResult) -> list[ua.ReferenceDescription]:
        """A page may be empty and not the last: a server that filters, or is slow, sends what it has."""
        found: dict[ua.NodeId, ua.ReferenceDescription] = {}
        idle_pages = 0
        while True:
            before = len(found)
            for each in page.References or ():
                found.setdefault(each.NodeId, each)
            idle_pages = 0 if len(found) > before else idle_pages + 1
            self._pages_left -= bool(page.ContinuationPoint and not idle_pages)
            if not page.ContinuationPoint:
                break
            if idle_pages >= self._max_idle_pages or self._pages_left <= 0 or len(found) >= MAX_NODES:
                self._max_idle_pages = 1  # it may do the same for every node
                self._warn(parent, "the server never ends its list")
                with suppress(ua.UaStatusCodeError):
                    await self._next(page, release=True)
                break
            (page,) = await self._next(page)
            if not is_good(page.StatusCode):
                self._warn(parent, explain_status(page.StatusCode))
        return list(found.values())

    def _next(self, page: ua.BrowseResult, release: bool = False) -> Awaitable[list[ua.BrowseResult]]:
        return self._session.services.browse_next(ua.BrowseNextParameters(release, [page.ContinuationPoint]))

    def _warn(self, parent: ua.NodeId, cause: str) -> None:
        if not self._has_warned:
            self._session.warnings.append(
                f"tags may be missing, first under {self._session.spell(parent)}: {cause}"
            )
        self._has_warned = True


async def _describe(session: Session, variables: list[tuple[ua.NodeId, str]]) -> list[Variable]:
    nodes = [node_id for node_id, _ in variables]
    columns = (
        await types_of(session, nodes),
        await session.read(nodes, ua.AttributeIds.UserAccessLevel),
        await session.read(nodes),
    )
    return [
        Variable(
            session.spell(node_id),
            path,
            "other" if isinstance(kind, str) else kind.name,
            is_writable(level) is True,
            _show(value),
        )
        for (node_id, path), kind, level, value in zip(variables, *columns, strict=True)
    ]


def _show(value: ua.DataValue) -> str:
    if value.StatusCode and not is_good(value.StatusCode):
        return value.StatusCode.name
    content = content_of(value)
    return f"{content:.6g}" if isinstance(content, float) else f"{content!s:.40}"
