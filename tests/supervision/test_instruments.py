import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from stirsense import ReadingRefused, StirsenseError
from tests.support.batches import LAB_SD, Batches, batch_estimator
from tests.support.models import EVERY_OBSERVER, estimator, state

INPUTS = {"charge": 10.0, "dose": 0.0, "stirrer": 1.0}
PRIOR = norm(10.0, np.sqrt(1.25))
# The Luenberger observer's gain is not the best one.
OPTIMAL = [each for each in EVERY_OBSERVER if each != "elo"]


def thermowell(**unit):
    states = {"T": state("heat", 300.0, 2.0, 0.01)}
    return estimator(states, {"T": {"sd": 0.1, "lag": "15s"}}, inputs={"heat": {}}, **unit)


@pytest.mark.parametrize("observers", [*([each] for each in EVERY_OBSERVER), None])
def test_a_lagging_thermometer_gives_the_temperature_ahead_of_it(observers):
    times = np.arange(200.0)
    shown = (
        301 + 0.2 * (times - 15 * (1 - np.exp(-times / 15))) + np.random.default_rng(0).normal(0, 0.1, 200)
    )
    result = thermowell(observers=observers).run(times, {"heat": 0.2, "T": shown})
    assert (np.abs(result.values["T"] - 301 - 0.2 * times) < 3 * result.sd["T"]).all()
    assert result.sd["T"][-1] < 0.1 and set(result.quality[5:]) == {"good"}
    assert list(result.values) == list(result[-1].corrections) == ["T"]


@pytest.mark.parametrize("observer", OPTIMAL)
def test_the_error_grows_with_the_expected_value(observer):
    bank = batch_estimator(observers=[observer], sensors={"relative_sd": 0.1}, screening=False)
    variance = LAB_SD**2 + (0.1 * 10) ** 2
    gain = PRIOR.var() / (PRIOR.var() + variance)
    value, sd, _ = bank.step(0.0, INPUTS | {"lab": 11.0}).states["A"]
    assert (value, sd) == pytest.approx(
        (10 + gain, np.sqrt(gain * variance)), rel=0.03 if observer == "pf" else 1e-6
    )


def test_a_result_within_its_relative_error_is_no_surprise():
    plant = Batches()
    results = plant.readings["lab"] * np.where(np.arange(len(plant.times)) % 2, 1.25, 0.75)
    doubted = {
        share: "disagrees"
        in {each.health["lab"] for each in bank.run(plant.times, plant.readings | {"lab": results})}
        for share in (0.0, 0.2)
        for bank in [batch_estimator(sensors={"relative_sd": share})]
    }
    assert doubted == {0.0: True, 0.2: False}


@pytest.mark.parametrize(
    ("observers", "limit"), [*(([each], 9.0) for each in OPTIMAL), (None, 9.0), (None, 11.5), (["ekf"], 30.0)]
)
def test_a_limit_gives_the_moments_of_the_truncated_normal(observers, limit):
    def moment(power):
        return quad(lambda a: a**power * PRIOR.pdf(a) * norm.cdf(limit, a, LAB_SD), 0, 20, points=[9, 11.5])[
            0
        ]

    mass, mean, square = map(moment, range(3))
    result = batch_estimator(observers=observers).run(
        [0.0], INPUTS | {"lab": np.array([f"<{limit}"], object)}
    )
    tolerance = 0.03 if observers in (["pf"], None) else 2e-3
    assert result.values["A"][0] == pytest.approx(mean / mass, rel=tolerance)
    assert result.sd["A"][0] == pytest.approx(np.sqrt(square / mass - (mean / mass) ** 2), rel=tolerance)
    assert result.log_likelihood[0] == pytest.approx(np.log(mass), abs=3 * tolerance)


def test_a_limit_turns_round_with_a_negative_scale():
    below = batch_estimator(observers=["ekf"]).step(0.0, INPUTS | {"lab": "<9"}).states["A"]
    above = batch_estimator(observers=["ekf"], sensors={"scale": -1}).step(0.0, INPUTS | {"lab": "<-11"})
    assert above.states["A"] == pytest.approx((20 - below.value, below.sd, None))


def test_a_limit_may_come_late_or_delayed_and_be_withdrawn():
    results = [None] * 10
    on_time, none, late, delayed = (
        batch_estimator(observers=["adaptive"], sensors={"delay": delay})
        for delay in ("0s", "0s", "0s", "4s")
    )
    on_time.run(np.arange(10), INPUTS | {"lab": [*results[:3], "< 8", *results[4:]]})
    delayed.run(np.arange(10), INPUTS | {"lab": [*results[:7], "<8", "<8", "<8"]})
    for each in (none, late):
        each.run(np.arange(10), INPUTS)
    assert late.add_late(3, {"lab": "<8"}) and not late.add_late(3, {"lab": "<8.0"})
    assert late.latest.states == on_time.latest.states == delayed.latest.states != none.latest.states
    with pytest.raises(ReadingRefused, match="already <8"):
        late.add_late(3, {"lab": 8})
    late.withdraw_late(3)
    assert late.latest.states == none.latest.states and late.add_late(3, {"lab": 8})
    assert late.latest.states != on_time.latest.states


def test_only_a_sampled_sensor_takes_a_limit():
    bank = batch_estimator()
    for readings, cause in (({"B": "<1"}, "needs `sampled"), ({"lab": "<x"}, "not a number")):
        with pytest.raises(StirsenseError, match=cause):
            bank.step(0.0, readings)


def test_an_overdue_analyser_is_named_by_running_time():
    bank, times = batch_estimator(sensors={"every": "8s"}), np.arange(70)
    running = (times < 14) | (times >= 44)
    lab = np.select([times == 2, times == 60], [9.0, 2.3], np.nan)
    result = bank.run(times, INPUTS | {"stirrer": running * 1.0, "lab": lab, "B": np.nan})
    # 11 s in the first run, and 9 s in the second, make two and a half times the usual.
    assert [k for k in times if result[k].health["lab"] == "overdue"] == list(range(54, 60))
    assert result[55].quality == "uncertain" and "sensor lab is overdue" in result[55].reason
