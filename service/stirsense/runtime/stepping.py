"""One unit of the running service: steps its estimator, and decides what is published."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from math import inf
from time import monotonic, perf_counter, thread_time
from typing import TYPE_CHECKING, TypeVar
from uuid import uuid4

from stirsense.errors import ReadingRefused
from stirsense.estimation.estimate import Estimate, degrade
from stirsense.events import LAB
from stirsense.model.expression import names_in
from stirsense.opcua.plant.catching_up import CATCHING_UP
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime.results import TagResults
from stirsense.runtime.runs import RunWatch
from stirsense.runtime.workers import INLINE_BUDGET, Workers
from stirsense.store.chronicle import stale_after
from stirsense.store.unit import MAX_UNSAVED, UnitStore
from stirsense.supervision.verdicts import Cause
from stirsense.web.metrics import UnitMetrics

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

_CHEAP_STEP = 0.003  # a longer step goes to a thread
_CHEAP_GAP = 10  # sample periods; so does a step across a longer gap
_REPLAYS_AT_ONCE = 16  # among all units. More would starve the event loop
_LONGEST_POSTPONEMENT = 30.0  # a machine that is further behind than this will not catch up
_LONGEST_QUEUE = 5000
_RESULTS_KEPT = 100  # the newest, of samples that are shed
_OVERLOAD_MEMORY = 5.0
_WAITS_FOR_THE_STORE = 60  # which takes rows each second, unless it is failing
_TRUTH_KEPT = 2000
STOPPED = "the service has stopped"


class SteppingUnit:
    def __init__(
        self,
        estimator: "Estimator",
        kept: UnitStore,
        metrics: UnitMetrics,
        workers: Workers,
        publish: Callable[[Estimate], None],
        bad_after: float,
    ) -> None:
        self.layout, self.config = estimator.layout, estimator.config
        self.revision = uuid4().hex[:12]
        self.bad_after = bad_after
        self.latest: Estimate | None = None
        self.stepped_at: float | None = None
        self.truth: deque[tuple[float, Mapping[str, float]]] = deque(maxlen=_TRUTH_KEPT)
        self._estimator = estimator
        self._kept = kept
        self._metrics = metrics
        self._workers = workers
        self._publish = publish
        self._longest_gap: Callable[[], float] = lambda: 0.0
        model = estimator._model
        used = set(names_in(1.0 if model.active is None else model.active))
        has_id = bool(self.config.run and self.config.run.id)
        self._runs = RunWatch(has_id, [name for name in model.inputs if name in used])
        self.run_signals = tuple(self._runs.signals)
        self._loop = asyncio.get_running_loop()
        self._queue: deque[Sample] = deque()
        self._drain: asyncio.Task[None] | None = None
        self._is_cheap = False
        self._costs: deque[float] = deque(maxlen=3)
        self._revisions = 0
        self._estimate: Estimate | None = None
        self._verdict: tuple[Cause, str] | None = None
        self._sampled_at = self._shed_at = self._link_lost_at = -inf
        self._link_problem = ""
        self._logged_reason: str | None = None
        self._logged_run: str | None = None
        self._change: asyncio.Event | None = None
        self._results = TagResults(kept.scores, estimator._drawn_at)
        self._scoring: asyncio.Future[None] | None = None
        self._catch_ups: dict[asyncio.Future[None], float] = {}  # with the moment at which each was queued
        self._built_at = monotonic()
        kept.note_start()

    def take(self, sample: Sample) -> None:
        """A cheap step runs at once: the way to a thread and back would take longer than the step."""
        if sample.missed:
            self._metrics.missed.inc(sample.missed)
        is_next = self._drain is None and monotonic() - sample.received < INLINE_BUDGET
        if (
            is_next
            and self._workers.loop_has_time()
            and self._is_quick(sample, self._estimator._rewinds(sample.readings))
        ):
            self._finish(sample, self._step(sample))
            return
        self._queue.append(sample)
        self._shed()
        self._drain = self._drain or self._loop.create_task(self._drain_queue())

    async def step_through(self, samples: Sequence[Sample]) -> None:
        """Samples of the past, which are recorded but not published."""
        await self.settle()
        self.review(CATCHING_UP)
        for _ in range(_WAITS_FOR_THE_STORE):
            if len(self._kept.unsaved) + len(samples) <= MAX_UNSAVED:
                break
            await asyncio.sleep(0.05)
        estimates = await self._loop.run_in_executor(self._workers.steps, list, map(self._step, samples))
        for sample, estimate in zip(samples, estimates, strict=True):
            if estimate:
                self._runs.follow(sample, estimate)
                self._kept.record(self._runs.marked(estimate), max(self._stale_after, sample.longest_gap()))
                self._take_results(sample)
                if self._estimate is None:  # after a restart, so that its reason can be shown
                    self._show(estimate)
        await self.settle()

    def review(self, link_problem: str | None) -> None:
        """Call several times a second."""
        if link_problem is not None:
            self._link_problem, self._link_lost_at = link_problem, monotonic()
            if self._estimate is None and monotonic() - self._built_at > self._stale_after:
                self._kept.note_no_estimate(link_problem)
        if self._estimate is not None and self._judge() != self._verdict:
            self._kept.watch(self._show(self._estimate))

    async def settle(self) -> None:
        """Returns when no sample waits and nothing of this unit's is on a thread."""
        while self._drain or self._revisions or self._scoring or self._catch_ups:
            if self._catch_ups:  # their turn may be seconds away
                self._cancel_catch_ups()
                await self._revise(self._estimator._catch_up)
            await asyncio.sleep(0.002)

    def close(self, reason: str = STOPPED) -> None:
        if self._drain:
            self._drain.cancel()
        self._cancel_catch_ups()  # the last checkpoint catches up
        if reason == STOPPED:
            self._kept.note_stop()
        if self._estimate:
            self._announce(last := degrade(self._estimate, Cause.LINK_DOWN, reason))
            self._kept.watch(last)

    async def changed(self) -> None:
        self._change = self._change or asyncio.Event()
        await self._change.wait()

    def _revise(self, change: Callable[..., Outcome], *arguments: object) -> Awaitable[Outcome]:
        """Changes the past on a thread, and then publishes the present that follows from it."""

        def publish(_: object) -> None:
            self._revisions -= 1
            self._show_revised()
            self._score_results()

        self._revisions += 1
        job = self._loop.run_in_executor(self._workers.late, change, *arguments)
        job.add_done_callback(publish)
        return asyncio.shield(job)

    def _catch_up_in_turn(self) -> None:
        def publish(job: asyncio.Future[None]) -> None:
            if self._catch_ups.pop(job, None) is not None:  # else it is cancelled, or came too late for that
                job.result()  # a failure goes to the log
                self._show_revised()

        job = self._loop.run_in_executor(self._workers.postponed, self._estimator._catch_up)
        job.add_done_callback(publish)
        self._catch_ups[job] = monotonic()

    def _cancel_catch_ups(self) -> None:
        for job in self._catch_ups:
            job.cancel()
        self._catch_ups.clear()

    def _show_revised(self) -> None:
        if (estimate := self._estimator.latest) and self._estimate and estimate is not self._estimate:
            self._kept.watch(self._show(estimate))

    def _score_results(self) -> None:
        def go_on(_: object) -> None:
            self._scoring = None
            self._score_results()

        if self._results.waiting and not self._scoring:
            self._scoring = self._loop.run_in_executor(self._workers.late, self._results.score)
            self._scoring.add_done_callback(go_on)

    def _is_quick(self, sample: Sample, replays: bool) -> bool:
        last = self._estimator.time
        is_long = (
            replays
            or bool(sample.set_back)
            or last is None
            or sample.time - last > _CHEAP_GAP * self.config.sample_period
        )
        is_held_up = self._revisions or self._estimator._is_busy  # a revision may take the lock at any moment
        return self._is_cheap and not is_long and not is_held_up

    def _must_postpone(self) -> bool:
        """Hundreds of analysers may report together, and their replays take seconds."""
        is_busy = self._workers.replaying >= _REPLAYS_AT_ONCE
        return is_busy and all(monotonic() - at < _LONGEST_POSTPONEMENT for at in self._catch_ups.values())

    def _shed(self) -> None:
        """When samples wait too long, only the newest is kept."""
        queue = self._queue
        longest_wait = max(1.0, 1.5 * self.config.sample_period)  # by then the last estimate is turning stale
        if len(queue) < 2 or (len(queue) < _LONGEST_QUEUE and monotonic() - queue[0].received < longest_wait):
            return
        sampled = {key for key, sensor in self.config.sensors.items() if sensor.sampled}
        newest = queue.pop().in_place_of(queue, sampled)
        self._metrics.shed.inc(len(queue))
        self._shed_at = monotonic()
        queue.clear()
        queue.append(newest._replace(backdated=newest.backdated[-_RESULTS_KEPT:]))

    async def _drain_queue(self) -> None:
        try:
            while self._queue:
                await self._process(self._queue.popleft())
                self._shed()
        finally:
            self._drain = None

    async def _process(self, sample: Sample) -> None:
        rewinds = self._estimator._rewinds(sample.readings)
        postpone = rewinds and self._must_postpone()
        replays = rewinds and not postpone
        workers, is_quick = self._workers, self._is_quick(sample, replays)
        if is_inline := is_quick and workers.loop_has_time():
            estimate = self._step(sample, postpone)
        else:
            threads = workers.overflow if is_quick else workers.steps
            workers.replaying += replays
            try:
                estimate = await self._loop.run_in_executor(threads, self._step, sample, postpone)
            finally:
                workers.replaying -= replays
        self._finish(sample, estimate)
        if postpone:
            self._catch_up_in_turn()
        if is_inline:
            await asyncio.sleep(0)

    def _step(self, sample: Sample, postpone: bool = False) -> Estimate | None:
        """On any thread, but never on two at once."""
        started, worked = perf_counter(), thread_time()
        try:
            if sample.set_back:
                self._kept.set_back(sample.set_back)
            if sample.after_outage or self._estimator.time is None:  # a run may be under way already
                self._estimator._mark_outage()
            self._estimator._expect_gaps(sample.gaps)
            before = self._results.before(sample)
            if postpone:
                estimate = self._estimator._step(sample.time, sample.readings, postpone=True)
            else:
                estimate = self._estimator.step(sample.time, sample.readings)
            self._results.after(sample, estimate, before)
        except Exception:  # the other units go on, and this one turns stale unless the next step works
            log.exception("%s: a step failed", self.layout.unit)
            self._metrics.missed.inc()
            return None
        took = perf_counter() - started
        self._metrics.step.observe(took)
        # Not by the clock: steps on threads hold each other up, and so would stay there for good.
        self._costs.append(thread_time() - worked)  # the least of a few, since any one may have replayed
        self._is_cheap = min(self._costs) < _CHEAP_STEP and took < INLINE_BUDGET
        return estimate

    def _finish(self, sample: Sample, estimate: Estimate | None) -> None:
        if estimate is None:
            return
        self._sampled_at, self.stepped_at = sample.received, monotonic()
        self._longest_gap = sample.longest_gap
        self._runs.follow(sample, estimate)
        self._kept.record(self._show(self._estimator.latest or estimate), self._stale_after)
        self._metrics.latency.observe(monotonic() - sample.received)
        self._take_results(sample)

    def _take_results(self, sample: Sample) -> None:
        for key, value in sample.skipped:
            text = f"the result {value} of {key} is not used: its timestamp does not show when it came"
            log.warning("%s: %s", self.layout.unit, text)
            self._kept.note(LAB, text)
        self._score_results()
        if sample.backdated:
            self._revise(self._apply_backdated, sample)

    def _apply_backdated(self, sample: Sample) -> None:
        for time, key, value in sample.backdated:
            time, is_new = self._estimator._drawn_at(key, time), True
            try:
                is_new = self._estimator.add_late(time, {key: value})
            except ReadingRefused as error:
                log.warning("%s: a result of %s is ignored: %s", self.layout.unit, key, error)
            if is_new and time > -inf:
                self._results.waiting.append((time, {key: value}, None))

    @property
    def _stale_after(self) -> float:
        return max(stale_after(self.config.sample_period), self._longest_gap())

    def _judge(self) -> tuple[Cause, str] | None:
        """The one rule for staleness: whatever stops the estimates, it shows in their age."""
        moment = monotonic()
        age = moment - self._sampled_at
        if self._link_lost_at > self._sampled_at:
            reason = self._link_problem
        elif age > self._stale_after:
            reason = "the estimator cannot keep up" if self._drain else "no new estimate is being made"
        elif moment - self._shed_at < _OVERLOAD_MEMORY:
            return Cause.OVERLOADED, "overloaded, so samples are being dropped"
        elif self._estimate and self._kept.is_provisional(self._estimate):
            return Cause.CONVERGING, "the store cannot be read, so what was learnt before is not in use"
        else:
            return None
        return (
            Cause.LINK_DOWN if age > max(self.bad_after, self._stale_after) else Cause.LINK_LOST,
            f"{reason}; the estimate is held",
        )

    def _show(self, estimate: Estimate) -> Estimate:
        self._estimate, self._verdict = estimate, self._judge()
        shown = self._runs.marked(estimate)
        shown = degrade(shown, *self._verdict) if self._verdict else shown
        self._announce(shown)
        if self._link_lost_at <= self._sampled_at:  # the link logs its own loss, once for all units
            self._log_change(shown)
        return shown

    def _announce(self, estimate: Estimate) -> None:
        self.latest = estimate
        self._publish(estimate)
        if self._change:
            self._change.set()
            self._change = None

    def _log_change(self, estimate: Estimate) -> None:
        if estimate.run != self._logged_run:
            self._logged_run = estimate.run
            if estimate.run is not None:
                log.info("%s: in run %s", estimate.unit, estimate.run)
        reason = estimate.reason
        if reason == self._logged_reason:
            return
        self._logged_reason = reason
        if reason is None:
            log.info("%s: the estimate is good", estimate.unit)
        elif estimate.cause is Cause.NOT_RUNNING:
            log.info("%s: not running", estimate.unit)
        else:
            level = logging.INFO if estimate.cause <= Cause.CONVERGING else logging.WARNING
            log.log(level, "%s: the estimate is %s: %s", estimate.unit, estimate.quality, reason)
