"""The words in which supervision reports, and their places in a row. Nothing here needs numba."""

from enum import IntEnum
from typing import Literal

Quality = Literal["good", "uncertain", "bad"]

# A sample is one row: TIME, SEQUENCE, the seconds of outage before it, the raw readings, for each sampled
# sensor whether its result is confirmed, then for each whether it is only a limit, the batch id if any,
# and the sensors' `in_service` tags.
OUTAGE, READINGS = 2, 3
ID_WORDS = 8  # numbers that spell a batch id
# An estimate is one row too: these five, then the spans in `Layout.spans`.
TIME, SEQUENCE, OBSERVER, CAUSE, LOG_LIKELIHOOD, HEADER = range(6)
# The span "far" is 1 for a sampled sensor whose estimate has lost track. Without equations it may also be:
HOLDING, UNSEEN, NOVEL = -1.0, -2.0, -3.0  # it has had too few results; none; none with such tags


class Cause(IntEnum):
    """Why an estimate is not good. Of several, the highest is reported. Stores hold these numbers."""

    NONE = 0
    CONVERGING = 1
    IMPRECISE = 2
    SUSPECT_SENSOR = 3
    LOST_INPUT = 4
    UNEXPLAINED = 5
    OVERLOADED = 6
    LINK_LOST = 7
    NO_INPUT = 8
    DIVERGED = 9
    LINK_DOWN = 10
    NOT_RUNNING = 11

    @property
    def quality(self) -> Quality:
        return "good" if self is Cause.NONE else "uncertain" if self < Cause.NO_INPUT else "bad"


class Health(IntEnum):
    """The condition of a sensor or a measured input."""

    OK = 0
    MISSING = 1
    OUT_OF_RANGE = 2
    SPIKE = 3
    JUMPED = 4
    FROZEN = 5
    DRIFTING = 6
    DISAGREES = 7
    OVERDUE = 8
    OUT_OF_SERVICE = 9
    SERVICE_UNKNOWN = 10


class Lapse(IntEnum):
    """What is not known of the run in hand. It says more than the Cause that goes with it."""

    NONE = 0
    START_UNSEEN = 1
    EVENT_UNSEEN = 2
    START_UNDEFINED = 3
    EVENT_UNDEFINED = 4
    START_INPUT_UNREAD = 5
    ID_LOST = 6
    EVENT_INPUT_UNREAD = 7
    EDITED = 8


class Standing(IntEnum):
    """Whether an observer can be selected."""

    ACTIVE = 0
    FAILED = 1
    UNSUITED = 2


class Explanation(IntEnum):
    """Why the readings are as they are. Each is published with a weight, under its name in lower case."""

    EQUATIONS_HOLD = 0
    EQUATIONS_LACK_SOMETHING = 1
    READINGS_WORTH_LESS = 2
    SUDDEN_CHANGE = 3
    SENSOR_FAULT = 4
    LAB_RESULT_WRONG = 5
    LAB_LEVEL_ONLY = 6
    LEARNT_FROM_TAGS = 7
