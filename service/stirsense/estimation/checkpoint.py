"""An estimator's state as named parts, of which only those that changed need to be written again.

One part describes the others, so they can be read under a later release and under an edited configuration.
"""

import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation.bank import Bank
from stirsense.estimation.estimate import Floats
from stirsense.estimation.history import BLOCK_ROWS, History, Mark
from stirsense.estimation.samples import moved_results
from stirsense.lab.learner import Learner
from stirsense.persistence import actions, upgrades
from stirsense.persistence.description import Description
from stirsense.persistence.edits import Context, Edit, Estimates
from stirsense.persistence.effects import converted
from stirsense.persistence.packed import Packed, State
from stirsense.persistence.parts import Draft, LearnerReader, LearnerWriter, unpack
from stirsense.persistence.snapshots import Carrier, Snapshot, labels_of, split
from stirsense.supervision.verdicts import READINGS

_DESCRIBED = 3  # the first format with a description


class SavedParts(NamedTuple):
    changed: dict[str, bytes]
    current: frozenset[str]
    """Any stored part that is not named here can be deleted."""


class Head(NamedTuple):
    """The present state: all of a checkpoint but the history."""

    snapshot: State
    held: dict[int, float]
    """The last result of each sampled sensor, by column."""
    by_hand: frozenset[str]
    barred: dict[str, int]
    """These two as in `ServiceWatch`."""


class Kept(NamedTuple):
    """Of a checkpoint that was made under another configuration."""

    summary: str
    renamed: dict[str, str]
    """The new names of inputs and sensors, by their old ones."""


class Checkpoints:
    """Knows what has been saved already."""

    def __init__(self, unit: UnitConfig, bank: Bank) -> None:
        """It uses only what never changes of the bank, so reading needs no lock."""
        self._unit, self._bank, self._description, self._sizes = unit, bank, bank.description, bank.sizes
        self.forget_saved()

    def forget_saved(self) -> None:
        """The next draft has every part. For when the history has been rewritten or replaced."""
        self._is_described, self._saved_rows = False, 0
        self._saved_marks: dict[int, Packed] = {}
        self._saved_learners: dict[Learner | bytes, str] = {}

    def draft(self, head: Head, history: History) -> tuple[dict[str, Draft], frozenset[str]]:
        """The quick half of saving, done while the estimator is locked. `parts.pack` is the other."""
        marks = {mark.rows: mark for mark in history.marks if mark.is_lasting}
        facts = {
            "rows": history.rows,
            "time": history.time,
            "held": list(head.held.items()),
            "by_hand": sorted(head.by_hand),
            "barred": dict(head.barred),
            "late": [[*key, value] for key, value in history.late.items()],
            "actions": [
                [row, actions.to_json(each)] for row, some in history.actions.items() for each in some
            ],
            "marks": [[mark.rows, mark.time] for mark in marks.values()],
            "blocks": list(history.blocks),
        }
        learners = LearnerWriter(self._saved_learners)
        facts |= {"sizes": self._sizes, "learners": learners.add(head.snapshot.learners)}
        drafts: dict[str, Draft] = {"head": (facts, head.snapshot.numbers)}
        if not self._is_described:
            drafts["description"] = ({"text": self._description.text}, np.empty(0))
        for rows, mark in marks.items():
            facts = {"sizes": self._sizes, "learners": learners.add(mark.snapshot.learners)}
            if self._saved_marks.get(rows) is not mark.snapshot:
                drafts[f"mark.{rows}"] = (facts, mark.snapshot.unpacked().numbers)
        for key in history.blocks:
            if key >= self._saved_rows // BLOCK_ROWS:
                drafts[f"rows.{key}"] = ({}, history.read_block(key))
        self._is_described, self._saved_rows, self._saved_learners = True, history.rows, learners.names
        self._saved_marks = {rows: mark.snapshot for rows, mark in marks.items()}
        names = [*(f"mark.{rows}" for rows in marks), *(f"rows.{key}" for key in history.blocks)]
        return drafts | learners.drafts, frozenset(["head", "description", *names, *learners.names.values()])

    def read(
        self, parts: Mapping[str, bytes], history: History, series: Mapping[str, Any] | None
    ) -> tuple[Head, Kept | None]:
        """Fills an empty history. `series` has the names in a checkpoint that does not describe itself."""
        try:
            return self._read(parts, history, series)
        except StirsenseError:
            raise
        except (LookupError, ValueError, TypeError, ArithmeticError, zlib.error) as error:
            raise StirsenseError(f"the checkpoint is damaged ({type(error).__name__}: {error})") from None

    def _read(
        self, parts: Mapping[str, bytes], history: History, series: Mapping[str, Any] | None
    ) -> tuple[Head, Kept | None]:
        new, (facts, numbers) = self._description, unpack(parts["head"])
        if facts["format"] >= _DESCRIBED:
            old = Description.from_text(unpack(parts["description"])[0]["text"])
            is_edited = upgrades.differs(old, new)
        else:
            old = upgrades.describe_old(self._unit, new, facts, split(numbers, facts["sizes"]), series)
            is_edited = upgrades.is_edited(old, new)
        learners = LearnerReader(parts)
        head = _snapshot(old, learners, facts, numbers)
        marks = [_snapshot(old, learners, *unpack(parts[f"mark.{rows}"])) for rows, _ in facts["marks"]]
        history.rows, history.time = facts["rows"], facts["time"]
        blocks = {
            key: unpack(parts[f"rows.{key}"])[1].reshape(min(history.rows - key * BLOCK_ROWS, BLOCK_ROWS), -1)
            for key in facts["blocks"]
        }
        done = [(row, actions.from_json(each)) for row, each in facts.get("actions", ())]
        edit = None
        if is_edited:
            period, readings = self._unit.sample_period, _last_readings(old, blocks, facts["late"])
            context = Context(
                period,
                history.rows * period,
                readings,
                _trends(marks, head),
                _recalled(done, upgrades.as_described(new, old)),
            )
            edit = Edit(head, new, context)
            done = [(row, kept) for row, each in done if (kept := each.renamed(edit.names))]
            if history.rows:
                done.append((history.rows, edit.widening))

        carrier = Carrier(old, new, edit.names if edit else None)
        columns = carrier.places["column"]
        for row, action in done:
            history.actions.setdefault(row, []).append(action)
        history.late = {(time, columns[at]): value for time, at, value in facts["late"] if at in columns}
        for key, each in blocks.items():
            history.write_block(key, 0, self._block(each, columns, edit))
        history.marks = [
            Mark(rows, time, self._bank.pack(self._fitted(each, carrier, edit)), is_lasting=True)
            for (rows, time), each in zip(facts["marks"], marks, strict=True)
        ]
        names = edit.instruments if edit else {name: name for name in old.instruments}
        present = Head(
            self._fitted(head, carrier, edit),
            moved_results(dict(facts["held"]), columns),
            frozenset(names[each] for each in facts.get("by_hand", ()) if each in names),
            {names[each]: health for each, health in facts.get("barred", {}).items() if each in names},
        )
        return present, Kept(edit.summary(), edit.renamed) if edit else None

    def _block(self, stored: Floats, columns: Mapping[int, int], edit: Edit | None) -> Floats:
        """A new input is taken to have stood at its guess. Older rows lack the last columns."""
        new = self._description
        block = np.full((len(stored), len(labels_of(new)["column"])), math.nan)
        for place, (name, value) in enumerate(edit.inputs.items() if edit else (), READINGS):
            block[:, place] = (value - new.instruments[name].offset) / new.instruments[name].scale
        places = [place for place in columns if place < stored.shape[1]]
        block[:, [columns[place] for place in places]] = stored[:, places]
        return block

    def _fitted(self, stored: Snapshot, carrier: Carrier, edit: Edit | None) -> State:
        if not edit and [(name, len(each)) for name, each in stored.fields.items()] == [*self._sizes.items()]:
            return State(np.concatenate(list(stored.fields.values())), stored.learners)
        state, old, new = self._bank.blank.unpacked(), stored.description, self._description
        snapshot = self._bank.by_name(state)
        carrier.fill(snapshot, stored)
        if edit:
            for name, (value, sd) in edit.new_entries.items():
                snapshot.start_afresh(name, value, sd)
            held, inputs = stored.by_name("bank.sample.inputs", old.inputs), dict(edit.inputs)
            for former, name in edit.instruments.items():
                if former in held and name in inputs:
                    inputs[name] = converted(held[former], old.instruments[former], new.instruments[name])
            snapshot.fields["bank.sample.inputs"][: len(inputs)] = list(inputs.values())
        return State(state.numbers, snapshot.learners)


def _snapshot(
    about: Description, learners: LearnerReader, facts: dict[str, Any], numbers: Floats
) -> Snapshot:
    fields = split(numbers, facts["sizes"])
    if "learners" in facts:
        return Snapshot(about, fields, learners.read(facts["learners"]))
    return (upgrades.from_format_1 if facts["format"] == 1 else upgrades.from_format_3)(fields, about)


def _last_readings(
    about: Description, blocks: Mapping[int, Floats], late: list[list[Any]]
) -> dict[str, float]:
    """Raw, by name."""
    names = dict(enumerate(about.instruments, READINGS))
    last = {names[column]: value for _, column, value in sorted(late) if column in names}
    for _, block in sorted(blocks.items()):
        for column, name in names.items():
            if len(read := block[np.isfinite(block[:, column]), column]):
                last[name] = read.item(-1)
    return last


def _trends(marks: list[Snapshot], head: Snapshot) -> dict[str, float]:
    """Per second, since the last mark before the head."""
    now = head.estimates()
    for mark in reversed(marks):
        if mark.number("bank.started") and (span := head.number("bank.time") - mark.number("bank.time")) > 0:
            return {name: (now[name][0] - value) / span for name, (value, _) in mark.estimates().items()}
    return {}


def _recalled(done: list[tuple[int, actions.Action]], new: Description) -> Estimates:
    """The constants as they were when this description was last in force, unless reset since."""
    known: Estimates = {}
    for _, action in done:
        if isinstance(action, actions.Widening) and action.before == new.digest:
            known = action.constants_before
        elif isinstance(action, actions.Reset) and not action.keep_parameters:
            known = {}
    return known
