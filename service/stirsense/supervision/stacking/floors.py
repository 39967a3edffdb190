"""What the posterior allows for where no lab has checked it: inexact equations, and biased sensors."""

import math

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.belief import Belief, set_constants
from stirsense.numerics.linalg import clear
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate_entry
from stirsense.supervision.scales import Scales
from stirsense.supervision.stacking.blend import Lab


class Floors(Struct):
    """Arrays are by state."""

    scales: Scales
    lab: Lab
    variances: Floats  # the least that are published
    highest: Floats


def new_floors(system: System, scales: Scales, lab: Lab) -> Floors:
    # An exact equation needs no floor. A state that a sensor reads needs one only if a lab reads it too.
    highest = np.where(system.noise_density[: system.states] > 0, math.inf, 0.0)
    in_lab = set(system.measured_state[system.sampled == 1])
    for sensor in range(system.sensors):
        if (state := system.measured_state[sensor]) >= 0 and not system.sampled[sensor]:
            highest[state] = min(highest[state], system.sensor_variance[sensor] * (state in in_lab))
    return Floors(scales=scales, lab=lab, variances=zeros(system.states), highest=floats(highest))


@kernel
def find_floors(floors: Floors, posterior: Belief, flawed: float) -> None:
    """For the states whose bands no lab calibrates. `flawed` is the chance that the equations are not exact.

    A wrong rate law is right where the plant usually runs, and off by a share of the way from there.
    """
    scales, lab = floors.scales, floors.lab
    for i in range(posterior.system.states):
        now = (posterior.mean[i] - scales.usual[i]) ** 2
        move = (1.0 - priors.PRESENT_MOVE) * scales.moves[i] + priors.PRESENT_MOVE * now
        floors.variances[i] = min(flawed * priors.DISCREPANCY**2 * move, floors.highest[i])
    for i in range(lab.count):
        state = posterior.system.measured_state[lab.targets[i].sensor]
        if state >= 0 and lab.targets[i].count:
            floors.variances[state] = 0.0


@kernel
def allow_for_flaws(floors: Floors, posterior: Belief) -> None:
    for i in range(posterior.system.states):
        posterior.covariance[i, i] = max(posterior.covariance[i, i], floors.variances[i])
    _trust_sensors(posterior, floors.lab)


@inlined
def _trust_sensors(posterior: Belief, lab: Lab) -> None:
    """Equations cannot show that a sensor is biased. Until a peer does, its state takes its word."""
    system, model, shifts = posterior.system, posterior.model, posterior.vector
    clear(shifts, 1, system.states)
    for sensor in range(system.sensors):
        state, overruled = system.measured_state[sensor], False
        for other in range(system.sensors):
            is_judge = lab.counts[other] > 0.0 or (other != sensor and not system.sampled[other])
            overruled |= system.measured_state[other] == state and is_judge
        if state >= 0 and not overruled:
            shifts[state] += posterior.mean[system.biases + sensor]
    set_constants(posterior, posterior.mean)
    for i in range(system.states):
        store(model.points, i, 0, posterior.mean[i])
        posterior.mean[i] += shifts[i]
        inflate_entry(posterior, i, shifts[i] ** 2)
    # The corrections then make up for what that does to the rates.
    call(system.rate_slopes, model)
    for entry in range(system.state_entries):
        row, change = system.rate_rows[entry], -model.slopes[entry, 0] * shifts[system.rate_columns[entry]]
        if system.noise_density[row] > 0.0 and math.isfinite(change):
            posterior.mean[system.offsets + row] += change
