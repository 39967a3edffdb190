"""What the posterior allows for where no lab has checked it: inexact equations, and biased sensors."""

import math

import numpy as np

from stirsense.model.definition import ModelDefinition
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Struct, floats, zeros
from stirsense.numerics.belief import Belief, set_constants
from stirsense.numerics.linalg import clear
from stirsense.supervision import priors
from stirsense.supervision.bank.beliefs import inflate_entry, transform
from stirsense.supervision.bank.members import Members
from stirsense.supervision.stacking.blend import Lab


class Floors(Struct):
    """Arrays are by state."""

    members: Members
    lab: Lab
    variances: Floats  # the least that are published
    highest: Floats
    is_guessed: Floats  # its start was declared, and no continuous sensor reads it

    # How far the first readings have moved those from their start, as the balances have carried that on.
    overruled: Floats = saved("state")
    samples: float = saved()
    conflict: float = saved()  # half the largest square of such a move, in the start's variance
    checks: float = saved()  # the information of later readings of single states, on how much of it was wrong


def new_floors(model: ModelDefinition, members: Members, lab: Lab) -> Floors:
    system, is_guessed = members.system, [not each.is_assumed for each in model.states]
    # An exact equation needs no floor. A state that a sensor reads needs one only if a lab reads it too.
    highest = np.where(system.noise_density[: system.states] > 0, math.inf, 0.0)
    in_lab = set(system.measured_state[system.sampled == 1])
    for sensor in range(system.sensors):
        if (state := system.measured_state[sensor]) >= 0 and not system.sampled[sensor]:
            highest[state] = min(highest[state], system.sensor_variance[sensor] * (state in in_lab))
            is_guessed[state] = False
    return Floors(
        members=members,
        lab=lab,
        variances=zeros(system.states),
        highest=floats(highest),
        is_guessed=floats(is_guessed),
    ).with_zeros(system.states)


@kernel
def find_floors(floors: Floors, posterior: Belief, flawed: float, from_inputs: Floats) -> None:
    """For the states whose bands no lab calibrates. `flawed` is the chance that the equations are not exact.

    A wrong rate law is right where the plant usually runs, and off by a share of the way from there.
    `from_inputs` is what their noise adds: a slow sensor cannot show whether a fast state follows it.
    """
    scales, lab = floors.members.scales, floors.lab
    for i in range(posterior.system.states):
        now = (posterior.mean[i] - scales.usual[i]) ** 2
        move = (1.0 - priors.PRESENT_MOVE) * scales.moves[i] + priors.PRESENT_MOVE * now
        least = max(flawed * priors.DISCREPANCY**2 * move, from_inputs[i])
        floors.variances[i] = min(least, floors.highest[i])
    for i in range(lab.count):
        state = posterior.system.measured_state[lab.targets[i].sensor]
        if state >= 0 and lab.targets[i].count:
            floors.variances[state] = 0.0
    doubt = _doubt_of_start(floors, posterior)
    for i in range(posterior.system.states if doubt > 0.0 else 0):
        floors.variances[i] = max(floors.variances[i], doubt * floors.overruled[i] ** 2)


@inlined
def _doubt_of_start(floors: Floors, posterior: Belief) -> float:
    """The chance that the equations were wrong to overrule the first guess, as they are in a lag phase.

    Further readings through the same equations cannot tell. Those of a state itself can.
    """
    members, system, overruled = floors.members, floors.members.system, floors.overruled
    if posterior.sample.span > 0.0:
        transform(members.transition, overruled, posterior.vector, system.states)
    floors.samples += 1.0
    declared, is_lasting = members.hypotheses[priors.DECLARED], False
    for i in range(system.states):
        if floors.samples <= priors.START and floors.is_guessed[i] and system.initial_variance[i] > 0.0:
            overruled[i] += declared.belief.mean[i] - declared.before[i]
            floors.conflict = max(floors.conflict, 0.5 * overruled[i] ** 2 / system.initial_variance[i])
        is_lasting |= priors.WASHED_OUT * system.typical[i] < abs(overruled[i]) < math.inf
    for sensor in range(system.sensors):
        state = system.measured_state[sensor]
        if state >= 0 and not math.isnan(posterior.sample.readings[sensor]):
            floors.checks += overruled[state] ** 2 / system.sensor_variance[sensor]
    doubt = 1.0 / (1.0 + math.exp(-priors.WRONG_AT_START - floors.conflict) + floors.checks)
    if not (is_lasting and doubt > 0.0):
        clear(overruled, 1, system.states)
    return doubt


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
