"""Reads a chemical equation."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from stirsense.errors import suggestion
from stirsense.model.expression import NAME, ExpressionError, names_in, parse

_ARROW = re.compile(r"<[-=]{1,2}>|[-=]{1,2}>|[=→⟶⇌⇄↔]")
_LAST_NAME = re.compile(rf"(?:{NAME.pattern})$")
_MARK = re.compile(r"[()]|(?<![0-9.]e)\+|\+(?![0-9])")  # but not the sign in 1e+3


class Participant(NamedTuple):
    species: str
    sign: int  # -1 for a reactant
    coefficient: float | str


def parse_equation(text: str, species: Collection[str]) -> list[Participant]:
    """Raises ExpressionError. A catalyst stands on both sides, and so is listed twice."""
    try:
        sides = _ARROW.split(text)
        if len(sides) != 2:
            raise ExpressionError('needs one arrow, as in "A + 2 B -> C" or "A <-> B"')
        return [
            _participant(term.strip(), sign, species)
            for sign, side in zip((-1, 1), sides, strict=True)
            if side.strip() != "0"
            for term in _terms(side)
        ]
    except ExpressionError as error:
        raise ExpressionError(f"{text!r:.100} {error}") from None


def _terms(side: str) -> Iterator[str]:
    if not side.strip():
        raise ExpressionError("has an empty side; write 0 for what the model does not follow")
    depth = start = 0
    for mark in _MARK.finditer(side):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if mark[0] == "+" and not depth:
            yield side[start : mark.start()]
            start = mark.end()
    yield side[start:]


def _participant(term: str, sign: int, species: Collection[str]) -> Participant:
    if not (name := _LAST_NAME.search(term)):
        raise ExpressionError(f"lacks a species {f'after {term!r:.40}' if term else 'beside a +'}")
    if name[0] not in species:
        raise ExpressionError(f"has {name[0]!r:.70}, which is not a species{suggestion(name[0], species)}")
    text = term[: name.start()].rstrip().removesuffix("*").rstrip() or "1"
    try:
        tree = parse(text)
    except ExpressionError as error:
        raise ExpressionError(f"has a faulty coefficient, {text!r:.40}: {error}") from None
    if any(each in species for each in names_in(tree)):
        raise ExpressionError(f"lacks a + in {term!r:.40}")
    if isinstance(tree, float) and tree <= 0:
        raise ExpressionError(f"has a coefficient of {tree:g}, which must be above 0")
    return Participant(name[0], sign, tree if isinstance(tree, float) else text)
