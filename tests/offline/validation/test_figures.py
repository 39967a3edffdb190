"""The figures, against a count that uses only `Estimator.step` and the model's closed form."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from stirsense import Estimator
from stirsense.cli import app
from stirsense.offline.validation.replaying import (
    NOT_RUNNING,
    OUT_OF_RANGE,
    OUT_OF_SERVICE,
    TOO_EARLY,
    Replay,
)
from tests.support.labs import CONFIG, LENGTH, amounts, in_chunks, record, unit_of, write_files
from tests.support.scores import score_unit

SENSORS = ("lab", "titre", "gc")
WITH_SUM = CONFIG + '[units.r.outputs]\nsum = { expression = "A + 2 * B" }\n'


def foreseen(config, rows, results):
    """The estimate for each sampling time, from an estimator that is then thrown away."""
    estimates, times = {}, np.arange(len(rows))
    ((_, columns),) = in_chunks(rows, len(rows))
    for time, is_own_row in {(each.time, each.time == each.row) for each in results}:
        estimator, count = Estimator("r", unit_of(config)), math.ceil(time)
        estimator.run(times[:count], {name: each[:count] for name, each in columns.items()})
        row = rows[count] if count == time else {}
        readings = {name: each for name, each in row.items() if not (is_own_row and name in SENSORS)}
        estimates[time, is_own_row] = estimator.step(time, readings)
    return estimates


def miss(guess, result):
    return np.maximum(guess - result.value, 0) if result.is_limit else guess - result.value


def model_alone(result):
    a, b = amounts(result.charge, result.age)
    return {"lab": a, "titre": b, "gc": a + 2 * b}[result.sensor]


def count(sensor, estimates, given, scored):
    table = []
    for result in (each for each in scored if each.sensor == sensor):
        estimate = estimates[result.time, result.time == result.row]
        value, sd, _ = (estimate.states | estimate.outputs)[{"lab": "A", "titre": "B", "gc": "sum"}[sensor]]
        variance = sd**2 + (0.05**2 + (0.02 * value) ** 2 if sensor == "lab" else 0.1**2)
        known = [
            each
            for each in given
            if each[:2] == result[:2] and each.row <= result.time and each.time < result.time
        ]
        bias = 0.0
        for place, each in enumerate(known):
            bias -= (0.3 if place else 1) * miss(model_alone(each) + bias, each)
        alone = model_alone(result)
        guesses = value, known[-1].value if known else math.nan, alone, alone + bias
        is_inside = abs(miss(value, result)) < 1.959964 * math.sqrt(variance)
        table.append([is_inside, estimate.quality == "good", *(miss(each, result) for each in guesses)])
    inside, good, *errors = np.array(table).T
    is_compared, rms = np.isfinite(errors[1]), np.sqrt(np.mean(errors[0] ** 2))
    own, *baselines = np.sqrt(np.mean(np.square(errors)[:, is_compared], axis=1))
    figures = {"rms": rms, "bias": errors[0].mean(), "coverage": inside.mean(), "good": good.mean()}
    names = "last_result", "model_alone", "model_with_bias"
    return (
        {"count": len(table)} | figures,
        dict(zip(names, baselines, strict=True)),
        {"count": is_compared.sum(), "rms": own},
    )


def validated(tmp_path, rows, config, *options):
    arguments = [
        "validate",
        *write_files(tmp_path, rows, config),
        "--json",
        str(tmp_path / "r.json"),
        *options,
    ]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    return json.loads((tmp_path / "r.json").read_text())["sensors"]


def assert_equal(got, estimates, given, scored):
    assert list(got) == list(SENSORS)
    for sensor in SENSORS:
        figures, baselines, compared = count(sensor, estimates, given, scored)
        assert (got[sensor].pop("influences"), got[sensor].pop("learnt")[:6]) == ([], "No tag")
        assert {key: got[sensor]["baselines"][key] for key in baselines} == pytest.approx(baselines, rel=1e-4)
        assert got[sensor]["compared"] == pytest.approx(compared, abs=1e-5)  # a copy draws its particles anew
        assert {key: got[sensor][key] for key in figures} == pytest.approx(figures, abs=1e-5)


def test_every_result_is_scored_before_it_is_known(tmp_path):
    rows, results = record(("B1", "B2"))
    assert any(each.is_limit for each in results)
    got = validated(tmp_path, rows, CONFIG)
    assert got["lab"]["rms"] > 7, "the slip, which the estimator sets aside, must count"
    assert [each["time"] for each in got["lab"]["slips"]] == ["61 s"] and not got["gc"]["slips"]
    assert got["lab"]["without_slips"]["rms"] < 0.3
    assert_equal(got, foreseen(WITH_SUM, rows, results), results, results)


def test_only_the_results_that_are_kept_back_are_scored(tmp_path):
    """Here each of the analyser's results comes just as its next sample is drawn."""
    rows, results = record(("B1", "B2"), delay=3)
    given = [
        result
        for key in dict.fromkeys(each[:2] for each in results)
        for result in [each for each in results if each[:2] == key][::3]
    ]
    scored = [each for each in results if each not in given]
    thinned = [{name: each for name, each in row.items() if name not in SENSORS} for row in rows]
    for each in given:
        thinned[each.row][each.sensor] = rows[each.row][each.sensor]
    got = validated(tmp_path, rows, CONFIG.replace("4.5s", "3s"), "--use-every", "3")
    assert_equal(got, foreseen(WITH_SUM.replace("4.5s", "3s"), thinned, scored), given, scored)


@pytest.mark.parametrize("use_every", [1, 2])
def test_the_size_of_the_chunks_does_not_matter(use_every):
    rows, _ = record()
    whole, *others = (
        list(Replay("r", unit_of(), use_every).records(in_chunks(rows, n))) for n in (999, 1, 7)
    )
    assert len(whole) > 30
    assert others == [whole, whole]


def test_looking_ahead_leaves_the_estimator_as_it_was():
    rows, _ = record()
    replay, seen = Replay("r", unit_of()), []
    list(replay.records(in_chunks(rows, 999), seen.append))
    plain = Estimator("r", unit_of()).run(*next(in_chunks(rows, 999)))
    for name in ("A", "B", "k"):
        np.testing.assert_array_equal(seen[0].values[name], plain.values[name])
        np.testing.assert_array_equal(seen[0].sd[name], plain.sd[name])


def test_some_runs_or_a_span_are_scored_after_all_that_came_before():
    rows, results = record()
    errors = [
        each.error for each in Replay("r", unit_of()).records(in_chunks(rows, 99)) if each.sensor == "lab"
    ]
    labs = [each for each in results if each.sensor == "lab"]
    for choice, chosen in (
        ({"runs": ["B3"]}, [each.run == "B3" for each in labs]),
        ({"start": 20, "end": 61}, [20 <= each.time <= 61 for each in labs]),
    ):
        score = score_unit(unit_of(), in_chunks(rows, 99), **choice)["lab"]
        assert (score.count, score.bias) == (sum(chosen), pytest.approx(np.array(errors)[chosen].mean()))


def test_results_that_cannot_be_scored_are_counted():
    rows, results = record(["B1"])
    rows[1]["gc"] = 6.0  # of a sample from before the file
    rows[LENGTH + 2]["lab"] = 1500.0
    rows[3]["titre"] = rows[4]["titre"] = 9999.0
    rows[5]["lab"] = -5000.0  # below the state's `min`, which is the model's word and not the sensor's
    config = CONFIG.replace('measures = "B",', 'measures = "B", range = [-1, 20],')
    unit = unit_of(config.replace('"0.1 * charge",', '"0.1 * charge", min = 0,'))
    replay = Replay("r", unit)
    records = list(replay.records(in_chunks(rows, 4)))
    assert [replay.unscored(each) for each in SENSORS] == [
        {NOT_RUNNING: 1},
        {OUT_OF_RANGE: 1},
        {TOO_EARLY: 1},
    ]
    assert len(records) == len(results) + 1


def test_a_sensor_whose_results_are_kept_back_is_not_overdue():
    rows, _ = record(["B1"])
    paced = unit_of(CONFIG.replace('measures = "B",', 'measures = "B", every = "6s",'))
    plain, got = (score_unit(each, in_chunks(rows, 99), use_every=6)["titre"] for each in (unit_of(), paced))
    assert got.good == plain.good > 0.5


def test_a_sensor_out_of_service_is_neither_read_nor_scored():
    rows, results = record(["B1"])
    tag = 'in_service = { column = "up" }, sd = '
    config = CONFIG.replace("B = { sd = ", "B = { " + tag).replace(
        '"A + 2 * B", sd = ', '"A + 2 * B", ' + tag
    )
    ((times, columns),) = in_chunks(rows, len(rows))
    # B is pulled out just as a lab sample is drawn.
    is_up = (times < 14) | (times > 22)
    columns |= {"B": np.where(is_up, columns["B"], 3.0), "B.in_service": is_up, "gc.in_service": is_up}
    replay = Replay("r", unit_of(config))
    records = list(replay.records([(times, columns)]))
    analysed = [each for each in results if each.sensor == "gc"]
    sound = [each.time for each in analysed if is_up[each.row] and is_up[int(each.time)]]
    assert [each.time for each in records if each.sensor == "gc"] == sound
    assert replay.unscored("gc") == {OUT_OF_SERVICE: len(analysed) - len(sound)} != {OUT_OF_SERVICE: 0}
    estimator = Estimator("r", unit_of(config))
    estimator.run(times[:14], {key: each[:14] for key, each in columns.items()})
    expected = estimator.step(14, {key: each[14] for key, each in columns.items() if key not in SENSORS})
    (got,) = (each for each in records if (each.sensor, each.time) == ("titre", 14))
    assert (got.estimate, got.is_good) == (expected.states["B"].value, expected.quality == "good")
