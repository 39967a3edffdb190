"""Whether a server is fit for use, and which of a redundant set is the best (Part 4, "Redundancy")."""

import asyncio
import random
from collections.abc import Sequence
from math import inf
from time import monotonic

from asyncua import ua

from stirsense.config.plant import PlantConfig
from stirsense.opcua.node_ids import standard_node
from stirsense.opcua.plant.failures import LINK_ERRORS
from stirsense.opcua.plant.session import Session, connect
from stirsense.opcua.plant.values import content_of, number_in
from stirsense.opcua.status import is_good

STATE = standard_node("Server_ServerStatus_State")
SERVICE_LEVEL = standard_node("Server_ServiceLevel")
CURRENT_TIME = standard_node("Server_ServerStatus_CurrentTime")
HEALTHY = 200  # a ServiceLevel from here up
CHECK_INTERVAL = (0.15, 0.35)  # random, so that a toggling heartbeat is not always met in one state

_BEST = 255
_OUT_OF_SERVICE = {0: "maintenance", 1: "no data"}
_STOPPED = {each.value: each.name for each in ua.ServerState if each is not ua.ServerState.Running}
_GRACE = 0.5  # for the other servers to answer, once one is fit


class ChangeTimer:
    """When a value last changed."""

    def __init__(self) -> None:
        self.value: object = None
        self.changed_at = -inf

    def note(self, answer: ua.DataValue, moment: float) -> None:
        value = content_of(answer) if is_good(answer.StatusCode) else None
        if value is None or value != value:  # NaN differs from itself, and would pass for a beat
            return
        if self.value is not None and value != self.value:
            self.changed_at = moment
        self.value = value


def level_in(answer: ua.DataValue) -> int:
    """A server that does not tell its ServiceLevel is taken to be healthy."""
    return _BEST if (level := number_in(answer)) is None else int(level)


def why_out_of_service(state: ua.DataValue, level: ua.DataValue) -> str | None:
    """A server that does not tell its state is taken to run."""
    code = content_of(state) if is_good(state.StatusCode) else None
    if isinstance(code, int) and code in _STOPPED:
        return f"the plant's server is not running: its state is {_STOPPED[code]}"
    if meaning := _OUT_OF_SERVICE.get(level_in(level)):
        return f"the plant's server is out of service: its ServiceLevel is {level_in(level)} ({meaning})"
    return None


async def heartbeat_moves(session: Session, heartbeat: str, seconds: float) -> bool:
    """Whether that tag changes in this time."""
    try:
        node_id = session.resolve(heartbeat)
    except LookupError:
        return False
    timer, started = ChangeTimer(), monotonic()
    while True:
        asked_at = monotonic()
        (answer,) = await session.read([node_id], max_age=CHECK_INTERVAL[0])
        timer.note(answer, asked_at)
        if timer.changed_at >= started or asked_at - started > seconds:
            return timer.changed_at >= started
        await asyncio.sleep(random.uniform(*CHECK_INTERVAL))


def at_endpoint(plant: PlantConfig, endpoint: str) -> PlantConfig:
    return plant.model_copy(update={"endpoint": endpoint})


async def survey(plant: PlantConfig, endpoints: Sequence[str]) -> dict[str, int | Exception]:
    """Each server's ServiceLevel, 0 if it is unfit, or why it gave none. Stragglers are left out."""
    visits = {each: asyncio.create_task(_service_level(at_endpoint(plant, each))) for each in endpoints}
    try:
        for visit in asyncio.as_completed(visits.values()):
            if isinstance(level := await visit, int) and level:
                await asyncio.wait(visits.values(), timeout=_GRACE)
                break
        return {endpoint: visit.result() for endpoint, visit in visits.items() if visit.done()}
    finally:
        for task in visits.values():
            task.cancel()
        await asyncio.gather(*visits.values(), return_exceptions=True)


async def _service_level(plant: PlantConfig) -> int | Exception:
    try:
        async with connect(plant) as session:
            state, level = await session.read([STATE, SERVICE_LEVEL])
            is_fit = not why_out_of_service(state, level) and (
                not plant.heartbeat
                or await heartbeat_moves(session, plant.heartbeat, plant.heartbeat_timeout)
            )
            return level_in(level) if is_fit else 0
    except LINK_ERRORS as error:
        return error
