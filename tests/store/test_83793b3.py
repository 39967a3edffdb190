"""A real store of commit 83793b3, against what that commit published from it and went on to publish."""

from math import inf

import numpy as np
import pytest

from stirsense.estimation.estimate import EXPLANATIONS
from stirsense.events import KINDS, Event
from stirsense.scoring.entries import Entry
from stirsense.store.checkpoints import foresee_restart
from stirsense.store.lab import LabResult
from stirsense.store.store import Store
from tests.store.released import Release, Upgraded, as_json

RELEASE = Release("83793b3")
PUBLISHED = RELEASE.published
GAP = 6  # samples between results


class Unit(Upgraded):
    def __init__(self, store, name, *edit):
        super().__init__(RELEASE, store, name, *edit)

    def go_on(self, count=None, lab="lab"):
        """Through the samples that the old release took next. Each estimate is from before its result."""
        done, pairs = self.estimator._history.rows - self.then["latest"]["sequence"], []
        for sample in self.then["samples"][done:][:count]:
            estimate = self.estimator.step(self.estimator.time + 60, sample["readings"])
            self.kept.record(estimate)
            if "result" in sample:
                assert self.kept.add_lab(estimate.time, {lab: sample["result"]})
            pairs.append((estimate, sample))
        return pairs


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


def numbers_of(estimate):
    return estimate.states | estimate.parameters | estimate.outputs


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def assert_as_published(estimate, published, sds=1.0):
    assert numbers_of(estimate).keys() == published.keys()
    for name, (value, sd, _) in numbers_of(estimate).items():
        then, sd_then = published[name]
        assert value == pytest.approx(then, abs=sds * sd_then), name
        assert 0.5 < sd / sd_then < 2, name


def test_the_store_holds_what_these_tests_are_about():
    latest = {name: each["latest"] for name, each in PUBLISHED.items()}
    assert latest["good"]["explanations"]["equations_hold"] > 0.5
    assert latest["poor"]["explanations"]["lab_level_only"] > 0.8
    assert latest["batch"]["run"] == "B4"
    assert "edit" in [kind for _, kind, *_ in PUBLISHED["edited"]["events"]]
    texts = " ".join(text for _, _, text, *_ in PUBLISHED["good"]["events"])
    assert "is withdrawn" in texts and "is confirmed" in texts


def test_results_scores_and_events_are_whole(unit):
    assert unit.kept.lab_results() == [LabResult(*each) for each in unit.then["lab"]]
    assert unit.kept.scores.entries("lab", -inf, inf, 1000) == [Entry(*each) for each in unit.then["scores"]]
    assert unit.kept.events(-inf, inf, KINDS, 1000) == [Event(*each) for each in unit.then["events"]]


def test_old_history_is_as_it_was_published_and_joins_the_new(store, unit):
    new = as_json(estimate for estimate, _ in unit.go_on(3))
    store.flush()
    old = [
        each | {"explanations": each["explanations"] | {"learnt_from_tags": 0}}
        for each in unit.then["history"]
    ]
    assert unit.history() == as_json(unit.kept.rows(-inf, inf, 1000)) == old + new
    first, last = as_json(unit.kept.history(-inf, inf, 2))
    assert first in old and last == new[-1]
    assert tuple(old[0]["explanations"]) == EXPLANATIONS


def test_it_goes_on_as_the_old_release_would_have(unit):
    """Until the next result, after which the two have learnt different things."""
    pairs = unit.go_on(GAP)
    first, latest = pairs[0][0], unit.then["latest"]
    assert (first.sequence, first.run) == (latest["sequence"] + 1, latest["run"])
    for estimate, sample in pairs:
        assert estimate.quality == sample["quality"]
        assert_as_published(estimate, sample["numbers"], sds=0.5)
        for name, (value, sd, _) in estimate.parameters.items():
            # The hypotheses are no longer quite those of that release.
            assert [value, sd] == pytest.approx(sample["numbers"][name], abs=0.05 * sd)
    fresh = RELEASE.estimator(first.unit).step(first.time, pairs[0][1]["readings"])
    with pytest.raises(AssertionError):
        assert_as_published(fresh, pairs[0][1]["numbers"])


@pytest.mark.parametrize("name, low, high", [("good", 0.0, 0.05), ("poor", 0.8, 1.0)])
def test_the_lab_keeps_the_weight_that_its_level_had(store, name, low, high):
    for estimate, _ in Unit(store, name).go_on(3 * GAP):
        weights = estimate.explanations
        assert low <= weights["lab_level_only"] + weights["learnt_from_tags"] <= high


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_upgrade_is_no_edit(config, name):
    assert foresee_restart(config.path, RELEASE.estimator(name)) == "It goes on with all that was learnt."


@pytest.mark.parametrize("name", [each for each in PUBLISHED if each != "spoilt"])  # which set it aside
def test_a_late_result_from_before_the_upgrade_is_applied_and_withdrawn(store, name):
    unit = Unit(store, name)
    ((before, _),), (time, values) = unit.go_on(1), unit.then["late"]
    assert unit.kept.add_lab(time, values)
    with_late = unit.estimator.latest
    assert with_late.states[unit.measured].value != before.states[unit.measured].value
    assert_as_published(with_late, unit.then["with_late"])
    assert unit.kept.withdraw_lab(time) is None
    assert_as_published(unit.estimator.latest, unit.then["samples"][0]["numbers"])
    assert unit.kept.add_lab(time, values)
    assert unit.estimator.latest.values == pytest.approx(with_late.values, rel=1e-9)


@pytest.mark.parametrize("name", ["good", "poor", "unused", "edited"])
def test_old_results_can_be_withdrawn_and_sent_again(store, name):
    """Among them are the late one and the confirmed one, and one from before the edit."""
    unit = Unit(store, name)
    ((before, sample),), results = unit.go_on(1), unit.kept.lab_results()
    for result in results[-4:]:
        assert not unit.kept.add_lab(*result)
        assert unit.kept.withdraw_lab(result.time) is None
    assert unit.kept.lab_results() == results[:-4]
    assert unit.estimator.latest.states["C"].value != before.states["C"].value
    for result in results[-4:]:
        assert unit.kept.add_lab(*result)
    assert unit.kept.lab_results() == results
    # The record now has these results themselves, so `unused` knows better than the old release.
    error = abs(unit.estimator.latest.states["C"].value - sample["truth"])
    value, sd = sample["numbers"]["C"]
    assert error < abs(value - sample["truth"]) + sd


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_converted_store_opens_again_with_nothing_lost(tmp_path_factory, name):
    def run(*counts):
        config = RELEASE.store_in(tmp_path_factory.mktemp(name))
        for count in counts:
            with Store(config) as store:
                unit = Unit(store, name)
                unit.estimator._outage = False  # or each restart would widen the bands
                unit.go_on(count)
                rows, results = unit.kept.history(-inf, inf, 1000), unit.kept.lab_results()
                assert store.problem is None
        return np.array([[each.sequence, *each.values, *each.sds] for each in rows]), results

    straight, results = run(3 * GAP)
    assert len(straight) == len(PUBLISHED[name]["history"]) + 3 * GAP
    assert run(0, 1, GAP, 2 * GAP - 1) == (pytest.approx(straight, rel=1e-9), results)


@pytest.mark.parametrize(
    "name, most", [("good", 1), ("poor", 1), ("unused", 0.5), ("batch", 1), ("edited", 1)]
)
def test_learning_goes_on(store, name, most):
    """`most` is the error over that of the old release, which learnt nothing from tags."""
    unit = Unit(store, name)
    pairs = [(estimate, sample) for estimate, sample in unit.go_on() if "result" in sample]
    truth = np.array([sample["truth"] for _, sample in pairs])
    now, sds = np.array([estimate.states[unit.measured][:2] for estimate, _ in pairs]).T
    then = np.array([sample["numbers"][unit.measured][0] for _, sample in pairs])
    resolution = 0.01 / len(pairs) ** 0.5  # so many results cannot show a smaller error
    assert rms(now - truth) < most * rms(then - truth) + resolution
    assert np.mean(np.abs(now - truth) < 2 * sds) > 0.9
    assert [estimate.quality for estimate, _ in pairs] == [sample["quality"] for _, sample in pairs]
    record = unit.estimator._bank.learning.learners["lab"].record.columns()
    assert record.value[-len(pairs) :].tolist() == [sample["result"] for _, sample in pairs]
    assert record.time[0] > unit.then["lab"][0][0]  # the level stands for those before it
    if name == "unused":
        assert pairs[-1][0].explanations["learnt_from_tags"] > 0.8
        assert "coolant" in [each.name for each in unit.estimator._influences("lab")]


def test_a_batch_goes_on_without_a_second_start_or_dose(store):
    unit = Unit(store, "batch")
    unit.go_on(45)
    events = unit.kept.events(-inf, inf, ["run_start", "run_end", "event"], 100)
    assert [each[1:3] for each in events[-5:]] == [
        ("run_start", "B4"),
        ("event", "dose"),
        ("event", "dose"),
        ("run_end", "B4"),
        ("run_start", "B5"),
    ]


def test_a_run_that_the_lab_contradicted_before_the_upgrade_passes_nothing_on(store):
    pairs = Unit(store, "spoilt").go_on(42)
    estimate, sample = pairs[-1]
    assert estimate.run == "B5"
    assert estimate.parameters["k"][:2] == pytest.approx(sample["numbers"]["k"], abs=1e-3)
    assert_as_published(estimate, sample["numbers"])


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_lab_that_is_renamed_with_the_upgrade_loses_nothing(store, name):
    unit = Unit(store, name, "sensors.lab", "sensors.titre")
    assert unit.kept.kept == "The edit keeps all that was learnt. Renamed: lab to titre."
    assert [each.values for each in unit.kept.lab_results()] == [
        {"titre": values["lab"]} for _, values, *_ in unit.then["lab"]
    ]
    for estimate, sample in unit.go_on(GAP, "titre"):
        assert_as_published(estimate, sample["numbers"], sds=0.5)
