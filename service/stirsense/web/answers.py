"""What the routes share: JSON answers, refusals, and the reading of units and times from a request."""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from math import inf
from typing import Annotated, Any

from fastapi import HTTPException, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BeforeValidator, WithJsonSchema

from stirsense.config.base import parse_duration
from stirsense.errors import suggestion
from stirsense.estimation.estimate import Estimate
from stirsense.json_text import encode
from stirsense.times import LAST_TIME
from stirsense.web.backend import Backend, Unit

STARTING = "the service is starting: it is compiling or loading the models"
_LOST_PLUS = re.compile(r"(.*[T ]\d\d:\d\d[\d:.]*) (\d\d:?\d\d)")


def answer(body: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(body if isinstance(body, bytes) else encode(body), status, headers, "application/json")


def refusal(status: int, reason: str, headers: Mapping[str, str] | None = None, **more: object) -> Response:
    # A reason may quote the request, which need not be valid Unicode.
    return answer({"reason": reason.encode(errors="replace").decode(), **more}, status, headers)


def find_unit(backend: Backend, name: str | None) -> Unit:
    """The unit of that name, or the first one for None."""
    units = backend.units
    if not units:
        raise HTTPException(503, STARTING)
    if name is None:
        return next(iter(units.values()))
    if name not in units:
        raise HTTPException(404, f"there is no unit {name!r:.80}{suggestion(name, units)}")
    return units[name]


def require_sensor(unit: Unit, sensor: str, status: int) -> None:
    if sensor not in unit.config.sensors:
        hint = suggestion(sensor, unit.config.sensors)
        raise HTTPException(status, f"{unit.layout.unit} has no sensor {sensor!r:.80}{hint}")


def why_no_estimate(backend: Backend) -> str:
    return f"no estimate yet: {backend.status().link_problem or 'waiting for the first sample'}"


def require_estimate(backend: Backend, unit: Unit) -> Estimate:
    if (estimate := unit.latest) is None:
        raise HTTPException(503, why_no_estimate(backend))
    return estimate


class Throttle:
    """Lets costly requests through two at a time, and refuses them when the queue is long."""

    RUNNING, WAITING = 2, 128

    def __init__(self) -> None:
        self._places = asyncio.Semaphore(self.RUNNING)
        self._callers = 0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._callers >= self.RUNNING + self.WAITING:
            raise HTTPException(429, "too many requests of this kind are waiting", {"Retry-After": "1"})
        self._callers += 1
        try:
            async with self._places:
                yield
        finally:
            self._callers -= 1


class Streams:
    """Counts the long answers of one kind that are being sent."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.count = 0

    def open(
        self, most: int, body: AsyncIterator[bytes], headers: Mapping[str, str], media_type: str
    ) -> Response:
        if self.count >= most:
            raise HTTPException(429, f"{most} {self._name} are open already", {"Retry-After": "5"})
        response = _CountedStream(body, 200, headers, media_type)
        response.streams = self
        return response


class _CountedStream(StreamingResponse):
    streams: Streams

    async def __call__(self, *exchange: Any) -> None:
        self.streams.count += 1
        try:
            await super().__call__(*exchange)
        finally:
            self.streams.count -= 1


def time_span(start: float | None, end: float | None) -> tuple[float, float]:
    # An estimate's time is shown to the millisecond, and asking for that time must find it.
    first, last = -inf if start is None else start - 0.0005, inf if end is None else end + 0.0005
    if first > last:
        raise HTTPException(422, "start is after end")
    return first, last


def _as_number(given: object) -> float | None:
    if isinstance(given, str | int | float) and not isinstance(given, bool):
        with suppress(ValueError, OverflowError):
            return float(given)
    return None


def parse_time(given: object) -> float:
    """Unix seconds, to the millisecond, which is how every answer shows a time."""
    seconds = _as_number(given)
    if seconds is None:
        text = str(given).strip().upper()
        if match := _LOST_PLUS.fullmatch(text[:64]):  # an unescaped + in a query arrives as a space
            text = f"{match[1]}+{match[2]}"
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(f'{given!r:.60} is not a time; write one like "2026-01-05T09:40:00Z"') from None
        if moment.tzinfo is None:
            raise ValueError(f"{given!r:.60} has no time zone; end it with Z or an offset such as +01:00")
        seconds = moment.timestamp()
    if not 0 <= seconds < LAST_TIME:
        raise ValueError(f"{given!r:.60} is not between 1970 and 3000; a number must be Unix seconds")
    return round(seconds, 3)


def _parse_span(given: object) -> float:
    seconds = _as_number(given)
    return parse_duration(given) if seconds is None else seconds


UNIT_HELP = "The unit's name. Default: the first in the configuration."
UnitName = Annotated[str | None, Query(description=UNIT_HELP)]
Time = Annotated[
    float,
    BeforeValidator(parse_time),
    WithJsonSchema({"type": "string", "description": "ISO 8601 with Z or an offset, or Unix seconds."}),
]
Span = Annotated[float, BeforeValidator(_parse_span), WithJsonSchema({"type": "string"})]
