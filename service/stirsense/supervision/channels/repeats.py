"""Tells a stuck or pegged transmitter from one that is quiet, rounded or held.

Each sensor learns how long its runs of equal readings usually are. A run is evidence of a fault only as far
as the sensor used to show noise, and as far as the run is longer than its usual ones.
"""

import math

from stirsense.native.compiler import inlined
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Struct, floats
from stirsense.supervision import priors


class Repeats(Struct):
    """Arrays are by channel."""

    last: Floats = saved()
    last_change: Floats = saved()
    counts: Floats = saved()  # repeats of the last reading
    repeated: Floats = saved()  # the last value that came twice
    stuck_at: Floats = saved()
    # Running means, over runs.
    lengths: Floats = saved(outlives=Outlives.RUN)
    squares: Floats = saved(outlives=Outlives.RUN)
    turns: Floats = saved(outlives=Outlives.RUN)
    usual_turns: Floats = saved(outlives=Outlives.RUN)  # over far longer: a fast move only hides the noise
    changes: Floats = saved(outlives=Outlives.RUN)
    resolution: Floats = saved(outlives=Outlives.RUN)  # the smallest change


def new_repeats(sensors: int) -> Repeats:
    return Repeats(
        resolution=floats([math.inf] * sensors),
        lengths=floats([priors.REPEAT_AVERAGING] * sensors),
        squares=floats([priors.FIRST_RUN * priors.REPEAT_AVERAGING] * sensors),
        **{name: floats([math.nan] * sensors) for name in ("last", "repeated", "stuck_at")},
    ).with_zeros(sensors)


@inlined
def _usual(repeats: Repeats, sensor: int) -> float:
    """The number of repeats in the run that a typical reading belongs to."""
    return repeats.squares[sensor] / repeats.lengths[sensor]


@inlined
def _is_fine(repeats: Repeats, sensor: int) -> bool:
    return repeats.resolution[sensor] < priors.FINE * repeats.changes[sensor]


@inlined
def is_noisy(repeats: Repeats, sensor: int) -> bool:
    """Whether it has moved by fine steps and within a few samples, as no set point or switch does."""
    return _is_fine(repeats, sensor) and _usual(repeats, sensor) < priors.LONGEST_HOLD


@inlined
def never_rests(repeats: Repeats, sensor: int) -> bool:
    """Whether its readings have all differed, and gone up and down as noise does."""
    return _usual(repeats, sensor) < priors.FEWEST_REPEATS and repeats.turns[sensor] > priors.TURNS_OF_NOISE


@inlined
def coarse_step(repeats: Repeats, sensor: int) -> float:
    """The least by which a rounded or compressed signal moves. 0 for any other."""
    resolution = repeats.resolution[sensor]
    return 0.0 if resolution == math.inf or _is_fine(repeats, sensor) else resolution


@inlined
def is_stuck(repeats: Repeats, sensor: int, reading: float, is_contradicted: bool) -> bool:
    """A sensor that has never moved is stuck only if the equations say that it should read otherwise."""
    change = reading - repeats.last[sensor]
    if change == 0.0:
        repeats.counts[sensor] += 1.0
    else:
        if not math.isnan(change):
            _end_run(repeats, sensor, change)
        repeats.last[sensor], repeats.counts[sensor] = reading, 0.0
        return reading == repeats.stuck_at[sensor]
    # The chance that a run lasts this long, where the mean length is known only from a few (Lomax's law).
    runs = priors.RUNS_OF_EVIDENCE * max(repeats.turns[sensor], repeats.usual_turns[sensor]) + 1e-9
    odds = runs * math.log1p(
        repeats.counts[sensor] / (runs * (_usual(repeats, sensor) + priors.FEWEST_REPEATS))
    )
    never_moved = repeats.resolution[sensor] == math.inf and repeats.counts[sensor] > priors.NEVER_MOVED
    if odds > priors.PROOF or (never_moved and is_contradicted):
        repeats.stuck_at[sensor] = reading
    return reading == repeats.stuck_at[sensor]


@inlined
def _end_run(repeats: Repeats, sensor: int, change: float) -> None:
    value, count = repeats.last[sensor], repeats.counts[sensor]
    repeats.resolution[sensor] = min(repeats.resolution[sensor], abs(change))
    repeats.changes[sensor] += priors.REPEAT_AVERAGING * (abs(change) - repeats.changes[sensor])
    has_turned = change * repeats.last_change[sensor] < 0.0
    repeats.turns[sensor] += priors.REPEAT_AVERAGING * (has_turned - repeats.turns[sensor])
    repeats.usual_turns[sensor] += (has_turned - repeats.usual_turns[sensor]) / priors.USUAL_SAMPLES
    repeats.last_change[sensor] = change
    # A finely resolved signal that keeps returning to one value is pegged there, which must not become usual.
    is_fine = _is_fine(repeats, sensor)
    if not (is_fine and value in (repeats.repeated[sensor], repeats.stuck_at[sensor])):
        repeats.lengths[sensor] += priors.REPEAT_AVERAGING * (count + 1.0 - repeats.lengths[sensor])
        repeats.squares[sensor] += priors.REPEAT_AVERAGING * (count * count - repeats.squares[sensor])
    if count:
        repeats.repeated[sensor] = value
    if count or not is_fine:
        repeats.stuck_at[sensor] = value if is_fine and value == repeats.stuck_at[sensor] else math.nan


@inlined
def count_same(repeats: Repeats, sensor: int, result: float) -> float:
    """How often in a row a sampled sensor has now repeated its result."""
    repeats.counts[sensor] = repeats.counts[sensor] + 1.0 if result == repeats.last[sensor] else 0.0
    repeats.last[sensor] = result
    return repeats.counts[sensor]


@inlined
def is_news(repeats: Repeats, sensor: int) -> bool:
    """A held value counts once in each usual run, and not at every sample."""
    return repeats.counts[sensor] % math.floor(1.0 + 2.0 * _usual(repeats, sensor)) == 0.0
