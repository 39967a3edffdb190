import numpy as np
import pytest

from tests.support.models import LinearPlant, estimator, state
from tests.support.trains import recorded, train_estimator


@pytest.mark.parametrize(("seed", "feed"), [(10, 2.4), (11, 1.6)])
def test_recovers_from_an_unmeasured_feed_step_on_a_decaying_catalyst(seed, feed):
    run = recorded(seed, 60, 25, ("CB0", feed))
    result = train_estimator().run(run.times, run.readings)
    errors, sds_off = run.errors(result)
    assert np.sqrt(np.mean(errors[:, -1000:] ** 2)) < 0.01
    assert result.values["CB0"][-1] == pytest.approx(feed, abs=0.04)
    assert np.mean(sds_off[:, 2500:] < 1.96) > 0.9
    assert np.sum(result.observer[1:] != result.observer[:-1]) <= 6
    assert result.observer[-1] == "adaptive"


def test_the_paper_supervisor_picks_the_least_cost():
    plant, names = LinearPlant(4, longest=1), ["elo", "ekf", "pf"]
    bank = plant.estimator(observers=names, supervisor="paper", screening=False).run(
        plant.times, plant.readings
    )
    alone = [
        plant.estimator(observers=[name], screening=False).run(plant.times, plant.readings) for name in names
    ]
    expected = np.array([[each[k].values @ plant.H.T for k in range(len(each))] for each in alone])
    l1 = np.nansum(np.abs(plant.y - expected), axis=2)
    kl = np.abs(np.nansum(np.abs(plant.y) * np.log(np.abs(plant.y / expected)), axis=2))
    read = l1.max(axis=0) > 0
    cost = l1[:, read] / l1[:, read].max(axis=0) + kl[:, read] / kl[:, read].max(axis=0)
    chosen = np.array([names.index(name) for name in bank.observer[read]])
    assert set(chosen) == {0, 1, 2}
    np.testing.assert_allclose(cost[chosen, np.arange(len(chosen))], cost.min(axis=0), atol=1e-9)


def tank(**unit):
    states = {"x": state("k * (u - x)", 0.0, 0.01, 0.003)}
    parameters = {"k": {"value": 0.1, "sd": 0.05, "drift": 0.002, "min": 0.0}}
    return estimator(states, {"x": {"sd": 0.01}}, inputs={"u": {}}, parameters=parameters, **unit)


def tank_readings(rates, seed=0):
    rng = np.random.default_rng(seed)
    u, x, readings = np.repeat(rng.uniform(0, 1, len(rates) // 20), 20), 0.0, []
    for k, feed in zip(rates, u, strict=True):
        readings.append(x + 0.01 * rng.normal())
        x = feed + (x - feed) * np.exp(-k) + 0.003 * rng.normal()
    return np.arange(len(rates), dtype=float), {"u": u, "x": np.array(readings)}


def test_evidence_prefers_the_plain_filter_until_the_model_goes_wrong():
    result = tank().run(*tank_readings([0.1] * 3000 + [0.15] * 1000))
    assert np.mean(result.observer[1000:3000] == "adaptive") < 0.2
    assert set(result.observer[3100:]) == {"adaptive"}
    assert result.values["k"][-1] == pytest.approx(0.15, abs=2.5 * result.sd["k"][-1])
    assert result.sd["k"][-1] < 0.02


def test_one_bad_sample_does_not_bury_an_observer():
    times, readings = tank_readings([0.1] * 200)
    readings["x"][100] += 50.0
    result = tank(screening=False, observers=["ekf", "adaptive"]).run(times, readings)
    before, after = (result[k].observers["ekf"]["score"] for k in (99, 100))
    assert abs(after - before) <= 25.01


def test_adaptive_is_in_the_default_bank_also_where_nothing_is_uncertain():
    assert tank().layout.observers == ("elo", "ekf", "ukf", "qkf", "pf", "adaptive")
    assert LinearPlant(0, samples=2).estimator().layout.observers == tank().layout.observers
