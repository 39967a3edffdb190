from functools import cache

import numpy as np
import pytest

from stirsense import Result
from tests.support.models import estimator, state
from tests.support.trains import HIDDEN, PERIOD, QUICK_BANK, recorded, train_estimator

FAULT = 1500  # the sample at which each fault begins


def replayed(run, observers=QUICK_BANK):
    return train_estimator(observers).run(run.times, run.readings)


@cache
def before_the_fault(seed):
    bank = train_estimator(QUICK_BANK)
    return bank.run(*recorded(seed, 30).part(0, FAULT))._rows, bank._save(everything=True).changed


def resumed(run, seed, samples=None):
    """As `replayed`, for a run that is `recorded(seed, 30)` up to the fault. That part is shared."""
    (rows, saved), bank = before_the_fault(seed), train_estimator(QUICK_BANK)
    bank._restore(saved)
    later = bank.run(*run.part(FAULT, samples and FAULT + samples))
    return Result(bank.layout, np.concatenate([rows, later._rows]))


def seconds_until_named(result, sensor, condition):
    return PERIOD * next(
        k - FAULT for k in range(FAULT, len(result)) if result[k].health[sensor] == condition
    )


def assert_never_wrong_and_good(run, result):
    assert run.errors(result)[1][:, result.quality == "good"].max() < 4


def test_healthy_data_raises_next_to_no_alarm():
    alarms = [replayed(recorded(seed, 30)).quality[5:] != "good" for seed in range(6)]
    assert np.mean(alarms) < 0.001


@pytest.mark.parametrize("sensor", ["T1", "Tj3"])
@pytest.mark.parametrize("length", [1, 5])
@pytest.mark.parametrize("error", [1.0, -20.0, 9999.0, -9999.0, 1e12, 1e30, np.inf])
def test_spikes_and_absurd_values_move_nothing(sensor, length, error):
    run = recorded(0, 30)
    clean = resumed(run, 0, 300)
    result = resumed(run.changed(sensor, FAULT, lambda y, _: y + error, FAULT + length), 0, 300)
    for name in [*HIDDEN, sensor]:
        assert (np.abs(result.values[name] - clean.values[name]) < clean.sd[name]).all()
    assert result[FAULT].quality == "uncertain"
    assert result[FAULT].as_dict()["suspects"] == [sensor]
    assert sensor in result[FAULT].reason
    assert result.quality[FAULT + length] == "good"


@pytest.mark.parametrize("value", [1e30, 1e9, -9999.0, np.nan])
def test_a_lasting_absurd_value_is_never_followed(value):
    run = recorded(0, 30).changed("T2", FAULT, lambda y, _: value)
    result = resumed(run, 0)
    assert np.abs(result.values["T2"] - run.truth["T2"])[FAULT:].max() < 0.3
    assert set(result.quality[FAULT + 5 :]) == {"uncertain"}


def test_an_analyser_spike_is_ignored():
    run = recorded(0, 30)
    assert np.isfinite(run.readings["CC3"][FAULT])
    result, clean = resumed(run.changed("CC3", FAULT, lambda y, _: y + 0.3, FAULT + 1), 0), resumed(run, 0)
    assert (np.abs(result.values["CC3"] - clean.values["CC3"]) < result.sd["CC3"]).all()
    assert result[FAULT].health["CC3"] != "ok"
    assert result.quality[FAULT + 101] == "good"


@pytest.mark.parametrize("observers", [None, ["ekf"], ["pf"], ["elo"], ["mhe"]])
def test_a_real_jump_is_followed_within_a_minute(observers):
    run = recorded(1, 20, 15, ("T1", 5.0))
    result = replayed(run, observers)
    assert np.abs(result.values["T1"] - run.truth["T1"])[FAULT + 100 :].max() < 0.15
    assert set(result.quality[FAULT : FAULT + 8]) == {"uncertain"}
    assert result.quality[-1] == "good"


@pytest.mark.parametrize("sensor", ["T1", "Tj2", "T3"])
@pytest.mark.parametrize(
    ("change", "condition", "within"),
    [
        (lambda y, minutes: y[0], "frozen", 30),
        (lambda y, minutes: y + 0.5 * minutes, "drifting", 90),
        (lambda y, minutes: y - 0.05 * minutes, "drifting", 600),
        (lambda y, minutes: y + 0.3, "drifting", 180),
        (lambda y, minutes: y - 3.0, "drifting", 180),
    ],
)
def test_a_failing_transmitter_is_named_and_left_out(sensor, change, condition, within):
    run = recorded(2, 30).changed(sensor, FAULT, change)
    result = resumed(run, 2)
    assert seconds_until_named(result, sensor, condition) < within
    assert result[-1].as_dict()["suspects"] == [sensor]
    assert result.values[sensor][-1] == pytest.approx(run.truth[sensor][-1], abs=0.2)
    assert_never_wrong_and_good(run, result)


@pytest.mark.parametrize("change", [lambda y, _: y[0], lambda y, minutes: y + 0.3 * minutes])
def test_a_mended_transmitter_is_taken_back(change):
    run = recorded(2, 30).changed("Tj1", FAULT, change, FAULT + 500)
    result = resumed(run, 2)
    assert result.quality[FAULT + 499] == "uncertain"
    assert set(result.quality[FAULT + 800 :]) == {"good"}


def test_quiet_slow_and_coarse_tags_are_not_faults():
    steady = estimator({"x": state("1 - x", 0.5, 1.0, 0.01)}, {"x": {"sd": 0.01}})
    assert set(steady.run(np.arange(2000.0), {"x": 1.0}).quality[5:]) == {"good"}

    run = recorded(3, 30)
    coarse = run.changed("T2", 0, lambda y, _: np.round(y, 1))
    slow = run.changed("T2", 0, lambda y, _: np.where(np.arange(len(y)) % 10, np.nan, y))
    held = run.changed("T2", 0, lambda y, _: np.repeat(y[::2], 2))
    for each in (coarse, slow, held):
        assert np.mean(replayed(each).quality[20:] != "good") < 0.001


def test_readings_that_no_observer_explains_are_not_good():
    bank = estimator({"x": state("1 - x", 1.0, 0.1, 0.001)}, {"x": {"sd": 0.01}}, observers=["ekf", "ukf"])
    readings = 1.03 + 0.01 * np.random.default_rng(0).normal(size=300)
    estimate = bank.run(np.arange(300.0), {"x": readings})[-1]
    assert estimate.quality == "uncertain"
    assert estimate.reason == "no observer explains the readings; sensor x disagrees with the model"


def test_a_lost_input_is_held_and_lowers_quality():
    run = recorded(0, 30)
    lost = resumed(run.changed("F0", FAULT, lambda y, _: np.nan, FAULT + 20), 0, 300)
    held = resumed(run.changed("F0", FAULT, lambda y, _: run.readings["F0"][FAULT - 1], FAULT + 20), 0, 300)
    np.testing.assert_allclose(lost.values["CA1"], held.values["CA1"], atol=0.1 * held.sd["CA1"].min())
    assert lost.sd["CC3"][FAULT + 19] > held.sd["CC3"][FAULT + 19]
    assert set(lost.quality[FAULT + 2 : FAULT + 20]) == {"uncertain"}
    assert "input F0" in lost[FAULT + 2].reason
    assert lost.quality[FAULT + 20] == "good"


def test_there_is_no_estimate_until_every_input_has_been_read():
    run = recorded(0, 30).changed("T0", 0, lambda y, _: np.nan, 10)
    result = replayed(run)
    assert set(result.quality[:10]) == {"bad"}
    assert "input T0" in result[0].reason
    assert result.quality[20] == "good"


def test_an_estimate_wider_than_max_sd_is_not_good():
    bank = estimator({"x": state("0", 1.0, 0.0, 0.01, max_sd=0.0505)})
    result = bank.run(np.arange(40.0), {})
    assert list(result.quality[25:27]) == ["good", "uncertain"]
    assert "max_sd" in result[26].reason


def test_noise_stated_five_times_too_small_is_learnt():
    run = recorded(0, 30)
    result = train_estimator(replace=("sd = 0.05", "sd = 0.01")).run(run.times, run.readings)
    assert np.mean(result.quality[500:] == "good") > 0.99
    assert result[-1].explanations["equations_hold"] < 0.01
    assert_never_wrong_and_good(run, result)
    assert not any("drifting" in (result[k].reason or "") for k in range(100, len(result), 10))
    assert run.errors(result)[0][:, -500:].max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_start_on_a_running_plant_is_not_good_until_the_default_guess_has_worn_off(seed):
    run = recorded(seed, 60)
    result = train_estimator().run(*run.part(3500))
    errors = np.abs([result.values[name] - run.truth[name][3500:] for name in HIDDEN])
    assert errors[:, 0].max() > 0.5
    assert errors[:, result.quality == "good"].max() < 0.25
    assert result[50].reason == "still converging"
    assert result.quality[-1] == "good"


@pytest.mark.parametrize("lost", [10, 60])
def test_a_short_outage_soon_after_the_start_is_no_new_first_guess(lost):
    run, bank = recorded(100, 15), train_estimator(QUICK_BANK)
    assert bank.run(*run.part(0, 120)).quality[-1] == "good"
    bank._mark_outage()
    result = bank.run(*run.part(120 + lost, 500))
    assert result[4].reason == "still converging" and set(result.quality[5:]) == {"good"}
    for name in HIDDEN:
        assert (np.abs(result.values[name] - run.truth[name][120 + lost : 500]) < 4 * result.sd[name]).all()


def test_a_jump_that_the_model_keeps_pulling_back_is_not_a_spike_again():
    bank = estimator({"x": state("(1 - x)/50", 1.0, 0.1, 0.002)}, {"x": {"sd": 0.01}}, sample_period="5min")
    readings = np.where(np.arange(60) < 30, 1.0, 1.5) + 0.01 * np.random.default_rng(0).normal(size=60)
    result = bank.run(300.0 * np.arange(60), {"x": readings})
    assert np.abs(result.values["x"][45:] - 1.5).max() < 0.05
    assert set(result.quality[30:][np.abs(result.values["x"][30:] - 1.5) > 0.05]) == {"uncertain"}
    assert result[-1].corrections["x"].value == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("sensor", ["T1", "Tj2", "T3"])
@pytest.mark.parametrize(
    "change", [lambda y, _: 273.15, lambda y, _: 0.0, lambda y, _: y + 10.0, lambda y, _: y - 50.0]
)
def test_a_false_leap_that_was_followed_leaves_no_trace(sensor, change):
    run = recorded(2, 30).changed(sensor, FAULT, change, FAULT + 300)
    result = resumed(run, 2)
    assert_never_wrong_and_good(run, result)
    assert set(result.quality[FAULT + 800 :]) == {"good"}


@pytest.mark.parametrize("value", [9999.0, -9999.0, 32767.0, 1e9])
def test_a_marker_for_no_value_in_an_input_is_no_reading(value):
    run = recorded(0, 30)
    lost = resumed(run.changed("F0", FAULT, lambda y, _: np.nan, FAULT + 20), 0, 300)
    marked = resumed(run.changed("F0", FAULT, lambda y, _: value, FAULT + 20), 0, 300)
    np.testing.assert_allclose(marked.values["CA1"], lost.values["CA1"], atol=0.1 * lost.sd["CA1"].min())
    assert "input F0 is out of range" in marked[FAULT].reason


@pytest.mark.parametrize(("source", "before"), [({}, 9000.0), ({"range": [0, 2e4]}, 1.0)])
def test_an_input_can_still_mean_a_row_of_nines(source, before):
    bank = estimator({"x": state("u - x", 0.0, 1.0, 0.01)}, inputs={"u": source})
    result = bank.run(np.arange(40.0), {"u": np.where(np.arange(40) < 10, before, 9999.0)})
    assert result.values["x"][-1] == pytest.approx(9999.0)


@pytest.mark.parametrize("size", [10.0, -10.0, 30.0])
def test_a_real_leap_blames_no_neighbour(size):
    run = recorded(1, 20, 15, ("T1", size))
    result = replayed(run)
    assert not any("drifting" in (result[k].reason or "") for k in range(FAULT, len(result)))
    assert_never_wrong_and_good(run, result)
    assert result.quality[-1] == "good"
