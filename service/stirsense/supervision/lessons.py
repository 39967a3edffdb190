"""Whether what a run made of the constants is fit to pass on to the next."""

import math

from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats, Saved, Struct, zeros
from stirsense.supervision import priors
from stirsense.supervision.lapses import Lapses

_MOST_MISFIT = 4.0  # results that are off by twice what was expected of them


class Lessons(Struct):
    """Arrays are by sensor, and count the sampled results of this run."""

    lapses: Lapses
    results: Saved[Floats]
    misfits: Saved[Floats]  # the sum of their squared surprises, each no more than the gate's


def new_lessons(lapses: Lapses) -> Lessons:
    sensors = lapses.step.system.sensors
    return Lessons(lapses=lapses, results=zeros(sensors), misfits=zeros(sensors))


@inlined
def note_results(lessons: Lessons) -> None:
    """Those that were used. One that was set aside has taught nothing."""
    step = lessons.lapses.step
    for sensor in range(step.system.sensors if step.screening else 0):
        residual = step.sample.readings[sensor] - step.readings.expected[sensor]
        if step.system.sampled[sensor] and not math.isnan(residual):
            lessons.results[sensor] += 1.0
            lessons.misfits[sensor] += min(
                residual**2 / step.readings.expected_variances[sensor], priors.GATE**2
            )


@inlined
def has_lessons(lessons: Lessons) -> bool:
    """Not if the run lost track, or if the lab and the model did not agree: either may have been wrong."""
    trusted = not lessons.lapses.matters
    for sensor in range(lessons.lapses.step.system.sensors):
        trusted &= lessons.misfits[sensor] <= _MOST_MISFIT * lessons.results[sensor]
    return trusted


@inlined
def forget_results(lessons: Lessons) -> None:
    for sensor in range(lessons.lapses.step.system.sensors):
        lessons.results[sensor] = lessons.misfits[sensor] = 0.0
