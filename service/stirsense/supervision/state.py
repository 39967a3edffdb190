"""What the compiled step works on, and carries from one sample to the next."""

from stirsense.model.system import System
from stirsense.native.compiler import inlined
from stirsense.native.struct import Floats, Ints, Saved, Struct
from stirsense.numerics.belief import Belief, Sample
from stirsense.supervision.changes import Changes
from stirsense.supervision.intake import Intake
from stirsense.supervision.screen import Screen
from stirsense.supervision.supervisor import Supervisor, is_active


class Step(Struct):
    system: System
    sample: Saved[Sample]
    intake: Saved[Intake]
    screen: Saved[Screen]
    supervisor: Saved[Supervisor]
    structs: Ints  # addresses, for each observer
    predicts: Ints
    corrects: Ints
    adaptive: int  # that observer's place, or -1
    changes: Changes  # its own
    sceptic: Saved[Belief]
    doubting: Saved[int]  # whether the sceptic is running
    seconds_per_time_unit: float
    lowest: Floats  # the bounds of what is published
    highest: Floats
    doubt_share: float
    widest: Floats  # standard deviation that is still good

    time: Saved[float]
    started: Saved[int]
    settled_samples: Saved[int]
    blind_span: Saved[float]  # for how long an input has been unknown, in the model's unit
    held_rates: Floats
    assumed: Ints  # for each state: whether its start is only a default
    misplaced_until: Saved[float]
    last_mean: Saved[Floats]
    collapses: Saved[int]  # samples in a row at which every observer failed

    failures: Saved[Floats]  # for each observer
    backoff: Saved[Floats]
    rest: Saved[Floats]  # samples that it still sits out

    samples: Floats  # (row, column)
    sample_count: int
    estimates: Floats
    keep_all: int  # or only the last estimate


@inlined
def learner_of(supervisor: Supervisor) -> Belief:
    """The belief that knows the constants best."""
    selected = supervisor.beliefs[supervisor.selected]
    if selected.size > selected.system.states or supervisor.learner < 0:
        return selected
    return supervisor.beliefs[supervisor.learner] if is_active(supervisor, supervisor.learner) else selected
