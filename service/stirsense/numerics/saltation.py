"""What a jump in the rates does to an error: the saltation matrix (Aizerman and Gantmakher, 1958).

A path that is a little off meets the switch sooner or later, and has the other rates for that time. No slope
of the rates shows this. With g the margin to the switch, and f the rates before and after it,

    error += (f₊ - f₋) ∇g · error / ġ₋

Where the new rates drive the path back, it slides along the switch, and ġ₋ - ġ₊ takes the place of ġ₋.
"""

import math

from stirsense.model.switches import MARGINS
from stirsense.native.compiler import call, inlined, kernel
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Struct, zeros
from stirsense.numerics.stepper import Stepper, time_of
from stirsense.numerics.transition import Discretiser, add_jump

_NUDGE = 1e-6
_LONGEST_SHIFT = 1000.0  # spans for one standard deviation: a path that only grazes the switch has no limit


class Saltation(Struct):
    stepper: Stepper
    discretiser: Discretiser
    start: Floats  # the states before the sub-step
    step: float
    margins: Floats  # there
    gradient: Floats  # (size)
    jump: Floats  # (state): of the rates


def new_saltation(stepper: Stepper, discretiser: Discretiser, start: Floats) -> Saltation:
    return Saltation(
        stepper=stepper,
        discretiser=discretiser,
        start=start,
        margins=zeros(stepper.system.region_rows),
        gradient=zeros(discretiser.size),
        jump=zeros(stepper.system.states),
    )


def add_saltation(saltation: Saltation) -> None:
    """After a sub-step that may have crossed a switch, and with its piece of the path closed."""
    stepper, system, model = saltation.stepper, saltation.stepper.system, saltation.stepper.model
    before = time_of(stepper) - saltation.step
    for i in range(system.states):
        store(model.points, i, 0, saltation.start[i])
    _margin(stepper, 0, before)
    for row in range(MARGINS, system.region_rows):
        saltation.margins[row] = model.values[row, 0]
    for i in range(system.states):
        store(model.points, i, 0, stepper.points[i, 0])
    _margin(stepper, 0, time_of(stepper))
    crossed = 0
    for row in range(MARGINS, system.region_rows):
        was, now = saltation.margins[row], model.values[row, 0]
        crossed = row if (was < 0.0 <= now) or (now < 0.0 <= was) else crossed
    if crossed:
        call(system.rates, model)
        for i in range(system.states):
            saltation.jump[i] = model.values[i, 0] - stepper.first_rates[i, 0]
        _cross(saltation, crossed)


@inlined
def _cross(saltation: Saltation, row: int) -> None:
    stepper, system, model = saltation.stepper, saltation.stepper.system, saltation.stepper.model
    time, gradient = time_of(stepper), saltation.gradient
    margin, nudge = _margin(stepper, row, time), _NUDGE * max(time, stepper.span)
    speed = (_margin(stepper, row, time + nudge) - margin) / nudge
    change = spread = 0.0
    for i in range(system.states):
        point = stepper.points[i, 0]
        nudge = _NUDGE * max(abs(point), system.typical[i])
        store(model.points, i, 0, point + nudge)
        gradient[i] = (_margin(stepper, row, time) - margin) / nudge
        store(model.points, i, 0, point)
        speed += gradient[i] * stepper.first_rates[i, 0]
        change += gradient[i] * saltation.jump[i]
        spread += abs(gradient[i]) * stepper.sd[i]
    for i in range(system.states, min(saltation.discretiser.size, system.offsets)):
        slot = system.constant_slot[i]
        value = model.constants[slot]
        nudge = _NUDGE * (abs(value) if value else system.typical[i])
        model.constants[slot] = value + nudge
        gradient[i] = (_margin(stepper, row, time) - margin) / nudge * saltation.discretiser.chain[i]
        model.constants[slot] = value
    speed = speed if speed * (speed + change) > 0.0 else -change
    speed = math.copysign(max(abs(speed), spread / (_LONGEST_SHIFT * stepper.span)), speed)
    sound = True
    for i in range(system.states):
        saltation.jump[i] /= speed
        sound &= math.isfinite(saltation.jump[i])
    for i in range(saltation.discretiser.size):
        sound &= math.isfinite(gradient[i])
    if sound:
        # The switch lies anywhere within the sub-step. So a path that slides along it is never quite on it.
        add_jump(saltation.discretiser, saltation.jump, gradient, (speed * saltation.step) ** 2 / 3.0)


@kernel
def _margin(stepper: Stepper, row: int, time: float) -> float:
    """At the model's points."""
    store(stepper.model.clock, 0, 0, time)
    call(stepper.system.regions, stepper.model)
    return stepper.model.values[row, 0]
