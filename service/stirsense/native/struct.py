"""Structs that Python builds and kernels use through one pointer.

A subclass of `Struct` lists its fields as annotations. Python sees NumPy arrays and numbers. A kernel
sees the same memory, with arrays as bare views: `a[i]`, `a[i, j]` and `view_from(a, i, j)`, and no shape.
Passing many real arrays between kernels would cost more than a small filter's whole step.
"""

import ctypes
import inspect
import math
import operator
import sys
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, get_args, get_origin
from weakref import WeakValueDictionary

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from stirsense.native import bounds
from stirsense.native.saved import OWN, Saved, within

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Room = TypeVar("Room")

WIDTH = 8
"""The number of doubles that kernels work on at once."""
_WORD = ir.IntType(64)
_SLOTS = 3 if bounds.CHECKED else 2  # for each field. An array has its address, its columns and its rows


def padded(size: int) -> int:
    return max(-(-size // WIDTH), 1) * WIDTH


def _address_of(array: NDArray[Any]) -> int:
    """Quicker than `array.ctypes.data`. Through a view, or the array would keep its buffer's description."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.view().data)) if array.size else array.ctypes.data


def zeros(*shape: int) -> Floats:
    """An array on a cache line's edge, with every dimension padded to whole lanes."""
    return _aligned(tuple(map(padded, shape)))


def vectors(count: int, size: int) -> Floats:
    """Like `zeros`, for rows that are only taken one at a time, and so need none for padding."""
    return _aligned((max(count, 1), padded(size)))


def _aligned(shape: tuple[int, ...]) -> Floats:
    count = math.prod(shape)
    raw = np.zeros(count + WIDTH)
    start = -_address_of(raw) // raw.itemsize % WIDTH
    return raw[start : start + count].reshape(shape)


def floats(values: Any) -> Floats:
    """A padded copy."""
    source = np.asarray(values, dtype=np.float64)
    array = zeros(*source.shape)
    array[tuple(slice(size) for size in source.shape)] = source
    return array


def ints(values: Any) -> Ints:
    return np.array(values, dtype=np.int64)


class Field(NamedTuple):
    """A saved one."""

    view: NDArray[Any]
    """Flat, and live."""
    declared: Saved


class ViewType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"View({dtype})")


class StructType(types.Type):
    def __init__(self, name: str, members: dict[str, tuple[int, Any]]) -> None:
        self.members = members
        super().__init__(name)


class _Scalar:
    """A number that lives in the struct's table, so that both sides see a change."""

    def __init__(self, slot: int, table: str) -> None:
        self.slot, self.table = slot, table

    def __get__(self, struct: Any, owner: type) -> Any:
        return struct.__dict__[self.table].item(self.slot)

    def __set__(self, struct: Any, value: float) -> None:
        struct.__dict__[self.table][self.slot] = value


class Struct:
    """Fields may be int, float, Floats, Ints, a Struct, or `tuple[SomeStruct, ...]`. Numbers start at 0."""

    numba_type: ClassVar[StructType]
    _saved_fields: ClassVar[dict[str, Saved]]

    def __init_subclass__(cls) -> None:
        members: dict[str, tuple[int, Any]] = {}
        cls._saved_fields = {name: each for name, each in vars(cls).items() if isinstance(each, Saved)}
        for name, hint in inspect.get_annotations(cls).items():
            slot = _SLOTS * len(members)
            members[name] = (slot, _numba_type_of(hint))
            if hint in (int, float):
                setattr(cls, name, _Scalar(slot, "_table" if hint is int else "_float_table"))
        cls.numba_type = StructType(f"{cls.__module__}.{cls.__name__}", members)

    def __init__(self, **fields: Any) -> None:
        table = np.zeros(_SLOTS * len(self.numba_type.members), np.int64)
        self.__dict__.update(_table=table, _float_table=table.view(np.float64), _address=_address_of(table))
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def address(self) -> int:
        return self.__dict__["_address"]

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self.numba_type.members[name]
        table = self.__dict__["_table"]
        if type(kind) is StructType:  # `isinstance` is slow for numba's abstract classes
            table[slot] = value.address
        elif type(kind) is ViewType:
            array = value
            if isinstance(value, tuple):
                array = self.__dict__[f"_{name}_addresses"] = ints([each.address for each in value])
            expected = np.float64 if kind.dtype is types.float64 else np.int64
            if array.dtype != expected or not array.flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous array of {expected.__name__}")
            table[slot] = _address_of(array)
            table[slot + 1] = array.shape[-1]
            if bounds.CHECKED:
                table[slot + 2] = math.prod(array.shape[:-1])
        object.__setattr__(self, name, value)

    def shared(self, role: Hashable, build: Callable[[], Room]) -> Room:
        """Working room, built once for all who ask this struct for it. They must not run at the same time."""
        # Held weakly: a cycle would keep a bank's megabytes until Python next looked for one.
        rooms = self.__dict__.setdefault("_rooms", WeakValueDictionary())
        if (room := rooms.get(role)) is None:
            room = rooms[role] = build()
        return room

    def with_zeros(self, count: int) -> Self:
        """For each saved array that it was not given."""
        for name in self._saved_fields:
            if type(self.numba_type.members[name][1]) is ViewType and name not in self.__dict__:
                setattr(self, name, zeros(count))
        return self

    def saved(self, prefix: str, outer: Saved = Saved()) -> dict[str, Field]:  # noqa: B008
        """By dotted name."""
        found: dict[str, Field] = {}
        for name, inner in self._saved_fields.items():
            (slot, kind), path, declared = (
                self.numba_type.members[name],
                sys.intern(f"{prefix}.{name}"),  # all units have the same few hundred
                within(outer, inner),
            )
            if type(kind) is StructType:
                found |= getattr(self, name).saved(path, declared)
            elif type(kind) is ViewType:
                array = getattr(self, name)
                if array.ndim != len(declared.axes) and OWN not in declared.axes:
                    raise TypeError(f"{path} must declare {array.ndim} axes")
                found[path] = Field(array.reshape(-1), declared)
            else:
                table = self.__dict__["_table" if kind == types.int64 else "_float_table"]
                found[path] = Field(table[slot : slot + 1], declared)
        return found


def _numba_type_of(hint: Any) -> Any:
    if hint in (int, float):
        return types.int64 if hint is int else types.float64
    if hint in (Floats, Ints):
        return ViewType(types.float64 if hint == Floats else types.int64)
    return ViewType(get_args(hint)[0].numba_type) if get_origin(hint) is tuple else hint.numba_type


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("stride", types.int64)]
        if bounds.CHECKED:
            members += [("rows", types.int64), ("columns", types.int64), ("name", types.voidptr)]
        super().__init__(manager, kind, members)


@infer_getattr
class _StructAttributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.members[name][1] if name in struct.members else None


def _slot_pointer(builder: Any, table: Any, slot: int, value_type: Any) -> Any:
    return builder.bitcast(builder.gep(table, [_WORD(slot)]), value_type.as_pointer())


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, table: Any, name: str) -> Any:
    slot, kind = struct.members[name]

    def load(slot: int, member: Any) -> Any:
        value = builder.load(_slot_pointer(builder, table, slot, context.get_value_type(member)))
        if not isinstance(kind, types.Number):
            # No kernel rebinds an array or a struct, so LLVM may lift these loads out of loops.
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(kind, ViewType):
        return load(slot, kind)
    parts = [load(slot, types.CPointer(kind.dtype)), load(slot + 1, types.int64)]
    if bounds.CHECKED:
        parts += [load(slot + 2, types.int64), parts[1], bounds.text(builder, f"{struct.name}.{name}")]
    return cgutils.make_anonymous_struct(builder, parts)


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    slot, kind = signature.args[0].members[name]
    if not isinstance(kind, types.Number):
        raise TypeError(f"a kernel cannot rebind {name}")
    value = context.cast(builder, args[1], signature.args[1], kind)
    builder.store(value, _slot_pointer(builder, args[0], slot, value.type))


def element_pointer(builder: Any, view: Any, row: Any, column: Any, width: int = 1) -> Any:
    if bounds.CHECKED:
        bounds.check(builder, view, row, column, width)
    is_first = isinstance(row, ir.Constant) and row.constant == 0
    offset = column if is_first else builder.add(builder.mul(row, builder.extract_value(view, 1)), column)
    return builder.gep(builder.extract_value(view, 0), [offset], inbounds=True)


def _index_type(index: Any) -> Any:
    return types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, 2)


def _indexed(builder: Any, view: Any, index: Any) -> Any:
    if index.type == _WORD:
        return element_pointer(builder, view, _WORD(0), index)
    return element_pointer(builder, view, *cgutils.unpack_tuple(builder, index))


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return args[0].dtype(args[0], _index_type(args[1])) if isinstance(args[0], ViewType) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], ViewType):
            return types.none(args[0], _index_type(args[1]), args[0].dtype)
        return None


@lower_builtin(operator.getitem, ViewType, types.Integer)
@lower_builtin(operator.getitem, ViewType, types.UniTuple)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_indexed(builder, *args))


@lower_builtin(operator.setitem, ViewType, types.Integer, types.Any)
@lower_builtin(operator.setitem, ViewType, types.UniTuple, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _indexed(builder, args[0], args[1]))
    return context.get_dummy_value()


@intrinsic
def as_block(_: Any, view: Any) -> Any:
    """A view whose rows are eight long, of which LLVM then knows each address."""
    return view(view), lambda context, builder, _, args: builder.insert_value(args[0], _WORD(WIDTH), 1)


@intrinsic
def view_from(_: Any, view: Any, row: Any, column: Any) -> Any:
    """`view[row:, column:]`. With one index, the result reads as the rest of that row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view, row, column = args
        rest = builder.insert_value(view, element_pointer(builder, view, row, column, width=0), 0)
        for place, skipped in ((2, row), (3, column)) if bounds.CHECKED else ():
            rest = builder.insert_value(rest, builder.sub(builder.extract_value(view, place), skipped), place)
        return rest

    return view(view, types.int64, types.int64), emit
