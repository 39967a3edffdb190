"""`kind = "regression"`, as a user of `Estimator` sees it."""

import json

import numpy as np
import pytest

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.errors import ConfigError
from tests.support.columns import CONFIG, GAP, column
from tests.support.hindsight import smoothed

TIMES, COLUMNS, TRUTH = column(100)
DRAWN = np.flatnonzero(np.isfinite(COLUMNS["C4"]))
HELD = COLUMNS["C4"][DRAWN[np.maximum(np.searchsorted(DRAWN, np.arange(len(TIMES)), "right") - 1, 0)]]
LATER = slice(50 * GAP, None)


def unit(more=""):
    return Estimator.from_config(parse_config(CONFIG + more))


def go(estimator, start=0, stop=None, **changed):
    return estimator.run(
        TIMES[start:stop], {key: each[start:stop] for key, each in (COLUMNS | changed).items()}
    )


def changed(name, where, value):
    values = COLUMNS[name].copy()
    values[where] = value
    return {name: values}


def rms(values, where=LATER):
    return np.sqrt(np.mean((values - TRUTH)[where] ** 2))


@pytest.fixture(scope="module")
def clean():
    return go(unit())


def test_it_follows_the_tags_with_an_honest_band(clean):
    values, sd = clean.values["C4"], clean.sd["C4"]
    assert rms(values) < 0.3 * rms(HELD)
    assert np.mean((np.abs(values - TRUTH) < 1.96 * sd)[LATER]) > 0.9
    assert np.median(sd[LATER]) < 2.5 * rms(values)
    assert np.mean(clean.quality[LATER] == "good") > 0.95


def test_the_sensor_is_published_as_an_output_and_no_equation_gets_any_weight(clean):
    body = clean[-1].as_dict()
    assert (body["states"], body["corrections"], list(body["outputs"])) == ({}, {}, ["C4"])
    assert body["explanations"]["learnt_from_tags"] > 0.8
    assert body["explanations"]["learnt_from_tags"] + body["explanations"]["lab_level_only"] == pytest.approx(
        1
    )


def test_it_has_no_value_before_the_first_result_and_then_holds_the_last(clean):
    first = clean[DRAWN[0] - 1]
    assert (first.quality, first.reason) == ("bad", "waiting for the first result of C4")
    assert json.loads(json.dumps(first.as_dict(), allow_nan=False))["outputs"]["C4"]["value"] is None
    early = slice(DRAWN[0], DRAWN[7])
    assert clean.values["C4"][early] == pytest.approx(HELD[early], abs=1e-4)
    assert set(clean.quality[early]) == {"uncertain"}
    assert clean[DRAWN[7] - 1].reason == "C4 has too few results to learn from, so the last result is held"


@pytest.mark.parametrize(("fault", "words"), [(np.nan, "has no reading"), (50.123, "is frozen")])
def test_a_lost_tag_that_matters_widens_the_band_and_is_named(clean, fault, words):
    row = DRAWN[80] - 1
    result = go(unit(), stop=row + 1, **changed("reflux", slice(DRAWN[78], None), fault))
    assert result.sd["C4"][row] > 3 * clean.sd["C4"][row]
    assert result[row].quality == "uncertain" and f"input reflux {words}" in result[row].reason


def test_a_lost_tag_that_does_not_matter_is_named_and_leaves_it_good():
    last = go(unit(), **changed("ambient", slice(DRAWN[-2], None), np.nan))[-1]
    assert (last.quality, last.as_dict()["suspects"]) == ("good", ["ambient"])


def test_a_move_that_was_never_seen_is_not_good_though_its_tag_has_shown_no_effect():
    last = go(unit(), **changed("ambient", slice(-10, None), 1000.0))[-2]
    assert last.quality == "uncertain" and "a tag is far outside the values" in last.reason


def test_a_slip_is_set_aside_and_a_step_is_believed_at_the_second_result(clean):
    row = DRAWN[70]
    slipped = go(unit(), **changed("C4", row, 10 * COLUMNS["C4"][row]))
    assert slipped[row].quality == "uncertain"
    assert np.nanmax(np.abs(slipped.values["C4"] - clean.values["C4"])) < 0.1
    stepped = go(unit(), **changed("C4", slice(row, None), COLUMNS["C4"][row:] + 3))
    assert stepped.values["C4"][DRAWN[71]] == pytest.approx(TRUTH[DRAWN[71]] + 3, abs=0.3)


def test_late_results_and_a_restart_give_the_same_numbers():
    row = DRAWN[40]
    late, on_time = unit(), unit()
    go(late, stop=row + 20, **changed("C4", row, np.nan))
    late.add_late(TIMES[row], {"C4": COLUMNS["C4"][row]})
    assert late.latest.values == pytest.approx(go(on_time, stop=row + 20)[-1].values, rel=1e-9)
    restarted = unit()
    restarted._restore(late._save(everything=True)[0])
    values = [go(each, row + 20).values["C4"] for each in (restarted, on_time)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_an_edit_keeps_what_was_learnt():
    before, after = unit(), unit("inputs.new = {}")
    go(before, stop=LATER.start)
    after._restore(before._save(everything=True)[0])
    next_rows = slice(LATER.start, LATER.start + 5 * GAP)
    values = go(after, LATER.start, next_rows.stop).values["C4"]
    assert np.sqrt(np.mean((values - TRUTH[next_rows]) ** 2)) < 0.3 * rms(HELD)


def test_a_forecast_is_where_the_held_tags_lead():
    estimator = unit()
    go(estimator)
    forecast = estimator.forecast(3600)
    assert forecast.values["C4"][0] == pytest.approx(TRUTH[-1], abs=0.1)
    assert forecast.sd["C4"][-1] > estimator.latest.sds[0] * 0.9


def test_hindsight_is_no_worse(clean):
    assert rms(smoothed(unit(), TIMES, COLUMNS).values["C4"]) < 1.1 * rms(clean.values["C4"])


def test_runs_and_outputs_work():
    more = 'run.id = {}\noutputs.twice = { expression = "2 * C4" }'
    result = go(unit(more), run=np.arange(len(TIMES)) // (10 * GAP))
    assert result.values["twice"] == pytest.approx(2 * result.values["C4"], nan_ok=True)
    assert rms(result.values["C4"]) < 0.5 * rms(HELD)


def test_with_held_false_equal_neighbours_are_all_results():
    texts = CONFIG, CONFIG.replace("sampled = true", "sampled = true, held = false")
    results = [Estimator.from_config(parse_config(each)).run(TIMES[:12], {"C4": 2.0}) for each in texts]
    assert [each[-1].quality for each in results] == ["uncertain", "good"]


def test_the_default_late_window_covers_the_turnaround():
    text = CONFIG.replace("sampled = true", 'sampled = true, turnaround = "9h"')
    assert parse_config(text).units["column"].late_window == 18 * 3600
    with pytest.raises(ConfigError, match=r"C4\.turnaround: is longer than the unit's `late_window`"):
        parse_config(text + 'late_window = "3h"')


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('model.time_unit = "s"', "model.time_unit: needs equations"),
        ("sensors.T = { sd = 1 }", "sensors.T: .* list a tag under `inputs`"),
        ('sensors."a b" = { sd = 1, sampled = true }', "sensors.a b: is published under this name"),
        ('sensors.b = { sd = 1, sampled = true, measures = "C4" }', "sensors.b.measures: needs equations"),
        ("inputs.feed = { value = 1, sd = 1 }", "inputs.feed.sd: needs equations"),
        ('observers = ["ukf"]', "observers: needs equations"),
    ],
)
def test_keys_that_need_equations_are_refused(line, message):
    with pytest.raises(ConfigError, match=message):
        unit(line)
