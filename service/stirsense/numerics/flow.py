"""Carries a mean over one interval, with the transition matrix and the process noise along its path."""

import math

from stirsense.model.compiled import Evaluation
from stirsense.model.system import System
from stirsense.native.compiler import address_of, call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.linalg import add_scaled, clear, copy, multiply, propagate
from stirsense.numerics.stepper import Stepper, begin, new_stepper, take_step

_STIFF_ABOVE = 3.0  # the interval times the fastest rate
_SLOPE_CHANGE = 0.05  # the share by which a slope may change within one piece of the path
_SERIES_NORM = 0.25


class Flow(Struct):
    system: System
    model: Evaluation
    stepper: Stepper
    size: int  # the states alone, or with the estimated constants
    entries: int
    run: int  # the address of `follow`

    span: float
    mean: Floats  # goes in and comes out
    chain: Floats  # the slope of each constant by its entry in `mean`; 1 for a state
    transition: Floats
    noise: Floats
    stiff: int
    failed: int

    slopes: Floats  # (entry): now
    piece_slopes: Floats  # at the start of the current piece
    exponent: Floats  # their integral over it
    matrix: Floats
    piece_transition: Floats
    piece_noise: Floats
    change: Floats
    scratch: Floats
    scale: Floats
    next_scale: Floats


def new_flow(system: System, model: Evaluation, size: int) -> Flow:
    entries = system.rate_entries if size > system.states else system.state_entries
    squares = ("transition", "noise", "matrix", "piece_transition", "piece_noise", "change", "scratch")
    return Flow(
        system=system,
        model=model,
        stepper=new_stepper(system, model),
        size=size,
        entries=entries,
        run=address_of(follow),
        chain=floats([1.0] * size),
        **{name: zeros(size) for name in ("mean", "scale", "next_scale")},
        **{name: zeros(entries) for name in ("slopes", "piece_slopes", "exponent")},
        **{name: zeros(size, size) for name in squares},
    )


def follow(flow: Flow) -> None:
    system, model, stepper = flow.system, flow.model, flow.stepper
    for i in range(system.states):
        store(model.points, i, 0, flow.mean[i])
        store(stepper.points, i, 0, flow.mean[i])
    call(system.rate_slopes, model)
    for entry in range(flow.entries):
        slope = model.slopes[entry, 0] * flow.chain[system.rate_columns[entry]]
        flow.slopes[entry] = flow.piece_slopes[entry] = slope
        flow.exponent[entry] = 0.0
    flow.failed = 0
    if system.euler:
        _euler_step(flow)
        return

    flow.stiff = flow.span * _fastest_rate(flow, flow.slopes) > _STIFF_ABOVE
    begin(stepper, flow.span, flow.stiff)
    # The path is cut into pieces along which the Jacobian is nearly constant. Each is then exact.
    pieces, piece_span = 0, 0.0
    while stepper.remaining > 0.0:
        step = take_step(stepper)
        if step == 0.0:
            flow.failed = 1
            return
        piece_span += step
        call(system.rate_slopes, model)
        changed = False
        for entry in range(flow.entries):
            slope = model.slopes[entry, 0] * flow.chain[system.rate_columns[entry]]
            flow.exponent[entry] += 0.5 * step * (flow.slopes[entry] + slope)
            flow.slopes[entry] = slope
            changed |= abs(slope - flow.piece_slopes[entry]) > _SLOPE_CHANGE * abs(slope)
        if changed or stepper.remaining <= 0.0:
            _close_piece(flow, piece_span, pieces)
            pieces, piece_span = pieces + 1, 0.0
    for i in range(system.states):
        flow.mean[i] = stepper.points[i, 0]


@inlined
def _euler_step(flow: Flow) -> None:
    system = flow.system
    # The entries that are not written here are always zero.
    for i in range(flow.size):
        flow.transition[i, i] = 1.0
        flow.noise[i, i] = system.noise_density[i] * flow.span
    for entry in range(flow.entries):
        row, column = system.rate_rows[entry], system.rate_columns[entry]
        flow.transition[row, column] = flow.slopes[entry] * flow.span + (row == column)
    call(system.rates, flow.model)
    for i in range(system.states):
        flow.mean[i] += flow.span * flow.model.values[i, 0]


@kernel
def _fastest_rate(flow: Flow, slopes: Floats) -> float:
    """A bound on the Jacobian's eigenvalues that does not depend on the units of the states."""
    system, scale, next_scale = flow.system, flow.scale, flow.next_scale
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
def _close_piece(flow: Flow, span: float, earlier_pieces: int) -> None:
    size = flow.size
    _discretise(flow, span)
    if earlier_pieces:
        multiply(flow.piece_transition, flow.transition, flow.scratch, size, size)
        copy(flow.scratch, flow.transition, size, size)
        propagate(flow.piece_transition, flow.noise, flow.scratch, flow.system.states, size)
        add_scaled(1.0, flow.piece_noise, flow.noise, size, size)
    else:
        copy(flow.piece_transition, flow.transition, size, size)
        copy(flow.piece_noise, flow.noise, size, size)
    for entry in range(flow.entries):
        flow.piece_slopes[entry] = flow.slopes[entry]
        flow.exponent[entry] = 0.0


@inlined
def _discretise(flow: Flow, span: float) -> None:
    """exp(A) and the noise that it gathers, from series over a fraction of the span, then by doubling."""
    system, size = flow.system, flow.size
    matrix, change, noise, scratch = flow.matrix, flow.change, flow.piece_noise, flow.scratch
    norm, fraction, doublings = _fastest_rate(flow, flow.exponent), 1.0, 0
    while norm * fraction > _SERIES_NORM and doublings < 200:
        fraction, doublings = 0.5 * fraction, doublings + 1
    terms = 3 if norm < 0.01 else 5 if norm < 0.08 else 8
    for entry in range(flow.entries):
        matrix[system.rate_rows[entry], system.rate_columns[entry]] = flow.exponent[entry] * fraction

    # `change` is exp(A) - I. Without the I, a slow state beside a fast one is not lost to rounding.
    clear(change, size, size)
    clear(noise, size, size)
    for order in range(terms, -1, -1):
        share = 1.0 / (order + 2)
        multiply(matrix, noise, scratch, size, size)
        for i in range(size):
            for j in range(i + 1):
                noise[i, j] = noise[j, i] = (scratch[i, j] + scratch[j, i]) * share
            noise[i, i] += system.noise_density[i] * span * fraction
        multiply(matrix, change, scratch, size, size)
        clear(change, size, size)
        add_scaled(1.0, matrix, scratch, size, size)
        add_scaled(1.0 / (order + 1), scratch, change, size, size)

    for doubling in range(doublings + 1):
        copy(change, flow.piece_transition, size, size)
        for i in range(size):
            flow.piece_transition[i, i] += 1.0
        if doubling < doublings:
            _double(flow)
    for i in range(size):
        noise[i, i] = math.fabs(noise[i, i])


@inlined
def _double(flow: Flow) -> None:
    size, change, scratch = flow.size, flow.change, flow.scratch
    multiply(change, change, scratch, size, size)
    add_scaled(1.0, change, change, size, size)
    add_scaled(1.0, scratch, change, size, size)
    copy(flow.piece_noise, flow.matrix, size, size)
    propagate(flow.piece_transition, flow.matrix, scratch, flow.system.states, size)
    add_scaled(1.0, flow.matrix, flow.piece_noise, size, size)
    clear(flow.matrix, size, size)
