"""The Kalman filter's steady covariance, by doubling: each round spans twice the samples of the last."""

from stirsense.native.compiler import inlined, kernel
from stirsense.native.struct import Floats, Struct, view_from, zeros
from stirsense.numerics.linalg import add_scaled, copy, mirror, multiply

_ROUNDS = 32
_SETTLED = 1e-9


class Riccati(Struct):
    size: int
    transition: Floats  # A
    covariance: Floats  # Q going in, and the steady covariance before a correction coming out
    information: Floats  # G = Hᵀ R⁻¹ H
    transposed: Floats
    inverse: Floats  # (I + Q G)⁻¹
    first: Floats
    second: Floats


def new_riccati(size: int) -> Riccati:
    names = ("transition", "covariance", "information", "transposed", "inverse", "first", "second")
    return Riccati(size=size, **{name: zeros(size, size) for name in names})


@kernel
def solve_riccati(riccati: Riccati) -> bool:
    """False if the covariance never settles, or is zero and so gives no gain."""
    n, a, q, g = riccati.size, riccati.transition, riccati.covariance, riccati.information
    transposed, inverse, first, second = riccati.transposed, riccati.inverse, riccati.first, riccati.second
    for _ in range(_ROUNDS):
        multiply(q, g, first, n, n)
        for i in range(n):
            first[i, i] += 1.0
            for j in range(n):
                transposed[i, j], inverse[i, j] = a[j, i], i == j
        _eliminate(first, inverse, n)

        multiply(inverse, q, first, n, n)
        multiply(a, first, second, n, n)
        multiply(second, transposed, first, n, n)
        add_scaled(1.0, first, q, n, n)
        mirror(q, n)
        settled, any_spread = True, False
        for i in range(n):
            settled &= abs(first[i, i]) <= _SETTLED * q[i, i] < 1e150
            any_spread |= q[i, i] > 0.0
        if settled:
            return any_spread

        multiply(inverse, a, first, n, n)
        multiply(g, first, second, n, n)
        multiply(transposed, second, inverse, n, n)
        add_scaled(1.0, inverse, g, n, n)
        multiply(a, first, second, n, n)
        copy(second, a, n, n)
    return False


@inlined
def _eliminate(matrix: Floats, right: Floats, n: int) -> None:
    """right = matrix⁻¹ · right, by Gauss and Jordan with row pivoting. It destroys `matrix`."""
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        scale = 1.0 / matrix[pivot, k]
        for j in range(n):
            matrix[pivot, j], matrix[k, j] = matrix[k, j], matrix[pivot, j] * scale
            right[pivot, j], right[k, j] = right[k, j], right[pivot, j] * scale
        for i in range(n):
            factor = matrix[i, k]
            if i != k:
                add_scaled(-factor, view_from(matrix, k, 0), view_from(matrix, i, 0), 1, n)
                add_scaled(-factor, view_from(right, k, 0), view_from(right, i, 0), 1, n)
