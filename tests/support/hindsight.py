"""Smooths arrays as `replay --smooth` does a file."""

import numpy as np

from stirsense.estimation.estimate import Result
from stirsense.offline.smoother import open_smoother


def smoothed(estimator, times, readings, chunk=700):
    with open_smoother(estimator) as smoother:
        for start in range(0, len(times), chunk):
            part = slice(start, start + chunk)
            smoother.add(times[part], {name: each[part] for name, each in readings.items()}, times[part])
        smoother.go_back(lambda count: None)
        return Result(estimator.layout, np.concatenate([result._rows for result, _ in smoother.results()]))
