"""The study's tables: for the terminal, as Markdown and as CSV."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from stirsense.offline.study.plant import NOMINAL, PARAMETER_ERROR
from stirsense.offline.study.published import SELECTIONS, published
from stirsense.offline.study.results import FEWEST_RUNS, Experiment, Target, targets_of
from stirsense.offline.study.trial import MONTE_CARLO
from stirsense.wording import aligned

_METRICS = {"mse": "MSE", "coverage": "coverage", "l2": "L2", "linf": "L∞"}
_SUPERVISED = ("paper", "default")
LEGEND = [
    "elo to pf are the paper's observers, each alone; paper is all five under the paper's supervisor.",
    "default is the bank as shipped, under evidence; oracle is an EKF with the true parameters.",
    "MSE, in (mol/L)², and coverage of the 95% interval are of the unmeasured concentrations.",
    "L2 and L∞ are the mean and the largest residual of the measured ones. Time is CPU seconds for one run.",
    f"In brackets: the paper's figure. It reports selecting {SELECTIONS}.",
]


class Table(NamedTuple):
    title: str
    rows: list[list[str]]
    note: str = ""

    def as_text(self) -> str:
        return "\n".join([self.title, *aligned(self.rows), self.note]).rstrip()

    def as_markdown(self) -> str:
        lines = [f"| {' | '.join(row)} |" for row in self.rows]
        lines.insert(1, "|---" * len(self.rows[0]) + "|")
        return "\n".join([f"## {self.title}", "", *lines, "", self.note]).rstrip()


def title_of(experiment: Experiment) -> str:
    if experiment.name == MONTE_CARLO:
        return f"Monte Carlo: case 2 with {', '.join(NOMINAL)} off by up to {PARAMETER_ERROR:g}"
    return "Linear case" if experiment.name == "linear" else f"Case {experiment.case.tanks}"


def summary(experiment: Experiment) -> Table:
    shares = [experiment.shares(each) for each in _SUPERVISED]
    rows = [["", *_METRICS.values(), "time", *(f"chosen by {each}" for each in _SUPERVISED)]]
    for name in experiment.contenders:
        row = [name]
        for metric in _METRICS:
            theirs = [
                published(metric, experiment.name, name, each) for each in experiment.by_state(name, metric)
            ]
            known = [each for each in theirs if each is not None]
            row.append(_cell(metric, experiment.mean(name, metric), fmean(known) if known else None))
        row.append(_cell("seconds", experiment.seconds(name), published("seconds", experiment.name, name)))
        # The default bank's particle filter is the kernel one.
        in_banks = name, {"pf": "", "kernel-pf": "pf"}.get(name, name)
        row += [f"{each[key]:.1%}" if key in each else "" for each, key in zip(shares, in_banks, strict=True)]
        rows.append(row)
    runs, steps = len(experiment.outcomes), experiment.outcomes[0].trial.steps
    switches = ", ".join(f"{each} {1000 * experiment.switches(each):.1f}" for each in _SUPERVISED)
    title = f"{title_of(experiment)} (runs: {runs}, samples: {steps})"
    return Table(title, rows, f"Switches in 1,000 samples: {switches}.")


def by_state(experiments: Sequence[Experiment]) -> Iterator[Table]:
    """The paper's own layout."""
    for metric, title in _METRICS.items():
        rows = [["", "", *experiments[0].contenders]]
        for each in experiments:
            columns = {name: each.by_state(name, metric) for name in each.contenders}
            for state in columns["default"]:
                cells = [
                    _cell(metric, column[state], published(metric, each.name, name, state))
                    for name, column in columns.items()
                ]
                rows.append([each.name, state, *cells])
        yield Table(f"By state: {title}", rows)


def targets(experiments: Sequence[Experiment]) -> Table:
    rows = [["experiment", "quantity", "measured", "target", "runs", "verdict"]]
    for each in experiments:
        runs = len(each.outcomes)
        for target in targets_of(each):
            verdict = "too few runs" if runs < FEWEST_RUNS else "met" if target.is_met else "MISSED"
            rows.append(
                [each.name, target.quantity, f"{target.measured:.3f}", _goal(target), str(runs), verdict]
            )
    return Table("Targets", rows, f"A verdict takes at least {FEWEST_RUNS} runs.")


def csv_files(experiments: Sequence[Experiment]) -> dict[str, str]:
    """Only times.csv differs between two studies with the same seed."""
    files: dict[str, list[Sequence[object]]] = {
        "metrics.csv": [("experiment", "contender", "metric", "state", "value", "published")],
        "selections.csv": [("experiment", "contender", "observer", "share")],
        "trials.csv": [("experiment", "contender", "trial", *_METRICS, "switches_per_sample")],
        "times.csv": [("experiment", "contender", "seconds", "published")],
        "targets.csv": [*targets(experiments).rows],
    }
    for each in experiments:
        for name in each.contenders:
            key = each.name, name
            files["metrics.csv"] += [
                (*key, metric, state, value, published(metric, *key, state))
                for metric in _METRICS
                for state, value in each.by_state(name, metric).items()
            ]
            if name in _SUPERVISED:
                files["selections.csv"] += [(*key, *share) for share in each.shares(name).items()]
            files["trials.csv"] += [
                (
                    *key,
                    number,
                    *(fmean(score.metrics[metric].values()) for metric in _METRICS),
                    score.switches,
                )
                for number, score in enumerate(each.scores(name))
            ]
            files["times.csv"].append((*key, each.seconds(name), published("seconds", *key)))
    return {name: _as_csv(rows) for name, rows in files.items()}


def _as_csv(rows: list[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell(metric: str, ours: float, theirs: float | None) -> str:
    def show(value: float) -> str:
        return format(value, {"coverage": ".2f", "seconds": "#.3g"}.get(metric, ".1e")).replace("e-0", "e-")

    return show(ours) if theirs is None else f"{show(ours)} ({show(theirs).rstrip('.')})"


def _goal(target: Target) -> str:
    if target.low == -math.inf:
        return f"at most {target.high:g}"
    return f"at least {target.low:g}" if target.high == math.inf else f"{target.low:g} to {target.high:g}"
