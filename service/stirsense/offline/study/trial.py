"""One trial: one run of the true plant, and every contender's score on it."""

import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stirsense.config import UnitConfig, parse_config
from stirsense.config.model import ParameterConfig
from stirsense.config.unit import TuningConfig
from stirsense.estimation.bank import PAPER_OBSERVERS
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.examples import example_text
from stirsense.offline.study.plant import CASES, Case, Run, simulate
from stirsense.scoring.scores import Z_95

MONTE_CARLO = "monte-carlo"

_AS_PUBLISHED = {"screening": False, "tuning": TuningConfig.model_validate({"pf_proposal": "bootstrap"})}
CONTENDERS: dict[str, dict[str, Any]] = {
    **{name: {"observers": (name,), **_AS_PUBLISHED} for name in PAPER_OBSERVERS},
    "paper": {"observers": PAPER_OBSERVERS, "supervisor": "paper", **_AS_PUBLISHED},
    "kernel-pf": {"observers": ("pf",), "screening": False},
    "adaptive": {"observers": ("adaptive",), "screening": False},
    "default": {},
    "oracle": {"observers": ("ekf",), "screening": False},
}
"""What each changes in the case's example."""


class Trial(NamedTuple):
    experiment: str  # a case, or MONTE_CARLO
    number: int
    seed: int
    steps: int
    contenders: tuple[str, ...] = tuple(CONTENDERS)
    points: int = 0  # about how many samples to keep for the figures

    @property
    def case(self) -> Case:
        return CASES["case2" if self.experiment == MONTE_CARLO else self.experiment]


class Curves(NamedTuple):
    """Arrays are (hidden state, kept sample)."""

    values: Floats
    sds: Floats
    observer: np.ndarray


class Score(NamedTuple):
    metrics: dict[str, dict[str, float]]
    """`mse` and `coverage` by hidden state; `l2` and `linf` by measured concentration."""
    shares: dict[str, float]
    switches: float  # a sample
    seconds: float
    curves: Curves


class Outcome(NamedTuple):
    trial: Trial
    scores: dict[str, Score]
    minutes: Floats
    truth: Floats


@cache
def _example(case: str) -> UnitConfig:
    return parse_config(example_text(case)).units[case]


def unit_for(case: Case, contender: str, true_parameters: dict[str, Floats] | None = None) -> UnitConfig:
    unit = _example(case.name).model_copy(update=CONTENDERS[contender])
    if contender != "oracle" or true_parameters is None:
        return unit
    given = {
        f"{name}_{tank}": ParameterConfig.model_validate(float(value))
        for name, values in true_parameters.items()
        for tank, value in enumerate(values, start=1)
    }
    return unit.model_copy(update={"model": unit.model.model_copy(update={"parameters": given})})


def run_trial(trial: Trial) -> Outcome:
    """Depends on the trial alone, so the result is the same wherever and in whatever order it runs."""
    case, has_errors = trial.case, trial.experiment == MONTE_CARLO
    random = np.random.default_rng([trial.seed, trial.number, *trial.experiment.encode()])
    run = simulate(case, trial.steps, random, has_errors)
    filter_seed = int(random.integers(2**31))
    kept = np.linspace(0, trial.steps - 1, min(trial.points, trial.steps)).astype(int)
    scores = {}
    for name in trial.contenders:
        estimator = Estimator(
            case.name, unit_for(case, name, run.parameters if has_errors else None), filter_seed
        )
        start = time.thread_time()
        result = estimator.run(run.times, run.readings)
        scores[name] = score(case, run, result, time.thread_time() - start, kept)
    return Outcome(
        trial, scores, run.times[kept] / 60, np.array([run.truth[name][kept] for name in case.hidden])
    )


def score(case: Case, run: Run, result: Result, seconds: float, kept: np.ndarray) -> Score:
    errors = {name: np.abs(result.values[name] - run.truth[name]) for name in case.hidden}
    residuals = {name: np.abs(result.values[name] - run.readings[name]) for name in case.analysed}
    metrics = {
        "mse": {name: float(np.mean(each**2)) for name, each in errors.items()},
        "coverage": {name: float(np.mean(each <= Z_95 * result.sd[name])) for name, each in errors.items()},
        # The paper's L2 takes the root inside the sum, which makes it a mean absolute value.
        "l2": {name: float(each.mean()) for name, each in residuals.items()},
        "linf": {name: float(each.max()) for name, each in residuals.items()},
    }
    chosen = result.observer
    shares = {name: float(np.mean(chosen == name)) for name in result[0].observers}
    values, sds = (
        np.array([each[name][kept] for name in case.hidden]) for each in (result.values, result.sd)
    )
    switches = float(np.mean(chosen[1:] != chosen[:-1]))
    return Score(metrics, shares, switches, seconds, Curves(values, sds, chosen[kept]))
