"""Tables with a value column for each type, such as `intvalue` and `floatvalue`."""

from stirsense.historian.layouts.grid import Grid
from stirsense.historian.values.numbers import is_number
from stirsense.historian.vocabulary import names_typed_value, names_value


def typed_values(grid: Grid, value: int | None, free: list[int]) -> list[int]:
    """The columns beside `value` that hold values of other types."""
    if value is None:
        return []
    typed = [k for k in free if k != value and any(map(names_typed_value, grid.labels(k)))]
    return [k for k in typed if grid.labels(k) != grid.labels(value)]


def fill_in_turn(grid: Grid, value: int | None, typed: list[int]) -> bool:
    """Whether no row has a number in two of them."""
    rows = (row for row in grid.sample if len(row) == grid.width)
    return value is not None and all(sum(is_number(row[k]) for k in (value, *typed)) <= 1 for row in rows)


def values_passed_over(grid: Grid, value: int, typed: list[int], free: list[int]) -> list[int]:
    """The columns that have a number where `value`, which alone is read, has none or 0."""
    named = [
        k for k in free if grid.labels(k) != grid.labels(value) and any(map(names_value, grid.labels(k)))
    ]
    others = [*typed, *(k for k in named if fill_in_turn(grid, value, [k]))]
    return [each for each in others if _has_more(grid, each, value)]


def _has_more(grid: Grid, column: int, value: int) -> bool:
    def counts(cell: str) -> bool:
        return is_number(cell) and bool(cell.strip(" 0.,"))

    return any(
        counts(row[column]) and not counts(row[value]) for row in grid.sample if len(row) == grid.width
    )
