"""The true plant of the paper's cases. It shares no code with the estimator's model."""

from typing import NamedTuple

import numpy as np

from stirsense.estimation.estimate import Floats

STEP = 0.01  # min
NOMINAL = {"k0": 5.0e5, "E": 1.0e4, "UA": 1.0e5, "dH": -4.0e4}
PARAMETER_ERROR = 1000.0  # the most that each of those is off in a Monte Carlo trial, in its own unit

_KINDS = ("CA", "CB", "CC", "T", "Tj")
_START = np.array([[1.0, 1, 0, 300, 370], [0, 0, 0, 325, 370], [0, 0, 0, 350, 370]])
_START_SD = 0.01
_FEED = np.array([1.0, 1.0, 0.0, 300.0, 370.0])  # two feeds of 2 mol/L dilute each other
_TURNOVER = np.array([12 / 100] * 4 + [30 / 50])  # flow over volume, 1/min
_HEAT_CAPACITY = 1000 * 4.18  # cal/(L·K)
_GAS_CONSTANT = 1.987


class Case(NamedTuple):
    name: str  # also that of its example
    tanks: int
    kinds: int  # how many of a tank's five states it has
    hidden: tuple[str, ...]
    process_variance: float  # for each step
    sensor_variance: float

    @property
    def states(self) -> list[str]:
        return [f"{kind}{tank + 1}" for tank in range(self.tanks) for kind in _KINDS[: self.kinds]]

    @property
    def measured(self) -> list[str]:
        return [name for name in self.states if name not in self.hidden]

    @property
    def analysed(self) -> list[str]:
        """The measured concentrations."""
        return [name for name in self.measured if name.startswith("C")]


CASES = {
    each.name: each
    for each in (
        Case("linear", 1, 3, ("CA1", "CB1"), 4.2e-8, 3.5e-8),
        Case("case1", 1, 5, ("CA1", "CB1"), 4.2e-8, 3.5e-8),
        Case("case2", 2, 5, ("CA1", "CB1", "CC1"), 4.2e-6, 3.5e-6),
        Case("case3", 3, 5, ("CA1", "CB1", "CC1", "CA2", "CB2", "CC2"), 4.2e-6, 3.5e-6),
    )
}


class Run(NamedTuple):
    times: Floats  # s
    truth: dict[str, Floats]
    readings: dict[str, Floats]
    parameters: dict[str, Floats]  # one for each tank


def simulate(case: Case, steps: int, random: np.random.Generator, has_errors: bool = False) -> Run:
    """Euler steps with additive noise. `has_errors` draws each tank's parameters away from the nominal."""
    parameters = {
        name: value + has_errors * random.uniform(-PARAMETER_ERROR, PARAMETER_ERROR, case.tanks)
        for name, value in NOMINAL.items()
    }
    rates = _train_rates if case.kinds == len(_KINDS) else _linear_rates
    start = random.normal(_START[: case.tanks, : case.kinds], _START_SD)
    path = random.normal(0, case.process_variance**0.5, (steps, *start.shape))
    path[0] = start
    for step in range(1, steps):
        path[step] += path[step - 1] + STEP * rates(path[step - 1], **parameters)
    truth = dict(zip(case.states, path.reshape(steps, -1).T, strict=True))
    readings = {name: random.normal(truth[name], case.sensor_variance**0.5) for name in case.measured}
    return Run(np.arange(steps, dtype=np.float64) * (STEP * 60), truth, readings, parameters)


def _train_rates(tanks: Floats, k0: Floats, E: Floats, UA: Floats, dH: Floats) -> Floats:
    a, b, _, inside, jacket = tanks.T
    inlets = np.tile(_FEED, (len(tanks), 1))
    inlets[1:, [0, 1, 3]] = tanks[:-1, [0, 1, 3]]  # as in the paper, C does not flow on
    reaction = k0 * np.exp(-E / (_GAS_CONSTANT * inside)) * a * b
    heat = UA * (jacket - inside) / _HEAT_CAPACITY
    sources = [-reaction, -reaction, reaction, heat / 100 - dH * reaction / _HEAT_CAPACITY, -heat / 50]
    return _TURNOVER * (inlets - tanks) + np.array(sources).T


def _linear_rates(tanks: Floats, k0: Floats, E: Floats, **_: Floats) -> Floats:
    """The first tank at its feed's temperature, to first order about CA = CB = 1."""
    reaction = k0 * np.exp(-E / (_GAS_CONSTANT * _FEED[3])) * (tanks[0, 0] + tanks[0, 1] - 1)
    return _TURNOVER[0] * (_FEED[:3] - tanks) + reaction * np.array([-1, -1, 1])
