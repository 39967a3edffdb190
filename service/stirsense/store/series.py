"""A series is the rows of history that share one layout. Its description says what each column holds.

Rows are read through that description, so a release or an edit may add, move or drop columns.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.estimation.estimate import EXPLANATIONS, Estimate, Layout

# Which of a description's lists names the columns of a span. Those of any other span go by their place.
_NAMED_BY = {
    **dict.fromkeys(("values", "sds", "corrections", "correction_sds"), "values"),
    **dict.fromkeys(("readings", "health"), "readings"),
    **dict.fromkeys(("scores", "standing", "failures"), "observers"),
    "explanations": "explanations",
    "events": "events",
    "far": "sampled",
}
_UNSTORED, _ZERO, _UNKNOWN = (0.0, np.nan), -2, -1  # they follow each row that is read


class Reader(NamedTuple):
    """Makes estimates of a series' rows. They keep the observers that ran then."""

    layout: Layout
    sources: NDArray[np.int64]
    """For each column of `layout`, its place in a stored row, or that of one of `_UNSTORED`."""

    def estimate(self, row: bytes, reason: str | None) -> Estimate:
        return Estimate(self.layout, np.append(np.frombuffer(row, "<f8"), _UNSTORED)[self.sources], reason)


def describe(layout: Layout) -> str:
    return json.dumps(
        {
            "unit": layout.unit,
            "values": layout.names,
            "readings": [channel.name for channel in layout.channels],
            "sampled": layout.sampled,
            "observers": layout.observers,
            "explanations": EXPLANATIONS,
            "spans": {name: [span.start, span.stop] for name, span in layout.spans.items()},
            **({"outputs": [each.name for each in layout.outputs]} if layout.outputs else {}),
            **({"events": layout.events} if layout.events else {}),
        }
    )


def series_id(description: str) -> int:
    return int.from_bytes(blake2b(description.encode(), digest_size=6).digest())


def reader_for(description: str, layout: Layout, renamed: Mapping[str, str] | None = None) -> Reader | None:
    """None for a series of another unit. `renamed` has today's names of readings, by former ones."""
    then = json.loads(description)
    if then["unit"] != layout.unit:
        return None
    today = {channel.name for channel in layout.channels}
    new_names = {
        old: new for old, new in (renamed or {}).items() if old not in today and new not in then["readings"]
    }
    then["readings"] = [new_names.get(name, name) for name in then["readings"]]
    layout = replace(layout, observers=tuple(then["observers"]))
    stored, sources = _columns(then), np.full(layout.width, _UNKNOWN)
    for column, place in _columns(json.loads(describe(layout))).items():
        # The weights that were stored sum to 1, which leaves none for an explanation that came later.
        is_zero = column[0] == "explanations" and "explanations" in then
        sources[place] = stored.get(column, _ZERO if is_zero else _UNKNOWN)
    return Reader(layout, sources)


def _columns(description: Mapping[str, Any]) -> dict[tuple[str, str | int], int]:
    """The place in a row of each column, by its span and its name."""
    spans = description["spans"]
    header = [0, min(start for start, _ in spans.values())]
    return {
        (span, name): place
        for span, (start, stop) in {"header": header, **spans}.items()
        for name, place in zip(
            description.get(_NAMED_BY.get(span, ""), range(stop - start)), range(start, stop), strict=False
        )
    }
