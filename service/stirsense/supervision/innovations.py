"""What each continuous sensor's innovations show over time: its real noise, and whether anything fits it."""

from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats, Ints, Saved, Struct, floats, zeros
from stirsense.supervision.verdicts import Health

_AVERAGING = 0.02
_BIAS_LIMIT, _POWER_LIMIT = 0.7, 4.0  # seven standard deviations of the average; twice the stated noise


class Innovations(Struct):
    """Running means by sensor. A surprise is an innovation over its standard deviation."""

    sensors: int
    last: Saved[Floats]
    roughness: Saved[Floats]  # the variance of the noise, as a multiple of the declared one
    bias: Saved[Floats]
    power: Saved[Floats]


def new_innovations(sensors: int) -> Innovations:
    return Innovations(
        sensors=sensors,
        **{name: zeros(sensors) for name in ("last", "bias")},
        **{name: floats([1.0] * sensors) for name in ("roughness", "power")},
    )


@inlined
def learn_noise(innovations: Innovations, sensor: int, surprise: float, assumed: float) -> None:
    """From successive differences, which a wrong model hardly raises. `assumed` is the filter's own."""
    roughness = innovations.roughness[sensor]
    shown = min(0.5 * assumed * (surprise - innovations.last[sensor]) ** 2, 10.0 * roughness)
    innovations.roughness[sensor] += 0.5 * _AVERAGING * (shown - roughness)
    innovations.last[sensor] = surprise


@inlined
def noise_shown(innovations: Innovations, sensor: int) -> float:
    """The roughness, as far as it is clearly above 1."""
    return max(innovations.roughness[sensor] - 0.3, 1.0)


@inlined
def note_misfit(innovations: Innovations, sensor: int, surprise: float) -> None:
    innovations.bias[sensor] += _AVERAGING * (surprise - innovations.bias[sensor])
    innovations.power[sensor] += _AVERAGING * (surprise * surprise - innovations.power[sensor])


@inlined
def worst_misfit(innovations: Innovations, health: Ints) -> int:
    """The healthy sensor whose innovations are most biased or too large, or -1 if none is."""
    worst, largest = -1, 1.0
    for sensor in range(innovations.sensors):
        misfit = max(innovations.bias[sensor] ** 2 / _BIAS_LIMIT**2, innovations.power[sensor] / _POWER_LIMIT)
        if misfit > largest and health[sensor] == Health.OK.value:
            worst, largest = sensor, misfit
    return worst


@inlined
def forget_misfits(innovations: Innovations) -> None:
    """Once the beliefs are mended, their earlier misfit says nothing about the sensors."""
    for sensor in range(innovations.sensors):
        innovations.bias[sensor], innovations.power[sensor] = 0.0, 1.0
