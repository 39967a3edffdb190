"""Puts the routes together, and gives every refusal one form: {"reason": "..."}."""

from collections.abc import Mapping
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from stirsense.errors import OnlyRecordable, StirsenseError
from stirsense.web import actions, estimates, lab, overview, page, past, standby, validation
from stirsense.web.answers import refusal
from stirsense.web.backend import Backend
from stirsense.web.metrics import Metrics


def create_app(backend: Backend, metrics: Metrics, certificates: Mapping[str, float]) -> FastAPI:
    app = FastAPIOffline(
        title="stirsense",
        summary='A real-time soft sensor for chemical reactors. A refusal has the body {"reason": "..."}.',
        version=version("stirsense"),
        redoc_url=None,
        static_url="/page/docs",
        swagger_ui_parameters={"validatorUrl": None},  # or it would call an outside host
    )
    estimates.add_routes(app, backend)
    past.add_routes(app, backend)
    lab.add_routes(app, backend)
    validation.add_routes(app, backend)
    actions.add_routes(app, backend)
    standby.add_routes(app, backend)
    overview.add_routes(app, backend, metrics, certificates)
    page.add_routes(app, backend)

    @app.exception_handler(HTTPException)
    async def refused(_: Request, error: HTTPException) -> Response:
        return refusal(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(_: Request, error: RequestValidationError) -> Response:
        problem = error.errors()[0]
        message = problem.get("ctx", {}).get("error") or problem["msg"].replace("Input should", "must")
        return refusal(
            422, f"{problem['loc'][1]}: {'is missing' if problem['type'] == 'missing' else message}"
        )

    @app.exception_handler(StirsenseError)
    async def not_applicable(_: Request, error: StirsenseError) -> Response:
        return refusal(422, str(error))

    @app.exception_handler(OnlyRecordable)
    async def only_recordable(_: Request, error: OnlyRecordable) -> Response:
        return refusal(422, str(error), can_record=True)

    @app.exception_handler(OSError)
    async def store_failed(_: Request, error: OSError) -> Response:
        return refusal(503, str(error))

    return app
