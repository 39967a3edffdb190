"""The times that only an option can give: rows that count them, and when each result was reported."""

from stirsense.historian.layouts.grid import Grid
from stirsense.historian.layouts.plan import TimeColumns
from stirsense.historian.layouts.time_columns import described, stated_columns


def counted_rows(times: list[TimeColumns], grid: Grid, period: float | None) -> TimeColumns | None:
    """For a table with no time. Without a header, numbers in its first column were only guessed to be one."""
    if period is None or any(each.is_stated or grid.has_header or not each.numeric for each in times):
        return None
    return TimeColumns(0, "the row's number", numeric=True, seconds_per_unit=period, counts_rows=True)


def take_reported(grid: Grid, name: str | None) -> TimeColumns | None:
    """Also blanks that column in the grid, so that it is taken for no other."""
    columns = stated_columns(grid, name) if name else []
    if len(columns) != 1:
        return None
    (column,) = columns
    found = described(grid, column, [])
    grid.header, grid.sample = (
        [[*row[:column], "", *row[column + 1 :]] for row in rows] for rows in (grid.header, grid.sample)
    )
    del grid.kinds
    return found
