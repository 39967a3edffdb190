"""Which readings a fit must not see, and which lab results count for less.

A continuous reading that the estimator did not use is left out, unless later ones confirm it. A result is
never left out for a large residual, since the model may be wrong. Huber's method only limits its influence.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.estimation.estimator import Estimator
from stirsense.offline.fitting.samples import Faults, Mask, Samples, undelayed_inputs
from stirsense.supervision.verdicts import Health

PLAIN_CAUSES = ("out-of-range", "frozen")
"""These hardly depend on how good the model is."""
_MOST_INITIAL_OUTLIERS, _READINGS_COMPARED = 3, 5  # readings
_OUTLIER_STEPS = 3.0
_HUBER_LIMIT = 3.0  # standard deviations of what was expected


class Judgement(NamedTuple):
    faults: Faults
    softened: dict[str, Floats]
    """By sampled sensor: for each result that nothing bore out, the raw value that counts. Else NaN."""

    def applied(self, samples: Samples) -> Samples:
        return samples.without(self.faults).replacing(self.softened)


def judge(name: str, unit: UnitConfig, samples: Samples) -> Judgement:
    screening = supervised(unit)
    results = {key: ~np.isnan(samples.readings[key]) for key, each in unit.sensors.items() if each.sampled}
    health, errors, sds, runs = _run(Estimator(name, screening), samples, results)
    faults, softened = _initial_outliers(name, screening, samples, health, runs), {}
    if faults:
        samples = samples.without(faults)
        health, errors, sds, _ = _run(Estimator(name, screening), samples, results)
    for (key, values), verdicts in zip(samples.readings.items(), health.T, strict=True):
        causes = {"out-of-range": verdicts == Health.OUT_OF_RANGE}
        if key in errors:
            doubted = _never_cleared(verdicts, Health.DISAGREES, errors[key]) | (verdicts == Health.DRIFTING)
            excess = errors[key] - np.clip(errors[key], -_HUBER_LIMIT * sds[key], _HUBER_LIMIT * sds[key])
            if (where := doubted & (np.abs(excess) > 0)).any():
                softened[key] = np.where(where, values - excess / unit.sensors[key].scale, np.nan)
        else:
            causes["frozen"] = _constant_stretches(values, verdicts == Health.FROZEN)
            causes["drifting"] = verdicts == Health.DRIFTING
            causes["spiking"] = _never_cleared(verdicts, Health.SPIKE, None)
        kept = ~np.isnan(values)
        for cause, where in causes.items():
            if (where & kept).any():
                faults[key, cause] = faults.get((key, cause), False) | (where & kept)
                kept &= ~where
    return Judgement(faults, softened)


def _initial_outliers(
    name: str, unit: UnitConfig, samples: Samples, health: Floats, runs: np.ndarray
) -> Faults:
    """The estimator believes a run's first readings, having only a guess to hold them against.

    In hindsight they are outliers if they stand apart from what follows, and the model did not predict it.
    """
    suspects: list[tuple[str, NDArray[np.intp], float]] = []
    watched = {key: np.zeros(len(runs), bool) for key in unit.sensors}
    for key, sensor in unit.sensors.items():
        if sensor.sampled:
            continue
        values = samples.readings[key] * sensor.scale
        verdicts = health[:, list(samples.readings).index(key)]
        taken = np.flatnonzero(~np.isnan(values) & (verdicts != Health.OUT_OF_RANGE))
        for places in np.split(taken, np.flatnonzero(runs[taken][1:] != runs[taken][:-1]) + 1):
            count, step = _leading_outliers(values[places], sensor.sd)
            if count:
                suspects.append((key, places[: count + 1], step))
                watched[key][places[: count + 1]] = True
    faults: Faults = {}
    if suspects:
        count = max(places[-1] for _, places, _ in suspects) + 1
        errors = _run(Estimator(name, unit), samples.first(count), watched)[1]
        for key, places, step in suspects:
            if np.abs(errors[key][places]).max() > step / 2:
                faults.setdefault((key, "spiking"), np.zeros(len(runs), bool))[places[:-1]] = True
    return faults


def _leading_outliers(readings: Floats, sd: float) -> tuple[int, float]:
    """How many of the first lie far from the next few, for how those vary, and how far."""
    for count in range(min(_MOST_INITIAL_OUTLIERS, len(readings) - _READINGS_COMPARED), 0, -1):
        step = float(np.abs(readings[:count] - readings[count]).min())
        if step > _OUTLIER_STEPS * max(
            np.abs(np.diff(readings[count : count + _READINGS_COMPARED])).max(), 2 * sd
        ):
            return count, step
    return 0, 0.0


def supervised(unit: UnitConfig) -> UnitConfig:
    """`adaptive` brings the model hypotheses, so that a poor guess or model is not blamed on readings."""
    # Results are at their own times already. Without its delay, only a `node` tells an analyser from a lab.
    sensors = {
        key: each.model_copy(update={"delay": 0.0, "node": each.node or key}) if each.delay else each
        for key, each in unit.sensors.items()
    }
    changes = {"observers": ("adaptive",), "supervisor": "evidence", "screening": True, "late_window": 0.0}
    return unit.model_copy(update={**changes, "inputs": undelayed_inputs(unit), "sensors": sensors})


def _run(
    estimator: Estimator, samples: Samples, watched: dict[str, Mask]
) -> tuple[Floats, dict[str, Floats], dict[str, Floats], np.ndarray]:
    """The health by sample and channel, the errors of the `watched` and their expected sds, and the runs."""
    count, layout, sensors = len(samples.times), estimator.layout, estimator.config.sensors
    errors, sds = ({key: np.full(count, np.nan) for key in watched} for _ in range(2))
    health, runs, start = np.empty((count, len(layout.channels))), np.empty(count, object), 0
    for last in np.unique(np.concatenate([*map(np.flatnonzero, watched.values()), [count - 1]])).tolist():
        part = slice(start, start := last + 1)
        result = samples.given_to(estimator, part)
        health[part], runs[part], readings = (
            result._rows[:, layout.spans["health"]],
            result.run,
            result[-1].readings,
        )
        for key in errors.keys() & readings.keys() if result[-1].quality != "bad" else ():
            mean, variance = estimator._bank.expected(list(sensors).index(key))
            error, sds[key][last] = readings[key] - mean, variance**0.5
            is_limit = key in samples.below and samples.below[key][last]
            errors[key][last] = 0.0 if is_limit and error * sensors[key].scale > 0 else error
    return health, errors, sds, runs


def _constant_stretches(values: Floats, marked: Mask) -> Mask:
    """Each run of equal readings that has a mark: it takes many of them to show that a sensor is frozen."""
    present, found = ~np.isnan(values), np.zeros(len(values), bool)
    readings = values[present]
    runs = np.cumsum(readings != np.roll(readings, 1))
    found[present] = np.isin(runs, runs[marked[present]])
    return found


def _never_cleared(verdicts: Floats, withheld: Health, errors: Floats | None) -> Mask:
    """The samples at which a sensor was in doubt, but for those that turned out to be right."""
    found = verdicts == withheld
    judged = np.flatnonzero(~np.isin(verdicts, (Health.MISSING, Health.OUT_OF_RANGE)))
    for first, after in stretches(found[judged]):
        if after == len(judged):
            break
        doubt, end = judged[first:after], judged[after]
        # One jump is followed for a while, so a lone spike in that time ends in the same verdict.
        if verdicts[end] == Health.JUMPED and len(doubt) > 1:
            found[doubt] = False
        elif errors is not None and verdicts[end] != Health.DRIFTING:
            confirmed = np.abs(errors[end] - errors[doubt]) < np.abs(errors[end])
            found[doubt[confirmed]] = False
    return found


def stretches(marked: Mask) -> NDArray[np.intp]:
    """For each stretch of marks, its first place and the one after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
