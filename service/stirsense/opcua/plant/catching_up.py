"""Takes a unit through an outage from the plant's history, while its new samples wait."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from time import monotonic

from stirsense.opcua.plant.gap import Gap, TagHistory
from stirsense.opcua.plant.history import HistoryReader, Series
from stirsense.opcua.plant.sampling import Result, Sample, Sampler
from stirsense.opcua.plant.wiring import Listener, Wiring
from stirsense.wording import duration, listed

log = logging.getLogger(__name__)

CATCHING_UP = "catching up from the plant's history"

StepThrough = Callable[[Sequence[Sample]], Awaitable[None]]  # steps through samples, and publishes none

_AT_ONCE = 100  # samples


@dataclass
class Backfill:
    """What all units share."""

    longest: float = 0.0
    server_start: float | None = None  # as a stamp
    historian: HistoryReader = field(default_factory=HistoryReader)
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(2))  # one reads, one steps


class CatchUp:
    """Stands between one unit's sampler and its estimator."""

    deliver: Callable[[Sample], None]
    step_through: StepThrough | None = None

    def __init__(self, unit: str, wiring: Wiring, backfill: Backfill) -> None:
        self.time = -inf  # of the last sample that was handed on
        self._unit, self._wiring, self._backfill = unit, wiring, backfill
        self._shift = 0.0  # of the clock, at the last sample
        # Each with the clock's shift, if history may fill the gap before it.
        self._waiting: deque[tuple[Sample, float | None]] = deque()
        self._filled: list[Result] = []  # from history, and perhaps still to come live
        self._dropped: list[Sample] = []
        self._task: asyncio.Task[None] | None = None

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    @property
    def _sampler(self) -> Sampler:
        return self._wiring.samplers[self._unit]

    def take(self, sample: Sample) -> None:
        sampler = self._sampler
        if self._dropped:
            sample, self._dropped = sample.in_place_of(self._dropped, sampler.analysers), []
        sample = self._without_filled(sample)
        before = self._waiting[-1][0].time if self._waiting else self.time
        is_gap = sample.after_outage and -inf < before < sample.time - sampler.period / 2
        may_fill = is_gap and self._may_fill(sample, sample.time - before)
        self._shift = sampler.clock.shift
        if may_fill or self._task:
            self._waiting.append((sample, self._shift if may_fill else None))
            self._task = self._task or asyncio.create_task(self._catch_up())
        else:
            self.deliver(self._note_delivered(sample))

    def stop(self) -> None:
        """For an edit or the end. What waits is dropped, and becomes part of the next gap."""
        if self._task:
            self._task.cancel()
            self._task, self._dropped = None, [sample for sample, _ in self._waiting]
            self._waiting.clear()

    def _may_fill(self, sample: Sample, length: float) -> bool:
        sampler, longest = self._sampler, self._backfill.longest
        if not longest or self.step_through is None:
            return False
        if length > longest:
            return self._log_unfilled(length, "it is longer than `backfill`")
        is_off = any(each.is_off for each in sampler.channels.values())
        if is_off or sample.set_back or sampler.clock.shift != self._shift:
            return self._log_unfilled(length, "the plant's timestamps cannot be matched to its time")
        return True

    def _log_unfilled(self, length: float, cause: str) -> bool:
        log.warning("%s: the outage of %s is not filled: %s", self._unit, duration(length), cause)
        return False

    async def _catch_up(self) -> None:
        try:
            while await self._catch_up_some():
                pass
        except Exception:
            log.exception("%s: could not catch up", self._unit)
        self._task = None
        is_live = self._sampler.is_running
        while self._waiting:
            sample = self._note_delivered(self._waiting.popleft()[0])
            # The last may have waited through a second outage, whose first sample is still to come.
            is_new = is_live and not self._waiting and monotonic() - sample.received < sample.longest_gap()
            self.deliver(sample._replace(received=monotonic()) if is_new else sample)

    async def _catch_up_some(self) -> bool:
        """Fills one gap or steps through one batch, but never the newest sample. False ends the work."""
        waiting, count = self._waiting, len(self._waiting)
        if (shift := waiting[0][1]) is not None:
            async with self._backfill.turns:
                waiting[0] = await self._fill(waiting[0][0], shift), None
            return True
        next_gap = next((k for k, each in enumerate(waiting) if each[1] is not None), None)
        samples = [each for each, _ in islice(waiting, min(next_gap or count - 1, _AT_ONCE))]
        await self._step(samples)
        for _ in samples:
            waiting.popleft()
        return len(waiting) < count or any(shift is not None for _, shift in waiting)

    async def _fill(self, after: Sample, shift: float) -> Sample:
        """Returns the sample after the gap, which then may follow no outage."""
        start, started = self.time, monotonic()
        gap = await self._read(start, after, shift)
        if isinstance(gap, str):
            self._log_unfilled(after.time - start, gap)
            return after
        samples, count = gap.samples(), 0
        while some := list(islice(samples, _AT_ONCE)):
            await self._step(some)
            count += len(some)
        self._filled = list(gap.results)
        for k, (sample, own_shift) in enumerate(list(self._waiting)):
            self._waiting[k] = self._without_filled(sample), own_shift
        period, length = self._sampler.period, after.time - start
        share = f"{duration(count * period)} of " if count < round(length / period) - 1 else ""
        text = "%s: %sthe outage of %s is filled from the plant's history, in %.1f s"
        log.info(text, self._unit, share, duration(length), monotonic() - started)
        return gap.complete(self._waiting[0][0])

    async def _read(self, start: float, after: Sample, shift: float) -> Gap | str:
        sampler = self._sampler
        listeners = [each for _, each in self._wiring.wires_of(self._unit)]
        wanted = [Series(each.signal.node, each.signal.reading_in) for each in listeners]
        span = start - shift, after.time + sampler.period / 2 - shift
        if problem := await self._backfill.historian.read(wanted, *span):
            return f"its history cannot be read: {problem}"
        if lacking := {
            each.signal.key: s.problem for each, s in zip(listeners, wanted, strict=True) if s.problem
        }:
            return f"there is no history of {listed(lacking, most=5)} ({next(iter(lacking.values()))})"
        histories = [_history_of(each, series, shift) for each, series in zip(listeners, wanted, strict=True)]
        gap = Gap(histories, sampler.period, start, after, (self._backfill.server_start or inf) + shift)
        if incomplete := gap.incomplete:
            return f"the history of {listed(incomplete, most=5)} does not cover it"
        return gap

    async def _step(self, samples: Sequence[Sample]) -> None:
        if samples and self.step_through:
            await self.step_through(samples)
        for sample in samples:
            self._note_delivered(sample)

    def _note_delivered(self, sample: Sample) -> Sample:
        self.time = sample.time
        if self._backfill.longest:
            for moment, key, value in sample.results(self._sampler.analysers):
                self._sampler.channels[key].counted = moment, value
        return sample

    def _without_filled(self, sample: Sample) -> Sample:
        """A result that history has given may come live too."""
        if not self._filled:
            return sample

        def is_new(key: str, value: object) -> bool:
            known = next((each for each in self._filled if each[1:] == (key, value)), None)
            if known:
                self._filled.remove(known)
            return known is None

        sample = sample._replace(
            backdated=tuple(each for each in sample.backdated if is_new(*each[1:])),
            readings={key: value for key, value in sample.readings.items() if is_new(key, value)},
            skipped=tuple(each for each in sample.skipped if is_new(*each)),
        )
        self._filled = [each for each in self._filled if each[0] > sample.time - sample.longest_gap()]
        return sample


def _history_of(listener: Listener, series: Series, shift: float) -> TagHistory:
    records = [(stamp + shift, value) for stamp, value in series.records] if shift else series.records
    present = None if listener.stamp is None else (listener.stamp + shift, listener.value)
    return TagHistory(listener.signal, records, present, listener.channel.counted)
