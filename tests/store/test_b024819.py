"""A real store of commit b024819, against what that commit published from it."""

import json
from datetime import datetime
from math import inf

import pytest

from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from stirsense.web.answers import encode
from tests.store.released import Release, Upgraded, as_json

RELEASE = Release("b024819")
PUBLISHED = RELEASE.published


class Unit(Upgraded):
    def __init__(self, store, name, *edit):
        super().__init__(RELEASE, store, name, *edit)

    def step(self):
        """So soon after the last that the plant has not moved."""
        self.kept.record(self.estimator.step(self.estimator.time + 0.01, self.then["last_readings"]))
        return self.estimator.latest


@pytest.fixture
def config(tmp_path):
    return RELEASE.store_in(tmp_path)


@pytest.fixture
def store(config):
    with Store(config) as store:
        yield store
        assert store.problem is None


@pytest.fixture(params=PUBLISHED)
def unit(request, store):
    return Unit(store, request.param)


def assert_as_published(estimate, published, widest=2):
    for table in ("states", "parameters"):
        assert getattr(estimate, table).keys() == published[table].keys()
        for name, (value, sd, _) in getattr(estimate, table).items():
            then = published[table][name]
            assert value == pytest.approx(then["value"], abs=1.5 * then["sd"]), name
            # What the rate of C may lack looks just like its feed, and that doubt is new.
            assert 0.4 < sd / then["sd"] < (20 if name == "feed" else widest), name


def test_old_history_is_as_it_was_published_and_joins_the_new(store, unit):
    new = as_json(unit.step() for _ in range(3))
    store.flush()
    rows = unit.history()
    assert rows[4:] == new
    for row, published in zip(rows[:4], unit.then["history"], strict=True):
        assert set(row.pop("explanations").values()) == {None}
        assert {(each["value"], each["sd"]) for each in row.pop("corrections").values()} == {(None, None)}
        assert [row.pop(key) for key in ("outputs", "run", "events")] == [{}, None, []]
        assert row == json.loads(encode(published))
    thinned = [each.sequence for each in unit.kept.history(-inf, inf, 4)]
    assert (len(thinned), thinned[0], thinned[-1]) == (4, rows[0]["sequence"], rows[-1]["sequence"])


def test_what_was_learnt_comes_back(unit):
    latest = unit.then["latest"]
    assert unit.estimator.time == pytest.approx(datetime.fromisoformat(latest["time"]).timestamp(), abs=1e-3)
    resumed = unit.step()
    assert resumed.sequence == latest["sequence"] + 1
    assert_as_published(resumed, latest)
    fresh = RELEASE.estimator(resumed.unit).step(0.0, unit.then["last_readings"])
    with pytest.raises(AssertionError):
        assert_as_published(fresh, latest)


def test_old_lab_results_can_be_withdrawn_and_a_late_one_added(unit):
    results = [LabResult(*each) for each in unit.then["lab"]]
    assert unit.kept.lab_results() == results and len(results) == 2
    assert not unit.kept.add_lab(*results[0])
    unit.step()
    unit.kept.withdraw_lab(results[1].time)
    with_one = unit.estimator.latest.states[unit.measured]
    unit.kept.withdraw_lab(results[0].time)
    assert unit.kept.lab_results() == []
    assert unit.estimator.latest.states[unit.measured].sd > with_one.sd

    assert unit.kept.add_lab(*results[0])
    assert unit.estimator.latest.states[unit.measured][:2] == pytest.approx(with_one[:2], rel=1e-6)
    assert unit.kept.add_lab(*results[1])
    # The band is now calibrated on the results, and two cannot bear out one much narrower than their own.
    assert_as_published(unit.estimator.latest, unit.then["latest"], widest=2.5)


def test_the_converted_store_opens_again(config):
    for count in (1, 2):
        with Store(config) as store:
            for name, then in PUBLISHED.items():
                unit = Unit(store, name)
                assert unit.step().sequence == then["latest"]["sequence"] + count
                assert_as_published(unit.estimator.latest, then["latest"])
                assert len(unit.kept.history(-inf, inf, 100)) == 4 + count


def edited(store, name, old, new):
    unit = Unit(store, name, old, new)
    return unit.estimator, unit.kept


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_lab_that_is_renamed_with_the_upgrade_loses_nothing(store, name):
    estimator, kept = edited(store, name, "lab = {", "assay = {")
    assert kept.kept == "The edit keeps all that was learnt. Renamed: lab to assay."
    estimate = estimator.step(estimator.time + 0.01, PUBLISHED[name]["last_readings"])
    assert_as_published(estimate, PUBLISHED[name]["latest"])
    assert len(kept.history(-inf, inf, 100)) == 4
    assert [kept.withdraw_lab(each.time, ["assay"]) for each in kept.lab_results()] == [None, None]


@pytest.mark.parametrize(
    "name, old, new",
    [
        ("train1", 'T1", sd = 0.05', 'T1", sd = 0.05, offset = 0.02'),
        ("plain", "sensors.T = { sd = 0.1", "sensors.T = { offset = 0.02, sd = 0.1"),
        ("fed", "sensors.C = { sd = 0.05", "sensors.C = { offset = 0.002, sd = 0.05"),
    ],
)
def test_any_other_small_edit_with_the_upgrade_keeps_the_values_with_more_doubt(store, name, old, new):
    estimator, kept = edited(store, name, old, new)
    assert "another instrument" not in kept.kept
    estimate, then = estimator.step(estimator.time + 0.01, PUBLISHED[name]["last_readings"]), PUBLISHED[name]
    assert "afresh" not in kept.kept
    for key, (value, sd, _) in (estimate.states | estimate.parameters).items():
        before = (then["latest"]["states"] | then["latest"]["parameters"])[key]
        assert (
            value == pytest.approx(before["value"], abs=3 * max(sd, before["sd"])) and sd > 0.4 * before["sd"]
        ), key
    assert len(kept.history(-inf, inf, 100)) == 4
    assert [kept.withdraw_lab(each.time) for each in kept.lab_results()] == [None, None]


def test_a_gross_edit_with_the_upgrade_is_seen_from_the_readings(store):
    estimator, kept = edited(store, "fed", "sensors.C = { sd", "sensors.C = { scale = 10, sd")
    assert "keeps nothing" in kept.kept
    assert estimator.step(estimator.time + 0.01, PUBLISHED["fed"]["last_readings"]).quality != "good"
