"""Taylor series in time of a model's expressions and their gradients, in exact arithmetic.

Numbers are whole numbers modulo a prime, so nothing is rounded and the scale of a model does not matter.
"""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from stirsense.model.expression import Node, Operation, evaluate

Residues = NDArray[np.int64]
PRIME = 67_108_859  # below 2^26, so that a thousand products add up within 64 bits


class Singular(ArithmeticError):
    """The model has no series at this point: it divides by zero, or takes a root or logarithm of it."""


def inverse(residue: int) -> int:
    if residue % PRIME == 0:
        raise Singular
    return pow(int(residue), -1, PRIME)


def residue_of(number: float) -> int:
    """Of the fraction that the user meant: 0.1 is a tenth, and 0.333... is a third."""
    fraction = Fraction(number).limit_denominator(10**6)
    if not math.isclose(fraction, number, rel_tol=1e-15):
        fraction = Fraction(repr(float(number)))
    return fraction.numerator * inverse(fraction.denominator) % PRIME


class Series:
    """Row k of `terms` is the coefficient of t^k, then its gradient. `real` is the value at t = 0."""

    def __init__(self, terms: Residues, real: float) -> None:
        self.terms, self.real = terms, np.float64(real)


class Expansion:
    """Builds the series of expressions. `extend(k)` works out term k of each from that of the variables."""

    def __init__(self, orders: int, unknowns: int, point: Mapping[str, float], run_time: float) -> None:
        self._point, self._run_time = point, run_time
        self._shape = (orders, 1 + unknowns)
        self._known: dict[Node, Series] = {}
        self._rules: list[tuple[Series, Callable[[int], Residues]]] = []

    def __len__(self) -> int:
        return len(self._rules)

    def variable(self, name: Node, value: float) -> Series:
        series = self._known[name] = Series(np.zeros(self._shape, np.int64), value)
        series.terms[0, 0] = residue_of(value)
        return series

    def of(self, node: Node) -> Series:
        if node not in self._known:
            if not isinstance(node, Operation):
                return self.variable(node, float(node))
            with np.errstate(all="ignore"):
                self._known[node] = self._apply(node.name, node.operands)
        return self._known[node]

    def extend(self, order: int) -> None:
        for series, rule in self._rules:
            series.terms[order] = rule(order) % PRIME

    def _apply(self, name: str, operands: tuple[Node, ...]) -> Series:
        # Near one point, a switch stays as it is. The branch not taken need not even be defined.
        match name:
            case "less" | "equal" | "not" | "and" | "or":
                return self.of(self._real(Operation(name, operands)))
            case "where":
                return self.of(operands[1 if self._real(operands[0]) else 2])
            case "table":
                return self.of(self._straight_piece(operands[0], [self._real(each) for each in operands[1:]]))
            case "run_time":
                clock = self.variable(Operation(name, operands), self._run_time)
                clock.terms[1, 0] = 1
                return clock
        parts = [self.of(each) for each in operands]
        first = parts[0]
        match name:
            case "sum":
                return self._new(sum(each.real for each in parts), lambda k: sum(p.terms[k] for p in parts))
            case "negative":
                return self._new(-first.real, lambda k: -first.terms[k])
            case "product":
                return reduce(self._product, parts)
            case "min" | "max":
                return (min if name == "min" else max)(parts, key=lambda each: float(each.real))
            case "reciprocal":
                return self._reciprocal(first)
            case "exp":
                return self._exp(first)
            case "log":
                return self._log(first)
            case "sin" | "cos":
                return self._sine_and_cosine(first)[name == "cos"]
        return self.of(_in_simpler_terms(name, *operands))

    def _real(self, node: Node) -> float:
        value = float(evaluate(node, self._point, self._run_time))
        if not math.isfinite(value):
            raise Singular
        return value

    def _straight_piece(self, argument: Node, points: list[float]) -> Node:
        xs, ys = points[: len(points) // 2], points[len(points) // 2 :]
        right = bisect_right(xs, self._real(argument))
        if right in (0, len(xs)):
            return ys[-1 if right else 0]
        rise, run = (Operation("sum", (each[right], -each[right - 1])) for each in (ys, xs))
        along = Operation("sum", (argument, -xs[right - 1]))
        return Operation(
            "sum", (ys[right - 1], Operation("product", (along, rise, Operation("reciprocal", (run,)))))
        )

    def _new(self, real: float, rule: Callable[[int], Residues | int]) -> Series:
        series = Series(np.zeros(self._shape, np.int64), real)
        series.terms[0] = rule(0) % PRIME
        self._rules.append((series, lambda k: np.asarray(rule(k))))
        return series

    def _product(self, a: Series, b: Series) -> Series:
        return self._new(a.real * b.real, lambda k: _convolve(a.terms[: k + 1], b.terms[: k + 1]))

    def _function(self, a: Series, real: float, value: int, slope: int, slopes: list[Series]) -> Series:
        """y(a) from y' = slope · a'. The caller puts the slope's series in `slopes`, as it may need y."""

        def rule(k: int) -> Residues:
            if k == 0:
                return np.concatenate([[value], slope * a.terms[0, 1:]])
            change = a.terms[1 : k + 1] * np.arange(1, k + 1)[:, None] % PRIME
            return _convolve(change, slopes[0].terms[:k]) % PRIME * inverse(k)

        return self._new(real, rule)

    def _reciprocal(self, a: Series) -> Series:
        value, slopes = inverse(a.terms[0, 0]), list[Series]()
        result = self._function(a, 1 / a.real, value, -value * value % PRIME, slopes)
        slopes.append(self._product(self._product(result, result), self.of(-1.0)))
        return result

    def _exp(self, a: Series) -> Series:
        value, slopes = _transcendental("exp", a) if a.terms[0, 0] else 1, list[Series]()
        slopes.append(self._function(a, np.exp(a.real), value, value, slopes))
        return slopes[0]

    def _sine_and_cosine(self, a: Series) -> tuple[Series, Series]:
        """From any tangent of the half angle, so that their squares add up to 1."""
        half = _transcendental("tan", a) if a.terms[0, 0] else 0
        scale = inverse(1 + half * half)
        sin, cos = 2 * half * scale % PRIME, (1 - half * half) * scale % PRIME
        rising, falling = list[Series](), list[Series]()
        sine = self._function(a, np.sin(a.real), sin, cos, rising)
        rising.append(self._function(a, np.cos(a.real), cos, -sin % PRIME, falling))
        falling.append(self._product(sine, self.of(-1.0)))
        return sine, rising[0]

    def _log(self, a: Series) -> Series:
        if a.real < 0:
            raise Singular
        slope = self._reciprocal(a)
        value = 0 if a.terms[0, 0] == 1 else _transcendental("log", a)
        return self._function(a, np.log(a.real), value, int(slope.terms[0, 0]), [slope])


def _convolve(a: Residues, b: Residues) -> Residues:
    """The highest term of a product, with its gradient."""
    term = a[::-1, 0] @ b
    term[1:] += b[::-1, 0] @ a[:, 1:]
    return term


def _transcendental(name: str, argument: Series) -> int:
    """Such a value obeys no polynomial, so any number will do, as long as equal arguments get the same."""
    digest = hashlib.sha256(f"{name} {argument.terms[0, 0]}".encode()).digest()
    return 2 + int.from_bytes(digest[:8]) % (PRIME - 2)


def _in_simpler_terms(name: str, x: Node, exponent: Node = 0.5) -> Node:
    def node(name: str, *operands: Node) -> Node:
        return Operation(name, operands)

    if name == "abs":
        return node("max", x, node("negative", x))
    if name == "tanh":
        below = node("sum", node("exp", node("product", 2.0, x)), 1.0)
        return node("sum", 1.0, node("product", -2.0, node("reciprocal", below)))
    if isinstance(exponent, float) and exponent.is_integer():
        return node("product", 1.0, *[x if exponent > 0 else node("reciprocal", x)] * int(abs(exponent)))
    return node("exp", node("product", exponent, node("log", x)))
