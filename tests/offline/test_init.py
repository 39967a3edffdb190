"""From an export to a store that is ready to serve: `init`, `validate` and `replay --to-store`."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from plant_sim.cli import app as simulator
from stirsense import Estimator, StirsenseError
from stirsense.cli import app
from stirsense.config import load_config
from stirsense.store.store import Store
from tests.support.columns import GAP, column
from tests.support.followers import FOLLOWER, follower
from tests.support.reactors import write_csv

TIMES, COLUMNS, TRUTH = column(80)
TIMES += 1.7e9
DRAWN = np.flatnonzero(np.isfinite(COLUMNS["C4"]))
PAST = 70 * GAP  # rows in the export


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return " ".join(done.stdout.split())


def export(folder, rows=PAST, name="export.csv", **changed):
    columns = {key: each for key, each in ({"time": TIMES} | COLUMNS | changed).items() if each is not None}
    lines = [
        columns,
        *zip(*(np.broadcast_to(each, TIMES.shape)[:rows] for each in columns.values()), strict=True),
    ]
    (folder / name).write_text("".join(";".join(map(str, line)).replace("nan", "") + "\n" for line in lines))


def unit_in(folder):
    return tomllib.loads((folder / "plant.toml").read_text())["units"]["plant"]


def test_it_keeps_the_tags_and_says_why_it_left_out_the_rest(folder):
    last = np.searchsorted(DRAWN, np.arange(len(TIMES)) - 15, "right") - 1
    ambient = COLUMNS["ambient"].copy()
    ambient[100:220], ambient[600:900] = np.nan, 12.5
    others = {
        "remark": "as usual",
        "setpoint": 5.0,
        "top in F": 32 + 1.8 * COLUMNS["top"],
        "C4 in DCS": 100 * COLUMNS["C4"][DRAWN[last]],
        "C5": COLUMNS["C4"] * np.random.default_rng(0).random(len(TIMES)),
        "row": np.arange(len(TIMES)),
    }
    export(folder, ambient=None, **{'1st "air" [K]': ambient}, **others)
    printed = run("init export.csv --lab C4 -o plant.toml")
    for words in (
        "remark text, or empty",
        "setpoint constant, at 5",
        "top in F a copy of 'top'",
        "C4 in DCS a copy of the lab's own result",
        "C5 it changes only with the lab's results",
        "row it only counts",
        "4.3% 2.02 h from",
        "5 h from",
        "tag that matters effect lag reflux -0.",
    ):
        assert words in printed
    unit = unit_in(folder)
    assert unit["inputs"] == {
        "reflux": {"column": "reflux"},
        "top": {"column": "top"},
        "tag_1st_air": {"column": '1st "air" [K]', "uom": "K"},
    }
    assert unit["sample_period"] == "1min" and 0.005 < unit["sensors"]["C4"]["sd"] < 0.025
    run("validate plant.toml export.csv --score-from 20h --json r.json")
    score = json.loads((folder / "r.json").read_text())["sensors"]["C4"]
    assert score["rms"] < 0.3 * score["baselines"]["last_result"] and score["coverage"] > 0.85


def test_results_that_were_interpolated_from_their_own_sheet_are_no_tag(folder):
    times, results = TIMES[DRAWN[:20]] + 17, COLUMNS["C4"][DRAWN[:20]]
    export(folder, 20 * GAP, C4=None, trend=np.interp(TIMES, times, results).round(4), analyser=TRUTH)
    write_csv(folder / "lab.csv", {"time": times, "C4": results})
    assert "trend a copy of the lab's own result" in run("init export.csv lab.csv --lab C4 -o plant.toml")
    assert "analyser" in unit_in(folder)["inputs"]


def test_a_column_worked_out_from_the_result_is_no_tag(folder):
    results = COLUMNS["C4"][DRAWN]
    made = {"ln": np.log(results), "inverse": 1 / results, "short": results.round(2)}
    measured = {"analyser": TRUTH[DRAWN], "grade": 1.0 * (results > 2)}
    write_csv(folder / "export.csv", {"time": TIMES[DRAWN], "C4": results} | made | measured)
    run("init export.csv --lab C4 -o plant.toml")
    assert list(unit_in(folder)["inputs"]) == list(measured)


def test_odd_names_keep_their_own_columns(folder):
    names = ["#1 feed", "1 feed", "a.b", "a b", "a_b_2", "<b>x</b>", "a\\b", "温度", "压力", "exp"]
    noise = np.random.default_rng(0).normal(size=(len(names), len(TIMES)))
    export(folder, 20 * GAP, **{name: 100 * place + noise[place] for place, name in enumerate(names)})
    printed = run("init export.csv --lab C4 -o plant.toml")
    assert [each["column"] for each in unit_in(folder)["inputs"].values()][3:] == names
    assert "#1 feed -3" in printed
    with pytest.raises(StirsenseError, match=r"store\.path.*no user's home"):
        run("init export.csv --lab C4 -o ~plant.toml")


def test_the_tutorials_three_commands_beat_the_baselines(folder):
    page = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
    record, *commands = re.search(r"```sh\n(.*?)\n```", page, re.DOTALL)[1].replace('"', "").splitlines()
    assert CliRunner().invoke(simulator, record.split()[1:]).exit_code == 0
    _, validated, _ = (run(each.removeprefix("stirsense")) for each in commands)
    assert validated.startswith("C4: Better than PLS with a lab bias and holding the last result.")
    assert "opc.tcp" not in (folder / "report.html").read_text() and (folder / "plant.db").exists()


def test_a_long_export_beside_a_lab_sheet_with_times_of_reporting(folder):
    rows = [
        f"{key},{TIMES[row]},{COLUMNS[key][row]}\n" for key in ("reflux", "top") for row in range(0, 800, 2)
    ]
    (folder / "tags.csv").write_text("tag,time,value\n" + "".join(rows))
    rows = [f"{TIMES[row]},{COLUMNS['C4'][row]},{TIMES[row] + 5400}\n" for row in DRAWN[:20]]
    (folder / "lab.csv").write_text("time,C4 (%),known\n" + "".join(rows))
    run("init tags.csv lab.csv --lab C4 --reported known --without top -o plant.toml")
    unit = unit_in(folder)
    assert (list(unit["inputs"]), unit["sample_period"]) == (["reflux"], "2min")
    assert unit["sensors"]["C4"]["turnaround"] == "90min"


def test_a_star_leaves_out_several_tags_and_brackets_are_plain(folder):
    export(folder, 20 * GAP, **{"x[1].a": COLUMNS["top"] ** 3, "x[1].b": COLUMNS["top"][::-1]})
    assert "x[1]" not in run("init export.csv --lab C4 --without x[1].* -o plant.toml")
    with pytest.raises(StirsenseError, match="--without: there is no tag 'y"):
        run("init export.csv --lab C4 --without y* -o other.toml")


def test_a_file_without_times_and_with_batches(folder):
    export(folder, 20 * GAP, time=None, Batch=np.arange(len(TIMES)) // (5 * GAP))
    run("init export.csv --lab C4 --row-period 1h -o plant.toml")
    unit = unit_in(folder)
    assert (unit["run"], unit["sample_period"], len(unit["inputs"])) == ({"id": {"column": "Batch"}}, "1h", 3)


@pytest.mark.parametrize(
    ("changed", "lab", "message"),
    [
        ({}, "C44", "there is no column 'C44'"),
        ({}, "ambeint", "no column 'ambeint'.*ambient"),
        ({"rows": 5 * GAP}, "C4", "'C4' has 5 results; that is too few"),
        ({"C4": 2.0}, "C4", "1 result, and 2,799 repeats of the entry before"),
        ({"reflux": 1.0, "top": "on duty", "ambient": None}, "C4", "no usable tag.*\n.*constant.*\n.*text"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_no_file(folder, changed, lab, message):
    export(folder, **changed)
    with pytest.raises(StirsenseError, match=message):
        run(f"init export.csv --lab {lab} -o plant.toml")
    assert [each.name for each in folder.iterdir()] == ["export.csv"]


def test_a_file_that_is_there_is_left_alone(folder):
    (folder / "plant.toml").write_text("mine")
    with pytest.raises(StirsenseError, match="there already"):
        run("init export.csv --lab C4 -o plant.toml")


def test_the_service_goes_on_from_the_replay_once_the_nodes_are_added(folder):
    export(folder)
    run("init export.csv --lab C4 -o plant.toml")
    run("replay plant.toml export.csv -o out.csv --to-store")
    text = (folder / "plant.toml").read_text().replace("sampled = true", 'sampled = true\nnode = "ns=2;s=C4"')
    for key in ("reflux", "top", "ambient"):
        text = text.replace(f"{key} = {{", f'{key} = {{ node = "ns=2;s={key}",')
    (folder / "plant.toml").write_text(text)
    config = load_config(folder / "plant.toml")
    with Store(config.store) as store:
        store.attach(estimator := Estimator.from_config(config))
        # A month later, and with no result since.
        tags = {key: each[PAST:] for key, each in COLUMNS.items() if key != "C4"}
        result = estimator.run(TIMES[PAST:] + 30 * 86400, tags)
    assert np.abs(result.values["C4"] - TRUTH[PAST:])[GAP:].max() < 0.1
    assert result[-1].quality == "good"


@pytest.fixture
def tank(folder):
    (folder / "u.toml").write_text(FOLLOWER + '\n[store]\npath = "u.db"\n')
    write_csv(folder / "u.csv", follower(30))
    return load_config(folder / "u.toml")


def test_with_equations_the_store_holds_just_what_the_replay_ended_with(tank):
    run("replay u.toml u.csv -o out.csv --to-store")
    columns, replayed = follower(30), Estimator.from_config(tank)
    times = columns.pop("time")
    replayed.run(times, columns)
    with Store(tank.store) as store:
        store.attach(restored := Estimator.from_config(tank))
        assert store.loss is None and restored._influences("lab") == replayed._influences("lab") != []
        now = times[-1] + times[1] - times[0], {key: each[-1] for key, each in columns.items()}
        assert restored.step(*now).values == pytest.approx(replayed.step(*now).values, rel=1e-3)


def test_a_store_in_use_or_with_something_learnt_is_kept_unless_told(tank, folder):
    run("replay u.toml u.csv -o out.csv --to-store")
    with Store(tank.store) as store:
        store.attach(Estimator.from_config(tank)).set_in_service("lab", False, None, None)
        with pytest.raises(StirsenseError, match="in use"):
            run("replay u.toml u.csv -o again.csv --to-store --overwrite")
    before = (folder / "u.db").read_bytes()
    with pytest.raises(StirsenseError, match="add --overwrite"):
        run("replay u.toml u.csv -o again.csv --to-store")
    assert (folder / "u.db").read_bytes() == before and not (folder / "again.csv").exists()
    run("replay u.toml u.csv -o again.csv --to-store --overwrite --end 600")
    with Store(tank.store) as store:
        store.attach(estimator := Estimator.from_config(tank))
    assert (estimator.time, estimator._out_of_service) == (600, {"lab"})


@pytest.mark.parametrize("command", ["validate -o", "validate --json", "fit -o"])
def test_no_output_takes_the_place_of_the_store(tank, command):
    with pytest.raises(StirsenseError, match="would destroy"):
        run(f"{command} u.db u.toml u.csv")


def test_what_a_warm_start_refuses(tank, folder):
    (folder / "bare.toml").write_text(FOLLOWER)
    columns = follower(2)
    write_csv(folder / "future.csv", columns | {"time": columns["time"] + 9e9})
    for line, message in (
        ("bare.toml u.csv -o out.csv --to-store", "names no store"),
        ("u.toml u.csv -o out.csv --to-store --smooth", "cannot go with --smooth"),
        ("u.toml u.csv -o u.db", "would destroy"),
        ("u.toml future.csv -o out.csv --to-store", "is in the future"),
    ):
        with pytest.raises(StirsenseError, match=message):
            run(f"replay {line}")
    (folder / "u.db").unlink()
    (folder / "u.db").mkdir()
    with pytest.raises(StirsenseError, match="it is a folder"):
        run("replay u.toml u.csv -o out.csv --to-store")


def test_a_time_format_that_cannot_be_used_is_refused_before_the_files_are_read(folder):
    export(folder)
    with pytest.raises(StirsenseError, match="--time-format: write it like"):
        run("init export.csv --lab C4 -o plant.toml --time-format %d.%d.%Y")
