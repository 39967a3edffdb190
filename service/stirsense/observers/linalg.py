"""Small dense matrices. All are padded with zeros to whole lanes, and results never alias operands."""

import math

from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats

# Shares of a state's own variance, so that they serve states of any size.
_NEGLIGIBLE_PIVOT = 1e-12
_NEGATIVE_PIVOT = -1e-3


@inlined
def copy(source: Floats, out: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, i, j, load(source, i, j))


@inlined
def clear(out: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, i, j, 0.0)


@inlined
def add_scaled(factor: float, source: Floats, out: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, i, j, load(out, i, j) + factor * load(source, i, j))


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
def combine_rows(weights: Floats, matrix: Floats, out: Floats, rows: int, columns: int) -> None:
    """out = weightsᵀ · matrix"""
    for j in range(0, columns, WIDTH):
        sums = lanes(0.0)
        for i in range(rows):
            sums += weights[i] * load(matrix, i, j)
        store(out, 0, j, sums)


@kernel
def _multiply(a: Floats, b: Floats, out: Floats, size: int, columns: int, triangular: bool) -> None:
    for i in range(0, size, 4):
        inner = min(i + 4, size) if triangular else size
        for j in range(0, columns, WIDTH):
            sum0 = sum1 = sum2 = sum3 = lanes(0.0)
            for k in range(inner):
                part = load(b, k, j)
                sum0 += a[i, k] * part
                sum1 += a[i + 1, k] * part
                sum2 += a[i + 2, k] * part
                sum3 += a[i + 3, k] * part
            store(out, i, j, sum0)
            store(out, i + 1, j, sum1)
            store(out, i + 2, j, sum2)
            store(out, i + 3, j, sum3)


@inlined
def multiply(a: Floats, b: Floats, out: Floats, size: int, columns: int) -> None:
    """out = a · b, for a square `a`."""
    _multiply(a, b, out, size, columns, False)


@inlined
def multiply_lower(a: Floats, b: Floats, out: Floats, size: int, columns: int) -> None:
    """The same for a lower triangular `a`, in half the time."""
    _multiply(a, b, out, size, columns, True)


@inlined
def mirror(matrix: Floats, size: int) -> None:
    """Copies the lower triangle over the upper."""
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@kernel
def carry(transition: Floats, covariance: Floats, scratch: Floats, size: int) -> None:
    """covariance = transition · covariance · transitionᵀ"""
    multiply(transition, covariance, scratch, size, size)
    for i in range(size):
        for j in range(i):
            scratch[i, j], scratch[j, i] = scratch[j, i], scratch[i, j]
    multiply(transition, scratch, covariance, size, size)
    mirror(covariance, size)


@kernel
def add_gram(a: Floats, b: Floats, out: Floats, rows: int, columns: int) -> None:
    """Adds a · bᵀ to the lower triangle of `out`, and spills a little over its diagonal."""
    for i in range(0, rows, 4):
        for j in range(0, min(i + 4, rows), 2):
            sum00 = sum10 = sum20 = sum30 = sum01 = sum11 = sum21 = sum31 = lanes(0.0)
            for k in range(0, columns, WIDTH):
                a0, a1, a2, a3 = load(a, i, k), load(a, i + 1, k), load(a, i + 2, k), load(a, i + 3, k)
                b0, b1 = load(b, j, k), load(b, j + 1, k)
                sum00, sum10, sum20, sum30 = (
                    sum00 + a0 * b0,
                    sum10 + a1 * b0,
                    sum20 + a2 * b0,
                    sum30 + a3 * b0,
                )
                sum01, sum11, sum21, sum31 = (
                    sum01 + a0 * b1,
                    sum11 + a1 * b1,
                    sum21 + a2 * b1,
                    sum31 + a3 * b1,
                )
            out[i, j] += total(sum00)
            out[i + 1, j] += total(sum10)
            out[i + 2, j] += total(sum20)
            out[i + 3, j] += total(sum30)
            out[i, j + 1] += total(sum01)
            out[i + 1, j + 1] += total(sum11)
            out[i + 2, j + 1] += total(sum21)
            out[i + 3, j + 1] += total(sum31)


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
