"""`replay --smooth`, against a Rauch-Tung-Striebel smoother written here, and against true values."""

import errno
import io
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from stirsense import Estimator, StirsenseError
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.offline.smoother import open_smoother
from stirsense.smoothing import tapped_bank
from tests.support import batches, labs, reactors, tanks
from tests.support.flawed import PLANTS, score, simulate
from tests.support.hindsight import smoothed
from tests.support.models import LinearPlant, columns, estimator, state


def rts(mean, covariance, steps):
    """Each step is a transition, a push, the noise, and a list of readings as (slopes, value, sd)."""
    priors, filtered = [], []
    for transition, push, noise, readings in steps:
        mean, covariance = transition @ mean + push, transition @ covariance @ transition.T + noise
        priors.append((mean, covariance))
        for slopes, value, sd in readings:
            if not np.isnan(value):
                gain = covariance @ slopes / (slopes @ covariance @ slopes + sd**2)
                mean = mean + gain * (value - slopes @ mean)
                covariance = covariance - np.outer(gain, slopes @ covariance)
        filtered.append((mean, covariance))
    means, covariances = (np.array(each) for each in zip(*filtered, strict=True))
    for k in range(len(steps) - 2, -1, -1):
        gain = covariances[k] @ steps[k + 1][0].T @ np.linalg.inv(priors[k + 1][1])
        means[k] += gain @ (means[k + 1] - priors[k + 1][0])
        covariances[k] += gain @ (covariances[k + 1] - priors[k + 1][1]) @ gain.T
    return means, covariances


def sds_of(covariances):
    return np.sqrt(np.einsum("kii->ki", covariances))


def linear_case(delay, euler=False, **unit):
    """Uneven steps, missing readings, a silence, and `mix` as a lab. Ours, then the exact means and sds."""
    plant, random = LinearPlant(0, longest=2 if euler else 40), np.random.default_rng(1)
    times, reported = plant.times, np.arange(20, len(plant.times), 17)
    b, lab = np.full((2, len(times)), np.nan)
    drawn = {times[k] - delay: k for k in reported}
    moments, steps, x = np.union1d(times, list(drawn)), [], random.normal(plant.initial, plant.initial_sd)
    for before, time in zip([moments[0], *moments], moments, strict=False):
        span, k = time - before, np.searchsorted(times, time)
        moves, push, noise = plant._discretised(span)
        if euler:
            moves, push, noise = np.eye(3) + plant.A * span, plant.B * span, np.diag(plant.noise**2) * span
        push = push * plant.u[np.searchsorted(times, before, "right") - 1]
        x, readings = moves @ x + push + random.multivariate_normal(np.zeros(3), noise), []
        if times[k] == time and not 100 <= k < 130 and random.random() > 0.3:
            b[k] = random.normal(plant.H[0] @ x, 0.05)
            readings.append((plant.H[0], b[k], 0.05))
        if time in drawn:
            lab[drawn[time]] = random.normal(plant.H[1] @ x, 0.1)
            readings.append((plant.H[1], lab[drawn[time]], 0.1))
        steps.append((moves, push, noise, readings))
    means, covariances = rts(plant.initial, np.diag(plant.initial_sd**2), steps)
    config = plant.estimator(model={"integrator": "euler"} if euler else {}, **unit).config
    mix = config.sensors["mix"].model_copy(update={"sampled": True, "delay": delay})
    ours = Estimator("unit", config.model_copy(update={"sensors": config.sensors | {"mix": mix}}))
    own = np.isin(moments, times)
    result = smoothed(ours, times, {"u": plant.u, "b": b, "mix": lab}, chunk=45)
    np.testing.assert_array_equal(result.times, times)
    return result, means[own], sds_of(covariances)[own]


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(tapped_bank, "_MOST_ROWS", 16)


@pytest.mark.parametrize("delay", [0.0, 3.0, 3.2])
def test_is_the_exact_smoother_to_rounding(short_blocks, delay):
    """Euler's steps leave no error of integration."""
    result, means, sds = linear_case(delay, euler=True, observers=["ekf"])
    np.testing.assert_allclose(columns(result.values, "abc"), means, rtol=0, atol=1e-11)
    np.testing.assert_allclose(columns(result.sd, "abc"), sds, rtol=1e-10)


@pytest.mark.parametrize("delay", [0.0, 3.2])
def test_is_the_exact_smoother_across_long_gaps(short_blocks, delay):
    result, means, sds = linear_case(delay, observers=["ekf"])
    assert (np.abs(columns(result.values, "abc") - means) < 0.01 * sds).all()
    np.testing.assert_allclose(columns(result.sd, "abc"), sds, rtol=1e-5)


def test_the_default_bank_is_close_to_it_on_a_plant_that_obeys_its_model():
    result, means, sds = linear_case(3.2)
    assert np.sqrt(np.mean(((columns(result.values, "abc") - means) / sds) ** 2)) < 0.1
    ratios = columns(result.sd, "abc") / sds
    assert ratios.min() > 0.9  # the lab's residuals calibrate the band, and they are few
    assert 0.98 < np.median(ratios) < 1.1


def test_the_length_of_a_block_changes_nothing(monkeypatch):
    run = simulate("exothermic", "side reaction", 3, samples=600)

    def rows():
        unit = Estimator.from_config(parse_config(PLANTS["exothermic"].toml), observers=["ekf", "adaptive"])
        return smoothed(unit, run.times, run.readings)._rows

    whole = rows()
    monkeypatch.setattr(tapped_bank, "_MOST_ROWS", 37)
    np.testing.assert_array_equal(rows(), whole)


def test_goes_through_events_and_never_across_the_start_of_a_run(short_blocks):
    plant = batches.Batches()
    unit = batches.batch_estimator(observers=["adaptive"], screening=False)
    result, (filtered, spreads) = smoothed(unit, *plant.part(0)), plant.exact()
    purity, variance = 1.0, batches.PURITY_SD**2
    for first in plant.firsts:
        charge, steps = plant.readings["charge"][first], []
        for k in range(batches.LENGTH):
            event, moves = plant._event(k), plant._transition if k else np.eye(3)
            readings = [
                (np.eye(3)[1], plant.readings["B"][first + k], batches.SD),
                (np.eye(3)[0], plant.readings["lab"][first + k], batches.LAB_SD),
            ]
            noise = event @ plant._noise @ event.T * bool(k)
            steps.append((event @ moves, np.array([3.0 * (k == batches.DOSE_AT), 0, 0]), noise, readings))
        along = np.array([charge, 0, 1])
        start = variance * np.outer(along, along) + np.diag([0.05 * charge, 0.01, 0]) ** 2
        means, covariances = rts(purity * along, start, steps)
        rows, names = slice(first, first + batches.LENGTH), ("A", "B", "purity")
        np.testing.assert_allclose(columns(result.values, names)[rows], means, atol=2e-4)
        np.testing.assert_allclose(columns(result.sd, names)[rows], sds_of(covariances), rtol=1e-4)
        np.testing.assert_allclose(result.values["total"][rows], means[:, :2].sum(axis=1), atol=2e-4)
        np.testing.assert_allclose(
            result.sd["total"][rows] ** 2, covariances[:, :2, :2].sum((1, 2)), rtol=2e-4
        )
        purity, variance = filtered[rows][-1, 2], spreads[rows][-1, 2, 2]
    assert set(result.quality[~plant.running]) == {"bad"}


def test_beats_the_filter_on_flawed_plants_and_still_covers():
    """Not on each: where the filter's error is a steady one, later readings share it."""
    ratios = []
    for name, flaw in [
        ("exothermic", "catalyst decay"),
        ("exothermic", "feed wander"),
        ("chemostat", "dead time"),
        ("polymer", "sensor bias"),
    ]:
        run, config = simulate(name, flaw, 101, samples=3000), parse_config(PLANTS[name].toml)
        live = Estimator.from_config(config).run(run.times, run.readings)
        result = smoothed(Estimator.from_config(config), run.times, run.readings)
        after = score(run, result)
        ratios.append(after.rms / score(run, live).rms)
        assert min(after.good, after.coverage) > 0.9, flaw
        assert after.far_off < 0.005, flaw
        assert not (result.quality == "good")[live.quality != "good"].any()
    assert np.mean(ratios) < 0.9
    assert max(ratios) < 1.2


def tank_case(feeds, errors=0.0, feed=None, **unit):
    a, b = tanks.solved(feeds)
    readings, times = {"B": b + tanks.noise(len(b), 0.003) + errors}, tanks.times(len(b))
    live, after = (tanks.tank({"B": {"sd": 0.003}}, feed or {"value": 1.0, "sd": 0.1}, **unit) for _ in "12")
    return live.run(times, readings), smoothed(after, times, readings), a, b


@pytest.mark.parametrize("size", [0.1, 0.5, -0.5])
def test_a_sudden_change_is_not_spread_over_the_time_before_it(size):
    live, result, a, _ = tank_case(np.where(np.arange(1200) < 600, 1.0, 1.0 + size))
    assert tanks.worst_good(result, "A", a) < 4 < tanks.worst_good(live, "A", a)
    assert (np.abs(result.values["A"] - a) < 3 * result.sd["A"])[:600].all()
    assert (result.quality[50:550] == "good").all()
    assert (result.quality[800:] == "good").all()


@pytest.mark.parametrize(("size", "seed"), [(0.08, 0), (0.08, 2), (0.3, 0)])
def test_a_change_that_only_the_lab_sees_is_doubted_from_the_last_result_before_it(size, seed):
    _, b = tanks.solved(np.where(np.arange(1600) < 1010, 1.0, 1.0 + size))
    times, readings = tanks.times(len(b)), {"lab": tanks.sampled(b, 100, 0.005, seed)}
    sensors = {"lab": {"measures": "B", "sd": 0.005, "sampled": True}}
    live, after = (tanks.tank(sensors, {"value": 1.0}) for _ in "12")
    result = smoothed(after, times, readings)
    assert tanks.worst_good(result, "B", b) < 4 < tanks.worst_good(live.run(times, readings), "B", b)
    assert (result.quality[50:800] == "good").all()


def test_a_sensor_that_steps_does_not_spoil_the_time_before():
    _, result, _, b = tank_case(np.ones(700), np.where(np.arange(700) < 600, 0.0, 0.1))
    assert tanks.worst_good(result, "B", b) < 4
    assert (result.quality[50:580] == "good").all()
    assert (result.quality[600:] != "good").all()


def test_a_withheld_reading_leaves_no_trace():
    spike = np.arange(400) == 200
    _, spiked, *_ = tank_case(np.ones(400), np.where(spike, 0.2, 0.0), observers=["adaptive", "ekf"])
    _, blank, *_ = tank_case(np.ones(400), np.where(spike, np.nan, 0.0), observers=["adaptive", "ekf"])
    assert (np.abs(spiked.values["B"] - blank.values["B"]) < 0.1 * blank.sd["B"]).all()
    assert spiked.quality[200] == "uncertain"


def test_bounds_hold():
    _, result, *_ = tank_case(np.zeros(600), feed={"value": 0.0, "sd": 0.5})
    assert min(result.values["A"].min(), result.values["B"].min()) >= 0
    assert result.values["A"][-300:].max() < 0.01


def test_states_without_noise_are_traced_back_to_their_start():
    """Their variance falls to nothing, and the way back magnifies every error by as much."""
    states = {"A": state("-0.2 * A", 1.0, 0.5, 0.0), "B": state("0.2 * A - 0.05 * B", 0.0, 0.0, 0.0)}
    times = np.arange(1500.0)
    shape = (np.exp(-0.05 * times) - np.exp(-0.2 * times)) * 0.2 / 0.15
    readings = 1.3 * shape + tanks.noise(len(times), 0.05)
    result = smoothed(estimator(states, {"B": {"sd": 0.05}}, observers=["ekf"]), times, {"B": readings})
    precision = 1 / 0.5**2 + shape @ shape / 0.05**2
    assert result.values["A"][0] == pytest.approx((1 / 0.5**2 + shape @ readings / 0.05**2) / precision, 1e-3)
    assert result.sd["A"][0] == pytest.approx(precision**-0.5, 1e-3)


@pytest.mark.parametrize(
    ("observers", "advice"), [(["ukf"], "add `ekf`"), (["ekf", "mhe"], "add `adaptive`")]
)
def test_a_bank_with_no_filter_to_go_back_through_is_refused(observers, advice):
    with pytest.raises(StirsenseError, match=advice):
        tank_case(np.ones(5), observers=observers)


def test_memory_does_not_grow_with_the_record():
    def peak(chunks):
        unit = tanks.tank({"B": {"sd": 0.003}}, {"value": 1.0, "sd": 0.1}, observers=["ekf"])
        tracemalloc.start()
        with open_smoother(unit) as smoother:
            for chunk in range(chunks):
                times = tanks.times(1000) + 1000 * tanks.PERIOD * chunk
                smoother.add(times, {"B": 2 / 3 + tanks.noise(1000, 0.003, chunk)}, times)
            smoother.go_back(lambda count: None)
            assert sum(len(result) for result, _ in smoother.results()) == 1000 * chunks
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)  # loads the machine code
    assert peak(60) < peak(4) + 100_000  # one number for each further row would be 448,000 bytes


def test_the_command_writes_the_same_columns_with_smaller_errors(tmp_path):
    data, truth = reactors.exothermic(0, 400)
    (tmp_path / "plant.toml").write_text(example_text("exothermic"))
    reactors.write_csv(tmp_path / "data.csv", data)
    line = [
        sys.executable,
        "-m",
        "stirsense",
        "replay",
        "plant.toml",
        "data.csv",
        "-o",
        "out.csv",
        "--smooth",
    ]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert "400 rows, smoothed" in done.stderr
    out = reactors.read_csv(tmp_path / "out.csv")
    assert out.dtype.names == ("time", "observer", "quality", "Ca", "Ca_sd", "T", "T_sd", "k0", "k0_sd")
    np.testing.assert_array_equal(out["time"], data["time"])
    live = Estimator.from_file(tmp_path / "plant.toml").run(data.pop("time"), data)
    assert np.std(out["Ca"] - truth["Ca"]) < np.std(live.values["Ca"] - truth["Ca"])


def test_nothing_is_carried_back_across_a_restart():
    """The model runs away within one sample, so every filter fails and starts again."""
    times, feed = np.arange(120.0), np.where(np.arange(120) == 60, 100.0, 0.0)
    readings = {"u": feed, "x": np.where(times <= 60, 1.0, 1.5) + tanks.noise(120, 0.05)}

    def run(count):
        states = {"x": state("0.01 * (1 - x) + u * x * x", 1.0, 0.5, 0.01)}
        unit = estimator(states, {"x": {"sd": 0.05}}, inputs={"u": {}})
        return smoothed(unit, times[:count], {name: each[:count] for name, each in readings.items()})

    whole, before = run(120), run(61)
    assert whole.quality[61] == "bad"
    np.testing.assert_array_equal(whole.values["x"][:61], before.values["x"])
    assert whole.values["x"][70:] == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("unit", [{}, {"supervisor": "paper"}, {"observers": ["ukf", "adaptive"]}])
def test_the_last_sample_has_no_hindsight(unit):
    """So it is the filter's, with limits, a relative sd and outputs, but for the observers that stand in."""
    times, readings = batches.Batches().part(0, 50)
    readings["lab"] = np.where(times == 47, "<9", readings["lab"].astype(object))
    live, after = (batches.batch_estimator(sensors={"relative_sd": 0.01}, **unit) for _ in "12")
    live, after = live.run(times, readings)[-1], smoothed(after, times, readings)[-1]
    assert (np.abs(after.values - live.values) < 0.2 * live.sds).all()
    assert after.sds == pytest.approx(live.sds, rel=0.2)
    assert (after.run, after.quality) == (live.run, live.quality)


def test_a_sensor_out_of_service_is_not_read_and_is_no_fault(short_blocks):
    unit = labs.unit_of(labs.CONFIG.replace("B = { sd", 'B = { in_service = { column = "up" }, sd'))
    times = np.arange(40.0)
    is_up, true = (times < 10) | (times > 29), np.array([labs.amounts(6, age)[1] for age in times])
    readings = {"charge": np.full(40, 6.0), "run": np.full(40, "B1"), "B.in_service": is_up}
    readings["B"] = np.where(is_up, true, 99.0)
    live = Estimator("r", unit).run(times, readings)
    result = smoothed(Estimator("r", unit), times, readings, chunk=7)
    assert {result[k].health["B"] for k in range(10, 30)} == {"out_of_service"}
    assert result.quality.tolist() == live.quality.tolist() and live.quality[29] == "good"
    np.testing.assert_allclose(result.values["B"][-1], live.values["B"][-1], rtol=1e-6)
    np.testing.assert_allclose(result.values["B"], true, atol=0.05)


def test_a_full_temporary_folder_is_named_as_the_cause(monkeypatch):
    class FullDisk(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    bank = estimator({"x": state("-x", 1.0, 0.1, 0.01)}, {"x": {"sd": 0.1}}, observers=["ekf"])
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: io.BufferedRandom(FullDisk(), 2**24))
    with pytest.raises(StirsenseError, match="set TMPDIR"), open_smoother(bank) as smoother:
        smoother.add(np.arange(5.0), {"x": 1.0}, np.zeros(5))
        smoother.go_back(lambda _: None)
