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
    add_outer,
    add_scaled,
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


class Pattern(Struct):
    """Some of the Jacobian's entries, by rows or by columns."""

    starts: Ints  # (line + 1): its first place in the next two
    entries: Ints
    across: Ints  # the entry's column, or its row


class Discretiser(Struct):
    system: System
    size: int
    entries: int
    with_noise: int  # or the noise is left as it was
    noisy: int  # the columns up to the last constant that drifts
    by_columns: Pattern
    by_rows: Pattern  # of the noisy columns
    identity: Floats  # (size, state)
    chain: Floats  # (size): the slope of each constant by its entry in a mean; 1 for a state
    exponent: Floats  # (entry): the Jacobian's integral over the open piece, by the constants themselves
    piece: Stretch
    whole: Stretch  # the pieces that are closed
    factor: Floats  # (size, state)
    moved: Floats
    scratch: Floats
    scale: Floats  # (state)
    next_scale: Floats


def new_discretiser(system: System, size: int, entries: int) -> Discretiser:
    n, rows, columns = system.states, system.rate_rows, system.rate_columns
    noisy = np.flatnonzero(system.noise_density[:size]).max(initial=n - 1) + 1

    def pattern(lines: Ints, across: Ints, stop_column: int) -> Pattern:
        order = np.argsort(lines[columns < stop_column], kind="stable")
        starts = np.searchsorted(lines[order], np.arange(size + 1))
        return Pattern(starts=ints(starts), entries=ints(order), across=across[order])

    return Discretiser(
        system=system,
        size=size,
        entries=entries,
        with_noise=1,
        noisy=noisy,
        by_columns=pattern(columns, rows, size),
        by_rows=pattern(rows, columns, noisy),
        identity=floats(np.eye(size, n)),
        chain=floats([1.0] * size),
        exponent=zeros(entries),
        **{name: Stretch(change=zeros(size, n), noise=zeros(size, n)) for name in ("piece", "whole")},
        **{name: zeros(size, n) for name in ("factor", "moved", "scratch")},
        **{name: zeros(n) for name in ("scale", "next_scale")},
    )


@kernel
def close_piece(discretiser: Discretiser, span: float) -> None:
    """Adds the open piece to the whole: a series over a fraction of it, then doubling."""
    system, exponent, is_first = discretiser.system, discretiser.exponent, discretiser.whole.span == 0.0
    piece = discretiser.whole if is_first else discretiser.piece
    # The scales that were found at the start of the path usually still give a bound that is low enough.
    norm, fraction, doublings = _bound(discretiser, exponent), 1.0, 0
    if not norm <= _SERIES_NORM:
        norm = fastest_rate(discretiser, exponent)
    while norm * fraction > _SERIES_NORM and doublings < 200:
        fraction, doublings = 0.5 * fraction, doublings + 1
    set_scaled(fraction, exponent, exponent, 1, discretiser.entries)
    for entry in range(system.state_entries, discretiser.entries):
        exponent[entry] *= discretiser.chain[system.rate_columns[entry]]
    piece.span = span * fraction
    _sum_series(discretiser, piece, _terms_for(norm * fraction))
    for _ in range(doublings):
        _append(discretiser, piece, piece)
    if not is_first:
        _append(discretiser, discretiser.whole, piece)
    clear(exponent, 1, discretiser.entries)


@inlined
def add_jump(discretiser: Discretiser, effect: Floats, cause: Floats, variance: float) -> None:
    """Adds to the whole an instant in which an error grows by `effect` times its product with `cause`.

    That product is itself in doubt by this variance.
    """
    piece, size, n = discretiser.piece, discretiser.size, discretiser.system.states
    piece.span = 0.0
    clear(piece.noise, size, n)
    add_outer(variance, effect, effect, piece.noise, n, n)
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
    """Horner's rule, with A the exponent: Φ ← I + A Φ / (order + 1). The last round leaves out I."""
    n, size, identity = discretiser.system.states, discretiser.size, discretiser.identity
    columns, so_far = discretiser.noisy if discretiser.with_noise else n, identity
    clear(piece.noise, size if discretiser.with_noise else 0, n)
    for order in range(terms, -1, -1):
        if discretiser.with_noise:
            _add_noise_term(discretiser, piece, so_far, order, order == terms)
        out = discretiser.scratch if order & 1 else piece.change
        lines, share = columns if order else size, 1.0 / (order + 1)
        _multiply_by_exponent(
            discretiser, discretiser.by_columns, so_far, out, lines, share, 1.0 if order else 0.0
        )
        so_far = out


@kernel
def _multiply_by_exponent(
    discretiser: Discretiser, pattern: Pattern, b: Floats, out: Floats, lines: int, share: float, ones: float
) -> None:
    """out = share · the pattern's lines · b + ones · I, two lanes' width at a time."""
    n, exponent, identity = discretiser.system.states, discretiser.exponent, discretiser.identity
    for j in range(0, n, 2 * WIDTH):
        right = j + WIDTH if j + WIDTH < n else j  # an odd one at the end is worked out twice
        for line in range(lines):
            sums = right_sums = lanes(0.0)
            for place in range(pattern.starts[line], pattern.starts[line + 1]):
                slope, row = exponent[pattern.entries[place]], pattern.across[place]
                sums += slope * load(b, row, j)
                right_sums += slope * load(b, row, right)
            store(out, line, j, share * sums + ones * load(identity, line, j))
            store(out, line, right, share * right_sums + ones * load(identity, line, right))


@inlined
def _add_noise_term(
    discretiser: Discretiser, piece: Stretch, so_far: Floats, order: int, is_first: bool
) -> None:
    """With Q the noise's density times the span: noise ← Q + (A noise + noise Aᵀ) / (order + 2)"""
    system, noise, product, turned = discretiser.system, piece.noise, discretiser.moved, discretiser.factor
    n = system.states
    if is_first:
        clear(product, n + WIDTH - 1 & -WIDTH, n)
    else:
        _multiply_by_exponent(discretiser, discretiser.by_rows, noise, product, n, 1.0 / (order + 2), 0.0)
    transpose(product, turned, n, n)
    for j in range(0, n, WIDTH):
        variances = piece.span * load(system.noise_density, 0, j)
        for i in range(n):
            both = load(product, i, j) + load(turned, i, j)
            store(noise, i, j, both + variances * load(discretiser.identity, i, j))
        # The constants' rows obey the same recurrence as the transition, one order behind.
        for i in range(n, discretiser.noisy):
            store(noise, i, j, system.noise_density[i] * piece.span * load(so_far, i, j))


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
