"""The top of a distillation column, as lags and gains and not as balances. No clock and no socket."""

from math import exp, inf
from random import Random

SETTINGS = {"feed": (90.0, 110.0), "reflux": (45.0, 55.0), "steam": (18.0, 22.0)}  # the range of each, t/h
SECONDS_BETWEEN_MOVES = (10.0, 30.0)
SETTLING_SECONDS = 15.0
NOISES = {"feed": 0.2, "reflux": 0.1, "steam": 0.04, "top": 0.1, "ambient": 0.05}
ANALYSER_SD, ANALYSER_SECONDS = 0.01, 15.0
_HEAVIES_SD, _HEAVIES_SECONDS = 0.05, 600.0  # of the feed's quality, which nobody measures


class Column:
    """The impurity C4 rises with the feed and the steam, and falls with the reflux."""

    instruments = (*NOISES, "C4")
    estimates = ("C4",)

    def __init__(self, period: float = 0.6, seed: int | str = 0, steady: bool = False) -> None:
        self.period, self._steady = period, steady
        self._noise, self._chance = Random(f"{seed} noise"), Random(f"{seed} moves")
        self._scan = -1
        self._settings = {name: (low + high) / 2 for name, (low, high) in SETTINGS.items()}
        self._next_move = inf if steady else self._chance.uniform(*SECONDS_BETWEEN_MOVES)
        self._load = self._heavies = 0.0
        self._ambient = 15.0

    @property
    def time(self) -> float:
        """Of the last scan; the first is at 0."""
        return round(self._scan * self.period, 9)

    @property
    def truth(self) -> dict[str, float]:
        return {"C4": 2 * exp(self._load + self._heavies)}

    def scan(self) -> dict[str, float | str]:
        """Moves on by a period, and reads the instruments. The analyser reports only now and then."""
        before = self.time
        self._scan += 1
        feed, reflux, steam = self._settings.values()
        aim = 0.01 * (feed - 100) - 0.05 * (reflux - 50) + 0.08 * (steam - 20)
        self._load = aim + (self._load - aim) * exp(-self.period / SETTLING_SECONDS)
        if not self._steady:
            kept = exp(-self.period / _HEAVIES_SECONDS)
            self._heavies = self._chance.gauss(kept * self._heavies, _HEAVIES_SD * (1 - kept**2) ** 0.5)
            self._ambient = self._chance.gauss(15 + kept * (self._ambient - 15), 2 * (1 - kept**2) ** 0.5)
        if self.time >= self._next_move:
            name = self._chance.choice(list(SETTINGS))
            self._settings[name] = round(self._chance.uniform(*SETTINGS[name]), 1)
            self._next_move += self._chance.uniform(*SECONDS_BETWEEN_MOVES)
        values = self._settings | {"top": 62 + 3 * self._load, "ambient": self._ambient}
        readings: dict[str, float | str] = {
            name: self._noise.gauss(value, NOISES[name]) for name, value in values.items()
        }
        if self._scan and before // ANALYSER_SECONDS < self.time // ANALYSER_SECONDS:
            readings["C4"] = self._noise.gauss(self.truth["C4"], ANALYSER_SD)
        return readings
