"""What a unit does with samples, against an estimator that is given the same ones directly."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from time import monotonic

import pytest

from plant_sim.train import Train
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.opcua.plant.sampling import Sample
from stirsense.runtime.unit import LiveUnit, Workers
from stirsense.store.store import Store
from stirsense.supervision.verdicts import Cause
from stirsense.web.metrics import Metrics


def estimator():
    return Estimator.from_config(parse_config(example_text("train")), observers=["ekf"])


@pytest.fixture(scope="module")
def scans():
    """Up to the analyser's first result, at 60 s, and a little beyond."""
    train = Train(3)
    readings = [train.scan() for _ in range(110)]
    return [
        (0.6 * k, {key: x for key, x in each.items() if key not in ("CA0", "CB0")})
        for k, each in enumerate(readings)
    ]


def serve(*bursts):
    """The last estimate, once each burst of (time, readings, seconds waited) has been worked off."""

    async def main():
        with Store(None) as store, ThreadPoolExecutor(1) as pool:
            ours = estimator()
            unit = LiveUnit(ours, store.attach(ours), Metrics().unit("u"), Workers(*[pool] * 3), print, 30)
            for burst in bursts:
                for time, readings, waited in burst:
                    unit.take(Sample(time, readings, monotonic() - waited))
                while unit._drain or unit._revisions:  # noqa: ASYNC110
                    await asyncio.sleep(0.001)
            return unit.latest

    return asyncio.run(main())


def test_the_service_gives_the_numbers_of_the_python_estimator(scans):
    direct = estimator()
    expected = [direct.step(*each) for each in scans][-1]
    served = serve(*([(*each, 0)] for each in scans))
    assert served.as_dict() == expected.as_dict()


def test_an_analyser_result_in_a_sample_that_is_shed_still_counts(scans):
    direct = estimator()
    for each in scans[:100]:
        direct.step(*each)
    direct._mark_outage()
    without = direct.step(*scans[-1])
    direct.add_late(30.0, {key: scans[100][1][key] for key in ("CA3", "CB3", "CC3")})
    served = serve(*([(*each, 0)] for each in scans[:100]), [(*each, 1.1) for each in scans[100:]])
    assert (served.cause, served.sequence) == (Cause.OVERLOADED, 101)
    assert served.values == pytest.approx(direct.latest.values, rel=1e-9)
    assert served.states["CC3"].sd < without.states["CC3"].sd
