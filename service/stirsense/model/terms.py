"""The size of the largest term in a rate: the scale of what that balance may lack."""

from stirsense.model.expression import Node, Operation, names_in, operation


def largest_term(node: Node, states: set[str]) -> Node:
    """A difference such as `T0 - T` is a driving force and stays whole, so the origin of T does not count."""
    if not isinstance(node, Operation) or node.name not in ("sum", "product", "negative"):
        return operation("abs", node)
    if node.name != "sum":
        return operation("product", *(largest_term(each, states) for each in node.operands))
    linear = [each for each in node.operands if _is_scaled_name(each)]
    if not any(name in states for each in linear for name in names_in(each)):
        linear = []
    sizes = [largest_term(each, states) for each in node.operands if each not in linear]
    sizes += [operation("abs", operation("sum", *linear))] if linear else []
    return operation("max", *sizes) if len(sizes) > 1 else sizes[0]


def _is_scaled_name(node: Node) -> bool:
    if not isinstance(node, Operation):
        return True
    varying = [each for each in node.operands if not isinstance(each, float)]
    return node.name in ("negative", "product") and len(varying) == 1 and _is_scaled_name(varying[0])
