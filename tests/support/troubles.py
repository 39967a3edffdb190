"""Ordinary troubles of inputs, sensors and labs, mixed at random into a run of a sound plant."""

from typing import NamedTuple

import numpy as np

from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.flawed import PLANTS, simulate

SAMPLES, FIRST, LAST, CALM = 4000, 1000, 3000, 3700  # troubles begin between FIRST and LAST
TROUBLES = 4


class Outcome(NamedTuple):
    troubles: list
    good: int  # samples
    wrong: int  # of those, over 4 sd off
    recovered: float  # the share that is good from CALM on


def _spike(values, start, stop):
    values[start] += 100 * np.std(values[:FIRST])


def _freeze(values, start, stop):
    values[start:stop] = values[start]


def _lose(values, start, stop):
    values[start:stop] = np.nan


def _burn_out(values, start, stop):
    _spike(values, start, stop)
    _lose(values, start + 1, stop)


def _slip(lab, start, stop, count=1):
    lab[start + np.flatnonzero(np.isfinite(lab[start:]))[:count]] *= 10


def _slip_twice(lab, start, stop):
    _slip(lab, start, stop, 2)


def _send_twice(lab, start, stop):
    place = start + np.flatnonzero(np.isfinite(lab[start:]))[0]
    lab[[place, place + 2]] = 1.5 * lab[place]


OF_TAGS, OF_LABS = (_spike, _freeze, _lose, _burn_out), (_slip, _slip_twice, _send_twice, _lose)


def troubled(name, seed):
    plant, chance = PLANTS[name], np.random.default_rng([seed, len(name)])
    upset, at = chance.choice(["restart", "standstill", "", ""]).item(), chance.integers(FIRST, 2 * FIRST)
    stopped = slice(at, at + chance.integers(100, FIRST) * (upset == "standstill"))
    run, troubles = simulate(plant, "none", seed, SAMPLES, stopped), [(upset, at, stopped.stop)] * bool(upset)
    readings, truth = run.readings, run.truth
    if upset == "restart":
        again = simulate(plant, "none", seed + 1000, SAMPLES - at)
        truth = np.append(truth[:at], again.truth)
        readings = {key: np.append(each[:at], again.readings[key]) for key, each in readings.items()}
    for key, (low, high) in plant.inputs.items():
        readings[key] = readings[key] + chance.normal(0, 0.003 * (high - low), SAMPLES)
    is_kept = np.ones(SAMPLES, bool)
    for key in chance.choice([*readings, "lab", "link"], TROUBLES).tolist():
        start = chance.integers(FIRST, LAST)
        stop = start + chance.integers(20, 300)
        if key == "link":
            is_kept[start:stop] = False
            troubles.append(("outage", start, stop))
        else:
            (trouble := chance.choice(OF_LABS if key == "lab" else OF_TAGS))(readings[key], start, stop)
            troubles.append((key + trouble.__name__, start, stop))

    estimator, kept = Estimator.from_config(parse_config(plant.toml)), np.flatnonzero(is_kept)
    goods, offs = [], []
    for rows in np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1):
        result = estimator.run(run.times[rows], {key: each[rows] for key, each in readings.items()})
        estimator._mark_outage()
        goods.append(result.quality == "good")
        offs.append(np.abs(result.values[run.hidden] - truth[rows]) / result.sd[run.hidden])
    good, off = np.concatenate(goods), np.concatenate(offs)
    troubles = [(kind, *map(int, rows)) for kind, *rows in troubles]
    return Outcome(troubles, good.sum(), (good & (off > 4)).sum(), good[kept >= CALM].mean())
