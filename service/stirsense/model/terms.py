"""The size of the largest term in a rate: the scale of what that balance may lack."""

import math
from functools import lru_cache

from stirsense.model.expression import Node, Operation, names_in, operation


@lru_cache(maxsize=4096)
def largest_term(node: Node, states: frozenset[str]) -> Node:
    """A difference such as `T0 - T` is a driving force and stays whole, so the origin of T does not count."""
    if not isinstance(node, Operation) or node.name not in ("sum", "product", "negative"):
        return operation("abs", node)
    if node.name != "sum":
        return operation("product", *(largest_term(each, states) for each in node.operands))
    linear = [each for each in node.operands if _factor(each) is not None]
    factors = {_factor(each) for each in linear if states.intersection(names_in(each))}
    linear = linear if len(factors) == 1 else []
    steps = [each for each in node.operands if _is_a_step(each)]
    steps = steps if len({frozenset(names_in(each)) for each in steps}) == 1 < len(steps) else []
    sizes = [largest_term(each, states) for each in node.operands if each not in linear + steps]
    sizes += [operation("abs", operation("sum", *steps))] if steps else []
    sizes += [operation("abs", operation("sum", *linear))] if linear else []
    return operation("max", *sizes) if len(sizes) > 1 else sizes[0]


def _is_a_step(node: Node) -> bool:
    """A bounded function, times a number. Two of the same variables make a pulse, and cancel outside it."""
    if not isinstance(node, Operation):
        return False
    rest = [each for each in node.operands if not isinstance(each, float)]
    if node.name in ("negative", "product"):
        return len(rest) == 1 and _is_a_step(rest[0])
    is_logistic = node.name == "reciprocal" and isinstance(rest[0], Operation) and rest[0].name == "sum"
    return is_logistic or node.name in ("tanh", "where", "at_least", "less")


def _factor(node: Node) -> float | None:
    """The size of the number by which a lone name is multiplied. None for anything more."""
    if not isinstance(node, Operation):
        return 1.0
    numbers = [each for each in node.operands if isinstance(each, float)]
    rest = [each for each in node.operands if not isinstance(each, float)]
    inner = _factor(rest[0]) if node.name in ("negative", "product") and len(rest) == 1 else None
    return inner and abs(inner * math.prod(numbers))
