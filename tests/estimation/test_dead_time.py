"""Dead times, against SciPy on a tank that is fed through a pipe."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from stirsense import ConfigError, Estimator
from stirsense.config import parse_config
from stirsense.estimation.foresight import Foresight
from stirsense.model.uom.review import uom_warnings
from stirsense.offline.fitting.judgement import supervised
from stirsense.offline.fitting.samples import _without_delays, plain
from stirsense.offline.smoother import open_smoother
from stirsense.offline.validation.results import ResultFinder
from stirsense.runtime.changes import compare

TANK = """
[units.u]
sample_period = "30s"
observers = ["ekf"]
screening = false
inputs.F = {{ range = [0, 100], uom = "L/min" }}
inputs.feed = {{ {feed} }}
sensors.lab = {{ measures = "A", sd = 0.001, sampled = true, {lab} }}
[units.u.model]
kind = "equations"
time_unit = "min"
parameters.Vp = {{ value = 37, uom = "L" }}
states.A = {{ rate = "F / 80 * (feed - A)", initial = 1, initial_sd = 0.2, noise = 0.01 }}
"""
PIPE = 'delay = { expression = "Vp / F" }'
TIMES = 30.0 * np.arange(300)
FLOWS = np.repeat([10.0, 25, 0, 6, 40, 15], 50)
FEEDS = np.repeat(np.r_[1, np.random.default_rng(0).uniform(0, 2, 42)], 7)[:300]
FLOWED = np.r_[0, np.cumsum(FLOWS[:-1] / 2)]
READINGS = {"F": FLOWS, "feed": FEEDS}


def config(feed="", lab=""):
    return parse_config(TANK.format(feed=feed, lab=lab).replace(",  }", " }"))


def tank(feed="", lab=""):
    return Estimator.from_config(config(feed, lab))


def went_in(time):
    """When the pipe's 37 litres started to flow."""
    return np.interp(np.interp(time, TIMES, FLOWED) - 37, FLOWED, TIMES)


def truth(entered, start=1.0):
    def rate(time, a):
        feed = FEEDS[max(int(entered(time) // 30), 0)]
        return FLOWS[int(time // 30)] / 60 / 80 * (feed - a)

    span = (0, TIMES[-1])
    return solve_ivp(rate, span, [start], "RK23", max_step=15, rtol=1e-7, atol=1e-7, dense_output=True).sol


def stepped(estimator, rows, readings=READINGS):
    return [estimator.step(TIMES[k], {name: each[k] for name, each in readings.items()}) for k in rows]


def values_of(estimates):
    return [each.states["A"].value for each in estimates]


@pytest.mark.parametrize(
    ("delay", "entered", "tolerance"),
    [
        ('delay = "2min"', lambda time: time - 120, 2e-4),
        ('delay = "100s"', lambda time: time - 100, 2e-4),
        ('delay = "10s"', lambda time: time - 10, 2e-4),
        (PIPE, went_in, 2e-4),
        ('delay.expression = "Vp / F + 1"', lambda time: went_in(time - 60), 2e-4),
    ],
)
def test_an_inputs_delay_agrees_with_scipy(delay, entered, tolerance):
    found = tank(delay).run(TIMES, READINGS).values["A"]
    assert found == pytest.approx(truth(entered)(TIMES)[0], abs=tolerance)
    assert values_of(stepped(tank(delay), range(300))) == found.tolist()


def test_a_smooth_input_is_averaged_over_each_sample():
    feeds = 1 + 0.01 * np.arange(300)
    result = tank('delay = "100s"').run(TIMES, {"F": 10.0, "feed": feeds})
    assert [result[k].readings["feed"] for k in range(9, 300)] == pytest.approx(feeds[9:] - 0.01 * 100 / 30)


def test_the_band_holds_a_fast_hidden_state_whose_input_arrives_between_samples():
    text = TANK.format(feed='delay = "75s"', lab="held = true").replace("noise = 0.01", "noise = 0.001")
    text = text.replace('observers = ["ekf"]\nscreening = false', "")
    result = Estimator.from_config(parse_config(text)).run(TIMES, {"F": 96.0, "feed": FEEDS})
    since = np.maximum(TIMES[:, None] - TIMES[1:] - 75, 0)
    true = 1 - np.expm1(-96 / 80 / 60 * since) @ np.diff(FEEDS)
    assert result.values["A"] == pytest.approx(true, abs=0.001)  # the mean of each sample is 0.05 off
    assert (np.abs(result.values["A"] - true) < 2 * result.sd["A"]).all()


@pytest.mark.parametrize("delay", ["10s", "75s", "110s"])
def test_a_spike_is_still_recognised(delay):
    text = TANK.format(feed=f'delay = "{delay}"', lab="").replace("screening = false", "")
    estimator = Estimator.from_config(parse_config(text.replace(", sampled = true, ", "")))
    feeds = np.where(TIMES[200] == TIMES, 5.0, 1.0)
    result = estimator.run(TIMES, {"F": 10.0, "feed": feeds, "lab": 1 + 0.001 * np.sin(TIMES)})
    assert [each.health["feed"] for each in result].count("spike") == 1
    assert result.values["A"] == pytest.approx(1, abs=0.003)


def test_a_marker_in_the_flow_does_not_flush_the_pipe():
    text = TANK.format(feed=PIPE, lab="held = true").replace("range = [0, 100], ", "")
    found, expected = (
        Estimator.from_config(parse_config(text)).run(TIMES, {"F": flows, "feed": FEEDS}).values["A"]
        for flows in (np.where(TIMES[29] == TIMES, 9999, FLOWS), FLOWS)
    )
    assert found == pytest.approx(expected, abs=1e-6)


def test_an_event_that_fires_as_a_step_arrives_is_published():
    text = TANK.format(feed='delay = "50s"', lab="held = true")
    text += 'events.e = { when = "run_time > 4.1", set.A = "A + 1" }'
    result = Estimator.from_config(parse_config(text)).run(TIMES, READINGS)
    assert [k for k in range(300) if result[k].events] == [9]


def test_what_a_result_is_scored_against_has_the_delay_too():
    estimator = tank(PIPE)
    foresight = Foresight(estimator)
    for k in range(40):
        readings = {"F": FLOWS[k], "feed": FEEDS[k]}
        before, ahead = foresight.snapshot(), foresight.ahead(TIMES[k], readings)
        published = estimator.step(TIMES[k], readings)
        for each in (ahead, foresight.at(TIMES[k], before, True).estimate):
            assert (each.readings, each.states) == (published.readings, published.states)


@pytest.mark.parametrize("expression", ["5 - 0.3 * F", "30 / F - 1", "10 / F + 1", "2"])
def test_at_a_steady_flow_the_delay_is_the_expressions_value(expression):
    result = tank(f'delay.expression = "{expression}"').run(TIMES, {"F": 10.0, "feed": FEEDS})
    assert [result[k].readings["feed"] for k in range(4, 300)] == pytest.approx(FEEDS[:-4])


def analysed():
    """A tank that starts far from its guess, and results from the end of a sample line."""
    path, rows = truth(lambda time: time, start=1.4), np.r_[20:100:9, 170:300:9]
    results = np.full(300, np.nan)
    results[rows] = path(went_in(TIMES[rows]))[0]
    return path(TIMES)[0], rows, READINGS | {"lab": results}


def test_an_analysers_delay_follows_the_flow():
    true, rows, readings = analysed()
    assert tank(lab=PIPE).run(TIMES, readings).values["A"][20:] == pytest.approx(true[20:], abs=0.001)
    parts = ResultFinder(config(lab=PIPE).units["u"]).parts([(TIMES, readings)], ())
    assert [each.time for part in parts for each in part.drawn] == pytest.approx(went_in(TIMES[rows]))


def test_at_zero_flow_the_delay_stops_at_its_max():
    capped = 'delay = { expression = "Vp / F", max = "10min" }'
    estimates = stepped(tank(capped), range(150))
    assert [each.readings["feed"] for each in estimates[125:]] == pytest.approx(FEEDS[105:130])
    readings = READINGS | {"lab": np.where(TIMES[140] == TIMES, 5.0, np.nan)}
    assert tank(lab=capped).run(TIMES, readings).values["A"].max() < 2  # a stale sample is not used


def restarted(estimator, like):
    like._restore(estimator._save(everything=True).changed)
    return like


def test_it_survives_a_rewind_and_a_restart():
    readings = analysed()[2]
    whole, first = tank(PIPE, PIPE), tank(PIPE, PIPE)
    stepped(whole, range(141), readings)
    whole.add_late(TIMES[140], {"lab": 1.0})
    expected = values_of(stepped(whole, range(141, 300), readings))
    stepped(first, range(160), readings)
    second = restarted(first, tank(PIPE, PIPE))
    stepped(second, range(160, 165), readings)
    second.add_late(TIMES[140], {"lab": 1.0})
    assert values_of(stepped(second, range(165, 300), readings)) == pytest.approx(expected[24:], abs=1e-6)


def test_it_survives_a_clock_that_is_set_back():
    expected, estimator = tank(PIPE).run(TIMES, READINGS).values["A"], tank(PIPE)
    estimator.run(TIMES[:60] + 3600, {name: each[:60] for name, each in READINGS.items()})
    estimator._set_back(3600)
    assert values_of(stepped(estimator, range(60, 300))) == pytest.approx(expected[60:], abs=1e-6)


def test_what_went_in_during_an_outage_is_unknown():
    first = tank('delay = "2min"')
    stepped(first, range(20))
    estimates = stepped(restarted(first, tank('delay = "2min"')), range(60, 70))
    assert [each.readings.get("feed") for each in estimates] == [None] * 4 + FEEDS[60:66].tolist()


@pytest.mark.parametrize(
    ("before", "after"), [("", 'delay = "2min"'), ('delay = "1min"', 'delay.expression = "20 / F"')]
)
def test_a_new_pipe_starts_full_of_the_first_reading(before, after):
    first = tank(before)
    stepped(first, range(20))
    estimates = stepped(restarted(first, tank(after)), range(20, 30))
    assert [each.readings["feed"] for each in estimates] == [FEEDS[20]] * 4 + FEEDS[20:26].tolist()


def test_a_forecast_lets_out_what_is_in_the_pipe():
    estimator = tank(PIPE)
    stepped(estimator, range(16))
    ahead = estimator.forecast(300, 10).values["A"]
    held = {"F": FLOWS, "feed": np.where(TIMES[15] < TIMES, FEEDS[15], FEEDS)}
    assert ahead == pytest.approx(values_of(stepped(estimator, range(16, 26), held)), abs=1e-6)


def test_hindsight_has_the_delay_too():
    with open_smoother(tank(PIPE)) as smoother:
        smoother.add(TIMES, READINGS, TIMES)
        smoother.go_back(lambda _: None)
        found = np.concatenate([each.values["A"] for each, _ in smoother.results()])
    assert found == pytest.approx(truth(went_in)(TIMES)[0], abs=2e-4)


def test_a_fit_sees_the_inputs_that_the_estimator_does():
    unit, readings = config(PIPE, PIPE).units["u"], analysed()[2]
    samples = _without_delays(TIMES, readings, unit)
    samples.readings["lab"][:] = np.nan  # their rows stay, between the samples
    expected = tank(PIPE).run(TIMES, READINGS).values["A"]
    for each in (plain(unit, ()), supervised(unit).model_copy(update={"observers": ("ekf",)})):
        found = samples.given_to(Estimator("u", each)).values["A"]
        assert found[np.isin(samples.times, TIMES)] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_no_reading_of_a_sparse_tag_is_lost_and_no_marker_is_mixed_in(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([30.0, 30.0, 30.0, 7.0, 200.0], 300))
    feeds = np.where(rng.random(300) < 0.8, np.nan, FEEDS)
    feeds[rng.integers(5, 280, 5)], feeds[288:] = 9999, [0.25, 0.5, *[np.nan] * 10]
    result = tank('delay = "50s"').run(times, {"F": 10.0, "feed": feeds})
    arrived = [value for k in range(300) if (value := result[k].readings.get("feed")) is not None]
    assert max(arrived) < 2 and arrived[-1] == 0.5


def test_memory_stays_bounded():
    estimator = tank(PIPE, PIPE)
    for start in range(10):
        estimator.run(TIMES + 9000 * start, {"F": 10.0, "feed": FEEDS})
    assert max(len(each.times) for each in estimator._samples.dead_times._pipes.values()) < 800


@pytest.mark.parametrize(
    ("feed", "lab", "message"),
    [
        ('delay.expression = "Vp / A"', "", "feed.delay.expression: cannot depend on A, which is estimated"),
        ('delay.expression = "Vp / G"', "", "feed.delay.expression: there is no name 'G'"),
        ('delay.expression = "-Vp / F"', "", "feed.delay.expression: is below 0"),
        ('delay = "Vp / F"', "", 'feed.delay: .* write { expression = "Vp / F" }'),
        ("delay.expression = 3", "", "feed.delay.expression: must be text"),
        ('delay.expresion = "3"', "", "did you mean 'expression'"),
        ('delay = "2min", value = 1', "", "feed.delay: cannot go with `value`"),
        ('delay = "100d"', "", "feed.delay: is longer than 250,000 samples"),
        ("", 'delay = { expression = "Vp / F", max = "3h" }', "lab.delay: is longer than the unit's `late_w"),
    ],
)
def test_a_bad_delay_is_named(feed, lab, message):
    with pytest.raises(ConfigError, match=message):
        tank(feed, lab)


def test_a_reload_sees_a_new_expression_and_its_units_are_checked():
    upside_down = config('delay.expression = "F / Vp"')
    assert compare(config(PIPE), upside_down).edited == ["u"]
    assert "inputs.feed.delay.expression" in uom_warnings(upside_down.units["u"])[0]
