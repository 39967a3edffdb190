"""The flaws, each of an ordinary size and written once for all plants."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

ROOM = 293.0  # K


class Conditions(NamedTuple):
    """How the process differs from its model at one moment. The defaults are no difference."""

    side: float = 0.0  # an unknown reaction's rate, as a share of the main one's usual rate
    order: float = 0.0  # added to the main reaction's order
    energy: float = 0.0  # the share by which its activation energy is higher
    activity: float = 1.0
    transfer: float = 1.0  # the share of heat transfer that fouling leaves
    loss: float = 0.0  # heat lost to the room, as a share of the usual heat of reaction
    weather: float = 0.0  # K by which the room is warmer than usual
    feed: float = 1.0  # the feed's strength over the declared one
    volume: float = 1.0  # the share of the tank that is stirred

    def kinetics(self, relative_concentration, arrhenius_exponent=0.0):
        """The main rate over the declared one. A wrong law still fits at the usual operating point."""
        curve = max(relative_concentration, 1e-9) ** self.order
        return self.activity * curve * math.exp(self.energy * arrhenius_exponent)

    def heat_lost(self, kelvin, usual_kelvin, usual_heating):
        return self.loss * usual_heating * (kelvin - ROOM - self.weather) / (usual_kelvin - ROOM)

    @property
    def feed_warming(self):
        """The feed line is lagged, so it follows the weather only a little."""
        return 0.1 * self.weather


def lagged(values, samples):
    """Through a first-order lag of so many samples."""
    kept = math.exp(-1 / samples)
    return values[0] + lfilter([1 - kept], [1, -kept], values - values[0])


def _wander(rng, count, samples):
    """Noise of unit variance that is correlated over so many samples."""
    kept = math.exp(-1 / samples)
    return lfilter([math.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count), zi=[kept * rng.normal()])[0]


def _deadband(values, band):
    reported = values.tolist()
    for k in range(1, len(reported)):
        if abs(reported[k] - reported[k - 1]) < band:
            reported[k] = reported[k - 1]
    return np.array(reported)


def _sign(rng):
    return rng.choice([-1, 1])


# From the share of the run that has passed, to fields of Conditions.
PROCESS = {
    "side reaction": lambda passed, rng: {"side": 0.06},
    "wrong order": lambda passed, rng: {"order": 0.3},
    "wrong activation energy": lambda passed, rng: {"energy": 0.1 * _sign(rng)},
    "catalyst decay": lambda passed, rng: {"activity": np.exp(-0.2 * passed)},
    "fouling": lambda passed, rng: {"transfer": 1 / (1 + 0.25 * passed)},
    "heat loss": lambda passed, rng: {"loss": 0.03},
    "ambient swing": lambda passed, rng: {
        "loss": 0.02,
        "weather": 8 * np.sin(2 * np.pi * (3 * passed + rng.random())),
    },
    "feed wander": lambda passed, rng: {"feed": 1 + 0.015 * lagged(_wander(rng, len(passed), 600), 100)},
    "feed step": lambda passed, rng: {"feed": 1 + 0.04 * _sign(rng) * (passed > rng.uniform(0.4, 0.7))},
    "dead volume": lambda passed, rng: {"volume": 0.92},
}


class Signal(NamedTuple):
    """What a transmitter is given to work with."""

    true: np.ndarray
    noise: np.ndarray  # white, of the declared sd
    sd: float
    lag: float  # the plant's usual lag of an instrument, in samples


# Of every continuous sensor. Rounding and deadbands matter where they are coarser than the noise.
SENSORS = {
    "sensor lag": lambda s, rng: lagged(s.true, s.lag) + s.noise,
    "coloured noise": lambda s, rng: s.true + s.sd * _wander(rng, len(s.true), 12),
    "rounding": lambda s, rng: 3 * s.sd * np.round((s.true + s.noise / 4) / (3 * s.sd)),
    "deadband": lambda s, rng: _deadband(s.true + s.noise / 4, 2 * s.sd),
    "sample and hold": lambda s, rng: (s.true + s.noise)[np.arange(len(s.true)) // 5 * 5],
    "triple noise": lambda s, rng: s.true + 3 * s.noise,
}
# Of the first sensor alone. A wrong gain turns about the point of calibration.
FIRST_SENSOR = {
    "sensor bias": lambda s, rng: s.true + s.noise + 4 * s.sd * _sign(rng),
    "sensor gain": lambda s, rng: s.true + s.noise + 0.05 * _sign(rng) * (s.true - s.true.mean()),
}
# From the first input, a flow, as it acts on the process, to what its meter says.
FLOW_METER = {
    "noisy flow": lambda flow, lag, rng: flow * (1 + 0.015 * rng.normal(size=len(flow))),
    "flow bias": lambda flow, lag, rng: flow * (1 + 0.025 * _sign(rng)),
    "dead time": lambda flow, lag, rng: flow[np.minimum(np.arange(len(flow)) + round(lag), len(flow) - 1)],
}
PAIRS = ("side reaction + sensor lag", "heat loss + flow bias", "feed wander + coloured noise")
THERMAL = ("wrong activation energy", "fouling", "heat loss", "ambient swing")
FLAWS = ("none", *SENSORS, *FIRST_SENSOR, *FLOW_METER, *PROCESS, *PAIRS)


def parts(flaw):
    return flaw.split(" + ")
