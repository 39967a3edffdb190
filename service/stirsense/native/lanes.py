"""Eight doubles as one value, with the usual arithmetic.

LLVM turns each operation into one AVX-512 instruction, two of AVX2 or four of NEON. Its loop vectoriser
does not serve here: it gives up on a model's many rows, and leaves loops of 15 to their scalar tail.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from stirsense.native.struct import WIDTH, element_pointer

Lanes = Any
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_COMPRESS = f"llvm.experimental.vector.compress.v{WIDTH}i64"

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_WIDE_REGISTERS = "+avx512f" in _FEATURES
"""Whether eight sums of lanes fit the processor's registers, beside what they are made of."""


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _broadcast(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _operand(kind: Any) -> Any:
    return _LANES if kind == _LANES else types.float64


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * WIDTH)


def _doubles(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * WIDTH)


def _define_operator(function: Any, instruction: str) -> None:
    @infer_global(function)
    class _Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            return _LANES(*map(_operand, args)) if _LANES in args else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_broadcast(builder, each) for each in args))

    pairs = [(LanesType, LanesType), (LanesType, types.Float), (types.Float, LanesType)]
    for operands in [(LanesType,)] if function is operator.neg else pairs:
        lower_builtin(function, *operands)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)
_define_operator(operator.neg, "fneg")


def _emitter(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an operation on lanes, whose arguments may also be plain numbers."""
    return lambda context, builder, _, args: operation(builder, *(_broadcast(builder, each) for each in args))


def _llvm(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"{name}.v8f64"), [value])


def _lanes_pointer(builder: Any, view: Any, row: Any, column: Any) -> Any:
    return builder.bitcast(element_pointer(builder, view, row, column, WIDTH), _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, view: Any, row: Any, column: Any) -> Any:
    """`view[row, column : column + 8]`. A vector has only row 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_lanes_pointer(builder, *args), align=8)

    return _LANES(view, types.int64, types.int64), emit


@intrinsic
def store(_: Any, view: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_broadcast(builder, args[3]), _lanes_pointer(builder, *args[:3]), align=8)
        return context.get_dummy_value()

    return types.none(view, types.int64, types.int64, _operand(value)), emit


@intrinsic
def transpose_block(_: Any, source: Any, out: Any) -> Any:
    """`out[:8, :8] = source[:8, :8].T`"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def row(view: Any, index: int) -> Any:
            return _lanes_pointer(builder, view, ir.IntType(64)(index), ir.IntType(64)(0))

        rows = [builder.load(row(args[0], i), align=8) for i in range(WIDTH)]
        for bit in (1, 2, 4):
            # Each round swaps one bit of the row's number with that of the column's.
            for i in (each for each in range(WIDTH) if not each & bit):
                low = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
                rows[i], rows[i + bit] = (
                    builder.shuffle_vector(
                        rows[i], rows[i + bit], ir.Constant(ir.VectorType(_INDEX, WIDTH), k)
                    )
                    for k in (low, [j + bit for j in low])
                )
        for i, each in enumerate(rows):
            builder.store(each, row(args[1], i), align=8)
        return context.get_dummy_value()

    return types.none(source, out), emit


@intrinsic
def list_nonzero(_: Any, places: Any, first: Any, x: Any) -> Any:
    """Lists `first + lane` for each lane that is not zero, and returns how many. It writes eight places."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places, first, x = args
        found = builder.fcmp_unordered("!=", x, _doubles(0.0))
        numbers = builder.add(_broadcast(builder, first), ir.Constant(_WORDS, list(range(WIDTH))))
        kind = ir.FunctionType(_WORDS, [_WORDS, found.type, _WORDS])
        compress = cgutils.get_or_insert_function(builder.module, kind, _COMPRESS)
        listed = builder.call(compress, [numbers, found, ir.Constant(_WORDS, ir.Undefined)])
        start = element_pointer(builder, places, first.type(0), first.type(0), WIDTH)
        builder.store(listed, builder.bitcast(start, _WORDS.as_pointer()), align=8)
        return builder.ctpop(builder.zext(builder.bitcast(found, ir.IntType(WIDTH)), first.type))

    return types.int64(places, types.int64, _LANES), emit


@intrinsic
def lanes(_: Any, value: Any) -> Any:
    """A number in every lane. Lanes pass through."""
    return _LANES(_operand(value)), _emitter(lambda builder, x: x)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b. A NaN gives `otherwise`."""

    def choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(*map(_operand, (a, b, then, otherwise))), _emitter(choose)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return _LANES(_operand(x)), _emitter(lambda builder, x: _llvm(builder, "llvm.fabs", x))


@intrinsic
def square_root(_: Any, x: Any) -> Any:
    return _LANES(_operand(x)), _emitter(lambda builder, x: _llvm(builder, "llvm.sqrt", x))


@intrinsic
def nearest_whole(_: Any, x: Any) -> Any:
    return _LANES(_operand(x)), _emitter(lambda builder, x: _llvm(builder, "llvm.rint", x))


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def add_halves(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INDEX, WIDTH), [lane ^ distance for lane in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, order))
        return builder.extract_element(x, _INDEX(0))

    return types.float64(_LANES), _emitter(add_halves)


def polynomial(coefficients: list[float]) -> Any:
    """A function on lanes, from its coefficients in rising order."""

    def evaluate(builder: Any, x: Any) -> Any:
        # Estrin's scheme, in which a term waits for fewer products than in Horner's.
        terms = [_doubles(each) for each in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) & ~1 :]
            terms = [builder.fadd(builder.fmul(high, x), low) for low, high in pairs] + odd_one
            x = builder.fmul(x, x)
        return terms[0]

    return intrinsic(lambda _, x: (_LANES(_LANES), _emitter(evaluate)))


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """For whole exponents from -1022 to 1023."""

    def build(builder: Any, exponent: Any) -> Any:
        # Adding 2^52 leaves the biased exponent in the lowest bits.
        bits = builder.bitcast(builder.fadd(exponent, _doubles(2.0**52 + 1023)), _WORDS)
        return builder.bitcast(builder.shl(bits, _words(52)), _DOUBLES)

    return _LANES(_LANES), _emitter(build)


def _as_whole_number(builder: Any, bits: Any) -> Any:
    """An integer below 2^52 as a double. AVX2 has no instruction for it."""
    shifted = builder.bitcast(builder.or_(bits, _words(0x433 << 52)), _DOUBLES)
    return builder.fsub(shifted, _doubles(2.0**52))


@intrinsic
def binary_exponent(_: Any, x: Any) -> Any:
    """floor(log2(x)), for a positive, normal x."""

    def extract(builder: Any, x: Any) -> Any:
        biased = _as_whole_number(builder, builder.lshr(builder.bitcast(x, _WORDS), _words(52)))
        return builder.fsub(biased, _doubles(1023.0))

    return _LANES(_LANES), _emitter(extract)


@intrinsic
def uniforms(_: Any, counter: Any) -> Any:
    """Two sets of lanes in (0, 1): the halves of SplitMix64's outputs 8·counter to 8·counter + 7."""
    pair = types.UniTuple(_LANES, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _broadcast(builder, builder.mul(args[0], args[0].type(WIDTH)))
        bits = builder.add(first, ir.Constant(_WORDS, list(range(1, WIDTH + 1))))
        for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
            bits = builder.mul(bits, _words(factor))
            bits = builder.xor(bits, builder.lshr(bits, _words(shift)))
        halves = (builder.lshr(bits, _words(32)), builder.and_(bits, _words(2**32 - 1)))
        centred = (builder.fadd(_as_whole_number(builder, half), _doubles(0.5)) for half in halves)
        return context.make_tuple(builder, pair, [builder.fmul(each, _doubles(2.0**-32)) for each in centred])

    return pair(types.int64), emit
