"""Tries every tag of a configuration, and writes to none."""

from typing import NamedTuple

from asyncua import ua

from stirsense.config import Config
from stirsense.config.unit import Source
from stirsense.errors import ConfigError
from stirsense.estimation.run_ids import id_text
from stirsense.opcua.plant.credentials import check_credentials
from stirsense.opcua.plant.datatypes import is_writable, types_of
from stirsense.opcua.plant.link import id_node_of
from stirsense.opcua.plant.session import (
    explain_status,
    id_in,
    is_good,
    number_in,
    visit,
    why_no_id,
    why_no_number,
)
from stirsense.opcua.plant.writeback import why_unfit


class TagReport(NamedTuple):
    key: str  # such as "units.train1.sensors.T1"
    node: str
    ok: bool
    value: float | str | None  # as the tag has it, before scale and offset; text only for a batch id
    detail: str  # the tag's type, or what is wrong


class _Use(NamedTuple):
    key: str
    node: str
    source: Source | None = None
    written: str | None = None
    is_id: bool = False


async def probe_tags(config: Config) -> list[TagReport]:
    """One row for each use of a tag. StirsenseError if there is no connection."""
    if config.plant is None:
        raise ConfigError(f"{config.source}: there is no [plant] table with an `endpoint` to connect to")
    check_credentials(config.plant)
    uses = _uses_in(config)
    reports, found = {}, {}
    async with visit(config.plant) as session:
        for use in uses:
            try:
                found[use.key] = use, session.resolve(use.node)
            except LookupError as error:
                reports[use.key] = TagReport(use.key, use.node, False, None, str(error))
        nodes = [node_id for _, node_id in found.values()]
        kinds, values = await types_of(session, nodes), await session.read(nodes)
        access = await session.read(nodes, ua.AttributeIds.UserAccessLevel)
    for (use, _), kind, value, level in zip(found.values(), kinds, values, access, strict=True):
        problem = _find_problem(use, kind, value, level)
        detail = problem or (kind if isinstance(kind, str) else kind.name)
        if not problem and not use.written and not is_good(value.StatusCode):
            detail += ", no result yet"
        reading = id_text(id_in(value)) if use.is_id else number_in(value)
        if not problem and reading == "":
            detail += ", no batch now"
        reports[use.key] = TagReport(use.key, use.node, problem is None, reading, detail)
    return [reports[use.key] for use in uses]


def _uses_in(config: Config) -> list[_Use]:
    uses = (
        [_Use("plant.heartbeat", config.plant.heartbeat)] if config.plant and config.plant.heartbeat else []
    )
    for name, unit in config.units.items():
        if id_node := id_node_of(unit):
            uses.append(_Use(f"units.{name}.run.id", id_node, is_id=True))
        for key, source in unit.sources.items():
            table = "sensors" if key in unit.sensors else "inputs"
            if source.node:
                uses.append(_Use(f"units.{name}.{table}.{key}", source.node, source))
        uses += [
            _Use(f"units.{name}.write.{key}", each.node, written=key) for key, each in unit.write.items()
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
    if use.is_id:
        return why_no_id(value) if id_in(value) is None else None
    if use.source is None:
        return None if is_good(value.StatusCode) else explain_status(value.StatusCode)
    reading = number_in(value)
    if reading is None:
        is_waiting = value.StatusCode == ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
        return None if is_waiting and getattr(use.source, "sampled", False) else why_no_number(value)
    scaled, limits = reading * use.source.scale + use.source.offset, use.source.range
    if limits and not limits[0] <= scaled <= limits[1]:
        return f"{scaled:g} in model units is outside `range`; check `scale` and `offset`"
    return None
