"""Turns the plant's timestamps into one unit's time, which goes back only when a wrong clock is set right.

A *stamp* is what the plant says. A *time* is `stamp + shift`; the shift is 0 unless the plant's clock has
jumped. A *moment* is a value of `time.monotonic()` on this machine.

The tags, the server and this machine each have a clock. No one of them moves the time alone.
"""

from collections import deque
from collections.abc import Collection
from math import inf
from statistics import median
from typing import Literal

_CONFIRM_SECONDS = 2.0  # a jump is believed once it has lasted this long,
_CONFIRM_SCANS = 3  # and for this many scans
_FAST = 1.5  # a clock that runs faster than this belongs to a simulator
_LONGEST_SCAN = 3600.0
_LONGEST_LEAP = 30 * 86400.0
_SAME_CLOCK = 5.0


class PlantClock:
    def __init__(self, period: float, local_offset: float) -> None:
        self.shift = 0.0
        self.speed = 1.0
        self.has_leapt = False  # forward, over time for which there are no readings
        self.floor = -inf  # the time of the last sample
        self.local_offset = local_offset  # this machine's Unix time, less the moment
        self.server_offset = local_offset  # and the server's
        self.is_followed = False  # the time comes from stamps, and not from the server's clock
        self.period = period
        self.delay = 0.0  # how old a stamp may be on arrival, by what the server has granted
        self._last_time = -inf
        self._last_moment = 0.0
        self._earlier_offset = -inf  # the time less the moment, as it was before the last outage
        self._previous = -inf
        self._jump_scans = 0
        self._jumped_at = 0.0
        self._wrong_since = inf
        self._speeds = deque([1.0] * 3, maxlen=3)
        self._window: tuple[float, float] | None = None

    @property
    def lag(self) -> float:
        """How long the grid may stand still for the stamps to catch up."""
        return max(1.0, self.period)

    @property
    def slack(self) -> float:
        return 2.0 + 1.5 * self.period + self.delay

    @property
    def newest(self) -> float:
        """The time of the newest scan."""
        return max(self._last_time, self.floor)

    @property
    def earliest(self) -> float:
        """The oldest time that a reading of the present can have."""
        return self.floor - self.lag - self.delay

    def server_time(self, moment: float) -> float:
        """This machine's clock where the two agree, since some servers set theirs only once a second."""
        is_same = abs(self.server_offset - self.local_offset) < _SAME_CLOCK
        return moment + (self.local_offset if is_same else self.server_offset)

    def judge(
        self, stamp: float, moment: float, newest: Collection[float]
    ) -> Literal["backed", "alone", "outvoted"]:
        """Whether other clocks agree with a tag's. `newest` has the last stamp of each tag, this one too."""
        server, reach = moment + self.server_offset, self.slack * self.speed

        def is_on_time(each: float) -> bool:
            return min(abs(each - server), abs(each - moment - self.local_offset)) <= self.slack

        if is_on_time(stamp):
            return "backed"
        others = [each for each in newest if abs(each - stamp) > reach]
        agreeing = len(newest) - len(others)
        if disagreeing := sum(map(is_on_time, others)):
            return "backed" if agreeing > disagreeing + 1 else "outvoted"  # the server has a vote too
        agreeing += sum(abs(each - stamp) < abs(each - server) for each in others)  # quiet tags
        return "backed" if agreeing > 1 or self.speed > 1 else "alone"

    def correction(self, moment: float, newest: Collection[float]) -> float:
        """What to add to the time, once the plant's clock and this machine's have agreed against it."""
        now, local = self.now(moment), moment + self.local_offset
        error = -self.shift if self.is_followed else self.server_time(moment) - now
        if not self.is_followed and (
            abs(error) < _SAME_CLOCK + self.slack
            or any(each > now + error / 2 > now + error for each in newest)
        ):
            error = 0.0
        if self.speed > 1 or not abs(now + error - local) < abs(now - local) / 2:
            self._wrong_since = inf
            return 0.0
        self._wrong_since = min(self._wrong_since, moment)
        return round(error, 3) if moment - self._wrong_since >= _CONFIRM_SECONDS else 0.0

    def move(self, seconds: float) -> None:
        """Applies a correction. Going back, the past goes back too. Going forward leaves a gap."""
        self._last_time += seconds
        self.floor += min(seconds, 0.0)
        self.shift, self._earlier_offset, self._wrong_since = 0.0, -inf, inf

    def now(self, moment: float) -> float:
        """The newest time heard of, plus the real time since. Minus infinity if there was none."""
        return self._last_time + max(0.0, moment - self._last_moment)

    def restore(self, last_sample: float, away: float, moment: float) -> None:
        """Goes on from a checkpoint that was saved `away` seconds ago."""
        self.floor = last_sample
        self._last_time, self._last_moment = last_sample + max(0.0, away), moment

    def is_ticking(self, stamp: float, reference: float) -> bool:
        """Whether a stamp can start the grid: it is near a second clock, or follows the stamp before it."""
        step, self._previous = stamp - self._previous, stamp
        return abs(stamp - reference) <= self.slack or 0 < step < max(_LONGEST_SCAN, self.slack)

    def join(self, stamp: float, moment: float) -> float:
        """Takes up the plant's clock after an outage, and returns the stamp's time."""
        expected = self.now(moment)
        self._window, self._earlier_offset = None, expected - moment
        if self.floor == -inf:
            self.shift = 0.0
        elif abs(stamp + self.shift - expected) > self.slack or stamp + self.shift < self.floor - self.lag:
            latest = max(expected, moment + self.local_offset) + _LONGEST_LEAP
            self.shift = 0.0 if self.floor - self.lag <= stamp <= latest else expected - stamp
        self._set_time(stamp + self.shift, moment)
        return self._last_time

    def observe(self, stamps: list[float], moment: float, regular: bool) -> tuple[float, float]:
        """Takes a batch's stamps, sorted, and returns the lowest and highest time that can be believed.

        Only `regular` stamps, those of continuous signals, can show that the clock has jumped.
        """
        if regular:
            self.measure_speed(stamps[-1], moment)
        pace = 2 * self.speed if self.speed > 1 else 1.0
        low = self.earliest
        high = self._last_time + (moment - self._last_moment) * pace + self.slack
        newest = -inf
        for stamp in stamps:
            if stamp + self.shift > high:
                break
            newest = stamp + self.shift
            high = max(high, newest + self.slack)
        last = stamps[-1] + self.shift
        if regular and last > high and abs(last - moment - self._earlier_offset) <= self.slack:
            # A server that thaws first hands over the scan at which it froze, and only then the present.
            self.has_leapt, self._earlier_offset = True, -inf
            self._set_time(last, moment)
            return last - self.period, last
        if newest >= low:
            self._jump_scans = 0
            if newest > self._last_time:
                self._set_time(newest, moment)
        elif regular and self._has_jumped(stamps[-1], moment):
            self._follow_jump(stamps[-1], moment)
            return self._last_time - self.period, self._last_time
        return low, high

    def _has_jumped(self, stamp: float, moment: float) -> bool:
        if not self.is_ticking(stamp, inf) or not self._jump_scans:
            self._jump_scans, self._jumped_at = 0, moment
        self._jump_scans += 1
        return self._jump_scans >= _CONFIRM_SCANS and moment - self._jumped_at >= _CONFIRM_SECONDS

    def _follow_jump(self, stamp: float, moment: float) -> None:
        # No time has passed in the reactor, so a jump is only taken where it sets a wrong clock right.
        expected, local = self.now(moment), moment + self.local_offset
        is_better = abs(stamp - expected) <= self.slack or abs(stamp - local) < abs(expected - local) / 2
        self.shift = 0.0 if is_better and stamp >= self.floor - self.lag else expected - stamp
        self.has_leapt = stamp + self.shift > expected + self.slack
        self._set_time(stamp + self.shift, moment)

    def _set_time(self, time: float, moment: float) -> None:
        self._last_time, self._last_moment, self._jump_scans = time, moment, 0

    def measure_speed(self, stamp: float, moment: float) -> None:
        if self._window is not None:
            first_stamp, first_moment = self._window
            if moment - first_moment < 0.5:
                return
            self._speeds.append((stamp - first_stamp) / (moment - first_moment))
            speed = median(self._speeds)  # a jump spoils one window only
            self.speed = speed if speed > _FAST else 1.0
        self._window = stamp, moment
