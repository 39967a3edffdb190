"""The proposal, as a report for the terminal and as a configuration with comments."""

import json
import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stirsense.config import UnitConfig
from stirsense.config.base import SECONDS_PER
from stirsense.lab.influences import Influence
from stirsense.offline.init.choice import correlated_tags
from stirsense.offline.init.survey import Lab, Survey, Tag
from stirsense.scoring.learnt import in_words, lag_in_words
from stirsense.wording import aligned, counted, duration, printable, rounded, share


class Proposal(NamedTuple):
    name: str
    unit: UnitConfig
    survey: Survey
    left_out: dict[str, str]
    """The reasons, by column."""
    influences: dict[str, list[Influence]]
    shown: Callable[[float], str]


def report(proposal: Proposal) -> list[str]:
    unit, survey = proposal.unit, proposal.survey
    rows: list[tuple[str, ...]] = [("tag", "lowest", "highest", "missing", "longest gap", "longest frozen")]
    rows += [
        (printable(each.column or key), *_figures(proposal, survey.tags[key]))
        for key, each in unit.inputs.items()
    ]
    lines = [*aligned(rows), ""]
    if proposal.left_out:
        lines += [
            "Left out:",
            *aligned([("", printable(c), why) for c, why in proposal.left_out.items()]),
            "",
        ]
    for key, sensor in unit.sensors.items():
        lab = survey.labs[key]
        lines.append(f"{key}: {_about(lab)}.")
        if lab.merged:
            merged = f"Entries that equal the one before were merged with it: {lab.merged:,}."
            lines.append(f"  {merged} See `held` in the file.")
        lines += _tags_that_matter(proposal, key)
        lines.append(f"  A guess at the lab's sd: {sensor.sd:g}.")
    return [*lines, "", f"A guess at the sample period: {duration(unit.sample_period)}."]


def configuration(proposal: Proposal, sources: str, store: str) -> str:
    return "\n".join(_lines(proposal, sources, store)) + "\n"


def _lines(proposal: Proposal, sources: str, store: str) -> Iterator[str]:
    unit, survey, table = proposal.unit, proposal.survey, f"units.{proposal.name}"
    span = f"{proposal.shown(survey.start)} to {proposal.shown(survey.end)}"
    yield from _comment(f"Written by `stirsense init` from {sources}: {span}.")
    yield from _comment("Check each guess. To go live, fill in [plant], and give each input its `node`.")
    yield from ("", "# [plant]", '# endpoint = "opc.tcp://host:4840"', "", "[store]")
    yield f"path = {_text(store)}  # keeps what was learnt"
    yield from ("", f"[{table}]")
    yield f"sample_period = {_period(unit.sample_period)}  # a guess: how often the export's tags change"
    yield 'model.kind = "regression"'
    if unit.run and unit.run.id:
        yield f"run.id = {{ column = {_text(unit.run.id.column)} }}  # a guess: each change starts a batch"
    for key, sensor in unit.sensors.items():
        lab = survey.labs[key]
        yield from ("", *_comment(f"{_about(lab)}. {in_words(key, proposal.influences[key], None)}"))
        yield from (f"[{table}.sensors.{key}]", f"column = {_text(sensor.column)}", "sampled = true")
        yield from [f"uom = {_text(sensor.uom)}"] if sensor.uom else []
        yield f"sd = {sensor.sd!r}  # a guess: ask the lab how well it repeats a result"
        if sensor.turnaround:
            yield f"turnaround = {_period(sensor.turnaround)}  # how long the lab has usually taken"
        else:
            yield '# turnaround = "4h"  # how long the lab takes. Without it, `validate` flatters'
        if lab.merged:
            yield f"# held = false  # if the {lab.merged:,} entries that equal the one before are results too"
    yield from ("", f"[{table}.inputs]")
    for key, each in unit.inputs.items():
        tag, uom = survey.tags[key], f", uom = {_text(each.uom)}" if each.uom else ""
        seen = f"{rounded(tag.low, 4)} to {rounded(tag.high, 4)}"
        yield f"{key} = {{ column = {_text(each.column)}{uom} }}  # {seen}"
    yield from ["", "# Left out:"] if proposal.left_out else []
    yield from (f"#   {printable(column)}: {why}" for column, why in proposal.left_out.items())


def _figures(proposal: Proposal, tag: Tag) -> tuple[str, ...]:
    missing = proposal.survey.rows - tag.count
    return (
        *(rounded(each, 4) for each in (tag.low, tag.high)),
        share(missing, proposal.survey.rows) if missing else "-",
        *(
            f"{duration(each.seconds)} from {proposal.shown(each.start)}" if each.seconds else "-"
            for each in (tag.gap, tag.frozen)
        ),
    )


def _about(lab: Lab) -> str:
    usual = duration(float(np.median(np.diff(lab.times))))
    low, high = rounded(min(lab.values), 4), rounded(max(lab.values), 4)
    return f"{counted(lab.count, 'result')}, usually {usual} apart, from {low} to {high}"


def _tags_that_matter(proposal: Proposal, key: str) -> list[str]:
    def column(name: str) -> str:
        return printable(proposal.unit.inputs[name].column or name)

    if influences := proposal.influences[key]:
        rows = [
            ("", column(each.name), rounded(each.effect, 2, "+"), lag_in_words(each)) for each in influences
        ]
        return aligned([("", "tag that matters", "effect", "lag"), *rows])
    found = correlated_tags(proposal.survey, proposal.survey.labs[key], proposal.unit.inputs)
    rows = [("", column(name), f"{correlation:+.2f}", duration(lag)) for name, correlation, lag in found]
    table = aligned([("", "tag that moves with it", "correlation", "lag"), *rows]) if rows else []
    return ["  At the end of the data, no tag adds clearly to what the last results say.", *table]


def _period(seconds: float) -> str:
    name = next((each for each in ("d", "h", "min", "s") if seconds % SECONDS_PER[each] == 0), "ms")
    return f'"{round(seconds / SECONDS_PER[name])}{name}"'


def _text(text: str | None) -> str:
    """JSON's strings are TOML's too, but for the character DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 110, initial_indent="# ", subsequent_indent="# ")
