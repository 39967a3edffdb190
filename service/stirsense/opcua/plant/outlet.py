"""What one unit writes into the plant's server, and in which order."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import inf, isfinite
from time import monotonic

from asyncua import ua

from stirsense.config.unit import WriteConfig
from stirsense.estimation.estimate import Estimate, Layout
from stirsense.opcua.plant.datatypes import NUMBERS, counter_as, number_as
from stirsense.opcua.plant.role import Beats
from stirsense.opcua.status import QUALITY_CODES
from stirsense.supervision.verdicts import Cause, Quality

log = logging.getLogger(__name__)

ANY_VALUE = (-inf, inf)
_OTHER_TYPES = {
    "quality": {ua.VariantType.Boolean, ua.VariantType.String},
    "heartbeat": {ua.VariantType.Boolean},
}


def why_unfit(key: str, kind: ua.VariantType | str) -> str | None:
    """Why a tag of this type cannot take the `write` table's `key`."""
    if isinstance(kind, str):
        return kind
    return None if kind in NUMBERS or kind in _OTHER_TYPES.get(key, ()) else f"its type is {kind.name}"


@dataclass(slots=True)
class Target:
    key: str
    config: WriteConfig
    column: int | None = None  # in the values followed by the spreads; None for quality and heartbeat
    is_spread: bool = False
    node_id: ua.NodeId | None = None
    kind: ua.VariantType = ua.VariantType.Double
    span: tuple[float, float] = ANY_VALUE  # outside which the server may cut a value off
    problem: str | None = None


Write = tuple[Target, ua.Variant]


class Outlet:
    """One unit's tags, and what is to go in them."""

    def __init__(
        self, layout: Layout, write: Mapping[str, WriteConfig], count_failures: Callable[[int], None]
    ):
        self.unit = layout.unit
        self.estimate: Estimate | None = None
        self.is_due = self.is_slow = self.is_looked_up = False
        self.slow_until = self.tried_at = 0.0
        self.count_failures = count_failures
        columns = {key: k for k, key in enumerate([*layout.names, *(f"{name}.sd" for name in layout.names)])}
        self.values = [
            Target(key, each, columns[key], key not in layout.names)
            for key, each in write.items()
            if key in columns
        ]
        flags = {key: Target(key, each) for key, each in write.items() if key not in columns}
        self.quality, self.heartbeat = flags.get("quality"), flags.get("heartbeat")
        self.beats = Beats()
        self.shown: Quality = "good"  # the best that the plant's quality tag may be holding
        self._sequence: int | None = None

    @property
    def targets(self) -> list[Target]:
        return [each for each in (*self.values, self.quality, self.heartbeat) if each]

    @property
    def can_beat(self) -> bool:
        """Whether it has an estimate that the heartbeat would vouch for."""
        cause = self.estimate.cause if self.estimate and self.heartbeat else Cause.LINK_DOWN
        return cause < Cause.LINK_LOST or (cause is Cause.NOT_RUNNING and self.quality is not None)

    def take_over(self) -> None:
        """The tags hold whatever another service has left there."""
        self.shown, self.is_due, self._sequence = "good", True, None
        self.beats.start_anew()

    def retire(self) -> None:
        """All that is left to write is a bad quality."""
        self.estimate, self.values, self.heartbeat, self.is_due = None, [], None, True

    def cycle(self) -> Iterator[list[Write]]:
        """Three calls, each after the answers to the one before have been reported.

        A quality falls before the values go out, and rises only when the server has taken them all.
        """
        self.is_due = False
        estimate = self.estimate
        is_fresh = estimate is not None and estimate.cause < Cause.LINK_LOST
        values = self._values_of(estimate) if estimate and is_fresh else []
        beyond = [each for each, variant in values if not each.span[0] <= variant.Value <= each.span[1]]
        meanwhile = "bad" if beyond else self._quality_of(estimate)
        yield from self._show(meanwhile if values and self._overstates(meanwhile) else None)
        is_safe = not self._overstates(meanwhile)
        yield values if is_safe else []
        for target in beyond if is_safe else ():  # if it was taken, the server does not enforce its EURange
            target.span = target.span if target.problem else ANY_VALUE
        # Between runs the heartbeat goes on, but only beside a quality tag that says not to use the values.
        is_idle = estimate is not None and estimate.cause is Cause.NOT_RUNNING
        has_quality = self.quality is not None and self.quality.node_id and not self.quality.problem
        beats = (is_fresh and is_safe and self._is_whole) or (is_idle and has_quality)
        quality = self._quality_of(estimate) if self.estimate and (is_safe or not values) else "bad"
        yield from self._show(quality, *(self._beat(estimate) if estimate and beats else ()))

    def report(self, target: Target, problem: str | None) -> None:
        if problem == target.problem:
            return
        if problem is None:
            log.info("%s: %s is being written again", self.unit, target.key)
        else:
            log.warning("%s: cannot write %s to %s: %s", self.unit, target.key, target.config.node, problem)
        target.problem = problem

    @property
    def _is_whole(self) -> bool:
        """Whether the plant has taken every value."""
        return not any(target.problem for target in self.values)

    def _quality_of(self, estimate: Estimate | None) -> Quality:
        return estimate.quality if estimate and self._is_whole else "bad"

    def _overstates(self, quality: Quality) -> bool:
        exists = self.quality is not None and self.quality.node_id is not None
        return exists and QUALITY_CODES[self.shown] < QUALITY_CODES[quality]

    def _show(self, quality: Quality | None, *more: Write) -> Iterator[list[Write]]:
        """One call."""
        if quality is None or (target := self.quality) is None:
            yield [*more]
            return
        self.shown = min(self.shown, quality, key=QUALITY_CODES.__getitem__)  # the answer may never come
        yield [*self._ready([(target, _quality_as(quality, target.kind))]), *more]
        if target.node_id and not target.problem:
            self.shown = quality

    def _beat(self, estimate: Estimate) -> list[Write]:
        if self.heartbeat is None or estimate.sequence == self._sequence:
            return []
        self.beats.count, self._sequence = self.beats.count + 1, estimate.sequence
        if variant := counter_as(self.beats.count, self.heartbeat.kind):
            self.beats.note_sent(variant.Value, monotonic())
        return self._ready([(self.heartbeat, variant)])

    def _values_of(self, estimate: Estimate) -> list[Write]:
        numbers = estimate.values.tolist() + estimate.sds.tolist()
        return self._ready([(each, self._number(each, numbers[each.column or 0])) for each in self.values])

    def _ready(self, writes: list[tuple[Target, ua.Variant | None]]) -> list[Write]:
        ready = [(target, variant) for target, variant in writes if target.node_id and variant is not None]
        if len(ready) < len(writes):
            self.count_failures(len(writes) - len(ready))
        return ready

    def _number(self, target: Target, value: float) -> ua.Variant | None:
        scale, offset = target.config.scale, target.config.offset
        variant = number_as(value / abs(scale) if target.is_spread else (value - offset) / scale, target.kind)
        if variant is None:
            misfit = f"the value does not fit its type, {target.kind.name}"
            self.report(target, misfit if isfinite(value) else "it has no finite value")
        return variant


def _quality_as(quality: Quality, kind: ua.VariantType) -> ua.Variant | None:
    if kind is ua.VariantType.Boolean:
        return ua.Variant(quality == "good", kind)
    if kind is ua.VariantType.String:
        return ua.Variant(quality, kind)
    return number_as(QUALITY_CODES[quality], kind)
