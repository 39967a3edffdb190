"""Finds a tag's type, and puts a value in that type. A PLC refuses any other."""

from collections.abc import Sequence
from contextlib import suppress
from math import isfinite

from asyncua import ua

from stirsense.opcua.node_ids import local_node, standard_node
from stirsense.opcua.plant.failures import explain_status
from stirsense.opcua.plant.session import ANY_AGE, Session
from stirsense.opcua.plant.values import NEEDS_INDEX, content_of, why_no_element
from stirsense.opcua.status import is_good

_Type = ua.VariantType
_LARGEST_FLOAT = 3.4e38
_INTEGERS = {
    _Type.SByte: range(-(2**7), 2**7),
    _Type.Byte: range(2**8),
    _Type.Int16: range(-(2**15), 2**15),
    _Type.UInt16: range(2**16),
    _Type.Int32: range(-(2**31), 2**31),
    _Type.UInt32: range(2**32),
    _Type.Int64: range(-(2**63), 2**63),
    _Type.UInt64: range(2**64),
}
NUMBERS = frozenset({*_INTEGERS, _Type.Float, _Type.Double})
_BUILT_IN = {ua.NodeId(ua.Int32(each)): _Type(each) for each in range(1, 22)}
_ABSTRACT = {
    standard_node("Integer"): _Type.Int32,
    standard_node("UInteger"): _Type.UInt32,
    standard_node("Enumeration"): _Type.Int32,
}
_HAS_SUBTYPE = standard_node("HasSubtype")
_DEEPEST_TYPE = 10


async def types_of(
    session: Session, nodes: Sequence[ua.NodeId], indexes: Sequence[int | None] | None = None
) -> list[ua.VariantType | str]:
    """The type of each tag, or of its element at `indexes`. Or else why it has none."""
    declared = await session.read(nodes, ua.AttributeIds.DataType)
    values = await session.read(nodes, max_age=ANY_AGE)
    ranks = await session.read(nodes, ua.AttributeIds.ValueRank)
    types: list[ua.VariantType | str] = []
    ancestors: dict[ua.NodeId, ua.VariantType] = {}
    for answer, value, rank, index in zip(
        declared, values, ranks, indexes or [None] * len(nodes), strict=True
    ):
        data_type = content_of(answer)
        if not is_good(answer.StatusCode):
            types.append(explain_status(answer.StatusCode))
        elif problem := why_no_element(value, index) or _why_no_scalar(value, rank, index):
            types.append(problem)
        elif data_type in _BUILT_IN:
            types.append(_BUILT_IN[data_type])
        elif value.Value and content_of(value) is not None:  # of a subtype or an abstract type
            types.append(value.Value.VariantType)
        else:
            if data_type not in ancestors:
                ancestors[data_type] = await _nearest_built_in(session, data_type)
            types.append(ancestors[data_type])
    return types


def _why_no_scalar(value: ua.DataValue, rank: ua.DataValue, index: int | None) -> str | None:
    """While a tag has no value, only its ValueRank shows that it is an array."""
    is_array = content_of(value) is None and isinstance(count := content_of(rank), int) and count >= 0
    return NEEDS_INDEX if is_array and index is None else None


async def _nearest_built_in(session: Session, data_type: ua.NodeId | None) -> ua.VariantType:
    """Double, if the server does not tell."""
    for _ in range(_DEEPEST_TYPE):
        if data_type is None or data_type in _BUILT_IN or data_type in _ABSTRACT:
            break
        upwards = ua.BrowseDescription(data_type, ua.BrowseDirection.Inverse, _HAS_SUBTYPE)
        parents = []
        with suppress(ua.UaStatusCodeError):
            found = await session.services.browse(ua.BrowseParameters(NodesToBrowse=[upwards]))
            parents = [each.NodeId for result in found for each in result.References or ()]
        data_type = local_node(parents[0]) if parents else None
    return (_BUILT_IN | _ABSTRACT).get(data_type or ua.NodeId(), _Type.Double)


async def why_unwritable_elements(
    session: Session, nodes: Sequence[ua.NodeId], indexes: Sequence[int | None]
) -> list[str | None]:
    """A server that ignores the range in a read would ignore it in a write, and lose the other elements."""
    ranges = [
        ua.ReadValueId(node, ua.UInt32(ua.AttributeIds.Value), str(index))
        for node, index in zip(nodes, indexes, strict=True)
        if index is not None
    ]
    answers = iter(await session.read_ids(ranges, ANY_AGE))
    return [None if index is None else _why_no_range(next(answers)) for index in indexes]


def _why_no_range(answer: ua.DataValue) -> str | None:
    content = content_of(answer)
    if content is None:
        cause = "it has no value" if is_good(answer.StatusCode) else explain_status(answer.StatusCode)
        return f"the server has not shown that it can address one element of this array ({cause})"
    is_whole = isinstance(content, list) and len(content) != 1
    return "the server cannot address one element of an array" if is_whole else None


async def spans_of(session: Session, nodes: Sequence[ua.NodeId]) -> list[tuple[float, float] | None]:
    """Each tag's EURange, if it has one. A server may clamp a write to it (Part 8)."""
    ranges = await _properties(session, nodes, "EURange")
    return [(each.Low, each.High) if isinstance(each, ua.Range) else None for each in ranges]


async def uoms_of(session: Session, nodes: Sequence[ua.NodeId]) -> list[str | None]:
    """Each tag's EngineeringUnits, if it has any. Some servers give them as plain text."""
    units = await _properties(session, nodes, "EngineeringUnits")
    texts = (each.DisplayName.Text if isinstance(each, ua.EUInformation) else each for each in units)
    return [each if isinstance(each, str) else None for each in texts]


async def _properties(session: Session, nodes: Sequence[ua.NodeId], name: str) -> list[object]:
    paths = [ua.BrowsePath(node, ua.RelativePath.from_string(f".0:{name}")) for node in nodes]
    try:
        results = await session.split("browse", paths, session.services.translate_browsepaths_to_nodeids)
    except ua.UaStatusCodeError:
        return [None] * len(nodes)
    found = {k: local_node(each.Targets[0].TargetId) for k, each in enumerate(results) if each.Targets}
    values = dict(zip(found, map(content_of, await session.read([*found.values()])), strict=True))
    return [values.get(k) for k in range(len(nodes))]


def is_writable(access_level: ua.DataValue) -> bool | None:
    """None if the server does not say."""
    level = content_of(access_level)
    return bool(level & 1 << ua.AccessLevel.CurrentWrite) if isinstance(level, int) else None


def number_as(value: float, kind: ua.VariantType) -> ua.Variant | None:
    """None if it does not fit."""
    if not isfinite(value) or (kind is _Type.Float and abs(value) > _LARGEST_FLOAT):
        return None
    if kind in _INTEGERS:
        return ua.Variant(round(value), kind) if round(value) in _INTEGERS[kind] else None
    return ua.Variant(float(value), kind)


def counter_as(count: int, kind: ua.VariantType) -> ua.Variant | None:
    """Wraps where every PLC's integer can follow, or toggles a bit."""
    if kind is _Type.Boolean:
        return ua.Variant(count % 2 == 1, kind)
    return number_as(count % min(2**15, _INTEGERS.get(kind, range(2**15)).stop), kind)
