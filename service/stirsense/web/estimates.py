"""Routes that hand out estimates: the newest, each as it comes, and those ahead."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from stirsense.estimation.estimate import Estimate, Quantity, iso_time
from stirsense.json_text import encode
from stirsense.web.answers import (
    UNIT_HELP,
    Span,
    Streams,
    Throttle,
    UnitName,
    answer,
    find_unit,
    require_estimate,
)
from stirsense.web.backend import Backend

MAX_STREAMS = 200
MAX_HORIZON = 7 * 86400.0
_KEEP_ALIVE_SECONDS = 1.0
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


async def _events(backend: Backend, name: str, revision: str, bodies: _Bodies) -> AsyncIterator[bytes]:
    """Nothing is queued: a reader that falls behind goes on with the newest. It ends with its unit."""
    sent = None
    while (unit := backend.units.get(name)) and unit.revision == revision:
        if (estimate := unit.latest) is not None and estimate is not sent:
            sent = estimate
            yield b"data: " + bodies.of(estimate) + b"\n\n"
            continue
        try:
            async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                await unit.changed()
        except TimeoutError:
            yield b": alive\n\n"


def add_routes(app: FastAPI, backend: Backend) -> None:
    bodies, streams, forecast_throttle = _Bodies(), Streams("streams"), Throttle()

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
        events = _events(backend, found.layout.unit, found.revision, bodies)
        return streams.open(MAX_STREAMS, events, {"X-Accel-Buffering": "no"}, "text/event-stream")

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
        async with forecast_throttle.turn():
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
