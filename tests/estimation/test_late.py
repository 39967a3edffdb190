import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirsense import ReadingRefused, StirsenseError
from stirsense.estimation import estimator as estimator_module
from stirsense.persistence.packed import Packed, PackedRows, State, triangles_of
from tests.support.models import LinearPlant, estimator, state
from tests.support.trains import QUICK_BANK, recorded, train_estimator

KALMAN_BANK = ["elo", "ekf", "ukf", "qkf", "adaptive"]


def assert_same(a, b):
    np.testing.assert_allclose(a.values, b.values, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(a.sds, b.sds, rtol=1e-9, atol=1e-9)
    assert (a.observer, a.quality) == (b.observer, b.quality)


def decay(**unit):
    sensors = {
        "lab": {"measures": "x", "sd": 0.1, "sampled": True, "range": [0, 5]},
        "slow": {"measures": "x", "sd": 0.1, "sampled": True, "delay": "7s"},
    }
    return estimator({"x": state("-0.01*x", 1.0, 1.0, 0.01)}, sensors, observers=["ekf"], **unit)


@pytest.mark.parametrize("observers", [["ekf"], KALMAN_BANK])
@pytest.mark.parametrize("offset", [0.0, 0.25])
def test_twenty_minutes_late_across_a_feed_step_equals_on_time(observers, offset):
    run, taken = recorded(5, 27, 10, ("CB0", 2.4)), 600
    time, value = run.times[taken] + offset, run.truth["CA1"][taken] + 0.01
    on_time, late = train_estimator(observers), train_estimator(observers)
    on_time.run(*run.part(0, taken))
    sample = {name: each[taken] for name, each in run.readings.items()}
    on_time.step(run.times[taken], sample | ({} if offset else {"lab": value}))
    if offset:
        on_time.step(time, {"lab": value})
    on_time.run(*run.part(taken + 1, taken + 2000))
    before = late.run(*run.part(0, taken + 2000))[-1]
    assert late.add_late(time, {"lab": value})
    assert np.abs(late.latest.values - before.values)[:3].max() > 1e-6
    assert_same(late.latest, on_time.latest)
    assert_same(late.run(*run.part(taken + 2000))[-1], on_time.run(*run.part(taken + 2000))[-1])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dictionaries(st.integers(0, 1500), st.floats(0.1, 3.0), min_size=1, max_size=5), st.randoms())
def test_the_order_and_time_of_entry_do_not_matter(results, random):
    on_time, late = decay(), decay()
    labs = np.full(1600, np.nan)
    labs[list(results)] = [value + 1e-6 * time for time, value in results.items()]
    on_time.run(np.arange(1600.0), {"lab": labs})
    now = 0
    for entered, time in sorted((random.randint(time, 1598), time) for time in results):
        late.run(np.arange(now, entered + 1.0), {})
        now = entered + 1
        late.add_late(float(time), {"lab": labs[time]})
    assert_same(late.run(np.arange(now, 1600.0), {})[-1], on_time.latest)


def test_a_delayed_result_counts_once_at_the_time_of_its_sample():
    delayed, on_time = decay(), decay()
    times = np.arange(100.0)
    result = delayed.run(times, {"slow": np.where(times < 3, np.nan, np.where(times < 40, 0.9, 0.5))})
    on_time.run(times, {"lab": np.where(times == 33, 0.5, np.nan)})
    assert_same(delayed.latest, on_time.latest)  # the first result predates the first sample
    assert result.sd["x"][39] > 0.5 > 0.15 > result.sd["x"][40]


@pytest.mark.parametrize(("gap", "most"), [(1, 16), (5, 16), (37, 9), (100, 9)])
def test_a_result_replays_little_more_than_its_delay(gap, most, monkeypatch):
    bank, counts, replay = decay(), [], estimator_module.replay

    def counted(spare, start, stretches, estimate):
        counts.append(sum(len(each.samples) for each in stretches))
        return replay(spare, start, stretches, estimate)

    monkeypatch.setattr(estimator_module, "replay", counted)
    times = np.arange(1000.0)
    bank.run(times, {"slow": 1 + times // gap % 2 / 10})
    assert 8 <= max(counts[3:]) <= most


def test_delayed_results_give_the_same_numbers_by_step_and_by_run():
    times, readings = recorded(0, 30).part(0, 400)
    whole, stepped = train_estimator().run(times, readings), train_estimator()
    for k, time in enumerate(times):
        sample = {name: each[k] for name, each in readings.items()}
        assert stepped._rewinds(sample) == np.isfinite(sample["CC3"])
        assert stepped.step(time, sample).as_dict() == whole[k].as_dict()


# The longest wait is past the next result, and past every recent mark.
@pytest.mark.parametrize(("wait", "way"), [(0, "_catch_up"), (9, "_save"), (160, "_catch_up")])
def test_a_postponed_result_gives_the_very_same_numbers_once_it_is_replayed(wait, way):
    times, readings = recorded(0, 30).part(0, 330)
    whole, behind = train_estimator().run(times, readings), train_estimator()
    first = np.flatnonzero(np.isfinite(readings["CC3"]))[0]
    for k, time in enumerate(times):
        sample = {name: each[k] for name, each in readings.items()}
        estimate = behind._step(time, sample, postpone=k <= first + wait)
        if k == first + wait:
            assert estimate.states["CC3"].sd > whole[k].states["CC3"].sd
            getattr(behind, way)()
        if k >= first + wait:
            assert behind.latest.as_dict() == whole[k].as_dict()
    assert len(behind._history.marks) <= 7


def test_a_postponed_result_at_the_very_edge_of_the_window_still_counts():
    at_once, behind = decay(late_window="7s"), decay(late_window="7s")
    for time in range(120):
        sample = {"slow": 0.5} if time == 40 else {}
        at_once.step(time, sample)
        behind._step(time, sample, postpone=True)
    behind._catch_up()
    assert behind.latest.as_dict() == at_once.latest.as_dict()


def test_twice_counts_once_and_a_mistake_can_be_withdrawn():
    bank = decay()
    untouched = bank.run(np.arange(600.0), {})[-1]
    assert bank.add_late(100.0, {"lab": 4.3})
    once = bank.latest
    assert not bank.add_late(100.0004, {"lab": 4.3})
    assert bank.latest is once
    with pytest.raises(ReadingRefused, match=r"already 4\.3"):
        bank.add_late(100.0, {"lab": 0.43})
    bank.withdraw_late(100.0)
    assert_same(bank.latest, untouched)
    with pytest.raises(ReadingRefused, match="no such result"):
        bank.withdraw_late(100.0)


def test_a_surprising_lab_result_is_applied_but_not_marked_good():
    run, bank = recorded(0, 30), train_estimator(QUICK_BANK)
    bank.run(*run.part(0, 2000))
    bank.add_late(run.times[1990], {"lab": 4.3})
    assert bank.latest.quality == "uncertain"
    assert bank.latest.health["lab"] == "disagrees"


@pytest.mark.parametrize(
    ("time", "readings", "reason"),
    [
        (100.0, {"lab": 1.0}, "too old.*late_window"),
        (1000.0, {"lab": 1.0}, "in the future"),
        (np.nan, {"lab": 1.0}, "not a number"),
        (900.0, {"slow": 1.0, "lab": 6.0}, "out of range"),
        (900.0, {"lab": np.nan}, "out of range"),
        (900.0, {"slow": 1e30}, "out of range"),
        (900.0, {"lab": "high"}, "not a number"),
        (900.0, {"labb": 1.0}, "did you mean 'lab'"),
    ],
)
def test_a_refusal_gives_its_reason_and_changes_nothing(time, readings, reason):
    bank, twin = decay(late_window="5min"), decay(late_window="5min")
    for each in (bank, twin):
        each.run(np.arange(1000.0), {})
    with pytest.raises(ReadingRefused, match=reason):
        bank.add_late(time, readings)
    assert_same(bank.step(1000.0, {}), twin.step(1000.0, {}))


def test_the_window_reaches_back_in_full_and_holds_no_more_over_time():
    bank, sizes = decay(late_window="1h"), []
    for day in range(3):
        times = day * 86400 + np.arange(86400.0)
        bank.run(times, {"slow": 1 + np.floor(times / 600) % 2})
        assert bank.add_late(times[-1] - 3600, {"lab": 1.0})
        sizes.append((len(bank._history.blocks), len(bank._history.marks), len(bank._history.late)))
    assert np.max(sizes) <= 20


def test_samples_go_on_while_a_late_reading_is_replayed(monkeypatch):
    bank, twin = decay(), decay()
    times = np.arange(3000.0)
    slow = 1 + np.floor(times / 50) % 2 / 10
    twin.run(times, {"slow": slow, "lab": np.where(times == 10, 2.0, np.nan)})
    bank.run(times[:2000], {"slow": slow[:2000]})

    replay, started, resume = estimator_module.replay, threading.Event(), threading.Event()

    def paused(*arguments):
        if threading.current_thread() is worker and not started.is_set():
            started.set()
            assert resume.wait(60)
        return replay(*arguments)

    monkeypatch.setattr(estimator_module, "replay", paused)
    worker = threading.Thread(target=bank.add_late, args=(10.0, {"lab": 2.0}))
    worker.start()
    assert started.wait(60)
    bank.run(times[2000:], {"slow": slow[2000:]})
    resume.set()
    worker.join()
    np.testing.assert_array_equal(bank.latest.values, twin.latest.values)


def test_forecast_is_the_exact_prediction_and_leaves_the_estimator_alone():
    plant = LinearPlant(0)
    bank, twin = plant.estimator(observers=["ekf"]), plant.estimator(observers=["ekf"])
    for each in (bank, twin):
        each.run(plant.times, plant.readings)
    forecast = bank.forecast(20.0, points=4)
    assert forecast.times == pytest.approx(plant.times[-1] + np.array([5, 10, 15, 20]))
    transition, push, _ = plant._discretised(20.0)
    ahead = [forecast.values[name][-1] for name in plant.names]
    assert ahead == pytest.approx(transition @ plant.mean[-1] + push * plant.u[-1], abs=1e-4)
    later = twin.step(forecast.times[-1], {})
    assert [forecast.sd[name][-1] for name in plant.names] == pytest.approx(later.sds, rel=1e-4)
    assert_same(bank.step(forecast.times[-1], {}), later)


def test_a_packed_snapshot_gives_back_every_bit():
    numbers = np.array([0.0, -0.0, np.nan, 5e-324, 0.0, -np.inf, 0.0, 0.0, 0.1, 0.0, 0.0])
    assert Packed(State(numbers, {})).unpacked().numbers.tobytes() == numbers.tobytes()


@pytest.mark.parametrize(
    ("upper", "lower"), [(0.5, 0.5), (np.nan, np.nan), (0.0, -0.0), (0.5, 0.0), (0.5, np.nextafter(0.5, 1))]
)
def test_a_packed_covariance_gives_back_every_bit_whether_or_not_it_is_symmetric(upper, lower):
    numbers = np.r_[7.0, 1.0, upper, lower, 2.0, np.ones(5000)]
    triangles = triangles_of({"a": 1, "ekf.covariance": 4, "b": 5000})
    assert (triangles.lower.tolist(), triangles.upper.tolist()) == ([3], [2])
    packed = Packed(State(numbers, {}), triangles)
    assert packed.unpacked().numbers.tobytes() == numbers.tobytes()


def test_packed_rows_give_back_every_bit():
    rows = np.array(
        [[0.0, np.nan, 0.0, np.nan, 3.0], [1.0, np.nan, -0.0, 2.0, 3.0], [2, np.nan, 0, np.nan, 3]]
    )
    for index in (0, 2, slice(None), slice(1, 9)):
        assert PackedRows(rows)[index].tobytes() == rows[index].tobytes()


@pytest.mark.parametrize("step", [1.0, 0.1, 0.5, -3.0, 1e300, np.inf])
def test_packed_rows_leave_out_only_the_columns_that_rise_exactly_evenly(step):
    with np.errstate(all="ignore"):
        rows = np.column_stack([np.arange(256.0), 1.7e9 + step * np.arange(256), np.cumsum([step] * 256)])
    packed = PackedRows(rows)
    assert packed[:].tobytes() == rows.tobytes()
    assert packed[200].tobytes() == rows[200].tobytes()
    assert 0 not in packed._columns


def test_the_default_banks_snapshots_keep_each_covariance_entry_once():
    bank = train_estimator()
    bank.run(*recorded(0, 30).part(0, 330))
    for mark in bank._history.marks[1:]:
        assert len(mark.snapshot._kept) < 0.8 * np.count_nonzero(mark.snapshot.unpacked().numbers)


def test_few_snapshots_span_the_window():
    bank, window = decay(late_window="1h"), 3600
    for start in range(0, 5 * window, 100):
        bank.run(start + np.arange(100.0), {})
        times = [each.time for each in bank._history.marks[1:] if each.is_lasting]
        assert len(times) <= 4
        assert bank._history.earliest == max(bank.time - window, 0)
        assert (np.diff(times) < 1.1 * window / 3).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_delayed_result_at_any_time_has_a_snapshot_nearby(seed):
    bank, rng = train_estimator(["ekf"]), np.random.default_rng(seed)
    delay, period = bank.config.sensors["CC3"].delay, bank.config.sample_period
    times, readings = recorded(0, 30).part(0, 3000)
    for k, time in enumerate(times):
        sample = {name: each[k] for name, each in readings.items() if not name.startswith("C")}
        bank.step(time, sample | ({"CC3": rng.normal(0.5, 0.01)} if rng.random() < 0.03 else {}))
        marks = bank._history.marks
        assert sum(not each.is_lasting for each in marks) <= 4
        if time > times[0] + 3 * delay:
            start, _ = bank._history.since(time + period - delay, {})
            assert time - start.time < 3.5 * delay  # and two spacings, where marks were put off


@pytest.mark.parametrize("name", ["T1", "lab"])
def test_a_number_too_large_for_a_float_is_refused_by_run_as_by_step(name):
    bank = train_estimator(QUICK_BANK)
    assert name in bank.config.sensors
    with pytest.raises(StirsenseError, match="number"):
        bank.step(0.0, {name: 10**400})
    with pytest.raises(StirsenseError, match="number"):
        bank.run([0.0], {name: [10**400]})


@pytest.mark.parametrize("marks", [1, 2, 3])
def test_the_window_reaches_back_in_full_into_an_outage_that_follows_a_lasting_mark(marks):
    bank, before = decay(late_window="1h"), 0
    while sum(each.is_lasting for each in bank._history.marks[1:]) < marks:
        bank.step(before, {})
        before += 1
    for start in range(before + 900, before + 5000, 50):
        bank.run(start + np.arange(50.0), {})
        assert bank._history.earliest == max(bank.time - 3600, 0)
