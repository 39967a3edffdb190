"""The features of the lab's regressions: each input and continuous sensor, as it is and through some lags."""

import math

from stirsense.lab.record import FILTERS
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.lanes import load, store
from stirsense.native.saved import saved
from stirsense.native.struct import WIDTH, Floats, Ints, Struct, ints, zeros


class Tags(Struct):
    """Times are seconds."""

    count: int
    channels: Ints  # (tag)
    sensors: Ints  # (tag): its place among the sensors, or -1
    unread_for: Floats = saved("tag")
    features: Floats = saved("filter", "tag")  # NaN until the tag is read
    lags: Floats  # (lab and filter): time constants
    rows: int


def new_tags(system: System, channels: list[int], labs: int, is_used: bool) -> Tags:
    count, features = len(channels) * is_used, zeros(labs * FILTERS, len(channels))
    features[: labs * FILTERS, :count] = math.nan
    return Tags(
        count=count,
        channels=ints(channels[:count]),
        sensors=ints(
            [
                each - system.inputs if each - system.inputs in range(system.sensors) else -1
                for each in channels
            ]
        ),
        unread_for=zeros(len(channels)),
        features=features,
        lags=zeros(labs * FILTERS),
        rows=labs * FILTERS if count else 0,
    )


@kernel
def follow_tags(tags: Tags, values: Floats, readings: Floats, span: float) -> None:
    """From the inputs' `values`, and the `readings` that passed the gate. A tag without one is held."""
    features = tags.features
    for tag in range(tags.count):
        value = readings[tags.sensors[tag]] if tags.sensors[tag] >= 0 else values[tags.channels[tag]]
        tags.unread_for[tag] = tags.unread_for[tag] + span if math.isnan(value) else 0.0
        if not math.isnan(value):
            for row in range(0, tags.rows, FILTERS):
                _take(features, row, tag, value)
    for row in range(tags.rows):
        if row % FILTERS and span > 0.0:
            share = -math.expm1(-span / tags.lags[row])
            for j in range(0, tags.count, WIDTH):
                lagged = load(features, row, j)
                store(features, row, j, lagged + share * (load(features, row - 1, j) - lagged))


@inlined
def _take(features: Floats, row: int, tag: int, value: float) -> None:
    for each in range(FILTERS if math.isnan(features[row + FILTERS - 1, tag]) else 1):
        features[row + each, tag] = value
