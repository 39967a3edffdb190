"""Routes about the service itself: its units, its health and its metrics."""

import time
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Response

from stirsense.config.model import ModelConfig
from stirsense.estimation.estimate import Quantity, iso_time
from stirsense.web.answers import STARTING, Throttle, answer, find_unit, why_no_estimate
from stirsense.web.backend import Backend, Unit
from stirsense.web.metrics import Metrics

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def _summary(backend: Backend, unit: Unit) -> dict[str, Any]:
    estimate, stepped_at = unit.latest, unit.stepped_at
    return {
        "unit": unit.layout.unit,
        "revision": unit.revision,
        "sample_period": unit.config.sample_period,
        "time": iso_time(estimate.time) if estimate else None,
        "age": None if stepped_at is None else round(time.monotonic() - stepped_at, 3),
        "observer": estimate.observer if estimate else None,
        "run": estimate.run if estimate else None,
        "quality": estimate.quality if estimate else "bad",
        "reason": estimate.reason if estimate else why_no_estimate(backend),
    }


def _quantities(quantities: tuple[Quantity, ...]) -> dict[str, Any]:
    return {each.name: {"uom": each.uom, "min": each.min, "max": each.max} for each in quantities}


def _network(model: ModelConfig, states: Iterable[str]) -> dict[str, Any] | None:
    """Its vessels and streams, for the page to draw."""
    if model.kind != "reactions":
        return None
    volumes = {str(each.volume).strip(): name for name, each in model.vessels.items()}
    owners = {state: model.vessel_of(state) or volumes.get(state) for state in states}
    return {
        "vessels": [
            {"name": name, "states": [state for state, owner in owners.items() if owner == name]}
            for name in model.vessels
        ],
        "streams": [
            {"name": name, "from": each.source, "to": each.to, "flow": each.flow, "volume": each.volume}
            for name, each in model.streams.items()
        ],
    }


def _description(unit: Unit) -> dict[str, Any]:
    layout, config = unit.layout, unit.config
    inputs, sensors, sources, ignored = {}, {}, config.sources, unit.ignored_inputs
    for channel in layout.channels:
        source = sources[channel.name]
        shared = {"uom": channel.uom, **source.model_dump(include={"tag_uom", "scale", "offset"})}
        if channel.is_input:
            inputs[channel.name] = shared | {"regression_only": channel.name in ignored}
            continue
        sensor = config.sensors[channel.name]
        sensors[channel.name] = shared | {
            "state": channel.state,
            "sd": sensor.sd,
            "sampled": sensor.sampled,
            "delay": sensor.fixed_delay,
            "every": sensor.every,
            "manual": sensor.node is None,
            "in_service": channel.name not in unit.out_of_service,
        }
    return {
        "kind": config.model.kind,
        "reactors": config.model.reactors,
        "network": _network(config.model, (each.name for each in layout.states)),
        "supervisor": config.supervisor,
        "observers": layout.observers,
        "late_window": config.late_window,
        "states": _quantities(layout.states),
        "parameters": _quantities(layout.parameters),
        "outputs": _quantities(layout.outputs),
        "has_runs": layout.has_runs,
        "events": layout.events,
        "inputs": inputs,
        "sensors": sensors,
    }


def _why_not_ready(backend: Backend) -> str | None:
    if not backend.units:
        return STARTING
    if problem := backend.status().link_problem:
        return problem
    waiting = [name for name, unit in backend.units.items() if unit.latest is None]
    if waiting:
        return f"no estimate yet for {', '.join(waiting[:10])}{', ...' if len(waiting) > 10 else ''}"
    return None


def add_routes(app: FastAPI, backend: Backend, metrics: Metrics, certificates: Mapping[str, float]) -> None:
    throttle, release = Throttle(), version("stirsense")

    @app.get("/units")
    async def units() -> Response:
        """Every unit with its quality, in the configuration's order."""
        find_unit(backend, None)
        return answer([_summary(backend, unit) for unit in backend.units.values()])

    @app.get("/units/{name}")
    async def unit(name: str) -> Response:
        """One unit: as in /units, and what it estimates and reads."""
        found = find_unit(backend, name)
        return answer(_summary(backend, found) | _description(found))

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz")
    async def health() -> Response:
        """200 while the service runs, whatever the plant does. A restart would mend none of its problems."""
        status = backend.status()
        problems = {key: each for key, each in status._asdict().items() if key.endswith("_problem")}
        body = {"status": "ok", "version": release, "role": status.role, "has_partner": status.has_partner}
        return answer(body | problems)

    @app.head("/readyz", include_in_schema=False)
    @app.get("/readyz")
    async def readiness() -> Response:
        """200 while the link is up and every unit has an estimate; else 503 with the reason."""
        reason = _why_not_ready(backend)
        return answer({"ready": reason is None, "reason": reason}, 503 if reason else 200)

    @app.get("/metrics", response_class=Response)
    async def prometheus_metrics() -> Response:
        """For Prometheus."""
        async with throttle.turn():
            return Response(await metrics.render(backend, certificates), media_type=_PROMETHEUS_TEXT)
