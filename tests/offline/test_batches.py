"""`replay` and `fit` on batches whose course is known in closed form."""

import csv
import tomllib

import numpy as np
import pytest
from matplotlib.image import imread

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.historian.options import ReadOptions
from stirsense.offline.fitting.files import fit_files
from stirsense.offline.replay import replay_files
from tests.support import reactors

BATCH = """
[units.r]
run = { id = { column = "Batch" }, active = "stirred > 0" }  # one
[units.r.model]
kind = "equations"
time_unit = "s"
parameters = { k = { value = 0.1, sd = 0.03, min = 0 } }
tables = { boost = { x = [300, 320], y = [1, 3] } }
[units.r.model.states]
A = { rate = "-k * boost(T) * A", initial = "charge", initial_sd = "0.01 * charge", noise = 1e-3 }  # two
[units.r.model.events.dose]
when = "run_time >= 20"
set = { A = "A + 2" }
[units.r.inputs]
charge = {}
T = {}
stirred = {}
[units.r.sensors]
probe = { measures = "A", sd = 0.02, lag = "3s" }
lab = { measures = "A", sd = 0.01, relative_sd = 0.03, sampled = true, every = "5s" }
[units.r.outputs]
left = { expression = "A / charge" }
odd = { expression = "log(charge - 3)" }
"""
IDS, CHARGES = ["=1+1", 'a,"b"', "007", "12"], [4, 2, 8, 6]


def batches(rates=(0.1,) * 4):
    """Each is stirred for 60 s, and then emptied."""
    rng, t, runs = np.random.default_rng(0), np.arange(66.0), []
    for name, charge, k, temperature in zip(IDS, CHARGES, rates, (300, 305, 290, 310), strict=True):
        rate, since = k * np.interp(temperature, [300, 320], [1, 3]), np.maximum(t - 20, 0)
        truth = charge * np.exp(-rate * t) + 2 * (t >= 20) * np.exp(-rate * since)
        lagged = charge * (np.exp(-rate * t) - 3 * rate * np.exp(-t / 3)) / (1 - 3 * rate)
        lagged += 2 * (np.exp(-rate * since) - np.exp(-since / 3)) / (1 - 3 * rate)
        results = truth + rng.normal(size=66) * np.hypot(0.01, 0.03 * truth)
        lab = ["" if s % 5 != 2 else "<0.3" if x < 0.3 else str(x) for s, x in zip(t, results, strict=True)]
        runs.append(
            {
                "Batch": ['"' + name.replace('"', '""') + '"'] * 66,
                "time": t,
                "charge": np.full(66, charge),
                "T": np.full(66, temperature),
                "stirred": (t < 60) * 1,
                "probe": np.where(t < 60, lagged + rng.normal(0, 0.02, 66), -50),
                "lab": lab,
                "truth": truth,
            }
        )
    return {key: np.concatenate([each[key] for each in runs]) for key in runs[0]}


def test_replay_writes_outputs_runs_and_the_files_own_times(tmp_path):
    data = batches()
    estimator = Estimator.from_config(parse_config(BATCH))
    path = reactors.write_csv(tmp_path / "data.csv", data)
    replay_files(estimator, [path], ReadOptions(), tmp_path / "out.csv", tmp_path / "out.png")
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    out, running = dict(zip(header, np.array(rows).T, strict=True)), data["stirred"] > 0
    assert header[3:] == ["A", "A_sd", "k", "k_sd", "left", "left_sd", "odd", "odd_sd", "run"]
    assert out["time"].astype(float).tolist() == data["time"].tolist()
    assert out["run"].tolist() == [cell for name in ["'=1+1", *IDS[1:]] for cell in [name] * 60 + [""] * 6]
    assert ((out["quality"] == "bad") == ~running).all()
    assert ((out["odd"] == "") == (data["charge"] < 3))[running].all()
    error = out["left"][running].astype(float) - (data["truth"] / data["charge"])[running]
    assert np.sqrt(np.mean(error**2)) < 0.005
    pixels = np.round(imread(tmp_path / "out.png")[..., :3] * 255)
    assert (pixels == (0x2E, 0x7D, 0x32)).all(axis=2).sum() > 100  # the doses


def fitted(tmp_path, text, data):
    (tmp_path / "old.toml").write_text(text)
    path = reactors.write_csv(tmp_path / "data.csv", data)
    fit_files(tmp_path / "old.toml", None, [path], ReadOptions(), tmp_path / "new.toml", 50_000)
    return (tmp_path / "new.toml").read_text()


def test_fit_finds_the_rate_and_changes_only_numbers(tmp_path, capsys):
    text = BATCH.replace("value = 0.1", "value = 0.14").replace("relative_sd = 0.03", "relative_sd = 0.2")
    text = text.replace("sampled = true", "sampled = true, fixed_sd = false")
    new = fitted(tmp_path, text, batches())
    unit, old = (tomllib.loads(each)["units"]["r"] for each in (new, text))
    assert unit["model"]["parameters"]["k"]["value"] == pytest.approx(0.1, rel=0.01)
    assert unit["sensors"]["probe"]["sd"] == pytest.approx(0.02, rel=0.15)
    assert unit["sensors"]["lab"]["relative_sd"] == pytest.approx(0.03, rel=0.5)
    # Taken for readings of 0.3, the limits would need an sd of 0.2.
    assert unit["sensors"]["lab"]["sd"] < 0.05
    said = capsys.readouterr().out
    assert "Left out" not in said and "fitted (180 samples)" in said and "Held out: runs" in said
    for each in (unit, old):
        del each["model"]["parameters"], each["model"]["states"]["A"]["noise"]
        del (
            each["sensors"]["probe"]["sd"],
            each["sensors"]["lab"]["sd"],
            each["sensors"]["lab"]["relative_sd"],
        )
    assert unit == old and "# one" in new and "# two" in new


def test_a_constant_that_differs_by_run_is_not_taken_for_noise(tmp_path):
    data = batches(rates=(0.07, 0.13, 0.1, 0.08))
    data["probe"][66] += 5
    unit = parse_config(fitted(tmp_path, BATCH.replace("min = 0", "min = 0, per_run = true"), data)).units[
        "r"
    ]
    assert unit.model.parameters["k"].sd == 0.03 and unit.model.parameters["k"].per_run
    assert unit.model.states["A"].noise < 5e-3
    assert unit.sensors["probe"].sd == pytest.approx(0.02, rel=0.15)
