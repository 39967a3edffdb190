"""What the compiled step works on, and carries from one sample to the next."""

import numpy as np

from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats, Ints, Saved, Struct
from stirsense.numerics.belief import Belief, Sample
from stirsense.numerics.formulas import Formulas
from stirsense.supervision.decisions import Decisions
from stirsense.supervision.events import Events
from stirsense.supervision.inputs import Inputs
from stirsense.supervision.instruments import Instruments
from stirsense.supervision.intake import Intake
from stirsense.supervision.readings import Readings
from stirsense.supervision.rivals import Rival
from stirsense.supervision.scales import Scales
from stirsense.supervision.selection import Selection
from stirsense.supervision.tags import Tags
from stirsense.supervision.weights import Weights


class Step(Struct):
    system: System
    screening: int
    seconds_per_time_unit: float
    sample: Saved[Sample]
    intake: Saved[Intake]
    inputs: Saved[Inputs]
    instruments: Saved[Instruments]
    scales: Saved[Scales]
    tags: Saved[Tags]
    readings: Saved[Readings]
    selection: Saved[Selection]
    weights: Saved[Weights]
    decisions: Saved[Decisions]
    rivals: tuple[Rival, ...]  # this and the next only where rivals run
    events: Events
    transition: Floats  # (state, size): the host's, over the last span
    posterior: Belief

    # For each member: the addresses of its struct and its two verbs.
    structs: Ints
    predicts: Ints
    corrects: Ints
    failures: Saved[Floats]
    backoff: Saved[Floats]
    rest: Saved[Floats]  # samples that it still sits out
    hopeless: Saved[Floats]  # samples in a row at which it was far behind

    # Addresses of what only some units have, or 0. The others then need not compile it.
    runs: int  # the struct that the next two take
    watch_runs: int
    review_runs: int
    doses: int  # likewise
    take_doses: int
    measure_outputs: int
    outputs: Formulas
    # What those say of this sample.
    halted: int  # the Cause for which it is not estimated at all
    doubt: int  # a Cause
    notes: Floats  # the last spans of an estimate
    far_at: int  # where that span of an estimate begins
    note_count: int

    lowest: Floats  # the bounds of what is published
    highest: Floats
    widest: Floats  # standard deviation that is still good
    assumed: Ints  # for each state: whether its start is only a default

    time: Saved[float]
    began: Saved[float]  # the time from which `run_time` counts
    outage: int  # whether samples were lost before this one
    started: Saved[int]
    is_contradicted: Saved[int]  # at the last sample, the plant did what the equations had not foreseen
    settled_samples: Saved[int]  # since the states were last a guess
    resuming_for: Saved[int]  # samples, after an outage
    suspects: Saved[Floats]  # (sensor): whether it is named while a decision is pending
    misplaced_for: Saved[int]  # samples
    last_mean: Saved[Floats]
    collapses: Saved[int]  # samples in a row at which every observer failed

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
