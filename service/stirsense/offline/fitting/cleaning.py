"""Finds readings that a fit must not see. It needs no model, so a bad first guess cannot mislead it."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from stirsense.estimation.estimate import Floats

Mask = NDArray[np.bool_]
_WINDOW = 11
_SPIKE_STEPS = 7.0  # in median steps between readings, which for white noise are about one sd
_ABSURD_FACTOR = 1e6
_FROZEN_LENGTH = 20
_LONGEST_EXCURSION = 200


def absurd(values: Floats) -> Mask:
    """A million times the usual size, as historians write for a failed calculation."""
    sizes = np.abs(values)
    ordinary = sizes[(sizes > 0) & (sizes < 1e25)]
    return sizes >= (min(_ABSURD_FACTOR * np.percentile(ordinary, 90), 1e25) if len(ordinary) else 1e25)


def spikes(values: Floats) -> Mask:
    """Far from their neighbours, or between a leap and a like one back. A lasting jump stays."""
    levels, runs, present = _levels(values)
    found = np.zeros(len(values), bool)
    if len(levels) < 5:
        return found
    window = min(_WINDOW, len(levels) - 1 + len(levels) % 2)
    steps = np.diff(levels, append=levels[-2])
    usual = np.maximum(np.median(np.abs(steps)), median_filter(np.abs(steps), 2 * window + 1, mode="mirror"))
    wild = np.abs(levels - median_filter(levels, window, mode="mirror")) > _SPIKE_STEPS * usual
    leaps = np.flatnonzero(np.abs(steps) > 2 * _SPIKE_STEPS * usual)
    longest, end = min(_LONGEST_EXCURSION, len(levels) // 20), -1
    for away, back in pairwise(leaps.tolist()):
        if away > end and back - away <= longest and abs(steps[away] + steps[back]) < 0.3 * abs(steps[away]):
            wild[away + 1 : back + 1], end = True, back
    found[present] = wild[runs]
    return found


def frozen(values: Floats) -> Mask:
    """A value that stays put, in a signal that seldom repeats itself."""
    levels, runs, present = _levels(values)
    found = np.zeros(len(values), bool)
    if len(levels) > _FROZEN_LENGTH:
        lengths = np.bincount(runs)
        found[present] = (lengths >= _FROZEN_LENGTH * np.percentile(lengths, 90))[runs]
    return found


def _levels(values: Floats) -> tuple[Floats, NDArray[np.intp], Mask]:
    """The readings without their repeats, and for each reading its place among them."""
    present = np.isfinite(values)
    changed = np.diff(values[present], prepend=np.nan) != 0
    return values[present][changed], np.cumsum(changed) - 1, present
