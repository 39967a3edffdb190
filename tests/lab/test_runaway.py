"""A number far outside all that the lab has seen is good only if the equations have earned that."""

import numpy as np
import pytest

from tests.support.models import estimator, state
from tests.support.tanks import diluter, noise, sampled, solved, tank, times
from tests.support.trains import recorded, train_estimator


def test_equations_that_run_away_give_way_to_the_record():
    """The plant ignores the valve, and the equations grow with it without bound."""
    bank = estimator(
        {"z": state("0.02 * (valve * z - z + 1)", 1.0, 0.3, 0.01)},
        {"lab": {"measures": "exp(z)", "sd": 0.05, "sampled": True}},
        inputs={"valve": {}},
        outputs={"flow": {"expression": "exp(z)"}},
    )
    truth = np.e + 0.5 * np.sin(np.arange(3000) / 70)
    lab = np.where(np.arange(3000) < 2000, sampled(truth, 50, 0.05), np.nan)
    result = bank.run(np.arange(3000.0), {"valve": 1.5 * (np.arange(3000) >= 2000), "lab": lab})
    good = result.quality == "good"
    assert good[500:2000].mean() > 0.9
    assert (result.values["flow"] + 2 * result.sd["flow"])[500:][good[500:]].max() < 3 * truth.max()
    assert result.values["flow"].max() < 3 * truth.max()
    # The equations take z past 60,000, and so its exponential past the largest number.
    assert result.values["z"][2100:] == pytest.approx(1.0, abs=0.1)
    assert not good[-1] and "lab" in result[-1].reason


@pytest.mark.parametrize(("measures", "start", "level"), [("exp(z)", -2.0, 0.01), ("z / (1 + z)", 4.0, 0.99)])
def test_results_that_scatter_past_what_an_expression_can_give_lead_no_state_away(measures, start, level):
    states = {"z": state(f"0.02 * ({start} - z)", start, 0.3, 0.01)}
    bank = estimator(states, {"lab": {"measures": measures, "sd": 0.05, "sampled": True}})
    result = bank.run(np.arange(1500.0), {"lab": sampled(np.full(1500, level), 30, 0.05)})
    # An asymptote is a millionth away at either of these.
    assert -14 < result.values["z"].min() <= result.values["z"].max() < 1e6


@pytest.mark.parametrize("rate", [0.002, 0.01, 0.03])
def test_equations_that_ran_away_before_the_first_result_have_earned_nothing(rate):
    bank = estimator(
        {"z": state("valve", 1.0, 0.3, 0.01)},
        {"lab": {"measures": "exp(z)", "sd": 0.05, "sampled": True}},
        inputs={"valve": {}},
        outputs={"flow": {"expression": "exp(z)"}},
    )
    rows = np.arange(3000)
    lab = np.where((rows >= 2000) & (rows % 50 == 0), np.e + 0.5 * np.sin(rows / 70), np.nan)
    result = bank.run(1.0 * rows, {"valve": rate * (rows < 2000), "lab": lab})
    np.testing.assert_allclose(result.values["flow"][2000:], np.e, atol=1.5)


def test_batches_that_are_sampled_only_at_their_end_are_followed_from_their_start():
    bank = estimator(
        {"X": state("k * (10 - X)", 0.1, 0.02, 0.002)},
        {"lab": {"measures": "X", "sd": 0.02, "sampled": True}},
        parameters={"k": {"value": 0.02, "sd": 0.004}},
        run={"id": {}},
    )
    runs, ages = np.divmod(np.arange(2000), 100)
    truth = 10 - 9.9 * np.exp(-0.02 * (1 + noise(20, 0.03))[runs] * ages)
    result = bank.run(np.arange(2000.0), {"run": runs + 1, "lab": sampled(truth, 100, 0.02)})
    assert np.abs(result.values["X"] - truth).max() < 0.5
    assert np.mean(result.quality == "good") > 0.9


def test_a_state_that_an_analyser_reads_follows_it_beyond_the_labs_range():
    feeds = np.where(np.arange(4000) < 3020, 1.0, 3.0)
    a, _ = solved(feeds)
    bank = tank({"A": {"sd": 0.003}, "lab": {"measures": "A", "sd": 0.003, "sampled": True}}, {})
    # The lab scatters more than is declared, so the equations have earned no special trust.
    result = bank.run(
        times(4000), {"A0": feeds, "A": a + noise(4000, 0.003, 1), "lab": sampled(a, 200, 0.008)}
    )
    np.testing.assert_allclose(result.values["A"][3000:], a[3000:], atol=0.03)


def test_a_first_batch_grows():
    bank = estimator(
        {"X": state("mu * X", 0.1, 0.02, 1e-4, min=0)},
        {"lab": {"measures": "X", "sd": 0.002, "relative_sd": 0.02, "sampled": True}},
        parameters={"mu": {"value": 0.008, "sd": 0.003}},
    )
    truth = 0.1 * np.exp(0.01 * np.arange(600))
    lab = np.where(np.arange(600) % 60 == 0, truth * (1 + noise(600, 0.02)), np.nan)
    result = bank.run(np.arange(600.0), {"lab": lab})
    np.testing.assert_allclose(result.values["X"][200:], truth[200:], rtol=0.1)
    assert (result.quality[200:] == "good").all()


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_model_follows_a_new_operating_point(seed):
    bank = diluter({"lab": {"measures": "c", "sd": 0.003, "sampled": True}})
    flows = np.repeat(np.random.default_rng(seed).uniform(0.095, 0.105, 40), 100)
    flows[3000:], truth = 0.5, [1.0]
    for flow in flows[:-1]:
        steady = 2 * flow / (flow + 0.1)
        truth.append(steady + (truth[-1] - steady) * np.exp(-flow - 0.1))
    result = bank.run(np.arange(4000.0), {"q": flows, "lab": sampled(np.array(truth), 100, 0.003, seed)})
    np.testing.assert_allclose(result.values["c"][3000:], truth[3000:], atol=0.03)
    assert np.mean(result.quality[3000:] == "good") > 0.95


def test_the_band_grows_in_an_outage_although_the_lab_has_only_seen_a_steady_plant():
    bank = tank({"lab": {"measures": "A", "sd": 0.003, "sampled": True}}, {})
    # The results scatter more than is declared, so the equations have earned no special trust.
    bank.run(times(3000), {"A0": 1.0, "lab": sampled(np.full(3000, 1 / 3), 100, 0.008)})
    bank._mark_outage()
    result = bank.run(times(6000)[5000:5020], {"A0": 1.0})
    assert result.sd["A"][0] > 0.05


@pytest.mark.parametrize("results", [0, 5, 15])
def test_a_filter_that_a_withdrawn_result_misled_publishes_nothing_absurd_as_good(results):
    run, bank = recorded(0, 30), train_estimator()
    lab = np.full(len(run.times), np.nan)
    drawn = np.arange(60, 1000, 60)[15 - results : 15]
    lab[drawn] = run.truth["CA1"][drawn] + noise(results, 0.01)
    run = run._replace(readings=run.readings | {"lab": lab})
    bank.run(*run.part(0, 1000))
    bank.add_late(run.times[990], {"lab": 10 * run.truth["CA1"][990]}, confirmed=True)
    bank.run(*run.part(1000, 1500))
    bank._disown(run.times[990], ["lab"])
    bank._reset(keep_parameters=True)
    result = bank.run(*run.part(1500))
    good = result.quality == "good"
    errors = np.abs(result.values["CA1"] - run.truth["CA1"][1500:])
    assert (result.values["CA1"][good] < 2).all() and (errors < 4 * result.sd["CA1"])[good].all()
