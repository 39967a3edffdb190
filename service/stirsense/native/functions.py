"""Elementary functions on lanes. The C library's would take one lane at a time."""

import math

from stirsense.native.compiler import inlined
from stirsense.native.lanes import (
    Lanes,
    absolute,
    binary_exponent,
    if_less,
    lanes,
    nearest_whole,
    polynomial,
    power_of_two,
    square_root,
    uniforms,
)
from stirsense.native.struct import Floats

# Taylor series. All but the first take the square of their argument.
_exp_near_zero = polynomial([1 / math.factorial(k) for k in range(14)])
_atanh_over_x = polynomial([1 / k for k in range(1, 22, 2)])
_sine_over_x = polynomial([(-1) ** (k // 2) / math.factorial(k) for k in range(1, 14, 2)])
_cosine = polynomial([(-1) ** (k // 2) / math.factorial(k) for k in range(0, 15, 2)])
_fine_sine_over_x = polynomial([(-1) ** (k // 2) / math.factorial(k) for k in range(1, 22, 2)])
_fine_cosine = polynomial([(-1) ** (k // 2) / math.factorial(k) for k in range(0, 23, 2)])
# ln 2 and π in two parts, so that a whole multiple of the first is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
_PI_HIGH, _PI_LOW = 3.1415926218032837, 3.178650954705639e-08
_SMALLEST = 1e-300
# Slopes of roots and logarithms are taken no closer to zero than this, where they would be infinite.
_NEAR_ZERO = 1e-30


@inlined
def maximum(x: Lanes, floor: Lanes) -> Lanes:
    """A NaN in `x` comes through."""
    return if_less(x, floor, floor, x)


@inlined
def minimum(x: Lanes, ceiling: Lanes) -> Lanes:
    return if_less(ceiling, x, ceiling, x)


@inlined
def exp(x: Lanes) -> Lanes:
    whole = nearest_whole(x * (1 / math.log(2)))
    value = _exp_near_zero(x - whole * _LN2_HIGH - whole * _LN2_LOW) * power_of_two(whole)
    return if_less(709.0, x, math.inf, if_less(x, -708.0, 0.0, value))


@inlined
def log(x: Lanes) -> Lanes:
    """At or below zero it is the logarithm of a tiny number."""
    x = maximum(x, lanes(_SMALLEST))
    whole = binary_exponent(x * math.sqrt(2))
    near_one = x * power_of_two(-whole)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return whole * math.log(2) + 2.0 * ratio * _atanh_over_x(ratio * ratio)


@inlined
def strict_log(x: Lanes) -> Lanes:
    """For a number that is published or set as it is. NaN at or below zero, and of infinity."""
    return if_less(0.0, x, if_less(x, math.inf, log(x), math.nan), math.nan)


@inlined
def log_slope(x: Lanes) -> Lanes:
    return if_less(0.0, x, 1.0 / maximum(x, lanes(_NEAR_ZERO)), 0.0)


@inlined
def tanh(x: Lanes) -> Lanes:
    return if_less(absolute(x), 1e-4, x - x * x * x * (1 / 3), 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


@inlined
def sqrt(x: Lanes) -> Lanes:
    """Zero below zero: a half-order rate stops when its reactant is gone."""
    return square_root(maximum(x, lanes(0.0)))


@inlined
def sqrt_slope(x: Lanes) -> Lanes:
    return if_less(0.0, x, 0.5 / square_root(maximum(x, lanes(_NEAR_ZERO))), 0.0)


@inlined
def power(x: Lanes, exponent: Lanes) -> Lanes:
    """Like `sqrt`, a fractional power of a negative number is that of zero."""
    fraction = absolute(exponent - nearest_whole(exponent))
    size = exp(exponent * log(if_less(0.0, fraction, x, absolute(x))))
    oddness = absolute(exponent - 2.0 * nearest_whole(0.5 * exponent))
    return if_less(x, 0.0, if_less(oddness, 1.0, size, -size), size)


@inlined
def power_slope(x: Lanes, exponent: Lanes) -> Lanes:
    fraction = absolute(exponent - nearest_whole(exponent))
    slope = exponent * power(if_less(0.0, fraction, maximum(x, lanes(_NEAR_ZERO)), x), exponent - 1.0)
    return if_less(0.0, fraction, if_less(0.0, x, slope, 0.0), slope)


@inlined
def whole_power(x: Lanes, exponent: int) -> Lanes:
    value = lanes(1.0)
    while exponent:
        if exponent & 1:
            value *= x
        x *= x
        exponent >>= 1
    return value


@inlined
def at_least(x: Lanes, other: Lanes) -> Lanes:
    """1 where x >= other, else 0."""
    return if_less(x, other, 0.0, 1.0)


@inlined
def _less_half_turns(x: Lanes) -> tuple[Lanes, Lanes]:
    """What is left of an angle within ±π/2, and -1 if an odd number of half turns was taken off."""
    whole = nearest_whole(x * (1 / math.pi))
    oddness = absolute(whole - 2.0 * nearest_whole(0.5 * whole))
    return x - whole * _PI_HIGH - whole * _PI_LOW, 1.0 - 2.0 * oddness


@inlined
def sin(x: Lanes) -> Lanes:
    rest, sign = _less_half_turns(x)
    return sign * rest * _fine_sine_over_x(rest * rest)


@inlined
def cos(x: Lanes) -> Lanes:
    rest, sign = _less_half_turns(x)
    return sign * _fine_cosine(rest * rest)


@inlined
def half_turns(x: Lanes) -> Lanes:
    """A whole number that changes wherever the sine turns."""
    return if_less(absolute(x), math.inf, nearest_whole(x * (1 / math.pi)), 0.0)


@inlined
def _known(x: Lanes) -> Lanes:
    """1, or NaN for NaN. So a condition that cannot be told does not pass for false."""
    return if_less(-1.0, absolute(x), 1.0, math.nan)


@inlined
def less(a: Lanes, b: Lanes) -> Lanes:
    return if_less(a, b, 1.0, 0.0) * _known(a) * _known(b)


@inlined
def equal(a: Lanes, b: Lanes) -> Lanes:
    return 1.0 - less(a, b) - less(b, a)


@inlined
def untrue(x: Lanes) -> Lanes:
    return if_less(0.0, absolute(x), 0.0, _known(x))


@inlined
def both(a: Lanes, b: Lanes) -> Lanes:
    """False if either is, even where the other is NaN."""
    return if_less(0.5, untrue(a), 0.0, if_less(0.5, untrue(b), 0.0, _known(a) * _known(b)))


@inlined
def where(condition: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return if_less(0.0, absolute(condition), then, otherwise * _known(condition))


@inlined
def table(constants: Floats, start: int, count: int, x: Lanes) -> Lanes:
    """From `start` on, the constants hold `count` x's and then as many y's."""
    value = constants[start + count] * _known(x)
    for i in range(start, start + count - 1):
        slope = (constants[i + count + 1] - constants[i + count]) / (constants[i + 1] - constants[i])
        value = if_less(constants[i], x, constants[i + count] + slope * (x - constants[i]), value)
    return if_less(constants[start + count - 1], x, constants[start + 2 * count - 1], value)


@inlined
def table_slope(constants: Floats, start: int, count: int, x: Lanes) -> Lanes:
    value = lanes(0.0)
    for i in range(start, start + count - 1):
        slope = (constants[i + count + 1] - constants[i + count]) / (constants[i + 1] - constants[i])
        value = if_less(x, constants[i], value, slope)
    return if_less(constants[start + count - 1], x, 0.0, value)


@inlined
def table_piece(constants: Floats, start: int, count: int, x: Lanes) -> Lanes:
    """How many corners lie below x."""
    piece = lanes(0.0)
    for i in range(start, start + count):
        piece += if_less(constants[i], x, 1.0, 0.0)
    return piece


@inlined
def normals(counter: int) -> tuple[Lanes, Lanes]:
    """Sixteen standard normal numbers for each value of `counter`, by Box and Muller's method."""
    first, second = uniforms(counter)
    radius = square_root(-2.0 * log(first))
    half_angle = (second - 0.5) * math.pi
    square = half_angle * half_angle
    sine, cosine = half_angle * _sine_over_x(square), _cosine(square)
    return radius * (cosine * cosine - sine * sine), radius * (2.0 * sine * cosine)
