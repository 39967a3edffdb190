"""Jacketed tanks in series running A + B -> C, in minutes, litres, moles, calories and kelvin."""

from collections.abc import Mapping, Sequence
from math import exp

from plant_sim.runge_kutta import runge_kutta

TANK_STATES = ("CA", "CB", "CC", "T", "Tj")

VOLUME = 100.0
JACKET_VOLUME = 50.0
JACKET_FLOW = 30.0
RATE_FACTOR = 5.0e5
ACTIVATION_KELVIN = 1.0e4 / 1.987
HEAT_RELEASED = 4.0e4
HEAT_CAPACITY = 1.0e3 * 4.18  # of a litre, in the tank and in the jacket
HEAT_TRANSFER = 1.0e5
ROOM = 293.0

_HEATING = HEAT_RELEASED / HEAT_CAPACITY
_TANK_EXCHANGE = HEAT_TRANSFER / (HEAT_CAPACITY * VOLUME)
_JACKET_EXCHANGE = HEAT_TRANSFER / (HEAT_CAPACITY * JACKET_VOLUME)
_JACKET_DILUTION = JACKET_FLOW / JACKET_VOLUME
_STEP_SHARE = 0.04  # of the fastest time constant


def initial_state(reactors: int) -> list[float]:
    """The paper's: reactants in the first tank only, and tanks at 300, 325 and 350 K."""
    state: list[float] = []
    for tank in range(reactors):
        charge = 0.0 if tank else 1.0
        state += [charge, charge, 0.0, min(300.0 + 25.0 * tank, 350.0), 370.0]
    return state


def rates(
    state: Sequence[float], feeds: Mapping[str, float], activity: float, losses: Mapping[int, float]
) -> list[float]:
    """`losses` are first-order rate constants, by place in the state, which the paper's equations lack."""
    # Two feeds of F0 each meet at the inlet, so each is diluted by half.
    dilution = 2 * feeds["F0"] / VOLUME
    a_in, b_in, c_in, t_in = feeds["CA0"] / 2, feeds["CB0"] / 2, 0.0, feeds["T0"]
    change: list[float] = []
    for first in range(0, len(state), 5):
        a, b, c, t, jacket = state[first : first + 5]
        reaction = activity * RATE_FACTOR * exp(-ACTIVATION_KELVIN / t) * a * b
        change += (
            dilution * (a_in - a) - reaction,
            dilution * (b_in - b) - reaction,
            dilution * (c_in - c) + reaction,
            dilution * (t_in - t) + _HEATING * reaction + _TANK_EXCHANGE * (jacket - t),
            _JACKET_DILUTION * (feeds["Tj0"] - jacket) + _JACKET_EXCHANGE * (t - jacket),
        )
        a_in, b_in, c_in, t_in = a, b, c, t
    for place, constant in losses.items():
        floor = ROOM if TANK_STATES[place % 5].startswith("T") else 0.0
        change[place] -= constant * (state[place] - floor)
    return change


def advance(
    state: list[float],
    feeds: Mapping[str, float],
    activity: float,
    losses: Mapping[int, float],
    minutes: float,
) -> list[float]:
    """Classical Runge–Kutta, in steps that shorten as the reaction speeds up."""
    while minutes > 0:
        reacting = (
            RATE_FACTOR * exp(-ACTIVATION_KELVIN / max(state[3::5])) * (max(state[::5]) + max(state[1::5]))
        )
        fastest = 2 * feeds["F0"] / VOLUME + reacting + _JACKET_DILUTION + _JACKET_EXCHANGE
        h = min(minutes, _STEP_SHARE / (fastest + max(losses.values(), default=0.0)))
        state = runge_kutta(lambda each: rates(each, feeds, activity, losses), state, h)
        minutes -= h
    return state
