"""Puts the cells of all sheets on one clock that always rises, each in its run.

Runs that overlap are laid end to end. A lab's hours since the start are counted from the export's dates.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.historian.report import quoted
from stirsense.historian.schedule import Schedule, find_schedule
from stirsense.historian.sorting import ROW, Entries, Floats
from stirsense.historian.stash import StashedSheet
from stirsense.historian.times.clock_changes import wall_clock
from stirsense.historian.values.batch_ids import UNKNOWN, BatchIds
from stirsense.historian.wanted import Wanted
from stirsense.wording import counted

LEAST_UNIX_TIME = 3e8  # 1979; a smaller number counts from some start of its own


class Timeline:
    def __init__(
        self,
        files: Sequence[Sequence[StashedSheet]],
        unit: UnitConfig,
        wanted: Wanted,
        ids: BatchIds,
        lab_start: float | None,
    ) -> None:
        sheets = [each for file in files for each in file]
        self._unit, self._wanted, self._lab_start = unit, wanted, lab_start
        self._names = list(ids.codes)
        self._texts = np.array([*self._names, "", None], object)  # by code, with NO_BATCH and UNKNOWN
        # By channel, with ROW last.
        self._is_result = np.array([*(each.sampled for each in wanted.wants), False])
        self._delays = np.array([*(each.delay for each in wanted.wants), 0.0])
        self._skipped: dict[str, Counter[str]] = {}
        self._elapsed = _elapsed_beside_dates(sheets)
        dated = [each for each in sheets if each not in self._elapsed]
        self._run_sheets = self._find_run_sheets(dated) if any(each.has_ids for each in sheets) else []
        self._schedule = Schedule(np.zeros(0), np.zeros(0, np.int32))
        self._shifts = np.full(len(self._names) + 1, np.nan)
        self.is_end_to_end = False
        if self._run_sheets and wanted.id_channel is not None:
            schedule = find_schedule(self._run_sheets, wanted.id_channel)
            self._schedule, self.is_end_to_end = schedule or self._schedule, schedule is None
        self._run_starts = self._find_run_starts()
        self._export_start = min((each.first for each in dated), default=0.0)
        self._sheet_runs = {each: self._run_of_sheet(each, file) for file in files for each in file}
        if self.is_end_to_end:
            self._lay_end_to_end(sheets)
        if lab_start is not None and not self._elapsed:
            raise StirsenseError("--lab-start: no lab sheet counts its time from a start, beside dates")

    @property
    def run_names(self) -> list[str]:
        return [self._names[code] for code in dict.fromkeys(self._schedule.codes.tolist()) if code >= 0]

    @property
    def run_starts(self) -> Floats:
        return self._schedule.starts

    def ids_at(self, times: Floats) -> NDArray[np.object_]:
        """As the estimator takes them: None until the first is known, and "" for no batch."""
        return self._texts[self._schedule.at(times)]

    def own_time(self, time: float) -> float:
        return time - self._shifts[self._schedule.at(np.array([time]))[0]] if self.is_end_to_end else time

    def placed(self, sheet: StashedSheet) -> Iterator[tuple[int, Entries]]:
        """A ROW entry's value is the time that the file gave it."""
        skipped = self._skipped[sheet.name] = Counter()
        for table, entries in sheet.pieces:
            entries = self._on_common_clock(sheet, entries, skipped)
            entries = entries._replace(
                values=np.where(entries.channels == ROW, entries.times, entries.values)
            )
            if self.is_end_to_end:
                entries = entries._replace(times=entries.times + self._shifts[entries.runs])
                # A delayed result may not be dated back into the run before.
                drawn = entries.times - self._delays[entries.channels]
                early = self._schedule.at(drawn) != entries.runs
                entries = self._without(entries, early, "drawn before the start of", skipped)
            elif self._run_sheets and sheet not in self._run_sheets:
                misplaced = (entries.runs >= 0) & (self._schedule.at(entries.times) != entries.runs)
                misplaced &= self._is_result[entries.channels] | (
                    not sheet.has_inputs and not sheet.has_sensors
                )
                entries = self._without(entries, misplaced, "timed outside the export's rows of", skipped)
            if len(entries.times):
                yield table, entries

    def describe(self) -> list[str]:
        lines = []
        if self._run_sheets:
            names = self.run_names
            shown = ", ".join(map(quoted, names if len(names) <= 8 else [*names[:4], "...", *names[-3:]]))
            manner = "; each keeps its own times, and they are taken in this order" * self.is_end_to_end
            lines.append(f"Found {counted(len(names), 'batch id')}: {shown}{manner}")
        elif self._wanted.id_channel is not None:
            column = quoted(self._wanted.wants[-1].column)
            lines.append(f"Warning: no file has the column {column}, so no batch id starts a new run")
        for name, reasons in self._skipped.items():
            lines += [
                f"Warning: {name}: skipped {counted(count, 'reading')} {reason}"
                for reason, count in reasons.most_common(5)
            ]
            if len(reasons) > 5:
                lines.append(f"Warning: {name}: skipped {counted(reasons.total(), 'such reading')} in all")
        return lines

    def _find_run_sheets(self, sheets: Sequence[StashedSheet]) -> list[StashedSheet]:
        """The sheets whose ids say when runs start. A lab's say only which run a sample is from."""

        def rank(sheet: StashedSheet) -> int:
            return 0 if sheet.has_sensors else 1 if sheet.has_inputs else 2 if sheet.has_results else 0

        best = min((rank(each) for each in sheets if each.has_ids), default=3)
        if best >= 2 and (lacking := [each for each in sheets if rank(each) < best]):
            raise StirsenseError(
                f"{lacking[0].name}: it has no column {quoted(self._wanted.wants[-1].column)} for the batch "
                "id, and a lab's samples do not tell when a batch starts; export the id with it"
            )
        return [each for each in sheets if each.has_ids and rank(each) == best]

    def _find_run_starts(self) -> Floats:
        """By code, with UNKNOWN last. Infinite for a run that the export lacks."""
        starts = np.full(len(self._names) + 1, np.inf)
        for sheet in self._run_sheets:
            for _, entries in sheet.pieces:
                ids = entries.where((entries.channels == self._wanted.id_channel) & (entries.values >= 0))
                np.minimum.at(starts, ids.values.astype(int), ids.times)
        if self._run_sheets and np.isinf(starts).all():
            raise StirsenseError(
                f"{self._run_sheets[0].name}: the column {quoted(self._wanted.wants[-1].column)} has no "
                "batch id; export it again, or change run.id.column"
            )
        return starts

    def _run_of_sheet(self, sheet: StashedSheet, file: Sequence[StashedSheet]) -> int | None:
        """For a sheet without ids whose times do not tell its run: the one in its name, or the only one."""
        counts_from_runs = sheet in self._elapsed and self._lab_start is None
        if sheet in self._elapsed:
            sheet.sheet.report.state(f"counted from {self._describe_lab_origin(sheet)}")
        if sheet.labelled_rows or not self._run_sheets or not (self.is_end_to_end or counts_from_runs):
            return None
        known = np.flatnonzero(np.isfinite(self._run_starts)).tolist()

        def named_by(each: StashedSheet) -> list[int]:
            return [code for code in known if _names_run(each.sheet.titles[0], self._names[code])]

        named = named_by(sheet)
        if not named and any(map(named_by, file)):
            sheet.sheet.report.state("named after no run of the export")
            return UNKNOWN
        named = named or known
        if len(named) != 1:
            raise StirsenseError(
                f"{sheet.name}: its times do not tell which run a row is of; give it a column "
                f"{quoted(self._wanted.wants[-1].column)} beside the readings, or name it after one of the "
                "export's batch ids, or choose other sheets with --sheet"
            )
        sheet.sheet.report.state(f"of run {quoted(self._names[named[0]])}")
        return named[0]

    def _describe_lab_origin(self, sheet: StashedSheet) -> str:
        if self._lab_start is not None:
            return f"{wall_clock(self._lab_start)} UTC"
        codes = self._schedule.codes[self._schedule.codes >= 0]
        if (self._unit.run and self._unit.run.active and not self._run_sheets) or len(set(codes)) < len(
            codes
        ):
            raise StirsenseError(
                f"{sheet.name}: its times count from the start of a run, and no batch id tells which; give "
                "it dates, or give that start with --lab-start"
            )
        if self._run_sheets:
            return "the first row of each run"
        return f"the export's first row, {wall_clock(self._export_start)} UTC (see --lab-start)"

    def _on_common_clock(self, sheet: StashedSheet, entries: Entries, skipped: Counter[str]) -> Entries:
        if self._run_sheets:
            entries = entries.where(entries.channels != self._wanted.id_channel)
        if (run := self._sheet_runs[sheet]) is not None:
            entries = entries._replace(runs=np.full_like(entries.runs, run))
        counts_from_runs = bool(self._run_sheets) and sheet in self._elapsed and self._lab_start is None
        if self.is_end_to_end or counts_from_runs:
            lacking = np.isinf(self._run_starts[entries.runs])
            entries = self._without(entries, lacking, "as the export has no", skipped)
        if sheet not in self._elapsed:
            return entries
        zero = self._export_start if self._lab_start is None else self._lab_start
        times = entries.times + (self._run_starts[entries.runs] if counts_from_runs else zero)
        return entries._replace(times=np.round(times * 1e6) / 1e6)

    def _without(
        self, entries: Entries, misplaced: NDArray[np.bool_], why: str, skipped: Counter[str]
    ) -> Entries:
        lost = entries.runs[misplaced & (entries.channels != ROW) & np.isfinite(entries.values)]
        for code, count in Counter(lost.tolist()).items():
            skipped[f"{why} run {quoted(self._names[code])}" if code >= 0 else "without a batch id"] += count
        return entries.where(~misplaced)

    def _lay_end_to_end(self, sheets: Sequence[StashedSheet]) -> None:
        firsts, lasts = np.full(len(self._shifts), np.inf), np.full(len(self._shifts), -np.inf)
        met: dict[int, None] = {}
        for sheet in sorted(sheets, key=lambda each: each not in self._run_sheets):
            for _, entries in sheet.pieces:
                entries = self._on_common_clock(sheet, entries, Counter())
                np.minimum.at(firsts, entries.runs, entries.times)
                np.maximum.at(lasts, entries.runs, entries.times)
                met |= dict.fromkeys(entries.runs[entries.channels == ROW].tolist())
        order = sorted(met, key=firsts.__getitem__) if firsts.min() > LEAST_UNIX_TIME else list(met)
        end = -math.inf
        for code in order:
            shift = math.ceil(end + self._unit.sample_period - firsts[code]) if end > -math.inf else 0
            self._shifts[code], end = shift, lasts[code] + shift
        self._schedule = Schedule((firsts + self._shifts)[order], np.array(order, np.int32))


def _elapsed_beside_dates(sheets: Sequence[StashedSheet]) -> list[StashedSheet]:
    dated = [each for each in sheets if each.last > 2 * LEAST_UNIX_TIME]
    elapsed = [each for each in sheets if dated and each.last < LEAST_UNIX_TIME]
    for sheet in elapsed:
        is_lab = sheet.has_results and not sheet.has_sensors
        if not (is_lab and all(style.has_stated_unit for style in sheet.sheet.times.values())):
            cure = 'state their unit, as in "Time (h)" or with --time-unit h'
            cure = cure if is_lab else "give both elapsed times"
            raise StirsenseError(
                f"{dated[0].name} has dates, but the times in {sheet.name} count from a start of their own, "
                f"so they cannot be merged; give both dates, or {cure}"
            )
    return elapsed


def _names_run(title: str, name: str) -> bool:
    """ "R2_compounds" names R2, but "Sheet 2" does not name 2."""
    is_word = re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", title)
    return title == name or bool(is_word and any(map(str.isalpha, name)))
