"""Takes many points over a span by explicit Runge-Kutta steps, a tile of them at a time.

A tile shares each call of the model, and with it all that depends on the constants alone. Most units are
sampled so often that one step of Fehlberg's pair of orders 2 and 3 is enough, or only its first two stages,
which are Heun's method. A longer span takes steps of Cash and Karp's pair of orders 4 and 5.
"""

import numpy as np

from stirsense.model.compiled import Evaluation
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import Lanes, lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats, Struct, zeros
from stirsense.numerics.linalg import copy
from stirsense.numerics.stepper import Stepper, tolerance

TILE = 56  # points: all their stages fit the first-level cache
_STAGES = 6
_MOST_ATTEMPTS = 20  # beyond which the points are stiff, or lie across a kink
# Cash and Karp's weights of the stages: for each stage's point, for the result, and for its error.
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
        [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
        [-277 / 64512, 0, 6925 / 370944, -6925 / 202752, -277 / 14336, 277 / 7084],
    ]
)
_TIMES = _WEIGHTS.sum(axis=1)


class Tile(Struct):
    stepper: Stepper
    stages: tuple[Evaluation, ...]  # they share `points`
    points: Floats  # (state, point)
    start: Floats  # of the step in hand
    strictness: Floats  # (state, lane): one over the tolerance
    heun_share: float  # the error of Heun's method, with a margin, as a share of Euler's
    first_step: float  # that the last tile could take


def new_tile(stepper: Stepper) -> Tile:
    model, shape = stepper.model, (stepper.system.states, TILE)
    points = zeros(*shape)
    stages = tuple(
        Evaluation(points=points, constants=model.constants, clock=model.clock, values=zeros(*shape))
        for _ in range(_STAGES)
    )
    return Tile(
        stepper=stepper, stages=stages, points=points, start=zeros(*shape), strictness=zeros(shape[0], WIDTH)
    )


@inlined
def begin_tiles(tile: Tile, start: Floats, end: Floats, span: float, stiffness: float) -> None:
    """From the path of the points' mean. `stiffness` is the span times the fastest rate there."""
    for i in range(tile.stepper.system.states):
        size = lanes(max(abs(start[i]), abs(end[i])))
        store(tile.strictness, i, 0, 1.0 / tolerance(tile.stepper, i, size))
    # Each order gains a third of the stiffness. The floor is for points that meet rates the mean does not.
    tile.heun_share = max(10.0 * stiffness, 0.1)
    tile.first_step = span


@kernel
def take_one_step(tile: Tile, points: Floats, count: int, span: float) -> bool:
    """Of low order. False if the span is too long for that, and then the points have not moved."""
    n, moved = tile.stepper.system.states, tile.points
    first, second, third = tile.stages[0].values, tile.stages[1].values, tile.stages[2].values
    copy(points, moved, n, count)
    _take_rates(tile, 0, count, 0.0)
    for j in range(0, count, WIDTH):
        for i in range(n):
            store(moved, i, j, load(points, i, j) + span * load(first, i, j))
    _take_rates(tile, 1, count, span)
    is_enough = True
    for j in range(0, count, WIDTH):
        squares = lanes(0.0)
        for i in range(n):
            change = 0.5 * span * (load(second, i, j) - load(first, i, j))
            store(moved, i, j, load(moved, i, j) + change)
            error = change * load(tile.strictness, i, 0)
            squares += error * error
        is_enough &= total(squares) * tile.heun_share * tile.heun_share <= WIDTH
    if not is_enough:
        for j in range(0, count, WIDTH):
            for i in range(n):
                store(moved, i, j, 0.5 * (load(points, i, j) + load(moved, i, j)))
        _take_rates(tile, 2, count, 0.5 * span)
        for j in range(0, count, WIDTH):
            squares = lanes(0.0)
            for i in range(n):
                heun = 0.5 * span * (load(first, i, j) + load(second, i, j))
                change = 2 / 3 * (span * load(third, i, j) - heun)
                store(moved, i, j, load(points, i, j) + (heun + change))
                error = change * load(tile.strictness, i, 0)
                squares += error * error
            if not total(squares) <= WIDTH:
                return False
    copy(moved, points, n, count)
    return True


@kernel
def take_steps(tile: Tile, points: Floats, count: int, span: float) -> bool:
    """Of high order. False if too many are needed, and then the points have not moved."""
    n, remaining, step = tile.stepper.system.states, span, tile.first_step
    copy(points, tile.start, n, count)
    for _ in range(_MOST_ATTEMPTS):
        step = remaining if remaining < 1.1 * step else step
        error = _attempt(tile, count, span - remaining, step)
        if error <= 1.0:
            tile.first_step = step if remaining == span else tile.first_step
            remaining -= step
            if not remaining > 0.0:
                copy(tile.points, points, n, count)
                return True
            copy(tile.points, tile.start, n, count)
        step *= min(0.9 * error**-0.1, 5.0) if error < 1e9 else 0.1
    return False


@inlined
def _attempt(tile: Tile, count: int, elapsed: float, step: float) -> float:
    """Leaves the new points in `points`. Returns the squared error, where 1 is tolerable."""
    n, worst = tile.stepper.system.states, 0.0
    for stage in range(_STAGES + 1):
        for i in range(n):
            for j in range(0, count, WIDTH):
                store(tile.points, i, j, load(tile.start, i, j) + step * _weighted_rates(tile, stage, i, j))
        if stage < _STAGES:
            _take_rates(tile, stage, count, elapsed + _TIMES[stage] * step)
    for j in range(0, count, WIDTH):
        squares = lanes(0.0)
        for i in range(n):
            error = step * _weighted_rates(tile, _STAGES + 1, i, j) * load(tile.strictness, i, 0)
            squares += error * error
        mean_square = total(squares) / WIDTH
        if not mean_square < 1e9:  # also NaN
            return mean_square
        worst = max(worst, mean_square)
    return worst


@inlined
def _weighted_rates(tile: Tile, row: int, state: int, point: int) -> Lanes:
    sums = lanes(0.0)
    for stage in range(min(row, _STAGES)):
        sums += _WEIGHTS[row, stage] * load(tile.stages[stage].values, state, point)
    return sums


@inlined
def _take_rates(tile: Tile, stage: int, count: int, elapsed: float) -> None:
    model = tile.stages[stage]
    model.count = count
    store(model.clock, 0, 0, tile.stepper.start_time + elapsed)
    call(tile.stepper.system.rates, model)
