"""What the hosted server holds: a folder of tags for each unit, and its clock."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import Server, ua

from stirsense.errors import ConfigError
from stirsense.estimation.estimate import Layout
from stirsense.opcua.hosted.tags import Tag, UnitTags
from stirsense.opcua.internals.nodes import Nodes
from stirsense.opcua.node_ids import standard_node

_CURRENT_TIME = standard_node("Server_ServerStatus_CurrentTime")
_SERVER_STATUS = standard_node("Server_ServerStatus")


class Space:
    """Whatever changes while the units stay the same is one of `tags`."""

    def __init__(self, server: Server, namespace: int) -> None:
        self.units: dict[str, UnitTags] = {}
        self.tags: dict[ua.NodeId, Tag] = {}
        self._server = server
        self._nodes = Nodes(server, namespace)
        self._node_ids: dict[str, tuple[ua.NodeId, list[ua.NodeId]]] = {}  # a unit's folder and its tags
        self.read = self._nodes.read

    def plan(self, layouts: Sequence[Layout]) -> dict[str, UnitTags]:
        """The units as they would be. Those whose tags stay the same are the ones that are there."""
        units: dict[str, UnitTags] = {}
        taken: set[str] = set()
        for layout in layouts:
            unit = self.units.get(layout.unit)
            units[layout.unit] = unit = unit if unit and unit.fits(layout) else UnitTags(layout)
            for identifier in _identifiers(unit):
                if identifier in taken:
                    raise ConfigError(
                        f"opcua_server: two units would both have the tag {identifier!r}; rename one"
                    )
                taken.add(identifier)
        return units

    def obsolete_units(self, units: dict[str, UnitTags]) -> list[str]:
        """The present units that must go first: they are not among these, or hold another's node id."""
        new = {each: name for name, unit in units.items() for each in _identifiers(unit)}
        return [
            name
            for name, unit in self.units.items()
            if name not in units or any(new.get(each, name) != name for each in _identifiers(unit))
        ]

    def add(self, unit: UnitTags) -> None:
        name, add = unit.layout.unit, self._nodes.add_variable
        folder, node_ids = self._nodes.add_folder(f"unit:{name}", name), []
        for label, tag in unit.tags.items():
            kind = "AnalogItemType" if tag.scale else "BaseDataVariableType"
            node_ids.append(node_id := add(folder, f"{name}.{label}", label, kind, tag.data_type, tag.read))
            self.tags[node_id] = tag
            for key, data_type, read in tag.scale.properties() if tag.scale else ():
                add(node_id, f"{name}.{label}:{key}", key, "PropertyType", data_type, read)
        self.units[name], self._node_ids[name] = unit, (folder, node_ids)

    def remove(self, name: str) -> None:
        folder, node_ids = self._node_ids.pop(name)
        self._nodes.remove_folder(folder)
        for node_id in node_ids:
            del self.tags[node_id]
        self.units.pop(name).tags.clear()  # they refer back to it, and the service freezes the collector

    def add_clock(self) -> None:
        """Once the server has started, which sets its status."""
        status: Any = self.read(_SERVER_STATUS, ua.AttributeIds.Value).Value

        def read(node_id: ua.NodeId, *_: Any) -> ua.DataValue:
            now: Any = datetime.now(UTC)
            content = now if node_id == _CURRENT_TIME else replace(status.Value, CurrentTime=now)
            return ua.DataValue(ua.Variant(content), ua.StatusCode(), now, now)

        for node_id, data_type in ((_CURRENT_TIME, "UtcTime"), (_SERVER_STATUS, "ServerStatusDataType")):
            self._server.set_attribute_value_callback(node_id, read)
            self.tags[node_id] = Tag(partial(read, node_id), data_type)

    async def keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(1)
            for node_id in (_CURRENT_TIME, _SERVER_STATUS):
                self.tags[node_id].notify()


def _identifiers(unit: UnitTags) -> Iterator[str]:
    yield f"unit:{unit.layout.unit}"
    yield from (f"{unit.layout.unit}.{label}" for label in unit.tags)
