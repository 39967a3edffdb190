"""The plant's tags in its server's address space."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cache
from math import inf
from typing import Any

from asyncua import Node, Server, ua

from plant_sim.faults import MAX_NUMBER
from plant_sim.more_tags import MoreTags
from plant_sim.plant import Plant, Reading

NAMESPACE = "urn:plant-sim"
Type = ua.VariantType
Stamps = tuple[datetime | None, datetime | None]  # the source's and the server's
_WAITING = Reading(0.0, "BadWaitingForInitialData")
_CONVERSIONS: dict[Type, Callable[[Any], object]] = {Type.Double: float, Type.Float: float, Type.String: str}
_NO_VALUE = ua.Variant()
_DECOY = 333.0  # passes for a temperature


@cache
def status(name: str, flags: int = 0) -> ua.StatusCode:
    return ua.StatusCode(getattr(ua.StatusCodes, name) | flags)


class Tags:
    """With `plc`, the types are single-precision and 16-bit, and a write must be a bare value."""

    def __init__(self, plant: Plant, plc: bool, more: bool, stamps: Callable[[], Stamps]) -> None:
        self.refused: set[str] = set()
        self.historized: Collection[str] = ()
        self._ceilings: dict[str, float] = {}
        self._ranges: list[Node] = []
        self._more = MoreTags(plant) if more else None
        self._plant = plant
        self._plc = plc
        self._stamps = stamps
        self._types = dict.fromkeys(plant.instruments + plant.outputs, Type.Float if plc else Type.Double)
        self._writable = set(plant.outputs)
        self._last: dict[str, tuple[Reading, Stamps]] = {}
        for tag in plant.outputs:
            self._last[tag] = Reading(0.0), (None, None)
        for unit, each in plant.units.items():
            self._types[f"{unit}.estimate_quality"] = Type.Int16 if plc else Type.Int32
            self._types[f"{unit}.estimate_heartbeat"] = Type.Int16 if plc else Type.UInt32
            self._types |= {f"truth.{unit}.{name}": Type.Double for name in each.truth}
            self._last[f"{unit}.estimate_quality"] = Reading(2), (None, None)
        self._writable |= {f"{unit}.{name}" for unit, train in plant.trains.items() for name in train.feeds}
        self._types |= {tag: Type.String for tag in plant.instruments if tag.endswith(".batch_id")}
        self._types["heartbeat"] = Type.UInt32
        self._nodes: dict[str, ua.NodeId] = {}  # of the tags that exist now
        self._monitors: dict[str, dict[int, Callable[..., Any]]] = {}  # and who is told of their changes

    async def build(self, server: Server) -> None:
        self._server = server
        self._namespace = await server.register_namespace(NAMESPACE)
        self._folders = {"": server.nodes.objects}
        missing = self._types.keys() - self._nodes.keys() if self._nodes else set()
        self._nodes = {}
        for tag in self._types:
            if tag not in missing:
                await self._add(tag)
        if self._more:
            await self._more.build(server, self._namespace, self._folders)
        self._ceilings = {}

    def name_of(self, node: ua.NodeId) -> str | None:
        name = str(node.Identifier)
        return name if self._nodes.get(name) == node else None

    async def set_ceilings(self, ceilings: dict[str, float]) -> None:
        """Writes are cut off at these, and each tag's EURange says so."""
        if ceilings == self._ceilings:
            return
        await self._server.delete_nodes(self._ranges)
        self._ceilings, self._ranges = ceilings, []
        for tag in ceilings.keys() & self._nodes.keys():
            span: Any = ua.Range(ua.Double(-MAX_NUMBER), ua.Double(ceilings[tag]))
            node = self._server.get_node(self._nodes[tag])
            identifier = self._names(f"{tag}.EURange", "")[0]
            self._ranges.append(await node.add_property(identifier, ua.QualifiedName("EURange"), span))

    async def shift_namespace(self) -> None:
        """The old index goes to another namespace, which has the same names with other values."""
        for tag, node in self._nodes.items():
            await self._server.write_attribute_value(
                node, self.data_value(tag, Reading(_DECOY), self._stamps())
            )
        uris = await self._server.get_namespace_array()
        uris[self._namespace] = f"urn:decoy:{self._namespace}"
        await self._server.nodes.namespace_array.write_value(uris)
        await self.build(self._server)

    async def set_missing(self, missing: set[str]) -> None:
        if not missing and len(self._nodes) == len(self._types):
            return
        for tag in missing & self._nodes.keys():
            node = self._nodes.pop(tag)
            del self._monitors[tag]
            await self._server.write_attribute_value(
                node, ua.DataValue(StatusCode=status("BadNodeIdUnknown"))
            )
            space = self._server.iserver.aspace
            folder = space[(await self._folder(tag.rpartition(".")[0])).nodeid]
            folder.references = [each for each in folder.references if each.NodeId != node]
            del space[node]
        for tag in self._types.keys() - self._nodes.keys() - missing:
            await self._add(tag)

    async def show_scan(self, readings: Mapping[str, Reading], stamps: Stamps) -> None:
        for tag, reading in readings.items():
            await self._show(tag, reading, stamps)
        if self._more:
            await self._more.show_scan(readings, stamps)
        await self._show("heartbeat", Reading(self._plant.scans % 2**32), stamps)
        for unit, each in self._plant.units.items():
            for name, value in each.truth.items():
                await self._show(f"truth.{unit}.{name}", Reading(value), stamps)

    async def take_write(self, write: ua.WriteValue) -> str:
        """A client's write. Returns the name of the status to answer with."""
        tag, data = str(write.NodeId.Identifier), write.Value
        if write.NodeId not in self._server.iserver.aspace:
            return "BadNodeIdUnknown"
        if self._more and write.NodeId in self._more:
            return await self._more.take_write(write, self._stamps())
        if tag not in self._writable or write.AttributeId != ua.AttributeIds.Value:
            return "BadNotWritable"
        if tag in self.refused:
            return "BadUserAccessDenied"
        code = data.StatusCode or status("Good")
        if self._plc and (data.SourceTimestamp or data.ServerTimestamp or code.value):
            return "BadWriteNotSupported"
        if data.Value is None or data.Value.VariantType != self._types[tag] or data.Value.is_array:
            return "BadTypeMismatch"
        if write.NodeId != self._nodes.get(tag):
            return "Good"  # a decoy takes anything
        unit, name = tag.split(".")
        value = min(data.Value.Value, self._ceilings.get(tag, inf))
        if (train := self._plant.trains.get(unit)) and name in train.feeds:
            try:
                train.set(name, value)
            except ValueError:
                return "BadOutOfRange"
        await self._show(tag, Reading(value, code.name), self._stamps())
        return "GoodClamped" if value < data.Value.Value else "Good"

    async def _show(self, tag: str, reading: Reading, stamps: Stamps) -> None:
        self._last[tag] = reading, stamps
        if monitors := self._monitors.get(tag):
            value = self.data_value(tag, reading, stamps)
            for handle, tell in list(monitors.items()):
                with suppress(TypeError, KeyError):  # a deadband on text, or an item deleted meanwhile
                    await tell(handle, value)

    def data_value(self, tag: str, reading: Reading, stamps: Any) -> ua.DataValue:
        kind, code = self._types[tag], status(reading.status, reading.flags)
        if reading.status.startswith("Bad"):
            return ua.DataValue(_NO_VALUE, code, *stamps)
        value = _CONVERSIONS.get(kind, int)(reading.value)
        return ua.DataValue(ua.Variant(value, kind, None, False), code, *stamps)

    async def _add(self, tag: str) -> None:
        path, _, name = tag.rpartition(".")
        zero = self.data_value(tag, Reading(0), (None, None)).Value
        node = await (await self._folder(path)).add_variable(*self._names(tag, name), zero)
        if tag in self._writable:
            await node.set_writable()
        if tag in self.historized:
            await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(ua.Variant(True)))
            for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
                await node.set_attr_bit(attribute, ua.AccessLevel.HistoryRead)
        # Most tags are read seldom or never, so a data value is made only when it is wanted.
        self._last.setdefault(tag, (_WAITING, (None, None)))
        value = self._server.iserver.aspace[node.nodeid].attributes[ua.AttributeIds.Value]
        value.value_callback = lambda *_: self.data_value(tag, *self._last[tag])
        self._nodes[tag], self._monitors[tag] = node.nodeid, value.datachange_callbacks

    async def _folder(self, path: str) -> Node:
        if path not in self._folders:
            above, _, name = path.rpartition(".")
            self._folders[path] = await (await self._folder(above)).add_folder(*self._names(path, name))
        return self._folders[path]

    def _names(self, identifier: Any, name: str) -> tuple[ua.NodeId, ua.QualifiedName]:
        return ua.NodeId(identifier, ua.Int16(self._namespace)), ua.QualifiedName(name, self._namespace)
