import io
import os
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from matplotlib.image import imread

from stirsense import Estimator, StirsenseError
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.historian.merging import Chunk
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import EstimateWriter
from stirsense.offline.replay import replay_files
from stirsense.offline.trace import Trace
from tests.support import reactors

CSTR = example_text("exothermic")


def estimator(text=CSTR, **options):
    return Estimator.from_config(parse_config(text), **options)


@pytest.fixture
def replay(tmp_path):
    def replay(columns, text=CSTR, plot=None, **options):
        data = reactors.write_csv(tmp_path / "data.csv", columns)
        replay_files(estimator(text, **options), [data], ReadOptions(), tmp_path / "out.csv", plot)
        return reactors.read_csv(tmp_path / "out.csv")

    return replay


@pytest.fixture
def command(tmp_path):
    (tmp_path / "plant.toml").write_text(CSTR)
    reactors.write_csv(tmp_path / "data.csv", reactors.exothermic(0, 50)[0])

    def command(*arguments, **options):
        line = [sys.executable, "-m", "stirsense", "replay", "plant.toml", *arguments]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, **options)

    return command


def test_is_the_estimator_to_the_last_digit_across_chunks(replay):
    data, truth = reactors.exothermic(0, 5000)
    data["time"] = data["time"] + np.random.default_rng(0).uniform(0, 1e-3, 5000)
    data["T"] = np.where(np.arange(5000) % 7, data["T"] - 273.15, np.nan)
    data["lab"] = np.repeat(np.roll(truth["Ca"], 20)[::100], 100)
    text = CSTR.replace("T = { sd", "T = { offset = 273.15, sd").replace(
        "sampled = true", 'sampled = true, delay = "2min"'
    )
    out = replay(data, text, seed=3)
    expected = estimator(text, seed=3).run(data["time"], {key: data[key] for key in ("qc", "T", "lab")})
    assert out.dtype.names == ("time", "observer", "quality", "Ca", "Ca_sd", "T", "T_sd", "k0", "k0_sd")
    np.testing.assert_array_equal(out["time"], data["time"])
    np.testing.assert_array_equal(out["observer"], expected.observer)
    np.testing.assert_array_equal(out["quality"], expected.quality)
    for name in ("Ca", "T", "k0"):
        np.testing.assert_array_equal(out[name], expected.values[name])
        np.testing.assert_array_equal(out[f"{name}_sd"], expected.sd[name])


@pytest.mark.parametrize("k0", ["5.4e10", "9e10"])
def test_hidden_concentration_with_a_wrong_start_and_rate_constant(replay, k0):
    data, truth = reactors.exothermic(1, 3000)
    text = CSTR.replace("7.2e10", k0).replace("initial = 0.1,", "initial = 0.16,").replace("= 438", "= 432")
    error = (replay(data, text)["Ca"] - truth["Ca"])[200:]
    assert np.sqrt(np.mean(error**2)) < 5e-4


@pytest.mark.parametrize(
    ("name", "count", "tolerance"), [("van_de_vusse", 600, 0.01), ("fermenter", 1080, 0.6)]
)
def test_example_follows_a_plant_that_differs_from_it(replay, name, count, tolerance):
    data, truth = getattr(reactors, name)(0, count)
    out = replay(data, example_text(name))
    assert (out["quality"] == "good").mean() > 0.98
    for state, values in truth.items():
        error = (out[state] - values)[60:]
        assert np.sqrt(np.mean(error**2)) < tolerance
        assert np.mean(np.abs(error) < 1.96 * out[f"{state}_sd"][60:]) > 0.9


@pytest.mark.parametrize(
    ("stamps", "written"),
    [
        (["15.01.2026 10:00", "2026-01-15T11:00:00.6+01:00"], ["10:00:00.000Z", "10:00:00.600Z"]),
        (["2026-01-15 10:00:00.000001", "2026-01-15 10:00:00.6"], ["10:00:00.000001Z", "10:00:00.600000Z"]),
    ],
)
def test_dates_are_written_in_iso_8601(replay, stamps, written):
    out = replay({"time": stamps, "qc": [100, 100], "T": [438, 438]})
    assert out["time"].tolist() == [f"2026-01-15T{each}" for each in written]


def test_the_summary_names_the_balance_that_lacks_something(replay, capsys):
    data, truth = reactors.exothermic(0, 1500)
    data["lab"] = np.where(np.arange(1500) % 50, np.nan, truth["Ca"])
    replay(data)
    said = capsys.readouterr().err
    assert "explanation: equations hold" in said and "no balance is clearly off" in said
    # With the other balance declared exact, only this one can be at fault.
    replay(data, CSTR.replace("- cooling", "- cooling - 3").replace("noise = 1e-4", "noise = 0"))
    said = capsys.readouterr().err
    assert "explanation: equations lack something" in said
    assert float(re.search(r"correction: the rate of T needed (\S+) K/min", said)[1]) == pytest.approx(
        3, abs=1
    )
    replay(data, observers=["ekf"])
    assert "explanation" not in capsys.readouterr().err


def test_command_with_its_options_and_a_pipe(command, tmp_path):
    options = ["--observers", "ekf, PF", "--supervisor", "paper", "--seed", "4", "--unit", "cstr"]
    done = command("data.csv", "-o", "out.csv", *options)
    assert done.returncode == 0 and "50 rows" in done.stderr
    assert set(reactors.read_csv(tmp_path / "out.csv")["observer"]) == {"ekf", "pf"}
    piped = command("/dev/stdin", "-o", "/dev/stdout", *options, input=(tmp_path / "data.csv").read_text())
    assert piped.stdout == (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.csv", "-o", "link.csv"], "would destroy data.csv"),
        (["data.csv", "-o", "plant.toml"], "would destroy plant.toml"),
        (["data.csv", "-o", "no/out.csv"], "no/out.csv: cannot be written"),
        (["absent.csv", "-o", "out.csv"], "absent.csv: No such file"),
    ],
)
def test_command_refuses_and_changes_nothing(command, tmp_path, arguments, message):
    os.link(tmp_path / "data.csv", tmp_path / "link.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = command(*arguments)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failure_leaves_the_old_output(replay, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(StirsenseError, match="no column"):
        replay({"time": [0], "qc": [1]}, plot=tmp_path / "run.png")
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(each.name for each in tmp_path.iterdir()) == ["data.csv", "out.csv"]


@pytest.mark.parametrize("count", [1, 300])
def test_plot(replay, tmp_path, count):
    data, _ = reactors.exothermic(0, count)
    data["time"] += 1768471200
    data["T"][count // 2] = 1e30
    replay(data, CSTR.replace('"mol/L"', "'$\\oops$'"), plot=tmp_path / "run.png")
    pixels = np.round(imread(tmp_path / "run.png")[..., :3] * 255)
    assert (pixels == (0xB5, 0xCD, 0xE3)).all(axis=2).sum() > 20 * (count - 1)


def test_a_thinned_run_keeps_its_spike_and_its_delayed_result():
    text = CSTR.replace("sampled = true", 'sampled = true, delay = "1min", scale = 0.01')
    times, temperatures, lab = np.arange(20_000.0), np.full(20_000, 441.0), np.full(20_000, np.nan)
    temperatures[12_345], lab[5000:] = 500, 9
    chunk = Chunk(times, {"qc": np.full(20_000, 100.0), "T": temperatures, "lab": lab}, 0, times)
    one = estimator(text, observers=["ekf"])
    trace = Trace(one, 0, times[-1])
    trace.add(one.run(chunk.times, chunk.readings))
    assert len(trace.times) <= 1500 and trace.readings(1)[1].max() == 500
    (taken,), (value,) = trace.readings(2)
    assert taken == pytest.approx(4940, abs=20_000 / 1500)
    assert value == pytest.approx(0.09)


def test_no_part_of_the_reader_keeps_rows(tmp_path, monkeypatch):
    """The benchmark measures a million rows. This counts allocations, with the buffers made small."""
    from stirsense.historian import recording, sorting
    from stirsense.historian.layouts import tables

    monkeypatch.setattr(recording, "Sorter", lambda file: sorting.Sorter(file, 2048, 32))
    monkeypatch.setattr(tables, "_BATCH_CELLS", 2000)
    unit, peaks = parse_config(CSTR).units["cstr"], []
    for count in (15_000, 45_000):
        rng = np.random.default_rng(0)
        columns = {"time": rng.permutation(count), "qc": rng.random(count), "T": rng.random(count)}
        path = reactors.write_csv(tmp_path / "data.csv", columns)
        tracemalloc.start()
        with recording.open_recording([path], unit) as opened:
            assert sum(len(chunk.times) for chunk in opened.chunks()) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_state_may_have_the_name_of_an_output_column():
    file = io.BytesIO()
    EstimateWriter(file, ["quality", "x", "x_sd"], None)
    assert file.getvalue() == b"time,observer,quality,quality_,quality_sd,x,x_sd,x_sd_,x_sd_sd\n"
