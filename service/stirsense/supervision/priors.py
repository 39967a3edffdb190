"""Every tuning number of supervision, with its reason. The same figures serve every plant.

Times count in the unit's own samples, or in its pace: a tenth of a balance's time constant, but at least
one sample. Odds are natural logarithms. A figure for averaging is the share that each new value gets.
"""

import math
from typing import NamedTuple

from stirsense.supervision.verdicts import Explanation


class HypothesisPrior(NamedTuple):
    """A lasting way in which a plant can differ from its configuration."""

    name: str
    explanation: Explanation
    odds: float
    offset: float = 0.0
    """The sd of an offset on each rate at the start, as a share of that rate's largest term."""
    wander: float = 0.0
    """How far the offset wanders in 1,000 paces, as the same share."""
    is_proportional: bool = False
    """The offset grows and shrinks with that term, as an error in a feed does with the flow."""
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
_H = HypothesisPrior

HYPOTHESES = (
    # It starts ahead, so that right equations cost next to no accuracy.
    _H("declared", _HOLD, 0.0),
    # Equations are usually within a few per cent, and thermometers within a few times their noise.
    # Nobody knows how fast the error changes, so the speeds are spread over three decades.
    _H("steady", _LACK, -3.5, offset=0.03, wander=0.001, bias=3.0, noise=1.0),
    _H("slow", _LACK, -4.0, offset=0.03, wander=0.005, bias=3.0, noise=1.0, lag=15.0),
    _H(
        "medium",
        _LACK,
        -4.0,
        offset=0.03,
        wander=0.05,
        is_proportional=True,
        bias=3.0,
        creep=1.0,
        noise=1.0,
        lag=3.0,
    ),
    _H("fast", _LACK, -5.0, offset=0.1, wander=0.12, bias=3.0, noise=1.0, lag=15.0),
    _H("erratic", _LACK, -6.0, offset=0.2, wander=1.0, drift=3.0, bias=3.0, noise=1.0),
    # Catalysts age and jackets foul whether or not a `drift` was declared.
    _H("ageing", _LACK, -4.0, offset=0.003, wander=0.001, drift=0.3, bias=1.0, noise=1.0),
    # A reading that lags, or is compressed, errs the same way for some twenty samples on end.
    _H("deaf", _WORTH_LESS, -4.0, offset=0.03, wander=0.005, bias=3.0, noise=16.0, lag=7.0),
    _H("biased", _WORTH_LESS, -4.0, bias=3.0, creep=1.0, noise=1.0, lag=3.0),
    _H("coloured", _WORTH_LESS, -4.0, bias=1.5, bias_memory=20.0, noise=0.5),
    _H("coloured_slow", _LACK, -5.0, offset=0.03, wander=0.01, bias=1.5, bias_memory=20.0, noise=0.5),
)
DECLARED = 0
PACES = 1000.0  # as above
LARGEST_OFFSET = 0.3  # of the largest term: an offset that no reading sees wanders no further
LEAST_TERM = 0.1  # of its usual size, which a proportional offset keeps when its term vanishes
TIMING = 0.2  # the share of a lag's effect that is lost by taking a dead time for it
RELINEARISATION = 1.25  # standard deviations by which a hypothesis's slopes may lag its estimate
START = 10.0  # samples in which they may not, as the estimate moves far from a poor first guess
BEND = 0.4  # the share by which slopes change when a constant moves by its `sd`
LEAST_SPREAD = 1e-3  # of a state's size, by which it can follow a jump though its start was exact

# The unit's scales.
PACE = 0.1  # of a time constant
SLOWEST = 1000.0  # samples: the longest time constant that is told from none at all
SCALE_AVERAGING = 0.02
GAUGE_EVERY = 5  # samples, once the averages have settled: a look costs as much as a small filter's step
USUAL_SAMPLES = 1000.0  # over which the plant's usual operating point is taken

# Scores, which are log-likelihoods behind the best member.
WORST_SAMPLE = 25.0  # the most that one sample can cost
LOWEST_SCORE, LOWEST_LAB_SCORE = -200.0, -20.0
LAB_MEMORY = 20.0  # results
FIT_WITHOUT_LAB, FIT_WITH_LAB = 100.0, 2.5  # the lead in fit beyond which only its logarithm counts
GREAT_CHANGE = 100.0  # the odds of a change after which the scores count for a third
LEARNER_ODDS = 5.5  # the head start of an observer that estimates the constants over those that do not
NOMINAL_SHARE = 0.85  # the most weight for those that do not
LONGEST_REST = 256  # samples that a failing member sits out
BACKOFF_KEPT = 0.9  # the share of that pause which each sound sample leaves
HOPELESS_AFTER = 50  # samples in a row at the worst score

# Raw readings. Without a `range`, noise may carry one so many sd past its state's bounds.
SDS_PAST_BOUND = 10.0
# A transmitter reads a little past its span: at most these shares of its `range` and of its largest reading,
# and so many of a sensor's sd. Further out, it signals a failure.
HAIR, HAIR_OF_READINGS, HAIR_SDS = 0.01, 0.02, 3.0
# Nothing foretells an input, so one is refused only if it is this large and this many times any before it.
VAST, VAST_FACTOR = 1e9, 1e4
INPUT_PATIENCE, SENSOR_PATIENCE = 2.0, 4.0  # usual gaps between readings, after which a channel is lost
GAP_AVERAGING, LONGEST_GAP = 0.2, 3.0  # one long outage must not make gaps seem usual
OVERDUE = 2.5  # times `every`. One result may go missing, and the next be somewhat late
SHORTEST_OUTAGE = 1.5  # samples. A restart that has lost none is no outage
OUTAGE_THAT_ERASES = 10.0  # time constants, in which the plant may have been stopped and started again

# Runs of equal readings.
REPEAT_AVERAGING = 0.05
FIRST_RUN = 5.0  # repeats. Until a first run has ended, a repeat is more likely held than fresh
RUNS_OF_EVIDENCE = 12.0  # for a signal that turns at every change. White noise turns at two in three
TURNS_OF_NOISE = 0.4  # the least share of its changes at which a noisy signal turns
NEVER_MOVED = 14.0  # repeats from the start, after which the equations may call a sensor stuck
FEWEST_REPEATS = 0.25
FINE = 0.3  # of a signal's usual change, under which its smallest one shows that it is not rounded
LONGEST_HOLD = 12.0  # samples, of a noisy signal

# Inputs.
INPUT_AVERAGING = 0.005
LEAST_MOVE = 0.01  # of its value, for an input that has never been seen to move
SAMPLES_TO_MOVE = 100.0  # in which an unknown input can get anywhere in its usual range
INPUT_SPIKE = 10.0  # times the sd of all that an input does, by which a spike stands out from its neighbours
FROZEN_FOR = 1000.0  # samples, after which an input that the plant contradicted is tried again
SLOW_SENSOR = 10.0  # samples, in which a sensor may yet show that a spike was real

# The gate. A healthy reading lies beyond 5 sd once in 1.7 million.
GATE = 5.0
STILL_WITHHELD = 2.5  # sd, for a reading that errs as the last withheld one did
NARROW_DEADBAND = 0.5  # of the sensor's sd: noise would pass it
ABSURD = 1000.0  # times the expected size: never followed
HANDICAP = 8.0  # the most that its low weight counts against a member that did expect a continuous reading
PROOF = 14.0  # the odds, of a million to one, that it takes to call a sensor stuck, or to take one back
ALIKE = 3.0  # the factor within which two errors are the same one
INNOVATION_AVERAGING = 0.02
MOST_ROUGHNESS = 10.0  # times the noise so far, which one reading can show
ROUGHNESS_BY_CHANCE = 0.3
BIAS_LIMIT, POWER_LIMIT = 0.7, 4.0  # seven standard deviations of the average; twice the stated noise

# Results. An instrument reports within this share of a time constant, or within so many samples.
ANALYSER_CYCLE, SHORTEST_CYCLE = 0.25, 5.5
SENT_AGAIN = 0.25  # of the usual time between results, within which the same digits are the same result
DECIMAL_SLIPS = (0.001, 0.01, 0.1, 10.0, 100.0, 1000.0)
SLIPS_IN_A_ROW = 4.0  # after so many, the plant has changed by that factor after all
GROSS_SLIP = 0.8  # of the larger of a result and its forecast, which can be told with no record

# The chance in one sample of each sudden change. Feeds change far more often than kinetics or sensors.
INPUT_STEP = 2e-4
CONSTANT_STEP = 1e-6
OFFSET_STEP = 1e-6
OFFSET_RAMP = 2e-8
STATE_JUMP = 1e-7
SENSOR_STEP = 1e-6
SENSOR_DRIFT = 3e-6
ANALYSER_STEP = 1e-4  # it reads a standard, or its sample line blocks
# Their usual sizes. Larger ones are rarer in proportion, up to the largest.
SENSOR_STEP_SIZE = 10.0  # in the sensor's sd
JUMP_SIZE, LARGEST_JUMP = 10.0, 3.0  # in the sd that the state has, and in its size
OFFSET_SIZE, LARGEST_OFFSET_STEP = 0.03, 10.0  # of the largest term
RAMP_SAMPLES = 400.0  # in which a ramp grows to the size of a step
SIZE_BY_CHANCE = 4.0  # variances of its estimate, beyond which the readings show a change's size
# Their onsets: one every so many samples, and whenever an innovation is so many sd.
ONSET_EVERY, LARGE_INNOVATION = 16, 3.0
OLDEST_ONSET = 4096
UNLIKELY_ONSET = -4.0  # the odds under which even the likeliest may be given up

# The odds that a change needs to be acted on. Inexact equations raise false alarms, and need more.
CALM = 0.5  # the odds under which no change is suspected
ALARM, ALARM_IF_INEXACT = 4.0, 30.0
DECISIVE = 3.0  # odds against the other side
EXPLAINED = 0.7  # the share of the withheld readings' misfit that a change must account for
LONGEST_SPIKE = 3.0  # samples
USUAL_DOUBT, UNTESTED_DOUBT = 20.0, 7.0  # samples before any verdict: with the test, and without
DOUBT = 3.0  # time constants, after which the process is blamed
LONGEST_DOUBT, UNCHECKED_DOUBT = 1000.0, 100.0  # samples: with another sensor to check by, and without
NONLINEARITY = 0.25  # of a change's spread. The test is linear, so one reading must not settle all of it
FAULT_KNOWN = 0.95  # of its effect. With the whole spread, the faulty reading would be taken back at once

# A sensor is blamed only for an error of this many sd, and once the equations have agreed with it so often.
SMALLEST_FAULT = 2.0
READINGS_ON_RECORD, RESULTS_ON_RECORD = 100.0, 3.0
SUSPECT, STILL_SUSPECT = 0.7, 0.3  # the probability of its fault at which it is named, and stays so
MENDING = 1.0  # odds a reading that a fault has ended: so a sensor within 1.4 sd is taken back
FAULT_AVERAGING = 0.1
EXCLUSION, LONGEST_EXCLUSION = 5.0, 8.0  # time constants, and the multiple of that for a large error
PROBATION = 200.0  # the most samples for which a jump that was followed lowers the quality

# The band and the quality.
DISCREPANCY = 0.25  # the share of each move of the plant that inexact equations may get wrong
PRESENT_MOVE = 0.25  # the weight in that of where the plant is now, beside where it has been
WRONG_AT_START = -4.0  # the odds that equations, and not a first guess, are at fault where the two conflict
FOLLOWING = 0.5  # the sd of a state's move with the lab's blend, as a share of that move
GROSS = 0.5  # of the largest term: a correction beyond this says that the balance is wrong, not inexact
CONVERGING, LONGEST_CONVERGENCE = 5, 3000  # samples
WORN_OFF = 1 / 9  # of the starting variance
# Without equations, lost tags matter if they usually add these shares of the value's sd and of the results'.
LOST_OF_BAND, LOST_OF_SPREAD = 0.5, 0.1

# Runs. A start is as good as seen if its time is known within a few samples or a share of the longest run.
FEW_SAMPLES, SHARE_OF_RUN = 3.0, 0.01
UNKNOWN_AGE = 1000.0  # samples, for a run that was going before the first one
REGULAR_ID = 3.0  # readings in a row, after which a silence as long means that its tag is lost
GAP, KNOWN_PERIOD = 20.0, 5.0  # usual times between samples, once so many have shown what is usual
UNLIKELY_EVENT = 0.05  # the chance of an unseen event up to which the estimate is still good
# The error that an unseen start or event may have left is over where a sensor agrees within so many sd.
AGREES = 2.0
HARMLESS, WASHED_OUT = 0.25, 1e-4  # of the published variance, and of the state's size
