"""The route that sets each sampled sensor's results against what was expected of them."""

from typing import Annotated, Any

from fastapi import FastAPI, Query, Response

from stirsense.estimation.estimate import iso_time
from stirsense.scoring.agreement import MEMORY, running
from stirsense.scoring.entries import Entry
from stirsense.scoring.learnt import learnt_fields
from stirsense.web.answers import Throttle, Time, UnitName, answer, find_unit, time_span
from stirsense.web.backend import Backend

MAX_RESULTS = 5000
_LIMITS = {1.0: "below", -1.0: "above"}


def _describe(entry: Entry, bias: float | None, coverage: float | None) -> dict[str, Any]:
    return {
        "time": iso_time(entry.time),
        "value": entry.value,
        "limit": _LIMITS.get(entry.side),
        "expected": None if entry.expected is None else {"value": entry.expected, "sd": entry.sd},
        "quality": entry.quality,
        "run": entry.run,
        "source": entry.source,
        "bias": bias,
        "coverage": coverage,
    }


def add_routes(app: FastAPI, backend: Backend) -> None:
    throttle = Throttle()

    @app.get("/validation")
    async def validation(
        unit: UnitName = None,
        start: Time | None = None,
        end: Time | None = None,
        results: Annotated[
            int | None,
            Query(ge=0, le=MAX_RESULTS, description="Adds the newest so many results, and the influences."),
        ] = None,
    ) -> Response:
        """The figures of `stirsense validate`, from the results so far, in the model's units."""
        found, span, sensors = find_unit(backend, unit), time_span(start, end), {}
        async with throttle.turn():
            # Now, since a reload may rename a sensor at any `await`.
            agreement, influences, ignored = found.agreement, found.influences, found.ignored_inputs
            has_equations = bool(found.layout.states)
            for name, uom in [(each.name, each.uom) for each in found.layout.channels if each.sampled]:
                sensors[name] = dict(await found.figures(name, *span))
                if results is not None:
                    # Some more, so that the first running figures do not start from nothing.
                    entries = await found.scored_results(name, *span, results + MEMORY)
                    rows = list(zip(entries, running(entries), strict=True))[max(len(entries) - results, 0) :]
                    sensors[name] |= {
                        "uom": uom,
                        "recent": agreement[name]._asdict(),
                        **learnt_fields(name, influences[name], ignored if has_equations else None),
                        "results": [_describe(entry, *figures) for entry, figures in rows],
                    }
        return answer({"sensors": sensors})
