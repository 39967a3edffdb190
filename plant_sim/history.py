"""The instruments' raw history, served as OPC UA Part 11 says: in pages, and with bounds."""

import secrets
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from math import inf
from typing import Any

from asyncua import ua

from plant_sim.plant import Reading
from plant_sim.tags import Tags, status

MAX_RECORDS = 2_000_000  # shared out among the tags
_PAGE = 500
_CONTINUATION_POINTS = 100

Row = tuple[float, Reading]
_NO_BOUND = Reading(0.0, "BadBoundNotFound")


class History:
    """It records changes only, as a historian does."""

    def __init__(self, names: Collection[str], seconds: float, tags: Tags) -> None:
        self.refused: set[str] = set()
        self._seconds, self._tags, self._most = seconds, tags, max(MAX_RECORDS // len(names), 10)
        # A plain good reading is kept as its bare value, which saves memory.
        self._series: dict[str, tuple[array[float], list[Any]]] = {
            name: (array("d"), []) for name in names if seconds
        }
        self._rests: dict[bytes, list[Row]] = {}  # by continuation point
        tags.historized = self._series.keys()

    def record(self, readings: Mapping[str, Reading], stamp: datetime) -> None:
        time = stamp.timestamp()
        for name, reading in readings.items() if self._series else ():
            times, values = self._series[name]
            value = reading.value if reading.status == "Good" and not reading.flags else reading
            if values and value == values[-1] and time >= times[-1]:
                continue
            while times and times[-1] >= time:  # the clock was set back
                del times[-1], values[-1]
            times.append(time)
            values.append(value)
            if len(times) % 100 == 0:
                old = max(bisect_right(times, time - self._seconds) - 1, len(times) - self._most, 0)
                del times[:old], values[:old]

    async def read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return [self._page(each, params) for each in params.NodesToRead]

    def _page(self, asked: ua.HistoryReadValueId, params: ua.HistoryReadParameters) -> ua.HistoryReadResult:
        details: Any = params.HistoryReadDetails
        name = self._tags.name_of(asked.NodeId)
        is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        if name is None:
            return ua.HistoryReadResult(status("BadNodeIdUnknown"))
        if not is_raw or name not in self._series or name in self.refused:
            return ua.HistoryReadResult(status("BadHistoryOperationUnsupported"))
        point = asked.ContinuationPoint
        rows = self._rests.pop(point, None) if point else self._rows(name, details)
        if rows is None:
            return ua.HistoryReadResult(status("BadContinuationPointInvalid"))
        if params.ReleaseContinuationPoints:
            return ua.HistoryReadResult()
        size = min(details.NumValuesPerNode or _PAGE, _PAGE)
        stamped = ((datetime.fromtimestamp(time, UTC), reading) for time, reading in rows[:size])
        data: Any = ua.HistoryData([self._tags.data_value(name, each, (at, None)) for at, each in stamped])
        page = ua.HistoryReadResult(status("Good" if rows else "GoodNoData"), HistoryData=data)
        if len(rows) > size:
            if len(self._rests) >= _CONTINUATION_POINTS:
                del self._rests[next(iter(self._rests))]
            page.ContinuationPoint = point = ua.ByteString(secrets.token_bytes(8))
            self._rests[point] = rows[size:]
        return page

    def _rows(self, name: str, details: ua.ReadRawModifiedDetails) -> list[Row]:
        """From the start time, which is included, to the end time. Backwards if that is earlier."""
        times, values = self._series[name]
        start, end = (
            each.timestamp() if each.year > 1601 else None for each in (details.StartTime, details.EndTime)
        )
        is_open = start is None or end is None
        start, end = (end or inf, -inf) if start is None else (start, end or inf)
        low, high = sorted((start, end))
        if details.ReturnBounds:
            first, stop = bisect_right(times, low) - 1, bisect_left(times, high) + 1
        else:
            first = (bisect_left if start <= end else bisect_right)(times, low)
            stop = (bisect_left if start < end else bisect_right)(times, high)
        rows = [
            (times[k], values[k] if isinstance(values[k], Reading) else Reading(values[k]))
            for k in range(max(first, 0), min(stop, len(times)))
        ]
        rows[:0] = [(low, _NO_BOUND)] if first < 0 and low > -inf else []
        rows += [(high, _NO_BOUND)] if stop > len(times) and high < inf else []
        rows = rows if start <= end else rows[::-1]
        return rows[: details.NumValuesPerNode or None] if is_open else rows
