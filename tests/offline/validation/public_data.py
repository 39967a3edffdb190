"""Validates on measured plants that are not ours to ship. Only `.ci/extra.d/historian.sh` runs this."""

import json
import os
import tomllib
from pathlib import Path

import pytest
import tomlkit
from typer.testing import CliRunner

from benchmarks.accuracy import measured
from stirsense.cli import app

MEASURED = Path(os.environ["STIRSENSE_PUBLIC_DATA"]).resolve() / "measured"


def validated(tmp_path, config, data, *options):
    reports = ["-o", tmp_path / "r.html", "--json", tmp_path / "r.json"]
    arguments = ["validate", config, MEASURED / data, *reports, *options]
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return json.loads((tmp_path / "r.json").read_text())["sensors"]


def test_the_digester_beats_its_model_and_keeps_its_band(tmp_path):
    for got in validated(tmp_path, MEASURED / "digester.toml", "digester.csv", "--use-every", 5).values():
        assert got["count"] > 600
        assert got["rms"] < got["baselines"]["model_with_bias"] < got["baselines"]["model_alone"]
        assert got["coverage"] > 0.88


def test_the_batches_score_as_when_each_result_is_added_by_hand(tmp_path):
    config = tomllib.loads((MEASURED / "ecoli.toml").read_text(encoding="utf-8"))
    unit = config["units"]["r"]
    unit |= {"run": {"id": {"column": "Batch"}}, "inputs": {"charge": {}}}
    unit["model"]["states"]["S"] |= {"initial": "charge", "initial_sd": "0.05 * charge"}
    (tmp_path / "r.toml").write_text(tomlkit.dumps(config), encoding="utf-8")
    got = validated(tmp_path, tmp_path / "r.toml", "ecoli.csv")
    assert [each["count"] for each in got.values()] == [63, 63]
    scored, glucose = measured.score(MEASURED, "ecoli")["glucose"], got["Slab"]
    assert glucose["compared"] == pytest.approx(
        {"count": scored.count, "rms": scored.ratio * scored.held_rms}, rel=1e-3
    )
    assert glucose["baselines"]["last_result"] == pytest.approx(scored.held_rms)


def test_the_polymers_tenfold_results_are_named(tmp_path):
    got = validated(tmp_path, MEASURED / "polymer.toml", "polymer.csv")["MFR"]
    assert [each["value"] for each in got["slips"] if each["value"] > 30] == [35, 36, 37, 35, 38]
    assert len(got["slips"]) < 10 and got["without_slips"]["rms"] < 0.7 * got["rms"]
