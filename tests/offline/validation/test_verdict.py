import json
import math

import numpy as np
import pytest

from stirsense.config.unit import SensorConfig
from stirsense.offline.validation.findings import MOST_POINTS, Findings
from stirsense.offline.validation.verdict import judge
from stirsense.scoring.baselines import Baselines
from stirsense.scoring.scores import BASELINES, LabResult, Record, Score


def records(count=200, others=(3, 3, 3), sd=1.0, good=1.0, bias=0.0, likeness=0.0, seed=0):
    """The estimate errs by 1, and the baselines by `others`."""
    rng, errors = np.random.default_rng(seed), np.zeros(4)
    for time in range(count):
        errors = likeness * errors + math.sqrt(1 - likeness**2) * rng.normal(size=4)
        baselines = dict(zip(BASELINES[:3], (errors[1:] * others).tolist(), strict=True))
        yield Record(
            "lab", time, None, LabResult(0.0), errors.item(0) + bias, sd, time < good * count, baselines
        )


def score_of(given):
    score = Score()
    for each in given:
        score.add(each)
    return score


@pytest.mark.parametrize(
    ("case", "tone", "headline"),
    [
        ({}, "good", "Better than all three baselines."),
        ({"count": 9}, "unsure", "Too few results to tell."),
        ({"count": 0}, "unsure", "Too few results to tell."),
        ({"others": (0.5, 3, 3)}, "bad", "Worse than holding the last result."),
        ({"others": (0.5, 0.5, 0.5)}, "bad", "Worse than all three baselines."),
        ({"sd": 0.5}, "bad", "Better than all three baselines, but too sure of itself."),
        ({"sd": 0.5, "good": 0}, "unsure", "Better than all three baselines, but often not marked good."),
        ({"others": (3, 0.5, 3), "sd": 0.5}, "bad", "Worse than the model alone, and too sure of itself."),
    ],
)
def test_the_verdict(case, tone, headline):
    assert judge(score_of(records(**case)), 0.1)[:2] == (tone, headline)


@pytest.mark.parametrize("likeness", [0.0, 0.9])
def test_a_tie_is_seldom_called_a_win_or_a_loss(likeness):
    scores = (score_of(records(60, (1, 9, 9), likeness=likeness, seed=seed)) for seed in range(200))
    headlines = [judge(each, 0.1).headline for each in scores]
    for words, least, most in (
        ("Better", 0, 20),
        ("Worse", 0, 20),
        ("No better", 70, 130),
        ("Not cl", 70, 130),
    ):
        assert least <= sum(each.startswith(words) for each in headlines) <= most, words


def test_a_start_up_that_the_baselines_miss_does_not_hide_the_lead():
    given = list(records(100))
    for each in given:
        each.baselines["last_result"] += 300 * 0.8**each.time
    assert judge(score_of(given), 0.1).tone == "good"


def test_the_details_name_a_bias_a_slip_and_the_labs_own_error():
    assert "g/L low on average" in " ".join(judge(score_of(records(bias=-2)), 0.1, "g/L").details)
    slipped = [*records(), next(records())._replace(result=LabResult(100.0))]
    assert "not a slip" in " ".join(judge(score_of(slipped), 0.1).details)
    assert "no estimate could score much better" in " ".join(judge(score_of(records()), 1.0).details)
    assert len(judge(score_of(records()), 0.1).details) == 1


def test_a_baseline_that_lacks_a_result_has_no_figure():
    given = list(records(20))
    given[3].baselines["model_alone"] = math.nan
    del given[4].baselines["model_with_bias"]
    score = score_of(given)
    assert [each is None for each in score.baselines.values()] == [False, True, True, True]
    assert judge(score, 0.1).headline == "Better than holding the last result."


def test_an_estimate_that_ran_away_still_gives_json():
    score = score_of([*records(20), next(records())._replace(estimate=1e200)])
    assert json.loads(json.dumps(score.as_dict(), allow_nan=False))["rms"] is None
    assert judge(score, 0.1).tone == "bad"


def test_a_limit_turns_over_with_a_negative_scale():
    result = LabResult.from_raw(SensorConfig(sd=1, scale=-1, offset=100), 2.0, is_limit=True)
    assert [result.error_of(each) for each in (99.0, 95.0)] == [0.0, -3.0]


def test_baselines_start_afresh_in_each_run_unless_runs_have_one_result():
    baselines = Baselines(lowest=0.0)
    assert baselines.foresee("a", 5.0) == {}
    baselines.learn("a", LabResult(3.0), 5.0)
    assert list(baselines.foresee("b", 6.0).values()) == [3.0, 6.0, 4.0]
    baselines.learn("b", LabResult(5.0), 6.0)
    assert list(baselines.foresee("b", 6.0).values()) == pytest.approx([5.0, 6.0, 4.3])
    assert baselines.foresee("b", 1.0)["model_with_bias"] == 0.0
    baselines.learn("b", LabResult(5.0), 6.0)
    assert baselines.foresee("c", 7.0) == {}


def test_a_first_error_of_the_estimate_decides_no_comparison():
    given = list(records(others=(0.5, 3, 3)))
    score = score_of([given[0]._replace(estimate=500.0, baselines={}), *given])
    assert score.baselines == score_of(given).baselines and score.compared_rms == score_of(given).rms
    assert judge(score, 0.1).headline == "Worse than holding the last result."


def test_a_long_record_keeps_few_points_and_its_worst():
    findings, given = Findings("lab", SensorConfig(sd=1), None), list(records(5 * MOST_POINTS))
    for each in given:
        findings.add(each)
    worst = sorted(given, key=lambda each: -abs(each.error))[:5]
    times = [each.time for each in findings.points]
    assert findings.worst[:5] == worst
    assert MOST_POINTS / 2 < len(times) == len(set(times)) < 1.1 * MOST_POINTS
    assert {each.time for each in worst} <= {*times}
    assert np.diff(sorted([*times, len(given)])).max() <= 8


def findings_of(given, sd=1.0):
    findings = Findings("lab", SensorConfig(sd=sd, sampled=True), None)
    for each in given:
        findings.add(each)
    return findings


def moving(given, step=10.0):
    """With a truth that rises by `step` a sample."""
    for each in given:
        truth = step * each.time
        baselines = {name: guess + truth for name, guess in each.baselines.items()}
        yield each._replace(result=LabResult(truth), estimate=each.estimate + truth, baselines=baselines)


def test_replicates_do_not_win_the_verdict():
    once = list(moving(records(60, others=(3, 3, 0.9), seed=2)))
    # The estimate has just been told the value, and the filtered bias has not caught up.
    thrice = [
        each._replace(time=each.time + lag, estimate=each.result.value) if lag else each
        for each in once
        for lag in (0, 0.01, 0.02)
    ]
    alone, repeated = findings_of(once), findings_of(thrice)
    assert judge(repeated.score, 1.0).tone == "good" and repeated.score.count == 180
    assert alone.verdict.tone != "good" and "replicates" not in " ".join(alone.verdict.details)
    assert repeated.verdict.tone != "good" and "replicates" in " ".join(repeated.verdict.details)
    assert findings_of(thrice[:12]).verdict.headline == "Too few results to tell."


def test_results_after_a_shutdown_are_not_taken_for_replicates():
    given = [each._replace(time=each.time + 100 * (each.time > 50)) for each in moving(records(100))]
    assert "replicates" not in " ".join(findings_of(given).verdict.details)


def test_interpolated_results_and_limits_are_pointed_out():
    def details(given):
        return " ".join(findings_of(given).verdict.details)

    assert "interpolates" in details(moving(records(), step=0.1))
    assert "interpolates" not in details(moving(records(), step=1))
    below = details(each._replace(result=LabResult(9.0, 1)) for each in records())
    assert "only a limit: 200" in below and "interpolates" not in below


def test_it_is_not_called_unbeatable_when_a_baseline_beats_it():
    assert "no estimate could" in " ".join(judge(score_of(records()), 1.0).details)
    assert "no estimate could" not in " ".join(judge(score_of(records(others=(0.3, 3, 3))), 1.0).details)
