from types import SimpleNamespace

import numpy as np
import pytest

from stirsense import Estimator
from stirsense.offline.study.plant import CASES, NOMINAL, simulate
from stirsense.offline.study.published import published
from stirsense.offline.study.report import targets
from stirsense.offline.study.results import Experiment
from stirsense.offline.study.trial import MONTE_CARLO, Trial, run_trial, score, unit_for


@pytest.mark.parametrize(("name", "has_errors"), [*((name, False) for name in CASES), ("case2", True)])
def test_the_plant_and_the_oracles_model_agree(name, has_errors):
    case = CASES[name]
    run = simulate(case._replace(process_variance=0.0), 1000, np.random.default_rng(1), has_errors)
    unit = unit_for(case, "oracle", run.parameters if has_errors else None)
    start = {
        key: each.model_copy(update={"initial": run.truth[key][0]}) for key, each in unit.model.states.items()
    }
    unit = unit.model_copy(update={"model": unit.model.model_copy(update={"states": start})})
    unaided = Estimator(name, unit).run(run.times, {})
    for state in case.states:
        assert unaided.values[state] == pytest.approx(run.truth[state], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_plant_has_the_noise_that_the_example_expects(case):
    unit, run = unit_for(case, "default"), simulate(case, 4000, np.random.default_rng(2))
    assert set(run.readings) == set(unit.sensors)
    for name, sensor in unit.sensors.items():
        assert np.std(run.readings[name] - run.truth[name]) == pytest.approx(sensor.sd, rel=0.05)
    for name, state in unit.model.states.items():
        # Second differences leave the noise alone, with twice its variance.
        per_step = np.std(np.diff(run.truth[name][2000:], 2)) / 2**0.5
        assert per_step == pytest.approx(state.noise * 0.01**0.5, rel=0.08)


def test_each_tank_draws_its_own_errors():
    runs = [simulate(CASES["case2"], 2, np.random.default_rng(seed), has_errors=True) for seed in range(300)]
    errors = np.array(
        [np.concatenate([run.parameters[key] - NOMINAL[key] for key in NOMINAL]) for run in runs]
    )
    assert 990 < np.abs(errors).max() <= 1000
    assert np.corrcoef(errors.T) == pytest.approx(np.eye(8), abs=0.2)


def test_scores_worked_out_by_hand():
    class Result(list):
        values = {"CA1": np.array([1.0, 3, 0]), "CB1": np.zeros(3), "CC1": np.array([1.0, -2, 6])}  # noqa: RUF012
        sd = dict.fromkeys(values, np.ones(3))
        observer = np.array(["ekf", "ekf", "pf"])

    run = SimpleNamespace(truth=dict.fromkeys(("CA1", "CB1"), np.zeros(3)), readings={"CC1": np.zeros(3)})
    found = score(CASES["linear"], run, Result([SimpleNamespace(observers=["ekf", "ukf", "pf"])]), 0.0, [0])
    assert found.metrics == {
        "mse": {"CA1": 10 / 3, "CB1": 0},
        "coverage": {"CA1": 2 / 3, "CB1": 1},
        "l2": {"CC1": 3},
        "linf": {"CC1": 6},
    }
    assert (found.shares, found.switches) == ({"ekf": 2 / 3, "ukf": 0, "pf": 1 / 3}, 0.5)


def test_a_trial_depends_on_its_seed_and_number_alone():
    def error(seed, number, contenders=("pf",)):
        return run_trial(Trial("case1", number, seed, 50, contenders)).scores["pf"].metrics["mse"]["CA1"]

    assert error(0, 1) == error(0, 1, ("ekf", "pf"))
    assert len({error(0, 0), error(0, 1), error(1, 0)}) == 3


def test_a_verdict_needs_enough_runs_and_can_be_a_miss():
    # In six seconds a wrong model has done no harm yet, so nothing can be 20 times better.
    outcomes = [
        run_trial(Trial(MONTE_CARLO, each, 0, 10, ("default", "oracle", "paper"))) for each in range(16)
    ]
    for count, verdict in ((16, "MISSED"), (15, "too few runs")):
        verdicts = {row[1]: row[-1] for row in targets([Experiment(outcomes[:count])]).rows}
        assert verdicts["MSE, paper / default"] == verdict


def test_published_figures_are_found_by_observer():
    assert published("mse", "case2", "qkf", "CC1") == 7.7e-6
    assert published("l2", "case1", "paper", "CC1") == 3.9e-7
    assert published("seconds", "case2", "qkf") == 365.903
    assert published("mse", "case3", "qkf", "CA1") is None
    assert published("mse", MONTE_CARLO, "ekf", "CA1") is None
