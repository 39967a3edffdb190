"""Tells an analyser's new result from the old one that its tag still holds.

Stamps, times and moments are as in clock.py.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

Reading = float | str  # text is a batch id, or a result below a limit, such as "<0.01"

STARTING = 5.0  # a stamp this near its server's start may be that of a start value

_SURELY_EMPTY = 2.0  # a gateway may show a tag empty for a moment, until it has fetched the old result
_SCANS_OF_SILENCE = 2.5  # a tag may be stamped anew each time that it is read or sampled
_BRIEF_ABSENCE = 15.0  # the most by which a result may be mistimed, if its server stamps each read anew
_JUST_READ = 1.5  # a younger stamp may be that of the read


class Found(NamedTuple):
    """A different value, in a tag that was not followed for a while. Only its stamp can show it to be new."""

    value: Reading
    stamp: float | None  # None if it shows nothing
    least_age: float  # at which the stamp cannot be that of a scan
    is_known: bool  # it equals a result that has counted


@dataclass(slots=True, eq=False)
class Analyser:
    every: float | None = None  # the usual time between results
    result: Reading | None = None  # the last one, also from before the tag was read anew
    empty_at: float = inf  # the moment since which the tag is known to have no result yet
    silent_since: float = inf  # the time at which the tag last showed a result, if it still has it
    _is_followed: bool = False  # it has shown a result since it was last read anew
    _followed_until: float = -inf  # the time up to which no result was missed, before it was read anew
    _stamp: float | None = None  # of `result`
    _earlier: Reading | None = None  # the result before that
    _known: tuple[Reading | None, ...] = ()  # the last two, until a tag that is read anew has caught up
    _server_start: float | None = -inf  # its stamp, if the server may have restarted. None if unknown
    _looked: tuple[Reading | None, float | None] = (None, None)
    _scans: tuple[float, float] = (0.0, 0.0)  # between the stamps of one value: the last but one, the last

    def forget(self, time: float = -inf, moment: float = -inf, server_start: float | None = None) -> None:
        """The tag is about to be read anew. If its server ran on, give the last sample's time and moment."""
        was_known = self._is_followed or moment - self.empty_at >= _SURELY_EMPTY
        if self._is_followed or self._server_start == -inf or time == -inf:
            self._server_start = server_start if time == -inf else -inf
        self._followed_until = time if was_known else min(time, self._followed_until)
        self._known = self._known or (self._earlier, self.result)
        self._is_followed, self.empty_at, self.silent_since, self._looked = False, inf, inf, (None, None)

    def move(self, seconds: float) -> None:
        self.silent_since += seconds
        self._followed_until += seconds

    def look(self, value: Reading | None, stamp: float | None) -> None:
        """Learns from every read whether the server stamps a value anew while it stays."""
        (before, stamped), self._looked = self._looked, (value, stamp)
        if value is None or before is None or stamp is None or stamped is None:
            return
        if value != before:
            self._scans = self._scans[1], 0.0
        elif stamp > stamped:
            self._scans = self._scans[0], stamp - stamped

    def is_repeat(self, value: Reading, time: float, restamped_after: float, scan: float) -> bool:
        """Whether a value that equals the last result is a new one."""
        silence = min(time - self.silent_since, restamped_after)
        return value == self.result and is_between_results(silence, self.every, scan)

    def is_change(self, value: Reading, moment: float, came_by: float) -> bool:
        """Whether it is another result, of known age. It was in the tag at the time `came_by`.

        The first value that a tag shows may have sat there for hours, unless it was lately seen without it.
        A redundant server may be a result behind, and one that restarts may fetch the last result again.
        """
        return value not in (self.result, *self._known) and (
            self._is_followed
            or moment - self.empty_at >= _SURELY_EMPTY
            or self._followed_until + _BRIEF_ABSENCE >= came_by > -inf
        )

    def found(self, value: Reading, stamp: float | None, last_sample: float) -> Found | None:
        """Of a value that is no change and no repeat. None if it is not news. `last_sample` is a stamp."""
        if self._is_followed or value == self.result or last_sample == -inf:
            return None
        is_later = stamp is not None and stamp > (self._stamp or last_sample)
        if not is_later and (value in self._known or (stamp is not None and self.result is None)):
            return None
        start = self._server_start
        is_own = is_later and stamp is not None and start is not None and abs(stamp - start) > STARTING
        least_age = max(_JUST_READ, _SCANS_OF_SILENCE * max(self._scans))
        return Found(value, stamp if is_own else None, least_age, value in self._known)

    def take(self, value: Reading | None, time: float, stamp: float | None, is_result: bool) -> None:
        self.silent_since = inf if value is None else time
        if value is None:
            return
        if is_result or value in self._known[-1:]:
            self._known = ()
        if value != self.result:
            self._earlier = self.result
        self.result, self._stamp, self._is_followed = value, stamp, True

    def confirm(self) -> None:
        """What was found has turned out to be a result."""
        self._known = ()


def is_between_results(silence: float, every: float | None, scan: float) -> bool:
    """Whether an equal value with a new stamp, after this silence, is a new result.

    A new stamp alone does not say so, since a scan gives one too, and a scan may be slow. But no
    scan of a tag is nearly as slow as the analyser behind it.
    """
    return every is not None and silence > max(every / 2, _SCANS_OF_SILENCE * scan)
