"""Recorded files of any layout, merged by time into the samples of one unit."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from stirsense.config import UnitConfig
from stirsense.config.unit import RUN
from stirsense.errors import StirsenseError
from stirsense.historian.checks import (
    check_columns,
    check_options_apply,
    doubts_about_columns,
    doubts_about_vessels,
    notes_on_columns,
)
from stirsense.historian.conversion import convert
from stirsense.historian.extraction import Extraction
from stirsense.historian.headings import stated_uoms
from stirsense.historian.merging import Chunk, Merger
from stirsense.historian.options import ReadOptions
from stirsense.historian.overlaps import check_apart, doubts_about_merging
from stirsense.historian.report import quoted
from stirsense.historian.selection import Selection, read_moment
from stirsense.historian.sheets import open_sheets
from stirsense.historian.sorting import ROW, Entries, Sorter
from stirsense.historian.stash import Stash, StashedSheet
from stirsense.historian.timeline import LEAST_UNIX_TIME, Timeline
from stirsense.historian.times.clock_changes import wall_clock
from stirsense.historian.times.date_order import DateEvidence
from stirsense.historian.times.formats import check_format
from stirsense.historian.values.batch_ids import BatchIds
from stirsense.historian.vocabulary import (
    SECONDS_IN,
    TIME_WORDS,
    is_plain_time,
    names_tag,
    names_time,
    names_value,
)
from stirsense.historian.wanted import Wanted
from stirsense.model.definition import define_model
from stirsense.wording import counted, duration

_NO_OPTIONS = ReadOptions()
_SLACK = 0.05  # of the export's span: results so near its ends are not worth a warning


class Recording:
    """Made by `open_recording`. Its cells wait in a temporary file, so memory stays bounded."""

    def __init__(
        self,
        files: list[list[StashedSheet]],
        unit: UnitConfig,
        wanted: Wanted,
        ids: BatchIds,
        options: ReadOptions,
        sorter: Sorter,
    ) -> None:
        self._wants = wants = wanted.sources
        self._sheets = sheets = [each.sheet for file in files for each in file]
        self._sorter = sorter
        files = [[each for each in file if each.first <= each.last] for file in files]
        filled = [each for file in files for each in file]
        lab_start = (
            None if options.lab_start is None else read_moment("--lab-start", options.lab_start, options)
        )
        self._timeline = timeline = Timeline(files, unit, wanted, ids, lab_start)
        for file in files:
            are_chosen = all(each.sheet.titles[0] in options.sheets for each in file)
            for group in [[each] for each in file] if are_chosen else [file]:
                check_apart(group, timeline.placed)
        self._selection = _selection(filled, options, timeline)
        self._doubts = doubts_about_vessels(sheets) or doubts_about_merging(filled, timeline.placed)
        self._doubts += doubts_about_columns(sheets)
        self._merger = self._new_merger()
        self._counts, self._limit_counts = np.zeros((2, len(wants)), int)
        self._firsts = np.full(len(wants), np.inf)
        self._lasts = np.full(len(wants), -np.inf)
        self._longest_gap = (0.0, 0.0)
        self._sample_count = 0
        self.has_dates = any(style.is_date for sheet in sheets for style in sheet.times.values())
        self.is_end_to_end = timeline.is_end_to_end
        units = {style.unit for sheet in sheets for style in sheet.times.values()}
        self._time_unit = next((name for name in ("min", "h", "d") if units == {SECONDS_IN[name]}), "s")
        self.needs_microseconds = False
        self.start, self.end = np.inf, -np.inf
        self.cell_count = 0
        self.longest_lateness = 0.0
        """Of any result, by --reported."""
        self._lateness_channels = list(wanted.lateness.values())
        for sheet in filled:
            for _, entries in timeline.placed(sheet):
                self._add(entries)
        self._check_has_readings(unit)
        self._narrow_to_selection()

    def chunks(self) -> Iterator[Chunk]:
        """The samples in order of time."""
        self._merger, self._sample_count, last = self._new_merger(), 0, self.start
        for chunk in self._selection.of(map(self._with_ids, self._merger.chunks(self._sorter.windows()))):
            gaps = np.diff(chunk.times, prepend=last)
            runs = np.searchsorted(self._timeline.run_starts, np.append(last, chunk.times), "right")
            gaps[np.diff(runs) > 0] = 0
            self._longest_gap = max(self._longest_gap, (gaps.max(), chunk.times[gaps.argmax()]))
            self._sample_count, last = self._sample_count + len(gaps), chunk.times[-1]
            lateness = {each.column: chunk.readings.pop(each.key) for each in self._wants if each.is_lateness}
            yield chunk._replace(lateness=lateness)

    def stated_uoms(self) -> Iterator[tuple[str, str, str]]:
        return stated_uoms(self._wants, self._sheets)

    def has_column(self, key: str) -> bool:
        channel = [each.key for each in self._wants].index(key)
        return any(channel in sheet.channels for sheet in self._sheets)

    def describe_files(self) -> list[str]:
        lines = []
        for sheet in self._sheets:
            if sheet.channels:
                lines += [*sheet.report.lines(), *notes_on_columns(sheet)]
            else:
                lines.append(
                    f"Skipped {sheet.report.name}: {sheet.problem or 'it has no column that the unit uses'}"
                )
        for channel, want in enumerate(self._wants):
            if want.is_lateness:
                lines.append(f"Sensor {want.column}: {counted(self._counts[channel], 'time')} of reporting")
                continue
            labels = {
                each.style.label
                for s in self._sheets
                for each in s.series.values()
                if channel in each.channels
            }
            found = (
                f"{counted(self._counts[channel], 'reading')} from {', '.join(map(quoted, sorted(labels)))}"
            )
            if self._limit_counts[channel]:
                found += f" ({self._limit_counts[channel]:,} below a limit)"
            if self._counts[channel]:
                found += f", {self.shown(self._firsts[channel])} to {self.shown(self._lasts[channel])}"
            if not labels:
                found = f"no column {quoted(want.column)}; if it has another name, give that as its `column`"
            lines.append(f"{'Input' if want.is_input else 'Sensor'} {want.key}: {found}")
        lines += self._timeline.describe()
        if not self._selection.is_everything:
            rows = counted(self._sample_count, "row")
            lines.append(f"Of all these, using {rows}, {self.shown(self.start)} to {self.shown(self.end)}")
        return [*lines, *self._doubts, *self._results_beyond_the_export()]

    def describe_merge(self) -> list[str]:
        """Complete once `chunks` has been through."""
        lines = []
        merger = self._merger
        if repeats := merger.repeats.sum():
            lines.append(f"Skipped {counted(repeats, 'repeated reading')}")
        for channel in np.flatnonzero(merger.conflicts).tolist():
            lines.append(
                f"Warning: skipped {counted(merger.conflicts[channel], 'reading')} of "
                f"{self._wants[channel].key} for a different one at the same time, further down (first at "
                f"{self.shown(merger.first_conflict[channel])}); check that the export keeps seconds and "
                "holds one unit, that the time is read whole (see --time-column), and that `run.id` tells "
                "its runs apart"
            )
        if cut := list(self._selection.cut_runs):
            lines.append(
                f"Warning: --start cuts into run {', '.join(map(quoted, cut[:5]))}, whose states still start "
                "from `initial`"
            )
        gap, at = self._longest_gap
        if self._sample_count > 2 and gap > 20 * (self.end - self.start - gap) / (self._sample_count - 2):
            lines.append(f"The longest gap has no row for {duration(gap)} before {self.shown(at)}")
        return lines

    def shown(self, time: float) -> str:
        """A sample's time as the files have it."""
        own = self._timeline.own_time(time)
        elapsed = f"{round(own / SECONDS_IN[self._time_unit], 6):.12g} {self._time_unit}"
        text = f"{wall_clock(own)} UTC" if self.has_dates else elapsed
        return (
            f"{text} of {quoted(self._timeline.ids_at(np.array([time]))[0])}" if self.is_end_to_end else text
        )

    def _results_beyond_the_export(self) -> Iterator[str]:
        """A lab's sheet often covers more time than the export, and no other readings cover that part."""
        is_sensor = (self._counts > 0) & [each.is_continuous_sensor for each in self._wants]
        is_read = is_sensor | [each.is_input for each in self._wants]
        is_result = (self._counts > 0) & [each.sampled for each in self._wants]
        if self.is_end_to_end or not is_read.any() or not is_result.any():
            return
        # An input may be logged only when it changes, so its last entry does not end the export.
        first, last = self._firsts[is_read].min(), self._lasts[is_read].max() if is_sensor.any() else self.end
        slack = _SLACK * (last - first)
        problem = "Warning: lab or analyser results go {} {}, but the other readings {} at {}; give {}"
        if (earliest := max(self.start, self._firsts[is_result].min())) < first - slack:
            yield problem.format("back to", self.shown(earliest), "begin", self.shown(first), "--start")
        slack += max(each.delay for each in self._wants)
        if (latest := min(self.end, self._lasts[is_result].max())) > last + slack:
            yield problem.format("on to", self.shown(latest), "end", self.shown(last), "--end")

    def _new_merger(self) -> Merger:
        timeline = self._timeline
        return Merger(self._wants, timeline.run_starts if timeline.is_end_to_end else np.zeros(0))

    def _with_ids(self, chunk: Chunk) -> Chunk:
        if len(self._timeline.run_starts):
            chunk.readings[RUN] = self._timeline.ids_at(chunk.times)
        return chunk

    def _add(self, entries: Entries) -> None:
        self._sorter.add(entries)
        self.cell_count += len(entries.times)
        good = entries.where(np.isfinite(entries.values) & (entries.channels != ROW))
        self._counts += np.bincount(good.channels, minlength=len(self._wants))
        self._limit_counts += np.bincount(good.channels[good.below], minlength=len(self._wants))
        lateness = good.values[np.isin(good.channels, self._lateness_channels)]
        self.longest_lateness = lateness.max(initial=self.longest_lateness)
        np.minimum.at(self._firsts, good.channels, good.times)
        np.maximum.at(self._lasts, good.channels, good.times)
        self.start, self.end = min(self.start, entries.times.min()), max(self.end, entries.times.max())
        self.needs_microseconds |= self.has_dates and bool((np.round(entries.times * 1e6) % 1000).any())

    def _narrow_to_selection(self) -> None:
        if self._selection.is_everything:
            return
        parts = [(each.times[0], each.times[-1], each.cell_count) for each in self.chunks()]
        if not parts:
            raise StirsenseError(
                "--start, --end and --runs leave no row; the files go from "
                f"{self.shown(self.start)} to {self.shown(self.end)}"
            )
        self.start, self.end, self.cell_count = parts[0][0], parts[-1][1], sum(each[2] for each in parts)
        self._longest_gap = (0.0, 0.0)

    def _check_has_readings(self, unit: UnitConfig) -> None:
        files = "\n".join(self.describe_files())
        unread = [
            want for want, count in zip(self._wants, self._counts, strict=True) if want.is_input and not count
        ]
        needed = define_model(unit).inputs if unread else {}  # unlike one that serves only the regression
        for want in unread:
            if want.key in needed:
                raise StirsenseError(
                    f"the column {quoted(want.column)} of input {want.key} has no usable value; "
                    f"export it again, or give the input a `value`\n{files}"
                )
        if not self._counts.any():
            raise StirsenseError(f"no row has both a time and a usable reading\n{files}")


@contextmanager
def open_recording(
    paths: Sequence[Path],
    unit: UnitConfig,
    options: ReadOptions = _NO_OPTIONS,
    advance: Callable[[int], None] = lambda byte_count: None,
    guessed: bool = False,
) -> Iterator[Recording]:
    """Reads the files through, so whatever is wrong with them is raised before the first sample.

    Inputs that were only `guessed` may be missing.
    """
    wanted, ids = Wanted(unit, options.reported is not None, guessed), BatchIds()
    with tempfile.TemporaryFile() as sorted_file:
        try:
            with tempfile.TemporaryFile() as stash_file:
                files = _read(paths, wanted, ids, options, advance, stash_file)
                recording = Recording(files, unit, wanted, ids, options, Sorter(sorted_file))
        except OSError as error:
            where = error.filename or f"the temporary folder {tempfile.gettempdir()} (TMPDIR sets another)"
            raise StirsenseError(f"{where}: {error.strerror or error}") from None
        yield recording


def _read(
    paths: Sequence[Path],
    wanted: Wanted,
    ids: BatchIds,
    options: ReadOptions,
    advance: Callable[[int], None],
    stash_file: IO[bytes],
) -> list[list[StashedSheet]]:
    """The sheets of each file."""
    zone = options.zone  # a wrong one shows before the files are read
    with tempfile.TemporaryFile() as block_file:
        files = [
            {sheet: Stash(block_file, sheet.blocks()) for sheet in sheets_of(path, wanted, options, advance)}
            for path in paths
        ]
        _settle([sheet for file in files for sheet in file], wanted, options)
        return [
            [StashedSheet(sheet, convert(sheet, file[sheet], zone, ids), stash_file) for sheet in file]
            for file in files
        ]


def _selection(sheets: list[StashedSheet], options: ReadOptions, timeline: Timeline) -> Selection:
    dated = [
        each
        for each in sheets
        if each.last > LEAST_UNIX_TIME or any(s.is_date for s in each.sheet.times.values())
    ]
    units = {style.unit for each in dated or sheets for style in each.sheet.times.values() if style.unit}
    return Selection(options, bool(dated), units, timeline.run_names)


def sheets_of(
    path: Path, wanted: Wanted, options: ReadOptions, advance: Callable[[int], None]
) -> Iterator[Extraction]:
    def names_wanted(cells: list[str]) -> bool:
        return any(
            wanted.match(c) or is_plain_time(c) or names_value(c) or c == options.time_column for c in cells
        )

    def known_cells(cells: list[str]) -> int:
        return sum(names_wanted([cell]) or names_time(cell) or names_tag(cell) for cell in cells)

    if options.time_format is not None:
        check_format(options.time_format)
    expected = [*(want.column for want in wanted.wants), *TIME_WORDS]
    sheets = open_sheets(path, expected, known_cells, names_wanted, advance, options)
    return (Extraction(sheet, wanted, options) for sheet in sheets)


def _settle(sheets: list[Extraction], wanted: Wanted, options: ReadOptions) -> None:
    check_options_apply(sheets, options)
    for sheet in sheets:
        sheet.settle(options.decimal_mark)
    check_columns(sheets, wanted)
    evidence = {
        sheet: DateEvidence(list(sheet.times.values()), sheet.report) for sheet in sheets if sheet.times
    }
    # Daily exports of one report share their date order; a lab's sheet need not.
    proven: dict[tuple[object, ...], set[str]] = {}
    for sheet, each in evidence.items():
        proven.setdefault((*sheet.times, *sorted(sheet.series)), set()).update(filter(None, [each.proven]))
    for sheet, each in evidence.items():
        order = each.decide(
            options.date_order, proven[(*sheet.times, *sorted(sheet.series))], len(evidence) == 1
        )
        for style in sheet.times.values():
            style.settle(order, options.time_unit, options.timezone is not None)
        if sheet.channels:
            sheet.doubts |= dict.fromkeys(sheet.other_times.doubts(sheet.report.name, order, options))
            if any(style.is_local for style in sheet.times.values()):
                sheet.doubts |= dict.fromkeys(sheet.other_times.doubts_about_zones(options.zone is not None))
