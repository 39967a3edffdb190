import json
from functools import partial

import numpy as np
import pytest

from stirsense import Estimator, ReadingRefused, StirsenseError
from stirsense.config import parse_config
from stirsense.estimation.estimate import degrade
from stirsense.examples import example_text
from stirsense.supervision.verdicts import Cause
from tests.support import reactors
from tests.support.batches import DOSE_AT, DRAW_AT, LENGTH, PAUSE, RATE, Batches, batch_estimator
from tests.support.models import EVERY_OBSERVER, columns

PLANT = Batches()
SECOND, THIRD = PLANT.firsts[1:]
INPUTS = {"charge": 10.0, "dose": 0.0, "stirrer": 1.0}
BANKS = [["adaptive", "ekf", "ukf"], ["mhe", "elo"]]  # a rewind draws the particles anew


def exact_filter(observer, **more):
    return batch_estimator(observers=[observer], screening=False, **more)


def misses(result, rows):
    """In standard deviations."""
    return np.abs(columns(result.values, "AB") - PLANT.truth[rows, :2]) / columns(result.sd, "AB")


def made(samples):
    """B of a batch with INPUTS, before any event."""
    return -10 * np.expm1(-RATE * np.arange(samples))


def restarted(bank, **more):
    again = batch_estimator(observers=bank.config.observers, **more)
    again._restore(bank._save(everything=True).changed)
    return again


@pytest.mark.parametrize("observer", sorted(set(EVERY_OBSERVER) - {"elo"}))
def test_runs_and_events_give_the_exact_kalman_filter(observer):
    result, on = exact_filter(observer).run(*PLANT.part(0)), PLANT.running
    means, covariances = PLANT.exact(learns=observer in ("adaptive", "mhe"))
    sds, tolerance = np.sqrt(covariances[on][:, [0, 1], [0, 1]]), 0.2 if observer == "pf" else 0.002
    assert (np.abs(columns(result.values, "AB")[on] - means[on, :2]) < tolerance * sds).all()
    np.testing.assert_allclose(columns(result.sd, "AB")[on], sds, rtol=tolerance)
    np.testing.assert_allclose(
        result.sd["total"][on] ** 2, covariances[on, :2, :2].sum(axis=(1, 2)), 2 * tolerance
    )


@pytest.mark.parametrize("observer", EVERY_OBSERVER)
def test_without_readings_the_spread_goes_through_the_start_and_the_events(observer):
    plant = Batches()
    plant.readings["B"][:] = plant.readings["lab"][:] = np.nan
    result, (means, covariances) = exact_filter(observer).run(*plant.part(0)), plant.exact()
    np.testing.assert_allclose(result.values["A"][plant.running], means[plant.running, 0], rtol=1e-4)
    np.testing.assert_allclose(
        result.sd["B"][plant.running] ** 2, covariances[plant.running, 1, 1], rtol=1e-3
    )


def test_an_output_has_the_spread_of_states_and_constants_together():
    result, (means, covariances) = exact_filter("adaptive").run(*PLANT.part(0)), PLANT.exact()
    for k in (3, DRAW_AT, SECOND + 6):
        a, _, purity = np.random.default_rng(0).multivariate_normal(means[k], covariances[k], 100_000).T
        left, charge = result[k].outputs["left"], PLANT.readings["charge"][k]
        assert left.value == pytest.approx(means[k, 0] / means[k, 2] / charge, rel=1e-3)
        assert left.sd == pytest.approx(np.std(a / purity / charge), rel=0.02)


def test_an_output_keeps_its_bounds_and_its_largest_sd():
    outputs = {
        "total": {"expression": "A + B", "max": 9.5, "max_sd": 0.2, "uom": "kg"},
        "left": {"expression": "A / (purity * charge)"},
    }
    bank = batch_estimator(outputs=outputs, write={"total.sd": {"node": "ns=2;i=1"}})
    first = bank.step(0.0, INPUTS)
    assert first.outputs["total"] == pytest.approx((9.5, np.sqrt(1.25 + 0.01**2), "kg"))
    assert (first.cause, bank.layout.names) == (Cause.IMPRECISE, ("A", "B", "purity", "total", "left"))


def test_an_output_that_cannot_be_computed_is_no_number_and_not_good():
    bank = batch_estimator()
    bank.run(*PLANT.part(0, 10))
    estimate = bank.step(10.0, INPUTS | {"charge": 0.0})
    assert (estimate.quality, estimate.reason) == ("uncertain", "output left cannot be computed")
    published = json.loads(json.dumps(estimate.as_dict(), allow_nan=False))["outputs"]
    assert published["left"] == {"value": None, "sd": None, "uom": None}
    assert published["total"]["value"] == pytest.approx(12, abs=0.3)


def test_a_per_run_constant_starts_again():
    result = exact_filter("adaptive", purity={"per_run": True}).run(*PLANT.part(0))
    means, _ = PLANT.exact(learns=False)
    np.testing.assert_allclose(result.values["purity"][PLANT.running], means[PLANT.running, 2], rtol=1e-4)


def test_the_whole_bank_takes_starts_and_events_without_alarm():
    result = batch_estimator().run(*PLANT.part(0))
    assert np.nanmax(misses(result, slice(None))) < 3.5
    for first in PLANT.firsts:
        assert list(result.quality[first : first + LENGTH]) == ["uncertain"] * 5 + ["good"] * (LENGTH - 5)
        fired = {k: result[first + k].events for k in range(LENGTH) if result[first + k].events}
        assert fired == {DOSE_AT: ["feed"], DRAW_AT: ["draw"]}
        assert result[first + DRAW_AT + 1].explanations["equations_hold"] > 0.8


def test_between_runs_nothing_is_usable_learnt_or_blamed():
    bank = batch_estimator(purity={"drift": 0.01})
    result = bank.run(*PLANT.part(0, THIRD))
    last, idle = result[THIRD - PAUSE - 1], bank.step(1e6, {"stirrer": 0.0, "B": 1e30, "lab": 3.0})
    assert (idle.quality, idle.reason, idle.run) == ("bad", "not running", None)
    assert set(idle.health.values()) == {"ok"}
    assert (idle.states, idle.parameters) == (last.states, last.parameters)
    assert list(result.run[[0, SECOND, THIRD - 1]]) == ["B0", "B1", ""]
    assert degrade(idle, Cause.LINK_LOST, "lost").quality == "bad"
    assert degrade(idle, Cause.LINK_DOWN, "down").reason == "down"
    with pytest.raises(StirsenseError, match="no estimate"):
        bank.forecast(10)
    with pytest.raises(ReadingRefused, match="not running"):
        bank._expect(1e6 - 1, {"lab": 3.0})
    assert bank.step(1e6 + 1, INPUTS).parameters["purity"][:2] == pytest.approx(
        last.parameters["purity"][:2], rel=1e-3
    )


def test_the_troubles_of_one_run_stay_in_it():
    troubled = Batches()
    troubled.readings["B"][18:SECOND] += 5.0
    troubled.readings["lab"][:SECOND] *= 0.1
    bank = partial(batch_estimator, purity={"per_run": True})
    clean, result = (bank().run(*each.part(0)) for each in (PLANT, troubled))
    assert result[SECOND - 1].quality == "uncertain"
    assert list(result.quality[SECOND:]) == list(clean.quality[SECOND:])
    np.testing.assert_allclose(result.values["A"][SECOND:], clean.values["A"][SECOND:], atol=0.005)
    # A sound run calibrates the next one's band. After this one, the band is that of a first run.
    first = bank().run(*PLANT.part(SECOND))
    np.testing.assert_allclose(result.values["A"][SECOND:], first.values["A"], rtol=1e-3)
    np.testing.assert_allclose(result.sd["A"][SECOND:], first.sd["A"], rtol=0.05)


def test_an_id_is_text_or_a_number_and_goes_on_without_a_reading():
    ids = [None, 12, 12.0, " 12", np.nan, "12.0", "", None, 12, "012", "Charge № 7", "x" * 99, "x" * 98, 1.5]
    names = ["1", *["12"] * 5, "", "", "12", "012", "Charge № 7"]
    at_once = batch_estimator().run(np.arange(len(ids)), INPUTS | {"run": ids})
    bank = batch_estimator()
    assert [bank.step(k, INPUTS | {"run": each}).run or "" for k, each in enumerate(ids)] == list(at_once.run)
    assert list(at_once.run[:11]) == names and len(set(at_once.run[-3:])) == 3
    assert list(np.flatnonzero(at_once.values["A"] == 10)) == [0, 1, 8, 9, 10, 11, 12, 13]


def test_runs_are_counted_where_there_is_only_a_condition():
    bank = batch_estimator(run={"active": "stirrer > 0"})
    result = bank.run(np.arange(7), INPUTS | {"stirrer": [np.nan, 0, 1, np.nan, 0, 1, 1]})
    assert list(result.run) == ["", "", "1", "1", "", "2", "2"]
    assert [result[k].cause for k in (0, 1)] == [Cause.NO_INPUT, Cause.NOT_RUNNING]
    with pytest.raises(StirsenseError, match="no input or sensor 'run'"):
        bank.step(8, {"run": "B1"})


@pytest.mark.parametrize("observers", BANKS)
@pytest.mark.parametrize("how", ["late", "delayed"])
def test_a_late_result_goes_to_the_run_that_it_was_drawn_from(observers, how):
    on_time = batch_estimator(observers=observers)
    on_time.run(*PLANT.part(0))
    results, late = PLANT.readings["lab"], np.full(len(PLANT.times), np.nan)
    if how == "delayed":
        late[9:] = results[:-9]
    bank = batch_estimator(observers=observers, sensors={"delay": "9s"})
    bank.run(PLANT.times, PLANT.readings | {"lab": late})
    for k in np.flatnonzero(np.isfinite(results))[::-1]:
        bank.add_late(PLANT.times[k], {"lab": results[k]})
    after = [each.step(500.0, INPUTS | {"run": "next"}).as_dict() for each in (bank, on_time)]
    assert after[0] == after[1]


@pytest.mark.parametrize("observers", BANKS)
@pytest.mark.parametrize("at", [DOSE_AT + 1, SECOND, SECOND + DRAW_AT + 1, THIRD - 2])
def test_a_restart_goes_on_with_the_batch(observers, at):
    first = batch_estimator(observers=observers, sensors={"relative_sd": 0.01})
    first.run(*PLANT.part(0, at))
    second = restarted(first, sensors={"relative_sd": 0.01})
    np.testing.assert_array_equal(second.run(*PLANT.part(at))._rows, first.run(*PLANT.part(at))._rows)


def test_a_batch_that_changed_in_an_outage_starts_anew_and_is_not_good():
    bank = batch_estimator()
    bank.run(*PLANT.part(0, 20))
    bank = restarted(bank)
    result = bank.run(*PLANT.part(SECOND + 4))
    assert result[0].run == "B1" and "the start of this run was not seen" in result[LENGTH - 5].reason
    assert "good" not in result.quality[: LENGTH - 4]  # the draw is timed from the start
    after = THIRD - SECOND - 4
    assert result[after + 10].quality == "good"
    assert np.nanmax(misses(result, slice(SECOND + 4, None))[after:]) < 3.5


@pytest.mark.parametrize("with_readings", [True, False])
def test_a_run_that_was_going_at_the_first_sample_is_good_only_once_readings_have_found_it(with_readings):
    bank = batch_estimator(events={"feed": {"when": "dose > 0", "set": {"A": "A + dose"}}})
    bank._mark_outage()
    times, readings = PLANT.part(DRAW_AT + 1, SECOND)
    result = bank.run(times, readings if with_readings else INPUTS)
    assert "not seen" in result[0].reason
    assert result[-1].quality == ("good" if with_readings else "uncertain")
    assert misses(result, slice(DRAW_AT + 1, SECOND)).max() < 3


def test_a_start_is_seen_where_the_service_began_between_runs():
    bank = batch_estimator()
    bank._mark_outage()
    result = bank.run(*PLANT.part(THIRD - 1))
    assert result[7].quality == "good"


def test_a_dose_that_an_outage_may_hide_is_in_the_spread():
    bank = batch_estimator()
    bank.run(*PLANT.part(0, SECOND + DOSE_AT - 1))
    rows = slice(SECOND + DOSE_AT + 2, SECOND + LENGTH)
    result = restarted(bank).run(*PLANT.part(rows.start, rows.stop))
    assert "an event may have gone unseen" in result[0].reason
    assert misses(result, rows).max() < 3 and result[-1].quality == "good"


def test_a_pause_that_an_outage_may_hide_is_not_taken_for_the_same_run():
    bank = batch_estimator(run={"active": "stirrer > 0"})
    bank.run(np.arange(20), INPUTS | {"stirrer": [1] * 5 + [0] * 5 + [1] * 10})
    for away, is_doubted in ((3, False), (8, True)):
        estimate = restarted(bank, run={"active": "stirrer > 0"}).step(19 + away, INPUTS)
        assert ("start of this run" in estimate.reason) == is_doubted


def test_a_start_that_the_lost_id_may_hide_is_not_good():
    ids = PLANT.readings["run"].astype(object)
    ids[20 : SECOND + 4] = None
    result = batch_estimator().run(PLANT.times, PLANT.readings | {"run": ids})
    assert "the batch id has no reading" in result[25].reason
    assert "good" not in result.quality[25:THIRD]


def test_a_run_does_not_start_from_the_last_ones_charge():
    charges = PLANT.readings["charge"].copy()
    charges[SECOND] = np.nan
    result = batch_estimator().run(PLANT.times, PLANT.readings | {"charge": charges})
    assert "an input that the run starts from" in result[SECOND].reason
    assert result.values["A"][SECOND + 1] == pytest.approx(PLANT.truth[SECOND + 1, 0], rel=0.1)


@pytest.mark.parametrize("blank", [1, 10])
def test_nor_from_the_one_that_its_tag_showed_in_the_pause(blank):
    charges = PLANT.readings["charge"].copy()
    charges[THIRD : THIRD + blank] = np.nan
    result = batch_estimator().run(PLANT.times, PLANT.readings | {"charge": charges})
    assert "an input that the run starts from" in result[THIRD].reason
    assert np.nanmax(misses(result, slice(None))[result.quality == "good"]) < 4


def test_a_dose_whose_amount_has_no_reading_is_not_good():
    events = {"feed": {"when": "dose > 0", "set": {"A": "A + charge"}}}
    readings = INPUTS | {"dose": np.arange(20) == 10, "charge": np.where(np.arange(20) == 10, np.nan, 10.0)}
    result = batch_estimator(events=events).run(np.arange(20), readings | {"B": made(20)})
    assert result[9].quality == "good"
    assert "an input of an event's `set` had no reading" in result[19].reason


def test_a_gap_in_a_recording_may_hide_a_dose():
    bank = batch_estimator()
    assert bank.run(np.arange(10), INPUTS | {"B": made(10)})[-1].quality == "good"
    assert bank.forecast(300.0, 2).sd["A"][-1] < 1.0  # an unseen dose would add several
    assert "an event may have gone unseen" in bank.step(40.0, INPUTS | {"B": 6.0}).reason


def test_the_forecast_takes_the_events_that_are_due():
    bank = batch_estimator(observers=["ukf"])
    bank.run(np.arange(11), INPUTS)
    forecast = bank.forecast(20, points=2)
    draw = 10 * np.exp(-RATE * DRAW_AT)
    np.testing.assert_allclose(forecast.values["A"], 5 * np.exp(-RATE * forecast.times), rtol=1e-4)
    np.testing.assert_allclose(forecast.values["total"], 5 + draw / 10, rtol=1e-4)


@pytest.mark.parametrize("factor", [0.1, 1.0, 10.0])
def test_a_run_whose_lab_results_are_all_far_off_teaches_nothing(factor):
    lab = np.where(PLANT.times % 3 == 1, PLANT.truth[:, 0], np.nan)
    lab[SECOND:THIRD] *= factor
    result = batch_estimator().run(PLANT.times, PLANT.readings | {"lab": lab})
    taught_by = THIRD - 1 if factor == 1 else SECOND - 1
    assert result[THIRD].parameters["purity"][:2] == pytest.approx(result[taught_by].parameters["purity"][:2])
    assert result.sd["purity"][THIRD - 1] != pytest.approx(result.sd["purity"][SECOND - 1], rel=1e-3)


def test_a_fed_batch_that_is_joined_late_is_not_good_while_its_biomass_is_wrong():
    """Short of sugar, the off-gas says nothing of the biomass, yet a linearised filter grows sure of it."""
    readings, truth = reactors.fermenter(0, 900)
    readings["dry_weight"] = np.where(np.arange(900) % 60 == 0, truth["X"], np.nan)
    readings["dry_weight"][:600] = np.nan
    bank = Estimator.from_config(parse_config(example_text("fermenter")))
    bank._mark_outage()
    result = bank.run(readings.pop("time")[400:], {name: each[400:] for name, each in readings.items()})
    wrong = np.abs(result.values["X"] - truth["X"][400:]) > 4 * result.sd["X"]
    assert "good" not in result.quality[:200] and "good" not in result.quality[wrong]
    assert result[-1].quality == "good"
    assert result.values["biomass"] == pytest.approx(result.values["X"] * result.values["V"])
