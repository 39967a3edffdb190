"""Sensors that are calibrated or have a deadband, and resets, on a plant that goes on."""

import numpy as np
import pytest

from stirsense import ReadingRefused
from tests.support.batches import LENGTH, Batches, batch_estimator
from tests.support.edited import SAMPLES, plant, restarted, run, tank

TIMES, READINGS, TRUTH = plant()
OUT, BACK, END = 600, 700, 1000
IS_OUT = (np.arange(SAMPLES) >= OUT) & (np.arange(SAMPLES) < BACK)
IN_A_BATH = np.where(IS_OUT, 273.15, READINGS["T"])
TAGGED = ("sd = 0.05 }", "sd = 0.05, in_service = {} }")


def errors(result, name, start):
    return np.abs(result.values[name] - TRUTH[name][start : start + len(result)]) / result.sd[name]


def calibrated_by_hand(thermometer=IN_A_BATH):
    estimator, results = tank(), []
    for start, stop in ((0, OUT), (OUT, BACK), (BACK, END)):
        estimator._set_in_service("T", start != OUT)
        results.append(run(estimator, start, stop, T=thermometer))
    return estimator, *results


def test_a_sensor_out_of_service_is_not_read_and_raises_no_fault():
    _, before, out, back = calibrated_by_hand()
    assert set(out.quality) == set(back.quality) == {"good"}
    assert out[-1].as_dict()["suspects"] == [] and out[-1].reason is None
    assert (out[-1].health["T"], back[0].health["T"]) == ("out_of_service", "ok")
    assert "T" not in out[-1].readings and out.sd["T"][-1] > 2 * before.sd["T"][-1]
    assert errors(out, "T", OUT).max() < 3 and errors(back, "C", BACK).max() < 3


def test_max_sd_says_when_too_little_is_known_without_it():
    estimator = tank("noise = 0.02", "noise = 0.02, max_sd = 0.03")
    assert run(estimator, 0, OUT)[-1].quality == "good"
    estimator._set_in_service("T", False)
    assert run(estimator, OUT, BACK)[-1].reason.endswith("`max_sd`; sensor T is out of service")


def test_a_faulty_sensor_is_trusted_again_after_its_calibration():
    stuck = np.where((np.arange(SAMPLES) > OUT - 60) & (np.arange(SAMPLES) < BACK), 318.0, READINGS["T"])
    _, before, _, back = calibrated_by_hand(stuck)
    assert before[-1].health["T"] != "ok"
    assert set(back.quality[10:]) == {"good"} and errors(back, "T", BACK)[10:].max() < 4


def test_an_estimate_that_followed_a_jump_is_not_made_good_by_taking_the_sensor_out():
    estimator, failed = tank(), READINGS["T"] + 15 * (np.arange(SAMPLES) > 910)
    before = run(estimator, 0, 960, T=failed)
    estimator._set_in_service("T", False)
    out = run(estimator, 960, 1020, T=failed)
    estimator._set_in_service("T", True)
    back = run(estimator, 1020, 1100)
    assert before[-1].health["T"] == "jumped" and errors(before, "T", 0)[-1] > 50
    assert out.quality[0] != "good" and set(back.quality) == {"good"}
    for name in ("C", "T", "k"):
        assert max(errors(out, name, 960).max(), errors(back, name, 1020).max()) < 4


@pytest.mark.parametrize("inverted", [False, True])
def test_a_tag_does_the_same_and_a_blank_in_a_recording_holds_it(inverted):
    tag = np.full(SAMPLES, np.nan)
    tag[[OUT, BACK]] = inverted, not inverted
    estimator = tank("sd = 0.05 }", f"sd = 0.05, in_service.inverted = {str(inverted).lower()} }}")
    for start, stop in ((0, OUT + 9), (OUT + 9, END)):
        run(estimator, start, stop, **{"T": IN_A_BATH, "T.in_service": tag})
    assert estimator.latest.as_dict() == calibrated_by_hand()[0].latest.as_dict()


def test_a_lost_tag_lets_no_reading_in():
    estimator = tank(*TAGGED)
    estimator._mark_outage()
    result = run(estimator, 0, END, **{"T": IN_A_BATH, "T.in_service": np.where(IS_OUT, np.nan, 1)})
    assert set(result.quality[OUT:BACK]) == {"uncertain"} and set(result.quality[BACK:]) == {"good"}
    assert result[OUT].reason == "sensor T is ignored while its `in_service` tag has no reading"
    assert errors(result, "T", 0)[OUT:].max() < 4


@pytest.mark.parametrize("delay", ["0s", "30s"])
def test_a_standard_that_an_analyser_still_holds_does_not_count_once_it_is_back(delay):
    def with_results(results):
        estimator = tank("sampled = true", f'sampled = true, delay = "{delay}", in_service = {{}}')
        return run(estimator, 0, END, **{"lab": results, "lab.in_service": ~IS_OUT})[-1].as_dict()

    standard = np.where(np.arange(SAMPLES) >= OUT + 2, 0.6, np.nan)
    assert with_results(standard) == with_results(np.full(SAMPLES, np.nan))


def test_a_late_result_from_when_its_sensor_was_out_is_refused():
    estimator = tank()
    run(estimator, 0, 10)
    estimator._set_in_service("lab", False)
    run(estimator, 10, 20)
    assert estimator._expect(TIMES[5], {"lab": 0.55}).expected
    with pytest.raises(ReadingRefused, match="lab was out of service"):
        estimator._expect(TIMES[15], {"lab": 0.55})
    with pytest.raises(ReadingRefused, match="no sensor 'q'"):
        estimator._set_in_service("q", False)


@pytest.mark.parametrize("keep_parameters", [False, True])
def test_a_reset_starts_afresh(keep_parameters):
    estimator = tank()
    learnt = run(estimator, 0, OUT)[-1].parameters["k"]
    estimator._reset(keep_parameters)
    after, fresh = run(estimator, OUT, END), run(tank(), OUT, END)
    assert after[0].reason == "still converging" and after[-1].quality == "good"
    assert after.values["C"][0] == fresh.values["C"][0] and after[0].states["T"] == fresh[0].states["T"]
    if keep_parameters:
        assert after.sd["C"][0] >= fresh.sd["C"][0]  # it also keeps the lab's calibration of the band
        assert after[0].parameters["k"][:2] == pytest.approx(learnt[:2], rel=0.05)
        assert errors(after, "C", OUT).max() < 4
    else:
        assert after[0].states == fresh[0].states and after[0].parameters == fresh[0].parameters
        assert (np.abs(after.values["k"] - fresh.values["k"]) < 0.2 * fresh.sd["k"]).all()


def test_a_reset_in_mid_run_knows_that_the_batch_has_moved_on():
    batches, estimator = Batches(), batch_estimator()
    cut, following = batches.firsts[1] + 12, batches.firsts[2]
    estimator.run(batches.times[:cut], {name: each[:cut] for name, each in batches.readings.items()})
    estimator._reset(True)
    result = estimator.run(batches.times[cut:], {name: each[cut:] for name, each in batches.readings.items()})
    assert (result[0].run, result[0].reason) == ("B1", "the start of this run was not seen")
    good = result.quality == "good"
    assert (np.abs(result.values["A"] - batches.truth[cut:, 0])[good] < 4 * result.sd["A"][good]).all()
    assert result[following - cut + LENGTH - 1].quality == "good"


@pytest.mark.parametrize("act", [lambda it: it._set_in_service("T", False), lambda it: it._reset(True)])
def test_an_action_survives_a_kill_before_the_next_sample_and_a_rewind(act):
    result = {"lab": TRUTH["C"][OUT - 30] + 0.01}
    on_time, late = tank(), tank()
    for each in (on_time, late):
        run(each, 0, OUT)
    on_time.add_late(TIMES[OUT - 30], result)
    for each in (on_time, late):
        act(each)
    late, kept = restarted(late)
    for each in (on_time, late):
        run(each, OUT, BACK, T=IN_A_BATH if each._out_of_service else READINGS["T"])
    late.add_late(TIMES[OUT - 30], result)
    assert kept is None and late._out_of_service == on_time._out_of_service
    assert late.latest.as_dict() == on_time.latest.as_dict()


def test_a_sensor_stays_out_through_a_reset_and_under_a_new_name_even_before_any_sample():
    estimator = tank()
    estimator._set_in_service("T", False)
    estimator._reset()
    renamed, _ = restarted(estimator, "sensors.T = {", 'sensors.TI = { measures = "T",')
    assert renamed._out_of_service == {"TI"}
    assert run(renamed, 0, 5, TI=READINGS["T"])[-1].health["TI"] == "out_of_service"


def test_silence_under_a_deadband_is_neither_a_fault_nor_a_stream_of_readings():
    shown = READINGS["T"].copy()
    for sample in range(1, SAMPLES):
        shown[sample] = shown[sample] if abs(shown[sample] - shown[sample - 1]) > 0.5 else shown[sample - 1]
    result = run(tank("sd = 0.05 }", "sd = 0.05, deadband = 0.5 }"), 0, T=shown)
    assert set(result.quality[10:]) == {"good"}
    assert max(errors(result, name, 0).max() for name in ("T", "C")) < 4
