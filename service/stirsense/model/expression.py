"""Parses an expression into a checked tree. Nothing is ever evaluated as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stirsense.errors import StirsenseError, suggestion

MAX_LENGTH = 4000
MAX_NESTING = 32
MAX_EXPONENT = 100

RESERVED: dict[str, Callable[..., float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "abs": abs,
    "min": min,
    "max": max,
    "tanh": math.tanh,
}
FUNCTIONS = (*RESERVED, "log10", "sin", "cos", "where")
"""Those that are not reserved can also be names in a model: only a call has brackets."""
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    **RESERVED,
    "sin": math.sin,
    "cos": math.cos,
    "less": operator.lt,
    "equal": operator.eq,
    "not": operator.not_,
    "and": lambda *conditions: all(conditions),
    "or": lambda *conditions: any(conditions),
    "where": lambda condition, then, otherwise: then if condition else otherwise,
    "table": lambda x, *points: np.interp(x, *np.reshape(points, (2, -1))),
    "sum": lambda *terms: math.fsum(terms),
    "product": lambda *factors: math.prod(factors),
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "power": math.pow,
}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME.pattern}|\*\*|[<>=!]=|\S")
# As an operation, whether its sides are swapped, and whether its answer is.
_COMPARISONS = {
    "<": ("less", False, False),
    ">": ("less", True, False),
    ">=": ("less", False, True),
    "<=": ("less", True, True),
    "==": ("equal", False, False),
    "!=": ("equal", False, True),
}
# How tightly each binds, and how it is written.
_SIGNS = {
    "less": (0, " < "),
    "equal": (0, " == "),
    "sum": (1, " + "),
    "negative": (1.5, "-"),
    "product": (2, " * "),
    "reciprocal": (3, "1 / "),
    "power": (4, "^"),
}


class Operation(NamedTuple):
    name: str
    operands: tuple["Node", ...]


Node = float | str | Operation
"""A number, a name, or an operation. Operations on numbers alone are already worked out.

A condition is 1 or 0, and any number but 0 is true. The operands of "table" are its argument, then its x's,
then its y's.
"""

RUN_TIME = Operation("run_time", ())


class Vocabulary(NamedTuple):
    """What a model's own names change in the grammar."""

    tables: tuple[tuple[str, tuple[float, ...]], ...] = ()
    not_is_a_name: bool = False


class ExpressionError(StirsenseError):
    pass


@lru_cache(maxsize=4096)
def parse(text: str, vocabulary: Vocabulary | None = None) -> Node:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"is longer than {MAX_LENGTH} characters; name its parts under `let`")
    parser = _Parser(text, vocabulary or Vocabulary())
    tree = parser.expression()
    if parser.token:
        raise parser.unexpected("an operator")
    return tree


def names_in(node: Node) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, Operation):
        for operand in node.operands:
            yield from names_in(operand)


def with_names(text: str, names: Mapping[str, str]) -> str:
    """The same text with some names replaced. A function of the same name stays."""

    def replaced(token: re.Match[str]) -> str:
        is_call = text[token.end() :].lstrip().startswith("(")
        return token[0] if is_call else names.get(token[0], token[0])

    return _TOKEN.sub(replaced, text)


def as_text(node: Node) -> str:
    """For a message."""
    if not isinstance(node, Operation):
        return node if isinstance(node, str) else f"{node:g}"
    name, operands = node
    if name not in _SIGNS:
        shown = ", ".join(map(as_text, operands[: 1 if name == "table" else None]))
        return f"{name}({shown})" if operands else name
    tightness, sign = _SIGNS[name]
    parts = [
        f"({as_text(each)})"
        if isinstance(each, Operation) and _SIGNS.get(each.name, (math.inf,))[0] <= tightness
        else as_text(each)
        for each in operands
    ]
    text = sign.join(parts if len(parts) > 1 else ["", *parts])
    return text.replace(" + -", " - ").replace(" * 1 / ", " / ")


def is_timed(node: Node) -> bool:
    """Whether it depends on `run_time`."""
    return isinstance(node, Operation) and (node == RUN_TIME or any(map(is_timed, node.operands)))


def evaluate(node: Node, values: Mapping[str, float], run_time: float = 0.0) -> float:
    """NaN where it is undefined."""
    if not isinstance(node, Operation):
        return values[node] if isinstance(node, str) else node
    operands = [evaluate(each, values, run_time) for each in node.operands]
    try:
        return run_time if node == RUN_TIME else float(_ON_NUMBERS[node.name](*operands))
    except (ArithmeticError, ValueError):
        return math.nan


def operation(name: str, *operands: Node) -> Node:
    """A new node, or its value if it has no names."""
    if name == "power" and isinstance(operands[1], float) and abs(operands[1]) > MAX_EXPONENT:
        raise ExpressionError(f"has a power beyond ±{MAX_EXPONENT}")
    if not all(isinstance(each, float) for each in operands):
        return Operation(name, operands)
    try:
        return _finite(float(_ON_NUMBERS[name](*operands)))
    except ZeroDivisionError:
        raise ExpressionError("divides by zero") from None
    except (ValueError, OverflowError):
        raise ExpressionError(f"has a {name} of {operands[0]:g} that is undefined or too large") from None


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ExpressionError("has a number that is too large")
    return value


class _Parser:
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self._tables, self._not_is_a_name = dict(vocabulary.tables), vocabulary.not_is_a_name
        self._tokens = _TOKEN.finditer(text)
        self._depth = 0
        self.token, self._column = "", 0
        self._advance()

    def expression(self) -> Node:
        return self._joined("or", lambda: self._joined("and", self._negated))

    def unexpected(self, wanted: str) -> ExpressionError:
        found = f"{self.token!r:.40} at column {self._column}" if self.token else "the end"
        return ExpressionError(f"expected {wanted}, found {found}")

    def _advance(self) -> str:
        passed, match = self.token, next(self._tokens, None)
        self.token, self._column = (match[0], match.start() + 1) if match else ("", 0)
        return passed

    def _joined(self, word: str, operand: Callable[[], Node]) -> Node:
        operands = [operand()]
        while self.token == word:
            self._advance()
            operands.append(operand())
        return operation(word, *operands) if len(operands) > 1 else operands[0]

    def _negated(self) -> Node:
        count = 0
        while self.token == "not" and not self._not_is_a_name:
            self._advance()
            count += 1
        node = self._compared()
        for _ in range(count and 2 - count % 2):
            node = operation("not", node)
        return node

    def _compared(self) -> Node:
        """`a < b < c` is `a < b and b < c`."""
        left = self._sum()
        conditions = []
        while self.token in _COMPARISONS:
            name, swapped, negated = _COMPARISONS[self._advance()]
            right = self._sum()
            condition = operation(name, *((right, left) if swapped else (left, right)))
            conditions.append(operation("not", condition) if negated else condition)
            left = right
        return operation("and", *conditions) if len(conditions) > 1 else conditions[0] if conditions else left

    def _sum(self) -> Node:
        return self._chain("sum", self._product, "+", "-", "negative")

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
            return self._closed(self.expression())
        if re.match(r"\.?[0-9]", self.token):
            return _finite(float(self._advance()))
        if not NAME.fullmatch(self.token):
            raise self.unexpected("a number, a name or '('")
        name = self._advance()
        if self.token == "(":
            return self._call(name)
        if name in RESERVED or name in self._tables:
            raise self.unexpected(f"'(' after {name}")
        return name

    def _call(self, name: str) -> Node:
        known = [*FUNCTIONS, *self._tables]
        if name not in known:
            hint = "; log is the natural logarithm" if name == "ln" else suggestion(name, known)
            raise ExpressionError(f"there is no function {name!r:.40}{hint}")
        arguments: list[Node] = []
        while not arguments or self.token == ",":
            self._advance()
            arguments.append(self.expression())
        many = name in ("min", "max")
        if name == "where":
            if len(arguments) != 3:
                raise ExpressionError("where takes a condition, the value if it is true, and that if not")
        elif many != (len(arguments) > 1) or len(arguments) > 8:
            raise ExpressionError(f"{name} takes {'2 to 8 arguments' if many else 'one argument'}")
        if name in self._tables:
            return self._closed(operation("table", *arguments, *self._tables[name]))
        if name == "log10":
            return self._closed(operation("product", operation("log", *arguments), 1 / math.log(10)))
        return self._closed(operation(name, *arguments))

    def _closed(self, node: Node) -> Node:
        if self.token != ")":
            raise self.unexpected("')'")
        self._advance()
        return node
