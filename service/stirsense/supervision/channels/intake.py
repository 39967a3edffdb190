"""Turns raw readings into model units, and notices those that are out of range or have stopped coming."""

import math

from stirsense.config import UnitConfig
from stirsense.config.unit import SensorConfig, Source
from stirsense.model.definition import ModelDefinition, channels_of
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, zeros
from stirsense.supervision import priors
from stirsense.supervision.channels.repeats import Repeats, is_noisy, is_stuck, never_rests, new_repeats
from stirsense.supervision.verdicts import Health

# Historians and transmitters write numbers like 1e30 to mean "no value".
NO_VALUE = 1e20
# Others write a row of nines, or the end of a 16-bit word. Only a tag that was already near one means it.
NINES, WORD_ENDS = (9999.0, 99999.0, 999999.0), (32767.0, 32768.0, 65535.0)


class Intake(Struct):
    """Channels are the measured inputs of the equations, the sensors, then the other inputs."""

    channels: int
    inputs: int
    sensors: int
    scales: Floats
    offsets: Floats
    lows: Floats
    highs: Floats
    hairs: Floats  # by which a reading may lie outside them, and then counts as at that end
    patience: Floats
    ranged: Ints  # the configuration says what is plausible

    misses: Floats = saved("channel")  # samples since the last reading
    usual_gaps: Floats = saved("channel", outlives=Outlives.SERVICE)  # in samples
    arrivals: Floats = saved("channel", outlives=Outlives.SERVICE)
    largest: Floats = saved("channel", outlives=Outlives.SERVICE)  # raw reading, in size
    # The Health for which it is not read, or 0.
    barred: Floats = saved("channel", outlives=Outlives.REPLACEMENT)
    frozen_for: Floats = saved("channel", outlives=Outlives.SERVICE)  # samples more
    repeats: Repeats = saved("channel")  # of the inputs. The sensors' are judged against the model

    values: Floats  # NaN where there is no usable reading
    health: Ints


def plausible_range(name: str, source: Source, model: ModelDefinition) -> tuple[float, float]:
    """The configured `range`. Without one, what noise could carry past the measured state's bounds."""
    if source.range:
        return source.range
    for state in model.states:
        if isinstance(source, SensorConfig) and model.measured[name] == state.name:
            low, high = max(state.min, -NO_VALUE), min(state.max, NO_VALUE)
            below, above = (math.hypot(source.sd, source.relative_sd * each) for each in (low, high))
            return max(low - priors.SDS_PAST_BOUND * below, -NO_VALUE), min(
                high + priors.SDS_PAST_BOUND * above, NO_VALUE
            )
    return -NO_VALUE, NO_VALUE


def _hair(source: Source) -> float:
    span = source.range[1] - source.range[0] if source.range else math.inf
    most = priors.HAIR_SDS * source.sd if isinstance(source, SensorConfig) else math.inf
    return min(priors.HAIR * span, most) if span < priors.VAST else 0.0


def new_intake(unit: UnitConfig, model: ModelDefinition) -> Intake:
    sources = channels_of(unit, model)
    ranges = [plausible_range(name, source, model) for name, source in sources.items()]
    patience = dict.fromkeys(sources, priors.INPUT_PATIENCE)
    patience |= {
        name: math.inf if each.sampled else priors.SENSOR_PATIENCE for name, each in unit.sensors.items()
    }
    return Intake(
        channels=len(sources),
        inputs=len(model.inputs),
        sensors=len(unit.sensors),
        ranged=ints([bool(each.range) for each in sources.values()]),
        scales=floats([each.scale for each in sources.values()]),
        offsets=floats([each.offset for each in sources.values()]),
        lows=floats([low for low, _ in ranges]),
        highs=floats([high for _, high in ranges]),
        hairs=floats([_hair(each) for each in sources.values()]),
        repeats=new_repeats(len(sources)),
        patience=floats(list(patience.values())),
        usual_gaps=floats([1.0] * len(sources)),
        health=ints([0] * len(sources)),
        values=zeros(len(sources)),
    ).with_zeros(len(sources))


@inlined
def is_sensor(intake: Intake, channel: int) -> bool:
    return intake.inputs <= channel < intake.inputs + intake.sensors


@inlined
def _is_marker(intake: Intake, channel: int, size: float) -> bool:
    """Whether a raw reading of this size stands for "no value"."""
    largest = intake.largest[channel]
    if size <= 2.0 * largest or intake.ranged[channel]:
        return False
    vast = (
        not is_sensor(intake, channel)
        and largest > 0.0
        and size >= max(priors.VAST, priors.VAST_FACTOR * largest)
    )
    return vast or size in NINES or size in WORD_ENDS


@inlined
def is_late(intake: Intake, channel: int) -> bool:
    """Whether a reading was due by now, and has not come."""
    return intake.misses[channel] >= intake.usual_gaps[channel]


@inlined
def mark(intake: Intake, channel: int, health: int) -> None:
    """For this sample."""
    intake.health[channel] = health


@inlined
def lacks_an_input(intake: Intake) -> bool:
    """Whether the equations need one that has never been read. It is marked as missing."""
    found = False
    for i in range(intake.inputs):
        if not intake.arrivals[i]:
            intake.health[i], found = max(intake.health[i], Health.MISSING.value), True
    return found


@inlined
def stand_by(intake: Intake, is_idle: bool) -> None:
    """Before a run's first estimate, a silent sensor is not missing. Between runs, nothing is at fault."""
    lacks_an_input(intake)
    for i in range(intake.channels):
        intake.misses[i] *= not is_sensor(intake, i)
        is_silent = i >= intake.inputs and intake.health[i] == Health.MISSING.value
        if is_silent or (is_idle and intake.health[i] != Health.OUT_OF_SERVICE.value):
            intake.health[i] = Health.OK.value


@kernel
def drop_frozen_inputs(intake: Intake, raw: Floats, is_contradicted: bool) -> None:
    """A signal that has never rested is frozen while it stands still. One that has may be at rest: it is
    frozen once the plant says otherwise, for a while. At zero or at an end of its range, any is at rest."""
    for i in range(intake.channels):
        value = intake.values[i]
        if is_sensor(intake, i) or math.isnan(value):
            continue
        is_inside = raw[i] != 0.0 and value != 0.0 and intake.lows[i] < value < intake.highs[i]
        stands = is_inside and is_stuck(intake.repeats, i, value, False) and intake.repeats.counts[i] > 0.0
        if not (stands and is_noisy(intake.repeats, i)):
            intake.frozen_for[i] = 0.0
        elif is_contradicted or never_rests(intake.repeats, i):
            intake.frozen_for[i] = priors.FROZEN_FOR
        if intake.frozen_for[i] > 0.0:
            intake.values[i], intake.health[i] = math.nan, Health.FROZEN.value
            intake.frozen_for[i] -= 1.0


@kernel
def take_in(intake: Intake, raw: Floats) -> None:
    for i in range(intake.channels):
        value = raw[i] * intake.scales[i] + intake.offsets[i]
        intake.health[i] = int(intake.barred[i])
        if intake.barred[i]:
            intake.values[i] = math.nan
            continue
        within = min(max(value, intake.lows[i]), intake.highs[i])
        hair = min(intake.hairs[i], priors.HAIR_OF_READINGS * intake.largest[i] * abs(intake.scales[i]))
        if abs(value - within) <= hair and not _is_marker(intake, i, abs(raw[i])):
            intake.largest[i] = max(intake.largest[i], abs(raw[i]))
            intake.values[i] = within
            # A slow tag in a fast file is not lost.
            gap = intake.misses[i] + 1.0
            if intake.arrivals[i] == 1.0:
                intake.usual_gaps[i] = max(intake.usual_gaps[i], gap)
            elif intake.arrivals[i] > 1.0:
                gap = min(gap, priors.LONGEST_GAP * intake.usual_gaps[i])
                intake.usual_gaps[i] += priors.GAP_AVERAGING * (gap - intake.usual_gaps[i])
            intake.arrivals[i] += 1.0
            intake.misses[i] = 0.0
            continue
        intake.values[i] = math.nan
        intake.misses[i] += 1.0
        if not math.isnan(value):
            intake.health[i] = Health.OUT_OF_RANGE.value
        elif intake.misses[i] > intake.patience[i] * intake.usual_gaps[i]:
            intake.health[i] = Health.MISSING.value
