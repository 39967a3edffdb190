"""The true plants. They share no code with stirsense, which knows them only by their TOML text."""

from collections.abc import Callable
from math import exp, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stirsense.examples import example_text
from tests.support.flawed.flaws import FLAWS, THERMAL, parts


class Plant(NamedTuple):
    toml: str
    rates: Callable  # of the states, the inputs and the Conditions
    start: dict  # by state
    inputs: dict  # each one's lowest and highest setting; the first is a flow
    sensors: Callable  # the continuous sensors' true values, from the paths of each state X and its rate X'
    period: float  # s
    time_unit: float  # s
    lag: float  # s: of a thermowell or a sample line, and of a pipe
    steps: int = 1  # of Runge-Kutta in a sample
    flaws: tuple = FLAWS


def _toml(name):
    return Path(__file__).with_name(f"{name}.toml").read_text(encoding="utf-8")


def _states(*names):
    return lambda paths: {name: paths[name] for name in names}


def _exothermic(states, inputs, c):
    (a, kelvin), (coolant,) = states, inputs
    main = 7.2e10 * exp(-1e4 / kelvin) * a * c.kinetics(a / 0.08, 1e4 / 443 - 1e4 / kelvin)
    side = c.side * 0.92 * a / 0.08
    cooling = coolant / 100 * (1 - exp(-700 * c.transfer / coolant)) * (kelvin - 350)
    carried = 350 + c.feed_warming - kelvin - cooling - c.heat_lost(kelvin, 443, 184)
    return (c.feed - a) / c.volume - main - side, carried / c.volume + 200 * main + 120 * side


def _van_de_vusse(states, inputs, c):
    (a, b, tank, jacket), (flow, duty) = states, inputs
    kelvin, dilution = tank + 273.15, flow / c.volume
    k = 1.287e12 * exp(-9758.3 / kelvin)
    to_b = k * a * c.kinetics(a / 1.1, 9758.3 / 408 - 9758.3 / kelvin)
    to_c, to_d = k * b, 9.043e9 * exp(-8560 / kelvin) * a * a
    side = c.side * 55 * a * b
    to_jacket = 866.88 * c.transfer * (tank - jacket)
    heat = 11 * to_c + 41.85 * to_d - 4.2 * to_b - to_jacket / (10.01 * c.volume)
    return (
        dilution * (5.1 * c.feed - a) - to_b - to_d - side,
        to_b - to_c - side - dilution * b,
        dilution * (130 + c.feed_warming - tank) + heat / (0.9342 * 3.01) - c.heat_lost(kelvin, 408, 220),
        (duty + to_jacket) / 10,
    )


def _train_tank(states, inlet, dilution, jacket_inlet, c):
    a, b, kelvin, jacket = states
    energy = 1e4 / 1.987
    main = 5e5 * exp(-energy / kelvin) * a * b * c.kinetics(a / 0.5, energy / 350 - energy / kelvin)
    side = c.side * 0.1 * a / 0.5
    from_jacket = 1e5 / 4180 * c.transfer * (jacket - kelvin)  # K L/min
    heating = 4e4 / 4180 * main + from_jacket / (100 * c.volume) - c.heat_lost(kelvin, 350, 5)
    return (
        dilution * (inlet[0] - a) - main - side,
        dilution * (inlet[1] - b) - main,
        dilution * (inlet[2] - kelvin) + heating,
        (30 * (jacket_inlet - jacket) - from_jacket) / 50,
    )


def _train(states, inputs, c):
    flow, jacket_inlet, strength = inputs
    dilution = 2 * flow / (100 * c.volume)
    feed = (strength / 2, c.feed, 300 + c.feed_warming)
    first = _train_tank(states[:4], feed, dilution, jacket_inlet, c)
    return first + _train_tank(states[4:], states, dilution, jacket_inlet, c)


def _chemostat(states, inputs, c):
    (biomass, substrate, _), (flow, strength) = states, inputs
    growth = 0.4 * substrate / (1.5 + substrate) * biomass * c.kinetics(substrate / 1.2)
    dilution = flow / c.volume
    overflow = c.side * 3.3 * biomass / 9.4 * substrate / 1.2
    return (
        growth - dilution * biomass,
        dilution * (strength * c.feed - substrate) - growth / 0.5 - overflow,
        28 * growth + 0.6 * biomass + 10 * overflow,  # CO2 given off so far
    )


def _recycle(states, inputs, c):
    (a, held, kelvin), (flow, coolant) = states, inputs
    exponent, litres = 6000 / 350 - 6000 / kelvin, 1000 * c.volume
    main = 0.11 * exp(exponent) * a * c.kinetics(a / 1.5, exponent)
    side = c.side * 0.16 * (a / 1.5) ** 2
    cooling = 0.2 * c.transfer / c.volume * (kelvin - coolant) + c.heat_lost(kelvin, 350, 4)
    return (
        (flow * (3 * c.feed - a) + held / 25) / litres - main - side,
        0.8 * flow * a - held / 25,
        flow / litres * (320 + c.feed_warming - kelvin) + 25 * main + 10 * side - cooling,
    )


def _polymer(states, inputs, c):
    (monomer, initiator, polymer, kelvin), (flow, jacket, dose) = states, inputs
    warmth, dilution = 1 / 345 - 1 / kelvin, flow / c.volume
    main = 4 * exp(7000 * warmth) * monomer * sqrt(initiator) * c.kinetics(monomer / 2, 7000 * warmth)
    oligomers = c.side * (monomer / 2) ** 2  # they give heat, but no viscosity
    cooling = 3 * c.transfer / c.volume * (kelvin - jacket) + c.heat_lost(kelvin, 345, 30)
    return (
        dilution * (4 * c.feed - monomer) - main - oligomers,
        dilution * (dose - initiator) - 0.3 * exp(14000 * warmth) * initiator,
        main - dilution * polymer,
        dilution * (310 + c.feed_warming - kelvin) + 30 * main + 15 * oligomers - cooling,
    )


PLANTS = {
    "exothermic": Plant(
        example_text("exothermic"),
        _exothermic,
        start={"Ca": 0.08, "T": 443},
        inputs={"qc": (89, 101)},
        sensors=_states("T"),
        period=6,
        time_unit=60,
        lag=12,
        steps=2,
    ),
    "van_de_vusse": Plant(
        example_text("van_de_vusse"),
        _van_de_vusse,
        start={"Ca": 1.0, "Cb": 0.7, "TR": 135, "TK": 132},
        inputs={"F": (10, 26), "Qdot": (-4000, -500)},
        sensors=_states("TR", "TK"),
        period=18,
        time_unit=3600,
        lag=20,
        steps=2,
    ),
    "train": Plant(
        _toml("train"),
        _train,
        start={
            "CA1": 0.55,
            "CB1": 0.55,
            "T1": 340,
            "Tj1": 357,
            "CA2": 0.3,
            "CB2": 0.3,
            "T2": 356,
            "Tj2": 364,
        },
        inputs={"F0": (6, 12), "Tj0": (360, 380), "CA0": (1.7, 2.3)},
        sensors=_states("T1", "Tj1", "T2", "Tj2"),
        period=3,
        time_unit=60,
        lag=15,
    ),
    "chemostat": Plant(
        _toml("chemostat"),
        _chemostat,
        start={"X": 9.4, "S": 1.2, "CO2": 0},
        inputs={"D": (0.1, 0.24), "Sf": (15, 25)},
        sensors=lambda paths: {"CER": paths["CO2'"]},
        period=360,
        time_unit=3600,
        lag=600,
        flaws=tuple(flaw for flaw in FLAWS if not set(parts(flaw)) & set(THERMAL)),
    ),
    "recycle": Plant(
        _toml("recycle"),
        _recycle,
        start={"Ca": 1.4, "held": 1700, "T": 349},
        inputs={"F": (45, 75), "Tc": (333, 343)},
        sensors=lambda paths: {"T": paths["T"], "returned": paths["held"] / 25},
        period=30,
        time_unit=60,
        lag=45,
    ),
    "polymer": Plant(
        _toml("polymer"),
        _polymer,
        start={"M": 2.1, "I": 0.016, "P": 1.9, "T": 344},
        inputs={"D": (0.35, 0.65), "Tj": (336, 344), "I0": (0.018, 0.032)},
        sensors=lambda paths: {
            "T": paths["T"],
            "viscosity": 5 * np.exp(1.6 * paths["P"] + 2500 / paths["T"] - 2500 / 345),
        },
        period=120,
        time_unit=3600,
        lag=180,
    ),
}
