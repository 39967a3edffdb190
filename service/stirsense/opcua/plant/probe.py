"""Tries every tag of a configuration and a subscription to them, and writes to none."""

from collections.abc import Callable
from dataclasses import dataclass
from time import time
from typing import NamedTuple

from asyncua import ua

from stirsense.config import Config
from stirsense.config.plant import PlantConfig
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.run_ids import id_text
from stirsense.opcua.plant.credentials import check_credentials
from stirsense.opcua.plant.datatypes import is_writable, types_of, uoms_of, why_unwritable_elements
from stirsense.opcua.plant.failures import LINK_ERRORS, explain_status
from stirsense.opcua.plant.grants import try_subscription
from stirsense.opcua.plant.history import Series, read_history
from stirsense.opcua.plant.outlet import why_unfit
from stirsense.opcua.plant.servers import (
    CURRENT_TIME,
    SERVICE_LEVEL,
    STATE,
    at_endpoint,
    heartbeat_moves,
    level_in,
    why_out_of_service,
)
from stirsense.opcua.plant.session import ANY_AGE, Session, visit
from stirsense.opcua.plant.signals import Signal, signals_of
from stirsense.opcua.plant.values import awaits_first_value, content_of, element_of, number_in, seconds_of
from stirsense.opcua.status import is_good
from stirsense.wording import listed

_RECENT = 10.0  # seconds of history that are tried


class TagReport(NamedTuple):
    key: str  # such as "units.train1.sensors.T1"
    node: str
    ok: bool
    value: float | str | None  # as the tag has it, before scale and offset; text for a batch id or a limit
    detail: str  # the tag's type, or what is wrong
    uom: str | None = None  # its EngineeringUnits
    has_history: bool | None = None  # None for a tag whose history is never needed


@dataclass(frozen=True)
class _Use:
    key: str
    node: str
    index: int | None = None
    signal: Signal | None = None
    written: str | None = None

    @property
    def address(self) -> str:
        return self.node if self.index is None else f"{self.node} [{self.index}]"


async def probe_tags(config: Config, remark: Callable[[str], None] = lambda _: None) -> list[TagReport]:
    """One row for each use of a tag. StirsenseError if there is no connection.

    `remark` gets each sentence about the server as a whole.
    """
    if config.plant is None:
        raise ConfigError(f"{config.source}: there is no [plant] table with an `endpoint` to connect to")
    check_credentials(config.plant)
    plant, uses = config.plant, _uses_in(config)
    trials, failures = [], []
    for endpoint in plant.endpoints:
        try:
            trials.append(await _try_server(at_endpoint(plant, endpoint), config, uses))
        except StirsenseError as error:
            failures.append(str(error))
    if not trials:
        raise StirsenseError("\n".join(failures))
    best = max(trials, key=lambda each: each.level)
    for failure in failures:
        remark(f"warning: {failure}")
    for trial in trials if plant.redundant_endpoints else ():
        use = "would be used, and the table is of its tags" if trial is best else "stands by"
        remark(f"{trial.endpoint} has the ServiceLevel {trial.level}. It {use}.")
        if trial is not best and (failing := [each for each in trial.reports if not each.ok]):
            keys = listed([each.key for each in failing], most=5)
            remark(f"warning: on {trial.endpoint}, {keys} cannot be used: {failing[0].detail}")
    for sentence in best.remarks:
        remark(sentence)
    return best.reports


class _Trial(NamedTuple):
    endpoint: str
    level: int
    reports: list[TagReport]
    remarks: list[str]


async def _try_server(plant: PlantConfig, config: Config, uses: list[_Use]) -> _Trial:
    async with visit(plant) as session:
        reports = await _try_each(session, uses)
        remarks = [f"warning: {each}" for each in session.warnings]
        state, level = await session.read([STATE, SERVICE_LEVEL])
        if problem := why_out_of_service(state, level):
            remarks.append(f"warning: {problem}, so no sample would be taken")
            reports = [each._replace(ok=False, detail=problem) if each.ok else each for each in reports]
        if (
            plant.heartbeat
            and reports[0].ok
            and not await heartbeat_moves(session, plant.heartbeat, plant.heartbeat_timeout)
        ):
            still = "it stands still for `heartbeat_timeout`, so no sample would be taken"
            reports[0] = reports[0]._replace(ok=False, detail=still)
        remarks += [] if plant.polling else await try_subscription(session, config.units)
        kept = await _have_history(session, uses)  # last, since it may leave the session hanging
    reports = [each._replace(has_history=kept.get(each.key)) for each in reports]
    if plant.backfill and (lacking := [key for key, has_history in kept.items() if not has_history]):
        remarks.append(
            f"warning: without history of {listed(lacking, most=5)}, `backfill` cannot fill their units"
        )
    return _Trial(plant.endpoint, 0 if problem else level_in(level), reports, remarks)


async def _have_history(session: Session, uses: list[_Use]) -> dict[str, bool]:
    wanted = {use.key: Series(use.node, use.signal.reading_in) for use in uses if use.signal}
    try:
        now = seconds_of(content_of(*await session.read([CURRENT_TIME]))) or time()
        await read_history(session, list(wanted.values()), now - _RECENT, now)
    except LINK_ERRORS:
        return dict.fromkeys(wanted, False)
    return {key: each.problem is None for key, each in wanted.items()}


async def _try_each(session: Session, uses: list[_Use]) -> list[TagReport]:
    reports, found = {}, {}
    for use in uses:
        try:
            found[use.key] = use, session.resolve(use.node)
        except LookupError as error:
            reports[use.key] = TagReport(use.key, use.address, False, None, str(error))
    tried, nodes = [use for use, _ in found.values()], [node_id for _, node_id in found.values()]
    columns = (
        await types_of(session, nodes, [use.index for use in tried]),
        await _freshest(session, nodes),
        await session.read(nodes, ua.AttributeIds.UserAccessLevel),
        await why_unwritable_elements(session, nodes, [use.index if use.written else None for use in tried]),
        await uoms_of(session, nodes),
    )
    for use, kind, value, level, no_element, uom in zip(tried, *columns, strict=True):
        problem = _find_problem(use, kind, value, level) or no_element
        detail = problem or ("of unknown type" if isinstance(kind, str) else kind.name)
        own = element_of(value, use.index) or ua.DataValue()
        reading = use.signal.reading_in(value) if use.signal else number_in(own)
        if not problem and use.signal and reading is None:
            detail += ", no result yet"
        if use.signal and use.signal.kind == "id":
            reading = id_text(reading)
        if not problem and reading == "":
            detail += ", no batch now"
        reports[use.key] = TagReport(use.key, use.address, problem is None, reading, detail, uom)
    return [reports[use.key] for use in uses]


async def _freshest(session: Session, nodes: list[ua.NodeId]) -> list[ua.DataValue]:
    """A dead device keeps a gateway waiting, and its tags must not fail the others."""
    try:
        return await session.read(nodes)
    except TimeoutError:
        return await session.read(nodes, max_age=ANY_AGE)


def _uses_in(config: Config) -> list[_Use]:
    heartbeat = config.plant and config.plant.heartbeat
    uses = [_Use("plant.heartbeat", heartbeat)] if heartbeat else []
    for name, unit in config.units.items():
        uses += [_Use(f"units.{name}.{each.path}", each.node, each.index, each) for each in signals_of(unit)]
        uses += [
            _Use(f"units.{name}.write.{key}", each.node, each.index, written=key)
            for key, each in unit.write.items()
        ]
    return uses


def _find_problem(
    use: _Use, kind: ua.VariantType | str, value: ua.DataValue, level: ua.DataValue
) -> str | None:
    """Only a write needs the tag's type."""
    if use.written:
        is_read_only = is_writable(level) is False
        return why_unfit(use.written, kind) or ("it is not writable for this user" if is_read_only else None)
    if (signal := use.signal) is None:
        return None if is_good(value.StatusCode) else explain_status(value.StatusCode)
    reading = signal.reading_in(value)
    if reading is None and isinstance(kind, str):
        return kind
    if reading is None:
        return None if awaits_first_value(value) and signal.kind == "result" else signal.why_no_reading(value)
    if signal.source and signal.source.range and isinstance(reading, float):
        scaled, (low, high) = reading * signal.source.scale + signal.source.offset, signal.source.range
        if not low <= scaled <= high:
            return f"{scaled:g} in model units is outside `range`; check `scale` and `offset`"
    return None
