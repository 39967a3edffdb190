"""Recorded files of any layout, merged by time into the samples of one unit."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import IO

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.conversion import convert
from stirsense.historian.extraction import Extraction
from stirsense.historian.merging import Chunk, Merger
from stirsense.historian.report import counted, quoted
from stirsense.historian.sheets import open_sheets
from stirsense.historian.sorting import Entries, Sorter
from stirsense.historian.times.clock_changes import find_zone, wall_clock
from stirsense.historian.times.date_order import DateEvidence
from stirsense.historian.vocabulary import TIME_WORDS, names_tag, names_time, names_value
from stirsense.historian.wanted import Want, Wanted

_LEAST_UNIX_TIME = 3e8  # 1979; a smaller number counts from some start of its own


@dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file may leave open."""

    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal_mark: str | None = None


class Recording:
    """Made by `open_recording`. Its cells wait in a temporary file, so memory stays bounded."""

    def __init__(self, wants: Sequence[Want], sheets: list[Extraction], sorter: Sorter) -> None:
        self._wants = wants
        self._sheets = sheets
        self._sorter = sorter
        self._merger = Merger(wants)
        self._counts = np.zeros(len(wants), int)
        self._firsts = np.full(len(wants), np.inf)
        self._lasts = np.full(len(wants), -np.inf)
        self._longest_gap = (0.0, 0.0)
        self._sample_count = 0
        self.has_dates = any(style.is_date for sheet in sheets for style in sheet.times.values())
        self.needs_microseconds = False
        self.start, self.end = np.inf, -np.inf

    @property
    def cell_count(self) -> int:
        return len(self._sorter)

    def chunks(self) -> Iterator[Chunk]:
        """The samples in order of time."""
        self._merger, self._sample_count, last = Merger(self._wants), 0, self.start
        for chunk in self._merger.chunks(self._sorter.windows()):
            gaps = np.diff(chunk.times, prepend=last)
            self._longest_gap = max(self._longest_gap, (gaps.max(), chunk.times[gaps.argmax()]))
            self._sample_count, last = self._sample_count + len(gaps), chunk.times[-1]
            yield chunk

    def describe_files(self) -> list[str]:
        lines = []
        for sheet in self._sheets:
            if any(series.channels for series in sheet.series.values()):
                lines += sheet.report.lines()
            else:
                lines.append(
                    f"Skipped {sheet.report.name}: {sheet.problem or 'it has no column that the unit uses'}"
                )
        for channel, want in enumerate(self._wants):
            labels = {
                each.style.label
                for s in self._sheets
                for each in s.series.values()
                if channel in each.channels
            }
            found = (
                f"{counted(self._counts[channel], 'reading')} from {', '.join(map(quoted, sorted(labels)))}"
            )
            if self._counts[channel]:
                found += f", {self._shown(self._firsts[channel])} to {self._shown(self._lasts[channel])}"
            lines.append(
                f"{'Input' if want.is_input else 'Sensor'} {want.key}: {found if labels else 'no column'}"
            )
        return lines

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
                f"{self._shown(merger.first_conflict[channel])}); check that the export keeps seconds, and "
                "holds one run of one unit"
            )
        gap, at = self._longest_gap
        if self._sample_count > 2 and gap > 20 * (self.end - self.start - gap) / (self._sample_count - 2):
            lines.append(f"The longest gap has no row for {gap:,.0f} s before {self._shown(at)}")
        return lines

    def _shown(self, time: float) -> str:
        return f"{wall_clock(time)} UTC" if self.has_dates else f"{time:.12g} s"

    def _add(self, entries: Entries) -> None:
        self._sorter.add(entries)
        good = entries.where(np.isfinite(entries.values))
        self._counts += np.bincount(good.channels, minlength=len(self._wants))
        np.minimum.at(self._firsts, good.channels, good.times)
        np.maximum.at(self._lasts, good.channels, good.times)
        self.start, self.end = min(self.start, entries.times.min()), max(self.end, entries.times.max())
        self.needs_microseconds |= self.has_dates and bool((np.round(entries.times * 1e6) % 1000).any())

    def _check_has_readings(self) -> None:
        files = "\n".join(self.describe_files())
        for want, count in zip(self._wants, self._counts, strict=True):
            if want.is_input and not count:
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
    options: ReadOptions = ReadOptions(),
    advance: Callable[[int], None] = lambda byte_count: None,
) -> Iterator[Recording]:
    """Reads the files through, so whatever is wrong with them is raised before the first sample."""
    zone = find_zone(options.timezone) if options.timezone else None
    wanted = Wanted(unit)
    with tempfile.TemporaryFile() as sorted_file:
        try:
            with tempfile.TemporaryFile() as block_file:
                sheets = {
                    sheet: _save(sheet, block_file)
                    for path in paths
                    for sheet in _sheets(path, wanted, advance)
                }
                _settle(list(sheets), wanted, options)
                recording = Recording(wanted.wants, list(sheets), Sorter(sorted_file))
                block_file.seek(0)
                _fill(recording, sheets, block_file, zone)
        except OSError as error:
            where = error.filename or f"the temporary folder {tempfile.gettempdir()} (TMPDIR sets another)"
            raise StirsenseError(f"{where}: {error.strerror or error}") from None
        recording._check_has_readings()
        yield recording


def _sheets(path: Path, wanted: Wanted, advance: Callable[[int], None]) -> Iterator[Extraction]:
    def known_cells(cells: list[str]) -> int:
        return sum(bool(wanted.match(c) or names_time(c) or names_value(c) or names_tag(c)) for c in cells)

    expected = [*(want.column for want in wanted.wants), *TIME_WORDS]
    return (Extraction(sheet, wanted) for sheet in open_sheets(path, expected, known_cells, advance))


def _save(sheet: Extraction, file: IO[bytes]) -> int:
    count = 0
    for block in sheet.blocks():
        pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
        count += 1
    return count


def _settle(sheets: list[Extraction], wanted: Wanted, options: ReadOptions) -> None:
    for sheet in sheets:
        sheet.settle(options.decimal_mark)
    _check_columns(sheets, wanted)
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


def _check_columns(sheets: list[Extraction], wanted: Wanted) -> None:
    found = {channel for sheet in sheets for series in sheet.series.values() for channel in series.channels}
    missing = [
        want for k, want in enumerate(wanted.wants) if k not in found and not (want.optional and found)
    ]
    problems = [f"{sheet.report.name}: {sheet.problem}" for sheet in sheets if sheet.problem]
    if not wanted.wants:
        raise StirsenseError("the unit has no sensor and no measured input, so there is nothing to read")
    if not missing:
        return
    if len(problems) < len(sheets) or not sheets:
        names = ", ".join(sheet.report.name for sheet in sheets[:5]) + (", ..." if len(sheets) > 5 else "")
        labels = dict.fromkeys(
            label for sheet in sheets for label in sheet.labels if label and not wanted.match(label)
        )
        for want in missing[:10]:
            kind, otherwise = ("input", "give it a `value`") if want.is_input else ("sensor", "remove it")
            hint = suggestion(want.column, [each for each in labels if each.isprintable()]).replace(
                "known", "unused"
            )
            problems.append(f"{names}: no column or tag {quoted(want.column)} for {kind} {want.key}{hint}")
        problems.append(
            f'Set {kind}s.{want.key}.column = "its name in the file", add the file that has it, or '
            f"{otherwise}."
        )
        if any("no header" in fact for sheet in sheets for fact in sheet.report.facts):
            problems.append("A file has no header: add a first line that names its columns.")
    raise StirsenseError("\n".join(problems))


def _fill(recording: Recording, sheets: dict[Extraction, int], file: IO[bytes], zone: tzinfo | None) -> None:
    latest: dict[str, float] = {}
    for sheet, block_count in sheets.items():
        for entries in convert(sheet, (pickle.load(file) for _ in range(block_count)), zone):
            if len(entries.times):
                recording._add(entries)
                latest[sheet.report.name] = max(latest.get(sheet.report.name, -np.inf), entries.times.max())
    if latest and min(latest.values()) < _LEAST_UNIX_TIME < max(latest.values()) / 2:
        raise StirsenseError(
            f"{max(latest, key=latest.__getitem__)} has dates, but the times in "
            f"{min(latest, key=latest.__getitem__)} count from a start of their own, so they cannot be "
            "merged; give both dates, or both elapsed times"
        )
