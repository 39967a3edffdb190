"""Parses an expression into a checked tree. Nothing is ever evaluated as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from stirsense.errors import StirsenseError, suggestion

MAX_LENGTH = 4000
MAX_NESTING = 32
MAX_EXPONENT = 100

FUNCTIONS: dict[str, Callable[..., float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "abs": abs,
    "min": min,
    "max": max,
    "tanh": math.tanh,
}
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    **FUNCTIONS,
    "sum": lambda *terms: math.fsum(terms),
    "product": lambda *factors: math.prod(factors),
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "power": math.pow,
}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME.pattern}|\*\*|\S")


class Operation(NamedTuple):
    name: str
    operands: tuple["Node", ...]


Node = float | str | Operation
"""A number, a name, or an operation. Operations on numbers alone are already worked out."""


class ExpressionError(StirsenseError):
    pass


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"is longer than {MAX_LENGTH} characters; name its parts under `let`")
    parser = _Parser(text)
    tree = parser.sum()
    if parser.token:
        raise parser.unexpected("an operator")
    return tree


def names_in(node: Node) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, Operation):
        for operand in node.operands:
            yield from names_in(operand)


def operation(name: str, *operands: Node) -> Node:
    """A new node, or its value if it has no names."""
    if name == "power" and isinstance(operands[1], float) and abs(operands[1]) > MAX_EXPONENT:
        raise ExpressionError(f"has a power beyond ±{MAX_EXPONENT}")
    if not all(isinstance(each, float) for each in operands):
        return Operation(name, operands)
    try:
        return _finite(_ON_NUMBERS[name](*operands))
    except ZeroDivisionError:
        raise ExpressionError("divides by zero") from None
    except (ValueError, OverflowError):
        raise ExpressionError(f"has a {name} of {operands[0]:g} that is undefined or too large") from None


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ExpressionError("has a number that is too large")
    return value


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = _TOKEN.finditer(text)
        self._depth = 0
        self.token, self._column = "", 0
        self._advance()

    def sum(self) -> Node:
        return self._chain("sum", self._product, "+", "-", "negative")

    def unexpected(self, wanted: str) -> ExpressionError:
        found = f"{self.token!r:.40} at column {self._column}" if self.token else "the end"
        return ExpressionError(f"expected {wanted}, found {found}")

    def _advance(self) -> str:
        passed, match = self.token, next(self._tokens, None)
        self.token, self._column = (match[0], match.start() + 1) if match else ("", 0)
        return passed

    def _product(self) -> Node:
        return self._chain("product", self._signed, "*", "/", "reciprocal")

    def _chain(self, name: str, operand: Callable[[], Node], plain: str, inverse: str, invert: str) -> Node:
        operands = [operand()]
        while self.token in (plain, inverse):
            operands.append(operand() if self._advance() == plain else operation(invert, operand()))
        return operation(name, *operands) if len(operands) > 1 else operands[0]

    def _signed(self) -> Node:
        # Every way to nest passes through here.
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ExpressionError(f"is nested more than {MAX_NESTING} deep")
        if self.token in ("+", "-"):
            node = self._signed() if self._advance() == "+" else operation("negative", self._signed())
        else:
            node = self._atom()
            if self.token in ("**", "^"):
                self._advance()
                node = operation("power", node, self._signed())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self.token == "(":
            self._advance()
            return self._closed(self.sum())
        if re.match(r"\.?[0-9]", self.token):
            return _finite(float(self._advance()))
        if not NAME.fullmatch(self.token):
            raise self.unexpected("a number, a name or '('")
        name = self._advance()
        if self.token == "(":
            return self._call(name)
        if name in FUNCTIONS:
            raise self.unexpected(f"'(' after {name}")
        return name

    def _call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            hint = (
                "; log is the natural logarithm" if name in ("ln", "log10") else suggestion(name, FUNCTIONS)
            )
            raise ExpressionError(f"there is no function {name!r:.40}{hint}")
        arguments: list[Node] = []
        while not arguments or self.token == ",":
            self._advance()
            arguments.append(self.sum())
        many = name in ("min", "max")
        if many != (len(arguments) > 1) or len(arguments) > 8:
            raise ExpressionError(f"{name} takes {'2 to 8 arguments' if many else 'one argument'}")
        return self._closed(operation(name, *arguments))

    def _closed(self, node: Node) -> Node:
        if self.token != ")":
            raise self.unexpected("')'")
        self._advance()
        return node
