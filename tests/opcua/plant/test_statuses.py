"""What status codes and sequence numbers mean to the link, without a socket."""

import asyncio
import random
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua

from stirsense.estimation.estimate import Estimate, Layout, Quantity
from stirsense.opcua.plant.outlet import Outlet
from stirsense.opcua.plant.signals import signals_of
from stirsense.opcua.plant.subscription import Subscription
from stirsense.supervision.verdicts import CAUSE, SEQUENCE, Cause
from tests.support.rigs import config_of, tag, tank

LOW, HIGH, CONSTANT, OVERFLOW = 0x500, 0x600, 0x700, 0x480
FORCED = ua.StatusCodes.GoodLocalOverride
UNIT = config_of(
    "opc.tcp://127.0.0.1:1",
    {
        "u": tank(
            "u",
            inputs={"F0": tag("f", offset=-4)},
            sensors={
                "T1": tag("t", sd=1, in_service=tag("s")),
                "Tj1": tag("row", sd=1, index=1),
                "CA1": tag("a", sd=1, sampled=True),
            },
        )
    },
).units["u"]
SIGNALS = {each.key: each for each in signals_of(UNIT)}


@pytest.mark.parametrize(
    ("key", "value", "code", "expected"),
    [
        ("T1", 5.0, OVERFLOW, 5.0),
        ("T1", 5.0, 0x200, 5.0),  # these bits are limit bits only beside their info type
        ("T1", 5.0, LOW, "low limit"),
        ("T1", 5.0, HIGH | OVERFLOW, "high limit"),
        ("T1", 5.0, CONSTANT, "constant"),
        ("T1", 5.0, FORCED | OVERFLOW, "entered by hand"),
        ("T1", [5.0], 0, "choose an element"),
        ("F0", 5.0, CONSTANT, 5.0),
        ("F0", 4.0, LOW, 4.0),  # which is a flow of 0
        ("F0", 0.0, LOW, "low limit"),
        ("F0", 5.0, FORCED, "entered by hand"),
        ("CA1", 0.01, LOW, "<0.01"),
        ("CA1", 0.5, CONSTANT, 0.5),
        ("T1", 5.0, ua.StatusCodes.GoodEdited, "simulated"),
        ("F0", 5.0, ua.StatusCodes.GoodEdited_DependentValueChanged, "simulated"),
        ("CA1", 9.0, HIGH, "high limit"),
        ("T1.in_service", False, FORCED, 0.0),
        ("Tj1", [1.0, 2.0], 0, 2.0),
        ("Tj1", [1.0, 2.0], HIGH, "high limit"),
        ("Tj1", [1.0, float("nan")], 0, "not a finite number"),
        ("Tj1", [1.0], 0, "length is 1"),
        ("Tj1", 1.0, 0, "no array"),
        ("Tj1", [[1.0, 2.0], [3.0, 4.0]], 0, "several dimensions"),
        ("Tj1", None, ua.StatusCodes.BadSensorFailure | HIGH, "BadSensorFailure"),
    ],
)
def test_what_is_a_reading(key, value, code, expected):
    signal, answer = SIGNALS[key], ua.DataValue(ua.Variant(value), ua.StatusCode(code))
    reading = signal.reading_in(answer)
    assert reading == expected if reading is not None else expected in signal.why_no_reading(answer)


@pytest.mark.parametrize("seed", range(5))
def test_after_no_single_write_does_a_wrong_value_stand_beside_good(seed):
    chance = random.Random(seed)
    layout = Layout("u", (Quantity("CA1", None, 0, 1, 0, 9),), (), (), ("ekf",))
    outlet = Outlet(layout, UNIT.write, lambda _: None)
    for target in outlet.targets:
        target.node_id = ua.NodeId(1)
    outlet.values[0].span = (0.0, 20.0)
    plant, right, goods = {"CA1": None, "quality": 2, "heartbeat": 0}, {None}, 0
    for step in range(300):
        value, cause = chance.uniform(0, 25), chance.choice([Cause.NONE] * 3 + [Cause.SUSPECT_SENSOR])
        refused = chance.choice([None] * 5 + ["CA1", "quality"])
        row = np.zeros(layout.width)
        row[SEQUENCE], row[CAUSE], row[layout.spans["values"]] = step, cause, value
        outlet.estimate, beats = Estimate(layout, row), plant["heartbeat"]
        right |= {value} if cause is Cause.NONE else set()
        for call in outlet.cycle():
            for target, variant in call:
                is_clamped = target.key == "CA1" and variant.Value > 20
                if target.key != refused:
                    plant[target.key] = 20.0 if is_clamped else variant.Value
                outlet.report(target, "not taken" if is_clamped or target.key == refused else None)
                assert plant["quality"] != 0 or plant["CA1"] in right
        assert plant["heartbeat"] == beats or plant["CA1"] == value
        if refused != "quality":
            is_taken = refused is None and value <= 20
            assert plant["quality"] == (2 if not is_taken else 0 if cause is Cause.NONE else 1)
            goods += plant["quality"] == 0
    assert goods > 100


def message(number, has_data=True):
    changes = ua.DataChangeNotification([ua.MonitoredItemNotification(number)])
    return ua.NotificationMessage(number, None, [changes] if has_data else [])


LAST = 2**32 - 1


@pytest.mark.parametrize(
    ("sent", "kept", "heard", "gaps"),
    [
        ([-1, 1, -2, -2, 2], [], [1, 2], 0),  # a minus is a keep-alive
        ([1, 4], [2, 3], [1, 2, 3, 4], 0),
        ([1, -3, -3, 3], [2], [1, 2, 3], 0),
        ([1, 3, 2, 3, 4], [2], [1, 2, 3, 4], 0),
        ([1, 4, -5, 5], [3], [1, 3, 4, 5], 1),
        ([1, -3, -3, 3], [], [1, 3], 1),
        ([1, 5000, 5001], [], [1, 5000, 5001], 1),
        ([LAST - 1, 2], [LAST, 1], [LAST - 1, LAST, 1, 2], 0),
    ],
)
def test_each_message_is_heard_once_and_in_order_or_its_loss_is_told(sent, kept, heard, gaps):
    deliveries, callbacks = [], []

    async def create(wanted, callback):
        callbacks.append(callback)
        return ua.CreateSubscriptionResult(7, wanted.RequestedPublishingInterval, 600, 2)

    async def republish(_, number):
        if number not in kept:
            raise ua.uaerrors.BadMessageNotAvailable
        return message(number)

    async def receive(delivery):
        deliveries.append(delivery)

    async def run():
        services = SimpleNamespace(create_subscription=create, session=SimpleNamespace(republish=republish))
        await Subscription(SimpleNamespace(services=services), receive).open(1.0)
        for number in sent:
            await callbacks[0](ua.PublishResult(7, NotificationMessage=message(abs(number), number > 0)))

    asyncio.run(run())
    assert [change.ClientHandle for each in deliveries for change in each.changes] == heard
    assert sum(each.has_gap for each in deliveries) == gaps
