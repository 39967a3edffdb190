"""What the compiled step works on, and carries from one sample to the next."""

from stirsense.model.system import System
from stirsense.native.struct import Floats, Ints, Saved, Struct
from stirsense.numerics.belief import Belief, Sample
from stirsense.supervision.decisions import Decisions
from stirsense.supervision.events import Events
from stirsense.supervision.inputs import Inputs
from stirsense.supervision.intake import Intake
from stirsense.supervision.readings import Readings
from stirsense.supervision.rivals import Rival
from stirsense.supervision.scales import Scales
from stirsense.supervision.selection import Selection
from stirsense.supervision.weights import Weights


class Step(Struct):
    system: System
    screening: int
    seconds_per_time_unit: float
    sample: Saved[Sample]
    intake: Saved[Intake]
    inputs: Saved[Inputs]
    scales: Saved[Scales]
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

    lowest: Floats  # the bounds of what is published
    highest: Floats
    widest: Floats  # standard deviation that is still good
    assumed: Ints  # for each state: whether its start is only a default

    time: Saved[float]
    started: Saved[int]
    settled_samples: Saved[int]
    suspects: Saved[Floats]  # (sensor): whether it is named while a decision is pending
    misplaced_for: Saved[int]  # samples
    last_mean: Saved[Floats]
    collapses: Saved[int]  # samples in a row at which every observer failed

    samples: Floats  # (row, column)
    sample_count: int
    estimates: Floats
    keep_all: int  # or only the last estimate
