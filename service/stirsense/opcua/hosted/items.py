"""A monitored item (OPC UA Part 4, 5.13): its sampling, its filter, its queue and its mode."""

from dataclasses import replace
from math import ceil, inf
from typing import Protocol

from asyncua import ua
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; the one in `ua` is a subclass

from stirsense.opcua.hosted.space import Space
from stirsense.opcua.hosted.tags import Tag
from stirsense.opcua.status import DROPPED_STAMPS, OVERFLOW, SEMANTICS_CHANGED, status_with

MIN_INTERVAL_MS = 10
MAX_INTERVAL_MS = 3_600_000
MAX_QUEUE = 100

Mode = ua.MonitoringMode
_WIDEST_DEADBAND: dict[int, float] = {ua.DeadbandType.Absolute: inf, ua.DeadbandType.Percent: 100}


class Owner(Protocol):
    """What an item needs of its subscription."""

    interval: float
    items: dict[int, "Item"]
    ready: dict["Item", None]

    def sample_later(self, item: "Item") -> None: ...


class Item:
    """It follows a node id, so it outlasts an edit of the unit. Intervals are in milliseconds."""

    def __init__(self, owner: Owner, space: Space, target: ua.ReadValueId) -> None:
        """Raises UaStatusCodeError if there is nothing to monitor."""
        self.mode = Mode.Disabled
        self.interval = 0.0
        self.queue_size = 1
        self.links: set[int] = set()  # the items that this one triggers
        self._owner, self._space, self._target = owner, space, target
        self._queue: list[ua.DataValue] = []
        self._offered: ua.DataValue | None = None
        self._last: ua.DataValue | None = None
        self._is_rescaled = False
        self._is_for_events = target.AttributeId == ua.AttributeIds.EventNotifier  # none is ever raised
        self._tag = self._find_tag()
        if self._tag is None and (status := self._read().StatusCode):
            status.check()
        self._scale = self._tag.scale if self._tag else None

    def configure(self, wanted: ua.MonitoringParameters, stamps: ua.TimestampsToReturn) -> None:
        """Raises UaStatusCodeError for a filter that it cannot apply, and then changes nothing."""
        self._filter = None if self._is_for_events else _checked(wanted.Filter)
        self._handle, self._discards_oldest = wanted.ClientHandle, wanted.DiscardOldest
        self._dropped_stamps = DROPPED_STAMPS.get(stamps)
        interval = wanted.SamplingInterval if wanted.SamplingInterval >= 0 else self._owner.interval
        self.interval = revised_interval(interval) if interval else 0.0
        self.queue_size = min(max(wanted.QueueSize, 1), MAX_QUEUE)
        self._trim()
        if self._offered:
            self.offer(self._offered)

    def set_mode(self, mode: Mode) -> None:
        was_disabled, self.mode = self.mode == Mode.Disabled, mode
        if mode == Mode.Disabled:
            self._watch(None)
            self._queue.clear()
            self._offered = self._last = None
        elif was_disabled:
            self._watch(self._find_tag())
            self.repeat()
        if mode == Mode.Reporting and self._queue:
            self._owner.ready[self] = None
        else:
            self._owner.ready.pop(self, None)

    def refresh(self) -> None:
        """After nodes have come or gone."""
        if self.mode != Mode.Disabled and not (self._tag and self._tag is self._find_tag()):
            self._watch(self._find_tag())
            if not self._is_for_events:
                self.offer(self._read())

    def repeat(self) -> None:
        """Queues the present value, unless one is waiting."""
        if self.mode != Mode.Disabled and not self._is_for_events and not self._queue:
            self._last, self._offered = None, self._read()
            self.sample()

    def offer(self, value: ua.DataValue) -> None:
        self._offered = value
        if self.interval:
            self._owner.sample_later(self)
        else:
            self.sample()

    def sample(self) -> None:
        value, self._offered = self._offered, None
        if value is None or not self._passes_filter(value):
            return
        self._last = value
        self._queue.append(value)
        self._trim()
        if self.mode == Mode.Reporting:
            self._owner.ready[self] = None
        for number in self.links:
            linked = self._owner.items.get(number)
            if linked and linked._queue:
                self._owner.ready[linked] = None

    def take(self, limit: int) -> list[ua.MonitoredItemNotification]:
        """The oldest of its queue."""
        values, self._queue = self._queue[:limit], self._queue[limit:]
        if not self._queue:
            del self._owner.ready[self]
            if self._is_rescaled and self._offered is None:
                values[-1], self._is_rescaled = _flagged(values[-1], SEMANTICS_CHANGED), False
        if self._dropped_stamps:
            values = [replace(each, **self._dropped_stamps) for each in values]
        return [ua.MonitoredItemNotification(self._handle, each) for each in values]

    def _find_tag(self) -> Tag | None:
        is_value = self._target.AttributeId == ua.AttributeIds.Value
        return self._space.tags.get(self._target.NodeId) if is_value else None

    def _watch(self, tag: Tag | None) -> None:
        if self._tag:
            self._tag.watchers.pop(self, None)
        self._tag = tag
        if tag:
            tag.watchers[self] = None
            if tag.scale != self._scale:  # Part 8: the client must read the range and the units again
                self._scale, self._is_rescaled, self._last = tag.scale, True, None

    def _read(self) -> ua.DataValue:
        return self._space.read(self._target.NodeId, self._target.AttributeId)

    def _trim(self) -> None:
        queue = self._queue
        while len(queue) > self.queue_size:
            if self.queue_size == 1:
                del queue[0]
            elif self._discards_oldest:
                queue[:2] = [_flagged(queue[1], OVERFLOW)]
            else:
                queue[-2:] = [_flagged(queue[-1], OVERFLOW)]

    def _passes_filter(self, value: ua.DataValue) -> bool:
        """Against the last value queued, not the last one seen, or a slow drift would never be reported."""
        last, rule = self._last, self._filter
        if last is None or last.StatusCode != value.StatusCode:
            return True
        assert last.Value and value.Value
        old, new = last.Value.Value, value.Value.Value
        if rule is None:
            return old != new
        if rule.Trigger == ua.DataChangeTrigger.Status:
            return False
        if rule.DeadbandType != ua.DeadbandType.None_ and isinstance(new, int | float) and old is not None:
            return not abs(new - old) <= self._deadband(rule)
        watches_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
        return old != new or (watches_time and last.SourceTimestamp != value.SourceTimestamp)

    def _deadband(self, rule: DataChangeFilter) -> float:
        if rule.DeadbandType == ua.DeadbandType.Absolute:
            return rule.DeadbandValue
        return rule.DeadbandValue / 100 * (self._scale.high - self._scale.low) if self._scale else 0.0


def revised_interval(wanted: float) -> float:
    """The next whole millisecond within the limits. NaN gets the shortest."""
    return float(ceil(min(max(MIN_INTERVAL_MS, wanted), MAX_INTERVAL_MS)))


def _checked(rule: object) -> DataChangeFilter | None:
    if isinstance(rule, DataChangeFilter):
        widest = _WIDEST_DEADBAND.get(rule.DeadbandType, -1)
        if rule.DeadbandType != ua.DeadbandType.None_ and not 0 <= rule.DeadbandValue <= widest:
            raise ua.uaerrors.BadDeadbandFilterInvalid
        return rule
    if rule is None or (isinstance(rule, ua.ExtensionObject) and not rule.Body):
        return None
    raise ua.uaerrors.BadMonitoredItemFilterUnsupported


def _flagged(value: ua.DataValue, bits: int) -> ua.DataValue:
    """A copy, since other items hold the same value."""
    code = value.StatusCode.value if value.StatusCode else 0
    return replace(value, StatusCode=status_with(code | bits))
