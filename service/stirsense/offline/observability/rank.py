"""The rank of the nonlinear observability matrix, and the directions that it misses.

The rows are the gradients of the readings' time derivatives. A linearisation at one point would miss
what only the movement of the process reveals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stirsense.model.definition import ModelDefinition
from stirsense.offline.observability.series import PRIME, Expansion, Residues, inverse

_MOST_WORK = 1e10  # multiplications, a few seconds' worth
_CALL_COST = 5000  # of one NumPy call, in multiplications


@dataclass(frozen=True)
class Rank:
    names: tuple[str, ...]
    blind: tuple[dict[str, int], ...]
    """The changes that no reading shows, as residues by name. Each moves its last name by 1."""
    is_complete: bool
    """If not, the model was too large, and the true rank may be higher."""

    @property
    def value(self) -> int:
        return len(self.names) - len(self.blind)

    def of_first(self, count: int) -> "Rank":
        """The rank if all later names were known."""
        names = self.names[:count]
        return Rank(names, tuple(each for each in self.blind if each.keys() <= {*names}), self.is_complete)


def rank_at(
    model: ModelDefinition,
    point: Mapping[str, float],
    unknowns: Sequence[str],
    ceiling: int | None = None,
    random: np.random.Generator | None = None,
    run_time: float = 0.0,
) -> Rank:
    """Along the path that starts at `point`, which gives every name a value. May raise Singular.

    With `random`, the point is taken to be in general position and the measured inputs move.
    The search ends early at `ceiling`, a rank that cannot be passed.
    """
    # From a special point, such as an empty tank, a dependence can first show in a late derivative.
    orders = 2 * len(unknowns) + 8
    expansion = Expansion(orders, len(unknowns), point, run_time)
    variables = {name: expansion.variable(name, value) for name, value in point.items()}
    for column, name in enumerate(unknowns, start=1):
        variables[name].terms[0, column] = 1
    if random:
        for name in model.inputs:
            variables[name].terms[1:, 0] = random.integers(PRIME, size=orders - 1)
    rates = [expansion.of(each) for each in model.rates]
    sensors = [expansion.of(each) for each in model.sensors.values()]

    rows: dict[int, Residues] = {}
    work, stalled = 0, 0
    for order in range(orders):
        if order:
            for state, rate in zip(model.states, rates, strict=True):
                variables[state.name].terms[order] = rate.terms[order - 1] * inverse(order) % PRIME
            expansion.extend(order)
        gained = [_include(rows, each.terms[order, 1:]) for each in sensors]
        stalled = 0 if any(gained) else stalled + 1
        work += len(expansion) * (_CALL_COST + 2 * order * len(unknowns))
        # In general position, a derivative that adds nothing is followed by none that does.
        if len(rows) >= (len(unknowns) if ceiling is None else ceiling) or (random and stalled > 1):
            break
        if work > _MOST_WORK:
            return Rank(tuple(unknowns), _null_space(rows, unknowns), is_complete=False)
    return Rank(tuple(unknowns), _null_space(rows, unknowns), is_complete=True)


def _include(rows: dict[int, Residues], row: Residues) -> bool:
    """Keeps `rows`, by pivot, in reduced echelon form. False if `row` adds nothing to them."""
    if rows:
        row = (row - row[list(rows)] @ np.array(list(rows.values()))) % PRIME
    if not row.any():
        return False
    pivot = int(np.flatnonzero(row)[0])
    row = row * inverse(row[pivot]) % PRIME
    for place, other in rows.items():
        if other[pivot]:
            rows[place] = (other - other[pivot] * row) % PRIME
    rows[pivot] = row
    return True


def _null_space(rows: dict[int, Residues], names: Sequence[str]) -> tuple[dict[str, int], ...]:
    return tuple(
        {names[pivot]: int(-rows[pivot][free] % PRIME) for pivot in sorted(rows) if rows[pivot][free]}
        | {names[free]: 1}
        for free in range(len(names))
        if free not in rows
    )
