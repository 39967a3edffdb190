"""A tap records one extended Kalman filter of the bank in the forward pass, and smooths it backwards.

    G = Cov(x, next x⁻) (next P⁻)⁻¹    xˢ = x + G (next xˢ - next x⁻)    Pˢ = P + G (next Pˢ - next P⁻) Gᵀ

That is Rauch, Tung and Striebel's smoother. P⁻ is read just before the correction, so whatever widened the
filter since the last sample counts as process noise, and a withheld reading leaves no trace.
"""

import math

from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.struct import Floats, Struct, padded, view_from, zeros
from stirsense.numerics.belief import Belief, constrain, new_belief
from stirsense.numerics.formulas import Maps, apply_map
from stirsense.numerics.linalg import (
    add_outer,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    multiply_tall,
    set_scaled,
)
from stirsense.numerics.sparse import propagate

# What is kept of a sample: three matrices, and three vectors.
_GAIN, _COVARIANCE, _COVARIANCE_CHANGE = range(3)
_MEAN, _MOVE, _FLAGS = range(3)
# Its flags: it was predicted from the sample before, it was corrected, and supervision then changed it.
# The last is the member's weight.
LINKED, CORRECTED, REPLACED, WEIGHT = range(4)


class Tap(Struct):
    """The bank calls it in the member's place, and it calls the member."""

    member: int
    belief: Belief
    struct: int  # this and the next two are the member's addresses
    predict: int
    correct: int

    row: int  # the sample in hand
    height: int  # of one matrix
    matrices: Floats
    vectors: Floats

    cross: Floats  # (size, size): the covariance of the belief now with the belief at the last sample
    spare: Belief
    root: Floats
    # What later samples add to the mean and the covariance of the one in hand, and its smoothed weight.
    shift: Floats
    change: Floats
    weight: float


def bytes_per_sample(belief: Belief) -> int:
    return 8 * 3 * padded(belief.size) * (padded(belief.size) + 1)


def new_tap(member: int, belief: Belief, addresses: tuple[int, int, int], rows: int) -> Tap:
    size = belief.size
    return Tap(
        member=member,
        belief=belief,
        **dict(zip(("struct", "predict", "correct"), addresses, strict=True)),
        height=padded(size),
        matrices=zeros(3 * rows * padded(size), size),
        vectors=zeros(3 * rows, size),
        spare=new_belief(belief.system, belief.sample, size),
        shift=zeros(size),
        **{name: zeros(size, size) for name in ("cross", "root", "change")},
    )


@inlined
def _matrix(tap: Tap, which: int) -> Floats:
    return view_from(tap.matrices, (3 * tap.row + which) * tap.height, 0)


@inlined
def _vector(tap: Tap, which: int) -> Floats:
    return view_from(tap.vectors, 3 * tap.row + which, 0)


@inlined
def flags(tap: Tap) -> Floats:
    return _vector(tap, _FLAGS)


@kernel
def open_sample(tap: Tap, row: int) -> None:
    belief = tap.belief
    tap.row = row
    clear(flags(tap), 1, WEIGHT + 1)
    copy(belief.mean, tap.spare.mean, 1, belief.size)
    copy(belief.covariance, tap.cross, belief.size, belief.size)


def predict(tap: Tap) -> None:
    belief, size, states = tap.belief, tap.belief.size, tap.belief.system.states
    variances = tap.spare.vector
    for i in range(states, size):
        # Offsets and biases have just faded towards zero, by the share that their means show.
        if tap.spare.mean[i]:
            _scale_row(tap.cross, i, belief.mean[i] / tap.spare.mean[i], size)
        variances[i] = belief.covariance[i, i]
    call(tap.predict, tap.struct)
    _carry(tap, belief.flow.transition)
    for i in range(states, size):
        free = variances[i] + belief.flow.noise[i, i]
        if belief.covariance[i, i] < free:  # it was held at its cap
            _scale_row(tap.cross, i, math.sqrt(belief.covariance[i, i] / free), size)
    flags(tap)[LINKED] = 1.0


@kernel
def note_events(tap: Tap, maps: Maps, firing: Floats, count: int) -> None:
    """Before the member does. A map's slopes depend on the belief, so they are taken on a copy of it."""
    belief, spare = tap.belief, tap.spare
    copy(belief.mean, spare.mean, 1, belief.size)
    copy(belief.covariance, spare.covariance, belief.size, belief.size)
    for event in range(count):
        if firing[event] and apply_map(maps, event, spare):
            _carry(tap, maps.slopes)


def correct(tap: Tap) -> None:
    belief, size = tap.belief, tap.belief.size
    move, covariance_change = _vector(tap, _MOVE), _matrix(tap, _COVARIANCE_CHANGE)
    if flags(tap)[LINKED]:
        _take_gain(tap)
    set_scaled(-1.0, belief.mean, move, 1, size)
    set_scaled(-1.0, belief.covariance, covariance_change, size, size)
    call(tap.correct, tap.struct)
    add_scaled(1.0, belief.mean, move, 1, size)
    add_scaled(1.0, belief.covariance, covariance_change, size, size)
    copy(belief.mean, _vector(tap, _MEAN), 1, size)
    copy(belief.covariance, _matrix(tap, _COVARIANCE), size, size)
    flags(tap)[CORRECTED] = 1.0


@kernel
def close_sample(tap: Tap, is_active: bool, took_surprise: bool) -> None:
    """Notes whether supervision changed the belief after its correction, or by it if it `took_surprise`."""
    belief, mean, covariance = tap.belief, _vector(tap, _MEAN), _matrix(tap, _COVARIANCE)
    flags(tap)[CORRECTED] *= is_active
    if took_surprise:
        add_scaled(-1.0, _vector(tap, _MOVE), mean, 1, belief.size)
    for i in range(belief.size):
        if belief.mean[i] != mean[i] or belief.covariance[i, i] != max(covariance[i, i], 0.0):
            flags(tap)[REPLACED] = 1.0


@inlined
def moved_by(tap: Tap, state: int) -> float:
    """After `close_sample`."""
    return tap.belief.mean[state] - _vector(tap, _MEAN)[state]


@kernel
def clear_smoothing(tap: Tap) -> None:
    clear(tap.shift, 1, tap.belief.size)
    clear(tap.change, tap.belief.size, tap.belief.size)


@kernel
def discount_smoothing(tap: Tap, chance: float) -> None:
    """Takes the later samples to bear on this one only with this chance."""
    size = tap.belief.size
    set_scaled(chance, tap.change, tap.change, size, size)
    add_outer(chance * (1.0 - chance), tap.shift, tap.shift, tap.change, size, size)
    set_scaled(chance, tap.shift, tap.shift, 1, size)


@kernel
def load_smoothed(tap: Tap) -> None:
    """Gives the member its smoothed belief, or its filtered one if rounding has spoilt that."""
    belief, size, covariance, is_valid = tap.belief, tap.belief.size, _matrix(tap, _COVARIANCE), True
    for i in range(size):
        variance = max(covariance[i, i], 0.0)
        is_valid &= variance + tap.change[i, i] >= -1e-9 * variance and math.isfinite(tap.shift[i])
    if not is_valid:
        clear_smoothing(tap)
    copy(_vector(tap, _MEAN), belief.mean, 1, size)
    copy(covariance, belief.covariance, size, size)
    add_scaled(1.0, tap.shift, belief.mean, 1, size)
    add_scaled(1.0, tap.change, belief.covariance, size, size)
    constrain(belief)


@kernel
def step_back(tap: Tap) -> None:
    """To the sample before. Only differences are carried: they keep their digits where a spread is tiny."""
    size, gain, later = tap.belief.size, _matrix(tap, _GAIN), tap.spare.vector
    copy(tap.shift, later, 1, size)
    add_scaled(1.0, _vector(tap, _MOVE), later, 1, size)
    add_scaled(1.0, _matrix(tap, _COVARIANCE_CHANGE), tap.change, size, size)
    for i in range(size):
        tap.shift[i] = dot(view_from(gain, i, 0), later, size)
    propagate(tap.spare.sparsity, gain, tap.change, tap.spare.covariance, size, size)


@inlined
def _scale_row(matrix: Floats, row: int, factor: float, size: int) -> None:
    set_scaled(factor, view_from(matrix, row, 0), view_from(matrix, row, 0), 1, size)


@kernel
def _carry(tap: Tap, slopes: Floats) -> None:
    """Through a map that moves only the states."""
    size, states = tap.belief.size, tap.belief.system.states
    multiply_tall(slopes, tap.cross, tap.root, states, size)
    copy(tap.root, tap.cross, states, size)


@kernel
def _take_gain(tap: Tap) -> None:
    """Directions that have no variance are left out."""
    size, root, solved, gain = tap.belief.size, tap.root, tap.cross, _matrix(tap, _GAIN)
    cholesky(tap.belief.covariance, root, size)
    for i in range(size):
        for k in range(i):
            add_scaled(-root[i, k], view_from(solved, k, 0), view_from(solved, i, 0), 1, size)
        _scale_row(solved, i, 1.0 / root[i, i] if root[i, i] > 0.0 else 0.0, size)
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            add_scaled(-root[k, i], view_from(solved, k, 0), view_from(solved, i, 0), 1, size)
        _scale_row(solved, i, 1.0 / root[i, i] if root[i, i] > 0.0 else 0.0, size)
        for j in range(size):
            gain[j, i] = solved[i, j]
