"""What the server grants for a configuration, and what that means for each unit, in sentences."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from asyncua import ua

from stirsense.config import UnitConfig
from stirsense.opcua.plant.session import Session
from stirsense.opcua.plant.signals import Signal
from stirsense.opcua.plant.subscription import GONE, Delivery, Grant, Item, Request, Subscription
from stirsense.opcua.plant.wiring import Wiring
from stirsense.opcua.status import code_of, status_with
from stirsense.wording import counted, listed

_NOTABLE_DELAY = 1.0


async def try_subscription(session: Session, units: Mapping[str, UnitConfig]) -> list[str]:
    """Asks for what the service would, and gives it back."""

    async def ignore(_: Delivery) -> None:
        pass

    wiring, subscription, requests = Wiring(), Subscription(session, ignore), {}
    for name, unit in units.items():
        wiring.add(name, unit, lambda _: None, ())
    for tag in wiring.tags.values():
        with suppress(LookupError):
            requests[tag] = Request(session.resolve(tag.node), tag.handle, tag.period)
    try:
        await subscription.open(wiring.shortest_period)
    except ua.UaStatusCodeError as error:
        refusal = status_with(error.code).name
        return [f"warning: the server refuses a subscription ({refusal}), so all tags would be polled"]
    outcomes = dict(zip(requests, await subscription.monitor([*requests.values()]), strict=True))
    await subscription.close()
    grants = Counter(each.grant for each in outcomes.values() if isinstance(each, Item))
    refusals = Counter(
        each.name for each in outcomes.values() if not isinstance(each, Item) and code_of(each) not in GONE
    )
    sentences = [
        f"The server grants a publishing interval of {subscription.publishing:g} s, "
        f"and keeps the subscription of a lost client for {subscription.lifetime:g} s.",
        *(
            f"It grants {counted(count, 'tag')} a sampling interval of {sampling:g} s and a queue of {queue}."
            for (sampling, _, queue), count in grants.most_common()
        ),
        *(
            f"warning: it will not monitor {counted(count, 'tag')} ({refusal}), which would be polled"
            for refusal, count in refusals.items()
        ),
    ]
    shortfalls = []
    for name, unit in units.items():
        granted = [
            (listener.signal, item.grant)
            for tag, listener in wiring.wires_of(name)
            if isinstance(item := outcomes.get(tag), Item)
        ]
        shortfalls += [f"warning: {name}: {each}" for each in shortfalls_of(unit.sample_period, granted)]
    return sentences + (shortfalls or ["That is enough for each unit's `sample_period`."])


def shortfalls_of(period: float, granted: Sequence[tuple[Signal, Grant]]) -> Iterator[str]:
    """Where a unit gets less than its configuration assumes."""
    slow = {each.key: grant for each, grant in granted if each.kind != "result" and grant.interval > period}
    if slow:
        grant = max(slow.values(), key=lambda each: each.interval)
        if grant.keeps_all:
            cause = f"a sampling interval of {grant.sampling:g} s"
        else:
            cause = f"a queue of {grant.queue} and a publishing interval of {grant.publishing:g} s"
        names = listed(slow, most=5)
        yield (
            f"with {cause}, up to {grant.interval:g} s pass between readings of {names}. Each counts once. "
            f"A `sample_period` under {grant.interval:g} s brings no more of them. "
            "If the server's reads are fresher, `polling = true` does"
        )
    for each, grant in granted:
        if each.kind == "result" and each.every and grant.interval > each.every / 2:
            yield f"the server reports {each.key} only each {grant.interval:g} s, so results may be missed"
    publishing = max((grant.publishing for _, grant in granted), default=0.0)
    if publishing > max(period, _NOTABLE_DELAY):
        yield (
            f"with a publishing interval of {publishing:g} s, samples come in bursts, and an estimate "
            f"is up to that much older than a `sample_period` of {period:g} s suggests"
        )
