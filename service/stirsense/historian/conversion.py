"""The second pass over a sheet: turns the cells that the first took out into numbers at instants."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from stirsense.errors import StirsenseError
from stirsense.historian.extraction import Block, Cells, Extraction
from stirsense.historian.layouts.plan import TimeColumns
from stirsense.historian.report import quoted
from stirsense.historian.sorting import ROW, Entries, Floats
from stirsense.historian.times.clock_changes import LocalClock, utc_offsets
from stirsense.historian.times.stamps import Times
from stirsense.historian.values.batch_ids import NO_BATCH, UNKNOWN, BatchIds, Codes, is_summary
from stirsense.historian.values.numbers import without_limit_signs

ANY_TABLE = -1
_ABSURD = 1e25
_Mask = NDArray[np.bool_]


def convert(
    sheet: Extraction, blocks: Iterable[Block], zone: tzinfo | None, ids: BatchIds
) -> Iterator[tuple[int, Entries]]:
    """Each piece comes with the line at which its table starts."""
    clocks: dict[TimeColumns, LocalClock] = {}
    for block in blocks:
        times, lines = _times(sheet, block, ids), np.array(block.lines)
        entries, rows = _entries(sheet, block, times.seconds, ids, _lateness(sheet, block, times, zone))
        has_reading = np.isfinite(entries.values) & (entries.channels != sheet.wanted.id_channel)
        if len(untimed := np.unique(rows[has_reading & times.blank[rows]])):
            sheet.times[block.time].note_unread(int(lines[untimed[0]]), "", len(untimed))
        _judge_groupings(sheet, block, entries.where(has_reading), rows[has_reading])
        timed, local = np.isfinite(entries.times), times.local[rows]
        yield block.table, entries.where(timed & ~local)
        if (local := local & timed).any():
            if block.time not in clocks:
                clocks[block.time] = LocalClock(zone, sheet.report)
                sheet.report.state(
                    f"local time in {zone}" if zone else "no time zone, so taken as UTC (see --timezone)"
                )
            yield block.table, clocks[block.time].convert(entries.where(local), lines[rows][local])
    for clock in clocks.values():
        yield from ((ANY_TABLE, each) for each in clock.finish())
    for time, style in sheet.times.items():
        style.check_mostly_read(sheet.other_times.instead_of(time))


def _judge_groupings(sheet: Extraction, block: Block, entries: Entries, rows: np.ndarray) -> None:
    has_ids = sheet.wanted.id_channel in sheet.channels
    for channel in np.unique(entries.channels).tolist() if block.groupings else ():
        own, want = (entries.channels == channel) & np.isfinite(entries.times), sheet.wanted.wants[channel]
        part, is_sensor = entries.where(own), want.sampled or want.is_continuous_sensor
        for each in block.groupings:
            sheet.groupings.judge(
                each, rows[own], channel, is_sensor, part.runs if has_ids else None, part.times, part.values
            )


def _times(sheet: Extraction, block: Block, ids: BatchIds) -> Times:
    style, id_channel = sheet.times[block.time], sheet.wanted.id_channel
    cells = next(
        (c for c in block.columns if c.rows is None and id_channel in sheet.series[c.series].channels), None
    )
    if cells is None:
        return style.read(block.times, block.lines)
    times = style.read(
        block.times, block.lines, sheet.series[cells.series].ids.changes(ids.read(cells.values))
    )
    for title in filter(is_summary, set(cells.values)):
        rows = np.flatnonzero([each == title for each in cells.values])
        sheet.report.skip("row", "not a row of readings", block.lines[rows[0]], title, len(rows))
        times.seconds[rows], times.blank[rows] = np.nan, False
    return times


def _lateness(sheet: Extraction, block: Block, times: Times, zone: tzinfo | None) -> Floats | None:
    """The seconds from each row's time to when it was reported."""
    if block.reported is None:
        return None
    style = sheet.times[block.reported[0]]
    reported = style.read(block.reported[1], block.lines)
    if np.isfinite(reported.seconds).any() and style.is_date != sheet.times[block.time].is_date:
        raise StirsenseError(
            f"{sheet.report.name}: --reported: {quoted(style.example)} is not written like the time of its "
            f"row, {quoted(sheet.times[block.time].example)}; give both as dates, or both as elapsed times"
        )
    lateness = reported.seconds - times.seconds
    if zone:
        lateness += utc_offsets(times, zone) - utc_offsets(reported, zone)
    if len(early := np.flatnonzero(lateness < 0)):
        reason = f"{quoted(style.columns.label)} is before the time of its row"
        sheet.report.skip("cell", reason, block.lines[early[0]], count=len(early))
        lateness[early] = np.nan
    return lateness


def _entries(
    sheet: Extraction, block: Block, times: Floats, ids: BatchIds, lateness: Floats | None
) -> tuple[Entries, np.ndarray]:
    """The block's cells, and the row of each."""
    lines, every_row = np.array(block.lines), np.arange(len(times))
    runs, used = np.full(len(times), UNKNOWN, np.int32), np.zeros(len(times), bool)
    parts: list[tuple[np.ndarray, int, Floats, _Mask | bool]] = []
    for cells in block.columns:
        rows = every_row if cells.rows is None else np.array(cells.rows)
        for channel in sheet.series[cells.series].channels:
            used[rows] = True
            if channel != sheet.wanted.id_channel:
                parts.append((rows, channel, *_values(sheet, cells, channel, lines[rows].tolist())))
                if lateness is not None and channel in sheet.wanted.lateness:
                    own = rows[np.isfinite(parts[-1][2] + lateness[rows])]
                    parts.append((own, sheet.wanted.lateness[channel], lateness[own], False))
                continue
            codes = ids.read(cells.values)
            if sheet.has_guessed_text and (odd := next((c for c in cells.values if not c.isascii()), None)):
                sheet.guessed_id = sheet.guessed_id or odd
            codes[_of_bad_quality(sheet, cells, lines[rows].tolist())] = UNKNOWN
            if cells.rows is None and len(block.columns) > 1:
                runs, codes = _beside_readings(sheet, block, cells, codes, times)
            said = codes != UNKNOWN
            parts.append((rows[said], channel, codes[said].astype(float), False))
    parts.append((every_row[used], ROW, np.full(used.sum(), np.nan), False))
    rows = np.concatenate([rows for rows, *_ in parts])
    return Entries(
        times[rows],
        np.concatenate([np.full(len(rows), channel, np.int16) for rows, channel, _, _ in parts]),
        np.concatenate([values for _, _, values, _ in parts]),
        np.concatenate([np.broadcast_to(below, len(rows)) for rows, _, _, below in parts]),
        runs[rows],
    ), rows


def _beside_readings(
    sheet: Extraction, block: Block, cells: Cells, codes: Codes, times: Floats
) -> tuple[Codes, Codes]:
    """For an id that shares its rows with readings: the run of each row, and what it says of that time."""
    style, has_dates = sheet.series[cells.series].ids, sheet.times[block.time].is_date
    # Dates tell the run in whatever order the rows are.
    runs = np.maximum(codes, UNKNOWN) if has_dates else style.filled_down(codes, times)
    if style.is_on_every_row and (codes == NO_BATCH).any():
        sheet.report.state("rows without an id between two batches are of no batch")
    return runs, codes if style.is_on_every_row else runs


def _values(sheet: Extraction, cells: Cells, channel: int, lines: list[int]) -> tuple[Floats, _Mask | bool]:
    """The numbers, and which of them are limits that a result lies below."""
    style = sheet.series[cells.series].style
    texts, below = (
        without_limit_signs(cells.values) if sheet.wanted.wants[channel].sampled else (cells.values, False)
    )
    values = style.read(texts, lines, sheet.report)
    values[_of_bad_quality(sheet, cells, lines)] = np.nan
    if (np.abs(values) >= _ABSURD).any():
        sheet.report.state(
            f"{quoted(style.label)} has values beyond {_ABSURD:g}, which a `range` would keep out"
        )
    return values, below


def _of_bad_quality(sheet: Extraction, cells: Cells, lines: list[int]) -> _Mask:
    found = np.zeros(len(lines), bool)
    for label, qualities in cells.qualities:
        bad = {
            text: count
            for text, count in Counter(qualities).items()
            if not sheet.qualities[label].is_good(text)
        }
        for text, count in bad.items():
            reason = f"{quoted(sheet.series[cells.series].style.label)} has the quality {quoted(text)}"
            sheet.report.skip("cell", reason, lines[qualities.index(text)], count=count)
        if bad:
            found |= [text in bad for text in qualities]
    return found
