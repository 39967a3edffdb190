"""The second pass over a sheet: turns the cells that the first took out into numbers at instants."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import tzinfo

import numpy as np

from stirsense.historian.extraction import Block, Cells, Extraction
from stirsense.historian.layouts.plan import TimeColumns
from stirsense.historian.report import quoted
from stirsense.historian.sorting import Entries, Floats
from stirsense.historian.times.clock_changes import LocalClock

_ABSURD = 1e25


def convert(sheet: Extraction, blocks: Iterable[Block], zone: tzinfo | None) -> Iterator[Entries]:
    clocks: dict[TimeColumns, LocalClock] = {}
    for block in blocks:
        times = sheet.times[block.time].read(block.times, block.lines)
        lines = np.array(block.lines)
        every_row = np.arange(len(lines))
        parts: list[tuple[np.ndarray, int, Floats]] = []
        used = np.zeros(len(lines), bool)
        filled = np.zeros(len(lines), bool)
        for cells in block.columns:
            if channels := sheet.series[cells.series].channels:
                rows = every_row if cells.rows is None else np.array(cells.rows)
                values = _values(sheet, cells, lines[rows].tolist())
                parts += [(rows, channel, values) for channel in channels]
                used[rows] = True
                filled[rows] |= np.isfinite(values)
        if len(untimed := np.flatnonzero(filled & times.blank)):
            sheet.times[block.time].note_unread(int(lines[untimed[0]]), "", len(untimed))
        parts.append((every_row[used], -1, np.full(used.sum(), np.nan)))
        rows = np.concatenate([rows for rows, _, _ in parts])
        channels_of = np.concatenate([np.full(len(rows), channel, np.int16) for rows, channel, _ in parts])
        entries = Entries(
            times.seconds[rows], channels_of, np.concatenate([values for _, _, values in parts])
        )
        timed, local = np.isfinite(entries.times), times.local[rows]
        yield entries.where(timed & ~local)
        if (local := local & timed).any():
            if block.time not in clocks:
                clocks[block.time] = LocalClock(zone, sheet.report)
                sheet.report.state(
                    f"local time in {zone}" if zone else "no time zone, so taken as UTC (see --timezone)"
                )
            yield clocks[block.time].convert(entries.where(local), lines[rows][local])
    for clock in clocks.values():
        yield from clock.finish()
    for style in sheet.times.values():
        style.check_mostly_read()


def _values(sheet: Extraction, cells: Cells, lines: list[int]) -> Floats:
    style = sheet.series[cells.series].style
    values = style.read(cells.values, lines, sheet.report)
    for label, qualities in cells.qualities:
        bad = {
            text: count
            for text, count in Counter(qualities).items()
            if not sheet.qualities[label].is_good(text)
        }
        for text, count in bad.items():
            reason = f"{quoted(style.label)} has the quality {quoted(text)}"
            sheet.report.skip("cell", reason, lines[qualities.index(text)], count=count)
        if bad:
            values[[text in bad for text in qualities]] = np.nan
    if (np.abs(values) >= _ABSURD).any():
        sheet.report.state(
            f"{quoted(style.label)} has values beyond {_ABSURD:g}, which a `range` would keep out"
        )
    return values
