"""Routes that take a sensor out of service, reset a unit, reload the configuration."""

from fastapi import FastAPI, Request, Response

from stirsense.config.base import Flag
from stirsense.web.answers import Throttle, answer, find_unit, require_sensor
from stirsense.web.backend import Backend
from stirsense.web.writes import Write, documented, read_body


class SensorChange(Write):
    in_service: Flag
    """False has its readings ignored, until it is put back."""


class Reset(Write):
    keep_parameters: Flag = False
    """Resets the states only."""


def add_routes(app: FastAPI, backend: Backend) -> None:
    throttle = Throttle()

    @app.put("/units/{name}/sensors/{sensor:path}", openapi_extra=documented(SensorChange))
    async def set_in_service(name: str, sensor: str, request: Request) -> Response:
        """Takes a sensor out of service, or puts it back, from the next sample on."""
        change = await read_body(request, SensorChange, '{"in_service": false}')
        async with throttle.turn():
            unit = find_unit(backend, name)
            require_sensor(unit, sensor, 404)
            is_new = await unit.set_in_service(sensor, change.in_service, *change.signature)
        status = "changed" if is_new else "unchanged"
        return answer({"unit": name, "sensor": sensor, "in_service": change.in_service, "status": status})

    @app.post("/units/{name}/reset", openapi_extra=documented(Reset))
    async def reset(name: str, request: Request) -> Response:
        """Starts the unit afresh at the next sample. Its history, lab results and events stay."""
        asked = await read_body(request, Reset, '{"keep_parameters": true}')
        async with throttle.turn():
            await find_unit(backend, name).reset(asked.keep_parameters, *asked.signature)
        return answer({"unit": name, "status": "reset", "keep_parameters": asked.keep_parameters})

    reloads = Throttle()  # of their own: one may compile for a minute

    @app.post("/reload", openapi_extra=documented(Write))
    async def reload(request: Request) -> Response:
        """Loads the configuration file again. A bad one is refused, and the old one stays in force."""
        asked = await read_body(request, Write, '{"by": "A. Engineer", "note": "a new offset"}')
        find_unit(backend, None)
        async with reloads.turn():
            return answer({"status": "reloaded", "text": await backend.reload(*asked.signature)})
