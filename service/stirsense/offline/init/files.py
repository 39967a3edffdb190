"""Reads an export, tries a regression on it, and writes the configuration."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from stirsense.config import UnitConfig, parse_config
from stirsense.config.model import ModelConfig
from stirsense.config.unit import LONGEST_WINDOW, RUN, InputConfig, RunConfig, RunIdConfig, SensorConfig
from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.discovery import other_labels
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import check_outputs, replacing
from stirsense.historian.recording import Recording, open_recording
from stirsense.historian.report import quoted
from stirsense.historian.vocabulary import names_batch, tidy, without_unit
from stirsense.historian.wanted import Wanted
from stirsense.lab.influences import Influence
from stirsense.model.expression import RESERVED
from stirsense.offline.console import counting, progress, say, size_of
from stirsense.offline.init.choice import lab_sd, reasons_to_leave_out, usual_period
from stirsense.offline.init.survey import Survey
from stirsense.offline.init.writing import Proposal, configuration, report
from stirsense.offline.validation.replaying import Replay
from stirsense.offline.validation.results import Samples
from stirsense.offline.validation.verdict import FEWEST
from stirsense.wording import counted, listed

MOST_COLUMNS, MOST_LABS = 1000, 20
_LONGEST_KEY = 40
_RESULTS_TRIED = 400  # about as many as a unit remembers


def init_files(
    paths: Sequence[Path], labs: Sequence[str], without: Sequence[str], options: ReadOptions, output: Path
) -> None:
    check_outputs([output], paths)
    if output.exists():
        raise StirsenseError(f"{output}: it is there already; delete it, or choose another name")
    with ExitStack() as stack:
        file = stack.enter_context(replacing(output))
        every = _every_column(paths, list(dict.fromkeys(map(tidy, labs))), without, options)
        with progress("Reading", size_of(paths)) as advance:
            recording = stack.enter_context(open_recording(paths, every, options, advance, guessed=True))
        say(line for line in recording.describe_files() if not line.startswith("Input "))
        proposal = _propose(_key(output.stem, {}), every, recording)
        say(recording.describe_merge())
        text = configuration(proposal, listed([each.name for each in paths], most=5), f"{output.stem}.db")
        parse_config(text, str(output))
        file.write(text.encode())
    print("\n".join(report(proposal)))
    say([f"Wrote {output}. Check its guesses, and then see how good it is with `stirsense validate`."])


def _every_column(
    paths: Sequence[Path], labs: Sequence[str], without: Sequence[str], options: ReadOptions
) -> UnitConfig:
    """A unit that takes all that might be a tag, which may be more than a configuration can have."""
    if len(labs) > MOST_LABS or not all(labs):
        raise StirsenseError(f"--lab: name 1 to {MOST_LABS} columns")
    sensors: dict[str, SensorConfig] = {}
    for column in labs:
        sensors[_key(column, sensors)] = SensorConfig(column=column, uom=_uom(column), sampled=True, sd=1.0)
    unit = UnitConfig(model=ModelConfig.model_validate({"kind": "regression"}), sensors=sensors)
    with progress("Looking for tags", size_of(paths)) as advance:
        labels = other_labels(paths, Wanted(unit), options, advance)
    unwanted = {each for pattern in without for each in _matching(tidy(pattern), labels)}
    labels = [each for each in labels if each not in unwanted]
    if len(labels) > MOST_COLUMNS:
        raise StirsenseError(f"the files have {len(labels):,} tags; export no more than {MOST_COLUMNS:,}")
    batch, inputs = next(filter(names_batch, labels), None), dict[str, InputConfig]()
    for column in (each for each in labels if each != batch):
        inputs[_key(column, {**sensors, **inputs})] = InputConfig(column=column, uom=_uom(column))
    run = RunConfig(id=RunIdConfig(column=batch)) if batch else None
    return unit.model_copy(update={"inputs": inputs, "run": run})


def _matching(pattern: str, labels: Collection[str]) -> list[str]:
    """Only * is special, since a tag's name may hold brackets."""
    escaped = re.sub(r"[\[?]", r"[\g<0>]", pattern)
    found = [pattern] if pattern in labels else [each for each in labels if fnmatchcase(each, escaped)]
    if not found:
        raise StirsenseError(f"--without: there is no tag {quoted(pattern)}{suggestion(pattern, labels)}")
    return found


def _propose(name: str, every: UnitConfig, recording: Recording) -> Proposal:
    with progress("Surveying", recording.cell_count) as advance:
        survey = Survey(every, counting(recording, advance))
    for key, lab in survey.labs.items():
        if lab.count < FEWEST:
            column = quoted(every.sensors[key].column or key)
            merged = f", and {counted(lab.merged, 'repeat')} of the entry before" * bool(lab.merged)
            raise StirsenseError(
                f"--lab: {column} has {counted(lab.count, 'result')}{merged}; "
                f"that is too few, since it takes at least {FEWEST} to learn from. Export a longer time"
            )
    columns = {key: each.column or key for key, each in every.inputs.items()}
    reasons = reasons_to_leave_out(survey, columns)
    left_out = {columns[key]: why for key, why in reasons.items() if recording.has_column(key)}
    if not (inputs := {key: each for key, each in every.inputs.items() if key not in reasons}):
        lines = [f"  {quoted(column)}: {why}" for column, why in left_out.items()]
        problem = "there is no usable tag to regress the lab's results on; add an export of the plant's tags"
        raise StirsenseError("\n".join([problem, *lines[:20]]))
    sensors = {
        key: each.model_copy(update={"sd": lab_sd(survey.labs[key])}) for key, each in every.sensors.items()
    }
    period = usual_period([survey.tags[key] for key in inputs], survey.labs.values())
    unit = every.model_copy(update={"inputs": inputs, "sensors": sensors, "sample_period": period})
    influences, errors = _try(name, unit, survey, recording)
    for key, lab in survey.labs.items():
        late = min(60 * round(float(np.median(lab.lateness)) / 60), LONGEST_WINDOW)
        sensors[key] = sensors[key].model_copy(update={"sd": lab_sd(lab, errors[key]), "turnaround": late})
    unit = unit.model_copy(update={"sensors": sensors})
    return Proposal(name, unit, survey, left_out, influences, recording.shown)


def _try(
    name: str, unit: UnitConfig, survey: Survey, recording: Recording
) -> tuple[dict[str, list[Influence]], dict[str, list[float]]]:
    """By sensor: the tags that the unit itself comes to follow, and its errors on the way."""
    start = min(lab.times[-min(len(lab.times), _RESULTS_TRIED)] for lab in survey.labs.values())
    replay, errors = Replay(name, unit, compares=False), {key: list[float]() for key in unit.sensors}

    def samples() -> Iterator[Samples]:
        with progress("Learning", recording.cell_count) as advance:
            for chunk in counting(recording, advance):
                if chunk.times[-1] >= start:
                    used = chunk.readings.keys() & {*unit.sources, RUN}
                    yield chunk.times, {key: chunk.readings[key] for key in used}

    for record in replay.records(samples()):
        errors[record.sensor].append(record.error)
    return {key: replay.estimator._influences(key) for key in unit.sensors}, errors


def _key(column: str, taken: Collection[str]) -> str:
    """A name that needs no quotes in TOML, and that an expression can use."""
    plain = unicodedata.normalize("NFKD", without_unit(column)).encode("ascii", "ignore").decode()
    stem = re.sub(r"\W+", "_", plain).strip("_")
    if len(stem) > _LONGEST_KEY:  # a path, whose end says most
        stem = stem[-_LONGEST_KEY:].split("_", 1)[-1]
    stem = stem if stem[:1].isalpha() else f"tag_{stem}".rstrip("_")
    key, count = stem, 1
    while key in taken or key in (*RESERVED, RUN, "run_time", "quality", "heartbeat"):
        key, count = f"{stem}_{count + 1}", count + 1
    return key


def _uom(column: str) -> str | None:
    return (
        re.sub(r"^(in |[,/] )|^[(\[{]|[)\]}]$", "", column[len(without_unit(column)) :].strip())[:40] or None
    )
