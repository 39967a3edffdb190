"""Small dense matrices. All are padded with zeros to whole lanes, and results never alias operands."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.functions import maximum
from stirsense.native.lanes import (
    HAS_WIDE_REGISTERS,
    Lanes,
    if_less,
    lanes,
    list_nonzero,
    load,
    store,
    total,
    transpose_block,
)
from stirsense.native.struct import WIDTH, Floats, Ints, view_from

# Shares of a state's own variance, so that they serve states of any size.
_NEGLIGIBLE_PIVOT = 1e-12
_NEGATIVE_PIVOT = -1e-3

Four = tuple[Lanes, Lanes, Lanes, Lanes]
Block = tuple[Four, Four]
"""The sums of four rows of a product: in one lane's width, and if the block is wide, in the next."""


@inlined
def copy(source: Floats, out: Floats, rows: int, columns: int) -> None:
    # Down the columns: along a row, LLVM would call memmove for each few numbers.
    for j in range(0, columns, WIDTH):
        for i in range(rows):
            store(out, i, j, load(source, i, j))


@inlined
def clear(out: Floats, rows: int, columns: int) -> None:
    for j in range(0, columns, WIDTH):
        for i in range(rows):
            store(out, i, j, 0.0)


@kernel
def transpose(source: Floats, out: Floats, rows: int, columns: int) -> None:
    """Of `source`. Its padding is transposed with it."""
    for i in range(0, rows, WIDTH):
        for j in range(0, columns, WIDTH):
            transpose_block(view_from(source, i, j), view_from(out, j, i))


@inlined
def add_scaled(factor: float, source: Floats, out: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, i, j, load(out, i, j) + factor * load(source, i, j))


@inlined
def set_scaled(factor: float, source: Floats, out: Floats, rows: int, columns: int) -> None:
    """`out` may be `source`."""
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, i, j, factor * load(source, i, j))


@inlined
def add_outer(factor: float, left: Floats, right: Floats, out: Floats, rows: int, columns: int) -> None:
    """out += factor · left rightᵀ. With left = right, a symmetric matrix stays exactly symmetric."""
    for j in range(0, columns, WIDTH):
        part = load(right, 0, j)
        for i in range(rows):
            store(out, i, j, load(out, i, j) + factor * (left[i] * part))


@inlined
def dot(a: Floats, b: Floats, size: int) -> float:
    sums = lanes(0.0)
    for j in range(0, size, WIDTH):
        sums += load(a, 0, j) * load(b, 0, j)
    return total(sums)


@inlined
def find_nonzero(vector: Floats, places: Ints, size: int) -> int:
    """Lists their places, and returns how many there are."""
    count = 0
    for j in range(0, size, WIDTH):
        count += list_nonzero(view_from(places, 0, count), j, load(vector, 0, j))
    return count


@inlined
def place_of_largest(vector: Floats, size: int, work: Floats) -> int:
    """Of numbers that are not negative."""
    largest = places = lanes(0.0)
    for j in range(0, size, WIDTH):
        places = if_less(largest, load(vector, 0, j), j, places)
        largest = maximum(largest, load(vector, 0, j))
    store(work, 0, 0, places)
    best = 0
    for lane in range(WIDTH):
        place = int(work[lane]) + lane
        best = place if vector[place] > vector[best] else best
    return best


@inlined
def combine_rows(weights: Floats, matrix: Floats, out: Floats, rows: int, columns: int) -> None:
    """out = weightsᵀ · matrix"""
    for j in range(0, columns, WIDTH):
        sums = lanes(0.0)
        for i in range(rows):
            sums += weights[i] * load(matrix, i, j)
        store(out, 0, j, sums)


@inlined
def _load_block(out: Floats, is_wide: bool) -> Block:
    right = WIDTH * is_wide
    return (
        (load(out, 0, 0), load(out, 1, 0), load(out, 2, 0), load(out, 3, 0)),
        (load(out, 0, right), load(out, 1, right), load(out, 2, right), load(out, 3, right)),
    )


@inlined
def zero_block() -> Block:
    zero = lanes(0.0)
    return (zero, zero, zero, zero), (zero, zero, zero, zero)


@inlined
def store_block(out: Floats, sums: Block, is_wide: bool) -> None:
    _store_column(out, 0, sums[0])
    if is_wide:
        _store_column(out, WIDTH, sums[1])


@inlined
def _store_column(out: Floats, j: int, sums: Four) -> None:
    store(out, 0, j, sums[0])
    store(out, 1, j, sums[1])
    store(out, 2, j, sums[2])
    store(out, 3, j, sums[3])


@inlined
def add_to_block(
    sums: Block, a: Floats, b: Floats, k: int, transposed: bool, sign: float, is_wide: bool
) -> Block:
    """Term k of the product of four rows of `a` with `b`."""
    factors = (a[k, 0], a[k, 1], a[k, 2], a[k, 3]) if transposed else (a[0, k], a[1, k], a[2, k], a[3, k])
    return (
        _add_to_column(sums[0], factors, sign * load(b, k, 0)),
        _add_to_column(sums[1], factors, sign * load(b, k, WIDTH * is_wide)),
    )


@inlined
def _add_to_column(sums: Four, factors: tuple[float, float, float, float], part: Lanes) -> Four:
    return (
        sums[0] + factors[0] * part,
        sums[1] + factors[1] * part,
        sums[2] + factors[2] * part,
        sums[3] + factors[3] * part,
    )


@inlined
def wide_columns(columns: int) -> int:
    """How many are taken two lanes' width at a time, which loads fewer numbers for each product."""
    return columns + WIDTH - 1 & -2 * WIDTH if HAS_WIDE_REGISTERS else 0


@inlined
def _product(
    a: Floats, b: Floats, out: Floats, rows: int, inner: int, columns: int, lower: bool, add: float
) -> None:
    """out = a · b, or unless `add` is 0, out += add · aᵀ · b."""
    wide = wide_columns(columns)
    for j in range(0, wide, 2 * WIDTH):
        _product_columns(a, view_from(b, 0, j), view_from(out, 0, j), rows, inner, lower, add, True)
    for j in range(wide, columns, WIDTH):
        _product_columns(a, view_from(b, 0, j), view_from(out, 0, j), rows, inner, lower, add, False)


@inlined
def _product_columns(
    a: Floats, b: Floats, out: Floats, rows: int, inner: int, lower: bool, add: float, is_wide: bool
) -> None:
    # From the bottom up, so that a triangular product may overwrite `b`.
    for i in range(rows - 1 & ~3, -1, -4):
        block, factors = view_from(out, i, 0), view_from(a, 0, i) if add else view_from(a, i, 0)
        sums = _load_block(block, is_wide) if add else zero_block()
        for k in range(min(i + 4, inner) if lower else inner):
            sums = add_to_block(sums, factors, b, k, add != 0.0, add if add else 1.0, is_wide)
        store_block(block, sums, is_wide)


@kernel
def _multiply(a: Floats, b: Floats, out: Floats, rows: int, inner: int, columns: int) -> None:
    _product(a, b, out, rows, inner, columns, False, 0.0)


@inlined
def multiply(a: Floats, b: Floats, out: Floats, size: int, columns: int) -> None:
    """out = a · b, for a square `a`."""
    _multiply(a, b, out, size, size, columns)


@inlined
def multiply_tall(a: Floats, b: Floats, out: Floats, rows: int, size: int) -> None:
    """out = a · b, for a square `b`."""
    _multiply(a, b, out, rows, size, size)


@kernel
def multiply_lower(a: Floats, b: Floats, out: Floats, size: int, columns: int) -> None:
    """out = a · b, for a lower triangular `a`. `out` may be `b`."""
    _product(a, b, out, size, size, columns, True, 0.0)


@kernel
def add_transposed_product(a: Floats, b: Floats, out: Floats, rows: int, inner: int, columns: int) -> None:
    """out += aᵀ · b"""
    _product(a, b, out, rows, inner, columns, False, 1.0)


@kernel
def subtract_gram(a: Floats, out: Floats, inner: int, size: int) -> None:
    """out -= aᵀ · a. A symmetric matrix stays exactly symmetric."""
    _product(a, a, out, size, inner, size, False, -1.0)


@inlined
def mirror(matrix: Floats, size: int) -> None:
    """Copies the lower triangle over the upper."""
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@kernel
def add_gram(a: Floats, weights: Floats, out: Floats, rows: int, columns: int) -> None:
    """Adds a · diag(weights) · aᵀ to the lower triangle of `out`, and spills a little over its diagonal.

    Entry (i, j) is the sum of the lanes at `out[i, 8·j]`, so that many calls need only one summing.
    """
    for i in range(0, rows, 2):
        for j in range(0, i - 1, 4):
            to, below = view_from(out, i, j * WIDTH), view_from(out, i + 1, j * WIDTH)
            sum0, sum1, sum2, sum3 = _four(to)
            sum4, sum5, sum6, sum7 = _four(below)
            for k in range(0, columns, WIDTH):
                first, second = load(a, i, k) * load(weights, 0, k), load(a, i + 1, k) * load(weights, 0, k)
                a0, a1, a2, a3 = load(a, j, k), load(a, j + 1, k), load(a, j + 2, k), load(a, j + 3, k)
                sum0, sum1 = sum0 + first * a0, sum1 + first * a1
                sum2, sum3 = sum2 + first * a2, sum3 + first * a3
                sum4, sum5 = sum4 + second * a0, sum5 + second * a1
                sum6, sum7 = sum6 + second * a2, sum7 + second * a3
            _store_four(to, sum0, sum1, sum2, sum3)
            _store_four(below, sum4, sum5, sum6, sum7)
        if i % 4 == 0:
            _add_corner(view_from(a, i, 0), weights, view_from(out, i, i * WIDTH), columns)


@inlined
def _add_corner(a: Floats, weights: Floats, out: Floats, columns: int) -> None:
    """The three entries on the diagonal that no block of four reaches."""
    upper, mixed, lower = load(out, 0, 0), load(out, 1, 0), load(out, 1, WIDTH)
    for k in range(0, columns, WIDTH):
        first, second, weight = load(a, 0, k), load(a, 1, k), load(weights, 0, k)
        upper += first * weight * first
        mixed += first * weight * second
        lower += second * weight * second
    store(out, 0, 0, upper)
    store(out, 1, 0, mixed)
    store(out, 1, WIDTH, lower)


@inlined
def _four(row: Floats) -> Four:
    return load(row, 0, 0), load(row, 0, WIDTH), load(row, 0, 2 * WIDTH), load(row, 0, 3 * WIDTH)


@inlined
def _store_four(row: Floats, first: Lanes, second: Lanes, third: Lanes, fourth: Lanes) -> None:
    store(row, 0, 0, first)
    store(row, 0, WIDTH, second)
    store(row, 0, 2 * WIDTH, third)
    store(row, 0, 3 * WIDTH, fourth)


@kernel
def cholesky(covariance: Floats, root: Floats, size: int) -> bool:
    """The lower root, with a zero column for each direction that has no variance. False if indefinite.

    `root` must be zero above its diagonal. No jitter is added: it would swamp a trace concentration.
    """
    valid = True
    for j in range(size):
        variance = pivot = covariance[j, j]
        for k in range(j):
            pivot -= root[j, k] * root[j, k]
        valid &= pivot >= _NEGATIVE_PIVOT * variance
        root[j, j] = math.sqrt(pivot) if pivot > _NEGLIGIBLE_PIVOT * abs(variance) else 0.0
        inverse = 1.0 / root[j, j] if root[j, j] > 0.0 else 0.0
        for i in range(j + 1, size):
            value = covariance[i, j]
            for k in range(j):
                value -= root[i, k] * root[j, k]
            root[i, j] = value * inverse
    return valid


@kernel
def is_semidefinite(matrix: Floats, work: Floats, size: int) -> bool:
    """Up to rounding. What `cholesky` forgives, a sharp reading can still turn into a negative variance."""
    copy(matrix, work, size, size)
    for k in range(size):
        pivot, rounding = work[k, k], _NEGLIGIBLE_PIVOT * abs(matrix[k, k])
        if pivot < -rounding:
            return False
        if pivot > rounding:
            inverse = 1.0 / pivot
            for j in range(k + 1 & -WIDTH, size, WIDTH):
                part = inverse * load(work, k, j)
                for i in range(k + 1, min(j + WIDTH, size)):
                    store(work, i, j, load(work, i, j) - work[k, i] * part)
    return True


@kernel
def solve_root(root: Floats, vector: Floats, size: int) -> None:
    """vector = root⁻¹ · vector, leaving out the directions that have no variance."""
    for i in range(size):
        value = vector[i]
        for k in range(i):
            value -= root[i, k] * vector[k]
        vector[i] = value / root[i, i] if root[i, i] > 0.0 else 0.0


@kernel
def solve_root_transposed(root: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        value = vector[i] / root[i, i] if root[i, i] > 0.0 else 0.0
        vector[i] = value
        for k in range(i):
            vector[k] -= root[i, k] * value
