"""Results that come late, a span to learn from, slips, merged entries and the regression baseline."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from stirsense import Estimator, StirsenseError
from stirsense.cli import app
from stirsense.config import parse_config
from stirsense.config.unit import SensorConfig
from stirsense.offline.validation.comparing import Comparison, Observation
from stirsense.scoring.pls import PlsWithBias, pls
from stirsense.scoring.scores import LabResult, Record
from stirsense.scoring.slips import is_slip
from tests.support.columns import CONFIG, GAP, column
from tests.support.reactors import write_csv

TIMES, COLUMNS, _ = column(40)
DRAWN = np.flatnonzero(np.isfinite(COLUMNS["C4"]))
RESULTS = COLUMNS["C4"][DRAWN]


@pytest.fixture
def validate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def validate(keys="", *options, more="", **columns):
        (tmp_path / "u.toml").write_text(CONFIG.replace("sd = 0.01", f"sd = 0.01{keys}") + more)
        write_csv(tmp_path / "u.csv", {"time": TIMES} | COLUMNS | columns)
        arguments = ["validate", "u.toml", "u.csv", "--json", "r.json", *options]
        printed = " ".join(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout.split())
        return json.loads((tmp_path / "r.json").read_text())["sensors"]["C4"], printed

    return validate


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def as_if_live(lateness):
    """The errors of the estimate and of the last result, when each result is added as it is known."""
    estimator, errors, known = Estimator.from_config(parse_config(CONFIG + 'late_window = "1d"')), [], []
    for row, time in enumerate(TIMES.tolist()):
        for place in np.flatnonzero(TIMES[DRAWN] + lateness == time).tolist():
            estimator.add_late(TIMES[DRAWN[place]], {"C4": RESULTS[place]})
            known.append(place)
        estimate = estimator.step(time, {key: each[row] for key, each in COLUMNS.items() if key != "C4"})
        if row in DRAWN and known:
            errors.append(np.array([estimate.outputs["C4"].value, RESULTS[max(known)]]) - COLUMNS["C4"][row])
    return np.transpose(errors)


@pytest.mark.parametrize("minutes", [GAP, 130])
def test_a_result_helps_only_once_its_turnaround_is_over(validate, minutes):
    got, printed = validate(f', turnaround = "{minutes}min"')
    own, held = as_if_live(60.0 * minutes)
    assert (got["count"], got["rms"]) == (len(own), pytest.approx(rms(own)))
    assert got["baselines"]["last_result"] == pytest.approx(rms(held))
    assert "after its timestamp" in printed


def test_reported_times_take_the_place_of_the_turnaround_and_may_overtake_each_other(validate):
    lateness, known = (
        60.0 * np.random.default_rng(0).integers(1, 200, len(DRAWN)),
        np.full(len(TIMES), np.nan),
    )
    known[DRAWN] = TIMES[DRAWN] + lateness
    got, printed = validate(', turnaround = "5min"', "--reported", "known", known=known)
    own, held = as_if_live(lateness)
    assert (got["rms"], got["baselines"]["last_result"]) == pytest.approx((rms(own), rms(held)))
    assert "set `turnaround` or `late_window` before you serve" in printed
    _, printed = validate("", "--reported", "known", more='late_window = "1h"', known=known)
    assert f"taught the estimate nothing: {(lateness > 3600).sum()}." in printed


def test_earlier_results_teach_and_are_not_scored(validate, tmp_path):
    got, printed = validate("", "--score-from", f"{20 * GAP}min", "-o", "r.html")
    assert got["count"] == 20 and "Not scored: 20 given to the estimator" in printed
    assert got["baselines"] == {
        "last_result": pytest.approx(rms(np.diff(RESULTS[19:]))),
        "model_alone": None,
        "model_with_bias": None,
        "regression": pytest.approx(0.08, abs=0.04),
    }
    assert got["rms"] < got["baselines"]["regression"]
    assert got["learnt"].startswith("C4 falls with rising reflux") and "equations" not in printed
    report = (tmp_path / "r.html").read_text()
    assert "<td>C4, taught on</td><td>40</td><td>600 s</td>" in report and "inputs.reflux = {}" in report
    assert f"<td>C4, scored on</td><td>20</td><td>{TIMES[DRAWN[20]]:.0f} s</td>" in report


def test_a_date_to_score_from_is_in_the_zone_of_the_file(validate):
    dated = TIMES + 1767225600  # 2026-01-01
    assert validate("", "--score-from", "2026-01-02", "--timezone", "+02:00", time=dated)[0]["count"] == 7
    for text, message in (("2026-01-02", "like 90min or 30d"), ("9d", "after the last row")):
        with pytest.raises(StirsenseError, match=message):
            validate("", "--score-from", text)


def test_without_slips_the_baselines_are_those_of_a_file_that_lacks_them(validate):
    slipped, lacking = COLUMNS["C4"].copy(), COLUMNS["C4"].copy()
    slipped[DRAWN[[25, 26, 33]]] *= 10, 10, 100
    lacking[DRAWN[[25, 26, 33]]] = np.nan
    (got, printed), (clean, _) = validate(C4=slipped), validate(C4=lacking)
    assert [each["value"] for each in got["slips"]] == pytest.approx(slipped[DRAWN[[25, 26, 33]]])
    assert got["without_slips"]["baselines"] == pytest.approx(clean["baselines"]) and not clean["slips"]
    assert got["rms"] > 10 * got["without_slips"]["rms"] and "leaves out 3 likely slips" in printed


@pytest.mark.parametrize(("model", "expected"), [(36.0, False), (3.6, True)])
def test_a_peak_that_only_the_estimate_missed_is_no_slip(model, expected):
    comparison, records = Comparison(SensorConfig(sd=0.1, sampled=True), 0, 100, False), []
    for time, value in enumerate([3.5, 3.7, 3.6, 36.0, 3.6, 3.4, 3.8]):
        record = Record("lab", time, None, LabResult(value), 3.6, 0.1, True, {})
        records += comparison.add(Observation(time, time, 0, record.result, min(value, model), None, record))
    assert [*records, *comparison.finish()][3].is_slip == expected


def test_the_report_leaves_out_a_table_that_is_switched_off_below_the_unit(validate, tmp_path):
    validate("", "-o", "r.html", more='\n# [plant]\n# endpoint = "opc.tcp://dcs:4840"\n')
    report = (tmp_path / "r.html").read_text()
    assert "sd = 0.01 }</pre>" in report and "opc.tcp" not in report


@pytest.mark.parametrize(
    ("value", "before", "after", "expected"),
    [
        (0.36, [3.5, 3.7, 3.6], [3.6, 3.4, 3.8], True),
        (36, [3.5, 3.7, 3.6], [35, 37, 36], False),  # a new grade
        (12, [3.5, 3.7, 3.6], [3.6, 3.4, 3.8], False),  # within the plant's range
        (63, [3.5, 3.7, 3.6], [3.6, 3.4, 3.8], True),
        (36, [1, 20, 3], [30, 2, 4], False),  # such results always scatter
    ],
)
def test_what_counts_as_a_slip(value, before, after, expected):
    assert is_slip(value, before, after, np.linspace(3, 13, 50).tolist(), 0.1) == expected


def test_merged_entries_are_counted_and_held_false_scores_them(validate):
    doubled = COLUMNS["C4"].copy()
    doubled[DRAWN[:5] + 1] = RESULTS[:5]
    (merged, printed), (apart, _) = validate(C4=doubled), validate(", held = false", C4=doubled)
    assert (merged["merged"], apart["merged"], apart["count"] - merged["count"]) == (5, 0, 5)
    assert "`held = false`" in printed


@pytest.mark.parametrize("seed", range(3))
def test_pls_is_least_squares_within_the_krylov_space(seed):
    rng = np.random.default_rng(seed)
    tags = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 8)) + 100
    results = tags @ rng.normal(size=8) + rng.normal(size=60)
    standard, centred = (tags - tags.mean(axis=0)) / tags.std(axis=0), results - results.mean()
    space = [standard.T @ centred]
    intercepts, coefficients = pls(np.column_stack([tags, np.full(60, 0.1)]), results)
    for count in range(4):
        scores = standard @ np.linalg.qr(np.transpose(space))[0]
        fitted = results.mean() + scores @ np.linalg.lstsq(scores, centred)[0]
        assert intercepts[count] + tags @ coefficients[:8, count] == pytest.approx(fitted)
        space.append(standard.T @ standard @ space[-1])


def test_the_regression_follows_a_new_level_and_a_tag_that_was_never_read():
    rng, model = np.random.default_rng(0), PlsWithBias()
    for place in range(215):
        tags = np.array([rng.normal(), np.nan])
        result = 2 * tags[0] + 0.02 * place + 30 * (place >= 200)
        error = model.foresee(tags) - result
        assert abs(error) < 0.5 or not 50 <= place < 200
        model.learn(tags, result, place == 0)
    assert abs(error) < 0.1 * 30
