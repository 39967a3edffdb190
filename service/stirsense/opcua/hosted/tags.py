"""The hosted server's tags: what each one shows, and how they enter the address space."""

from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from math import isfinite
from time import time
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace, AttributeValue, NodeData

from stirsense.errors import ConfigError
from stirsense.estimation.estimate import Estimate, Layout, Quantity
from stirsense.opcua.status import status_of
from stirsense.supervision.verdicts import Cause

Attribute = ua.AttributeIds
Type = ua.VariantType
_GOOD = status_of(Cause.NONE)
_WAITING = ua.DataValue(StatusCode=status_of(Cause.NO_INPUT))
_UNDEFINED = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadOutOfRange))  # such as a yield of 0/0
_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_UNECE_CODES = {
    "K": "KEL", "°C": "CEL", "degC": "CEL", "mol/L": "C38", "mol/l": "C38", "mol/m3": "C36", "mol/m³": "C36",
    "g/L": "GL", "g/l": "GL", "mg/L": "M1", "kg/m3": "KMQ", "kg/m³": "KMQ", "L/min": "L2", "L/h": "E32",
    "m3/h": "MQH", "m³/h": "MQH", "L": "LTR", "m3": "MTQ", "m³": "MTQ", "kg": "KGM", "mol": "C34",
    "Pa": "PAL", "kPa": "KPA", "bar": "BAR", "%": "P1",
}  # fmt: skip


class Tag(AttributeValue):
    """A Value attribute that is worked out when it is wanted. `span` is the width of its EURange."""

    def __init__(self, read: Callable[[], ua.DataValue], span: float = 0.0) -> None:
        super().__init__(_WAITING)
        self.read = read
        self.span = span
        self.value_callback = self._answer

    def _answer(self, *_: Any) -> ua.DataValue:
        return self.read()


class UnitTags:
    """One unit's newest estimate, as data values."""

    def __init__(self) -> None:
        self.tags: list[Tag] = []
        self._estimate: Estimate | None = None
        self._shown_at = time()
        self._unpacked: _Unpacked | None = None

    def show(self, estimate: Estimate) -> None:
        self._estimate, self._shown_at, self._unpacked = estimate, time(), None

    async def notify(self) -> bool:
        """Hands the values to those who monitor them. False if nobody does."""
        watched = [tag for tag in self.tags if tag.datachange_callbacks]
        for tag in watched:
            value = tag.read()
            for handle, callback in tag.datachange_callbacks.items():
                await callback(handle, value)
        return bool(watched)

    def number(self, index: int) -> ua.DataValue:
        """The values, then the spreads."""
        now = self._unpack()
        return now.number(index) if now else _WAITING

    def observer(self) -> ua.DataValue:
        now = self._unpack()
        return now.with_status(now.estimate.observer, Type.String) if now else _WAITING

    def heartbeat(self) -> ua.DataValue:
        now = self._unpack()
        return now.as_good(now.estimate.sequence % 2**32, Type.UInt32) if now else _WAITING

    def run(self) -> ua.DataValue:
        now = self._unpack()
        return now.as_good(now.estimate.run or "", Type.String) if now else _WAITING

    # These two describe a bad estimate, so they are good themselves: a bad value is sent as null.

    def quality(self) -> ua.DataValue:
        now = self._unpack()
        return now.as_good(now.estimate.quality, Type.String) if now else _constant("bad", Type.String)

    def reason(self) -> ua.DataValue:
        if now := self._unpack():
            return now.as_good(now.estimate.reason or "", Type.String)
        return _constant("waiting for the first estimate", Type.String)

    def _unpack(self) -> "_Unpacked | None":
        if self._unpacked is None and self._estimate is not None:
            self._unpacked = _Unpacked(self._estimate, self._shown_at)
        return self._unpacked


class _Unpacked:
    def __init__(self, estimate: Estimate, shown_at: float) -> None:
        self.estimate = estimate
        self.numbers = estimate.values.tolist() + estimate.sds.tolist()
        self._status = status_of(estimate.cause)
        self._is_bad = self._status.is_bad()
        self._times: Any = datetime.fromtimestamp(estimate.time, UTC), datetime.fromtimestamp(shown_at, UTC)

    def number(self, index: int) -> ua.DataValue:
        if self._is_bad or isfinite(self.numbers[index]):
            return self.with_status(self.numbers[index], Type.Double)
        return ua.DataValue(ua.Variant(), _UNDEFINED, *self._times)

    def with_status(self, value: Any, kind: Type) -> ua.DataValue:
        variant = ua.Variant() if self._is_bad else ua.Variant(value, kind, None, False)
        return ua.DataValue(variant, self._status, *self._times)

    def as_good(self, value: Any, kind: Type) -> ua.DataValue:
        return ua.DataValue(ua.Variant(value, kind, None, False), _GOOD, *self._times)


def _constant(value: Any, kind: Type) -> ua.DataValue:
    return ua.DataValue(ua.Variant(value, kind), _GOOD)


def display_range(quantity: Quantity) -> tuple[float, float]:
    """The bounds. Where one is missing, a guess from the initial value and its spread."""
    guess = min(max(quantity.initial, quantity.min), quantity.max)  # an output's is just 0
    reach = max(abs(guess), 10 * quantity.initial_sd) or 1.0
    low = quantity.min if isfinite(quantity.min) else guess - reach
    return low, quantity.max if isfinite(quantity.max) else guess + reach


class TagBuilder:
    """Puts nodes straight into the address space, and lets them share the attributes that are equal.

    A hundred trains are 16,000 nodes, which take seconds and tens of megabytes through `add_variable`.
    """

    def __init__(self, space: AddressSpace, namespace: int) -> None:
        self._space = space
        self._namespace = namespace
        self._shared: dict[tuple[Any, ...], dict[Attribute, AttributeValue]] = {}
        self._links: dict[tuple[Any, ...], ua.ReferenceDescription] = {}
        self._standard: dict[str, NodeData] = {}

    def add_unit(self, layout: Layout) -> UnitTags:
        unit, name = UnitTags(), layout.unit
        folder = self._add(self._node("ObjectsFolder"), "Organizes", f"unit:{name}", name, "FolderType")

        def add_tag(label: str, tag: Tag, kind: str, data_type: str) -> NodeData:
            node = self._add(folder, "Organizes", f"{name}.{label}", label, kind, data_type)
            node.attributes[Attribute.Value] = tag
            unit.tags.append(tag)
            return node

        quantities = layout.quantities
        for index, quantity in enumerate(quantities):
            low, high = display_range(quantity)
            for label, position, limits in (
                (quantity.name, index, (low, high)),
                (f"{quantity.name}.sd", index + len(quantities), (0.0, high - low)),
            ):
                node = add_tag(
                    label, Tag(partial(unit.number, position), high - low), "AnalogItemType", "Double"
                )
                self._add_property(node, "EURange", "Range", partial(_range, *limits))
                if quantity.uom:
                    self._add_property(
                        node, "EngineeringUnits", "EUInformation", partial(_units, quantity.uom)
                    )
        for label, read, data_type in (
            ("observer", unit.observer, "String"),
            ("quality", unit.quality, "String"),
            ("reason", unit.reason, "String"),
            ("heartbeat", unit.heartbeat, "UInt32"),
            *([("run", unit.run, "String")] if layout.has_runs else []),
        ):
            while label in layout.names:  # a state may be called "quality", and keeps its name
                label += "_"
            add_tag(label, Tag(read), "BaseDataVariableType", data_type)
        return unit

    def _add_property(
        self, owner: NodeData, name: str, data_type: str, read: Callable[[], ua.DataValue]
    ) -> None:
        node = self._add(
            owner, "HasProperty", f"{owner.nodeid.Identifier!s}:{name}", name, "PropertyType", data_type
        )
        node.attributes[Attribute.Value] = Tag(read)

    def _add(
        self,
        parent: NodeData,
        relation: str,
        identifier: str,
        name: str,
        kind: str,
        data_type: str | None = None,
    ) -> NodeData:
        node = NodeData(ua.NodeId(ua.String(identifier), ua.Int16(self._namespace), ua.NodeIdType.String))
        if node.nodeid in self._space:
            raise ConfigError(f"opcua_server: two units would both have the tag {identifier!r}; rename one")
        if (key := (name, kind, data_type)) not in self._shared:
            self._shared[key] = self._attributes(*key)
        node.attributes = {
            Attribute.NodeId: AttributeValue(_constant(node.nodeid, Type.NodeId)),
            **self._shared[key],
        }
        node.references = [
            self._link(self._node(kind), "HasTypeDefinition", True),
            self._link(parent, relation, False),
        ]
        parent.references.append(self._reference(node, relation, True))
        self._space[node.nodeid] = node
        return node

    def _attributes(self, name: str, kind: str, data_type: str | None) -> dict[Attribute, AttributeValue]:
        namespace = 0 if kind == "PropertyType" else self._namespace
        values: dict[Attribute, tuple[Any, Type]] = {
            Attribute.NodeClass: (ua.NodeClass.Variable if data_type else ua.NodeClass.Object, Type.Int32),
            Attribute.BrowseName: (ua.QualifiedName(name, namespace), Type.QualifiedName),
            Attribute.DisplayName: (ua.LocalizedText(name), Type.LocalizedText),
            Attribute.Description: (ua.LocalizedText(""), Type.LocalizedText),
            Attribute.WriteMask: (0, Type.UInt32),
            Attribute.UserWriteMask: (0, Type.UInt32),
        }
        if data_type:
            values |= {
                Attribute.DataType: (self._node(data_type).nodeid, Type.NodeId),
                Attribute.ValueRank: (ua.ValueRank.Scalar, Type.Int32),
                Attribute.ArrayDimensions: ([], Type.UInt32),
                Attribute.AccessLevel: (ua.AccessLevel.CurrentRead.mask, Type.Byte),
                Attribute.UserAccessLevel: (ua.AccessLevel.CurrentRead.mask, Type.Byte),
                Attribute.MinimumSamplingInterval: (0.0, Type.Double),
                Attribute.Historizing: (False, Type.Boolean),
            }
        else:
            values[Attribute.EventNotifier] = (0, Type.Byte)
        return {attribute: AttributeValue(_constant(*value)) for attribute, value in values.items()}

    def _node(self, name: str) -> NodeData:
        """One of the standard's own."""
        if name not in self._standard:
            self._standard[name] = self._space[ua.NodeId(getattr(ua.ObjectIds, name))]
        return self._standard[name]

    def _link(self, target: NodeData, relation: str, forward: bool) -> ua.ReferenceDescription:
        if (key := (target, relation, forward)) not in self._links:
            self._links[key] = self._reference(target, relation, forward)
        return self._links[key]

    def _reference(self, target: NodeData, relation: str, forward: bool) -> ua.ReferenceDescription:
        attributes: Any = target.attributes
        is_type_of = self._node("HasTypeDefinition").nodeid
        kinds = (
            each.NodeId for each in target.references if each.IsForward and each.ReferenceTypeId == is_type_of
        )
        fields: Any = {
            "ReferenceTypeId": self._node(relation).nodeid,
            "IsForward": forward,
            "NodeId": target.nodeid,
            "BrowseName": attributes[Attribute.BrowseName].value.Value.Value,
            "DisplayName": attributes[Attribute.DisplayName].value.Value.Value,
            "NodeClass": attributes[Attribute.NodeClass].value.Value.Value,
            "TypeDefinition": next(kinds, None) or ua.NodeId(),
        }
        return ua.ReferenceDescription(**fields)


def _range(low: Any, high: Any) -> ua.DataValue:
    return _constant(ua.Range(low, high), Type.ExtensionObject)


def _units(uom: str) -> ua.DataValue:
    number = int.from_bytes(_UNECE_CODES[uom].encode()) if uom in _UNECE_CODES else -1
    text = ua.LocalizedText(uom)
    return _constant(ua.EUInformation(ua.String(_UNECE), ua.Int32(number), text, text), Type.ExtensionObject)
