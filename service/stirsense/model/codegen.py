"""Differentiates a model with SymPy and prints it as kernels on lanes."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import sympy

from stirsense.config.base import KeyProblem
from stirsense.model.expression import Node, Operation
from stirsense.model.shape import Entries, Shape
from stirsense.model.switches import MARGINS

Expr = Any


def _function(name: str, *slopes: Callable[..., Expr]) -> Any:
    """A function from `native.functions` that SymPy leaves as it is, and its partial derivatives."""
    return type(name, (sympy.Function,), {"fdiff": lambda self, argindex=1: slopes[argindex - 1](*self.args)})


_at_least, _log_slope = _function("at_least"), _function("log_slope")
_sqrt_slope, _power_slope = _function("sqrt_slope"), _function("power_slope")
_exp: Any = _function("exp", lambda x: _exp(x))
_log = _function("log", _log_slope)
_sqrt = _function("sqrt", _sqrt_slope)
_tanh: Any = _function("tanh", lambda x: 1 - _tanh(x) ** 2)
_absolute = _function("absolute", lambda x: 2 * _at_least(x, 0) - 1)
_maximum = _function("maximum", _at_least, lambda a, b: 1 - _at_least(a, b))
_minimum = _function("minimum", lambda a, b: _at_least(b, a), lambda a, b: 1 - _at_least(b, a))
_power: Any = _function("power", _power_slope, lambda x, exponent: _power(x, exponent) * _log(_absolute(x)))
_sin: Any = _function("sin", lambda x: _cos(x))
_cos: Any = _function("cos", lambda x: -_sin(x))
_table_slope = _function("table_slope")
_table = _function("table", _table_slope)
_CLOCK = sympy.Symbol("run_time")


def _stepwise(name: str) -> Any:
    """A function whose slope is zero wherever it has one."""
    return type(name, (sympy.Function,), {"_eval_derivative": lambda self, symbol: sympy.S.Zero})


def _slope_of_where(self: Expr, symbol: Expr) -> Expr:
    """The slope is chosen as the value is. Multiplied by 0, a NaN in the other branch would come through."""
    slopes = [each.diff(symbol) for each in self.args[1:]]
    return sympy.S.Zero if slopes == [0, 0] else self.func(self.args[0], *slopes)


_where = type("where", (sympy.Function,), {"_eval_derivative": _slope_of_where})
_untrue, _both = _stepwise("untrue"), _stepwise("both")


def _raised(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_Integer:
        return base**exponent
    return _sqrt(base) if exponent == sympy.Float(0.5) else _power(base, exponent)


_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "negative": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "power": _raised,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "tanh": _tanh,
    "abs": _absolute,
    "min": lambda *operands: reduce(_minimum, operands),
    "max": lambda *operands: reduce(_maximum, operands),
    "sin": _sin,
    "cos": _cos,
    "run_time": lambda: _CLOCK,
    "table": _table,
    "where": _where,
    "not": _untrue,
    "and": lambda *operands: reduce(_both, operands),
    "or": lambda *operands: _untrue(reduce(_both, map(_untrue, operands))),
    "at_least": _at_least,
    **{name: _stepwise(name) for name in ("less", "equal", "table_piece", "half_turns")},
}


def generate(shape: Shape) -> tuple[str, tuple[Entries, Entries]]:
    """The source of the model's functions, and where the two Jacobians are not zero."""
    states = [sympy.Symbol(f"x{index}") for index in range(len(shape.rates))]
    estimated = [sympy.Symbol(f"p{index}") for index in shape.estimated]
    clipped = _clipped_symbols(shape)

    def slope(expression: Expr, symbol: Expr) -> Expr:
        if symbol not in clipped:
            return expression.diff(symbol)
        return expression.diff(symbol) + expression.diff(clipped[symbol]) * sympy.Symbol(f"inside_{symbol}")

    source, entries = [], []
    for name, slopes_name, trees in (
        ("rates", "rate_slopes", shape.rates),
        ("sensors", "sensor_slopes", shape.sensors),
    ):
        expressions = [_within_bounds(_to_sympy(tree), shape) for tree in trees]
        used = [expression.free_symbols for expression in expressions]
        slopes = {
            (row, column): derivative
            for column, symbol in enumerate(states + estimated)
            for row, expression in enumerate(expressions)
            if used[row] & {symbol, clipped.get(symbol)} and (derivative := slope(expression, symbol)) != 0
        }
        source.append(_print_function(name, "values", _saturating(expressions, 690), shape, takes_many=True))
        source.append(_print_function(slopes_name, "slopes", _saturating(slopes.values(), 230), shape))
        entries.append(tuple(slopes))
    source.append(_print_function("terms", "values", [_to_sympy(tree) for tree in shape.terms], shape))
    if shape.regions:
        regions = [_to_sympy(tree) for tree in shape.regions]
        regions[:MARGINS] = [each.xreplace(clipped) for each in regions[:MARGINS]]
        source.append(_print_function("regions", "values", regions, shape))
    return "\n\n".join(source), (entries[0], entries[1])


def _saturating(expressions: Iterable[Expr], most: int) -> list[Expr]:
    """A logistic switch that is far off would divide infinity by infinity. Slopes hold its cube."""
    return [each.replace(_exp, lambda x: _exp(_minimum(x, most))) for each in expressions]


def generate_formulas(trees: tuple[Node, ...], shape: Shape) -> str:
    expressions = [_within_bounds(_to_sympy(tree), shape) for tree in trees]
    return _print_function("formulas", "values", expressions, shape)


def _clipped_symbols(shape: Shape) -> dict[Expr, Expr]:
    bounded = (index for index, bound in enumerate(shape.bounded) if bound)
    return {sympy.Symbol(f"x{index}"): sympy.Symbol(f"clipped_x{index}") for index in bounded}


def _within_bounds(expression: Expr, shape: Shape) -> Expr:
    """Nonlinear terms see a state at its bound when a point strays past it.

    A negative concentration would run a second-order rate away. Linear terms see the point itself, so that
    they stay exact.
    """
    states = {symbol for symbol in expression.free_symbols if symbol.name.startswith("x")}
    terms, clipped = sympy.Add.make_args(expression), _clipped_symbols(shape)
    return sympy.Add(*(term if _is_linear(term, states) else term.xreplace(clipped) for term in terms))


def _to_sympy(node: Node) -> Expr:
    if isinstance(node, Operation):
        return _OPERATIONS[node.name](*map(_to_sympy, node.operands))
    if isinstance(node, str):
        return sympy.Symbol(node)
    return sympy.Integer(int(node)) if node.is_integer() and abs(node) <= 1000 else sympy.Float(node)


def _is_linear(term: Expr, states: set[Expr]) -> bool:
    if term.is_Symbol or not term.free_symbols & states:
        return True
    varying = [each for each in term.args if each.free_symbols & states]
    if term.is_Add or (term.is_Mul and len(varying) == 1):
        return all(_is_linear(each, states) for each in varying)
    return False


def _is_constant(expression: Expr) -> bool:
    return all(symbol.name.startswith("p") for symbol in expression.free_symbols)


def _print_function(
    name: str, target: str, expressions: list[Expr], shape: Shape, takes_many: bool = False
) -> str:
    shared, results = sympy.cse(expressions, symbols=sympy.numbered_symbols("shared"), order="none")
    # Like the constants themselves, what is shared and constant gets a name that starts with p.
    constant: dict[Expr, Expr] = {}
    for symbol, expression in shared:
        if _is_constant(expression.xreplace(constant)):
            constant[symbol] = sympy.Symbol(f"p_{symbol}")
    shared = [(symbol.xreplace(constant), expression.xreplace(constant)) for symbol, expression in shared]
    results = [expression.xreplace(constant) for expression in results]
    used = {symbol.name for expression in expressions for symbol in expression.free_symbols}
    before = [f"points, constants, out = model.points, model.constants, model.{target}"]
    before += [f"p{index} = constants[{index}]" for index in range(shape.constants) if f"p{index}" in used]
    before += [f"{_CLOCK} = load(model.clock, 0, 0)"] if _CLOCK.name in used else []
    loop = []
    for index in range(len(shape.bounded)):
        x = f"x{index}"
        low, high = (f"lanes(constants[{shape.constants + 2 * index + side}])" for side in (0, 1))
        if used & {x, f"clipped_{x}", f"inside_{x}"}:
            loop.append(f"{x} = load(points, {index}, j)")
        if f"clipped_{x}" in used:
            loop.append(f"clipped_{x} = minimum(maximum({x}, {low}), {high})")
        if f"inside_{x}" in used:
            loop.append(f"inside_{x} = if_less({x}, {low}, 0.0, if_less({high}, {x}, 0.0, 1.0))")
    loop += [f"{symbol} = {_print(expression)}" for symbol, expression in shared]
    loop += [f"store(out, {row}, j, {_print(expression)})" for row, expression in enumerate(results)]
    if takes_many:  # LLVM lifts all that depends only on constants out of the loop
        body = ["\n        ".join(["for j in range(0, model.count, WIDTH):", *(loop or ["pass"])])]
    else:
        body = ["points, out, j = as_block(points), as_block(out), 0", *loop]
    return "\n    ".join([f"def {name}(model: Evaluation):", *before, *body])


def _quotient(start: list[str], factors: list[Expr]) -> str:
    above = [_print(each) for each in factors if not (each.is_Pow and each.exp < 0)]
    below = [_print(each.base**-each.exp) for each in factors if each.is_Pow and each.exp < 0]
    product = " * ".join([*start, *above]) or "1.0"
    return f"({product} / ({' * '.join(below)}))" if below else f"({product})"


def _print(expression: Expr) -> str:
    if expression.is_Symbol:
        return str(expression)
    if expression.is_Atom:
        if not expression.is_real or not math.isfinite(float(expression)):
            raise KeyProblem("model", "an expression divides by zero or has a number that is too large")
        return f"({float(expression)!r})"
    if expression.is_Add:
        return f"({' + '.join(map(_print, expression.args))})"
    if expression.is_Mul or (expression.is_Pow and expression.exp < 0):
        factors = sympy.Mul.make_args(expression)
        # Constants first, so that dividing by them costs nothing for each point.
        fixed = [each for each in factors if _is_constant(each)]
        return _quotient(
            [_quotient([], fixed)] if fixed else [], [each for each in factors if each not in fixed]
        )
    if expression.is_Pow and expression.base.is_Symbol and expression.exp <= 3:
        return _quotient([], [expression.base] * int(expression.exp))
    if expression.is_Pow:
        return f"whole_power(lanes({_print(expression.base)}), {int(expression.exp)})"
    if (name := type(expression).__name__).startswith("table"):
        argument, start, count = expression.args
        return f"{name}(constants, {int(start)}, {int(count)}, lanes({_print(argument)}))"
    arguments = ", ".join(f"lanes({_print(each)})" for each in expression.args)
    return f"{name}({arguments})"
