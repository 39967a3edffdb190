"""The hosted server's tags: what each one shows."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from math import isfinite
from time import monotonic, time
from typing import Any, NamedTuple, Protocol

from asyncua import ua

from stirsense.estimation.estimate import Estimate, Layout, Quantity
from stirsense.opcua.status import STATUS_OF, status_with
from stirsense.supervision.verdicts import Cause

Type = ua.VariantType
_GOOD = STATUS_OF[Cause.NONE]
_WAITING = ua.DataValue(StatusCode=STATUS_OF[Cause.NO_INPUT])
_UNDEFINED = status_with(ua.StatusCodes.BadOutOfRange)  # such as a yield of 0/0
_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_UNECE_CODES = {
    "K": "KEL", "°C": "CEL", "degC": "CEL", "mol/L": "C38", "mol/l": "C38", "mol/m3": "C36", "mol/m³": "C36",
    "g/L": "GL", "g/l": "GL", "mg/L": "M1", "kg/m3": "KMQ", "kg/m³": "KMQ", "L/min": "L2", "L/h": "E32",
    "m3/h": "MQH", "m³/h": "MQH", "L": "LTR", "m3": "MTQ", "m³": "MTQ", "kg": "KGM", "mol": "C34",
    "Pa": "PAL", "kPa": "KPA", "bar": "BAR", "%": "P1",
}  # fmt: skip


class Watcher(Protocol):
    def offer(self, value: ua.DataValue) -> None: ...


class Scale(NamedTuple):
    """What a number means: its EURange and its EngineeringUnits."""

    low: float
    high: float
    uom: str | None

    def properties(self) -> Iterator[tuple[str, str, Callable[[], ua.DataValue]]]:
        """The name, the data type and the value of each."""
        yield "EURange", "Range", partial(_range, self.low, self.high)
        if self.uom:
            yield "EngineeringUnits", "EUInformation", partial(_units, self.uom)


class Tag:
    """A value that changes, and is worked out when it is wanted."""

    __slots__ = ("data_type", "read", "scale", "watchers")

    def __init__(self, read: Callable[[], ua.DataValue], data_type: str, scale: Scale | None = None) -> None:
        self.read = read
        self.data_type = data_type
        self.scale = scale
        self.watchers: dict[Watcher, None] = {}

    def notify(self) -> None:
        value = self.read()
        for watcher in self.watchers:
            watcher.offer(value)


class UnitTags:
    """One unit's newest estimate, as data values."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tags = dict(self._make_tags())
        self._estimate: Estimate | None = None
        self._shown_at = self._stamp = time()
        self._sampled_at = 0.0  # the moment at which an estimate of this time was first shown
        self._unpacked: _Unpacked | None = None

    def _make_tags(self) -> Iterator[tuple[str, Tag]]:
        quantities = self.layout.quantities
        for index, quantity in enumerate(quantities):
            low, high = display_range(quantity)
            for label, position, scale in (
                (quantity.name, index, Scale(low, high, quantity.uom)),
                (f"{quantity.name}.sd", index + len(quantities), Scale(0.0, high - low, quantity.uom)),
            ):
                yield label, Tag(partial(self.number, position), "Double", scale)
        for label, read, data_type in (
            ("observer", self.observer, "String"),
            ("quality", self.quality, "String"),
            ("reason", self.reason, "String"),
            ("heartbeat", self.heartbeat, "UInt32"),
            *([("run", self.run, "String")] if self.layout.has_runs else []),
        ):
            while label in self.layout.names:  # a state may be called "quality", and keeps its name
                label += "_"
            yield label, Tag(read, data_type)

    def fits(self, layout: Layout) -> bool:
        """Whether these are the tags that `layout` would have."""
        return layout.quantities == self.layout.quantities and layout.has_runs == self.layout.has_runs

    def show(self, estimate: Estimate) -> None:
        """A held estimate's new status bears the time of that change. A historian keeps one value a stamp."""
        before, moment = self._estimate, monotonic()
        if before is None or before.time != estimate.time:
            self._stamp, self._sampled_at = estimate.time, moment
        elif (before.cause, before.reason) != (estimate.cause, estimate.reason):
            self._stamp = max(estimate.time + moment - self._sampled_at, self._stamp + 0.001)
        self._estimate, self._shown_at, self._unpacked = estimate, time(), None

    def notify(self) -> bool:
        """Hands the values to those who monitor them. False if nobody does."""
        watched = [tag for tag in self.tags.values() if tag.watchers]
        for tag in watched:
            tag.notify()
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
            self._unpacked = _Unpacked(self._estimate, self._stamp, self._shown_at)
        return self._unpacked


class _Unpacked:
    def __init__(self, estimate: Estimate, stamp: float, shown_at: float) -> None:
        self.estimate = estimate
        self.numbers = estimate.values.tolist() + estimate.sds.tolist()
        self._status = STATUS_OF[estimate.cause]
        self._is_bad = self._status.is_bad()
        self._times: Any = datetime.fromtimestamp(stamp, UTC), datetime.fromtimestamp(shown_at, UTC)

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


def _range(low: Any, high: Any) -> ua.DataValue:
    return _constant(ua.Range(low, high), Type.ExtensionObject)


def _units(uom: str) -> ua.DataValue:
    number = int.from_bytes(_UNECE_CODES[uom].encode()) if uom in _UNECE_CODES else -1
    text = ua.LocalizedText(uom)
    return _constant(ua.EUInformation(ua.String(_UNECE), ua.Int32(number), text, text), Type.ExtensionObject)
