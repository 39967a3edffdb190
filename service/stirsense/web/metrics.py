"""Prometheus metrics. The runtime counts events; the rest is read from the estimates at each scrape."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from math import nan
from typing import NamedTuple, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    Metric,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from stirsense.estimation.estimate import Estimate
from stirsense.lab.influences import Influence
from stirsense.scoring.agreement import RECENT, Agreement
from stirsense.supervision.verdicts import Cause, Health, Quality
from stirsense.web.backend import Backend, Status

_STEP_BUCKETS = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 0.01, 0.05, 0.25, 1.0)
_LATENCY_BUCKETS = (1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0)
_LONGEST_TURN = 0.002  # seconds on the event loop


class UnitMetrics(NamedTuple):
    """Feed these with `observe(seconds)` and `inc(count)`, from any thread."""

    step: Histogram
    latency: Histogram
    missed: Counter
    shed: Counter
    write_failures: Counter


class _UnitView(NamedTuple):
    name: str
    period: float
    age: float
    estimate: Estimate | None
    agreement: Mapping[str, Agreement]


class _OneFamily(NamedTuple):
    family: Metric

    def collect(self) -> list[Metric]:
        return [self.family]


class Metrics:
    """Every label's value comes from the configuration or from a fixed list, so their number is bounded."""

    def __init__(self) -> None:
        disable_created_metrics()
        self._started_at = time.monotonic()
        self._events = events = CollectorRegistry()
        ProcessCollector(registry=events)

        def histogram(name: str, help_text: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(f"stirsense_{name}", help_text, ["unit"], registry=events, buckets=buckets)

        def counter(name: str, help_text: str) -> Counter:
            return Counter(f"stirsense_{name}", help_text, ["unit"], registry=events)

        self._families = UnitMetrics(
            histogram("step_seconds", "Time of one step of the observer bank.", _STEP_BUCKETS),
            histogram(
                "latency_seconds", "Time from sample received to estimate published.", _LATENCY_BUCKETS
            ),
            counter("missed_samples", "Samples that were due while the link was up, but were never made."),
            counter("shed_samples", "Samples that were dropped because the service was overloaded."),
            counter("write_failures", "Values that the plant's server did not take."),
        )

    def unit(self, name: str) -> UnitMetrics:
        """Call once for each unit at the start, so that its counters exist at zero."""
        return UnitMetrics._make(family.labels(name) for family in self._families)

    def remove(self, name: str) -> None:
        """Drops the counters of a unit that a reload has removed."""
        for family in self._families:
            with suppress(KeyError):
                family.remove(name)

    async def render(self, backend: Backend, certificates: Mapping[str, float]) -> bytes:
        """The service at one instant, as text. It gives way to the samples after each family."""
        influences = await _influences(backend)
        now, status = time.monotonic(), backend.status()
        units = [
            _UnitView(
                name,
                unit.config.sample_period,
                now - (unit.stepped_at or self._started_at),
                unit.latest,
                dict(unit.agreement),
            )
            for name, unit in backend.units.items()
        ]
        status = status._replace(certificates={**status.certificates, **certificates})
        parts = []
        families = _service_families(status), _unit_families(units), _lab_families(units)
        for family in chain(self._events.collect(), *families, _influence_families(influences)):
            parts.append(generate_latest(_OneFamily(family)))
            await asyncio.sleep(0)
        return b"".join(parts)


async def _influences(backend: Backend) -> list[tuple[str, str, Influence]]:
    """By unit and sensor. It gives way to the samples, since a first scrape has to work out every one."""
    found, since = [], time.monotonic()
    for name, unit in list(backend.units.items()):
        found += [(name, sensor, each) for sensor, tags in unit.influences.items() for each in tags]
        if time.monotonic() - since > _LONGEST_TURN:
            await asyncio.sleep(0)
            since = time.monotonic()
    return found


def _family(
    name: str, help_text: str, labels: str, rows: Iterable[tuple[tuple[str, ...], float]]
) -> GaugeMetricFamily | CounterMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"stirsense_{name}", help_text, labels=labels.split())
    for label_values, value in rows:
        family.add_metric(label_values, value)
    return family


def _service_families(status: Status) -> Iterator[Metric]:
    for name, help_text, value in (
        ("link_up", "1 while the plant's server answers.", status.link_problem is None),
        ("reconnects_total", "Times that the link to the plant came back.", status.reconnects),
        ("clock_skew_seconds", "How far the plant's clock is ahead of this machine's.", status.clock_skew),
        ("store_healthy", "0 while the store cannot be used.", status.store_problem is None),
        (
            "config_in_force",
            "0 while the last reload left the file not, or not wholly, in force.",
            status.config_problem is None,
        ),
        ("lims_healthy", "0 while a LIMS cannot be read, or has a new bad row.", status.lims_problem is None),
        (
            "active",
            "1 for the service that writes to the plant, and 0 for a standby.",
            status.role == "active",
        ),
        (
            "partner_ready",
            "0 while the other service of a pair is lost, or could not take over.",
            status.partner_problem is None if status.has_partner else None,
        ),
        ("second_writer", "1 while another service writes the same tags.", status.writer_problem is not None),
    ):
        yield _family(name, help_text, "", [] if value is None else [((), float(value))])
    yield _family(
        "certificate_expiry_timestamp_seconds",
        "When a certificate in use expires.",
        "role",
        (((role,), expiry) for role, expiry in status.certificates.items()),
    )


def _lab_families(units: list[_UnitView]) -> Iterator[Metric]:
    sensors = [((unit.name, name), each) for unit in units for name, each in unit.agreement.items()]
    for name, field, help_text in (
        ("lab_disagrees", "disagrees", "1 while the estimate has stopped agreeing with a sampled sensor."),
        (
            "lab_recent_results",
            "count",
            f"How many results the lab figures are of: the last {RECENT} at most.",
        ),
        ("lab_bias", "bias", "The mean of estimate minus result, in the model's unit."),
        ("lab_rms", "rms", "The RMS of estimate minus result, in the model's unit."),
        ("lab_coverage", "coverage", "The share of results inside the 95% interval of estimate and lab."),
    ):
        figures = ((key, getattr(each, field)) for key, each in sensors)
        yield _family(name, help_text, "unit sensor", ((key, nan if x is None else x) for key, x in figures))


def _influence_families(influences: list[tuple[str, str, Influence]]) -> Iterator[Metric]:
    yield _family(
        "influence_effect",
        "The sd of what a tag adds to a sampled sensor's estimate. Negative if that falls as the tag rises.",
        "unit sensor tag",
        (((unit, sensor, each.name), each.effect) for unit, sensor, each in influences),
    )
    yield _family(
        "influence_lag_seconds",
        "How long after the tag the estimate follows.",
        "unit sensor tag",
        (((unit, sensor, each.name), each.lag) for unit, sensor, each in influences),
    )


def _unit_families(units: list[_UnitView]) -> Iterator[Metric]:
    yield _family(
        "sample_period_seconds",
        "The configured time between samples.",
        "unit",
        (((unit.name,), unit.period) for unit in units),
    )
    yield _family(
        "estimate_age_seconds",
        "Time since the last step, or the start, by this machine's clock.",
        "unit",
        (((unit.name,), unit.age) for unit in units),
    )
    yield _family(
        "quality",
        "1 for the estimate's quality. It is bad before the first estimate.",
        "unit quality",
        (
            ((unit.name, quality), quality == (unit.estimate.quality if unit.estimate else "bad"))
            for unit in units
            for quality in get_args(Quality)
        ),
    )
    yield _family(
        "idle",
        "1 while the unit is not running. Its quality is then bad, but nothing is wrong.",
        "unit",
        (((unit.name,), bool(unit.estimate and unit.estimate.cause is Cause.NOT_RUNNING)) for unit in units),
    )
    estimates = [unit.estimate for unit in units if unit.estimate]
    states = [((e.unit, name), each) for e in estimates for name, each in (e.states | e.outputs).items()]
    parameters = [((e.unit, name), each) for e in estimates for name, each in e.parameters.items()]
    for name, label, rows in (("estimate", "state", states), ("parameter", "parameter", parameters)):
        values, sds = ((key, each.value) for key, each in rows), ((key, each.sd) for key, each in rows)
        yield _family(name, f"The estimated {label}, in the model's unit.", f"unit {label}", values)
        yield _family(f"{name}_sd", f"The estimated {label}'s standard deviation.", f"unit {label}", sds)
    yield _family(
        "explanation_weight",
        "The weight of an explanation of the readings. A unit's weights sum to 1.",
        "unit explanation",
        (((e.unit, name), weight) for e in estimates for name, weight in e.explanations.items()),
    )
    corrections = [((e.unit, name), each) for e in estimates for name, each in e.corrections.items()]
    yield _family(
        "correction",
        "What had to be added to the state's rate, in the model's units.",
        "unit state",
        ((key, each.value) for key, each in corrections),
    )
    yield _family(
        "correction_sd",
        "The correction's standard deviation.",
        "unit state",
        ((key, each.sd) for key, each in corrections),
    )
    codes = ", ".join(f"{each.value} {each.name.lower()}" for each in Health)
    yield _family(
        "sensor_health",
        f"The condition of a sensor or a measured input: {codes}.",
        "unit sensor",
        (((e.unit, name), Health[word.upper()]) for e in estimates for name, word in e.health.items()),
    )
    observers = [
        ((e.unit, name), each, name == e.observer) for e in estimates for name, each in e.observers.items()
    ]
    yield _family(
        "selected_observer",
        "1 for the observer whose estimate is published.",
        "unit observer",
        ((key, selected) for key, _, selected in observers),
    )
    yield _family(
        "observer_score",
        "The supervisor's score: 0 for the best, below 0 for the rest.",
        "unit observer",
        ((key, each["score"]) for key, each, _ in observers),
    )
    yield _family(
        "observer_failures_total",
        "Numerical failures, each followed by a restart.",
        "unit observer",
        ((key, each["failures"]) for key, each, _ in observers),
    )
