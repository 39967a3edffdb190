"""Routes that look back: past estimates as JSON or CSV, and events."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import FastAPI, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from stirsense.estimation.estimate import Estimate, iso_time
from stirsense.events import KINDS, QUALITY, Event
from stirsense.json_text import encode
from stirsense.web.answers import Streams, Throttle, Time, UnitName, answer, find_unit, time_span
from stirsense.web.backend import Backend

MAX_HISTORY = 5000
MAX_DOWNLOADS = 4
_ESTIMATES_PER_CHUNK = 10  # about a millisecond of work

Limit = Annotated[int, Query(ge=1, le=MAX_HISTORY)]


async def _json_list(estimates: Sequence[Estimate]) -> AsyncIterator[bytes]:
    yield b"["
    for start in range(0, len(estimates), _ESTIMATES_PER_CHUNK):
        chunk = (encode(each.as_dict()) for each in estimates[start : start + _ESTIMATES_PER_CHUNK])
        yield (b"," if start else b"") + b",".join(chunk)
        await asyncio.sleep(0)
    yield b"]"


def _describe(unit: str, event: Event) -> dict[str, Any]:
    body = {
        "time": iso_time(event.time),
        "unit": unit,
        "kind": event.kind,
        "text": event.text,
        "by": event.by,
    }
    if event.kind == QUALITY:
        quality, _, reason = event.text.partition(": ")
        body |= {"quality": quality, "reason": reason or None}
    return body if event.until is None else body | {"until": iso_time(event.until)}


def _file_name(unit: str, start: float | None, end: float | None, held: tuple[float, float] | None) -> str:
    """With as much of a chosen span as the store holds. Windows allows no colon."""
    parts = [unit]
    if held and (start, end) != (None, None):
        span = max(start or 0.0, held[0]), min(held[1] if end is None else end, held[1])
        parts += [iso_time(each)[:19].replace(":", "-") + "Z" for each in span if span[0] <= span[1]]
    return quote("_".join(parts), safe="") + ".csv"


def add_routes(app: FastAPI, backend: Backend) -> None:
    throttle, downloads = Throttle(), Streams("downloads")

    @app.get("/history")
    async def history(
        unit: UnitName = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Limit = 1000,
        form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
        reasons: Annotated[bool, Query(description="Adds the column `reason` to a CSV.")] = False,
    ) -> Response:
        """Past estimates, oldest first, each as in /estimate, thinned evenly to at most `limit`.

        As CSV, every row in the span. The headers History-Start and History-End say what the store holds.
        """
        found = find_unit(backend, unit)
        first, last = time_span(start, end)
        async with throttle.turn():
            span = await found.history_span()
            estimates = await found.history(first, last, limit) if form == "json" else ()
        headers = {"History-Start": iso_time(span[0]), "History-End": iso_time(span[1])} if span else {}
        if form == "json":
            return StreamingResponse(_json_list(estimates), 200, headers, "application/json")
        name = _file_name(found.layout.unit, start, end, span)
        headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{name}"
        return downloads.open(MAX_DOWNLOADS, found.csv(first, last, reasons), headers, "text/csv")

    @app.get("/events")
    async def events(
        unit: Annotated[str | None, Query(description="Default: every unit.")] = None,
        start: Time | None = None,
        end: Time | None = None,
        kind: Annotated[str, Query(description="Only these kinds, with commas.")] = ",".join(KINDS),
        limit: Limit = 1000,
    ) -> Response:
        """What has happened, and who did it: the newest `limit`, oldest first."""
        named, kinds = find_unit(backend, unit), set(kind.split(","))
        for unknown in sorted(kinds.difference(KINDS)):
            raise HTTPException(422, f"kind: {unknown!r:.40} is none of {', '.join(KINDS)}")
        first, last = time_span(start, end)
        newest: list[tuple[str, Event]] = []
        async with throttle.turn():
            for found in list(backend.units.values()) if unit is None else [named]:
                newest += [
                    (found.layout.unit, each) for each in await found.events(first, last, kinds, limit)
                ]
                newest = sorted(newest, key=lambda each: each[1].time)[-limit:]
                first = newest[0][1].time if len(newest) == limit else first
        return answer([_describe(*each) for each in newest])
