"""Keeps from a unit's clock the stamps that say nothing of the present: played back, or of a wrong clock.

Stamps, times and moments are as in clock.py.
"""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from stirsense.opcua.plant.analyser import Reading
from stirsense.opcua.plant.clock import PlantClock

if TYPE_CHECKING:
    from stirsense.opcua.plant.sampling import Change, Channel

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Playback:
    """Whether a tag is playing back old readings, as a gateway does that has lost its device for a while.

    Its stamps then go on from the last one, but come much later than they did. They catch up, which the
    stamps of a clock that is behind do not.
    """

    until: float = -inf  # the moment by which it must have caught up further
    _stamp: float = inf
    _age: float = inf  # of its stamps on arrival, but for a constant

    def note(self, stamp: float, moment: float, is_old: bool, slack: float) -> bool:
        age, goes_on = moment - stamp, stamp > self._stamp
        is_playing = is_old and goes_on and moment < self.until
        if is_old and goes_on and (age < self._age - slack / 10 if is_playing else age > self._age + slack):
            self.until, self._age = moment + slack, age
        elif not is_playing:
            self.until, self._age = -inf, age
        self._stamp = stamp
        return moment < self.until


class StampScreen:
    def __init__(self, unit: str, clock: PlantClock) -> None:
        self._unit, self._clock = unit, clock
        self._told: set[tuple[str, str]] = set()

    def withholds(
        self, channel: "Channel", value: Reading | None, stamp: float | None, moment: float
    ) -> bool:
        """A reading that is played back is withheld. If no other follows, it counts after all."""
        channel.withheld, clock = None, self._clock
        if value is None or stamp is None:
            return False
        if channel.playback.note(stamp, moment, stamp + clock.shift < clock.earliest, clock.slack):
            channel.withheld = value
            self._tell_once(channel, "is playing back old readings, which are left out")
        return channel.withheld is not None

    def without_wrong_stamps(
        self, changes: list["Change"], channels: Collection["Channel"], moment: float
    ) -> list["Change"]:
        """Drops the stamps of a tag whose clock disagrees with the unit's other continuous `channels`."""
        stamps = {channel: stamp for channel, _, stamp in changes if stamp and not channel.analyser}
        newest, verdicts = newest_stamps(channels) if stamps else [], dict[int, str]()
        for channel, stamp in stamps.items():
            if (second := round(stamp)) not in verdicts:
                verdicts[second] = self._clock.judge(stamp, moment, newest)
            was_off, channel.is_off = channel.is_off, verdicts[second] != "backed"
            if was_off and channel.is_off:
                self._tell_once(channel, "has timestamps that no other clock agrees with, which are ignored")
        if set(verdicts.values()) == {"alone"}:  # it may be a simulator's only changing tag
            self._clock.measure_speed(max(stamps.values()), moment)
        return [(channel, value, None if channel.is_off else stamp) for channel, value, stamp in changes]

    def _tell_once(self, channel: "Channel", text: str) -> None:
        if (channel.key, text) not in self._told:
            self._told.add((channel.key, text))
            log.warning("%s: the tag of %s %s", self._unit, channel.key, text)


def newest_stamps(channels: Collection["Channel"]) -> list[float]:
    return [each.stamp for each in channels if each.stamp is not None]
