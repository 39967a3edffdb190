"""What is believed before any reading, each figure with its reason. The same figures serve every plant.

Times count in the unit's own samples, or in its pace: a tenth of a balance's time constant, but at least
one sample. Odds are natural logarithms.
"""

import math
from typing import NamedTuple

from stirsense.supervision.verdicts import Explanation


class RivalPrior(NamedTuple):
    """A lasting way in which a plant can differ from its configuration."""

    name: str
    explanation: Explanation
    odds: float
    offset: float = 0.0
    """The sd of an offset on each rate at the start, as a share of that rate's largest term."""
    wander: float = 0.0
    """How far the offset wanders in 1,000 paces, as the same share."""
    sway: float = 0.0
    """The share of itself by which the offset changes when an input moves that rate by its largest term."""
    drift: float = 0.0
    """How far each estimated constant wanders in 1,000 paces, as a share of its `sd`."""
    bias: float = 0.0
    """The sd of a bias on a continuous sensor, in that sensor's `sd`."""
    bias_memory: float = math.inf
    """The samples for which the bias stays the same."""
    creep: float = 0.0
    """How far the bias of a sensor wanders from one result of a lab that checks it to the next, in sd."""
    noise: float = 0.0
    """The variance of a continuous reading, as a multiple of what the readings show. 0: as declared."""
    lag: float = 0.0
    """About the samples by which the plant, as its sensors show it, may lag the readings of its inputs."""


_HOLD, _LACK, _WORTH_LESS = (Explanation(each) for each in range(3))

RIVALS = (
    # It starts ahead, so that right equations cost next to no accuracy.
    RivalPrior("declared", _HOLD, 0.0),
    # Equations are usually within a few per cent, and thermometers within a few times their noise.
    # Nobody knows how fast the error changes, so the speeds are spread over three decades.
    RivalPrior("steady", _LACK, -3.5, offset=0.03, wander=0.001, bias=3.0, noise=1.0),
    RivalPrior("slow", _LACK, -4.0, offset=0.03, wander=0.005, bias=3.0, noise=1.0, lag=15.0),
    RivalPrior("medium", _LACK, -4.0, offset=0.03, wander=0.025, bias=3.0, creep=1.0, noise=1.0, lag=3.0),
    RivalPrior("fast", _LACK, -5.0, offset=0.1, wander=0.12, sway=1.0, bias=3.0, noise=1.0, lag=15.0),
    RivalPrior("erratic", _LACK, -6.0, offset=0.2, wander=1.0, drift=3.0, sway=1.0, bias=3.0, noise=1.0),
    # Catalysts age and jackets foul whether or not a `drift` was declared.
    RivalPrior("ageing", _LACK, -4.0, offset=0.003, wander=0.001, drift=0.3, bias=1.0, noise=1.0),
    # A reading that lags, or is compressed, errs the same way for some twenty samples on end.
    RivalPrior("deaf", _WORTH_LESS, -4.0, offset=0.03, wander=0.005, bias=3.0, noise=16.0, lag=7.0),
    RivalPrior("biased", _WORTH_LESS, -4.0, bias=3.0, creep=1.0, noise=1.0, lag=3.0),
    RivalPrior("coloured", _WORTH_LESS, -4.0, bias=1.5, bias_memory=20.0, noise=0.5),
    RivalPrior("coloured_slow", _LACK, -5.0, offset=0.03, wander=0.01, bias=1.5, bias_memory=20.0, noise=0.5),
)
DECLARED = 0

LARGEST_OFFSET = 0.3  # of the largest term: an offset that no reading sees wanders no further
GROSS = 0.5  # of the largest term: a correction beyond this says that the balance is wrong, not inexact
PLAY = 1.25  # standard deviations by which a rival's slopes may lag its estimate
START = 10.0  # samples in which they may not, as the estimate moves far from a poor first guess
BEND = 0.4  # the share by which slopes change when a constant moves by its `sd`
LEARNER_ODDS = 5.5  # the head start of an observer that estimates the constants over those that do not
NOMINAL_SHARE = 0.85  # the most weight for those that do not

# Readings. A healthy one lies beyond 5 sd once in 1.7 million.
GATE = 5.0
HANDICAP = 8.0  # the most that its low weight counts against a rival that did expect a continuous reading
PROOF = 14.0  # the odds, of a million to one, that it takes to call a sensor stuck, or to take one back

INPUT_SPIKE = 10.0  # times the sd of all that an input does, by which a spike stands out from its neighbours

# The chance in one sample of each sudden change. Feeds change far more often than kinetics or sensors.
INPUT_STEP = 2e-4
CONSTANT_STEP = 1e-6
OFFSET_STEP = 1e-6
OFFSET_RAMP = 2e-8
STATE_JUMP = 1e-7
SENSOR_STEP = 1e-6
SENSOR_DRIFT = 3e-6
ANALYSER_STEP = 1e-4  # it reads a standard, or its sample line blocks
# The odds that such a change needs to be acted on. Equations known to be inexact cry wolf, and need more.
ALARM, ALARM_IF_INEXACT = 4.0, 30.0
# A sensor is blamed only for an error of this many sd, and once the equations have agreed with it so often.
SMALLEST_FAULT = 2.0
READINGS_ON_RECORD, RESULTS_ON_RECORD = 100.0, 3.0
# The usual sizes of sudden changes. Larger ones are rarer in proportion.
SENSOR_STEP_SIZE = 10.0  # in the sensor's sd
JUMP_SIZE = 10.0  # in the sd that the state has
OFFSET_SIZE = 0.03  # of the largest term
RAMP_SAMPLES = 400.0  # in which a ramp grows to the size of a step

# In an outage of this many time constants, the plant may have been stopped and started again.
OUTAGE_THAT_ERASES = 10.0

# The lab as judge.
SLIPS_IN_A_ROW = 4.0  # of the decimal point. After so many, the plant has changed by that factor after all
LAB_MEMORY = 20.0  # results
FOLLOWING = 0.5  # the sd of a state's move with the lab's blend, as a share of that move

DISCREPANCY = 0.25  # the share of each move of the plant that inexact equations may get wrong
USUAL_SAMPLES = 1000.0  # over which the plant's usual operating point is taken
