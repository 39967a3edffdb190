"""Turns a model's expressions into trees of its states, constants and inputs, with `let` written out."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from stirsense.config.base import KeyProblem
from stirsense.config.model import ModelConfig
from stirsense.errors import suggestion
from stirsense.model.expression import (
    MAX_EXPONENT,
    RUN_TIME,
    ExpressionError,
    Node,
    Operation,
    Vocabulary,
    is_timed,
    names_in,
    operation,
    parse,
)

# Limits on an expression once its `let` names are written out.
MAX_NODES = 2000
MAX_DEPTH = 64
MAX_NODES_IN_MODEL = 20_000


class _Resolved(NamedTuple):
    tree: Node
    nodes: int = 1
    depth: int = 1
    degree: float = 1.0


class Resolver:
    """Raises KeyProblem, with the key that it is given."""

    def __init__(self, model: ModelConfig, inputs: Iterable[str]) -> None:
        names = [*model.states, *model.parameters, *inputs]
        self._vocabulary = vocabulary_of(model, names)
        # The model's own names come later, so they win.
        self._known = {"run_time": _Resolved(RUN_TIME)} | {name: _Resolved(name) for name in names}
        self._nodes = 0
        for name in self._in_order_of_need(model.let):
            self._known[name] = self._resolved(f"model.let.{name}", model.let[name])

    def tree(self, key: str, text: str | float) -> Node:
        if not isinstance(text, str):
            return text
        resolved = self._resolved(key, text)
        self._nodes += resolved.nodes
        if self._nodes > MAX_NODES_IN_MODEL:
            raise KeyProblem(
                "model", f"has more than {MAX_NODES_IN_MODEL} terms once `let` names are written out"
            )
        return resolved.tree

    def tree_without(self, key: str, text: str | float, barred: Collection[str], timed: bool) -> Node:
        """One that must be known before anything is estimated. It may use `run_time` if it is `timed`."""
        tree = self.tree(key, text)
        for name in names_in(tree):
            if name in barred:
                raise KeyProblem(key, f"cannot depend on {name}, which is estimated")
        if is_timed(tree) and not timed:
            raise KeyProblem(key, "cannot depend on run_time")
        return tree

    def _in_order_of_need(self, let: dict[str, str]) -> list[str]:
        needs = {}
        for name, text in let.items():
            with blaming(f"model.let.{name}"):
                needs[name] = [each for each in names_in(parse(text, self._vocabulary)) if each in let]
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1]
            message = f"depends on itself: {' <- '.join(cycle[:10])}"
            raise KeyProblem(f"model.let.{cycle[0]}", message) from None

    def _resolved(self, key: str, text: str) -> _Resolved:
        with blaming(key):
            return _written_out(parse(text, self._vocabulary), self._known)


def vocabulary_of(model: ModelConfig, inputs: Collection[str]) -> Vocabulary:
    tables = tuple((name, each.x + each.y) for name, each in model.tables.items())
    return Vocabulary(
        tables, any("not" in each for each in (model.states, model.parameters, model.let, inputs))
    )


@contextmanager
def blaming(key: str) -> Iterator[None]:
    try:
        yield
    except KeyProblem as problem:
        raise KeyProblem(f"{key}.{problem.key}", str(problem)) from None
    except ExpressionError as error:
        raise KeyProblem(key, str(error)) from None


def _written_out(node: Node, known: dict[str, _Resolved]) -> _Resolved:
    if isinstance(node, str):
        if node not in known:
            raise ExpressionError(f"there is no name {node!r:.70}{suggestion(node, known)}")
        return known[node]
    if not isinstance(node, Operation):
        return _Resolved(node)
    points = node.operands[1:] if node.name == "table" else ()
    parts = [_written_out(operand, known) for operand in node.operands[: 1 if points else None]]
    degree = max(part.degree for part in parts)
    if node.name == "power" and isinstance(parts[1].tree, float):
        degree *= abs(parts[1].tree)
    nodes, depth = 1 + sum(part.nodes for part in parts), 1 + max(part.depth for part in parts)
    if degree > MAX_EXPONENT:
        raise ExpressionError(f"has powers that multiply to more than {MAX_EXPONENT}")
    if nodes > MAX_NODES or depth > MAX_DEPTH:
        raise ExpressionError(f"has more than {MAX_NODES} terms or {MAX_DEPTH} levels once written out")
    return _Resolved(operation(node.name, *(part.tree for part in parts), *points), nodes, depth, degree)
