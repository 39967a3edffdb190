"""Cuts a sheet into tables, each under its own header, and those into batches of whole rows."""

from collections import deque
from collections.abc import Iterator

from stirsense.errors import StirsenseError
from stirsense.historian.layouts.detection import plan_table
from stirsense.historian.layouts.grid import Grid, Kind, holds_data, is_heading, kind_of
from stirsense.historian.layouts.plan import Plan, Unreadable
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.sheets import Row, Sheet
from stirsense.historian.values.numbers import is_number
from stirsense.historian.vocabulary import SECONDS_IN, is_plain_time, names_time, names_value, tidy
from stirsense.historian.wanted import Wanted
from stirsense.wording import counted

_SAMPLE_ROWS = 100
_MOST_TITLE_ROWS = 300
_BATCH_CELLS = 100_000
_BATCH_ROWS = 2000  # more would leave the processor's cache before their columns are taken out


class TableReader:
    def __init__(self, sheet: Sheet, wanted: Wanted, report: SheetReport, options: ReadOptions) -> None:
        self._options = options
        self._header_line = sheet.header_line
        """Of a row that is known to be a header, whatever it holds."""
        self._sheet = sheet
        self._wanted = wanted
        self._report = report
        self._pushed_back: deque[Row] = deque()
        self._ragged: list[Row] = []
        self._ragged_count = 0
        self.labels: dict[str, None] = {}
        """The names of the columns seen, to suggest from."""
        self.starts: set[int] = set()
        """The first line of each table whose rows fit its header, readable or not."""
        self.problem: str | None = None
        """Why the sheet has no table, if it has none."""

    def batches(self) -> Iterator[tuple[Plan, list[Row]]]:
        plan, problem = None, None
        above: deque[Row] = deque(maxlen=_MOST_TITLE_ROWS)
        while top := self._next_sample(above, plan is None and problem is None):
            sample, has_header = top
            grid = Grid(list(above), sample, has_header, self._sheet.separator, self._options.time_column)
            if grid.width == len(sample[0][1]) and sum(map(bool, grid.header[-1])) > 1:
                self.starts.add(sample[0][0])
            try:
                plan = plan_table(grid, self._wanted, self._sheet.titles, self._options)
            except Unreadable as error:
                if error.names_wanted and len(sample) >= _SAMPLE_ROWS:
                    raise StirsenseError(f"{self._sheet.name}, line {sample[0][0]}: {error}") from None
                # The details of an export look like a small table.
                problem = problem if problem and problem.names_wanted else error
                if plan:
                    self._report.skip("row", "a table without times", sample[0][0], count=len(sample))
                above.extend(sample)
                continue
            if grid.unnamed is not None:
                self._report.state(f"the header has no name for column {grid.unnamed + 1}")
            self.labels.update(dict.fromkeys(plan.labels[:1000]))
            self._pushed_back.extendleft(reversed(sample))
            above.clear()
            yield from self._table(plan, above)
        if plan is None:
            self.problem = str(problem or "it has no rows of data; export it again")
            if problem and problem.names_wanted:
                raise StirsenseError(f"{self._sheet.name}: {problem}")
        self._check_shapes()

    def _rows(self) -> Iterator[Row]:
        while self._pushed_back:
            yield self._pushed_back.popleft()
        # Not `yield from`, which would close the sheet along with this generator.
        for row in self._sheet.rows:  # noqa: UP028
            yield row

    def _next_sample(self, above: deque[Row], at_start: bool) -> tuple[list[Row], bool] | None:
        """Adds to `above` up to the next data under a heading; returns some of that data."""
        headed = False
        sample: list[Row] = []
        for row in self._rows():
            data = row[0] != self._header_line and holds_data(row[1], self._wanted)
            heading = row[0] == self._header_line or (not data and is_heading(row[1], self._wanted))
            if sample and heading:
                self._pushed_back.appendleft(row)
                break
            headed = headed or heading
            if sample or (headed and data and not _is_unit_row(row[1])):
                sample.append(row)
                if len(sample) >= _SAMPLE_ROWS:
                    break
                continue
            above.append(row)
            if at_start and not headed and data and len(above) == above.maxlen:
                break
        if sample:
            return sample, True
        return self._without_heading(above) if at_start and not headed else None

    def _without_heading(self, above: deque[Row]) -> tuple[list[Row], bool] | None:
        sample: list[Row] = []
        first = next((k for k, (_, cells) in enumerate(above) if holds_data(cells, self._wanted)), len(above))
        while len(above) > first:
            sample.insert(0, above.pop())
        named = bool(above and sample) and len(above[-1][1]) == len(sample[0][1])
        return (sample, named) if sample else None

    def _table(self, plan: Plan, above: deque[Row]) -> Iterator[tuple[Plan, list[Row]]]:
        """Reads up to the next heading. Leaves the titles that come before that heading in `above`."""
        batch: list[Row] = []
        width = plan.width
        key = next((time.column for time in plan.by_time), 0)
        size = min(_BATCH_CELLS // width + 1, _BATCH_ROWS)
        for row in self._rows():
            cells = row[1]
            plain = len(cells) == width and cells[key][:1].isdigit() and row[0] != self._sheet.unfinished_line
            if not plain:
                if not any(map(tidy, cells)):
                    above.append(row)
                    continue
                data = holds_data(cells, self._wanted)
                untimed = key >= len(cells) or kind_of(cells[key]) is Kind.TEXT
                if not data and _renames(plan, cells):
                    self._header_line = row[0]
                if (
                    row[0] == self._header_line
                    or (plan.named_by_title and untimed and not any(map(is_number, cells)))
                    or (not data and self._starts_new_table(plan, cells))
                ):
                    self._pushed_back.appendleft(row)
                    break
                if not data:
                    above.append(row)
                    continue
                if not self._fit(row, width):
                    continue
            if above:
                self._skip_remarks(above)
            batch.append(row)
            if len(batch) >= size:
                yield plan, batch
                batch = []
        else:
            self._skip_remarks(above)
        if batch:
            yield plan, batch

    def _starts_new_table(self, plan: Plan, cells: list[str]) -> bool:
        """Tells a new header from a remark between rows."""
        filled = [cell for cell in cells if cell.strip()]
        if not is_heading(cells, self._wanted):
            return False
        if len(filled) > 1 and any(is_plain_time(cell) and not self._wanted.match(cell) for cell in filled):
            return True
        if plan.is_long:
            return any(map(names_time, cells)) and any(map(names_value, cells))
        named = sum(bool(self._wanted.match(cell)) for cell in filled)
        return named > 1 or (named == 1 and len(filled) == 1 and not all(each.label for each in plan.by_time))

    def _skip_remarks(self, rows: deque[Row]) -> None:
        for line, cells in rows:
            if text := " ".join(filter(None, map(tidy, cells))):
                self._report.skip("row", "not a row of readings", line, text)
        rows.clear()

    def _fit(self, row: Row, width: int) -> bool:
        """Brings a row to the header's width, unless its cells may have slipped into other columns."""
        line, cells = row
        if any(is_number(cell) for cell in cells[width:]):
            reason = "more cells than the header has names"
        elif len(cells) < width and line == self._sheet.unfinished_line:
            reason = "the file ends in the middle of it"
        elif len(cells) < width and not any(is_number(cell, with_unit=True) for cell in cells[1:]):
            self._skip_remarks(deque([row]))
            return False
        elif len(cells) < width and (self._sheet.separator or "").startswith(" "):
            reason = "fewer cells than the header has names"
        else:
            cells[:] = cells[:width] + [""] * (width - len(cells))
            return True
        self._report.skip("row", reason, line, (self._sheet.separator or ",").join(cells))
        if line != self._sheet.unfinished_line:
            self._ragged = self._ragged or [row]
            self._ragged_count += 1
        return False

    def _check_shapes(self) -> None:
        if self._ragged_count > max(self._report.rows / 10, min(self._report.rows, 2)):
            line, cells = self._ragged[0]
            raise StirsenseError(
                f"{self._sheet.name}, line {line}: {quoted((self._sheet.separator or ',').join(cells))} does "
                "not have one cell for each name in the header "
                f"({counted(self._ragged_count, 'such row')}); if the separator also stands inside "
                "numbers or dates, export with semicolons or tabs; if the header is another row, give "
                "--header-row; if each row starts with its own number, give the time's place in the row, "
                "like --time-column 2"
            )


def _renames(plan: Plan, cells: list[str]) -> bool:
    """Whether a row of text has the header's name for the time, and new names for all of the values."""
    names = [tidy(cell) for cell in cells]
    return (
        bool(plan.by_time)
        and len(names) == plan.width
        and len({*names}) == plan.width
        and all(
            names[time.column] == time.label and all(names[each.column] for each in columns)
            for time, columns in plan.by_time.items()
        )
    )


def _is_unit_row(cells: list[str]) -> bool:
    """A row of units may hold a 1, for a ratio."""
    numbers = {cell.strip() for cell in cells if kind_of(cell) not in (Kind.EMPTY, Kind.TEXT)}
    return numbers == {"1"} and cells[0].strip("()[] ").casefold() in SECONDS_IN
