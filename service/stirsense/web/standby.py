"""The route by which the services of a pair talk. It is a write like any other, and passes the same guard."""

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import ValidationError

from stirsense.config.loading import describe_problems
from stirsense.messages import Message
from stirsense.web.answers import Throttle, answer
from stirsense.web.backend import Backend


def add_routes(app: FastAPI, backend: Backend) -> None:
    throttle = Throttle()

    @app.post("/standby", include_in_schema=False)
    async def hear_partner(request: Request) -> Response:
        try:
            message = Message.model_validate_json(await request.body())
        except ValidationError as error:
            raise HTTPException(422, describe_problems(error)) from None
        async with throttle.turn():
            return answer((await backend.hear_partner(message)).model_dump())
