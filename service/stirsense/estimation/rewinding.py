"""Files late readings in a unit's history, and takes a bank through that history again."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from stirsense.errors import ReadingRefused
from stirsense.estimation.bank import Bank
from stirsense.estimation.estimate import Floats, Layout
from stirsense.estimation.history import History, LateKey, Stretch, merged
from stirsense.estimation.samples import DelayedResult, SampleMaker
from stirsense.persistence.packed import Packed, State
from stirsense.supervision.verdicts import TIME
from stirsense.wording import duration


def place_in_window(history: History, time: float) -> tuple[float, Floats | None]:
    """The time to file a late reading under, and the sample that was taken then, if any."""
    if not history.rows:
        raise ReadingRefused("there has been no sample yet")
    if not math.isfinite(time):
        raise ReadingRefused(f"the time {time} is not a number of seconds")
    if time > history.time + history.same_time:
        raise ReadingRefused(
            f"its time is in the future: {duration(time - history.time)} after the last sample"
        )
    if time < history.earliest - history.same_time:
        age, reach = history.time - time, history.time - history.earliest
        limit = "`late_window`" if reach >= history.window - history.same_time else "the history that is kept"
        raise ReadingRefused(
            f"it is too old: {duration(age)} before the last sample, and {limit} is {duration(reach)}"
        )
    sample = history.sample_near(time)
    return float(time if sample is None else sample[TIME]), sample


def new_readings(
    history: History, maker: SampleMaker, time: float, readings: Mapping[str, float | str], confirmed: bool
) -> tuple[float, dict[LateKey, float]]:
    """The time to file late readings under, and what the history does not yet hold of them."""
    time, sample = place_in_window(history, time)
    late = history.late
    new: dict[LateKey, float] = {}

    def held(column: int) -> float:
        return late.get((time, column), math.nan if sample is None else sample[column])

    for name, raw in readings.items():
        column = maker.late_column(name)
        value, is_limit = maker.late_value(name, raw)
        known, limit = held(column), maker.limits.get(column, 0)
        was_limit = bool(limit and held(limit) == 1.0)
        if math.isnan(known):
            new |= {(time, column): value} | ({(time, limit): 1.0} if is_limit else {})
        elif (known, was_limit) != (value, is_limit):
            shown = f"{'<' * was_limit}{known:g}"
            raise ReadingRefused(f"{name} is already {shown} at that time; withdraw that first")
        flag = maker.confirmations.get(column)
        if confirmed and flag and (time, flag) not in late:
            new[time, flag] = 1.0
    return time, new


def replay(bank: Bank, start: State, stretches: list[Stretch], estimate: Floats) -> dict[int, Packed]:
    """Leaves the last estimate in `estimate`, and returns new snapshots for the marks on the way."""
    bank.load(start)
    snapshots = {}
    for samples, mark, actions in stretches:
        bank.apply(actions)
        bank.run(samples, estimate)
        if mark:
            snapshots[mark.rows] = bank.pack(bank.snapshot())
    return snapshots


def run_through(
    bank: Bank, layout: Layout, samples: Floats, between: Mapping[LateKey, float], estimates: Floats
) -> None:
    """With readings that come between the samples. An event at one of those shows with the next sample."""
    if not between:
        bank.run(samples, estimates)
        return
    rows = merged(samples, between)
    found, own = np.empty((len(rows), layout.width)), np.searchsorted(rows[:, TIME], samples[:, TIME])
    bank.run(rows, found)
    estimates[:] = found[own]
    if events := layout.spans.get("events"):
        estimates[:, events] = np.maximum.reduceat(found[:, events], np.r_[0, own[:-1] + 1])


def at_their_own_times(samples: Floats, results: Iterable[DelayedResult], same_time: float) -> Floats:
    """Puts delayed results where rewinding would, for a recording that is gone through only once."""
    times, late = samples[:, TIME].copy(), {}
    for time, column, value in results:
        nearest = times[np.searchsorted(times, time - same_time)]
        late[nearest if nearest <= time + same_time else time, column] = value
    return merged(samples, late)
