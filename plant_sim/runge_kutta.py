"""The integrator that the units share."""

from collections.abc import Callable, Sequence


def runge_kutta(
    rates: Callable[[Sequence[float]], Sequence[float]], state: Sequence[float], h: float
) -> list[float]:
    """One classical fourth-order step of length `h`."""
    k1 = rates(state)
    k2 = rates([x + h / 2 * k for x, k in zip(state, k1, strict=True)])
    k3 = rates([x + h / 2 * k for x, k in zip(state, k2, strict=True)])
    k4 = rates([x + h * k for x, k in zip(state, k3, strict=True)])
    slopes = zip(state, k1, k2, k3, k4, strict=True)
    return [x + h / 6 * (p + 2 * (q + r) + s) for x, p, q, r, s in slopes]
