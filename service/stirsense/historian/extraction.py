"""The first pass over a sheet: takes out the wanted cells and learns how they are written.

What 03/04/2026 or 1,234 means may show only in a file's last row, so nothing is converted yet.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

from stirsense.errors import StirsenseError
from stirsense.historian.layouts.plan import TimeColumns, ValueColumn
from stirsense.historian.layouts.refusals import explain
from stirsense.historian.layouts.tables import TableReader
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.sheets import Row, Sheet
from stirsense.historian.times.stamps import RawTimes, TimeStyle
from stirsense.historian.unused.groupings import Grouping, Groupings, cells_to_judge
from stirsense.historian.unused.statuses import Statuses
from stirsense.historian.unused.times import OtherTimes
from stirsense.historian.values.batch_ids import IdStyle
from stirsense.historian.values.numbers import NumberStyle, settle_decimal_marks
from stirsense.historian.values.quality import QualityStyle, settle_qualities
from stirsense.historian.vocabulary import tidy
from stirsense.historian.wanted import Match, Wanted

_MOST_LABELS = 20_000
_TOP_ROWS = 400
_NULL = re.compile(r"(?i)\s*(null|none|nan|\\N)?\s*")
_Name = tuple[str, ...]


@dataclass
class Series:
    """A wanted column, or in long form a wanted tag."""

    parts: _Name
    matches: Sequence[Match]
    style: NumberStyle
    channels: list[int] = field(default_factory=list)
    ids: IdStyle = field(default_factory=IdStyle)
    is_column: bool = False
    cell_count: int = 0
    headings: tuple[str, ...] = ()


class Cells(NamedTuple):
    series: _Name
    rows: list[int] | None
    """Which rows of the block these belong to, if not to all."""
    values: Sequence[str]
    qualities: list[tuple[str, Sequence[str]]]


class Block(NamedTuple):
    time: TimeColumns
    lines: list[int]
    times: RawTimes
    columns: list[Cells]
    table: int = 0
    """The line of its table's first row."""
    reported: tuple[TimeColumns, RawTimes] | None = None
    groupings: Sequence[Grouping] = ()


class Extraction:
    def __init__(self, sheet: Sheet, wanted: Wanted, options: ReadOptions) -> None:
        self.report = SheetReport(sheet.name)
        self.series: dict[_Name, Series] = {}
        self.times: dict[TimeColumns, TimeStyle] = {}
        self.qualities: dict[str, QualityStyle] = {}
        self._sheet = sheet
        self.wanted = wanted
        self.titles, self.header_line = sheet.titles, sheet.header_line
        self.table_count, self.has_reported = 0, False
        self.other_times, self.statuses, self.groupings = OtherTimes(), Statuses(), Groupings()
        self.doubts: dict[str, None] = {}
        """What the user is to be warned of, if anything of the sheet is used."""
        self.guessed_id = ""
        """A batch id whose letters depend on a code page that was guessed."""
        self._cause: str | None = None
        self._time_format = options.time_format
        self._tables = TableReader(sheet, wanted, self.report, options)
        self._long_names: dict[_Name, Series | None] = {}
        self._other_columns = NumberStyle("")
        self._unnamed_rows = 0

    @property
    def labels(self) -> list[str]:
        """The names of the sheet's columns or tags."""
        return [*self._tables.labels, *(" ".join(filter(None, name)) for name in self._long_names)]

    @property
    def channels(self) -> set[int]:
        """Those that it supplies, once it is settled."""
        return {channel for series in self.series.values() for channel in series.channels}

    @property
    def problem(self) -> str | None:
        return self._cause or self._tables.problem

    @property
    def has_guessed_text(self) -> bool:
        return self._sheet.is_guessed

    def blocks(self) -> Iterator[Block]:
        top = list(islice(self._sheet.rows, _TOP_ROWS))
        self._sheet.rows = chain(top, self._sheet.rows)
        try:
            yield from self._blocks()
        except StirsenseError:
            if cause := self._explain(top):
                raise StirsenseError(f"{self.report.name}: {cause}") from None
            raise
        self._cause = self._explain(top)
        self._sheet.rows, self._sheet.bare_start = iter(()), int

    def _explain(self, top: list[Row]) -> str | None:
        if self.header_line or any(
            each.style.has_numbers for each in self.series.values() if each.cell_count > 1
        ):
            return None
        start = self._sheet.bare_start()
        return explain(top, self.wanted, 0 if start in self._tables.starts else start)

    def _blocks(self) -> Iterator[Block]:
        self.report.state(self._sheet.form)
        last_plan, table = None, 0
        for plan, rows in self._tables.batches():
            if plan is not last_plan:
                last_plan, table, self.table_count = plan, rows[0][0], self.table_count + 1
            if not self.report.rows:
                for line, cells in rows[:50]:
                    self._other_columns.observe(cells, [line] * len(cells))
            self.report.rows += len(rows)
            self.report.state(plan.layout)
            for label in plan.unused.values:
                self.doubts[
                    f"{quoted(label)} is not read, but has numbers where {quoted(plan.unused.example)} has "
                    "none or 0; if they are readings, leave only one of the two filled in each row"
                ] = None
            for time, columns in plan.by_time.items():
                kept, block = (self._long if plan.is_long else self._wide)(time, columns, rows)
                if not block:
                    continue
                if plan.reported:
                    reported = plan.reported, self._times(plan.reported, kept)
                    block, self.has_reported = block._replace(reported=reported), True
                yield block._replace(table=table, groupings=cells_to_judge(plan.unused, kept))
                if time == next(iter(plan.by_time)):
                    self.other_times.observe(plan.unused, kept)
                    self.statuses.observe(plan.unused, kept)
        if self._unnamed_rows > max(self.report.rows / 10, 1):
            raise StirsenseError(
                f"{self.report.name}: {self._unnamed_rows:,} rows have a value but no tag name; write the "
                "name on every row"
            )

    def settle(self, decimal_mark: str | None) -> None:
        """Decides what could not be before the last row."""
        styles = [each.style for each in self.series.values()] + [
            each.numbers for each in self.times.values()
        ]
        settle_decimal_marks(
            styles, self._other_columns.proven, self._sheet.separator, decimal_mark, self.report
        )
        settle_qualities(list(self.qualities.values()), self.report)
        for channel in range(len(self.wanted.wants)):
            for series in self._best_for(channel):
                series.channels.append(channel)

    def _best_for(self, channel: int) -> list[Series]:
        candidates = [
            (m.looseness, each) for each in self.series.values() for m in each.matches if m.channel == channel
        ]
        # A list of the tags, above the table that has a column for each, looks like one reading of each.
        if any(each.is_column for _, each in candidates):
            candidates = [
                candidate for candidate in candidates if candidate[1].is_column or candidate[1].cell_count > 1
            ]
        best = [
            each
            for looseness, each in candidates
            if looseness == min(candidate[0] for candidate in candidates)
        ]
        fullest = max((each.parts for each in best), key=lambda parts: sum(map(bool, parts)), default=())
        for each in best:
            # A bad row of a tag may leave its unit blank.
            if {part for part in each.parts if part} - set(fullest):
                key = self.wanted.wants[channel].key
                one, other = (" ".join(filter(None, parts)) for parts in (fullest, each.parts))
                raise StirsenseError(
                    f"{self.report.name}: both {quoted(one)} and {quoted(other)} could be {key}; "
                    f'say which in the configuration, like {key} = {{ column = "{one:.100}", ... }}'
                )
        return best

    def _wide(
        self, time: TimeColumns, columns: list[ValueColumn], rows: list[Row]
    ) -> tuple[list[Row], Block]:
        block = self._block(time, rows, [])
        for column in columns:
            cells = self._whole_column(column, rows)
            duplicate = next((each for each in block.columns if each.series == cells.series), None)
            if duplicate is None:
                block.columns.append(cells)
            elif duplicate.values != cells.values:
                raise StirsenseError(
                    f"{self.report.name}: two columns are called {quoted(column.label)}, and their values "
                    "differ; rename the one that is not meant, or add the name that stands above it, as in "
                    'column = "Amount H2"'
                )
        return rows, block

    def _whole_column(self, column: ValueColumn, rows: list[Row]) -> Cells:
        series = self._series((column.label,), column.matches)
        series.is_column, series.headings = True, column.headings
        return self._cells(series, column, rows, None)

    def _long(
        self, time: TimeColumns, plan: list[ValueColumn], rows: list[Row]
    ) -> tuple[list[Row], Block | None]:
        """The rows of wanted tags, and their block."""
        column, *batch_ids = plan
        kept: list[Row] = []
        places: dict[_Name, list[int]] = {}
        names = zip(*([cells[key] for _, cells in rows] for key in column.names), strict=True)
        for name, row in zip(names, rows, strict=True):
            series = self._long_names[name] if name in self._long_names else self._look_up(name)
            if series:
                places.setdefault(series.parts, []).append(len(kept))
                kept.append(row)
            elif not "".join(name).strip():
                if _values([row], column)[0].strip():
                    self.report.skip("row", "no tag name", row[0])
                    self._unnamed_rows += 1
            else:
                self.report.skip("row", "tags that the unit does not use", row[0], " ".join(name))
        if not kept:
            return kept, None
        columns = [
            self._cells(self.series[name], column, [kept[k] for k in ks], ks) for name, ks in places.items()
        ]
        columns += [self._whole_column(each, kept) for each in batch_ids]
        return kept, self._block(time, kept, columns)

    def _look_up(self, name: _Name) -> Series | None:
        parts = (*map(tidy, name), "")  # not to be taken for a column of that name
        matches = self.wanted.match_parts([part for part in parts if part])
        series = self._series(parts, matches) if matches else None
        if len(self._long_names) < _MOST_LABELS:
            self._long_names[name] = series
        return series

    def _series(self, parts: _Name, matches: Sequence[Match]) -> Series:
        if parts not in self.series:
            self.series[parts] = Series(parts, matches, NumberStyle(" ".join(filter(None, parts))))
        return self.series[parts]

    def _cells(self, series: Series, column: ValueColumn, rows: list[Row], places: list[int] | None) -> Cells:
        values = _values(rows, column)
        series.cell_count += len(values)
        if self.wanted.is_id(series.matches):
            series.ids.observe(values)
        if any(each.channel != self.wanted.id_channel for each in series.matches):
            series.style.observe(values, [line for line, _ in rows])
        qualities: list[tuple[str, Sequence[str]]] = []
        for index, label, whole_row in column.qualities:
            # A spreadsheet numbers the columns that share a name.
            label = re.sub(r"[\W_]*\d+\W*$", "", label)
            qualities.append((label, _column(rows, index)))
            self.qualities.setdefault(label, QualityStyle(label, whole_row)).observe(qualities[-1][1])
        return Cells(series.parts, places, values, qualities)

    def _times(self, time: TimeColumns, rows: list[Row]) -> RawTimes:
        if time not in self.times:
            self.times[time] = TimeStyle(time, self.report, self._time_format)
        return self.times[time].observe([cells for _, cells in rows], [line for line, _ in rows])

    def _block(self, time: TimeColumns, rows: list[Row], columns: list[Cells]) -> Block:
        return Block(time, [line for line, _ in rows], self._times(time, rows), columns)


def _values(rows: list[Row], column: ValueColumn) -> list[str]:
    values = _column(rows, column.column)
    for spare in column.spares:
        values = [
            other if _NULL.fullmatch(cell) and not _NULL.fullmatch(other) else cell
            for cell, other in zip(values, _column(rows, spare), strict=True)
        ]
    return values


def _column(rows: list[Row], index: int) -> list[str]:
    return [cells[index] for _, cells in rows]
