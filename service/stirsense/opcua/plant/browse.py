"""Walks a server's folders and lists its variables."""

from collections.abc import AsyncIterator, Awaitable
from typing import NamedTuple

from asyncua import ua

from stirsense.opcua.plant.datatypes import is_writable, types_of
from stirsense.opcua.plant.session import Session, content_of, is_good

MAX_DEPTH = 32
MAX_NODES = 1_000_000

_SERVER = ua.NodeId(ua.Int32(ua.ObjectIds.Server))
_HIERARCHY = ua.NodeId(ua.Int32(ua.ObjectIds.HierarchicalReferences))
_PROPERTY = ua.NodeId(ua.Int32(ua.ObjectIds.HasProperty))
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
    level = [(root, "")]
    for _ in range(MAX_DEPTH):
        below = []
        for start in range(0, len(level), _STEP):
            parents = level[start : start + _STEP]
            variables = []
            for (_, path), children in zip(parents, await _children(session, parents), strict=True):
                for child in children:
                    node_id = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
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


async def _children(
    session: Session, parents: list[tuple[ua.NodeId, str]]
) -> list[list[ua.ReferenceDescription]]:
    async def call(part: list[ua.BrowseDescription]) -> list[list[ua.ReferenceDescription]]:
        results = await session.services.browse(ua.BrowseParameters(NodesToBrowse=part))
        return [await _all_of(each, one, len(part) > 1) for each, one in zip(results, part, strict=False)]

    def more(point: bytes) -> Awaitable[list[ua.BrowseResult]]:
        return session.services.browse_next(ua.BrowseNextParameters(False, [point]))

    async def _all_of(
        result: ua.BrowseResult, asked: ua.BrowseDescription, is_batch: bool
    ) -> list[ua.ReferenceDescription]:
        if is_batch and result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints:
            return (await call([asked]))[0]
        references = list(result.References or ())
        while result.ContinuationPoint and result.References and len(references) < MAX_NODES:
            (result,) = await more(result.ContinuationPoint)
            references += result.References or ()
        return references

    wanted = [
        ua.BrowseDescription(
            NodeId=node_id,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=_HIERARCHY,
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        for node_id, _ in parents
    ]
    return await session.split("browse", wanted, call)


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
