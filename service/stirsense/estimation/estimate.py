"""What the estimator hands out. Nothing here needs numba."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.estimation.run_ids import run_name
from stirsense.supervision.verdicts import (
    CAUSE,
    HEADER,
    HOLDING,
    ID_WORDS,
    LOG_LIKELIHOOD,
    NOVEL,
    OBSERVER,
    SEQUENCE,
    TIME,
    UNSEEN,
    Cause,
    Explanation,
    Health,
    Lapse,
    Quality,
    Standing,
)

Floats = NDArray[np.float64]


_HEALTH_TEXTS = {
    Health.MISSING: "has no reading",
    Health.OUT_OF_RANGE: "is out of range",
    Health.SPIKE: "spiked and is ignored",
    Health.JUMPED: "jumped and is being followed",
    Health.FROZEN: "is frozen and is ignored",
    Health.DRIFTING: "is drifting and is ignored",
    Health.DISAGREES: "disagrees with the model",
    Health.OVERDUE: "is overdue",
    Health.OUT_OF_SERVICE: "is out of service",
    Health.SERVICE_UNKNOWN: "is ignored while its `in_service` tag has no reading",
}
_HEADLINES = {
    Cause.CONVERGING: "still converging",
    Cause.IMPRECISE: "a state's standard deviation is above its `max_sd`",
    Cause.LOST_INPUT: "a lost input is held at its last value",
    Cause.UNEXPLAINED: "no observer explains the readings",
    Cause.NO_INPUT: "waiting for the first reading of an input",
    Cause.DIVERGED: "every observer failed numerically or cannot serve this model; all were restarted",
    Cause.NOT_RUNNING: "not running",
}
_LAPSES: dict[float, str] = {
    Lapse.START_UNSEEN: "the start of this run was not seen",
    Lapse.EVENT_UNSEEN: "an event may have gone unseen",
    Lapse.START_UNDEFINED: "a state's `initial` or `initial_sd` cannot be computed from these inputs",
    Lapse.EVENT_UNDEFINED: "an event's `set` could not be computed",
    Lapse.START_INPUT_UNREAD: "an input that the run starts from has no reading",
    Lapse.EVENT_INPUT_UNREAD: "an input of an event's `set` had no reading when it fired",
    Lapse.ID_LOST: "the batch id has no reading",
    Lapse.EDITED: "an edit has left a state of this run unknown",
}
_WAITING = {
    UNSEEN: "waiting for the first result of {}",
    HOLDING: "{} has too few results to learn from, so the last result is held",
    NOVEL: "a tag is far outside the values from which {} was learnt",
}

EXPLANATIONS = tuple(each.name.lower() for each in Explanation)


class Value(NamedTuple):
    value: float
    sd: float
    uom: str | None = None


class Quantity(NamedTuple):
    """A state, an estimated parameter or an output. A missing bound is infinite."""

    name: str
    uom: str | None
    initial: float
    initial_sd: float
    min: float
    max: float


class Channel(NamedTuple):
    """A measured input or a sensor. `state` is set where a sensor reads one state directly."""

    name: str
    uom: str | None
    is_input: bool
    sampled: bool = False
    state: str | None = None


@dataclass(frozen=True)
class Layout:
    """What a unit estimates and reads, in the order of every array."""

    unit: str
    states: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    channels: tuple[Channel, ...]
    observers: tuple[str, ...]
    time_unit: str = "s"
    """Of the rates, and so of the corrections."""
    outputs: tuple[Quantity, ...] = ()
    events: tuple[str, ...] = ()
    has_runs: bool = False
    has_starts: bool = False
    """Whether any state starts from an expression."""

    @cached_property
    def quantities(self) -> tuple[Quantity, ...]:
        """The states, the estimated parameters, then the outputs."""
        return self.states + self.parameters + self.outputs

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.quantities)

    @cached_property
    def sampled(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.channels if each.sampled)

    @cached_property
    def spans(self) -> dict[str, slice]:
        sizes = dict.fromkeys(("values", "sds"), len(self.names))
        sizes |= dict.fromkeys(("readings", "health"), len(self.channels))
        sizes |= dict.fromkeys(("scores", "standing", "failures"), len(self.observers))
        sizes["explanations"] = len(EXPLANATIONS)
        sizes |= dict.fromkeys(("corrections", "correction_sds"), len(self.states))
        sizes["far"] = len(self.sampled)
        sizes |= {"lapse": 1} if self.has_runs or self.has_starts or self.events else {}
        sizes |= {"run": 1 + ID_WORDS} if self.has_runs else {}  # its count, then its id
        sizes |= {"events": len(self.events)} if self.events else {}
        spans, start = {}, HEADER
        for name, size in sizes.items():
            spans[name] = slice(start, start + size)
            start += size
        return spans

    @cached_property
    def width(self) -> int:
        return max(span.stop for span in self.spans.values())


def iso_time(seconds: float) -> str:
    """Unix time as ISO 8601 in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(seconds + 0.0005, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Estimate:
    """One unit at one time. It never changes, and builds its objects only when asked."""

    def __init__(self, layout: Layout, row: Floats, reason: str | None = None) -> None:
        self._layout = layout
        self._row = row
        self._outside_reason = reason

    def _earlier(self, seconds: float) -> "Estimate":
        row = self._row.copy()
        row[TIME] -= seconds
        return Estimate(self._layout, row, self._outside_reason)

    @property
    def unit(self) -> str:
        return self._layout.unit

    @property
    def time(self) -> float:
        return float(self._row[TIME])

    @property
    def sequence(self) -> int:
        return int(self._row[SEQUENCE])

    @property
    def observer(self) -> str:
        return self._layout.observers[int(self._row[OBSERVER])]

    @property
    def cause(self) -> Cause:
        return Cause(int(self._row[CAUSE]))

    @property
    def quality(self) -> Quality:
        return self.cause.quality

    @property
    def reason(self) -> str | None:
        """Why the quality is not good."""
        if self.cause is Cause.NONE:
            return None
        parts = [self._outside_reason] if self._outside_reason else self._headlines()
        for channel, health in self._health() if self.cause is not Cause.NOT_RUNNING else ():
            if health:
                parts.append(
                    f"{'input' if channel.is_input else 'sensor'} {channel.name} {_HEALTH_TEXTS[health]}"
                )
        # Only a row from before an edit can have lost the name.
        return "; ".join(filter(None, parts)) or "a sensor that has since been removed was suspect"

    @property
    def values(self) -> Floats:
        """The states, the estimated parameters, then the outputs."""
        return self._span("values")

    @property
    def sds(self) -> Floats:
        return self._span("sds")

    @cached_property
    def states(self) -> dict[str, Value]:
        return self._named(self._layout.states, 0)

    @cached_property
    def parameters(self) -> dict[str, Value]:
        return self._named(self._layout.parameters, len(self._layout.states))

    @cached_property
    def outputs(self) -> dict[str, Value]:
        """One that cannot be computed is NaN."""
        return self._named(self._layout.outputs, len(self._layout.states) + len(self._layout.parameters))

    @property
    def run(self) -> str | None:
        """The batch id, or the count of runs where there is none. None between runs."""
        if not self._layout.has_runs:
            return None
        count, *words = self._span("run").tolist()
        return run_name(count, words)

    @property
    def events(self) -> list[str]:
        """Those that fired at this sample."""
        if not (names := self._layout.events):
            return []
        return [name for name, fired in zip(names, self._span("events"), strict=True) if fired > 0]

    @property
    def readings(self) -> dict[str, float]:
        """This sample's readings, in model units."""
        pairs = zip(self._layout.channels, self._span("readings").tolist(), strict=True)
        return {channel.name: value for channel, value in pairs if isfinite(value)}

    @property
    def health(self) -> dict[str, str]:
        """The condition of each measured input and sensor: "ok", "missing", "frozen" and so on."""
        return {channel.name: health.name.lower() for channel, health in self._health()}

    @property
    def observers(self) -> dict[str, dict[str, Any]]:
        """Each observer's score (0 is the best, the rest are below), status and count of failures."""
        columns = (self._span(name).tolist() for name in ("scores", "standing", "failures"))
        return {
            name: {"score": score, "status": Standing(int(standing)).name.lower(), "failures": int(failures)}
            for name, score, standing, failures in zip(self._layout.observers, *columns, strict=True)
        }

    @property
    def explanations(self) -> dict[str, float]:
        """The weight of each explanation of the readings. They sum to 1."""
        return dict(zip(EXPLANATIONS, self._span("explanations").tolist(), strict=True))

    @property
    def corrections(self) -> dict[str, Value]:
        """For each state, what had to be added to its `rate`."""
        layout = self._layout
        columns = (self._span(name).tolist() for name in ("corrections", "correction_sds"))
        return {
            each.name: Value(value, sd, _rate_uom(each.uom, layout.time_unit))
            for each, value, sd in zip(layout.states, *columns, strict=True)
        }

    def as_dict(self) -> dict[str, Any]:
        """The body of GET /estimate."""
        health = self.health
        return {
            "unit": self.unit,
            "time": iso_time(self.time),
            "sequence": self.sequence,
            "observer": self.observer,
            "quality": self.quality,
            "reason": self.reason,
            "states": {name: each._asdict() for name, each in self.states.items()},
            "parameters": {name: each._asdict() for name, each in self.parameters.items()},
            "outputs": {
                name: each._asdict() | ({} if isfinite(each.value) else {"value": None, "sd": None})
                for name, each in self.outputs.items()
            },
            "run": self.run,
            "events": self.events,
            "readings": self.readings,
            "health": health,
            "suspects": [
                name for name, condition in health.items() if condition not in ("ok", "out_of_service")
            ],
            "observers": self.observers,
            "explanations": self.explanations,
            "corrections": {name: each._asdict() for name, each in self.corrections.items()},
        }

    def __repr__(self) -> str:
        return f"<Estimate of {self.unit} at {self.time:g} s by {self.observer}: {self.quality}>"

    def _health(self) -> list[tuple[Channel, Health]]:
        """A row from before a sensor was added has none for it."""
        pairs = zip(self._layout.channels, self._span("health").tolist(), strict=True)
        return [(channel, Health(int(code))) for channel, code in pairs if isfinite(code)]

    def _headlines(self) -> list[str | None]:
        cause, headline = self.cause, _HEADLINES.get(self.cause)
        if cause is Cause.NOT_RUNNING:
            return [headline]
        lapse = _LAPSES.get(self._span("lapse").item()) if "lapse" in self._layout.spans else None
        if lapse and cause in (Cause.CONVERGING, Cause.LOST_INPUT, Cause.NO_INPUT):
            headline = None
        statuses = list(zip(self._layout.sampled, self._span("far").tolist(), strict=True))
        waiting = [_WAITING[status].format(name) for name, status in statuses if status in _WAITING]
        if waiting and cause in (Cause.CONVERGING, Cause.NO_INPUT):
            headline = None
        outputs = self.outputs if Cause.IMPRECISE <= cause < Cause.NO_INPUT else {}
        undefined = [
            f"output {name} cannot be computed" for name, each in outputs.items() if not isfinite(each.value)
        ]
        far = [
            f"the estimate of {name} has lost track, or is far outside all of its results"
            for name, status in statuses
            if status > 0
        ]
        if outputs and cause is Cause.IMPRECISE:
            headline = "a standard deviation is above its `max_sd`"
        return [
            None if cause is Cause.IMPRECISE and (undefined or far) else headline,
            lapse,
            *waiting,
            *undefined,
            *far,
        ]

    def _span(self, name: str) -> Floats:
        return self._row[self._layout.spans[name]]

    def _named(self, quantities: tuple[Quantity, ...], start: int) -> dict[str, Value]:
        rows = zip(quantities, self.values[start:].tolist(), self.sds[start:].tolist(), strict=False)
        return {each.name: Value(value, sd, each.uom) for each, value, sd in rows}


def _rate_uom(uom: str | None, time_unit: str) -> str:
    return f"{uom} per {time_unit}" if uom and "/" in uom else f"{uom or 1}/{time_unit}"


def degrade(estimate: Estimate, cause: Cause, reason: str) -> Estimate:
    """The same numbers, downgraded for a cause that only the service can see. A worse cause stays."""
    # With the link down, nobody knows whether the unit is still at rest.
    if cause < estimate.cause and not (estimate.cause is Cause.NOT_RUNNING and cause.quality == "bad"):
        return estimate
    row = estimate._row.copy()
    row[CAUSE] = cause
    return Estimate(estimate._layout, row, reason)


class Result:
    """Many estimates of one unit, as arrays. `result[k]` is one of them."""

    def __init__(self, layout: Layout, rows: Floats) -> None:
        self._layout = layout
        self._rows = rows

    @property
    def times(self) -> Floats:
        return self._rows[:, TIME]

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Every state, estimated parameter and output."""
        return self._columns("values")

    @cached_property
    def sd(self) -> dict[str, Floats]:
        return self._columns("sds")

    @cached_property
    def observer(self) -> NDArray[np.str_]:
        return np.array(self._layout.observers)[self._rows[:, OBSERVER].astype(int)]

    @cached_property
    def quality(self) -> NDArray[np.str_]:
        return np.array([cause.quality for cause in Cause])[self._rows[:, CAUSE].astype(int)]

    @cached_property
    def run(self) -> NDArray[np.str_]:
        """As `Estimate.run`, with "" for None."""
        if not self._layout.has_runs or not len(self):
            return np.full(len(self), "")
        notes = np.nan_to_num(self._rows[:, self._layout.spans["run"]])
        firsts = np.flatnonzero(np.r_[True, (notes[1:] != notes[:-1]).any(axis=1)])
        names = [run_name(count, words) or "" for count, *words in notes[firsts].tolist()]
        return np.repeat(names, np.diff(firsts, append=len(self)))

    @property
    def log_likelihood(self) -> Floats:
        """Of each sample's readings, by the selected observer, before it saw them."""
        return self._rows[:, LOG_LIKELIHOOD]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Estimate:
        return Estimate(self._layout, self._rows[index].copy())

    def _columns(self, span: str) -> dict[str, Floats]:
        return dict(zip(self._layout.names, self._rows[:, self._layout.spans[span]].T, strict=True))


class Expectation(NamedTuple):
    """What was expected of some results before they were known, as raw readings."""

    expected: dict[str, Value]
    """The sd is that of the estimate and the sensor together."""
    surprising: tuple[str, ...]
    """The sensors whose result is set aside until it is confirmed, or a second one agrees with it."""


class Forecast(NamedTuple):
    """The states, estimated parameters and outputs at times ahead, with the inputs held."""

    times: Floats
    values: dict[str, Floats]
    sd: dict[str, Floats]
