"""Results, what was expected of them, and whether the two agree."""

from math import hypot, inf

import numpy as np
import pytest

from stirsense.config.store import StoreConfig
from stirsense.errors import OnlyRecordable, ReadingRefused
from stirsense.scoring.agreement import MEMORY, agreement, running
from stirsense.scoring.entries import Entry, records
from stirsense.store import scores as score_book
from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from tests.store.tank import TANK, Tank
from tests.store.test_trouble import full_disk

HOUR = 3600


@pytest.fixture
def config(tmp_path):
    return StoreConfig(path=tmp_path / "s.db")


def entries(tank, sensor="lab"):
    return tank.kept.scores.entries(sensor, -inf, inf, 100)


def test_a_result_is_scored_against_the_estimate_before_it_was_known(config):
    text = TANK.replace("sd = 0.01, sampled", "sd = 0.01, scale = 0.01, sampled")
    with Store(config) as store:
        tank = Tank(store, text)
        value, sd, _ = tank.run(10).states["C"]
        tank.run(10)
        asked = tank.kept.expect_lab(10.0, {"lab": 50.0}).expected["lab"]
        assert asked[:2] == pytest.approx((100 * value, 100 * hypot(sd, 0.01)))
        tank.kept.add_lab(10.0, {"titration": 0.6})  # of the same sample, so it may not help
        tank.kept.add_lab(10.0, {"lab": 50.0})
        tank.kept.add_lab(10.0, {"lab": 50.0}, confirmed=True)
        tank.kept.add_lab(15.5, {"lab": "<80"})
    with Store(config) as store:
        tank = Tank(store, text)
        first, limit = entries(tank)
        assert (first.value, first.expected, first.sd) == pytest.approx((0.5, value, hypot(sd, 0.01)))
        assert (limit.side, limit.expected) == (1, pytest.approx(0.52, abs=0.01))
        figures = tank.kept.scores.figures("lab", -inf, inf)
        assert (figures["count"], figures["bias"]) == (2, pytest.approx((value - 0.5) / 2))
        assert tank.kept.scores.agreement["lab"].count == 2
        assert tank.kept.withdraw_lab(10.0) is None
        assert tank.kept.scores.figures("lab", -inf, inf)["rms"] == 0
        assert tank.kept.scores.agreement["lab"].count == 1


def test_a_recorded_result_is_scored_however_old_and_never_applied(config):
    with Store(config) as store, Store(None) as other:
        tank, twin = Tank(store), Tank(other)
        for each in (tank, twin):
            shown = each.run(20).states["C"]
            each.run(700)
        with pytest.raises(OnlyRecordable, match="too old"):
            tank.kept.expect_lab(20.4, {"lab": 0.5})
        for time in (0.25, 20.4, 700.0):
            assert [tank.kept.add_lab(time, {"lab": 0.5}, record_only=True) for _ in range(2)] == [1, 0]
        unscored, old, recent = entries(tank)
        assert (unscored.expected, old.expected, old.sd) == (None, shown.value, pytest.approx(shown.sd, 1e-3))
        assert recent.expected == pytest.approx(np.exp(-0.1 * 699 / HOUR))
        assert tank.kept.scores.figures("lab", -inf, inf)["count"] == 2
    with Store(config) as store:
        tank = Tank(store)
        assert [each.record_only for each in tank.kept.lab_results()] == [True] * 3
        tank.run(1)
        tank.kept.add_lab(650.0, {"titration": 0.98})  # rewinds past it
        assert tank.kept.withdraw_lab(650.0) is tank.kept.withdraw_lab(20.4) is None
        assert tank.estimator.latest.values == pytest.approx(twin.run(1).values)

        assert tank.kept.add_lab(700.0, {"lab": 0.5})  # now it is meant
        assert tank.estimator.latest.states["C"].value == pytest.approx(0.5, abs=0.01)
        assert tank.kept.lab_results()[-1] == LabResult(700.0, {"lab": 0.5})
        assert entries(tank)[-1] == recent._replace(source="hand")


@pytest.mark.parametrize(("time", "value", "words"), [(800.0, 0.5, "future"), (5.0, 1e30, "out of range")])
def test_what_cannot_be_recorded_is_not_offered(time, value, words):
    with Store(None) as store:
        tank = Tank(store)
        tank.run(700)
        with pytest.raises(ReadingRefused) as refusal:
            tank.kept.expect_lab(time, {"lab": value})
        assert not isinstance(refusal.value, OnlyRecordable)
        with pytest.raises(ReadingRefused, match=words):
            tank.kept.add_lab(time, {"lab": value}, record_only=True)


def test_a_result_that_has_left_the_window_leaves_the_list_and_the_score():
    with Store(None) as store:
        tank = Tank(store)
        tank.run(20)
        tank.kept.add_lab(10.0, {"lab": 0.5})
        before = tank.run(700)
        assert "not rewound (it is too old" in tank.kept.withdraw_lab(10.0)
        assert (tank.kept.lab_results(), entries(tank), tank.estimator.latest) == ([], [], before)


def test_the_spread_of_an_expression_allows_for_correlation():
    text = TANK.replace('"300 - T"', '"300 - T + 900 * (1 - C)"').replace(
        'measures = "C", sd = 0.02', 'measures = "T + 10 * C", sd = 0.02'
    )
    with Store(None) as store:
        tank = Tank(store, text + '[units.tank.outputs]\nsame = { expression = "10 * C + T" }')
        estimate = tank.run(20)
        expected = tank.kept.expect_lab(20.0, {"titration": 310.0}).expected["titration"]
    value, sd, _ = estimate.outputs["same"]
    assert expected[:2] == pytest.approx((value, hypot(sd, 0.02)))
    assert sd < 0.97 * hypot(estimate.states["T"].sd, 10 * estimate.states["C"].sd)


def test_scores_are_bounded_and_rescued_and_a_full_disk_takes_none(config, monkeypatch):
    monkeypatch.setattr(score_book, "MAX_KEPT", 2)
    with Store(config) as store:
        tank = Tank(store)
        tank.run(300)
        for time in (3.0, 1.0, 2.0):
            tank.kept.add_lab(time, {"lab": 0.5}, record_only=True, by="B")
        with full_disk(), pytest.raises(OSError, match="disk is full"):
            tank.kept.add_lab(4.0, {"lab": 0.5}, record_only=True)
        before = entries(tank), tank.kept.lab_results(), tank.kept.events(-inf, inf, ["lab"], 9)
    assert [each.time for each in before[0]] == [2, 3] and [each.by for each in before[2]] == ["B"] * 3
    config.path.write_bytes(config.path.read_bytes()[:-10_000])
    with Store(config) as store:
        tank = Tank(store)
        assert (entries(tank), tank.kept.lab_results(), tank.kept.events(-inf, inf, ["lab"], 9)) == before
    assert list(config.path.parent.glob("*.damaged-*"))


def with_errors(errors, every):
    return [Entry("lab", k * every, 0.0, 0.0, "tag", error, 1.0, "good") for k, error in enumerate(errors)]


def disagrees(errors, every):
    return agreement(list(records(with_errors(errors, every)))).disagrees


def test_a_healthy_lab_with_slips_raises_no_alarm_in_years():
    chance = np.random.default_rng(0)
    errors = 1.1 * chance.standard_normal(3 * 1095) + 50 * (chance.random(3 * 1095) < 0.003)
    scored = list(records(with_errors(errors.tolist(), 8 * HOUR)))
    suspects = np.flatnonzero(abs(errors) > 1.96) + 1  # only a miss can raise it
    assert not any(agreement(scored[max(end - MEMORY, 0) : end]).disagrees for end in suspects)


@pytest.mark.parametrize(("every", "needed"), [(8 * HOUR, 3), (60, 5)])
def test_a_few_results_in_a_row_that_are_off_raise_it_and_a_few_good_ones_end_it(every, needed):
    healthy = [0.5, -1.0] * 20
    assert not disagrees(healthy + [1e9] * (needed - 1), every)
    assert disagrees(healthy + [4.0] * needed, every)
    assert disagrees(healthy + [-2.5] * 25, every)
    assert disagrees([4.0] * 100 + healthy[:3], every)
    assert not disagrees([4.0] * 100 + healthy[:6], every)


def test_the_running_figures_are_of_the_last_twenty():
    errors = np.random.default_rng(1).normal(1, 1.5, 50)
    unscored = Entry("lab", -1.0, 0.0, 0.0, "record_only")
    figures = list(running([unscored, *with_errors(errors.tolist(), 60)]))
    assert figures[:2] == [(None, None), (errors[0], abs(errors[0]) < 1.96)]
    assert figures[-1] == pytest.approx((errors[-20:].mean(), (abs(errors[-20:]) < 1.96).mean()))
