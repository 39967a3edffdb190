"""What a sensor's configuration says beyond its `sd`: an error that grows with the value, and its pace."""

import math

from stirsense.config import UnitConfig
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.belief import expected_reading, linearise_sensors
from stirsense.supervision import priors
from stirsense.supervision.bank.weights import Weights, leader
from stirsense.supervision.channels.intake import Intake, mark
from stirsense.supervision.verdicts import Health


class Instruments(Struct):
    """Arrays are by sensor."""

    system: System
    augmented: System
    sampled: int  # how many are
    least_variances: Floats
    relative_sds: Floats
    sides: Floats  # 1 where a raw reading below a limit is below it in the model's units too, or -1
    patience: Floats  # in the model's unit of time
    silent_for: Floats = saved("sensor", is_timed=True)  # running time since the last result
    kept_readings: Floats  # working room of `censoring`
    kept_variances: Floats
    limits: Floats  # this sample's, where a result says only that it is below one; else NaN


def new_instruments(unit: UnitConfig, system: System, augmented: System, time_unit: float) -> Instruments:
    sensors = unit.sensors.values()
    return Instruments(
        system=system,
        augmented=augmented,
        sampled=sum(each.sampled for each in sensors),
        limits=floats([math.nan] * len(sensors)),
        least_variances=floats(system.sensor_variance),
        relative_sds=floats([each.relative_sd for each in sensors]),
        sides=floats([math.copysign(1.0, each.scale) for each in sensors]),
        patience=floats(
            [(priors.OVERDUE * (each.every or math.inf) + each.delay) / time_unit for each in sensors]
        ),
        **{name: zeros(len(sensors)) for name in ("silent_for", "kept_readings", "kept_variances")},
    )


@kernel
def prepare_readings(instruments: Instruments, intake: Intake, weights: Weights, is_limit: Floats) -> bool:
    """Puts them in the sample. `is_limit` is by sampled sensor. Returns whether any reading is one.

    A limit is judged as the value under it that is nearest to what was expected.
    """
    system, lead = instruments.system, leader(weights)
    readings, place, any_limit, linearised = lead.sample.readings, 0, False, False
    for sensor in range(system.sensors):
        readings[sensor] = intake.values[intake.inputs + sensor]
        limited = system.sampled[sensor] > 0 and is_limit[place] == 1.0 and not math.isnan(readings[sensor])
        instruments.limits[sensor] = readings[sensor] if limited else math.nan
        place += system.sampled[sensor]
        if not (limited or instruments.relative_sds[sensor]):
            continue
        if not linearised:
            linearise_sensors(lead, lead.mean)
        any_limit, linearised, expected = any_limit or limited, True, expected_reading(lead, sensor)
        if limited and instruments.sides[sensor] * (readings[sensor] - expected) > 0.0:
            readings[sensor] = expected
        if instruments.relative_sds[sensor] and abs(expected) < 1e100:
            _set_variance(instruments, weights, sensor, expected)
    return any_limit


@inlined
def _set_variance(instruments: Instruments, weights: Weights, sensor: int, expected: float) -> None:
    """One for every member, so that their scores stay comparable."""
    variance = instruments.least_variances[sensor] + (instruments.relative_sds[sensor] * expected) ** 2
    augmented = instruments.augmented
    instruments.system.sensor_variance[sensor] = augmented.sensor_variance[sensor] = variance
    bias, most = augmented.biases + sensor, priors.SENSOR_STEP_SIZE * math.sqrt(variance)
    if augmented.upper[bias] < math.inf:  # as `limit_biases` has set it
        augmented.lower[bias], augmented.upper[bias] = -most, most
    for member in range(weights.members):
        belief = weights.selection.beliefs[member]
        belief.sensor_variances[sensor] = belief.error_variances[sensor] = variance


@inlined
def name_overdue(instruments: Instruments, intake: Intake, span: float) -> None:
    for sensor in range(instruments.system.sensors if instruments.sampled else 0):
        channel = intake.inputs + sensor
        silent_for = instruments.silent_for[sensor] + span if math.isnan(intake.values[channel]) else 0.0
        instruments.silent_for[sensor] = silent_for
        if silent_for > instruments.patience[sensor] and intake.health[channel] == Health.OK.value:
            mark(intake, channel, Health.OVERDUE.value)
