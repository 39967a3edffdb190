"""Validates a unit on recorded files, prints the verdict and writes the reports."""

import hashlib
import json
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

from stirsense.config import load_config
from stirsense.errors import ConfigError
from stirsense.estimation.estimate import Result
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import replacing
from stirsense.historian.recording import Recording
from stirsense.model.definition import ignored_inputs
from stirsense.offline.console import progress, read_aloud, say
from stirsense.offline.diagnosis import Diagnosis
from stirsense.offline.tables import aligned
from stirsense.offline.trace import Trace
from stirsense.offline.validation import page
from stirsense.offline.validation.findings import HEADINGS, INFLUENCE_HEADINGS, Findings, figures
from stirsense.offline.validation.replaying import Replay
from stirsense.offline.validation.results import Samples
from stirsense.wording import printable

_UNDIAGNOSED = (
    "No correction was estimated. That takes `adaptive` among the observers, as in the default bank."
)


def validate_files(
    config: Path,
    unit: str | None,
    paths: Sequence[Path],
    options: ReadOptions,
    use_every: int,
    html_path: Path | None,
    json_path: Path | None,
) -> None:
    replay = _replay_of(config, unit, use_every)
    estimator, layout = replay.estimator, replay.estimator.layout
    sensors, ignored = {}, ignored_inputs(estimator.config, estimator._model)
    for name, place in replay.targets.items():
        sensor = estimator.config.sensors[name]
        sensors[name] = Findings(name, sensor, sensor.uom or layout.quantities[place].uom, ignored)
    with ExitStack() as stack:
        # Opened first, so that a wrong folder shows before a long run and not after it.
        html_file, json_file = (
            each and stack.enter_context(replacing(each)) for each in (html_path, json_path)
        )
        recording = stack.enter_context(read_aloud(paths, estimator.config, options))
        trace, diagnosis = Trace(estimator, recording.start, recording.end), Diagnosis(layout)

        def watch(result: Result) -> None:
            trace.add(result)
            diagnosis.add(result)

        with progress("Validating", recording.cell_count) as advance:
            for record in replay.records(_samples(recording, advance), watch):
                sensors[record.sensor].add(record)
        for name, each in sensors.items():
            each.unscored, each.influences = replay.unscored(name), estimator._influences(name)
        say(recording.describe_merge())
        # The balances come first.
        equations = [f"{line.strip()[0].upper()}{line.strip()[1:]}." for line in reversed(diagnosis.lines())]
        equations = equations or [_UNDIAGNOSED]
        if json_file:
            scores = {"sensors": {name: each.as_dict() for name, each in sensors.items()}}
            json_file.write(json.dumps(scores, indent=2).encode() + b"\n")
        if html_file:
            sources = [_provenance(config), *_chosen(options, use_every), *recording.describe_files()]
            sources += recording.describe_merge()
            charts = _charts(replay, sensors, trace, recording)
            runs = list(dict.fromkeys(name for _, name in trace.runs if name))
            html = page.render(
                layout.unit, [*sensors.values()], charts, runs, equations, sources, recording.shown
            )
            html_file.write(html.encode())
    print("\n".join(map(printable, _summary([*sensors.values()], equations))))
    say(f"Wrote {each}" for each in (html_path, json_path) if each)


def _replay_of(path: Path, unit: str | None, use_every: int) -> Replay:
    config = load_config(path)
    name = config.unit_name(unit)
    if not any(each.sampled for each in config.units[name].sensors.values()):
        raise ConfigError(
            f"{config.source}: units.{name}.sensors: none has `sampled = true`, so there is no result to "
            "score; add the lab or analyser that measures what you want to show"
        )
    try:
        return Replay(name, config.units[name], use_every)
    except ConfigError as error:
        raise ConfigError(f"{config.source}: {error}") from None


def _samples(recording: Recording, advance: Callable[[int], None]) -> Iterator[Samples]:
    for chunk in recording.chunks():
        yield chunk.times, chunk.readings
        advance(chunk.cell_count)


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


def _chosen(options: ReadOptions, use_every: int) -> list[str]:
    given = {"start": options.start, "end": options.end, "runs": ",".join(options.runs)}
    given["use-every"] = str(use_every) if use_every > 1 else None
    return [f"--{name} {value}" for name, value in given.items() if value]


def _summary(sensors: Sequence[Findings], equations: Sequence[str]) -> list[str]:
    lines = []
    for each in sensors:
        _, headline, details = each.verdict
        lines.append(f"{each.name}: {headline}")
        lines += textwrap.wrap(" ".join(details), 100, initial_indent="  ", subsequent_indent="  ")
    table = aligned([("", *HEADINGS), *((each.name, *figures(each.score)) for each in sensors)])
    lines += ["", *table, ""]
    for each in sensors:
        lines += textwrap.wrap(each.learnt, 100, subsequent_indent="  ")
    if rows := [(each.name, *row) for each in sensors for row in each.influence_rows]:
        lines += ["", *aligned([("", *INFLUENCE_HEADINGS), *rows])]
    return [*lines, "", *equations]
