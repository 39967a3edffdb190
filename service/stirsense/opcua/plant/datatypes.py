"""Finds a tag's type, and puts a value in that type. A PLC refuses any other."""

from collections.abc import Sequence
from math import isfinite

from asyncua import ua

from stirsense.opcua.plant.session import ANY_AGE, Session, content_of, explain_status, is_good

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


async def types_of(session: Session, nodes: Sequence[ua.NodeId]) -> list[ua.VariantType | str]:
    """Each tag's type, or why it has none."""
    declared = await session.read(nodes, ua.AttributeIds.DataType)
    types: list[ua.VariantType | str] = []
    for answer, value in zip(declared, await session.read(nodes, max_age=ANY_AGE), strict=True):
        if not is_good(answer.StatusCode):
            types.append(explain_status(answer.StatusCode))
        elif isinstance(content_of(value), list):
            types.append("it holds an array")
        elif content_of(answer) in _BUILT_IN:
            types.append(_BUILT_IN[content_of(answer)])
        else:  # a subtype or an abstract type: its value shows what it takes
            types.append(
                _Type.Double if content_of(value) is None or not value.Value else value.Value.VariantType
            )
    return types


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
