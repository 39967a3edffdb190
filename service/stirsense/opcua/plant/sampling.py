"""Assembles one unit's tag changes into samples on a time grid.

There is no timer here. Time passes only when the server shows that it is alive, so a dead link cannot be
taken for a quiet plant. A sample is made once all changes up to its time have arrived: the tags have reported
later ones, or the delay that the server granted has passed.

Stamps, times and moments are as in clock.py.
"""

import logging
from collections import Counter, deque
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil, floor, inf
from operator import itemgetter
from typing import NamedTuple

from stirsense.opcua.plant.analyser import Analyser, Found, Reading
from stirsense.opcua.plant.clock import PlantClock
from stirsense.opcua.plant.stamps import Playback, StampScreen, newest_stamps

log = logging.getLogger(__name__)

RAREST_RESPONSE = 0.5  # `advance` is called at least this often, unless all tags are polled

_JOIN_WAIT = 2.0  # for a first scan, before the plant is taken to be quiet
_SCAN_WAIT = 0.1  # for the rest of a scan
_QUIET_WAIT = 0.5  # for any change at all, before the held values make a sample
_RESULTS_KEPT = 100  # while no samples are taken

Result = tuple[float, str, Reading]  # an analyser's: its time, its key and its value


class Sample(NamedTuple):
    time: float
    readings: dict[str, Reading]
    received: float
    after_outage: bool = False
    missed: int = 0  # grid points before this one that got no sample
    backdated: tuple[Result, ...] = ()  # analyser results stamped before the last sample
    longest_gap: Callable[[], float] = lambda: 0.0  # to the next sample. Grants may change before it comes
    gaps: Mapping[str, float] = {}  # in samples, of the sensors that the server reports more rarely
    skipped: tuple[tuple[str, Reading], ...] = ()  # results that came unseen, at an unknown time
    set_back: float = 0.0  # the seconds by which all earlier times must be set back

    def results(self, analysers: Container[str]) -> list[Result]:
        """Those that it brings, oldest first. An edit may have removed an analyser since."""
        own = ((self.time, key, value) for key, value in self.readings.items())
        return [each for each in (*self.backdated, *own) if each[1] in analysers]

    def in_place_of(self, dropped: Sequence["Sample"], analysers: Container[str]) -> "Sample":
        """This sample after an outage, with all that must not be lost of the `dropped` ones before it."""
        results: list[Result] = []
        for each in (*dropped, self):
            results = [(time - each.set_back, key, value) for time, key, value in results]
            results += each.backdated if each is self else each.results(analysers)
        return self._replace(
            after_outage=True,
            backdated=tuple(results),
            skipped=tuple(result for each in (*dropped, self) for result in each.skipped),
            set_back=sum(each.set_back for each in (*dropped, self)),
        )


@dataclass(slots=True, eq=False)
class Channel:
    """One unit's view of one tag."""

    key: str
    analyser: Analyser | None = None  # of a `sampled` sensor
    tells_run: bool = False  # it says whether the unit is running, so it is needed between runs too
    interval: float = 0.0  # between a sensor's readings, as granted; 0 for a value that holds, like an input
    is_new: bool = True  # the next value is whatever sat in the tag when it was first read
    stamp: float | None = None
    time: float = -inf
    until: float = -inf  # its newest value is the nearest one for grid points up to here
    held: Reading | None = None
    counts_again_at: float = -inf  # the time from which `held` is a reading
    is_off: bool = False  # no other clock agrees with its stamps
    playback: Playback = field(default_factory=Playback)
    withheld: Reading | None = None  # its newest value, while that may be played back
    counted: tuple[float, Reading] | None = None  # an analyser's last result that was handed on, and its time


Change = tuple[Channel, Reading | None, float | None]  # the channel, its reading, the stamp


class Sampler:
    def __init__(
        self, unit: str, period: float, channels: Iterable[Channel], deliver: Callable[[Sample], None]
    ) -> None:
        self.unit = unit
        self.period = period
        self.clock = PlantClock(period, 0.0)
        self.ran_at = inf  # the moment of the last sample at which the unit was running; inf if it always is
        self.is_running = False
        self.keeps_grid_for = 0.0  # after an outage no longer than this, the samples keep their phase
        self._sampling = self._delivery = 0.0
        self._emitted_at = -inf
        self._results: list[tuple[float, Channel, Reading]] = []  # with their times
        self._early_results: deque[tuple[float, Channel, Reading, float | None]] = deque(maxlen=_RESULTS_KEPT)
        self._found: deque[tuple[float, Channel, Found]] = deque(maxlen=_RESULTS_KEPT)  # with their moments
        self._pending: list[tuple[float, Channel, Reading | None]] = []
        self._joining_since: float | None = None
        self._newest_stamp = -inf
        self._origin = 0.0
        self._index = 0
        self._until = -inf  # the latest `until` of any channel
        self._reached_at: float | None = None  # when the scan for the next sample began to arrive
        self._elapsed_until = -inf  # grid points up to here have really passed, so held values may fill them
        self._has_news = self._after_outage = False
        self._is_clock_sound = True  # the last scan's stamps were believed, so an analyser's are too
        self._missed = 0
        self._shift = self._set_back = 0.0
        self._screen = StampScreen(unit, self.clock)
        self.rewire(period, channels, deliver)

    def rewire(self, period: float, channels: Iterable[Channel], deliver: Callable[[Sample], None]) -> None:
        """The grid goes on from the last sample, and the channels that stay keep what they have."""
        if self._index:
            self._origin, self._index = self._due - self.period, 1
        self.period = self.clock.period = period
        self.channels = {each.key: each for each in channels}
        self.analysers = {key for key, each in self.channels.items() if each.analyser}
        self._continuous = [each for each in self.channels.values() if not each.analyser]
        self._awaited = [each for each in self._continuous if each.is_new and self.is_running]
        self._deliver = deliver

    def expect(self, delivery: float, samplings: Sequence[float]) -> None:
        """How long the server may sit on a change (0 for a complete read), and how often it looks for one."""
        self._delivery, self._sampling = delivery, min(samplings, default=0.0)
        self.clock.delay = max(samplings, default=0.0) + delivery

    @property
    def _due(self) -> float:
        """The time of the next sample."""
        return round(self._origin + self._index * self.period, 6)

    @property
    def _wait(self) -> float:
        """After which silence means that nothing has changed."""
        return max(_QUIET_WAIT, self.period / 2, self._sampling) + self._delivery

    @property
    def _join_wait(self) -> float:
        return _JOIN_WAIT + self.clock.delay

    def note_run(self) -> None:
        """The unit was running at the last sample."""
        self.ran_at = self._emitted_at

    def suspend(self) -> None:
        """Takes no samples until `resume`. Values are still followed."""
        self.is_running, self._joining_since = False, None
        self._apply(inf)

    def forget(self, channel: Channel, has_restarted: bool = True, server_start: float | None = None) -> None:
        """The tag is about to be read anew. After its server's restart it may hold a start value."""
        channel.is_new, channel.held, channel.withheld = True, None, None
        channel.playback = Playback()
        self._pending = [each for each in self._pending if each[1] is not channel]
        if channel.analyser and not has_restarted:
            channel.analyser.forget(self.clock.floor, self._emitted_at)
        elif channel.analyser:
            channel.analyser.forget(server_start=server_start)

    def resume(self, moment: float, local_time: float, server_time: float) -> None:
        self.suspend()
        self._joining_since = moment
        self.note_clocks(moment, local_time, server_time)

    def note_clocks(self, moment: float, local_time: float, server_time: float) -> None:
        self.clock.local_offset, self.clock.server_offset = local_time - moment, server_time - moment

    def feed(self, changes: Sequence[Change], moment: float, overflowed: bool = False) -> None:
        """Takes the changes of one response, in the server's order. Call `advance` afterwards."""
        fresh: list[Change] = []
        for channel, value, stamp in changes:
            is_new, channel.is_new = channel.is_new, False
            previous, channel.stamp = channel.stamp, stamp
            if channel.analyser:
                if not self._takes_result(channel.analyser, channel, value, previous, moment):
                    continue
                is_new = False  # its stamp is its own
            elif is_new and channel in self._awaited:
                channel.held = value  # for the samples that have waited for it
            if is_new and stamp is not None and not self.is_running:
                self._newest_stamp = max(self._newest_stamp, stamp)
            if is_new or stamp == previous:
                stamp = None  # says nothing about the time now
            if not channel.analyser and self._screen.withholds(channel, value, stamp, moment):
                value = stamp = None
            fresh.append((channel, value, stamp))
        fresh = self._screen.without_wrong_stamps(fresh, self._continuous, moment)
        stamps = {stamp for _, _, stamp in fresh if stamp is not None}
        # Whether a continuous signal has brought a new stamp.
        regular = any(stamp is not None and not channel.analyser for channel, _, stamp in fresh)
        self.clock.is_followed |= regular
        if self.is_running:
            self._place(fresh, sorted(stamps), regular, moment, overflowed)
        else:
            self._join(fresh, max(stamps) if regular else None, moment)

    def advance(self, complete_at: float, moment: float, is_silent: bool = False) -> None:
        """Delivers the samples that are due, given that every change before `complete_at` has been fed.

        Between responses the server `is_silent`, and may be sitting on changes older than a polled one.
        """
        if self._joining_since is not None and complete_at - self._joining_since >= self._join_wait:
            self._join_quiet_plant(complete_at)
        stamps = () if self.clock.is_followed else newest_stamps(self._continuous)
        error = self.clock.correction(moment, stamps)
        if error and self.is_running:
            self._correct(error)
        while self.is_running:
            due, now = self._due, self.clock.now(complete_at)
            if self._awaited:
                if now < due + self._join_wait and any(each.is_new for each in self._awaited):
                    return
                self._awaited = []
            if self._until < due or is_silent:
                if now < due + self._wait:
                    return
            elif not self._is_scan_complete(due, now):
                return
            self._apply(due)
            if self._has_news or not self._pending or due <= self._elapsed_until:
                self._emit(due, moment)
            else:  # the plant's time has leapt, and held values would be made up
                index = max(self._index + 1, floor((self._pending[0][0] - self._origin) / self.period))
                self._after_outage |= self.clock.has_leapt
                self.clock.has_leapt = False
                self._missed += 0 if self._after_outage else index - self._index
                self._index = index

    def _longest_gap(self) -> float:
        """The longest real time between two samples of a healthy link.

        At worst a sample is made half a period early, a late stamp sets the clock back, and the plant falls
        quiet. The end of the wait is then known only from the second response after it.
        """
        return 1.5 * self.period + self.clock.delay + self._wait + 2 * min(self._delivery, RAREST_RESPONSE)

    def _correct(self, seconds: float) -> None:
        self.clock.move(seconds)
        self._origin += seconds
        self._until += seconds
        self._elapsed_until += seconds
        self._reached_at, self._shift = None, 0.0
        self._pending = [(time + seconds, channel, value) for time, channel, value in self._pending]
        self._results = [(time + seconds, channel, value) for time, channel, value in self._results]
        for channel in self.channels.values():
            channel.time += seconds
            channel.until += seconds
            channel.counts_again_at += seconds
            if channel.analyser:
                channel.analyser.move(seconds)
        self._set_back += max(-seconds, 0.0)
        self._after_outage |= seconds > 0
        log.warning("%s: the clock has been set right, so `time` moves by %+.1f s", self.unit, seconds)

    def _takes_result(
        self,
        analyser: Analyser,
        channel: Channel,
        value: Reading | None,
        previous: float | None,
        moment: float,
    ) -> bool:
        clock = self.clock
        is_result = value is not None and self._is_result(analyser, channel, value, previous, moment)
        if value is not None and not is_result:
            found = analyser.found(value, channel.stamp, clock.floor - clock.shift)
            self._found.extend([(moment, channel, found)] if found else ())
        analyser.take(value, clock.floor, channel.stamp, is_result)
        return is_result

    def _time_of(self, stamp: float | None) -> float:
        """Of an analyser's stamp. Infinity if it is missing, or cannot be believed."""
        return stamp + self.clock.shift if stamp is not None and self._is_clock_sound else inf

    def _date_found(self, moment: float) -> tuple[tuple[str, Reading], ...]:
        """With the plant's clock taken up again, their ages are known. Returns those that do not count."""
        skipped = []
        while self._found:
            seen_at, channel, (value, stamp, least_age, is_known) = self._found.popleft()
            time = self._time_of(stamp)
            if channel.analyser and time + least_age <= self.clock.now(moment) - (moment - seen_at):
                self._results.append((time, channel, value))
                channel.analyser.confirm()
            elif self.channels.get(channel.key) is channel and not is_known:
                skipped.append((channel.key, value))
        self._results.sort(key=itemgetter(0))
        return tuple(skipped)

    def _is_result(
        self, analyser: Analyser, channel: Channel, value: Reading, previous: float | None, moment: float
    ) -> bool:
        clock, stamp = self.clock, channel.stamp
        came_by = clock.now(moment)
        if (stamped := self._time_of(stamp)) >= clock.floor:
            came_by = min(came_by, stamped)
        if analyser.is_change(value, moment, came_by):
            return True
        if stamp is None or previous is None or not self.is_running:
            return False
        return analyser.is_repeat(value, clock.floor, stamp - previous, max(self.period, channel.interval))

    def _join(self, changes: list[Change], stamp: float | None, moment: float) -> None:
        for channel, value, own_stamp in changes:
            if not channel.analyser:
                self._take(channel, value)
            elif value is not None:
                self._early_results.append((moment, channel, value, own_stamp))
        if stamp is None:
            self.clock.is_ticking(self._newest_stamp, inf)
        elif (
            self.clock.is_ticking(stamp, self.clock.server_time(moment))
            and self._joining_since is not None
            and not any(each.is_new for each in self._continuous)
        ):
            self._start(self.clock.join(stamp, moment), moment)

    def _join_quiet_plant(self, moment: float) -> None:
        server_time = self.clock.server_time(moment)
        age = server_time - self._newest_stamp
        if 0 <= age <= self.period and self.clock.floor == -inf:
            self._start(self.clock.join(self._newest_stamp, moment - age), moment)  # keep a slow scan's phase
        elif self._index:
            self._start(self.clock.now(moment), moment)
        else:
            self._start(self.clock.join(server_time, moment), moment)

    def _start(self, time: float, moment: float) -> None:
        self.is_running, self._joining_since = True, None
        time = self._origin = self._until = round(time, 3)  # as /estimate shows it
        self._index = 0
        if time - self.clock.floor <= self.keeps_grid_for > 0:  # a tenth allows for the scan's jitter
            self._origin = self.clock.floor
            self._index = max(1, ceil((time - self._origin) / self.period - 0.1))
        elif time < self.clock.floor + self.period / 2:
            self._index = floor((self.clock.floor - time) / self.period + 1.5)
        self._after_outage = self.clock.floor > -inf
        self._has_news, self._reached_at, self._newest_stamp = True, None, -inf
        for channel in self.channels.values():
            channel.time, channel.until = time - self.period, time
            if analyser := channel.analyser:  # an outage is no silence of the tag
                analyser.silent_since = max(analyser.silent_since, time)
        while self._early_results:
            arrived_at, channel, value, stamp = self._early_results.popleft()
            arrival = self.clock.now(moment) - (moment - arrived_at)
            self._results.append((min(self._time_of(stamp), arrival), channel, value))
        self._report_shift()

    def _place(
        self, changes: list[Change], stamps: list[float], regular: bool, moment: float, overflowed: bool
    ) -> None:
        clock, period = self.clock, self.period
        before = clock.now(moment)
        low, high = clock.observe(stamps, moment, regular) if stamps else (clock.floor - period, before)
        now = clock.now(moment)
        self._elapsed_until = -inf if overflowed or clock.has_leapt else before + max(period / 2, clock.delay)
        self._report_shift()
        if signals := [
            stamp for channel, value, stamp in changes if not channel.analyser and value is not None
        ]:
            self._is_clock_sound = any(each and low <= each + clock.shift <= high for each in signals)
        for (channel, value, stamp), share in zip(changes, _shares_to_come(changes), strict=True):
            earliest = -inf if channel.analyser and self._is_clock_sound else low
            if stamp is None or not earliest <= (time := stamp + clock.shift) <= high:
                time = now - self._delivery * share  # a tag's queued changes came one after another
            if channel.analyser:
                self._results += [] if value is None else [(time, channel, value)]
                continue
            time = max(time, channel.time)
            reach = min(period, time - channel.time) / 2
            channel.time, channel.until = time, time + reach
            self._pending.append((time - reach, channel, value))
            self._until = max(self._until, channel.until)
        self._pending.sort(key=itemgetter(0))

    def _is_scan_complete(self, due: float, now: float) -> bool:
        """Whether each tag that changed for the last sample has changed again, or has had its time to."""
        last = due - self.period
        if not self._delivery or not any(last <= each.until < due for each in self._continuous):
            return True
        if self._reached_at is None:
            self._reached_at = min(max(due, now), due + self.period / 2)
        return now >= self._reached_at + min(_SCAN_WAIT, self.period / 2) + self._delivery

    def _apply(self, due: float) -> None:
        count = 0
        for start, channel, value in self._pending:
            if start > due:
                break
            self._take(channel, value)
            count += 1
        del self._pending[:count]

    def _take(self, channel: Channel, value: Reading | None) -> None:
        self._has_news = True
        channel.held, channel.counts_again_at = value, -inf

    def _held_readings(self, time: float, moment: float) -> dict[str, Reading]:
        """A value counts when it is new, and again once the server is sure to have found it unchanged."""
        readings = {}
        for channel in self._continuous:
            if channel.withheld is not None and moment >= channel.playback.until:
                channel.held, channel.withheld = channel.withheld, None
            if channel.held is not None and time >= channel.counts_again_at:
                readings[channel.key] = channel.held
                if channel.interval > self.period:
                    channel.counts_again_at = time + 2 * channel.interval  # its next may be a little late
        return readings

    def _take_results(self, time: float) -> tuple[dict[str, Reading], list[Result]]:
        """Those for this sample, and those that belong to earlier ones."""
        due = [each for each in self._results if each[0] <= time + self.period / 2]
        self._results = [each for each in self._results if each[0] > time + self.period / 2]
        newest = {result[1]: result for result in due}
        readings, backdated = {}, []
        for result in due:
            taken_at, channel, value = result
            if self.channels.get(channel.key) is not channel:
                continue
            if newest[channel] is result and taken_at >= time - self.period - self.clock.lag:
                readings[channel.key] = value
            elif taken_at < time - self.period / 2:
                backdated.append((taken_at, channel.key, value))
        return readings, backdated

    def _emit(self, time: float, moment: float) -> None:
        skipped = self._date_found(moment) if self._found else ()
        results, backdated = self._take_results(time) if self._results else ({}, [])
        readings = self._held_readings(time, moment) | results
        slow = (each for each in self._continuous if each.interval > self.period)
        gaps = {each.key: each.interval / self.period for each in slow}
        sample = Sample(
            time,
            readings,
            moment,
            self._after_outage,
            self._missed,
            tuple(backdated),
            self._longest_gap,
            gaps,
            skipped,
            self._set_back,
        )
        self._has_news = self._after_outage = False
        self._reached_at, self._missed, self._set_back = None, 0, 0.0
        self._index += 1
        self.clock.floor, self._emitted_at = time, moment
        self._deliver(sample)

    def _report_shift(self) -> None:
        if self.clock.shift == self._shift:
            return
        self._shift = self.clock.shift
        if self._shift:
            log.warning(
                "%s: the plant's clock has jumped; estimates keep their time, %+.1f s from its stamps",
                self.unit,
                self._shift,
            )
        else:
            log.info("%s: estimates follow the plant's timestamps again", self.unit)


def _shares_to_come(changes: Sequence[Change]) -> list[float]:
    """For each change, the share of its channel's changes that follow it."""
    counts = Counter(channel for channel, _, _ in changes)
    to_come, shares = dict(counts), []
    for channel, _, _ in changes:
        to_come[channel] -= 1
        shares.append(to_come[channel] / counts[channel])
    return shares
