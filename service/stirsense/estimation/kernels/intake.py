"""Turns raw readings into model units, and notices those that are out of range or have stopped coming."""

import math

from stirsense.config import UnitConfig
from stirsense.config.unit import SensorConfig, Source
from stirsense.estimation.estimate import Health
from stirsense.model.definition import ModelDefinition
from stirsense.native.compiler import kernel
from stirsense.native.struct import Floats, Ints, Saved, Struct, floats, ints, zeros

# Historians and transmitters write numbers like 1e30 to mean "no value".
_ABSURD = 1e20
_SDS_PAST_BOUND = 10.0
# A channel is lost after this many of its usual gaps between readings.
_INPUT_PATIENCE, _SENSOR_PATIENCE = 2.0, 4.0


class Intake(Struct):
    """Channels are the measured inputs, then the sensors."""

    channels: int
    scales: Floats
    offsets: Floats
    lows: Floats
    highs: Floats
    patience: Floats

    misses: Saved[Floats]  # samples since the last reading
    usual_gaps: Saved[Floats]  # in samples
    arrivals: Saved[Floats]

    values: Floats  # NaN where there is no usable reading
    health: Ints


def plausible_range(name: str, source: Source, model: ModelDefinition) -> tuple[float, float]:
    """The configured `range`. Without one, what noise could carry past the measured state's bounds."""
    if source.range:
        return source.range
    for state in model.states:
        if isinstance(source, SensorConfig) and model.sensors[name] == state.name:
            margin = _SDS_PAST_BOUND * source.sd
            return max(state.min - margin, -_ABSURD), min(state.max + margin, _ABSURD)
    return -_ABSURD, _ABSURD


def new_intake(unit: UnitConfig, model: ModelDefinition) -> Intake:
    sources = unit.sources
    ranges = [plausible_range(name, source, model) for name, source in sources.items()]
    patience = [math.inf if each.sampled else _SENSOR_PATIENCE for each in unit.sensors.values()]
    return Intake(
        channels=len(sources),
        scales=floats([each.scale for each in sources.values()]),
        offsets=floats([each.offset for each in sources.values()]),
        lows=floats([low for low, _ in ranges]),
        highs=floats([high for _, high in ranges]),
        patience=floats([_INPUT_PATIENCE] * len(model.inputs) + patience),
        usual_gaps=floats([1.0] * len(sources)),
        health=ints([0] * len(sources)),
        **{name: zeros(len(sources)) for name in ("misses", "arrivals", "values")},
    )


@kernel
def take_in(intake: Intake, raw: Floats) -> None:
    for i in range(intake.channels):
        value = raw[i] * intake.scales[i] + intake.offsets[i]
        intake.health[i] = Health.OK.value
        if intake.lows[i] <= value <= intake.highs[i]:
            intake.values[i] = value
            # A slow tag in a fast file is not lost. One long outage must not make gaps seem usual, though.
            gap = intake.misses[i] + 1.0
            if intake.arrivals[i] == 1.0:
                intake.usual_gaps[i] = gap
            elif intake.arrivals[i] > 1.0:
                intake.usual_gaps[i] += 0.2 * (min(gap, 3.0 * intake.usual_gaps[i]) - intake.usual_gaps[i])
            intake.arrivals[i] += 1.0
            intake.misses[i] = 0.0
            continue
        intake.values[i] = math.nan
        intake.misses[i] += 1.0
        if not math.isnan(value):
            intake.health[i] = Health.OUT_OF_RANGE.value
        elif intake.misses[i] > intake.patience[i] * intake.usual_gaps[i]:
            intake.health[i] = Health.MISSING.value
