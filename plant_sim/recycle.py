"""Two tanks with a recycle, running A + B -> C and B + C -> D. No clock and no socket.

The balances are in moles and joules, with minutes, litres and kelvin.
"""

from collections import deque
from collections.abc import Sequence
from math import ceil, exp, inf
from random import Random

from plant_sim.runge_kutta import runge_kutta

VOLUMES = (100.0, 60.0)
HEAT_CAPACITY = 4000.0
FEED = (2.0, 2.4, 0.0, 0.0, 310.0 * HEAT_CAPACITY)  # in a litre
START = (0.6, 0.8, 1.1, 0.3, 330.0 * HEAT_CAPACITY)
EXCHANGE = 1.4e5  # with the first tank's jacket
MAIN, SIDE = 0.55, 0.07  # rate constants at 330 K. The example's guesses are a little off
SETTINGS = {"F": (15.0, 30.0), "R": (10.0, 40.0), "Tj": (315.0, 325.0)}  # the range of each
SECONDS_BETWEEN_MOVES = (120.0, 300.0)

THERMOMETER_SD = 0.05
ANALYSER_SD = 0.005
ANALYSER_SECONDS = 60.0
SAMPLE_LINE = 10.0  # litres of the product line, up to the analyser

_LONGEST_STEP = 0.01


class Recycle:
    """Scanned every `period` seconds. The flows and the jacket move only at scans."""

    instruments = ("F", "R", "Tj", "T_R1", "T_R2", "C_R2")
    estimates = ("selectivity",)

    def __init__(self, period: float = 0.6, seed: int | str = 0, steady: bool = False) -> None:
        self.period = period
        self._noise, self._chance = Random(f"{seed} noise"), Random(f"{seed} moves")
        self._scan = -1
        self._amounts = [volume * each for volume in VOLUMES for each in START]
        self._settings = {name: (low + high) / 2 for name, (low, high) in SETTINGS.items()}
        self._next_move = inf if steady else self._chance.uniform(*SECONDS_BETWEEN_MOVES)
        self._drawn = 0.0  # litres of product so far
        self._line: deque[tuple[float, float]] = deque()  # of each slug: `_drawn` as it entered, and its C

    @property
    def time(self) -> float:
        """Of the last scan; the first is at 0."""
        return round(self._scan * self.period, 9)

    @property
    def truth(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for tank, (*species, heat) in zip(("R1", "R2"), _in_a_litre(self._amounts), strict=True):
            values |= {f"{name}_{tank}": each for name, each in zip("ABCD", species, strict=True)}
            values[f"T_{tank}"] = heat / HEAT_CAPACITY
        return values | {"selectivity": 100 * values["C_R2"] / (values["C_R2"] + values["D_R2"])}

    def scan(self) -> dict[str, float | str]:
        """Moves on by a period, and reads the instruments. The analyser reports only now and then."""
        before = self.time
        self._scan += 1
        if self._scan:
            steps = ceil((minutes := self.period / 60) / _LONGEST_STEP)
            for _ in range(steps):
                self._amounts = runge_kutta(self._rates, self._amounts, minutes / steps)
            self._drawn += self._settings["F"] * minutes
        if self.time >= self._next_move:
            name = self._chance.choice(list(SETTINGS))
            self._settings[name] = round(self._chance.uniform(*SETTINGS[name]), 1)
            self._next_move += self._chance.uniform(*SECONDS_BETWEEN_MOVES)
        truth = self.truth
        self._line.append((self._drawn, truth["C_R2"]))
        while len(self._line) > 1 and self._line[1][0] <= self._drawn - SAMPLE_LINE:
            self._line.popleft()
        readings: dict[str, float | str] = {**self._settings}
        readings |= {name: self._noise.gauss(truth[name], THERMOMETER_SD) for name in ("T_R1", "T_R2")}
        if self._scan and before // ANALYSER_SECONDS < self.time // ANALYSER_SECONDS:
            readings["C_R2"] = self._noise.gauss(self._line[0][1], ANALYSER_SD)
        return readings

    def _rates(self, amounts: Sequence[float]) -> list[float]:
        fresh, back, jacket = self._settings.values()
        first, second = _in_a_litre(amounts)
        gains = [
            fresh * f + back * b - (fresh + back) * a for f, a, b in zip(FEED, first, second, strict=True)
        ]
        gains[4] += EXCHANGE * (jacket - first[4] / HEAT_CAPACITY)
        gains += [(fresh + back) * (a - b) for a, b in zip(first, second, strict=True)]
        made = [*_reacting(first, VOLUMES[0]), *_reacting(second, VOLUMES[1])]
        return [flowing + reacting for flowing, reacting in zip(gains, made, strict=True)]


def _in_a_litre(amounts: Sequence[float]) -> tuple[list[float], list[float]]:
    return [each / VOLUMES[0] for each in amounts[:5]], [each / VOLUMES[1] for each in amounts[5:]]


def _reacting(contents: Sequence[float], volume: float) -> list[float]:
    a, b, c, _, heat = contents
    warmth = 1 / 330 - HEAT_CAPACITY / heat
    main, side = volume * MAIN * exp(5000 * warmth) * a * b, volume * SIDE * exp(7000 * warmth) * b * c
    return [-main, -main - side, main - side, side, 60000 * main + 40000 * side]
