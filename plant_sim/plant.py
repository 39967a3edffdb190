"""All the units, under their tag names, with the faults that are switched on."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from math import nan
from typing import NamedTuple

from plant_sim.batch import Batch
from plant_sim.column import Column
from plant_sim.faults import KINDS, Fault, check_kind, example_tag, parse_fault
from plant_sim.recycle import Recycle
from plant_sim.train import DECAY_PER_HOUR, Train

MAX_FAULTS = 1000
BATCH = "batch"
Other = Batch | Recycle | Column
_OTHER_UNITS: dict[str, type[Other]] = {BATCH: Batch, "recycle": Recycle, "column": Column}
_AT_LOW_LIMIT, _AT_HIGH_LIMIT = 0x500, 0x600


class Reading(NamedTuple):
    value: float | str
    status: str = "Good"
    flags: int = 0  # the status's lower bits


class Plant:
    def __init__(self, reactors: Sequence[int | str], period: float, seed: int, steady: bool = False) -> None:
        """Each of `reactors` is a train's number of tanks, BATCH, "recycle" or "column"."""
        self.period = period
        self.units: dict[str, Train | Other] = {}
        self.trains: dict[str, Train] = {}
        for count in reactors:
            if isinstance(count, int):
                number, decay = len(self.trains) + 1, 0.0 if steady else DECAY_PER_HOUR
                train = Train(count, period, f"{seed}.{number}", decay, not steady)
                self.units[f"train{number}"] = self.trains[f"train{number}"] = train
            else:
                name = f"{count}{sum(each.startswith(count) for each in self.units) + 1}"
                self.units[name] = _OTHER_UNITS[count](period, f"{seed}.{name}", steady)
        self.scans = 0
        self._faults: list[Fault] = []
        self.instruments: list[str] = []
        self.outputs: list[str] = []  # what the soft sensor writes
        for unit, each in self.units.items():
            self.instruments += [f"{unit}.{name}" for name in each.instruments]
            self.outputs += [f"{unit}.{name}_estimate" for name in each.estimates]
            self.outputs += [f"{unit}.estimate_quality", f"{unit}.estimate_heartbeat"]
        feeds = [f"{unit}.{name}" for unit, train in self.trains.items() for name in train.feeds]
        states = [f"{unit}.{name}" for unit, train in self.trains.items() for name in train.states]
        self._tags_of_kind = {
            "any": [*self.instruments, *self.outputs, "heartbeat"],
            "instrument": self.instruments,
            "process": feeds + states,
            "concentration": [tag for tag in states if ".C" in tag],
            "temperature": [tag for tag in states if ".T" in tag],
        }

    @property
    def next_time(self) -> float:
        """Of the coming scan."""
        return round(self.scans * self.period, 9)

    def command(self, line: str, now: float) -> None:
        """Switches a fault on, or with `clear [KIND [TAG]]` off. A bad line is a ValueError."""
        match line.split():
            case ["clear"]:
                self._faults.clear()
            case ["clear", kind, *pattern] if len(pattern) < 2:
                check_kind(kind)
                for fault in self._faults:
                    if fault.kind == kind and pattern and KINDS[kind].tags != "none":
                        fault.tags -= self._matching(kind, pattern[0])
                    elif fault.kind == kind:
                        fault.end = -1.0
            case _:
                self._add(parse_fault(line, now))

    @property
    def faults(self) -> Sequence[Fault]:
        """Those in force and those to come."""
        return self._faults

    def active(self, kind: str, now: float) -> list[Fault]:
        return [fault for fault in self._faults if fault.kind == kind and fault.start <= now < fault.end]

    def take(self, kind: str, now: float) -> list[Fault]:
        """For a fault that happens once."""
        due = self.active(kind, now)
        for fault in due:
            self._faults.remove(fault)
        return due

    def scan(self) -> dict[str, Reading]:
        """What the instruments say. The analyser's tags are there only when it reports."""
        now = self.next_time
        self.scans += 1
        self._faults = [fault for fault in self._faults if now < fault.end]
        for fault in self.take("set", now):
            for tag in fault.tags:
                unit, name = tag.split(".")
                self.trains[unit].set(name, fault.number)
        readings = {
            f"{unit}.{name}": Reading(value)
            for unit, each in self.units.items()
            for name, value in each.scan().items()
        }
        self._set_losses(now)
        for fault in self._faults:
            if KINDS[fault.kind].tags == "instrument" and fault.start <= now:
                for tag in fault.tags & readings.keys():
                    readings[tag] = _distort(readings[tag], tag, fault, now)
                if not fault.tags:
                    fault.end = now
        return readings

    def _set_losses(self, now: float) -> None:
        """Like the feeds, they hold from this scan to the next."""
        losses: dict[str, dict[str, float]] = {unit: {} for unit in self.trains}
        for fault in self.active("side-reaction", now) + self.active("heat-loss", now):
            for tag in fault.tags:
                unit, name = tag.split(".")
                losses[unit][name] = fault.number
        for unit, train in self.trains.items():
            train.set_losses(losses[unit])

    def _add(self, fault: Fault) -> None:
        if len(self._faults) >= MAX_FAULTS:
            raise ValueError(f"there may be up to {MAX_FAULTS} faults at a time")
        if KINDS[fault.kind].tags != "none":
            fault.tags = self._matching(fault.kind, fault.pattern)
        for tag in fault.tags if fault.kind == "set" else ():
            unit, name = tag.split(".")
            self.trains[unit].check(name, fault.number)
        self._faults.append(fault)

    def _matching(self, kind: str, pattern: str) -> set[str]:
        known, example = self._tags_of_kind[KINDS[kind].tags], example_tag(kind)
        if not (tags := {tag for tag in known if fnmatchcase(tag, pattern[:200])}):
            raise ValueError(
                f"{kind}: no tag fits {pattern!r:.60}; write one like {example}, or {example[:-1]}*"
            )
        return tags


def _distort(reading: Reading, tag: str, fault: Fault, now: float) -> Reading:
    value, status, flags = reading
    match fault.kind:
        case "bad":
            status = "BadSensorFailure"
        case "uncertain":
            status = "UncertainSensorNotAccurate"
        case "stuck":
            value = fault.held.setdefault(tag, value)
        case _ if isinstance(value, str):
            pass  # the other faults are of numbers
        case "nan":
            value = nan
        case "huge":
            value = 1e30
        case "offset":
            value += fault.number
        case "drift":
            value += fault.number * (now - fault.start) / 60
        case "deadband":
            shown = fault.held.setdefault(tag, value)
            value = fault.held[tag] = shown if abs(value - float(shown)) <= fault.number else value
        case "high-limit" if value > fault.number:
            value, flags = fault.number, _AT_HIGH_LIMIT
        case "low-limit" if value < fault.number:
            value, flags = fault.number, _AT_LOW_LIMIT
        case "override":
            value, status = fault.number, "GoodLocalOverride"
        case "spike":
            value += fault.number
            fault.tags.remove(tag)
    return Reading(value, status, flags)
