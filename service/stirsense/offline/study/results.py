"""Averages over trials, and the targets that the default bank is held to."""

import math
from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

from stirsense.offline.study.trial import MONTE_CARLO, Outcome, Score

FEWEST_RUNS = 16  # for a verdict


class Experiment:
    """The trials of one case, or of the Monte Carlo study."""

    def __init__(self, outcomes: list[Outcome]) -> None:
        self.outcomes = outcomes
        self.name, self.contenders = outcomes[0].trial.experiment, outcomes[0].trial.contenders
        self.case = outcomes[0].trial.case

    def scores(self, contender: str) -> list[Score]:
        return [each.scores[contender] for each in self.outcomes]

    def by_state(self, contender: str, metric: str) -> dict[str, float]:
        runs = [each.metrics[metric] for each in self.scores(contender)]
        return {state: fmean(each[state] for each in runs) for state in runs[0]}

    def mean(self, contender: str, metric: str) -> float:
        return fmean(self.by_state(contender, metric).values())

    def shares(self, contender: str) -> dict[str, float]:
        runs = [each.shares for each in self.scores(contender)]
        return {observer: fmean(each[observer] for each in runs) for observer in runs[0]}

    def switches(self, contender: str) -> float:
        return fmean(each.switches for each in self.scores(contender))

    def seconds(self, contender: str) -> float:
        return fmean(each.seconds for each in self.scores(contender))


def experiments_of(outcomes: Iterable[Outcome]) -> list[Experiment]:
    groups: dict[str, list[Outcome]] = {}
    for each in outcomes:
        groups.setdefault(each.trial.experiment, []).append(each)
    return [Experiment(each) for each in groups.values()]


class Target(NamedTuple):
    quantity: str
    measured: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.low <= self.measured <= self.high


def targets_of(experiment: Experiment) -> Iterator[Target]:
    def ratio(above: str, below: str, low: float = -math.inf, high: float = math.inf) -> Target:
        value = experiment.mean(above, "mse") / experiment.mean(below, "mse")
        return Target(f"MSE, {above} / {below}", value, low, high)

    if experiment.name == "linear":
        return
    yield ratio("default", "oracle", high=1.5 if experiment.name == MONTE_CARLO else 1.1)
    if experiment.name == MONTE_CARLO:
        yield ratio("paper", "default", low=20)
    yield Target("coverage, default", experiment.mean("default", "coverage"), 0.9, 0.99)
    if experiment.name == "case3":
        yield ratio("qkf", "ukf", high=1.05)
