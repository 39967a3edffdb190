"""What is learnt from the lab's record and the tags, as a user of `Estimator` sees it."""

import numpy as np
import pytest

from stirsense import Estimator
from stirsense.config import parse_config
from tests.support.followers import FOLLOWER, follower, true_value
from tests.support.hindsight import smoothed

RESULTS, GAP = 120, 40
COLUMNS = follower(RESULTS, seed=1, feeds=(0.9, 1.1))
TRUTH = true_value(COLUMNS)
TIMES = COLUMNS.pop("time")
DRAWN = np.flatnonzero(np.isfinite(COLUMNS["lab"]))
HELD = COLUMNS["lab"][DRAWN[np.maximum(np.searchsorted(DRAWN, np.arange(len(TIMES)), "right") - 1, 0)]]
LATER = slice(60 * GAP, None)


def bank(*edits):
    text = FOLLOWER
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return Estimator.from_config(parse_config(text))


def go(estimator, start=0, stop=None, **changed):
    columns = {name: each for name, each in (COLUMNS | changed).items() if each is not None}
    return estimator.run(TIMES[start:stop], {name: each[start:stop] for name, each in columns.items()})


def rms(values, where=LATER):
    return np.sqrt(np.mean((values - TRUTH)[where] ** 2))


def changed(name, where, value):
    column = COLUMNS[name].copy()
    column[where] = value
    return {name: column}


@pytest.fixture(scope="module")
def clean():
    return go(bank())


def test_a_tag_that_the_equations_ignore_is_followed_with_an_honest_band(clean):
    values, sd = clean.values["C"], clean.sd["C"]
    assert rms(values) < 0.2 * rms(HELD)
    assert np.mean((np.abs(values - TRUTH) < 1.96 * sd)[LATER]) > 0.9
    assert np.median(sd[LATER]) < 2 * rms(values)
    assert np.mean(clean.quality[LATER] == "good") > 0.95
    explanations = clean[-1].explanations
    assert explanations["learnt_from_tags"] > 0.9 and sum(explanations.values()) == pytest.approx(1)


def test_without_learning_it_is_still_no_worse_than_the_last_result():
    result = go(bank(("inputs.feed = {}", "inputs.feed = {}\nlearning = false")))
    assert 0.5 * rms(HELD) < rms(result.values["C"]) < rms(HELD)
    assert result[-1].explanations["learnt_from_tags"] == 0


def test_right_equations_keep_their_weight():
    right = bank()
    truth = true_value(COLUMNS | {"coolant": np.full(len(TIMES), 12.0)})
    result = go(right, lab=COLUMNS["lab"] - TRUTH + truth)
    assert np.abs(result.values["C"] - truth)[LATER].max() < 0.02
    assert result[-1].explanations["learnt_from_tags"] < 0.05


def test_slips_teach_nothing_lasting(clean):
    slips = DRAWN[[20, 45, 70]]
    result = go(bank(), **changed("lab", slips, COLUMNS["lab"][slips] * [10, 0.1, 10]))
    after = slice(DRAWN[75], None)
    assert rms(result.values["C"], after) < 1.2 * rms(clean.values["C"], after)
    assert np.median(result.sd["C"][after] / clean.sd["C"][after]) < 1.2
    assert np.abs(result.values["C"] - TRUTH)[LATER].max() < 0.1


@pytest.mark.parametrize("count", [2, 3])
def test_slips_in_a_row_teach_nothing_once_they_end(clean, count):
    slips = DRAWN[50 : 50 + count]
    result, after = go(bank(), **changed("lab", slips, 3 * COLUMNS["lab"][slips])), slice(DRAWN[60], None)
    assert "good" not in result.quality[DRAWN[50] : DRAWN[52]]
    assert rms(result.values["C"], after) < 1.2 * rms(clean.values["C"], after)
    assert np.median(result.sd["C"][after] / clean.sd["C"][after]) < 1.2


def test_a_lasting_step_leaves_what_was_learnt_of_the_tags(clean):
    step, after = 2.0 * (np.arange(len(TIMES)) > 50 * GAP), slice(DRAWN[55], None)
    result = go(bank(), lab=COLUMNS["lab"] + step)
    assert rms(result.values["C"] - step, after) < 1.3 * rms(clean.values["C"], after)
    assert np.mean(result.quality[after] == "good") > 0.95


@pytest.mark.parametrize("results", [3, 12, 30])
def test_a_rarer_lab_of_the_same_state_spoils_nothing_when_it_stops(clean, results):
    rows, second = np.arange(len(TIMES)), 'sensors.second = { measures = "C", sd = 0.01, sampled = true }'
    lab = TRUTH + np.random.default_rng(3).normal(0, 0.01, len(TIMES))
    lab[(rows % (3 * GAP) != 10) | (rows > 3 * GAP * results)] = np.nan
    result = go(bank(("sensors.T =", second + "\nsensors.T =")), second=lab)
    assert rms(result.values["C"]) < 1.5 * rms(clean.values["C"])
    assert np.mean(result.quality[LATER] == "good") > 0.9


@pytest.mark.parametrize("share", [0.6, 0.7, 0.8])
def test_results_that_are_mostly_limits_leave_an_honest_band(share):
    limit, lab = np.nanquantile(COLUMNS["lab"], share), COLUMNS["lab"].astype(object)
    lab[COLUMNS["lab"] < limit] = f"<{limit}"
    result = go(bank(), lab=lab)
    assert np.mean((np.abs(result.values["C"] - TRUTH) > 4 * result.sd["C"])[LATER]) < 0.02
    assert np.mean(result.quality[LATER] == "good") > 0.9


@pytest.mark.parametrize("reading", [np.nan, 60.0])
def test_a_tag_that_is_lost_or_far_outside_its_past_widens_the_band(clean, reading):
    trouble = slice(100 * GAP, 102 * GAP - 1)
    result = go(bank(), **changed("coolant", trouble, reading), **changed("lab", trouble, np.nan))
    assert result.sd["C"][trouble][-1] > 3 * clean.sd["C"][trouble][-1]
    assert "bad" not in result.quality
    assert (np.abs(result.values["C"] - TRUTH) < 4 * result.sd["C"])[trouble].all()


def test_the_band_grows_as_the_last_result_ages():
    result = go(bank(), coolant=None, **changed("lab", slice(100 * GAP, None), np.nan))
    fresh, usual, old = result.sd["C"][100 * GAP + np.array([0, GAP - 1, 5 * GAP])]
    assert fresh < 0.7 * usual and usual < old
    assert (np.abs(result.values["C"] - TRUTH) < 4 * result.sd["C"])[100 * GAP :].all()


def test_late_equals_on_time_and_withdrawn_equals_never():
    on_time, late, stop = bank(), bank(), 70 * GAP + 10
    go(on_time, stop=stop)
    go(late, stop=stop, **changed("lab", DRAWN[68:70], np.nan))
    late.add_late(TIMES[stop - 5], {"lab": 1.02})
    for place in DRAWN[[69, 68]]:
        late.add_late(TIMES[place], {"lab": COLUMNS["lab"][place]})
    late.withdraw_late(TIMES[stop - 5])
    first, second = go(on_time, stop, stop + 200), go(late, stop, stop + 200)
    # The particle filter draws other numbers after a rewind.
    np.testing.assert_allclose(first.values["C"], second.values["C"], rtol=1e-5)
    np.testing.assert_allclose(first.sd["C"], second.sd["C"], rtol=1e-2)


def test_a_restart_keeps_what_was_learnt(clean):
    first, second, stop = bank(), bank(), 70 * GAP + 10
    go(first, stop=stop)
    second._restore(first._save().changed)
    result = go(second, stop)
    np.testing.assert_allclose(result.values["C"], clean.values["C"][stop:], atol=0.005)
    assert result[0].explanations["learnt_from_tags"] > 0.9


@pytest.mark.parametrize(
    "edit",
    [
        ("inputs.ambient = {}", ""),
        ("inputs.feed = {}", "inputs.spare = {}\ninputs.feed = {}"),
        ("(feed - C) / 20", "(feed - C) / 22"),
    ],
)
def test_an_edit_keeps_what_was_learnt_of_the_other_tags(edit):
    first, second, stop = bank(), bank(edit), 70 * GAP + 10
    go(first, stop=stop)
    second._restore(first._save().changed)
    columns = (
        {"ambient": None} if not edit[1] else {"spare": COLUMNS["ambient"]} if "spare" in edit[1] else {}
    )
    errors = go(second, stop, stop + 10 * GAP, **columns).values["C"] - TRUTH[stop : stop + 10 * GAP]
    assert np.sqrt(np.mean(errors**2)) < 0.3 * rms(HELD)


@pytest.mark.parametrize("keep_parameters", [True, False])
def test_a_reset_keeps_the_regression_with_the_constants(keep_parameters):
    estimator = bank()
    go(estimator, stop=70 * GAP)
    estimator._reset(keep_parameters)
    share = go(estimator, 70 * GAP, 71 * GAP + 5)[-1].explanations["learnt_from_tags"]
    assert share > 0.9 if keep_parameters else share == 0


def test_a_lab_of_an_expression_moves_the_state_and_the_outputs():
    output = '\n[units.tank.outputs]\nflow = { expression = "exp(3 * C)" }\n[units.tank.model]'
    lab = ('measures = "C", sd = 0.01', 'measures = "exp(3 * C)", sd = 0.01, relative_sd = 0.03')
    result = go(bank(lab, ("\n[units.tank.model]", output)), lab=np.exp(3 * COLUMNS["lab"]))
    assert rms(result.values["C"]) < 0.35 * rms(HELD)
    np.testing.assert_allclose(result.values["flow"], np.exp(3 * result.values["C"]), rtol=1e-9)
    assert (
        np.mean((np.abs(result.values["flow"] - np.exp(3 * TRUTH)) < 1.96 * result.sd["flow"])[LATER]) > 0.9
    )


def test_the_forecast_is_what_the_estimate_becomes_if_the_tags_stand_still():
    estimator, stop = bank(), 70 * GAP + 1
    last = go(estimator, stop=stop)[-1]
    forecast = estimator.forecast(1800, points=30)
    still = {name: np.full(len(TIMES), COLUMNS[name][stop - 1]) for name in ("feed", "coolant", "ambient")}
    result = go(estimator, stop, stop + 30, **still)
    assert forecast.values["C"][0] == pytest.approx(last.states["C"].value, abs=0.02)
    np.testing.assert_allclose(forecast.values["C"], result.values["C"], atol=0.01)


def test_hindsight_follows_the_tags_too(clean):
    result = smoothed(bank(), TIMES, COLUMNS)
    assert rms(result.values["C"]) < 1.05 * rms(clean.values["C"])
    assert np.mean((np.abs(result.values["C"] - TRUTH) < 1.96 * result.sd["C"])[LATER]) > 0.9


def test_two_hundred_tags_work():
    chance, names = np.random.default_rng(2), [f"x{i}" for i in range(200)]
    many = bank(("inputs.ambient = {}", "\n".join(f"inputs.{name} = {{}}" for name in ["ambient", *names])))
    result = go(many, **{name: np.cumsum(chance.normal(size=len(TIMES))) for name in names})
    assert rms(result.values["C"]) < 0.5 * rms(HELD)
    assert many._influences("lab")[0].name == "coolant"
