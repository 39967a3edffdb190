"""What the compiled step works on. Each part is changed only through the functions of its own module."""

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.native.saved import Outlives, saved
from stirsense.native.struct import Floats, Struct
from stirsense.numerics.belief import Belief, Sample
from stirsense.numerics.formulas import Formulas
from stirsense.supervision.adaptation import Adaptation
from stirsense.supervision.bank.members import Members
from stirsense.supervision.bank.selection import Selection
from stirsense.supervision.bank.weights import Weights
from stirsense.supervision.changes.decisions import Decisions
from stirsense.supervision.changes.glr import ChangeTest
from stirsense.supervision.channels.gate import Gate
from stirsense.supervision.channels.inputs import Inputs
from stirsense.supervision.channels.instruments import Instruments
from stirsense.supervision.channels.intake import Intake
from stirsense.supervision.channels.sensors import Sensors
from stirsense.supervision.channels.spikes import Spikes
from stirsense.supervision.convergence import Convergence
from stirsense.supervision.scales import Scales
from stirsense.supervision.stacking.blend import Lab
from stirsense.supervision.stacking.floors import Floors
from stirsense.supervision.stacking.tags import Tags


class Step(Struct):
    system: System
    screening: int
    assumes_inputs: int  # as in a forecast, so they cannot freeze
    seconds_per_time_unit: float
    sample: Sample = saved(outlives=Outlives.RESET | Outlives.REPLACEMENT)
    scales: Scales = saved(is_timed=True)

    intake: Intake = saved(outlives=Outlives.RESET)
    inputs: Inputs = saved()
    spikes: Spikes = saved()
    instruments: Instruments = saved(outlives=Outlives.RUN)
    sensors: Sensors = saved()
    gate: Gate = saved()

    members: Members = saved()
    selection: Selection = saved()
    weights: Weights = saved()
    posterior: Belief

    changes: ChangeTest  # only where hypotheses run
    decisions: Decisions = saved()
    adaptation: Adaptation = saved()

    tags: Tags = saved(outlives=Outlives.EDIT | Outlives.SERVICE)
    lab: Lab = saved(outlives=Outlives.EDIT | Outlives.SERVICE, is_timed=True)
    floors: Floors = saved()
    convergence: Convergence = saved()

    # Addresses of what only some units have, or 0. The others then need not compile it.
    runs: int  # the struct that the next two take
    watch_runs: int
    review_runs: int
    events: int  # likewise
    take_events: int
    measure_outputs: int
    outputs: Formulas
    # What those say of this sample.
    halted: int  # the Cause for which it is not estimated at all
    doubt: int  # a Cause
    notes: Floats  # the last spans of an estimate
    note_count: int
    far_at: int  # where that span of an estimate begins

    lowest: Floats  # the bounds of what is published
    highest: Floats
    widest: Floats  # standard deviation that is still good

    time: float = saved(outlives=Outlives.RESET)
    began: float = saved(outlives=Outlives.RESET)  # the time from which `run_time` counts
    started: int = saved(outlives=Outlives.EDIT)
    is_contradicted: int = saved()  # at the last sample, the plant did what the equations had not foreseen
    outage: int  # whether samples were lost before this one

    samples: Floats  # (row, column)
    sample_count: int
    row: int  # the one in hand, or 0 between runs of the kernel
    is_combined: int  # the posterior is this sample's
    estimates: Floats
    keep_all: int  # or only the last estimate


@inlined
def run_time_at(step: Step, time: float) -> float:
    """To the microsecond, so that rounding cannot put a switch off by a sample."""
    return np.rint((time - step.began) * 1e6) / 1e6 / step.seconds_per_time_unit
