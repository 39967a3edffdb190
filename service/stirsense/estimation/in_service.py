"""Says which sensors are not to be read: those taken out of service by hand, or by a tag of the plant."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.persistence.actions import Switch
from stirsense.supervision.verdicts import Health


class Service(NamedTuple):
    """Which sensors are not read, over some rows."""

    unread: dict[str, NDArray[np.bool_]]
    switches: dict[int, list[Switch]]
    """By the row before which they act."""


_ALL_READ = Service({}, {})


class ServiceWatch:
    def __init__(self, unit: UnitConfig, first_column: int) -> None:
        tags = {name: each.in_service for name, each in unit.sensors.items() if each.in_service}
        self._columns = {name: first_column + place for place, name in enumerate(tags)}
        self._inverted = {name for name, tag in tags.items() if tag.inverted}
        self._last_health = dict.fromkeys(tags, Health.OK.value)  # by each tag's last reading
        self.barred: dict[str, int] = {}  # the Health of each sensor that is not being read
        self.by_hand: frozenset[str] = frozenset()
        self.is_live = False
        """Then a tag is in every sample unless it is lost. In a recording, a blank holds the last value."""

    def set_by_hand(self, sensor: str, in_service: bool) -> Switch | None:
        """A return to service is left to the next sample, since its tag may still forbid it."""
        self.by_hand = self.by_hand - {sensor} if in_service else self.by_hand | {sensor}
        if in_service or self.barred.get(sensor) == Health.OUT_OF_SERVICE:
            return None
        self.barred[sensor] = Health.OUT_OF_SERVICE.value
        return Switch(sensor, self.barred[sensor])

    def follow(self, rows: Floats) -> Service:
        if not (self._columns or self.barred) or not len(rows):
            return _ALL_READ
        service = Service({}, {})
        for name in self._columns | self.barred:
            health = self._by_tag(name, rows) if name in self._columns else np.zeros(len(rows), int)
            if name in self.by_hand:
                health[:] = Health.OUT_OF_SERVICE
            for place in np.flatnonzero(np.diff(health, prepend=self.barred.pop(name, 0))).tolist():
                service.switches.setdefault(place, []).append(Switch(name, health.item(place)))
            if health[-1]:
                self.barred[name] = health.item(-1)
            service.unread[name] = health > 0
        return service

    def _by_tag(self, name: str, rows: Floats) -> NDArray[np.int64]:
        raw = rows[:, self._columns[name]]
        is_read = np.abs(raw) < math.inf
        health = np.where((raw != 0) == (name in self._inverted), Health.OUT_OF_SERVICE, Health.OK)
        if self.is_live:
            return np.where(is_read, health, Health.SERVICE_UNKNOWN)
        last_read = np.maximum.accumulate(np.where(is_read, np.arange(len(raw)), -1))
        health = np.where(last_read >= 0, health[last_read], self._last_health[name])
        self._last_health[name] = health.item(-1)
        return health
