"""Carries a mean over one interval, with the transition matrix and the process noise along its path.

The path is cut into pieces along which the Jacobian is nearly constant. The integrator only watches the
error of the mean, so a sub-step is also taken back if the slopes changed too much within it.
"""

import math

import numpy as np

from stirsense.model.compiled import Evaluation
from stirsense.model.switches import MARGINS
from stirsense.model.system import System
from stirsense.native.compiler import address_of, call, inlined, kernel
from stirsense.native.functions import maximum
from stirsense.native.lanes import absolute, if_less, lanes, load, store, total, transpose_block
from stirsense.native.struct import WIDTH, Floats, Struct, floats, view_from, zeros
from stirsense.numerics.linalg import add_scaled, clear, copy
from stirsense.numerics.saltation import Saltation, add_saltation, new_saltation
from stirsense.numerics.stepper import (
    Stepper,
    begin,
    new_stepper,
    point_within,
    take_back,
    take_step,
    time_of,
)
from stirsense.numerics.transition import Discretiser, close_piece, fastest_rate, new_discretiser, write_out

_STIFF_ABOVE = 3.0  # the interval times the fastest rate
_SLOPE_CHANGE = 0.05  # the share by which a slope may change within one piece of the path
_HARMLESS = 0.01  # or by more, if that moves a state by less than this share of its spread
_PATIENCE = 400  # sub-steps. A slope that chatters at a kink, or has no limit, never settles
# The eight lanes take the slopes at eight points of a sub-step, its end first. With its start they
# make Simpson's rule.
_NODES = np.array([np.arange(WIDTH, 0, -1) / WIDTH, np.array([1, 4, 2, 4, 2, 4, 2, 4]) / 24])
_START_WEIGHT = 1 / 24


class Flow(Struct):
    system: System
    model: Evaluation
    slope_model: Evaluation  # gives the slopes of `transition` and `noise`, with its own constants
    stepper: Stepper
    discretiser: Discretiser
    size: int  # the states alone, or with the estimated constants
    entries: int
    run: int  # the address of `follow`
    saltation: Saltation
    add_saltation: int  # its address, where the rates can jump

    span: float
    mean: Floats  # goes in and comes out
    lag: Floats  # those slopes are taken at the path's states plus this
    transition: Floats
    noise: Floats
    slopes: Floats  # (entry): at the end of the path
    stiffness: float  # the span times the fastest rate at its start
    stiff: int
    failed: int

    nodes: Floats  # (2, lane): shares of a sub-step, and their weights
    node_slopes: Floats  # (lane, eight entries)
    is_entry: Floats  # 0 in the padding, for which the model may give slopes too
    piece_slopes: Floats  # (entry): at the start of the open piece
    end_slopes: Floats  # at the end of the last sub-step
    changes: Floats  # the most that they changed within it
    step_exponent: Floats  # their integral over it
    memory: Floats  # (state): for how long a push on it lasts
    spread: Floats  # (state): roughly, its sd at the end of the span


def new_flow(system: System, model: Evaluation, size: int, slope_model: Evaluation | None = None) -> Flow:
    entries = system.rate_entries if size > system.states else system.state_entries
    flow = Flow(
        system=system,
        model=model,
        slope_model=slope_model or model,
        stepper=new_stepper(system, model),
        discretiser=system.shared(("discretiser", size), lambda: new_discretiser(system, size, entries)),
        size=size,
        entries=entries,
        run=address_of(follow),
        transition=floats(np.eye(size)),
        noise=system.shared(("noise", size), lambda: zeros(size, size)),
        nodes=floats(_NODES),
        is_entry=floats([1.0] * entries),
        node_slopes=zeros(WIDTH, WIDTH),
        **{name: zeros(size) for name in ("mean", "lag", "memory", "spread")},
        **{
            name: zeros(entries)
            for name in ("slopes", "piece_slopes", "end_slopes", "changes", "step_exponent")
        },
    )
    if system.region_rows > MARGINS:
        flow.saltation = new_saltation(flow.stepper, flow.discretiser, flow.mean)
        flow.add_saltation = address_of(add_saltation)
    return flow


def follow(flow: Flow) -> None:
    system, slope_model = flow.system, flow.slope_model
    for i in range(system.states):
        store(slope_model.points, i, 0, flow.mean[i] + flow.lag[i])
    store(slope_model.clock, 0, 0, flow.stepper.start_time)
    call(system.rate_slopes, slope_model)
    for entry in range(flow.entries):
        flow.slopes[entry] = slope_model.slopes[entry, 0]
    flow.failed = 0
    if system.euler:
        _euler_step(flow)
    else:
        _integrate(flow)


@inlined
def _euler_step(flow: Flow) -> None:
    system, chain = flow.system, flow.discretiser.chain
    # The entries that are not written here are always zero.
    for i in range(flow.size):
        flow.transition[i, i] = 1.0
        flow.noise[i, i] = system.noise_density[i] * flow.span
    for entry in range(flow.entries):
        row, column = system.rate_rows[entry], system.rate_columns[entry]
        flow.transition[row, column] = flow.slopes[entry] * chain[column] * flow.span + (row == column)
    for i in range(system.states):
        store(flow.model.points, i, 0, flow.mean[i])
    call(system.rates, flow.model)
    for i in range(system.states):
        flow.mean[i] += flow.span * flow.model.values[i, 0]


@inlined
def _integrate(flow: Flow) -> None:
    stepper, discretiser, n, entries = flow.stepper, flow.discretiser, flow.system.states, flow.entries
    for i in range(n):
        store(stepper.points, i, 0, flow.mean[i])
    flow.stiffness = flow.span * fastest_rate(discretiser, flow.slopes)
    flow.stiff = flow.stiffness > _STIFF_ABOVE
    begin(stepper, flow.span, flow.stiff)
    copy(flow.slopes, flow.piece_slopes, 1, entries)
    clear(discretiser.exponent, 1, entries)
    discretiser.whole.span = piece_span = 0.0
    shortened = 0
    while stepper.remaining > 0.0:
        step = take_step(stepper)
        if step == 0.0:
            flow.failed = 1
            return
        excess = _take_slopes(flow, step)
        # The more often the slopes have shortened a step, the less they may.
        shortest = flow.span * ((shortened + 1) / _PATIENCE) ** 4
        allowed = max(step * max(0.8 / excess, 0.1), shortest)
        if excess > 1.0 and step > 1.5 * shortest:
            take_back(stepper, flow.mean, step, allowed)
            shortened += 1
            continue
        if allowed < stepper.step and stepper.remaining > 0.0:
            stepper.step = allowed
            shortened += 1

        if piece_span > 0.0 and _left_piece(flow):
            close_piece(discretiser, piece_span)
            copy(flow.slopes, flow.piece_slopes, 1, entries)
            piece_span = 0.0
        piece_span += step
        add_scaled(1.0, flow.step_exponent, discretiser.exponent, 1, entries)
        copy(flow.end_slopes, flow.slopes, 1, entries)
        if stepper.crossed and flow.add_saltation:
            close_piece(discretiser, piece_span)
            copy(flow.slopes, flow.piece_slopes, 1, entries)
            piece_span, flow.saltation.step = 0.0, step
            call(flow.add_saltation, flow.saltation)
        for i in range(n):
            flow.mean[i] = stepper.points[i, 0]
    close_piece(discretiser, piece_span)
    write_out(discretiser, flow.transition, flow.noise)


@inlined
def _take_slopes(flow: Flow, step: float) -> float:
    """Along the last sub-step. Returns how much they changed, where 1 is tolerable."""
    system, model = flow.system, flow.slope_model
    shares = load(flow.nodes, 0, 0)
    for i in range(system.states):
        store(model.points, i, 0, point_within(flow.stepper, i, flow.mean[i], shares) + flow.lag[i])
    store(model.clock, 0, 0, time_of(flow.stepper) - step * (1.0 - shares))
    call(system.rate_slopes, model)
    beyond = lanes(0.0)
    for entry in range(0, flow.entries, WIDTH):
        transpose_block(view_from(model.slopes, entry, 0), flow.node_slopes)
        start, is_entry = load(flow.slopes, 0, entry), load(flow.is_entry, 0, entry)
        mean, change = _START_WEIGHT * start, lanes(0.0)
        for node in range(WIDTH):
            slopes = load(flow.node_slopes, node, 0)
            mean, change = mean + flow.nodes[1, node] * slopes, maximum(change, absolute(slopes - start))
        store(flow.end_slopes, 0, entry, if_less(0.0, is_entry, load(flow.node_slopes, 0, 0), 0.0))
        store(flow.step_exponent, 0, entry, step * mean)
        store(flow.changes, 0, entry, change)
        beyond += maximum(
            if_less(0.0, is_entry, change, 0.0) - 0.2 * _SLOPE_CHANGE * absolute(start), lanes(0.0)
        )
    return _excess_change(flow, step) if total(beyond) > 0.0 else 0.0


@kernel
def _excess_change(flow: Flow, step: float) -> float:
    """The factor by which the sub-step was too long for the slope that minds most."""
    system, chain, worst = flow.system, flow.discretiser.chain, 0.0
    _foresee_spreads(flow)
    for entry in range(flow.entries):
        row, column, start = system.rate_rows[entry], system.rate_columns[entry], flow.slopes[entry]
        change = flow.changes[entry]
        # What an augmented system adds has no spread of its own to go by.
        if column >= system.offsets or not change > worst * _SLOPE_CHANGE * abs(start):
            continue
        excess, harm = change / (_SLOPE_CHANGE * abs(start)), change * min(step, flow.memory[row])
        if column >= system.states:
            harm *= abs(chain[column]) * math.sqrt(system.initial_variance[column]) / flow.spread[row]
        elif column != row:
            harm *= max(flow.stepper.sd[column], flow.spread[column]) / flow.spread[row]
        # The harm grows with the square of the step. Where a spread is unknown, so is the harm.
        worst = max(worst, min(excess, math.sqrt(harm / _HARMLESS)) if harm > 0.0 else excess)
    return worst


@inlined
def _foresee_spreads(flow: Flow) -> None:
    """What is left of each state's own spread, and what its noise and its neighbours add."""
    system, sd, memory, spread = flow.system, flow.stepper.sd, flow.memory, flow.spread
    for i in range(system.states):
        memory[i], spread[i] = flow.span, sd[i]
    for entry in range(system.state_entries):
        row, decay = system.rate_rows[entry], -min(flow.slopes[entry], flow.end_slopes[entry])
        if row == system.rate_columns[entry] and decay > 0.0:
            memory[row] = min(flow.span, 1.0 / decay)
            spread[row] *= math.exp(-decay * flow.span)
    for i in range(system.states):
        spread[i] += math.sqrt(system.noise_density[i] * memory[i])
    for entry in range(system.state_entries):
        row, column = system.rate_rows[entry], system.rate_columns[entry]
        if row != column:
            spread[row] += (
                min(abs(flow.slopes[entry]), abs(flow.end_slopes[entry])) * memory[row] * sd[column]
            )


@inlined
def _left_piece(flow: Flow) -> bool:
    """Whether the last sub-step ended with other slopes than the open piece began with."""
    beyond = lanes(0.0)
    for entry in range(0, flow.entries, WIDTH):
        slopes = load(flow.end_slopes, 0, entry)
        change = absolute(slopes - load(flow.piece_slopes, 0, entry))
        beyond += maximum(change - _SLOPE_CHANGE * absolute(slopes), lanes(0.0))
    return total(beyond) > 0.0
