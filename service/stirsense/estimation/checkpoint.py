"""An estimator's state as named parts, of which only those that changed need to be written again.

A part is zlib-compressed: one line of JSON, then little-endian doubles. Snapshots name each stretch of
their numbers, so a later release can read them: a field that it adds keeps its starting value.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stirsense.config import UnitConfig
from stirsense.errors import StirsenseError
from stirsense.estimation import snapshots
from stirsense.estimation.estimate import Floats, Layout
from stirsense.estimation.history import BLOCK_ROWS, History, Mark
from stirsense.model.definition import ModelDefinition, Variable

FORMAT = 2


class SavedParts(NamedTuple):
    changed: dict[str, bytes]
    current: frozenset[str]
    """Any stored part that is not named here can be deleted."""


class Head(NamedTuple):
    """The present, beside the history."""

    snapshot: Floats
    held: dict[int, float]
    """The last result of each sampled sensor, by column."""


Draft = tuple[dict[str, Any], Floats]


def fingerprint(unit: UnitConfig, model: ModelDefinition, layout: Layout) -> str:
    """Of all that gives a checkpoint its meaning. Noise levels, tags and labels may change."""

    def meaning(each: Variable) -> list[Any]:
        return [each.name, each.sd > 0, each.min, each.max]

    facts = [
        model.seconds_per_time_unit,
        model.rates,
        list(model.sensors.values()),
        [meaning(each) for each in model.states],
        [[*meaning(each), each.value] for each in model.constants],
        [[name, each.scale, each.offset] for name, each in unit.sources.items()],
        [each.sampled for each in unit.sensors.values()],
        # The default bank once lacked `adaptive` where nothing was estimated.
        layout.observers if unit.observers or model.estimated else layout.observers[:-1],
        unit.tuning.mhe_horizon if "mhe" in layout.observers else None,
    ]
    if unit.run or model.events or model.starts:
        events = [[name, each.when, list(each.changes)] for name, each in model.events.items()]
        facts.append(
            [bool(unit.run), bool(unit.run and unit.run.id), model.active, events, bool(model.starts)]
        )
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


class Checkpoints:
    """Knows what has been saved already."""

    def __init__(
        self, fingerprint: str, model: ModelDefinition, sizes: dict[str, int], blank: Floats
    ) -> None:
        self.fingerprint, self._model, self._sizes, self._blank = fingerprint, model, sizes, blank
        self._saved_rows = 0
        self._saved_marks: dict[int, Floats] = {}

    def draft(
        self, head: Head, history: History, everything: bool
    ) -> tuple[dict[str, Draft], frozenset[str]]:
        """The quick half of saving, done while the estimator is locked. `pack` is the other."""
        anchors = {mark.rows: mark for mark in history.marks if mark.anchor}
        facts = {
            "fingerprint": self.fingerprint,
            "rows": history.rows,
            "time": history.time,
            "held": list(head.held.items()),
            "late": [[*key, value] for key, value in history.late.items()],
            "marks": [[mark.rows, mark.time] for mark in anchors.values()],
            "blocks": list(history.blocks),
        }
        drafts: dict[str, Draft] = {"head": (facts | {"sizes": self._sizes}, head.snapshot)}
        for rows, mark in anchors.items():
            if everything or self._saved_marks.get(rows) is not mark.snapshot:
                drafts[f"mark.{rows}"] = ({"sizes": self._sizes}, mark.snapshot)
        for key, block in history.blocks.items():
            if everything or key >= self._saved_rows // BLOCK_ROWS:
                drafts[f"rows.{key}"] = ({}, block[: history.rows - key * BLOCK_ROWS])
        self._saved_rows = history.rows
        self._saved_marks = {rows: mark.snapshot for rows, mark in anchors.items()}
        names = ["head", *(f"mark.{rows}" for rows in anchors), *(f"rows.{key}" for key in history.blocks)]
        return drafts, frozenset(names)

    def read(self, parts: Mapping[str, bytes], history: History) -> Head:
        """Fills an empty history."""
        try:
            facts, numbers = _unpack(parts["head"])
            if facts["fingerprint"] != self.fingerprint:
                raise StirsenseError(
                    "the model, its sensors or its observers have changed since the checkpoint"
                )
            history.rows, history.time = facts["rows"], facts["time"]
            history.late = {(time, column): value for time, column, value in facts["late"]}
            history.marks = [
                Mark(rows, time, self._snapshot(*_unpack(parts[f"mark.{rows}"])), anchor=True)
                for rows, time in facts["marks"]
            ]
            for key in facts["blocks"]:
                block = history.blocks[key] = np.full((BLOCK_ROWS, history.width), math.nan)
                filled = block[: history.rows - key * BLOCK_ROWS]
                # Older rows lack the last columns, which say that a result is confirmed or is a limit.
                stored = _unpack(parts[f"rows.{key}"])[1].reshape(len(filled), -1)
                filled[:, : stored.shape[1]] = stored
            return Head(self._snapshot(facts, numbers), dict(facts["held"]))
        except StirsenseError:
            raise
        except (KeyError, ValueError, TypeError, zlib.error) as error:
            raise StirsenseError(f"the checkpoint is damaged ({type(error).__name__}: {error})") from None

    def _snapshot(self, facts: dict[str, Any], numbers: Floats) -> Floats:
        snapshot, stored = self._blank.copy(), snapshots.split(numbers, facts["sizes"])
        if facts["format"] == 1:
            stored = snapshots.from_format_1(stored, self._model)
        snapshots.fill(snapshots.split(snapshot, self._sizes), stored, self._model)
        return snapshot


def pack(draft: Draft) -> bytes:
    facts, numbers = draft
    header = json.dumps({"format": FORMAT} | facts).encode()
    return zlib.compress(header + b"\n" + numbers.astype("<f8").tobytes(), 1)


def _unpack(part: bytes) -> Draft:
    header, numbers = zlib.decompress(part).split(b"\n", 1)
    facts = json.loads(header)
    if facts["format"] > FORMAT:
        raise StirsenseError("the checkpoint was written by a newer release")
    return facts, np.frombuffer(numbers, "<f8")
