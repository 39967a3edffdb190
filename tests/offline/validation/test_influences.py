"""What was learnt from the tags, on a plant whose lab follows one that the equations ignore."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from stirsense import Estimator
from stirsense.cli import app
from stirsense.config import parse_config
from stirsense.estimation import learning
from stirsense.lab.influences import Influence
from stirsense.scoring.learnt import in_words
from tests.support.followers import FOLLOWER, GAIN, LAG, follower
from tests.support.reactors import write_csv


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, text, columns, *options):
        (tmp_path / "u.toml").write_text(text)
        write_csv(tmp_path / "u.csv", columns)
        done = CliRunner().invoke(app, [command, "u.toml", "u.csv", *options], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return " ".join(done.stdout.split())

    return run


@pytest.fixture
def validate(run, tmp_path):
    def validate(text, columns):
        printed = run("validate", text, columns, "--json", "r.json", "-o", "r.html")
        lab = json.loads((tmp_path / "r.json").read_text())["sensors"]["lab"]
        report = (tmp_path / "r.html").read_text()
        assert lab["learnt"] in printed and lab["learnt"] in report
        return lab, printed, report

    return validate


def test_the_tag_that_the_equations_ignore_is_named_with_its_sign_size_and_lag(validate):
    columns = follower()
    lab, printed, report = validate(FOLLOWER.replace("mol/L", "<b>"), columns)
    (found,) = lab["influences"]
    assert found == {
        "name": "coolant",
        "effect": pytest.approx(GAIN * columns["coolant"].std(), rel=0.35),
        "lag": pytest.approx(LAG, rel=0.5),
    }
    assert "lab falls with rising coolant (lag " in lab["learnt"]
    assert lab["learnt"].endswith("; they ignore coolant.")
    assert f"lab coolant {found['effect']:+.2g} <b>" in printed and "learnt from tags" in printed
    assert f"<td>coolant</td><td>{found['effect']:+.2g} &lt;b&gt;</td>" in report and "<b>" not in report


def test_a_tag_whose_effect_the_equations_understate_is_told_apart(validate):
    lab, printed, _ = validate(FOLLOWER.replace("(feed - C)", "(feed - C - 0.002 * coolant)"), follower())
    assert lab["learnt"].endswith("; they use coolant but miss part of its effect.")
    assert "miss part of it " in printed


def test_nothing_is_named_without_learning(validate):
    lab, _, _ = validate(FOLLOWER.replace("[units.tank]", "[units.tank]\nlearning = false"), follower(40))
    assert (lab["influences"], lab["learnt"]) == ([], "No tag adds clearly to the estimate of lab.")


def test_a_dead_input_that_no_equation_uses_stops_nothing(validate):
    columns = follower()
    columns["ambient"][:] = np.nan
    lab, _, _ = validate(FOLLOWER, columns)
    assert (lab["count"], lab["influences"][0]["name"]) == (150, "coolant")


def test_the_replay_plots_the_inputs_that_no_equation_uses(run, tmp_path):
    run("replay", FOLLOWER, follower(10), "-o", "out.csv", "--plot", "p.svg")
    plot = (tmp_path / "p.svg").read_text()
    assert all(f"input {name}" in plot for name in ("feed", "coolant", "ambient"))


def test_several_tags_make_one_sentence():
    tags = [Influence("Fc", -0.3, 1200.0), Influence("T", 0.2, 1e-290), Influence("q", 0.1, 45.0)]
    assert in_words("lab", tags, ["Fc", "other"]) == (
        "Beyond what the equations say, lab falls with rising Fc (lag 20 min), rises with T (lag 0 s) and "
        "rises with q (lag 45 s); they ignore Fc, and use T and q but miss part of their effect."
    )


def test_influences_are_worked_out_once_for_each_result(monkeypatch):
    estimator, columns, calls = Estimator.from_config(parse_config(FOLLOWER)), follower(), []
    times, worked_out = columns.pop("time"), learning.influences_of
    monkeypatch.setattr(learning, "influences_of", lambda *given: calls.append(1) or worked_out(*given))
    seen = []
    for part in (slice(-40), slice(-40, -1), slice(-1, None)):  # only the last row has a new result
        estimator.run(times[part], {key: each[part] for key, each in columns.items()})
        seen.append(estimator._influences("lab"))
    assert seen[0] == seen[1] != seen[2] and len(calls) == 2
