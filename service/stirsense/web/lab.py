"""Routes for lab results: enter, confirm, record, list, withdraw."""

import re
from collections.abc import Mapping
from math import floor, isfinite, log10
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from pydantic import Field, ValidatorFunctionWrapHandler, WithJsonSchema, WrapValidator

from stirsense.config.base import Flag, Number
from stirsense.estimation.estimate import Expectation, Value, iso_time
from stirsense.scoring.scores import Z_95
from stirsense.web.answers import Throttle, Time, UnitName, answer, find_unit, require_sensor
from stirsense.web.backend import Backend, LabEntry, Unit
from stirsense.web.writes import MAX_BY, MAX_NOTE, Write, documented, read_body, signature

_EXAMPLE = '{"unit": "train1", "time": "2026-01-05T09:40:00Z", "values": {"lab": 0.43}}'
_FAR = 5.0  # standard deviations, about where the estimator sets a result aside
_LIMIT = re.compile(r"<\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)


def _number_or_limit(given: object, as_number: ValidatorFunctionWrapHandler) -> float | str:
    """A limit gets one spelling, so that "< 0.010" sent after "<0.01" is a duplicate."""
    if not isinstance(given, str):
        return as_number(given)
    if not (match := _LIMIT.fullmatch(given.strip()[:100])) or len(given) > 100:
        raise ValueError('must be a number, or text like "<0.01" for a result below that limit')
    return f"<{as_number(float(match[1]))!r}".removesuffix(".0")


_Value = Annotated[
    Number,
    WrapValidator(_number_or_limit),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string", "pattern": "^<"}]}),
]


class LabResult(Write):
    unit: str | None = None
    """May be left out if there is only one unit."""
    time: Time
    """When the sample was taken, by the plant's clock."""
    values: dict[str, _Value] = Field(min_length=1, max_length=200)
    """Results by sensor, before `scale` and `offset`. "<0.01" says that one is below that limit."""
    confirmed: Flag = False
    """Has a surprising result believed. It can also be said of one that was sent before."""
    record_only: Flag = False
    """Stores and scores the result without applying it, however old it is."""
    dry_run: Flag = False
    """Answers with `expected` and `warning`, but neither applies nor stores the result."""


def _unit_to_change(backend: Backend, name: str | None) -> Unit:
    # A read may fall back on the first unit, but a result in the wrong reactor would do harm.
    if name is None and len(backend.units) > 1:
        raise HTTPException(422, "unit: is missing; there is more than one")
    return find_unit(backend, name)


def _describe(unit: Unit, result: LabEntry) -> dict[str, Any]:
    body = {"unit": unit.layout.unit, "time": iso_time(result.time), "values": dict(result.values)}
    flags = {"confirmed": result.confirmed, "record_only": result.record_only}
    return body | {name: True for name, is_set in flags.items() if is_set}


def _with_interval(expected: Value) -> str:
    """To the second digit of the 95% interval, as on the page."""
    half = Z_95 * expected.sd
    places = 1 - floor(log10(half)) if half > 0 and isfinite(half) else 6
    return f"{round(expected.value, places):.10g} ± {round(half, places):g}"


def _far_off(values: Mapping[str, float | str], expected: Mapping[str, Value]) -> tuple[str, ...]:
    """The estimator never sees a result that is only recorded, but a slip in one would spoil the scores."""

    def distance(given: float | str, value: float) -> float:
        return value - float(given[1:]) if isinstance(given, str) else abs(given - value)

    return tuple(
        name for name, each in expected.items() if distance(values[name], each.value) > _FAR * each.sd
    )


def _warning(result: LabEntry, expectation: Expectation) -> str | None:
    shown = {name: each if isinstance(each, str) else f"{each:.10g}" for name, each in result.values.items()}
    surprises = "; ".join(
        f"{name} = {shown[name]} is far from the expected {_with_interval(expectation.expected[name])}"
        for name in expectation.surprising
    )
    advice = "Such a result is set aside until it is confirmed, or the next one bears it out"
    if result.record_only:
        advice = "Once recorded, it counts in the scores until it is withdrawn"
    return f"{surprises}. {advice}" if surprises else None


def add_routes(app: FastAPI, backend: Backend) -> None:
    throttle = Throttle()

    @app.post("/lab", openapi_extra=documented(LabResult))
    async def enter_lab_result(request: Request) -> Response:
        """Applies a result at the time that its sample was taken. Sending it twice counts once."""
        result = await read_body(request, LabResult, _EXAMPLE)
        if result.confirmed and result.record_only:
            raise HTTPException(422, "confirmed: cannot go with record_only, which applies nothing")
        unit = _unit_to_change(backend, result.unit)
        for sensor in result.values:
            require_sensor(unit, sensor, 422)
        entry = result.time, result.values, result.confirmed, result.record_only
        async with throttle.turn():
            expectation = await unit.expect_lab(*entry)
            if result.dry_run:
                status = "dry_run"
            elif await unit.add_lab(*entry, *result.signature):
                status = "recorded" if result.record_only else "accepted"
            else:
                status = "duplicate"
        expected = {name: {"value": each.value, "sd": each.sd} for name, each in expectation.expected.items()}
        if result.record_only:
            expectation = Expectation(expectation.expected, _far_off(result.values, expectation.expected))
        body = {"status": status, "expected": expected, "warning": _warning(result, expectation)}
        surprising = {"surprising": expectation.surprising} if result.dry_run else {}
        return answer(_describe(unit, result) | body | surprising)

    @app.get("/lab")
    async def lab_results(unit: UnitName = None) -> Response:
        """The accepted results, oldest first."""
        found = find_unit(backend, unit)
        return answer([_describe(found, each) for each in await found.lab_results()])

    @app.delete("/lab")
    async def withdraw_lab_result(
        time: Time,
        unit: Annotated[str | None, Query(description="May be left out if there is only one.")] = None,
        sensor: Annotated[list[str] | None, Query(description="Default: every result of that time.")] = None,
        by: Annotated[str | None, Query(max_length=MAX_BY)] = None,
        note: Annotated[str | None, Query(max_length=MAX_NOTE)] = None,
    ) -> Response:
        """Takes a result back, as if it had never been entered. `warning` says if it is too late for that."""
        found = _unit_to_change(backend, unit)  # any `sensor` will do: an edit may have removed it
        async with throttle.turn():
            warning = await found.withdraw_lab(time, sensor, *signature(by, note))
        body = {"unit": found.layout.unit, "time": iso_time(time), "status": "withdrawn", "warning": warning}
        return answer(body)
