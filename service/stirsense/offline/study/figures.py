"""The paper's kinds of figure."""

from collections.abc import Callable, Iterator
from io import BytesIO
from statistics import fmean
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from stirsense.offline.replay_plot import STYLE, draw_strip
from stirsense.offline.study.report import title_of
from stirsense.offline.study.results import Experiment
from stirsense.offline.study.trial import MONTE_CARLO
from stirsense.scoring.scores import Z_95

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {"elo": "#56b4e9", "ekf": "#009e73", "ukf": "#e69f00", "qkf": "#999999", "pf": "#d55e00"}
_COLOURS |= {"paper": "#cc79a7", "default": "#0072b2", "truth": "#000000", "oracle": "#555555"}
_IN_BANDS = ("default", "paper", "ekf", "pf")


def draw_all(experiment: Experiment) -> Iterator[tuple[str, bytes]]:
    """Names and contents of PNG files. A case's figures show its first run."""
    kinds: dict[str, Callable[[Experiment], Figure]] = (
        {"bands": _estimate_bands, "errors": _error_bands, "mse": _mse_of_each_trial}
        if experiment.name == MONTE_CARLO
        else {"estimates": _estimates, "errors": _errors, "selection": _selection}
    )
    for kind, draw in kinds.items():
        with matplotlib.rc_context(STYLE):
            draw(experiment).savefig(file := BytesIO(), format="png", dpi=110)
        yield f"{experiment.name}-{kind}.png", file.getvalue()


def _panels(
    experiment: Experiment, subject: str, rows: int, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(12, 1.9 * rows + 1.3), layout="constrained")
    figure.suptitle(f"{title_of(experiment)}. {subject}")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False, **options)
    for panel in grid[-1]:
        panel.set_xlabel("time (min)")
    return figure, grid


def _legend(figure: Figure, panels: Any) -> None:
    entries = {
        label: each
        for panel in panels
        for each, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=9, frameon=False)
    for line in legend.get_lines():
        line.set_linewidth(2)


def _line(panel: Any, minutes: np.ndarray, values: np.ndarray, name: str, width: float = 0.8) -> None:
    panel.plot(minutes, values, color=_COLOURS[name], linewidth=width, label=name)


def _band(panel: Any, minutes: np.ndarray, edges: Any, name: str, label: str | None = None) -> None:
    panel.fill_between(minutes, *edges, color=_COLOURS[name], alpha=0.2, linewidth=0, label=label)


def _estimates(experiment: Experiment) -> Figure:
    run, hidden = experiment.outcomes[0], experiment.case.hidden
    figure, grid = _panels(experiment, "Unmeasured concentrations", len(hidden))
    default = run.scores["default"].curves
    for row, (panel,) in enumerate(grid):
        edges = [default.values[row] + side * Z_95 * default.sds[row] for side in (-1, 1)]
        _band(panel, run.minutes, edges, "default", "default's 95% interval")
        _line(panel, run.minutes, run.scores["paper"].curves.values[row], "paper", 0.4)
        _line(panel, run.minutes, run.truth[row], "truth")
        _line(panel, run.minutes, default.values[row], "default", 1.2)
        panel.set_ylabel(f"{hidden[row]} (mol/L)")
    _legend(figure, grid[0])
    return figure


def _errors(experiment: Experiment) -> Figure:
    run, hidden = experiment.outcomes[0], experiment.case.hidden
    figure, grid = _panels(experiment, "Estimate minus truth", len(hidden), 2, sharey="row")
    sides = {
        "Each observer alone (the Kalman filters overlap)": ("pf", "elo", "qkf", "ukf", "ekf"),
        "Switched": ("paper", "default"),
    }
    for column, (title, names) in enumerate(sides.items()):
        grid[0, column].set_title(title)
        for row, panel in enumerate(grid[:, column]):
            for name in names:
                errors = run.scores[name].curves.values[row] - run.truth[row]
                _line(panel, run.minutes, errors, name, 0.4 if name == "paper" else 0.8)
    for row, (left, right) in enumerate(grid):
        reach = Z_95 * run.scores["default"].curves.sds[row]
        _band(right, run.minutes, (-reach, reach), "default", "default's 95% interval")
        left.set_ylabel(f"{hidden[row]} (mol/L)")
    _legend(figure, grid[0])
    return figure


def _selection(experiment: Experiment) -> Figure:
    run = experiment.outcomes[0]
    figure, grid = _panels(experiment, "Which observer was selected", 2)
    for name, (panel,) in zip(("paper", "default"), grid, strict=True):
        score = run.scores[name]
        labels = [f"{observer} {share:.0%}" for observer, share in score.shares.items()]
        chosen = score.curves.observer[:, None] == np.array(list(score.shares))
        draw_strip(panel, run.minutes, chosen, labels, [_COLOURS[name]] * len(labels))
        panel.set_title(f"{name}: {1000 * score.switches:.1f} switches in 1,000 samples", loc="left")
    return figure


def _stacked(experiment: Experiment, name: str) -> np.ndarray:
    """(trial, hidden state, sample)"""
    return np.array(
        [each.truth if name == "truth" else each.scores[name].curves.values for each in experiment.outcomes]
    )


def _estimate_bands(experiment: Experiment) -> Figure:
    return _band_grid(
        experiment, "Estimates", {name: _stacked(experiment, name) for name in ("truth", *_IN_BANDS)}
    )


def _error_bands(experiment: Experiment) -> Figure:
    truth = _stacked(experiment, "truth")
    errors = {name: _stacked(experiment, name) - truth for name in ("oracle", *_IN_BANDS)}
    return _band_grid(experiment, "Estimate minus truth", errors)


def _band_grid(experiment: Experiment, subject: str, columns: dict[str, np.ndarray]) -> Figure:
    minutes, hidden = experiment.outcomes[0].minutes, experiment.case.hidden
    subject = f"{subject}: the mean, the middle half and 95% of {len(experiment.outcomes)} trials"
    figure, grid = _panels(experiment, subject, len(hidden), len(columns), sharey="row")
    for panels, (name, values) in zip(grid.T, columns.items(), strict=True):
        panels[0].set_title(name)
        for row, panel in enumerate(panels):
            for edges in ([2.5, 97.5], [25, 75]):
                _band(panel, minutes, np.percentile(values[:, row], edges, axis=0), name)
            _line(panel, minutes, values[:, row].mean(axis=0), name, 1.2)
            grid[row, 0].set_ylabel(f"{hidden[row]} (mol/L)")
    return figure


def _mse_of_each_trial(experiment: Experiment) -> Figure:
    figure, ((panel,),) = _panels(experiment, "One dot for each trial, and a bar at the mean", 1)
    figure.set_figheight(4.5)
    offsets = np.linspace(-0.25, 0.25, len(experiment.outcomes))
    for level, name in enumerate(experiment.contenders):
        errors = [fmean(each.metrics["mse"].values()) for each in experiment.scores(name)]
        panel.plot(np.log10(errors), level + offsets, ".", color=_COLOURS["default"], markersize=4, alpha=0.6)
        panel.vlines(np.log10(fmean(errors)), level - 0.4, level + 0.4, _COLOURS["truth"])
    panel.set_yticks(range(len(experiment.contenders)), experiment.contenders)
    panel.invert_yaxis()
    panel.set_xlabel("log₁₀ of the MSE of the unmeasured concentrations, in (mol/L)²")
    return figure
