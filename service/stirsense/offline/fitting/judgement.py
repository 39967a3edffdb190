"""Which readings a fit must not see: those that the estimator did not use, unless hindsight clears them."""

import numpy as np
from numpy.typing import NDArray

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.estimation.estimator import Estimator
from stirsense.offline.fitting.samples import Faults, Mask, Samples
from stirsense.supervision.verdicts import Health

PLAIN_CAUSES = ("out-of-range", "frozen")
"""These hardly depend on how good the model is."""


def find_faults(name: str, unit: UnitConfig, samples: Samples) -> Faults:
    health, errors = _run(Estimator(name, _supervised(unit)), samples)
    faults: Faults = {}
    for (key, values), verdicts in zip(samples.readings.items(), health.T, strict=True):
        causes = {
            "out-of-range": verdicts == Health.OUT_OF_RANGE,
            "frozen": _whole_runs(values, verdicts == Health.FROZEN),
            "drifting": verdicts == Health.DRIFTING,
        }
        if key in errors:
            causes["unconfirmed"] = _never_cleared(verdicts, Health.DISAGREES, errors[key])
        else:
            causes["spiking"] = _never_cleared(verdicts, Health.SPIKE, None)
        kept = ~np.isnan(values)
        for cause, where in causes.items():
            if (where & kept).any():
                faults[key, cause] = where & kept
                kept &= ~where
    return faults


def _supervised(unit: UnitConfig) -> UnitConfig:
    """`adaptive` brings the rivals, so that a poor guess or inexact equations are not blamed on readings."""
    # Results are at their own times already. Without its delay, only a `node` tells an analyser from a lab.
    sensors = {
        key: each.model_copy(update={"delay": 0.0, "node": each.node or key}) if each.delay else each
        for key, each in unit.sensors.items()
    }
    changes = {"observers": ("adaptive",), "supervisor": "evidence", "screening": True, "late_window": 0.0}
    return unit.model_copy(update={**changes, "sensors": sensors})


def _run(estimator: Estimator, samples: Samples) -> tuple[Floats, dict[str, Floats]]:
    """The health by sample and channel, and how far each sampled result was from what was expected."""
    count, layout, sensors = len(samples.times), estimator.layout, estimator.config.sensors
    errors = {key: np.full(count, np.nan) for key, each in sensors.items() if each.sampled}
    results = [np.flatnonzero(~np.isnan(samples.readings[key])) for key in errors]
    health, start = np.empty((count, len(layout.channels))), 0
    for last in np.unique(np.concatenate([*results, [count - 1]])).tolist():
        part = slice(start, start := last + 1)
        result = estimator.run(samples.times[part], {k: each[part] for k, each in samples.readings.items()})
        health[part], readings = result._rows[:, layout.spans["health"]], result[-1].readings
        for key in errors.keys() & readings.keys():
            errors[key][last] = readings[key] - estimator._bank.expected(list(sensors).index(key))[0]
    return health, errors


def _whole_runs(values: Floats, marked: Mask) -> Mask:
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
    for first, after in _stretches(found[judged]):
        if after == len(judged):
            break
        doubt, end = judged[first:after], judged[after]
        # One jump is followed for a while, so a lone spike in that time ends in the same verdict.
        if verdicts[end] == Health.JUMPED and len(doubt) > 1:
            found[doubt] = False
        elif errors is not None and verdicts[end] != Health.DRIFTING:
            borne_out = np.abs(errors[end] - errors[doubt]) < np.abs(errors[end])
            found[doubt[borne_out]] = False
    return found


def _stretches(marked: Mask) -> NDArray[np.intp]:
    """For each stretch of marks, its first place and the one after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
