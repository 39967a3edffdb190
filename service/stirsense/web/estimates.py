"""Routes that hand out estimates: the newest, each as it comes, those past with their events, those ahead."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from math import inf
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from stirsense.estimation.estimate import Estimate, Quantity, iso_time
from stirsense.web.answers import (
    UNIT_HELP,
    Gate,
    Span,
    Time,
    UnitName,
    answer,
    encode,
    find_unit,
    require_estimate,
)
from stirsense.web.backend import EVENT_KINDS, Backend, Unit

MAX_STREAMS = 200
MAX_HISTORY = 5000
MAX_HORIZON = 7 * 86400.0
_KEEP_ALIVE_SECONDS = 1.0
_ESTIMATES_PER_CHUNK = 10  # about a millisecond of work
_UNIT_PARAMETER = {"name": "unit", "in": "query", "description": UNIT_HELP, "schema": {"type": "string"}}


class _Bodies:
    """Each unit's newest estimate as JSON, made once and only if somebody asks."""

    def __init__(self) -> None:
        self._newest: dict[str, tuple[Estimate, bytes]] = {}

    def of(self, estimate: Estimate) -> bytes:
        known = self._newest.get(estimate.unit)
        if known is None or known[0] is not estimate:
            known = self._newest[estimate.unit] = estimate, encode(estimate.as_dict())
        return known[1]


async def _events(unit: Unit, bodies: _Bodies) -> AsyncIterator[bytes]:
    """Nothing is queued: a reader that falls behind goes on with the newest estimate."""
    sent = None
    while True:
        if (estimate := unit.latest) is not None and estimate is not sent:
            sent = estimate
            yield b"data: " + bodies.of(estimate) + b"\n\n"
            continue
        try:
            async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                await unit.changed()
        except TimeoutError:
            yield b": alive\n\n"


async def _json_list(estimates: Sequence[Estimate]) -> AsyncIterator[bytes]:
    yield b"["
    for start in range(0, len(estimates), _ESTIMATES_PER_CHUNK):
        chunk = (encode(each.as_dict()) for each in estimates[start : start + _ESTIMATES_PER_CHUNK])
        yield (b"," if start else b"") + b",".join(chunk)
        await asyncio.sleep(0)
    yield b"]"


def _span(start: float | None, end: float | None) -> tuple[float, float]:
    # An estimate's time is shown to the millisecond, and asking for that time must find it.
    first, last = -inf if start is None else start - 0.0005, inf if end is None else end + 0.0005
    if first > last:
        raise HTTPException(422, "start is after end")
    return first, last


def add_routes(app: FastAPI, backend: Backend) -> None:
    bodies, history_gate, forecast_gate = _Bodies(), Gate(), Gate()
    open_streams = 0

    # The parameter is read by hand, because FastAPI's validation would cost more than the whole answer.
    @app.get("/estimate", openapi_extra={"parameters": [_UNIT_PARAMETER]})
    async def estimate(request: Request) -> Response:
        """The newest estimate. Use it only while `quality` is `good`. 503 before the first one."""
        unit = find_unit(backend, request.query_params.get("unit"))
        return answer(bodies.of(require_estimate(backend, unit)))

    @app.get("/stream", response_class=StreamingResponse)
    async def stream(unit: UnitName = None) -> Response:
        """Server-sent events, each with the body of /estimate. A slow reader skips to the newest."""
        found = find_unit(backend, unit)
        if open_streams >= MAX_STREAMS:
            raise HTTPException(429, f"{MAX_STREAMS} streams are open already", {"Retry-After": "5"})
        return CountedStream(_events(found, bodies), 200, {"X-Accel-Buffering": "no"}, "text/event-stream")

    class CountedStream(StreamingResponse):
        async def __call__(self, *exchange: Any) -> None:
            nonlocal open_streams
            open_streams += 1
            try:
                await super().__call__(*exchange)
            finally:
                open_streams -= 1

    @app.get("/history")
    async def history(
        unit: UnitName = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_HISTORY)] = 1000,
    ) -> Response:
        """Past estimates, oldest first, each as in /estimate, thinned evenly to at most `limit`."""
        found = find_unit(backend, unit)
        first, last = _span(start, end)
        async with history_gate.turn():
            estimates = await found.history(first, last, limit)
        return StreamingResponse(_json_list(estimates), media_type="application/json")

    @app.get("/events")
    async def events(
        unit: UnitName = None,
        start: Time | None = None,
        end: Time | None = None,
        kind: Annotated[str, Query(description="Only these kinds, with commas.")] = ",".join(EVENT_KINDS),
        limit: Annotated[int, Query(ge=1, le=MAX_HISTORY)] = 1000,
    ) -> Response:
        """The starts and ends of runs, and the model's events: the newest `limit`, oldest first."""
        found, kinds = find_unit(backend, unit), set(kind.split(","))
        for unknown in sorted(kinds.difference(EVENT_KINDS)):
            raise HTTPException(422, f"kind: {unknown!r:.40} is none of {', '.join(EVENT_KINDS)}")
        async with history_gate.turn():
            entries = await found.events(*_span(start, end), kinds, limit)
        name = found.layout.unit
        return answer(
            [
                {"time": iso_time(each.time), "unit": name, "kind": each.kind, "text": each.text}
                for each in entries
            ]
        )

    @app.get("/forecast")
    async def forecast(
        unit: UnitName = None,
        horizon: Annotated[Span, Query(description="Seconds ahead, or a duration such as `5min`.")] = 600.0,
        points: Annotated[int, Query(ge=1, le=500)] = 30,
    ) -> Response:
        """The states and outputs ahead with their spread, if the inputs stay as they are."""
        found = find_unit(backend, unit)
        if not 0 < horizon <= MAX_HORIZON:
            raise HTTPException(422, "horizon: must be above 0 and at most a week")
        async with forecast_gate.turn():
            origin = require_estimate(backend, found)
            ahead = await found.forecast(horizon, points)

        def paths(quantities: tuple[Quantity, ...]) -> dict[str, Any]:
            return {
                name: {"value": ahead.values[name].tolist(), "sd": ahead.sd[name].tolist(), "uom": uom}
                for name, uom, *_ in quantities
            }

        return answer(
            {
                "unit": origin.unit,
                "time": iso_time(float(ahead.times[-1]) - horizon),
                "quality": origin.quality,
                "reason": origin.reason,
                "times": [iso_time(each) for each in ahead.times.tolist()],
                "states": paths(found.layout.states),
                "parameters": paths(found.layout.parameters),
                "outputs": paths(found.layout.outputs),
            }
        )
