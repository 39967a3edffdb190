"""Tries every tag of a configuration and a subscription to them, and writes to none."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from stirsense.config import Config
from stirsense.errors import ConfigError
from stirsense.estimation.run_ids import id_text
from stirsense.opcua.plant.credentials import check_credentials
from stirsense.opcua.plant.datatypes import is_writable, types_of, uoms_of, why_unwritable_elements
from stirsense.opcua.plant.failures import explain_status
from stirsense.opcua.plant.grants import try_subscription
from stirsense.opcua.plant.link import STATE, why_not_running
from stirsense.opcua.plant.outlet import why_unfit
from stirsense.opcua.plant.session import Session, visit
from stirsense.opcua.plant.signals import Signal, signals_of
from stirsense.opcua.plant.values import awaits_first_value, element_of, number_in
from stirsense.opcua.status import is_good


class TagReport(NamedTuple):
    key: str  # such as "units.train1.sensors.T1"
    node: str
    ok: bool
    value: float | str | None  # as the tag has it, before scale and offset; text for a batch id or a limit
    detail: str  # the tag's type, or what is wrong
    uom: str | None = None  # its EngineeringUnits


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
    async with visit(config.plant) as session:
        reports = await _try_each(session, _uses_in(config))
        for warning in session.warnings:
            remark(f"warning: {warning}")
        if problem := why_not_running(*await session.read([STATE])):
            remark(f"warning: {problem}, so no sample would be taken")
        for sentence in () if config.plant.polling else await try_subscription(session, config.units):
            remark(sentence)
    return reports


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
        await session.read(nodes),
        await session.read(nodes, ua.AttributeIds.UserAccessLevel),
        await why_unwritable_elements(session, nodes, [use.index if use.written else None for use in tried]),
        await uoms_of(session, nodes),
    )
    for use, kind, value, level, no_element, uom in zip(tried, *columns, strict=True):
        problem = _find_problem(use, kind, value, level) or no_element
        detail = problem or (kind if isinstance(kind, str) else kind.name)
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


def _uses_in(config: Config) -> list[_Use]:
    uses = (
        [_Use("plant.heartbeat", config.plant.heartbeat)] if config.plant and config.plant.heartbeat else []
    )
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
    if isinstance(kind, str):
        return kind
    if use.written:
        is_read_only = is_writable(level) is False
        return why_unfit(use.written, kind) or ("it is not writable for this user" if is_read_only else None)
    if (signal := use.signal) is None:
        return None if is_good(value.StatusCode) else explain_status(value.StatusCode)
    reading = signal.reading_in(value)
    if reading is None:
        return None if awaits_first_value(value) and signal.kind == "result" else signal.why_no_reading(value)
    if signal.source and signal.source.range and isinstance(reading, float):
        scaled, (low, high) = reading * signal.source.scale + signal.source.offset, signal.source.range
        if not low <= scaled <= high:
            return f"{scaled:g} in model units is outside `range`; check `scale` and `offset`"
    return None
