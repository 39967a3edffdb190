"""The transition matrix and the process noise of a path, from pieces that each have one Jacobian.

Constants do not move, so only the states' rows of the Jacobian count, and those are sparse. Matrices are
kept as (size, state): the cost then grows with the number of constants, and not with its cube.
"""

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import lanes, load, store
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, floats, ints, view_from, zeros
from stirsense.numerics.linalg import (
    add_scaled,
    add_sparse_product,
    add_transposed_product,
    clear,
    copy,
    multiply_tall,
    set_scaled,
    transpose,
)

_SERIES_NORM = 0.25
_SERIES_ERROR = 1e-9  # far below that of the path along which the slopes were taken


class Stretch(Struct):
    """What a stretch of the path does to an error."""

    span: float
    # (size, state): the transition less I, transposed. So a slow state is not rounded away by a fast one.
    change: Floats
    noise: Floats  # (size, state). Among the constants it is only their density times the span


class Discretiser(Struct):
    system: System
    size: int
    entries: int
    with_noise: int  # or the noise is left as it was
    starts: Ints  # (size + 1): the first entry of each column
    noisy: int  # the columns up to the last constant that drifts
    identity: Floats  # (state, state)
    exponent: Floats  # (entry): the Jacobian's integral over the open piece
    piece: Stretch
    whole: Stretch  # the pieces that are closed
    factor: Floats  # (size, state)
    moved: Floats
    scratch: Floats
    scale: Floats  # (state)
    next_scale: Floats


def new_discretiser(system: System, size: int, entries: int) -> Discretiser:
    n = system.states
    return Discretiser(
        with_noise=1,
        starts=ints(np.searchsorted(system.rate_columns[:entries], np.arange(size + 1))),
        noisy=np.flatnonzero(system.noise_density[:size]).max(initial=n - 1) + 1,
        identity=floats(np.eye(n)),
        system=system,
        size=size,
        entries=entries,
        exponent=zeros(entries),
        **{name: Stretch(change=zeros(size, n), noise=zeros(size, n)) for name in ("piece", "whole")},
        **{name: zeros(size, n) for name in ("factor", "moved", "scratch")},
        **{name: zeros(n) for name in ("scale", "next_scale")},
    )


@kernel
def close_piece(discretiser: Discretiser, span: float) -> None:
    """Adds the open piece to the whole: a series over a fraction of it, then doubling."""
    is_first = discretiser.whole.span == 0.0
    piece = discretiser.whole if is_first else discretiser.piece
    # The scales that were found at the start of the path usually still give a bound that is low enough.
    norm, fraction, doublings = _bound(discretiser, discretiser.exponent), 1.0, 0
    if not norm <= _SERIES_NORM:
        norm = fastest_rate(discretiser, discretiser.exponent)
    while norm * fraction > _SERIES_NORM and doublings < 200:
        fraction, doublings = 0.5 * fraction, doublings + 1
    set_scaled(fraction, discretiser.exponent, discretiser.exponent, 1, discretiser.entries)
    piece.span = span * fraction
    _sum_series(discretiser, piece, _terms_for(norm * fraction))
    for _ in range(doublings):
        _append(discretiser, piece, piece)
    if not is_first:
        _append(discretiser, discretiser.whole, piece)
    clear(discretiser.exponent, 1, discretiser.entries)


@inlined
def add_jump(discretiser: Discretiser, effect: Floats, cause: Floats) -> None:
    """Adds to the whole an instant in which an error grows by `effect` times its product with `cause`."""
    piece, size, n = discretiser.piece, discretiser.size, discretiser.system.states
    piece.span = 0.0
    clear(piece.noise, size, n)
    for i in range(size):
        set_scaled(cause[i], effect, view_from(piece.change, i, 0), 1, n)
    _append(discretiser, discretiser.whole, piece)


@inlined
def write_out(discretiser: Discretiser, transition: Floats, noise: Floats) -> None:
    """The whole, as square matrices. The entries that are not written here never change."""
    system, whole, size = discretiser.system, discretiser.whole, discretiser.size
    n = system.states
    transpose(whole.change, transition, size, n)
    for i in range(min(n + WIDTH - 1 & -WIDTH, size)):
        transition[i, i] += 1.0
    if not discretiser.with_noise:
        return
    copy(whole.noise, noise, size, n)
    for i in range(n):
        for j in range(n, size):
            noise[i, j] = whole.noise[j, i]
        noise[i, i] = abs(noise[i, i])
    for i in range(n, size):
        noise[i, i] = system.noise_density[i] * whole.span


@kernel
def fastest_rate(discretiser: Discretiser, slopes: Floats) -> float:
    """A bound on the Jacobian's eigenvalues that does not depend on the units of the states."""
    system, scale, next_scale = discretiser.system, discretiser.scale, discretiser.next_scale
    for i in range(system.states):
        scale[i] = system.typical[i]
    bound = 0.0
    # Power iteration on the absolute values, with a shift that keeps every scale above zero.
    for _ in range(6):
        previous, bound = bound, _bound(discretiser, slopes)
        if bound == 0.0 or 0.5 * previous < bound <= previous:
            break
        for i in range(system.states):
            scale[i] = next_scale[i] * (1.0 / bound) + 0.01 * scale[i]
    return bound


@kernel
def _bound(discretiser: Discretiser, slopes: Floats) -> float:
    """Collatz and Wielandt's, which holds for any positive scales."""
    system, scale, next_scale = discretiser.system, discretiser.scale, discretiser.next_scale
    clear(next_scale, 1, system.states)
    for entry in range(system.state_entries):
        next_scale[system.rate_rows[entry]] += abs(slopes[entry]) * scale[system.rate_columns[entry]]
    bound = 0.0
    for i in range(system.states):
        bound = max(bound, next_scale[i] / scale[i])
    return bound


@inlined
def _terms_for(norm: float) -> int:
    terms, next_term = 3, norm**4 / 120  # three even for a norm of 0, which integrators in a row have
    while next_term > _SERIES_ERROR and terms < 8:
        terms += 1
        next_term *= norm / (terms + 2)
    return terms


@inlined
def _sum_series(discretiser: Discretiser, piece: Stretch, terms: int) -> None:
    """Horner's rule, with A the exponent: change ← A (I + change) / (order + 1)"""
    system, size = discretiser.system, discretiser.size
    exponent, starts = discretiser.exponent, discretiser.starts
    n, change, scratch, identity = system.states, piece.change, discretiser.scratch, discretiser.identity
    columns = discretiser.noisy if discretiser.with_noise else n
    clear(change, columns, n)
    clear(piece.noise, size if discretiser.with_noise else 0, n)
    for order in range(terms, -1, -1):
        if discretiser.with_noise:
            _add_noise_term(discretiser, piece, order)
        share = 1.0 / (order + 1)
        for j in range(0, n, 2 * WIDTH):
            right = j + WIDTH if j + WIDTH < n else j  # two lanes' width at a time
            for i in range(n):
                store(scratch, i, j, share * (load(change, i, j) + load(identity, i, j)))
                store(scratch, i, right, share * (load(change, i, right) + load(identity, i, right)))
            for column in range(columns if order else size):
                sums = right_sums = lanes(0.0)
                for entry in range(starts[column], starts[column + 1]):
                    sums += exponent[entry] * load(scratch, system.rate_rows[entry], j)
                    right_sums += exponent[entry] * load(scratch, system.rate_rows[entry], right)
                store(change, column, j, sums)
                store(change, column, right, right_sums)


@inlined
def _add_noise_term(discretiser: Discretiser, piece: Stretch, order: int) -> None:
    """With Q the noise's density times the span: noise ← Q + (A noise + noise Aᵀ) / (order + 2)"""
    system, noise, product, turned = discretiser.system, piece.noise, discretiser.moved, discretiser.factor
    n, entries, share = system.states, discretiser.starts[discretiser.noisy], 1.0 / (order + 2)
    clear(product, n + WIDTH - 1 & -WIDTH, n)
    add_sparse_product(
        system.rate_rows, system.rate_columns, discretiser.exponent, entries, noise, product, n
    )
    transpose(product, turned, n, n)
    for j in range(0, n, WIDTH):
        variances = piece.span * load(system.noise_density, 0, j)
        for i in range(n):
            both = load(product, i, j) + load(turned, i, j)
            store(noise, i, j, share * both + variances * load(discretiser.identity, i, j))
        # The constants' rows obey the same recurrence as the change, one order behind.
        for i in range(n, discretiser.noisy):
            store(noise, i, j, system.noise_density[i] * piece.span * load(piece.change, i, j))


@kernel
def _append(discretiser: Discretiser, first: Stretch, second: Stretch) -> None:
    """Extends `first` by `second`, which may be itself: Φ = Φ₂ Φ₁"""
    size, n, scratch = discretiser.size, discretiser.system.states, discretiser.scratch
    if discretiser.with_noise:
        _append_noise(discretiser, first, second)
    multiply_tall(first.change, second.change, scratch, size, n)
    add_scaled(1.0, second.change, first.change, size, n)
    add_scaled(1.0, scratch, first.change, size, n)
    first.span += second.span


@inlined
def _append_noise(discretiser: Discretiser, first: Stretch, second: Stretch) -> None:
    """Q = Φ₂ Q₁ Φ₂ᵀ + Q₂"""
    system, size = discretiser.system, discretiser.size
    n, factor, moved, scratch = system.states, discretiser.factor, discretiser.moved, discretiser.scratch
    copy(second.change, factor, size, n)
    for i in range(n):
        factor[i, i] += 1.0

    multiply_tall(first.noise, factor, moved, size, n)
    add_transposed_product(view_from(first.noise, n, 0), view_from(factor, n, 0), moved, n, size - n, n)
    for i in range(n, size):
        variance = system.noise_density[i] * first.span
        for j in range(0, n, WIDTH):
            row = load(moved, i, j) + variance * load(factor, i, j)
            store(moved, i, j, row)
            store(first.noise, i, j, row + load(second.noise, i, j))
    copy(second.noise, scratch, n, n)
    add_transposed_product(factor, moved, scratch, n, size, n)
    for i in range(n):
        for j in range(i + 1):
            first.noise[i, j] = first.noise[j, i] = scratch[i, j]
