"""What the default bank must achieve on the paper's cases, at their full length."""

import pytest

from stirsense.offline.study.results import Experiment
from stirsense.offline.study.trial import MONTE_CARLO, Trial, run_trial


def experiment(name, runs, *others):
    return Experiment(
        [run_trial(Trial(name, each, 0, 4000, ("default", "oracle", *others))) for each in range(runs)]
    )


@pytest.mark.parametrize("name", ["case1", "case2", "case3"])
def test_a_right_model_costs_no_accuracy(name):
    runs = experiment(name, 16)
    assert runs.mean("default", "mse") <= 1.1 * runs.mean("oracle", "mse")
    assert 0.9 <= runs.mean("default", "coverage") <= 0.99
    assert runs.switches("default") < 0.005


def test_a_wrong_model_is_learnt():
    # The paper's error goes with the square of one draw, so its mean needs more trials than the others do.
    runs = experiment(MONTE_CARLO, 48, "paper")
    assert runs.mean("default", "mse") <= 1.5 * runs.mean("oracle", "mse")
    assert runs.mean("paper", "mse") >= 20 * runs.mean("default", "mse")
    assert 0.9 <= runs.mean("default", "coverage") <= 0.99
    assert 0.9 <= runs.mean("oracle", "coverage") <= 0.99


def test_the_qkf_runs_on_fifteen_states_as_well_as_the_ukf():
    runs = Experiment([run_trial(Trial("case3", each, 0, 4000, ("qkf", "ukf"))) for each in range(16)])
    assert runs.mean("qkf", "mse") == pytest.approx(runs.mean("ukf", "mse"), rel=0.05)
