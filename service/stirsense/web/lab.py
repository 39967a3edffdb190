"""Routes for lab results: enter, list, withdraw."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from pydantic import Field, ValidationError

from stirsense.config.base import Number, Table
from stirsense.config.loading import describe_problems
from stirsense.errors import suggestion
from stirsense.estimation.estimate import iso_time
from stirsense.web.answers import Gate, Time, UnitName, answer, find_unit
from stirsense.web.backend import Backend, Unit

_EXAMPLE = '{"unit": "train1", "time": "2026-01-05T09:40:00Z", "values": {"lab": 0.43}}'


class LabResult(Table):
    unit: str | None = None
    """May be left out if there is only one unit."""
    time: Time
    """When the sample was taken, by the plant's clock."""
    values: dict[str, Number] = Field(min_length=1, max_length=200)
    """Results by sensor, before `scale` and `offset`."""


def _parse_result(body: bytes) -> LabResult:
    try:
        return LabResult.model_validate_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        if error.errors()[0]["type"] in ("json_invalid", "model_type"):
            raise HTTPException(422, f"the body must be UTF-8 JSON like {_EXAMPLE}") from None
        raise HTTPException(422, describe_problems(error)) from None


def _unit_to_change(backend: Backend, name: str | None, sensors: Iterable[str]) -> Unit:
    # A read may fall back on the first unit, but a result in the wrong reactor would do harm.
    if name is None and len(backend.units) > 1:
        raise HTTPException(422, "unit: is missing; there is more than one")
    unit = find_unit(backend, name)
    for sensor in sensors:
        if sensor not in unit.config.sensors:
            hint = suggestion(sensor, unit.config.sensors)
            raise HTTPException(422, f"{unit.layout.unit} has no sensor {sensor!r:.80}{hint}")
    return unit


def _describe(unit: Unit, time: float, values: Mapping[str, float]) -> dict[str, Any]:
    return {"unit": unit.layout.unit, "time": iso_time(time), "values": dict(values)}


def add_routes(app: FastAPI, backend: Backend) -> None:
    gate = Gate()
    body = {"required": True, "content": {"application/json": {"schema": LabResult.model_json_schema()}}}

    # The body is read by hand, so that `curl -d` works without a content type.
    @app.post("/lab", openapi_extra={"requestBody": body})
    async def enter_lab_result(request: Request) -> Response:
        """Applies a result at the time that its sample was taken. Sending it twice counts once."""
        result = _parse_result(await request.body())
        unit = _unit_to_change(backend, result.unit, result.values)
        async with gate.turn():
            is_new = await unit.add_lab(result.time, result.values)
        status = "accepted" if is_new else "duplicate"
        return answer({**_describe(unit, result.time, result.values), "status": status})

    @app.get("/lab")
    async def lab_results(unit: UnitName = None) -> Response:
        """The accepted results, oldest first."""
        found = find_unit(backend, unit)
        return answer([_describe(found, each.time, each.values) for each in await found.lab_results()])

    @app.delete("/lab")
    async def withdraw_lab_result(
        time: Time,
        unit: Annotated[str | None, Query(description="May be left out if there is only one.")] = None,
        sensor: Annotated[list[str] | None, Query(description="Default: every result of that time.")] = None,
    ) -> Response:
        """Takes a result back, as if it had never been entered."""
        found = _unit_to_change(backend, unit, sensor or ())
        async with gate.turn():
            await found.withdraw_lab(time, sensor)
        return answer({"unit": found.layout.unit, "time": iso_time(time), "status": "withdrawn"})
