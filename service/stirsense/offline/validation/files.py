"""Validates a unit on recorded files, prints the verdict and writes the reports."""

import hashlib
import json
import math
import textwrap
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

from stirsense.config import UnitConfig
from stirsense.config.base import parse_duration
from stirsense.config.loading import load_with_text
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.estimate import Result
from stirsense.estimation.estimator import Estimator
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import check_outputs, replacing
from stirsense.historian.recording import Recording
from stirsense.historian.report import quoted
from stirsense.historian.selection import read_moment
from stirsense.historian.timeline import LEAST_UNIX_TIME
from stirsense.model.definition import ignored_inputs
from stirsense.offline.console import counting, open_and_report, progress, say
from stirsense.offline.diagnosis import Diagnosis
from stirsense.offline.trace import Trace
from stirsense.offline.validation import page
from stirsense.offline.validation.findings import Findings, comparison, figures, influences, scores_of
from stirsense.offline.validation.model_record import model_record
from stirsense.offline.validation.replaying import Replay
from stirsense.wording import aligned, duration, printable

_UNDIAGNOSED = (
    "No correction was estimated. That takes `adaptive` among the observers, as in the default bank."
)


def validate_files(
    config_path: Path,
    unit_name: str | None,
    paths: Sequence[Path],
    options: ReadOptions,
    use_every: int,
    score_from: str | None,
    html_path: Path | None,
    json_path: Path | None,
) -> None:
    config, text = load_with_text(config_path)
    check_outputs([html_path, json_path], [config_path, *paths], config)
    name = config.unit_name(unit_name)
    unit = config.units[name]
    if not any(each.sampled for each in unit.sensors.values()):
        raise ConfigError(
            f"{config.source}: units.{name}.sensors: none has `sampled = true`, so there is no result to "
            "score; add the lab or analyser that measures what you want to show"
        )
    Estimator.from_config(config, name)  # checks the model before any data are read
    with ExitStack() as stack:
        # Opened first, so that a wrong folder shows before a long run and not after it.
        html_file, json_file = (
            each and stack.enter_context(replacing(each)) for each in (html_path, json_path)
        )
        recording = stack.enter_context(open_and_report(paths, unit, options))
        start = -math.inf if score_from is None else _first_scored(score_from, recording, options)
        lateness = None if options.reported is None else recording.longest_lateness
        replay = Replay(name, unit, use_every, score_from=start, longest_lateness=lateness)
        estimator = replay.estimator
        trace, diagnosis = Trace(estimator, recording.start, recording.end), Diagnosis(estimator.layout)

        def watch(result: Result) -> None:
            trace.add(result)
            diagnosis.add(result)

        sensors = _findings(replay, unit, recording, watch)
        say(recording.describe_merge())
        # The balances come first.
        equations = [
            f"{title.capitalize()}: {text}." for title, text in reversed(diagnosis.summary().items())
        ]
        equations = equations or [_UNDIAGNOSED] * unit.model.has_equations
        if json_file:
            scores = {"sensors": {key: each.as_dict() for key, each in sensors.items()}}
            json_file.write(json.dumps(scores, indent=2).encode() + b"\n")
        if html_file:
            sources = [_provenance(config_path), *_chosen(options, use_every, score_from)]
            sources += recording.describe_files() + recording.describe_merge()
            charts, model = _charts(replay, sensors, trace, recording), model_record(estimator, text)
            runs = list(dict.fromkeys(run for _, run in trace.runs if run))
            html = page.render(
                name, [*sensors.values()], charts, runs, model, equations, sources, recording.shown
            )
            html_file.write(html.encode())
    print("\n".join(map(printable, _summary([*sensors.values()], equations))))
    say(f"Wrote {each}" for each in (html_path, json_path) if each)


def _first_scored(text: str, recording: Recording, options: ReadOptions) -> float:
    try:
        time = recording.start + parse_duration(text)
    except ValueError:
        if recording.is_end_to_end or recording.end < LEAST_UNIX_TIME:
            message = f"give the time since the first row, like 90min or 30d, not {quoted(text)}"
            raise StirsenseError(f"--score-from: {message}") from None
        time = read_moment("--score-from", text, options)
    if time > recording.end:
        raise StirsenseError(f"--score-from: that is after the last row, at {recording.shown(recording.end)}")
    return time


def _findings(
    replay: Replay, unit: UnitConfig, recording: Recording, watch: Callable[[Result], None]
) -> dict[str, Findings]:
    estimator, sensors = replay.estimator, {}
    ignored = ignored_inputs(unit, estimator._model) if unit.model.has_equations else None
    for name, place in replay.targets.items():
        uom = unit.sensors[name].uom or estimator.layout.quantities[place].uom
        sensors[name] = Findings(name, unit.sensors[name], uom, ignored, recording.shown)
    with progress("Validating", recording.cell_count) as advance:
        for record in replay.records(counting(recording, advance), watch):
            sensors[record.sensor].add(record)
    for name, each in sensors.items():
        each.unscored, each.influences = replay.unscored(name), estimator._influences(name)
        each.given, each.merged = replay.given[name], replay.merged[name]
        each.remarks = _on_lateness(replay, unit, name, recording.longest_lateness)
    return sensors


def _on_lateness(replay: Replay, unit: UnitConfig, name: str, longest: float) -> list[str]:
    sensor, window = unit.sensors[name], duration(unit.late_window)
    if count := replay.too_late[name]:
        return [f"Results that came after the `late_window`, and so taught the estimate nothing: {count:,}."]
    if longest > unit.late_window:
        return [
            f"Results were reported up to {duration(longest)} late, and the service takes them only for "
            f"{window}: set `turnaround` or `late_window` before you serve."
        ]
    if longest or sensor.turnaround:
        when = "when it was reported" if longest else f"{duration(sensor.turnaround)} after its timestamp"
        return [f"Each result counted as known {when}."]
    if sensor.delay or sensor.node or not replay.given[name].count:
        return []
    return ["Each result counted as known at once. If the lab takes time, give it a `turnaround`."]


def _charts(
    replay: Replay, sensors: dict[str, Findings], trace: Trace, recording: Recording
) -> dict[str, bytes]:
    from stirsense.offline.validation.charts import draw  # matplotlib is slow to load

    return {
        name: draw(each, trace, replay.targets[name], recording)
        for name, each in sensors.items()
        if each.score.count
    }


def _provenance(config: Path) -> str:
    digest = f" (SHA-256 {hashlib.sha256(config.read_bytes()).hexdigest()})" if config.is_file() else ""
    return f"stirsense {version('stirsense')}, with {config.name}{digest}"


def _chosen(options: ReadOptions, use_every: int, score_from: str | None) -> list[str]:
    given = {"start": options.start, "end": options.end, "runs": ",".join(options.runs)}
    given |= {"reported": options.reported, "score-from": score_from}
    given["use-every"] = str(use_every) if use_every > 1 else None
    return [f"--{name} {value}" for name, value in given.items() if value]


def _summary(sensors: Sequence[Findings], equations: Sequence[str]) -> list[str]:
    lines = []
    for each in sensors:
        _, headline, details = each.verdict
        lines.append(f"{each.name}: {headline}")
        for detail in details:
            lines += textwrap.wrap(detail, 100, initial_indent="  ", subsequent_indent="    ")
    lines += ["", *aligned(figures(scores_of(sensors))), "", *aligned(comparison(scores_of(sensors))), ""]
    for each in sensors:
        lines += textwrap.wrap(each.learnt, 100, subsequent_indent="  ")
    if rows := influences(sensors):
        lines += ["", *aligned(rows)]
    return [*lines, "", *equations] if equations else lines
