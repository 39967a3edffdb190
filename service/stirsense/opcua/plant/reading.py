"""Gets the values of the plant's tags to the samplers. What the subscription does not carry is polled."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import inf
from time import monotonic

from asyncua import ua

from stirsense.config.plant import PlantConfig
from stirsense.opcua.plant.failures import explain_status
from stirsense.opcua.plant.grants import shortfalls_of
from stirsense.opcua.plant.polling import SILENCE, Answers, Need, Poller, read_tags
from stirsense.opcua.plant.sampling import RAREST_RESPONSE, Change, Sampler
from stirsense.opcua.plant.session import ANY_AGE, Session
from stirsense.opcua.plant.subscription import GONE, Delivery, Item, Request, Subscription
from stirsense.opcua.plant.values import awaits_first_value, stamp_of
from stirsense.opcua.plant.wiring import Listener, Tag, Wiring
from stirsense.opcua.status import code_of, has_overflowed, is_good, status_with
from stirsense.wording import listed

log = logging.getLogger(__name__)

_AUDIT_SIZE = 200  # quiet tags checked in one round
_QUIET = 0.9  # a tag that has been silent for this long is read. A late change gets this much grace too
_RETRY = 5.0  # before the server is asked again for what it has refused


class Reader:
    """One is made for each session. The server `has_restarted` if it may have done so since the last.

    `start` is the stamp of its start.
    """

    def __init__(
        self, session: Session, wiring: Wiring, plant: PlantConfig, has_restarted: bool, start: float | None
    ) -> None:
        self.heard_at = self.changed_at = monotonic()
        self._session = session
        self._wiring = wiring
        self._use_stamps = plant.clock == "plant"
        self._subscription: Subscription | None = None
        self._subscribe_at = inf if plant.polling else 0.0
        self._published_at = self._complete_at = 0.0
        self._has_died = False
        self._refusal: str | None = None
        self._shortfalls: set[tuple[str, str]] = set()  # as last logged, by unit
        self._subscribed: list[Sampler] = []  # those whose grid the subscription drives
        self.poller = Poller(session, self._take_polled)
        for tag in wiring.tags.values():
            self._forget(tag, has_restarted, start)

    @property
    def failure(self) -> str | None:
        """Why the session has to be made anew."""
        if self._has_died:
            return "the server answers, but its subscription has gone silent"
        return self._subscription.failure if self._subscription else None

    async def repair(self) -> None:
        """Follows the wiring, looks again for missing tags, and asks again for what was refused."""
        await self._subscribe()
        await self._audit()
        tags = list(self._wiring.tags.values())
        for tag in tags:
            for listener in tag.listeners:
                listener.log_problem()
            if tag.node_id is None:
                try:
                    tag.node_id = self._session.resolve(tag.node)
                except LookupError as error:
                    self._mark_missing(tag, str(error))
        # A unit that has just been added may share a tag that will not change for hours.
        unserved = [tag for tag in tags if any(each.channel.is_new for each in tag.listeners)]
        self._distribute([(tag, tag.answer) for tag in unserved if tag.item and tag.answer], monotonic())
        unused = self._wiring.prune()
        if self._subscription:
            await self._subscription.drop([tag.item for tag in unused if tag.item])
            await self._monitor(self._subscription)
        self._plan()

    def confirm(self, asked_at: float) -> None:
        """Called when the server has answered one of the link's checks."""
        if self._subscription is None:
            return
        self._subscription.keep_asking()
        keep_alive = self._subscription.keep_alive
        if asked_at - self._published_at > SILENCE + 2 * keep_alive:
            self._has_died = True
        elif keep_alive > RAREST_RESPONSE:  # too rare to drive the grid of a quiet plant
            self._advance(min(asked_at, self._published_at + keep_alive), monotonic(), is_silent=True)

    async def _subscribe(self) -> None:
        if self._subscription or monotonic() < self._subscribe_at:
            return
        subscription = Subscription(self._session, self._receive)
        try:
            await subscription.open(self._wiring.shortest_period)
        except ua.UaStatusCodeError as error:  # perhaps that of a killed service is in the way
            self._subscribe_at, refusal = monotonic() + _RETRY, status_with(error.code).name
            if refusal != self._refusal:
                log.warning("the server refuses a subscription (%s), so all tags are polled", refusal)
            self._refusal = refusal
            return
        if self._refusal:
            log.info("the server has granted a subscription")
        self._subscription, self._published_at = subscription, monotonic()

    async def _monitor(self, subscription: Subscription) -> None:
        moment = monotonic()
        tags = [tag for tag in self._wiring.tags.values() if not tag.item and tag.retry_at <= moment]
        requests = {
            tag: Request(tag.node_id, tag.handle, tag.period, tag.may_repeat and self._use_stamps)
            for tag in tags
            if tag.node_id
        }
        for tag in requests:
            tag.requests += 1
        refused: defaultdict[str, list[Tag]] = defaultdict(list)
        for tag, outcome in zip(requests, await subscription.monitor([*requests.values()]), strict=True):
            if isinstance(outcome, Item):
                tag.item, tag.why_polled, tag.checked_at = outcome, None, monotonic()
            elif code_of(outcome) in GONE:
                self._mark_missing(tag, explain_status(outcome))
            else:
                tag.retry_at = moment + _RETRY
                refused[f"the server will not monitor them ({outcome.name})"].append(tag)
        for reason, each in refused.items():
            self._fall_back(each, reason)

    async def _audit(self) -> None:
        """Reads quiet tags. A server may drop a tag or its item without a word, or apply a deadband."""
        started = monotonic()
        quiet = [tag for tag in self._wiring.tags.values() if tag.item and started - tag.checked_at > _QUIET]
        quiet = sorted(quiet, key=lambda tag: (tag.unreported_at, tag.checked_at))[:_AUDIT_SIZE]
        dead, unreported = [], []
        for tag, answer in await read_tags(self._session, quiet, ANY_AGE):
            if tag.checked_at > started or tag.item is None:
                continue
            tag.checked_at = started
            self._look(tag, answer)
            if tag.agrees_with(answer):
                tag.unreported_at = inf
            elif code_of(answer.StatusCode) in GONE:
                dead.append(tag.item)
                self._mark_missing(tag, explain_status(answer.StatusCode))
            elif self._complete_at < tag.unreported_at + tag.item.grant.delay + _QUIET:
                tag.unreported_at = min(tag.unreported_at, started)  # the change may be on its way
            else:  # first try a new item, in case the tag was replaced. If it happens again, poll the tag
                dead.append(tag.item)
                if tag.was_remade:
                    unreported.append(tag)
                    tag.retry_at = inf
                tag.item, tag.was_remade, tag.unreported_at = None, True, inf
        reason = "they have changes that the subscription does not report, as with a deadband"
        self._fall_back(unreported, reason)
        if dead and self._subscription:
            await self._subscription.drop(dead)

    def _fall_back(self, tags: Sequence[Tag], reason: str) -> None:
        if news := [tag for tag in tags if tag.why_polled != reason]:
            nodes = listed([tag.node for tag in news], most=3)
            log.warning("these tags are polled, because %s: %s", reason, nodes)
        for tag in news:
            tag.why_polled = reason

    def _plan(self) -> None:
        """Says what is polled, and tells each sampler what the server has granted for its tags."""
        needs: dict[Sampler, Need] = {}
        subscription, self._subscribed, shortfalls = self._subscription, [], set()
        for name, sampler in self._wiring.samplers.items():
            wires = self._wiring.wires_of(name)
            polled = [tag for tag, _ in wires if tag.node_id and (tag.why_polled or not subscription)]
            grants = {listener: tag.item.grant for tag, listener in wires if tag.item}
            is_subscribed = bool(subscription and (grants or not polled))
            if polled or not is_subscribed:
                needs[sampler] = Need(polled, drives_grid=not is_subscribed)
            if subscription and is_subscribed:
                self._subscribed.append(sampler)
                delivery = subscription.publishing + (sampler.period if polled else 0.0)
            else:
                delivery = 0.0
            sampler.expect(delivery, [grants[each].sampling for each in grants if not each.channel.analyser])
            for _, listener in wires:
                is_counted = listener.signal.kind in ("sensor", "result") and listener in grants
                listener.channel.interval = grants[listener].interval if is_counted else 0.0
            granted = [(each.signal, grant) for each, grant in grants.items()]
            shortfalls |= {(name, each) for each in shortfalls_of(sampler.period, granted)}
        self.poller.needs = needs
        for name, shortfall in sorted(shortfalls - self._shortfalls):
            log.warning("%s: %s", name, shortfall)
        self._shortfalls = shortfalls

    async def _receive(self, delivery: Delivery) -> None:
        tags, subscription = self._wiring.tags, self._subscription
        answers = [(tag, each.Value) for each in delivery.changes if (tag := tags.get(each.ClientHandle))]
        answers = [(tag, answer) for tag, answer in answers if tag.retry_at < inf]
        if delivery.has_gap:
            told = {tag for tag, _ in answers}
            quiet = [tag for tag in tags.values() if tag.item and tag not in told]
            unreported = await read_tags(self._session, quiet, ANY_AGE)
            answers += [(tag, answer) for tag, answer in unreported if not tag.agrees_with(answer)]
        moment = self.heard_at = monotonic()
        # This response was made after the one before had arrived, but it may have waited in the socket since.
        asked_at, self._published_at = self._published_at, moment
        self._distribute(answers, moment, delivery.has_gap)
        if subscription and moment - asked_at < SILENCE + subscription.keep_alive and not delivery.has_more:
            self._advance(asked_at, moment)

    def _advance(self, complete_at: float, moment: float, is_silent: bool = False) -> None:
        self._complete_at = max(self._complete_at, complete_at)
        for sampler in self._subscribed if self.failure is None else ():
            sampler.advance(complete_at, moment, is_silent)

    def _take_polled(self, answers: Answers, moment: float) -> None:
        self.heard_at = moment
        for tag, answer in answers:
            self._look(tag, answer)
        news = [(tag, answer) for tag, answer in answers if not tag.item and self._is_news(tag, answer)]
        self._distribute(news, moment, is_polled=True)

    def _look(self, tag: Tag, answer: ua.DataValue) -> None:
        for each in tag.listeners:
            if analyser := each.channel.analyser:
                analyser.look(each.signal.reading_in(answer), self._stamp_of(answer))

    def _is_news(self, tag: Tag, answer: ua.DataValue) -> bool:
        # Many servers stamp a read with the time of reading, so a new stamp alone is no news. Of an
        # analyser's the sampler is the judge, and it has to see them all.
        return (
            tag.answer is None
            or tag.answer.StatusCode != answer.StatusCode
            or any(
                each.channel.is_new
                or each.signal.reading_in(answer) != each.value
                or (tag.may_repeat and self._stamp_of(answer) != each.stamp)
                for each in tag.listeners
            )
        )

    def _distribute(
        self,
        answers: Iterable[tuple[Tag, ua.DataValue]],
        moment: float,
        has_gap: bool = False,
        is_polled: bool = False,
    ) -> None:
        changes: defaultdict[Sampler, list[Change]] = defaultdict(list)
        overflowed = set()
        for tag, answer in answers:
            tag.answer, tag.checked_at, tag.unreported_at = answer, moment, inf
            stamp = self._stamp_of(answer)
            # A queue that is too short for its publishing interval overflows as a matter of course.
            has_lost = has_gap or (
                has_overflowed(answer.StatusCode) and tag.item and tag.item.grant.keeps_all
            )
            self._look(tag, answer)
            route = tag.handle, 0 if is_polled else tag.requests
            for listener in tag.listeners:
                if listener.route != route and listener.channel.analyser:
                    listener.channel.stamp = stamp  # it may be that of the first look, and shows no repeat
                listener.route = route
                if self._update(listener, answer, stamp, moment):
                    changes[listener.sampler].append((listener.channel, listener.value, stamp))
                if has_lost:
                    overflowed.add(listener.sampler)
        for sampler, batch in changes.items():
            self.changed_at = moment
            sampler.feed(batch, moment, sampler in overflowed)

    @staticmethod
    def _update(listener: Listener, answer: ua.DataValue, stamp: float | None, moment: float) -> bool:
        """False for what it has heard already."""
        value, channel = listener.signal.reading_in(answer), listener.channel
        is_news = channel.is_new or value != listener.value or stamp != listener.stamp
        listener.value, listener.stamp = value, stamp
        if value is None:
            analyser, is_awaited = channel.analyser, awaits_first_value(answer)
            if analyser:  # with any other status, it may have a result that the server cannot get at
                is_empty = is_awaited or is_good(answer.StatusCode)
                analyser.empty_at = min(analyser.empty_at, moment) if is_empty else inf
            if not (analyser and is_awaited):
                listener.report(listener.signal.why_no_reading(answer))
        elif listener.problem:
            listener.report(None)
        return is_news

    def _stamp_of(self, answer: ua.DataValue) -> float | None:
        return stamp_of(answer) if self._use_stamps else None

    def _forget(self, tag: Tag, has_restarted: bool = True, start: float | None = None) -> None:
        tag.node_id = tag.item = tag.why_polled = tag.answer = None
        tag.retry_at, tag.unreported_at, tag.was_remade = 0.0, inf, False
        for listener in tag.listeners:
            listener.value = listener.stamp = None
            listener.sampler.forget(listener.channel, has_restarted, start)

    def _mark_missing(self, tag: Tag, problem: str) -> None:
        for listener in tag.listeners:
            listener.report(problem)
        if tag.item is None and not any(
            each.value is not None or each.channel.is_new for each in tag.listeners
        ):
            tag.node_id = tag.why_polled = None  # the samplers know already
            return
        self._forget(tag)
        for listener in tag.listeners:
            listener.sampler.feed([(listener.channel, None, None)], monotonic())
