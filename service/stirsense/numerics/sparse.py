"""Products with a matrix that has blocks of zeros, as the transition of tanks in series has."""

import numpy as np

from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import absolute, list_nonzero, load
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, padded, view_from
from stirsense.numerics.linalg import (
    add_to_block,
    copy,
    mirror,
    store_block,
    transpose,
    wide_columns,
    zero_block,
)


class Sparsity(Struct):
    """For each four rows of a matrix, the columns in which they are not all zero."""

    rows: int
    counts: Ints  # (four rows)
    columns: Ints  # (four rows, place)


def new_sparsity(size: int) -> Sparsity:
    blocks = padded(size) // 4
    return Sparsity(counts=np.zeros(blocks, np.int64), columns=np.zeros((blocks, padded(size)), np.int64))


@kernel
def find_sparsity(sparsity: Sparsity, a: Floats, rows: int, columns: int) -> None:
    sparsity.rows = rows
    for i in range(0, rows, 4):
        count = 0
        for k in range(0, columns, WIDTH):
            upper = absolute(load(a, i, k)) + absolute(load(a, i + 1, k))
            lower = absolute(load(a, i + 2, k)) + absolute(load(a, i + 3, k))
            count += list_nonzero(view_from(sparsity.columns, i >> 2, count), k, upper + lower)
        sparsity.counts[i >> 2] = count


@kernel
def multiply_sparse(sparsity: Sparsity, a: Floats, b: Floats, out: Floats, columns: int) -> None:
    """out = a · b"""
    wide = wide_columns(columns)
    for j in range(0, wide, 2 * WIDTH):
        _multiply_columns(sparsity, a, view_from(b, 0, j), view_from(out, 0, j), True)
    for j in range(wide, columns, WIDTH):
        _multiply_columns(sparsity, a, view_from(b, 0, j), view_from(out, 0, j), False)


@inlined
def _multiply_columns(sparsity: Sparsity, a: Floats, b: Floats, out: Floats, is_wide: bool) -> None:
    for i in range(0, sparsity.rows, 4):
        sums, factors, columns = zero_block(), view_from(a, i, 0), view_from(sparsity.columns, i >> 2, 0)
        for place in range(sparsity.counts[i >> 2]):
            sums = add_to_block(sums, factors, b, columns[place], False, 1.0, is_wide)
        store_block(view_from(out, i, 0), sums, is_wide)


@kernel
def propagate(
    sparsity: Sparsity, transition: Floats, covariance: Floats, scratch: Floats, rows: int, size: int
) -> None:
    """covariance = transition · covariance · transitionᵀ. Past `rows` the transition is the identity."""
    edge = min(rows + WIDTH - 1 & -WIDTH, size)
    find_sparsity(sparsity, transition, rows, size)
    multiply_sparse(sparsity, transition, covariance, scratch, size)
    copy(view_from(covariance, rows, 0), view_from(scratch, rows, 0), edge - rows, size)
    copy(view_from(scratch, 0, edge), view_from(covariance, 0, edge), rows, size - edge)
    transpose(scratch, covariance, edge, size)
    multiply_sparse(sparsity, transition, covariance, scratch, edge)
    copy(scratch, covariance, rows, edge)
    mirror(covariance, rows)
