"""Answers are the same with and without orjson."""

import json

import numpy as np

from stirsense import json_text
from stirsense.supervision.verdicts import Cause


def test_both_encoders_give_the_same_json(monkeypatch):
    rows = np.frombuffer(np.random.default_rng(0).bytes(8 * 3000)).reshape(-1, 3)
    body = {"rows": rows, "é\n": (np.float64("nan"), -np.inf, np.int64(3), np.bool_(True), Cause.NONE, None)}
    fast = json_text.encode(body)
    monkeypatch.setattr(json_text, "orjson", None)
    plain = json_text.encode(body)
    assert json.loads(plain) == json.loads(fast) and b" " not in plain
    assert json.loads(plain)["rows"] == np.where(np.isfinite(rows), rows, None).tolist()
