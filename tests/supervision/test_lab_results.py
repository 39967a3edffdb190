"""Lab results and analysers are evidence, and can be wrong."""

import numpy as np
import pytest

from tests.support.tanks import (
    FLOWS,
    PERIOD,
    diluted,
    diluter,
    noise,
    sampled,
    solved,
    tank,
    times,
    worst_good,
)

COUNT = 1500
FEEDS = np.repeat(np.random.default_rng(0).uniform(0.9, 1.1, COUNT // 100), 100)
A, B = solved(FEEDS)
SENSORS = {"B": {"sd": 0.01}, "lab": {"measures": "A", "sd": 0.003, "sampled": True}}
LAB = np.where(np.arange(COUNT) % 100 == 50, A + noise(COUNT, 0.003, 1), np.nan)
BANKS = [None, ["ekf"]]


def started(stop=1000, observers=None):
    bank = tank(SENSORS, {}, observers=observers)
    go_on(bank, 0, stop)
    return bank


def go_on(bank, start, stop, lab=LAB):
    readings = {"A0": FEEDS, "B": B + noise(COUNT, 0.01), "lab": lab}
    return bank.run(times(COUNT)[start:stop], {name: each[start:stop] for name, each in readings.items()})


@pytest.mark.parametrize("observers", BANKS)
@pytest.mark.parametrize("error", [2.7, 0.08, -0.08])
@pytest.mark.parametrize("taken", [999, 960])
def test_one_surprising_result_lowers_the_quality_at_once_and_spoils_nothing(error, taken, observers):
    bank, twin = started(observers=observers), started(observers=observers)
    expectation = bank._expect(PERIOD * taken, {"lab": A[taken] + error})
    assert expectation.surprising == ("lab",)
    assert expectation.expected["lab"].value == pytest.approx(A[taken], abs=0.003)
    assert bank.latest.quality == "good"

    bank.add_late(PERIOD * taken, {"lab": A[taken] + error})
    assert (bank.latest.quality, bank.latest.health["lab"]) == ("uncertain", "disagrees")
    assert bank.latest.explanations["lab_result_wrong"] > 0.9
    result, clean = go_on(bank, 1000, COUNT), go_on(twin, 1000, COUNT)
    np.testing.assert_allclose(result.values["A"], clean.values["A"], atol=1e-4)
    assert set(result.quality[:50]) == {"uncertain"}
    assert set(result.quality[50:]) == {"good"}


def test_a_surprising_result_lowers_the_quality_however_late_it_comes():
    bank = started(100)
    go_on(bank, 100, COUNT, lab=np.full(COUNT, np.nan))
    bank.add_late(PERIOD * 200, {"lab": A[200] + 0.1})
    assert bank.latest.quality == "uncertain"
    bank.withdraw_late(PERIOD * 200)
    assert bank.latest.quality == "good"


@pytest.mark.parametrize("known", [False, True])
def test_a_confirmed_result_is_believed_and_can_be_withdrawn(known):
    bank = started()
    before, time, result = bank.latest, PERIOD * 999, {"lab": A[999] + 0.08}
    if known:
        bank.add_late(time, result)
    assert bank.add_late(time, result, confirmed=True)
    assert not bank.add_late(time, result, confirmed=True)
    assert bank.latest.states["A"].value == pytest.approx(result["lab"], abs=0.01)
    assert bank.latest.quality == "good"
    bank.withdraw_late(time)
    np.testing.assert_allclose(bank.latest.values, before.values, atol=1e-4)
    np.testing.assert_allclose(bank.latest.sds, before.sds, rtol=0.05)
    bank.add_late(time, result)
    assert bank.latest.quality == "uncertain"


def test_a_second_surprising_result_is_believed_and_stays_believed():
    shift = 0.05 * (np.arange(COUNT) >= 700)
    result = go_on(tank(SENSORS, {}), 0, COUNT, lab=LAB + shift)
    assert set(result.quality[750:850]) == {"uncertain"}
    errors = np.abs(result.values["A"] - A - shift)
    assert errors[850] < 0.01
    assert set(result.quality[850:]) == {"good"}
    assert np.mean(errors[850:] < 2 * result.sd["A"][850:]) > 0.9
    assert errors[1200:].mean() < 0.015


@pytest.mark.parametrize("factor", [1.3, 10.0])
def test_a_believed_result_does_not_wreck_a_rate_constant(factor):
    bank = diluter({"lab": SENSORS["lab"] | {"measures": "c"}})
    lab = sampled(np.ones(1700), 100, 0.003)
    bank.run(np.arange(1290.0), {"q": 0.1, "lab": lab[:1290]})
    bank.add_late(1270.0, {"lab": factor}, confirmed=True)
    value, sd, _ = bank.latest.states["c"]
    assert value == pytest.approx(factor, rel=0.05) and sd < factor
    assert bank.latest.parameters["k"].value == pytest.approx(0.1, rel=0.3)
    # Nor do the right results that follow it.
    later = bank.run(np.arange(1290.0, 1700.0), {"q": 0.1, "lab": lab[1290:]})
    np.testing.assert_allclose(later.values["k"], 0.1, rtol=0.3)
    np.testing.assert_allclose(later.values["c"][9:], 1.0, atol=0.02)


def test_two_different_mistakes_do_not_bear_each_other_out():
    lab = LAB.copy()
    lab[[750, 850]] *= [10.0, 0.1]
    result = go_on(tank(SENSORS, {}), 0, COUNT, lab=lab)
    assert np.abs(result.values["A"] - A)[500:].max() < 0.003
    assert result.quality[950] == "good"


@pytest.mark.parametrize(("every", "wiring"), [(1, {}), (6, {}), (24, {}), (24, {"node": "ns=2;s=B"})])
@pytest.mark.parametrize("standard", [0.0, 0.5, 1.0])
def test_an_analyser_that_reads_a_standard_is_at_fault(every, standard, wiring):
    a, b = solved(np.ones(COUNT))
    during = (np.arange(COUNT) >= 800) & (np.arange(COUNT) < 920)
    readings = np.where(during, standard, b) + noise(COUNT, 0.005)
    readings[np.arange(COUNT) % every > 0] = np.nan
    bank = tank(
        {"B": {"sd": 0.005, "sampled": every > 1} | wiring}, {"value": 1.0, "sd": 0.2, "drift": 0.002}
    )
    result = bank.run(times(COUNT), {"B": readings})
    assert set(result.quality[824:920]) == {"uncertain"}
    assert result[919].explanations["sensor_fault"] > 0.9
    assert np.abs(result.values["A"] - a)[700:].max() < 0.01
    assert worst_good(result, "A", a) < 4
    assert set(result.quality[1000:]) == {"good"}


SAMPLES = np.arange(2000.0)
LAB_ON_C = {"measures": "c", "sd": 0.01, "sampled": True}


def assert_honest(result, truth, start):
    errors, good = (
        (np.abs(result.values["c"] - truth) / result.sd["c"])[start:],
        result.quality[start:] == "good",
    )
    assert np.mean(good) > 0.9
    assert np.mean(errors < 1.96) > 0.8
    assert np.mean(errors[good] > 4) < 0.02
    np.testing.assert_allclose([sum(result[k].explanations.values()) for k in range(len(result))], 1.0)


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize(
    "error", [5e-5 * SAMPLES, -2e-4 * SAMPLES, 0.06 + 0 * SAMPLES, 0.08 * (SAMPLES > 430)]
)
def test_the_lab_corrects_an_analyser_that_is_off(error, every):
    truth = diluted(2.0)
    bank = diluter({"c": {"sd": 0.01, "sampled": every > 1}, "lab": LAB_ON_C})
    readings = {"q": FLOWS, "c": sampled(truth + error, every, 0.01), "lab": sampled(truth, 80, 0.01, 1)}
    result = bank.run(SAMPLES, readings)
    assert_honest(result, truth, 800)
    assert np.std((result.values["c"] - truth)[800:]) < 0.02


@pytest.mark.parametrize(("feed", "every"), [(2.3, 1), (3.0, 1), (2.3, 3)])
def test_a_healthy_analyser_is_not_left_out_for_long_after_a_step_in_the_feed(feed, every):
    truth = diluted(np.where(SAMPLES < 730, 2.0, feed))
    bank = diluter({"c": {"sd": 0.01, "sampled": every > 1}, "lab": LAB_ON_C})
    result = bank.run(
        SAMPLES, {"q": FLOWS, "c": sampled(truth, every, 0.01), "lab": sampled(truth, 200, 0.01, 1)}
    )
    assert_honest(result, truth, 730)


def test_a_lab_result_that_bears_a_left_out_analyser_out_brings_it_back():
    # No process of this kind can step so, but two instruments say that it has.
    truth = diluted(2.0) + 0.3 * (SAMPLES >= 730)
    bank = diluter({"c": {"sd": 0.01}, "lab": LAB_ON_C})
    result = bank.run(
        SAMPLES, {"q": FLOWS, "c": sampled(truth, 1, 0.01), "lab": sampled(truth, 100, 0.01, 1)}
    )
    assert result[798].health["c"] == "drifting"
    assert np.abs(result.values["c"] - truth)[799:900].max() < 0.05
    assert result[820].health == {"q": "ok", "c": "ok", "lab": "ok"}


def test_the_level_that_a_second_result_bears_out_lasts_until_the_next():
    truth = diluted(np.where(SAMPLES < 1030, 2.0, 3.0))
    result = diluter({"lab": LAB_ON_C}).run(SAMPLES, {"q": FLOWS, "lab": sampled(truth, 40, 0.01)})
    assert set(result.quality[1039:1079]) == {"uncertain"}
    assert np.abs(result.values["c"] - truth)[1079:1100].max() < 0.05


@pytest.mark.parametrize(("later", "is_believed"), [(2, False), (100, True)])
def test_the_same_digits_confirm_a_result_only_when_the_next_is_due(later, is_believed):
    lab = LAB.copy()
    lab[[750, 750 + later]] = LAB[750] + 0.08
    result = go_on(tank(SENSORS, {}), 0, 760 + later, lab=lab)
    assert (result.values["A"][-1] - A[759 + later] > 0.04) == is_believed
    assert is_believed or result.quality[-1] == "uncertain"


@pytest.mark.parametrize("factor", [10.0, 0.1, 100.0])
def test_two_slips_of_the_decimal_point_do_not_bear_each_other_out(factor):
    lab = LAB.copy()
    lab[[750, 850]] *= factor
    result = go_on(tank(SENSORS, {}), 0, COUNT, lab=lab)
    assert np.abs(result.values["A"] - A)[500:].max() < 0.003
    assert set(result.quality[750:950]) == {"uncertain"} and set(result.quality[950:]) == {"good"}
