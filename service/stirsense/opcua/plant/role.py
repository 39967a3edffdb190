"""Whether this service is the one that writes, as the plant's heartbeat tags tell. It keeps no clock."""

import logging
import random
from collections import deque
from collections.abc import Callable, Collection, Mapping
from math import inf

log = logging.getLogger(__name__)

_CACHE_LAG = 5.0  # for which a read may still show an earlier write
_MEMORY = 10.0  # of another writer; longer with a long sample period
_BOTH_WRITE = 2.0  # after which the tags have failed to settle it, as a bit or a handshake may


class Beats:
    """What this service has written to one heartbeat tag, and what it has seen there."""

    def __init__(self) -> None:
        self.period = 1.0
        self.seen: object = None
        self.seen_at = self.sent_at = -inf
        self._own: deque[tuple[float, object]] = deque()
        self._foreign: deque[tuple[float, object]] = deque(maxlen=2)
        self.start_anew()

    def start_anew(self) -> None:
        """At random, or two services could count in step and never see each other. A bit still toggles."""
        self.count = 2 * random.randrange(2**13) + (self.seen is True)
        self._own.clear()
        self._foreign.clear()

    def note_sent(self, value: object, now: float) -> None:
        self.sent_at = now
        self._own.append((now, value))
        while len(self._own) > 2 and now - self._own[1][0] > _CACHE_LAG:
            self._own.popleft()

    def note_seen(self, value: object, now: float) -> bool:
        """Whether it has moved, and not to the last value that was sent."""
        has_moved = self.seen_at > -inf and value != self.seen
        self.seen, self.seen_at = value, now
        if not has_moved:
            return False
        # A PLC's handshake puts the same value back each time. Another writer counts.
        if value and all(value != each for _, each in (*self._own, *self._foreign)):
            self._foreign.append((now, value))
        return not self._own or value != self._own[-1][1]

    @property
    def is_overwritten(self) -> bool:
        return bool(self._foreign) and self.seen == self._foreign[-1][1]

    def has_second_writer(self, now: float, memory: float = _MEMORY) -> bool:
        """One value is not enough: it may be the last write of a service that was cut off."""
        return len(self._foreign) == 2 and now - self._foreign[0][0] < max(memory, 5 * self.period)


class Role:
    def __init__(self) -> None:
        self.takeover_after: float | None = None
        """None for a service that is alone, and always writes."""
        self.is_active = True
        self.listeners: list[Callable[[str], None]] = []  # called with a sentence, after each change
        self.partner_is_active = False
        self.beat_at = -inf
        """When the plant last took a heartbeat of this service's."""
        self._looked_at = self._still_since = self._active_since = -inf
        self._both_since = inf
        self._is_leaving = False

    def join_pair(self, takeover_after: float) -> None:
        """Before the first write. Later calls change only the time."""
        self.is_active &= self.takeover_after is not None
        self.takeover_after = takeover_after

    def sees_the_tags(self, now: float) -> bool:
        """So lately that the partner cannot have taken over since. After a freeze it is false."""
        return self.takeover_after is None or now - self._looked_at < self.takeover_after / 2

    def may_write(self, now: float) -> bool:
        return self.is_active and self.sees_the_tags(now)

    def review(self, now: float) -> None:
        if self.takeover_after is not None and now - self._looked_at > self.takeover_after:
            self._become(False, "it cannot read the heartbeat tags", now)

    def judge(self, seen: Mapping[Beats, object], can_beat: bool, asked_at: float, now: float) -> None:
        """After each read of the tags. `seen` has those that could be read, in one order on both services."""
        moved = [beats for beats, value in seen.items() if beats.note_seen(value, now)]
        if (limit := self.takeover_after) is None or not seen:
            return
        self.review(asked_at)
        if moved or not self.sees_the_tags(asked_at):
            self._still_since = now
        self._looked_at = asked_at
        if self.is_active:
            self._still_since = now
            if self._is_superseded(seen, bool(moved), asked_at, limit):
                self._become(False, "another service is writing", now)
        # One that could only write a bad quality leaves that to an active partner.
        elif asked_at - self._still_since >= limit and (can_beat or not self.partner_is_active):
            self._become(True, f"the heartbeat has stood still for {limit:g} s", now)

    def hear_partner(self, is_active: bool, beat_age: float | None, goes_first: bool, now: float) -> None:
        """A PLC that resets the tag at once hides the partner's beats, so those that it reports count too."""
        self.partner_is_active, beat_at = is_active, now - (inf if beat_age is None else beat_age)
        self._still_since = max(self._still_since, beat_at)
        are_beating = now - min(beat_at, self.beat_at) < (self.takeover_after or 0) / 2
        self._both_since = min(self._both_since, now) if is_active and self.is_active and are_beating else inf
        if goes_first and now - self._both_since > _BOTH_WRITE:
            self._become(False, "its partner is writing too", now)

    def take_over(self, now: float) -> None:
        """From a partner that has stopped writing for good."""
        if self.sees_the_tags(now):
            self._become(True, "its partner is stopping", now)

    def leave(self) -> bool:
        """At a stop: it writes no more, and takes nothing over. Returns whether it was active."""
        was_active, self.is_active, self._is_leaving = self.is_active, False, True
        return was_active

    def _is_superseded(self, tags: Collection[Beats], has_moved: bool, asked_at: float, limit: float) -> bool:
        if asked_at - max(self._active_since, *(each.sent_at for each in tags)) > limit / 2:
            return has_moved
        # A service yields when it sees the other's count after its own last one, which cannot be so for both.
        # That holds for one tag. With several, each service could lose one.
        first = next((each for each in tags if asked_at - each.sent_at < limit), None)
        if first is None or first.sent_at >= asked_at:
            return False
        return first.is_overwritten and first.has_second_writer(asked_at, limit)

    def _become(self, is_active: bool, cause: str, now: float) -> None:
        if is_active == self.is_active or self._is_leaving:
            return
        self.is_active, self._both_since = is_active, inf
        self._active_since = self._still_since = now
        text = f"this service is now {'active' if is_active else 'the standby'}, because {cause}"
        log.warning("%s", text)
        for listener in self.listeners:
            listener(text)
