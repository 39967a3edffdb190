"""A subscription (OPC UA Part 4, 5.14): when its items are sampled, and when it has a message to send."""

import asyncio
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import islice
from math import ceil, floor
from time import monotonic
from typing import Any, Protocol

from asyncua import ua

from stirsense.opcua.hosted.items import Item, Mode, revised_interval

MAX_KEEP_ALIVE_COUNT = 5000
MAX_LIFETIME_COUNT = 3 * MAX_KEEP_ALIVE_COUNT
MIN_LIFETIME_MS = 10_000  # or a short pause of either side would end a quick subscription
MAX_UNACKNOWLEDGED = 20
_TIMER_SLACK = 0.002  # s; a timer may fire this much early

Parameters = ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters


class Owner(Protocol):
    """What a subscription needs of its session."""

    @property
    def is_listening(self) -> bool: ...

    def announce(self, subscription: "Subscription") -> None: ...

    def expire(self, subscription: "Subscription") -> None: ...


class Subscription:
    """Sampling and publishing count from one origin, so a value sampled at a tick goes out at that tick."""

    def __init__(self, number: int, owner: Owner, asked: ua.CreateSubscriptionParameters) -> None:
        self.number = number
        self.owner = owner
        self.is_enabled = asked.PublishingEnabled
        self.items: dict[int, Item] = {}
        self.ready: dict[Item, None] = {}  # those with something to report
        self.unacknowledged: dict[int, ua.NotificationMessage] = {}
        self.unserved_cycles = 0
        self._last_item = 0
        self._sequence = 1
        self._origin = monotonic()
        self._unsampled: dict[float, tuple[float, dict[Item, None]]] = {}  # by interval: when, and which
        self._timers: dict[float | None, asyncio.TimerHandle] = {}  # by sampling interval; None publishes
        self._quiet_cycles = MAX_KEEP_ALIVE_COUNT  # the first cycle always ends in a message
        self.configure(asked)

    def configure(self, asked: Parameters) -> None:
        self.interval = revised_interval(asked.RequestedPublishingInterval)
        self.keep_alive_count = min(max(asked.RequestedMaxKeepAliveCount, 1), MAX_KEEP_ALIVE_COUNT)
        least = max(3 * self.keep_alive_count, ceil(MIN_LIFETIME_MS / self.interval))
        self.lifetime_count = min(max(asked.RequestedLifetimeCount, least), MAX_LIFETIME_COUNT)
        self.priority = asked.Priority
        self._most_notifications = asked.MaxNotificationsPerPublish or sys.maxsize
        self._schedule(None, self.interval, self._cycle)

    def add(self, item: Item) -> int:
        self._last_item += 1
        self.items[self._last_item] = item
        return self._last_item

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        for item in self.items.values():
            item.set_mode(Mode.Disabled)
        for each in (self._timers, self._unsampled, self.items):
            each.clear()

    def sample_later(self, item: Item) -> None:
        interval = item.interval
        if interval not in self._unsampled:
            self._unsampled[interval] = self._schedule(interval, interval, lambda: self._sample(interval)), {}
        self._unsampled[interval][1][item] = None

    @property
    def has_notifications(self) -> bool:
        return self.is_enabled and bool(self.ready)

    def next_message(self) -> ua.PublishResult:
        """Its notifications, or else a keep-alive."""
        notifications: list[Any] = []
        if self.is_enabled:
            for item in list(islice(self.ready, self._most_notifications)):
                if room := self._most_notifications - len(notifications):
                    notifications += item.take(room)
        message = self._message(ua.DataChangeNotification(notifications) if notifications else None)
        if notifications:
            self.unacknowledged[self._sequence] = message
            if len(self.unacknowledged) > MAX_UNACKNOWLEDGED:
                del self.unacknowledged[next(iter(self.unacknowledged))]
            self._sequence = self._sequence % 0xFFFFFFFF + 1
        self._quiet_cycles = self.unserved_cycles = 0
        fields: Any = self.number, list(self.unacknowledged), self.has_notifications, message
        return ua.PublishResult(*fields)

    def status_change(self, status: ua.StatusCode) -> ua.PublishResult:
        """The last message to a session that loses it."""
        fields: Any = self.number, [], False, self._message(ua.StatusChangeNotification(status))
        return ua.PublishResult(*fields)

    def _message(self, content: object) -> ua.NotificationMessage:
        fields: Any = self._sequence, datetime.now(UTC), [content] if content else []
        return ua.NotificationMessage(*fields)

    def _schedule(self, key: float | None, interval: float, action: Callable[[], None]) -> float:
        """For the next tick of `interval`, whose time it returns. Ticks missed in a pause are left out."""
        if key in self._timers:
            self._timers[key].cancel()
        now, period = monotonic(), interval / 1000
        due = self._origin + (floor((now + _TIMER_SLACK - self._origin) / period) + 1) * period
        self._timers[key] = asyncio.get_running_loop().call_later(due - now, action)
        return due

    def _sample(self, interval: float) -> None:
        self._timers.pop(interval).cancel()
        for item in self._unsampled.pop(interval)[1]:
            if item.interval == interval:
                item.sample()

    def _cycle(self) -> None:
        self._schedule(None, self.interval, self._cycle)
        for interval, (due, _) in list(self._unsampled.items()):
            if due <= monotonic() + _TIMER_SLACK:
                self._sample(interval)
        self._quiet_cycles += 1
        self.unserved_cycles = 0 if self.owner.is_listening else self.unserved_cycles + 1
        if self.unserved_cycles >= self.lifetime_count:
            self.owner.expire(self)
        elif self.has_notifications or self._quiet_cycles >= self.keep_alive_count:
            self.owner.announce(self)
