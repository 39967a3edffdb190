"""What each continuous sensor's innovations show over time: its real noise, and whether anything fits it."""

from stirsense.native.compiler import inlined
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Ints, Struct, floats
from stirsense.supervision import priors
from stirsense.supervision.verdicts import Health


class Innovations(Struct):
    """Running means of the normalised innovations."""

    sensors: int
    last: Floats = saved("sensor")
    # The variance of the noise, as a multiple of the declared one.
    roughness: Floats = saved("sensor", outlives=Outlives.RUN)
    bias: Floats = saved("sensor")
    power: Floats = saved("sensor")


def new_innovations(sensors: int) -> Innovations:
    roughness, power = floats([1.0] * sensors), floats([1.0] * sensors)
    return Innovations(sensors=sensors, roughness=roughness, power=power).with_zeros(sensors)


@inlined
def learn_noise(innovations: Innovations, sensor: int, normalised: float, assumed: float) -> None:
    """From successive differences, which a wrong model hardly raises. `assumed` is the filter's own."""
    roughness = innovations.roughness[sensor]
    shown = min(
        0.5 * assumed * (normalised - innovations.last[sensor]) ** 2, priors.MOST_ROUGHNESS * roughness
    )
    innovations.roughness[sensor] += 0.5 * priors.INNOVATION_AVERAGING * (shown - roughness)
    innovations.last[sensor] = normalised


@inlined
def forget_last(innovations: Innovations, sensor: int) -> None:
    innovations.last[sensor] = 0.0


@inlined
def note_misfit(innovations: Innovations, sensor: int, normalised: float) -> None:
    innovations.bias[sensor] += priors.INNOVATION_AVERAGING * (normalised - innovations.bias[sensor])
    innovations.power[sensor] += priors.INNOVATION_AVERAGING * (
        normalised * normalised - innovations.power[sensor]
    )


@inlined
def worst_misfit(innovations: Innovations, health: Ints) -> int:
    """The healthy sensor whose innovations are most biased or too large, or -1 if none is."""
    worst, largest = -1, 1.0
    for sensor in range(innovations.sensors):
        misfit = max(
            innovations.bias[sensor] ** 2 / priors.BIAS_LIMIT**2,
            innovations.power[sensor] / priors.POWER_LIMIT,
        )
        if misfit > largest and health[sensor] == Health.OK.value:
            worst, largest = sensor, misfit
    return worst


@inlined
def forget_misfits(innovations: Innovations) -> None:
    """Once the beliefs are mended, their earlier misfit says nothing about the sensors."""
    for sensor in range(innovations.sensors):
        innovations.bias[sensor], innovations.power[sensor] = 0.0, 1.0
