"""The columns that a unit needs, and how a file's labels are matched to them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

from stirsense.config import UnitConfig
from stirsense.config.unit import RUN
from stirsense.historian.vocabulary import tidy, without_unit

EXACT, ANY_CASE, DECORATED = range(3)
_VALUE_SUFFIX = re.compile(r"(?i)[ ._/]+(value|valuey|val)$")
_MOST_PARTS = 6


class Want(NamedTuple):
    key: str
    column: str
    is_input: bool
    optional: bool
    sampled: bool = False
    delay: float = 0.0
    is_switch: bool = False
    """It says whether a sensor is in service."""
    is_lateness: bool = False
    """No column holds it: the seconds after which each result of the sensor `column` was reported."""

    @property
    def is_continuous_sensor(self) -> bool:
        return not (self.is_input or self.sampled or self.is_switch or self.is_lateness)


class Match(NamedTuple):
    """`channel` is an index into `Wanted.wants`. Of two matches, the one with less `looseness` wins."""

    channel: int
    looseness: int


class Wanted:
    def __init__(self, unit: UnitConfig, with_lateness: bool = False, optional_inputs: bool = False) -> None:
        self.wants: list[Want] = []
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        self._node_names: dict[str, list[int]] = {}
        for key, source in unit.sources.items():
            sensor = unit.sensors.get(key)
            # Lab results that are typed in through /lab are seldom in a historian.
            optional = sensor.sampled and not sensor.node and not sensor.column if sensor else optional_inputs
            sampled, delay = (sensor.sampled, sensor.fixed_delay) if sensor else (False, 0.0)
            want = Want(key, source.column or key, sensor is None, optional, sampled, delay)
            self._add(want, None if source.column else source.node)
        for key, tag in unit.in_service_tags.items():
            switch = Want(key, tag.column or key, is_input=False, optional=not tag.column, is_switch=True)
            self._add(switch, None if tag.column else tag.node)
        self.lateness: dict[int, int] = {}
        """The channel of each sampled sensor's lateness, by its own."""
        for channel, want in list(enumerate(self.wants)):
            if want.sampled and with_lateness:
                self.lateness[channel] = len(self.wants)
                self.wants.append(Want(f"{want.key} (reported)", want.key, False, True, is_lateness=True))
        self.id_channel: int | None = None
        """The last, where the unit has a batch id."""
        if batch := unit.run and unit.run.id:
            self.id_channel = len(self.wants)
            self._add(Want(RUN, batch.column or RUN, False, False), None if batch.column else batch.node)
        self.match = lru_cache(4096)(self._match)

    @property
    def sources(self) -> list[Want]:
        """Without the batch id."""
        return self.wants[: self.id_channel]

    def is_id(self, matches: Sequence[Match]) -> bool:
        return any(each.channel == self.id_channel for each in matches)

    def is_switch(self, matches: Sequence[Match]) -> bool:
        return any(self.wants[each.channel].is_switch for each in matches)

    def _add(self, want: Want, node: str | None) -> None:
        channel = len(self.wants)
        self.wants.append(want)
        self._exact.setdefault(tidy(want.column), []).append(channel)
        self._folded.setdefault(tidy(want.column).casefold(), []).append(channel)
        for name in {node, re.sub(r"^(nsu?=[^;]*;)?s=", "", node)} if node else ():
            self._node_names.setdefault(name, []).append(channel)

    def _match(self, label: str) -> list[Match]:
        if (label := tidy(label[:1000])) not in self._exact:  # "#1 feed" is a name, "# time" a comment
            label = label.lstrip("# ")
        if label in self._exact:
            return [Match(channel, EXACT) for channel in self._exact[label]]
        if channels := self._in_any_case(label) or self._node_names.get(label):
            return [Match(channel, ANY_CASE) for channel in channels]
        bare = without_unit(label)
        for name in (bare, _VALUE_SUFFIX.sub("", bare), bare.rpartition("\\")[2]):
            if channels := self._exact.get(name) or self._in_any_case(name):
                return [Match(channel, DECORATED) for channel in channels]
        return []

    def _in_any_case(self, name: str) -> list[int]:
        channels = self._folded.get(name.casefold(), [])
        # Where the unit has both "Ca" and "CA", a "ca" is neither.
        return channels if len({self.wants[each].column for each in channels}) == 1 else []

    def match_parts(self, parts: Sequence[str]) -> list[Match]:
        """For a series that several cells name: any one of them, or several joined by spaces or dots."""
        names = list(parts)
        for count in range(2, min(len(parts), _MOST_PARTS) + 1):
            chosen = permutations(parts, count) if count <= 3 and len(parts) <= _MOST_PARTS else [parts]
            names += [joint.join(each) for each in chosen for joint in " ."]
        return sorted({match for name in names for match in self.match(name)})
