"""Which of the plant's tags go to which unit. It outlasts sessions, and may change during one."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import count
from math import inf
from time import monotonic

from asyncua import ua

from stirsense.config import UnitConfig
from stirsense.opcua.plant.analyser import Analyser, Reading
from stirsense.opcua.plant.sampling import Channel, Sample, Sampler
from stirsense.opcua.plant.signals import Signal, signals_of
from stirsense.opcua.plant.subscription import Item

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Listener:
    """One unit's use of a tag."""

    signal: Signal
    sampler: Sampler
    channel: Channel
    value: Reading | None = None
    stamp: float | None = None
    route: object = None  # the monitored item, or the polling, that its last value came by
    problem: str | None = None
    problem_at: float = 0.0
    logged: str | None = None

    @property
    def name(self) -> str:
        return f"{self.sampler.unit}: {'the batch id' if self.signal.kind == 'id' else self.signal.key}"

    def agrees_with(self, answer: ua.DataValue) -> bool:
        """Whether the server had no cause to report this."""
        value = self.signal.reading_in(answer)
        if isinstance(value, float) and isinstance(self.value, float):
            return abs(value - self.value) <= self.signal.deadband
        return value == self.value

    def report(self, problem: str | None) -> None:
        if problem == self.problem or (problem or "").startswith("BadWaitingForInitialData"):
            return  # a gateway's tags start so
        self.problem, self.problem_at = problem, monotonic()
        self.log_problem()

    def log_problem(self) -> None:
        """Instruments are often off between runs, so a warning waits until a unit has run without one."""
        if self.problem == self.logged:
            return
        if self.problem is None:
            log.info("%s has a reading again", self.name)
        elif self.channel.tells_run or self.sampler.ran_at > self.problem_at:
            log.warning("%s has no reading from %s: %s", self.name, self.signal.node, self.problem)
        else:
            return
        self.logged = self.problem


@dataclass(slots=True, eq=False)
class Tag:
    """A node, for all that need it at one pace."""

    node: str
    period: float
    may_repeat: bool  # a new stamp on an equal value can be an analyser's new result
    handle: int
    listeners: list[Listener] = field(default_factory=list)
    requests: int = 0  # for a monitored item, so far
    # The rest holds for one session.
    node_id: ua.NodeId | None = None
    item: Item | None = None
    was_remade: bool = False  # its item has been made anew once, for leaving out a change
    why_polled: str | None = None
    retry_at: float = 0.0  # the moment from which the server is asked to monitor it
    answer: ua.DataValue | None = None
    checked_at: float = 0.0  # when it was last reported or read
    unreported_at: float = inf  # when a read first showed a change that has not been reported

    def agrees_with(self, answer: ua.DataValue) -> bool:
        return all(each.agrees_with(answer) for each in self.listeners)


class Wiring:
    def __init__(self) -> None:
        self.samplers: dict[str, Sampler] = {}
        self.tags: dict[int, Tag] = {}  # by handle
        self._by_need: dict[tuple[str, float, bool], Tag] = {}
        self._wires: dict[str, list[tuple[Tag, Listener]]] = {}
        self._handles = count()

    @property
    def shortest_period(self) -> float:
        return min((each.period for each in self.samplers.values()), default=1.0)

    def wires_of(self, unit: str) -> Sequence[tuple[Tag, Listener]]:
        return self._wires[unit]

    def add(
        self, name: str, unit: UnitConfig, deliver: Callable[[Sample], None], run_signals: Collection[str]
    ) -> Sampler:
        """A unit of that name is replaced. Its sampler goes on, with all it has of the tags that stay."""
        sampler = self.samplers.get(name) or Sampler(name, unit.sample_period, (), deliver)
        before, wires = self._unwire(name), []
        for signal in signals_of(unit):
            listener = next((each for each in before if _is_same(each.signal, signal)), None)
            if listener:
                before.remove(listener)
            else:
                channel = Channel(signal.key, Analyser() if signal.kind == "result" else None)
                listener = Listener(signal, sampler, channel)
            listener.signal, channel = signal, listener.channel
            channel.key, channel.tells_run = signal.key, signal.key in run_signals
            if channel.analyser:
                channel.analyser.every = signal.every
            tag = self._tag_for((signal.node, unit.sample_period, signal.every is not None))
            tag.listeners.append(listener)
            wires.append((tag, listener))
        sampler.rewire(unit.sample_period, [listener.channel for _, listener in wires], deliver)
        sampler.ran_at = -inf if unit.run else inf
        self.samplers[name], self._wires[name] = sampler, wires
        return sampler

    def remove(self, name: str) -> None:
        self._unwire(name)
        if sampler := self.samplers.pop(name, None):
            sampler.suspend()

    def prune(self) -> list[Tag]:
        """Takes out the tags that no unit needs any more."""
        unused = {need: tag for need, tag in self._by_need.items() if not tag.listeners}
        for need, tag in unused.items():
            del self._by_need[need], self.tags[tag.handle]
        return list(unused.values())

    def _unwire(self, name: str) -> list[Listener]:
        wires = self._wires.pop(name, [])
        for tag, listener in wires:
            tag.listeners.remove(listener)
        return [listener for _, listener in wires]

    def _tag_for(self, need: tuple[str, float, bool]) -> Tag:
        if need not in self._by_need:
            tag = self._by_need[need] = Tag(*need, next(self._handles))
            self.tags[tag.handle] = tag
        return self._by_need[need]


def _is_same(one: Signal, other: Signal) -> bool:
    return (one.node, one.index, one.kind) == (other.node, other.index, other.kind)
