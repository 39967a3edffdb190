"""A plant goes on through each kind of edit. What is marked good must be within its sd of the truth."""

from itertools import permutations

import numpy as np
import pytest

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.native.saved import OWN
from stirsense.native.struct import padded
from stirsense.persistence.description import Description
from stirsense.persistence.snapshots import labels_of
from tests.support import reactors
from tests.support.batches import LENGTH, Batches, batch_estimator
from tests.support.edited import EDIT, SAMPLES, plant, restarted, run, tank

TIMES, READINGS, TRUTH = plant()
K = "{ value = 0.1, sd = 0.05, min = 0 }"
THERMOMETER = "sd = 0.05 }"
PRODUCT = 'states.P = { rate = "r - q / V * P", initial = 0.3, initial_sd = 0.3, noise = 0.001 }\n'
IN_MMOL = (
    *("initial = 0.5, initial_sd = 0.3, noise = 0.001", "initial = 500, initial_sd = 300, noise = 1"),
    *("feed = 1", "feed = 1000", "heat = 40", "heat = 0.04", "sd = 0.005", "sd = 5, scale = 1000"),
)
IN_HOURS = (
    *('"min"', '"h"', 's=q"', 's=q", scale = 60', K, "{ value = 6, sd = 3, min = 0 }"),
    *("noise = 0.001", "noise = 0.0077", "noise = 0.02", "noise = 0.155"),
)


def edited(before=(), after=()):
    first = tank(*before)
    run(first, 0, EDIT)
    return restarted(first, *after)


@pytest.fixture(scope="module")
def uninterrupted():
    estimator = tank()
    run(estimator, 0, EDIT)
    return run(estimator, EDIT)


def assert_honest(result, **factors):
    good = result.quality == "good"
    assert good.mean() > 0.9
    for name in TRUTH.keys() & result.values.keys():
        errors = (result.values[name] - factors.get(name, 1) * TRUTH[name][EDIT:]) / result.sd[name]
        assert np.abs(errors[good]).max() < 4.5, name
        assert np.sqrt(np.mean(errors[good] ** 2)) < 1.5, name


@pytest.mark.parametrize(
    "after, said",
    [
        ((THERMOMETER, "sd = 0.05, offset = 0.02 }"), "keeps what was learnt."),
        (("V = 50", "V = 50.1"), "keeps what was learnt."),
        (("sensors.T = {", 'sensors.TI = { measures = "T",'), "all that was learnt. Renamed: T to TI."),
        (("sensors.T", 'sensors.gc = { measures = "C", sd = 1, sampled = true }\nsensors.T'), "all that"),
        (("states.C", PRODUCT + "states.C"), "all that was learnt. New: P."),
        ((THERMOMETER, 'sd = 0.05, lag = "1s" }'), "all that"),
        ((", min = 0 }", " }"), "all that"),
        (("mol/L", "M"), "all that"),
        (("initial = 0.5", "initial = 0.6"), "all that"),
        (('"ekf", "adaptive"', '"adaptive", "ukf", "ekf"'), "all that"),
        ((K, "0.16"), "No longer estimated: k."),
    ],
)
def test_a_small_edit_keeps_nearly_everything(uninterrupted, after, said):
    estimator, kept = edited(after=after)
    result = run(estimator, EDIT, TI=READINGS["T"])
    assert said in kept.summary
    assert_honest(result)
    assert set(result.quality) == {"good"}
    assert (np.abs(result.values["C"] - uninterrupted.values["C"]) < 0.5 * uninterrupted.sd["C"]).all()
    for name in {"C", "k"} & result.sd.keys():
        assert (result.sd[name] < 2.5 * uninterrupted.sd[name]).all()


@pytest.mark.parametrize(
    "mistake",
    [
        ("V = 50", "V = 53"),
        ("V = 50", "V = 60"),
        ("V = 50", "V = 100"),
        ("order = 1", "order = 2"),
        ('"min"', '"h"'),
        (THERMOMETER, "sd = 0.05, offset = 3 }"),
        (THERMOMETER, "sd = 0.05, scale = 0.1 }"),
        ('s=q"', 's=q", scale = 1.3'),
        ("sd = 0.005", "sd = 0.005, offset = 0.05"),
        (K, "0.13"),
        (K, "{ value = 0.1, sd = 0.05, min = 0, max = 0.12 }"),
    ],
)
def test_what_was_learnt_under_a_mistake_is_not_trusted_once_that_is_mended(mistake):
    estimator, _ = edited(before=mistake)
    assert_honest(run(estimator, EDIT))


@pytest.mark.parametrize(
    "after, readings, factors",
    [
        ((THERMOMETER, "sd = 0.05, scale = 10 }"), {"T": READINGS["T"] / 10}, {}),
        (('s=q"', 's=q", scale = 10'), {"q": READINGS["q"] / 10}, {}),
        (
            ("parameters.feed = 1", "", "inputs.q", "inputs.feed = {}\ninputs.q"),
            {"feed": np.ones(SAMPLES)},
            {},
        ),
        (IN_MMOL, {}, {"C": 1000}),
        ((*IN_MMOL, "mol/L", "mmol/L"), {}, {"C": 1000}),
        (IN_HOURS, {}, {"k": 60}),
    ],
)
def test_numbers_that_now_mean_something_else_are_not_taken_as_they_were(after, readings, factors):
    estimator, _ = edited(after=after)
    assert_honest(run(estimator, EDIT, **readings), **factors)
    estimator.withdraw_late(*added_before_the_edit(estimator))
    assert estimator.latest.quality == "good"
    value, sd, _ = estimator.latest.states["C"]
    assert value == pytest.approx(factors.get("C", 1) * TRUTH["C"][-1], abs=4 * sd)


def added_before_the_edit(estimator):
    time = TIMES[EDIT - 20] + 1
    assert estimator.add_late(time, {"lab": TRUTH["C"][EDIT - 20]})
    return time, ["lab"]


def test_a_value_that_is_declared_anew_is_taken_unless_it_is_what_was_learnt():
    estimator, kept = edited(after=("value = 0.1,", "value = 0.3,"))
    assert "Starting afresh: k" in kept.summary or "keeps nothing" in kept.summary
    assert run(estimator, EDIT, EDIT + 1, T=np.full(SAMPLES, np.nan))[0].parameters[
        "k"
    ].value == pytest.approx(0.3)
    estimator, _ = edited(after=("value = 0.1,", "value = 0.16,"))
    assert run(estimator, EDIT, EDIT + 1)[0].parameters["k"].sd < 0.002


def test_results_from_before_an_edit_can_be_withdrawn_and_added_as_if_there_had_been_none():
    after = ("states.C", PRODUCT + "states.C", "sensors.lab", "sensors.assay")
    first, plain = tank(), tank()
    for each in (first, plain):
        run(each, 0, EDIT)
    first.add_late(TIMES[EDIT - 5], {"lab": TRUTH["C"][EDIT - 5] + 0.01})
    second, _ = restarted(first, *after)
    for each in (second, plain):
        run(each, EDIT, EDIT + 3)
    misled = second.latest.states["C"].value
    second.withdraw_late(TIMES[EDIT - 5], ["assay"])
    assert second.latest.states["C"].value != pytest.approx(misled, abs=1e-5)
    for each, name in ((second, "assay"), (plain, "lab")):
        each.add_late(TIMES[EDIT - 9], {name: TRUTH["C"][EDIT - 9] - 0.01})
    assert second.latest.states["C"][:2] == pytest.approx(plain.latest.states["C"][:2], rel=0.02, abs=2e-4)
    assert second._samples.last_results() == {"assay": plain._samples.last_results()["lab"]}


def test_an_edit_that_is_undone_in_time_brings_back_the_constants_but_not_the_old_states():
    wrong, _ = edited(after=(THERMOMETER, "sd = 0.05, scale = 0.1 }"))
    run(wrong, EDIT, EDIT + 50)
    undone, kept = restarted(wrong)
    assert "Back as before the last edit: k." in kept.summary and undone.time == TIMES[EDIT + 49]
    value, sd, _ = run(undone, EDIT + 50, EDIT + 51)[0].parameters["k"]
    assert value == pytest.approx(0.16, abs=3 * sd) and sd < 0.002
    wrong._reset()
    assert "Back" not in restarted(wrong)[1].summary


def test_sensors_that_swap_their_names_are_known_by_their_tags():
    def two(first, second):
        sensors = [
            f'sensors.{name} = {{ measures = "T", sd = 1, node = "ns=1;i={i}" }}\n'
            for i, name in enumerate((first, second))
        ]
        return "sensors.lab", "".join(sensors) + "sensors.lab"

    assert edited(two("a", "b"), two("b", "a"))[1].renamed == {"a": "b", "b": "a"}


def in_the_last_batch(first, second, stop=12):
    batches = Batches()
    cut, end = batches.firsts[-1] + stop, batches.firsts[-1] + LENGTH

    def part(estimator, start, stop):
        known = {*estimator.config.sources, *["run"] * bool(estimator.config.run.id)}
        readings = {name: each[start:stop] for name, each in batches.readings.items() if name in known}
        return estimator.run(batches.times[start:stop], readings)

    part(first, 0, cut)
    second._restore(first._save().changed)
    result = part(second, cut, end)
    return result, (result.values["A"] - batches.truth[cut:end, 0]) / result.sd["A"]


def test_a_batch_goes_on_through_a_small_edit():
    result, errors = in_the_last_batch(batch_estimator(), batch_estimator(sensors={"offset": 0.01}))
    same, _ = in_the_last_batch(batch_estimator(), batch_estimator())
    assert set(result.run) == {"B2"} and set(result.quality) == {"good"}
    assert np.abs(errors).max() < 3
    assert (np.abs(result.values["A"] - same.values["A"]) < 0.5 * same.sd["A"]).all()


@pytest.mark.parametrize(
    "mistake",
    [{"sensors": {"scale": 3}}, {"run": {"active": "stirrer > 0"}}, {"purity": {"value": 0.5, "sd": 0.01}}],
)
def test_a_batch_is_not_good_while_an_edit_leaves_it_wrong(mistake):
    result, errors = in_the_last_batch(batch_estimator(**mistake), batch_estimator())
    assert result.quality[0] != "good" and set(result.run) == {"B2"}
    assert (np.abs(errors[result.quality == "good"]) < 4).all()


def test_a_description_survives_its_text_and_every_saved_array_has_its_axes():
    bank = batch_estimator(observers=["elo", "pf", "mhe", "adaptive"])._bank
    assert Description.from_text(bank.description.text) == bank.description
    labels = labels_of(bank.description)
    for name, size in bank.sizes.items():
        axes = bank.declared[name].axes
        if OWN not in axes and set(axes) != {"entry"} and not name.startswith("start."):
            lengths = [2 if axis == "pair" else padded(len(labels[axis])) for axis in axes]
            assert size == np.prod(lengths, dtype=int), name


def test_any_bank_and_any_kind_of_run_can_follow_any_other():
    kinds = [
        {"observers": ["pf", "mhe", "elo"]},
        {"screening": False, "run": {"id": {}}},
        {"observers": ["mhe"], "tuning": {"mhe_horizon": 26}, "run": {"active": "stirrer > 0"}},
        {"observers": ["ekf", "adaptive"], "sensors": {"sampled": False, "relative_sd": 0.01}},
    ]
    for before, after in permutations(kinds, 2):
        result, errors = in_the_last_batch(batch_estimator(**before), batch_estimator(**after))
        assert "bad" not in result.quality
        assert (np.abs(errors[result.quality == "good"]) < 4).all()


@pytest.mark.parametrize("has_runs", [True, False])
@pytest.mark.parametrize("mistake", [("= 28", "= 14"), ("value = 0.5 }", "value = 0.55 }")])
def test_a_fed_batch_whose_yields_are_mended_does_not_go_back_to_its_start(mistake, has_runs):
    text, cut = example_text("fermenter"), 600
    if not has_runs:
        text = text.replace("[units.fermenter.run]\nid =", "#").replace("per_run = true,", "")
    first, second = (Estimator.from_config(parse_config(each)) for each in (text.replace(*mistake), text))
    readings, truth = reactors.fermenter(0, 900)
    times, lab = readings.pop("time"), truth["X"] + np.random.default_rng(0).normal(0, 0.3, 900)
    readings["dry_weight"] = np.where(np.arange(900) % 120 == 60, lab, np.nan)
    first.run(times[:cut], {name: each[:cut] for name, each in readings.items()})
    second._restore(first._save().changed)
    result = second.run(times[cut:], {name: each[cut:] for name, each in readings.items()})
    good = result.quality == "good"
    assert good[-1]
    for name, values in truth.items():
        assert (np.abs(result.values[name] - values[cut:]) < 4 * result.sd[name])[good].all()


def test_a_second_edit_of_a_lab_is_not_trusted_for_want_of_a_result_since_the_first():
    half_mended, kept = edited(*[("sd = 0.005", f"sd = 0.005, offset = {each}") for each in (0.05, 0.044)])
    assert "another instrument: lab" in kept.summary
    run(half_mended, EDIT, EDIT + 2)
    mended, kept = restarted(half_mended)
    result = run(mended, EDIT + 2, EDIT + 50)
    assert "all that" not in kept.summary
    assert (np.abs(result.values["C"] - TRUTH["C"][EDIT + 2 : EDIT + 50]) < 3 * result.sd["C"]).all()
