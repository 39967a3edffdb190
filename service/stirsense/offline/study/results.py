"""Averages over trials, and the targets that the default bank is held to."""

from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

from stirsense.offline.study.trial import MONTE_CARLO, Outcome, Score, case_of

FEWEST_RUNS = 16  # for a verdict


class Experiment:
    """The trials of one case, or of the Monte Carlo study."""

    def __init__(self, outcomes: list[Outcome]) -> None:
        self.outcomes = outcomes
        self.name, self.contenders = outcomes[0].trial.experiment, outcomes[0].trial.contenders
        self.case = case_of(self.name)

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
    low: float | None
    high: float | None

    @property
    def is_met(self) -> bool:
        return (self.low is None or self.measured >= self.low) and (
            self.high is None or self.measured <= self.high
        )


def targets_of(experiment: Experiment) -> Iterator[Target]:
    def ratio(above: str, below: str, low: float | None, high: float | None) -> Target:
        value = experiment.mean(above, "mse") / experiment.mean(below, "mse")
        return Target(f"MSE, {above} / {below}", value, low, high)

    if experiment.name == "linear":
        return
    yield ratio("default", "oracle", None, 1.5 if experiment.name == MONTE_CARLO else 1.1)
    if experiment.name == MONTE_CARLO:
        yield ratio("paper", "default", 20, None)
    yield Target("coverage, default", experiment.mean("default", "coverage"), 0.9, 0.99)
    if experiment.name == "case3":
        yield ratio("qkf", "ukf", None, 1.05)
