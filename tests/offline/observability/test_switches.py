"""`check` on switches, clocks, events, lags and outputs."""

# ruff: noqa: E501 - a configuration reads best on one line

import math

import pytest
from scipy.linalg import solve_discrete_are

from stirsense.config import parse_config
from stirsense.model.definition import define_model
from stirsense.offline.check import check_config
from stirsense.offline.observability.findings import examine
from stirsense.offline.observability.operating import Setting
from stirsense.offline.observability.rank import rank_at

HEAD = '[units.u.model]\nkind = "equations"\ntime_unit = "min"\n'


@pytest.mark.parametrize(
    ("sensor", "run_time", "rank"),
    [
        ("a + run_time * b", 0, 2),
        ("run_time * (a + b)", 1, 1),
        ("a + where(run_time > 2, run_time * b, log(-a))", 3, 2),
        ("a + where(run_time > 2 and not a == 5, run_time * b, 0)", 1, 1),
        ("a + (a < b or b <= 0) * run_time * b", 1, 2),
        ("a + (a >= b) * run_time * b", 1, 1),
        ("a * sin(run_time) + b * cos(run_time)", 0, 2),
        ("a + run_time * (sin(b) ** 2 + cos(b) ** 2)", 1, 1),
        ("a + run_time * cos(b)", 1, 2),
        ("a + run_time * log10(b)", 1, 2),
        ("a + run_time * f(b)", 1, 2),
        ("a + run_time * f(b + 5)", 1, 1),
        ("a + run_time * (f(b) - 1.5 * b)", 1, 1),
    ],
)
def test_rank_of_two_constant_states(sensor, run_time, rank):
    states = "".join(f'states.{x} = {{ rate = "0", initial = 1, initial_sd = 1, noise = 0 }}\n' for x in "ab")
    text = f"{HEAD}{states}tables.f = {{ x = [0, 1.1, 3.1], y = [0, 0.1, 3.1] }}\n"
    unit = parse_config(f'{text}[units.u.sensors]\ny = {{ measures = "{sensor}", sd = 1 }}').units["u"]
    assert rank_at(define_model(unit), {"a": 1, "b": 2}, "ab", run_time=run_time).value == rank


PHASES = f"""{HEAD}
parameters = {{ k1 = {{ value = 0.1, sd = 0.05 }}, k2 = {{ value = 0.05, sd = 0.02 }}, amount = {{ value = 3, sd = 1 }} }}
events.dose = {{ when = "run_time >= 20", set = {{ A = "A + amount" }} }}
events.draw = {{ when = "valve > 0", set = {{ A = "A / 2" }} }}
[units.u.model.states]
A = {{ rate = "-where(run_time < 10, k1, k2) * A", initial = "charge", initial_sd = "0.1 * charge", noise = 1e-4 }}
[units.u.run]
active = "charge > 0"
[units.u.inputs]
charge = {{}}
valve = {{}}
[units.u.sensors]
A = {{ sd = 0.01, lag = "30s" }}
[units.u.outputs]
half_life = {{ expression = "log(2) / k2", uom = "min" }}
"""


def test_a_batch_with_phases_a_dose_and_a_lag(capsys):
    findings = examine(parse_config(PHASES).units["u"], {"charge": Setting(8, "")})
    times, points = findings.trajectory.times, findings.trajectory.points[:, 0]
    for time, value in zip(times, points, strict=True):
        decayed = 8 * math.exp(-0.1 * min(time, 10) - 0.05 * max(time - 10, 0))
        assert value == pytest.approx(decayed + 3 * (time > 20) * math.exp(-0.05 * (time - 20)), rel=5e-3)
    assert findings.configured.names == ("A",) and not findings.doubts
    assert list(findings.sds) == ["k1", "k2", "amount", "half_life"]
    assert findings.sds["amount"][0] < 0.02 and findings.sds["amount"][1] == pytest.approx(1)
    assert findings.sds["half_life"][1] == pytest.approx(math.log(2) / 0.05**2 * 0.02)
    check_config(parse_config(PHASES), None, ["charge=0"], False)
    said = capsys.readouterr().out
    assert "1 state, 1 sensor, 3 estimated parameters, 1 output, 2 events" in said
    assert "`active` is false" in said and "left out: " in said and ".lag" not in said


@pytest.mark.parametrize("minutes", [2, 30])
def test_results_count_as_often_as_every_says_and_with_their_relative_error(minutes):
    text = HEAD + 'states.x = { rate = "0.01 * (10 - x)", initial = 10, initial_sd = 1, noise = 0.01 }\n'
    text += (
        f'[units.u.sensors]\nx = {{ sd = 0.3, relative_sd = 0.04, sampled = true, every = "{minutes}min" }}'
    )
    decay = math.exp(-0.01 * minutes)
    before = solve_discrete_are([[decay]], [[1]], [[1e-4 * (1 - decay**2) / 0.02]], [[0.25]]).item()
    after = before * 0.25 / (before + 0.25)
    sd, _ = examine(parse_config(text).units["u"], {}).sds["x"]
    assert after < sd**2 < before
