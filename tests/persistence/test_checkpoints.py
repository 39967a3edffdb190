import numpy as np
import pytest

from stirsense import StirsenseError
from tests.support.models import estimator, state
from tests.support.trains import QUICK_BANK, recorded, train_estimator


def saved_in_turns(bank, run, stops):
    parts, start = {}, 0
    for stop in stops:
        bank.run(*run.part(start, stop))
        changed, current = bank._save()
        parts, start = {name: each for name, each in (parts | changed).items() if name in current}, stop
    return parts


def test_resumes_with_what_it_had_learnt_and_can_still_rewind():
    run, first, second = recorded(0, 30), train_estimator(QUICK_BANK), train_estimator(QUICK_BANK)
    second._restore(saved_in_turns(first, run, [1, 256, 300, 1700, 2000]))
    assert (second.time, second.latest) == (first.time, None)
    first._mark_outage()
    for each in (first, second):
        each.run(*run.part(2050))
        each.add_late(run.times[500], {"lab": 0.8})
    assert second.latest.as_dict() == first.latest.as_dict()


def test_the_spread_widens_with_the_time_away():
    run = recorded(0, 30)
    parts, spreads = saved_in_turns(train_estimator(), run, [1500]), []
    for away in (1, 300, 1000):
        bank = train_estimator()
        bank._restore(parts)
        estimate = bank.run(*run.part(1500 + away, 1501 + away))[0]
        assert estimate.quality == "uncertain"
        assert estimate.states["CA1"].value == pytest.approx(
            run.truth["CA1"][1500 + away], abs=2 * estimate.states["CA1"].sd
        )
        spreads.append(estimate.states["CA1"].sd)
    assert spreads[0] < spreads[1] < spreads[2]


@pytest.mark.parametrize("observers", [None, ["ekf"]])
def test_a_restart_that_loses_no_sample_changes_nothing(observers):
    def new():
        states = {"a": state("(u - a) / 3600", 1.0, 0.3, 1e-4), "b": state("(a - b) / 3600", 1.0, 0.3, 1e-4)}
        return estimator(
            states, {"b": {"sd": 0.01}}, inputs={"u": {}}, sample_period="10min", observers=observers
        )

    first, second = new(), new()
    first.run(600.0 * np.arange(100), {"u": 1.0, "b": np.random.default_rng(0).normal(1.0, 0.01, 100)})
    second._restore(first._save().changed)
    going, restarted = (each.step(60_000.0, {"u": 1.1, "b": 1.0}) for each in (first, second))
    np.testing.assert_allclose(restarted.sds, going.sds, rtol=0.02)
    assert restarted.quality == "good"


@pytest.mark.parametrize("screening", ["true", "false"])
def test_what_was_learnt_survives_a_change_of_screening(screening):
    def new(value):
        return train_estimator(QUICK_BANK, replace=('"0.6s"', f'"0.6s"\nscreening = {value}'))

    run, first, second = recorded(0, 30), new(screening), new("false" if screening == "true" else "true")
    second._restore(saved_in_turns(first, run, [1000]))
    going, changed = (each.run(*run.part(1000, 1001))[0] for each in (first, second))
    assert (np.abs(changed.values - going.values) < 0.5 * going.sds).all()
    assert changed.parameters["k0_1"].sd < 1.5 * going.parameters["k0_1"].sd


def test_a_damaged_part_is_refused_and_changes_nothing():
    parts = saved_in_turns(train_estimator(QUICK_BANK), recorded(0, 30), [300])
    bank = train_estimator(QUICK_BANK, replace=("sd = 0.05", "sd = 0.1"))
    for name, part in parts.items():
        for damaged in ({**parts, name: part[:-9]}, {key: parts[key] for key in parts if key != name}):
            with pytest.raises(StirsenseError, match="damaged"):
                bank._restore(damaged)
    assert bank.time is None
    bank._restore(parts)
    assert bank.time == pytest.approx(299 * 0.6)


@pytest.mark.parametrize("away", [86400.0, 400 * 86400.0])
def test_a_very_long_gap_neither_hangs_nor_breaks(away):
    run, bank = recorded(0, 30), train_estimator()
    bank.run(*run.part(0, 500))
    bank._mark_outage()
    times, readings = run.part(500, 2000)
    result = bank.run(times + away, readings)
    assert np.isfinite(result.values["CA1"]).all()
    assert result.quality[-1] == "good"
    assert result.values["CA1"][-1] == pytest.approx(run.truth["CA1"][1999], abs=3 * result.sd["CA1"][-1])


def test_an_outage_does_not_clear_the_doubt_about_a_change_that_is_not_yet_proven():
    run, bank = recorded(10, 60, 25, ("CB0", 2.4)), train_estimator(QUICK_BANK)
    before = bank.run(*run.part(0, 2900))[-1]
    bank._mark_outage()
    assert bank.run(*run.part(2900, 2902))[-1].states["CB1"].sd > 0.98 * before.states["CB1"].sd


def test_the_save_after_a_restore_has_every_part():
    """The parts that were saved before the restore describe another history."""
    run, first, second = recorded(0, 30), train_estimator(QUICK_BANK), train_estimator(QUICK_BANK)
    saved_in_turns(second, run, [1000])
    second._restore(saved_in_turns(first, run, [600]))
    changed, current = second._save()
    assert changed.keys() == current
