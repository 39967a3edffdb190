import codecs

import numpy as np
import pytest

from stirsense import ConfigError, Estimator, StirsenseError
from stirsense.config import load_config, parse_config
from stirsense.examples import example_names, example_text
from stirsense.model.definition import define_model
from tests.support.models import estimator, state
from tests.support.trains import recorded, train_estimator

TRAIN, LINEAR = example_text("train"), example_text("linear")


@pytest.mark.parametrize("name", example_names())
def test_every_example_runs(name):
    config = parse_config(example_text(name))
    (unit,) = config.units.values()
    bank = Estimator.from_config(config, observers=["ekf"] if unit.model.has_equations else None)
    results = {} if unit.model.has_equations else dict.fromkeys(unit.sensors, 1.0)
    assert np.isfinite(bank.step(0.0, results).values).all()


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (
            TRAIN,
            "sample_period",
            "sample_peroid",
            "units.train1.sample_peroid: unknown key; did you mean 'sample_period'",
        ),
        (TRAIN, '"0.6s"', "0.6", "units.train1.sample_period: 0.6 is not a duration"),
        (TRAIN, '"0.6s"', '"0s"', "units.train1.sample_period: must be greater"),
        (TRAIN, "reactors = 3", "reactors = 11", "model.reactors: must be less than or equal to 10, not 11"),
        (TRAIN, "reactors = 3", "reactors = 2", "sensors.T3: is not a state"),
        (TRAIN, "reactors = 3", "reactors = 3\nparameters.K0 = 1", "parameters.K0: .*did you mean 'k0'"),
        (TRAIN, "reactors = 3", "reactors = 3\nstates.CA4.noise = 1", "model.states.CA4: is not the train's"),
        (TRAIN, "reactors = 3", "reactors = 3\nparameters.V.value = -1", "parameters.V_1: -1 is outside"),
        (TRAIN, "reactors = 3", "reactors = ", "not valid TOML.*line 21"),
        (TRAIN, "CA0 = { value = 2.0 }", "", "inputs.CA0: is missing"),
        (
            TRAIN,
            "CA0 = { value = 2.0 }",
            'CA0 = { value = 2.0, column = "a" }',
            "inputs.CA0.column: cannot go with",
        ),
        (
            TRAIN,
            "CA0 = { value = 2.0 }",
            "CA0 = { value = nan }",
            "inputs.CA0.value: must be a finite number",
        ),
        (
            TRAIN,
            "CA0 = { value = 2.0 }",
            "CA0 = { value = 2.0, drift = 1 }",
            "inputs.CA0.drift: needs an `sd`",
        ),
        (TRAIN, "sd = 0.01", 'sd = "0.01"', "sensors.lab.sd: must be a number"),
        (TRAIN, "sd = 0.01", "sd = 0", "sensors.lab.sd: must be greater"),
        (TRAIN, "sd = 0.01, ", "", "sensors.lab.sd: is missing"),
        (TRAIN, "sd = 0.01", "sd = 0.01, range = [2, 1]", "sensors.lab.range: must be .low, high."),
        (TRAIN, "sampled = true, delay", "delay", "sensors.CA3.delay: needs `sampled = true`"),
        (TRAIN, "nsu=urn:plant-sim;s=train1.F0", "FI101", "inputs.F0.node: 'FI101' is not a node id"),
        (TRAIN, "CA1       =", "CA9 =", "write.CA9: is not estimated"),
        (TRAIN, "CB1_estimate", "CA1_estimate", "write.CB1.node: .* writes to the same tag"),
        (TRAIN, "train1.CB1_estimate", "train1.T1", "would overwrite"),
        (TRAIN, "train1.CB1_estimate", "train1.F0", "would overwrite"),
        (
            TRAIN,
            '"0.6s"',
            '"1s"\nobservers = ["ekff"]',
            "observers: there is no observer 'ekff'; did you mean 'ekf'",
        ),
        (LINEAR, 'time_unit = "min"', "", "model.time_unit: is missing"),
        (LINEAR, "V  = {", "CA1 = {", "model.parameters.CA1: is also a name under model.states"),
        (LINEAR, "V  = {", "exp = {", "model.parameters.exp: is the name of a function"),
        (LINEAR, "initial = 0, ", "", "model.states.CC1.initial: is missing"),
        (LINEAR, "initial = 0, ", "initial = 0, min = 1, ", "model.states.CC1: 0 is outside"),
        (LINEAR, "reactor", "\0", "not valid TOML"),
        ("", "", "", "units: is missing"),
        ("a = " + "[" * 5000, "", "", "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_by_file_and_key(tmp_path, text, old, new, message):
    path = tmp_path / "plant.toml"
    path.write_text(text.replace(old, new))
    with pytest.raises(ConfigError, match=f"plant.toml: .*{message}"):
        Estimator.from_file(path)


@pytest.mark.parametrize(
    ("mark", "codec"),
    [
        (b"", "utf-8-sig"),
        (b"", "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_a_file_from_a_windows_editor_reads_the_same(tmp_path, mark, codec):
    text = LINEAR.replace("mol/L", "µmol/L")
    (tmp_path / "a.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(codec))
    assert load_config(tmp_path / "a.toml").units == parse_config(text).units


def test_train_overrides_apply_to_all_tanks_or_to_one():
    overrides = "reactors = 3\nparameters = { k0 = { value = 4e5 }, k0_2 = { value = 3e5, sd = 0 } }"
    model = define_model(parse_config(TRAIN.replace("reactors = 3", overrides)).units["train1"])
    factors = {each.name: (each.value, each.sd) for each in model.constants if each.name.startswith("k0")}
    assert factors == {"k0_1": (4e5, 4e5), "k0_2": (3e5, 0.0), "k0_3": (4e5, 4e5)}


def test_the_train_agrees_with_the_simulators_own_equations():
    run = recorded(0, 30)
    inputs = {name: run.readings[name][:300] for name in ("F0", "T0", "Tj0")}
    result = train_estimator(["ekf"]).run(run.times[:300], inputs)
    for name in list(result.values)[:15]:
        # The simulator's catalyst has lost a third of a per cent by the end.
        np.testing.assert_allclose(
            result.values[name], run.truth[name][:300], rtol=4e-3 if name[0] == "C" else 2e-5, atol=1e-6
        )


def test_scale_offset_and_range_apply_to_raw_readings():
    sensors = {"T": {"sd": 0.01, "scale": 2.0, "offset": 273.15, "range": [280, 400]}}
    bank = estimator({"T": state("0", 300.0, 100.0, 0.0)}, sensors, observers=["ekf"])
    assert bank.step(0.0, {"T": 100.0}).states["T"].value == 300.0
    assert bank.step(1.0, {"T": 10.0}).states["T"].value == pytest.approx(293.15, abs=1e-5)


def test_misuse_from_python_is_named(tmp_path):
    bank = train_estimator(["ekf"])
    bank.step(5.0, {"T1": None, "CA0": 2.0})
    for call, message in [
        (lambda: bank.step(5.0, {}), "5.0 follows 5.0"),
        (lambda: bank.step(np.nan, {}), "nan follows"),
        (lambda: bank.step(6.0, {"t1": 300.0}), "did you mean 'T1'"),
        (lambda: bank.step(6.0, {"T1": "warm"}), "T1 is not a number"),
        (lambda: bank.run([6.0, 8.0, 7.0], {}), "7.0 follows 8.0"),
        (lambda: bank.run([6.0, 7.0], {"T1": [300.0]}), "1 readings for 2 times"),
        (lambda: train_estimator(unit="train2"), "no unit 'train2'"),
        (lambda: train_estimator(supervisor="vote"), "supervisor: must be 'evidence' or 'paper'"),
        (lambda: Estimator.from_file(tmp_path / "none.toml"), "none.toml: No such file"),
    ]:
        with pytest.raises(StirsenseError, match=message):
            call()
    assert bank.time == 5.0
    assert len(bank.run([], {})) == 0
