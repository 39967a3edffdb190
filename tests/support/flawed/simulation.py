"""One run of a plant with a flaw."""

import tomllib
from typing import NamedTuple

import numpy as np

from tests.support.flawed.flaws import (
    FIRST_SENSOR,
    FLOW_METER,
    PROCESS,
    SENSORS,
    Conditions,
    Signal,
    lagged,
    parts,
)
from tests.support.flawed.plants import PLANTS

LAB_EVERY = 100  # samples
FEEDS = {"F", "F0", "D"}


class Run(NamedTuple):
    times: np.ndarray
    readings: dict  # for Estimator.run; "lab" is NaN between results
    hidden: str  # the state that the lab measures
    truth: np.ndarray  # of that state
    lab_sd: float


def simulate(plant, flaw, seed, samples=4000, standstill=slice(0)):
    """`plant` is a Plant or its name. A seed gives the same moves and noise whatever the flaw.

    The feed, if it is an input, is shut for the samples of `standstill`.
    """
    plant = PLANTS[plant] if isinstance(plant, str) else plant
    flaws = parts(flaw)
    if unknown := set(flaws) - set(plant.flaws):
        raise ValueError(f"this plant has no flaw {unknown.pop()!r}")
    (unit,) = tomllib.loads(plant.toml)["units"].values()
    rng, flaw_rng = np.random.default_rng(seed).spawn(2)
    lag = plant.lag / plant.period

    readings = {name: _moves(*limits, samples, rng) for name, limits in plant.inputs.items()}
    for feed in FEEDS & readings.keys():
        readings[feed][standstill] = 0.0
    paths = _integrate(plant, readings, _conditions(flaws, samples, flaw_rng))
    flow = next(iter(plant.inputs))
    for meter in _chosen(FLOW_METER, flaws):
        readings[flow] = meter(readings[flow], lag, flaw_rng)
    for place, (name, true) in enumerate(plant.sensors(paths).items()):
        sd = unit["sensors"][name]["sd"]
        signal = Signal(true, rng.normal(0, sd, samples), sd, lag)
        readings[name] = true + signal.noise
        for transmitter in _chosen(SENSORS if place else SENSORS | FIRST_SENSOR, flaws):
            # What an earlier flaw has added counts as signal for the next.
            readings[name] = transmitter(signal._replace(true=readings[name] - signal.noise), flaw_rng)

    hidden, lab_sd = (unit["sensors"]["lab"][key] for key in ("measures", "sd"))
    drawn = np.arange(LAB_EVERY // 2, samples, LAB_EVERY)
    readings["lab"] = np.full(samples, np.nan)
    readings["lab"][drawn] = rng.normal(paths[hidden][drawn], lab_sd)
    return Run(np.arange(samples) * float(plant.period), readings, hidden, paths[hidden], lab_sd)


def _chosen(table, flaws):
    return [table[flaw] for flaw in flaws if flaw in table]


def _moves(low, high, samples, rng):
    """A setting that changes at odd times, about once between lab results, through a valve's lag."""
    holds = rng.integers(40, 140, samples // 40 + 1)
    return lagged(np.repeat(rng.uniform(low, high, len(holds)), holds)[:samples], 3)


def _conditions(flaws, samples, rng):
    fields = Conditions()._asdict()
    for flaw in _chosen(PROCESS, flaws):
        fields |= flaw(np.arange(samples) / samples, rng)
    columns = [np.broadcast_to(each, samples).tolist() for each in fields.values()]
    return map(Conditions._make, zip(*columns, strict=True))


def _integrate(plant, inputs, conditions):
    """Classical Runge-Kutta, on lists, which are quicker than small arrays. Inputs hold for a sample."""
    rates, x, rows = plant.rates, list(plant.start.values()), []
    h, places = plant.period / plant.time_unit / plant.steps, range(len(x))
    for u, c in zip(np.transpose(list(inputs.values())).tolist(), conditions, strict=True):
        for step in range(plant.steps):
            k1 = rates(x, u, c)
            if step == 0:
                rows.append([*x, *k1])
            k2 = rates([x[i] + h / 2 * k1[i] for i in places], u, c)
            k3 = rates([x[i] + h / 2 * k2[i] for i in places], u, c)
            k4 = rates([x[i] + h * k3[i] for i in places], u, c)
            x = [x[i] + h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) for i in places]
    names = [*plant.start, *(f"{name}'" for name in plant.start)]
    return dict(zip(names, np.transpose(rows), strict=True))
