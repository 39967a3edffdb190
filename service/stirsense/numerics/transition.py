"""The transition matrix and the process noise of a path, from pieces that each have one Jacobian.

Constants do not move, so only the states' rows of the Jacobian count, and those are sparse. Matrices are
kept as (size, state): the cost then grows with the number of constants, and not with its cube.
"""

from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import load, store
from stirsense.native.struct import WIDTH, Floats, Struct, view_from, zeros
from stirsense.numerics.linalg import (
    add_scaled,
    add_sparse_product,
    add_transposed_product,
    clear,
    copy,
    multiply_tall,
    set_scaled,
)

_SERIES_NORM = 0.25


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
    norm, fraction, doublings = fastest_rate(discretiser, discretiser.exponent), 1.0, 0
    while norm * fraction > _SERIES_NORM and doublings < 200:
        fraction, doublings = 0.5 * fraction, doublings + 1
    set_scaled(fraction, discretiser.exponent, discretiser.exponent, 1, discretiser.entries)
    piece.span = span * fraction
    _sum_series(discretiser, piece, 3 if norm < 0.01 else 5 if norm < 0.08 else 8)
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
    copy(whole.noise, noise, size, n)
    for i in range(n):
        for j in range(size):
            transition[i, j] = whole.change[j, i]
        for j in range(n, size):
            noise[i, j] = whole.noise[j, i]
        transition[i, i] += 1.0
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
        for i in range(system.states):
            next_scale[i] = 0.0
        for entry in range(system.state_entries):
            next_scale[system.rate_rows[entry]] += abs(slopes[entry]) * scale[system.rate_columns[entry]]
        previous, bound = bound, 0.0
        for i in range(system.states):
            bound = max(bound, next_scale[i] / scale[i])
        if bound == 0.0 or 0.5 * previous < bound <= previous:
            break
        for i in range(system.states):
            scale[i] = next_scale[i] / bound + 0.01 * scale[i]
    return bound


@inlined
def _sum_series(discretiser: Discretiser, piece: Stretch, terms: int) -> None:
    """Horner's rule, with A the exponent and Q the noise's density times the span.

    change ← A (I + change) / (order + 1)        noise ← Q + (A noise + noise Aᵀ) / (order + 2)
    """
    system, size, entries = discretiser.system, discretiser.size, discretiser.entries
    n, rows, columns, exponent = system.states, system.rate_rows, system.rate_columns, discretiser.exponent
    change, noise, scratch = piece.change, piece.noise, discretiser.scratch
    span, noisy = piece.span, system.state_entries
    for entry in range(system.state_entries, entries):
        noisy = entry + 1 if system.noise_density[columns[entry]] else noisy
    clear(change, size, n)
    clear(noise, size, n)
    for order in range(terms, -1, -1):
        if order < terms:
            share = 1.0 / (order + 2)
            clear(scratch, n, n)
            add_sparse_product(rows, columns, exponent, noisy, noise, scratch, n)
            for i in range(n):
                for j in range(i + 1):
                    noise[i, j] = noise[j, i] = (scratch[i, j] + scratch[j, i]) * share
        for i in range(n):
            noise[i, i] += system.noise_density[i] * span
            change[i, i] += 1.0
        # The constants' rows of the noise obey the same recurrence as the change, one order behind.
        for i in range(n, size):
            variance = system.noise_density[i] * span
            for j in range(0, n, WIDTH):
                store(noise, i, j, variance * load(change, i, j))
        set_scaled(1.0 / (order + 1), change, scratch, n, n)
        clear(change, size, n)
        add_sparse_product(columns, rows, exponent, noisy if order else entries, scratch, change, n)


@kernel
def _append(discretiser: Discretiser, first: Stretch, second: Stretch) -> None:
    """Extends `first` by `second`, which may be itself: Φ = Φ₂ Φ₁, and Q = Φ₂ Q₁ Φ₂ᵀ + Q₂."""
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

    multiply_tall(first.change, second.change, scratch, size, n)
    add_scaled(1.0, second.change, first.change, size, n)
    add_scaled(1.0, scratch, first.change, size, n)
    first.span += second.span
