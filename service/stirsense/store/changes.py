"""Turns what a unit publishes into events: changes of its quality, and the faults of its sensors."""

import re
from collections.abc import Callable, Hashable, Iterable
from math import inf
from typing import NamedTuple

from stirsense.estimation.estimate import Estimate, Layout
from stirsense.events import IN_SERVICE, QUALITY, SENSOR, Event
from stirsense.supervision.verdicts import Cause

ON_AND_OFF = " (on and off)"
REPEATS = 5  # of one trouble in quick succession, before it is said to come and go
_STEADY_SECONDS, _STEADY_SAMPLES = 300.0, 10  # the longer of the two
_NUMBER = re.compile(r"\b\d[\d.]*")  # not the 1 of T1
_CONDITIONS = {
    "missing": "has no reading",
    "spike": "spiked",
    "jumped": "jumped",
    "service_unknown": "has no reading of its `in_service` tag",
    "disagrees": "disagrees with the model",
}


class _State(NamedTuple):
    time: float
    trouble: Hashable
    """Its sort, or None if all is well."""
    text: str


class Track:
    """The changes of one condition. A fault that flaps is reported once in each `steady` seconds."""

    def __init__(self, tell: Callable[[float, str], None], steady: float, text: str | None = None) -> None:
        self.told_at = -inf
        self._tell, self._steady = tell, steady
        self._wording = text and _NUMBER.sub("", text)
        self._recurrences: dict[Hashable, tuple[int, float, float]] = {}  # count, last met, last told
        self._is_flapping = False
        self._pending: _State | None = None

    def resume(self, text: str) -> None:
        """This was told last, and is no news if it still holds."""
        self._wording = _NUMBER.sub("", text)

    def change(self, time: float, trouble: Hashable, text: str) -> None:
        wording = _NUMBER.sub("", text)
        if wording == self._wording:
            return
        self.settle(time)
        self._wording, self._pending = wording, _State(time, trouble, text)
        if trouble is None:
            if not self._is_flapping:
                self.settle()
            return
        count, met_at, told_at = self._recurrences.get(trouble, (0, -inf, -inf))
        count = count + 1 if time - met_at < self._steady else 1
        if count <= REPEATS:
            self.settle()
        elif not self._is_flapping or time - told_at >= self._steady:
            self._pending, told_at = _State(time, trouble, text + ON_AND_OFF), time
            self.settle()
            self._is_flapping = True
        self._recurrences[trouble] = count, time, told_at

    def settle(self, now: float = inf) -> None:
        """Tells of the present state, at the time that it began, once it has lasted."""
        if (state := self._pending) and now - state.time >= self._steady:
            self._pending, self._is_flapping = None, False
            # A held estimate is timed by our clock, which may have run ahead of the plant's.
            self.told_at = max(self.told_at, state.time)
            self._tell(self.told_at, state.text)

    def set_back(self, seconds: float) -> None:
        self.told_at -= seconds
        self._pending = self._pending and self._pending._replace(time=self._pending.time - seconds)
        self.forget()

    def forget(self) -> None:
        self._recurrences.clear()

    @property
    def is_waiting(self) -> bool:
        return self._pending is not None


class ChangeWatch:
    def __init__(self, layout: Layout, period: float, tell: Callable[[Event], None]) -> None:
        def track(kind: str, text: str | None = None) -> Track:
            steady = max(_STEADY_SECONDS, _STEADY_SAMPLES * period)
            return Track(lambda time, change: tell(Event(time, kind, change)), steady, text)

        self._names = {
            each.name: f"{'input' if each.is_input else 'sensor'} {each.name}" for each in layout.channels
        }
        self.quality = track(QUALITY)
        self._faults = {key: track(SENSOR, f"{name} is ok again") for key, name in self._names.items()}
        self._in_service = {key: track(IN_SERVICE, _by_tag(name, False)) for key, name in self._names.items()}
        self._tracks = [self.quality, *self._faults.values(), *self._in_service.values()]
        self._waiting: list[Track] = []
        self._seen: object = None
        self._run: str | None = None

    def resume(self, told: Iterable[Event]) -> None:
        """Goes on from these events, oldest first, so that a fault gets its end and is not told twice."""
        for event in told:
            for key, name in self._names.items():
                if event.kind == SENSOR and event.text.startswith(f"{name} "):
                    self._faults[key].resume(event.text)
                elif event.text in (_by_tag(name, True), _by_tag(name, False)):
                    self._in_service[key].resume(event.text)

    def follow(self, time: float, estimate: Estimate, out_by_tag: Callable[[str], bool]) -> None:
        for each in self._waiting:
            each.settle(time)
        cause, reason = estimate.cause, estimate.reason
        seen = cause, reason, estimate._span("health").tobytes()
        if seen == self._seen:
            return
        self._seen = seen
        if estimate.run != self._run:  # that each short batch starts uncertain and ends idle is no flapping
            self._run = estimate.run
            self.quality.forget()
        if cause is Cause.NONE:
            self.quality.change(time, None, "good")
        else:
            self.quality.change(time, cause, f"{cause.quality}: {reason}" if reason else cause.quality)
        if cause is not Cause.NOT_RUNNING:  # its instruments may be off
            for key, health in estimate.health.items():
                self._follow_sensor(time, key, health, out_by_tag)
        self._waiting = [each for each in self._tracks if each.is_waiting]

    def _follow_sensor(self, time: float, key: str, health: str, out_by_tag: Callable[[str], bool]) -> None:
        name, is_out = self._names[key], health == "out_of_service"
        is_by_tag = is_out and out_by_tag(key)
        # What is done by hand is told there and then, with its author.
        if is_by_tag or not (is_out or health == "service_unknown"):
            self._in_service[key].change(time, is_by_tag or None, _by_tag(name, is_by_tag))
        if health == "ok":
            self._faults[key].change(time, None, f"{name} is ok again")
        elif not is_out:
            condition = _CONDITIONS.get(health) or f"is {health.replace('_', ' ')}"
            self._faults[key].change(time, health, f"{name} {condition}")

    def set_back(self, seconds: float) -> None:
        for each in self._tracks:
            each.set_back(seconds)

    def settle(self) -> None:
        for each in self._waiting:
            each.settle()


def _by_tag(name: str, is_out: bool) -> str:
    change = f"takes {name} out of" if is_out else f"puts {name} back in"
    return f"the plant's tag {change} service"
