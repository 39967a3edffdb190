"""Reads raw history from the plant's server (OPC UA Part 11), whatever its habits with pages and bounds."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import inf
from time import monotonic
from typing import Any

from asyncua import ua

from stirsense.config.plant import PlantConfig
from stirsense.errors import StirsenseError
from stirsense.opcua.plant.analyser import Reading
from stirsense.opcua.plant.failures import LINK_ERRORS, explain, explain_status
from stirsense.opcua.plant.session import Session, deadline, spare_session
from stirsense.opcua.plant.values import EARLIEST_STAMP, content_of, stamp_of
from stirsense.opcua.status import code_of, status_with
from stirsense.tasks import wait_until_set

MAX_RECORDS = 2_000_000  # of one unit and one outage
SAME_STAMP = 1e-3

_PAGE = 1000  # values in one answer, whose decoding holds up the samples of other units
_LONGEST_WAIT = 30.0  # for one unit's history, plus a tenth of the outage
_ATTEMPTS = 2
_LINGER = 1.0  # for which the session waits for another unit
_NO_BOUND = {ua.StatusCodes.BadBoundNotFound, ua.StatusCodes.BadBoundNotSupported}
_REFUSALS = {  # that no other way of asking gets round
    ua.StatusCodes.BadHistoryOperationUnsupported,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadNodeIdUnknown,
    ua.StatusCodes.BadNotReadable,
    ua.StatusCodes.BadUserAccessDenied,
}
_NO_HISTORY = "the server keeps no history of it"

Record = tuple[float, Reading | None]  # with its stamp


@dataclass(eq=False)
class Series:
    """One tag's records in a span, after the last one before it, if the server has that."""

    node: str
    reading_in: Callable[[ua.DataValue], Reading | None]
    records: list[Record] = field(default_factory=list)
    problem: str | None = None
    node_id: ua.NodeId = field(default_factory=ua.NodeId)
    is_whole: bool = False

    @property
    def last(self) -> float:
        return self.records[-1][0] if self.records else -inf

    def extend(self, result: ua.HistoryReadResult, end: float) -> int:
        """Returns how many were new."""
        count = len(self.records)
        for value in _values_in(result):
            stamp = stamp_of(value) or -inf
            self.is_whole |= stamp >= end - SAME_STAMP
            if self.last < stamp <= end and code_of(value.StatusCode) not in _NO_BOUND:
                self.records.append((stamp, self.reading_in(value)))
        return len(self.records) - count


async def read_history(session: Session, wanted: Sequence[Series], start: float, end: float) -> None:
    """Fills them in. One call does for a short span; a tag that needs more goes on by itself."""
    for each in wanted:
        each.records, each.problem, each.is_whole = [], None, False
        try:
            each.node_id = session.resolve(each.node)
        except LookupError as error:
            each.problem = str(error)
    found = [each for each in wanted if not each.problem]
    details = _details(start, end, max(_PAGE // max(len(found), 1), 10))
    results = await _call(session, details, [(each, None) for each in found])
    await _release(session, details, found, results)
    for each, result in zip(found, results, strict=True):
        each.extend(result, end)
        each.problem = explain_status(result.StatusCode) if code_of(result.StatusCode) in _REFUSALS else None
    for each in (each for each in found if not each.problem):
        room = MAX_RECORDS - sum(len(other.records) for other in found if other is not each)
        await _read_on(session, each, start, end, room)
        if not each.problem and not (each.records and each.records[0][0] <= start + SAME_STAMP):
            await _read_back(session, each, start)
    # An empty answer may mean a quiet tag, or one without history.
    empty = [each for each in found if not each.records and not each.problem]
    nodes = [each.node_id for each in empty]
    flags = await session.read(nodes, ua.AttributeIds.Historizing)
    levels = await session.read(nodes, ua.AttributeIds.AccessLevel)
    for each, flag, level in zip(empty, flags, levels, strict=True):
        if not (content_of(flag) or (content_of(level) or 0) & 1 << ua.AccessLevel.HistoryRead):
            each.problem = _NO_HISTORY


async def _read_on(session: Session, series: Series, start: float, end: float, room: int) -> None:
    """Some servers cut an answer short without a continuation point, so it asks until nothing new comes."""
    with_bounds = True
    while not series.is_whole:
        details, count, point = _details(max(start, series.last), end, _PAGE, with_bounds), 0, None
        while True:
            (result,) = await _call(session, details, [(series, point)])
            count += series.extend(result, end)
            if len(series.records) > room:
                await _release(session, details, [series], [result])
                raise StirsenseError(f"it has more than {MAX_RECORDS:,} records")
            if result.StatusCode.is_bad() or not (point := result.ContinuationPoint):
                break
        if count:
            continue
        if not result.StatusCode.is_bad() or code_of(result.StatusCode) == ua.StatusCodes.BadNoData:
            return
        if not with_bounds:
            series.problem = explain_status(result.StatusCode)
            return
        with_bounds = False


async def _read_back(session: Session, series: Series, start: float) -> None:
    """The last record before the span, from a server that gives no bounds."""
    details = _details(start, EARLIEST_STAMP, 1, with_bounds=False)
    (result,) = await _call(session, details, [(series, None)])
    await _release(session, details, [series], [result])
    earlier = [(stamp_of(each) or -inf, series.reading_in(each)) for each in _values_in(result)]
    series.records[:0] = [each for each in earlier if -inf < each[0] <= start][:1]


def _details(start: float, end: float, count: int, with_bounds: bool = True) -> ua.ReadRawModifiedDetails:
    fields: Any = datetime.fromtimestamp(start, UTC), datetime.fromtimestamp(end, UTC), count, with_bounds
    return ua.ReadRawModifiedDetails(False, *fields)


async def _call(
    session: Session, details: Any, asked: Sequence[tuple[Series, Any]], release: bool = False
) -> list[ua.HistoryReadResult]:
    async def call(part: list[ua.HistoryReadValueId]) -> list[ua.HistoryReadResult]:
        source = ua.TimestampsToReturn.Source
        return await session.services.history_read(ua.HistoryReadParameters(details, source, release, part))

    nodes = [ua.HistoryReadValueId(each.node_id, ContinuationPoint=point) for each, point in asked]
    try:
        return await session.split("history", nodes, call)
    except ua.UaStatusCodeError as error:
        return [ua.HistoryReadResult(status_with(error.code))] * len(nodes)


async def _release(
    session: Session, details: Any, series: Sequence[Series], results: Sequence[ua.HistoryReadResult]
) -> None:
    points = zip(series, (each.ContinuationPoint for each in results), strict=True)
    with suppress(ConnectionError):  # some servers answer a release with no results
        await _call(session, details, [each for each in points if each[1]], release=True)


def _values_in(result: ua.HistoryReadResult) -> list[ua.DataValue]:
    return [] if result.StatusCode.is_bad() else getattr(result.HistoryData, "DataValues", None) or []


@dataclass(eq=False)
class _Request:
    wanted: Sequence[Series]
    start: float
    end: float
    outcome: asyncio.Future[str | None]
    attempts: int = 0


class HistoryReader:
    """Serves the units in turn, through a session of its own. A request outlasts the loss of the link."""

    def __init__(self) -> None:
        self._requests: deque[_Request] = deque()
        self._wake = asyncio.Event()
        self._silent_until = 0.0

    async def read(self, wanted: Sequence[Series], start: float, end: float) -> str | None:
        """Returns why the server gave nothing, if so."""
        request = _Request(wanted, start, end, asyncio.get_running_loop().create_future())
        self._requests.append(request)
        self._wake.set()
        return await request.outcome

    async def run(self, plant: PlantConfig, main: Session) -> None:
        self._silent_until = 0.0
        while await self._has_work(None):
            try:
                async with spare_session(plant, main) as session:
                    while await self._has_work(_LINGER):
                        await self._serve(session, self._requests[0])
            except LINK_ERRORS:
                await asyncio.sleep(_LINGER)  # if the link has gone too, the next attempt is for a new one

    async def _has_work(self, seconds: float | None) -> bool:
        while self._requests and self._requests[0].outcome.done():
            self._requests.popleft()
        if not self._requests:
            self._wake.clear()
            await wait_until_set(self._wake, seconds)
        return bool(self._requests)

    async def _serve(self, session: Session, request: _Request) -> None:
        request.attempts += 1
        problem = None
        if monotonic() < self._silent_until:  # or each unit would wait in vain in its turn
            problem = explain(TimeoutError())
        elif request.attempts > _ATTEMPTS:
            problem = "the connection breaks while it is read"
        else:
            try:
                async with deadline(_LONGEST_WAIT + (request.end - request.start) / 10):
                    await read_history(session, request.wanted, request.start, request.end)
            except TimeoutError as error:
                problem, self._silent_until = explain(error), monotonic() + _LONGEST_WAIT
            except StirsenseError as error:
                problem = str(error)
        if not request.outcome.done():
            request.outcome.set_result(problem)
