"""A unit's stored history as the CSV that `replay` writes."""

import math
from collections.abc import Iterator
from io import BytesIO
from itertools import groupby

import numpy as np

from stirsense.estimation.estimate import Layout, Result
from stirsense.store.unit import UnitStore

ROWS_A_PAGE = 500  # the store is held for one page at a time


def csv_pages(kept: UnitStore, layout: Layout, start: float, end: float, reasons: bool) -> Iterator[bytes]:
    """Up to the newest row at the time of asking, so that a slow reader comes to an end."""
    from stirsense.historian.output import EstimateWriter

    file = BytesIO()
    writer = EstimateWriter(file, layout.names, "ms", layout.has_runs, reasons)
    span = kept.span()
    end = min(end, span[1] if span else -math.inf)
    while True:
        yield file.getvalue()
        file.seek(0)
        file.truncate()
        if not (page := kept.rows(start, end, ROWS_A_PAGE)):
            return
        # Rows from before an edit keep the observers that ran then.
        for _, group in groupby(page, lambda each: id(each._layout)):
            estimates = list(group)
            result = Result(estimates[0]._layout, np.array([each._row for each in estimates]))
            writer.write(result, result.times + 0.0005)  # it cuts a time short, and /history rounds it
        start = math.nextafter(page[-1].time, math.inf)
