"""Finds where a model's rates switch, so that the integrator does not step across unawares.

Each kind of switch gives one number, which changes whenever a point crosses any switch of that kind. After
those come the margins: for each comparison of something estimated, its one side less its other.
"""

import math
from collections.abc import Iterable, Iterator

from stirsense.model.expression import Node, Operation, is_timed, names_in

IN_TIME, JUMPS, CORNERS, MARGINS = range(4)
"""Switches that depend on no state; comparisons of states; and where a function of states bends or turns."""


def regions(rates: Iterable[Node], states: set[str], estimated: set[str]) -> tuple[Node, ...]:
    """One tree for each kind and then the margins, or none at all if nothing switches."""
    kinds: list[dict[Node, None]] = [{}, {}, {}]
    margins: dict[Node, None] = {}
    for rate in rates:
        for side, is_jump in _sides(rate, False):
            if states.intersection(names_in(side)):
                kinds[JUMPS if is_jump else CORNERS][side] = None
            elif is_timed(side):
                kinds[IN_TIME][side] = None
            if is_jump and (states | estimated).intersection(names_in(side)):
                left, right = side.operands
                margins[Operation("sum", (left, Operation("negative", (right,))))] = None
    return (*map(_signature, kinds), *margins) if any(kinds) else ()


def _signature(sides: Iterable[Node]) -> Node:
    # With these weights, crossings in opposite directions do not cancel.
    weighted = (Operation("product", (math.sqrt(k + math.pi), side)) for k, side in enumerate(sides))
    return Operation("sum", (0.0, *weighted))


def _sides(node: Node, is_compared: bool) -> Iterator[tuple[Operation, bool]]:
    """Whole numbers that say on which side of a switch a point is, and whether the rate jumps there.

    A pulse such as `abs(run_time - 2) < 0.01` looks the same before and after, so its turning point counts.
    So does the middle of a smooth step in time.
    """
    if not isinstance(node, Operation):
        return
    name, operands = node
    turns_count = is_compared or (name in ("min", "max", "abs", "power") and is_timed(node))
    if name == "less":
        yield Operation("at_least", operands), True
    elif name == "table":
        yield Operation("table_piece", operands), False
    elif name in ("sin", "cos") and is_compared:
        angle = Operation("sum", (operands[0], math.pi / 2 if name == "cos" else 0.0))
        yield Operation("half_turns", (angle,)), False
    elif name in ("min", "max") and turns_count:
        for place, operand in enumerate(operands):
            yield from ((Operation("at_least", (operand, other)), False) for other in operands[:place])
    elif (name in ("abs", "power") and turns_count) or (name in ("tanh", "exp") and is_timed(node)):
        yield Operation("at_least", (operands[0], 0.0)), False
    cuts_off = name in ("less", "table") or (name in ("min", "max") and turns_count)
    for operand in operands:
        yield from _sides(operand, is_compared or cuts_off)
