"""A fed-batch unit running A + B -> C, in minutes, litres, moles and kelvin. No clock and no socket.

A is charged at the start, B is fed, and more A is dosed halfway. It is quick, so that it can be watched.
"""

from collections.abc import Sequence
from math import ceil, exp
from random import Random

from plant_sim.runge_kutta import runge_kutta

# The recipe, in seconds from the start of a batch. The plant begins in the pause before its first.
FIRST_START = 10.0
DOSE_AT = 60.0
VALVE_SHUT_AT = 65.0
FEED_ENDS_AT = 90.0
BATCH_SECONDS = 120.0
IDLE_SECONDS = 20.0

START_VOLUME = 100.0
CHARGES = (80.0, 120.0)  # moles of A
DOSE = 30.0  # moles of A, as a solid that dissolves at once
FEED_FLOW = 20.0
FEED_STRENGTH = 5.0
FEED_TEMPERATURE = 320.0
JACKET = 330.0
RATE_CONSTANT = 3.0  # at the jacket's temperature, with a catalyst of activity 1
ACTIVITIES = (0.8, 1.2)  # each batch has its own lot of catalyst
ACTIVATION_KELVIN = 5000.0
HEATING = 20.0  # kelvin for each mol/L that reacts
EXCHANGE = 200.0  # with the jacket, in litres a minute
ROOM = 293.0

THERMOMETER_SD = 0.05
LEVEL_SD = 0.1
ANALYSER_SD = 0.005
ANALYSER_SECONDS = 20.0

_LONGEST_STEP = 0.005
_EMPTY = [0.0, 0.0, 0.0, 0.0, ROOM]


class Batch:
    """Scanned every `period` seconds. The recipe acts only at scans, and before the instruments are read."""

    states = ("A", "B", "C", "V", "T")
    instruments = ("batch_id", "agitator", "charge", "F", "dose_valve", "V", "T", "C")
    estimates = ("A", "conversion")

    def __init__(self, period: float = 0.6, seed: int | str = 0, alike: bool = False) -> None:
        """With `alike`, every batch has the mean charge and the same catalyst."""
        self.period = period
        self._alike = alike
        self._noise, self._chance = Random(f"{seed} noise"), Random(f"{seed} batches")
        self._scan = -1
        self._number = 0
        self._age: float | None = None  # of the batch at the last scan; None between batches
        self._state = list(_EMPTY)
        self._charge, self._activity, self._feed = 0.0, 1.0, 0.0

    @property
    def time(self) -> float:
        """Of the last scan; the first is at 0."""
        return round(self._scan * self.period, 9)

    @property
    def truth(self) -> dict[str, float]:
        """The states, the percentage of A that has reacted, and the catalyst's `activity`."""
        a, _, c, *_ = self._state
        states = dict(zip(self.states, self._state, strict=True))
        return states | {"conversion": 100 * c / (a + c) if c else 0.0, "activity": self._activity}

    def scan(self) -> dict[str, float | str]:
        """Moves on by a period, and reads the instruments. The analyser reports only now and then."""
        self._scan += 1
        finished, age = divmod(round(self.time - FIRST_START, 6), BATCH_SECONDS + IDLE_SECONDS)
        is_running, before = age < BATCH_SECONDS, self._age
        if not is_running:
            self._state = list(_EMPTY)
        elif before is None or self._number != finished + 1:
            self._begin(int(finished) + 1)
            before = 0.0
        else:
            self._react()
        self._age = age if is_running else None
        self._feed = FEED_FLOW if age < FEED_ENDS_AT else 0.0
        is_dosed = is_analysed = False
        if is_running and before is not None:
            is_dosed = before < DOSE_AT <= age
            is_analysed = before // ANALYSER_SECONDS < age // ANALYSER_SECONDS
        if is_dosed:
            self._state[0] += DOSE / self._state[3]
        *_, product, volume, temperature = self._state
        readings: dict[str, float | str] = {
            "batch_id": f"B-{self._number:04}" if is_running else "",
            "agitator": float(is_running),
            "charge": self._charge if is_running else 0.0,
            "F": self._feed,
            "dose_valve": float(is_dosed or DOSE_AT <= age < VALVE_SHUT_AT),
            "V": self._noise.gauss(volume, LEVEL_SD),
            "T": self._noise.gauss(temperature, THERMOMETER_SD),
        }
        if is_analysed:
            readings["C"] = self._noise.gauss(product, ANALYSER_SD)
        return readings

    def _begin(self, number: int) -> None:
        self._number = number
        self._charge = sum(CHARGES) / 2 if self._alike else round(self._chance.uniform(*CHARGES), 1)
        self._activity = 1.0 if self._alike else self._chance.uniform(*ACTIVITIES)
        self._state = [self._charge / START_VOLUME, 0.0, 0.0, START_VOLUME, JACKET]

    def _react(self) -> None:
        minutes = self.period / 60
        steps = ceil(minutes / _LONGEST_STEP)
        for _ in range(steps):
            self._state = runge_kutta(self._rates, self._state, minutes / steps)

    def _rates(self, state: Sequence[float]) -> list[float]:
        a, b, c, volume, t = state
        reaction = self._activity * RATE_CONSTANT * exp(ACTIVATION_KELVIN * (1 / JACKET - 1 / t)) * a * b
        dilution = self._feed / volume
        return [
            -dilution * a - reaction,
            dilution * (FEED_STRENGTH - b) - reaction,
            -dilution * c + reaction,
            self._feed,
            dilution * (FEED_TEMPERATURE - t) + HEATING * reaction + EXCHANGE / volume * (JACKET - t),
        ]
