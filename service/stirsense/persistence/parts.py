"""The parts of a checkpoint. Each is zlib-compressed: one line of JSON, then little-endian doubles."""

import json
import zlib
from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.lab import storage
from stirsense.lab.learner import Learner
from stirsense.lab.record import Floats, Record
from stirsense.persistence.packed import Learners

FORMAT = 4

Draft = tuple[dict[str, Any], Floats]


def pack(draft: Draft) -> bytes:
    facts, numbers = draft
    header = json.dumps({"format": FORMAT} | facts).encode()
    return zlib.compress(header + b"\n" + numbers.astype("<f8").tobytes(), 1)


def unpack(part: bytes) -> Draft:
    header, numbers = zlib.decompress(part).split(b"\n", 1)
    facts = json.loads(header)
    if facts["format"] > FORMAT:
        raise StirsenseError("the checkpoint was written by a newer release")
    return facts, np.frombuffer(numbers, "<f8")


class LearnerWriter:
    """For one checkpoint. Learners and the chunks of their records are named by their content, so that what
    the snapshots share is written once."""

    def __init__(self, saved: Mapping[Learner | bytes, str]) -> None:
        """`saved` are the `names` of the checkpoint before."""
        self._saved = saved
        self.names: dict[Learner | bytes, str] = {}
        self.drafts: dict[str, Draft] = {}

    def add(self, learners: Learners) -> dict[str, str]:
        """The name of each one's part."""
        return {sensor: self._add_learner(each) for sensor, each in learners.items()}

    def _add_learner(self, learner: Learner) -> str:
        if learner not in self.names:
            chunks = [self._add_chunk(each) for each in learner.record.chunks]
            earlier = self.add(learner.earlier)
            if not (name := self._saved.get(learner)):
                facts = storage.to_json(learner)
                facts |= {"tags": learner.record.tags, "chunks": chunks, "earlier": earlier}
                self.drafts[name := _name("learner", json.dumps(facts).encode())] = (facts, np.empty(0))
            self.names[learner] = name
        return self.names[learner]

    def _add_chunk(self, chunk: bytes) -> str:
        if not (name := self.names.get(chunk) or self._saved.get(chunk)):
            self.drafts[name := _name("results", chunk)] = ({}, np.frombuffer(chunk, "<f8"))
        self.names[chunk] = name
        return name


class LearnerReader:
    """What was shared is shared again."""

    def __init__(self, parts: Mapping[str, bytes]) -> None:
        self._parts = parts
        self._learners: dict[str, Learner] = {}
        self._chunks: dict[str, bytes] = {}

    def read(self, names: Mapping[str, str]) -> Learners:
        return {sensor: self._read(name) for sensor, name in names.items()}

    def _read(self, name: str) -> Learner:
        if name not in self._learners:
            facts, _ = unpack(self._parts[name])
            for chunk in {*facts["chunks"]} - self._chunks.keys():
                self._chunks[chunk] = unpack(self._parts[chunk])[1].tobytes()
            record = Record(facts["tags"], tuple(self._chunks[each] for each in facts["chunks"]))
            self._learners[name] = storage.from_json(facts, record, dict(self.read(facts["earlier"])))
        return self._learners[name]


def _name(kind: str, content: bytes) -> str:
    return f"{kind}.{blake2b(content, digest_size=12).hexdigest()}"
