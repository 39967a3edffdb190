# ruff: noqa: E501 - a configuration reads best on one line

import itertools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.accuracy.fit import fitted_misses
from stirsense import Estimator, StirsenseError
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import open_recording
from stirsense.offline.fitting.files import fit_files
from stirsense.offline.fitting.fit import fit_unit
from stirsense.offline.fitting.judgement import judge
from stirsense.offline.fitting.report import describe
from stirsense.offline.fitting.rewriting import rewrite
from stirsense.offline.fitting.samples import Samples, gather, plain
from stirsense.offline.fitting.search import Search
from stirsense.offline.fitting.undefined import undefined_readings
from tests.support import reactors
from tests.support.columns import CONFIG as NO_EQUATIONS

WRONG = example_text("exothermic").replace("7.2e10", "5.4e10").replace("T = { sd = 0.2", "T = { sd = 0.02")
LAG = """
[units.lag.model]
kind = "equations"
time_unit = "s"
parameters = { k = { value = 0.3, sd = 1 } }
states = { x = { rate = "k * (u - x)", initial = 0, initial_sd = 1, noise = 0.02 } }
[units.lag.inputs]
u = {}
[units.lag.sensors]
x = { sd = 0.03 }
"""


@pytest.fixture
def fit(tmp_path):
    def fit(text, columns):
        ((name, unit),) = parse_config(text).units.items()
        with open_recording([reactors.write_csv(tmp_path / "data.csv", columns)], unit) as recording:
            samples, _ = gather(recording, unit, 50_000)
        result = fit_unit(name, unit, samples, lambda _: None)
        return {each.unknown.name: each for each in result.findings}, result

    return fit


def noisy_lag(seed, count, k=0.1, noise=0.1, sd=0.2):
    rng = np.random.default_rng(seed)
    u, x, decay = reactors.steps(rng, count, 25, -3, 3), np.zeros(count), np.exp(-k)
    for i in range(1, count):
        x[i] = (
            u[i - 1]
            + decay * (x[i - 1] - u[i - 1])
            + rng.normal(0, noise * np.sqrt((1 - decay**2) / (2 * k)))
        )
    return {"time": np.arange(count), "u": u, "x": x + rng.normal(0, sd, count)}


def test_command_recovers_a_rate_constant_and_a_noise_ten_times_too_small(tmp_path):
    (tmp_path / "old.toml").write_bytes(WRONG.replace("\n", "\r\n").encode("utf-16"))
    reactors.write_csv(tmp_path / "data.csv", reactors.exothermic(1, 1500)[0])
    command = [sys.executable, "-m", "stirsense", "fit", "old.toml", "data.csv", "-o", "new.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    new = (tmp_path / "new.toml").read_text()
    unit = tomllib.loads(new)["units"]["cstr"]
    assert unit["model"]["parameters"]["k0"]["value"] == pytest.approx(7.2e10, rel=0.005)
    assert unit["sensors"]["T"]["sd"] == pytest.approx(0.2, rel=0.08)
    assert 1e9 < unit["model"]["parameters"]["k0"]["sd"] < 2e10
    assert Estimator.from_file(tmp_path / "new.toml").layout.parameters[0].name == "k0"
    assert [line.partition("#")[2] for line in new.split("\n")] == [
        line.partition("#")[2] for line in WRONG.split("\n")
    ]
    before, after = map(
        float, next(line for line in done.stdout.split("\n") if "held out" in line).split()[-2:]
    )
    # The entropy of a normal error of 0.2 K is the best that any model can do.
    assert before < -100 and after == pytest.approx(-0.5 * np.log(2 * np.pi * np.e * 0.04), abs=0.12)


def test_agrees_with_the_exact_likelihood_of_a_linear_model(fit):
    data = noisy_lag(0, 1200)

    def cost(point):
        k, sd, noise = np.exp(point)
        mean, variance, total, decay = 0.0, 1.0, 0.0, np.exp(-k)
        for u, reading in zip(data["u"][:900], data["x"][:900], strict=True):
            spread = variance + sd**2
            total += 0.5 * (np.log(2 * np.pi * spread) + (reading - mean) ** 2 / spread)
            mean, variance = mean + variance / spread * (reading - mean), variance * sd**2 / spread
            mean, variance = u + decay * (mean - u), decay**2 * variance + noise**2 * (1 - decay**2) / (2 * k)
        return total

    best = minimize(cost, np.log([0.1, 0.2, 0.1]), method="Nelder-Mead")
    steps = 0.01 * np.eye(3)
    curvature = [
        [sum(a * b * cost(best.x + a * i + b * j) for a in (1, -1) for b in (1, -1)) / 4e-4 for j in steps]
        for i in steps
    ]
    errors = np.exp(best.x) * np.sqrt(np.diag(np.linalg.inv(curvature)))
    found, result = fit(LAG, data)
    for name, value, error in zip(("k", "x.sd", "x.noise"), np.exp(best.x), errors, strict=True):
        assert found[name].value == pytest.approx(value, abs=0.3 * error)
        assert found[name].error == pytest.approx(error, rel=0.2)
    assert result.after.fitted == pytest.approx(-best.fun / 900, abs=1e-3)
    assert result.counts == (900, 300) and result.converged and not result.indistinct


def test_a_long_file_does_not_leave_the_sensors_noise_in_the_state(fit):
    found, _ = fit(LAG, noisy_lag(0, 8000))
    assert [found[name].value for name in ("k", "x.sd", "x.noise")] == pytest.approx([0.1, 0.2, 0.1], rel=0.1)


def test_the_held_out_data_do_not_move_the_fit(fit):
    data = noisy_lag(1, 400)
    changed = data | {"x": np.where(data["time"] >= 300, -data["x"], data["x"])}
    (found, result), (other, worse) = fit(LAG, data), fit(LAG, changed)
    assert other["k"].value == pytest.approx(found["k"].value, rel=1e-3)
    assert worse.after.held_out < result.after.held_out - 0.2


def test_faults_of_a_sensor_stay_out(fit):
    data, _ = reactors.exothermic(2, 1200)
    data["T"][[50, 200, 300, 301, 1000]] += [20, 2, -8, -8, 30]
    data["T"][500:560] = data["T"][500]
    data["T"][650:670] += 15
    data["T"][400] = data["qc"][123] = 1e30
    found, result = fit(WRONG.replace(", range = [250, 600]", "").replace("range = [0, 500], ", ""), data)
    assert found["k0"].value == pytest.approx(7.2e10, rel=0.005)
    assert found["T.sd"].value == pytest.approx(0.2, rel=0.1)
    assert found["Ca.noise"].value < 3e-4 and result.after.held_out > 0


def test_a_frozen_stretch_goes_whole_and_each_cause_is_counted(fit):
    data = noisy_lag(6, 800)
    data["x"][300:500] = data["x"][300]
    data["x"][[100, 700]] += 20
    data["x"][50] = data["u"][60] = 1e30
    found, result = fit(LAG, data)
    counts = {("x", "frozen"): 200, ("x", "spiking"): 2, ("x", "out-of-range"): 1, ("u", "out-of-range"): 1}
    assert result.left_out == counts
    lines = describe(result, Samples(data["time"], {"x": data["x"], "u": data["u"]}), str)
    assert lines[lines.index("Left out 200 frozen readings of x") + 1] == "  at 300 to 499"
    assert found["x.sd"].value == pytest.approx(0.2, rel=0.15)


def test_a_first_guess_of_the_noise_a_thousand_times_too_small_costs_no_reading(fit):
    found, result = fit(LAG.replace("0.03", "2e-4").replace("0.02", "1e-4"), noisy_lag(4, 600))
    assert not result.left_out and found["x.sd"].value == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize(("wild", "initial_sd"), [([50], 1), ([50], 100), ([-20, -20], 1), ([], 1)])
def test_a_wild_first_reading_stays_out(fit, wild, initial_sd):
    data = noisy_lag(8, 400)
    data["x"][: len(wild)] += wild
    found, result = fit(LAG.replace("initial_sd = 1", f"initial_sd = {initial_sd}"), data)
    assert result.left_out == ({("x", "spiking"): len(wild)} if wild else {})
    assert found["x.sd"].value == pytest.approx(0.2, rel=0.15)


def test_a_fast_start_that_the_model_foretells_is_kept():
    times, unit = (
        np.arange(40.0),
        parse_config(LAG.replace("0.3,", "3,").replace("initial = 0", "initial = 50")),
    )
    data = {"u": np.zeros(40), "x": 50 * np.exp(-3 * times) + np.random.default_rng(0).normal(0, 0.03, 40)}
    assert not judge("lag", unit.units["lag"], Samples(times, data)).faults


def test_readings_withheld_during_a_real_jump_are_kept():
    data = noisy_lag(7, 400, noise=0.02, sd=0.03)
    data["x"][200:] += 5 * np.exp(-0.1 * np.arange(200))
    data["x"][100] += 5
    unit = parse_config(LAG.replace("0.3,", "0.1,")).units["lag"]
    samples = Samples(data.pop("time").astype(float), data)
    assert samples.given_to(Estimator("lag", unit))[201].health["x"] == "spike"
    faults = judge("lag", unit, samples).faults
    assert {label: np.flatnonzero(each).tolist() for label, each in faults.items()} == {
        ("x", "spiking"): [100]
    }


def results_every_10_s(seed, unmodelled=0.0):
    data = noisy_lag(seed, 1200, noise=0, sd=0.03)
    return data | {"x": np.where(data["time"] % 10, np.nan, data["x"] + unmodelled)}


SAMPLED = {"lab": "sampled = true", "analyser": 'sampled = true, node = "ns=2;s=x"'}


@pytest.mark.parametrize("kind", SAMPLED)
def test_real_peaks_that_the_model_lacks_are_kept(fit, kind):
    peaks = sum(2 * np.exp(-0.5 * ((np.arange(1200) - top) / 12) ** 2) for top in (200, 450, 700))
    found, result = fit(LAG.replace("0.03", f"0.03, {SAMPLED[kind]}"), results_every_10_s(0, peaks))
    assert not result.left_out and result.counts == (90, 30)
    assert found["x.noise"].value > 0.1


@pytest.mark.parametrize("kind", SAMPLED)
def test_mistyped_results_count_for_little(fit, kind):
    data = results_every_10_s(2)
    data["x"][[300, 610]] += [8, -1]
    found, result = fit(LAG.replace("0.03", f"0.03, fixed_sd = false, {SAMPLED[kind]}"), data)
    assert not result.left_out
    assert np.flatnonzero(np.isfinite(result.judgement.softened["x"])).tolist() == [300, 610]
    assert found["x.sd"].value == pytest.approx(0.03, rel=0.25)


def test_a_lab_result_that_the_next_bears_out_is_kept():
    data = results_every_10_s(3, 3.0 * (np.arange(1200) >= 600))
    data["x"][300] += 3
    unit = parse_config(LAG.replace("0.3,", "0.1,").replace("0.03", "0.03, sampled = true")).units["lag"]
    samples = Samples(data.pop("time").astype(float), data)
    assert samples.given_to(Estimator("lag", unit))[600].health["x"] == "disagrees"
    faults, softened = judge("lag", unit, samples)
    assert not faults and np.flatnonzero(np.isfinite(softened["x"])).tolist() == [300]


def test_factors_of_one_product_are_named_and_stay_near_their_guesses(fit):
    text = WRONG.replace("k0 * exp", "k0 * active * exp").replace(
        "ER = {", "active = { value = 1, sd = 0.3 }\nER = {"
    )
    found, result = fit(text, reactors.exothermic(3, 600)[0])
    assert result.indistinct == [["k0", "active"]]
    assert found["k0"].value * found["active"].value == pytest.approx(7.2e10, rel=0.005)
    assert 1 < found["active"].value < 1.33 and found["active"].online_sd == 0.3


def test_an_unmeasured_input_from_a_delayed_analyser_alone(fit):
    rng = np.random.default_rng(4)
    u = reactors.steps(rng, 1500, 25, -3, 3)
    (x,) = reactors.simulate(lambda x, u: [0.1 * (u + 0.7 - x)], [0], 1, u).T
    # A result every 10 s, 7 s late, in tenths, which the tag holds.
    held = np.concatenate([np.full(7, np.nan), np.repeat(10 * (x[::10] + rng.normal(0, 0.05, 150)), 10)[:-7]])
    text = LAG.replace("u - x", "u + bias - x").replace("u = {}", "u = {}\nbias = { value = 0, sd = 1 }")
    text = text.replace("sd = 0.03", 'sd = 0.01, scale = 0.1, sampled = true, fixed_sd = false, delay = "7s"')
    found, _ = fit(text, {"time": np.arange(1500), "u": u, "x": held})
    assert found["bias"].value == pytest.approx(0.7, abs=0.03)
    assert found["k"].value == pytest.approx(0.1, rel=0.03)
    assert found["x.sd"].value == pytest.approx(0.05, rel=0.25)


def test_a_lab_keeps_its_sd_and_so_does_a_sensor_that_is_told_to(fit):
    found, _ = fit(LAG.replace("0.03", "0.03, sampled = true"), results_every_10_s(1, 0.5))
    assert set(found) == {"k", "x.noise"}
    found, _ = fit(LAG.replace("0.03", "0.03, fixed_sd = true"), noisy_lag(1, 200))
    assert set(found) == {"k", "x.noise"}


@pytest.mark.parametrize("guess", [0.002, 0.2])
def test_a_drift_is_found(fit, guess):
    rng = np.random.default_rng(2)
    u, bias = reactors.steps(rng, 2000, 25, -3, 3), np.cumsum(rng.normal(0, 0.02, 2000))
    x = lfilter([0, -np.expm1(-0.1)], [1, -np.exp(-0.1)], u + bias)
    text = LAG.replace("u - x", "u + bias - x")
    text = text.replace("u = {}", f"u = {{}}\nbias = {{ value = 0, sd = 2, drift = {guess} }}")
    found, _ = fit(text, {"time": np.arange(2000), "u": u, "x": x + rng.normal(0, 0.03, 2000)})
    assert found["bias.drift"].value == pytest.approx(0.02, rel=0.2)
    assert found["bias"].online_sd == pytest.approx(0.02 * 2000**0.5, rel=0.25)


def test_a_fit_that_does_worse_on_the_results_held_out_changes_nothing(fit):
    """The plant goes back to the file's constant there. Mostly, but not always, that favours the file."""
    text, worse = LAG.replace("0.03", "0.03, sampled = true").replace("sd = 1 }", "sd = 0.01 }"), 0
    for seed in (3, 4, 5):
        early, late = (noisy_lag(seed, 1200, k=k, noise=0, sd=0.03) for k in (0.1, 0.3))
        data = early | {"x": np.where(early["time"] < 900, early["x"], late["x"])}
        data["x"][early["time"] % 10 > 0] = np.nan
        _, result = fit(text, data)
        before, after = result.decision.validation["x"]
        assert before.count == after.count == 30
        if after.rms > 1.1 * before.rms:
            last, worse = describe(result, Samples(data["time"], data), str)[-1], worse + 1
            assert not result.changes and "keeps your numbers: the fit made x worse" in last
    assert worse


def test_changes_that_the_results_bear_out_are_written_with_the_turnaround_allowed_for(fit):
    text = LAG.replace("sd = 1 }", "sd = 0.02 }").replace("0.03", "0.03, sampled = true")
    _, prompt = fit(text, results_every_10_s(1))
    assert prompt.changes["model", "parameters", "k", "value"] == pytest.approx(0.1, rel=0.03)
    assert prompt.decision.reason == "the results held out are predicted better"
    _, slow = fit(text.replace("sampled", 'turnaround = "45s", sampled'), results_every_10_s(1))
    (at_once, _), (later, _) = (each.decision.validation["x"] for each in (prompt, slow))
    assert later.baselines["last_result"] > 1.3 * at_once.baselines["last_result"]


def test_a_noise_of_which_the_data_say_little_keeps_its_guess(fit):
    hidden = 'noise = 0.02 }, y = { rate = "-y", initial = 0, initial_sd = 1, noise = 0.0123456 } }'
    text = LAG.replace("noise = 0.02 } }", hidden).replace("(u - x)", "(u + y - x)")
    found, result = fit(text, noisy_lag(2, 400, noise=0.03, sd=0.2))
    assert found["y.noise"].value == 0.0123456 and ("model", "states", "y", "noise") not in result.changes
    assert ("sensors", "x", "sd") in result.changes


@pytest.mark.parametrize(("runs", "sd"), [(2, 1.0), (6, 0.2)])
def test_a_few_runs_lower_no_noise_level(fit, runs, sd):
    batches = [noisy_lag(seed, 100) for seed in range(runs)]
    data = {key: np.concatenate([each[key] for each in batches]) for key in "ux"}
    data |= {"time": np.arange(100 * runs), "batch": 1 + np.arange(100 * runs) // 100}
    text = LAG.replace("sd = 0.03", "sd = 1.0") + '[units.lag.run]\nid = { column = "batch" }'
    found, _ = fit(text, data)
    assert found["x.sd"].value == pytest.approx(sd, rel=0.15)
    assert abs(found["k"].value - 0.1) < 3 * found["k"].error < 0.1


def test_the_input_and_the_time_at_which_the_model_cannot_be_computed_are_named(fit):
    data = noisy_lag(0, 300)
    data["u"] = np.exp(data["u"])
    data["u"][70] = 0
    found, result = fit(text := LAG.replace("(u - x)", "(log(u) - x)"), data)
    assert np.flatnonzero(result.judgement.faults["u", "uncomputable"]).tolist() == [70]
    assert found["k"].value == pytest.approx(0.1, rel=0.1)
    data["u"][70:100] = 0
    with pytest.raises(
        StirsenseError, match=r"input u at 10% of the samples, first at 70\.0, where it reads 0"
    ):
        fit(text, data)
    guarded = parse_config(text.replace("log(u)", "max(log(u), -5)")).units["lag"]
    samples = Samples(data["time"], {key: data[key] for key in "ux"})
    assert not undefined_readings(guarded, samples, samples.given_to(Estimator("lag", plain(guarded, ()))))


def test_a_unit_without_equations_has_nothing_to_fit(tmp_path):
    (tmp_path / "u.toml").write_text(NO_EQUATIONS)
    with pytest.raises(StirsenseError, match="has no equations"):
        fit_files(tmp_path / "u.toml", None, [], ReadOptions(), tmp_path / "new.toml", 100)


@pytest.mark.parametrize("passes", [3, 60])
def test_ctrl_c_gives_the_best_so_far(passes):
    data, count = noisy_lag(0, 400), itertools.count()

    def advance(_):
        if next(count) == passes:
            raise KeyboardInterrupt

    samples = Samples(data.pop("time").astype(float), data)
    result = fit_unit("lag", parse_config(LAG).units["lag"], samples, advance)
    assert result.interrupted and result.after.fitted >= result.before.fitted
    assert (result.after.fitted > -0.5) == (passes > 3)
    assert "Ctrl-C" in describe(result, samples, str)[-1]


def test_a_fit_to_a_plant_with_a_side_reaction_is_honest_on_another_run():
    assert fitted_misses("exothermic", "side reaction", 102) == []


def test_a_bound_holds(fit):
    found, _ = fit(LAG.replace("sd = 1 }", "sd = 1, min = 0.15 }"), noisy_lag(5, 400))
    assert found["k"].value == 0.15 and found["k"].at_limit


def test_too_few_readings(fit):
    with pytest.raises(StirsenseError, match="only 5 samples"):
        fit(LAG, noisy_lag(0, 5))


CHANGES = {
    ("model", "parameters", "k0_1", "value"): 4.5e11,
    ("model", "parameters", "k0_1", "sd"): 2.5e-7,
    ("model", "states", "T1", "noise"): 0.25,
    ("sensors", "T1", "sd"): 0.5,
}
OTHER = '\n[units.other]  # last\nmodel = { kind = "cstr_train", reactors = 2 }'
STYLES = [
    '[units."a b".model]  # one\nkind = "cstr_train"\nreactors = 1\n[units."a b".sensors]\nT1 = {sd=1}  # two\n',
    '[units."a b"]\nmodel = { kind = "cstr_train", reactors = 1 }  # one\nsensors.T1.sd = 1  # two\n',
    '[units."a b"]\nmodel.kind = "cstr_train"  # one\nmodel.reactors = 1\nsensors = { T1 = { sd = 1 } }  # two\n',
    '[units."a b".model]\nkind = "cstr_train"\nreactors = 1\n[units."a b".sensors.T1]\nsd = 1  # two\n'
    '[units."a b".model.parameters]\nk0_1 = 5e5  # one\n[http]\n[units."a b".model.states.T1]\ninitial = 300\n',
    '[units."a b".model]\nkind = "cstr_train"\nreactors = 1\nparameters.k0_1.value = 5e5  # one\n'
    'states.T1 = { initial = 300 }  # two\nstates.Tj1.initial = 300\n[units."a b".sensors]\nT1.sd = 1\n',
]


@pytest.mark.parametrize("text", STYLES)
def test_any_style_of_toml_is_rewritten_with_its_comments(text):
    new = rewrite(text + OTHER, "a b", CHANGES)
    unit = parse_config(new).units["a b"]
    k0 = unit.model.parameters["k0_1"]
    assert (k0.value, k0.sd, unit.model.states["T1"].noise, unit.sensors["T1"].sd) == tuple(CHANGES.values())
    assert "# one" in new and "# two" in new and OTHER in new and "4.5e11" in new


def test_the_tutorial_ends_with_a_good_estimate(tmp_path):
    page = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
    page = page.partition("What equations add")[2]
    model, live = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "tank.toml").write_text(model)
    for line in re.findall(r"(?m)^(?:plant-sim .*--record|stirsense (?:fit|replay tuned)).*", page):
        program, *arguments = line.replace("2h", "40min").split()
        subprocess.run(
            [sys.executable, "-m", program.replace("-", "_"), *arguments], cwd=tmp_path, check=True
        )
    out, history = (reactors.read_csv(tmp_path / name)[1000:] for name in ("after.csv", "history.csv"))
    error = out["CA"] - history["truthCA1"]
    assert (out["quality"] == "good").mean() > 0.95
    assert np.sqrt(np.mean(error**2)) < 0.03 and np.mean(np.abs(error) < 1.96 * out["CA_sd"]) > 0.85
    assert (
        "CA" in Estimator.from_config(parse_config((tmp_path / "tuned.toml").read_text() + live)).config.write
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_top_of_a_bent_ridge_within_its_bounds(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 4, 300)
    readings = 3 * np.exp(-0.5 * times) + np.exp(-2 * times) + rng.normal(0, 0.02, 300)
    lower, upper = np.array([-9, -9, -9, -9, -9.0]), np.array([9, 9, 9, 0.5 if seed % 2 else 9, 9.0])

    def terms(point):
        slow, slow_rate, fast, fast_rate, sd = np.exp(point)
        errors = readings - slow * np.exp(-0.3 * slow_rate * times) - fast * np.exp(-fast_rate * times)
        return -np.log(sd) - 0.5 * (errors / sd) ** 2

    def cost(point):
        return 2.5 * np.log1p(point**2 / 4).sum() - terms(point).sum()

    found = Search(lambda point: lambda: terms(point), lower, upper).maximise(np.zeros(5))
    polished = minimize(cost, found.point, method="SLSQP", bounds=np.transpose([lower, upper]))
    assert found.converged and cost(found.point) < polished.fun + 0.1
    assert (found.point <= upper).all() and np.exp(found.point[4]) == pytest.approx(0.02, rel=0.15)


def test_an_input_that_no_equation_uses_is_not_taken_for_a_sensor(fit):
    columns = noisy_lag(0, 600)
    columns["x"][::2] = np.nan
    _, plain = fit(LAG, columns)
    _, more = fit(LAG.replace("u = {}", "other = {}\nu = {}"), columns | {"other": np.arange(600.0)})
    assert (more.counts, more.left_out) == (plain.counts, plain.left_out)
    assert more.changes == pytest.approx(plain.changes)
